"""From data to conclusions: fits, intervals, model checks and simulation."""
