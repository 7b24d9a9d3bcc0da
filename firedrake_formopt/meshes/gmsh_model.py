"""Reading the groups and the mesh out of gmsh's current model, as `Contents`.

An entity is a point, curve, surface or volume of the model, identified by its dimension and tag. A side is an entity
one dimension below the cells. These functions run where gmsh is initialized (see `gmsh_process`).
"""

from dataclasses import dataclass
from types import ModuleType

import numpy as np

from .contents import Contents, Group, no_cells, wrong_cells
from .text import decoded

SIMPLEX = {1: 1, 2: 2, 3: 4}  # gmsh's element type in each dimension


@dataclass
class EntityGroup:
    """A tagged group of entities of one dimension. It is `declared` if it is a physical group."""

    tag: int
    entities: list[int]
    name: str = ""
    declared: bool = True


def tags_in(gmsh: ModuleType, dim: int) -> list[int]:
    """The tags of the model's entities of a dimension."""
    return [tag for _, tag in gmsh.model.getEntities(dim)]


def set_size(gmsh: ModuleType, size: float) -> None:
    """Ask for a uniform mesh size."""
    gmsh.option.setNumber("Mesh.MeshSizeMin", size)
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)


def physical_groups(gmsh: ModuleType, dim: int) -> list[EntityGroup]:
    """The physical groups of a dimension. A negative tag only says that the entity is reversed."""
    members: dict[int, list[int]] = {}
    for entity in _proper_entities(gmsh, dim):
        for tag in {abs(int(tag)) for tag in gmsh.model.getPhysicalGroupsForEntity(dim, entity)}:
            members.setdefault(tag, []).append(entity)
    return [EntityGroup(tag, members[tag], _name(gmsh, dim, tag) or _name(gmsh, dim, -tag)) for tag in sorted(members)]


def side_groups(gmsh: ModuleType, dim: int) -> list[EntityGroup]:
    """The physical groups of the sides. Without any, each side keeps its number in the geometry."""
    if groups := physical_groups(gmsh, dim - 1):
        return groups
    for entity in _proper_entities(gmsh, dim - 1):
        _, tag = _parent_entity(gmsh, dim - 1, entity)
        if tag > 0:
            groups.append(EntityGroup(tag, [entity], declared=False))
    return groups


def _name(gmsh: ModuleType, dim: int, tag: int) -> str:
    """A physical group's name, even if it is not UTF-8."""
    try:
        return gmsh.model.getPhysicalName(dim, tag)
    except UnicodeDecodeError as error:
        return decoded(error.object)


def _parent_entity(gmsh: ModuleType, dim: int, entity: int) -> tuple[int, int]:
    """The dimension and tag of the entity that this one is a partition of, or else its own."""
    parent = gmsh.model.getParent(dim, entity)
    return parent if parent[0] >= 0 else (dim, entity)


def _proper_entities(gmsh: ModuleType, dim: int) -> list[int]:
    """The entities of a dimension, without the ghosts of partitions and the interfaces between partitions."""
    return [
        entity
        for entity in tags_in(gmsh, dim)
        if _parent_entity(gmsh, dim, entity)[0] == dim and not gmsh.model.getType(dim, entity).startswith("Ghost")
    ]


def mesh_dimension(gmsh: ModuleType) -> int:
    """The highest dimension that has elements, which must be 2 or 3."""
    for dim in (3, 2):
        if len(gmsh.model.mesh.getElementTypes(dim)):
            return dim
    raise no_cells()


def contents_of(gmsh: ModuleType) -> Contents:
    """The whole mesh, with its physical groups."""
    dim = mesh_dimension(gmsh)
    return mesh_of(gmsh, dim, _proper_entities(gmsh, dim), side_groups(gmsh, dim), physical_groups(gmsh, dim))


def periodic_pairs(gmsh: ModuleType, dim: int) -> np.ndarray:
    """Rows of gmsh's numbers for each periodic node and its master.

    Once a mesh has been cleared, gmsh's pairs for the geometry's points refer to freed memory, so those are looked up.
    """
    mesh = gmsh.model.mesh
    links = [mesh.getPeriodicNodes(d, tag)[1:3] for d in range(1, dim) for tag in tags_in(gmsh, d)]
    for point in tags_in(gmsh, 0):
        (master,) = mesh.getPeriodic(0, [point])
        if master != point:
            links.append((mesh.getNodes(0, point)[0], mesh.getNodes(0, master)[0]))
    pairs = (np.column_stack(link) for link in links if len(link[0]) and len(link[1]))
    return np.concatenate([np.empty((0, 2), np.uint64), *pairs])


def mesh_of(
    gmsh: ModuleType, dim: int, domain: list[int], sides: list[EntityGroup], regions: list[EntityGroup]
) -> Contents:
    """The mesh of the entities in `domain`, with the given groups. Only first-order simplices are accepted."""
    mesh = gmsh.model.mesh
    kinds = {kind for entity in domain for kind in mesh.getElementTypes(dim, entity)}
    if not kinds:
        raise no_cells()
    for kind in sorted(kinds - {SIMPLEX[dim]}):
        name, _, order, *_ = mesh.getElementProperties(kind)
        if order > 1:
            raise wrong_cells(f"{name!r} cells of second or higher order", "with Mesh.ElementOrder = 1")
        raise wrong_cells(f"{name!r} cells", "without Recombine")
    numbers, coordinates, _ = mesh.getNodes()
    by_number = np.argsort(numbers)
    numbers = numbers[by_number]

    def elements(d: int, entities: list[int]) -> np.ndarray:
        nodes = [mesh.getElementsByType(SIMPLEX[d], entity)[1] for entity in entities]
        return np.searchsorted(numbers, np.concatenate([numbers[:0], *nodes])).reshape(-1, d + 1)

    periodic = periodic_pairs(gmsh, dim)
    blocks = [elements(dim, [entity]) for entity in domain]
    entity_of_cell = np.repeat(domain, [len(block) for block in blocks])
    return Contents(
        coordinates.reshape(-1, 3)[by_number],
        np.concatenate(blocks),
        [Group(elements(dim - 1, side.entities), side.tag, side.name, side.declared) for side in sides],
        [
            Group(np.flatnonzero(np.isin(entity_of_cell, region.entities)), region.tag, region.name)
            for region in regions
        ],
        periodic_nodes=np.searchsorted(numbers, periodic[np.isin(periodic, numbers).all(axis=1)])
        if len(periodic)
        else None,
    )
