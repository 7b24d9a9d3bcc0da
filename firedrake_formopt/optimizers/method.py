"""The interface between the level-set loop and an optimization method, and the tolerances that all methods share.

A `Method` is an immutable set of settings. It makes a `Stepper`, which holds the state of one run and which
`loop.Optimizer` calls. Arrays named `values` hold the cost J and then each constraint C. A constraint is normalized so
that its bound is 1, and its sense is 1 for C ≤ 1, −1 for C ≥ 1 and 0 for C = 1.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any, ClassVar

import firedrake as fd
import numpy as np

from ..derivatives.discrete import DiscreteGradients
from ..derivatives.gradients import Gradients
from ..rules.regions import Regions
from ..states.system import System
from .stopwatch import Stopwatch

Json = dict[str, Any]  # an object of JSON

FEASIBLE = 1e-3  # |C − 1| at which a constraint counts as met
NEAR = 0.02  # a relative change or distance that counts as small
TOO_THIN = 0.9  # a member is too thin below this fraction of the problem's minimum thickness, `thinnest`
RULE_SHARE = 0.005  # the fraction of a feasible design's volume that may break a symmetry or manufacturing rule
THIN_SHARE = 3e-3  # the fraction of a feasible design's volume that may be in members which are too thin


class DefaultBudget(int):
    """An iteration limit that the user has not set. It counts one stage, while a limit that is set counts all."""


class Stepper(ABC):
    """One run of a method. The loop calls `start`, and then `plan` and `advance` in turn.

    `system` solves the state equations for the level set `phi`, and `regions` are where the design must stay solid or
    void. `gradients` solves the adjoints and differentiates J and each C. `groups` are the groups of MPI ranks that
    solve different states.
    """

    gradients: Gradients | DiscreteGradients
    converged: str | None = None  # why, once it has
    stuck: str | None = None  # why no step helps, short of convergence
    coarseness = 1  # how many times larger the cells are than on the run's finest level
    is_finished_later = False  # whether a moving-mesh stage follows the last level

    def __init__(self, system: System, regions: Regions, stopwatch: Stopwatch) -> None:
        self.system = system
        self.regions = regions
        self.stopwatch = stopwatch
        self.phi = system.formulation.phi
        self.groups = system.groups
        self.fields: dict[str, fd.Function] = {}  # memory that a checkpoint holds, and that `plan` leaves alone
        self.guesses: dict[str, fd.Function] = {}  # also saved; `plan` solves for them, starting from their values

    def follow(self, coarser: Json) -> None:  # noqa: B027
        """Take over the `state` of a coarser level's stepper, whose result is now φ. Called before `start`."""

    def release(self) -> None:  # noqa: B027
        """Free what only further steps would need."""

    @abstractmethod
    def start(self, solve: Callable[[], np.ndarray]) -> np.ndarray:
        """Make φ the first design, and return its cost and constraints, which `solve` gives for any φ."""

    @abstractmethod
    def plan(self, values: np.ndarray) -> dict[str, float]:
        """Choose the step from the design with these values and solved adjoints. Returns the history's columns."""

    @abstractmethod
    def advance(self, iteration: int, solve: Callable[[], np.ndarray]) -> np.ndarray | None:
        """Change φ into the next design, and return its cost and constraints.

        None if there is no next design. `converged` or `stuck` then says why.
        """

    @abstractmethod
    def state(self) -> Json:
        """Return the numbers that `restore` needs. The loop takes them before each `plan`."""

    @abstractmethod
    def restore(self, state: Json, found: Collection[str]) -> None:
        """Go on from `state`, which an earlier release may have written. Then `plan` is called.

        φ, the states, `converged`, `stuck` and the `fields` and `guesses` named in `found` have their saved values.
        """


class Method(ABC):
    """The settings of an optimization method. Subclasses are frozen dataclasses."""

    name: ClassVar[str]
    cut_cells: ClassVar[bool]  # whether cells that the interface cuts count by their exact volume fractions
    keeps_best: ClassVar[bool] = False  # whether a run's result is its best design, not its last
    opens_holes: ClassVar[bool] = False  # whether it can go on from a design that is all solid
    keeps_rules: ClassVar[bool] = False  # whether it can keep to a problem's `thinnest` and `rules`
    refines: ClassVar[bool] = False  # whether it can go on from a coarser mesh
    max_iterations: int

    @abstractmethod
    def stepper(self, system: System, regions: Regions, stopwatch: Stopwatch) -> Stepper: ...

    def settings(self) -> Json:
        """Return the settings that are not functions, in JSON's types."""
        return {name: np.asarray(value).tolist() for name, value in vars(self).items() if not callable(value)}

    def plain(self) -> "Method":
        """Return a copy with Python's numbers in place of NumPy's, whose precision would not survive a checkpoint."""
        return replace(self, **{name: _plain(value) for name, value in vars(self).items()})  # type: ignore[type-var]


def _plain(value: Any) -> object:
    """Convert a NumPy number or a fraction to a Python number, and a sequence to a tuple of those."""
    if np.ndim(value):
        return tuple(map(_plain, value))
    if isinstance(value, np.generic | np.ndarray):
        return value.item()
    return float(value) if isinstance(value, Fraction) else value


def numbered(name: str, values: Sequence[float] | np.ndarray) -> dict[str, float]:
    """Name the values as columns of the history: `name`, `name_2`, `name_3`, ..."""
    return {f"{name}_{k + 1}" if k > 0 else name: float(value) for k, value in enumerate(values)}


def excesses(constraints: Sequence[float] | np.ndarray, senses: np.ndarray) -> np.ndarray:
    """Return by how much each constraint's C is on the wrong side of 1; negative for a slack inequality."""
    offsets = np.subtract(constraints, 1)
    return np.where(senses, senses * offsets, np.abs(offsets))
