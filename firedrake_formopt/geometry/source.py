"""Metadata from a mesh's source files, beyond its cells and tags, which the exports of its designs need.

It says which files were read, where a flat mesh lies in space, which surfaces are exact cylinders, and which sets a
solver's input deck defined.
"""

import hashlib
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np


@dataclass(frozen=True)
class Plane:
    """The plane of a flat mesh: its point x lies at `origin + x @ axes` in space. `axes` has the shape (2, 3)."""

    origin: np.ndarray
    axes: np.ndarray

    @classmethod
    def unless_plain(cls, origin: np.ndarray, axes: np.ndarray) -> "Plane | None":
        """The plane with this origin and these axes, or None if it is the x-y plane with the standard ones."""
        return cls(origin, axes) if origin.any() or (axes != np.eye(3)[:2]).any() else None

    @property
    def is_plain(self) -> bool:
        """Whether this is the x-y plane, with the standard origin and axes."""
        return self.unless_plain(self.origin, self.axes) is None

    @property
    def frame(self) -> np.ndarray:
        """The two axes and the normal, as the rows of a rotation."""
        return np.vstack([self.axes, np.cross(*self.axes)])

    def placed(self, points: np.ndarray) -> np.ndarray:
        """Map points from the plane's coordinates into space. A third coordinate is the height above the plane."""
        return self.origin + points @ self.frame[: points.shape[1]]


@dataclass(frozen=True)
class Cylinder:
    """A cylindrical surface of the geometry, with a unit vector as `axis`; or in 2D a circle, whose `axis` is zero."""

    centre: np.ndarray
    axis: np.ndarray
    radius: float

    def arms(self, points: np.ndarray) -> np.ndarray:
        """The radial vector from the axis to each point."""
        offsets = points - self.centre
        return offsets - (offsets @ self.axis)[..., None] * self.axis

    def contains(self, points: np.ndarray, tolerance: float) -> np.ndarray:
        """Whether each point lies on the surface, to within the fraction `tolerance` of the radius."""
        return np.abs(np.linalg.norm(self.arms(points), axis=-1) - self.radius) <= tolerance * self.radius

    def nearest(self, points: np.ndarray) -> np.ndarray:
        """The radial projection of each point onto the surface."""
        arms = self.arms(points)
        return points + arms * (self.radius / np.linalg.norm(arms, axis=-1, keepdims=True) - 1)


@dataclass
class Source:
    """The metadata of one mesh. It is empty for a mesh that was not read from files."""

    files: dict[str, str] = field(default_factory=dict)  # the checksum of each file that was read, by its path
    plane: Plane | None = None
    cylinders: list[Cylinder] = field(default_factory=list)
    node_sets: dict[str, np.ndarray] = field(default_factory=dict)  # a deck's node sets, as their coordinates
    surfaces: list[str] = field(default_factory=list)  # the boundaries that a deck has as *SURFACE
    is_unknown: bool = False  # true if the mesh comes from an old checkpoint, which did not record its source

    def in_space(self, points: np.ndarray) -> np.ndarray:
        """The mesh's `points` with three coordinates, as the source files have them."""
        return self.plane.placed(points) if self.plane else np.pad(points, ((0, 0), (0, 3 - points.shape[1])))

    def has_file(self, path: Path) -> bool:
        """Whether `path` is one of the source files, by its location or by its content.

        So a file is recognized after it has been edited, or else after it has been moved or renamed.
        """
        if not path.is_file():
            return False
        if str(path.resolve()) in self.files:
            return True
        return checksum(path.read_bytes()) in self.files.values()


def checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
