"""The body-fitted mesh of {φ < 0}. mmg works in a process of its own, and what it gives is checked."""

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
from .carving import carved
from .features import CREASE, with_features
from .labelled import CUT, SEAM, Labelled
from .mending import LEAST_ANGLE, LEAST_RATIO, grades
from .passes import EXACT, POOR_SHARE, improved, poor_share

VOLUME_ERROR = 0.005
# How near a cut may come to a wall, and what counts as a crease. Each try changes the geometry less than the last.
_TRIES = ((0.15, CREASE), (0.06, CREASE), (0.01, 0))


@dataclass(frozen=True)
class Fitted:
    """`part` has the keys of the marks. `doubt` says how the mesh falls short, if it does."""

    mesh: MeshArrays
    part: Labelled
    doubt: str = ""


def fit(
    mesh: MeshArrays,
    phi: np.ndarray,
    marks: Mapping[tuple[str, int], list[np.ndarray]] | None = None,
    scale: float = 1.0,
) -> Fitted:
    """Cells are `scale` times as large as those of `mesh`.

    A mark lists vertices, edges, ..., and at last the indices of cells. If mmg fails, the cut cells are the mesh.
    """
    if not (phi < 0).any():
        raise InputError("the design has no material")
    part, doubt = cut_out(labelled(mesh, marks or {}), phi, scale)
    return Fitted(arrays_of(part, mesh), part, doubt)


def cut_out(bare: Labelled, phi: np.ndarray, scale: float = 1.0) -> tuple[Labelled, str]:
    """The material with its labels, and how its mesh falls short, if it does."""
    if scale < 1:
        require_memory_for_cells((phi[bare.cells] < 0).any(axis=1).sum() / scale**bare.dim, bare.dim)
    seconds = math.ceil(60 + len(bare.cells) / min(scale, 1) ** bare.dim / 300)
    good = list[Labelled]()
    cause = ""
    for reach, crease in _TRIES:
        try:
            good.append(in_process(_attempt, bare, phi, reach, crease, scale, seconds=seconds))
        except Stopped as error:
            cause = cause or str(error)
            if error.late:
                break
        else:
            if not _shortfall(good[-1]) or len(good) > 1:
                break
    if good:
        part = min(good, key=poor_share)
        doubt = _shortfall(part)
        part = replace(part, points=_snapped(part.points, bare.points))
    else:
        part = carved(with_features(bare, CREASE), phi, EXACT)
        doubt = (
            f"the remesher failed ({cause}), so the mesh consists of the cut cells, with slivers and a rough surface"
        )
    return part, doubt


def labelled(mesh: MeshArrays, marks: Mapping[tuple[str, int], list[np.ndarray]]) -> Labelled:
    """The mesh with its tags, its regions and the marks as labels."""
    space = Labelled.bare(mesh.points, oriented(mesh).cells)
    space = space.marked(-1, {("region", tag): cells for tag, cells in mesh.regions.items()})
    for facets in (mesh.facets, mesh.inner_facets):
        space = space.marked(-2, {("tag", tag): rows for tag, rows in facets.items()})
    if mesh.twins is not None:
        skin = space.skin()
        space = space.marked(-2, {SEAM: skin[np.isin(skin, mesh.twins).all(axis=1)]})
        space = replace(space, twins=components(mesh.twins, len(mesh.points)))
    for k in range(mesh.dim + 1):
        space = space.marked(k, {key: rows[k] for key, rows in marks.items()})
    return space


def _attempt(bare: Labelled, phi: np.ndarray, reach: float, crease: float, scale: float) -> Labelled:
    space = with_features(bare, crease)
    exact = carved(space, phi, EXACT)
    cut = carved(space, phi, reach)
    require_alike(part := improved(space, cut, exact, scale), cut, exact.volume)
    return part


