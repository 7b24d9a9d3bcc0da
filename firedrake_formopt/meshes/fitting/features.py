"""Feature detection: what a remesher must keep of the design space, namely its walls, their creases and the corners.

A wall is a facet on the boundary, between two regions, or with a tag. A crease is an edge where walls meet at an angle
or change their label, and a corner is such a vertex of the creases (in 2D, of the walls). Walls get the label WALL, and
creases and corners get SHARP. `motion_projectors` tells how a vertex can move without leaving its feature.

The design space is the meshed domain of the optimization. A `Labelled` mesh lists its simplices of dimension k in
`rows[k]`, as rows of vertices: all cells, and of lower dimension those that carry a key, such as a tag or WALL.
`labels[k]` numbers each one's set of keys. Dimension -1 means the cells, and -2 the facets. `neighbours` pairs the
indices of equal rows, and counts how often each row occurs.
"""

import numpy as np

from ...geometry.simplices import barycentric_gradients, components, faces, find, neighbours, summed, unit
from .labelled import SHARP, WALL, Labelled

CREASE = 30  # degrees: where a wall turns by less, it is taken for a smooth one, unless it is flat on one side
_FLAT = 0.05  # degrees: a smaller turn counts as none, which allows for coordinates rounded to six digits


def with_features(mesh: Labelled, crease: float) -> Labelled:
    """The mesh with its features labelled WALL and SHARP. `crease` is the feature angle, in degrees."""
    sides = faces(mesh.cells, mesh.dim)
    pairs, counts = neighbours(sides)
    # The labels of the two cells at each interior facet. Side i belongs to cell i // (dim + 1).
    left, right = mesh.labels[-1][pairs // (mesh.dim + 1)].T
    walls = [sides[counts == 1], sides[pairs[left != right, 0]], mesh.rows[-2]]
    mesh = mesh.marked(-2, {WALL: np.concatenate(walls)})
    if mesh.dim == 3:
        mesh = _edges_on_walls(mesh)
    # In 3D the walls give the creases, and then those give the corners. What has a label already is SHARP too.
    for k in range(mesh.dim - 1, 0, -1):
        sharp = creases(mesh.points, mesh.rows[k], mesh.labels[k], crease)
        mesh = mesh.marked(k - 1, {SHARP: np.concatenate([sharp, mesh.rows[k - 1]])})
    return mesh


def _edges_on_walls(mesh: Labelled) -> Labelled:
    """Keep only the labelled edges that lie on walls, and move the labels of the others to their vertices.

    The remesher mmg preserves no line through the interior, but it does preserve the line's vertices.
    """
    on_wall = find(mesh.rows[1], faces(mesh.rows[2], 2)) >= 0
    keys = {key for label in np.unique(mesh.labels[1][~on_wall]) for key in mesh.kinds[label]}
    ends = {key: mesh.rows[1][~on_wall & mesh.has(key, 1)].reshape(-1, 1) for key in sorted(keys, key=repr)}
    return mesh.keeping(1, on_wall).marked(0, ends)


def creases(points: np.ndarray, rows: np.ndarray, labels: np.ndarray, crease: float, flat: float = _FLAT) -> np.ndarray:
    """The sides at which a surface or a line ends, branches, changes its label or has a kink, as rows of vertices.

    `rows` are its simplices, each with an entry of `labels`. A kink is a turn by more than `crease` degrees, or by more
    than `flat` degrees beside a planar patch.
    """
    corners = rows.shape[1]
    sides = faces(rows, corners - 1)
    pairs, counts = neighbours(sides)
    # The conormal from each side into its simplex is along the gradient of the opposite vertex's barycentric
    # coordinate, and the sides come in the reverse order of those vertices. At a turn by θ, |c₁ + c₂| = 2 sin(θ/2).
    conormals = unit(barycentric_gradients(points, rows)[:, ::-1].reshape(-1, points.shape[1]))
    turning_angles = np.degrees(2 * np.arcsin((np.linalg.norm(conormals[pairs].sum(axis=1), axis=1) / 2).clip(max=1)))
    owners = pairs // corners
    planar_patch = components(owners[turning_angles < flat], len(rows))
    # A patch counts as planar if it has at least three triangles, or two segments.
    beside_plane = (np.bincount(planar_patch)[planar_patch] >= corners)[owners].any(axis=1)
    sharp = (turning_angles > np.where(beside_plane, flat, crease + _FLAT)) | (
        labels[owners[:, 0]] != labels[owners[:, 1]]
    )
    return np.concatenate([sides[counts != 2], sides[pairs[sharp, 0]]])


def motion_projectors(part: Labelled, vertices: np.ndarray) -> np.ndarray:
    """The orthogonal projector on the directions in which each vertex may move, of shape (points, dim, dim).

    It is the identity in the interior and on the free surface, tangential on a wall or a crease, and zero at a corner.
    It is valid only for the given `vertices`.
    """
    x = part.points
    projectors = np.tile(np.eye(part.dim), (len(part.points), 1, 1))
    for k in range(part.dim - 1, -1, -1):
        rows = part.of(WALL if k == part.dim - 1 else SHARP, k)
        rows = rows[np.isin(rows, vertices).any(axis=1)]
        # The tangential gradient of the position, Σ_i x_i ⊗ ∇λ_i, is the projector on a simplex's tangent space.
        tangent_projectors = np.einsum("nki,nkj->nij", x[rows] - x[rows[:, :1]], barycentric_gradients(x, rows))
        # The tangent space at a vertex is spanned by the k leading eigenvectors of its simplices' summed projectors.
        on_feature = np.unique(rows)
        eigenvectors = np.linalg.eigh(summed(rows, tangent_projectors[:, None], len(x))[on_feature])[1]
        axes = eigenvectors[:, :, part.dim - k :]
        projectors[on_feature] = axes @ axes.transpose(0, 2, 1)
    return projectors
