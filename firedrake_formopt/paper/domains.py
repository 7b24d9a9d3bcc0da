"""The functions of the FormOpt paper's DOLFINx code that make and read meshes, which it calls domains.

The suffixes name the parallel mode. DP (data) spreads one mesh over all ranks, TP (task) gives every rank a whole mesh,
and MP (mixed) spreads a mesh over each group of ranks. DOLFINx keeps a mesh's markers in separate tag objects. A
Firedrake mesh carries its own, so the tags that these functions return are empty tuples.
"""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import firedrake as fd
from mpi4py import MPI
from numpy.typing import ArrayLike

from ..designs.msh import write_msh
from ..designs.writers import suffix_of, writing
from ..errors import InputError
from ..geometry.boundaries import boundary, names_of
from ..geometry.cut import oriented
from ..geometry.gather import gather_mesh
from ..meshes.files import load_mesh
from ..meshes.polygon import polygon_mesh
from ..parallel.collective import on_root
from ..parallel.notices import warn
from .saving import FilePath, Tags, write_xdmf

Domain = tuple[fd.MeshGeometry, int, Tags]
Parts = Sequence[tuple[Iterable[int], int, str]]
Polygons = Sequence[ArrayLike] | None


def create_domain_2d_MP(
    sub_comm: MPI.Comm,
    color: int,
    vertices: ArrayLike,
    boundary_parts: Parts,
    mesh_size: float,
    holes: Polygons = None,
    curves: Polygons = None,
    path: FilePath | None = None,
    plot: bool = False,
    *,
    curve: Polygons = None,
) -> Domain:
    """Mesh a polygon with triangles on `sub_comm`, and return (domain, number of triangles, boundary_tags).

    `vertices` are the corners, and edge k runs from corner k to corner k + 1, counting from 1. Each of `boundary_parts`
    is (edges, marker, name). `mesh_size` is the size of the triangles. `holes` are polygons to cut out, and `curves`
    closed polygons that the mesh follows; `curve` is another name for `curves`.

    A Firedrake mesh carries its own markers, so `boundary_tags` is empty. `color` is the number of this group of ranks.
    With a `path`, the group whose `color` is 0 writes domain.xdmf there. `plot=True` opens no window, and only warns of
    that.
    """
    if curve is not None and curves is not None:
        raise InputError("`curve` is another name for `curves`; give one of them")
    mesh = _polygon(sub_comm, vertices, boundary_parts, mesh_size, holes, curves if curve is None else curve)
    if path is not None and color == 0:
        write_xdmf(mesh, Path(path, "domain.xdmf"), {}, with_markers=True)
    if plot:
        _report_no_window()
    return mesh, int(mesh.comm.allreduce(mesh.cell_set.size)), ()


def create_domain_2d_DP(*args: Any, **kwargs: Any) -> Domain:
    """Mesh a polygon, spread over all ranks. The arguments are those of `create_domain_2d_MP` from `vertices` on."""
    return create_domain_2d_MP(MPI.COMM_WORLD, 0, *args, **kwargs)


def create_domain_2d_TP(*args: Any, **kwargs: Any) -> Domain:
    """Mesh a polygon, whole on every rank. The arguments are those of `create_domain_2d_MP` from `vertices` on."""
    return create_domain_2d_MP(MPI.COMM_SELF, MPI.COMM_WORLD.rank, *args, **kwargs)


def build_gmsh_model_2d(
    vertices: ArrayLike,
    boundary_parts: Parts,
    mesh_size: float,
    holes: Polygons = None,
    curves: Polygons = None,
    filename: FilePath = "domain.msh",
    plot: bool = False,
    quad: bool = False,
) -> int:
    """Write the mesh of a polygon to the .msh file `filename`, and return its number of triangles.

    The other arguments are those of `create_domain_2d_MP`, and `quad` must be False. All ranks call this.
    """
    if quad:
        raise InputError("quad=True is not supported: the level set needs a mesh of triangles")
    suffix_of(Path(filename), (".msh",))

    def write() -> int:
        arrays = oriented(gather_mesh(_polygon(MPI.COMM_SELF, vertices, boundary_parts, mesh_size, holes, curves)))
        with writing(Path(filename)) as scratch:
            write_msh(arrays, arrays, scratch)
        return len(arrays.cells)

    if plot:
        _report_no_window()
    return on_root(MPI.COMM_WORLD, write)


def read_gmsh(filename: FilePath, comm: MPI.Comm, dim: int) -> tuple[fd.MeshGeometry, Tags, Tags]:
    """Read the mesh file `filename`, spread over `comm`, and return (domain, cell_tags, boundary_tags).

    The mesh must have the dimension `dim`. The tags are empty, since the mesh carries its own.
    """
    mesh = load_mesh(filename, comm=comm)
    if mesh.geometric_dimension != dim:
        raise InputError(f"{filename} has a {mesh.geometric_dimension}D mesh, but dim is {dim!r}")
    return mesh, (), ()


def all_connectivities(domain: fd.MeshGeometry) -> None:
    """Do nothing: a Firedrake mesh, `domain`, computes its connectivities when they are needed."""


def _polygon(
    comm: MPI.Comm, vertices: ArrayLike, parts: Parts, mesh_size: float, holes: Polygons, curves: Polygons
) -> fd.MeshGeometry:
    """Mesh a polygon, and give its boundary parts both their markers and their names."""
    edges: dict[int, list[int]] = {}
    markers: dict[str, set[int]] = {}
    for part in parts:
        if not isinstance(part, list | tuple) or len(part) != 3 or not isinstance(part[0], Iterable):
            raise InputError(f"a boundary part is (edges, marker, name), as ([4], 1, 'wall'), not {part!r}")
        indices, marker, name = part
        edges.setdefault(marker, []).extend(indices)
        markers.setdefault(name, set()).add(marker)
    mesh = polygon_mesh(
        vertices,
        edges,
        mesh_size,
        holes=() if holes is None else holes,
        curves=() if curves is None else curves,
        comm=comm,
    )
    for name, markers_of_name in markers.items():
        names_of(mesh)[name] = boundary(mesh, sorted(markers_of_name))  # several markers get one more tag, for them all
    return mesh


def _report_no_window() -> None:
    warn(MPI.COMM_WORLD, "plot=True opens no window. Open the mesh's file in ParaView or gmsh.")
