"""Detecting parts of the mesh that an equation leaves unsupported, so that its matrix is singular.

`Operator` calls `unsupported_part` after the first assembly, to explain a failure in the user's terms. For each
connected piece of the mesh, the matrix is applied to the rigid-body motions, or to the constant for a scalar field. If
the forces have a lower rank than the motions, some combination of them is in the null space.

A piece is a set of cells that are connected through whole facets. A body is a set of pieces that touch at least in a
vertex. `labels` give the piece or the body of each of this rank's nodes, with −1 for a node that is pinned as a joint
between pieces.
"""

import itertools

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..algebra.batches import batches
from ..errors import InputError, SolveError
from ..geometry.pieces import bodies, node_pieces
from .nodes import node_positions

_ROUNDING = 1e-13  # a force below this fraction of the matrix's entries is rounding error
_RANK_TOLERANCE = 1e-8  # relative to the largest singular value, for the number of independent motions


class Unsupported(InputError, SolveError):
    """A solve failed because a part of the body is not supported, which is a mistake in the problem."""


def unsupported_part(matrix: fd.PETSc.Mat, space: fd.FunctionSpace) -> str | None:
    """Describe a piece of the mesh in which a constant or a rigid motion meets no resistance, or return None.

    This tests the assembled matrix, so conditions on single components, springs and Nitsche terms all count as
    supports. Pieces that touch in a vertex or an edge are tried as one body, and then each with its joints pinned.
    Collective.
    """
    if any(part.ufl_element().family() == "Real" for part in space):
        return None
    probe = _Probe(matrix, space)
    comm = space.mesh().comm
    count, body_of = bodies(space.mesh().unique())
    ends = [node_pieces(part) for part in space]  # the lowest and the highest piece at each node
    # Each trial has the number of bodies or pieces, and the nodes' labels in each sub-space.
    trials = [(count, [body_of[low] for low, _ in ends])]
    if len(body_of) > count:
        trials.append((len(body_of), [np.where(low == high, low, -1) for low, high in ends]))
    for (size, labels), (k, part) in itertools.product(trials, enumerate(space)):
        x = node_positions(part)
        if x is None or not probe.has_diagonal(k):  # a multiplier, such as a pressure, may have a free constant
            continue
        boxes = _bounding_boxes(comm, x, labels[k], size)
        if free := probe.free_motions(k, _motions(part, x, labels[k], boxes), labels):
            return _message(space, k, free, boxes, hinged=size > count)
    return None


def _bounding_boxes(comm: MPI.Comm, x: np.ndarray, labels: np.ndarray, count: int) -> np.ndarray:
    """Return the bounding box of each piece, of shape (count, 2, dim): its lowest and highest corner. Collective."""
    # The lowest corner is negated, so that one reduction by MAX finds both.
    ends = np.full((count + 1, 2 * x.shape[1]), -np.inf)
    for piece, rows in _by_piece(labels):
        ends[piece] = np.concatenate([-x[rows].min(axis=0), x[rows].max(axis=0)])
    comm.Allreduce(MPI.IN_PLACE, ends, MPI.MAX)
    corners = np.nan_to_num(ends, neginf=0)[:count].reshape(count, 2, -1) * [[-1], [1]]
    return corners + 0.0  # turns −0 into 0, for the message


def _by_piece(labels: np.ndarray) -> list[tuple[int, np.ndarray]]:
    """List the pieces that occur in `labels`, each with the indices of its nodes."""
    order = np.argsort(labels, kind="stable")
    pieces, starts = np.unique(labels[order], return_index=True)
    return [(int(p), rows) for p, rows in zip(pieces, np.split(order, starts[1:]), strict=False) if p >= 0]


def _motions(space: fd.FunctionSpace, x: np.ndarray, labels: np.ndarray, boxes: np.ndarray) -> np.ndarray:
    """Return a constant in each component and, for displacements, the rotations of each piece about its centre.

    The shape is (motions, nodes, components). The rotations are scaled by the size of the piece.
    """
    size = space.block_size
    dim = x.shape[1]
    planes = list(itertools.combinations(range(dim), 2)) if space.value_shape == (dim,) else []
    motions = np.zeros((size + len(planes), len(x), size))
    motions[:size] = np.eye(size)[:, None, :]
    lengths = np.ptp(boxes, axis=1).max(axis=1)
    arms = (x - boxes.mean(axis=1)[labels]) / np.where(lengths > 0, lengths, 1)[labels, None]
    for motion, (i, j) in zip(motions[size:], planes, strict=True):
        motion[:, i] = -arms[:, j]
        motion[:, j] = arms[:, i]
    motions[:, labels < 0] = 0
    return motions


