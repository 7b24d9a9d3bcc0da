"""The optimization loop of a level-set stage, which is the same for every method.

The design is a level set φ on a fixed mesh, negative in the material. One iteration is:

1. `Stepper.advance` changes φ, and solves the states for each candidate that it tries.
2. The adjoints are solved, and `Stepper.plan` computes the next step.
3. The design is recorded, kept if it is the best so far, and the stopping tests are applied.

Arrays named `values` hold the cost J and then each constraint C, which is normalized so that its bound is 1. Snapshots
keep the fields of the last and the best design, so that a rejected candidate or a failed solve loses nothing. `Stages`
chains the optimizers of several mesh levels.

A checkpoint holds no planned step. `saved_state` gives the stepper's state and the initial guesses as they were before
step 2, and resuming repeats that step, which gives the same plan. To resume, the caller fills the fields of
`saved_state`, and then calls `recall_dials`, `recall` and `restore` in that order.

The stepper carries out the method, and `System` solves the state equations. A stage "hands over" if it stops so that a
finer level or the moving-mesh stage can continue from its design. That last stage "finishes" the design on a
body-fitted mesh. Scale factors fit a smooth quantity of the model, such as a p-norm of the stress, to the value that
it stands for, and `System.adjust` updates them at each accepted design.
"""

import pickle
import time
from collections.abc import Callable, Collection
from dataclasses import replace

import firedrake as fd
import numpy as np
from pyadjoint import stop_annotating

from ..algebra.assembly import ChangeDetector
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
# The mean thickness in cells, below which a design is handed over to the moving mesh early. An engine bracket that is
# stopped there has a true stress of 1.2 times its limit. At the end of the level-set stage it has 3.2 times the limit.
RESOLVED = 1.7


def require_problem(problem: object) -> Problem:
    if not isinstance(problem, Problem):
        raise InputError(f"expected a fo.Problem(model, start), not {problem!r}")
    return problem


