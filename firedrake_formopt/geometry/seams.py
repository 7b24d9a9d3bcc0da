"""Periodic meshes: from arrays with twin nodes to a mesh that is closed along its seams, and back."""

import itertools
from dataclasses import dataclass, replace

import firedrake as fd
import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ..errors import InputError
from .arrays import MeshArrays, row_ids, search_tree
from .periodic import corners, positions, shifts


@dataclass(frozen=True)
class Seams:
    """[cell, corner, axis] for the cells at the seams: the places that their vertices have, and that they see."""

    vertices: np.ndarray
    seen: np.ndarray


def rolled(mesh: MeshArrays) -> tuple[MeshArrays, Seams | None]:
    """The mesh with one vertex for each set of twins."""
    if mesh.twins is None or not len(mesh.twins):
        return mesh, None
    size = len(mesh.points)
    moves = np.diff(mesh.points[mesh.twins], axis=1)[:, 0]
    graph = coo_array((np.ones(len(mesh.twins)), tuple(mesh.twins.T)), shape=(size, size))
    _, first, numbers = np.unique(
        connected_components(graph, directed=False)[1], return_index=True, return_inverse=True
    )
    closed = replace(mesh, twins=None).renumbered(mesh.points[first], numbers)
    # A mesh knows an edge by its ends, so all edges between two vertices must be images of each other.
    ends = mesh.cells[:, list(itertools.combinations(range(mesh.dim + 1), 2))].reshape(-1, 2)
    spans = np.diff(mesh.points[ends], axis=1)[:, 0] * np.sign(np.diff(numbers[ends], axis=1))
    _, one, same = np.unique(row_ids(numbers[ends]), return_index=True, return_inverse=True)
    tolerance = 1e-8 * np.abs(moves).max()
    if not np.ptp(numbers[ends], axis=1).all() or np.abs(spans - spans[one[same]]).max() > tolerance:
        raise InputError(
            "the periodic sides cannot be joined. They must be shifted copies of each other, not rotated or mirrored "
            "ones, and at least three cells apart."
        )
    cells = (first[closed.cells] != mesh.cells).any(axis=1)
    return closed, Seams(closed.points[closed.cells[cells]], mesh.points[mesh.cells[cells]])


def with_seams(mesh: fd.MeshGeometry, seams: Seams) -> fd.MeshGeometry:
    """The distributed mesh of `rolled`, with the discontinuous coordinates that make it periodic."""
    x = corners(mesh)
    mine, theirs = (np.lexsort(places.transpose(2, 0, 1))[..., None] for places in (x, seams.vertices))
    width = x.shape[1] * x.shape[2]
    tree = search_tree(np.take_along_axis(seams.vertices, theirs, 1).reshape(-1, width))
    gaps, found = tree.query(np.take_along_axis(x, mine, 1).reshape(-1, width), distance_upper_bound=1e-100)
    cells = np.flatnonzero(gaps == 0)
    x[cells[:, None], mine[cells, :, 0]] = np.take_along_axis(seams.seen, theirs, 1)[found[cells]]
    coordinates = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 1, variant="equispaced"), name="coordinates")
    coordinates.dat.data_wo[coordinates.cell_node_map().values] = x
    return fd.Mesh(coordinates)


@dataclass(frozen=True)
class Unrolled:
    """A periodic mesh cut open, with a node for each image of a vertex. All but `numbers` is empty off rank 0.

    The nodes are in the order of their vertices, so whatever goes by that order treats opposite sides alike.
    """

    numbers: np.ndarray  # for each of this rank's nodes of the coordinates
    points: np.ndarray
    vertices: np.ndarray  # for each node, the global number of its vertex
    twins: np.ndarray


def unrolled(mesh: fd.MeshGeometry) -> Unrolled:
    known = vars(positions(mesh))  # which a new survey replaces
    if "_formopt_unrolled" not in known:
        known["_formopt_unrolled"] = _unroll(mesh)
    return known["_formopt_unrolled"]


def _unroll(mesh: fd.MeshGeometry) -> Unrolled:
    x = mesh.coordinates
    places = positions(mesh)
    moves = shifts(mesh)
    comm = mesh.comm
    vertex = np.empty(len(x.dat.data_ro_with_halos), dtype=int)
    vertex[x.cell_node_map().values_with_halo] = places.cell_node_map().values_with_halo
    move = search_tree(moves).query(x.dat.data_ro_with_halos - places.dat.data_ro_with_halos[vertex])[1]
    keys = places.function_space().dof_dset.lgmap.block_indices.astype(np.int64)[vertex] * len(moves) + move
    mine, rows = np.unique(keys[: len(x.dat.data_ro)], return_index=True)
    every, first = np.unique(np.concatenate(comm.allgather(mine)), return_index=True)
    points = comm.gather(x.dat.data_ro[rows])
    vertices = every // len(moves) if points else every[:0]
    later = np.flatnonzero(np.diff(vertices) == 0) + 1
    return Unrolled(
        np.searchsorted(every, keys),
        np.concatenate(points)[first] if points else x.dat.data_ro[:0],
        vertices,
        np.column_stack([later - 1, later]),
    )
