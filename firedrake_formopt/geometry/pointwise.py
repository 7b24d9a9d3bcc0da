"""Users' functions of x, whether written for one point or for all at once."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from mpi4py import MPI

from ..errors import InputError
from ..parallel.collective import anywhere

FunctionOfX = Callable[[np.ndarray], Any]

_FEW = 5  # more points than a point has coordinates, so that the two axes cannot be mistaken for each other
_PATIENCE = 0.1  # seconds of CPU in which to try single points


def at_points(function: FunctionOfX, points: np.ndarray, comm: MPI.Comm = MPI.COMM_SELF) -> np.ndarray:
    """The function's value for each row of `points`. Every rank of `comm` calls this, with points of its own or none.

    The function first gets all points at once, with x[0] their first coordinates. One that is written for single
    points may take those without complaint, as `norm(x)` does, so the answer is tested on single points.
    """
    count = len(points)
    spare = np.concatenate(comm.allgather(points[:_FEW]))
    if not len(spare):
        return np.empty(0)
    if count < _FEW:
        points = np.concatenate([points, np.resize(spare, (_FEW, points.shape[1]))])
    values = _together(function, points)
    if anywhere(comm, values is None) or values is None:
        return _one_by_one(function, points)[:count]
    agrees = _agrees(function, points, values, comm)
    if anywhere(comm, agrees is False) and not anywhere(comm, _needs_all_points(function, points)):
        return _one_by_one(function, points)[:count]
    if comm.size > 1 and anywhere(comm, not agrees):  # as x[0].max() does, it may look at the other ranks' points
        shares = comm.allgather(points[:count])
        if (whole := _together(function, np.concatenate(shares))) is not None:
            return whole[sum(map(len, shares[: comm.rank])) :][:count]
    return values[:count]


def _together(function: FunctionOfX, points: np.ndarray) -> np.ndarray | None:
    try:
        values = np.asarray(function(points.copy().T))
    except Exception:  # a real mistake shows again at the first single point
        return None
    return np.moveaxis(values, -1, 0) if values.shape[-1:] == (len(points),) else None


def _one_by_one(function: FunctionOfX, points: np.ndarray) -> np.ndarray:
    values = [function(point) for point in points.copy()]
    try:
        return np.array(values)
    except ValueError:
        raise InputError("a function of x must give as many numbers at one point as at every other") from None


def _agrees(function: FunctionOfX, points: np.ndarray, values: np.ndarray, comm: MPI.Comm) -> bool | None:
    """Whether single points give `values` too; None if the function takes no single points.

    The two may differ in a small patch only, so a quick function is tried at many points, in a scattered order.
    All ranks call it equally often, since it may be collective itself.
    """
    most = comm.allreduce(len(points), MPI.MAX)
    deadline = time.process_time() + _PATIENCE
    order = np.resize(np.random.default_rng(0).permutation(len(points)), most)
    done = 0
    verdict = None
    while done < most:
        batch = order[done : 3 * done // 2 + 2]
        done += len(batch)
        singly = _singly(function, points[batch], values.shape[1:])
        verdict = None if singly is None else _alike(singly, values[batch])
        if anywhere(comm, not verdict or time.process_time() > deadline):
            break
    return verdict


def _singly(function: FunctionOfX, points: np.ndarray, shape: tuple[int, ...]) -> np.ndarray | None:
    try:
        with np.errstate(all="ignore"):
            values = _one_by_one(function, points)
    except Exception:
        return None
    return values if values.shape[1:] == shape else None


def _alike(a: np.ndarray, b: np.ndarray) -> bool:
    if a.dtype.kind != "f" or b.dtype.kind != "f":
        return np.array_equal(a, b)
    size = np.abs(b[np.isfinite(b)]).max(initial=0)
    return np.allclose(a, b, rtol=0, atol=1e-10 * size, equal_nan=True)


class _Watched(np.ndarray):
    """Points that object when one coordinate of them all is reduced to a number."""

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        if self.ndim == 1 and array.ndim == 0 and array.dtype != bool:
            raise ArithmeticError
        return super().__array_wrap__(array, context, return_scalar)


def _needs_all_points(function: FunctionOfX, points: np.ndarray) -> bool:
    """Of two answers that differ, that for all points holds if it uses such as `x[0].max()`, or is random."""
    with np.errstate(all="ignore"):
        copies = _together(function, points[[0] * len(points)])
        watched = _together(lambda x: function(x.view(_Watched)), points)
    return watched is None or (copies is not None and not _alike(copies[1:], copies[:-1]))