def choose(method: Method | MovingMesh | str, problem: Problem) -> Method:
    """Return the settings of a level-set method, which is given by its name or as a `Method`."""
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
    """An optimization that is run one design at a time, by iterating over it.

    Iterating yields a `Record` for each design, from the start until `stopped` says why it ended. While the loop's body
    runs, `phi` and `states` belong to that design. Once the loop has ended, or has raised a SolveError, they belong to
    the record `best`.

    `method` is "nullspace", "ppl", or a method's settings, and `max_iterations` overrides its iteration limit.
    `automatic` derives the shape derivative from the forms, even if the model states its tensors. With an `ensemble`,
    every group builds the `problem` on `ensemble.comm` and solves some of the states.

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
        self._numbers: Json = {}  # the part of the checkpoint that is no field, as of the last record
        self._holds_last = True  # whether φ and the states are those of the last record
        self._is_stepping = False  # whether the stepper's fields may have changed since the last record
        with stop_annotating():
            self.phi = problem.level_set(cut_cells=self.method.cut_cells)
            self._groups = Groups(self.phi.mesh, ensemble)
            rules = LevelSetRules(self.phi, problem.rules, problem.start is None)
            regions = Regions(self.phi, problem.solid, problem.void, rules)
            self.given_regions = {"solid": regions.solid.copy(), "void": regions.void.copy()}  # a method adds to them
            if problem.model.solid_vertices is not None:
                regions.keep_for_model(problem.model.solid_vertices)
            regions.enforce()
            phase = self._uniform_phase()
            if phase:
                raise InputError(
                    f"the start is all {phase}, so it has no interface to move. Give holes that the mesh "
                    "resolves (material is where the level set is negative), or no start at all."
                )
            formulation = Formulation(problem.model, self.phi)
            if problem.start is None:  # the default holes must not cut the loads off
                self.phi.dat.data[vertices_on(self.phi.mesh, formulation.loaded_parts())] = -self.phi.scales.h
            require_a_task(problem.model)
            require_reachable_limits(formulation, regions)
            self._data = ChangeDetector(self.phi.mesh, formulation.data())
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
        # The stepper's own fields, such as its momentum. They are copied before a step begins to change them.
        self._memory = Snapshot(method_fields(self.stepper.fields))
        guesses = numbered_fields("adjoint", self.stepper.gradients.adjoints()) | method_fields(self.stepper.guesses)
        # The initial guesses from which the last successful plan began. Each plan first copies them into `_pending`,
        # and the two snapshots are swapped unless the plan fails.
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
        """Make this optimizer one level of a coarse-to-fine run. Call it before the first design."""
        self.level = level
        self.budget = replace(self.budget, first=level.first)
        self.stepper.coarseness = level.coarseness

    def try_start(self) -> None:
        """Solve the start and restore φ, so that any error of the first design is raised now."""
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
        """Adopt the records of an earlier run, and continue its count of solves and its clock."""
        self.history = history
        self._solves = int(history[-1].details["solves"])
        self.began = time.perf_counter() - history[-1].seconds

    def hold_last(self) -> None:
        """Set `phi` and `states` to the design of the last record."""
        if not self._holds_last:
            self._last.put_back()
            self.phi.refresh()
        self._holds_last = True

    def hold_best(self) -> None:
        """Set `phi` and `states` to the design of the record `best`."""
        if self.best is None or self.best is self.history[-1]:
            self.hold_last()
        else:
            self._best.put_back()
            self.phi.refresh()
            self._holds_last = False

    def release(self) -> None:
        """Free the memory that only further steps would need, once the stage has stopped."""
        self.stepper.release()
        self._system.operators.release()

    def show(self, values: np.ndarray) -> None:
        """Set `phi` to these values at this rank's vertices, and solve the states for it. Collective."""
        self._holds_last = False
        self.phi.dat.data_wo[:] = values
        with stop_annotating():
            self._system.evaluate()

    def _next_design(self) -> Record | None:
        """Do one iteration and return its record, or None if the method finds no next design."""
        iteration = len(self.history)
        stepper = self.stepper
        self.hold_last()
        # The body of the user's `for` loop may have changed φ, or data of the model such as a load.
        self._last.take()
        is_best_outdated = self._data.changed()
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
        if self._system.update_scale_factors():
            values = self._system.values()
        limit_columns = self._limit_columns(self._system.in_own_units(values))
        details = {"solves": self._solves, **limit_columns, **self._plan(values)}
        if self.method.refines or self.stepper.is_finished_later:
            details |= {"level": self.level.number, "stage": self.level.number}
        record = self._recorded(values, details)
        self._last.take()
        self._holds_last = True
        self._data.changed()  # resets the detector, so that the next call sees only the user's changes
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
        """Solve for the current φ, starting from the last design's states and not from a rejected candidate's."""
        candidate = self.phi.dat.data_ro.copy()
        self._last.put_back()
        self.phi.dat.data_wo[:] = candidate
        return self._evaluate()

    def _evaluate(self) -> np.ndarray:
        """Solve the states for the current φ, and return the cost and the constraints."""
        self._solves += 1
        self._groups.broadcast(self.phi)  # rounding must not let the groups drift apart
        with self.stopwatch("states"):
            return self._system.evaluate()

    def _plan(self, values: np.ndarray) -> dict[str, float]:
        """Solve the adjoints and have the stepper plan its step. Returns the method's columns of the history."""
        self._pending.take()
        state = pickle.loads(pickle.dumps(self.stepper.state()))  # a deep copy, in a tenth of the time of `deepcopy`
        with self.stopwatch("adjoints"):
            self.stepper.gradients.solve_adjoints()
        details = self.stepper.plan(values)
        self._guesses, self._pending = self._pending, self._guesses
        self._is_stepping = False
        self._numbers = {"method": state, SCALE_FACTORS: list(map(float, self._system.quantities.scale_factors))}
        return details

    def _uniform_phase(self) -> str | None:
        """Return "solid" or "void" if that phase fills the domain and the method needs an interface, else None."""
        phase = self.phi.uniform()
        return None if phase == "solid" and self.method.opens_holes else phase

    def _decide_stop(self) -> None:
        """Set `stopped`, `converged` and `hands_over` if the stage ends with the last design."""
        phase = self._uniform_phase()
        self._numbers |= {"converged": self.stepper.converged, "stuck": self.stepper.stuck, "uniform": phase}
        if not self.level.is_last or (self.stepper.is_finished_later and phase != "void"):
            has_ended = any([self.stepper.converged, self.stepper.stuck, phase, self._is_budget_spent])
            self._decide_hand_over(has_ended)
        elif self.stepper.converged:
            self.stopped = f"converged: {self.stepper.converged}"
            self.converged = True
        elif self.stepper.stuck:
            self.stopped = f"not converged: {self.stepper.stuck}"
        elif phase:
            self.stopped = f"not converged: the design has become all {phase}"
        elif self._is_budget_spent:
            self.stopped = self._iteration_limit_message

    @property
    def _iteration_limit_message(self) -> str:
        return f"not converged: reached the iteration limit of {self.max_iterations}"

    @property
    def _is_budget_spent(self) -> bool:
        return self.budget.left(len(self.history)) < 0

    def _decide_hand_over(self, has_ended: bool) -> None:
        """Decide whether to stop, for a stage that a finer level or the moving mesh follows."""
        level = self.level
        where = f"level {level.number} of {level.count}"
        limit = self._iteration_limit_message
        if level.is_last:
            has_ended |= self._is_unresolved()
        else:
            where += f", whose cells are {level.coarseness} times as large"
            limit += f" at {where}"
            has_ended |= len(self.history) > level.first + COARSE_ITERATIONS
        if self._is_budget_spent and self.budget.counts_all_stages:
            self.stopped = limit
        elif has_ended:
            self.stopped = f"not converged: stopped after {where}"
            self.hands_over = True
            # The moving mesh is to meet the constraints, so it gets the last design, feasible or not.
            if self.stepper.is_finished_later:
                self._keep_last_as_best()

    def _is_unresolved(self) -> bool:
        """Whether the members have become so thin that the mesh overrates them.

        This is tested only if the cost needs no state, as a volume does, and the problem has no minimum thickness.
        """
        if self.formulation.needs_states[0] or self.problem.thinnest:
            return False
        return self.groups.world.bcast(mean_thickness(self.phi) < RESOLVED)

    def saved_state(self) -> SavedState:
        """Return what a checkpoint stores, as it was at the last record, whatever has been tried since."""
        level = {"number": self.level.number, "count": self.level.count, "first": self.level.first}
        # During a step the copies are needed, and between steps the stepper's fields themselves are still right.
        memory = self._memory.fields if self._is_stepping else self._memory.live
        return SavedState(
            {**self._numbers, "best": self.best.iteration if self.best else None, "level": level},
            {**self._last.fields, **memory, **self._guesses.fields, **self._start.fields},
            self._best.fields,
        )

    def recall_dials(self, numbers: Json) -> bool:
        """Restore the scale factors ("dials") of the model's quantities from a checkpoint's `numbers`.

        Returns False, and changes nothing, if the model has a different number of them.
        """
        factors = numbers.get(SCALE_FACTORS, [])
        fits = len(factors) == len(self._system.quantities.scale_factors)
        if fits:
            self._system.quantities.restore(factors)
        return fits

    def refresh(self) -> None:
        """Evaluate again the integrals and point values that the model uses as numbers within its forms."""
        self._system.quantities.update()

    def recall(self, solve: bool) -> np.ndarray:
        """The cost and constraints of the saved design, once the fields of `saved_state` have been filled.

        The saved states are taken as they are, or with `solve` as the solvers' start.
        """
        self._holds_last = False
        self.hold_last()
        # Newton's method starts from the saved states. One that was not saved is zero, and if that fails to converge,
        # the model's initial guess is tried.
        self._system.start_warm()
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
            # In a checkpoint, the names of the stepper's fields have the prefix OWN.
            names = [*self.stepper.fields, *self.stepper.guesses]
            self.stepper.restore(numbers["method"], {name for name in names if OWN + name in found})
            self._plan(np.array([history[-1].cost, *history[-1].constraints]))
        self._data.changed()
        self.take_history(history)
        self._decide_stop()
