"""The positions of a Firedrake mesh's vertices, and its periods if it is periodic.

A periodic mesh has each vertex once, and discontinuous coordinates: the cells on opposite sides see the same vertex a
period apart. Those positions are the vertex's images. The functions here also take meshes that are not periodic.
"""

from dataclasses import dataclass

import firedrake as fd
import numpy as np

from ..errors import InputError
from ..parallel.collective import largest
from .arrays import distinct_rows

_MOST_PERIODS = 26  # a cell's neighbours in 3D


def is_periodic(mesh: fd.MeshGeometry) -> bool:
    """Whether the mesh has discontinuous coordinates, which is how Firedrake represents periodicity."""
    return mesh.coordinates.ufl_element().family() != "Lagrange"


def corners(mesh: fd.MeshGeometry, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
    """The vertex coordinates of this rank's own cells, or of the given `cells`, with the shape (cells, dim + 1, dim).

    The corners are in the order of a linear field's nodes.
    """
    x = mesh.coordinates
    return x.dat.data_ro_with_halos.take(x.cell_node_map().values[cells], axis=0)


@dataclass(frozen=True)
class _Lattice:
    """The cached results of the functions `positions` and `shifts`."""

    positions: fd.Function
    shifts: np.ndarray


def positions(mesh: fd.MeshGeometry) -> fd.Function:
    """The vertices' coordinates as a continuous linear field. Of a vertex's periodic images it has the lowest."""
    return _lattice(mesh).positions if is_periodic(mesh) else mesh.coordinates


def shifts(mesh: fd.MeshGeometry) -> np.ndarray:
    """The translations of the domain onto its neighbouring periodic copies, as rows.

    The first is zero, and is the only one if the mesh is not periodic.
    """
    return _lattice(mesh).shifts if is_periodic(mesh) else np.zeros((1, mesh.geometric_dimension))


def update_periodicity(mesh: fd.MeshGeometry) -> None:
    """Compute and cache a periodic mesh's `positions` and `shifts` afresh, since its user may have moved it.

    This is collective. Afterwards those two functions are not.
    """
    if is_periodic(mesh):
        vars(mesh)["_formopt_lattice"] = _find_lattice(mesh)


def _lattice(mesh: fd.MeshGeometry) -> _Lattice:
    if "_formopt_lattice" not in vars(mesh):
        update_periodicity(mesh)
    return vars(mesh)["_formopt_lattice"]


def _find_lattice(mesh: fd.MeshGeometry) -> _Lattice:
    """Find one position for each vertex, and the periods as the offsets of the cells' corners from it."""
    x = corners(mesh)
    space = fd.VectorFunctionSpace(mesh, "CG", 1)
    nodes = space.cell_node_map().values
    dim = mesh.geometric_dimension
    # Of a vertex's images, choose the lowest along a skew direction, in which no two of them tie.
    depths = np.repeat(-x @ np.exp(-np.arange(dim))[:, None], dim, axis=2)
    lowest = _vertex_maximum(space, nodes, depths).dat.data_ro_with_halos[nodes] == depths
    vertex_positions = _vertex_maximum(space, nodes, np.where(lowest, x, -np.inf))
    tolerance = 1e-8 * max(largest(mesh.comm, x[..., k]) + largest(mesh.comm, -x[..., k]) for k in range(dim))
    offsets = (x - vertex_positions.dat.data_ro_with_halos[nodes]).reshape(-1, dim)
    local_periods = distinct_rows(offsets, tolerance, _MOST_PERIODS)
    periods = distinct_rows(np.concatenate(mesh.comm.allgather(local_periods)), tolerance, _MOST_PERIODS)
    if len(periods) > _MOST_PERIODS:
        raise InputError(
            "the mesh's coordinates are discontinuous, but its sides are not joined by translations. "
            "A periodic mesh must repeat by shifting, not by rotating."
        )
    differences = (periods[:, None] - periods).reshape(-1, dim)
    return _Lattice(vertex_positions, distinct_rows(differences, tolerance, _MOST_PERIODS**2))


def _vertex_maximum(space: fd.FunctionSpace, nodes: np.ndarray, values: np.ndarray) -> fd.Function:
    """The field that has at each vertex the maximum of `values` over the cell corners there, on all ranks."""
    field = fd.Function(space)
    data = field.dat.data_wo_with_halos
    data[:] = -np.inf
    np.maximum.at(data, nodes, values)
    field.dat.local_to_global_begin(fd.op2.MAX)
    field.dat.local_to_global_end(fd.op2.MAX)
    return field
