"""Sparse orderings and factorizations."""
