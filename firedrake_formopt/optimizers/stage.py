"""The one loop of a run: a stage yields a record for each design, and keeps its best."""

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

# The columns of the history that measure a geometric violation, each with the most that counts as none.
GEOMETRIC_TOLERANCES = {"too_thin": THIN_SHARE, "intrusion": 0.1, "rule_error": RULE_SHARE, "undrafted": 0.015}


@dataclass(frozen=True)
class Record:
    """One accepted design. `details` holds the further columns of the history: the limits' values, and the method's."""

    iteration: int
    cost: float
    constraints: tuple[float, ...]
    seconds: float
    details: dict[str, float]

    @property
    def values(self) -> tuple[float, ...]:
        """The constraints, with each limit's quantity in the model's own units."""
        return tuple(self.details.get(name, c) for name, c in numbered("value", self.constraints).items())

    def row(self) -> dict[str, float]:
        return {
            "iteration": self.iteration,
            "cost": self.cost,
            **numbered("constraint", self.constraints),
            "seconds": self.seconds,
            **self.details,
        }


@dataclass(frozen=True)
class Budget:
    """A number of iterations. One that the user has set counts all stages together, and any other only its own."""

    iterations: int
    first: int = 0  # the iteration of the stage's first design
    counts_all_stages: bool = False

    @classmethod
    def of(cls, argument: int | None, setting: int) -> "Budget":
        iterations = count("max_iterations", setting if argument is None else argument)
        return cls(iterations, counts_all_stages=argument is not None or not isinstance(setting, DefaultBudget))

    @property
    def last(self) -> int:
        """The last iteration that it allows."""
        return self.iterations if self.counts_all_stages else self.first + self.iterations

    def left(self, designs: int) -> int:
        """The iterations that may follow the next, after so many designs. Negative if there is to be no next."""
        return self.last - designs


class Stage(ABC):
    """Iterating yields a `Record` for each design, until `stopped` says why the stage ended.

    `history` goes on from that of the stages before. `best` is one of this stage's own records. If the stage ends with
    `hands_over`, the run goes on with the next.
    """

    phi: LevelSet
    states: list[fd.Function | list[fd.Function]]

    def __init__(self, problem: Problem, budget: Budget, automatic: bool) -> None:
        self.problem = problem
        self.budget = budget
        self.automatic = automatic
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
        """Whether the run has failed to give a design within its limits, though it was not cut short."""

    @abstractmethod
    def _next_design(self) -> Record | None:
        """Append it to the history, and decide whether to stop. None if the stage stops without one."""

    @abstractmethod
    def hold_best(self) -> None:
        """Have `phi` and `states` belong to the record `best`."""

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
        self.history = list(earlier.history)
        self.stopwatch.seconds |= earlier.stopwatch.seconds
        self.began = earlier.began

    def _recorded(self, values: np.ndarray, details: dict[str, float]) -> Record:
        """`values` are the cost and the constraints."""
        assert self.began
        seconds = time.perf_counter() - self.began
        record = Record(len(self.history), float(values[0]), tuple(values[1:].tolist()), seconds, details)
        self.history.append(record)
        return record

    def _limit_columns(self, own_units: np.ndarray) -> dict[str, float]:
        """Those of the history for the constraints that are limits on quantities."""
        columns = numbered("value", own_units).items()
        return {name: value for k, (name, value) in enumerate(columns, 1) if k in self.formulation.limits}

    def excesses(self, record: Record) -> np.ndarray:
        """By how much each constraint's C is on the wrong side of 1."""
        return excesses(record.constraints, self.formulation.senses)

    def violation(self, record: Record) -> float:
        """The largest, on the scale of C. A design is feasible up to FEASIBLE, and one with a loose load is not."""
        geometric = [record.details.get(name, 0) * FEASIBLE / most for name, most in GEOMETRIC_TOLERANCES.items()]
        return float(self.excesses(record).max(initial=max(*geometric, record.details.get("loose", 0))))

    def _is_best(self, record: Record) -> bool:
        """Feasible designs rank by their cost, and after them the others by their violation."""

        def standing(each: Record) -> tuple[float, float]:
            return max(self.violation(each), FEASIBLE), each.cost

        return self.best is None or standing(record) <= standing(self.best)
