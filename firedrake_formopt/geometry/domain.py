"""What a mesh must be like, and its scales."""

import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np

from ..errors import InputError, number
from ..parallel.collective import largest, total
from .arrays import signed_volumes

_BYTES_PER_CELL = {2: 2500, 3: 4300}  # peak memory of an elasticity run, all ranks together


def require_simplices(mesh: Any) -> None:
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
    if element.family() != "Lagrange":
        raise InputError(
            "the mesh is periodic (its coordinates are discontinuous), and distances on the level set "
            "do not wrap around. Use a mesh that is not periodic."
        )
    if element.degree() != 1:
        raise InputError(
            f"the mesh has curved cells of order {element.degree()}, and cut cells must be straight. "
            "Mesh again at first order."
        )


def cell_volumes(mesh: fd.MeshGeometry) -> np.ndarray:
    x = mesh.coordinates
    return np.abs(signed_volumes(x.dat.data_ro_with_halos, x.cell_node_map().values))


@dataclass(frozen=True)
class Scales:
    dim: int
    cells: int
    volume: float
    low: tuple[float, ...]
    high: tuple[float, ...]

    @property
    def length(self) -> float:
        """The side of a cube as large as the domain."""
        return self.volume ** (1 / self.dim)

    @property
    def h(self) -> float:
        """The edge of a regular simplex of the mean cell's volume."""
        return (self.volume / self.cells / _regular_volume(self.dim)) ** (1 / self.dim)


def scales(mesh: fd.MeshGeometry) -> Scales:
    require_simplices(mesh)
    comm, x = mesh.comm, mesh.coordinates.dat.data_ro.T
    # Rounded, so that the order of summation on different numbers of ranks does not show.
    volume = float(f"{total(comm, cell_volumes(mesh)):.13e}")
    return Scales(
        len(x),
        int(comm.allreduce(mesh.cell_set.size)),
        volume,
        tuple(-largest(comm, -axis) for axis in x),
        tuple(largest(comm, axis) for axis in x),
    )


def _regular_volume(dim: int) -> float:
    return math.sqrt(3) / 4 if dim == 2 else 1 / (6 * math.sqrt(2))


def require_memory(volume: float, size: float, dim: int) -> None:
    """Refuse a mesh size at which a run would not fit into this machine's memory."""
    cells = volume / _regular_volume(dim) / max(size, 1e-90) ** dim
    needed, limit = cells * _BYTES_PER_CELL[dim] / 1e9, _memory_limit()
    if needed > limit:
        raise InputError(
            f"this mesh size gives about {cells:.2g} cells, which need about {needed:.3g} GB; the limit is "
            f"{limit:.3g} GB. Choose a larger mesh size, or lift the limit with FORMOPT_MEMORY_GB."
        )


def _memory_limit() -> float:
    if chosen := os.environ.get("FORMOPT_MEMORY_GB"):
        try:
            return number("FORMOPT_MEMORY_GB", float(chosen), above=0)
        except ValueError:
            raise InputError(f"FORMOPT_MEMORY_GB must be a positive number, not {chosen!r}") from None
    limit = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    container = Path("/sys/fs/cgroup/memory.max")
    if container.exists() and (text := container.read_text().strip()).isdigit():
        limit = min(limit, int(text))
    return limit / 1e9
