"""What a mesh's files say beyond its cells and tags, which the exports of its designs need."""

import hashlib
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np


@dataclass(frozen=True)
class Plane:
    """A flat mesh's point x lies at `origin + x @ axes` in space."""

    origin: np.ndarray
    axes: np.ndarray

    @classmethod
    def unless_plain(cls, origin: np.ndarray, axes: np.ndarray) -> "Plane | None":
        """None for the plane z = 0."""
        return cls(origin, axes) if origin.any() or (axes != np.eye(3)[:2]).any() else None

    @property
    def is_plain(self) -> bool:
        return self.unless_plain(self.origin, self.axes) is None

    @property
    def frame(self) -> np.ndarray:
        """The two axes and the normal, as the rows of a rotation."""
        return np.vstack([self.axes, np.cross(*self.axes)])

    def placed(self, points: np.ndarray) -> np.ndarray:
        """In space. A third coordinate is the height above the plane."""
        return self.origin + points @ self.frame[: points.shape[1]]


@dataclass(frozen=True)
class Cylinder:
    """A surface of the geometry, or in 2D a circle, whose `axis` is then zero."""

    centre: np.ndarray
    axis: np.ndarray
    radius: float

    def arms(self, points: np.ndarray) -> np.ndarray:
        """From the axis to each point."""
        offsets = points - self.centre
        return offsets - (offsets @ self.axis)[..., None] * self.axis

    def holds(self, points: np.ndarray, tolerance: float) -> np.ndarray:
        """Whether each point lies on it, to a share of the radius."""
        return np.abs(np.linalg.norm(self.arms(points), axis=-1) - self.radius) <= tolerance * self.radius

    def nearest(self, points: np.ndarray) -> np.ndarray:
        arms = self.arms(points)
        return points + arms * (self.radius / np.linalg.norm(arms, axis=-1, keepdims=True) - 1)


@dataclass
class Source:
    files: dict[str, str] = field(default_factory=dict)  # the checksum of each file that was read, by its path
    plane: Plane | None = None
    cylinders: list[Cylinder] = field(default_factory=list)
    node_sets: dict[str, np.ndarray] = field(default_factory=dict)  # a deck's: the places of their vertices
    surfaces: list[str] = field(default_factory=list)  # the boundaries that a deck has as *SURFACE
    is_unknown: bool = False  # as for a run that an earlier release stored

    def in_space(self, points: np.ndarray) -> np.ndarray:
        """With three coordinates, as the files have them."""
        return self.plane.placed(points) if self.plane else np.pad(points, ((0, 0), (0, 3 - points.shape[1])))

    def has_file(self, path: Path) -> bool:
        """Whether this is one of the files, also if it has since been edited, or else moved or renamed."""
        if not path.is_file():
            return False
        if str(path.resolve()) in self.files:
            return True
        return checksum(path.read_bytes()) in self.files.values()


def checksum(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
