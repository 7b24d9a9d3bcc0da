"""A watertight STL, whose inside is meshed."""

import math
import re
from types import ModuleType

import numpy as np

from ..errors import InputError
from ..geometry.arrays import row_ids, search_tree, signed_volumes
from .contents import Contents, note
from .gmsh_model import mesh_of, side_groups, tags_in
from .gmsh_process import in_gmsh
from .memory import require_memory
from .text import narrowed

CREASE = math.radians(25)  # a sharper edge stays an edge
_BINARY = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])


def read_stl(content: bytes, size: float | None) -> Contents:
    points, triangles = _welded(_corners(content))
    shells = _shells(points, triangles)
    solids = _nested(points, shells)
    volumes = [abs(_enclosed(points, shell)) for shell in shells]
    volume = sum(volumes[outer] - sum(volumes[k] for k in cavities) for outer, *cavities in solids)
    if volume <= 1e-12 * np.ptp(points, axis=0).max() ** 3:
        raise InputError("the surface encloses no volume")
    size = size or math.prod(np.ptp(points, axis=0)) ** (1 / 3) / 25
    require_memory(volume, size, 3)
    found = in_gmsh("the surface, which may cut through itself", _fill, points, shells, solids, size)
    if abs(change := np.abs(signed_volumes(found.points, found.cells)).sum() / volume - 1) > 0.02:
        note(f"the mesh's volume differs from the surface's by {change:+.0%}; a smaller mesh_size follows it better")
    return found


def _corners(content: bytes) -> np.ndarray:
    """[triangle, corner, coordinate]. A binary file may begin with "solid" too, so its length decides."""
    count = int.from_bytes(content[80:84], "little")
    if count and 0 <= len(content) - 84 - 50 * count < 50:
        corners = np.frombuffer(content, _BINARY, count, 84)["corners"].astype(float)
    else:
        text = narrowed(content).lower()
        rows = re.findall(rb"(?<!\S)vertex\s+([-+.\d]\S*)\s+(\S+)\s+(\S+)", text)
        try:
            corners = np.array([[float(x.replace(b",", b".")) for x in row] for row in rows]).reshape(-1, 3, 3)
        except ValueError:
            corners = np.zeros((0, 3, 3))
    if not len(corners) or not np.isfinite(corners).all():
        raise InputError("the file is truncated, damaged or no STL")
    return corners


def _components(pairs: np.ndarray, size: int) -> np.ndarray:
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    return connected_components(coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(size, size)), directed=False)[1]


def _welded(corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An STL repeats each point, and not always to the last digit."""
    points, numbers = np.unique(corners.reshape(-1, 3), axis=0, return_inverse=True)
    near = search_tree(points).query_pairs(1e-6 * np.ptp(points, axis=0).max(), output_type="ndarray")
    _, first, same = np.unique(_components(near, len(points)), return_index=True, return_inverse=True)
    triangles = same[numbers].reshape(-1, 3)
    triangles = triangles[np.diff(np.sort(triangles, axis=1), axis=1).all(axis=1)]
    if not len(triangles):
        raise InputError("the surface encloses no volume")
    return points[first], triangles[np.sort(np.unique(row_ids(triangles), return_index=True)[1])]


def _shells(points: np.ndarray, triangles: np.ndarray) -> list[np.ndarray]:
    """The closed surfaces, each with its triangles turned alike."""
    edges = triangles[:, [(0, 1), (1, 2), (2, 0)]].reshape(-1, 2)
    count = len(triangles)
    ids = row_ids(edges)
    if len(bad := np.flatnonzero(np.bincount(ids)[ids] != 2)):
        raise InputError(
            f"the surface is not watertight: {len(np.unique(ids[bad]))} edge(s) do not join exactly two triangles, "
            f"one of them at {points[edges[bad[0]]].mean(axis=0).round(6).tolist()}. Close or repair it."
        )
    a, b = np.argsort(ids, kind="stable").reshape(-1, 2).T
    # A graph of the triangles as they are and turned over: those that agree on their common edge are linked.
    opposed = edges[a, 0] == edges[b, 0]
    links = [np.column_stack([a // 3 + count * side, b // 3 + count * (opposed ^ side)]) for side in (False, True)]
    own, turned = _components(np.concatenate(links), 2 * count).reshape(2, count)
    triangles = np.where((turned < own)[:, None], triangles[:, ::-1], triangles)
    shell_of = np.minimum(own, turned)
    return [triangles[shell_of == shell] for shell in np.unique(shell_of)]


def _enclosed(points: np.ndarray, shell: np.ndarray) -> float:
    return float(np.linalg.det(points[shell] - points[shell[0, 0]]).sum() / 6)


def _nested(points: np.ndarray, shells: list[np.ndarray]) -> list[list[int]]:
    """For each solid, its outer shell and then its cavities."""
    around = [
        {j for j, other in enumerate(shells) if j != k and _contains(points[other], points[shell[0]].mean(axis=0))}
        for k, shell in enumerate(shells)
    ]
    return [
        [k, *(j for j, theirs in enumerate(around) if theirs == outside | {k})]
        for k, outside in enumerate(around)
        if len(outside) % 2 == 0
    ]


def _contains(corners: np.ndarray, point: np.ndarray) -> bool:
    """By the solid angle under which the point sees the triangles."""
    rays = (corners - point) / np.linalg.norm(corners - point, axis=2, keepdims=True).clip(1e-300)
    half_angles = np.arctan2(np.linalg.det(rays), 1 + (rays * np.roll(rays, 1, axis=1)).sum(axis=(1, 2)))
    return bool(abs(half_angles.sum()) > 1.5 * np.pi)


def _fill(
    gmsh: ModuleType, points: np.ndarray, shells: list[np.ndarray], solids: list[list[int]], size: float
) -> Contents:
    """The surface is cut at its creases into patches, which are meshed anew."""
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
        if len(own := mesh.getBarycenters(2, patch, False, True)):
            patches[shell_of[centres.query(own[:3])[1]]].append(patch)
    mesh.createGeometry()
    volumes = [model.geo.addVolume([model.geo.addSurfaceLoop(patches[k]) for k in solid]) for solid in solids]
    model.geo.synchronize()
    gmsh.option.setNumber("Mesh.MeshSizeMin", size)
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    mesh.generate(3)
    if not all(len(mesh.getElementTypes(3, volume)) for volume in volumes):
        raise InputError("gmsh cannot fill the surface. It may cut through itself, or need a smaller mesh_size.")
    return mesh_of(gmsh, 3, volumes, side_groups(gmsh, 3), [])
