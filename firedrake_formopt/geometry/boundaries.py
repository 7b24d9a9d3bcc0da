"""Parts of a Firedrake mesh's boundary, addressed by name, by number or by a predicate on x.

Firedrake knows a boundary part by an integer tag in a label of the mesh's DMPlex. This module resolves what users
write to such tags, creates tags for predicates and unions, and does the same look-up for tagged interior facets and
cell regions. A DMPlex "point" is any cell, facet, edge or vertex.

The functions that resolve, list or create tags are collective.
"""

import itertools
from collections.abc import Iterable
from numbers import Integral
from typing import TypeAlias, TypeGuard, cast

import firedrake as fd
import numpy as np
import ufl

from ..errors import InputError, suggestion
from ..parallel.collective import anywhere
from ..parallel.notices import warn
from .coverage import coverage
from .domain import region_names_of
from .pointwise import FunctionOfX, at_points

LABEL = "Face Sets"  # the DMPlex label in which Firedrake keeps facet tags
WHOLE = 999_999_999  # the tag of the whole boundary, which users do not see
INSIDE = WHOLE - 1  # the tag of all interior facets
# Tags that this module creates lie above this, so that a mistyped number never meets one.
_GENERATED_TAGS_FROM = 1_000_000
_NO_FACET = "no boundary facet has all its vertices where the predicate holds"
Where: TypeAlias = "str | int | FunctionOfX | Iterable[Where]"


def boundary(mesh: fd.MeshGeometry, where: Where) -> int:
    """The tag of a part of the boundary, for `ds(tag)` and `DirichletBC`, or of tagged inner facets, for `dS(tag)`.

    `where` is a name, a number, "on_boundary", a list of parts, or a predicate on x, which selects the boundary facets
    all of whose vertices satisfy it. A predicate or a list gets a new tag.
    """
    mesh = mesh.unique()  # a mixed space has a sequence of meshes
    parts = _flatten(where)
    if len(parts) == 1 and _is_tag(parts[0]):
        return _known_tag(mesh, parts[0])
    chosen = [np.arange(0)]
    for part in parts:
        if _is_tag(part):
            chosen.append(_points(mesh, _known_tag(mesh, part)))
        else:
            chosen.append(mesh.exterior_facets.facets[_select(mesh, part)])
    if not anywhere(mesh.comm, sum(map(len, chosen))):
        raise InputError(
            f"the boundary part is empty: {_NO_FACET if parts else 'none given'}. {_valid_boundaries_text(mesh)}"
        )
    for predicate in filter(callable, parts):
        _warn_of_poor_coverage(mesh, predicate)
    return _add_tag(mesh, np.unique(np.concatenate(chosen)), _free_tag(mesh))


def _free_tag(mesh: fd.MeshGeometry) -> int:
    """A tag that is above all those in use, apart from `WHOLE` and `INSIDE`."""
    return (
        int(
            max(
                {_GENERATED_TAGS_FROM, *mesh.exterior_facets.unique_markers, *names_of(mesh).values()} - {WHOLE, INSIDE}
            )
        )
        + 1
    )


def tag_facets(mesh: fd.MeshGeometry, chosen: np.ndarray) -> int:
    """Create a tag for the boundary facets that the mask `chosen` marks among this rank's own."""
    return _add_tag(mesh, mesh.exterior_facets.facets[np.flatnonzero(chosen)], _free_tag(mesh))


def outer_boundary(mesh: fd.MeshGeometry, where: Where) -> int:
    """The tag of a boundary part for `ds`, where `where` is anything that `boundary` accepts.

    A tag with only interior facets is refused, because `ds` would silently integrate to zero over it.
    """
    parts = _flatten(where)
    for part in filter(_is_tag, parts):
        if not anywhere(mesh.comm, len(facets_with(mesh, _known_tag(mesh, part)))):
            raise InputError(
                f"boundary {part!r} has no facets on the boundary, only inner ones, which dS takes, or single "
                f"nodes. {_valid_boundaries_text(mesh)}"
            )
    return boundary(mesh, parts)


def inner_tag(mesh: fd.MeshGeometry, where: str | int) -> int:
    """The tag for `dS` of the interior facets with this name or number. `INSIDE` selects all of them."""
    if where == INSIDE:
        return all_inner_facets(mesh)
    return _resolve_tag(where, inner_tags_of(mesh), names_of(mesh), "inner facets", "dS")


def region_tag(mesh: fd.MeshGeometry, where: str | int) -> int:
    """The tag for `dx` of the cell region with this name or number."""
    return _resolve_tag(where, region_tags_of(mesh), region_names_of(mesh), "cell region", "dx")


