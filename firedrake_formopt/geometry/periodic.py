"""Where the vertices of a mesh are, also if it is periodic.

Such a mesh has each vertex once, and discontinuous coordinates: the cells on opposite sides see it a period apart.
"""

from dataclasses import dataclass

import firedrake as fd
import numpy as np

from ..errors import InputError
from ..parallel.collective import largest
from .arrays import distinct_rows

_MOST_PERIODS = 26  # a cell's neighbours in 3D


def is_periodic(mesh: fd.MeshGeometry) -> bool:
    return mesh.coordinates.ufl_element().family() != "Lagrange"


def corners(mesh: fd.MeshGeometry, cells: np.ndarray | slice = slice(None)) -> np.ndarray:
    """[cell, corner, axis] for this rank's own cells, in the order of a linear field's nodes."""
    x = mesh.coordinates
    return x.dat.data_ro_with_halos.take(x.cell_node_map().values[cells], axis=0)


@dataclass(frozen=True)
class _Lattice:
    positions: fd.Function
    shifts: np.ndarray


def positions(mesh: fd.MeshGeometry) -> fd.Function:
    """The vertices' places as a continuous linear field. Of a vertex's periodic images it has the lowest."""
    return _lattice(mesh).positions if is_periodic(mesh) else mesh.coordinates


def shifts(mesh: fd.MeshGeometry) -> np.ndarray:
    """A row for each translation of the domain onto a neighbouring copy. The first is zero, and may be the only one."""
    return _lattice(mesh).shifts if is_periodic(mesh) else np.zeros((1, mesh.geometric_dimension))


def survey(mesh: fd.MeshGeometry) -> None:
    """Look at the mesh afresh, on all ranks, since its user may have moved it. Later questions need no other rank."""
    if is_periodic(mesh):
        vars(mesh)["_formopt_lattice"] = _find_lattice(mesh)


def _lattice(mesh: fd.MeshGeometry) -> _Lattice:
    if "_formopt_lattice" not in vars(mesh):
        survey(mesh)
    return vars(mesh)["_formopt_lattice"]


def _find_lattice(mesh: fd.MeshGeometry) -> _Lattice:
    x = corners(mesh)
    space = fd.VectorFunctionSpace(mesh, "CG", 1)
    nodes = space.cell_node_map().values
    dim = mesh.geometric_dimension
    heights = np.repeat(-x @ np.exp(-np.arange(dim))[:, None], dim, axis=2)
    lowest = _greatest(space, nodes, heights).dat.data_ro_with_halos[nodes] == heights
    places = _greatest(space, nodes, np.where(lowest, x, -np.inf))
    tolerance = 1e-8 * max(largest(mesh.comm, x[..., k]) + largest(mesh.comm, -x[..., k]) for k in range(dim))
    mine = distinct_rows((x - places.dat.data_ro_with_halos[nodes]).reshape(-1, dim), tolerance, _MOST_PERIODS)
    periods = distinct_rows(np.concatenate(mesh.comm.allgather(mine)), tolerance, _MOST_PERIODS)
    if len(periods) > _MOST_PERIODS:
        raise InputError(
            "the mesh's coordinates are discontinuous, but its sides are not joined by translations. "
            "A periodic mesh must repeat by shifting, not by rotating."
        )
    return _Lattice(places, distinct_rows((periods[:, None] - periods).reshape(-1, dim), tolerance, _MOST_PERIODS**2))


def _greatest(space: fd.FunctionSpace, nodes: np.ndarray, values: np.ndarray) -> fd.Function:
    """At each vertex, over the corners that lie there on any rank."""
    field = fd.Function(space)
    data = field.dat.data_wo_with_halos
    data[:] = -np.inf
    np.maximum.at(data, nodes, values)
    field.dat.local_to_global_begin(fd.op2.MAX)
    field.dat.local_to_global_end(fd.op2.MAX)
    return field
