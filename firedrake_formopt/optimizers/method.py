"""What the loop asks of an optimization method."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from dataclasses import fields, replace
from numbers import Integral, Real
from typing import Any, ClassVar

import firedrake as fd
import numpy as np

from ..derivatives.discrete import DiscreteGradients
from ..derivatives.gradients import Gradients
from ..errors import SolveError
from ..levelset.regions import Regions
from ..states.system import System
from .stopwatch import Stopwatch

FEASIBLE = 1e-3  # |C − 1| at which a constraint counts as met
THIN_SHARE = 3e-3  # of the material, that may be in members thinner than a problem's least thickness


class DefaultBudget(int):
    """A number of iterations that the user has not set. Each stage then has one of its own."""


class Stepper(ABC):
    """One run of a method. The loop calls `accept`, `plan` and `move` in turn; after a refusal, `move` again."""

    gradients: Gradients | DiscreteGradients
    converged: str | None = None  # why, once it has
    stuck: str | None = None  # why no step helps, short of convergence
    coarseness = 1  # how many times larger the cells are than on the run's finest level

    def __init__(self, system: System, regions: Regions, stopwatch: Stopwatch) -> None:
        self.system, self.regions, self.stopwatch = system, regions, stopwatch
        self.phi, self.groups = system.formulation.phi, system.groups
        self.fields: dict[str, fd.Function] = {}  # memory that a checkpoint holds, as it was when `state` was taken

    def prepare(self) -> None:  # noqa: B027
        """Adjust the initial level set."""

    def follow(self, coarser: dict[str, Any]) -> None:  # noqa: B027
        """Before `prepare`: φ is the result of a coarser mesh, where `state` gave this."""

    @abstractmethod
    def accept(self, iteration: int, values: np.ndarray) -> bool:
        """Judge the design with this cost and these constraints."""

    def revalue(self, values: np.ndarray) -> None:  # noqa: B027
        """Between `accept` and `plan`: a tracked quantity has been rescaled, and the design now has these values."""

    def failed(self, error: SolveError) -> bool:
        """In place of `accept`, if the candidate could not be made or solved. True refuses it; False ends the run."""
        return False

    @abstractmethod
    def plan(self) -> dict[str, float]:
        """With the adjoints solved, choose the next step, and return the method's columns of the history."""

    @abstractmethod
    def move(self, iteration: int) -> None:
        """Change φ into the candidate for this iteration."""

    @abstractmethod
    def state(self) -> dict[str, Any]:
        """Taken between `accept` and `plan`: what `restore` needs, in JSON's types."""

    @abstractmethod
    def restore(self, state: dict[str, Any], found: Collection[str]) -> None:
        """Go on from `state`, which an earlier release may have written. Then `plan` is called.

        φ, the states, `converged`, `stuck` and the `fields` named in `found` have their saved values.
        """


class Method(ABC):
    """The settings of a method; a frozen dataclass."""

    name: ClassVar[str]
    cut_cells: ClassVar[bool]
    keeps_best: ClassVar[bool] = False  # whether a run's result is its best design, not its last
    opens_holes: ClassVar[bool] = False  # whether it can go on from a design that is all solid
    keeps_rules: ClassVar[bool] = False  # whether it can keep to a problem's `thinnest` and `rules`
    refines: ClassVar[bool] = False  # whether it can go on from a coarser mesh
    max_iterations: int

    @abstractmethod
    def stepper(self, system: System, regions: Regions, stopwatch: Stopwatch) -> Stepper: ...

    def settings(self) -> dict[str, Any]:
        values = {field.name: getattr(self, field.name) for field in fields(self)}  # type: ignore[arg-type]
        return {name: np.asarray(value).tolist() for name, value in values.items() if not callable(value)}

    def plain(self) -> "Method":
        """With Python's numbers in place of NumPy's, whose precision would not survive a checkpoint."""
        given = {field.name: getattr(self, field.name) for field in fields(self)}  # type: ignore[arg-type]
        changes = {name: _plain(value) for name, value in given.items() if _plain(value) is not value}
        return replace(self, **changes) if changes else self  # type: ignore[type-var]


def _plain(value: Any) -> Any:
    if isinstance(value, list | tuple | np.ndarray) and np.ndim(value):
        items = tuple(map(_plain, value))
        return value if all(new is old for new, old in zip(items, value, strict=True)) else items
    if isinstance(value, np.generic | np.ndarray):
        return value.item()
    return float(value) if isinstance(value, Real) and not isinstance(value, Integral) else value


def numbered(name: str, values: Sequence[float] | np.ndarray) -> dict[str, float]:
    """Columns `name`, `name_2`, ..."""
    return {name + f"_{k + 1}" * (k > 0): float(value) for k, value in enumerate(values)}
