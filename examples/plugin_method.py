"""A method of your own: the FFT solves a Sylvester equation whose coefficients are circulant."""

import numpy as np
from scipy.linalg import circulant

import sparsylv as sv


@sv.register_method
class Fourier:
    name = "fourier"

    def estimate(self, structure):
        """Seconds, or the reason for declining."""
        sides = structure.left, structure.right
        if structure.kind != "sylvester" or any(side.generalized for side in sides):
            return "it solves A X + X B = C only"
        if any(side.storage != "dense" for side in sides):
            return "it needs dense coefficients"
        return 5e-8 * structure.equations

    def setup(self, equation, options):
        """A LinAlgError, here or in the solver, makes `auto` go on to the next method."""
        column, row = equation.A[:, 0], equation.B[0]
        if (circulant(column) != equation.A).any() or (circulant(row) != equation.B.T).any():
            raise np.linalg.LinAlgError("the coefficients are not circulant")
        eigenvalues = np.fft.fft(column)[:, None] + np.fft.fft(row)

        def solver(rhs, report):
            C = rhs if isinstance(rhs, np.ndarray) else rhs.toarray()
            return np.fft.ifft2(
                np.fft.fft2(C) / eigenvalues
            )  # `solve` checks it, and makes it real

        return solver


random = np.random.default_rng(0).standard_normal
A, B, X = circulant(random(60)) + 30 * np.eye(60), circulant(random(40)), random((60, 40))
solution = sv.solve(sv.Sylvester(A, B, A @ X + X @ B))
print(solution)
assert solution.method == "fourier" and np.allclose(solution.X, X)

solution = sv.solve(sv.Sylvester(np.triu(A), B, X))
print(solution)
assert solution.method != "fourier"
