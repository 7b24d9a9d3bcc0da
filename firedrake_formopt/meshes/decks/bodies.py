"""The rigid bodies and kinematic couplings of an Abaqus or CalculiX deck, for `analysis.Analysis`.

*RIGID BODY, *COUPLING with *KINEMATIC, and *KINEMATIC COUPLING all make nodes follow one rigid motion, and are read
into a `Body`. Its pilot nodes, REF NODE and ROT NODE, carry the supports and loads of that motion.
"""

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
    """Nodes that move rigidly. The `reference` node carries the translations, and the `rotation` node the rotations.

    The nodes of a coupling may follow only along the `coupled` axes of a `frame`.
    """

    card: Card
    nodes: np.ndarray
    reference: int | None
    rotation: int | None
    coupled: tuple[int, ...] = (0, 1, 2)
    frame: Frame = GLOBAL


def read_bodies(assembly: Assembly) -> list[Body]:
    """Read all rigid bodies and kinematic couplings.

    Cards with the same reference and rotation nodes are one body. Any other shared node is refused as a joint.
    """
    bodies: list[Body] = []
    by_pilots: dict[object, Body] = {}
    rigid_bodies = [_read_body(assembly, card, scope) for scope, card in assembly.cards("RIGIDBODY")]
    for body in (*rigid_bodies, *_read_couplings(assembly)):
        pilots = body.reference, body.rotation, body.card.keyword, body.coupled, body.frame
        can_merge = body.card.keyword != "RIGIDBODY" or None not in (body.reference, body.rotation)
        if can_merge and pilots in by_pilots:
            by_pilots[pilots].nodes = np.union1d(by_pilots[pilots].nodes, body.nodes)
        else:
            by_pilots[pilots] = body
            bodies.append(body)
    _require_apart(assembly, bodies)
    return bodies


def _read_body(assembly: Assembly, card: Card, scope: Scope) -> Body:
    """Read a *RIGID BODY card."""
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
    nodes = np.unique(np.concatenate(members))
    if not len(nodes):
        raise card.error("needs a set that is not empty")
    return Body(card, nodes, pilots.get("REFNODE"), pilots.get("ROTNODE"))


def single_node(assembly: Assembly, card: Card, option: str, scope: Scope) -> int:
    """The one node that a card's option names, by its number or as a set."""
    nodes = np.unique(assembly.find(NODES, card.require(option), scope, card.line))
    if len(nodes) != 1:
        raise card.error("needs single nodes as REF NODE and ROT NODE")
    return int(nodes[0])


def coupling_cards(assembly: Assembly, kind: str) -> Iterator[tuple[Scope, Card, Card]]:
    """Yield each *COUPLING that is followed by the keyword `kind`, as its scope, its card and the following card.

    `kind` is "KINEMATIC" or "DISTRIBUTING".
    """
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
    """The coupled translations, from 0, given ranges of a first and a last degree of freedom.

    A solid's nodes have no rotations, so those are dropped. Without a range, all translations are coupled.
    """
    dofs: set[int] = set()
    for line, (first, last) in ranges:
        if first:
            dofs.update(range(line.integer(first) - 1, line.integer(last, line.integer(first))))
        else:
            dofs.update(range(3))
    axes = tuple(k for k in range(3) if k in dofs or not ranges)
    if not axes:
        raise card.error("couples none of the freedoms 1 to 3, which are all that a solid has")
    return axes


def _read_couplings(assembly: Assembly) -> Iterator[Body]:
    """Yield a body for each *COUPLING with *KINEMATIC, and for each line of a *KINEMATIC COUPLING."""
    for scope, card, kinematic in coupling_cards(assembly, "KINEMATIC"):
        name = card.require("SURFACE")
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
            name, *dof_range = fields(line, 3)[:3]
            axes = _coupled_axes(card, [(line, dof_range)])
            yield Body(card, np.unique(assembly.find(NODES, name, scope, line)), reference, None, axes, frame)


def _require_apart(assembly: Assembly, bodies: list[Body]) -> None:
    """Refuse bodies that share a node, and a ROT NODE that has any other role."""
    owners = np.full(len(assembly.points), -1)
    in_elements = assembly.nodes_of(np.unique(assembly.simplices.parent)) if bodies else np.arange(0)
    for k, body in enumerate(bodies):
        rotation = body.rotation
        if rotation is not None and (rotation == body.reference or rotation in in_elements or rotation in body.nodes):
            raise body.card.refusal("with a ROT NODE that is also its REF NODE, or a node of the part,")
        pilots = [node for node in (body.reference, rotation) if node is not None]
        body_nodes = np.append(body.nodes, np.array(pilots, dtype=int))
        other = owners[body_nodes].max()
        if other >= 0:
            place = bodies[other].card.line.place
            raise body.card.refusal(f"that shares a node with that of {place}, but not both REF NODE and ROT NODE,")
        owners[body_nodes] = k
