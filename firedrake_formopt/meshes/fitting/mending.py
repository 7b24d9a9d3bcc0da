"""Local repair of the few poor cells that the remesher mmg leaves, by vertex relocation and edge collapse.

A cell's grade is its quality over the least acceptable one (see `relative_quality`). For each vertex of a poor cell,
`repaired` tries random positions nearby, and takes the one that maximizes the lowest grade in its star, the cells
around it. The radius ratio of a tetrahedron is 3 · inradius / circumradius, which is 1 if it is regular.

In a `Labelled` mesh, `rows[:-1]` has the marked vertices, edges and facets: the whole boundary, the interfaces between
regions, and their creases and corners. A vertex on none of these is interior. A wall is such a facet that is fixed by
the design space.
"""

from dataclasses import replace

import numpy as np

from ...geometry.simplices import angles, faces, neighbours, radius_ratios
from .features import motion_projectors
from .labelled import Labelled

LEAST_ANGLE = 15.0  # degrees, of an acceptable triangle
LEAST_RATIO = 0.1  # the radius ratio of an acceptable tetrahedron
_TARGET_GRADE = {2: 1.4, 3: 2.0}  # at which the repair stops, by dimension
_ROUNDS = 4  # sweeps over the poor cells
_MAX_CELLS = 3000  # whose vertices are visited in one round, the poorest cells first
_TRIALS = 60  # random positions for each vertex
_MAX_SHIFT = 0.3  # of the mean edge at a vertex: the furthest that one on a surface is moved


def relative_quality(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Each cell's least angle over LEAST_ANGLE in 2D, or its radius ratio over LEAST_RATIO in 3D.

    A cell is poor if its grade is under 1, and inverted if it is negative.
    """
    ratios = radius_ratios(points, cells)
    if points.shape[1] == 3:
        return ratios / LEAST_RATIO
    return np.sign(ratios) * angles(points, cells).min(axis=1) / LEAST_ANGLE


def _may_collapse(cells: np.ndarray, alive: np.ndarray, vertex: int, into: int) -> bool:
    """Whether collapsing `vertex` into its neighbour `into` leaves at most two cells at each facet.

    `alive` is a mask of the `cells` that no earlier collapse has removed. Where the surface folds into itself, a
    collapse can give a facet a third cell, though all volumes stay positive.
    """
    corners = ((cells == vertex) | (cells == into)).sum(axis=1)
    around = cells[alive & (corners == 1)]
    merged = np.where(around == vertex, into, around)
    return bool(neighbours(faces(merged, cells.shape[1] - 1))[1].max() <= 2)


def repaired(part: Labelled) -> Labelled:
    """The mesh with its poor cells repaired as far as possible. The result is deterministic.

    A vertex on a wall or a crease stays on it. An interior vertex may also be collapsed into a neighbour.
    """
    x = part.points.copy()
    cells = part.cells.copy()
    alive = np.ones(len(part.cells), dtype=bool)
    random = np.random.default_rng(0)
    is_interior = np.ones(len(x), dtype=bool)
    target = _TARGET_GRADE[part.dim]
    for rows in part.rows[:-1]:
        is_interior[rows] = False
    projectors = motion_projectors(part, np.arange(len(x)))  # on the directions in which each vertex may move
    near = np.arange(len(cells))  # the cells to examine: all, and then those around the last round's vertices
    for _ in range(_ROUNDS):
        near = near[alive[near]]
        cell_grades = relative_quality(x, cells[near])
        poorest = near[np.argsort(cell_grades)[: min(_MAX_CELLS, (cell_grades < target).sum())]]
        vertices = np.unique(cells[poorest])
        near = np.flatnonzero(alive & np.isin(cells, vertices).any(axis=1))
        for v in vertices[np.argsort(~is_interior[vertices], kind="stable")]:  # the interior ones first
            star = near[alive[near] & (cells[near] == v).any(axis=1)]
            if not len(star):
                continue
            current_grade = relative_quality(x, cells[star]).min()
            if current_grade >= target:
                continue
            adjacent = np.setdiff1d(cells[star], v)
            length = np.linalg.norm(x[adjacent] - x[v], axis=1).mean()
            # Gaussian steps, whose scale rises from 1% to 25% of the mean edge at the vertex.
            step_scales = np.geomspace(0.01, 0.25, _TRIALS)[:, None]
            steps = random.normal(size=(_TRIALS, part.dim)) * step_scales * length @ projectors[v]
            steps = steps[
                is_interior[v] | (np.linalg.norm(x[v] + steps - part.points[v], axis=1) < _MAX_SHIFT * length)
            ]
            # The candidates are the random positions and then, for an interior vertex, those of its neighbours.
            candidates = np.concatenate([x[v] + steps, x[adjacent] if is_interior[v] else x[[v]]])
            # The star with v at each candidate, of shape (candidates, cells, dim + 1, dim). Each of these cells is
            # graded with vertices of its own.
            corners = np.where((cells[star] == v)[..., None], candidates[:, None, None], x[cells[star]])
            flat = corners.reshape(-1, part.dim)
            trial_grades = relative_quality(flat, np.arange(len(flat)).reshape(-1, part.dim + 1)).reshape(
                len(candidates), -1
            )
            if is_interior[v]:
                # The cells that a collapse removes do not count.
                removed = (cells[star] == adjacent[:, None, None]).any(axis=2)
                trial_grades[len(steps) :][removed] = np.inf
            # The cap makes all positions tie that reach the target, and then the first wins, whose step scale is least.
            scores = trial_grades.min(axis=1).clip(max=target)
            best = scores.argmax()
            if scores[best] <= current_grade:
                continue
            if best < len(steps):
                x[v] = candidates[best]
            elif is_interior[v] and _may_collapse(cells, alive, v, adjacent[best - len(steps)]):
                cells[star] = np.where(cells[star] == v, adjacent[best - len(steps)], cells[star])
                alive[star[removed[best - len(steps)]]] = False
    return replace(part, points=x).with_rows(-1, cells[alive], part.labels[-1][alive]).pruned()
