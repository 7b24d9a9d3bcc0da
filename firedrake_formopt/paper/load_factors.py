"""Accepting the FormOpt paper's nonlinear equations with a load factor.

A model's method `pde` returns a list with an entry for each state equation. In the paper, a nonlinear equation F(u) = 0
may be given as (F, bcs, jacobian, u, guess, factor, steps), where `guess` is the initial guess for Newton's method.

The paper's code raises the load by setting the Constant `factor` in given `steps`. This library's solver steps a load
by itself where Newton's method needs that. So `paper.Model` wraps each subclass's `pde` with `at_full_load`, which
reduces such an entry to the five items that the library takes.
"""

import functools
from collections.abc import Callable, Sequence
from typing import ParamSpec

import firedrake as fd
import ufl

from ..errors import InputError
from ..parallel.notices import warn

Arguments = ParamSpec("Arguments")

_ITEMS_WITH_FACTOR = 7  # the length of an entry of `pde` that has a load factor


def at_full_load(pde: Callable[Arguments, object]) -> Callable[Arguments, object]:
    """Wrap a model's method `pde` so that each load factor in its equations is set to 1."""

    @functools.wraps(pde)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> object:
        entries = pde(*args, **kwargs)
        if not isinstance(entries, list | tuple) or not any(map(_has_factor, entries)):
            return entries
        return [_without_factor(entry) if _has_factor(entry) else entry for entry in entries]

    return wrapped


def _has_factor(entry: object) -> bool:
    return isinstance(entry, list | tuple) and len(entry) == _ITEMS_WITH_FACTOR


def _without_factor(entry: Sequence[object]) -> tuple[object, ...]:
    """Replace an entry's load factor by 1, drop its last two items, and warn that its steps are not used."""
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
