"""The grammar of an Abaqus or CalculiX deck: keyword lines with options, each followed by lines of data."""

import re
import unicodedata
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ...errors import InputError
from ..contents import note
from .sources import Line, Sources

# The options without a value, for each keyword that has any.
_FLAGS = {
    "NSET": {"GENERATE", "INTERNAL", "UNSORTED"},
    "ELSET": {"GENERATE", "INTERNAL", "UNSORTED"},
    "SURFACE": {"INTERNAL"},
    "STEP": {"NLGEOM", "PERTURBATION"},
    "STATIC": {"DIRECT"},
    "BOUNDARY": {"FIXED"},
    "SPRING": {"NONLINEAR"},
    "TIE": {"NOROTATION", "NOTHICKNESS", "CYCLICSYMMETRY", "MULTISTAGE"},
    "SOLIDSECTION": {"COMPOSITE"},
    "SHELLSECTION": {"COMPOSITE"},
}
_BEFORE_A_DECIMAL_COMMA = re.compile(r"[-+]?\d+")
_AFTER_A_DECIMAL_COMMA = re.compile(r"\d+([ED][-+]?\d+)?", re.IGNORECASE)


def key(name: str) -> str:
    """Letter case does not matter, and blanks do only within quotes."""
    pieces = unicodedata.normalize("NFC", name).upper().split('"')
    return "".join(piece if k % 2 else "".join(piece.split()) for k, piece in enumerate(pieces))


def keywords(text: str) -> set[str]:
    """The keys of a list with commas."""
    return set(map(key, text.split(",")))


def unquoted(name: str) -> str:
    return name.replace('"', "")


def fields(line: Line, least: int = 0) -> list[str]:
    """Without the empty ones at the end, but at least so many. A name keeps its quotes."""
    found = [part.strip() for part in (_outside_quotes(line.text) if '"' in line.text else line.text.split(","))]
    while found and not found[-1]:
        found.pop()
    return found + [""] * (least - len(found))


def reals(line: Line, count: int) -> np.ndarray:
    """Its first fields as numbers, with zero for those that are missing."""
    return np.array([line.real(entry, 0.0) for entry in fields(line, count)[:count]])


def _outside_quotes(text: str) -> list[str]:
    """Split at the commas there. No line holds a line end."""
    pieces = [piece if k % 2 else piece.replace(",", "\n") for k, piece in enumerate(text.split('"'))]
    return '"'.join(pieces).split("\n")


@dataclass
class Card:
    title: str
    options: dict[str, str]
    line: Line
    data: list[Line] = field(default_factory=list)
    _has_doubt: bool = False

    @classmethod
    def of(cls, line: Line) -> "Card":
        title, *options = fields(line)
        pairs = (option.partition("=") for option in options if option)
        return cls(" ".join(title.upper().split()), {key(name): value.strip() for name, _, value in pairs}, line)

    @property
    def keyword(self) -> str:
        return key(self.title)[1:]

    def error(self, what: str, line: Line | None = None) -> InputError:
        return (line or self.line).error(f"{self.title} {what}")

    def refusal(self, what: str = "", line: Line | None = None) -> InputError:
        opened = "" if line is None else f" (the card begins on {self.line.place})"
        return self.error(f"{what} is not supported, and leaving it out would change the answer{opened}".strip(), line)

    def doubt(self, what: str, line: Line | None = None) -> None:
        """Warn, but once for the whole card."""
        if not self._has_doubt:
            note(f"{(line or self.line).place}: {self.title} {what}")
        self._has_doubt = True

    def check_commas(self, line: Line, first: int, count: int, *, may_go_on: bool = False) -> None:
        """Warn if a decimal comma has split one of the `count` real numbers that begin at the field `first`.

        That is plain if the line has more fields, and two neighbours read as one number. If further fields have a
        meaning, such as a temperature, the two must also touch the comma.
        """
        numbers = fields(line)[first:]
        if len(numbers) <= count:
            return
        for whole, decimals in zip(numbers[:count], numbers[1:], strict=False):
            reads_as_one = _BEFORE_A_DECIMAL_COMMA.fullmatch(whole) and _AFTER_A_DECIMAL_COMMA.fullmatch(decimals)
            if reads_as_one and (f"{whole},{decimals}" in line.text or not may_go_on):
                what = f"reads {whole},{decimals} as two numbers. If that is a decimal comma, write {whole}.{decimals}"
                self.doubt(what, line)
                return

    def need(self, option: str) -> str:
        if not self.options.get(key(option)):
            raise self.error(f"needs {option}=")
        return self.options[key(option)]

    def choice(self, option: str, default: str = "") -> str:
        return key(self.options.get(option, default))

    def number(self, option: str) -> float:
        """Zero if it is not given."""
        return self.line.real(self.options.get(option, ""), 0.0)

    def allow(self, *options: str) -> None:
        for option in self.options:
            if option not in options:
                raise self.refusal(f"with {option}")


def read_cards(path: Path) -> list[Card]:
    sources = Sources(path)
    cards = list[Card]()
    for line in _expanded(sources, sources.lines()):
        if line.text.startswith("*"):
            cards.append(Card.of(line))
        elif cards:
            cards[-1].data.append(line)
    if not cards:
        raise InputError("the file has no keyword such as *NODE, so it is no Abaqus or CalculiX deck")
    return cards


def _expanded(sources: Sources, lines: Iterator[Line]) -> Iterator[Line]:
    """An included file stands in for its line, even in the middle of a card."""
    for line in _joined(lines):
        card = Card.of(line) if line.text.startswith("*") else None
        if card is None or card.keyword != "INCLUDE":
            yield line
        if card and (card.keyword == "INCLUDE" or (card.keyword in ("NODE", "ELEMENT") and "INPUT" in card.options)):
            yield from _expanded(sources, sources.included(unquoted(card.need("INPUT")), line))


def _joined(lines: Iterator[Line]) -> Iterator[Line]:
    """Without comments. A keyword line that ends in a comma goes on, unless data follows: CalculiX allows that."""
    unfinished: Line | None = None
    sets: set[str] = set()
    for line in lines:
        text = line.text.lstrip()
        if text.startswith("**"):
            continue
        if unfinished and _has_options(line, Card.of(unfinished).keyword, sets):
            line = unfinished._replace(text=unfinished.text + text)
        else:
            if unfinished:
                yield unfinished
            line = Line(text, line.number, line.file)
        if line.text.startswith("*"):
            sets.update(re.findall(r"SET=(\w+)", key(line.text)))
        unfinished = line if line.text.startswith("*") and line.text.endswith(",") else None
        if not unfinished:
            yield line
    if unfinished:
        yield unfinished


def _has_options(line: Line, keyword: str, sets: set[str]) -> bool:
    """Whether a line holds more options of a keyword. A set may have the name of a flag, and is then data."""
    if line.text.lstrip().startswith("*"):
        return False
    words = {key(word) for word in fields(line)}
    return any("=" in word for word in words) or (bool(words) and words <= _FLAGS.get(keyword, set()) - sets)
