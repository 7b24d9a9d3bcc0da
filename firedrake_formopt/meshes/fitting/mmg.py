"""One pass of the remesher mmg over a labelled mesh, through the package mmgpy.

The labels travel as mmg's references, which are the labels plus 1. Labelled edges are ridges in 3D, and labelled
vertices and the facets on periodic sides (SEAM) are required, which means that mmg leaves them as they are. A loose
facet is a labelled one with the same region on both sides. Callers run this in a child process, since mmg may crash.

A `Labelled` mesh lists its simplices of dimension k in `rows[k]`, as rows of vertices: all cells, and of lower
dimension those that carry a key, such as a boundary's tag. `labels[k]` numbers each one's set of keys. Dimension -1
means the cells, and -2 the facets. A cell's label identifies its region.
"""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ...geometry.arrays import row_ids, search_tree
from ...geometry.simplices import faces, find, measures, neighbours
from .labelled import SEAM, Labelled

GRADATION = 1.5  # the largest ratio between the lengths of neighbouring edges


def remeshed(part: Labelled, sizes: np.ndarray, deviation: float) -> Labelled:
    """Remesh with edges of about the `sizes`, given at the vertices. Raises RuntimeError if mmg fails three times.

    Edges are shorter where a surface would otherwise move by more than `deviation`, mmg's Hausdorff distance.
    """
    if part.dim == 2:
        part, sizes = _bisect_loose_edges(part, sizes)
    for factor in (1.0, 0.9):  # mmg gives up at rare configurations, which other sizes avoid
        with suppress(RuntimeError):
            return _run_mmg(part, factor * sizes, factor * deviation)
    return _run_mmg(part, sizes, deviation, noswap=1)


def _run_mmg(part: Labelled, sizes: np.ndarray, deviation: float, **options: int) -> Labelled:
    """Call mmg once, with these further `options`, and read the labels back."""
    import mmgpy

    names = ("edges", "triangles", "tetrahedra")[: part.dim]
    # The two classes have different methods, and only those of the right dimension are called.
    mesh: Any = mmgpy.MmgMesh2D() if part.dim == 2 else mmgpy.MmgMesh3D()
    mesh.set_mesh_size(vertices=len(part.points), **{name: len(part.rows[k]) for k, name in enumerate(names, 1)})
    mesh.set_vertices(part.points)
    for k, name in enumerate(names, 1):
        if len(part.rows[k]):
            getattr(mesh, f"set_{name}")(part.rows[k].astype(np.int32), part.labels[k] + 1)
    corners = part.rows[0].ravel()
    loose = _loose_facets(part)
    seams = np.flatnonzero(part.has(SEAM, -2)).astype(np.int32)
    if part.dim == 2:
        mesh.set_required_edges(np.union1d(loose, seams).astype(np.int32))
    else:
        # The option "open boundary" makes mmg keep the loose facets.
        options["opnbdy"] = int(len(loose) > 0)
        mesh.set_required_triangles(seams)
        mesh.set_ridge_edges(np.arange(len(part.rows[1]), dtype=np.int32))
        corners = np.union1d(corners, _junctions(part))
    mesh.set_corners(corners.astype(np.int32))
    mesh.set_required_vertices(corners.astype(np.int32))
    mesh["metric"] = sizes[:, None]
    limits = {"hmin": sizes.min() / 2, "hmax": 1.5 * sizes.max(), "hausd": deviation, "hgrad": GRADATION}
    # All creases are given, so mmg's own detection is off: it would take the roughness of the cut for creases.
    # The options nosizreq and hgradreq keep the required entities from imposing their own sizes on the mesh nearby.
    mesh.remesh(**limits, **options, angle=0, nosizreq=1, hgradreq=-1, verbose=-1)
    points = mesh.get_vertices()
    # mmg renumbers the vertices, so the labelled ones are found again by position.
    gaps, new_corners = search_tree(points).query(part.points[part.rows[0]])
    if gaps.max(initial=0) > 1e-6 * sizes.min():
        raise RuntimeError("mmg lost a corner")
    new = replace(part, points=points).with_rows(0, new_corners, part.labels[0])
    for k, name in enumerate(names, 1):
        rows, refs = getattr(mesh, f"get_{name}_with_refs")()
        # mmg also returns boundary entities of its own, whose references are no labels.
        known = np.flatnonzero(np.isin(refs - 1, part.labels[k]))
        if k < part.dim:  # an inner edge may come twice
            known = known[np.unique(row_ids(rows[known]), return_index=True)[1]]
        new = new.with_rows(k, rows[known].astype(np.int64), refs[known] - 1)
    return new


def _bisect_loose_edges(part: Labelled, sizes: np.ndarray) -> tuple[Labelled, np.ndarray]:
    """Bisect the loose edges that are too long, at most one in each triangle. Return the new mesh and sizes.

    In 2D, mmg keeps a loose edge only as it is, and so cannot refine it.
    """
    loose = _loose_facets(part)
    loose = loose[measures(part.points, part.rows[1][loose]) > 1.5 * sizes[part.rows[1][loose]].mean(axis=1)]
    cells = part.cells.copy()
    edges = part.rows[1].copy()
    touched = np.zeros(len(cells), dtype=bool)
    for edge in loose:
        a, b = edges[edge]
        middle = len(part.points)
        pair = np.flatnonzero(np.isin(cells[: len(touched)], (a, b)).sum(axis=1) == 2)  # the triangles at the edge
        if touched[pair].any() or len(pair) < 2:
            continue
        touched[pair] = True
        # The edge and its two triangles keep their halves at a, and the halves at b are appended.
        edges[edge, 1] = middle
        cells = np.concatenate([cells, np.where(cells[pair] == a, middle, cells[pair])])
        cells[pair] = np.where(cells[pair] == b, middle, cells[pair])
        edges = np.append(edges, [(middle, b)], axis=0)
        part = replace(part, points=np.append(part.points, [part.points[[a, b]].mean(axis=0)], axis=0))
        part = part.with_rows(2, cells, np.append(part.labels[2], part.labels[2][pair]))
        part = part.with_rows(1, edges, np.append(part.labels[1], part.labels[1][edge]))
        sizes = np.append(sizes, sizes[[a, b]].mean())
    return part, sizes


def _loose_facets(part: Labelled) -> np.ndarray:
    """The indices of the labelled facets within a region.

    mmg keeps those only if told to, and that makes it fail more often.
    """
    sides = faces(part.cells, part.dim)
    pairs = neighbours(sides)[0]
    left, right = part.labels[-1][pairs // (part.dim + 1)].T
    return np.flatnonzero(find(part.rows[-2], sides[pairs[left == right, 0]]) >= 0)


def _junctions(part: Labelled) -> np.ndarray:
    """The vertices at which the labelled edges end, branch or change their label."""
    ends = part.rows[1].reshape(-1, 1)
    pairs, counts = neighbours(ends)
    left, right = part.labels[1][pairs // 2].T
    return np.append(ends[counts != 2], ends[pairs[left != right, 0]])
