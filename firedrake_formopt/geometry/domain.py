"""The requirements on a design domain's Firedrake mesh, its global sizes, and the metadata that is kept with it."""

from dataclasses import dataclass

import firedrake as fd
import numpy as np

from ..errors import InputError
from ..parallel.collective import largest, total
from .arrays import regular_volume, signed_volumes
from .source import Source


def require_simplices(mesh: object) -> None:
    """Raise InputError unless `mesh` is a Firedrake mesh of straight triangles in 2D or tetrahedra in 3D."""
    if not isinstance(mesh, fd.MeshGeometry):
        raise InputError(f"expected a Firedrake mesh, not {type(mesh).__name__}")
    element = mesh.coordinates.ufl_element()
    if mesh.extruded or mesh.ufl_cell().cellname not in ("triangle", "tetrahedron"):
        kind = "extruded" if mesh.extruded else mesh.ufl_cell().cellname
        raise InputError(
            f"the mesh has {kind} cells, and the level set needs triangles or tetrahedra. "
            "Mesh again with those (no quadrilateral=True, hexahedral=True or Recombine)."
        )
    if mesh.geometric_dimension != mesh.topological_dimension:
        raise InputError("the mesh is a surface in space. If it is flat, pass it through fo.load_mesh(mesh).")
    if element.degree() != 1:
        raise InputError(
            f"the mesh has curved cells of order {element.degree()}, and cut cells must be straight. "
            "Mesh again at first order."
        )


def cell_volumes(mesh: fd.MeshGeometry) -> np.ndarray:
    """The area or volume of each of this rank's own cells."""
    x = mesh.coordinates
    return np.abs(signed_volumes(x.dat.data_ro_with_halos, x.cell_node_map().values))


@dataclass(frozen=True)
class Scales:
    """The global sizes of a mesh, which are the same on every rank."""

    dim: int
    cells: int  # their number on all ranks
    volume: float
    low: tuple[float, ...]  # the corners of the bounding box
    high: tuple[float, ...]

    @property
    def length(self) -> float:
        """The side of a cube as large as the domain."""
        return self.volume ** (1 / self.dim)

    @property
    def h(self) -> float:
        """The mean cell size: the edge length of a regular simplex with the mean cell volume."""
        return (self.volume / self.cells / regular_volume(self.dim)) ** (1 / self.dim)


def scales(mesh: fd.MeshGeometry) -> Scales:
    """Check that the mesh is one of simplices, and measure it. Collective."""
    require_simplices(mesh)
    comm = mesh.comm
    x = mesh.coordinates.dat.data_ro.T
    # Rounded, so that the order of summation on different numbers of ranks does not show.
    volume = float(f"{total(comm, cell_volumes(mesh)):.13e}")
    return Scales(
        len(x),
        int(comm.allreduce(mesh.cell_set.size)),
        volume,
        tuple(-largest(comm, -axis) for axis in x),
        tuple(largest(comm, axis) for axis in x),
    )


def region_names_of(mesh: fd.MeshGeometry) -> dict[str, int]:
    """The names of the mesh's cell tags, the same on every rank."""
    return vars(mesh.topology).setdefault("_formopt_region_names", {})


def source_of(mesh: fd.MeshGeometry) -> Source:
    """What the mesh's files said beyond its cells and tags, or an empty `Source`. It is the same on every rank."""
    return vars(mesh.topology).get("_formopt_source") or Source()


def set_source(mesh: fd.MeshGeometry, source: Source) -> None:
    vars(mesh.topology)["_formopt_source"] = source
