"""`load_mesh`: a Firedrake mesh from a user's mesh or geometry file.

Rank 0 picks a reader by the file's extension and first bytes, and converts its result into tagged arrays. These are
then distributed over the ranks.

A deck is the input file of Abaqus, CalculiX or Nastran. Each reader returns a `Contents`, the mesh with its physical
groups as the file lists them. `tagged_mesh` turns that into `MeshArrays`, in which each of those has an integer tag.
"""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import firedrake as fd
from mpi4py import MPI

from ..errors import InputError, number
from ..geometry.arrays import MeshArrays
from ..geometry.boundaries import name_vertices
from ..geometry.distribute import distribute
from ..geometry.domain import require_simplices
from ..geometry.gather import gather_mesh
from ..geometry.numbering import original_numbers
from ..parallel.collective import on_root
from .cad import KINDS, read_cad
from .contents import Contents, tagged_mesh
from .decks import nastran
from .decks.assembly import Assembly
from .decks.cards import read_cards
from .inputs import read_input, recording_inputs
from .msh import is_msh, read_msh
from .other_formats import read_other
from .scripts import SCRIPTS, read_script
from .stl import read_stl
from .text import as_narrow_bytes


def load_mesh(
    source: "str | os.PathLike[str] | fd.MeshGeometry", mesh_size: float | None = None, *, comm: MPI.Comm | None = None
) -> fd.MeshGeometry:
    """Read a mesh (.msh, a deck, meshio's formats), or mesh a geometry (.geo, STEP, IGES, BREP, STL).

    `source` is the file's path. `mesh_size` is the cell size for a geometry, and is refused for a mesh file. If
    `source` is a Firedrake mesh, the result is a copy that is partitioned in the same way in every group of ranks.

    Collective over `comm`, which is by default MPI.COMM_WORLD for a file, and the communicator of a Firedrake mesh.
    """
    if mesh_size is not None:
        mesh_size = number("mesh_size", mesh_size, above=0)
    if not isinstance(source, fd.MeshGeometry):
        comm = MPI.COMM_WORLD if comm is None else comm
        return distribute_with_sets(on_root(comm, lambda: read_arrays(Path(source), mesh_size), share=False), comm)
    if source.ufl_cell().cellname != "triangle" or source.coordinates.ufl_element().degree() > 1:
        require_simplices(source)
    if mesh_size is not None and source.comm.rank == 0:
        warnings.warn("the source is a mesh already, so mesh_size does not change it", stacklevel=2)
    arrays = gather_mesh(source)
    if comm is not None:  # its rank 0 need not be rank 0 of the source mesh
        arrays = source.comm.bcast(arrays)
    return distribute(arrays.sorted, source.comm if comm is None else comm)


def distribute_with_sets(arrays: MeshArrays, comm: MPI.Comm) -> fd.MeshGeometry:
    """Distribute rank 0's `arrays` as a Firedrake mesh, and name their vertex sets on it. Collective."""
    mesh = distribute(lambda: arrays, comm)
    # The other ranks have None for the arrays, and only those of some files have vertex sets.
    if sets := comm.bcast(getattr(arrays, "vertex_sets", None)):
        # Distribution renumbers the vertices, so find each local vertex's index in `arrays`, which the sets refer to.
        vertices = original_numbers(mesh, *on_root(comm, lambda: (arrays.points, arrays.cells)))[1]
        name_vertices(mesh, sets, vertices)
    return mesh


def read_arrays(path: Path, mesh_size: float | None = None) -> MeshArrays:
    """Read or mesh a file into tagged arrays, on this rank alone."""
    with reading(path) as files:
        mesh = tagged_mesh(_contents(path, mesh_size))
    mesh.source.files = files
    return mesh


@contextmanager
def reading(path: Path) -> Iterator[dict[str, str]]:
    """A context for reading `path`. It yields a dict that collects the checksum of each file read, by its path.

    Errors and warnings get the file's name. An error carries the warnings along, since one of them may be its cause.
    """
    try:
        with warnings.catch_warnings(record=True) as caught, recording_inputs() as files:
            warnings.simplefilter("always", UserWarning)
            yield files
    except OSError as error:
        raise InputError(f"cannot read the mesh file {error.filename or path}: {error.strerror}") from None
    except InputError as error:
        notes = dict.fromkeys(f"\nNote: {warning.message}" for warning in caught if warning.category is UserWarning)
        raise InputError(f"{path}: {error}{''.join(notes)}") from None
    for text, category in dict.fromkeys((str(warning.message), warning.category) for warning in caught):
        warnings.warn(f"{path}: {text}", category, stacklevel=4)


def _contents(path: Path, mesh_size: float | None) -> Contents:
    """Read the file with the reader for its format."""
    content = read_input(path)
    suffix = path.suffix.lower()
    text = as_narrow_bytes(content).lstrip()  # without a byte-order mark, and not in UTF-16 or UTF-32
    if not text:
        raise InputError("the file is empty")
    if suffix in SCRIPTS:
        return read_script(path, mesh_size)
    if suffix in KINDS:
        return read_cad(path, content, mesh_size)
    if suffix == ".stl":
        return read_stl(content, mesh_size)
    if mesh_size is not None:
        raise InputError("it is a mesh already, so mesh_size cannot change it")
    if suffix == ".inp":
        return Assembly(read_cards(path)).contents()
    if suffix in nastran.SUFFIXES:
        return nastran.read_nastran(path)
    if is_msh(text) or (suffix == ".msh" and not text.startswith(b"(")):  # Fluent's files have the same extension
        return read_msh(text)
    return read_other(path, content)
