"""The point masses (*MASS) and springs (*SPRING) of an Abaqus or CalculiX deck, for `analysis.Analysis`.

SPRING1 joins a node to the ground, SPRING2 joins a degree of freedom of each of two nodes, and SPRINGA acts along the
line between two nodes.
"""

from dataclasses import dataclass

import numpy as np

from ...geometry.simplices import unit
from .assembly import Assembly
from .cards import Card, fields
from .scopes import Scope
from .sets import ELEMENTS


@dataclass(frozen=True)
class MassElement:
    """A point mass at a node. `element` and `node` are indices in the assembly."""

    card: Card
    element: int
    node: int
    mass: float


@dataclass(frozen=True)
class SpringElement:
    """A spring with the energy ½ k (Σ_i d_i·u_i)², where u_i is the displacement of its node i.

    k is its `stiffness`, and d_i are the `directions`, of shape (nodes, 3), in the global axes.
    """

    card: Card
    nodes: tuple[int, ...]
    directions: np.ndarray
    stiffness: float


def _elements(assembly: Assembly, scope: Scope, card: Card) -> list[int]:
    """The elements of a *MASS or *SPRING card's set, which must all be of that kind."""
    elements = np.unique(assembly.members(ELEMENTS, card.require("ELSET"), scope, card.line)).tolist()
    if not all(assembly.discrete_kind(element).startswith(card.keyword) for element in elements):
        raise card.error(f"needs a set of {card.keyword} elements")
    return elements


def _magnitude(card: Card) -> float:
    """The mass or the stiffness: the first number on the card's last line."""
    lines = [line for line in card.data if fields(line)]
    if not lines:
        raise card.error("has no data")
    card.check_commas(lines[-1], 0, 1, may_go_on=True)
    magnitude = lines[-1].real(fields(lines[-1])[0])
    if magnitude < 0:
        raise card.error("must not be negative")
    return magnitude


def read_discrete(assembly: Assembly) -> tuple[list[MassElement], list[SpringElement]]:
    """Read the masses and the springs, without those of magnitude zero."""
    masses = {}
    springs = {}
    for scope, card in assembly.cards("MASS"):
        card.allow("ELSET", "ALPHA", "COMPOSITE")  # the last two are for damping
        for element in _elements(assembly, scope, card):
            masses[element] = MassElement(card, element, assembly.discrete[element].nodes[0], _magnitude(card))
    for scope, card in assembly.cards("SPRING"):
        card.allow("ELSET", "ORIENTATION")
        for element in _elements(assembly, scope, card):
            nodes = assembly.discrete[element].nodes
            springs[element] = SpringElement(card, nodes, _directions(assembly, scope, card, element), _magnitude(card))
    for element, discrete in assembly.discrete.items():
        if element not in masses and element not in springs and not discrete.kind.startswith("DCOUP"):
            keyword = discrete.kind.rstrip("12A")
            raise assembly.element_card(element).error(
                f"has the element {assembly.element_name(element)} without a *{keyword}"
            )
    return [discrete for discrete in masses.values() if discrete.mass], [
        discrete for discrete in springs.values() if discrete.stiffness
    ]


def _directions(assembly: Assembly, scope: Scope, card: Card, element: int) -> np.ndarray:
    """The direction at each node of a spring, with opposite signs at its two ends."""
    spring = assembly.discrete[element]
    x = assembly.points[list(spring.nodes)]
    lines = [line for line in card.data if fields(line)]
    expected_lines = 1 if spring.kind == "SPRINGA" else 2
    if len(lines) > expected_lines:
        raise card.refusal("that depends on temperature")
    if spring.kind == "SPRINGA":
        if not (x[1] - x[0]).any():
            raise card.error(f"has the element {assembly.element_name(element)}, whose two nodes coincide")
        return np.outer((1, -1), unit(x[0] - x[1]))
    if len(lines) < 2:
        raise card.error("needs a line with its degree of freedom, and one with its stiffness")
    dofs = [lines[0].integer(word) for word in fields(lines[0], len(x))[: len(x)]]
    if not set(dofs) <= {1, 2, 3}:
        raise card.refusal("on a rotation", lines[0])
    directions = []
    for node, point, dof, sign in zip(spring.nodes, x, dofs, (1, -1), strict=False):
        frame = assembly.orientation(card, scope)
        if "ORIENTATION" not in card.options and assembly.for_abaqus:
            frame = assembly.frame_at(node)
        directions.append(sign * frame.axes(point[None])[0, dof - 1])
    return np.array(directions)
