"""Adding straight channels to an initial level set φ, for `Model.add_paths_to_ini_lvl`.

A channel, which the FormOpt paper calls a path, is the set of points within a radius of a line segment. φ is negative
in the material.
"""

from collections.abc import Sequence

import numpy as np
import ufl
from numpy.typing import ArrayLike

from ..errors import InputError, number
from ..geometry.pointwise import FunctionOfX

Channel = tuple[ArrayLike, ArrayLike, float]  # start, end and radius


def with_channels(start: FunctionOfX, channels: Sequence[Channel], factor: float, dim: int) -> FunctionOfX:
    """Return the level set `start` with channels added: as holes if `factor` is positive, and else as material.

    A channel's own level set is factor · (radius − distance from the segment). It is joined by a maximum or a minimum.
    """
    if isinstance(start, ufl.core.expr.Expr):
        raise InputError("paths can be added to balls or to a function of x, but not to a UFL expression")
    checked = [_checked(channel, dim) for channel in channels]
    join = np.maximum if factor > 0 else np.minimum

    def phi(x: np.ndarray) -> np.ndarray:
        values = start(x)
        for first, last, radius in checked:
            values = join(values, factor * (radius - _distance(np.transpose(x), first, last)))
        return values

    return phi


def _checked(channel: Channel, dim: int) -> tuple[np.ndarray, np.ndarray, float]:
    """Validate a channel, and return its two end points as arrays and its radius."""
    try:
        first, last, radius = channel
        ends = np.asarray_chkfinite([first, last], dtype=float).reshape(2, dim)
    except (TypeError, ValueError):
        raise InputError(f"a path is (start, end, radius), with two points in {dim}D, not {channel!r}") from None
    return ends[0], ends[1], number("a path's radius", radius, above=0)


def _distance(points: np.ndarray, first: np.ndarray, last: np.ndarray) -> np.ndarray:
    """The distance of `points`, of shape (..., dim), from the segment `first` to `last`, which may be a point."""
    segment = last - first
    t = np.clip((points - first) @ segment / (segment @ segment or 1), 0, 1)
    return np.linalg.norm(points - first - np.multiply.outer(t, segment), axis=-1)
