"""The paper's nonlinear equations with a load factor: (F, bcs, jacobian, u, guess, factor, steps)."""

import functools
from collections.abc import Callable, Sequence
from typing import ParamSpec

import firedrake as fd
import ufl

from ..errors import InputError
from ..parallel.notices import warn

Arguments = ParamSpec("Arguments")


def at_full_load(pde: Callable[Arguments, object]) -> Callable[Arguments, object]:
    """`pde` with each such factor set to 1. The solver steps a load by itself where Newton's method needs that."""

    @functools.wraps(pde)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> object:
        entries = pde(*args, **kwargs)
        if not isinstance(entries, list | tuple) or not any(map(_has_factor, entries)):
            return entries
        return [_without_factor(entry) if _has_factor(entry) else entry for entry in entries]

    return wrapped


def _has_factor(entry: object) -> bool:
    return isinstance(entry, list | tuple) and len(entry) == 7


def _without_factor(entry: Sequence[object]) -> tuple[object, ...]:
    residual, bcs, jacobian, unknown, guess, factor, steps = entry
    if not isinstance(residual, ufl.Form) or not isinstance(factor, ufl.Constant | fd.Constant) or factor.ufl_shape:
        raise InputError(
            "an entry of seven items is (F, bcs, jacobian, u, initial_guess, factor, steps), "
            "with a form F and a scalar Constant as the load factor"
        )
    warn(residual.ufl_domains()[0].comm, f"the load steps {steps!r} are not used, since the solver chooses its own")
    full = {factor: ufl.as_ufl(1.0)}
    if isinstance(jacobian, ufl.Form):
        jacobian = ufl.replace(jacobian, full)
    return ufl.replace(residual, full), bcs, jacobian, unknown, guess
