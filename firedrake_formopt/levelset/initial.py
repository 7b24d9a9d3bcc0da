"""Initial designs, as level-set functions φ(x) that are negative in the material.

Their argument x has the coordinates along its first axis, and may be one point or many.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, number
from ..geometry.domain import Scales

Shape = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Balls:
    """The level-set function φ(x) = sign · max_k (r_k − ‖x − c_k‖) of a union of balls.

    With the `sign` 1 the balls are holes, and with −1 material. `norm` is the order p of the p-norm.
    """

    centers: np.ndarray
    radii: np.ndarray
    norm: float
    sign: int = 1

    def __call__(self, x: np.ndarray) -> np.ndarray:
        dim = self.centers.shape[1]
        if len(x) != dim:
            raise InputError(f"the balls' centers have {dim} coordinates, but the mesh is {len(x)}D")
        values = np.full(np.shape(x)[1:], -np.inf)
        for center, radius in zip(self.centers, self.radii, strict=True):
            offsets = np.array([along - middle for along, middle in zip(x, center, strict=True)])
            values = np.maximum(values, radius - np.linalg.norm(offsets, ord=self.norm, axis=0))
        return self.sign * values

    def repeated(self, shifts: np.ndarray) -> "Balls":
        """These balls and their periodic images under the translations `shifts`.

        A ball that leaves a periodic domain on one side then comes in on the other.
        """
        if shifts.shape[1] != self.centers.shape[1]:
            return self
        centers = np.concatenate(self.centers + shifts[:, None])
        return replace(self, centers=centers, radii=np.tile(self.radii, len(shifts)))


def holes(centers: ArrayLike, radii: ArrayLike, norm: float = 2) -> Balls:
    """An initial design with material everywhere but in some balls. It is the level-set function

        φ(x) = max_k (r_k − ‖x − c_k‖).

    `centers` lists the points c_k, each with two or three coordinates. `radii` is one number, or one for each ball.
    `norm` is the order of the norm, at least 1: 2 gives round holes, 1 diamonds, and `numpy.inf` squares or cubes.
    """
    try:
        points = np.array(centers, dtype=float, ndmin=2)
        sizes = np.broadcast_to(np.asarray(radii, dtype=float), len(points))
    except (TypeError, ValueError):
        raise InputError("balls need a list of centers of equal length, and one radius or one for each") from None
    if points.ndim != 2 or points.shape[1] not in (2, 3) or not np.isfinite(points).all():
        raise InputError("balls need one or more centers, each of two or three finite coordinates")
    for size in sizes:
        number("a radius", float(size), above=0)
    if norm != np.inf:
        number("norm", norm, least=1)
    return Balls(points, sizes, norm)


def balls(centers: ArrayLike, radii: ArrayLike, norm: float = 2) -> Shape:
    """An initial design with material only in some balls. It is the level-set function

        φ(x) = min_k (‖x − c_k‖ − r_k).

    `centers` lists the points c_k, each with two or three coordinates. `radii` is one number, or one for each ball.
    `norm` is the order of the norm, at least 1: 2 gives round balls, 1 diamonds, and `numpy.inf` squares or cubes.
    """
    return replace(holes(centers, radii, norm), sign=-1)


def lattice_of_holes(scales: Scales, apart: float | None = None) -> Shape:
    """An initial design with two staggered lattices of round holes over the bounding box.

    One lattice has its holes at the corners of a rectangular grid, and the other at the centres of that grid's boxes.
    `scales` describes the mesh: its mean cell size is h, and its size L is the side of a square or cube of its volume.
    The grid's spacing is about L/4 in 2D, and L/2.5 in 3D. It is at least about `apart`, by default 10 h, unless that
    exceeds 2L/3.
    """
    low = np.array(scales.low)
    extent = np.subtract(scales.high, scales.low)
    rows = 4 if scales.dim == 2 else 2.5
    least_spacing = apart or 10 * scales.h
    wanted = min(max(scales.length / rows, least_spacing), scales.length / 1.5)
    spacing = extent / np.maximum(1, np.round(extent / wanted))  # a whole number of periods along each axis
    relative_radius = 0.19 if scales.dim == 2 else 0.27
    radius = relative_radius * min(wanted, float(spacing.max()))

    def phi(x: np.ndarray) -> np.ndarray:
        offsets = [((np.transpose(x) - low) / spacing + shift) % 1 - 0.5 for shift in (0, 0.5)]
        return radius - np.min([np.linalg.norm(offset * spacing, axis=-1) for offset in offsets], axis=0)

    return phi
