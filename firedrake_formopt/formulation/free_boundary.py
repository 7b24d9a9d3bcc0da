"""Terms with `fo.interface` on a body-fitted mesh, where they are integrals over the free boundary."""

from typing import TypeVar

import firedrake as fd
import ufl
from ufl.algorithms import expand_derivatives, strip_variables

from ..algebra import forms
from ..levelset.field import LevelSet

Given = TypeVar("Given", ufl.Form, ufl.core.expr.Expr)


def on_free_boundary(given: Given, phi: LevelSet, tags: tuple[int, ...]) -> Given:
    """With (f + g δ) dx written as f dx + g ds(tags), where δ is φ's `boundary_marker`, and ∇φ on ds the normal.

    Between two phases it is the mean of g on both sides.
    The marker is zero in all cells, so an expression stays as it is.
    """
    marker = phi.boundary_marker
    if marker is None or not isinstance(given, ufl.Form) or not forms.uses(given, marker):
        return given
    density = ufl.variable(marker)
    integrals = []
    for integral in given.integrals():
        integrand = expand_derivatives(integral.integrand())
        if integral.integral_type() != "cell" or not forms.uses(integrand, marker):
            integrals.append(integral)
            continue
        integrals.append(integral.reconstruct(ufl.replace(integrand, {marker: ufl.zero()})))
        factor = strip_variables(expand_derivatives(ufl.diff(ufl.replace(integrand, {marker: density}), density)))
        normal = fd.FacetNormal(phi.mesh)
        if phi.first_phase is None:
            factor = ufl.replace(factor, {ufl.grad(phi): normal})
            kind = "exterior_facet"
        else:
            outwards = (2 * phi.first_phase - 1) * normal
            factor = ufl.avg(ufl.replace(factor, {ufl.grad(phi): outwards}))
            kind = "interior_facet"
        if tags:
            integrals.append(integral.reconstruct(factor, integral_type=kind, subdomain_id=tags))
    return ufl.Form([integral for integral in integrals if not isinstance(integral.integrand(), ufl.classes.Zero)])
