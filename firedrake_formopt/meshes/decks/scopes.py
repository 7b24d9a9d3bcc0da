"""The parts and instances of a deck."""

from dataclasses import dataclass, field

from .cards import Card, key
from .sets import ELEMENTS, NODES
from .sources import Line

MOST_GENERATED = 20_000_000  # members that GENERATE, and nodes that repeated instances, may add to a deck


@dataclass
class Scope:
    """Where numbers and names mean something: the deck as a whole, or one instance of a part."""

    name: str = ""
    cards: list[Card] = field(default_factory=list)
    placing: list[Line] = field(default_factory=list)
    numbers: dict[str, dict[int, int]] = field(default_factory=lambda: {NODES: {}, ELEMENTS: {}})

    def qualified(self, name: str) -> str:
        return f"{self.name}.{name}" if self.name else name


def scopes_of(cards: list[Card]) -> dict[str, Scope]:
    """The instances by their keys, and last the deck itself. Without any instance, each part stands once."""
    top = Scope()
    parts: dict[str, Scope] = {}
    instances: list[tuple[Card, Scope]] = []
    current = top
    for card in cards:
        if card.keyword == "PART":
            current = parts[key(card.need("NAME"))] = Scope(card.need("NAME"))
        elif card.keyword == "INSTANCE":
            instances.append((card, current := Scope(card.need("NAME"), placing=card.data)))
        elif card.keyword in ("ENDPART", "ENDINSTANCE"):
            current = top
        else:
            current.cards.append(card)
    scopes = {} if instances else parts
    used = set()
    repeated = 0
    for card, scope in instances:
        if (name := key(card.need("PART"))) not in parts:
            raise card.error(f"names the part {card.need('PART')!r}, which the deck does not have")
        if key(scope.name) in scopes:
            raise card.error(f"repeats the name {scope.name!r}")
        repeated += sum(len(each.data) + 1 for each in parts[name].cards) * (name in used)
        if repeated > MOST_GENERATED:
            raise card.error(f"makes the mesh too large: the limit is {MOST_GENERATED} repeated lines")
        used.add(name)
        scope.cards[:0] = parts[name].cards
        scopes[key(scope.name)] = scope
    return scopes | {"": top}
