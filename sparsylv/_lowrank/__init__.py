"""Matrices held as factors, and the tall blocks that they are made of."""

from .factored import LowRank
