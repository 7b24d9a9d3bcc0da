"""Meshing of gmsh's .geo scripts, for `files.load_mesh`.

The script and the files that it names may need corrections: a plain encoding, no commands that save or exit, and no
fixed cell counts if the user gives a mesh size. The corrected copies are written to a temporary mirror of the file
system (see `text.mirror`), and `gmsh_jobs.mesh_script` runs there. The user's files are not changed.
"""

import os
import re
from pathlib import Path

from ..errors import InputError
from .cad import KINDS, cad_text, report_units
from .contents import Contents
from .gmsh_jobs import EXITED, mesh_script
from .gmsh_process import in_gmsh
from .inputs import read_input
from .msh import msh_text
from .temporary import temporary_folder
from .text import mirror, mirrored, normalized_text

SCRIPTS = (".geo", ".geo_unrolled")

# Patterns for the .geo language. Comments and strings are matched too, so that nothing in them passes for a command.
_STRING = rb""""[^"]*"|'[^']*'"""
_COMMENT = rb"//[^\n]*|/\*.*?\*/"
_WORDS = b"Save|Print|Exit|Include|Transfinite|Layers"
# A command up to its semicolon. The same words may name an option (Print.Width) or a variable (Save = 1).
_COMMAND = rb"(?<![\w.])(?P<word>%s)\b(?!\s*(?:[.\[~]|[-+*/]?=))(?:%s|%s|[^;\"'])*+;"
_TOKEN = re.compile(b"|".join([_COMMENT, _STRING, _COMMAND % (_WORDS, _COMMENT, _STRING)]), re.DOTALL)
# Text from a web page has no-break spaces, and joined files have byte-order marks in the middle.
_ODD_SPACE = re.compile(b"%s|%s|(%s)" % (_COMMENT, _STRING, "\u00a0|\u200b|\ufeff".encode()), re.DOTALL)
_LITERAL = re.compile(b"%s|(%s)" % (_COMMENT, _STRING), re.DOTALL)
# An extrusion along the normals. Its Layers give the thickness as well as the counts of cells, and so must stay.
_ALONG_NORMALS = re.compile(rb"Extrude\s*\{\s*(Surface|Curve|Line)\b")
# What replaces the command Exit. Only an error stops the parser in every file that is open.
_EXIT = b'SyncModel; BoundingBox; General.AbortOnError = 2; Error("%s");' % EXITED.encode()


def read_script(path: Path, size: float | None) -> Contents:
    """Mesh the script at `path`, with cells of `size` if that is given, or else with the script's own sizes."""
    with temporary_folder() as folder:
        copies = _Copies(Path(folder), resized=size is not None)
        path = copies.add(path.parent.resolve() / path.name, script=True)
        if copies.needed:
            mirror(copies.files, copies.root)
            path = mirrored(path, copies.root)
        try:
            return in_gmsh("the file", mesh_script, path, size)
        except InputError as error:
            raise InputError(str(error).replace(folder, "")) from None


class _Copies:
    """Corrected copies of a script and of the files that it names, without the commands that save or exit.

    `files` has their bytes by absolute path, and `root` is the folder of the mirror. `resized` says that the user gives
    a mesh size.
    """

    def __init__(self, root: Path, *, resized: bool) -> None:
        self.root = root
        self._resized = resized
        self.files: dict[Path, bytes] = {}
        self.needed = False  # whether any copy differs from its original, so that the mirror must be written
        self._sets_unit = False  # whether a script chooses the unit of CAD files, which makes a warning needless

    def add(self, path: Path, *, script: bool) -> Path:
        """Add a corrected copy of a file, and return the copy's path.

        gmsh recognizes most extensions in one letter case only, so the lower-case one is appended where it differs.
        """
        suffix = path.suffix.lower()
        copy = path if script or suffix == path.suffix else path.with_name(path.name + suffix)
        if copy not in self.files:
            self.files[copy] = content = read_input(path)
            if script:
                self.files[copy] = self._script(normalized_text(content), path.parent)
            elif suffix in KINDS:
                self.files[copy] = cad_text(content, KINDS[suffix])
                if not self._sets_unit:
                    report_units(self.files[copy], KINDS[suffix], path.name)
            else:
                self.files[copy] = msh_text(content)
            self.needed |= copy != path or self.files[copy] != content
        return copy

    def _script(self, text: bytes, folder: Path) -> bytes:
        """The corrected text of a script in `folder`. The files that it names are added on the way."""
        self._sets_unit |= b"OCCTargetUnit" in re.sub(_COMMENT, b"", text, flags=re.DOTALL)
        dropped = {b"Save", b"Print"}
        if self._resized:  # these commands fix counts of cells, which no mesh size overrides
            dropped |= {b"Transfinite"} if _ALONG_NORMALS.search(text) else {b"Transfinite", b"Layers"}

        def token(match: re.Match[bytes]) -> bytes:
            """The replacement for one comment, string or command."""
            word = match["word"]
            lines = b"\n" * match[0].count(b"\n")  # errors keep their line numbers
            if word in dropped:
                return lines
            if word == b"Exit":
                return _EXIT + lines
            return _LITERAL.sub(lambda m: self._literal(m[0], folder, word == b"Include") if m[1] else m[0], match[0])

        return _TOKEN.sub(token, _ODD_SPACE.sub(lambda m: b" " if m[1] else m[0], text))

    def _literal(self, quoted: bytes, folder: Path, included: bool) -> bytes:
        """Copy the file that a string names, if any, and return the string that names the copy."""
        written = os.fsdecode(quoted[1:-1])
        name = written if os.path.isfile(folder / written) else written.replace("\\", "/")
        path = folder / name
        suffix = Path(name).suffix.lower()
        if not os.path.isfile(path) or not (included or suffix in (*SCRIPTS, *KINDS, ".msh")):
            return quoted
        copy = self.add(path.parent.resolve() / path.name, script=included or suffix in SCRIPTS)
        if copy != Path(os.path.normpath(path)) or Path(name).is_absolute():
            name = str(mirrored(copy, self.root))
        return quoted if name == written else quoted[:1] + os.fsencode(name) + quoted[:1]
