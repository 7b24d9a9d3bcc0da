"""Meshing a gmsh model, with checks of how well the mesh follows the geometry.

The jobs of `gmsh_jobs` call these functions inside gmsh's process. They diagnose a mesh size that is too coarse for a
thin wall, report the volume lost at curved faces, and recognize cylindrical faces. `domain` lists the tags of the
entities of dimension `dim` that are to be meshed, and `unit` is the user's length for gmsh's length 1.
"""

import itertools
import math
from types import ModuleType

import numpy as np

from ..errors import InputError
from ..geometry.source import Cylinder
from .contents import note
from .gmsh_model import SIMPLEX, set_size, tags_in
from .memory import cells_in

VOLUME_ERROR = 0.01  # the relative error of the mesh's volume above which the user is warned
MAX_TRIAL_CELLS = 100_000  # in a mesh that is made only to find a size that works
MAX_HALVINGS = 4  # of a mesh size at which gmsh fails
CYLINDER_TOLERANCE = 1e-6  # relative to the radius: a surface within it counts as a cylinder


def exact_volume(gmsh: ModuleType, dim: int, domain: list[int]) -> float | None:
    """The exact volume or area of the domain, or None unless all its entities are OpenCASCADE shapes."""
    if not {(dim, tag) for tag in domain} <= set(gmsh.model.occ.getEntities(dim)):
        return None
    return sum(abs(gmsh.model.occ.getMass(dim, tag)) for tag in domain)


def _meshed_volume(gmsh: ModuleType, dim: int, domain: list[int]) -> float:
    cells = np.concatenate([gmsh.model.mesh.getElementsByType(SIMPLEX[dim], tag)[0] for tag in domain])
    return float(np.abs(gmsh.model.mesh.getElementQualities(cells, "volume")).sum())


def meshed(gmsh: ModuleType, dim: int, domain: list[int]) -> list[int]:
    """The entities of the domain that have cells."""
    return [tag for tag in domain if len(gmsh.model.mesh.getElementTypes(dim, tag))]


def longest_edge(gmsh: ModuleType) -> float:
    """The length of the longest line element on the model's curves."""
    edges = gmsh.model.mesh.getElementsByType(SIMPLEX[1])[0]
    return float(np.max(gmsh.model.mesh.getElementQualities(edges, "volume"), initial=0))


def _try_generate(gmsh: ModuleType, dim: int) -> str:
    """Generate the mesh, and return gmsh's first error message, or "" if there is none.

    gmsh is told to stop without raising, since after an exception it would consider itself busy for good.
    """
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


def _meshes_completely(gmsh: ModuleType, dim: int, domain: list[int], size: float) -> bool:
    """Mesh again at `size`, and tell whether that gave every entity cells, without an error."""
    gmsh.model.mesh.clear()
    set_size(gmsh, size)
    return not _try_generate(gmsh, dim) and meshed(gmsh, dim, domain) == domain


def generate(gmsh: ModuleType, dim: int, domain: list[int], unit: float = 1.0) -> None:
    """Mesh the domain. If that fails and a smaller size works, raise an InputError that names that size.

    If gmsh reports no error but leaves some entities empty at every size tried, the mesh at the given size is kept.
    """
    message = _try_generate(gmsh, dim)
    if not message and meshed(gmsh, dim, domain) == domain:
        return
    # The model need not set an upper bound on the size, so the edges on its curves provide a second one.
    given_size = min(gmsh.option.getNumber("Mesh.MeshSizeMax"), 2 * longest_edge(gmsh))
    bounds = {name: gmsh.option.getNumber(name) for name in ("Mesh.MeshSizeMin", "Mesh.MeshSizeMax")}
    volume = exact_volume(gmsh, dim, domain) or 0.0
    for size in (_rounded_down(given_size * unit / 2**k) for k in range(1, MAX_HALVINGS + 1) if given_size):
        if cells_in(volume, size / unit, dim) < MAX_TRIAL_CELLS and _meshes_completely(gmsh, dim, domain, size / unit):
            raise InputError(
                f"the mesh size {given_size * unit:.3g} is too coarse for a thin wall or a narrow gap, whose two sides "
                f"cross in the mesh. A mesh size of {size:g} works."
            )
    if message:
        raise InputError(f"gmsh cannot mesh it: {message}. If it has a thin wall, try a smaller mesh size.")
    gmsh.model.mesh.clear()
    for name, value in bounds.items():
        gmsh.option.setNumber(name, value)
    gmsh.model.mesh.generate(dim)


