"""Generalized eigenproblems a(u, v) = λ m(u, v), as in vibration and buckling.

A model returns an `Eigenproblem` from its `pde`. `entries.read_equations` checks it and makes a `Spectrum` of it,
which `states.modes` solves.
"""

from dataclasses import dataclass, replace

import firedrake as fd
import ufl

from ..algebra.forms import Rewrite
from ..errors import InputError
from ..errors import count as whole_number
from .quantities import Eigenvalue, Quantity
from .transient import Conditions


class Eigenproblem:
    """An entry of `pde`: a(u, v) = λ m(u, v) within homogeneous `bcs`, for symmetric forms a and m.

    `a` and `m` are forms in a trial and a test function of one space, such as stiffness and mass. `bcs` are Dirichlet
    conditions with zero data.

    Its entry in the model's list of states `U` is the list of the `count` lowest modes, with m(u, u) = 1. Later entries
    of `pde` find the same list in `modes`. If m changes sign, as in buckling, a must be definite, and the modes are
    those of the lowest positive λ.
    """

    def __init__(self, a: ufl.Form, m: ufl.Form, bcs: Conditions = (), count: int = 1) -> None:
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
        # Fixed vectors ℓ that add ℓ ℓᵀ to the matrix of m. They serve for a point mass that is attached to many nodes
        # and so couples them all, which no UFL form can express.
        self.outer_products: list[fd.Cofunction] = []


def eigenvalue(mode: fd.Function) -> Quantity:
    """Return the eigenvalue λ of `mode`, one of an Eigenproblem's modes, as a quantity for a cost or a constraint."""
    if not isinstance(mode, fd.Function):
        hint = "; an Eigenproblem's entry of U is a list, so write U[k][0]" if isinstance(mode, list) else ""
        raise InputError(f"fo.eigenvalue takes a mode, not a {type(mode).__name__}{hint}")
    return Eigenvalue(mode)


@dataclass(frozen=True, eq=False)
class Spectrum:
    """An Eigenproblem after checking, with explicit quadrature degrees in its forms.

    The first `count` of `modes` are those that the model asked for. The list goes on beyond them, so that the last
    eigenvalue's neighbours are known too. Each of `outer_products` is a vector ℓ that adds ℓ ℓᵀ to the matrix of m.
    """

    a: ufl.Form
    m: ufl.Form
    bcs: list[fd.DirichletBC]
    modes: list[fd.Function]
    count: int
    outer_products: list[fd.Cofunction]

    def mapped(self, change: Rewrite) -> "Spectrum":
        """Return a copy with `change` applied to both forms."""
        return replace(self, a=change(self.a), m=change(self.m))


def on_mode(form: ufl.Form, mode: fd.Function) -> ufl.Form:
    """Return the 0-form a(u, u), for a bilinear form a and a mode u."""
    return ufl.replace(form, dict.fromkeys(form.arguments(), mode))
