"""Rewriting a traced program for speed, once nothing will differentiate it any more."""
