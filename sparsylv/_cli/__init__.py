"""The `sparsylv` command."""

from .main import main
