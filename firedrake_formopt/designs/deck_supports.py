"""A part's supports and couplings as the cards *BOUNDARY, *RIGID BODY and *EQUATION of a CalculiX deck.

A `SupportRecord` is one support, and each step of the deck has some of them. An unknown (a DOF) has the number
3 · node + component. A `Combination` is constant + Σ weight · unknown, which as a condition is zero.

A record has its `nodes`, the projectors on their constrained `directions`, and the prescribed `values`. One with a
`stiffness` is a spring, which `deck` writes. One with `blocked_motions` is a rigid body, whose translation and rotation
q satisfy `blocked_motions` q = `values`. A step without `forces` is an eigenproblem, in which all values are zero.

1. Nodes that are only fixed along the axes become node sets in *BOUNDARY.
2. All else becomes linear conditions: slanted or moved supports, couplings, and the supports of rigid bodies, whose
   nodes follow two reference nodes.
3. Elimination gives each condition a dependent unknown of its own, as *EQUATION requires.

An equation holds in all steps. So one that a step lacks, or that has a value, gets a spare node as a further term,
which the steps fix at that value or leave free.
"""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import scipy.linalg

from ..algebra.elimination import REDUNDANT, Combination, eliminate
from ..errors import InputError
from ..geometry.motions import rigid_motions
from ..physics.structure.solution import Solution, SupportRecord
from .deck_text import ModelDefinition, comment, row


def _reduced(rows: np.ndarray) -> np.ndarray:
    """Return independent rows with the same span, each with a 1 in a column in which the others have 0."""
    if not rows.any():
        return rows[:0]
    basis = scipy.linalg.orth(rows.T, rcond=1e-7).T
    pivots = np.sort(scipy.linalg.qr(basis.round(9), mode="r", pivoting=True)[1][: len(basis)])
    reduced = np.linalg.solve(basis[:, pivots], basis)
    return np.where(np.abs(reduced) < 1e-7, 0, reduced)


def _conditions(unknowns: list[int], rows: np.ndarray, values: np.ndarray) -> list[Combination]:
    """Return the fewest conditions that say rows · unknowns = values."""
    solution = np.linalg.lstsq(rows, values, rcond=1e-7)[0]
    return [
        Combination(dict(zip(unknowns, weights.tolist(), strict=True)), -float(weights @ solution)).above(0)
        for weights in _reduced(rows)
    ]


def _identity(condition: Combination) -> tuple[tuple[int, float], ...]:
    """Return a key that is the same for conditions with the same weights, up to rounding."""
    return tuple((unknown, round(weight, 7)) for unknown, weight in sorted(condition.weights.items()))


