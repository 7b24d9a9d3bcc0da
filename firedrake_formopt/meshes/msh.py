"""gmsh's mesh files, in every version."""

import re
from pathlib import Path

from ..errors import InputError
from .contents import Contents, Group, note
from .gmsh_jobs import read_mesh
from .gmsh_process import in_gmsh
from .msh2 import read_msh2
from .other_formats import read_msh_with_meshio
from .temporary import temporary_folder
from .text import decoded, narrowed, plain

_FORMAT = re.compile(rb"\$MeshFormat\s+(\d+)(\.\d+)?\s+([01])\s")
_PIECE = re.compile(r"_part\{([\d,]+)\}_physical\{-?(\d+)\}_dim\{\d\}")
_NAMES = re.compile(rb"^\$PhysicalNames\s(.*?)^\$EndPhysicalNames\s*", re.DOTALL | re.MULTILINE)


def is_msh(content: bytes) -> bool:
    return bool(re.match(rb"\s*\$(MeshFormat|Comments|NOD)\b", content))


def msh_text(content: bytes) -> bytes:
    """The file as gmsh needs it: it takes a line for the start of a section only if $ is its first character."""
    content = narrowed(content).lstrip()
    if (header := _FORMAT.search(content)) and header[3] == b"1":
        return content
    return re.sub(rb"\n\s+", b"\n", plain(content))


def read_msh(content: bytes) -> Contents:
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
        found = _read_msh4(without_names, float(header[1] + (header[2] or b"")))
    else:
        found = read_msh2(without_names, bool(header and header[3] == b"1"), {(dim, tag) for dim, tag, _ in names})
    _add_names(found, names)
    return found


def _read_msh4(content: bytes, version: float) -> Contents:
    with temporary_folder() as folder:
        copy = Path(folder, "mesh.msh")
        copy.write_bytes(content)
        try:
            return in_gmsh("the file, which may be damaged", read_mesh, copy)
        except InputError as error:
            if version != 4 or "gmsh cannot use" not in str(error):
                raise
        found = read_msh_with_meshio(copy)  # gmsh no longer reads binary files of that version
    if b"$Entities" in content:  # which lists the groups
        note("in this kind of version 4.0 file, an entity keeps only its first physical group. Version 4.1 keeps all.")
    return found


def _names(section: bytes) -> list[tuple[int | None, int, str]]:
    """Dimension, tag and name. Version 2.0 gives no dimension."""
    lines = re.findall(rb'^[ \t]*(?:(\d)[ \t]+)?-?(\d+)[ \t]+(?:"(.*)"|([^"\d\s].*?))[ \t\r]*$', section, re.MULTILINE)
    return [(int(dim) if dim else None, int(tag), decoded(quoted or bare)) for dim, tag, quoted, bare in lines]


def _add_names(found: Contents, names: list[tuple[int | None, int, str]]) -> None:
    """A name is a group without members, under the tag of the group that it names."""
    dim = found.cells.shape[1] - 1
    for d, groups, nothing in ((dim - 1, found.facets, found.cells[:0, 1:]), (dim, found.regions, found.cells[:0, 0])):
        # Without Mesh.PartitionOldStyleMsh2, version 2 has a group for each partition of a group, or of none.
        pieces = {tag: piece for k, tag, name in names if k == d and (piece := _PIECE.fullmatch(name))}
        for group in groups:
            if piece := pieces.get(group.tag or 0):
                group.tag = None if "," in piece[1] else int(piece[2]) or None
        groups[:] = [group for group in groups if group.tag is not None]
        declared = {group.tag for group in groups if group.declared}
        named = [
            Group(nothing, tag, name)
            for k, tag, name in names
            if tag not in pieces and (k == d or (k is None and tag in declared))
        ]
        if named:  # so the file has groups, and an entity's number must not pass for one of theirs
            groups[:] = [*named, *(group for group in groups if group.declared)]
