"""Finite-element models E ẋ = A x + B u, for examples, tests and benchmarks.

The heat models return ``(A, E, B)``: A is minus the stiffness matrix and E the mass matrix, both
CSR arrays, and each column of B heats one patch of the domain. The elements are linear, on a
triangulated unit square or cube with k interior nodes a side and a Dirichlet boundary.
"""

import math
from collections.abc import Callable
from itertools import permutations
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from ._base.inputs import as_count, as_tolerance

__all__ = ["cantilever2d", "convection2d", "flow2d", "heat2d", "heat3d"]

_Model: TypeAlias = tuple[Any, Any, np.ndarray]
_Wind: TypeAlias = Callable[[list[np.ndarray]], list[np.ndarray]]


def heat2d(k: int = 316, *, inputs: int = 4) -> _Model:
    """∂T/∂t = ΔT on the unit square, with n = k² unknowns.

    Examples
    --------
    >>> A, E, B = heat2d(10)
    >>> A.shape, B.shape
    ((100, 100), (100, 4))
    """
    return _model(k, 2, inputs)


def heat3d(k: int = 30, *, inputs: int = 4) -> _Model:
    """∂T/∂t = ΔT on the unit cube, with n = k³ unknowns."""
    return _model(k, 3, inputs)


def convection2d(k: int = 200, speed: float = 200.0, *, inputs: int = 4) -> _Model:
    """∂T/∂t = ΔT − speed · w·∇T on the unit square, with n = k² unknowns.

    The wind w is a vortex that fills the square, plus a drift to the right. A is not symmetric.
    """
    speed = as_tolerance(speed, "speed")

    def wind(point: list[np.ndarray]) -> list[np.ndarray]:
        x, y = (np.pi * coordinate for coordinate in point)
        return [speed * (0.5 - np.sin(x) * np.cos(y)), speed * np.cos(x) * np.sin(y)]

    return _model(k, 2, inputs, wind)


def flow2d(k: int = 100, speed: float = 100.0, *, inputs: int = 2) -> _Model:
    """∂v/∂t = Δv − speed · w·∇v − ∇p, ∇·v = 0 in the unit square, for a vortex w that fills it.

    The grid is staggered, with k × k cells. The 2k(k − 1) velocities come first, and then all
    pressures but the last, which is held at zero. E is singular, and the index is 2. Each column of
    B pushes one patch of the fluid along the first axis.

    References
    ----------
    Harlow and Welch, Phys. Fluids 8 (1965).

    Examples
    --------
    >>> flow2d(10)[0].shape
    (279, 279)
    """
    k, inputs, speed = as_count(k, "k", 2), as_count(inputs, "inputs"), as_tolerance(speed, "speed")
    faces, cells = np.arange(1, k) / k, np.arange(0.5, k) / k
    slope = k * sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(k - 1, k))  # cells to faces
    walls = sp.diags_array(2.0 * k**2 * np.isin(np.arange(k), (0, k - 1)))
    curvature = {k - 1: slope @ slope.T, k: slope.T @ slope + walls}

    def component(x: np.ndarray, y: np.ndarray) -> Any:
        m, n = len(x), len(y)
        east = -np.kron(np.sin(np.pi * (x + 0.5 / k)), np.cos(np.pi * y))
        north = np.kron(np.cos(np.pi * x), np.sin(np.pi * (y + 0.5 / k)))
        outflow = sp.diags_array(east) @ sp.kron(sp.eye_array(m, k=1), sp.eye_array(n))
        outflow += sp.diags_array(north) @ sp.kron(sp.eye_array(m), sp.eye_array(n, k=1))
        return -sp.kronsum(curvature[n], curvature[m]) - speed * k / 2 * (outflow - outflow.T)

    parts = [sp.kron(slope, sp.eye_array(k)), sp.kron(sp.eye_array(k), slope)]
    G = sp.vstack(parts, format="csr")[:, :-1]
    momentum = sp.block_diag([component(faces, cells), component(cells, faces)])
    A = sp.block_array([[momentum, -G], [-G.T, None]], format="csr") / k**2
    E = sp.csr_array(sp.diags_array((np.arange(A.shape[0]) < G.shape[0]) / k**2))
    A.eliminate_zeros()
    pushed = _patches(k, 2, inputs).reshape(k, k, inputs)
    B = (pushed[1:] + pushed[:-1]).reshape(-1, inputs) / (2 * k**2)
    return A, E, np.pad(B, ((0, A.shape[0] - len(B)), (0, 0)))


