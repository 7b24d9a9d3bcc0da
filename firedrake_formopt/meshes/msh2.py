"""Versions 1 and 2 of gmsh's mesh format.

Each element carries its own physical tag. gmsh's reader gives that tag to all elements of the same entity, and keeps
one element of each number; converters write files in which both lose groups.
"""

import re
from dataclasses import replace

import numpy as np

from ..errors import InputError
from .contents import Contents, Group, groups_by_value, no_cells, note, wrong_cells
from .gmsh_model import SIMPLEX

_CORNERS = {15: 1, 1: 2, 2: 3, 4: 4}  # by element type
_NO_SIMPLEX = {3: "Quadrilateral", 5: "Hexahedron", 6: "Prism", 7: "Pyramid"}
_UNGROUPED = "ungrouped, as Mesh.SaveAll leaves them"


def read_msh2(content: bytes, binary: bool, named: set[tuple[int | None, int]]) -> Contents:
    """`named` has the dimension and tag of each group that the file names."""
    try:
        numbers, points, elements = _parse(content, binary)
        twins = _twins(content)
    except InputError:
        raise
    except (ValueError, IndexError, OverflowError) as error:
        raise InputError(f"the file is truncated or damaged: {error}") from None
    dim = next((d for d in (3, 2) if len(elements[SIMPLEX[d]])), None)
    if dim is None:
        raise no_cells()
    order = np.argsort(numbers, kind="stable")

    def vertices(rows: np.ndarray) -> np.ndarray:
        if len(unknown := rows[:, 2:][~np.isin(rows[:, 2:], numbers)]):
            raise InputError(f"an element refers to node {unknown[0]}, which the file does not have")
        return np.searchsorted(numbers[order], rows[:, 2:])

    def groups(d: int, members: np.ndarray) -> list[Group]:
        """Tag 0 means no group, unless it has a name. A negative tag says that the element is reversed."""
        found = groups_by_value(np.abs(elements[SIMPLEX[d]][:, 0]), members)
        return [group for group in found if group.tag or (d, 0) in named]

    sides = vertices(elements[SIMPLEX[dim - 1]])
    cells = vertices(elements[SIMPLEX[dim]])
    found = Contents(points[order], cells, groups(dim - 1, sides), groups(dim, np.arange(len(cells))))
    if len(twins := twins[np.isin(twins, numbers).all(axis=1)]):
        found.twins = np.searchsorted(numbers[order], twins)
    if not found.facets and len(sides):
        by_entity = groups_by_value(elements[SIMPLEX[dim - 1]][:, 1], sides)
        found.facets = [replace(group, declared=False) for group in by_entity if (group.tag or 0) > 0]
        if not found.regions and any(d in (dim - 1, None) for d, _ in named):
            note(
                "it names physical groups, and no element is in any: in this version of the format, Mesh.SaveAll "
                "drops them. Save it without that option, or in version 4.1."
            )
            found.facets = [Group(sides, 0, _UNGROUPED)]
        elif not found.regions and found.facets:
            note(
                "no element is in a physical group, so the sides have their numbers in the geometry. If it had "
                "groups, Mesh.SaveAll dropped them."
            )
    return found


def _parse(content: bytes, binary: bool) -> tuple[np.ndarray, np.ndarray, dict[int, np.ndarray]]:
    """The nodes' numbers and coordinates, and for each element type rows of physical tag, entity and nodes."""
    if content.startswith(b"$NOD"):
        return *_nodes(*_section(content, "NOD")), _elements(*_words(content, "ELM"), layout="1")
    parametric = b"$ParametricNodes" in content
    count, nodes = _section(content, "ParametricNodes" if parametric else "Nodes")
    if not binary:
        return *_nodes(count, nodes, parametric), _elements(*_words(content, "Elements"), layout="2")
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


def _twins(content: bytes) -> np.ndarray:
    """A link has a line of three numbers, perhaps its transformation, a count, and then a line for each pair of nodes.

    The section is text in a binary file too.
    """
    lines = _section(content, "Periodic")[1].splitlines() if re.search(rb"\n\$Periodic\s", content) else []
    return np.array([list(map(int, words)) for words in map(bytes.split, lines) if len(words) == 2], int).reshape(-1, 2)


def _section(content: bytes, name: str) -> tuple[int, bytes]:
    """The count on a section's first line, and what follows."""
    start = re.search(rb"\$%s\s+(\d+)[^\n]*\n" % name.encode(), content)
    if (
        not start
        or (end := content.find((f"$END{name}" if name.isupper() else f"$End{name}").encode(), start.end())) < 0
    ):
        raise ValueError(f"it has no complete section ${name}")
    return int(start[1]), content[start.end() : end]


def _words(content: bytes, name: str) -> tuple[int, np.ndarray]:
    count, body = _section(content, name)
    return count, np.fromiter(map(int, body.split()), np.int64)


def _nodes(count: int, body: bytes, parametric: bool = False) -> tuple[np.ndarray, np.ndarray]:
    body = body.upper().replace(b"D", b"E")  # Fortran's exponents
    words = [word for line in body.splitlines() for word in line.split()[:4]] if parametric else body.split()
    if len(words) != 4 * count:
        raise ValueError(f"it announces {count} nodes, and has {len(words) / 4:g}")
    table = np.fromiter(map(float, words), float).reshape(-1, 4)
    return table[:, 0].astype(np.int64), table[:, 1:]


def _elements(count: int, words: np.ndarray, layout: str) -> dict[int, np.ndarray]:
    """An element is its number, type, count of tags, tags and nodes.

    Version 1 has two tags and then the count of nodes. A binary file states type and count of tags once for a block.
    """
    found: dict[int, list[tuple[int, int, int]]] = {kind: [] for kind in _CORNERS}  # first tag, tags, first node
    word = words.item
    at = 0
    while at < len(words):
        if layout == "binary":
            kind = word(at)
            block = word(at + 1)
            tags = word(at + 2)
            before = 1
            at += 3
        else:
            kind = word(at + 1)
            block = 1
            tags, before = (3, 2) if layout == "1" else (word(at + 2), 3)
        if kind < 1 or not 0 <= tags < len(words) or not 0 <= block <= count:
            raise ValueError("an element has no valid type or tags")
        if kind in _NO_SIMPLEX:
            raise wrong_cells(f"{_NO_SIMPLEX[kind]!r} cells", "without Recombine")
        if kind not in _CORNERS:
            raise wrong_cells(f"elements of second or higher order (type {kind})", "with Mesh.ElementOrder = 1")
        for _ in range(block):
            found[kind].append((at + before, tags, at + before + tags))
            at += before + tags + _CORNERS[kind]
    if at > len(words) or sum(map(len, found.values())) != count:
        raise ValueError(f"it announces {count} elements, and has {sum(map(len, found.values())) - (at > len(words))}")
    tables = {}
    for kind, places in found.items():
        first, number, node = np.array(places, dtype=np.int64).reshape(-1, 3).T
        columns = [np.where(number > k, words.take(first + k, mode="clip"), 0) for k in range(2)]
        tables[kind] = np.column_stack([*columns, words[node[:, None] + np.arange(_CORNERS[kind])]])
    return tables
