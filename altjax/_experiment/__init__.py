"""What is done to the units and what is seen: profiles, censoring, plans and life data."""
