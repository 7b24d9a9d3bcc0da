"""Bilinear forms for the velocity equation."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import firedrake as fd
import ufl
from firedrake import dot, grad, inner

from ..algebra.forms import Expr
from ..errors import number

BilinearForm = Callable[[ufl.Argument, ufl.Argument], tuple[ufl.Form, Any]]


def region(*conditions: Expr) -> ufl.core.expr.Expr:
    """The indicator of the set on which all the UFL conditions hold, as `region(x[0] > 1.9, x[1] < 0.5)`."""
    return fd.conditional(functools.reduce(ufl.And, conditions), 1.0, 0.0)


def velocity_form(
    *, mass: float = 0.0, wall: float | None = 1e4, frozen: Sequence[Expr] = (), penalty: float = 1e4
) -> BilinearForm:
    """The paper's family of forms, as a function that stands in for a model's `bilinear_form`:

        B(θ, ξ) = ∫ Dθ:Dξ + mass θ·ξ + penalty Σ χ_R θ·ξ + wall ∫_∂D (θ·n)(ξ·n).

    `frozen` lists the indicators χ_R. With `wall=None`, θ vanishes on the boundary (H¹₀).
    """
    number("mass", mass, least=0)
    number("penalty", penalty, least=0)
    if wall is not None:
        number("wall", wall, above=0)

    def form(th: ufl.Argument, xi: ufl.Argument) -> tuple[ufl.Form, bool]:
        mesh = th.function_space().mesh()
        weight = fd.Constant(mass) + fd.Constant(penalty) * sum(frozen)
        B = (inner(grad(th), grad(xi)) + weight * dot(th, xi)) * fd.dx(domain=mesh, degree=2)
        if wall is None:
            return B, True
        n = fd.FacetNormal(mesh)
        return B + fd.Constant(wall) * dot(th, n) * dot(xi, n) * fd.ds(domain=mesh, degree=2), False

    return form
