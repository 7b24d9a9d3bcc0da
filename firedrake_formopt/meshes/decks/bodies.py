"""The rigid bodies of a deck."""

from dataclasses import dataclass

import numpy as np

from .assembly import Assembly, Scope
from .cards import Card
from .sets import ELEMENTS, NODES


@dataclass
class Body:
    """Nodes that move as one. The reference node has the translations, and the rotation node the rotations."""

    card: Card
    nodes: np.ndarray
    reference: int | None
    rotation: int | None


def read_bodies(assembly: Assembly) -> list[Body]:
    """Cards with the same reference and rotation nodes are one body. Any other shared node would be a joint."""
    bodies: list[Body] = []
    by_pilots: dict[tuple[int | None, int | None], Body] = {}
    for scope, card in assembly.cards("RIGIDBODY"):
        body = _read_body(assembly, card, scope)
        pilots = body.reference, body.rotation
        if None not in pilots and pilots in by_pilots:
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
        elif len(found := np.unique(assembly.find(NODES, name, scope, card.line))) == 1:
            pilots[option] = int(found[0])
        else:
            raise card.error("needs single nodes as REF NODE and ROT NODE")
    if not len(nodes := np.unique(np.concatenate(members))):
        raise card.error("needs a set that is not empty")
    return Body(card, nodes, pilots.get("REFNODE"), pilots.get("ROTNODE"))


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