class _Probe:
    """Applies a matrix to trial motions, and measures the forces relative to the size of each row.

    A field is a list of arrays, one for each sub-space. The rows' sizes are estimated from products with random
    vectors.
    """

    def __init__(self, matrix: fd.PETSc.Mat, space: fd.FunctionSpace) -> None:
        self._matrix = matrix
        self._comm = space.mesh().comm
        self._input = fd.Function(space).dat
        self._output = fd.Function(space).dat
        random = np.random.default_rng(self._comm.rank)
        random_products = [
            self._apply([random.uniform(-1, 1, part.data_ro.shape) for part in self._input]) for _ in range(4)
        ]
        self._row_sizes = [np.abs(parts).max(axis=0) for parts in zip(*random_products, strict=True)]
        with self._output.vec_wo as diagonal:
            matrix.getDiagonal(diagonal)
        self._diagonal = [bool(part.data_ro.any()) for part in self._output]

    def has_diagonal(self, k: int) -> bool:
        """Tell whether the rows of sub-space `k` have any nonzero diagonal entry. Collective."""
        return self._comm.allreduce(self._diagonal[k], MPI.LOR)

    def _apply(self, field: list[np.ndarray | None]) -> list[np.ndarray]:
        """Multiply a field by the matrix, with None for a part that is zero. Each result is (nodes, components)."""
        for part, values in zip(self._input, field, strict=True):
            part.data_wo[...] = 0 if values is None else values.reshape(part.data_ro.shape)
        with self._input.vec_ro as x, self._output.vec_wo as y:
            self._matrix.mult(x, y)
        return [part.data_ro.reshape(-1, part.cdim).copy() for part in self._output]

    def free_motions(self, k: int, motions: np.ndarray, labels: list[np.ndarray]) -> dict[int, int]:
        """Count the independent combinations of sub-space k's motions that cause no force, by piece.

        Pieces without any are left out. Collective.
        """
        if self._comm.allreduce(not all(np.isfinite(size).all() for size in self._row_sizes), MPI.LOR):
            return {}
        motions = motions * (self._row_sizes[k] > 0)  # the constrained nodes of a restricted space have no rows
        products = [self._apply([motion if j == k else None for j in range(len(labels))]) for motion in motions]
        forces = [
            np.array(parts) / np.where(size > 0, size, 1)
            for parts, size in zip(zip(*products, strict=True), self._row_sizes, strict=True)
        ]
        of_motions = self._singular_values([motions], [labels[k]])
        of_forces = self._singular_values(forces, labels)
        free = {}
        for piece, values in of_motions.items():
            motion_rank = (values > _RANK_TOLERANCE * values[0]).sum()
            force_rank = (of_forces[piece] > _ROUNDING * values[0]).sum()
            if motion_rank > force_rank:
                free[piece] = int(motion_rank - force_rank)
        return free

    def _singular_values(self, columns: list[np.ndarray], labels: list[np.ndarray]) -> dict[int, np.ndarray]:
        """Return, by piece, the singular values of the matrix that has one column for each motion. Collective.

        `columns` has an array (motions, nodes, components) for each sub-space. The values come from the ranks' QR
        factors, since a Gram matrix would lose half of the digits.
        """
        local_factors = [
            (piece, np.linalg.qr(part.take(rows[batch], axis=1).reshape(len(part), -1).T, mode="r"))
            for part, pieces in zip(columns, labels, strict=True)
            for piece, rows in _by_piece(pieces)
            for batch in batches(len(rows), 2**11)
        ]
        factors: dict[int, list[np.ndarray]] = {}
        for piece, factor in itertools.chain(*self._comm.allgather(local_factors)):
            factors.setdefault(piece, []).append(factor)
        return {piece: np.linalg.svd(np.concatenate(blocks), compute_uv=False) for piece, blocks in factors.items()}


def _message(space: fd.FunctionSpace, k: int, free: dict[int, int], boxes: np.ndarray, hinged: bool) -> str:
    """Write the message about the first unsupported piece. `free` counts the free motions of each."""
    piece = min(free, key=lambda piece: boxes[piece].tolist())
    low, high = (", ".join(f"{c:.4g}" for c in corner) for corner in boxes[piece])
    subject = "the body"
    part = space.subspaces[k]
    if len(boxes) > 1:
        joined = "is joined to the rest only at a vertex or an edge" if hinged else "is not joined to the rest"
        subject = f"the piece of the mesh from ({low}) to ({high}), which {joined},"
    freedom = (
        f"{free[piece]} rigid motion(s) meet no resistance"
        if part.value_shape == (boxes.shape[2],)
        else "a constant can be added to the solution"
    )
    where = f" in sub-space {k}" if len(space) > 1 else ""
    others = f"So it is with {len(free) - 1} more piece(s). " if len(free) > 1 else ""
    return (
        f"{subject} is not supported{where}: {freedom}, so the equation has no unique solution. {others}"
        f"Add a support{', or join or remove the piece' if len(boxes) > 1 else ', or list the null space in bcs'}."
    )
