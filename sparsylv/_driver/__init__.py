"""Choosing a method, running it, and verifying its result."""
