"""The ways to solve with a shifted matrix."""