def region_cells(mesh: fd.MeshGeometry, where: str | int) -> np.ndarray:
    """The indices of this rank's own cells in a region."""
    if not isinstance(where, str | Integral):
        raise InputError(f"a cell region is a name or a number, not {where!r}")
    cells = mesh.cell_subset(
        _resolve_tag(where, region_tags_of(mesh), region_names_of(mesh), "cell region", "")
    ).indices
    return cells[cells < mesh.cell_set.size]


def _resolve_tag(where: str | int, tags: list[int], names: dict[str, int], kind: str, measure: str) -> int:
    """The one of `tags` that `where` names or is. `kind` and `measure` word the InputError if there is none."""
    names = {name: tag for name, tag in names.items() if tag in tags}
    tag = tag_named(where, names) if isinstance(where, str) else int(where)
    if tag in tags:
        return tags[tags.index(tag)]
    hint = suggestion(where, names) if isinstance(where, str) else ""
    listed = ", ".join(_named(tag, names) for tag in tags) or "none"
    place = f" in {measure}(...)" if measure else ""
    raise InputError(f"unknown {kind} {where!r}{place}.{hint} Valid here: {listed}.")


def tag_named(name: str, names: dict[str, int]) -> int | None:
    """The tag with this name, or None.

    As in a solver's input deck, letter case and an instance name before a dot are ignored, provided that only one tag
    fits.
    """
    if name in names:
        return names[name]
    for spelled in (str.upper, lambda known: known.upper().rpartition(".")[2]):
        tags = {tag for known, tag in names.items() if spelled(known) == name.upper()}
        if len(tags) == 1:
            return tags.pop()
    return None


def name_vertices(mesh: fd.MeshGeometry, sets: dict[str, np.ndarray], numbers: np.ndarray) -> None:
    """Tag named sets of vertices, so that Dirichlet conditions can be applied to them.

    Each set lists vertices by the `numbers` that this rank's vertices have, ghosts included. If a name exists already,
    its tag gains the vertices.
    """
    plex = mesh.topology_dm
    names = names_of(mesh)
    section = fd.FunctionSpace(mesh, "CG", 1).dm.getLocalSection()
    points = {int(numbers[section.getOffset(point)]): point for point in range(*plex.getDepthStratum(0))}
    free = itertools.count(int(max([0, *mesh.exterior_facets.unique_markers, *names.values()])) + 1)
    for name, members in sets.items():
        if name not in names:
            names[name] = next(free)
        for point in sorted(points[member] for member in members.tolist() if member in points):
            plex.setLabelValue(LABEL, point, names[name])
    tags = np.union1d(mesh.exterior_facets.unique_markers, [names[name] for name in sets])
    mesh.exterior_facets.unique_markers = tags.astype(fd.PETSc.IntType)


def whole_boundary(mesh: fd.MeshGeometry) -> int:
    """The tag of all exterior facets, which is created on first use."""
    if WHOLE in mesh.exterior_facets.unique_markers:
        return WHOLE
    return _add_tag(mesh, mesh.exterior_facets.facets, WHOLE)


def all_inner_facets(mesh: fd.MeshGeometry) -> int:
    """The tag of all interior facets, which is created on first use."""
    if INSIDE in mesh.interior_facets.unique_markers:
        return INSIDE
    return _add_tag(mesh, mesh.interior_facets.facets, INSIDE)


def _flatten(where: object) -> list[Where]:
    """The names, numbers and predicates in a possibly nested list of boundary parts."""
    is_expression = isinstance(where, ufl.core.expr.Expr)  # which is callable and iterable, but no boundary
    if isinstance(where, str | Integral) or (callable(where) and not is_expression):
        return [cast(Where, where)]
    if isinstance(where, Iterable) and not is_expression:
        return [part for item in where for part in _flatten(item)]
    raise InputError(f"a boundary is a name, a number, a predicate on x or a list of them, not {where!r}")


def _is_tag(part: object) -> TypeGuard[str | int]:
    """Whether a single part is the name or the number of a tag, and not a predicate or "on_boundary"."""
    return not callable(part) and part != "on_boundary"


