"""Rows that are split over MPI ranks, and PETSc matrices that act on them.

Nothing here is imported until an equation is given a PETSc matrix. Every method is collective,
and gives the same bits on all ranks, so that they all take the same decisions.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from .._base.inputs import Distributed
from .._base.machine import memory
from .._base.matrices import EPS, adjoint, frobenius, largest_entry, noise, scaled
from .rows import Product
from .tall import Space, stacked_triangle

SCALAR = np.dtype(PETSc.ScalarType)


class RankSpace(Space):
    """This rank's share of the rows."""

    distributed = True

    def __init__(self, comm: Any, size: int, start: int, stop: int) -> None:
        super().__init__(size)
        # PETSc frees a communicator along with the last object on it, and X may outlive A.
        self.anchor = PETSc.Vec().create(comm)
        self.comm = comm.tompi4py()
        self.start, self.rows, self.leads = start, stop - start, comm.rank == 0

    @cached_property
    def memory_by_row(self) -> float:
        node = self.comm.Split_type(MPI.COMM_TYPE_SHARED)
        rows = node.allreduce(self.rows)
        node.Free()
        return float(self.comm.allreduce(memory() / max(rows, 1), MPI.MIN))

    def probe(self, columns: int, seed: int = 0) -> np.ndarray:
        return noise(self.rows, columns, seed, skip=self.start)

    def total(self, part: np.ndarray) -> np.ndarray:
        # MPI does not promise that an all-reduce rounds alike on every rank; a broadcast does.
        part = np.array(part, order="C")
        total = np.empty_like(part)
        self.comm.Reduce(part, total)
        self.comm.Bcast(total)
        return total

    def largest(self, value: float) -> float:
        return float(self.comm.allreduce(math.inf if math.isnan(value) else value, MPI.MAX))

    def triangle(self, *products: Product) -> np.ndarray:
        """TSQR: the ranks' triangles are merged in pairs, up a tree."""
        root = self.comm.reduce(super().triangle(*products), lambda *two: stacked_triangle(two))
        return np.asarray(self.comm.bcast(root))

    def agreed(self, value: Any) -> bool:
        return bool(self.comm.allreduce(self.comm.bcast(value) == value, MPI.LAND))

    @contextmanager
    def together(self) -> Iterator[None]:
        failure = None
        try:
            yield
        except Exception as error:
            failure = error
        culprit = self.comm.allreduce(self.comm.rank if failure else self.comm.size, MPI.MIN)
        if culprit < self.comm.size:
            shared = self.comm.bcast(_sendable(failure), culprit)
            shared.add_note(f"raised on rank {culprit}")
            raise failure if failure and culprit == self.comm.rank else shared


def _sendable(error: Exception | None) -> Exception | None:
    try:
        return MPI.pickle.loads(MPI.pickle.dumps(error))
    except Exception:
        return RuntimeError(repr(error))


class PetscMatrix(Distributed):
    """A square `PETSc.Mat`. Its shape is the global one; `@` takes and gives this rank's rows."""

    def __init__(self, mat: Any, space: RankSpace) -> None:
        super().__init__(SCALAR, mat.getSize())
        self.mat, self.space = mat, space
        self._alike: set[PetscMatrix] = set()  # those known to have exactly this pattern

    @classmethod
    def of(cls, mat: Any, name: str) -> "PetscMatrix":
        if not isinstance(mat, PETSc.Mat) or not mat:
            raise TypeError(f"{name} must be a created PETSc.Mat, not {type(mat).__name__}")
        comm, (m, n) = mat.getComm().tompi4py(), mat.getSize()
        if SCALAR.itemsize < 8 or np.complex64 == SCALAR:
            raise TypeError(
                f"{name} comes from a single precision build of PETSc; double is needed"
            )
        if m != n:
            raise ValueError(f"{name} must be square, but has shape {(m, n)}")
        if not comm.allreduce(mat.isAssembled(), MPI.LAND):
            raise ValueError(f"{name} is not assembled; call its assemble()")
        rows = mat.getOwnershipRange()
        if not comm.allreduce(rows == mat.getOwnershipRangeColumn(), MPI.LAND):
            raise ValueError(
                f"the rows and the columns of {name} must be split over the ranks alike"
            )
        return cls(mat, RankSpace(mat.getComm(), n, *rows))

    def __matmul__(self, block: np.ndarray) -> np.ndarray:
        if block.dtype.kind == "c" and SCALAR.kind == "f":
            return np.asarray((self @ np.ascontiguousarray(block).view(float)).view(complex))
        out = np.empty(block.shape, SCALAR)
        x, y = self.mat.createVecs()
        for start in range(0, block.shape[1], 8):  # eight columns share their cache lines
            columns = np.array(block[:, start : start + 8].T, SCALAR, order="C")
            for column in columns:
                x.array[:] = column
                self.mat.mult(x, y)
                column[:] = y.array_r
            out[:, start : start + 8] = columns.T
        x.destroy()
        y.destroy()
        return out

    _matmat = __matmul__

    def _adjoint(self) -> "PetscMatrix":
        if self.hermitian:
            return self
        turned = self.mat.transpose(PETSc.Mat())
        turned.conjugate()
        return PetscMatrix(turned, self.space)

    def combined(self, a: complex, b: complex, other: Any) -> "PetscMatrix":
        total = self.mat.copy()
        total.scale(a)
        if other is None and b:
            total.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
            total.shift(b)
        elif b:
            patterns, known = PETSc.Mat.Structure, other in self._alike
            total.axpy(b, other.mat, patterns.SAME if known else patterns.DIFFERENT)
            if not known:  # merging patterns takes several times as long as the sum itself
                three = self.mat, other.mat, total
                counts = {M.getInfo(M.InfoType.GLOBAL_SUM)["nz_used"] for M in three}
                self._alike |= {other} if len(counts) == 1 else set()
        return PetscMatrix(total, self.space)

    def __mul__(self, scalar: Any) -> "PetscMatrix":
        return self.combined(scalar, 0, None)

    @cached_property
    def largest(self) -> float:
        return self.space.largest(largest_entry(self @ self.space.probe(1)))

    @cached_property
    def hermitian(self) -> bool:
        probe = self.space.probe(3)
        image = scaled(self @ probe, -math.frexp(self.largest)[1])
        gram = self.space.gram((None, probe), (None, image))
        small, size = gram[:3, 3:], math.sqrt(gram[3:, 3:].trace().real)
        rounding = 64 * EPS * size if self.shape[0] > 2 else 8 * EPS * frobenius(small)
        return frobenius(small - adjoint(small)) <= rounding

    @cached_property
    def sign(self) -> int:
        diagonal = self.mat.getDiagonal()
        positive, negative = (int((s * diagonal.array_r.real > 0).sum()) for s in (1, -1))
        diagonal.destroy()
        counts = self.space.total(np.array([positive, negative]))
        return int(counts[0] == self.shape[0]) - int(counts[1] == self.shape[0])

    def same_layout(self, other: Any) -> bool:
        if not isinstance(other, PetscMatrix):
            return False
        if MPI.Comm.Compare(self.space.comm, other.space.comm) not in (MPI.IDENT, MPI.CONGRUENT):
            return False
        return np.array_equal(self.mat.getOwnershipRanges(), other.mat.getOwnershipRanges())
