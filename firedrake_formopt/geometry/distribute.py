"""Building a distributed Firedrake mesh from arrays on rank 0.

Rank 0 cleans the mesh, joins its periodic sides (`seams.py`) and partitions it (`partition.py`). Each rank then builds
its own part of the DMPlex (`plex.py`). `gather.py` does the reverse.
"""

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
from .seams import Seams, closed_mesh, with_seams
from .simplices import faces, find
from .source import Source


@dataclass(frozen=True)
class _Description:
    """The data of a mesh that every rank gets in full."""

    names: dict[str, int]
    region_names: dict[str, int]
    source: Source
    seams: Seams | None


def distribute(make: Callable[[], MeshArrays], comm: MPI.Comm) -> fd.MeshGeometry:
    """Call `make` on rank 0 only, and return its mesh distributed over `comm`. Collective."""
    divided = on_root(comm, lambda: _divided(make(), comm.size), share=False)
    description, parts = divided or (None, None)  # the other ranks get nothing here
    description = comm.bcast(description)
    part = comm.scatter(parts) if comm.size > 1 else parts[0]
    del divided, parts  # before Firedrake needs the room
    mesh = mesh_of_part(part, comm)
    if description.seams is not None:
        mesh = with_seams(mesh, description.seams)
    boundaries.names_of(mesh).update(description.names)
    region_names_of(mesh).update(description.region_names)
    set_source(mesh, description.source)
    return mesh


def _divided(given: MeshArrays, ranks: int) -> tuple[_Description, list[Part]]:
    """Check and partition a mesh. Returns what all ranks share, and the part of each rank."""
    opened = given.cleaned()
    if len(opened.cells) < ranks:
        raise InputError(f"the mesh has {len(opened.cells)} cells, too few for {ranks} ranks")
    owners = bisect(centres_of(opened.points, opened.cells), ranks)
    mesh, seams = closed_mesh(opened)
    _require_sides_of_cells(mesh)
    return _Description(mesh.names, mesh.region_names, opened.source, seams), list(parts_of(mesh, owners, ranks))


def _require_sides_of_cells(mesh: MeshArrays) -> None:
    """Raise InputError if a tagged facet is not a side of any cell."""
    tagged = [*mesh.facets.items(), *mesh.inner_facets.items()]
    if not tagged:
        return
    tags = np.repeat([tag for tag, _ in tagged], [len(rows) for _, rows in tagged])
    facets = np.concatenate([rows for _, rows in tagged])
    is_tagged = np.zeros(len(mesh.points), dtype=np.int8)
    is_tagged[facets] = 1
    near = sum(is_tagged[corner] for corner in mesh.cells.T) >= mesh.dim
    unmatched = np.flatnonzero(find(facets, faces(mesh.cells[near], mesh.dim)) < 0)
    if len(unmatched):
        place = mesh.points[facets[unmatched[0], 0]].tolist()
        raise InputError(f"boundary {tags[unmatched[0]]} has a facet that is no side of any cell, at {place}")
