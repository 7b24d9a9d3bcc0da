"""The syntax of Nastran's bulk data: entries of fields, which run on over continuation lines.

`read_entries` gives `nastran` the entries between BEGIN BULK and ENDDATA, with include files expanded. A line's last
field may hold a mark, which the first field of its continuation repeats; the continuation may then stand anywhere.
"""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from .sources import Line, Sources

_INCLUDE = re.compile(r"\s*INCLUDE\b\s*(.*)", re.IGNORECASE)
_COMMENTS = ("$", "#", "//")  # the last two are OptiStruct's, and begin a line


@dataclass
class Entry:
    """One entry, such as GRID, with the data fields of all its lines as `values`.

    `awaited` is the mark of a continuation that the last line names, and that the file does not have.
    """

    name: str
    values: list[str]
    line: Line
    awaited: str = ""

    def integer(self, k: int, default: int | None = None) -> int:
        """Data field k, counted from 0, as an integer."""
        return self.line.integer(self.values[k] if k < len(self.values) else "", default)

    def point(self, k: int) -> list[float]:
        """The three coordinates that begin at data field k. Blank ones are 0."""
        return [self.line.real(value.replace(" ", ""), 0.0) for value in [*self.values[k : k + 3], "", "", ""][:3]]


@dataclass(frozen=True)
class _Row:
    """One line: its first field, its data, and its last field, which may name its continuation."""

    head: str
    values: list[str]
    tail: str
    line: Line

    @property
    def continues(self) -> bool:
        return self.head[:1] in ("", "+", "*")


def read_entries(path: Path) -> list[Entry]:
    """Read a file's entries. A continuation follows the line that names its mark, or else the line before it."""
    sources = Sources(path)
    rows = [_row(line) for line in _bulk(list(_expanded(sources, sources.lines())))]
    runs = _runs(rows)
    displaced: dict[str, list[_Row]] = {}
    for run in (run for run in runs if run[0].continues and _mark(run[0].head)):
        if displaced.setdefault(_mark(run[0].head), run) is not run:
            raise run[0].line.error(f"the continuation {run[0].head!r} is not the only one with that mark")
    awaited = Counter(_mark(run[-1].tail) for run in runs)
    entries = []
    for run in runs:
        first = run[0]
        if first.continues:
            continue
        entry_rows = list(run)
        while (mark := _mark(entry_rows[-1].tail)) in displaced:
            if awaited[mark] > 1:
                raise entry_rows[-1].line.error(
                    f"several lines name the continuation {entry_rows[-1].tail!r}, which follows none"
                )
            entry_rows += displaced.pop(mark)
        missing = entry_rows[-1].tail if mark and entry_rows[-1].tail[0] in "+*" else ""
        entries.append(
            Entry(first.head.rstrip("* "), [v for row in entry_rows for v in row.values], first.line, missing)
        )
    return entries


def _mark(field: str) -> str:
    """A continuation mark without its first character, which only tells the width of the fields."""
    return (field[1:] if field[:1] in ("+", "*") else field).strip()


def _runs(rows: list[_Row]) -> list[list[_Row]]:
    """Group adjacent lines that belong together. A run begins with an entry, or with a continuation from elsewhere."""
    named = {_mark(row.tail) for row in rows}
    runs: list[list[_Row]] = []
    for row in rows:
        mark = _mark(row.head)
        if runs and row.continues and (not mark or mark not in named or mark == _mark(runs[-1][-1].tail)):
            runs[-1].append(row)
        else:
            runs.append([row])
    return runs


def _expanded(sources: Sources, lines: Iterator[Line]) -> Iterator[Line]:
    """Yield the lines in capitals and without comments, with each INCLUDE replaced by its file's lines."""
    for line in lines:
        if line.text.lstrip().startswith(_COMMENTS):
            continue
        if include := _INCLUDE.fullmatch(line.text):
            name = include[1]
            while name.count("'") == 1 and (more := next(lines, None)):  # a long name runs over several lines
                name += more.text.strip()
            quoted = re.match(r"(['\"])(.*?)\1", name)
            name = quoted[2] if quoted else name.partition("$")[0]
            yield from _expanded(sources, sources.included(name.strip(), line))
        else:
            yield Line(line.text.partition("$")[0].rstrip().upper(), line.number, line.file)


def _bulk(lines: list[Line]) -> list[Line]:
    """The lines between BEGIN BULK and ENDDATA, either of which may be missing."""
    first = next((k + 1 for k, line in enumerate(lines) if line.text.split()[:2] == ["BEGIN", "BULK"]), 0)
    last = next((k for k, line in enumerate(lines) if k >= first and line.text.lstrip().startswith("ENDDATA")), None)
    return lines[first:last]


def _row(line: Line) -> _Row:
    """Split a line into fields: separated by commas, 8 wide, or 16 wide in the large format, which has a star."""
    text = line.text.expandtabs(8)
    is_free = "," in line.text[:72]
    head = (text.partition(",")[0] if is_free else text[:8]).strip()
    is_large = head.startswith("*") or (head.endswith("*") and not head.startswith("+"))
    count = 4 if is_large else 8
    if is_free:
        values = text.split(",")[1:]
    else:
        values = [*(text[start : start + 64 // count] for start in range(8, 72, 64 // count)), text[72:80]]
    values = [value.strip() for value in values]
    if len(values) > count + 1:  # a free line may hold a whole entry
        return _Row(head, values, "", line)
    values += [""] * (count + 1 - len(values))
    return _Row(head, values[:count], values[count], line)
