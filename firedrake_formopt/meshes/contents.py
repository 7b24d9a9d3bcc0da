"""The format-independent contents of a mesh file, and their conversion into a tagged mesh.

Every reader returns a `Contents`: points, simplex cells, and groups of facets, cells and nodes as the file lists them.
`tagged_mesh` removes duplicates, gives each group an integer tag, and separates boundary from interior facets.
Everything here runs on one rank.

A tag is the integer by which Firedrake knows a part of the boundary or a region of cells. A deck is the input file of a
finite element solver, such as Abaqus. `row_ids` numbers simplices so that those with the same vertices get the same
number.
"""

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
    """A group in a mesh file, such as a physical group of gmsh or a set of a deck.

    `members` are rows of vertices for facets, and indices for cells or nodes. A group without a tag gets an unused one.
    """

    members: np.ndarray
    tag: int | None = None
    name: str = ""
    declared: bool = True  # False if the tag is only an entity's number in the geometry


@dataclass
class Contents:
    """A mesh as a file lists it. Cells and facets may be repeated, and a facet need not be a side of any cell.

    `points` has shape (nodes, 2 or 3) and `cells` has shape (cells, dim + 1). `regions` are the groups of cells.
    """

    points: np.ndarray
    cells: np.ndarray
    facets: list[Group] = field(default_factory=list)
    regions: list[Group] = field(default_factory=list)
    nodes: list[Group] = field(default_factory=list)
    periodic_nodes: np.ndarray | None = None  # in a periodic mesh: the pairs of nodes that are identified, as rows
    # Named sets of indices into `points`. They are not renumbered later, so then every point must belong to a cell.
    vertex_sets: dict[str, np.ndarray] = field(default_factory=dict)
    source: Source = field(default_factory=Source)  # metadata for exports, such as the files read
    may_have_cracks: bool = False  # whether nodes may coincide without a warning, as where a deck ties two bodies


@dataclass
class WithVertexSets(MeshArrays):
    """Mesh arrays with named sets of vertices, which need not span any facet."""

    vertex_sets: dict[str, np.ndarray] = field(default_factory=dict)


def note(text: str) -> None:
    """Warn the user about the file that is being read. `files.reading` adds the file's name."""
    warnings.warn(text, stacklevel=2)


def no_cells() -> InputError:
    """The error for a mesh without triangles or tetrahedra."""
    return InputError(
        "the mesh has no triangles or tetrahedra. If it has physical boundaries, gmsh saves the cells "
        "only when they are in a physical group too."
    )


def wrong_cells(kind: str, remedy: str) -> InputError:
    """The error for a mesh with an unsupported `kind` of cell. `remedy` completes the sentence "Mesh again ..."."""
    return InputError(
        f"the mesh has {kind}, and the level set needs first-order triangles or tetrahedra. Mesh again {remedy}."
    )


def groups_by_value(values: np.ndarray, members: np.ndarray) -> list[Group]:
    """Group the `members` by their integer `values`, one for each member. The value becomes the group's tag."""
    order = np.argsort(values, kind="stable")
    tags, starts = np.unique(values[order], return_index=True)
    return [Group(members[chosen], int(tag)) for tag, chosen in zip(tags, np.split(order, starts[1:]), strict=False)]


