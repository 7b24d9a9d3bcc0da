"""Rewriting terms with `fo.interface` for a body-fitted mesh, where they are integrals over the free boundary.

On a level set, `fo.interface(phi)` is a density δ in the cells. A body-fitted mesh has the interface as facets, and δ
is there only a placeholder, the Function `boundary_marker` of the level set φ. If the mesh covers both phases, φ's
`first_phase` is 1 in the cells of the material and 0 in the others. It is None if the mesh covers the material alone.
"""

from typing import TypeVar

import firedrake as fd
import ufl
from ufl.algorithms import expand_derivatives, strip_variables

from ..algebra import forms
from ..levelset.field import LevelSet

Given = TypeVar("Given", ufl.Form, ufl.core.expr.Expr)


def on_free_boundary(given: Given, phi: LevelSet, tags: tuple[int, ...]) -> Given:
    """Rewrite (f + g δ) dx as f dx + g ds(tags), with the outward normal in place of ∇φ in g.

    `tags` are those of the free boundary. Between two phases it consists of interior facets, and the integrand is the
    mean of g on both sides. The marker δ is zero in all cells, so an expression without a measure stays as it is.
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
        # g is the derivative of the integrand by δ.
        factor = strip_variables(expand_derivatives(ufl.diff(ufl.replace(integrand, {marker: density}), density)))
        normal = fd.FacetNormal(phi.mesh)
        if phi.first_phase is None:
            factor = ufl.replace(factor, {ufl.grad(phi): normal})
            kind = "exterior_facet"
        else:
            # On both sides of a facet, this normal points out of the first phase.
            outwards = (2 * phi.first_phase - 1) * normal
            factor = ufl.avg(ufl.replace(factor, {ufl.grad(phi): outwards}))
            kind = "interior_facet"
        if tags:
            integrals.append(integral.reconstruct(factor, integral_type=kind, subdomain_id=tags))
    return ufl.Form([integral for integral in integrals if not isinstance(integral.integrand(), ufl.classes.Zero)])
