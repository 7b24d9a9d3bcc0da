"""The freedoms of a deck's nodes, as combinations of the mesh's displacements.

An unknown is a component at one of our Lagrange nodes, or at one of the deck's nodes in the mesh, or else a freedom of
a node that only equations use. They are numbered in that order.
"""

import itertools

import numpy as np

from ...algebra.elimination import Combination, Elimination, eliminate
from ...geometry.motions import forces_for, null_space, resultant, rigid_motions
from ...geometry.simplices import unit
from .analysis import Analysis
from .assembly import Assembly
from .bodies import Body
from .cards import Card
from .frames import Frame, LocalAxes
from .joints import Distributing, Equation
from .lagrange import LagrangeNodes
from .model import AtPoints
from .sources import Line
from .steps import Step

INSIDE = 0.01  # of the way from a node to the centre of its cell


class Freedoms:
    """`outer` has the nodes that are no part of the mesh and act through a rigid body, each with that body."""

    def __init__(self, assembly: Assembly, analysis: Analysis, nodes: LagrangeNodes) -> None:
        self._assembly = assembly
        self._nodes = nodes
        self._simplices = simplices = assembly.simplices
        self._dim = simplices.dim
        self._turns = np.eye(3) if self._dim == 3 else np.cross(*simplices.axes)[None]
        self.in_mesh = nodes.between[:, 0] >= 0
        self._first_of_deck = nodes.points.size
        self._first_extra = self._first_of_deck + self._dim * len(self.in_mesh)
        self.outer = {node: body for body in analysis.bodies for node in body.nodes[~self.in_mesh[body.nodes]].tolist()}
        self.outer |= {n: body for body in analysis.bodies for n in (body.reference, body.rotation) if n is not None}
        self.members = {id(body): self._nodes_of(body) for body in analysis.bodies}
        self._distributing: dict[int, Distributing] = {}
        for each in analysis.distributing:
            if self.in_mesh[each.reference] or each.reference in self.outer or each.reference in self._distributing:
                raise each.card.refusal("with a reference node that belongs to an element or another coupling")
            if not self.in_mesh[each.surface.nodes].all():
                raise each.card.refusal("on a node that belongs to no element")
            self._distributing[each.reference] = each
        self._equations = [self._condition(equation) for equation in analysis.equations]
        self._equations += self._between(analysis.equations)
        self._eliminations: dict[int, Elimination] = {}

    def _nodes_of(self, body: Body) -> np.ndarray:
        nodes = self._nodes.held(body.nodes if body.reference is None else np.append(body.nodes, body.reference))
        if not len(nodes):
            raise body.card.error("has no node of the mesh")
        return nodes

    def local_axes(self, frame: Frame, chosen: tuple[int, ...]) -> LocalAxes:
        return LocalAxes(frame, chosen, self._simplices.origin, self._simplices.axes)

    def coupled(self, body: Body) -> LocalAxes | None:
        """The directions in which its nodes follow, unless they do in all."""
        axes = self.local_axes(body.frame, body.coupled)
        x = self._nodes.points[self.members[id(body)]]
        return None if np.allclose(axes(x), np.eye(self._dim)) else axes

    def axis(self, node: int, freedom: int) -> np.ndarray:
        """In space, under the node's *TRANSFORM."""
        return self._assembly.frame_at(node).axes(self._assembly.points[[node]])[0, freedom % 3]

    def _of_motion(self, node: int, axis: np.ndarray, is_rotation: bool) -> np.ndarray:
        """What a node's translation along an axis, or its rotation about that, is of a motion about the origin."""
        if is_rotation:
            return np.append(np.zeros(self._dim), self._turns @ axis)
        return (self._simplices.axes @ axis) @ rigid_motions(self._simplices.points[[node]])[0]

    def of_body(self, node: int, freedom: int, card: Card, line: Line | None = None) -> np.ndarray:
        """What a freedom of an `outer` node is of its body's motion about the origin."""
        body = self.outer[node]
        row = self._of_motion(node, self.axis(node, freedom), freedom >= 3 or node == body.rotation)
        if freedom < 3:
            return row
        if node != body.reference:
            return 0 * row
        if body.rotation is not None:
            what = "acts on the freedoms 4 to 6 of a REF NODE, which beside a ROT NODE mean nothing to CalculiX"
            card.doubt(f"{what}. The body's rotations are the freedoms 1 to 3 of its ROT NODE.", line)
            return 0 * row
        if body.card.keyword == "RIGIDBODY" and not self._assembly.for_abaqus:
            what = "acts on the freedoms 4 to 6 of a REF NODE, which are taken for the body's rotations, as in Abaqus"
            card.doubt(f"{what}. CalculiX needs a ROT NODE for those.", line)
        return row

    def has_rotations(self, node: int) -> bool:
        body = self.outer.get(node)
        if body:
            return node == body.reference and body.rotation is None
        coupling = self._distributing.get(node)
        return bool(coupling and (coupling.weights is None or self._assembly.for_abaqus))

    def _at(self, nodes: np.ndarray, vectors: np.ndarray, first: int) -> Combination:
        unknowns = first + self._dim * nodes[:, None] + np.arange(self._dim)
        combination = Combination(dict(zip(unknowns.ravel().tolist(), vectors.ravel().tolist(), strict=True)))
        return combination.above(1e-13 * combination.largest)

    def is_extra(self, unknown: int) -> bool:
        return unknown >= self._first_extra

    def motion(self, node: int, freedom: int, card: Card, line: Line | None = None) -> Combination:
        """One freedom of a node. By virtual work, its weights are also the forces that a unit load on it gives."""
        if node in self.outer and (freedom >= 3 or not self.in_mesh[node]):
            body = self.outer[node]
            forces = self.equivalent_forces(body, self.of_body(node, freedom, card, line), np.zeros(0))
            return self._at(self.members[id(body)], forces, 0)
        if freedom >= 3 and not self.has_rotations(node):
            if self.in_mesh[node] or node in self._distributing:
                raise card.refusal("on a rotation of a node that has none", line)
        elif node in self._distributing:
            return self._mean_motion(self._distributing[node], self.axis(node, freedom), freedom >= 3)
        if self.in_mesh[node]:
            return self._at(np.array([node]), self._simplices.axes @ self.axis(node, freedom), self._first_of_deck)
        return Combination({self._first_extra + 6 * node + freedom: 1.0})

    def translation(self, node: int, direction: np.ndarray, card: Card) -> Combination:
        """Along a direction in space."""
        shares = [direction @ self.axis(node, freedom) for freedom in range(3)]
        return Combination.sum_of(
            (share, self.motion(node, k, card)) for k, share in enumerate(shares) if abs(share) > 1e-12
        )

    def _mean_motion(self, coupling: Distributing, axis: np.ndarray, is_rotation: bool) -> Combination:
        """That of the rigid motion which fits the surface's best. CalculiX's DCOUP3D fits a translation alone."""
        surface = coupling.surface
        if surface.faces is None:
            nodes = surface.nodes
            x = self._nodes.points[self._nodes.between[nodes]].mean(axis=1)
            weights = np.ones(len(nodes)) if coupling.weights is None else coupling.weights
            first = self._first_of_deck
        else:
            nodes, weights = self._nodes.areas(surface.faces)
            x = self._nodes.points[nodes]
            first = 0
        weights = weights / weights.sum()
        if not self.has_rotations(coupling.reference):
            return self._at(nodes, np.outer(weights, self._simplices.axes @ axis), first)
        centre = weights @ x
        size = np.ptp(x, axis=0).max() or 1.0
        wanted = _about(centre, self._of_motion(coupling.reference, axis, is_rotation), self._dim)
        wanted[self._dim :] /= size
        motions = rigid_motions((x - centre) / size)
        gram = np.einsum("n,nia,nib->ab", weights, motions, motions)
        amounts = np.linalg.lstsq(gram, wanted, rcond=1e-10)[0]
        if np.linalg.norm(gram @ amounts - wanted) > 1e-6 * np.linalg.norm(wanted):
            raise coupling.card.error("has all its nodes on one line, so that they cannot take its moment")
        return self._at(nodes, weights[:, None] * (motions @ amounts), first)

    def equivalent_forces(self, body: Body, total: np.ndarray, stops: np.ndarray) -> np.ndarray:
        """The least forces at a body's members with the effect of a `total` force and moment about the origin.

        Points on one line cannot take a moment about it, nor can those of a coupling take a force in a direction that
        it leaves free. The forces then do the same work only in the motions that the `stops` allow.
        """
        x = self._nodes.points[self.members[id(body)]]
        coupled = self.coupled(body)
        length = np.abs(x).max() or 1.0
        units = np.append(np.ones(self._dim), np.full(len(total) - self._dim, 1 / length))
        allowed = 1e-6 * np.abs(total * units).sum()
        if not coupled:
            centre = x.mean(axis=0)
            forces = forces_for(x - centre, _about(centre, total, self._dim))
            if np.abs((resultant(x, forces) - total) * units).max() <= allowed:
                return forces
        free = units[:, None] * null_space(unit(stops.reshape(-1, len(total)) * units))
        motions = (coupled(x) @ rigid_motions(x) if coupled else rigid_motions(x)).reshape(x.size, -1) @ free
        flat = np.linalg.lstsq(motions.T, total @ free, rcond=1e-9)[0]
        if np.abs(flat @ motions - total @ free).max(initial=0) > allowed:
            if coupled:
                raise body.card.error("does not couple the directions that could take the load on its reference node")
            raise body.card.error("has all its nodes on one line, and neither they nor a support can take its moment")
        return flat.reshape(x.shape)

    def _condition(self, equation: Equation) -> Combination:
        return Combination.sum_of(
            (term.weight, self.motion(term.node, term.freedom, equation.card)) for term in equation.terms
        )

    def _between(self, equations: list[Equation]) -> list[Combination]:
        """Among nodes that equations join, the nodes that we add follow the deck's own shape functions.

        Otherwise they would slip past the equations, and a face would be joined at single points.
        """
        conditions = []
        for freedom in range(3):
            joined = [term.node for equation in equations for term in equation.terms if term.freedom == freedom]
            for ours, (theirs, weights) in self._nodes.added_among(np.array(joined, dtype=int)).items():
                axis = self._simplices.axes @ (weights @ [self.axis(node, freedom) for node in theirs.tolist()])
                parts = [(-1.0, self._at(np.array([ours]), axis, 0))]
                for node, weight in zip(theirs, weights.tolist(), strict=True):
                    parts.append((weight, self._at(np.array([node]), axis, self._first_of_deck)))
                conditions.append(Combination.sum_of(parts))
        return [condition for condition in conditions if condition.weights]

    def elimination(self, step: Step) -> Elimination:
        """The equations and what the step holds of nodes without a cell or a body, solved for such nodes."""
        if id(step) not in self._eliminations:
            held = {}
            for hold in step.holds:
                apart = [node for node in hold.nodes[~self.in_mesh[hold.nodes]].tolist() if node not in self.outer]
                for node, freedom in itertools.product(apart, hold.freedoms):
                    if freedom < 3 or node not in self._distributing or self.has_rotations(node):
                        motion = self.motion(node, freedom, hold.card)
                        held[node, freedom] = Combination(motion.weights, -hold.value)
            self._eliminations[id(step)] = eliminate([*held.values(), *self._equations], {}, self.is_extra)
        return self._eliminations[id(step)]

    def forces_of(self, combination: Combination) -> tuple[np.ndarray, np.ndarray]:
        """Its weights as vectors: at our nodes, and at the deck's."""
        flat = np.zeros(self._first_extra)
        flat[list(combination.weights)] = list(combination.weights.values())
        ours, theirs = np.split(flat.reshape(-1, self._dim), [len(self._nodes.points)])
        return ours, theirs

    def at_points(self, name: str, combinations: list[Combination]) -> AtPoints:
        """The same combinations, without the numbers of any mesh."""
        nodes = self._nodes
        used = np.unique([unknown // self._dim for each in combinations for unknown in each.weights])
        ours = used[used < len(nodes.points)]
        theirs = used[len(ours) :] - len(nodes.points)
        pairs = np.concatenate([np.column_stack([ours, ours]), nodes.between[theirs]])
        x = nodes.points[pairs].mean(axis=1)
        inside = x + INSIDE * (nodes.centre_of_a_cell[nodes.ends[pairs[:, 0], 0]] - x)
        numbers = {node: k for k, node in enumerate(used.tolist())}
        renumbered = [
            Combination(
                {self._dim * numbers[k // self._dim] + k % self._dim: weight for k, weight in each.weights.items()},
                each.constant,
            )
            for each in combinations
        ]
        place = np.unique(np.concatenate([pairs.ravel(), nodes.ends[pairs].ravel(), nodes.held(theirs)]))
        return AtPoints(name, place, x, inside, renumbered)


def _about(centre: np.ndarray, total: np.ndarray, dim: int) -> np.ndarray:
    """A force with its moment about the origin, as the same with its moment about a centre."""
    return total - np.append(np.zeros(dim), resultant(centre[None], total[None, :dim])[dim:])
