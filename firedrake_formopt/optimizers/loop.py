"""A level-set stage of a run."""

import time
from collections.abc import Callable, Collection
from copy import deepcopy
from dataclasses import replace

import firedrake as fd
import numpy as np
from pyadjoint import stop_annotating

from ..algebra.assembly import Watch
from ..errors import InputError, suggestion
from ..formulation.formulation import Formulation
from ..geometry.boundaries import vertices_on
from ..geometry.probes import transferred
from ..levelset.thickness import mean_thickness
from ..parallel.groups import Groups
from ..rules.combined import LevelSetRules
from ..rules.regions import Regions
from ..states.system import System
from .method import FEASIBLE, Json, Method
from .moving.settings import MovingMesh
from .moving.start import moving_alone
from .nullspace.method import NullSpace
from .problem import Problem
from .sanity import hint_at_units, require_a_task, require_reachable_limits
from .saved import OWN, SCALE_FACTORS, Level, SavedState, method_fields, numbered_fields
from .snapshot import Snapshot
from .stage import Budget, Record, Stage

METHODS: dict[str, Callable[[Problem], Method]] = {"nullspace": lambda _: NullSpace(), "ppl": lambda p: p.ppl}
COARSE_ITERATIONS = 80  # after which a coarse level hands over its best design, converged or not
# The mean thickness in cells, below which a design is handed over to be finished. At 1.7 the true stress of the engine
# bracket is 1.2 times its limit, and at the end of the level-set stage it is 3.2 times.
RESOLVED = 1.7


def require_problem(problem: object) -> Problem:
    if not isinstance(problem, Problem):
        raise InputError(f"expected a fo.Problem(model, start), not {problem!r}")
    return problem


def choose(method: Method | MovingMesh | str, problem: Problem) -> Method:
    if isinstance(method, MovingMesh):
        raise InputError(
            "fo.MovingMesh is the method of a problem with `moving`. To end a run with it, give it as `finish`."
        )
    if isinstance(method, Method):
        return method.plain()
    if method not in METHODS:
        raise InputError(f"unknown method {method!r}.{suggestion(str(method), METHODS)} Choose from {list(METHODS)}.")
    return METHODS[method](problem).plain()


