"""The few modes of a large pencil that are not stable, by subspace iteration near given points."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.linalg

from .._base.balancing import row_scales
from .._base.blas import serial_blas
from .._base.errors import ConvergenceError, SingularShiftError
from .._base.lazy import cached_property
from .._base.matrices import EPS, adjoint, common_type, double, norm_bound
from .._dense.unstable import excess, not_stable
from .._equations import TwoTerm
from .._equations.projected import Projected
from .._lowrank.extended import accurate_product
from .._lowrank.tall import join, mix, multiply
from .._lowrank.truncation import svd
from .._lowrank.updated import has_entries, updated
from .._pencils.build import Workload
from .._pencils.linear_solvers import LinearSolvers
from .._pencils.pencil import Pencil
from .transform import pencil_of

_WHOLE = 300  # eigenvalues, up to which all are computed
_BLOCK, _MOST = 16, 200  # columns at first, and modes in all
_ROUGH, _STEPS, _RATIO = 4, 14, 0.1  # a cluster gains this ratio in each step
_SEARCHES = 60


class Modes:
    """Those found so far of a Lyapunov equation's pencil: A T = E T Λ, Wᴴ A = Λ Wᴴ E, Wᴴ E T = I.

    A mode counts if rounding the entries could put it on the edge of the stable region.
    """

    def __init__(self, equation: TwoTerm, linear_solver: Any) -> None:
        self.equation, self.linear_solver = equation, linear_solver
        self.A, self.E, self.space = double(equation.A), double(equation.E), equation._spaces[0]
        self.discrete, self.dtype = (
            equation._terms.discrete,
            common_type(self.A, self.E, np.empty(0)),
        )
        self.T = self.W = np.zeros((self.space.rows, 0), self.dtype)
        self.neighbour = 0.0  # the size of a stable eigenvalue nearby
        finite = equation._splitting.finite if isinstance(equation, Projected) else None
        self.finite = self.space.size if finite is None else finite
        side = equation._structure.left
        self.complete = (side.storage == "dense" or side.size <= _WHOLE) and not side._distributed
        if self.complete and self.finite:
            self._take(*self._whole())

    @property
    def count(self) -> int:
        return int(self.T.shape[1])

    @property
    def matrix(self) -> np.ndarray:
        """Λ."""
        return self.space.inner(self.W, self._times_A(self.T))

    def _times_A(self, block: np.ndarray) -> np.ndarray:
        exact = has_entries(self.A) and block.shape[1] <= _MOST
        return (accurate_product if exact else multiply)(self.A, block)

    def moved(self) -> Any:
        """A, updated so that these modes are stable and all others stay as they are."""
        matrix = self.matrix
        radius = max(abs(np.linalg.eigvals(matrix)).max(), self.neighbour) or 1.0
        change = (0.5 if self.discrete else -radius) * np.eye(self.count) - matrix
        images = multiply(self.E, self.T), multiply(adjoint(self.E), self.W)
        return updated(self.A, images[0], change, images[1])

    def search(self, guesses: Iterable[complex]) -> bool:
        """Look near these eigenvalues, and near any that this suggests. True if more were found."""
        before, queue, done = self.count, [z for z in guesses if np.isfinite(z)], list[Any]()
        with serial_blas(), np.errstate(all="ignore"):
            while queue and not self.complete and len(done) < _SEARCHES:
                z = complex(queue.pop(0))
                if self.dtype.kind == "f":
                    z = complex(z.real, abs(z.imag) * (abs(z.imag) > 1e-6 * abs(z)))
                if not any(abs(z - centre) < radius for centre, radius in done):
                    radius, more = self._near(z)
                    done, queue = [*done, (z, radius)], [*more, *queue]
                if self.count > _MOST:
                    raise ConvergenceError(f"the system has more than {_MOST} unstable modes")
        return self.count > before

    def _whole(self) -> tuple[np.ndarray, np.ndarray]:
        if isinstance(self.equation, Projected):
            return self.equation._splitting.bases()
        return np.eye(self.finite), np.eye(self.finite)

    def _take(self, T: np.ndarray, W: np.ndarray) -> None:
        """Add the modes that count among those of two deflating subspaces."""
        mass = self.space.inner(W, multiply(self.E, T))
        scales = row_scales(mass)[:, None]
        W = mix(W, adjoint(np.linalg.solve(scales * mass, np.diagflat(scales))))
        if has_entries(self.A):
            noise = self.space.inner(abs(W), multiply(abs(self.A), abs(T)))
        else:
            noise = np.full_like(mass, self.space.norm(W) * self.space.norm(T) / len(mass), float)
            noise *= norm_bound(self.A)
        noise *= np.finfo(self.equation.dtype).eps / EPS
        right, left, others = not_stable(
            self.space.inner(W, self._times_A(T)), noise, self.discrete
        )
        self.T, self.W = join([self.T, mix(T, right)]), join([self.W, mix(W, left)])
        self.neighbour = self.neighbour or float(abs(others).min() if len(others) else 0.0)

    @cached_property
    def _pencils(self) -> tuple[Pencil, Pencil]:
        work = Workload(6, 60, _BLOCK, definite=False)
        pencil = pencil_of(self.equation, 0, self.linear_solver, work)
        choice = LinearSolvers(self.linear_solver).for_adjoint(False)
        return pencil, pencil.adjoint() or pencil_of(self.equation._adjoint(), 0, choice, work)

    def _near(self, z: complex) -> tuple[float, list[complex]]:
        """Take the cluster at z. Returns its radius, and other values that seem not to be stable.

        The shift keeps a hundredth of the block's reach away, or a defective mode would drown all.
        """
        pencil, width = self._pencils[0], min(_BLOCK, self.finite - self.count)
        size = abs(z - self.discrete) or 1e-3 * norm_bound(self.A) / (norm_bound(self.E) or 1.0)
        offset = 1e-3 * (size if z != self.discrete or not self.discrete else 1.0)
        for _ in range(12 if width else 0):
            pencil.factors.release()
            shift = z + offset * (np.exp(1j * np.angle(z)) if self.discrete else 1.0)
            shift = shift if z.imag else shift.real
            try:
                Q, H = self._iterated(False, shift, self.space.probe(width), _ROUGH)
            except SingularShiftError:
                offset *= 300
                continue
            values = shift + 1 / np.linalg.eigvals(H)
            reach, more = (
                np.nanmax(abs(values - z)),
                min(2 * width, self.finite - self.count, _MOST),
            )
            if reach < 1e-2 * offset and more > width:  # the cluster fills the block
                width = more
            elif width == self.finite - self.count or reach / 400 < offset < reach / 25:
                break
            else:
                offset = np.clip(reach / 100, 1e-4 * offset, 1e4 * offset)
        else:
            return 0.0, []
        whole = width == self.finite - self.count
        inside = (abs(values - shift) <= _RATIO * reach) | whole
        doubtful = excess(values, self.discrete) > -1e-3 * np.minimum(
            abs(values - z) + offset, reach
        )
        self.neighbour = self.neighbour or float(abs(values[~doubtful]).min(initial=reach))
        if (inside & (doubtful | (abs(values - z) < offset))).any():
            self._take_cluster(shift, Q, np.inf if whole else _RATIO * reach)
        others = values[
            ~inside & (excess(values, self.discrete) > -1e-6 * abs(values - self.discrete))
        ]
        return 0.8 * _RATIO * reach, sorted(others.tolist(), key=lambda value: abs(value - z))

    def _iterated(
        self, left: bool, shift: complex, block: np.ndarray, steps: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """An orthonormal Q, and Qᴴ (A − shift·E)⁻¹ E Q, both without the modes that are known."""
        pencil, (a, e) = self._pencils[left], self.equation._terms.exponents(0)
        own, other = (self.W, self.T) if left else (self.T, self.W)
        weight = -(shift.conjugate() if left else shift) * 2.0 ** (e - a)
        for _ in range(steps + 1):
            Q = self._orthonormal(block, 0.0)
            block = pencil.solve(weight, pencil.mass(Q), 1e-13) * 2.0 ** (e - a)
            block = block - mix(own, self.space.inner(other, pencil.mass(block)) * 2.0**e)
        return Q, self.space.inner(Q, block)

    def _orthonormal(self, block: np.ndarray, least: float) -> np.ndarray:
        for _ in range(2):
            _, sizes, directions = svd(self.space.triangle((None, block)))
            kept = sizes >= least * sizes[0]
            block = mix(block, adjoint(directions[kept]) / np.maximum(sizes[kept], EPS * sizes[0]))
        return block

    def _take_cluster(self, shift: complex, start: np.ndarray, radius: float) -> None:
        bases, count = [], 0
        for left in (False, True)[: 1 if self._pencils[0].hermitian and not shift.imag else 2]:
            Q, H = self._iterated(left, shift, start, _STEPS)
            sizes = np.append(np.sort(abs(np.linalg.eigvals(H)))[::-1], 0.0)
            count = count or max(1, int(np.count_nonzero(sizes * radius > 1)))
            while sizes[count] > 0.98 * sizes[count - 1]:  # no cut within a multiple eigenvalue
                count += 1
            cut = (sizes[count - 1] + sizes[count]) / 2
            _, Z, _ = scipy.linalg.schur(H, sort=lambda x, y=0, cut=cut: abs(x + 1j * y) > cut)
            basis = mix(Q, Z[:, :count])
            if self.dtype.kind == "f" and basis.dtype.kind == "c":
                basis = self._orthonormal(join([basis.real, basis.imag]), 1e-9)
            bases.append(basis)
        if bases[0].shape == bases[-1].shape:
            self._take(bases[0], bases[-1])
