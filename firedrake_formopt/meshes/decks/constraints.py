"""The constraints in each step of an Abaqus or CalculiX deck, transferred to the Lagrange nodes of the simplex mesh.

A `NodeConstraint` is a Dirichlet condition, a rigid body, a tie, springs to the ground, or linear equations (see
`model`). A support is one data line of *BOUNDARY, whose degrees of freedom (DOFs) 0 to 2 are translations and 3 to 5
rotations. They refer to the node's frame, which is the global axes or those of a *TRANSFORM.

Two kinds of node occur: the deck's own, and the Lagrange nodes of the triangles or tetrahedra that its elements are
split into (see `lagrange`). `between` has the two Lagrange nodes that each of the deck's nodes lies midway between, and
`ends` the two vertices for each Lagrange node. The two may be the same.

`dof_map` expresses any DOF of the deck as a `Combination`, a constant plus a weighted sum of unknowns. Its `in_mesh`
is a mask of the deck's nodes that belong to a cell. Its `outer` maps a rigid body's reference and rotation nodes, and
its nodes outside the mesh, to that body.
"""

import itertools
from collections import defaultdict

import numpy as np

from ...algebra.elimination import REDUNDANT, Combination
from ...geometry.arrays import search_tree
from .analysis import Analysis
from .assembly import Assembly
from .bodies import Body
from .cards import key
from .discrete import SpringElement
from .dofs import DofMap
from .frames import GLOBAL
from .joints import NamedSurface
from .lagrange import LagrangeNodes
from .model import DirichletComponents, GroundedSprings, NodeConstraint, RigidMotion, TiedSurface
from .steps import Step


