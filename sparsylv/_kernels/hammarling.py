"""Hammarling's recurrence for the factor of a triangular Lyapunov equation."""

import math

from .jit import Array, at, kernel


@kernel
def factor_columns(
    T: Array, S: Array, B: Array, balance: float, begin: int, end: int, U: Array
) -> None:
    """Rows `end` − 1 down to `begin` of Uᵀ, where T U Uᴴ Sᴴ + S U Uᴴ Tᴴ + B Bᴴ = 0.

    All arrays are complex. T and S are upper triangular with a stable pencil, an empty S is the
    identity, and `balance` is ‖T‖/‖S‖. B is overwritten by that of the equation that remains.

    With t, s and b from the last row and g = b · √(−2 Re t s̄) / ‖b‖, the last column u of U
    solves (s̄ T + t̄ S) u = −B gᴴ. What remains has B − (S u / s) g, or equally B − (T u / t) g;
    the one with the safer divisor is used.
    """
    n, k = B.shape
    for j in range(end - 1, begin - 1, -1):
        t, s = T[j, j], S[j, j] if len(S) else 1 + 0j
        g, u = at(B, j * k), at(U, j * n)
        size = 0.0
        for c in range(k):
            size += g[c].real ** 2 + g[c].imag ** 2
        if size < 1e-280:
            continue
        u[j] = math.sqrt(size / (-2 * (t * s.conjugate()).real))
        for c in range(k):
            g[c] /= u[j].real
        by_mass = abs(s) * balance >= 1e-3 * abs(t)
        for i in range(j - 1, -1, -1):
            row, b = at(T, i * n), at(B, i * k)
            p = q = source = 0j
            for c in range(i + 1, j + 1):
                p += row[c] * u[c]
            diagonal = 1 + 0j
            if len(S):
                row, diagonal = at(S, i * n), S[i, i]
                for c in range(i + 1, j + 1):
                    q += row[c] * u[c]
            for c in range(k):
                source += b[c] * g[c].conjugate()
            pivot = s.conjugate() * T[i, i] + t.conjugate() * diagonal
            u[i] = -(source + s.conjugate() * p + t.conjugate() * q) / pivot
            y = (q + diagonal * u[i]) / s if by_mass else (p + T[i, i] * u[i]) / t
            for c in range(k):
                b[c] -= y * g[c]
