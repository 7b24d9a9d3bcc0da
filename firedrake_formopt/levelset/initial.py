"""Level sets to start from."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError, number
from ..geometry.domain import Scales

Shape = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Balls:
    """A function of x. With the `sign` 1 the balls are holes, and with −1 material."""

    centers: np.ndarray
    radii: np.ndarray
    norm: float
    sign: int = 1

    def __call__(self, x: np.ndarray) -> np.ndarray:
        if len(x) != (dim := self.centers.shape[1]):
            raise InputError(f"the balls' centers have {dim} coordinates, but the mesh is {len(x)}D")
        values = np.full(np.shape(x)[1:], -np.inf)
        for center, radius in zip(self.centers, self.radii, strict=True):
            offsets = np.array([along - middle for along, middle in zip(x, center, strict=True)])
            values = np.maximum(values, radius - np.linalg.norm(offsets, ord=self.norm, axis=0))
        return self.sign * values

    def repeated(self, shifts: np.ndarray) -> "Balls":
        """With their images in a periodic domain, so that a ball that leaves on one side comes in on the other."""
        if shifts.shape[1] != self.centers.shape[1]:
            return self
        centers = np.concatenate(self.centers + shifts[:, None])
        return replace(self, centers=centers, radii=np.tile(self.radii, len(shifts)))


def holes(centers: ArrayLike, radii: ArrayLike, norm: float = 2) -> Balls:
    """Material everywhere but in balls: φ(x) = max_k (r_k − ‖x − c_k‖). `radii` is one number or one for each."""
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
    """Material in balls only: the opposite of `holes`."""
    return replace(holes(centers, radii, norm), sign=-1)


def lattice_of_holes(scales: Scales, apart: float | None = None) -> Shape:
    """Staggered round holes over the bounding box, about four rows to the domain's size and ten cells apart or more."""
    low = np.array(scales.low)
    extent = np.subtract(scales.high, scales.low)
    wanted = min(max(scales.length / (4 if scales.dim == 2 else 2.5), apart or 10 * scales.h), scales.length / 1.5)
    spacing = extent / np.maximum(1, np.round(extent / wanted))
    radius = (0.19 if scales.dim == 2 else 0.27) * min(wanted, float(spacing.max()))

    def phi(x: np.ndarray) -> np.ndarray:
        offsets = [((np.transpose(x) - low) / spacing + shift) % 1 - 0.5 for shift in (0, 0.5)]
        return radius - np.min([np.linalg.norm(offset * spacing, axis=-1) for offset in offsets], axis=0)

    return phi
