"""Multigrid whose coarse levels are regular grids laid over the mesh, each twice as coarse as the level above.

They do not depend on the matrix's values or on the ranks, and take about half of the iterations that aggregates do.
"""

from dataclasses import dataclass

import numpy as np
from firedrake import PETSc
from mpi4py import MPI
from scipy.sparse import csr_array, eye_array, kron

COARSEST = 2000  # unknowns, which are factored


@dataclass(frozen=True, eq=False)
class Places:
    """Where this rank's nodes are, in the order of the matrix's rows, and how far apart they typically lie."""

    x: np.ndarray
    spacing: float


class Grids:
    """Makes the preconditioner of `ksp` such a multigrid, before the options for its smoothers are read."""

    def __init__(self, ksp: PETSc.KSP, matrix: PETSc.Mat, places: Places) -> None:
        comm = matrix.comm.tompi4py()
        b = matrix.getBlockSize()
        self._matrix = matrix
        low = np.min(comm.allgather(places.x.min(axis=0, initial=np.inf)), axis=0)
        x = (places.x - low) / (2 * places.spacing)
        free = _free_rows(matrix)
        self._interpolations: list[PETSc.Mat] = []
        while not self._interpolations or self._interpolations[-1].getSize()[1] > COARSEST:
            weights, nodes = _interpolation(x, comm)
            full = csr_array(kron(weights, eye_array(b), format="csr"))
            full.data *= np.repeat(free, np.diff(full.indptr))
            arrays = full.indptr.astype(PETSc.IntType), full.indices.astype(PETSc.IntType), full.data
            sizes = (len(x) * b, None), (len(nodes) * b, None)
            self._interpolations.append(PETSc.Mat().createAIJ(sizes, csr=arrays, comm=matrix.comm))
            x = nodes / 2
            free = np.ones(len(nodes) * b)
        self._coarse: list[PETSc.Mat | None] = [None] * len(self._interpolations)
        self._pc = pc = ksp.getPC()
        pc.setType("mg")
        pc.setMGLevels(len(self._coarse) + 1)
        for level, interpolation in enumerate(self._interpolations[::-1], 1):
            pc.setMGInterpolation(level, interpolation)

    def update(self) -> None:
        """A grid can have more freedom than the nodes within it, so its matrix is made definite by a trifle."""
        finer = self._matrix
        self._pc.getMGSmoother(len(self._coarse)).setTolerances(max_it=1)  # on the mesh, a second sweep does not pay
        for k, interpolation in enumerate(self._interpolations):
            self._coarse[k] = coarse = finer.ptap(interpolation, self._coarse[k])
            diagonal = coarse.getDiagonal()
            diagonal.array[:] = np.where(diagonal.array_r > 0, (1 + 1e-10) * diagonal.array_r, 1e-30)
            coarse.setDiagonal(diagonal)
            self._pc.getMGSmoother(len(self._coarse) - 1 - k).setOperators(finer := coarse)


def _free_rows(matrix: PETSc.Mat) -> np.ndarray:
    """A held row has nothing but its diagonal."""
    probe, product = matrix.createVecs()
    probe.array[:] = np.random.default_rng(matrix.comm.rank).uniform(1, 2, probe.local_size)
    matrix.mult(probe, product)
    return product.array_r != matrix.getDiagonal().array_r * probe.array_r


def _interpolation(x: np.ndarray, comm: MPI.Comm) -> tuple[csr_array, np.ndarray]:
    """Linear, from the points with whole coordinates, on Kuhn's simplices; and those of them that this rank owns."""
    below = np.floor(x + 1e-9).astype(np.int64)
    order = np.argsort(below - x, axis=1, kind="stable")
    weights = -np.diff(np.take_along_axis(x - below, order, axis=1), axis=1, prepend=1, append=0)
    shape = np.max(comm.allgather(below.max(axis=0, initial=0)), axis=0) + 2
    strides = np.cumprod([1, *shape[:0:-1]])[::-1]
    keys = np.cumsum(np.column_stack([below @ strides, strides[order]]), axis=1)
    used = weights > 1e-6
    distinct, columns = np.unique(keys[used], return_inverse=True)
    numbers, owned = _numbered(distinct, comm)
    size = len(x), comm.allreduce(int(owned.sum()))
    matrix = csr_array((weights[used], (used.nonzero()[0], numbers[columns])), size)
    return matrix, np.transpose(np.unravel_index(distinct[owned], shape)).reshape(-1, len(shape))


def _numbered(keys: np.ndarray, comm: MPI.Comm) -> tuple[np.ndarray, np.ndarray]:
    """A number for each key, the same on all ranks, and whether this rank is the lowest that has it."""
    parts = [np.flatnonzero(keys % comm.size == rank) for rank in range(comm.size)]

    def least(values: np.ndarray) -> np.ndarray:
        """Over the ranks with the same key, which meet on a rank that the key names."""
        received = comm.alltoall([(keys[part], values[part]) for part in parts])
        known, index = np.unique(np.concatenate([each for each, _ in received]), return_inverse=True)
        found = np.full(len(known), np.iinfo(np.int64).max)
        result = np.empty_like(values)
        np.minimum.at(found, index, np.concatenate([each for _, each in received]))
        answers = comm.alltoall([found[np.searchsorted(known, each)] for each, _ in received])
        result[np.concatenate(parts)] = np.concatenate(answers)
        return result

    owned = least(np.full(len(keys), comm.rank)) == comm.rank
    first = sum(comm.allgather(int(owned.sum()))[: comm.rank])
    return least(np.where(owned, first + np.cumsum(owned) - 1, np.iinfo(np.int64).max)), owned
