"""Evaluating a piecewise linear field at arbitrary points, on whichever ranks they lie.

`Locator` finds the cell and the barycentric coordinates of each point. `LinearMap` turns those into an interpolation
matrix, which can be applied repeatedly and transposed. Both are collective.
"""

import firedrake as fd
import numpy as np
from mpi4py import MPI
from scipy.sparse import csr_array

from ..algebra.internals import global_numbers
from ..parallel.collective import largest
from ..parallel.nearby import near_each_rank
from .arrays import CellSearch
from .periodic import corners

# A point outside the mesh gets its value by extrapolation from a cell in which its barycentric coordinates all exceed
# −BEYOND, so within about half a cell. Straight facets cut off such points where the domain's boundary is curved.
BEYOND = 0.5


class LinearMap:
    """A sparse matrix between two arrays that are distributed over the ranks.

    `columns` and `weights` have a row for each of this rank's outputs, with the global indices of the inputs that it
    combines and their weights. This rank has `inputs` entries of the input.
    """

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
        """Apply the matrix to this rank's entries of an input."""
        self._input.array[:] = values
        self._matrix.mult(self._input, self._output)
        return self._output.array_r.copy()

    def transposed(self, values: np.ndarray) -> np.ndarray:
        """Apply the transposed matrix to this rank's entries of an output."""
        self._output.array[:] = values
        self._matrix.multTranspose(self._output, self._input)
        return self._input.array_r.copy()


class Locator:
    """Locates points in the distributed mesh of a space of linear elements."""

    def __init__(self, space: fd.FunctionSpace) -> None:
        self._comm = space.comm
        self._search = CellSearch(corners(space.mesh()))
        self._numbers = global_numbers(space)[space.cell_node_map().values]
        self._margin = 2 * largest(self._comm, self._search.radii)  # a point farther from every centre is outside

    def __call__(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The interpolation at this rank's `points`: `columns` and `weights` for a `LinearMap`, and a mask.

        The mask says whether each point is in the mesh, or within `BEYOND` of it. Each point is sent to the ranks whose
        bounding boxes are near, and the cell in which it lies deepest is taken.
        """
        asked = near_each_rank(self._comm, points, self._search.centres, self._margin)
        queries = self._comm.alltoall([points[indices] for indices in asked])
        answers = self._comm.alltoall([self._find(query) for query in queries])
        shape = len(points), points.shape[1] + 1
        columns = np.zeros(shape, int)
        weights = np.zeros(shape, float)
        depth = np.full(len(points), -BEYOND)  # the least barycentric coordinate in the best cell so far
        for indices, (candidates, numbers, barycentric) in zip(asked, answers, strict=True):
            better = barycentric.min(axis=1) > depth[indices[candidates]]
            chosen = indices[candidates][better]
            columns[chosen] = numbers[better]
            weights[chosen] = barycentric[better]
            depth[chosen] = barycentric[better].min(axis=1)
        return columns, weights, depth > -BEYOND

    def _find(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The indices of the `points` near this rank's cells, with their cells' global nodes and their weights."""
        candidates = np.flatnonzero(self._search.tree.query(points)[0] < self._margin)
        cells, weights = self._search.locate(points[candidates])
        return candidates, self._numbers[cells], weights


def transferred(field: fd.Function, points: np.ndarray, outside: float) -> np.ndarray:
    """The values of a linear field at this rank's `points`, or `outside` where its mesh does not reach."""
    columns, weights, inside = Locator(field.function_space())(points)
    values = LinearMap(field.comm, columns, weights, len(field.dat.data_ro))(field.dat.data_ro)
    return np.where(inside, values, outside)
