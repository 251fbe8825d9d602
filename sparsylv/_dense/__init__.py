"""Dense decompositions, and the solvers built on them."""
