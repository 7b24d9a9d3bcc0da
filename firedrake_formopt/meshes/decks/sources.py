"""The lines of a deck and of the files that it includes, for the parsers in `cards` (Abaqus) and `bulk` (Nastran).

Each line knows its file and number, so that every error can say where it is.
"""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from ...errors import InputError
from ..inputs import read_input
from ..text import normalized_text

MAX_DEPTH = 16  # the greatest depth of nested include files
MAX_FILES = 5000  # the greatest number of includes
MAX_REPEATED_BYTES = 20_000_000  # bytes of files that are included more than once

_REAL = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[ED]([+-]?\d+)|([+-]\d+))?", re.IGNORECASE)


class Line(NamedTuple):
    """A line of a deck with its position, and parsers of its fields whose errors name that position."""

    text: str
    number: int
    file: str = ""  # empty in the deck itself

    @property
    def place(self) -> str:
        """The position, as words for a message."""
        return f"line {self.number} of {self.file}" if self.file else f"line {self.number}"

    def error(self, what: str) -> InputError:
        return InputError(f"{self.place}: {what}")

    def real(self, field: str, default: float | None = None) -> float:
        """Parse a finite real number, also in Fortran's spellings 1.5D3 and 1.5+3. An empty field gives `default`."""
        if not field and default is not None:
            return default
        try:
            value = float(field)
        except ValueError:
            match = _REAL.fullmatch(field)
            value = float(f"{match[1]}e{match[2] or match[3] or 0}") if match else math.nan
        if not math.isfinite(value) or "_" in field:
            raise self.error(f"expected a number, not {_shown(field)}")
        return value

    def integer(self, field: str, default: int | None = None) -> int:
        """Parse a non-negative integer. An empty field gives `default`."""
        if not field and default is not None:
            return default
        if not (field.removeprefix("+").isdecimal() and len(field) < 19):
            raise self.error(f"expected a whole number, not {_shown(field)}")
        return int(field)


def _shown(field: str) -> str:
    return repr(field[:40]) if field else "an empty field"


class Sources:
    """Opens a deck's files, and refuses those that would include each other without end."""

    def __init__(self, deck: Path) -> None:
        self._deck = deck
        self._open = [deck.resolve()]
        self._seen: set[Path] = set()
        self._count = 0
        self._repeated_bytes = 0

    def lines(self) -> Iterator[Line]:
        """The lines of the deck's main file."""
        return _lines(read_input(self._deck), "")

    def included(self, name: str, line: Line) -> Iterator[Line]:
        """Yield the lines of the file that `line` includes. It counts as open until its last line has been taken."""
        path = self._find(name, line)
        self._count += 1
        if path in self._seen:
            self._repeated_bytes += path.stat().st_size
        self._seen.add(path)
        if path in self._open:
            raise line.error(f"the include file {name} includes itself")
        if len(self._open) > MAX_DEPTH:
            raise line.error(f"include files are nested beyond the depth limit of {MAX_DEPTH}")
        if self._count > MAX_FILES or self._repeated_bytes > MAX_REPEATED_BYTES:
            raise line.error(
                f"too many include files: the limit is {MAX_FILES}, and {MAX_REPEATED_BYTES} repeated bytes"
            )
        self._open.append(path)
        yield from _lines(read_input(path), name)
        self._open.pop()

    def _find(self, name: str, line: Line) -> Path:
        """Find an include file from the deck's folder, as the solvers do, or else from the including file's.

        If there is no exact match, letter case is ignored, as on Windows.
        """
        parts = Path(name.replace("\\", "/")).parts
        for exact in (True, False):
            for path in (self._deck.parent, self._open[-1].parent):
                try:
                    for part in parts:
                        alike = (
                            () if exact else (entry for entry in path.iterdir() if entry.name.lower() == part.lower())
                        )
                        path = next(iter(alike), path / part)
                    if path.is_file():
                        return path.resolve()
                except (OSError, ValueError):
                    continue
        raise line.error(f"there is no include file {name!r} beside the deck")


def _lines(content: bytes, file: str) -> Iterator[Line]:
    """Yield a file's lines that are not blank. Text that is not UTF-8, mostly comments, is taken as Windows-1252."""
    for number, raw in enumerate(normalized_text(content).split(b"\n"), 1):
        try:
            text = raw.decode()
        except UnicodeDecodeError:
            text = raw.decode("cp1252", errors="replace")
        if text := text.lstrip("\ufeff").rstrip():
            yield Line(text, number, file)
