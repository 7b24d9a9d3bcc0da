"""Readers for mesh formats other than gmsh's own, through meshio or, for UNV and some MED files, through gmsh.

Each format marks groups in its own way: as integer cell data, as named sets, or as MED's families. This module finds
them and returns them as the `Group`s of a `Contents`.

A `Contents` has the points and cells, and groups of facets, of cells and of nodes. A `Group` has members, an optional
integer tag and a name. Its members are rows of vertices for facets, and indices otherwise. meshio stores the elements
in blocks of one type each, and its cell data and cell sets have an array for each block.
"""

import contextlib
import io
import re
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..errors import InputError
from .contents import Contents, Group, groups_by_value, wrong_cells
from .gmsh_jobs import read_mesh
from .gmsh_process import in_gmsh
from .temporary import temporary_folder
from .text import as_narrow_bytes, decoded, mirror, mirrored, normalized_text

if TYPE_CHECKING:
    from meshio import Mesh

# Endings of the names of cell data that holds tags, in order of preference, and names of integer data that does not.
_TAGS = ("gmsh:physical", "cell_tags", "CellEntityIds", "name_to_read", ":ref", ":tag", ":index", ":material")
_NO_TAGS = re.compile(r"^vtk|global.?(cell|element)?.?id|partition|^rank$", re.IGNORECASE)


def read_other(path: Path, content: bytes) -> Contents:
    """Read the mesh file at `path`, whose bytes are `content`, in the format that its extension names."""
    suffix = path.suffix.lower()
    text = as_narrow_bytes(content)  # without a byte-order mark, and not in UTF-16 or UTF-32
    if not re.search(rb"[\0-\x08]", text):  # no binary data, so it may have been through an editor
        text = normalized_text(text)
        if text.lstrip().startswith(b"<"):
            # XML allows nothing before its declaration. If the encoding has changed, the declaration is dropped, since
            # it may name the old one.
            text = text.lstrip() if as_narrow_bytes(content) == content else re.sub(rb"^\s*(<\?xml[^>]*>)?", b"", text)
    with temporary_folder() as root:
        if suffix == ".unv":  # which meshio does not read
            return _with_gmsh(Path(root, "mesh.unv"), text)
        if text != content or suffix != path.suffix:
            path = path.parent.resolve() / path.with_suffix(suffix).name
            mirror({path: text}, Path(root))  # some formats are spread over several files
            path = mirrored(path, Path(root))
        try:
            mesh = _with_meshio(path, "ansys" if suffix == ".msh" else None)
        except InputError:
            if suffix != ".med":
                raise
            # meshio stumbles over accents in names, families without groups, and elements without families.
            return _with_gmsh(Path(root, "mesh.med"), content)
    return _contents(mesh, _su2_names(text) if suffix == ".su2" else {})


def read_msh_with_meshio(path: Path) -> Contents:
    """Read a .msh file that gmsh refuses."""
    mesh = _with_meshio(path, "gmsh")
    mesh.cell_data = {key: [np.abs(part) for part in parts] for key, parts in mesh.cell_data.items()}
    contents = _contents(mesh, {})
    if links := [pairs for *_, pairs in mesh.gmsh_periodic or () if len(pairs)]:
        contents.periodic_nodes = np.concatenate(links).astype(int)
    return contents


def _with_gmsh(copy: Path, content: bytes) -> Contents:
    """Write `content` to the file `copy`, and read that with gmsh."""
    copy.write_bytes(content)
    contents = in_gmsh("the file, which may be damaged", read_mesh, copy)
    for group in (*contents.facets, *contents.regions):
        group.name = group.name.strip()  # these formats pad them
    return contents


def _with_meshio(path: Path, kind: str | None) -> "Mesh":
    """Read a file with meshio, silently, and turn any failure into an InputError."""
    import meshio

    output = io.StringIO()
    try:
        with (
            contextlib.redirect_stdout(output),
            contextlib.redirect_stderr(output),
            warnings.catch_warnings(action="ignore"),
        ):
            return meshio.read(path, kind)
    except ImportError as error:
        raise InputError(f"meshio needs the package {error.name} for this format; install it with pip") from None
    except (Exception, SystemExit) as error:  # meshio's readers raise what they like, or exit
        cause = " ".join(output.getvalue().split()) if isinstance(error, SystemExit) else error
        raise InputError(f"the file is truncated, damaged or in no format that meshio reads ({cause})") from None


def _su2_names(text: bytes) -> dict[int, str]:
    """The names of an SU2 file's boundary markers, by tag.

    meshio drops a marker's name, and gives it the tag of the previous marker plus 1. That numbering is repeated here.
    """
    names = {}
    tag = 0
    for marker in re.findall(rb"^\s*MARKER_TAG\s*=\s*(\S+)", text, re.MULTILINE):
        tag = int(marker) if marker.isdigit() else tag + 1
        if not marker.isdigit():
            names[tag] = decoded(marker)
    return names


def _contents(mesh: "Mesh", side_names: dict[int, str]) -> Contents:
    """Convert a mesh of meshio. `side_names` gives names to facet tags."""
    dim = max((block.dim for block in mesh.cells if len(block)), default=0)
    if dim < 2:
        raise InputError("the mesh has no triangles or tetrahedra")
    side, cell = ("line", "triangle") if dim == 2 else ("triangle", "tetra")
    if others := {block.type for block in mesh.cells if block.dim == dim and len(block)} - {cell}:
        raise wrong_cells(f"{', '.join(sorted(others))} cells", "with those")
    sides = mesh.get_cells_type(side).astype(np.int64).reshape(-1, dim)
    cells = mesh.get_cells_type(cell).astype(np.int64)
    return Contents(
        mesh.points,
        cells,
        _groups(mesh, side, sides, dim - 1, side_names),
        _groups(mesh, cell, np.arange(len(cells)), dim, {}),
        _node_groups(mesh),
    )


