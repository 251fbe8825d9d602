"""File formats, behind `sparsylv.io`. Readers raise ValueError with the cause, but no path."""
