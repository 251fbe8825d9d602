"""The sparse benchmark models (A, E, B), assembled by scikit-fem, and an independent residual."""

import os
from pathlib import Path

import numpy as np
import scipy.io
import scipy.linalg
import skfem
from skfem.models import laplace, mass


def rail_path():
    """The model is not ours to ship: SPARSYLV_DATA names the folder that holds it."""
    path = Path(os.environ.get("SPARSYLV_DATA", "."), "rail_5177.mat")
    if not path.is_file():
        raise NotImplementedError("no rail_5177.mat in the data folder")  # asv skips on this
    return path


def rail():
    """Cooling of a steel profile (Oberwolfach collection; Benner and Saak), n = 5,177."""
    contents = scipy.io.loadmat(rail_path(), spmatrix=False)
    return tuple(contents[name] for name in "AEB")


def heat2d(k=316):
    """Linear triangles on the unit square, n = k²."""
    return _model(_box(skfem.MeshTri, 2, k), skfem.ElementTriP1())


def convection2d(k=200, speed=200.0):
    """The same with a recirculating wind, n = k²."""
    return _model(_box(skfem.MeshTri, 2, k), skfem.ElementTriP1(), speed)


def heat3d(k=30):
    """Linear tetrahedra in the unit cube, n = k³."""
    return _model(_box(skfem.MeshTet, 3, k), skfem.ElementTetP1())


def graded2d(k=79):
    """Quadratic triangles on a grid that is graded towards a corner, n = (2k + 1)²."""
    return _model(_box(skfem.MeshTri, 2, k, grading=2), skfem.ElementTriP2())


def disc2d(level=7):
    """Linear triangles on a disc, with no tensor structure, n = 32,513."""
    return _model(skfem.MeshTri.init_circle(level), skfem.ElementTriP1())


MODELS = {f.__name__: f for f in (rail, heat2d, convection2d, heat3d, graded2d, disc2d)}


def _box(kind, dimension, k, grading=1):
    return kind.init_tensor(*dimension * [np.linspace(0, 1, k + 2) ** grading])


@skfem.BilinearForm
def _transport(u, v, where):
    east, north = 2 * where.x[:2] - 1
    return v * (u.grad[0] * (0.5 + north - north * east**2) + u.grad[1] * east * (north**2 - 1))


def _model(mesh, element, speed=0.0):
    """Zero temperature on the boundary, and four rectangular heaters."""
    basis = skfem.Basis(mesh, element)
    A, E = -laplace.assemble(basis), mass.assemble(basis)
    if speed:
        A = A - speed * _transport.assemble(basis)
    centres = np.array([[0.125, 0.375, 0.625, 0.875], [0.25, 0.75, 0.25, 0.75]])
    offsets = abs(basis.doflocs[:2, :, None] - centres[:, None, :])
    heaters = (offsets[0] < 0.1) & (offsets[1] < 0.15)
    inside = np.setdiff1d(np.arange(basis.N), basis.get_dofs().all())
    return *(M[inside][:, inside].tocsc() for M in (A, E)), (E @ (1.0 * heaters))[inside]


def gramian_residual(A, E, B, Z):
    """‖A Z Zᵀ Eᵀ + E Z Zᵀ Aᵀ + B Bᵀ‖ / ‖B Bᵀ‖, by SciPy alone."""
    R = scipy.linalg.qr(np.hstack([B, A @ Z, E @ Z]), mode="raw")[1]
    b, a, e = np.split(R, [B.shape[1], B.shape[1] + Z.shape[1]], axis=1)
    return np.linalg.norm(a @ e.T + e @ a.T + b @ b.T) / np.linalg.norm(b @ b.T)