def _groups(mesh: "Mesh", kind: str, members: np.ndarray, dim: int, names: dict[int, str]) -> list[Group]:
    """The groups among the elements of meshio's type `kind`: by their tags in the cell data, and as named sets.

    `members` has an entry for each such element, `dim` is their dimension, and `names` has further names by tag.
    """
    if not len(members):
        return []
    blocks = [k for k, block in enumerate(mesh.cells) if block.type == kind]
    key, values = _tag_data(mesh, blocks)
    numbered = groups_by_value(values, members) if key else []
    if key == "cell_tags" and getattr(mesh, "cell_tags", None):
        groups = [group for group in numbered if (group.tag or 0) > 0] + _families(numbered, mesh.cell_tags)
    else:
        groups = _named(numbered, _value_names(mesh, key, dim) | names, cells=members.ndim == 1)
    starts = np.cumsum([0, *(len(mesh.cells[k]) for k in blocks)])
    taken = {group.name for group in groups}
    for name, sets in mesh.cell_sets.items():
        if name not in taken and not name.startswith("gmsh:"):
            parts = [(start, sets[k]) for start, k in zip(starts, blocks, strict=False) if k < len(sets)]
            chosen = [start + int(index) for start, part in parts if part is not None for index in part]
            if chosen:
                groups.append(Group(members[chosen], name=name))
    return groups


def _tag_data(mesh: "Mesh", blocks: list[int]) -> tuple[str, np.ndarray]:
    """The key and the values of the cell data that holds the tags of these blocks. The key is "" if none does.

    Data with a known name is preferred. Otherwise it is the first integer data that does not just number the cells.
    """
    known = [key for ending in _TAGS for key in mesh.cell_data if key.endswith(ending)]
    for key in [*known, *(key for key in mesh.cell_data if not _NO_TAGS.search(key))]:
        data = [np.asarray(mesh.cell_data[key][k]) for k in blocks]
        if any(
            part.size != len(mesh.cells[k]) or part.dtype.kind not in "iuf"
            for part, k in zip(data, blocks, strict=True)
        ):
            continue
        values = np.concatenate([part.ravel() for part in data])
        is_integer = values.dtype.kind != "f" or (key in known and (values == values.round()).all())
        numbers_the_cells = key not in known and len(values) > 100 and len(np.unique(values)) == len(values)
        if is_integer and not numbers_the_cells and values.any():
            return key, values.astype(np.int64)
    return "", np.arange(0)


def _value_names(mesh: "Mesh", key: str, dim: int) -> dict[int, str]:
    """The names of the tags in the cell data `key`, for elements of dimension `dim`."""
    names = {int(v[0]): name for name, v in mesh.field_data.items() if np.shape(v) == (2,) and v[1] == dim}
    # Where a format has no sets, meshio numbers them from 0, and joins their names with hyphens to name the data.
    if "-" in key and key.count("-") == max(np.max(part, initial=0) for part in mesh.cell_data[key]):
        return dict(enumerate(key.split("-"))) | names
    return names


def _named(numbered: list[Group], names: dict[int, str], *, cells: bool) -> list[Group]:
    """The groups with their names, without the one that stands for "in no group".

    Files mark that with -1 or, among facets, with 0 if no -1 occurs. `cells` says whether the groups are of cells.
    PETSc has no negative tags, so other negative values become names.
    """
    groups = []
    zero_is_a_tag = cells or any(group.tag == -1 for group in numbered)
    for group in numbered:
        value = group.tag or 0
        if value in names or value > 0 or value < -1 or (value == 0 and zero_is_a_tag):
            name = names.get(value, str(value) if value < 0 else "")
            groups.append(Group(group.members, value if value >= 0 else None, name))
    return groups


def _families(numbered: list[Group], families: dict[int, list[str]]) -> list[Group]:
    """Convert MED's families into groups. Each element or node has one family, which lists the groups it is in."""
    parts: dict[str, list[np.ndarray]] = {}
    for family in sorted(numbered, key=lambda family: abs(family.tag or 0)):
        for name in families.get(family.tag or 0, []):
            parts.setdefault(name.strip(), []).append(family.members)
    # gmsh writes a physical group without a name as G_1D_7.
    numbers = {name: re.fullmatch(r"G_\dD_-?(\d+)", name) for name in parts}
    return [Group(np.concatenate(parts[name]), int(tag[1]) if tag else None, name) for name, tag in numbers.items()]


def _node_groups(mesh: "Mesh") -> list[Group]:
    """The named groups of nodes, from point sets and from MED's families."""
    groups = [Group(np.asarray(nodes), name=name) for name, nodes in mesh.point_sets.items()]
    if getattr(mesh, "point_tags", None) and "point_tags" in mesh.point_data:
        numbered = groups_by_value(np.asarray(mesh.point_data["point_tags"]), np.arange(len(mesh.points)))
        groups += [Group(group.members, name=group.name) for group in _families(numbered, mesh.point_tags)]
    return groups
