"""Gathering a distributed Firedrake mesh and its fields into arrays on rank 0. Every function is collective."""

import firedrake as fd
import numpy as np

from ..algebra.internals import global_numbers
from ..parallel.collective import concatenated
from . import boundaries
from .arrays import MeshArrays
from .domain import region_names_of, source_of
from .periodic import is_periodic, update_periodicity
from .seams import opened_mesh


def gather_values(field: fd.Function) -> np.ndarray:
    """All nodal values of `field` on rank 0, in the order of `gather_mesh`; an empty array on other ranks."""
    values = concatenated(field.comm, field.dat.data_ro)
    element = field.ufl_element()
    mesh = field.function_space().mesh()
    if is_periodic(mesh) and (element.family(), element.degree()) == ("Lagrange", 1):
        return values[opened_mesh(mesh).vertices]
    return values


def gather_mesh(mesh: fd.MeshGeometry) -> MeshArrays:
    """The whole mesh with its tags on rank 0, and an empty one on other ranks.

    A periodic mesh is cut open, and pairs the nodes on opposite sides that were one vertex.
    """
    space = mesh.coordinates.function_space()
    if is_periodic(mesh):
        update_periodicity(mesh)
        opened = opened_mesh(mesh)
        numbers = opened.numbers
        points = opened.points
        periodic_nodes = opened.periodic_nodes
    else:
        numbers = global_numbers(space).astype(fd.PETSc.IntType)
        points = gather_values(mesh.coordinates)
        periodic_nodes = None

    def collect(nodes: np.ndarray) -> np.ndarray:
        """Gather rows of local node numbers on rank 0, as global numbers."""
        return concatenated(mesh.comm, numbers[nodes])

    cells = collect(space.cell_node_map().values)
    sides = boundaries.facet_nodes(mesh)
    owned = mesh.exterior_facets.set.size
    facets = {}
    for tag in boundaries.tags_of(mesh):
        chosen = boundaries.facets_with(mesh, tag)
        facets[tag] = collect(sides[chosen[chosen < owned]])
    regions = {}
    first = mesh.comm.exscan(mesh.cell_set.size) or 0
    for tag in boundaries.region_tags_of(mesh):
        chosen = mesh.cell_subset(tag).indices
        regions[tag] = np.concatenate(mesh.comm.gather(first + chosen[chosen < mesh.cell_set.size]) or [chosen[:0]])
    inner = {tag: collect(rows) for tag, rows in _inner_facets(mesh).items()}
    names = dict(boundaries.names_of(mesh))
    region_names = dict(region_names_of(mesh))
    return MeshArrays(points, cells, facets, names, regions, inner, region_names, periodic_nodes, source_of(mesh))


def _inner_facets(mesh: fd.MeshGeometry) -> dict[int, np.ndarray]:
    """The vertices of this rank's own facets between two cells, for each tag that has such facets on any rank."""
    plex = mesh.topology_dm
    first, last = plex.getHeightStratum(1)
    tagged = {}
    local_tags = plex.getLabelIdIS(boundaries.LABEL).indices.tolist() if plex.hasLabel(boundaries.LABEL) else []
    for tag in local_tags:
        points = plex.getStratumIS(boundaries.LABEL, tag).indices if plex.getStratumSize(boundaries.LABEL, tag) else []
        inner = [point for point in points if first <= point < last and plex.getSupportSize(point) == 2]
        if inner:
            tagged[tag] = inner
    tagged.pop(boundaries.INSIDE, None)
    tags = sorted(set(mesh.comm.allreduce(list(tagged))))
    if not tags:
        return {}
    facets = mesh.interior_facets
    corners = mesh.topological_dimension + 1
    cells = mesh.coordinates.interior_facet_node_map().values[:, :corners]
    opposite = facets.local_facet_dat.data_ro.reshape(-1, 2)[:, :1]
    sides = cells[np.arange(corners) != opposite].reshape(-1, corners - 1)
    return {tag: sides[np.isin(facets.facets[: len(sides)], tagged.get(tag, []))] for tag in tags}
