"""Eigenproblems as a model writes them, and as a run holds them."""

from dataclasses import dataclass, replace
from typing import Any

import firedrake as fd
import ufl

from ..algebra.forms import Rewrite
from ..errors import InputError
from ..errors import count as whole_number
from .quantities import Eigenvalue, Quantity


class Eigenproblem:
    """An entry of `pde`: a(u, v) = λ m(u, v) within homogeneous `bcs`, for symmetric forms a and m.

    Its entry of `U` is the list of the `count` lowest modes, with m(u, u) = 1. Later entries of `pde` find the same
    list in `modes`. If m changes sign, as in buckling, a must be definite, and the lowest positive λ count.
    """

    def __init__(self, a: ufl.Form, m: ufl.Form, bcs: Any = (), count: int = 1) -> None:
        for name, form in (("a", a), ("m", m)):
            if not isinstance(form, ufl.Form) or len(form.arguments()) != 2:
                raise InputError(f"an Eigenproblem's {name} must be a form in trial and test function")
        spaces = [argument.ufl_function_space() for form in (a, m) for argument in form.arguments()]
        if any(space != spaces[0] for space in spaces):
            raise InputError("an Eigenproblem's a and m must have their trial and test functions in one space")
        self.a = a
        self.m = m
        self.bcs = bcs
        self.modes = [fd.Function(spaces[0], name=f"mode {k}") for k in range(whole_number("count", count, 1))]
        # Fixed vectors ℓ that add ℓ ℓᵀ to the matrix of m. No form can say how a remote mass couples its nodes.
        self.outer_products: list[fd.Cofunction] = []


def eigenvalue(mode: fd.Function) -> Quantity:
    """The λ of one of an Eigenproblem's modes, as a quantity."""
    if not isinstance(mode, fd.Function):
        hint = "; an Eigenproblem's entry of U is a list, so write U[k][0]" * isinstance(mode, list)
        raise InputError(f"fo.eigenvalue takes a mode, not a {type(mode).__name__}{hint}")
    return Eigenvalue(mode)


@dataclass(frozen=True, eq=False)
class Spectrum:
    """`modes` go on beyond the model's `count`, so that the last eigenvalue's neighbours are known too."""

    a: ufl.Form
    m: ufl.Form
    bcs: list[fd.DirichletBC]
    modes: list[fd.Function]
    count: int
    outer_products: list[fd.Cofunction]

    def mapped(self, change: Rewrite) -> "Spectrum":
        return replace(self, a=change(self.a), m=change(self.m))


def on_mode(form: ufl.Form, mode: fd.Function) -> ufl.Form:
    """a(u, u)."""
    return ufl.replace(form, dict.fromkeys(form.arguments(), mode))
