"""Bilinear forms B for the velocity equation B(θ, ξ) = −dJ(ξ), which turns a shape derivative into a velocity θ.

B is the inner product in which the gradient is taken. It smooths the velocity and extends it to the whole domain D.
"""

import functools
from collections.abc import Callable, Sequence

import firedrake as fd
import ufl
from firedrake import dot, grad, inner

from ..algebra.forms import Expr
from ..errors import number
from ..geometry.boundaries import Where

# (θ, ξ) → the form B, and where θ vanishes: True for the whole boundary, False for nowhere, or some parts of it.
BilinearForm = Callable[[ufl.Argument, ufl.Argument], tuple[ufl.Form, "bool | Where"]]


def region(*conditions: Expr) -> ufl.core.expr.Expr:
    """Return the indicator of the set on which all the UFL `conditions` hold, as `region(x[0] > 1.9, x[1] < 0.5)`."""
    return fd.conditional(functools.reduce(ufl.And, conditions), 1.0, 0.0)


def velocity_form(
    *, mass: float = 0.0, wall: float | None = 1e4, frozen: Sequence[Expr] = (), penalty: float = 1e4
) -> BilinearForm:
    """Return a weighted H¹ inner product, as a function that can serve as a model's `bilinear_form`.

        B(θ, ξ) = ∫ Dθ:Dξ + mass θ·ξ + penalty Σ χ_R θ·ξ + wall ∫_∂D (θ·n)(ξ·n).

    `mass` weights the L² term. `frozen` lists the indicators χ_R of regions in which `penalty` suppresses the velocity.
    `wall` penalizes the normal velocity on the boundary ∂D of the mesh. With `wall=None`, θ vanishes there (H¹₀).
    This is the family of forms in the paper of Díaz-Avalos and Laurain (arXiv:2601.05709).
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
