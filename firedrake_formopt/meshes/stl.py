"""Meshing the inside of a watertight STL surface with tetrahedra, for `files.load_mesh`.

The steps are:

1. Read the triangles, and weld coincident corners.
2. Split them into shells, which are closed connected surfaces, and orient each consistently.
3. Group the shells into solids: an outer shell with the shells of its cavities.
4. Let gmsh split the surface at its creases, remesh the patches and fill the solids.
"""

import math
import re
from types import ModuleType

import numpy as np

from ..errors import InputError
from ..geometry.arrays import row_ids, search_tree, signed_volumes
from ..geometry.simplices import components
from .contents import Contents, note
from .gmsh_model import mesh_of, set_size, side_groups, tags_in
from .gmsh_process import in_gmsh
from .memory import require_memory
from .text import as_narrow_bytes

CREASE = math.radians(25)  # the feature angle: an edge at which the normal turns by more is kept
_BINARY = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])
_HEADER_BYTES = 84  # of a binary file: 80 bytes of text, and the count of triangles
_DEFAULT_CELLS_ACROSS = 25  # along the geometric mean of the bounding box's sides
_VOLUME_ERROR = 0.02  # the relative error of the mesh's volume above which the user is warned


def read_stl(content: bytes, size: float | None) -> Contents:
    """Mesh the solid that an STL file's bytes bound, with cells of `size` or of a default size."""
    points, triangles = _welded(_corners(content))
    shells = _shells(points, triangles)
    solids = _nested(points, shells)
    volumes = [abs(_enclosed_volume(points, shell)) for shell in shells]
    volume = sum(volumes[outer] - sum(volumes[k] for k in cavities) for outer, *cavities in solids)
    if volume <= 1e-12 * np.ptp(points, axis=0).max() ** 3:
        raise InputError("the surface encloses no volume")
    size = size or math.prod(np.ptp(points, axis=0)) ** (1 / 3) / _DEFAULT_CELLS_ACROSS
    require_memory(volume, size, 3)
    contents = in_gmsh("the surface, which may cut through itself", _fill, points, shells, solids, size)
    change = np.abs(signed_volumes(contents.points, contents.cells)).sum() / volume - 1
    if abs(change) > _VOLUME_ERROR:
        note(f"the mesh's volume differs from the surface's by {change:+.0%}; a smaller mesh_size follows it better")
    return contents


def _corners(content: bytes) -> np.ndarray:
    """The corners in a text or binary STL, of shape (triangles, 3 corners, 3 coordinates).

    A binary file may begin with "solid" too, so its length decides.
    """
    count = int.from_bytes(content[80:_HEADER_BYTES], "little")
    surplus = len(content) - _HEADER_BYTES - _BINARY.itemsize * count
    if count and 0 <= surplus < _BINARY.itemsize:
        corners = np.frombuffer(content, _BINARY, count, _HEADER_BYTES)["corners"].astype(float)
    else:
        text = as_narrow_bytes(content).lower()
        rows = re.findall(rb"(?<!\S)vertex\s+([-+.\d]\S*)\s+(\S+)\s+(\S+)", text)
        try:
            corners = np.array([[float(x.replace(b",", b".")) for x in row] for row in rows]).reshape(-1, 3, 3)
        except ValueError:
            corners = np.zeros((0, 3, 3))
    if not len(corners) or not np.isfinite(corners).all():
        raise InputError("the file is truncated, damaged or no STL")
    return corners


