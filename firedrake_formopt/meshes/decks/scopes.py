"""The parts and instances of an Abaqus deck, as the scopes in which `assembly.Assembly` looks up numbers and names.

A *PART defines a mesh with its own numbering, and each *INSTANCE places a copy of it. A CalculiX deck has one scope.
"""

from dataclasses import dataclass, field

from .cards import Card, key
from .sets import ELEMENTS, NODES
from .sources import Line

MAX_GENERATED = 20_000_000  # the limit on generated set members, and on the lines that instances of one part repeat


@dataclass
class Scope:
    """The deck as a whole, which has no name, or one instance of a part.

    `placing` has the instance's lines of translation and rotation. `numbers` maps the deck's numbers of nodes and of
    elements to their indices, and is filled in by the assembly.
    """

    name: str = ""
    cards: list[Card] = field(default_factory=list)
    placing: list[Line] = field(default_factory=list)
    numbers: dict[str, dict[int, int]] = field(default_factory=lambda: {NODES: {}, ELEMENTS: {}})

    def qualified(self, name: str) -> str:
        """A name as it is known outside the scope: after the instance's name and a dot."""
        return f"{self.name}.{name}" if self.name else name


def scopes_of(cards: list[Card]) -> dict[str, Scope]:
    """Sort the cards into scopes: the instances by their keys, and last the deck itself under "".

    In a deck without any instance, each part counts as one.
    """
    top = Scope()
    parts: dict[str, Scope] = {}
    instances: list[tuple[Card, Scope]] = []
    current = top
    for card in cards:
        if card.keyword == "PART":
            current = Scope(card.require("NAME"))
            parts[key(current.name)] = current
        elif card.keyword == "INSTANCE":
            current = Scope(card.require("NAME"), placing=card.data)
            instances.append((card, current))
        elif card.keyword in ("ENDPART", "ENDINSTANCE"):
            current = top
        else:
            current.cards.append(card)
    scopes = {} if instances else parts
    used = set()
    repeated_lines = 0
    for card, scope in instances:
        name = key(card.require("PART"))
        if name not in parts:
            raise card.error(f"names the part {card.require('PART')!r}, which the deck does not have")
        if key(scope.name) in scopes:
            raise card.error(f"repeats the name {scope.name!r}")
        if name in used:
            repeated_lines += sum(len(part_card.data) + 1 for part_card in parts[name].cards)
        if repeated_lines > MAX_GENERATED:
            raise card.error(f"makes the mesh too large: the limit is {MAX_GENERATED} repeated lines")
        used.add(name)
        scope.cards[:0] = parts[name].cards
        scopes[key(scope.name)] = scope
    return scopes | {"": top}
