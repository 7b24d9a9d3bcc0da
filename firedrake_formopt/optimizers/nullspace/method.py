"""The default method: descent with exact gradients, in smooth motions of the interface and in new holes."""

from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import firedrake as fd
import numpy as np

from ...algebra import forms
from ...algebra.assembly import Watch
from ...derivatives.discrete import DiscreteGradients, gradients_by_phi
from ...errors import InputError, SolveError, count, number
from ...geometry.boundaries import vertices_on
from ...levelset.distance import REACH, redistance, settle_flat_cells
from ...levelset.regions import Regions
from ...levelset.thickness import Thickness, require_resolved
from ...parallel.collective import anywhere
from ...states.system import System
from ..method import FEASIBLE, THIN_SHARE, DefaultBudget, Method, Stepper, numbered
from ..stopwatch import Stopwatch
from ..velocity import frozen_vertices
from . import stiffening
from .candidates import Candidates, Setting
from .course import CALM, CULLING, Course
from .ending import NEAR, WINDOW, Progress
from .jumps import Jump, Schedule
from .motions import Filters
from .openings import Openings
from .removals import loose_specks, small_holes, thin_members
from .search import Control, first_memory, violations
from .stored import arguments, stored

ROUND = 6  # members whose removal is tried one by one; a slope tells little of what is lost with a whole member
FIRMEST = 5.0  # the factor on the force for the least thickness, beyond which it would ruin the design


@dataclass(frozen=True, kw_only=True)
class NullSpace(Method):
    """Settings of the default method. None has a unit."""

    name: ClassVar[str] = "nullspace"
    cut_cells: ClassVar[bool] = True
    keeps_best: ClassVar[bool] = True
    opens_holes: ClassVar[bool] = True
    keeps_rules: ClassVar[bool] = True
    refines: ClassVar[bool] = True

    max_iterations: int = DefaultBudget(200)
    max_step: float = 3.0
    """The farthest that a step thickens or thins a member on one side, in cells."""
    width: float = 2.5
    """The scale of the motions from which a step is made, in cells."""
    tolerance: float = 2e-3
    """Converged means feasible and stationary, with the cost changing by less than this share over six designs."""

    def __post_init__(self) -> None:
        count("max_iterations", self.max_iterations)
        number("max_step", self.max_step, above=0.02, below=6)
        number("width", self.width, least=1)
        number("tolerance", self.tolerance, least=0, below=1)

    def stepper(self, system: System, regions: Regions, stopwatch: Stopwatch) -> Stepper:
        return NullSpaceStepper(self, system, regions, stopwatch)