def _welded(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct points, and the triangles as rows of their indices, without degenerate or repeated ones.

    An STL repeats each point, and not always to the last digit, so points are merged within a tolerance.
    """
    points, numbers = np.unique(corners.reshape(-1, 3), axis=0, return_inverse=True)
    near = search_tree(points).query_pairs(1e-6 * np.ptp(points, axis=0).max(), output_type="ndarray")
    _, first, same = np.unique(components(near, len(points)), return_index=True, return_inverse=True)
    triangles = same[numbers].reshape(-1, 3)
    triangles = triangles[np.diff(np.sort(triangles, axis=1), axis=1).all(axis=1)]
    if not len(triangles):
        raise InputError("the surface encloses no volume")
    return points[first], triangles[np.sort(np.unique(row_ids(triangles), return_index=True)[1])]


def _shells(points: np.ndarray, triangles: np.ndarray) -> list[np.ndarray]:
    """The triangles of each closed connected surface, consistently oriented."""
    edges = triangles[:, [(0, 1), (1, 2), (2, 0)]].reshape(-1, 2)
    count = len(triangles)
    ids = row_ids(edges)
    bad = np.flatnonzero(np.bincount(ids)[ids] != 2)
    if len(bad):
        raise InputError(
            f"the surface is not watertight: {len(np.unique(ids[bad]))} edge(s) do not join exactly two triangles, "
            f"one of them at {points[edges[bad[0]]].mean(axis=0).round(6).tolist()}. Close or repair it."
        )
    # The two half-edges of each edge. Half-edge i belongs to triangle i // 3.
    a, b = np.argsort(ids, kind="stable").reshape(-1, 2).T
    # In a graph, node t is triangle t as given, and node count + t is that triangle flipped. Neighbours are linked if
    # they are oriented alike, that is, run through their common edge in opposite directions. Each shell then gives two
    # connected components, one for each of its orientations, and the one with the lower number is taken.
    disagree = edges[a, 0] == edges[b, 0]
    links = [np.column_stack([a // 3 + count * side, b // 3 + count * (disagree ^ side)]) for side in (False, True)]
    as_given, flipped = components(np.concatenate(links), 2 * count).reshape(2, count)
    triangles = np.where((flipped < as_given)[:, None], triangles[:, ::-1], triangles)
    shell_of = np.minimum(as_given, flipped)
    return [triangles[shell_of == shell] for shell in np.unique(shell_of)]


def _enclosed_volume(points: np.ndarray, shell: np.ndarray) -> float:
    """The signed volume inside an oriented shell, by the divergence theorem."""
    return float(np.linalg.det(points[shell] - points[shell[0, 0]]).sum() / 6)


def _nested(points: np.ndarray, shells: list[np.ndarray]) -> list[list[int]]:
    """For each solid, the indices of its outer shell and then of its cavities.

    A shell is an outer one if an even number of others contain it.
    """
    containers = [
        {j for j, other in enumerate(shells) if j != k and _contains(points[other], points[shell[0]].mean(axis=0))}
        for k, shell in enumerate(shells)
    ]
    return [
        [k, *(j for j, other_containers in enumerate(containers) if other_containers == own_containers | {k})]
        for k, own_containers in enumerate(containers)
        if len(own_containers) % 2 == 0
    ]


def _contains(corners: np.ndarray, point: np.ndarray) -> bool:
    """Whether a point lies inside the shell with these `corners`, by the solid angle that the shell subtends there.

    With unit vectors a, b and c from the point to its corners, a triangle subtends the signed solid angle Ω with

        tan(Ω/2) = det(a, b, c) / (1 + a·b + b·c + c·a).

    The half angles add up to ±2π for a point inside, and to 0 for one outside.
    """
    rays = (corners - point) / np.linalg.norm(corners - point, axis=2, keepdims=True).clip(1e-300)
    half_angles = np.arctan2(np.linalg.det(rays), 1 + (rays * np.roll(rays, 1, axis=1)).sum(axis=(1, 2)))
    return bool(abs(half_angles.sum()) > 1.5 * np.pi)


def _fill(
    gmsh: ModuleType, points: np.ndarray, shells: list[np.ndarray], solids: list[list[int]], size: float
) -> Contents:
    """The gmsh job: split the surface at its creases into patches, remesh those, and fill the solids."""
    model = gmsh.model
    mesh = gmsh.model.mesh
    surface = model.addDiscreteEntity(2)
    mesh.addNodes(2, surface, np.arange(len(points)) + 1, points.ravel())
    mesh.addElementsByType(surface, 2, [], np.concatenate(shells).ravel() + 1)
    mesh.classifySurfaces(CREASE, True, True, CREASE)
    centres = search_tree(points[np.concatenate(shells)].mean(axis=1))
    shell_of = np.repeat(np.arange(len(shells)), [len(shell) for shell in shells])
    patches: list[list[int]] = [[] for _ in shells]
    for patch in tags_in(gmsh, 2):
        barycentres = mesh.getBarycenters(2, patch, False, True)
        if len(barycentres):
            nearest_triangle = centres.query(barycentres[:3])[1]
            patches[shell_of[nearest_triangle]].append(patch)
    mesh.createGeometry()
    volumes = [model.geo.addVolume([model.geo.addSurfaceLoop(patches[k]) for k in solid]) for solid in solids]
    model.geo.synchronize()
    set_size(gmsh, size)
    mesh.generate(3)
    if not all(len(mesh.getElementTypes(3, volume)) for volume in volumes):
        raise InputError("gmsh cannot fill the surface. It may cut through itself, or need a smaller mesh_size.")
    return mesh_of(gmsh, 3, volumes, side_groups(gmsh, 3), [])
