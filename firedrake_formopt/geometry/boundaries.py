"""Parts of the boundary, addressed by name, number or a predicate on x."""

from collections.abc import Callable, Iterable
from numbers import Integral
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np

from ..errors import InputError, suggestion
from ..parallel.collective import anywhere

LABEL = "Face Sets"
WHOLE = 999_999_999  # the tag of the whole boundary, which users do not see
Where: TypeAlias = "str | int | Callable[[np.ndarray], Any] | Iterable[Where]"


def boundary(mesh: fd.MeshGeometry, where: Where) -> int:
    """The tag of a part of the boundary, for `ds(tag)` and `DirichletBC`.

    `where` is a name, a number, "on_boundary", a list of parts, or a predicate on x, which selects the facets all of
    whose vertices satisfy it. A predicate or a list gets a new tag.
    """
    if isinstance(where, list | tuple) and len(where) == 1:
        return boundary(mesh, where[0])
    if isinstance(where, Integral) or (isinstance(where, str) and where != "on_boundary"):
        return _known_tag(mesh, where)
    chosen = _select(mesh, where)
    if not anywhere(mesh.comm, len(chosen)):
        cause = "no boundary facet has all its vertices where the predicate holds" if callable(where) else "none given"
        raise InputError(f"the boundary part is empty: {cause}. {_choices(mesh)}")
    taken = {*mesh.exterior_facets.unique_markers, *names_of(mesh).values()} - {WHOLE}
    return _add_tag(mesh, chosen, int(max(taken, default=0)) + 1)


def whole_boundary(mesh: fd.MeshGeometry) -> int:
    if WHOLE in mesh.exterior_facets.unique_markers:
        return WHOLE
    return _add_tag(mesh, _select(mesh, "on_boundary"), WHOLE)


def _add_tag(mesh: fd.MeshGeometry, chosen: np.ndarray, tag: int) -> int:
    facets = mesh.exterior_facets
    if not mesh.topology_dm.hasLabel(LABEL):
        mesh.topology_dm.createLabel(LABEL)
    for point in facets.facets[chosen]:
        mesh.topology_dm.setLabelValue(LABEL, point, tag)
    mesh.topology_dm.labelComplete(mesh.topology_dm.getLabel(LABEL))  # a DirichletBC looks for the vertices
    # Firedrake lists the valid tags once, when it first looks at the facets.
    facets.unique_markers = np.array([*facets.unique_markers, tag], dtype=fd.PETSc.IntType)
    return tag


def _known_tag(mesh: fd.MeshGeometry, where: Any) -> int:
    names = names_of(mesh)
    tag = names.get(where) if isinstance(where, str) else int(where)
    if tag is None or tag not in tags_of(mesh):
        known = tag in names.values() or tag in mesh.exterior_facets.unique_markers
        hint = suggestion(where, names) if isinstance(where, str) and not known else ""
        what = f"boundary {where!r} has no facets on the boundary" if known else f"unknown boundary {where!r}"
        raise InputError(f"{what}.{hint} {_choices(mesh)}")
    return tag


def _select(mesh: fd.MeshGeometry, where: Any) -> np.ndarray:
    if isinstance(where, str) and where == "on_boundary":
        return np.arange(len(mesh.exterior_facets.facets))
    if isinstance(where, str | Integral):
        return facets_with(mesh, _known_tag(mesh, where))
    if callable(where):
        sides = facet_nodes(mesh)
        holds = at_points(where, mesh.coordinates.dat.data_ro_with_halos[sides.ravel()])
        return np.flatnonzero(holds.reshape(sides.shape).all(axis=1))
    if isinstance(where, Iterable):
        return np.unique(np.concatenate([np.arange(0), *(_select(mesh, part) for part in where)]))
    raise InputError(f"a boundary is a name, a number, a predicate on x or a list of them, not {where!r}")


def _choices(mesh: fd.MeshGeometry) -> str:
    listed = ", ".join(describe(mesh, tag) for tag in tags_of(mesh))
    return f"Valid boundaries: {listed}." if listed else "The mesh has no tagged boundaries; use a predicate on x."


def describe(mesh: fd.MeshGeometry, tag: int | str) -> str:
    return next((f"{name!r} ({tag})" for name, number in names_of(mesh).items() if number == tag), str(tag))


def at_points(function: Callable[[np.ndarray], Any], points: np.ndarray) -> np.ndarray:
    """Evaluate a user's function of x, where x[0] is the first coordinate of all points at once, or of one."""
    try:
        values = np.asarray(function(points.T))
        if values.shape[-1:] == (len(points),):
            return values.T
    except (TypeError, ValueError):
        pass
    return np.array([function(point) for point in points])


def names_of(mesh: fd.MeshGeometry) -> dict[str, int]:
    return vars(mesh.topology).setdefault("_formopt_boundary_names", {})


def tags_of(mesh: fd.MeshGeometry) -> list[int]:
    """The tags that have facets on the boundary."""
    tags = sorted(set(mesh.exterior_facets.unique_markers) - {WHOLE})
    return [int(tag) for tag in tags if anywhere(mesh.comm, len(facets_with(mesh, tag)))]


def region_tags_of(mesh: fd.MeshGeometry) -> list[int]:
    plex = mesh.topology_dm
    mine = plex.getLabelIdIS("Cell Sets").indices.tolist() if plex.hasLabel("Cell Sets") else []
    return sorted(set(mesh.comm.allreduce(mine)))


def facets_with(mesh: fd.MeshGeometry, tag: int) -> np.ndarray:
    """Indices of this rank's boundary facets, ghosts included, that carry the tag."""
    plex = mesh.topology_dm
    points = plex.getStratumIS(LABEL, tag).indices if plex.getStratumSize(LABEL, tag) else []
    return np.flatnonzero(np.isin(mesh.exterior_facets.facets, points))


def facet_nodes(mesh: fd.MeshGeometry) -> np.ndarray:
    """The vertices of each boundary facet of this rank: its cell's vertices but the opposite one."""
    cells = mesh.coordinates.exterior_facet_node_map().values_with_halo
    opposite = mesh.exterior_facets.local_facet_dat.data_ro_with_halos.reshape(-1, 1)
    return cells[np.arange(cells.shape[1]) != opposite].reshape(-1, cells.shape[1] - 1)


def touching(mesh: fd.MeshGeometry, facets: np.ndarray) -> np.ndarray:
    """Which of this rank's own vertices lie on one of the given boundary facets, on any rank."""
    marks = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).dat
    marks.data_with_halos[facet_nodes(mesh)[facets]] = 1
    marks.local_to_global_begin(fd.op2.MAX)
    marks.local_to_global_end(fd.op2.MAX)
    return marks.data_ro > 0


def vertices_on(mesh: fd.MeshGeometry, parts: Iterable[Where]) -> np.ndarray:
    return touching(mesh, _select(mesh, parts))


def rim_of(mesh: fd.MeshGeometry, part: Where) -> np.ndarray:
    """Which of this rank's own vertices lie where a part meets the rest of the boundary."""
    inside = _select(mesh, part)
    return touching(mesh, inside) & touching(mesh, np.setdiff1d(_select(mesh, "on_boundary"), inside))
