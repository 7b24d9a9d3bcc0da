"""From arrays on rank 0 to a distributed Firedrake mesh."""

from collections.abc import Callable
from dataclasses import dataclass

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..errors import InputError
from ..parallel.collective import on_root
from . import boundaries
from .arrays import MeshArrays
from .domain import region_names_of, set_source
from .partition import Part, bisect, centres_of, parts_of
from .plex import mesh_of_part
from .seams import Seams, rolled, with_seams
from .simplices import faces, find
from .source import Source


@dataclass(frozen=True)
class _Description:
    """What every rank knows of a mesh."""

    names: dict[str, int]
    region_names: dict[str, int]
    source: Source
    seams: Seams | None


def distribute(make: Callable[[], MeshArrays], comm: MPI.Comm) -> fd.MeshGeometry:
    """The mesh that `make` gives on rank 0, spread over `comm`."""
    described, parts = on_root(comm, lambda: _divided(make(), comm.size), share=False) or (None, None)
    described = comm.bcast(described)
    part = comm.scatter(parts) if comm.size > 1 else parts[0]
    del parts  # before Firedrake needs the room
    mesh = mesh_of_part(part, comm)
    if described.seams is not None:
        mesh = with_seams(mesh, described.seams)
    boundaries.names_of(mesh).update(described.names)
    region_names_of(mesh).update(described.region_names)
    set_source(mesh, described.source)
    return mesh


def _divided(given: MeshArrays, ranks: int) -> tuple[_Description, list[Part]]:
    opened = given.cleaned()
    if len(opened.cells) < ranks:
        raise InputError(f"the mesh has {len(opened.cells)} cells, too few for {ranks} ranks")
    owners = bisect(centres_of(opened.points, opened.cells), ranks)
    mesh, seams = rolled(opened)
    _require_sides_of_cells(mesh)
    return _Description(mesh.names, mesh.region_names, opened.source, seams), list(parts_of(mesh, owners, ranks))


def _require_sides_of_cells(mesh: MeshArrays) -> None:
    tagged = [*mesh.facets.items(), *mesh.inner_facets.items()]
    if not tagged:
        return
    tags = np.repeat([tag for tag, _ in tagged], [len(rows) for _, rows in tagged])
    facets = np.concatenate([rows for _, rows in tagged])
    is_tagged = np.zeros(len(mesh.points), dtype=np.int8)
    is_tagged[facets] = 1
    near = sum(is_tagged[corner] for corner in mesh.cells.T) >= mesh.dim
    if len(lost := np.flatnonzero(find(facets, faces(mesh.cells[near], mesh.dim)) < 0)):
        place = mesh.points[facets[lost[0], 0]].tolist()
        raise InputError(f"boundary {tags[lost[0]]} has a facet that is no side of any cell, at {place}")
