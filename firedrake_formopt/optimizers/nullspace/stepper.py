"""One iteration of the default method: sequential quadratic programming on the motion of a level set's interface.

With the cost J, a regularization R, and constraints C_k whose bound is 1, it solves

    minimize f = J + R    subject to    c_k = ln C_k ≤ 0 or = 0.

The loop calls `plan` at each solved design, which does the following:

1. It sets up the control φ = φ₀ − A s + τ r: smooth motions A s, and the drift r towards a reinitialized φ₀.
2. It weights R, which penalizes the perimeter, thin members and broken rules.
3. It solves a separable quadratic subproblem for the step s and the multipliers λ.
4. It looks for a change of topology, and if none is due applies the stopping tests.

`advance` then tries the step with that change, or else does a line search on the augmented Lagrangian (the merit), and
adapts the next step's length. All of it is collective. Decisions are broadcast across the groups of an ensemble, so
that rounding cannot part them. See docs/method/level-set.md.

The level set φ is negative in the material, and φ₀ is that of the present design. Rules are symmetry and manufacturing
constraints. `Candidates` evaluates trial level sets for the line search, and holds the quadratic `model`. `Memory` is
carried from one design to the next. The continuation raises the weight of the thickness penalty from 0 to 1 as the
volume settles. A `Change` of topology clips φ, and is of one of these kinds:

- "first holes" perforate a start that is solid or bulky;
- "balls" are round holes or round pieces of material, placed by the topological derivative;
- "branches" are thin rods from the interface into the void;
- "islands" and "members" remove floating pieces and thin members.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...algebra.assembly import ChangeDetector
from ...derivatives.discrete import DiscreteGradients
from ...errors import InputError
from ...geometry.boundaries import vertices_on
from ...levelset.distance import REACH, redistance, settle_flat_cells
from ...levelset.thickness import Thickness, require_resolved
from ...parallel.collective import anywhere
from ...rules.regions import Regions
from ...states.system import System
from ..controls.filters import Filters
from ..controls.levelset import Domain, LevelSetControl
from ..method import NEAR, RULE_SHARE, THIN_SHARE, Json, Stepper, excesses, numbered
from ..sqp.descent import NEGLIGIBLE, Descent, Outcome, Step
from ..sqp.stopping import MIN_STEP_FACTOR, WINDOW, Optimality, Progress
from ..stopwatch import Stopwatch
from ..velocity import frozen_vertices
from .connectivity import Connectivity
from .functionals import Functionals
from .memory import Memory
from .nucleation import Nucleation
from .objective import Candidates, LevelSetObjective, log_derivatives
from .regularization import DELAY, LeastThickness, Perimeter, RulePenalty, estimate_volume_multiplier
from .topology import Change, Finder, island_removal, member_removal

FIRST_HOLES = "first holes"


@dataclass(frozen=True)
class Plan:
    """The step from one design. A `change` of topology, of some `kind`, is tried with it."""

    candidates: Candidates
    step: Step
    optimality: Optimality
    violation: float
    kind: str
    change: Change | None


class LevelSetStepper(Stepper):
    """One run of the default method. `max_step`, `width` and `tolerance` are the settings of `NullSpace`."""

    gradients: DiscreteGradients

    def __init__(
        self, system: System, regions: Regions, stopwatch: Stopwatch, max_step: float, width: float, tolerance: float
    ) -> None:
        super().__init__(system, regions, stopwatch)
        formulation = system.formulation
        phi = self.phi
        self._functionals = Functionals(system)
        self.gradients = self._functionals.gradients
        loaded = vertices_on(phi.mesh, formulation.loaded_parts()) & (phi.dat.data_ro < 0)
        regions.keep_solid(loaded)
        regions.follow_rules()
        self._connectivity = Connectivity(formulation, loaded & regions.solid)
        self._frozen = frozen_vertices(formulation)
        self._max_step = max_step
        self._width = width
        self._measured_thickness = None  # only for a problem with `thinnest`
        if phi.thinnest:
            require_resolved(phi, regions.solid | regions.void)
            self._measured_thickness = Thickness(phi, phi.thinnest)
        self._memory = Memory(phi, len(self._functionals.senses), tolerance)
        self.fields = self._memory.fields
        self._data = ChangeDetector(phi.mesh, formulation.data())
        self.planned: Plan | None = None

    @cached_property
    def _domain(self) -> Domain:
        """The filters, regions and move limit of this stage.

        A coarse level takes its filter widths and move limit from the cell size of the next finer level. Those of its
        own cells would tear members that the finer mesh can keep.
        """
        phi = self.phi
        lengths = phi.length_scale_with(phi.sizes / min(self.coarseness, 2))
        filters = Filters(phi, self._width * lengths)
        return Domain(filters, self.regions, self._frozen, self._max_step * lengths)

    @cached_property
    def _nucleation(self) -> Nucleation:
        return Nucleation(self._domain, self._functionals)

    def release(self) -> None:
        self.planned = None
        vars(self).pop("_domain", None)
        vars(self).pop("_nucleation", None)

    def start(self, solve: Callable[[], np.ndarray]) -> np.ndarray:
        """Turn the given φ into a signed distance that keeps the rules, and solve it."""
        phi = self.phi
        rules = self.regions.rules
        if rules:
            redistance(phi)
            phi.dat.data_wo[:] = rules.feasible_start(phi.dat.data_ro.copy(), rules.from_lattice)
            self.regions.enforce()
        if phi.uniform() == "void":
            raise InputError("no material is left of the start once it keeps to the rules")
        if phi.uniform():
            phi.dat.data_wo[:] = -REACH * phi.length_scale
        redistance(phi)
        settle_flat_cells(phi)
        phi.dat.data_wo[:] = rules.clipped(phi.dat.data_ro + rules.correction(phi.dat.data_ro))
        self.regions.enforce()
        return solve()

    def follow(self, coarser: Json) -> None:
        """Take over the state of a coarser level.

        The design has found its members, so the continuation is complete. Changes that were rejected there keep their
        counts of refusals, except for the balls.
        """
        memory = self._memory
        self.regions.rules.from_lattice = False
        memory.restore(coarser)
        earlier = memory.progress
        memory.progress = Progress(
            earlier.tolerance, largest_gradient=earlier.largest_gradient, full_steps=earlier.full_steps
        )
        memory.continuation.complete()
        memory.schedule.refusals.pop("balls", 0)

    def plan(self, values: np.ndarray) -> dict[str, float]:
        """Compute the step and any change of topology from this design. Returns the history's columns."""
        memory = self._memory
        functionals = self._functionals
        self.planned = None  # frees the last plan's arrays before the new ones are made
        with self.stopwatch("derivative"):
            design = functionals.linearized(values, self.is_finished_later)
        with self.stopwatch("velocity"):
            history = memory.history
            chain_factors = log_derivatives(design.values[1:])  # ∂c_k/∂C_k
            # The Lagrangian's derivative by φ, with the multipliers of the last step.
            derivative = np.append(1, history.multipliers * chain_factors) @ design.by_phi
            control = LevelSetControl(self._domain, derivative, memory.move)
            gradients = np.array([control.pulled_back(row) for row in design.by_phi])

            memory.continuation.advance(control.volume)
            # The distances from their bounds of the active constraints that need no state, such as the volume.
            distances = np.abs(design.values[1:] - 1)[functionals.is_geometric & (history.multipliers != 0)]
            weight = memory.continuation.weight(distances.min(initial=np.inf), bool(self._measured_thickness))
            volume_multiplier = estimate_volume_multiplier(control, gradients[0, control.thickens])
            # A coarse level pays for its surface only as the finest will in the end, or thin webs would be lost.
            perimeter = Perimeter(control, volume_multiplier / self.coarseness, max(weight, self.coarseness > 1))
            thickness = LeastThickness(
                control, self._measured_thickness, volume_multiplier, memory.continuation, weight
            )
            memory.continuation.overdue += int(weight == 1 and thickness.too_thin > THIN_SHARE)
            rules = RulePenalty(control, volume_multiplier)

            objective = LevelSetObjective(control, design, gradients, functionals.senses, perimeter, thickness, rules)
            candidates = Candidates(objective, history, weight, self.system, functionals, self._connectivity)
            step = candidates.model.step()
            step = replace(step, predicted=self.groups.across.bcast(step.predicted))
            violation = float(excesses(design.values[1:], functionals.senses).max(initial=0))
            optimality = self._assess(candidates, violation, weight)
        with self.stopwatch("topology"):
            kind, change = self._find_change(candidates, gradients[:, control.thickens], optimality, volume_multiplier)
        self.planned = Plan(candidates, step, optimality, violation, kind, change)
        if not change:
            is_exhausted = candidates.model.mean_factor < MIN_STEP_FACTOR or not control.area
            self._decide(self.planned, is_exhausted)
        self._data.changed()
        multipliers = (optimality.multipliers * chain_factors)[: functionals.model_constraints]
        details = {"step": memory.move, **numbered("lambda", multipliers), "stationarity": optimality.stationarity}
        if self._measured_thickness:
            details["too_thin"] = thickness.too_thin
        if self.regions.rules.is_measured:
            details["rule_error"] = rules.error
        if candidates.disconnected_load:
            details["loose"] = 1
        return details

    def _assess(self, candidates: Candidates, violation: float, weight: float) -> Optimality:
        """Record the design in the run's progress, and measure its optimality. `weight` is the continuation's."""
        objective = candidates.objective
        progress = self._memory.progress
        cost = float(objective.design.values[0])
        if self._measured_thickness:
            control = objective.control
            cost += objective.thickness.value(control.cuts, control.density)  # which thickening the members will cost
            if weight < 1:  # the cost has no reason to settle yet
                progress.lagrangians = []
        violation = max(violation, float(bool(candidates.disconnected_load)))
        return progress.assess(objective.linearization, cost, violation, self._memory.mean_gradient)

    def _find_change(
        self, candidates: Candidates, by_thickening: np.ndarray, optimality: Optimality, volume_multiplier: float
    ) -> tuple[str, Change | None]:
        """Return the kind of topology change that is due and the change itself, or "" and None.

        `by_thickening` has the derivatives of J and each C by the variables that thicken the members.
        """
        objective = candidates.objective
        control = objective.control
        values = objective.design.values
        nucleation = self._nucleation
        if not self._memory.has_stepped:
            holes = nucleation.first_holes(control, values)
            if holes:
                return FIRST_HOLES, holes
        multipliers = objective.linearization.unscaled(candidates.model.multipliers.values) * log_derivatives(
            values[1:]
        )
        # What the material at each vertex adds to each term of J + λ·C, with a row for each term.
        terms = np.append(1, multipliers)[:, None] * by_thickening * control.cuts.material
        # While the interface still gains much by itself, only a constraint's multiplier calls for holes.
        is_slow = self._memory.progress.is_flat(NEAR * optimality.cost_scale) or not control.area
        sites = ((control.start < 0) & multipliers.any()) | is_slow
        finders: dict[str, Finder] = {
            "branches": lambda refusals: nucleation.branches(control, multipliers, volume_multiplier, refusals),
            "islands": lambda _: island_removal(control),
            "members": lambda refusals: member_removal(control, objective.thickness.ratios, terms, refusals),
            "balls": lambda refusals: nucleation.balls(control, sites, multipliers, volume_multiplier, refusals),
        }
        # With a least thickness all meshes must give one design, and which change comes first can hang on rounding.
        if self._measured_thickness and control.area and self._memory.continuation.stagnation < DELAY:
            del finders["members"], finders["balls"]
        if not optimality.is_near:
            del finders["branches"]
        return self._memory.schedule.next_change(finders)

    def _decide(self, plan: Plan, is_exhausted: bool) -> None:
        """Apply the stopping tests, and set `converged` and `stuck`. `is_exhausted` says that no step is left."""
        too_thin = plan.candidates.objective.thickness.too_thin
        fault = plan.candidates.disconnected_load
        if too_thin > THIN_SHARE:
            fault = f"{too_thin:.1%} of the material is in members that are too thin, and no step mends that"
        error = plan.candidates.objective.rules.error
        if error > RULE_SHARE:
            fault = f"the rules are missed by {error:.1%} of the volume, and no step mends that"
        verdict = self._memory.progress.verdict(plan.optimality, plan.violation, fault, is_exhausted)
        self.converged, self.stuck = self.groups.across.bcast((verdict.converged, verdict.stuck))

    def advance(self, iteration: int, solve: Callable[[], np.ndarray]) -> np.ndarray | None:
        """Take the planned step. Returns the new design's cost and constraints, or None if no step is accepted."""
        plan = self.planned
        assert plan
        candidates = plan.candidates
        candidates.solve = solve
        control = candidates.objective.control
        # If the user has changed φ or the model's data since `plan`, the merit has nothing to compare with.
        is_edited = anywhere(self.phi.comm, not np.array_equal(self.phi.dat.data_ro, control.start))
        is_disturbed = self._data.changed() | is_edited
        control.start = self.phi.dat.data_ro.copy()
        if plan.kind == FIRST_HOLES:
            assert plan.change
            self._open_first_holes(control, plan.change)
            return solve()
        allowance = np.inf if is_disturbed else self._memory.progress.allowance
        descent = Descent(candidates, candidates.model, allowance)
        outcome = self._try_change(plan) if plan.change else None
        outcome = outcome or descent.search(plan.step)
        if not outcome:
            self._decide(plan, is_exhausted=True)
            if descent.failure:
                self.converged = None
                self.stuck = f"no nearby design could be solved: {descent.failure}"
            return None
        self._remember(plan, outcome)
        if is_disturbed:
            self._memory.progress = Progress(self._memory.progress.tolerance)
        return candidates.solved

    def _open_first_holes(self, control: LevelSetControl, holes: Change) -> None:
        """Cut the first holes into φ, without a step or a line search. A solid also gets the model's notches."""
        notches = self.system.formulation.model.notches
        if notches and not control.area:
            holes = Change(np.maximum(holes.lower, notches(self.phi.points.T)))
        control.set_phi(holes.applied(control.start, self.regions.rules))
        redistance(self.phi)
        self.regions.enforce()

    def _try_change(self, plan: Plan) -> Outcome | None:
        """Try the whole step together with the change of topology. Returns None if that is rejected.

        It must lower the merit without the nonmonotone allowance, unless the change is required. A small gain is taken,
        but counts as a refusal in the schedule, so that this kind of change is tried less often.
        """
        assert plan.change
        candidates = plan.candidates
        candidates.change = plan.change
        step = replace(plan.step, predicted=max(plan.step.predicted, NEGLIGIBLE))
        progress = self._memory.progress
        scale = plan.optimality.cost_scale * candidates.objective.linearization.scales[0]
        notable_gain = progress.tolerance / WINDOW * scale
        least_gain = self.groups.across.bcast(
            -progress.allowance - notable_gain if plan.change.is_required else notable_gain
        )
        outcome = Descent(candidates, candidates.model, max(-least_gain, 0)).search(step, trials=1)
        if outcome:
            self._memory.schedule.record(plan.kind, is_accepted=outcome.decrease > least_gain)
        else:
            self._memory.schedule.record(plan.kind, is_accepted=False)
            candidates.change = None
        return outcome

    def _remember(self, plan: Plan, outcome: Outcome) -> None:
        """Store what the next plan needs of an accepted step."""
        memory = self._memory
        candidates = plan.candidates
        factor = memory.progress.step_factor(outcome, plan.optimality, plan.violation)
        history = candidates.model.history(self.groups.across.bcast(factor), plan.optimality.stationarity)
        if candidates.change:  # the gradient has jumped
            history = replace(history, gradient=0 * history.gradient)
        memory.remember(history, plan.optimality.mean_gradient)
        memory.move = candidates.objective.control.mean_move()
        memory.has_stepped = True

    def state(self) -> Json:
        return self._memory.to_json()

    def restore(self, state: Json, found: Collection[str]) -> None:
        self._memory.restore(state)
