"""What a mesh file holds, in whatever format, and how that becomes a tagged mesh."""

import itertools
import unicodedata
import warnings
from dataclasses import dataclass, field, replace

import numpy as np

from ..errors import InputError
from ..geometry.arrays import MeshArrays, row_ids, search_tree
from ..geometry.source import Plane, Source


@dataclass
class Group:
    """Facets as rows of vertices, or cells or nodes as indices. A group without a tag gets a free one."""

    members: np.ndarray
    tag: int | None = None
    name: str = ""
    declared: bool = True  # False if the tag is only an entity's number in the geometry


@dataclass
class Contents:
    """Cells and facets may be repeated, and a facet need not be a side of any cell."""

    points: np.ndarray
    cells: np.ndarray
    facets: list[Group] = field(default_factory=list)
    regions: list[Group] = field(default_factory=list)
    nodes: list[Group] = field(default_factory=list)
    twins: np.ndarray | None = None  # of a periodic mesh: rows of two nodes that are one
    vertex_sets: dict[str, np.ndarray] = field(default_factory=dict)  # only where every point is a vertex
    source: Source = field(default_factory=Source)
    may_have_cracks: bool = False  # as where a deck ties two bodies together


@dataclass
class WithVertexSets(MeshArrays):
    """Named sets of vertices, which need not span any facet."""

    vertex_sets: dict[str, np.ndarray] = field(default_factory=dict)


def note(text: str) -> None:
    """Tell the user something about the file that is being read."""
    warnings.warn(text, stacklevel=2)


def no_cells() -> InputError:
    return InputError(
        "the mesh has no triangles or tetrahedra. If it has physical boundaries, gmsh saves the cells "
        "only when they are in a physical group too."
    )


def wrong_cells(kind: str, remedy: str) -> InputError:
    return InputError(
        f"the mesh has {kind}, and the level set needs first-order triangles or tetrahedra. Mesh again {remedy}."
    )


def groups_by_value(values: np.ndarray, members: np.ndarray) -> list[Group]:
    """A group for each number that occurs in `values`, which has one for each member."""
    order = np.argsort(values, kind="stable")
    tags, starts = np.unique(values[order], return_index=True)
    return [Group(members[chosen], int(tag)) for tag, chosen in zip(tags, np.split(order, starts[1:]), strict=False)]


def tagged_mesh(found: Contents) -> MeshArrays:
    """Each cell once, and each group under a tag, with the facets on the boundary apart from the inner ones."""
    if found.cells.min() < 0 or found.cells.max() >= len(found.points):
        raise InputError("the cells refer to nodes that the file does not have; it may be truncated")
    _, first, same = np.unique(row_ids(found.cells), return_index=True, return_inverse=True)
    kept = np.sort(first)
    mesh = WithVertexSets(
        found.points, found.cells[kept], twins=found.twins, source=found.source, vertex_sets=found.vertex_sets
    )
    if found.points.shape[1] > mesh.dim:
        height = found.points[found.cells[0, 0], 2]
        mesh.source.plane = Plane.unless_plain(np.array([0, 0, height]), np.eye(3)[:2])
    place = np.searchsorted(kept, first[same])
    regions, mesh.region_names = _numbered(found.regions)
    mesh.regions = {tag: np.unique(place[group.members]) for tag, group in regions.items() if len(group.members)}

    sides = mesh.sides()
    ids = row_ids(sides)
    skin = sides[np.bincount(ids)[ids] == 1]
    taken = {group.name for group in found.facets}
    spanned = [
        replace(g, members=skin[np.isin(skin, g.members).all(axis=1)]) for g in found.nodes if g.name not in taken
    ]
    facets, mesh.names = _numbered([*found.facets, *(group for group in spanned if len(group.members))])
    _place_facets(mesh, sides, facets)
    if not found.may_have_cracks:
        _look_for_cracks(mesh.points[np.unique(skin)])
    return mesh.cleaned()


def _numbered(groups: list[Group]) -> tuple[dict[int, Group], dict[str, int]]:
    """The groups by tag, and the tag of each name. A name that several groups share stands for them all."""
    free = itertools.count(max([0, *(group.tag or 0 for group in groups)]) + 1)
    parts: dict[int, list[Group]] = {}
    named: dict[str, set[int]] = {}
    for group in groups:
        tag = next(free) if group.tag is None else group.tag
        parts.setdefault(tag, []).append(group)
        if group.name:
            # macOS writes accents as separate characters, which look alike but compare unequal.
            named.setdefault(unicodedata.normalize("NFC", group.name), set()).add(tag)
    names = {name: min(tags) if len(tags) == 1 else next(free) for name, tags in named.items()}
    parts |= {names[name]: [group for tag in sorted(tags) for group in parts[tag]] for name, tags in named.items()}
    joined = {
        tag: replace(same[0], members=np.concatenate([group.members for group in same])) for tag, same in parts.items()
    }
    return joined, names


def _place_facets(mesh: MeshArrays, sides: np.ndarray, groups: dict[int, Group]) -> None:
    if not groups:
        return
    listed = [group.members for group in groups.values()]
    sides = sides[np.isin(sides, np.concatenate(listed)).all(axis=1)]
    ids = row_ids(np.concatenate([sides, *listed]))
    cells_at = np.bincount(ids[: len(sides)], minlength=len(ids))
    ids_by_group = np.split(ids[len(sides) :], np.cumsum([len(rows) for rows in listed[:-1]]))
    for (tag, group), own in zip(groups.items(), ids_by_group, strict=True):
        once = np.sort(np.unique(own, return_index=True)[1])
        rows = group.members[once]
        neighbours = cells_at[own[once]]
        for target, chosen in ((mesh.facets, neighbours == 1), (mesh.inner_facets, neighbours > 1)):
            if chosen.any():
                target[tag] = rows[chosen]
        if group.declared and (loose := np.count_nonzero(neighbours == 0)):
            note(
                f"{loose} of the {len(rows)} facets of group {group.name or tag!r} are no side of any cell, and are "
                "left out. Embed them in the domain, or put what they bound into a physical group."
            )


def _look_for_cracks(points: np.ndarray) -> None:
    """`points` are the nodes on the boundary."""
    if len(points) and np.isfinite(points).all():
        pairs = search_tree(points).query_pairs(1e-10 * np.ptp(points, axis=0).max(), output_type="ndarray")
        if len(pairs):
            note(
                f"the mesh has separate nodes in the same place, as at {points[pairs.min()].tolist()}, so its cells "
                "touch there and are not joined. Unless that crack is meant, merge them (in gmsh: Coherence Mesh)."
            )
