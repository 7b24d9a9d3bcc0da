"""The rigid bodies and kinematic couplings of a deck."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .assembly import Assembly
from .cards import Card, fields
from .frames import GLOBAL, Frame
from .scopes import Scope
from .sets import ELEMENTS, NODES, SURFACES
from .sources import Line


@dataclass
class Body:
    """Nodes that move as one. The reference node has the translations, and the rotation node the rotations.

    The nodes of a coupling may follow only along some axes of a `frame`.
    """

    card: Card
    nodes: np.ndarray
    reference: int | None
    rotation: int | None
    coupled: tuple[int, ...] = (0, 1, 2)
    frame: Frame = GLOBAL


def read_bodies(assembly: Assembly) -> list[Body]:
    """Cards with the same reference and rotation nodes are one body. Any other shared node would be a joint."""
    bodies: list[Body] = []
    by_pilots: dict[object, Body] = {}
    read = [_read_body(assembly, card, scope) for scope, card in assembly.cards("RIGIDBODY")]
    for body in (*read, *_read_couplings(assembly)):
        pilots = body.reference, body.rotation, body.card.keyword, body.coupled, body.frame
        is_whole = body.card.keyword != "RIGIDBODY" or None not in (body.reference, body.rotation)
        if is_whole and pilots in by_pilots:
            by_pilots[pilots].nodes = np.union1d(by_pilots[pilots].nodes, body.nodes)
        else:
            by_pilots[pilots] = body
            bodies.append(body)
    _require_apart(assembly, bodies)
    return bodies


def _read_body(assembly: Assembly, card: Card, scope: Scope) -> Body:
    card.allow("NSET", "ELSET", "TIENSET", "PINNSET", "REFNODE", "ROTNODE")
    members = [np.arange(0)]
    pilots: dict[str, int] = {}
    for option, name in card.options.items():
        if option == "ELSET":
            members.append(assembly.nodes_of(assembly.members(ELEMENTS, name, scope, card.line)))
        elif option.endswith("NSET"):
            members.append(assembly.members(NODES, name, scope, card.line))
        else:
            pilots[option] = single_node(assembly, card, option, scope)
    if not len(nodes := np.unique(np.concatenate(members))):
        raise card.error("needs a set that is not empty")
    return Body(card, nodes, pilots.get("REFNODE"), pilots.get("ROTNODE"))


def single_node(assembly: Assembly, card: Card, option: str, scope: Scope) -> int:
    found = np.unique(assembly.find(NODES, card.need(option), scope, card.line))
    if len(found) != 1:
        raise card.error("needs single nodes as REF NODE and ROT NODE")
    return int(found[0])


def coupling_cards(assembly: Assembly, kind: str) -> Iterator[tuple[Scope, Card, Card]]:
    """Each *COUPLING that a *KINEMATIC or a *DISTRIBUTING follows, with that card."""
    kinds = ("KINEMATIC", "DISTRIBUTING")
    for scope in assembly.scopes.values():
        for card, after in itertools.pairwise([None, *scope.cards, None]):
            is_coupling = card is not None and card.keyword == "COUPLING"
            if is_coupling != (after is not None and after.keyword in kinds):
                wrong = card if is_coupling else after
                assert wrong
                raise wrong.error("does not pair up: a *COUPLING needs a *KINEMATIC or a *DISTRIBUTING right after it")
            if card and after and after.keyword == kind:
                card.allow("REFNODE", "SURFACE", "CONSTRAINTNAME", "ORIENTATION")
                if after.choice("WEIGHTINGMETHOD", "UNIFORM") != "UNIFORM":
                    raise after.refusal(f"with WEIGHTING METHOD={after.choice('WEIGHTINGMETHOD')}")
                yield scope, card, after


def _coupled_axes(card: Card, ranges: list[tuple[Line, list[str]]]) -> tuple[int, ...]:
    """From pairs of a first and a last freedom. A solid's nodes have no rotations."""
    freedoms: set[int] = set()
    for line, (first, last) in ranges:
        freedoms |= set(range(line.whole(first) - 1, line.whole(last, line.whole(first))) if first else range(3))
    axes = tuple(k for k in range(3) if k in freedoms or not ranges)
    if not axes:
        raise card.error("couples none of the freedoms 1 to 3, which are all that a solid has")
    return axes


def _read_couplings(assembly: Assembly) -> Iterator[Body]:
    for scope, card, kinematic in coupling_cards(assembly, "KINEMATIC"):
        name = card.need("SURFACE")
        if assembly.sets[SURFACES].get(scope.qualified(name)):
            nodes = assembly.nodes_on(assembly.members(SURFACES, name, scope, card.line))
        else:
            nodes = np.unique(assembly.members(NODES, name, scope, card.line))
        axes = _coupled_axes(kinematic, [(line, fields(line, 2)[:2]) for line in kinematic.data if fields(line)])
        frame = assembly.orientation(card, scope) if len(axes) < 3 else GLOBAL
        yield Body(card, nodes, single_node(assembly, card, "REFNODE", scope), None, axes, frame)
    for scope, card in assembly.cards("KINEMATICCOUPLING"):
        card.allow("REFNODE", "ORIENTATION")
        reference = single_node(assembly, card, "REFNODE", scope)
        frame = assembly.orientation(card, scope)
        for line in filter(fields, card.data):
            name, *freedoms = fields(line, 3)[:3]
            axes = _coupled_axes(card, [(line, freedoms)])
            yield Body(card, np.unique(assembly.find(NODES, name, scope, line)), reference, None, axes, frame)


def _require_apart(assembly: Assembly, bodies: list[Body]) -> None:
    owners = np.full(len(assembly.points), -1)
    in_elements = assembly.nodes_of(np.unique(assembly.simplices.parent)) if bodies else np.arange(0)
    for k, body in enumerate(bodies):
        rotation = body.rotation
        if rotation is not None and (rotation == body.reference or rotation in in_elements or rotation in body.nodes):
            raise body.card.refusal("with a ROT NODE that is also its REF NODE, or a node of the part,")
        pilots = [node for node in (body.reference, rotation) if node is not None]
        own = np.append(body.nodes, np.array(pilots, dtype=int))
        if (other := owners[own].max()) >= 0:
            place = bodies[other].card.line.place
            raise body.card.refusal(f"that shares a node with that of {place}, but not both REF NODE and ROT NODE,")
        owners[own] = k
