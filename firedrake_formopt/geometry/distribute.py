"""From arrays on rank 0 to a distributed Firedrake mesh, and back."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..errors import InputError
from ..parallel.collective import on_root
from . import boundaries
from .arrays import MeshArrays
from .domain import region_names_of, set_source, source_of
from .periodic import is_periodic, survey
from .seams import Seams, rolled, unrolled, with_seams
from .source import Source


def bisect(centres: np.ndarray, parts: int) -> list[np.ndarray]:
    """Recursive coordinate bisection. Unlike PT-Scotch, it gives every group of ranks the same partition."""
    if parts == 1 or not len(centres):
        return [np.arange(len(centres))] * parts
    order = np.argsort(centres[:, np.ptp(centres, axis=0).argmax()], kind="stable")
    halves = np.split(order, [len(order) * (parts // 2) // parts])
    return [
        np.sort(half[piece])
        for half, n in zip(halves, (parts // 2, parts - parts // 2), strict=True)
        for piece in bisect(centres[half], n)
    ]


def distribute(make: Callable[[], MeshArrays], comm: MPI.Comm) -> fd.MeshGeometry:
    """The mesh that `make` gives on rank 0, spread over `comm`."""
    plex, seams, described = _plex_of(make, comm)
    layout = {"distribution_parameters": {"partition": False}, "distribution_name": f"bisection_{comm.size}"}
    mesh = fd.Mesh(plex, comm=comm, **(layout if comm.size > 1 else {}))
    if seams is not None:
        mesh = with_seams(mesh, seams)
    boundaries.names_of(mesh).update(described.names)
    region_names_of(mesh).update(described.region_names)
    set_source(mesh, described.source)
    return mesh


@dataclass(frozen=True)
class _Description:
    """What every rank knows of a mesh."""

    dim: int
    cells: int
    names: dict[str, int]
    region_names: dict[str, int]
    source: Source


def _plex_of(make: Callable[[], MeshArrays], comm: MPI.Comm) -> tuple[fd.PETSc.DMPlex, Seams | None, _Description]:
    """The arrays are freed before Firedrake needs the room."""
    arrays = on_root(comm, lambda: make().cleaned(), share=False)
    root = comm.rank == 0
    source = arrays.source if root else Source()
    pieces = bisect(np.mean([arrays.points[k] for k in arrays.cells.T], axis=0), comm.size) if root else []
    arrays, seams = on_root(comm, lambda: rolled(arrays), share=False) or (None, None)
    own = _Description(arrays.dim, len(arrays.cells), arrays.names, arrays.region_names, source) if root else None
    described, seams = comm.bcast((own, seams))
    if described.cells < comm.size:
        raise InputError(f"the mesh has {described.cells} cells, too few for {comm.size} ranks")
    plex, origin = _spread(arrays, pieces, described.dim, comm)
    _label(plex, origin, arrays, pieces, comm)
    return plex, seams, described


def _spread(
    arrays: MeshArrays | None, pieces: list[np.ndarray], dim: int, comm: MPI.Comm
) -> tuple[fd.PETSc.DMPlex, np.ndarray]:
    """A piece on each rank, and the numbers that its cells, and after them its vertices, had on rank 0.

    Each rank finds its own edges and facets, which are three quarters of a mesh.
    """
    Int = fd.PETSc.IntType
    order = [1, 0, 2, 3] if dim == 3 else [0, 1, 2]  # DMPlex takes tetrahedra inside out
    cells, points = (arrays.cells, arrays.points) if arrays else (np.zeros((0, dim + 1)), np.zeros((0, dim)))
    plex = fd.PETSc.DMPlex().createFromCellList(
        dim, np.ascontiguousarray(cells[:, order], Int), np.ascontiguousarray(points), interpolate=False, comm=comm
    )
    origin = np.arange(len(cells) + len(points))
    if comm.size > 1:
        sizes = np.array([len(piece) for piece in pieces] or [0] * comm.size, dtype=Int)
        partitioner = plex.getPartitioner()
        partitioner.setType("shell")
        partitioner.setShellPartition(comm.size, sizes, np.concatenate([origin[:0], *pieces]).astype(Int))
        migration = plex.distribute(overlap=0)
        _, places, sources = migration.getGraph()
        origin = np.reshape(sources, (-1, 2))[np.argsort(places), 1]
        migration.destroy()
    plex.interpolate()
    return plex, origin


def _label(
    plex: fd.PETSc.DMPlex, origin: np.ndarray, arrays: MeshArrays | None, pieces: list[np.ndarray], comm: MPI.Comm
) -> None:
    """Give each rank's part of `_spread` the tags of `arrays`."""
    tagged = [*arrays.facets.items(), *arrays.inner_facets.items()] if arrays else []

    def share(mesh: MeshArrays, piece: np.ndarray) -> tuple[list[Any], dict[int, np.ndarray]]:
        has_cell = np.zeros(len(mesh.cells), bool)
        has_vertex = np.zeros(len(mesh.points), bool)
        has_cell[piece] = has_vertex[mesh.cells[piece]] = True
        near = [np.flatnonzero(has_vertex[rows].all(axis=1)) for _, rows in tagged]
        facets = [(tag, k, rows[k] + len(mesh.cells)) for (tag, rows), k in zip(tagged, near, strict=True)]
        return facets, {tag: members[has_cell[members]] for tag, members in mesh.regions.items()}

    facets, regions = comm.scatter([share(arrays, piece) for piece in pieces] if arrays else None)
    order = np.argsort(origin)
    found = []
    plex.createLabel(boundaries.LABEL)
    plex.createLabel("Cell Sets")
    for tag, numbers, rows in facets:
        joins = [plex.getFullJoin(row)[:1].tolist() for row in order[origin.searchsorted(rows, sorter=order)].tolist()]
        for facet in itertools.chain(*joins):
            plex.setLabelValue(boundaries.LABEL, facet, tag)
        found.append(numbers[np.array([bool(join) for join in joins], dtype=bool)])
    for tag, members in regions.items():
        cells = np.sort(order[origin.searchsorted(members, sorter=order)]).astype(fd.PETSc.IntType)
        plex.getLabel("Cell Sets").setStratumIS(tag, fd.PETSc.IS().createGeneral(cells, comm=MPI.COMM_SELF))
    everywhere = comm.gather(found)

    def require_found() -> None:
        assert arrays and everywhere
        for (tag, rows), *parts in zip(tagged, *everywhere, strict=True):
            if len(lost := np.delete(rows, np.concatenate(parts), axis=0)):
                place = arrays.points[lost[0, 0]].tolist()
                raise InputError(f"boundary {tag} has a facet that is no side of any cell, at {place}")

    on_root(comm, require_found)


