"""The text of a CalculiX deck that is being written: data lines, comments, legal names, and sets.

`deck` and `deck_supports` add their cards to one `ModelDefinition`.
"""

import itertools
import re
import unicodedata

import numpy as np

from .sets import printable

PER_LINE = 8  # constants of a material


def row(*values: object) -> str:
    """Join values into a data line. Floats get 13 digits, since CalculiX reads 20 characters of a number."""
    return ", ".join(f"{value:.13g}" if isinstance(value, float) else str(value) for value in values)


def rows(values: np.ndarray, width: int = PER_LINE) -> list[str]:
    """Split an array into data lines of `width` values."""
    return [row(*values[k : k + width].tolist()) for k in range(0, len(values), width)]


def comment(text: str) -> str:
    """Return the text as one comment line, in printable ASCII and of limited length."""
    return "** " + printable(text).encode("ascii", "backslashreplace").decode()[:120]


class Names:
    """Hands out distinct names for one kind of set, which both CalculiX and Abaqus accept."""

    def __init__(self) -> None:
        self._taken: set[str] = set()

    @staticmethod
    def legal(text: str) -> str:
        """Return the text in capitals and without accents, with `_` for other signs and a letter in front."""
        letters = (c for c in unicodedata.normalize("NFKD", text.upper()) if not unicodedata.combining(c))
        stem = re.sub(r"[^A-Z0-9_-]", "_", "".join(letters))[:72]
        return stem if stem[:1].isalpha() else f"S{stem}"

    def new(self, text: str) -> str:
        """Reserve and return the legal form of the text, with a number appended if that is taken."""
        stem = self.legal(text)
        names = itertools.chain([stem], (f"{stem}_{k}" for k in itertools.count(2)))
        name = next(name for name in names if name not in self._taken)
        self._taken.add(name)
        return name


class ModelDefinition:
    """The part of a deck between its mesh and its steps, as `lines`, for a mesh with so many `nodes` and `elements`.

    Nodes and elements count from 0 until they are written.
    """

    def __init__(self, nodes: int, elements: int) -> None:
        self.lines: list[str] = []
        self.names = {kind: Names() for kind in ("NSET", "ELSET", "SURFACE")}
        self.extra_nodes: list[np.ndarray] = []  # which belong to no cell
        self._nodes = nodes
        self._elements = elements

    def add_set(self, kind: str, text: str, members: np.ndarray) -> str:
        """Add a set of the `kind` NSET or ELSET, named after `text`, and return the name that it got."""
        name = self.names[kind].new(text)
        self.lines += [f"*{kind}, {kind}={name}", *rows(members + 1, 12)]
        return name

    def add_node(self, x: np.ndarray) -> int:
        """Add a node that belongs to no cell, and return its index."""
        self.extra_nodes.append(x)
        return self._nodes + len(self.extra_nodes) - 1

    def add_element(self, kind: str, text: str, node: int) -> str:
        """Add an element at a single node, in a set of its own, and return that set's name."""
        self._elements += 1
        name = self.names["ELSET"].new(f"{text}_{self._elements}")
        self.lines += [f"*ELEMENT, TYPE={kind}, ELSET={name}", row(self._elements, node + 1)]
        return name