def equation(dependent: int, independents: Combination) -> list[str]:
    """Return the *EQUATION card that makes the unknown `dependent` equal to the combination `independents`."""
    weights = {dependent: 1.0} | {unknown: -w for unknown, w in independents.weights.items() if abs(w) > 1e-12}
    return ["*EQUATION", str(len(weights)), *(row(k // 3 + 1, k % 3 + 1, float(w)) for k, w in weights.items())]


class Supports:
    """Adds the supports' cards to the `definition`. `boundary_lines` has the lines of each step's *BOUNDARY."""

    def __init__(self, solution: Solution, definition: ModelDefinition) -> None:
        self._solution = solution
        self._definition = definition
        self._dim = solution.mesh.dim
        self._x = solution.numbering.points
        self.boundary_lines: list[list[str]] = [[] for _ in solution.steps]
        self._in_bodies: dict[int, Combination] = {}  # each unknown of a rigid body, in those of its reference nodes
        self._conditions: list[list[Combination]] = [[] for _ in solution.steps]

        # For each step and node, the sums over its supports: of the projectors onto the constrained directions, and of
        # the prescribed displacements.
        self._projectors = np.zeros((len(solution.steps), len(self._x), self._dim, self._dim))
        self._displacements = np.zeros((len(solution.steps), len(self._x), self._dim))
        for k, step in enumerate(solution.steps):
            for support in self._supports_of(k):
                self._projectors[k, support.nodes] += support.directions
                if support.values is not None and step.forces is not None:
                    self._displacements[k, support.nodes] += support.values
        bodies = {
            support.nodes.tobytes(): support for support in solution.supports if support.blocked_motions is not None
        }
        rigid_nodes = np.concatenate([[], *(body.nodes for body in bodies.values())])
        is_rigid = np.isin(np.arange(len(self._x)), rigid_nodes)
        for body in bodies.values():
            self._add_body(body)
        self._add_couplings()
        is_axis_aligned = np.abs(self._projectors * (1 - np.eye(self._dim))).max(axis=(0, 2, 3)) < 1e-9
        is_axis_aligned &= ~self._displacements.any(axis=(0, 2)) & ~is_rigid
        coupled = {unknown // 3 for step in self._conditions for combination in step for unknown in combination.weights}
        is_axis_aligned[[node for node in coupled if node < len(self._x)]] = False
        self._add_sets(is_axis_aligned)
        for node in np.flatnonzero(~is_axis_aligned & ~is_rigid & self._projectors.any(axis=(0, 2, 3))).tolist():
            for k, conditions in enumerate(self._conditions):
                conditions += _conditions(self._unknowns(node), self._projectors[k, node], self._displacements[k, node])
        self._add_conditions()

    def _supports_of(self, step: int) -> Iterator[SupportRecord]:
        """Yield the supports of a step, other than springs and rigid bodies."""
        supports = (self._solution.supports[k] for k in self._solution.steps[step].support_indices)
        return (support for support in supports if support.stiffness is None and support.blocked_motions is None)

    def _unknowns(self, node: int) -> list[int]:
        return [3 * node + i for i in range(self._dim)]

    def _add_sets(self, is_axis_aligned: np.ndarray) -> None:
        """Write the supports of the nodes that are only fixed along the axes, as node sets."""
        for k, support in enumerate(self._solution.supports):
            axes = (np.diagonal(support.directions, axis1=1, axis2=2) > 1e-9) & is_axis_aligned[support.nodes, None]
            if support.stiffness is not None:
                continue
            for kind in np.unique(axes[axes.any(axis=1)], axis=0):
                self._definition.lines.append(comment(support.text))
                name = self._definition.add_set("NSET", f"support_{k + 1}", support.nodes[(axes == kind).all(axis=1)])
                for step, lines in zip(self._solution.steps, self.boundary_lines, strict=True):
                    if k in step.support_indices:
                        lines += [row(name, i + 1, i + 1) for i in np.flatnonzero(kind)]

    def _add_body(self, body: SupportRecord) -> None:
        """Add a rigid body, and turn its supports into conditions on its two reference nodes.

        CalculiX has no rigid body of plane elements, so there each node follows by an equation.
        """
        definition = self._definition
        dim = self._dim
        centre = self._x[body.nodes].mean(axis=0)
        translation_node = definition.add_node(centre)
        rotation_node = definition.add_node(centre)
        motions = rigid_motions(self._x[body.nodes] - centre)
        reference_dofs = self._unknowns(translation_node) + [
            3 * rotation_node + i for i in range(motions.shape[2] - dim)
        ]
        members = {
            unknown: Combination(dict(zip(reference_dofs, weights, strict=True)))
            for node, rows in zip(body.nodes.tolist(), motions.tolist(), strict=True)
            for unknown, weights in zip(self._unknowns(node), rows, strict=True)
        }
        self._in_bodies |= members
        definition.lines.append(comment(body.text))
        if dim == 3:
            name = definition.add_set("NSET", "rigid", body.nodes)
            definition.lines.append(
                f"*RIGID BODY, NSET={name}, REF NODE={translation_node + 1}, ROT NODE={rotation_node + 1}"
            )
        else:
            definition.lines += [line for member in members.items() for line in equation(*member)]
        # `blocked_motions` refers to the origin. This matrix maps a motion about the centre to one about the origin.
        about_origin = np.concatenate([rigid_motions(-centre[None])[0], np.eye(len(reference_dofs))[dim:]])
        for k, step in enumerate(self._solution.steps):
            supports = [self._solution.supports[index] for index in step.support_indices]
            same = next(
                (h for h in supports if h.blocked_motions is not None and np.array_equal(h.nodes, body.nodes)), None
            )
            if same is None or same.blocked_motions is None:
                raise InputError("a deck has the same rigid bodies in all steps, and this part's differ between cases")
            blocked_motions = same.blocked_motions.reshape(-1, len(reference_dofs)) @ about_origin
            values = np.zeros(len(blocked_motions)) if same.values is None or step.forces is None else same.values
            rows = np.concatenate(
                [blocked_motions, (self._projectors[k, body.nodes] @ motions).reshape(-1, len(reference_dofs))]
            )
            self._conditions[k] += _conditions(
                reference_dofs, rows, np.append(values, self._displacements[k, body.nodes])
            )

    def _add_couplings(self) -> None:
        """Collect each step's coupling conditions, with a rigid body's unknowns replaced by its reference nodes'."""
        for k, step in enumerate(self._solution.steps):
            for condition in (condition for support in self._supports_of(k) for condition in support.conditions):
                weights = {3 * (n // self._dim) + n % self._dim: weight for n, weight in condition.weights.items()}
                renumbered = Combination(weights, 0.0 if step.forces is None else condition.constant)
                substituted = renumbered.substituted(self._in_bodies)
                if substituted.largest > REDUNDANT * renumbered.largest:
                    self._conditions[k].append(substituted.above(1e-12 * substituted.largest))

    def _add_conditions(self) -> None:
        """Write the conditions of all steps: as *BOUNDARY where one unknown suffices, and else as *EQUATION."""
        distinct: dict[object, Combination] = {}
        values: dict[object, dict[int, float]] = defaultdict(dict)  # in each step that has the condition
        for step, conditions in enumerate(self._conditions):
            for condition in conditions:
                distinct.setdefault(_identity(condition), Combination(condition.weights))
                values[_identity(condition)][step] = -condition.constant
        shared = {  # the unknowns that occur in a condition together with others
            unknown
            for combination in distinct.values()
            if len(combination.weights) > 1
            for unknown in combination.weights
        }
        at_rest: dict[int, float] = {}  # the unknowns that *BOUNDARY fixes, which the elimination takes as zero
        spares: dict[int, dict[int, float]] = {}  # for each spare node's unknown, its value in the steps that fix it
        equations = []
        for identity, condition in distinct.items():
            by_step = values[identity]
            is_permanent = len(by_step) == len(self.boundary_lines) and not any(by_step.values())
            (unknown, weight), *others = condition.weights.items()
            if not others and (is_permanent or unknown not in shared):
                self._prescribe(unknown, {step: value / weight for step, value in by_step.items()})
                at_rest[unknown] = 0.0
            elif is_permanent:
                equations.append(condition)
            else:
                spare = 3 * self._definition.add_node(np.zeros(self._dim))
                spares[spare] = by_step
                equations.append(Combination(condition.weights | {spare: -1.0}))
        elimination = eliminate(equations, at_rest, lambda unknown: unknown not in spares)
        for index, rest in elimination.left.items():
            self._require_implied(equations[index], rest, spares)
        for dependent, independents in elimination.dependents.items():
            if dependent in at_rest:
                continue
            if independents.above(1e-12).weights:
                self._definition.lines += equation(dependent, independents)
            else:
                self._prescribe(dependent, dict.fromkeys(range(len(self.boundary_lines)), 0.0))
        used = {unknown for independents in elimination.dependents.values() for unknown in independents.weights}
        for spare in spares.keys() & used:
            self._prescribe(spare, spares[spare])

    def _require_implied(self, given: Combination, rest: Combination, spares: dict[int, dict[int, float]]) -> None:
        """Check that a redundant equation can be left out: those that imply it must hold in all its steps.

        `rest` is what the elimination has left of the equation `given`. Only the unknowns of spare nodes occur in it.
        """
        given_spares = [spares[unknown] for unknown in given.weights if unknown in spares]
        steps = given_spares[0].keys() if given_spares else set(range(len(self.boundary_lines)))
        if any(not steps <= spares[spare].keys() for spare in rest.above(REDUNDANT * given.largest).weights):
            raise InputError("the load cases hold one node in more slanted directions than a deck can tell apart")

    def _prescribe(self, unknown: int, values: dict[int, float]) -> None:
        """Fix an unknown in some steps. `values` has its displacement by the step's index."""
        node, component = divmod(unknown, 3)
        for step, value in values.items():
            magnitude = [float(value)] if value else []
            self.boundary_lines[step].append(row(node + 1, component + 1, component + 1, *magnitude))
