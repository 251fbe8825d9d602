"""The Gramian of a 3D heat model, on PETSc matrices that are split over MPI ranks.

    mpiexec -n 2 python examples/mpi_heat.py [nodes a side] [PETSc options]

The elements are trilinear, on the unit cube. No rank ever holds more than its own rows.
"""

import sys
from itertools import product

import numpy as np
import petsc4py
import scipy.sparse as sp

import sparsylv as sv

petsc4py.init(sys.argv)
from petsc4py import PETSc  # noqa: E402

TOL = 1e-8


def assemble(k):
    """(A, E, this rank's rows of B), from the stencils of the element's 1D factors."""
    n, h, comm = k**3, 1 / (k + 1), PETSc.COMM_WORLD
    own = np.arange(n * comm.rank // comm.size, n * (comm.rank + 1) // comm.size)
    node = np.array(np.unravel_index(own, (k, k, k)))
    mass, stiffness = np.array([1, 4, 1]) * h / 6, np.array([-1, 2, -1]) / h
    steps = np.array(list(product((-1, 0, 1), repeat=3)))
    inside = np.column_stack([((node.T + s >= 0) & (node.T + s < k)).all(axis=1) for s in steps])
    columns = (own[:, None] + steps @ [k * k, k, 1])[inside].astype(PETSc.IntType)
    starts = np.append(0, inside.sum(axis=1).cumsum()).astype(PETSc.IntType)
    masses = mass[steps + 1].prod(axis=1)
    stencils = -masses * (stiffness / mass)[steps + 1].sum(axis=1), masses
    values = [np.broadcast_to(stencil, inside.shape)[inside] for stencil in stencils]
    sizes = ((len(own), n),) * 2
    A, E = (PETSc.Mat().createAIJ(sizes, csr=(starts, columns, v), comm=comm) for v in values)
    weights = sp.csr_array((values[1], columns, starts), (len(own), n)).sum(axis=1)
    heaters = [(abs((node + 1) * h - centre) < 0.2).all(axis=0) for centre in (0.3, 0.6)]
    return A, E, weights[:, None] * np.column_stack(heaters)


def residual_on_a_probe(A, E, B, X):
    """‖(A X E + E X A + B Bᵀ) v‖ / ‖B Bᵀ v‖ for a random v, by PETSc alone."""
    from sparsylv.petsc import to_matrix

    X, comm, v = to_matrix(X), A.comm.tompi4py(), A.createVecRight()
    v.array[:] = np.random.default_rng(comm.rank).standard_normal(len(B))
    source = v.duplicate()
    source.array[:] = B @ comm.allreduce(B.T @ v.array_r)
    return (A @ (X @ (E @ v)) + E @ (X @ (A @ v)) + source).norm() / source.norm()


if __name__ == "__main__":
    k = int(sys.argv[1]) if len(sys.argv) > 1 and sys.argv[1].isdecimal() else 32
    A, E, B = assemble(k)
    solution = sv.solve(sv.Lyapunov(A, sv.LowRank(B), E=E), tol=TOL)
    probed = residual_on_a_probe(A, E, B, solution.X)
    PETSc.Sys.Print(f"{k**3:,} unknowns on {A.comm.size} ranks\n{solution}")
    PETSc.Sys.Print(f"residual on a random vector: {probed:.1e}")
    sys.exit(0 if solution.residual <= TOL and probed <= 30 * TOL else 1)
