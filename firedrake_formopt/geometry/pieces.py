"""The pieces into which a mesh falls."""

import firedrake as fd
import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components


def _components(edges: np.ndarray, size: int) -> tuple[int, np.ndarray]:
    """The number of a graph's connected parts, and the part of each node. Each row of `edges` holds two nodes."""
    graph = coo_array((np.ones(len(edges), dtype=bool), tuple(edges.T)), shape=(size, size))
    return connected_components(graph, directed=False)


def _joined(mesh: fd.MeshGeometry, joins: np.ndarray, size: int) -> tuple[int, np.ndarray]:
    return _components(np.concatenate(mesh.comm.allgather(np.unique(joins, axis=0))), size)


def _neighbouring_cells(mesh: fd.MeshGeometry) -> np.ndarray:
    """The pairs of this rank's cells, ghosts included, that share a facet."""
    corners = mesh.topological_dimension + 1
    facets = mesh.cell_closure[:, -1 - corners : -1].T
    cells = np.arange(facets.shape[1], dtype=facets.dtype)
    one_cell = np.empty(facets.max() + 1, dtype=cells.dtype)  # of each facet
    for column in facets:
        one_cell[column] = cells
    pairs = np.concatenate([[cells, one_cell[column]] for column in facets], axis=1)
    return pairs.compress(pairs[0] != pairs[1], axis=1).T


def cell_pieces(mesh: fd.MeshGeometry) -> tuple[int, np.ndarray]:
    """The number of pieces that hang together by whole facets, and the piece of each of this rank's own cells."""
    known = vars(mesh.topology)
    if "_formopt_pieces" not in known:
        space = fd.FunctionSpace(mesh, "DG", 0)
        told = fd.Function(space).dat
        owned = space.node_set.size
        count, labels = _components(_neighbouring_cells(mesh), space.node_set.total_size)
        firsts = np.cumsum([0, *mesh.comm.allgather(count)])
        labels = labels + firsts[mesh.comm.rank]
        # A ghost cell joins the piece that it has here to the one that it has on its owner.
        told.data_wo[:] = labels[:owned]
        joins = np.column_stack([labels[owned:], told.data_ro_with_halos[owned:].astype(int)])
        count, merged = _joined(mesh, joins, firsts[-1])
        known["_formopt_pieces"] = count, merged.astype(np.int32)[labels[:owned]]
    return known["_formopt_pieces"]


def bodies(mesh: fd.MeshGeometry) -> tuple[int, np.ndarray]:
    """The number of bodies, whose pieces touch at least in a vertex, and the body of each piece."""
    count, pieces = cell_pieces(mesh)
    if count == 1:
        return 1, np.zeros(1, dtype=int)
    lowest = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
    lowest.dat.data_wo[:] = node_pieces(lowest.function_space())[0]
    met = lowest.dat.data_ro_with_halos[lowest.cell_node_map().values].astype(int)
    cells, corners = np.nonzero(met != pieces[:, None])
    return _joined(mesh, np.column_stack([pieces[cells], met[cells, corners]]), count)


def node_pieces(space: fd.FunctionSpace) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and the highest piece at each of this rank's own nodes. They differ where pieces touch."""
    count, pieces = cell_pieces(space.mesh())
    if count == 1:
        return (np.zeros(space.node_set.size, dtype=int),) * 2
    nodes = space.cell_node_map().values
    ends = []
    for values in (count - pieces, pieces + 1):
        marks = fd.Function(space).dat
        data = marks.data_with_halos
        np.maximum.at(data.reshape(len(data), space.block_size)[:, 0], nodes, values[:, None])
        marks.local_to_global_begin(fd.op2.MAX)
        marks.local_to_global_end(fd.op2.MAX)
        ends.append(marks.data_ro.reshape(-1, space.block_size)[:, 0].astype(int))
    return count - ends[0], ends[1] - 1
