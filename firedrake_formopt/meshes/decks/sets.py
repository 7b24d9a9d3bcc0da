"""The named sets and surfaces of a deck."""

from dataclasses import dataclass, field

import numpy as np

from ...errors import InputError
from .cards import Card, key, unquoted

# Each kind has names of its own.
NODES = "node"
ELEMENTS = "element"
SURFACES = "surface"
NODE_SURFACES = "surface of nodes"


@dataclass
class NamedSet:
    """`spelling` is the name as CalculiX has it: without blanks, and with any quotes."""

    name: str
    spelling: str
    parts: list[np.ndarray] = field(default_factory=list)

    @property
    def listed(self) -> np.ndarray:
        """The members, each as often as the deck lists it."""
        if len(self.parts) > 1:
            self.parts = [np.concatenate(self.parts)]
        return self.parts[0]


class Sets:
    """Those of one kind. `for_abaqus` says that the deck has keywords which only Abaqus reads."""

    def __init__(self, for_abaqus: bool) -> None:
        self._for_abaqus = for_abaqus
        self.by_key: dict[str, NamedSet] = {}
        self._by_letters: dict[str, NamedSet] = {}  # without blanks and quotes

    def add(self, name: str, members: np.ndarray | list[int], card: Card) -> None:
        spelling = "".join(name.upper().split())
        found = self.by_key.setdefault(key(name), NamedSet(unquoted(name), spelling))
        alike = self._by_letters.setdefault(key(unquoted(name)), found)
        if not self._for_abaqus and (found.spelling != spelling or (alike is not found and alike.spelling == spelling)):
            raise _ambiguous(card, name)
        found.parts.append(np.asarray(members, dtype=np.int64))

    def get(self, name: str) -> NamedSet | None:
        return self.by_key.get(key(name)) or self._by_letters.get(key(unquoted(name)))


def _ambiguous(card: Card, name: str) -> InputError:
    return card.error(
        f"has the name {name}, which differs from an earlier one in blanks or quotes alone. "
        "CalculiX and Abaqus disagree on whether that is one set; rename it."
    )
