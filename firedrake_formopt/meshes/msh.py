"""The reader of gmsh's .msh files, in every version.

Versions 1 and 2 are parsed by `msh2`. Version 4 is read by gmsh, or by meshio if gmsh refuses a file of version 4.0.
The section $PhysicalNames is parsed here for all versions.

The result is a `Contents`: points and cells, with a `Group` of facets or of cells for each physical group. In a file
without physical groups, the facets are grouped by their geometric entity, and such a group is not `declared`.
"""

import re
from pathlib import Path
from typing import NamedTuple

from ..errors import InputError
from .contents import Contents, Group, note
from .gmsh_jobs import read_mesh
from .gmsh_process import in_gmsh
from .msh2 import read_msh2
from .other_formats import read_msh_with_meshio
from .temporary import temporary_folder
from .text import as_narrow_bytes, decoded, normalized_text

# The groups are the major version, the minor version with its dot, and 1 for a binary file or 0 for text.
_FORMAT = re.compile(rb"\$MeshFormat\s+(\d+)(\.\d+)?\s+([01])\s")
# The name that gmsh gives to the part of a physical group in one partition of a mesh. It has the partition's number, or
# several for an interface between partitions, and the original physical tag, or 0 for none.
_PIECE = re.compile(r"_part\{([\d,]+)\}_physical\{-?(\d+)\}_dim\{\d\}")
_NAMES = re.compile(rb"^\$PhysicalNames\s(.*?)^\$EndPhysicalNames\s*", re.DOTALL | re.MULTILINE)


class _PhysicalName(NamedTuple):
    """A line of the section $PhysicalNames. Version 2.0 gives no dimension."""

    dim: int | None
    tag: int
    name: str


def is_msh(content: bytes) -> bool:
    """Whether the bytes begin like a gmsh mesh of any version."""
    return bool(re.match(rb"\s*\$(MeshFormat|Comments|NOD)\b", content))


def msh_text(content: bytes) -> bytes:
    """The file's bytes as gmsh needs them: it recognizes a section only if $ is the first character of its line."""
    content = as_narrow_bytes(content).lstrip()
    if _is_binary(_FORMAT.search(content)):
        return content
    return re.sub(rb"\n\s+", b"\n", normalized_text(content))


def _is_binary(header: re.Match[bytes] | None) -> bool:
    return header is not None and header[3] == b"1"


def read_msh(content: bytes) -> Contents:
    """Parse the bytes of a .msh file, text or binary."""
    content = msh_text(content)
    # gmsh would run anything else as a script.
    if not is_msh(content):
        raise InputError("this is no gmsh mesh: it does not begin with $MeshFormat")
    if content.startswith(b"$Comments"):
        content = content.partition(b"$EndComments")[2].lstrip()
    header = _FORMAT.match(content)
    ends = (b"$ENDNOD", b"$ENDELM") if content.startswith(b"$NOD") else (b"Nodes", b"$EndElements")
    if not all(end in content for end in ends):
        raise InputError(f"the file is truncated: it ends before {ends[1].decode()}")
    if not header and not content.startswith(b"$NOD"):
        raise InputError("this is no gmsh mesh: no version follows $MeshFormat")
    # gmsh would cut a long name short, and drop one that two groups share.
    names = [name for section in _NAMES.findall(content) for name in _names(section)]
    without_names = _NAMES.sub(b"", content)
    if header and int(header[1]) > 2:
        contents = _read_msh4(without_names, float(header[1] + (header[2] or b"")))
    else:
        contents = read_msh2(without_names, _is_binary(header), {(dim, tag) for dim, tag, _ in names})
    _add_names(contents, names)
    return contents


def _read_msh4(content: bytes, version: float) -> Contents:
    """Read a file of version 4 with gmsh, and one of version 4.0 with meshio if that fails."""
    with temporary_folder() as folder:
        copy = Path(folder, "mesh.msh")
        copy.write_bytes(content)
        try:
            return in_gmsh("the file, which may be damaged", read_mesh, copy)
        except InputError as error:
            if version != 4 or "gmsh cannot use" not in str(error):
                raise
        contents = read_msh_with_meshio(copy)  # gmsh no longer reads binary files of that version
    if b"$Entities" in content:  # which lists the groups
        note("in this kind of version 4.0 file, an entity keeps only its first physical group. Version 4.1 keeps all.")
    return contents


def _names(section: bytes) -> list[_PhysicalName]:
    """Parse the body of a $PhysicalNames section."""
    lines = re.findall(rb'^[ \t]*(?:(\d)[ \t]+)?-?(\d+)[ \t]+(?:"(.*)"|([^"\d\s].*?))[ \t\r]*$', section, re.MULTILINE)
    return [
        _PhysicalName(int(dim) if dim else None, int(tag), decoded(quoted or bare)) for dim, tag, quoted, bare in lines
    ]


def _add_names(contents: Contents, names: list[_PhysicalName]) -> None:
    """Name the groups of facets and cells, and undo the splitting of groups by partitions.

    Each name is added as an empty group with its tag. `contents.tagged_mesh` later merges the groups of equal tag.
    """
    dim = contents.cells.shape[1] - 1
    for group_dim, groups, no_members in (
        (dim - 1, contents.facets, contents.cells[:0, 1:]),
        (dim, contents.regions, contents.cells[:0, 0]),
    ):
        # Without Mesh.PartitionOldStyleMsh2, version 2 has a group for each partition of a physical group. These get
        # the original tag back. Interfaces between partitions, and elements that were in no group, are dropped.
        pieces = {
            tag: piece for name_dim, tag, name in names if name_dim == group_dim and (piece := _PIECE.fullmatch(name))
        }
        for group in groups:
            if piece := pieces.get(group.tag or 0):
                group.tag = None if "," in piece[1] else int(piece[2]) or None
        groups[:] = [group for group in groups if group.tag is not None]
        declared = {group.tag for group in groups if group.declared}
        named = [
            Group(no_members, tag, name)
            for name_dim, tag, name in names
            if tag not in pieces and (name_dim == group_dim or (name_dim is None and tag in declared))
        ]
        if named:  # so the file has groups, and an entity's number must not pass for one of theirs
            groups[:] = [*named, *(group for group in groups if group.declared)]
