"""What the stages of a run have in common: the iteration, the records, the budget, and the choice of the best design.

A stage optimizes one representation of the design: a level set on one mesh (`loop.Optimizer`), or a moving body-fitted
mesh (`moving.stage.MovingMeshStage`). Constraints C are normalized so that their bound is 1.
"""

import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import firedrake as fd
import numpy as np
from pyadjoint import stop_annotating

from ..errors import SolveError, count
from ..formulation.formulation import Formulation
from ..levelset.field import LevelSet
from ..parallel.groups import Groups
from .method import FEASIBLE, RULE_SHARE, THIN_SHARE, DefaultBudget, excesses, numbered
from .problem import Problem
from .stopwatch import Stopwatch

# The columns of the history that measure a geometric violation, each with its tolerance. "too_thin" is the fraction of
# the volume in members below the minimum thickness, and "rule_error" the fraction that breaks a symmetry or
# manufacturing rule. "intrusion" is how far the boundary lies in a forbidden region, in cell sizes. "undrafted" is the
# fraction of the free boundary with too small a draft angle for casting.
GEOMETRIC_TOLERANCES = {"too_thin": THIN_SHARE, "intrusion": 0.1, "rule_error": RULE_SHARE, "undrafted": 0.015}


@dataclass(frozen=True)
class Record:
    """One accepted design, which is one row of the history.

    `iteration` counts from 0 through all stages, and `seconds` is the wall time since the run began. `cost` is J, and
    `constraints` has each C, whose bound is 1. `details` holds the further columns of the history: the value of each
    limited quantity in the model's own units, and the columns that the method adds.
    """

    iteration: int
    cost: float
    constraints: tuple[float, ...]
    seconds: float
    details: dict[str, float]

    @property
    def values(self) -> tuple[float, ...]:
        """The constraints without their normalization: for a limit such as q ≤ b, the quantity q itself."""
        return tuple(self.details.get(name, c) for name, c in numbered("value", self.constraints).items())

    def row(self) -> dict[str, float]:
        """Return all columns of the history for this design, by name."""
        return {
            "iteration": self.iteration,
            "cost": self.cost,
            **numbered("constraint", self.constraints),
            "seconds": self.seconds,
            **self.details,
        }


@dataclass(frozen=True)
class Budget:
    """An iteration limit.

    A limit that the user has set counts the iterations of all stages. A default limit counts only those of its stage.
    """

    iterations: int
    first: int = 0  # the iteration of the stage's first design
    counts_all_stages: bool = False

    @classmethod
    def of(cls, argument: int | None, setting: int) -> "Budget":
        """Make the budget from a run's `max_iterations` argument, or if that is None from the method's setting."""
        if argument is not None:
            return cls(count("max_iterations", argument), counts_all_stages=True)
        return cls(count("max_iterations", setting), counts_all_stages=not isinstance(setting, DefaultBudget))

    @property
    def last(self) -> int:
        """The number of the last iteration that is allowed."""
        return self.iterations if self.counts_all_stages else self.first + self.iterations

    def left(self, designs: int) -> int:
        """Return the iterations left after the one that is about to be recorded, if the history has `designs` records.

        The result is negative if that one is itself beyond the limit.
        """
        return self.last - designs


class Stage(ABC):
    """One stage of a run. Iterating yields a `Record` for each design, until `stopped` says why the stage ended.

    `history` goes on from that of the stages before. `best` is one of this stage's own records. If the stage ends with
    `hands_over`, the run goes on with the next. `formulation` holds the model's UFL forms, and `groups` are the groups
    of MPI ranks that solve different states.
    """

    phi: LevelSet
    states: list[fd.Function | list[fd.Function]]

    def __init__(self, problem: Problem, budget: Budget, automatic: bool) -> None:
        self.problem = problem
        self.budget = budget
        self.automatic = automatic  # whether UFL differentiates in place of the model's tensors
        self.history: list[Record] = []
        self.best: Record | None = None
        self.stopped: str | None = None
        self.converged = False
        self.hands_over = False
        self.stopwatch = Stopwatch()
        self.began: float | None = None  # by `time.perf_counter`

    @property
    @abstractmethod
    def formulation(self) -> Formulation: ...

    @property
    @abstractmethod
    def groups(self) -> Groups: ...

    @property
    @abstractmethod
    def gave_up(self) -> bool:
        """Whether the stage ended without a feasible design, and not because of an iteration limit set by the user."""

    @abstractmethod
    def _next_design(self) -> Record | None:
        """Compute the next design, record it, and decide whether to stop. None if the stage stops without one."""

    @abstractmethod
    def hold_best(self) -> None:
        """Set `phi` and `states` to the design of the record `best`."""

    def release(self) -> None:  # noqa: B027
        """Free the memory that only further steps would need, once the stage has stopped. By default there is none."""

    @property
    def max_iterations(self) -> int:
        return self.budget.iterations

    @max_iterations.setter
    def max_iterations(self, iterations: int) -> None:
        self.budget = Budget.of(iterations, iterations)

    @property
    def seconds_by_phase(self) -> dict[str, float]:
        return dict(self.stopwatch.seconds)

    def __iter__(self) -> Iterator[Record]:
        try:
            while not self.stopped:
                self.began = self.began or time.perf_counter()
                fd.PETSc.garbage_cleanup(self.phi.comm)  # parallel objects are freed only together
                with stop_annotating():
                    record = self._next_design()
                if record:
                    yield record
        except SolveError:
            self.hold_best()
            raise
        self.hold_best()

    def continue_history(self, earlier: "Stage") -> None:
        """Take over the records and the timings of the stage before."""
        self.history = list(earlier.history)
        self.stopwatch.seconds |= earlier.stopwatch.seconds
        self.began = earlier.began

    def _recorded(self, values: np.ndarray, details: dict[str, float]) -> Record:
        """Append and return the record of a design whose cost and constraints are `values`."""
        assert self.began
        seconds = time.perf_counter() - self.began
        record = Record(len(self.history), float(values[0]), tuple(values[1:].tolist()), seconds, details)
        self.history.append(record)
        return record

    def _limit_columns(self, own_units: np.ndarray) -> dict[str, float]:
        """Return the history's `value` columns, for the constraints that are limits on quantities."""
        columns = numbered("value", own_units).items()
        return {name: value for k, (name, value) in enumerate(columns, 1) if k in self.formulation.limits}

    def excesses(self, record: Record) -> np.ndarray:
        """Return by how much each constraint's C is on the wrong side of 1."""
        return excesses(record.constraints, self.formulation.senses)

    def violation(self, record: Record) -> float:
        """Return the design's largest violation, on the scale of C. The design is feasible if that is at most FEASIBLE.

        Geometric violations are scaled so that their tolerances map to FEASIBLE. The column "loose" is 1 if a load is
        disconnected from the supports, which counts as a violation of 1.
        """
        geometric = [
            record.details.get(name, 0) * FEASIBLE / tolerance for name, tolerance in GEOMETRIC_TOLERANCES.items()
        ]
        geometric_violation = max(*geometric, record.details.get("loose", 0))
        return float(self.excesses(record).max(initial=geometric_violation))

    def _is_best(self, record: Record) -> bool:
        """Whether the record is at least as good as `best`: by cost if both are feasible, else by violation."""

        def standing(design: Record) -> tuple[float, float]:
            return max(self.violation(design), FEASIBLE), design.cost

        return self.best is None or standing(record) <= standing(self.best)
