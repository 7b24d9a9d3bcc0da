"""One pass of the remesher mmg."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ...geometry.arrays import row_ids, search_tree
from ...geometry.simplices import faces, find, measures, neighbours
from .labelled import SEAM, Labelled

GRADATION = 1.5  # the most that neighbouring edges differ by


def remeshed(part: Labelled, sizes: np.ndarray, deviation: float) -> Labelled:
    """With edges of about the `sizes` at the vertices, and shorter where a surface would deviate by more."""
    if part.dim == 2:
        part, sizes = _halved(part, sizes)
    for change in (1.0, 0.9):  # mmg gives up at rare constellations, which other sizes avoid
        with suppress(RuntimeError):
            return _remeshed(part, change * sizes, change * deviation)
    return _remeshed(part, sizes, deviation, noswap=1)


def _remeshed(part: Labelled, sizes: np.ndarray, deviation: float, **options: int) -> Labelled:
    import mmgpy

    names = ("edges", "triangles", "tetrahedra")[: part.dim]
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
        options["opnbdy"] = int(len(loose) > 0)
        mesh.set_required_triangles(seams)
        mesh.set_ridge_edges(np.arange(len(part.rows[1]), dtype=np.int32))
        corners = np.union1d(corners, _junctions(part))
    mesh.set_corners(corners.astype(np.int32))
    mesh.set_required_vertices(corners.astype(np.int32))
    mesh["metric"] = sizes[:, None]
    limits = {"hmin": sizes.min() / 2, "hmax": 1.5 * sizes.max(), "hausd": deviation, "hgrad": GRADATION}
    # All creases are given, so mmg is to find none: it would take the roughness of the cut for some.
    mesh.remesh(**limits, **options, angle=0, nosizreq=1, hgradreq=-1, verbose=-1)
    points = mesh.get_vertices()
    gaps, found = search_tree(points).query(part.points[part.rows[0]])
    if gaps.max(initial=0) > 1e-6 * sizes.min():
        raise RuntimeError("mmg lost a corner")
    new = replace(part, points=points).with_rows(0, found, part.labels[0])
    for k, name in enumerate(names, 1):
        rows, refs = getattr(mesh, f"get_{name}_with_refs")()
        known = np.flatnonzero(np.isin(refs - 1, part.labels[k]))
        if k < part.dim:  # an inner edge may come twice
            known = known[np.unique(row_ids(rows[known]), return_index=True)[1]]
        new = new.with_rows(k, rows[known].astype(np.int64), refs[known] - 1)
    return new


def _halved(part: Labelled, sizes: np.ndarray) -> tuple[Labelled, np.ndarray]:
    """In 2D, mmg keeps a loose edge only as it is. So those that are too long are halved here, one to a triangle."""
    loose = _loose_facets(part)
    loose = loose[measures(part.points, part.rows[1][loose]) > 1.5 * sizes[part.rows[1][loose]].mean(axis=1)]
    cells = part.cells.copy()
    edges = part.rows[1].copy()
    touched = np.zeros(len(cells), dtype=bool)
    for edge in loose:
        a, b = edges[edge]
        middle = len(part.points)
        if (
            touched[pair := np.flatnonzero(np.isin(cells[: len(touched)], (a, b)).sum(axis=1) == 2)].any()
            or len(pair) < 2
        ):
            continue
        touched[pair] = True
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
    """Those within a region, which mmg keeps only if told to. That makes it fail more often."""
    sides = faces(part.cells, part.dim)
    pairs = neighbours(sides)[0]
    left, right = part.labels[-1][pairs // (part.dim + 1)].T
    return np.flatnonzero(find(part.rows[-2], sides[pairs[left == right, 0]]) >= 0)


def _junctions(part: Labelled) -> np.ndarray:
    ends = part.rows[1].reshape(-1, 1)
    pairs, counts = neighbours(ends)
    left, right = part.labels[1][pairs // 2].T
    return np.append(ends[counts != 2], ends[pairs[left != right, 0]])
