"""A parser for versions 1 and 2 of gmsh's mesh format, text and binary, for `msh.read_msh`.

In these versions each element carries its own physical tag. gmsh's reader gives that tag to all elements of the same
entity, and keeps one element of each number. Converters write files that lose groups in both ways, which is why we
parse them ourselves.
"""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from .contents import Contents, Group, groups_by_value, no_cells, note, wrong_cells
from .gmsh_model import SIMPLEX

_CORNERS = {15: 1, 1: 2, 2: 3, 4: 4}  # by element type
_NO_SIMPLEX = {3: "Quadrilateral", 5: "Hexahedron", 6: "Prism", 7: "Pyramid"}
_UNGROUPED = "ungrouped, as Mesh.SaveAll leaves them"


class _Elements(NamedTuple):
    """The elements of one type. A tag that the file omits is 0."""

    physical_tags: np.ndarray
    entity_tags: np.ndarray
    nodes: np.ndarray  # the file's node numbers, of shape (elements, corners)


def read_msh2(content: bytes, binary: bool, named: set[tuple[int | None, int]]) -> Contents:
    """Parse a file without its $PhysicalNames. `named` has the dimension and tag of each group named there."""
    try:
        numbers, points, elements = _parse(content, binary)
        periodic = _periodic_pairs(content)
    except InputError:
        raise
    except (ValueError, IndexError, OverflowError) as error:
        raise InputError(f"the file is truncated or damaged: {error}") from None
    dim = next((d for d in (3, 2) if len(elements[SIMPLEX[d]].nodes)), None)
    if dim is None:
        raise no_cells()
    order = np.argsort(numbers, kind="stable")

    def vertices(d: int) -> np.ndarray:
        """The simplices of dimension d, as indices of the nodes sorted by number."""
        nodes = elements[SIMPLEX[d]].nodes
        unknown = nodes[~np.isin(nodes, numbers)]
        if len(unknown):
            raise InputError(f"an element refers to node {unknown[0]}, which the file does not have")
        return np.searchsorted(numbers[order], nodes)

    def groups(d: int, members: np.ndarray) -> list[Group]:
        """The physical groups. Tag 0 means no group unless it has a name, and a negative tag a reversed element."""
        by_tag = groups_by_value(np.abs(elements[SIMPLEX[d]].physical_tags), members)
        return [group for group in by_tag if group.tag or (d, 0) in named]

    sides = vertices(dim - 1)
    cells = vertices(dim)
    contents = Contents(points[order], cells, groups(dim - 1, sides), groups(dim, np.arange(len(cells))))
    periodic = periodic[np.isin(periodic, numbers).all(axis=1)]
    if len(periodic):
        contents.periodic_nodes = np.searchsorted(numbers[order], periodic)
    if not contents.facets and len(sides):
        by_entity = groups_by_value(elements[SIMPLEX[dim - 1]].entity_tags, sides)
        contents.facets = [replace(group, declared=False) for group in by_entity if (group.tag or 0) > 0]
        if not contents.regions and any(d in (dim - 1, None) for d, _ in named):
            note(
                "it names physical groups, and no element is in any: in this version of the format, Mesh.SaveAll "
                "drops them. Save it without that option, or in version 4.1."
            )
            contents.facets = [Group(sides, 0, _UNGROUPED)]
        elif not contents.regions and contents.facets:
            note(
                "no element is in a physical group, so the sides have their numbers in the geometry. If it had "
                "groups, Mesh.SaveAll dropped them."
            )
    return contents


