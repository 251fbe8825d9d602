"""Finite-element models E ẋ = A x + B u, for examples, tests and benchmarks.

Each function returns ``(A, E, B)``: A is minus the stiffness matrix and E the mass matrix, both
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

__all__ = ["convection2d", "heat2d", "heat3d"]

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
