"""Pytrees, status, precision, results, users' functions, compiling and sweeps."""
