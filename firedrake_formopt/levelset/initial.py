"""Level sets to start from."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..errors import InputError, number
from ..geometry.domain import Scales

Shape = Callable[[np.ndarray], np.ndarray]


def holes(centers: Any, radii: Any, norm: float = 2) -> Shape:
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

    def phi(x: np.ndarray) -> np.ndarray:
        if len(x) != points.shape[1]:
            raise InputError(f"the balls' centers have {points.shape[1]} coordinates, but the mesh is {len(x)}D")
        values = np.full(np.shape(x)[1:], -np.inf)
        for center, radius in zip(points, sizes, strict=True):
            values = np.maximum(values, radius - np.linalg.norm(np.transpose(x) - center, ord=norm, axis=-1))
        return values

    return phi


def balls(centers: Any, radii: Any, norm: float = 2) -> Shape:
    """Material in balls only: the opposite of `holes`."""
    outside = holes(centers, radii, norm)
    return lambda x: -outside(x)


def lattice_of_holes(scales: Scales) -> Shape:
    """Staggered round holes over the bounding box, about four rows to the domain's size and ten cells apart or more."""
    low, extent = np.array(scales.low), np.subtract(scales.high, scales.low)
    wanted = min(max(scales.length / (4 if scales.dim == 2 else 2.5), 10 * scales.h), scales.length / 1.5)
    spacing = extent / np.maximum(1, np.round(extent / wanted))
    radius = (0.19 if scales.dim == 2 else 0.27) * min(wanted, float(spacing.max()))

    def phi(x: np.ndarray) -> np.ndarray:
        offsets = [((np.transpose(x) - low) / spacing + shift) % 1 - 0.5 for shift in (0, 0.5)]
        return radius - np.min([np.linalg.norm(offset * spacing, axis=-1) for offset in offsets], axis=0)

    return phi