def _add_tag(mesh: fd.MeshGeometry, points: np.ndarray, tag: int) -> int:
    """Give `tag` to the DMPlex `points` and their closure, make it known to Firedrake, and return it."""
    plex = mesh.topology_dm
    kinds = [mesh.exterior_facets]
    if anywhere(mesh.comm, not np.isin(points, mesh.exterior_facets.facets).all()):
        kinds.append(mesh.interior_facets)
    if not plex.hasLabel(LABEL):
        plex.createLabel(LABEL)
    for point in points:
        plex.setLabelValue(LABEL, point, tag)
    plex.labelComplete(plex.getLabel(LABEL))  # a DirichletBC looks for the vertices
    for facets in kinds:  # Firedrake lists the valid tags once, when it first looks at the facets
        facets.unique_markers = np.array([*facets.unique_markers, tag], dtype=fd.PETSc.IntType)
    return tag


def _known_tag(mesh: fd.MeshGeometry, where: str | int) -> int:
    """The tag with this name or number. Raises InputError if it does not exist or marks nothing."""
    names = names_of(mesh)
    tag = tag_named(where, names) if isinstance(where, str) else int(where)
    known = tag in mesh.exterior_facets.unique_markers
    if tag is None or not known or not anywhere(mesh.comm, len(_points(mesh, tag))):
        known = known or tag in names.values()
        hint = suggestion(where, names) if isinstance(where, str) and not known else ""
        what = f"boundary {where!r} has no facets on the boundary" if known else f"unknown boundary {where!r}"
        raise InputError(f"{what}.{hint} {_valid_boundaries_text(mesh)}")
    return tag


def _select(mesh: fd.MeshGeometry, where: Where) -> np.ndarray:
    """The indices of this rank's boundary facets, ghosts included, that belong to the parts `where`."""
    chosen = np.zeros(len(mesh.exterior_facets.facets), dtype=bool)
    for part in _flatten(where):
        if _is_tag(part):
            chosen[facets_with(mesh, _known_tag(mesh, part))] = True
        elif callable(part):
            chosen |= _predicate_at_corners(mesh, part).all(axis=1)
        else:  # "on_boundary"
            chosen[:] = True
    return np.flatnonzero(chosen)


def _predicate_at_corners(mesh: fd.MeshGeometry, predicate: FunctionOfX) -> np.ndarray:
    """The predicate's value at each vertex of each boundary facet, with the shape (facets, dim)."""
    sides = facet_nodes(mesh)
    vertices, vertex_index = np.unique(sides, return_inverse=True)
    values = at_points(predicate, mesh.coordinates.dat.data_ro_with_halos[vertices], mesh.comm)
    if values.shape[1:] not in ((), (1,)):
        raise InputError("a boundary's predicate must give one True or False for each point, as lambda x: x[0] < 0.1")
    if anywhere(mesh.comm, values.dtype.kind == "f" and (values != values.round()).any()):
        warn(mesh.comm, "a boundary's predicate gives numbers, and every number but 0 counts as True")
    return values.astype(bool).ravel()[vertex_index].reshape(sides.shape)


def _warn_of_poor_coverage(mesh: fd.MeshGeometry, predicate: FunctionOfX) -> None:
    """Warn if the facets that a predicate selects cover less than 90% of the patch it describes."""
    own = slice(mesh.exterior_facets.set.size)
    corners = mesh.coordinates.dat.data_ro_with_halos[facet_nodes(mesh)[own]]
    selected, described = coverage(predicate, corners, _predicate_at_corners(mesh, predicate)[own], mesh.comm)
    if not selected:
        warn(mesh.comm, f"a predicate in a list of boundary parts selects nothing: {_NO_FACET}")
    elif selected < 0.9 * described:
        warn(
            mesh.comm,
            f"a predicate describes about {described:.3g} of the boundary, but the facets that lie wholly within it "
            f"measure {selected:.3g}, so a load or support there covers only {selected / described:.0%} of its patch. "
            "Let the mesh follow the patch's outline, or refine it.",
        )


def _valid_boundaries_text(mesh: fd.MeshGeometry) -> str:
    """A sentence for error messages that lists the mesh's boundaries, without the generated tags."""
    made = {tag for tag in mesh.exterior_facets.unique_markers if 0 < tag - _GENERATED_TAGS_FROM < 1000} - {
        *names_of(mesh).values()
    }
    listed = ", ".join(describe(mesh, tag) for tag in tags_of(mesh) if tag not in made)
    return f"Valid boundaries: {listed}." if listed else "The mesh has no tagged boundaries; use a predicate on x."


def describe(mesh: fd.MeshGeometry, tag: int | str) -> str:
    """A tag as messages show it: `'name' (number)`, or the number alone if it has no name."""
    return _named(tag, names_of(mesh))


