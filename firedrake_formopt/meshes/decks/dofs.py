"""The degrees of freedom (DOFs) of a deck's nodes, as linear combinations of the mesh's displacements.

A deck's supports, loads and equations may name nodes that belong to no element: the pilot nodes of rigid bodies
(REF NODE and ROT NODE), the reference nodes of distributing couplings, or nodes that only equations use. This module
expresses their motion by that of the mesh, for `constraints` and `loading`. A node's DOFs 0 to 2 are its translations,
and 3 to 5 its rotations. The DOFs 0 to 2 of a ROT NODE are its body's rotations.

A `Combination` is a constant plus a weighted sum of unknowns, which are numbered in this order:

1. the displacement components at the Lagrange nodes of the simplex mesh;
2. the displacement components at the deck's nodes;
3. the "extra" unknowns: six DOFs for each of the deck's nodes, for those that only equations use.

A rigid motion q has the translations and then the rotations about the origin: 3 numbers in 2D, and 6 in 3D.

`rigid_motions(x)` has for each point the matrix R that gives its displacement R q. The Lagrange nodes are those of the
triangles or tetrahedra that the deck's elements are split into. `between` has the two of them that each of the deck's
nodes lies midway between, or -1, and `ends` the two vertices for each Lagrange node. `simplices.axes @ v` converts a
vector in space to the mesh's 2 or 3 coordinates.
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

# A node lies on the border of several cells. A point this fraction of the way to the centre of one identifies it.
INSIDE = 0.01


class DofMap:
    """Expresses the DOFs of a deck's nodes by the mesh's unknowns.

    `in_mesh` is a mask of the deck's nodes that belong to a cell. `outer` maps each pilot node, and each node of a body
    outside the mesh, to its rigid body. `members` has the Lagrange nodes of each body, by the body's `id`.
    """

    def __init__(self, assembly: Assembly, analysis: Analysis, nodes: LagrangeNodes) -> None:
        self._assembly = assembly
        self._nodes = nodes
        simplices = assembly.simplices
        self._simplices = simplices
        self._dim = simplices.dim
        self._rotation_axes = np.eye(3) if self._dim == 3 else np.cross(*simplices.axes)[None]
        self.in_mesh = nodes.between[:, 0] >= 0
        self._first_of_deck = nodes.points.size
        self._first_extra = self._first_of_deck + self._dim * len(self.in_mesh)
        self.outer = {node: body for body in analysis.bodies for node in body.nodes[~self.in_mesh[body.nodes]].tolist()}
        self.outer |= {n: body for body in analysis.bodies for n in (body.reference, body.rotation) if n is not None}
        self.members = {id(body): self._nodes_of(body) for body in analysis.bodies}
        self._distributing: dict[int, Distributing] = {}
        for coupling in analysis.distributing:
            if (
                self.in_mesh[coupling.reference]
                or coupling.reference in self.outer
                or coupling.reference in self._distributing
            ):
                raise coupling.card.refusal("with a reference node that belongs to an element or another coupling")
            if not self.in_mesh[coupling.surface.nodes].all():
                raise coupling.card.refusal("on a node that belongs to no element")
            self._distributing[coupling.reference] = coupling
        self._equations = [self._condition(equation) for equation in analysis.equations]
        self._equations += self._interpolation_conditions(analysis.equations)
        self._eliminations: dict[int, Elimination] = {}

    def _nodes_of(self, body: Body) -> np.ndarray:
        """The Lagrange nodes that follow a body."""
        nodes = self._nodes.constrained_by(
            body.nodes if body.reference is None else np.append(body.nodes, body.reference)
        )
        if not len(nodes):
            raise body.card.error("has no node of the mesh")
        return nodes

    def local_axes(self, frame: Frame, chosen: tuple[int, ...]) -> LocalAxes:
        """The chosen axes of a frame, in the mesh's coordinates."""
        return LocalAxes(frame, chosen, self._simplices.origin, self._simplices.axes)

    def coupled(self, body: Body) -> LocalAxes | None:
        """The directions in which a body's nodes follow it, or None if they follow in all."""
        axes = self.local_axes(body.frame, body.coupled)
        x = self._nodes.points[self.members[id(body)]]
        return None if np.allclose(axes(x), np.eye(self._dim)) else axes

    def axis(self, node: int, dof: int) -> np.ndarray:
        """The direction in space of a node's DOF, under the node's *TRANSFORM."""
        return self._assembly.frame_at(node).axes(self._assembly.points[[node]])[0, dof % 3]

    def _rigid_row(self, node: int, axis: np.ndarray, is_rotation: bool) -> np.ndarray:
        """The row r for which r·q is a node's translation along `axis`, or rotation about it, in a rigid motion q."""
        if is_rotation:
            return np.append(np.zeros(self._dim), self._rotation_axes @ axis)
        return (self._simplices.axes @ axis) @ rigid_motions(self._simplices.points[[node]])[0]

    def body_row(self, node: int, dof: int, card: Card, line: Line | None = None) -> np.ndarray:
        """The row r for which r·q is a DOF of an `outer` node, where q is the rigid motion of its body.

        It is zero for a DOF that has no meaning. `card` and `line` are for warnings.
        """
        body = self.outer[node]
        row = self._rigid_row(node, self.axis(node, dof), dof >= 3 or node == body.rotation)
        if dof < 3:
            return row
        if node != body.reference:
            return 0 * row
        if body.rotation is not None:
            what = "acts on the freedoms 4 to 6 of a REF NODE, which beside a ROT NODE mean nothing to CalculiX"
            card.warn_once(f"{what}. The body's rotations are the freedoms 1 to 3 of its ROT NODE.", line)
            return 0 * row
        if body.card.keyword == "RIGIDBODY" and not self._assembly.for_abaqus:
            what = "acts on the freedoms 4 to 6 of a REF NODE, which are taken for the body's rotations, as in Abaqus"
            card.warn_once(f"{what}. CalculiX needs a ROT NODE for those.", line)
        return row

    def has_rotations(self, node: int) -> bool:
        """Whether a node's DOFs 3 to 5 are the rotations of a body or of a distributing coupling."""
        body = self.outer.get(node)
        if body:
            return node == body.reference and body.rotation is None
        coupling = self._distributing.get(node)
        return bool(coupling and (coupling.weights is None or self._assembly.for_abaqus))

    def _combination(self, nodes: np.ndarray, vectors: np.ndarray, first: int) -> Combination:
        """The combination Σ vectors_i·u(nodes_i), in the group of unknowns that begins at the number `first`."""
        unknowns = first + self._dim * nodes[:, None] + np.arange(self._dim)
        combination = Combination(dict(zip(unknowns.ravel().tolist(), vectors.ravel().tolist(), strict=True)))
        return combination.above(1e-13 * combination.largest)

    def is_extra(self, unknown: int) -> bool:
        """Whether an unknown belongs to a node that only equations use."""
        return unknown >= self._first_extra

    def motion(self, node: int, dof: int, card: Card, line: Line | None = None) -> Combination:
        """One DOF of a node, as a combination of unknowns.

        By virtual work, its weights are also the forces that a unit load on that DOF gives. The DOF is that of a rigid
        body, the mean motion of a distributing coupling's surface, a displacement of the mesh, or an extra unknown.
        """
        if node in self.outer and (dof >= 3 or not self.in_mesh[node]):
            body = self.outer[node]
            forces = self.equivalent_forces(body, self.body_row(node, dof, card, line), np.zeros(0))
            return self._combination(self.members[id(body)], forces, 0)
        if dof >= 3 and not self.has_rotations(node):
            if self.in_mesh[node] or node in self._distributing:
                raise card.refusal("on a rotation of a node that has none", line)
        elif node in self._distributing:
            return self._mean_motion(self._distributing[node], self.axis(node, dof), dof >= 3)
        if self.in_mesh[node]:
            return self._combination(np.array([node]), self._simplices.axes @ self.axis(node, dof), self._first_of_deck)
        return Combination({self._first_extra + 6 * node + dof: 1.0})

    def translation(self, node: int, direction: np.ndarray, card: Card) -> Combination:
        """A node's displacement along a direction in space, as a combination of unknowns."""
        cosines = [direction @ self.axis(node, dof) for dof in range(3)]
        return Combination.sum_of(
            (cosine, self.motion(node, k, card)) for k, cosine in enumerate(cosines) if abs(cosine) > 1e-12
        )

    def _mean_motion(self, coupling: Distributing, axis: np.ndarray, is_rotation: bool) -> Combination:
        """A DOF of a distributing coupling's reference node, along or about `axis`.

        The node follows the rigid motion that fits the surface's displacements u_n best, by weighted least squares:

            q = G⁻¹ Σ w_n R_nᵀ u_n,    G = Σ w_n R_nᵀ R_n,

        where R_n q is the rigid displacement of node n, and w_n its share of the area or of the given weights. The DOF
        is r·q for a row r, so u_n has the coefficient w_n R_n G⁻¹ r. CalculiX's DCOUP3D fits a translation alone.
        """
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
            return self._combination(nodes, np.outer(weights, self._simplices.axes @ axis), first)
        # Rotations are taken about the centroid and scaled by the surface's size, so that G is well conditioned.
        centre = weights @ x
        size = np.ptp(x, axis=0).max() or 1.0
        row = _about_centre(centre, self._rigid_row(coupling.reference, axis, is_rotation), self._dim)
        row[self._dim :] /= size
        motions = rigid_motions((x - centre) / size)
        gram = np.einsum("n,nia,nib->ab", weights, motions, motions)
        coefficients = np.linalg.lstsq(gram, row, rcond=1e-10)[0]
        if np.linalg.norm(gram @ coefficients - row) > 1e-6 * np.linalg.norm(row):
            raise coupling.card.error("has all its nodes on one line, so that they cannot take its moment")
        return self._combination(nodes, weights[:, None] * (motions @ coefficients), first)

    def equivalent_forces(self, body: Body, total: np.ndarray, blocked_motions: np.ndarray) -> np.ndarray:
        """The least-norm forces at a body's nodes with a given `total` force and moment about the origin.

        Points on one line cannot take a moment about it, nor can those of a coupling take a force in a direction that
        it leaves free. The forces then do the same work only in the motions q that the supports allow:
        `blocked_motions` q = 0. With a basis Z of those, and the nodes' displacements R q in the coupled directions,
        the forces f are the least-norm solution of

            (R Z)ᵀ f = Zᵀ total.
        """
        x = self._nodes.points[self.members[id(body)]]
        coupled = self.coupled(body)
        length = np.abs(x).max() or 1.0
        # Dividing the moments by a length makes them comparable with the forces.
        scales = np.append(np.ones(self._dim), np.full(len(total) - self._dim, 1 / length))
        tolerance = 1e-6 * np.abs(total * scales).sum()
        if not coupled:
            centre = x.mean(axis=0)
            forces = forces_for(x - centre, _about_centre(centre, total, self._dim))
            if np.abs((resultant(x, forces) - total) * scales).max() <= tolerance:
                return forces
        free_motions = scales[:, None] * null_space(unit(blocked_motions.reshape(-1, len(total)) * scales))
        displacements = rigid_motions(x)
        if coupled:
            displacements = coupled(x) @ displacements
        motions = displacements.reshape(x.size, -1) @ free_motions
        flat_forces = np.linalg.lstsq(motions.T, total @ free_motions, rcond=1e-9)[0]
        if np.abs(flat_forces @ motions - total @ free_motions).max(initial=0) > tolerance:
            if coupled:
                raise body.card.error("does not couple the directions that could take the load on its reference node")
            raise body.card.error("has all its nodes on one line, and neither they nor a support can take its moment")
        return flat_forces.reshape(x.shape)

    def _condition(self, equation: Equation) -> Combination:
        """An *EQUATION as a combination that must be zero."""
        return Combination.sum_of(
            (term.weight, self.motion(term.node, term.dof, equation.card)) for term in equation.terms
        )

    def _interpolation_conditions(self, equations: list[Equation]) -> list[Combination]:
        """Conditions that tie the added Lagrange nodes to the equations' nodes around them.

        An added node is a Lagrange node that the deck does not have, such as one on a new diagonal. It would slip past
        the equations, and a face would be joined at single points. So along each DOF that the equations use, it must
        follow the deck's shape functions N_i:

            u(x) = Σ N_i(x) u_i.
        """
        conditions = []
        for dof in range(3):
            joined = [term.node for equation in equations for term in equation.terms if term.dof == dof]
            for lagrange_node, (deck_nodes, weights) in self._nodes.added_among(np.array(joined, dtype=int)).items():
                axis = self._simplices.axes @ (weights @ [self.axis(node, dof) for node in deck_nodes.tolist()])
                parts = [(-1.0, self._combination(np.array([lagrange_node]), axis, 0))]
                for node, weight in zip(deck_nodes, weights.tolist(), strict=True):
                    parts.append((weight, self._combination(np.array([node]), axis, self._first_of_deck)))
                conditions.append(Combination.sum_of(parts))
        return [condition for condition in conditions if condition.weights]

    def elimination(self, step: Step) -> Elimination:
        """Solve the equations, and a step's supports of nodes without a cell or a body, for the extra unknowns.

        The result's `dependents` gives each solved unknown as a combination of the others, and its `left` has the
        conditions that remain on the mesh. It is cached for each step.
        """
        if id(step) not in self._eliminations:
            prescribed = {}
            for support in step.supports:
                detached = [
                    node for node in support.nodes[~self.in_mesh[support.nodes]].tolist() if node not in self.outer
                ]
                for node, dof in itertools.product(detached, support.dofs):
                    if dof < 3 or node not in self._distributing or self.has_rotations(node):
                        motion = self.motion(node, dof, support.card)
                        prescribed[node, dof] = Combination(motion.weights, -support.value)
            self._eliminations[id(step)] = eliminate([*prescribed.values(), *self._equations], {}, self.is_extra)
        return self._eliminations[id(step)]

    def forces_of(self, combination: Combination) -> tuple[np.ndarray, np.ndarray]:
        """A combination's weights as force vectors: at the Lagrange nodes, and at the deck's nodes."""
        flat = np.zeros(self._first_extra)
        flat[list(combination.weights)] = list(combination.weights.values())
        at_lagrange_nodes, at_deck_nodes = np.split(flat.reshape(-1, self._dim), [len(self._nodes.points)])
        return at_lagrange_nodes, at_deck_nodes

    def at_points(self, name: str, combinations: list[Combination]) -> AtPoints:
        """The same combinations in terms of displacements at points, so that they apply to any mesh.

        They must not contain extra unknowns. In the result, unknown dim · i + k is component k at point i.
        """
        nodes = self._nodes
        # unknown // dim counts through the Lagrange nodes, and then on through the deck's nodes.
        used = np.unique([unknown // self._dim for combination in combinations for unknown in combination.weights])
        lagrange_nodes = used[used < len(nodes.points)]
        deck_nodes = used[len(lagrange_nodes) :] - len(nodes.points)
        pairs = np.concatenate([np.column_stack([lagrange_nodes, lagrange_nodes]), nodes.between[deck_nodes]])
        x = nodes.points[pairs].mean(axis=1)
        inside = x + INSIDE * (nodes.centre_of_a_cell[nodes.ends[pairs[:, 0], 0]] - x)
        numbers = {node: k for k, node in enumerate(used.tolist())}
        renumbered = [
            Combination(
                {
                    self._dim * numbers[k // self._dim] + k % self._dim: weight
                    for k, weight in combination.weights.items()
                },
                combination.constant,
            )
            for combination in combinations
        ]
        involved = np.unique(
            np.concatenate([pairs.ravel(), nodes.ends[pairs].ravel(), nodes.constrained_by(deck_nodes)])
        )
        return AtPoints(name, involved, x, inside, renumbered)


def _about_centre(centre: np.ndarray, total: np.ndarray, dim: int) -> np.ndarray:
    """Convert a force and its moment about the origin into the same force and its moment about `centre`."""
    return total - np.append(np.zeros(dim), resultant(centre[None], total[None, :dim])[dim:])
