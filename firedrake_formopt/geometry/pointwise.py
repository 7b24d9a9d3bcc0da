"""Evaluating a user's function of x at many points, whether it was written for one point or for all at once.

Such functions describe boundaries, regions and initial designs. In both conventions x[0] is the first coordinate: a
number for a single point, and an array if x has the shape (dim, points). `at_points` finds out which one applies.
"""

import time
from collections.abc import Callable
from enum import Enum, auto
from typing import Any

import numpy as np
from mpi4py import MPI

from ..errors import InputError
from ..parallel.collective import anywhere

FunctionOfX = Callable[[np.ndarray], Any]  # a user's function, which may give numbers, booleans, lists or arrays

_LEAST_POINTS = 5  # more points than a point has coordinates, so that the two axes cannot be mistaken for each other
_CHECK_SECONDS = 0.1  # seconds of CPU in which to try single points


class _Singly(Enum):
    """What a function gives for single points, compared with its values from one call with all points."""

    SAME = auto()
    DIFFERENT = auto()
    REFUSED = auto()


def at_points(function: FunctionOfX, points: np.ndarray, comm: MPI.Comm = MPI.COMM_SELF) -> np.ndarray:
    """The function's value for each row of `points`. Every rank of `comm` calls this, with points of its own or none.

    The function first gets all points at once, with x[0] their first coordinates. One that is written for a single
    point, such as `norm(x)`, may accept that array and return wrong values. So the answer is tested on single points.

    - If the call with all points fails, the function is evaluated point by point.
    - If it is random, reduces over the points or refuses single ones, it gets the points of all ranks in one call.
    - If the test gives other values for any other reason, it is evaluated point by point too.
    """
    count = len(points)
    padding = np.concatenate(comm.allgather(points[:_LEAST_POINTS]))
    if not len(padding):
        return np.empty(0)
    if count < _LEAST_POINTS:  # pad with points from any rank
        points = np.concatenate([points, np.resize(padding, (_LEAST_POINTS, points.shape[1]))])
    values = _vectorized(function, points)
    most = comm.allreduce(len(points), MPI.MAX)

    def point_by_point() -> np.ndarray:
        # Points are repeated until all ranks make equally many calls, since the function may be collective itself.
        return _one_by_one(function, np.resize(points, (most, points.shape[1])))[:count]

    if anywhere(comm, values is None):
        return point_by_point()
    assert values is not None
    singly = _compare_single_points(function, points, values, most, comm)
    if anywhere(comm, singly is _Singly.DIFFERENT) and not anywhere(comm, _needs_all_points(function, points)):
        return point_by_point()
    if comm.size > 1 and anywhere(comm, singly is not _Singly.SAME):
        # Like x[0].max(), the function may depend on the other ranks' points.
        points_by_rank = comm.allgather(points[:count])
        whole = _vectorized(function, np.concatenate(points_by_rank))
        if whole is not None:
            first = sum(map(len, points_by_rank[: comm.rank]))
            return whole[first : first + count]
    return values[:count]


def _vectorized(function: FunctionOfX, points: np.ndarray) -> np.ndarray | None:
    """The values from one call with all points, a row for each; None if that fails or has the wrong shape."""
    try:
        values = np.asarray(function(points.copy().T))
    except Exception:  # a real mistake shows again at the first single point
        return None
    return np.moveaxis(values, -1, 0) if values.shape[-1:] == (len(points),) else None


def _one_by_one(function: FunctionOfX, points: np.ndarray) -> np.ndarray:
    """The values from a separate call for each point."""
    values = [function(point) for point in points.copy()]
    try:
        return np.array(values)
    except ValueError:
        raise InputError("a function of x must give as many numbers at one point as at every other") from None


def _compare_single_points(
    function: FunctionOfX, points: np.ndarray, values: np.ndarray, most: int, comm: MPI.Comm
) -> _Singly:
    """Tell whether calls with single points reproduce the vectorized `values`. No rank has more than `most` points.

    The two may differ in a small patch only, so a quick function is tried at many points, in a scattered order.
    All ranks call it equally often, since it may be collective itself.
    """
    deadline = time.process_time() + _CHECK_SECONDS
    order = np.resize(np.random.default_rng(0).permutation(len(points)), most)
    done = 0
    verdict = _Singly.REFUSED
    while done < most:
        batch = order[done : 3 * done // 2 + 2]  # growing batches need few collective calls
        done += len(batch)
        singly = _try_one_by_one(function, points[batch], values.shape[1:])
        if singly is None:
            verdict = _Singly.REFUSED
        else:
            verdict = _Singly.SAME if _are_close(singly, values[batch]) else _Singly.DIFFERENT
        if anywhere(comm, verdict is not _Singly.SAME or time.process_time() > deadline):
            break
    return verdict


def _try_one_by_one(function: FunctionOfX, points: np.ndarray, shape: tuple[int, ...]) -> np.ndarray | None:
    """The values from a call for each point; None if that fails or a value does not have `shape`."""
    try:
        with np.errstate(all="ignore"):
            values = _one_by_one(function, points)
    except Exception:
        return None
    return values if values.shape[1:] == shape else None


def _are_close(a: np.ndarray, b: np.ndarray) -> bool:
    """Whether two arrays are equal, up to rounding if both hold floats."""
    if a.dtype.kind != "f" or b.dtype.kind != "f":
        return np.array_equal(a, b)
    size = np.abs(b[np.isfinite(b)]).max(initial=0)
    return np.allclose(a, b, rtol=0, atol=1e-10 * size, equal_nan=True)


class _ReductionDetector(np.ndarray):
    """An array of points that raises ArithmeticError if a coordinate is reduced over them, as in `x[0].max()`."""

    def __array_wrap__(  # type: ignore[override]
        self, array: np.ndarray, context: tuple | None = None, return_scalar: bool = False
    ) -> np.ndarray:
        if self.ndim == 1 and array.ndim == 0 and array.dtype != bool:
            raise ArithmeticError
        return super().__array_wrap__(array, context, return_scalar)


def _needs_all_points(function: FunctionOfX, points: np.ndarray) -> bool:
    """Whether the vectorized result is the right one, although single points give another.

    That is so if the function reduces over the points, as `x[0].max()` does, or is random, which shows in different
    values for copies of one point.
    """
    with np.errstate(all="ignore"):
        copies = _vectorized(function, points[[0] * len(points)])
        watched = _vectorized(lambda x: function(x.view(_ReductionDetector)), points)
    return watched is None or (copies is not None and not _are_close(copies[1:], copies[:-1]))