def tagged_mesh(contents: Contents) -> MeshArrays:
    """The mesh arrays of a file's contents: each cell once, and each group under an integer tag.

    Boundary facets are separated from interior ones. A group of nodes names the boundary facets that it spans, unless
    a group of facets has its name.
    """
    if contents.cells.min() < 0 or contents.cells.max() >= len(contents.points):
        raise InputError("the cells refer to nodes that the file does not have; it may be truncated")
    _, first, unique_of_cell = np.unique(row_ids(contents.cells), return_index=True, return_inverse=True)
    kept = np.sort(first)
    mesh = WithVertexSets(
        contents.points,
        contents.cells[kept],
        periodic_nodes=contents.periodic_nodes,
        source=contents.source,
        vertex_sets=contents.vertex_sets,
    )
    if contents.points.shape[1] > mesh.dim:
        # A 2D mesh loses its z coordinate. Its plane is recorded for exports, unless that is z = 0.
        height = contents.points[contents.cells[0, 0], 2]
        mesh.source.plane = Plane.unless_plain(np.array([0, 0, height]), np.eye(3)[:2])
    new_cell_index = np.searchsorted(kept, first[unique_of_cell])
    regions, mesh.region_names = _numbered(contents.regions)
    mesh.regions = {
        tag: np.unique(new_cell_index[group.members]) for tag, group in regions.items() if len(group.members)
    }

    sides = mesh.sides()  # the facets of every cell, so that an interior one occurs twice
    ids = row_ids(sides)
    boundary = sides[np.bincount(ids)[ids] == 1]
    facet_names = {group.name for group in contents.facets}
    spanned = [
        replace(group_of_nodes, members=boundary[np.isin(boundary, group_of_nodes.members).all(axis=1)])
        for group_of_nodes in contents.nodes
        if group_of_nodes.name not in facet_names
    ]
    facets, mesh.names = _numbered([*contents.facets, *(group for group in spanned if len(group.members))])
    _place_facets(mesh, sides, facets)
    if not contents.may_have_cracks:
        _look_for_cracks(mesh.points[np.unique(boundary)])
    return mesh.cleaned()


def _numbered(groups: list[Group]) -> tuple[dict[int, Group], dict[str, int]]:
    """The groups by tag, and the tag of each name. A name that several groups share gets a tag for their union."""
    unused_tags = itertools.count(max([0, *(group.tag or 0 for group in groups)]) + 1)
    parts: dict[int, list[Group]] = {}
    tags_by_name: dict[str, set[int]] = {}
    for group in groups:
        tag = next(unused_tags) if group.tag is None else group.tag
        parts.setdefault(tag, []).append(group)
        if group.name:
            # macOS writes accents as separate characters, which look alike but compare unequal.
            tags_by_name.setdefault(unicodedata.normalize("NFC", group.name), set()).add(tag)
    names = {name: min(tags) if len(tags) == 1 else next(unused_tags) for name, tags in tags_by_name.items()}
    parts |= {
        names[name]: [group for tag in sorted(tags) for group in parts[tag]] for name, tags in tags_by_name.items()
    }
    joined = {
        tag: replace(same[0], members=np.concatenate([group.members for group in same])) for tag, same in parts.items()
    }
    return joined, names


def _place_facets(mesh: MeshArrays, sides: np.ndarray, groups: dict[int, Group]) -> None:
    """Fill in `mesh.facets` and `mesh.inner_facets` from the groups, by the number of cells at each facet.

    `sides` lists the facets of every cell. Facets that belong to no cell are dropped with a warning.
    """
    if not groups:
        return
    listed = [group.members for group in groups.values()]
    sides = sides[np.isin(sides, np.concatenate(listed)).all(axis=1)]
    ids = row_ids(np.concatenate([sides, *listed]))
    cells_at = np.bincount(ids[: len(sides)], minlength=len(ids))
    ids_by_group = np.split(ids[len(sides) :], np.cumsum([len(rows) for rows in listed[:-1]]))
    for (tag, group), group_ids in zip(groups.items(), ids_by_group, strict=True):
        first_occurrences = np.sort(np.unique(group_ids, return_index=True)[1])
        rows = group.members[first_occurrences]
        adjacent_cells = cells_at[group_ids[first_occurrences]]
        for target, chosen in ((mesh.facets, adjacent_cells == 1), (mesh.inner_facets, adjacent_cells > 1)):
            if chosen.any():
                target[tag] = rows[chosen]
        loose = np.count_nonzero(adjacent_cells == 0)
        if group.declared and loose:
            note(
                f"{loose} of the {len(rows)} facets of group {group.name or tag!r} are no side of any cell, and are "
                "left out. Embed them in the domain, or put what they bound into a physical group."
            )


def _look_for_cracks(points: np.ndarray) -> None:
    """Warn if two of the boundary nodes `points` coincide, so that cells touch without being joined."""
    if len(points) and np.isfinite(points).all():
        pairs = search_tree(points).query_pairs(1e-10 * np.ptp(points, axis=0).max(), output_type="ndarray")
        if len(pairs):
            note(
                f"the mesh has separate nodes in the same place, as at {points[pairs.min()].tolist()}, so its cells "
                "touch there and are not joined. Unless that crack is meant, merge them (in gmsh: Coherence Mesh)."
            )
