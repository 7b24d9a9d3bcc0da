"""What holds and joins the mesh in each step of a deck."""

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
from .frames import GLOBAL
from .freedoms import Freedoms
from .joints import NamedSurface
from .lagrange import LagrangeNodes
from .model import Fixing, GroundedSprings, HeldDirections, RigidMotion, TiedSurface
from .steps import Step


class Fixings:
    def __init__(self, assembly: Assembly, analysis: Analysis, nodes: LagrangeNodes, freedoms: Freedoms) -> None:
        self._assembly = assembly
        self._analysis = analysis
        self._nodes = nodes
        self._freedoms = freedoms
        self._in_all_steps: list[Fixing] = [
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
        return self._nodes.held(surface.nodes) if surface.faces is None else self._nodes.on_faces(surface.faces)

    def of(self, step: Step) -> list[Fixing]:
        bodies = [self.rigid_motion(body, step) for body in self._analysis.bodies]
        return [*self._held_directions(step), *bodies, *self._in_all_steps, *self._equations(step)]

    def rigid_motion(self, body: Body, step: Step) -> RigidMotion:
        freedoms = self._freedoms
        own = [node for node, owner in freedoms.outer.items() if owner is body]
        rows = {}
        values = {}
        for hold in step.holds:
            for freedom, node in itertools.product(hold.freedoms, np.intersect1d(own, hold.nodes).astype(int).tolist()):
                row = freedoms.of_body(node, freedom, hold.card)
                if np.abs(row).max() > 1e-9:
                    rows[node, freedom] = row
                    values[node, freedom] = hold.value
        return RigidMotion(
            f"of {body.card.line.place}",
            freedoms.members[id(body)],
            np.array(list(rows.values())),
            np.array(list(values.values())) if any(values.values()) else None,
            freedoms.coupled(body),
        )

    def _equations(self, step: Step) -> list[Fixing]:
        left = self._freedoms.elimination(step).left.values()
        if any(each.constant and not each.weights for each in left):
            raise step.card.error("moves nodes in a way that an *EQUATION or the plane of the elements rules out")
        conditions = [each for each in left if each.weights]
        return [self._freedoms.at_points("the deck's nodes", conditions)] if conditions else []

    def _held_directions(self, step: Step) -> list[Fixing]:
        """The lines on one set count together, as do all on single nodes. A freedom's last line gives its value."""
        frame_of = self._assembly.frame_of
        values = np.zeros((len(self._freedoms.in_mesh), 3))
        names: dict[str, str] = {}
        held: dict[tuple[str, int], list[list[np.ndarray]]] = defaultdict(lambda: [[], [], []])
        for hold in step.holds:
            name = "single nodes" if hold.name.rpartition(".")[2].isdecimal() else repr(hold.name)
            names.setdefault(key(name), name)
            nodes = hold.nodes[self._freedoms.in_mesh[hold.nodes]]
            for freedom in (freedom for freedom in hold.freedoms if freedom < 3):
                values[nodes, freedom] = hold.value
                for frame in np.unique(frame_of[nodes]).tolist():
                    held[key(name), frame][freedom].append(nodes[frame_of[nodes] == frame])
        found: list[Fixing] = []
        for (name, frame), by_axis in held.items():
            sets = [np.unique(np.concatenate([np.arange(0), *parts])) for parts in by_axis]
            for first, nodes in enumerate(sets):
                axes = tuple(k for k in range(3) if np.array_equal(sets[k], nodes))
                if len(nodes) and first == axes[0]:
                    found += self._along(names[name], nodes, frame, axes, values, step)
        return found

    def _along(
        self, name: str, nodes: np.ndarray, index: int, axes: tuple[int, ...], values: np.ndarray, step: Step
    ) -> list[Fixing]:
        """Nothing, if the axes are across a plane part."""
        frame = self._assembly.frames[index]
        local = self._freedoms.local_axes(frame, axes)
        ours = self._nodes.held(nodes)
        x = self._nodes.points[ours]
        vectors = local.vectors(x)
        lengths = values[:, list(axes)]
        card = next(hold.card for hold in step.holds if np.isin(hold.nodes, nodes).any())
        if local.are_slanted(x):
            raise card.refusal(f"on {name}, in a direction that is neither in the shell's plane nor across it,")
        if lengths[nodes][:, np.linalg.norm(vectors[0], axis=1) < 1 - 1e-6].any():
            raise card.refusal(f"on {name}, with a displacement out of the plane of the elements,")
        directions = local(x[:1])[0]
        if not directions.any():
            return []
        words = ", ".join("xyz"[k] for k in axes)
        if frame is not GLOBAL:
            words = f"the axes {', '.join(str(k + 1) for k in axes)} of its *TRANSFORM"
        moved = None
        if lengths[nodes].any():
            moved = np.einsum("nk,nki->ni", self._at_ours(lengths, nodes, ours), vectors)
        return [HeldDirections(name, ours, words, directions if frame.centre is None else local, moved)]

    def _at_ours(self, values: np.ndarray, theirs: np.ndarray, ours: np.ndarray) -> np.ndarray:
        """Values of the deck's nodes. Those of our nodes that it lacks get the mean of their edge's ends."""
        nodes = self._nodes
        tree = search_tree(nodes.points[nodes.between[theirs]].mean(axis=1))
        gaps, nearest = tree.query(nodes.points[ours])
        at_ends = values[theirs[tree.query(nodes.points[nodes.ends[ours]])[1]]].mean(axis=1)
        is_theirs = gaps <= 1e-9 * np.ptp(nodes.points, axis=0).max()
        return np.where(is_theirs[:, None], values[theirs[nearest]], at_ends)

    def _springs(self) -> GroundedSprings:
        ends = [self._moving_end(spring) for spring in self._analysis.springs]
        theirs = np.array([node for node, _ in ends])
        vectors = np.array([self._assembly.simplices.axes @ direction for _, direction in ends])
        stiffness = np.array([spring.stiffness for spring in self._analysis.springs])
        at = self._nodes.between[theirs]
        matrices = stiffness[:, None, None] * vectors[:, :, None] * vectors[:, None]
        place = np.union1d(at, self._nodes.ends[at])
        return GroundedSprings("the deck's nodes", place, self._nodes.points[at].mean(axis=1), matrices)

    def _moving_end(self, spring: SpringElement) -> tuple[int, np.ndarray]:
        """The node and its direction. The other end must be at rest in every step."""
        freedoms = self._freedoms
        moving = []
        for node, direction in zip(spring.nodes, spring.directions, strict=True):
            if freedoms.in_mesh[node] or node in freedoms.outer:
                moving.append((node, direction))
                continue
            motion = freedoms.translation(node, direction, spring.card)
            rests = (motion.substituted(freedoms.elimination(step).followers) for step in self._analysis.steps)
            if not all(map(_is_zero, rests)):
                moving.append((node, direction))
        if len(moving) != 1 or not freedoms.in_mesh[moving[0][0]]:
            raise spring.card.refusal("that does not lead from a node of an element to the ground or a held node")
        return moving[0]


def _is_zero(combination: Combination) -> bool:
    return combination.largest < REDUNDANT and not combination.constant
