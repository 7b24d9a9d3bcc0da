"""The lines of a deck and of the files that it includes."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from ...errors import InputError
from ..inputs import read_input
from ..text import plain

DEEPEST = 16  # files that include each other
MOST_FILES = 5000
MOST_REPEATED = 20_000_000  # bytes of files that are included more than once

_REAL = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[ED]([+-]?\d+)|([+-]\d+))?", re.IGNORECASE)


class Line(NamedTuple):
    text: str
    number: int
    file: str = ""  # empty in the deck itself

    @property
    def place(self) -> str:
        return f"line {self.number} of {self.file}" if self.file else f"line {self.number}"

    def error(self, what: str) -> InputError:
        return InputError(f"{self.place}: {what}")

    def real(self, field: str, default: float | None = None) -> float:
        """Fortran's spellings count too: 1.5D3, 1.5+3."""
        if not field and default is not None:
            return default
        try:
            value = float(field)
        except ValueError:
            found = _REAL.fullmatch(field)
            value = float(f"{found[1]}e{found[2] or found[3] or 0}") if found else math.nan
        if not math.isfinite(value) or "_" in field:
            raise self.error(f"expected a number, not {_shown(field)}")
        return value

    def whole(self, field: str, default: int | None = None) -> int:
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
        self._count = self._repeated = 0

    def lines(self) -> Iterator[Line]:
        return _lines(read_input(self._deck), "")

    def included(self, name: str, line: Line) -> Iterator[Line]:
        """The file counts as open until its last line has been taken."""
        path = self._find(name, line)
        self._count += 1
        self._repeated += path.stat().st_size * (path in self._seen)
        self._seen.add(path)
        if path in self._open:
            raise line.error(f"the include file {name} includes itself")
        if len(self._open) > DEEPEST:
            raise line.error(f"include files are nested beyond the depth limit of {DEEPEST}")
        if self._count > MOST_FILES or self._repeated > MOST_REPEATED:
            raise line.error(f"too many include files: the limit is {MOST_FILES}, and {MOST_REPEATED} repeated bytes")
        self._open.append(path)
        yield from _lines(read_input(path), name)
        self._open.pop()

    def _find(self, name: str, line: Line) -> Path:
        """From the deck's folder, as the solvers do, or from the including file's. Windows ignores letter case."""
        parts = Path(name.replace("\\", "/")).parts
        for exact in (True, False):
            for path in (self._deck.parent, self._open[-1].parent):
                try:
                    for part in parts:
                        alike = () if exact else (each for each in path.iterdir() if each.name.lower() == part.lower())
                        path = next(iter(alike), path / part)
                    if path.is_file():
                        return path.resolve()
                except (OSError, ValueError):
                    continue
        raise line.error(f"there is no include file {name!r} beside the deck")


def _lines(content: bytes, file: str) -> Iterator[Line]:
    """Those that are not blank. Text that is not UTF-8 is taken as Windows-1252; it is mostly in comments."""
    for number, raw in enumerate(plain(content).split(b"\n"), 1):
        try:
            text = raw.decode()
        except UnicodeDecodeError:
            text = raw.decode("cp1252", errors="replace")
        if text := text.lstrip("\ufeff").rstrip():
            yield Line(text, number, file)