class NodeConstraints:
    """Builds the constraints of each step. Ties and springs are the same in all steps."""

    def __init__(self, assembly: Assembly, analysis: Analysis, nodes: LagrangeNodes, dof_map: DofMap) -> None:
        self._assembly = assembly
        self._analysis = analysis
        self._nodes = nodes
        self._dof_map = dof_map
        self._in_all_steps: list[NodeConstraint] = [
            TiedSurface(
                repr(pair.dependent.name),
                self._nodes_on(pair.dependent),
                repr(pair.independent.name),
                self._nodes_on(pair.independent),
                pair.tolerance,
            )
            for pair in analysis.ties
        ]
        if analysis.springs:
            self._in_all_steps.append(self._springs())

    def _nodes_on(self, surface: NamedSurface) -> np.ndarray:
        """The Lagrange nodes on a surface of faces or of nodes."""
        return (
            self._nodes.constrained_by(surface.nodes) if surface.faces is None else self._nodes.on_faces(surface.faces)
        )

    def of(self, step: Step) -> list[NodeConstraint]:
        """All constraints that are in force in a step."""
        bodies = [self.rigid_motion(body, step) for body in self._analysis.bodies]
        return [*self._dirichlet_conditions(step), *bodies, *self._in_all_steps, *self._equations(step)]

    def rigid_motion(self, body: Body, step: Step) -> RigidMotion:
        """A body's rigid motion, with a linear condition for each prescribed DOF of its nodes outside the mesh.

        The condition is r·q = value, where q has the body's translations and then its rotations about the origin.
        """
        dof_map = self._dof_map
        outer_nodes = [node for node, owner in dof_map.outer.items() if owner is body]
        rows = {}
        values = {}
        for support in step.supports:
            constrained_nodes = np.intersect1d(outer_nodes, support.nodes).astype(int).tolist()
            for dof, node in itertools.product(support.dofs, constrained_nodes):
                row = dof_map.body_row(node, dof, support.card)
                if np.abs(row).max() > 1e-9:
                    rows[node, dof] = row
                    values[node, dof] = support.value
        return RigidMotion(
            f"of {body.card.line.place}",
            dof_map.members[id(body)],
            np.array(list(rows.values())),
            np.array(list(values.values())) if any(values.values()) else None,
            dof_map.coupled(body),
        )

    def _equations(self, step: Step) -> list[NodeConstraint]:
        """The linear equations that remain among the mesh's displacements, once other nodes' DOFs are eliminated."""
        remaining = self._dof_map.elimination(step).left.values()
        if any(condition.constant and not condition.weights for condition in remaining):
            raise step.card.error("moves nodes in a way that an *EQUATION or the plane of the elements rules out")
        conditions = [condition for condition in remaining if condition.weights]
        return [self._dof_map.at_points("the deck's nodes", conditions)] if conditions else []

    def _dirichlet_conditions(self, step: Step) -> list[NodeConstraint]:
        """The Dirichlet conditions of a step, with the axes that have the same nodes taken together.

        The lines on one set count together, as do all lines on single nodes. A DOF's last line gives its value.
        """
        frame_of = self._assembly.frame_of
        values = np.zeros((len(self._dof_map.in_mesh), 3))
        names: dict[str, str] = {}
        # For each name and frame, and each of the three axes, the arrays of constrained nodes.
        constrained: dict[tuple[str, int], list[list[np.ndarray]]] = defaultdict(lambda: [[], [], []])
        for support in step.supports:
            name = "single nodes" if support.name.rpartition(".")[2].isdecimal() else repr(support.name)
            names.setdefault(key(name), name)
            nodes = support.nodes[self._dof_map.in_mesh[support.nodes]]
            for dof in (dof for dof in support.dofs if dof < 3):
                values[nodes, dof] = support.value
                for frame in np.unique(frame_of[nodes]).tolist():
                    constrained[key(name), frame][dof].append(nodes[frame_of[nodes] == frame])
        conditions: list[NodeConstraint] = []
        for (name, frame), by_axis in constrained.items():
            sets = [np.unique(np.concatenate([np.arange(0), *parts])) for parts in by_axis]
            for first, nodes in enumerate(sets):
                # Axes with the same nodes make one condition, which is added at the first of them.
                axes = tuple(k for k in range(3) if np.array_equal(sets[k], nodes))
                if len(nodes) and first == axes[0]:
                    conditions += self._dirichlet_along(names[name], nodes, frame, axes, values, step)
        return conditions

    def _dirichlet_along(
        self, name: str, nodes: np.ndarray, frame_index: int, axes: tuple[int, ...], values: np.ndarray, step: Step
    ) -> list[NodeConstraint]:
        """The Dirichlet condition on the deck's `nodes` along some `axes` of a frame, as a list of at most one.

        `values` has the prescribed displacements of all the deck's nodes. The list is empty if the axes are normal to a
        plane part.
        """
        frame = self._assembly.frames[frame_index]
        local = self._dof_map.local_axes(frame, axes)
        lagrange_nodes = self._nodes.constrained_by(nodes)
        x = self._nodes.points[lagrange_nodes]
        vectors = local.vectors(x)  # the axes projected on the mesh's space, of shape (nodes, axes, dim)
        prescribed = values[:, list(axes)]
        card = next(support.card for support in step.supports if np.isin(support.nodes, nodes).any())
        if local.are_slanted(x):
            raise card.refusal(f"on {name}, in a direction that is neither in the shell's plane nor across it,")
        # An axis that the projection shortens leaves the plane.
        if prescribed[nodes][:, np.linalg.norm(vectors[0], axis=1) < 1 - 1e-6].any():
            raise card.refusal(f"on {name}, with a displacement out of the plane of the elements,")
        directions = local(x[:1])[0]  # the projector on the constrained directions, at the first node
        if not directions.any():
            return []
        words = ", ".join("xyz"[k] for k in axes)
        if frame is not GLOBAL:
            words = f"the axes {', '.join(str(k + 1) for k in axes)} of its *TRANSFORM"
        displacements = None
        if prescribed[nodes].any():
            displacements = np.einsum("nk,nki->ni", self._at_lagrange_nodes(prescribed, nodes, lagrange_nodes), vectors)
        return [
            # In a cylindrical frame, which has a centre, the projector varies, and is passed as a function.
            DirichletComponents(
                name, lagrange_nodes, words, directions if frame.centre is None else local, displacements
            )
        ]

    def _at_lagrange_nodes(self, values: np.ndarray, deck_nodes: np.ndarray, lagrange_nodes: np.ndarray) -> np.ndarray:
        """Transfer `values`, given for all the deck's nodes, from some of those to some Lagrange nodes.

        A Lagrange node that is no node of the deck gets the mean of the values at its edge's ends.
        """
        nodes = self._nodes
        tree = search_tree(nodes.points[nodes.between[deck_nodes]].mean(axis=1))
        gaps, nearest = tree.query(nodes.points[lagrange_nodes])
        at_ends = values[deck_nodes[tree.query(nodes.points[nodes.ends[lagrange_nodes]])[1]]].mean(axis=1)
        is_deck_node = gaps <= 1e-9 * np.ptp(nodes.points, axis=0).max()
        return np.where(is_deck_node[:, None], values[deck_nodes[nearest]], at_ends)

    def _springs(self) -> GroundedSprings:
        """All springs, each as the stiffness matrix k d dᵀ at its moving end."""
        ends = [self._moving_end(spring) for spring in self._analysis.springs]
        deck_nodes = np.array([node for node, _ in ends])
        vectors = np.array([self._assembly.simplices.axes @ direction for _, direction in ends])
        stiffness = np.array([spring.stiffness for spring in self._analysis.springs])
        pairs = self._nodes.between[deck_nodes]
        matrices = stiffness[:, None, None] * vectors[:, :, None] * vectors[:, None]
        involved = np.union1d(pairs, self._nodes.ends[pairs])
        return GroundedSprings("the deck's nodes", involved, self._nodes.points[pairs].mean(axis=1), matrices)

    def _moving_end(self, spring: SpringElement) -> tuple[int, np.ndarray]:
        """The node and direction of a spring's end in the mesh. The other end must be at rest in every step."""
        dof_map = self._dof_map
        moving = []
        for node, direction in zip(spring.nodes, spring.directions, strict=True):
            if dof_map.in_mesh[node] or node in dof_map.outer:
                moving.append((node, direction))
                continue
            motion = dof_map.translation(node, direction, spring.card)
            motions_by_step = (
                motion.substituted(dof_map.elimination(step).dependents) for step in self._analysis.steps
            )
            if not all(map(_is_zero, motions_by_step)):
                moving.append((node, direction))
        if len(moving) != 1 or not dof_map.in_mesh[moving[0][0]]:
            raise spring.card.refusal("that does not lead from a node of an element to the ground or a held node")
        return moving[0]


def _is_zero(combination: Combination) -> bool:
    return combination.largest < REDUNDANT and not combination.constant
