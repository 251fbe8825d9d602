"""Errors, checked inputs, small matrix operations and the machine."""
