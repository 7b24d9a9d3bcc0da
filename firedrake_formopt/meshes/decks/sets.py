"""The named sets and surfaces of an Abaqus or CalculiX deck, which `assembly.Assembly` fills in and looks up.

Their members are indices of nodes or elements, or ids of faces. Letter case does not matter in a name. The two solvers
differ in how they treat blanks and quotes, so names that differ in those alone can be ambiguous.
"""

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
    """A set, with the members that each card added as one of its `parts`.

    `spelling` is the name as CalculiX has it: without blanks, and with any quotes.
    """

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
    """The sets of one kind, by name. `for_abaqus` says that the deck has keywords which only Abaqus reads."""

    def __init__(self, for_abaqus: bool) -> None:
        self._for_abaqus = for_abaqus
        self.by_key: dict[str, NamedSet] = {}
        self._by_letters: dict[str, NamedSet] = {}  # without blanks and quotes

    def add(self, name: str, members: np.ndarray | list[int], card: Card) -> None:
        """Add members to the set of this name, which is created if it is new."""
        spelling = "".join(name.upper().split())
        named_set = self.by_key.setdefault(key(name), NamedSet(unquoted(name), spelling))
        alike = self._by_letters.setdefault(key(unquoted(name)), named_set)
        if not self._for_abaqus and (
            named_set.spelling != spelling or (alike is not named_set and alike.spelling == spelling)
        ):
            raise _ambiguous(card, name)
        named_set.parts.append(np.asarray(members, dtype=np.int64))

    def get(self, name: str) -> NamedSet | None:
        """The set of this name, or else one whose name differs in blanks and quotes alone, or None."""
        return self.by_key.get(key(name)) or self._by_letters.get(key(unquoted(name)))


def _ambiguous(card: Card, name: str) -> InputError:
    return card.error(
        f"has the name {name}, which differs from an earlier one in blanks or quotes alone. "
        "CalculiX and Abaqus disagree on whether that is one set; rename it."
    )