def require_alike(part: Labelled, cut: Labelled, volume: float, error: float = VOLUME_ERROR) -> None:
    """mmg may report success with a mesh that is not the one it was given."""
    if not (signed_volumes(part.points, part.cells) > 0).all():
        raise RuntimeError("a cell is inverted")
    require_conforming(part)
    if not abs(part.volume / volume - 1) < error:
        raise RuntimeError(f"the volume changed by {part.volume / volume - 1:.1%}")
    if pieces(part.cells).max() != pieces(cut.cells).max():
        raise RuntimeError("the number of pieces changed")
    if (find(part.skin(), part.rows[-2]) < 0).any() or len(part.pruned().rows[-2]) < len(part.rows[-2]):
        raise RuntimeError("the facets do not fit the cells")
    for k in range(part.dim + 1):
        for key in {key for label in np.unique(cut.labels[k]) for key in cut.kinds[label] if isinstance(key, tuple)}:
            before, after = (measures(each.points, each.of(key, k)).sum() for each in (cut, part))
            # What borders on the free surface gains or loses a little with it.
            if abs(after - before) > 0.1 * before + 3 * measures(cut.points, cut.rows[k]).max() * (k > 0):
                raise RuntimeError("a boundary or a region changed its size")


def require_conforming(part: Labelled) -> None:
    """Cells can overlap although all their volumes are positive. Firedrake would then fail on some of its ranks."""
    if neighbours(faces(part.cells, part.dim))[1].max() > 2:
        raise RuntimeError("more than two cells share a facet")


def _shortfall(part: Labelled) -> str:
    if poor_share(part) <= POOR_SHARE[part.dim]:
        return ""
    marks = grades(part.points, part.cells)
    worst = part.points[part.cells[marks.argmin()]].mean(axis=0)
    fault = f"an angle under {LEAST_ANGLE:g}°" if part.dim == 2 else f"a radius ratio under {LEAST_RATIO:g}"
    place = ", ".join(f"{x:.6g}" for x in worst)
    return f"{(marks <= 1).sum()} of the fitted mesh's {len(marks)} cells have {fault}, the worst at ({place})"


def _snapped(points: np.ndarray, given: np.ndarray) -> np.ndarray:
    """mmg scales the mesh and back, which moves a wall at x = 0 by a rounding error."""
    points = points.copy()
    for new, old in zip(points.T, given.T, strict=True):
        old = np.unique(old)
        error = 1e-12 * np.ptp(given, axis=0).max() + 1e-14 * np.abs(old).max()
        near = old[np.searchsorted(old, new - error).clip(max=len(old) - 1)]
        np.copyto(new, near, where=np.abs(new - near) <= error)
    return points


def arrays_of(part: Labelled, space: MeshArrays) -> MeshArrays:
    """With the tags of the design space, and the cut as a new boundary."""
    skin = part.skin()
    name, cut = interface_name(space)
    tagged = {tag: part.of(("tag", tag), -2) for tag in {**space.facets, **space.inner_facets}}
    tagged[cut] = np.concatenate([part.of(CUT, -2), _open_seams(part, space.shifts()[1:])])
    outer = {tag: find(rows, skin) >= 0 for tag, rows in tagged.items()}
    return MeshArrays(
        part.points,
        part.cells,
        {tag: facing_outwards(rows[outer[tag]], skin) for tag, rows in tagged.items() if outer[tag].any()},
        {**space.names, name: cut},
        {tag: cells for tag in space.regions if len(cells := np.flatnonzero(part.has(("region", tag), -1)))},
        {tag: rows[~outer[tag]] for tag, rows in tagged.items() if not outer[tag].all()},
        dict(space.region_names),
        None if space.twins is None else _twins(part, space.shifts()[1:]),
        space.source,
    )


def _open_seams(part: Labelled, shifts: np.ndarray) -> np.ndarray:
    """The facets on a periodic side that have no material opposite, since the interface runs along that side."""
    seams = part.of(SEAM, -2)
    if not len(seams):
        return seams
    centres = part.points[seams].mean(axis=1)
    gaps = search_tree(centres).query(centres + shifts[:, None])[0].min(axis=0)
    return seams[gaps > 1e-9 * np.abs(shifts).max()]


def _twins(part: Labelled, shifts: np.ndarray) -> np.ndarray:
    nodes = np.unique(part.of(SEAM, -2))
    pairs = [np.empty((0, 2), dtype=int)]
    for shift in shifts if len(nodes) else ():
        gaps, found = search_tree(part.points[nodes]).query(part.points[nodes] + shift)
        pairs.append(np.column_stack([nodes, nodes[found]])[gaps < 1e-9 * np.abs(shifts).max()])
    return np.concatenate([rows[rows[:, 0] < rows[:, 1]] for rows in pairs])
