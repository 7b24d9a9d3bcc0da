"""The connected components of a distributed Firedrake mesh.

A piece is a set of cells that are connected through whole facets. A body is a set of pieces that touch at least in a
vertex. Each rank labels the components of its own cells and ghosts, and the labels are then merged across ranks.
The public functions are collective.
"""

import firedrake as fd
import numpy as np
from mpi4py import MPI

from .simplices import counted_components


def merged_labels(comm: MPI.Comm, joins: np.ndarray, size: int) -> tuple[int, np.ndarray]:
    """Merge `size` labels into connected components. Each row of `joins`, on any rank, has two that belong together.

    Returns the number of components and the component of each label, the same on all ranks. Collective.
    """
    all_joins = np.concatenate(comm.allgather(np.unique(joins, axis=0)))
    return counted_components(all_joins, size)


def _neighbouring_cells(mesh: fd.MeshGeometry) -> np.ndarray:
    """The pairs of this rank's cells, ghosts included, that share a facet."""
    corners = mesh.topological_dimension + 1
    # A row of `cell_closure` ends with the DMPlex numbers of the cell's facets, and then that of the cell itself.
    facets = mesh.cell_closure[:, -1 - corners : -1].T
    cells = np.arange(facets.shape[1], dtype=facets.dtype)
    # Record one cell of each facet. The facet's other cell, if there is one, is then paired with that.
    one_cell = np.empty(facets.max() + 1, dtype=cells.dtype)
    for column in facets:
        one_cell[column] = cells
    pairs = np.concatenate([[cells, one_cell[column]] for column in facets], axis=1)
    return pairs.compress(pairs[0] != pairs[1], axis=1).T


def cell_pieces(mesh: fd.MeshGeometry) -> tuple[int, np.ndarray]:
    """The number of pieces of the mesh, and the piece of each of this rank's own cells. The result is cached."""
    cache = vars(mesh.topology)
    if "_formopt_pieces" not in cache:
        space = fd.FunctionSpace(mesh, "DG", 0)
        owner_labels = fd.Function(space).dat
        owned = space.node_set.size
        count, labels = counted_components(_neighbouring_cells(mesh), space.node_set.total_size)
        label_offsets = np.cumsum([0, *mesh.comm.allgather(count)])
        labels = labels + label_offsets[mesh.comm.rank]
        # A ghost cell joins the piece that it has here to the one that it has on its owner.
        owner_labels.data_wo[:] = labels[:owned]
        joins = np.column_stack([labels[owned:], owner_labels.data_ro_with_halos[owned:].astype(int)])
        count, merged = merged_labels(mesh.comm, joins, label_offsets[-1])
        cache["_formopt_pieces"] = count, merged.astype(np.int32)[labels[:owned]]
    return cache["_formopt_pieces"]


def bodies(mesh: fd.MeshGeometry) -> tuple[int, np.ndarray]:
    """The number of bodies of the mesh, and the body of each piece."""
    count, pieces = cell_pieces(mesh)
    if count == 1:
        return 1, np.zeros(1, dtype=int)
    # Join each cell's piece with the lowest-numbered piece at each of its vertices.
    lowest = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
    lowest.dat.data_wo[:] = node_pieces(lowest.function_space())[0]
    lowest_at_corners = lowest.dat.data_ro_with_halos[lowest.cell_node_map().values].astype(int)
    cells, corners = np.nonzero(lowest_at_corners != pieces[:, None])
    return merged_labels(mesh.comm, np.column_stack([pieces[cells], lowest_at_corners[cells, corners]]), count)


def node_pieces(space: fd.FunctionSpace) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest piece number at each of this rank's own nodes. They differ where pieces touch."""
    count, pieces = cell_pieces(space.mesh())
    if count == 1:
        return (np.zeros(space.node_set.size, dtype=int),) * 2
    nodes = space.cell_node_map().values
    maxima = []
    # Both extremes are found as maxima of positive numbers, since the field starts at zero.
    for values in (count - pieces, pieces + 1):
        marks = fd.Function(space).dat
        data = marks.data_with_halos
        np.maximum.at(data.reshape(len(data), space.block_size)[:, 0], nodes, values[:, None])
        marks.local_to_global_begin(fd.op2.MAX)
        marks.local_to_global_end(fd.op2.MAX)
        maxima.append(marks.data_ro.reshape(-1, space.block_size)[:, 0].astype(int))
    return count - maxima[0], maxima[1] - 1