def report_volume(gmsh: ModuleType, dim: int, domain: list[int], unit: float = 1.0) -> None:
    """Warn if the mesh's volume differs from the geometry's by more than VOLUME_ERROR, and suggest a size.

    The search for that size replaces the model's mesh, so the mesh must have been read out before.
    """
    domain = meshed(gmsh, dim, domain)
    exact = exact_volume(gmsh, dim, domain)
    if not exact:
        return
    change = _meshed_volume(gmsh, dim, domain) / exact - 1
    if abs(change) <= VOLUME_ERROR:
        return
    error = abs(change)
    size = min(gmsh.option.getNumber("Mesh.MeshSizeMax"), longest_edge(gmsh)) * unit
    while error > VOLUME_ERROR:
        # The error is O(size²). Aiming at 80% of the limit leaves a margin.
        size = _rounded_down(size * math.sqrt(0.8 * VOLUME_ERROR / error))
        if cells_in(exact, size / unit, dim) > MAX_TRIAL_CELLS or not _meshes_completely(
            gmsh, dim, domain, size / unit
        ):
            break
        error = abs(_meshed_volume(gmsh, dim, domain) / exact - 1)
        if error > abs(change):
            break
    promise = "keeps" if error <= VOLUME_ERROR else "should keep"  # the search may have ended before it tried that size
    note(
        f"the mesh has {abs(change):.1%} {'more' if change > 0 else 'less'} {'volume' if dim == 3 else 'area'} than "
        f"the geometry, since it is too coarse for the curved faces. A mesh size of {size:g} {promise} it to 1%."
    )


def _rounded_down(size: float) -> float:
    """`size` rounded down to two significant digits."""
    step = 10 ** math.floor(math.log10(size) - 1)
    return float(f"{math.floor(size / step) * step:.2g}")


def cylinders_of(gmsh: ModuleType, dim: int, scale: float = 1.0) -> list[Cylinder]:
    """The distinct cylinders (3D) or circles (2D) among the model's surfaces or curves, scaled by `scale`.

    They are recognized from sample points, since a file may store them as splines. A circle has the axis zero.
    """
    cylinders: list[Cylinder] = []
    for tag in tags_in(gmsh, dim - 1):
        if gmsh.model.getType(dim - 1, tag).startswith(("Plane", "Line", "Discrete", "Partition", "Unknown")):
            continue
        low, high = gmsh.model.getParametrizationBounds(dim - 1, tag)
        # Seven interior values of each parameter, in all combinations, as the flat list that gmsh takes.
        grid = np.ravel(list(itertools.product(*np.linspace(low, high, 9)[1:-1].T)))
        points = scale * np.reshape(gmsh.model.getValue(dim - 1, tag, grid), (-1, 3))[:, :dim]
        if dim == 2:
            axis = np.zeros(2)
        else:  # the direction that is most nearly orthogonal to all normals
            normals = np.reshape(gmsh.model.getNormal(tag, grid), (-1, 3))
            axis = np.linalg.svd(normals)[2][-1]
        cylinder = _fit_cylinder(points, axis)
        if cylinder and not any(known.contains(points, CYLINDER_TOLERANCE).all() for known in cylinders):
            cylinders.append(cylinder)
    return cylinders


def _fit_cylinder(points: np.ndarray, axis: np.ndarray) -> Cylinder | None:
    """The cylinder along `axis` through the points, or None if they lie on none.

    The points are projected along the axis, and the centre c follows from the linear least-squares fit

        |x|² = 2 c·x + constant.
    """
    mean = points.mean(axis=0)
    projected = Cylinder(mean, axis, 0.0).arms(points)  # relative to the mean, without the axial component
    size = np.abs(projected).max()
    if not 0 < size < np.inf:
        return None
    matrix = np.column_stack([2 * projected / size, np.ones(len(points))])
    solution = np.linalg.lstsq(matrix, ((projected / size) ** 2).sum(axis=1), rcond=1e-7)[0]
    centre = size * solution[:-1]
    cylinder = Cylinder(mean + centre, axis, float(np.linalg.norm(projected - centre, axis=1).mean()))
    return cylinder if cylinder.contains(points, CYLINDER_TOLERANCE).all() else None
