"""A fitted mesh in gmsh's format 2.2, in which a facet may be listed under several tags.

The file has physical groups for node sets, tagged facets and cell regions. For a periodic design it also pairs the
facets at which the material meets its copies.
"""

import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..geometry.arrays import MeshArrays
from ..geometry.cut import facing_outwards
from .seams import links_of, periodic_section
from .sets import all_facets, node_sets, printable, report_lost

_ELEMENT_TYPES = {1: 15, 2: 1, 3: 2, 4: 4}  # by the number of vertices


@dataclass(frozen=True)
class _Block:
    """Elements of one kind, as `rows` of vertices, with their physical `group` and geometrical `entity`."""

    group: int
    entity: int
    rows: np.ndarray


def write_msh(part: MeshArrays, space: MeshArrays, path: Path) -> None:
    """Write the mesh of the material, `part`, with the named sets of the design `space`."""
    boundary = part.boundary_facets()
    facets = {tag: facing_outwards(rows, boundary) for tag, rows in all_facets(part).items()}
    region = _one_region_each(part)
    vertices = node_sets(space, part, part.points)
    report_lost(space, part, vertices)
    vertices = {name: members for name, members in vertices.items() if len(members)}
    regions = np.unique(region).tolist()
    names = [
        *(_named(0, tag, name) for tag, name in enumerate(vertices, 1)),
        *(_named(part.dim - 1, tag, name) for name, tag in part.names.items() if tag in facets),
        *(_named(part.dim, tag, name) for name, tag in part.region_names.items() if tag in regions),
    ]
    links = links_of(part, space.shifts())
    first_seam_entity = max(facets, default=0) + 1
    seams = [rows for link in links for rows in (link.sources, link.images)]
    blocks = [
        *(_Block(tag, tag, members[:, None]) for tag, members in enumerate(vertices.values(), 1)),
        *(_Block(tag, tag, rows) for tag, rows in facets.items()),
        *(_Block(0, entity, rows) for entity, rows in enumerate(seams, first_seam_entity)),
        *(_Block(tag, tag, part.cells[region == tag]) for tag in regions),
    ]
    points = space.source.in_space(part.points)
    with path.open("w", encoding="utf-8") as file:
        file.write("$MeshFormat\n2.2 0 8\n$EndMeshFormat\n")
        file.write("\n".join(["$PhysicalNames", str(len(names)), *names, "$EndPhysicalNames\n"]))
        file.write(f"$Nodes\n{len(points)}\n")
        np.savetxt(file, np.column_stack([np.arange(1, len(points) + 1), points]), "%d %.17g %.17g %.17g")
        file.write(f"$EndNodes\n$Elements\n{sum(len(block.rows) for block in blocks)}\n")
        first = 1
        for block in blocks:
            count, corners = block.rows.shape
            head = np.tile([_ELEMENT_TYPES[corners], 2, block.group, block.entity], (count, 1))
            np.savetxt(file, np.column_stack([first + np.arange(count), head, block.rows + 1]), "%d")
            first += count
        file.write("$EndElements\n" + periodic_section(links, first_seam_entity))


def _named(dim: int, tag: int, name: str) -> str:
    """Return a line of $PhysicalNames. The format has no escapes, so quotes and line breaks are replaced."""
    text = printable(name).replace('"', "'")
    return f'{dim} {tag} "{text}"'


def _one_region_each(part: MeshArrays) -> np.ndarray:
    """Return each cell's tag, which is that of its smallest region, and warn if regions overlap."""
    region = np.full(len(part.cells), max(part.regions, default=0) + 1)
    for tag in sorted(part.regions, key=lambda tag: -len(part.regions[tag])):
        region[part.regions[tag]] = tag
    names = {tag: repr(name) for name, tag in part.region_names.items()}
    shared = [names.get(tag, f"region {tag}") for tag, cells in part.regions.items() if (region[cells] != tag).any()]
    if shared:
        text = f"a .msh gives each cell one tag, so smaller regions take cells from {', '.join(shared)}"
        warnings.warn(text, stacklevel=5)
    return region
