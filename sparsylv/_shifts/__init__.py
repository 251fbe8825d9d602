"""The choice of poles."""
