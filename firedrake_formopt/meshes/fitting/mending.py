"""The few poor cells that mmg leaves, mended one vertex at a time."""

from dataclasses import replace

import numpy as np

from ...geometry.simplices import angles, faces, neighbours, radius_ratios
from .features import freedom
from .labelled import Labelled

LEAST_ANGLE = 15.0
LEAST_RATIO = 0.1
_AIM = {2: 1.4, 3: 2.0}  # the grade that mending stops at
_MOST = 3000  # vertices in one round
_SHIFT = 0.3  # of the mean edge at a vertex: the furthest that one on a surface is moved


def grades(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """A cell's least angle in 2D and its radius ratio in 3D, over the least that is wanted. Under 1, it is poor."""
    ratios = radius_ratios(points, cells)
    if points.shape[1] == 3:
        return ratios / LEAST_RATIO
    return np.sign(ratios) * angles(points, cells).min(axis=1) / LEAST_ANGLE


def _may_merge(cells: np.ndarray, alive: np.ndarray, vertex: int, into: int) -> bool:
    """Where the surface folds into itself, a merge can give a facet a third cell, though all volumes stay positive."""
    corners = ((cells == vertex) | (cells == into)).sum(axis=1)
    around = cells[alive & (corners == 1)]
    merged = np.where(around == vertex, into, around)
    return bool(neighbours(faces(merged, cells.shape[1] - 1))[1].max() <= 2)


def mended(part: Labelled) -> Labelled:
    """Each vertex of a poor cell takes the best of some places nearby. An inner one may also merge with a neighbour."""
    x = part.points.copy()
    cells = part.cells.copy()
    alive = np.ones(len(part.cells), dtype=bool)
    random = np.random.default_rng(0)
    inner = np.ones(len(x), dtype=bool)
    aim = _AIM[part.dim]
    for rows in part.rows[:-1]:
        inner[rows] = False
    ways = freedom(part, np.arange(len(x)))
    near = np.arange(len(cells))
    for _ in range(4):
        near = near[alive[near]]
        marks = grades(x, cells[near])
        vertices = np.unique(cells[near[np.argsort(marks)[: min(_MOST, (marks < aim).sum())]]])
        near = np.flatnonzero(alive & np.isin(cells, vertices).any(axis=1))
        for v in vertices[np.argsort(~inner[vertices], kind="stable")]:
            star = near[alive[near] & (cells[near] == v).any(axis=1)]
            if not len(star) or (now := grades(x, cells[star]).min()) >= aim:
                continue
            others = np.setdiff1d(cells[star], v)
            length = np.linalg.norm(x[others] - x[v], axis=1).mean()
            steps = random.normal(size=(60, part.dim)) * np.geomspace(0.01, 0.25, 60)[:, None] * length @ ways[v]
            steps = steps[inner[v] | (np.linalg.norm(x[v] + steps - part.points[v], axis=1) < _SHIFT * length)]
            places = np.concatenate([x[v] + steps, x[others] if inner[v] else x[[v]]])
            corners = np.where((cells[star] == v)[..., None], places[:, None, None], x[cells[star]])
            flat = corners.reshape(-1, part.dim)
            tried = grades(flat, np.arange(len(flat)).reshape(-1, part.dim + 1)).reshape(len(places), -1)
            if inner[v]:
                tried[len(steps) :][gone := (cells[star] == others[:, None, None]).any(axis=2)] = np.inf
            # Of the places that are good enough, the first is the nearest.
            scores = tried.min(axis=1).clip(max=aim)
            if scores[best := scores.argmax()] <= now:
                continue
            if best < len(steps):
                x[v] = places[best]
            elif inner[v] and _may_merge(cells, alive, v, others[best - len(steps)]):
                cells[star] = np.where(cells[star] == v, others[best - len(steps)], cells[star])
                alive[star[gone[best - len(steps)]]] = False
    return replace(part, points=x).with_rows(-1, cells[alive], part.labels[-1][alive]).pruned()
