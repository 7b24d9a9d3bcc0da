"""A deck's point masses and springs."""

from dataclasses import dataclass

import numpy as np

from ...geometry.simplices import unit
from .assembly import Assembly
from .cards import Card, fields
from .scopes import Scope
from .sets import ELEMENTS


@dataclass(frozen=True)
class MassElement:
    card: Card
    element: int
    node: int
    mass: float


@dataclass(frozen=True)
class SpringElement:
    """It resists the sum of its nodes' displacements along their `directions`, which are in space."""

    card: Card
    nodes: tuple[int, ...]
    directions: np.ndarray
    stiffness: float


def _elements(assembly: Assembly, scope: Scope, card: Card) -> list[int]:
    elements = np.unique(assembly.members(ELEMENTS, card.need("ELSET"), scope, card.line)).tolist()
    if not all(assembly.discrete_kind(element).startswith(card.keyword) for element in elements):
        raise card.error(f"needs a set of {card.keyword} elements")
    return elements


def _size(card: Card) -> float:
    """The number on its last line."""
    lines = [line for line in card.data if fields(line)]
    if not lines:
        raise card.error("has no data")
    card.check_commas(lines[-1], 0, 1, may_go_on=True)
    size = lines[-1].real(fields(lines[-1])[0])
    if size < 0:
        raise card.error("must not be negative")
    return size


def read_discrete(assembly: Assembly) -> tuple[list[MassElement], list[SpringElement]]:
    masses = {}
    springs = {}
    for scope, card in assembly.cards("MASS"):
        card.allow("ELSET", "ALPHA", "COMPOSITE")  # the last two are for damping
        for element in _elements(assembly, scope, card):
            masses[element] = MassElement(card, element, assembly.discrete[element].nodes[0], _size(card))
    for scope, card in assembly.cards("SPRING"):
        card.allow("ELSET", "ORIENTATION")
        for element in _elements(assembly, scope, card):
            nodes = assembly.discrete[element].nodes
            springs[element] = SpringElement(card, nodes, _directions(assembly, scope, card, element), _size(card))
    for element, each in assembly.discrete.items():
        if element not in masses and element not in springs and not each.kind.startswith("DCOUP"):
            keyword = each.kind.rstrip("12A")
            raise assembly.element_card(element).error(
                f"has the element {assembly.element_name(element)} without a *{keyword}"
            )
    return [each for each in masses.values() if each.mass], [each for each in springs.values() if each.stiffness]


def _directions(assembly: Assembly, scope: Scope, card: Card, element: int) -> np.ndarray:
    spring = assembly.discrete[element]
    x = assembly.points[list(spring.nodes)]
    lines = [line for line in card.data if fields(line)]
    if len(lines) > 1 + (spring.kind != "SPRINGA"):
        raise card.refusal("that depends on temperature")
    if spring.kind == "SPRINGA":
        if not (x[1] - x[0]).any():
            raise card.error(f"has the element {assembly.element_name(element)}, whose two nodes coincide")
        return np.outer((1, -1), unit(x[0] - x[1]))
    if len(lines) < 2:
        raise card.error("needs a line with its degree of freedom, and one with its stiffness")
    freedoms = [lines[0].whole(word) for word in fields(lines[0], len(x))[: len(x)]]
    if not set(freedoms) <= {1, 2, 3}:
        raise card.refusal("on a rotation", lines[0])
    directions = []
    for node, point, freedom, sign in zip(spring.nodes, x, freedoms, (1, -1), strict=False):
        frame = assembly.orientation(card, scope)
        if "ORIENTATION" not in card.options and assembly.for_abaqus:
            frame = assembly.frame_at(node)
        directions.append(sign * frame.axes(point[None])[0, freedom - 1])
    return np.array(directions)
