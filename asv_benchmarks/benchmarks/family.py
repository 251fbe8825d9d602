"""Large Sylvester, discrete and multi-term equations, and the largest Lyapunov ones."""

import numpy as np
import scipy.sparse as sp

import sparsylv as sv
from sparsylv import gallery


def heat1d(n):
    """Linear elements on the unit interval."""
    K = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    mass = (sp.eye_array(n) - K / 6) / (n + 1)
    x = np.linspace(0, 1, n)
    return -(n + 1) * K, mass, mass @ np.column_stack([x < 0.3, abs(x - 0.6) < 0.1])


def transport1d(n, speed):
    """−u″ + speed·u′ by central differences."""
    drift = speed * (n + 1) / 2
    values = np.array([-1, 2, -1]) * (n + 1) ** 2 + np.array([-drift, 0, drift])
    return sp.diags_array(values, offsets=[-1, 0, 1], shape=(n, n), format="csr")


def crank_nicolson(model, step=1e-3):
    A, E, B = model
    return E + step / 2 * A, E - step / 2 * A, B


def lyapunov(model):
    return sv.Lyapunov(model[0], sv.LowRank(model[2]), E=model[1])


def discrete_lyapunov(model):
    A, E, B = crank_nicolson(model)
    return sv.DiscreteLyapunov(A, sv.LowRank(B), E=E)


def sylvester(left, right):
    (A, E, U), (B, F, V) = left, right
    return sv.Sylvester(A, B, sv.LowRank(U, V), E=E, F=F)


def discrete_sylvester(left, right):
    (A, E, U), (B, F, V) = crank_nicolson(left), crank_nicolson(right)
    return sv.DiscreteSylvester(A, B, sv.LowRank(U, V), E=E, F=F)


def reduced_model(k):
    """A small stable (A, E, B) with complex poles, as in model reduction."""
    random = np.random.default_rng(k).standard_normal
    A = 40 * random((k, k)) / np.sqrt(k) - np.diag(np.geomspace(60, 3000, k))
    return A + 100 * (np.eye(k, k=1) - np.eye(k, k=-1)), np.eye(k), random((k, 4))


def sparse_dense(model, k):
    (A, E, U), (B, F, V) = model, reduced_model(k)
    return sv.Sylvester(A, B.T, -U @ V.T, E=E, F=F.T)


def tensor_grid(n, speed):
    """Convection-diffusion on an n × n grid, with a source of full rank."""
    source = np.random.default_rng(n).standard_normal((n, n))
    return sv.Sylvester(transport1d(n, speed), transport1d(n, speed / 2).T, source)


def bilinear(model):
    """The Gramian equation of a bilinear system."""
    A, E, B = model
    N = 3 * E @ sp.diags_array(np.linspace(0, 1, len(B)))
    return sv.MultiTerm([(A, E), (E, A.T), (N, N.T)], -B @ B.T)


EQUATIONS = {
    "discrete Lyapunov": lambda: discrete_lyapunov(gallery.heat2d(316)),
    "Sylvester": lambda: sylvester(gallery.heat2d(316), gallery.heat2d(317)),
    "sparse-dense": lambda: sparse_dense(gallery.heat2d(316), 20),
    "tensor grid": lambda: tensor_grid(1000, 100),
    "multi-term": lambda: bilinear(gallery.heat2d(25)),
    "heat2d(1000)": lambda: lyapunov(gallery.heat2d(1000)),
    "heat3d(80)": lambda: lyapunov(gallery.heat3d(80)),
}


class Family:
    params, param_names = list(EQUATIONS), ("equation",)
    number, repeat, rounds, warmup_time, timeout = 1, 1, 1, 0, 900

    def setup(self, name):
        self.equation = EQUATIONS[name]()

    def setup_cache(self):
        """Fills the kernel cache."""
        flow = gallery.convection2d(30)
        for equation in (lyapunov(flow), sparse_dense(flow, 6), bilinear(gallery.heat2d(5))):
            sv.solve(equation)
        sv.solve(lyapunov(gallery.heat3d(8)), linear_solver="amg")

    def time_solve(self, name):
        sv.solve(self.equation, tol=1e-8)

    def peakmem_solve(self, name):
        sv.solve(self.equation, tol=1e-8)
