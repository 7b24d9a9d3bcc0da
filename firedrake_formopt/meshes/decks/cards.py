"""The syntax of an Abaqus or CalculiX deck: keyword lines with options, each followed by lines of data.

A card is such a keyword line with its data, for example

    *NSET, NSET=left, GENERATE
    1, 9, 2

`read_cards` splits a file into cards. Keywords and names are compared by their `key`. meshio's reader does not
serve here, since it reads only nodes, elements and sets.
"""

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
    """The form in which a name is compared: in capitals, and without blanks outside quotes."""
    pieces = unicodedata.normalize("NFC", name).upper().split('"')
    return "".join(piece if k % 2 else "".join(piece.split()) for k, piece in enumerate(pieces))


def keywords(text: str) -> set[str]:
    """The keys of a comma-separated list of keywords."""
    return set(map(key, text.split(",")))


def unquoted(name: str) -> str:
    return name.replace('"', "")


def fields(line: Line, least: int = 0) -> list[str]:
    """A line's comma-separated fields, without empty ones at the end but padded to `least`. A name keeps its quotes."""
    parts = _split_outside_quotes(line.text) if '"' in line.text else line.text.split(",")
    entries = [part.strip() for part in parts]
    while entries and not entries[-1]:
        entries.pop()
    return entries + [""] * (least - len(entries))


def reals(line: Line, count: int) -> np.ndarray:
    """A line's first `count` fields as numbers, with zero for those that are missing."""
    return np.array([line.real(entry, 0.0) for entry in fields(line, count)[:count]])


def _split_outside_quotes(text: str) -> list[str]:
    """Split a line at the commas outside quotes. A line end can mark them, since no line holds one."""
    pieces = [piece if k % 2 else piece.replace(",", "\n") for k, piece in enumerate(text.split('"'))]
    return '"'.join(pieces).split("\n")


@dataclass
class Card:
    """A keyword line with its lines of `data`.

    `title` is the keyword with its star and blanks, for messages. `options` has the values as written, by their keys.
    """

    title: str
    options: dict[str, str]
    line: Line
    data: list[Line] = field(default_factory=list)
    _has_warned: bool = False

    @classmethod
    def of(cls, line: Line) -> "Card":
        """Parse a keyword line."""
        title, *options = fields(line)
        pairs = (option.partition("=") for option in options if option)
        return cls(" ".join(title.upper().split()), {key(name): value.strip() for name, _, value in pairs}, line)

    @property
    def keyword(self) -> str:
        """The keyword's key without the star, such as "SOLIDSECTION"."""
        return key(self.title)[1:]

    def error(self, what: str, line: Line | None = None) -> InputError:
        """An input error about this card, at its keyword line or at another `line`."""
        return (line or self.line).error(f"{self.title} {what}")

    def refusal(self, what: str = "", line: Line | None = None) -> InputError:
        """The error for a card, or for the use of it that `what` describes, that is not supported."""
        opened = "" if line is None else f" (the card begins on {self.line.place})"
        return self.error(f"{what} is not supported, and leaving it out would change the answer{opened}".strip(), line)

    def warn_once(self, what: str, line: Line | None = None) -> None:
        """Warn about this card, at most once."""
        if not self._has_warned:
            note(f"{(line or self.line).place}: {self.title} {what}")
        self._has_warned = True

    def check_commas(self, line: Line, first: int, count: int, *, may_go_on: bool = False) -> None:
        """Warn if a decimal comma has split one of the `count` real numbers that begin at the field `first`.

        That is evident if the line has more fields, and two neighbours read as one number. If further fields have a
        meaning (`may_go_on`), such as a temperature, the two must also touch the comma.
        """
        numbers = fields(line)[first:]
        if len(numbers) <= count:
            return
        for whole, decimals in zip(numbers[:count], numbers[1:], strict=False):
            reads_as_one = _BEFORE_A_DECIMAL_COMMA.fullmatch(whole) and _AFTER_A_DECIMAL_COMMA.fullmatch(decimals)
            if reads_as_one and (f"{whole},{decimals}" in line.text or not may_go_on):
                what = f"reads {whole},{decimals} as two numbers. If that is a decimal comma, write {whole}.{decimals}"
                self.warn_once(what, line)
                return

    def require(self, option: str) -> str:
        """The value of a required option, as written."""
        if not self.options.get(key(option)):
            raise self.error(f"needs {option}=")
        return self.options[key(option)]

    def choice(self, option: str, default: str = "") -> str:
        """The key of an option's value."""
        return key(self.options.get(option, default))

    def number(self, option: str) -> float:
        """An option's value as a number, or zero if it is not given."""
        return self.line.real(self.options.get(option, ""), 0.0)

    def allow(self, *options: str) -> None:
        """Refuse the card if it has any option but these."""
        for option in self.options:
            if option not in options:
                raise self.refusal(f"with {option}")


def read_cards(path: Path) -> list[Card]:
    """Read the cards of a deck and of the files that it includes."""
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
    """Yield the lines with each *INCLUDE replaced by its file's, even in the middle of a card.

    The file that the option INPUT of *NODE or *ELEMENT names follows that keyword line.
    """
    for line in _joined(lines):
        card = Card.of(line) if line.text.startswith("*") else None
        if card is None or card.keyword != "INCLUDE":
            yield line
        if card and (card.keyword == "INCLUDE" or (card.keyword in ("NODE", "ELEMENT") and "INPUT" in card.options)):
            yield from _expanded(sources, sources.included(unquoted(card.require("INPUT")), line))


def _joined(lines: Iterator[Line]) -> Iterator[Line]:
    """Yield the lines without comments, and with continued keyword lines joined.

    A keyword line that ends in a comma goes on, unless data follows: CalculiX allows that.
    """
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
