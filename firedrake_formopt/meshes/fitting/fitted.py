"""The body-fitted mesh of the material {φ < 0}, from the design space's mesh and φ at its vertices.

`fit` runs on one rank, in these steps:

1. `labelled` turns the tags and regions into labels, which survive cutting and remeshing.
2. `features.with_features` labels the walls and creases that must be kept.
3. `carving.material_mesh` cuts the cells along φ = 0.
4. `passes.improved` remeshes with mmg and smooths the surface.
5. `require_same_shape` checks the result, and `arrays_of` turns the labels back into tags.

Steps 2 to 4 and the check run in a child process with a time limit, since mmg may crash or hang. If they fail or leave
too many poor cells, they are tried again with other settings.

The design space is the meshed domain on which φ is defined, and its walls are its boundary, the borders of its regions
and its tagged facets. A `Labelled` mesh lists its simplices of dimension k in `rows[k]`, as rows of vertices: all
cells, and of lower dimension those that carry a key, such as ("tag", 3) or CUT, which marks the new boundary.
`labels[k]` numbers each one's set of keys. Dimension -1 means the cells, and -2 the facets. A cell is poor if its least
angle (2D) or its radius ratio (3D) is too small.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ...errors import InputError
from ...geometry.arrays import MeshArrays, search_tree, signed_volumes
from ...geometry.cut import facing_outwards, interface_name, oriented
from ...geometry.simplices import components, faces, find, measures, neighbours, pieces
from ..memory import require_memory_for_cells
from ..processes import Stopped, in_process
from .carving import material_mesh
from .features import CREASE, with_features
from .labelled import CUT, SEAM, Labelled
from .mending import LEAST_ANGLE, LEAST_RATIO, relative_quality
from .passes import POOR_SHARE, improved, poor_share

VOLUME_ERROR = 0.005  # the largest relative change of the material's volume
_NEGLIGIBLE_CLEARANCE = 1e-3  # the distance of an unadjusted cut from walls and corners, as a fraction of an edge
# For each attempt: how near a cut may come to a wall, as a fraction of an edge, and the feature angle in degrees.
# Each attempt changes the geometry less than the one before.
_TRIES = ((0.15, CREASE), (0.06, CREASE), (0.01, 0))


@dataclass(frozen=True)
class Fitted:
    """A body-fitted mesh, as tagged arrays (`mesh`) and with the keys of the marks as labels (`part`).

    `quality_warning` is a warning about the mesh's quality, or empty.
    """

    mesh: MeshArrays
    part: Labelled
    quality_warning: str = ""


def fit(
    mesh: MeshArrays,
    phi: np.ndarray,
    marks: Mapping[tuple[str, int], list[np.ndarray]] | None = None,
    scale: float = 1.0,
) -> Fitted:
    """The body-fitted mesh of {φ < 0}, with cells `scale` times as large as those of `mesh`.

    `phi` has a value at each vertex. `marks` are further labels to carry along: each key has a list with an array for
    each dimension, of vertices, edges, ..., and at last the indices of cells. If mmg fails, the cut cells are the mesh.
    """
    if not (phi < 0).any():
        raise InputError("the design has no material")
    part, warning = cut_out(labelled(mesh, marks or {}), phi, scale)
    return Fitted(arrays_of(part, mesh), part, warning)


def cut_out(bare: Labelled, phi: np.ndarray, scale: float = 1.0) -> tuple[Labelled, str]:
    """The labelled mesh of {φ < 0} in the design space `bare`, and a warning about its quality, or "".

    `bare` has its tags as labels, but its walls and creases are not marked yet. Of at most two successful attempts, the
    one with the smaller share of poor cells is returned.
    """
    if scale < 1:
        require_memory_for_cells((phi[bare.cells] < 0).any(axis=1).sum() / scale**bare.dim, bare.dim)
    # The time limit of each attempt: a minute, and a second for every 300 cells.
    seconds = math.ceil(60 + len(bare.cells) / min(scale, 1) ** bare.dim / 300)
    results = list[Labelled]()
    cause = ""
    for clearance, crease in _TRIES:
        try:
            results.append(in_process(_attempt, bare, phi, clearance, crease, scale, seconds=seconds))
        except Stopped as error:
            cause = cause or str(error)
            if error.timed_out:  # it ran out of time
                break
        else:
            if not _quality_warning(results[-1]) or len(results) > 1:
                break
    if results:
        part = min(results, key=poor_share)
        warning = _quality_warning(part)
        part = replace(part, points=_snapped(part.points, bare.points))
    else:
        part = material_mesh(with_features(bare, CREASE), phi, _NEGLIGIBLE_CLEARANCE)
        warning = (
            f"the remesher failed ({cause}), so the mesh consists of the cut cells, with slivers and a rough surface"
        )
    return part, warning


def labelled(mesh: MeshArrays, marks: Mapping[tuple[str, int], list[np.ndarray]]) -> Labelled:
    """The mesh with labels: ("tag", number) on facets, ("region", number) on cells, and the keys of the `marks`.

    The facets on the sides of a periodic mesh are labelled SEAM.
    """
    space = Labelled.without_labels(mesh.points, oriented(mesh).cells)
    space = space.marked(-1, {("region", tag): cells for tag, cells in mesh.regions.items()})
    for facets in (mesh.facets, mesh.inner_facets):
        space = space.marked(-2, {("tag", tag): rows for tag, rows in facets.items()})
    if mesh.periodic_nodes is not None:
        boundary = space.boundary_facets()
        space = space.marked(-2, {SEAM: boundary[np.isin(boundary, mesh.periodic_nodes).all(axis=1)]})
        space = replace(space, periodic_ids=components(mesh.periodic_nodes, len(mesh.points)))
    for k in range(mesh.dim + 1):
        space = space.marked(k, {key: rows[k] for key, rows in marks.items()})
    return space


def _attempt(bare: Labelled, phi: np.ndarray, clearance: float, crease: float, scale: float) -> Labelled:
    """Cut, remesh and check once, with the settings of one of `_TRIES`. This runs in the child process."""
    space = with_features(bare, crease)
    exact = material_mesh(space, phi, _NEGLIGIBLE_CLEARANCE)  # the reference for surface and volume
    cut = material_mesh(space, phi, clearance)
    part = improved(space, cut, exact, scale)
    require_same_shape(part, cut, exact.volume)
    return part


def require_same_shape(part: Labelled, cut: Labelled, volume: float, error: float = VOLUME_ERROR) -> None:
    """Raise RuntimeError unless the remeshed `part` is a valid mesh of the same shape as `cut`.

    mmg may report success with a mesh that is not the one it was given. The volume must be within the relative `error`
    of `volume`, the number of pieces the same, and each tag and region of about the same size.
    """
    if not (signed_volumes(part.points, part.cells) > 0).all():
        raise RuntimeError("a cell is inverted")
    require_conforming(part)
    if not abs(part.volume / volume - 1) < error:
        raise RuntimeError(f"the volume changed by {part.volume / volume - 1:.1%}")
    if pieces(part.cells).max() != pieces(cut.cells).max():
        raise RuntimeError("the number of pieces changed")
    if (find(part.boundary_facets(), part.rows[-2]) < 0).any() or len(part.pruned().rows[-2]) < len(part.rows[-2]):
        raise RuntimeError("the facets do not fit the cells")
    for k in range(part.dim + 1):
        # `kinds` has the set of keys of each label. Keys that are tuples are tags, regions and the caller's marks.
        for key in {key for label in np.unique(cut.labels[k]) for key in cut.kinds[label] if isinstance(key, tuple)}:
            before = measures(cut.points, cut.of(key, k)).sum()
            after = measures(part.points, part.of(key, k)).sum()
            # What borders on the free surface gains or loses a little with it: up to 10%, and three of the largest
            # simplices.
            allowance = 3 * measures(cut.points, cut.rows[k]).max() if k > 0 else 0
            if abs(after - before) > 0.1 * before + allowance:
                raise RuntimeError("a boundary or a region changed its size")


def require_conforming(part: Labelled) -> None:
    """Raise RuntimeError if more than two cells share a facet.

    Cells can overlap although all their volumes are positive. Firedrake would then fail on some of its ranks.
    """
    if neighbours(faces(part.cells, part.dim))[1].max() > 2:
        raise RuntimeError("more than two cells share a facet")


def _quality_warning(part: Labelled) -> str:
    """A sentence on the mesh's poor cells if it has too many, or else ""."""
    if poor_share(part) <= POOR_SHARE[part.dim]:
        return ""
    quality = relative_quality(part.points, part.cells)
    worst = part.points[part.cells[quality.argmin()]].mean(axis=0)
    defect = f"an angle under {LEAST_ANGLE:g}°" if part.dim == 2 else f"a radius ratio under {LEAST_RATIO:g}"
    place = ", ".join(f"{x:.6g}" for x in worst)
    return f"{(quality <= 1).sum()} of the fitted mesh's {len(quality)} cells have {defect}, the worst at ({place})"


