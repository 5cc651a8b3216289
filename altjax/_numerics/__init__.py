"""Quadrature, roots, minimisers, implicit derivatives and status. Knows nothing of life tests."""
