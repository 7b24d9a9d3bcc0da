"""The settings of the default level-set method, which `stepper.LevelSetStepper` carries out."""

from dataclasses import dataclass
from typing import ClassVar

from ...errors import count, number
from ...rules.regions import Regions
from ...states.system import System
from ..method import DefaultBudget, Method, Stepper
from ..stopwatch import Stopwatch
from .stepper import LevelSetStepper


@dataclass(frozen=True, kw_only=True)
class NullSpace(Method):
    """Settings of the default method, a sequential programming method on the motion of the interface.

    None has a unit. `max_iterations` limits the number of steps. If it is given, it counts all stages of a run
    together.
    """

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
        return LevelSetStepper(system, regions, stopwatch, self.max_step, self.width, self.tolerance)
