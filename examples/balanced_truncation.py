"""Reduce a heat model on an unstructured mesh to a few states, and plot how well that went.

Needs scikit-fem and matplotlib. Writes balanced_truncation.png.
"""

import matplotlib.pyplot as plt
import numpy as np
import skfem
from scipy.sparse.linalg import splu
from scipy.spatial import Delaunay
from skfem.models import laplace, mass

import sparsylv as sv
from sparsylv import plot

# A disc, meshed from a sunflower pattern of points and a ring on its rim.
k = np.arange(3000) + 0.5
rim = np.exp(2j * np.pi * np.arange(200) / 200)
z = np.append(0.985 * np.sqrt(k / len(k)) * np.exp(2.39996j * k), rim)
points = np.array([z.real, z.imag])
mesh = skfem.MeshTri(points, np.ascontiguousarray(Delaunay(points.T).simplices.T))
basis = skfem.Basis(mesh, skfem.ElementTriP1())
free = basis.complement_dofs(basis.get_dofs())
A, E = -laplace.assemble(basis)[free][:, free], mass.assemble(basis)[free][:, free]
B = E @ np.column_stack([abs(z[free] - heater) < 0.2 for heater in (0.5, -0.5j)])
sensor = E @ (abs(z[free] + 0.2 - 0.2j) < 0.25)
C = sensor[None] / sensor.sum()

reduced = sv.control.balanced_truncation(A, B, C, E=E, max_error=1e-7)
print(reduced)

frequencies, identity = np.geomspace(0.1, 1e4, 30), np.eye(len(reduced.A))
full = np.array([C @ splu((1j * w * E - A).tocsc()).solve(B + 0j) for w in frequencies])
small = [reduced.C @ np.linalg.solve(1j * w * identity - reduced.A, reduced.B) for w in frequencies]
errors = np.linalg.norm(full - small, 2, axis=(1, 2))
print(f"largest error on the frequency grid: {errors.max():.2e}")
assert errors.max() <= reduced.error_bound <= 1e-7

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
plot.singular_values(reduced.hankel_singular_values, left).set_title("Hankel singular values")
left.axvline(len(reduced.A) + 0.5, color="grey", linestyle="--")
right.loglog(frequencies, np.linalg.norm(full, 2, axis=(1, 2)), label=f"{len(free):,} states")
right.loglog(frequencies, errors, label=f"error with {len(reduced.A)} states")
right.axhline(reduced.error_bound, color="grey", linestyle="--", label="error bound")
right.set(xlabel="frequency", ylabel="gain", title="Frequency response")
right.legend()
figure.savefig("balanced_truncation.png")
