"""The lines, names and sets of a deck that is being written."""

import itertools
import re
import unicodedata

import numpy as np

PER_LINE = 8  # constants of a material


def row(*values: object) -> str:
    """CalculiX reads 20 characters of a number."""
    return ", ".join(f"{value:.13g}" if isinstance(value, float) else str(value) for value in values)


def rows(values: np.ndarray, width: int = PER_LINE) -> list[str]:
    return [row(*values[k : k + width].tolist()) for k in range(0, len(values), width)]


def comment(text: str) -> str:
    printable = "".join(letter if letter.isprintable() else " " for letter in text)
    return "** " + printable.encode("ascii", "backslashreplace").decode()[:120]


class Names:
    """Those of one kind of set, which both CalculiX and Abaqus take."""

    def __init__(self) -> None:
        self._taken: set[str] = set()

    @staticmethod
    def legal(text: str) -> str:
        letters = (c for c in unicodedata.normalize("NFKD", text.upper()) if not unicodedata.combining(c))
        stem = re.sub(r"[^A-Z0-9_-]", "_", "".join(letters))[:72]
        return stem if stem[:1].isalpha() else f"S{stem}"

    def new(self, text: str) -> str:
        stem = self.legal(text)
        names = itertools.chain([stem], (f"{stem}_{k}" for k in itertools.count(2)))
        name = next(name for name in names if name not in self._taken)
        self._taken.add(name)
        return name


class Draft:
    """`lines` are those between the mesh and the steps. Nodes and elements count from 0 until they are written."""

    def __init__(self, nodes: int, elements: int) -> None:
        self.lines: list[str] = []
        self.names = {kind: Names() for kind in ("NSET", "ELSET", "SURFACE")}
        self.extra_nodes: list[np.ndarray] = []  # which belong to no cell
        self._nodes = nodes
        self._elements = elements

    def add_set(self, kind: str, text: str, members: np.ndarray) -> str:
        """Returns the name that it got."""
        name = self.names[kind].new(text)
        self.lines += [f"*{kind}, {kind}={name}", *rows(members + 1, 12)]
        return name

    def add_node(self, x: np.ndarray) -> int:
        self.extra_nodes.append(x)
        return self._nodes + len(self.extra_nodes) - 1

    def add_element(self, kind: str, text: str, node: int) -> str:
        """One at a single node, in a set of its own, whose name is returned."""
        self._elements += 1
        name = self.names["ELSET"].new(f"{text}_{self._elements}")
        self.lines += [f"*ELEMENT, TYPE={kind}, ELSET={name}", row(self._elements, node + 1)]
        return name
