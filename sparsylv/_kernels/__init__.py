"""Numba code: arrays in, arrays out. Every array is C-contiguous and writeable."""
