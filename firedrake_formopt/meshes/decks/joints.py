"""The non-rigid connections of an Abaqus or CalculiX deck: *EQUATION, *TIE and distributing couplings.

They are read here for `analysis.Analysis`, in terms of the indices of the deck's nodes. `dofs` and `constraints` turn
them into constraints on the mesh.
"""

from dataclasses import dataclass

import numpy as np

from .assembly import Assembly
from .bodies import coupling_cards, single_node
from .cards import Card, fields, unquoted
from .scopes import Scope
from .sets import ELEMENTS, NODE_SURFACES, NODES, SURFACES
from .sources import Line


@dataclass(frozen=True)
class EquationTerm:
    """A coefficient times one degree of freedom of a node."""

    node: int
    dof: int  # from 0
    weight: float


@dataclass(frozen=True)
class Equation:
    """A linear multi-point constraint: the sum of its terms is zero."""

    card: Card
    terms: tuple[EquationTerm, ...]


@dataclass(frozen=True)
class NamedSurface:
    """A *SURFACE with its nodes. `faces` has its face ids, or is None for a surface that is given by nodes."""

    name: str
    nodes: np.ndarray
    faces: np.ndarray | None


@dataclass(frozen=True)
class TiedPair:
    """Two surfaces of a *TIE, of which the dependent one follows the other. `tolerance` is its POSITION TOLERANCE."""

    card: Card
    dependent: NamedSurface
    independent: NamedSurface
    tolerance: float | None


@dataclass(frozen=True)
class Distributing:
    """A distributing coupling, whose reference node follows the mean motion of a surface.

    The mean is weighted by area, or by the given `weights` of the surface's nodes.
    """

    card: Card
    reference: int
    surface: NamedSurface
    weights: np.ndarray | None = None


def read_equations(assembly: Assembly) -> list[Equation]:
    """Read the *EQUATION cards. Each equation is a line with the number of terms, and then lines of terms."""
    equations = []
    for scope, card in assembly.cards("EQUATION"):
        card.allow()
        lines = iter([line for line in card.data if fields(line)])
        for first in lines:
            count = first.integer(fields(first)[0])
            entries: list[tuple[Line, list[str]]] = []
            while len(entries) < count:
                line = next(lines, None)
                words = fields(line) if line else []
                if not line or len(words) % 3 or len(entries) + len(words) // 3 > count:
                    raise card.error(f"needs {count} terms, each of a node, a freedom and a coefficient", line or first)
                entries += [(line, words[k : k + 3]) for k in range(0, len(words), 3)]
            equations += _equations_of(assembly, scope, card, entries)
    return equations


def _equations_of(
    assembly: Assembly, scope: Scope, card: Card, entries: list[tuple[Line, list[str]]]
) -> list[Equation]:
    """The equations of one list of terms: if the first names a set, one for each of its nodes, as in Abaqus."""
    columns: list[list[EquationTerm]] = []
    for line, (name, dof, weight) in entries:
        if not 1 <= line.integer(dof) <= 6:
            raise card.refusal(f"on the degree of freedom {dof}", line)
        nodes = assembly.find(NODES, name, scope, line).tolist()
        if columns and len(nodes) == 1:
            nodes *= len(columns[0])
        if columns and len(nodes) != len(columns[0]):
            raise card.error(f"has the set {name}, whose size is not that of its first term's", line)
        columns.append([EquationTerm(node, line.integer(dof) - 1, line.real(weight)) for node in nodes])
    return [Equation(card, terms) for terms in zip(*columns, strict=True)]


def named_surface(assembly: Assembly, name: str, scope: Scope, line: Line) -> NamedSurface:
    """Look up a surface of faces or, failing that, of nodes."""
    qualified = scope.qualified(name)
    if not assembly.sets[SURFACES].get(qualified) and assembly.sets[NODE_SURFACES].get(qualified):
        return NamedSurface(unquoted(name), np.unique(assembly.members(NODES, name, scope, line)), None)
    faces = np.unique(assembly.members(SURFACES, name, scope, line))
    if not len(faces) or faces[0] < 0:
        raise line.error(f"the surface {unquoted(name)!r} is empty or on the face of a shell, which is not supported")
    return NamedSurface(unquoted(name), assembly.nodes_on(faces), faces)


def read_ties(assembly: Assembly) -> list[TiedPair]:
    """Read the pairs of surfaces of all *TIE cards."""
    pairs = []
    for scope, card in assembly.cards("TIE"):
        card.allow("NAME", "POSITIONTOLERANCE", "ADJUST", "TYPE", "NOROTATION", "NOTHICKNESS")
        lines = [line for line in card.data if fields(line)]
        if not lines or any(len(fields(line)) != 2 for line in lines):
            raise card.error("needs a line with two surfaces, the dependent one first")
        for line in lines:
            dependent, independent = (named_surface(assembly, name, scope, line) for name in fields(line))
            if independent.faces is None:
                raise card.error("needs element faces as its second surface", line)
            pairs.append(TiedPair(card, dependent, independent, card.number("POSITIONTOLERANCE") or None))
    return pairs


def read_distributing(assembly: Assembly) -> list[Distributing]:
    """Read each *COUPLING with *DISTRIBUTING, and each *DISTRIBUTING COUPLING."""
    couplings = []
    for scope, card, _ in coupling_cards(assembly, "DISTRIBUTING"):
        if "ORIENTATION" in card.options and not assembly.for_abaqus:
            raise card.refusal("with an ORIENTATION for *DISTRIBUTING")
        surface = named_surface(assembly, card.require("SURFACE"), scope, card.line)
        couplings.append(Distributing(card, single_node(assembly, card, "REFNODE", scope), surface))
    for scope, card in assembly.cards("DISTRIBUTINGCOUPLING"):
        card.allow("ELSET")
        elements = np.unique(assembly.members(ELEMENTS, card.require("ELSET"), scope, card.line)).tolist()
        if len(elements) != 1 or not assembly.discrete_kind(elements[0]).startswith("DCOUP"):
            raise card.error("needs a set of just one DCOUP3D element")
        weights = np.zeros(len(assembly.points))
        for line in filter(fields, card.data):
            name, weight = fields(line, 2)[:2]
            np.add.at(weights, assembly.find(NODES, name, scope, line), line.real(weight))
        if not weights.sum() > 0:
            raise card.error("needs nodes with weights")
        surface = NamedSurface(unquoted(card.require("ELSET")), np.flatnonzero(weights), None)
        couplings.append(Distributing(card, assembly.discrete[elements[0]].nodes[0], surface, weights[surface.nodes]))
    return couplings
