"""The directions in which a printed part may grow."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space

from ..geometry.simplices import unit

ON_PLATE = 0.02  # cells


@dataclass(frozen=True)
class Cone:
    """The directions that rise by at least `angle`, in radians, from a plate at the height `plate`."""

    direction: np.ndarray
    angle: float
    plate: float

    def steeper(self, degrees: float) -> "Cone":
        return Cone(self.direction, self.angle + np.radians(degrees), self.plate)

    def heights(self, points: np.ndarray) -> np.ndarray:
        return points @ self.direction - self.plate

    def _level_parts(self, arms: np.ndarray) -> np.ndarray:
        return arms - (arms @ self.direction)[..., None] * self.direction

    def gaps(self, arms: np.ndarray) -> np.ndarray:
        """How far each vector ends outside the cone."""
        rises = arms @ self.direction
        runs = np.linalg.norm(self._level_parts(arms), axis=-1)
        return runs * np.sin(self.angle) - rises * np.cos(self.angle)

    def gap_gradients(self, arms: np.ndarray) -> np.ndarray:
        """The derivative of each vector's gap by that vector."""
        return unit(self._level_parts(arms)) * np.sin(self.angle) - self.direction * np.cos(self.angle)

    def downward_rays(self) -> np.ndarray:
        """Unit vectors on the rim of the reversed cone, halfway to its axis, and on that."""
        level = null_space(self.direction[None]).T
        rays = [-self.direction[None]]
        for share, count in ((1, 12), (1 / 2, 6)):
            turns = np.linspace(0, 2 * np.pi, count if len(level) == 2 else 2, endpoint=False)
            across = np.column_stack([np.cos(turns), np.sin(turns)])[:, : len(level)] @ level
            tilt = share * (np.pi / 2 - self.angle)
            rays.append(np.sin(tilt) * across - np.cos(tilt) * self.direction)
        return np.concatenate(rays)