def _named(tag: int | str, names: dict[str, int]) -> str:
    return next((f"{name!r} ({tag})" for name, number in names.items() if number == tag), str(tag))


def names_of(mesh: fd.MeshGeometry) -> dict[str, int]:
    """The mesh's dictionary from boundary names to tags. Changes to it are kept."""
    return vars(mesh.topology).setdefault("_formopt_boundary_names", {})


def tags_of(mesh: fd.MeshGeometry) -> list[int]:
    """The tags that have facets on the boundary."""
    tags = sorted(set(mesh.exterior_facets.unique_markers) - {WHOLE, INSIDE})
    return [int(tag) for tag in tags if anywhere(mesh.comm, len(facets_with(mesh, tag)))]


def inner_tags_of(mesh: fd.MeshGeometry) -> list[int]:
    """The tags that have facets between two cells."""
    tags = sorted(set(mesh.exterior_facets.unique_markers) - {WHOLE, INSIDE})
    return [int(tag) for tag in tags if _has_inner(mesh, tag)]


def _has_inner(mesh: fd.MeshGeometry, tag: int) -> bool:
    return anywhere(mesh.comm, len(_tagged_facets(mesh, tag)) > len(facets_with(mesh, tag)))


def region_tags_of(mesh: fd.MeshGeometry) -> list[int]:
    """The tags of the mesh's cell regions on all ranks, in ascending order."""
    plex = mesh.topology_dm
    local_tags = plex.getLabelIdIS("Cell Sets").indices.tolist() if plex.hasLabel("Cell Sets") else []
    return sorted(set(mesh.comm.allreduce(local_tags)))


def _tagged_facets(mesh: fd.MeshGeometry, tag: int) -> np.ndarray:
    """The DMPlex points of this rank's facets with the tag, inner ones too."""
    points = _points(mesh, tag)
    first, last = mesh.topology_dm.getHeightStratum(1)
    return points[(points >= first) & (points < last)]


def _points(mesh: fd.MeshGeometry, tag: int) -> np.ndarray:
    """This rank's DMPlex points of any dimension that carry the tag."""
    plex = mesh.topology_dm
    return plex.getStratumIS(LABEL, tag).indices if plex.getStratumSize(LABEL, tag) else np.arange(0)


def facets_with(mesh: fd.MeshGeometry, tag: int) -> np.ndarray:
    """Indices of this rank's boundary facets, ghosts included, that carry the tag."""
    return np.flatnonzero(np.isin(mesh.exterior_facets.facets, _tagged_facets(mesh, tag)))


def facet_nodes(mesh: fd.MeshGeometry, field: fd.Function | None = None) -> np.ndarray:
    """The vertices of each boundary facet of this rank: its cell's vertices but the opposite one.

    They are nodes of the coordinates, or of another linear `field`. On a periodic mesh the two differ.
    """
    cells = (mesh.coordinates if field is None else field).exterior_facet_node_map().values_with_halo
    opposite = mesh.exterior_facets.local_facet_dat.data_ro_with_halos.reshape(-1, 1)
    return cells[np.arange(cells.shape[1]) != opposite].reshape(-1, cells.shape[1] - 1)


def touching(mesh: fd.MeshGeometry, facets: np.ndarray) -> np.ndarray:
    """A mask of this rank's own vertices that lie on one of the boundary `facets` that any rank passes."""
    field = fd.Function(fd.FunctionSpace(mesh, "CG", 1))
    marks = field.dat
    marks.data_with_halos[facet_nodes(mesh, field)[facets]] = 1
    marks.local_to_global_begin(fd.op2.MAX)
    marks.local_to_global_end(fd.op2.MAX)
    return marks.data_ro > 0


def vertices_on(mesh: fd.MeshGeometry, parts: Iterable[Where]) -> np.ndarray:
    """A mask of this rank's own vertices that lie on the parts, interior facets and single nodes included."""
    parts = _flatten(parts)
    result = touching(mesh, _select(mesh, parts))
    for part in filter(_is_tag, parts):
        tag = _known_tag(mesh, part)
        nodes = fd.FunctionSpace(mesh, "CG", 1).boundary_nodes(tag)
        result[nodes[nodes < len(result)]] = True
    return result


def rim_of(mesh: fd.MeshGeometry, part: Where) -> np.ndarray:
    """A mask of this rank's own vertices that lie where a boundary part meets the rest of the boundary."""
    inside = _select(mesh, part)
    return touching(mesh, inside) & touching(mesh, np.setdiff1d(_select(mesh, "on_boundary"), inside))
