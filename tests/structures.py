"""Seeded damped structures, which are stable, and their H₂ norms by the modal formula."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp
import skfem
from hard_problems import cantilever
from reference import laplacian
from skfem.helpers import dot
from skfem.models.elasticity import linear_elasticity

# Length, Young's modulus and density.
SCALES = [(1.0, 1.0, 1.0), (1.0, 2e11, 7800.0), (1e-4, 1.6e11, 2300.0)]


def beam(size, length, modulus, density):
    return cantilever(size // 2, length, modulus * length**4 / 1e6, density * length**2 / 400)


def plate(size, length, modulus, density):
    mesh = skfem.MeshQuad.init_tensor(np.linspace(0, 1, size // 6 + 1), np.linspace(0, 0.1, 3))
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementQuad1()))
    free = basis.complement_dofs(basis.get_dofs(lambda x: x[0] == 0))
    K = linear_elasticity(0.6, 0.4).assemble(basis)[free][:, free]
    M = skfem.BilinearForm(lambda u, v, _: dot(u, v)).assemble(basis)[free][:, free]
    return modulus * length * K, density * length**3 * M


def chain(size, length, modulus, density):
    masses = sp.diags_array(1 + np.arange(size) % 3.0)
    return modulus * length * laplacian(size), density * length**3 * masses


def structure(seed, largest=120):
    """((A, B, C, E), the H₂ norm), with Rayleigh damping, in one of three first-order forms."""
    rng = np.random.default_rng(seed)
    size = int(np.exp(rng.uniform(np.log(12), np.log(largest))))
    K, M = (beam, plate, chain)[seed % 3](size, *SCALES[seed // 3 % 3])
    n, scale = K.shape[0], 1 / np.sqrt(K.diagonal())
    inverses, modes = scipy.linalg.eigh(*(scale[:, None] * N.toarray() * scale for N in (M, K)))
    w, modes = 1 / inverses, scale[:, None] * modes / np.sqrt(inverses)
    ratio, share, slowest = 10 ** rng.uniform(-5, 0), rng.choice([0.5, 0.99]), np.sqrt(w.min())
    a, b = 2 * ratio * share * slowest, 2 * ratio * (1 - share) / slowest
    f, c = np.eye(n)[[n - 2, 2 * rng.integers(n // 4, n // 2)]]
    g, d = (f @ modes) * (c @ modes), a + b * w
    sums = d[:, None] + d
    exact = np.sqrt(
        g @ (sums / ((w[:, None] - w) ** 2 + sums * (np.outer(d, w) + np.outer(w, d)))) @ g
    )
    N = (sp.eye_array(n), K, M)[rng.integers(3)]
    A, E = sp.block_array([[None, N], [-K, -a * M - b * K]]), sp.block_diag([N, M])
    return (A.tocsr(), np.append(0 * f, f), np.append(c, 0 * c), E.tocsr()), exact
