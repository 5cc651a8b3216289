"""Quadrature, roots, minimisers, implicit derivatives and special functions."""