class NullSpaceStepper(Stepper):
    gradients: DiscreteGradients

    def __init__(self, settings: NullSpace, system: System, regions: Regions, stopwatch: Stopwatch) -> None:
        super().__init__(system, regions, stopwatch)
        formulation, phi = system.formulation, self.phi
        self.gradients = gradients_by_phi(system, system.automatic)
        regions.keep_solid(vertices_on(phi.mesh, formulation.loaded_parts()) & (phi.dat.data_ro < 0))
        regions.follow_rules()
        of_states = np.array([any(forms.uses(form, u) for u in formulation.U) for form in formulation.functionals])
        filters, frozen = Filters(phi, settings.width), frozen_vertices(formulation)
        if phi.thinnest:
            require_resolved(phi, regions.solid | regions.void)
        thickness = Thickness(phi, phi.thinnest) if phi.thinnest else None
        self._setting = Setting(system, regions, filters, frozen, of_states, settings.max_step * phi.grain, thickness)
        self._openings = Openings(filters, self.gradients, regions.space)
        variables = fd.VectorFunctionSpace(phi.mesh, "CG", 1, dim=phi.scales.dim + 1)
        self.fields = {name: fd.Function(variables) for name in first_memory(0)}
        self.fields["necks"] = fd.Function(phi.function_space())
        self.fields["first"] = fd.Function(phi.function_space())
        self._tolerance = settings.tolerance
        self._begin(Course([], [0.0] * len(formulation.senses)))
        self._notches = formulation.model.notches and formulation.model.notches(phi.points.T)
        self._data = Watch(phi.mesh, formulation.data())
        self._plan: Candidates | None = None
        self._jump: Jump | None = None

    def _begin(self, course: Course) -> None:
        self._remember(first_memory(self.fields["reach"].dat.data_ro.size) | {"necks": 0 * self.phi.dat.data_ro})
        self._control, self._progress = Control(), Progress(self._tolerance)
        self._course, self._lead = course, stiffening.Lead()
        self._schedules = {kind: Schedule() for kind in ("twigs", "specks", "pores", "balls")} | {
            "members": Schedule(ROUND)
        }
        self._disturbed = self._going_back = False

    @property
    def candidates(self) -> Candidates:
        assert self._plan
        return self._plan

    def _remember(self, memory: dict[str, np.ndarray]) -> None:
        for name, values in memory.items():
            data = self.fields[name].dat.data_wo
            data[:] = values.reshape(data.T.shape).T

    def prepare(self) -> None:
        phi, space = self.phi, self.regions.space
        if space:
            redistance(phi)
            phi.dat.data_wo[:] = space.begin(phi.dat.data_ro.copy(), space.from_lattice)
            self.regions.enforce()
        if (kind := phi.uniform()) == "void":
            raise InputError("no material is left of the start once it keeps to the rules")
        if kind:
            phi.dat.data_wo[:] = -REACH * phi.grain
        redistance(phi)
        settle_flat_cells(phi)
        phi.dat.data_wo[:] = space.clipped(phi.dat.data_ro + space.correction(phi.dat.data_ro))
        self.regions.enforce()
        # A start that is a design already needs no lead. A resumed run no longer knows what kind its start was.
        if not space.from_lattice and phi.volume() <= 0.9 * phi.scales.volume:
            self._course.led = False

    def follow(self, coarser: dict[str, Any]) -> None:
        """The design has found its members, so the guard is up at once. What was refused there is not owed again."""
        self.regions.space.from_lattice = False
        course = Course(**arguments("course", coarser["course"]))
        self._course = replace(course, calm=CULLING + CALM, led=False, may_go_back=False, began=0)
        known = Control(**arguments("control", coarser["control"]))
        self._control = replace(known, bias=[], pulls=[], credit=0.0, trust=1.0, most_trust=Control.most_trust)
        for kind, schedule in self._schedules.items():
            schedule.failures = coarser["schedules"][kind]["failures"] * (kind != "balls")

    def _guard(self) -> float:
        # A bound that the design passes by says nothing.
        holding = np.abs(self._control.multipliers or np.ones(len(self._course.prices))) > 0.05
        self._course.count(self.phi.volume(), self._progress.costs, bool(holding.any()))
        return self._course.guard(holding & ~self._setting.of_states[1:], bool(self.phi.thinnest))

    def judged(self, values: np.ndarray) -> np.ndarray:
        """Of a solved candidate, the values that the search goes by."""
        return self._openings.stiffening.values(values) if self._openings.stiffening else values

    def _led(self, derivatives: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values and derivatives that the step follows.

        A cost that may have all the material that it wants needs no lead.
        """
        course, openings, phi = self._course, self._openings, self.phi
        missed = np.abs(violations(np.subtract(course.values[1:], 1), self.system.formulation.senses))
        if course.led is None:
            suits = stiffening.suits(self.system)
            course.led = bool(suits and (openings.steep[1:].any() or (openings.steep[0] and missed.any())))
            if course.led:
                self.fields["first"].assign(phi)
                course.may_go_back = True
        course.may_go_back &= bool(missed.max(initial=0) > FEASIBLE)
        leads = bool(course.led and stiffening.share(course.calm))
        if self._notches is not None:  # the work would fill them
            self.regions.keep_open(self._notches * (leads & (phi.dat.data_ro > self._notches / 2)))
        if not leads:
            openings.stiffening = None
            return np.array(course.values), derivatives
        bounded_above = np.array([1, *self.system.formulation.senses]) >= 0
        openings.stiffening = openings.stiffening or stiffening.Stiffening(self.system, openings.steep & bounded_above)
        return openings.stiffening.begin(np.array(course.values), derivatives, course.calm, self._lead)

    def plan(self) -> dict[str, float]:
        course, progress = self._course, self._progress
        with self.stopwatch("derivative"):
            derivatives = self.gradients.assemble()
        with self.stopwatch("velocity"):
            memory = {name: field.dat.data_ro.T.flatten() for name, field in self.fields.items() if name != "first"}
            guard = self._guard()
            values, derivatives = self._led(derivatives)
            self._plan = plan = Candidates(
                self._setting, course, values, derivatives, guard, self._control, memory, self.coarseness
            )
            if self._openings.stiffening or (plan.thickening and guard < 1):  # the cost has no reason to settle yet
                progress.costs, progress.least = [], []
            progress.add(search := plan.search, plan.owed)
        details = {"step": course.step, **numbered("lambda", search.prices), "stationarity": search.stationarity}
        if self._plan.thickening:
            details["too_thin"] = self._plan.thickening.too_thin
            if self.phi.scales.dim == 3:  # in the plane there are no closed walls, and the toll would cut hinges
                course.cull(details["too_thin"])
            if details["too_thin"] > THIN_SHARE and progress.flat(search, NEAR):
                course.firmness = min(1.1 * course.firmness, FIRMEST)
        with self.stopwatch("topology"):
            self._jump = self._find_jump()
        if not self._jump:
            self._control.trust *= bool(self._plan.area)  # without an interface there is no other step
            self._end()
        self._data.changed()
        return details

    def _end(self) -> None:
        search, thickening = self.candidates.search, self.candidates.thickening
        converged, stuck = self._progress.converged(search), self._progress.stuck(search)
        if thickening and thickening.too_thin > THIN_SHARE and converged:
            why = f"{thickening.too_thin:.1%} of the material is in members that are too thin, and no step mends that"
            converged, stuck = None, why if search.exhausted or self._course.firmness >= FIRMEST else None
        if self._openings.stiffening:  # that is the end of the stand-ins only, so one short step leads on without them
            if self.groups.across.bcast(bool(converged or stuck)):
                self._course.led, self._disturbed, self._control.trust = False, True, 0.01
        elif self._course.may_go_back and self.groups.across.bcast(bool(stuck)):
            self._going_back = True
        elif not (self.converged or self.stuck):
            self.converged, self.stuck = self.groups.across.bcast((converged, stuck))

    def _find_jump(self) -> Jump | None:
        """One kind at a time, so that a refusal has one cause. Before the run may end, each has had its turn."""
        plan, phi, held, schedules = self.candidates, self.phi, self._setting.held, self._schedules
        search, prices, filters = plan.search, plan.search.step_prices, self._setting.filters
        terms = np.array([1, *prices])[:, None] * plan.amounts
        finders: dict[str, Callable[[], Jump | None]] = {
            "twigs": self._twigs,
            "specks": lambda: loose_specks(filters, held),
            "members": lambda: thin_members(filters, held, plan.thinness, terms, schedules["members"].tried),
            "pores": lambda: small_holes(phi, held, schedules["pores"].tried),
            "balls": self._balls,
        }
        if self._course.calm < CALM:
            del finders["pores"]
        # Which jump comes first can hang on a rounding error, and the design must not then hang on the mesh.
        if phi.thinnest and self._course.calm < CULLING and not self._bulky():
            finders = {"specks": finders["specks"]}
        if not self.regions.space.opens_holes:
            finders = {kind: find for kind, find in finders.items() if kind not in ("twigs", "balls")}
        for schedule in schedules.values():
            schedule.tick()
        settled = self._progress.settled(search)
        for kind, find in finders.items():
            schedule = schedules[kind]
            owed = not schedule.failures or (kind in ("balls", "pores") and schedule.since_failure > 2 * WINDOW)
            if (schedule.wait <= 0 or (settled and owed)) and (jump := find()):
                return replace(jump, kind=kind).first(schedule.most)
        return None

    def _twigs(self) -> Jump | None:
        plan = self.candidates
        if plan.search.error > NEAR or not plan.area:
            return None
        jump = self._openings.twigs(self._setting.held, plan.search.step_prices, plan.price, plan.volume)
        self._schedules["twigs"].wait = 2 if jump else 8
        return jump

    def _bulky(self) -> bool:
        """Whether there is too little interface to get far by moving it."""
        return self.candidates.area * max(self._openings.radius, 2 * self.phi.thinnest) < 0.1 * self.candidates.volume

    def _balls(self) -> Jump | None:
        plan, openings, held = self.candidates, self._openings, self._setting.held
        search, senses = plan.search, self.system.formulation.senses
        bulky = self._bulky()
        if bulky and (jump := openings.first_holes(held, search.at.values[1:] - 1, senses, plan.volume)):
            return jump if plan.area or self._notches is None else jump.joined(self._notches)
        if not plan.area and search.error > FEASIBLE:  # no hole brings the solid nearer to its constraints
            return None
        self._schedules["balls"].wait = 3
        if self._progress.flat(search, NEAR):
            return openings.balls(np.ones_like(held), held, search.step_prices, plan.price, plan.volume)
        # While the interface still gains much by itself, only a far constraint calls for holes, and new material
        # must be a single piece far from the rest, which would otherwise stretch out towards it.
        if (bulky or search.error > NEAR) and (
            jump := openings.balls(plan.start < 0, held, search.step_prices, plan.price, plan.volume)
        ):
            return jump
        if search.error > NEAR:
            return None
        jump = openings.balls(
            plan.start > 0.9 * REACH * self.phi.grain, held, search.step_prices, 2 * plan.price, plan.volume
        )
        return jump and jump.first(1)

    def move(self, iteration: int) -> None:
        if self._going_back:
            self.phi.assign(self.fields["first"]).refresh()
            return
        plan = self.candidates
        # If the loop's body has changed φ or the model's data, the merit has nothing to compare with.
        edited = anywhere(self.phi.comm, not np.array_equal(self.phi.dat.data_ro, plan.start))
        self._disturbed |= self._data.changed() or edited
        plan.start = self.phi.dat.data_ro.copy()
        with self.stopwatch("transport"):
            plan.make(self._jump)

    def accept(self, iteration: int, values: np.ndarray) -> bool:
        if self._going_back:
            self._begin(Course([], [0.0] * len(self._course.prices), led=False, began=iteration))
        elif iteration:
            plan, jump, search = self.candidates, self._jump, self.candidates.search
            # While the design shrinks fast, what a removal breaks is not mended by the next step.
            bold = bool(jump and (jump.kind not in ("specks", "members") or self._course.calm >= CALM))
            judged = self.judged(values)
            improves = self.groups.across.bcast(search.improves(judged, plan.penalty_now(jump), bool(jump), bold))
            # A solid start gets its best hole in any case: a round one may not pay before it has found its shape.
            improves |= bool(iteration == self._course.began + 1 and not plan.area and jump and jump.count == 1)
            if self.phi.uniform() == "void" or not (improves or self._disturbed):
                self._refuse(values)
                return False
            if self._disturbed:
                self._progress, self._disturbed = Progress(self._progress.tolerance), False
            else:
                search.take(judged, plan.jumped_near() if jump else None)
            self._lead.values = judged.tolist() if self._lead.powers else []
            self._remember(search.memory | {"necks": plan.penalty.necks})
            self._course.prices, self._course.step = search.step_prices.tolist(), plan.cells_moved()
            if jump and search.gain > self._progress.tolerance * search.scale / WINDOW:
                self._schedules[jump.kind].taken(jump)
            elif jump:  # too small a gain to keep the run going
                self._schedules[jump.kind].refused(jump.first(1))
        self._course.values = values.tolist()
        return True

    def revalue(self, values: np.ndarray) -> None:
        self._course.values = values.tolist()

    def failed(self, error: SolveError) -> bool:
        if self._going_back or self._refuse(None):
            self.converged, self.stuck = None, f"no nearby design could be solved: {error}"
        return True

    def _refuse(self, values: np.ndarray | None) -> bool:
        """A refused jump is dropped, and the step is tried alone. A refused step is shortened where it went wrong.

        Says whether no step is left.
        """
        plan, jump, blame = self.candidates, self._jump, None
        if jump:
            self._schedules[jump.kind].refused(jump)
            self._jump = jump.first(jump.count // 2) if jump.count > 1 and not plan.area else None
            if plan.area or self._jump:
                return False
            self._control.trust = 0
        elif values is not None:
            with self.stopwatch("adjoints"), suppress(SolveError):
                self.gradients.solve_adjoints()
                derivatives = self.gradients.assemble()
                if lead := self._openings.stiffening:
                    values, derivatives = lead.values(values), lead.derivatives(values, derivatives)
                if self.groups.across.bcast(plan.pin_cliffs(derivatives)):
                    return False
                blame = plan.blame(derivatives, values)
        plan.search.shorten(blame)
        if exhausted := plan.search.exhausted:
            self._end()
        return exhausted

    def state(self) -> dict[str, Any]:
        parts = {"control": self._control, "progress": self._progress, "course": self._course, "lead": self._lead}
        schedules = {kind: stored("schedule", schedule) for kind, schedule in self._schedules.items()}
        return {"schedules": schedules, **{name: stored(name, part) for name, part in parts.items()}}

    def restore(self, state: dict[str, Any], found: Collection[str]) -> None:
        if "course" not in state:  # format 1, whose step control this method has no use for
            self._course.values, self._course.calm = self.system.values().tolist(), CALM * bool(state["costs"])
            return
        self._control = Control(**arguments("control", state["control"]))
        self._progress = Progress(**arguments("progress", state["progress"]))
        self._course = Course(**arguments("course", state["course"]))
        self._lead = stiffening.Lead(**arguments("lead", state.get("lead", {})))
        self._schedules = {kind: Schedule(**arguments("schedule", each)) for kind, each in state["schedules"].items()}