def gather_values(field: fd.Function) -> np.ndarray:
    """All nodal values on rank 0, in the order of `gather_mesh`; none on other ranks."""
    values = field.dat.data_ro
    values = np.concatenate(field.comm.gather(values) or [values[:0]])
    element = field.ufl_element()
    if is_periodic(mesh := field.function_space().mesh()) and (element.family(), element.degree()) == ("Lagrange", 1):
        return values[unrolled(mesh).vertices]
    return values


def gather_mesh(mesh: fd.MeshGeometry) -> MeshArrays:
    """The whole mesh on rank 0; an empty one on other ranks. A periodic mesh is cut open, and lists its twins."""
    space = mesh.coordinates.function_space()
    if is_periodic(mesh):
        survey(mesh)
        numbers = (opened := unrolled(mesh)).numbers
        points = opened.points
        twins = opened.twins
    else:
        numbers = space.dof_dset.lgmap.block_indices
        points = gather_values(mesh.coordinates)
        twins = None

    def collect(nodes: np.ndarray) -> np.ndarray:
        return np.concatenate(mesh.comm.gather(numbers[nodes]) or [nodes[:0]])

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
    return MeshArrays(points, cells, facets, names, regions, inner, region_names, twins, source_of(mesh))


def _inner_facets(mesh: fd.MeshGeometry) -> dict[int, np.ndarray]:
    """The vertices of this rank's own facets between two cells, for each tag that has such facets on any rank."""
    plex = mesh.topology_dm
    first, last = plex.getHeightStratum(1)
    tagged = {}
    for tag in plex.getLabelIdIS(boundaries.LABEL).indices.tolist() if plex.hasLabel(boundaries.LABEL) else []:
        points = plex.getStratumIS(boundaries.LABEL, tag).indices if plex.getStratumSize(boundaries.LABEL, tag) else []
        if inner := [point for point in points if first <= point < last and plex.getSupportSize(point) == 2]:
            tagged[tag] = inner
    tagged.pop(boundaries.INSIDE, None)
    if not (tags := sorted(set(mesh.comm.allreduce(list(tagged))))):
        return {}
    facets = mesh.interior_facets
    corners = mesh.topological_dimension + 1
    cells = mesh.coordinates.interior_facet_node_map().values[:, :corners]
    opposite = facets.local_facet_dat.data_ro.reshape(-1, 2)[:, :1]
    sides = cells[np.arange(corners) != opposite].reshape(-1, corners - 1)
    return {tag: sides[np.isin(facets.facets[: len(sides)], tagged.get(tag, []))] for tag in tags}
