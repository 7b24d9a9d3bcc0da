"""The cone of self-supporting directions in additive manufacturing, for the overhang rule.

A vector with the component h along the build direction and the length r across it has the gap

    r sin(angle) − h cos(angle),

which is its signed distance from the cone's surface, and is positive if it is flatter than the overhang angle.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space

from ..geometry.simplices import unit

ON_PLATE = 0.02  # cells; a point that is no higher than this lies on the build plate


@dataclass(frozen=True)
class Cone:
    """The directions that rise by at least `angle`, in radians, from the build plate.

    `direction` is the unit build direction, and `plate` the plate's coordinate along it.
    """

    direction: np.ndarray
    angle: float
    plate: float

    def steeper(self, degrees: float) -> "Cone":
        return Cone(self.direction, self.angle + np.radians(degrees), self.plate)

    def heights(self, points: np.ndarray) -> np.ndarray:
        """The height of each point above the build plate."""
        return points @ self.direction - self.plate

    def _horizontal_parts(self, vectors: np.ndarray) -> np.ndarray:
        """The projection of each vector on the plane of the plate."""
        return vectors - (vectors @ self.direction)[..., None] * self.direction

    def gaps(self, vectors: np.ndarray) -> np.ndarray:
        """The signed distance by which each vector ends outside the cone. The last axis has the coordinates."""
        rises = vectors @ self.direction
        runs = np.linalg.norm(self._horizontal_parts(vectors), axis=-1)
        return runs * np.sin(self.angle) - rises * np.cos(self.angle)

    def gap_gradients(self, vectors: np.ndarray) -> np.ndarray:
        """The gradient of each vector's gap with respect to that vector."""
        return unit(self._horizontal_parts(vectors)) * np.sin(self.angle) - self.direction * np.cos(self.angle)

    def downward_rays(self) -> np.ndarray:
        """Unit vectors that sample the reversed cone: on its axis, on its surface, and halfway between the two."""
        plate_basis = null_space(self.direction[None]).T
        rays = [-self.direction[None]]
        for share, count in ((1, 12), (1 / 2, 6)):
            azimuths = np.linspace(0, 2 * np.pi, count if len(plate_basis) == 2 else 2, endpoint=False)
            across = np.column_stack([np.cos(azimuths), np.sin(azimuths)])[:, : len(plate_basis)] @ plate_basis
            tilt = share * (np.pi / 2 - self.angle)
            rays.append(np.sin(tilt) * across - np.cos(tilt) * self.direction)
        return np.concatenate(rays)
