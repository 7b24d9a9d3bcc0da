"""Meshing of STEP, IGES and BREP files, for `files.load_mesh`.

gmsh imports these formats through OpenCASCADE, in `gmsh_jobs.mesh_cad`. This module repairs what text editors do to
such a file, and warns if its unit of length is not the millimetre. A file's `kind` is "step", "iges" or "brep".
"""

import re
from pathlib import Path

from .contents import Contents, note
from .gmsh_jobs import mesh_cad
from .gmsh_process import in_gmsh
from .temporary import temporary_folder
from .text import mirror, mirrored, normalized_text

KINDS = {".step": "step", ".stp": "step", ".iges": "iges", ".igs": "iges", ".brep": "brep"}

_PREFIXES = {"": 1e3, "KILO": 1e6, "DECI": 100, "CENTI": 10, "MILLI": 1, "MICRO": 1e-3, "NANO": 1e-6}  # in millimetres
_NAMED = {"inch": 25.4, "foot": 304.8, "yard": 914.4, "mile": 1609344, "mil": 0.0254, "microinch": 2.54e-5}
_MILLIMETRES = {f"{prefix.lower()}metre": factor for prefix, factor in _PREFIXES.items()} | _NAMED
_IGES_UNITS = {
    1: "inch",
    2: "millimetre",
    4: "foot",
    5: "mile",
    6: "metre",
    7: "kilometre",
    8: "mil",
    9: "micrometre",
    10: "centimetre",
    11: "microinch",
}


def read_cad(path: Path, content: bytes, size: float | None) -> Contents:
    """Mesh the CAD file at `path`, whose bytes are `content`, with cells of `size` or of a default size."""
    kind = KINDS[path.suffix.lower()]
    text = cad_text(content, kind)
    report_units(text, kind, "it")
    path = path.parent.resolve() / path.name
    with temporary_folder() as root:
        if text != content:
            mirror({path: text}, Path(root))  # an assembly may refer to the files of its parts
            path = mirrored(path, Path(root))
        return in_gmsh("the file", mesh_cad, path, kind, size)


def cad_text(content: bytes, kind: str) -> bytes:
    """The file's bytes with the encoding, line ends and white space that OpenCASCADE needs."""
    text = normalized_text(content)
    if kind == "iges":  # columns count, and each line ends with its section and number
        return b"".join(_eighty_columns(line.rstrip()) + b"\n" for line in text.split(b"\n") if line.strip())
    if kind == "step":
        return text.lstrip()
    return re.sub(rb"[ \t]+\n", b"\n", text)


def _eighty_columns(line: bytes) -> bytes:
    """An IGES line, with non-ASCII characters replaced by one byte each if it is longer than 80 bytes."""
    return line if len(line) <= 80 else line.decode(errors="replace").encode("ascii", errors="replace")


def report_units(text: bytes, kind: str, subject: str) -> None:
    """Warn if the file, called `subject` in the message, has a unit of length other than the millimetre.

    OpenCASCADE silently converts all lengths to millimetres.
    """
    units: set[str] = set()
    if kind == "step":
        units = _step_units(text)
    elif kind == "iges":
        units = _iges_units(text)
    for unit in sorted(unit for unit in units if _MILLIMETRES.get(unit) != 1 and not unit.startswith("millimet")):
        scale = f", {_MILLIMETRES[unit]:g} times the numbers drawn" if unit in _MILLIMETRES else ""
        note(
            f"{subject} is drawn in the unit {unit}. The mesh and mesh_size are in millimetres{scale}. For another "
            'unit, load a .geo file that says Geometry.OCCTargetUnit = "M"; (or "CM", "INCH") and merges this one.'
        )


def _step_units(text: bytes) -> set[str]:
    """The units of length that the shapes of a STEP file use.

    Only units that a context assigns count: a file in inches also defines the millimetre, in order to define the inch.
    """
    contexts = re.findall(rb"GLOBAL_UNIT_ASSIGNED_CONTEXT\s*\(\s*\(([^)]*)", text, re.IGNORECASE)
    used = set(re.findall(rb"#(\d+)", b" ".join(contexts)))
    units = set()
    for number, body in re.findall(rb"#(\d+)\s*=\s*\(([^;]*)", text):
        entity = "".join(body.decode("latin-1").upper().split()) if number in used else ""
        if "LENGTH_UNIT(" not in entity:
            continue
        if named := re.search(r"CONVERSION_BASED_UNIT\('([^']*)", entity):
            units.add(named[1].lower())
        elif metric := re.search(r"SI_UNIT\((?:\.(\w+)\.|\$),", entity):
            units.add(f"{(metric[1] or '').lower()}metre")
    return units


def _iges_units(text: bytes) -> set[str]:
    """The unit of length of an IGES file, as a set of at most one name.

    Fields 14 and 15 of the global section are the unit's number and name. A string is written as its length, the
    letter H and its text (a Hollerith constant).
    """
    rest = "".join(line[:72].decode("latin-1") for line in text.split(b"\n") if line[72:73] == b"G")
    delimiter = rest[2:3] if rest.startswith("1H") else ","
    fields: list[str] = []
    while rest and len(fields) < 15:
        start = 0
        end = 0
        if string := re.match(r"\s*(\d+)H", rest):
            start = string.end()
            end = string.end() + int(string[1])
        tail, _, following = rest[end:].partition(delimiter)
        fields.append((rest[start:end] or tail).strip())
        rest = following
    if len(fields) < 15:
        return set()
    number = fields[13] or "1"
    if not number.isdigit():
        return set()
    return {_IGES_UNITS.get(int(number), fields[14].lower())} - {"mm"}