def _snapped(points: np.ndarray, given: np.ndarray) -> np.ndarray:
    """`points`, with each coordinate that is within rounding error of one in `given` set to that.

    mmg scales the mesh and back, which moves a wall at x = 0 by a rounding error.
    """
    points = points.copy()
    for new, old in zip(points.T, given.T, strict=True):
        old = np.unique(old)
        tolerance = 1e-12 * np.ptp(given, axis=0).max() + 1e-14 * np.abs(old).max()
        near = old[np.searchsorted(old, new - tolerance).clip(max=len(old) - 1)]
        np.copyto(new, near, where=np.abs(new - near) <= tolerance)
    return points


def arrays_of(part: Labelled, space: MeshArrays) -> MeshArrays:
    """Convert a labelled mesh into arrays with the tags of the design space, and the cut as a new boundary."""
    boundary = part.boundary_facets()
    name, cut_tag = interface_name(space)
    tagged = {tag: part.of(("tag", tag), -2) for tag in {**space.facets, **space.inner_facets}}
    tagged[cut_tag] = np.concatenate([part.of(CUT, -2), _open_seams(part, space.shifts()[1:])])
    is_outer = {tag: find(rows, boundary) >= 0 for tag, rows in tagged.items()}
    facets = {
        tag: facing_outwards(rows[is_outer[tag]], boundary) for tag, rows in tagged.items() if is_outer[tag].any()
    }
    inner_facets = {tag: rows[~is_outer[tag]] for tag, rows in tagged.items() if not is_outer[tag].all()}
    regions = {tag: np.flatnonzero(part.has(("region", tag), -1)) for tag in space.regions}
    return MeshArrays(
        part.points,
        part.cells,
        facets,
        {**space.names, name: cut_tag},
        {tag: cells for tag, cells in regions.items() if len(cells)},
        inner_facets,
        dict(space.region_names),
        None if space.periodic_nodes is None else _periodic_pairs(part, space.shifts()[1:]),
        space.source,
    )


def _open_seams(part: Labelled, shifts: np.ndarray) -> np.ndarray:
    """The facets on a periodic side that have no material opposite, since the interface runs along that side.

    `shifts` has the nonzero translations of the periodic domain onto its neighbouring copies, as rows.
    """
    seams = part.of(SEAM, -2)
    if not len(seams):
        return seams
    centres = part.points[seams].mean(axis=1)
    gaps = search_tree(centres).query(centres + shifts[:, None])[0].min(axis=0)
    return seams[gaps > 1e-9 * np.abs(shifts).max()]


def _periodic_pairs(part: Labelled, shifts: np.ndarray) -> np.ndarray:
    """The pairs of vertices on the periodic sides that differ by one of the `shifts`, the lower index first."""
    nodes = np.unique(part.of(SEAM, -2))
    pairs = [np.empty((0, 2), dtype=int)]
    for shift in shifts if len(nodes) else ():
        gaps, nearest = search_tree(part.points[nodes]).query(part.points[nodes] + shift)
        pairs.append(np.column_stack([nodes, nodes[nearest]])[gaps < 1e-9 * np.abs(shifts).max()])
    return np.concatenate([rows[rows[:, 0] < rows[:, 1]] for rows in pairs])
