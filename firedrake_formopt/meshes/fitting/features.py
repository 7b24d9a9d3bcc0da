"""What a remesher must keep of the design space: its walls, their creases, and the corners of those."""

import numpy as np

from ...geometry.simplices import components, faces, find, neighbours, slopes, summed, unit
from .labelled import SHARP, WALL, Labelled

CREASE = 30  # degrees; a wall that turns by less is taken for a curved one, unless it is flat on one side
_FLAT = 0.05  # degrees, which allows for coordinates of six digits


def with_features(mesh: Labelled, crease: float) -> Labelled:
    sides = faces(mesh.cells, mesh.dim)
    pairs, counts = neighbours(sides)
    left, right = mesh.labels[-1][pairs // (mesh.dim + 1)].T
    walls = [sides[counts == 1], sides[pairs[left != right, 0]], mesh.rows[-2]]
    mesh = mesh.marked(-2, {WALL: np.concatenate(walls)})
    if mesh.dim == 3:
        mesh = _edges_on_walls(mesh)
    for k in range(mesh.dim - 1, 0, -1):
        found = creases(mesh.points, mesh.rows[k], mesh.labels[k], crease)
        mesh = mesh.marked(k - 1, {SHARP: np.concatenate([found, mesh.rows[k - 1]])})
    return mesh


def _edges_on_walls(mesh: Labelled) -> Labelled:
    """mmg keeps no line through the inside, so its vertices stand for it."""
    on_wall = find(mesh.rows[1], faces(mesh.rows[2], 2)) >= 0
    keys = {key for label in np.unique(mesh.labels[1][~on_wall]) for key in mesh.kinds[label]}
    ends = {key: mesh.rows[1][~on_wall & mesh.has(key, 1)].reshape(-1, 1) for key in sorted(keys, key=repr)}
    return mesh.keeping(1, on_wall).marked(0, ends)


def creases(points: np.ndarray, rows: np.ndarray, labels: np.ndarray, crease: float, flat: float = _FLAT) -> np.ndarray:
    """The sides at which a surface or a line ends, branches, changes its label or has a kink."""
    corners = rows.shape[1]
    sides = faces(rows, corners - 1)
    pairs, counts = neighbours(sides)
    inwards = unit(slopes(points, rows)[:, ::-1].reshape(-1, points.shape[1]))  # from each side into its simplex
    turn = np.degrees(2 * np.arcsin((np.linalg.norm(inwards[pairs].sum(axis=1), axis=1) / 2).clip(max=1)))
    owners = pairs // corners
    plane = components(owners[turn < flat], len(rows))
    beside_plane = (np.bincount(plane)[plane] >= corners)[owners].any(axis=1)
    sharp = (turn > np.where(beside_plane, flat, crease + _FLAT)) | (labels[owners[:, 0]] != labels[owners[:, 1]])
    return np.concatenate([sides[counts != 2], sides[pairs[sharp, 0]]])


def freedom(part: Labelled, vertices: np.ndarray) -> np.ndarray:
    """For these vertices, the projector on the directions in which each may move: along its wall or crease."""
    x = part.points
    ways = np.tile(np.eye(part.dim), (len(part.points), 1, 1))
    for k in range(part.dim - 1, -1, -1):
        rows = part.of(WALL if k == part.dim - 1 else SHARP, k)
        rows = rows[np.isin(rows, vertices).any(axis=1)]
        along = np.einsum("nki,nkj->nij", x[rows] - x[rows[:, :1]], slopes(x, rows))
        axes = np.linalg.eigh(summed(rows, along[:, None], len(x))[on := np.unique(rows)])[1][:, :, part.dim - k :]
        ways[on] = axes @ axes.transpose(0, 2, 1)
    return ways
