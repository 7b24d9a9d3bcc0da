"""The grammar of Nastran's bulk data: entries of fields, which run on over continuation lines."""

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
    """`awaited` is the mark of a continuation that the last line names, and that the file does not have."""

    name: str
    values: list[str]
    line: Line
    awaited: str = ""

    def whole(self, k: int, default: int | None = None) -> int:
        return self.line.whole(self.values[k] if k < len(self.values) else "", default)

    def point(self, k: int) -> list[float]:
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
    """A continuation follows the line that names its mark, wherever that is, and else the line before it."""
    sources = Sources(path)
    rows = [_row(line) for line in _bulk(list(_expanded(sources, sources.lines())))]
    runs = _runs(rows)
    displaced: dict[str, list[_Row]] = {}
    for run in (run for run in runs if run[0].continues and _mark(run[0].head)):
        if displaced.setdefault(_mark(run[0].head), run) is not run:
            raise run[0].line.error(f"the continuation {run[0].head!r} is not the only one with that mark")
    awaited = Counter(_mark(run[-1].tail) for run in runs)
    entries = []
    for first, *others in (run for run in runs if not run[0].continues):
        own = [first, *others]
        while (mark := _mark(own[-1].tail)) in displaced:
            if awaited[mark] > 1:
                raise own[-1].line.error(f"several lines name the continuation {own[-1].tail!r}, which follows none")
            own += displaced.pop(mark)
        missing = own[-1].tail if mark and own[-1].tail[0] in "+*" else ""
        entries.append(Entry(first.head.rstrip("* "), [v for row in own for v in row.values], first.line, missing))
    return entries


def _mark(field: str) -> str:
    """The first character of a mark only tells the width of the fields."""
    return (field[1:] if field[:1] in ("+", "*") else field).strip()


def _runs(rows: list[_Row]) -> list[list[_Row]]:
    """Lines that belong together as they stand. A run begins with an entry, or with a continuation from elsewhere."""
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
    for line in lines:
        if line.text.lstrip().startswith(_COMMENTS):
            continue
        if found := _INCLUDE.fullmatch(line.text):
            name = found[1]
            while name.count("'") == 1 and (more := next(lines, None)):  # a long name runs over several lines
                name += more.text.strip()
            quoted = re.match(r"(['\"])(.*?)\1", name)
            name = quoted[2] if quoted else name.partition("$")[0]
            yield from _expanded(sources, sources.included(name.strip(), line))
        else:
            yield Line(line.text.partition("$")[0].rstrip().upper(), line.number, line.file)


def _bulk(lines: list[Line]) -> list[Line]:
    first = next((k + 1 for k, line in enumerate(lines) if line.text.split()[:2] == ["BEGIN", "BULK"]), 0)
    last = next((k for k, line in enumerate(lines) if k >= first and line.text.lstrip().startswith("ENDDATA")), None)
    return lines[first:last]


def _row(line: Line) -> _Row:
    """Fields are free, 8 wide or, after a star, 16 wide."""
    text = line.text.expandtabs(8)
    is_free = "," in line.text[:72]
    head = (text.partition(",")[0] if is_free else text[:8]).strip()
    count = 4 if head.startswith("*") or (head.endswith("*") and not head.startswith("+")) else 8
    if is_free:
        values = text.split(",")[1:]
    else:
        values = [*(text[start : start + 64 // count] for start in range(8, 72, 64 // count)), text[72:80]]
    values = [value.strip() for value in values]
    if len(values) > count + 1:  # a free line may hold a whole entry
        return _Row(head, values, "", line)
    values += [""] * (count + 1 - len(values))
    return _Row(head, values[:count], values[count], line)
