"""The state that the moving-mesh stage carries from one iteration to the next, beside its shape.

`MovingMeshStage` updates it, and a checkpoint stores it.
"""

from dataclasses import dataclass, field

import numpy as np

from ..sqp.pointwise import MultiplierField
from ..sqp.quasi_newton import Secants
from .schedule import FIRST_WEIGHT, Schedule


@dataclass
class Memory:
    """The multipliers, scales, quasi-Newton pairs and schedule of the stage, and what its remeshing remembers."""

    remeshed_points: np.ndarray  # the vertices as they were when the mesh was made
    refused_removals: np.ndarray  # points of members whose removal has been tried and refused
    removals: int = 64  # the most removals of material, such as thin members or new holes, that are tried at once
    mean_motion: float | None = None  # the boundary's mean displacement in the last iterations, in cell sizes
    scales: np.ndarray | None = None  # the divisors that normalize the cost and each constraint
    multipliers: np.ndarray | None = None  # the Lagrange multiplier of each constraint that is not pointwise
    # For each field with a pointwise constraint or a peak, such as the stress, the multipliers at its sample points.
    fields: list[MultiplierField] = field(default_factory=list)
    secants: Secants = field(default_factory=lambda: Secants(FIRST_WEIGHT))
    schedule: Schedule = field(default_factory=Schedule)

    @property
    def largest_multiplier(self) -> float:
        """The largest Lagrange multiplier in size, of any constraint or sample; 0 before the first update."""
        dense = np.zeros(0) if self.multipliers is None else np.abs(self.multipliers)
        return float(max([0, *dense, *(each.values.max() for each in self.fields)]))