def cantilever2d(k: int = 30, damping: float = 0.01) -> tuple[Any, Any, Any, np.ndarray]:
    """(M, D, K, B) of M q̈ + D q̇ + K q = B u: a steel strip that vibrates in its plane, in SI units.

    It is 1 m long, 0.1 m wide and 0.01 m thick, clamped at one end, and cut into 10k × k bilinear
    elements in plane stress. The two inputs are forces on the free end, along the strip and across
    it. Rayleigh's damping has the ratio `damping` at 500 and at 10,000 rad/s.

    Examples
    --------
    >>> cantilever2d(2)[3].shape
    (120, 2)
    """
    k, damping = as_count(k, "k"), as_tolerance(damping, "damping")
    modulus, poisson, density, thickness, h = 2.1e11, 0.3, 7850.0, 0.01, 0.1 / k

    def line(count: int, first: int) -> list[Any]:
        """∫ u v, ∫ u' v' and ∫ u' v on a line, without the nodes before the first."""
        ends = sp.eye_array(count, count + 1), sp.eye_array(count, count + 1, k=1)
        mean, slope = (ends[1] + ends[0]).tocsr() / 2, (ends[1] - ends[0]).tocsr() / h
        stiffness = h * slope.T @ slope
        matrices = h * mean.T @ mean + h**2 / 12 * stiffness, stiffness, h * slope.T @ mean
        return [sp.csr_array(M)[first:, first:] for M in matrices]

    (Mx, Kx, Gx), (My, Ky, Gy), shear = line(10 * k, 1), line(k, 0), (1 - poisson) / 2
    xx, yy, xy = sp.kron(Kx, My), sp.kron(Mx, Ky), sp.kron(Gx, Gy.T)
    coupling = poisson * xy + shear * xy.T
    K = sp.block_array([[xx + shear * yy, coupling], [coupling.T, yy + shear * xx]], format="csr")
    K *= thickness * modulus / (1 - poisson**2)
    M = thickness * density * sp.block_diag(2 * [sp.kron(Mx, My)], format="csr")
    tip = np.kron(np.arange(10 * k) == 10 * k - 1, My.sum(axis=1) / 0.1)
    D = 2 * damping / (500 + 1e4) * (500 * 1e4 * M + K)
    return M, D, K, np.kron(np.eye(2), tip[:, None])


def _model(k: int, d: int, inputs: int, wind: _Wind | None = None) -> _Model:
    """Each cell is cut into d! simplices, one for each order in which to walk along its axes."""
    k, inputs = as_count(k, "k"), as_count(inputs, "inputs")
    h = 1 / (k + 1)
    volume = h**d / math.factorial(d)
    mass = volume * (1 + np.eye(d + 1)) / ((d + 1) * (d + 2))
    cells = np.meshgrid(*[np.arange(k + 1.0)] * d, indexing="ij", sparse=True)
    A, E = _Stencil(k, d), _Stencil(k, d)
    for walk in permutations(np.eye(d, dtype=int)):
        corners = np.cumsum([np.zeros(d, int), *walk], axis=0)
        gradients = -np.diff([np.zeros(d), *walk, np.zeros(d)], axis=0) / h
        centre = [h * (cell + shift) for cell, shift in zip(cells, corners.mean(0), strict=True)]
        flow = wind(centre) if wind else [0.0] * d
        for j, gradient in enumerate(gradients):
            drift = sum(w * slope for w, slope in zip(flow, gradient, strict=True)) / (d + 1)
            for i in range(d + 1):
                A.add(corners[i], corners[j], -volume * (gradients[i] @ gradient + drift))
                E.add(corners[i], corners[j], mass[i, j])
    mass_matrix = E.matrix()
    return A.matrix(), mass_matrix, mass_matrix @ _patches(k, d, inputs)


class _Stencil:
    """A matrix on the grid, held as one array of node values for each direction to a neighbour."""

    def __init__(self, k: int, d: int) -> None:
        self.k, self.d = k, d
        self.values: dict[tuple[int, ...], np.ndarray] = {}

    def add(self, row: np.ndarray, column: np.ndarray, value: Any) -> None:
        """In every cell, add to the entry between two of its corners."""
        step = tuple(column - row)
        if step not in self.values:
            self.values[step] = np.zeros((self.k + 2,) * self.d)
        self.values[step][tuple(slice(at, at + self.k + 1) for at in row)] += value

    def matrix(self) -> Any:
        k, n = self.k, self.k**self.d
        numbers = np.pad(np.arange(n, dtype=np.int32).reshape((k,) * self.d), 1, constant_values=-1)
        inner, parts = (slice(1, -1),) * self.d, []
        for step, values in self.values.items():
            neighbours = numbers[tuple(slice(1 + s, k + 1 + s) for s in step)]
            kept = (neighbours >= 0) & (values[inner] != 0)
            parts.append((values[inner][kept], numbers[inner][kept], neighbours[kept]))
        data, rows, columns = map(np.concatenate, zip(*parts, strict=True))
        return sp.csr_array((data, (rows, columns)), (n, n))


def _patches(k: int, d: int, inputs: int) -> np.ndarray:
    """Indicators of boxes that zigzag across the domain; each holds at least one node."""
    nodes = np.arange(1, k + 1) / (k + 1)

    def near(centre: float, radius: float) -> np.ndarray:
        distances = abs(nodes - centre)
        return (distances <= max(radius, distances.min())).astype(float)

    columns = [
        np.kron(near((i + 0.5) / inputs, 0.35 / inputs), near(0.7 if i % 2 else 0.3, 0.15))
        for i in range(inputs)
    ]
    return np.repeat(np.column_stack(columns), k ** (d - 2), axis=0)
