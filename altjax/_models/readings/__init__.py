"""Degradation readings as a kind of observation: processes, paths, and their statistics."""
