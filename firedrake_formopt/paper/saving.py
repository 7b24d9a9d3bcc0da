"""The FormOpt paper's functions that save meshes and functions to XDMF files, for ParaView.

The data are gathered on the first rank of the mesh, which writes one file with meshio.
"""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

import firedrake as fd
import meshio
import numpy as np
from mpi4py import MPI

from ..designs.writers import suffix_of, writing
from ..errors import InputError
from ..geometry.gather import gather_mesh
from ..parallel.collective import on_root
from ..runs.series import at_vertices

FilePath = str | os.PathLike[str]
Tags = tuple[()]  # stands in for DOLFINx's mesh tags

_CELL_TYPES = {2: "line", 3: "triangle", 4: "tetra"}  # by the number of vertices


def save_domain(comm: MPI.Comm, domain: fd.MeshGeometry, filename: FilePath, facet_tags: Tags | None = None) -> None:
    """Write the mesh `domain` to the .xdmf file `filename`. All ranks of `comm`, the mesh's communicator, call this.

    With `facet_tags`, the marked facets are cells of the file too, and the array "marker" tells them apart.
    """
    require_same_ranks(comm, domain)
    write_xdmf(domain, Path(filename), {}, with_markers=facet_tags is not None)


def save_functions(comm: MPI.Comm, domain: fd.MeshGeometry, funcs: Sequence[fd.Function], filename: FilePath) -> None:
    """Write the mesh `domain` to the .xdmf file `filename`, with the vertex values of each of `funcs` under its name.

    All ranks of `comm`, the mesh's communicator, call this.
    """
    require_same_ranks(comm, domain)
    require_functions_on(domain, funcs, "the domain")
    fields = {func.name(): func for func in funcs}
    if len(fields) < len(funcs):
        raise InputError("two of the functions have the same name, so the file could keep only one. Rename them.")
    write_xdmf(domain, Path(filename), fields)


def require_functions_on(mesh: fd.MeshGeometry, funcs: Sequence[fd.Function], called: str) -> None:
    """Raise InputError unless `funcs` is a list of Functions on `mesh`, which the message refers to as `called`."""
    if not isinstance(funcs, list | tuple) or not all(isinstance(func, fd.Function) for func in funcs):
        raise InputError("funcs must be a list of Firedrake Functions")
    if any(func.function_space().mesh().unique() is not mesh for func in funcs):
        raise InputError(f"one of the functions is on another mesh than {called}")


def require_same_ranks(comm: MPI.Comm, mesh: fd.MeshGeometry) -> None:
    """Raise InputError unless `comm` has the same ranks as the mesh."""
    if not isinstance(comm, MPI.Comm) or MPI.Comm.Compare(comm, mesh.comm) == MPI.UNEQUAL:
        raise InputError(f"comm must be the communicator of the mesh, which has {mesh.comm.size} rank(s)")


def write_xdmf(
    mesh: fd.MeshGeometry, path: Path, fields: Mapping[str, fd.Function], *, with_markers: bool = False
) -> None:
    """Write a mesh with the vertex values of `fields`, and optionally with its marked facets.

    It is collective over the mesh's ranks alone, since in task parallelism the others do not call it.
    """
    suffix_of(path, (".xdmf",))
    arrays = gather_mesh(mesh)
    values = at_vertices(fields)

    def write() -> None:
        by_marker = [(0, arrays.cells), *(arrays.facets.items() if with_markers else ())]
        blocks = [(_CELL_TYPES[rows.shape[1]], rows) for _, rows in by_marker]
        markers = {"marker": [np.full(len(rows), marker) for marker, rows in by_marker]} if with_markers else {}
        with writing(path) as scratch:
            # Inline data keep it one file, which can be replaced whole.
            meshio.xdmf.write(scratch, meshio.Mesh(arrays.points, blocks, values, markers), data_format="XML")

    on_root(mesh.comm, write)
