"""How well gmsh's mesh follows its geometry: the volume that it loses, walls too thin for it, and round surfaces."""

import itertools
import math
from types import ModuleType

import numpy as np

from ..errors import InputError
from ..geometry.source import Cylinder
from .contents import note
from .gmsh_model import SIMPLEX, set_size, tags_in
from .memory import cells_in

VOLUME_ERROR = 0.01
MOST_TRIED = 100_000  # cells of a mesh that is made only to find a size that would do
HALVINGS = 4  # of a size at which gmsh fails
EXACT = 1e-6  # of the radius, within which a surface counts as a cylinder


def exact_volume(gmsh: ModuleType, dim: int, domain: list[int]) -> float | None:
    """Only OpenCASCADE knows it."""
    if not {(dim, tag) for tag in domain} <= set(gmsh.model.occ.getEntities(dim)):
        return None
    return sum(abs(gmsh.model.occ.getMass(dim, tag)) for tag in domain)


def _meshed_volume(gmsh: ModuleType, dim: int, domain: list[int]) -> float:
    cells = np.concatenate([gmsh.model.mesh.getElementsByType(SIMPLEX[dim], tag)[0] for tag in domain])
    return float(np.abs(gmsh.model.mesh.getElementQualities(cells, "volume")).sum())


def meshed(gmsh: ModuleType, dim: int, domain: list[int]) -> list[int]:
    """The entities that have cells."""
    return [tag for tag in domain if len(gmsh.model.mesh.getElementTypes(dim, tag))]


def longest_edge(gmsh: ModuleType) -> float:
    """Of the mesh of the curves."""
    edges = gmsh.model.mesh.getElementsByType(SIMPLEX[1])[0]
    return float(np.max(gmsh.model.mesh.getElementQualities(edges, "volume"), initial=0))


def _fault_in_meshing(gmsh: ModuleType, dim: int) -> str:
    """gmsh is told to stop without raising, since it would then take itself for busy ever after."""
    setting = gmsh.option.getNumber("General.AbortOnError")
    gmsh.option.setNumber("General.AbortOnError", 1)
    gmsh.logger.start()
    try:
        gmsh.model.mesh.generate(dim)
        errors = [line for line in gmsh.logger.get() if line.startswith("Error")]
    finally:
        gmsh.logger.stop()
        gmsh.option.setNumber("General.AbortOnError", setting)
    return errors[0].partition(":")[2].strip() if errors else ""


def _meshes_whole(gmsh: ModuleType, dim: int, domain: list[int], size: float) -> bool:
    gmsh.model.mesh.clear()
    set_size(gmsh, size)
    return not _fault_in_meshing(gmsh, dim) and meshed(gmsh, dim, domain) == domain


def generate(gmsh: ModuleType, dim: int, domain: list[int], unit: float = 1.0) -> None:
    """Mesh the domain. If that fails and a smaller size does not, the size is blamed. gmsh's length 1 is `unit`."""
    fault = _fault_in_meshing(gmsh, dim)
    if not fault and meshed(gmsh, dim, domain) == domain:
        return
    given = min(gmsh.option.getNumber("Mesh.MeshSizeMax"), 2 * longest_edge(gmsh))
    bounds = {name: gmsh.option.getNumber(name) for name in ("Mesh.MeshSizeMin", "Mesh.MeshSizeMax")}
    volume = exact_volume(gmsh, dim, domain) or 0.0
    for size in (_rounded_down(given * unit / 2**k) for k in range(1, HALVINGS + 1) if given):
        if cells_in(volume, size / unit, dim) < MOST_TRIED and _meshes_whole(gmsh, dim, domain, size / unit):
            raise InputError(
                f"the mesh size {given * unit:.3g} is too coarse for a thin wall or a narrow gap, whose two sides "
                f"cross in the mesh. A mesh size of {size:g} works."
            )
    if fault:
        raise InputError(f"gmsh cannot mesh it: {fault}. If it has a thin wall, try a smaller mesh size.")
    gmsh.model.mesh.clear()
    for name, value in bounds.items():
        gmsh.option.setNumber(name, value)
    gmsh.model.mesh.generate(dim)


def report_volume(gmsh: ModuleType, dim: int, domain: list[int], unit: float = 1.0) -> None:
    """Warn if the mesh misses the geometry's volume. This meshes anew, to find a size that does not."""
    domain = meshed(gmsh, dim, domain)
    exact = exact_volume(gmsh, dim, domain)
    if not exact or abs(change := _meshed_volume(gmsh, dim, domain) / exact - 1) <= VOLUME_ERROR:
        return
    error = abs(change)
    size = min(gmsh.option.getNumber("Mesh.MeshSizeMax"), longest_edge(gmsh)) * unit
    while error > VOLUME_ERROR:
        size = _rounded_down(size * math.sqrt(0.8 * VOLUME_ERROR / error))  # the error falls with its square
        if cells_in(exact, size / unit, dim) > MOST_TRIED or not _meshes_whole(gmsh, dim, domain, size / unit):
            break
        if (error := abs(_meshed_volume(gmsh, dim, domain) / exact - 1)) > abs(change):
            break
    note(
        f"the mesh has {abs(change):.1%} {'more' if change > 0 else 'less'} {'volume' if dim == 3 else 'area'} than "
        f"the geometry, since it is too coarse for the curved faces. A mesh size of {size:g} keeps it to 1%."
    )


def _rounded_down(size: float) -> float:
    step = 10 ** math.floor(math.log10(size) - 1)
    return float(f"{math.floor(size / step) * step:.2g}")


def cylinders_of(gmsh: ModuleType, dim: int, scale: float = 1.0) -> list[Cylinder]:
    """The cylinders or circles among the sides. Their points tell them, since a file may have them as splines."""
    found: list[Cylinder] = []
    for tag in tags_in(gmsh, dim - 1):
        if gmsh.model.getType(dim - 1, tag).startswith(("Plane", "Line", "Discrete", "Partition", "Unknown")):
            continue
        low, high = gmsh.model.getParametrizationBounds(dim - 1, tag)
        grid = np.ravel(list(itertools.product(*np.linspace(low, high, 9)[1:-1].T)))
        points = scale * np.reshape(gmsh.model.getValue(dim - 1, tag, grid), (-1, 3))[:, :dim]
        axis = np.zeros(2) if dim == 2 else np.linalg.svd(np.reshape(gmsh.model.getNormal(tag, grid), (-1, 3)))[2][-1]
        cylinder = _through(points, axis)
        if cylinder and not any(known.holds(points, EXACT).all() for known in found):
            found.append(cylinder)
    return found


def _through(points: np.ndarray, axis: np.ndarray) -> Cylinder | None:
    """Least squares for the centre c and the constant in |x|² = 2 c·x + constant."""
    mean = points.mean(axis=0)
    across = Cylinder(mean, axis, 0.0).arms(points)
    size = np.abs(across).max()
    if not 0 < size < np.inf:
        return None
    matrix = np.column_stack([2 * across / size, np.ones(len(points))])
    solution = np.linalg.lstsq(matrix, ((across / size) ** 2).sum(axis=1), rcond=1e-7)[0]
    centre = size * solution[:-1]
    cylinder = Cylinder(mean + centre, axis, float(np.linalg.norm(across - centre, axis=1).mean()))
    return cylinder if cylinder.holds(points, EXACT).all() else None
