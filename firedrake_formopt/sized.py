"""Functions `problem(comm, mesh_size=...)`, as problem files define them."""

import inspect
from collections.abc import Callable
from typing import Any

from .errors import InputError


def default_mesh_size(function: Callable[..., object]) -> float | None:
    parameter = inspect.signature(function).parameters.get("mesh_size")
    return parameter.default if parameter and isinstance(parameter.default, int | float) else None


def called(function: Callable[..., object], comm: Any, mesh_size: float | None) -> Any:
    options = {} if mesh_size is None else {"mesh_size": mesh_size}
    try:
        inspect.signature(function).bind(comm, **options)
    except TypeError as error:
        arguments = "comm, mesh_size=..." if options else "comm"
        raise InputError(f"cannot call problem({arguments}): {error}") from None
    return function(comm, **options)
