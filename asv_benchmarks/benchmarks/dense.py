"""Dense equations with random coefficients."""

import numpy as np
import scipy.linalg

import sparsylv as sv


def matrices(kind, n):
    """(A, B, C, E) for a case; C is symmetric for the Lyapunov equations."""
    A, B, C, E = np.random.default_rng(n).standard_normal((4, n, n))
    if kind == "symmetric Sylvester":
        A, B = A + A.T, B + B.T
    if kind == "triangular Sylvester":
        A, B = (scipy.linalg.schur(M)[0] for M in (A, B))
    if kind == "discrete Lyapunov":
        A = A / np.sqrt(n)
    if "Lyapunov" in kind:
        C = C + C.T
    return A, B, C, np.eye(n) + E / (2 * np.sqrt(n)) if kind.endswith("with E") else None


def solve(kind, A, B, C, E):
    if kind.endswith("Sylvester"):
        return sv.solve(sv.Sylvester(A, B, C)).X
    equation = sv.DiscreteLyapunov if kind.startswith("discrete") else sv.Lyapunov
    return sv.solve(equation(A, C, E=E)).X


def backward_error(kind, A, B, C, E, X):
    """‖residual‖_F / (‖operator‖₂ ‖X‖_F + ‖C‖_F), with the operator's norm by its terms."""
    a, norm = np.linalg.norm(A, 2), np.linalg.norm
    if kind.endswith("Sylvester"):
        residual, size = A @ X + X @ B - C, a + norm(B, 2)
    elif kind.startswith("discrete"):
        residual, size = A @ X @ A.T - X + C, a * a + 1
    else:
        E = np.eye(len(A)) if E is None else E
        residual, size = A @ X @ E.T + E @ X @ A.T + C, 2 * a * norm(E, 2)
    return norm(residual) / (size * norm(X) + norm(C))


def small_equations(n, *batch):
    """A stable A and a symmetric Q."""
    A, Q = np.random.default_rng(n).standard_normal((2, *batch, n, n))
    return A - n * np.eye(n), Q + Q.swapaxes(-1, -2)


KINDS = (
    "Sylvester",
    "symmetric Sylvester",
    "triangular Sylvester",
    "Lyapunov",
    "discrete Lyapunov",
    "Lyapunov with E",
)


class Large:
    params, param_names = (KINDS, (1000, 2000)), ("kind", "n")
    number, repeat, rounds, warmup_time, timeout = 1, 3, 1, 0, 600

    def setup(self, kind, n):
        self.data = matrices(kind, n)
        solve(kind, *matrices(kind, 40))

    def time_solve(self, kind, n):
        solve(kind, *self.data)

    def peakmem_solve(self, kind, n):
        solve(kind, *self.data)

    def track_backward_error(self, kind, n):
        return backward_error(kind, *self.data, solve(kind, *self.data))

    track_backward_error.unit = "relative"


class Small:
    timeout = 600

    def setup(self):
        self.batch, self.one = small_equations(6, 10_000), small_equations(8)
        self.time_one_of_size_8()

    def time_batch_of_10000_of_size_6(self):
        sv.linalg.solve_continuous_lyapunov(*self.batch)

    def time_one_of_size_8(self):
        sv.linalg.solve_continuous_lyapunov(*self.one)
