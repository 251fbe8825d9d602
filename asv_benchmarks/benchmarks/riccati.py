"""Riccati equations: regulators for the finite-element models, and dense random ones."""

import numpy as np
import scipy.io
import scipy.linalg

import sparsylv as sv

from . import problems


def rail():
    A, E, B = problems.rail()
    return A, E, B, scipy.io.loadmat(problems.rail_path())["C"].astype(float)


def _regulated(A, E, patches):
    """Two patches are heated, so strongly that the quadratic term matters, and two measured."""
    return A, E, 3e3 * patches[:, :2], patches[:, 2:].T / patches[:, 2:].sum(axis=0)[:, None]


def heat2d(k=316):
    return _regulated(*problems.heat2d(k))


def convection2d(k=200):
    return _regulated(*problems.convection2d(k))


def reactor(k=200):
    """Heat with a source that makes three modes grow."""
    A, E, patches = problems.heat2d(k)
    return A + 60 * E, E, 300 * patches, patches.T / patches.sum(axis=0)[:, None]


MODELS = {f.__name__: f for f in (rail, heat2d, convection2d, reactor)}


def regulator(A, E, B, C):
    return sv.solve(sv.Riccati(A, B, sv.LowRank(C.T), E=E))


def residual(A, E, B, C, Z):
    """That of X = Z Zᵀ, by SciPy alone."""
    R = scipy.linalg.qr(np.hstack([C.T, A.T @ Z, E.T @ Z]), mode="raw")[1]
    c, a, e = np.split(R, [len(C), len(C) + Z.shape[1]], axis=1)
    k = e @ (Z.T @ B)
    return np.linalg.norm(a @ e.T + e @ a.T + c @ c.T - k @ k.T) / np.linalg.norm(c @ c.T)


def random(n, *batch):
    """(A, B, Q, R), with an input for four states. Half of the continuous modes are unstable."""
    rng, m = np.random.default_rng(n), n // 4
    A, B = rng.standard_normal((*batch, n, n)) / np.sqrt(n), rng.standard_normal((*batch, n, m))
    return A, B, np.eye(n), np.eye(m)


class Regulator:
    params = list(MODELS)  # noqa: RUF012
    param_names = ("model",)
    number, repeat, rounds, warmup_time, timeout = 1, 3, 1, 0, 600

    def setup(self, model):
        self.matrices = MODELS[model]()
        regulator(*convection2d(40))  # loads the kernels

    def time_solve(self, model):
        regulator(*self.matrices)

    def peakmem_solve(self, model):
        regulator(*self.matrices)

    def track_residual(self, model):
        return residual(*self.matrices, regulator(*self.matrices).X.factor())

    track_residual.unit = "relative"


class DenseRiccati:
    params = ["continuous", "discrete"], [(12,), (12, 10_000), (500,), (1000,)]
    param_names = "time", "size and batch"
    timeout = 600

    def setup(self, time, shape):
        self.solve, self.matrices = getattr(sv.linalg, f"solve_{time}_are"), random(*shape)
        self.solve(*random(min(shape[0], 140)))

    def time_solve(self, time, shape):
        self.solve(*self.matrices)
