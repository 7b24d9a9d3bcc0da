"""`polygon_mesh`: gmsh's triangulation of a polygon with holes, after checks of its geometry.

A loop is a closed polygon, as an array of corners of shape (corners, 2) that does not repeat the first.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike

from ..errors import InputError, count, number
from ..geometry.arrays import MeshArrays
from ..geometry.distribute import distribute
from .gmsh_jobs import mesh_polygon
from .gmsh_process import in_gmsh_here
from .memory import require_memory


class _BoundaryPart(NamedTuple):
    """An entry of `boundaries`: its tag in the mesh, the user's name or number, and its edges, counted from 1."""

    tag: int
    key: str | int
    edges: list[int]


def polygon_mesh(
    corners: ArrayLike,
    boundaries: Mapping[Any, Iterable[int]],
    mesh_size: float,
    *,
    holes: Sequence[ArrayLike] = (),
    curves: Sequence[ArrayLike] = (),
    refinements: int = 0,
    comm: MPI.Comm = MPI.COMM_WORLD,
) -> fd.MeshGeometry:
    """Mesh the polygon through `corners` with triangles of size `mesh_size`.

    Edge k runs from corner k to corner k + 1, counting from 1; the edges of the polygons in `holes` continue the
    count. `boundaries` gives the edges of each part, under a name or a tag number. `curves` are closed polygons that
    the mesh follows. Each of the `refinements` cuts every triangle into four. Collective over `comm`.
    """
    size = number("mesh_size", mesh_size, above=0)
    count("refinements", refinements)
    loops = [_loop("the polygon", corners), *(_loop(f"hole {k + 1}", hole) for k, hole in enumerate(holes))]
    embedded = [_loop(f"curve {k + 1}", curve) for k, curve in enumerate(curves)]
    require_simple([*loops, *embedded])
    for loop in [*loops[1:], *embedded]:
        if not _encloses(loops[0], loop[0]) or any(_encloses(hole, loop[0]) for hole in loops[1:] if hole is not loop):
            raise InputError(f"the hole or curve that starts at {loop[0].tolist()} lies outside the domain")
    require_memory(_area(loops[0]) - sum(map(_area, loops[1:])), size / 2**refinements, 2)
    parts = _parts(boundaries, sum(map(len, loops)))

    def make() -> MeshArrays:
        contents = in_gmsh_here("this polygon", mesh_polygon, loops, embedded, size, refinements)
        lines = {group.tag: group.members for group in contents.facets}
        facets = {tag: np.concatenate([lines[edge] for edge in edges]) for tag, _, edges in parts}
        return MeshArrays(
            contents.points, contents.cells, facets, {name: tag for tag, name, _ in parts if isinstance(name, str)}
        )

    return distribute(make, comm)


def _parts(boundaries: object, edges: int) -> list[_BoundaryPart]:
    """Check the user's `boundaries` against the number of `edges`, and give each name an unused tag."""
    if not isinstance(boundaries, Mapping):
        raise InputError("boundaries must be a dict from names to lists of edges, as {'wall': [4]}")
    numbered = [count("a boundary's tag", key, 1) for key in boundaries if not isinstance(key, str)]
    unused_tags = iter(range(max(numbered, default=0) + 1, 2**31))
    parts = []
    for key, listed in boundaries.items():
        chosen = list(listed) if isinstance(listed, Iterable) else [listed]
        if not chosen or any(edge not in range(1, edges + 1) for edge in chosen):
            raise InputError(f"boundary {key!r} lists the edges {chosen}; it needs one or more of 1 to {edges}")
        tag = next(unused_tags) if isinstance(key, str) else int(key)
        parts.append(_BoundaryPart(tag, key, sorted({int(edge) for edge in chosen})))
    return parts


def _loop(name: str, corners: ArrayLike) -> np.ndarray:
    """Check the user's corners, and return them as a loop. `name` is for the error message."""
    try:
        loop = np.array(corners, dtype=float)
    except (TypeError, ValueError):
        loop = np.empty(0)
    if loop.ndim != 2 or loop.shape[1] != 2 or len(loop) < 3 or not np.isfinite(loop).all():
        raise InputError(f"{name} needs three or more corners (x, y) with finite coordinates")
    if np.array_equal(loop[0], loop[-1]):
        raise InputError(f"{name} repeats its first corner at the end; leave that out, the last edge closes the loop")
    return loop


def _cross(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def _area(loop: np.ndarray) -> float:
    """The area inside a loop, by the shoelace formula."""
    return abs(float(_cross(loop - loop[0], np.roll(loop - loop[0], -1, axis=0)).sum())) / 2


def _encloses(loop: np.ndarray, point: np.ndarray) -> bool:
    """Whether a point lies inside a loop, by its winding number."""
    a = loop - point
    b = np.roll(loop, -1, axis=0) - point
    return abs(float(np.arctan2(_cross(a, b), (a * b).sum(axis=1)).sum())) > np.pi


def require_simple(loops: Sequence[np.ndarray]) -> None:
    """Refuse loops whose edges cross or touch, on which gmsh can run for ever. Each edge is tested against all."""
    start = np.concatenate(loops)
    end = np.concatenate([np.roll(loop, -1, axis=0) for loop in loops])
    firsts = np.cumsum([0, *map(len, loops)])
    following = np.concatenate([np.roll(np.arange(a, b), -1) for a, b in zip(firsts, firsts[1:], strict=False)])
    along = end - start
    tolerance = 1e-10 * np.ptp(start, axis=0).max()
    for k in range(len(start)):
        length = np.linalg.norm(along[k])
        if length <= tolerance:
            raise InputError(f"edge {k + 1} has no length: the corner {start[k].tolist()} is repeated")
        offset = start - start[k]
        # The distance of every corner from edge k.
        gap = np.linalg.norm(offset - np.outer((offset @ along[k] / length**2).clip(0, 1), along[k]), axis=1)
        gap[[k, following[k]]] = np.inf
        # Two edges cross if the ends of each lie on opposite sides of the other's line.
        start_heights = _cross(along[k], offset) / length
        end_heights = _cross(along[k], end - start[k]) / length
        crossing = (
            (np.minimum(start_heights, end_heights) < -tolerance)
            & (np.maximum(start_heights, end_heights) > tolerance)
            & (_cross(along, -offset) * _cross(along, end[k] - start) < 0)
        )
        hits = np.flatnonzero(crossing | (gap <= tolerance))
        if len(hits):
            raise InputError(
                f"the polygon crosses or touches itself: edges {k + 1} and {hits[0] + 1} meet. "
                "List the corners in order around the domain."
            )
