"""Converting periodic meshes between their open and their closed form.

In the open form, `MeshArrays`, opposite sides have separate nodes, which `periodic_nodes` pairs. In the closed
form, a Firedrake mesh, paired nodes are one vertex and the coordinates are discontinuous. The seams are the joined
sides. `closed_mesh` and `with_seams` close a mesh for `distribute.py`, and `opened_mesh` opens one for `gather.py`.
"""

import itertools
from dataclasses import dataclass, replace

import firedrake as fd
import numpy as np

from ..errors import InputError
from .arrays import MeshArrays, row_ids, search_tree
from .periodic import corners, positions, shifts
from .simplices import components


@dataclass(frozen=True)
class Seams:
    """The cells that have a vertex merged into its periodic image. Arrays have the shape (cells, dim + 1, dim)."""

    vertices: np.ndarray  # the coordinates of their vertices in the closed mesh
    open_corners: np.ndarray  # the coordinates of their corners in the open mesh, which keep each cell whole


def closed_mesh(mesh: MeshArrays) -> tuple[MeshArrays, Seams | None]:
    """Merge the paired nodes into single vertices. Returns the closed mesh, and its `Seams` if it is periodic."""
    if mesh.periodic_nodes is None or not len(mesh.periodic_nodes):
        return mesh, None
    size = len(mesh.points)
    translations = np.diff(mesh.points[mesh.periodic_nodes], axis=1)[:, 0]
    _, first, numbers = np.unique(components(mesh.periodic_nodes, size), return_index=True, return_inverse=True)
    closed = replace(mesh, periodic_nodes=None).renumbered(mesh.points[first], numbers)
    # A mesh knows an edge by its ends, so all edges between two vertices must be images of each other.
    ends = mesh.cells[:, list(itertools.combinations(range(mesh.dim + 1), 2))].reshape(-1, 2)
    spans = np.diff(mesh.points[ends], axis=1)[:, 0] * np.sign(np.diff(numbers[ends], axis=1))
    _, representative, edge_ids = np.unique(row_ids(numbers[ends]), return_index=True, return_inverse=True)
    tolerance = 1e-8 * np.abs(translations).max()
    has_collapsed_edge = not np.ptp(numbers[ends], axis=1).all()
    if has_collapsed_edge or np.abs(spans - spans[representative[edge_ids]]).max() > tolerance:
        raise InputError(
            "the periodic sides cannot be joined. They must be shifted copies of each other, not rotated or mirrored "
            "ones, and at least three cells apart."
        )
    cells = (first[closed.cells] != mesh.cells).any(axis=1)
    return closed, Seams(closed.points[closed.cells[cells]], mesh.points[mesh.cells[cells]])


def with_seams(mesh: fd.MeshGeometry, seams: Seams) -> fd.MeshGeometry:
    """Make a distributed closed mesh periodic, by giving it discontinuous coordinates. Collective."""
    x = corners(mesh)
    # Distribution has renumbered everything, so recognize the seams' cells by their sorted corners. The k-d tree
    # serves as a look-up of exactly equal rows. The cells that it finds get their corners of the open mesh.
    local_order = np.lexsort(x.transpose(2, 0, 1))[..., None]
    seam_order = np.lexsort(seams.vertices.transpose(2, 0, 1))[..., None]
    width = x.shape[1] * x.shape[2]
    tree = search_tree(np.take_along_axis(seams.vertices, seam_order, 1).reshape(-1, width))
    distances, matches = tree.query(
        np.take_along_axis(x, local_order, 1).reshape(-1, width), distance_upper_bound=1e-100
    )
    cells = np.flatnonzero(distances == 0)
    x[cells[:, None], local_order[cells, :, 0]] = np.take_along_axis(seams.open_corners, seam_order, 1)[matches[cells]]
    coordinates = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 1, variant="equispaced"), name="coordinates")
    coordinates.dat.data_wo[coordinates.cell_node_map().values] = x
    return fd.Mesh(coordinates)


@dataclass(frozen=True)
class OpenMesh:
    """A periodic mesh cut open, with a node for each periodic image of a vertex.

    All arrays but `numbers` are empty on ranks other than 0.

    The nodes are in the order of their vertices, so whatever goes by that order treats opposite sides alike.
    """

    numbers: np.ndarray  # for each of this rank's nodes of the discontinuous coordinates, its node in the open mesh
    points: np.ndarray  # for each node, its coordinates
    vertices: np.ndarray  # for each node, the global number of its vertex
    periodic_nodes: np.ndarray  # rows of two nodes that are images of one vertex


def opened_mesh(mesh: fd.MeshGeometry) -> OpenMesh:
    """The open form of a periodic Firedrake mesh. It is cached, and the first call is collective."""
    cache = vars(positions(mesh))  # `update_periodicity` replaces that field, and so clears the cache
    if "_formopt_unrolled" not in cache:
        cache["_formopt_unrolled"] = _opened(mesh)
    return cache["_formopt_unrolled"]


def _opened(mesh: fd.MeshGeometry) -> OpenMesh:
    """Number the distinct periodic images of the vertices over all ranks, and gather their positions on rank 0."""
    x = mesh.coordinates
    vertex_positions = positions(mesh)
    translations = shifts(mesh)
    comm = mesh.comm
    vertex = np.empty(len(x.dat.data_ro_with_halos), dtype=int)
    vertex[x.cell_node_map().values_with_halo] = vertex_positions.cell_node_map().values_with_halo
    translation = search_tree(translations).query(
        x.dat.data_ro_with_halos - vertex_positions.dat.data_ro_with_halos[vertex]
    )[1]
    # A node of the open mesh is a pair of a global vertex and a translation, encoded as one key.
    keys = (
        vertex_positions.function_space().dof_dset.lgmap.block_indices.astype(np.int64)[vertex] * len(translations)
        + translation
    )
    local_keys, rows = np.unique(keys[: len(x.dat.data_ro)], return_index=True)
    all_keys, first = np.unique(np.concatenate(comm.allgather(local_keys)), return_index=True)
    points = comm.gather(x.dat.data_ro[rows])
    vertices = all_keys // len(translations) if points else all_keys[:0]
    # The images of one vertex are consecutive, so each but the first is paired with the one before it.
    later = np.flatnonzero(np.diff(vertices) == 0) + 1
    return OpenMesh(
        np.searchsorted(all_keys, keys),
        np.concatenate(points)[first] if points else x.dat.data_ro[:0],
        vertices,
        np.column_stack([later - 1, later]),
    )