def _parse(content: bytes, binary: bool) -> tuple[np.ndarray, np.ndarray, dict[int, _Elements]]:
    """The nodes' numbers, their coordinates, and the elements by gmsh's element type."""
    if content.startswith(b"$NOD"):
        return *_nodes(*_section(content, "NOD")), _elements(*_integers(content, "ELM"), layout="1")
    parametric = b"$ParametricNodes" in content
    count, nodes = _section(content, "ParametricNodes" if parametric else "Nodes")
    if not binary:
        return *_nodes(count, nodes, parametric), _elements(*_integers(content, "Elements"), layout="2")
    endian = "<" if re.match(rb"\$MeshFormat\s+[^\n]*\n\x01", content) else ">"
    record = np.dtype([("number", f"{endian}i4"), ("x", f"{endian}f8", 3)])
    if parametric:  # each node is followed by its entity's dimension and tag, and on a curve or surface by parameters
        pieces = []
        start = 0
        for _ in range(count):
            pieces.append(nodes[start : start + record.itemsize])
            dim = np.frombuffer(nodes, f"{endian}i4", 1, start + record.itemsize).item()
            start += record.itemsize + 8 + 8 * (dim % 3)
        nodes = b"".join(pieces)
    table = np.frombuffer(nodes, record, count)
    count, body = _section(content, "Elements")
    words = np.frombuffer(body, f"{endian}i4", len(body) // 4).astype(np.int64)
    return table["number"].astype(np.int64), table["x"].astype(float), _elements(count, words, layout="binary")


def _periodic_pairs(content: bytes) -> np.ndarray:
    """The pairs of node numbers in the section $Periodic, which is text in a binary file too.

    A link has a line of three numbers, perhaps its transformation, a count, and then a line for each pair of nodes.
    """
    lines = _section(content, "Periodic")[1].splitlines() if re.search(rb"\n\$Periodic\s", content) else []
    return np.array([list(map(int, words)) for words in map(bytes.split, lines) if len(words) == 2], int).reshape(-1, 2)


def _section(content: bytes, name: str) -> tuple[int, bytes]:
    """The count on a section's first line, and the bytes that follow it."""
    start = re.search(rb"\$%s\s+(\d+)[^\n]*\n" % name.encode(), content)
    end_marker = f"$END{name}" if name.isupper() else f"$End{name}"
    end = content.find(end_marker.encode(), start.end()) if start else -1
    if not start or end < 0:
        raise ValueError(f"it has no complete section ${name}")
    return int(start[1]), content[start.end() : end]


def _integers(content: bytes, name: str) -> tuple[int, np.ndarray]:
    """The count on a text section's first line, and the integers that follow it."""
    count, body = _section(content, name)
    return count, np.fromiter(map(int, body.split()), np.int64)


def _nodes(count: int, body: bytes, parametric: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """The numbers and the coordinates, of shape (count, 3), in a text section of nodes."""
    body = body.upper().replace(b"D", b"E")  # Fortran's exponents
    words = [word for line in body.splitlines() for word in line.split()[:4]] if parametric else body.split()
    if len(words) != 4 * count:
        raise ValueError(f"it announces {count} nodes, and has {len(words) / 4:g}")
    table = np.fromiter(map(float, words), float).reshape(-1, 4)
    return table[:, 0].astype(np.int64), table[:, 1:]


def _elements(count: int, words: np.ndarray, layout: str) -> dict[int, _Elements]:
    """Split the integers of the element section by element type. `layout` is "1", "2" or "binary".

    In version 2 an element is its number, type, count of tags, tags and nodes. Version 1 has two tags and then the
    count of nodes. A binary file states the type and the count of tags once for a block of elements.
    """
    # For each element: the position of its first tag, its count of tags, and the position of its first node.
    positions: dict[int, list[tuple[int, int, int]]] = {kind: [] for kind in _CORNERS}
    word = words.item
    position = 0
    while position < len(words):
        if layout == "binary":
            kind = word(position)
            block = word(position + 1)
            tags = word(position + 2)
            words_before_tags = 1
            position += 3
        else:
            kind = word(position + 1)
            block = 1
            tags, words_before_tags = (3, 2) if layout == "1" else (word(position + 2), 3)
        if kind < 1 or not 0 <= tags < len(words) or not 0 <= block <= count:
            raise ValueError("an element has no valid type or tags")
        if kind in _NO_SIMPLEX:
            raise wrong_cells(f"{_NO_SIMPLEX[kind]!r} cells", "without Recombine")
        if kind not in _CORNERS:
            raise wrong_cells(f"elements of second or higher order (type {kind})", "with Mesh.ElementOrder = 1")
        for _ in range(block):
            positions[kind].append((position + words_before_tags, tags, position + words_before_tags + tags))
            position += words_before_tags + tags + _CORNERS[kind]
    is_last_incomplete = position > len(words)
    listed = sum(map(len, positions.values()))
    if is_last_incomplete or listed != count:
        complete = listed - 1 if is_last_incomplete else listed
        raise ValueError(f"it announces {count} elements, and has {complete}")
    tables = {}
    for kind, places in positions.items():
        first_tag, tag_count, first_node = np.array(places, dtype=np.int64).reshape(-1, 3).T
        physical_tags = np.where(tag_count > 0, words.take(first_tag, mode="clip"), 0)
        entity_tags = np.where(tag_count > 1, words.take(first_tag + 1, mode="clip"), 0)
        nodes = words[first_node[:, None] + np.arange(_CORNERS[kind])]
        tables[kind] = _Elements(physical_tags, entity_tags, nodes)
    return tables
