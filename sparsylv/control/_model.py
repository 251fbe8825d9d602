"""A small system that is part of a larger one's response."""

from typing import Any, NamedTuple

import numpy as np


class Model(NamedTuple):
    """A small system, with E = I."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: Any = 0.0

    def at(self, point: complex) -> np.ndarray:
        states = np.linalg.solve(point * np.eye(len(self.A)) - self.A, self.B)
        return np.asarray(self.C @ states + self.D)

    def roughly_at(self, points: np.ndarray) -> np.ndarray:
        """The same without D, through the eigenvectors, for many points."""
        poles, vectors = np.linalg.eig(self.A)
        left = (self.C @ vectors)[None, :8] / (points[:, None, None] - poles)
        return np.asarray(left @ np.linalg.lstsq(vectors, self.B[:, :8])[0])
