"""Information, criteria, constraints, optimal plans and reports."""
