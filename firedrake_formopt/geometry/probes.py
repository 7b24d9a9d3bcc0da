"""The values of a linear field at given points, on whichever ranks they lie."""

import firedrake as fd
import numpy as np
from mpi4py import MPI
from scipy.sparse import csr_array

from ..algebra.internals import global_numbers
from ..parallel.nearby import near_each_rank
from .arrays import locate, search_tree
from .periodic import corners

BEYOND = 0.5  # cells; a point so near to the mesh gets its value by extrapolation, since curved sides are cut off


class LinearMap:
    """A sparse matrix between arrays that are shared out among the ranks. `columns` count through all ranks."""

    def __init__(self, comm: MPI.Comm, columns: np.ndarray, weights: np.ndarray, inputs: int) -> None:
        rows, width = weights.shape
        entries = weights.flatten(), columns.flatten(), np.arange(rows + 1) * width
        local = csr_array(entries, shape=(rows, comm.allreduce(inputs)))
        local.sum_duplicates()
        local.eliminate_zeros()
        parts = local.indptr.astype(fd.PETSc.IntType), local.indices.astype(fd.PETSc.IntType), local.data
        self._matrix = fd.PETSc.Mat().createAIJ(((rows, None), (inputs, None)), csr=parts, comm=comm)
        self._input, self._output = self._matrix.createVecs()

    def __call__(self, values: np.ndarray) -> np.ndarray:
        self._input.array[:] = values
        self._matrix.mult(self._input, self._output)
        return self._output.array_r.copy()

    def transposed(self, values: np.ndarray) -> np.ndarray:
        self._output.array[:] = values
        self._matrix.multTranspose(self._output, self._input)
        return self._input.array_r.copy()


class Locator:
    """For a space of linear elements."""

    def __init__(self, space: fd.FunctionSpace) -> None:
        self._comm = space.comm
        self._corners = corners(space.mesh())
        self._numbers = global_numbers(space)[space.cell_node_map().values]
        self._centres = self._corners.mean(axis=1)
        self._radii = np.linalg.norm(self._corners - self._centres[:, None], axis=2).max(axis=1)
        self._tree = search_tree(self._centres)

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each of this rank's points: the columns and weights of a `LinearMap`, and whether it is in the mesh."""
        asked = near_each_rank(self._comm, points, self._centres, 2 * self._radii.max(initial=0))
        answers = self._comm.alltoall([self._find(each) for each in self._comm.alltoall([points[k] for k in asked])])
        columns, weights = (np.zeros((len(points), points.shape[1] + 1), kind) for kind in (int, float))
        depth = np.full(len(points), -BEYOND)
        for indices, (found, numbers, shares) in zip(asked, answers, strict=True):
            better = shares.min(axis=1) > depth[indices[found]]
            chosen = indices[found][better]
            columns[chosen] = numbers[better]
            weights[chosen] = shares[better]
            depth[chosen] = shares[better].min(axis=1)
        return columns, weights, depth > -BEYOND

    def _find(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        gaps, nearest = self._tree.query(points)
        found = np.flatnonzero(gaps < 2 * np.append(self._radii, 0)[nearest])
        cells, weights = locate(self._tree, self._corners.__getitem__, points[found])
        return found, self._numbers[cells], weights


def transferred(field: fd.Function, points: np.ndarray, outside: float) -> np.ndarray:
    """The values of a linear field at this rank's `points`, or `outside` where its mesh does not reach."""
    columns, weights, inside = Locator(field.function_space())(points)
    values = LinearMap(field.comm, columns, weights, len(field.dat.data_ro))(field.dat.data_ro)
    return np.where(inside, values, outside)
