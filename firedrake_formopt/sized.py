"""Calling the function `problem(comm, mesh_size=...)` that a problem file defines.

The argument `mesh_size` is optional. A problem that accepts it can be built again on a coarser or finer mesh.
"""

import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

from .errors import InputError

if TYPE_CHECKING:
    from mpi4py import MPI

T = TypeVar("T")


def default_mesh_size(function: Callable[..., object]) -> float | None:
    """The default value of the function's argument `mesh_size`, or None if it has no numeric default."""
    parameter = inspect.signature(function).parameters.get("mesh_size")
    return parameter.default if parameter and isinstance(parameter.default, int | float) else None


def call_with_mesh_size(function: Callable[..., T], comm: "MPI.Comm", mesh_size: float | None) -> T:
    """Call `function(comm, mesh_size=mesh_size)`, or `function(comm)` if `mesh_size` is None.

    A signature that does not fit raises InputError. A TypeError from within the function is passed on unchanged.
    """
    options = {} if mesh_size is None else {"mesh_size": mesh_size}
    try:
        inspect.signature(function).bind(comm, **options)
    except TypeError as error:
        arguments = "comm, mesh_size=..." if options else "comm"
        raise InputError(f"cannot call problem({arguments}): {error}") from None
    return function(comm, **options)