class Optimizer(Stage):
    """Iterating yields a `Record` for each design, from the start until `stopped` says why it ended.

    While the loop's body runs, `phi` and `states` belong to that design. Once the loop has ended, or has raised
    a SolveError, they belong to the record `best`. `automatic` ignores the model's tensors.
    With an `ensemble`, every group builds the problem on `ensemble.comm` and solves some of the states.

    It is one stage of a run: that of the level set, or for a problem with `moving` that of the moving mesh.
    """

    def __new__(  # type: ignore[misc]
        cls,
        problem: Problem,
        method: Method | MovingMesh | str = "nullspace",
        *,
        max_iterations: int | None = None,
        automatic: bool = False,
        ensemble: fd.Ensemble | None = None,
    ) -> Stage:
        if require_problem(problem).moving is None:
            return super().__new__(cls)
        return moving_alone(problem, method, max_iterations, automatic, ensemble)

    def __init__(
        self,
        problem: Problem,
        method: Method | MovingMesh | str = "nullspace",
        *,
        max_iterations: int | None = None,
        automatic: bool = False,
        ensemble: fd.Ensemble | None = None,
    ) -> None:
        self.method = choose(method, problem)
        super().__init__(problem, Budget.of(max_iterations, self.method.max_iterations), automatic)
        if (problem.thinnest or problem.rules) and not self.method.keeps_rules:
            raise InputError(f"the method {self.method.name} cannot keep to `thinnest` or `rules`; use the default one")
        self.level = Level()
        self._solves = 0
        self._numbers: Json = {}
        self._holds_last = True
        self._is_stepping = False  # or else the stepper's fields are still those of the last record
        with stop_annotating():
            self.phi = problem.level_set(cut_cells=self.method.cut_cells)
            self._groups = Groups(self.phi.mesh, ensemble)
            rules = LevelSetRules(self.phi, problem.rules, problem.start is None)
            regions = Regions(self.phi, problem.solid, problem.void, rules)
            self.given_regions = {"solid": regions.solid.copy(), "void": regions.void.copy()}  # a method adds to them
            if problem.model.solid_vertices is not None:
                regions.keep_for_model(problem.model.solid_vertices)
            regions.enforce()
            if kind := self._dead_end():
                raise InputError(
                    f"the start is all {kind}, so it has no interface to move. Give holes that the mesh "
                    "resolves (material is where the level set is negative), or no start at all."
                )
            formulation = Formulation(problem.model, self.phi)
            if problem.start is None:  # the default holes must not cut the loads off
                self.phi.dat.data[vertices_on(self.phi.mesh, formulation.loaded_parts())] = -self.phi.scales.h
            require_a_task(problem.model)
            require_reachable_limits(formulation, regions)
            self._data = Watch(self.phi.mesh, formulation.data())
            self._start = Snapshot({"start": self.phi})
            self._start.take()
            self._system = System(formulation, self._groups, problem.solver_parameters)
            self._system.automatic = automatic
            self.stepper = self.method.stepper(self._system, regions, self.stopwatch)
        self.states = formulation.by_entry(formulation.U)
        design = {"phi": self.phi, **numbered_fields("state", formulation.U)}
        self._last = Snapshot(design)
        self._last.take()
        self._best = Snapshot(design)
        self._memory = Snapshot(method_fields(self.stepper.fields))
        guesses = numbered_fields("adjoint", self.stepper.gradients.adjoints()) | method_fields(self.stepper.guesses)
        # Each plan begins by taking the second, which becomes the first unless the plan fails.
        self._guesses = Snapshot(guesses)
        self._pending = Snapshot(guesses)

    @property
    def formulation(self) -> Formulation:
        return self._system.formulation

    @property
    def groups(self) -> Groups:
        return self._groups

    @property
    def gave_up(self) -> bool:
        """Whether the method came to a dead end, before the iteration limit, without a feasible design."""
        is_stuck = bool(self.stepper.stuck or self._numbers.get("uniform"))
        best = self.best
        return bool(best and is_stuck and self.level.is_last and not self.converged and self.violation(best) > FEASIBLE)

    def place_at(self, level: Level) -> None:
        """Before the first design: this is one of a run's several meshes."""
        self.level = level
        self.budget = replace(self.budget, first=level.first)
        self.stepper.coarseness = level.coarseness

    def try_start(self) -> None:
        """Raise now what the first design would."""
        with stop_annotating():
            self.stepper.start(self._evaluate)
            self._start.put_back()

    def follow(self, coarser: "Optimizer") -> None:
        """Go on from the best design of a run on a coarser mesh, and continue its history."""
        coarser.hold_best()
        state = coarser.saved_state().numbers
        last = coarser.history[-1]
        self.phi.dat.data_wo[:] = transferred(coarser.phi, self.phi.points, outside=-self.phi.scales.h)
        self.stepper.regions.enforce()
        self.stepper.follow(state["method"])
        self.recall_dials(state)
        self.continue_history(coarser)
        self._solves = int(last.details["solves"])

    def take_history(self, history: list[Record]) -> None:
        """The next design is to follow these."""
        self.history = history
        self._solves = int(history[-1].details["solves"])
        self.began = time.perf_counter() - history[-1].seconds

    def hold_last(self) -> None:
        """Have `phi` and `states` belong to the last record."""
        if not self._holds_last:
            self._last.put_back()
            self.phi.refresh()
        self._holds_last = True

    def hold_best(self) -> None:
        """Have `phi` and `states` belong to the record `best`."""
        if self.best is None or self.best is self.history[-1]:
            self.hold_last()
        else:
            self._best.put_back()
            self.phi.refresh()
            self._holds_last = False

    def release(self) -> None:
        """Once it has stopped: free what only further steps would need."""
        self.stepper.release()
        self._system.operators.release()

    def show(self, values: np.ndarray) -> None:
        """Have `phi` take these values at this rank's vertices, and `states` belong to it."""
        self._holds_last = False
        self.phi.dat.data_wo[:] = values
        with stop_annotating():
            self._system.evaluate()

    def _next_design(self) -> Record | None:
        iteration = len(self.history)
        stepper = self.stepper
        self.hold_last()
        self._last.take()  # the loop's body may have changed φ
        is_best_outdated = self._data.changed()  # or a load
        self._holds_last = False
        if iteration > self.level.first:
            if not self._is_stepping:
                self._memory.take()
            self._is_stepping = True
            values = stepper.advance(iteration - self.level.first, self._solve_candidate)
        else:
            values = stepper.start(self._evaluate)
        if values is None:
            self.hold_last()
            self._decide_stop()
            return None
        if self._system.adjust():
            values = self._system.values()
        limited = self._limit_columns(self._system.in_own_units(values))
        details = {"solves": self._solves, **limited, **self._plan(values)}
        if self.method.refines or self.stepper.is_finished_later:
            details |= {"level": self.level.number, "stage": self.level.number}
        record = self._recorded(values, details)
        self._last.take()
        self._holds_last = True
        self._data.changed()
        if iteration == 0 and self.problem.start is None and self.problem.model.starts_solid:
            hint_at_units(self.formulation, record.constraints)
        if not self.method.keeps_best or is_best_outdated or self._is_best(record):
            self._keep_last_as_best()
        self._decide_stop()
        return record

    def _keep_last_as_best(self) -> None:
        self.best = self.history[-1]
        self._best.take()

    def _solve_candidate(self) -> np.ndarray:
        """The solvers start from the last design's states, and not from those of a refused candidate."""
        candidate = self.phi.dat.data_ro.copy()
        self._last.put_back()
        self.phi.dat.data_wo[:] = candidate
        return self._evaluate()

    def _evaluate(self) -> np.ndarray:
        self._solves += 1
        self._groups.broadcast(self.phi)  # rounding must not let the groups drift apart
        with self.stopwatch("states"):
            return self._system.evaluate()

    def _plan(self, values: np.ndarray) -> dict[str, float]:
        self._pending.take()
        state = deepcopy(self.stepper.state())
        with self.stopwatch("adjoints"):
            self.stepper.gradients.solve_adjoints()
        details = self.stepper.plan(values)
        self._guesses, self._pending = self._pending, self._guesses
        self._is_stepping = False
        self._numbers = {"method": state, SCALE_FACTORS: list(map(float, self._system.quantities.scale_factors))}
        return details

    def _dead_end(self) -> str | None:
        """ "solid" or "void", if the design is all that and the method needs an interface."""
        kind = self.phi.uniform()
        return None if kind == "solid" and self.method.opens_holes else kind

    def _decide_stop(self) -> None:
        kind = self._dead_end()
        self._numbers |= {"converged": self.stepper.converged, "stuck": self.stepper.stuck, "uniform": kind}
        if not self.level.is_last or (self.stepper.is_finished_later and kind != "void"):
            self._decide_hand_over(has_ended=any([self.stepper.converged, self.stepper.stuck, kind, self._is_spent]))
        elif self.stepper.converged:
            self.stopped = f"converged: {self.stepper.converged}"
            self.converged = True
        elif self.stepper.stuck:
            self.stopped = f"not converged: {self.stepper.stuck}"
        elif kind:
            self.stopped = f"not converged: the design has become all {kind}"
        elif self._is_spent:
            self.stopped = self._iteration_limit_message

    @property
    def _iteration_limit_message(self) -> str:
        return f"not converged: reached the iteration limit of {self.max_iterations}"

    @property
    def _is_spent(self) -> bool:
        return self.budget.left(len(self.history)) < 0

    def _decide_hand_over(self, has_ended: bool) -> None:
        level = self.level
        where = f"level {level.number} of {level.count}"
        limit = self._iteration_limit_message
        if level.is_last:
            has_ended |= self._is_unresolved()
        else:
            where += f", whose cells are {level.coarseness} times as large"
            limit += f" at {where}"
            has_ended |= len(self.history) > level.first + COARSE_ITERATIONS
        if self._is_spent and self.budget.counts_all_stages:
            self.stopped = limit
        elif has_ended:
            self.stopped = f"not converged: stopped after {where}"
            self.hands_over = True
            if self.stepper.is_finished_later:  # the limits are the moving mesh's to meet
                self._keep_last_as_best()

    def _is_unresolved(self) -> bool:
        """Whether a design that is free to shrink has members too thin for the mesh, which then flatters them."""
        if self.formulation.needs_states[0] or self.problem.thinnest:
            return False
        return self.groups.world.bcast(mean_thickness(self.phi) < RESOLVED)

    def saved_state(self) -> SavedState:
        """As it was at the last record, whatever has been tried since."""
        level = {"number": self.level.number, "count": self.level.count, "first": self.level.first}
        memory = self._memory.fields if self._is_stepping else self._memory.live
        return SavedState(
            {**self._numbers, "best": self.best.iteration if self.best else None, "level": level},
            {**self._last.fields, **memory, **self._guesses.fields, **self._start.fields},
            self._best.fields,
        )

    def recall_dials(self, numbers: Json) -> bool:
        """Before `recall`: set the scales of the model's quantities as they were saved, if it has as many."""
        factors = numbers.get(SCALE_FACTORS, [])
        fits = len(factors) == len(self._system.quantities.scale_factors)
        if fits:
            self._system.quantities.restore(factors)
        return fits

    def refresh(self) -> None:
        """Give the quantities within the forms their values for the design that is held."""
        self._system.quantities.update()

    def recall(self, solve: bool) -> np.ndarray:
        """The cost and constraints of the saved design, once the fields of `saved_state` have been filled.

        The saved states are taken as they are, or with `solve` as the solvers' start.
        """
        self._holds_last = False
        self.hold_last()
        self._system.start_warm()  # a state that was not saved strays from zero, and then takes its guess
        with stop_annotating():
            return self._evaluate() if solve else self._system.values()

    def restore(self, history: list[Record], numbers: Json, found: Collection[str], solve: bool) -> None:
        """Continue after the last record, from the design that `recall` has left. `found` names the filled fields."""
        self.history = history
        self.best = history[numbers.get("best", -1)]
        self._last.take()
        with stop_annotating():
            if self.best is history[-1]:
                self._best.take()
            elif solve:
                self.hold_best()
                self._evaluate()
                self._best.take()
                self.hold_last()
            self._guesses.put_back()
            self.stepper.converged = numbers["converged"]
            self.stepper.stuck = numbers["stuck"]
            self.stepper.restore(numbers["method"], {name.removeprefix(OWN) for name in found})
            self._plan(np.array([history[-1].cost, *history[-1].constraints]))
        self._data.changed()
        self.take_history(history)
        self._decide_stop()
