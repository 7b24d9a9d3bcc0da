"""S0 and S1 as UFL expressions, derived from a Lagrangian."""

from collections.abc import Sequence

import firedrake as fd
import ufl
from ufl.algorithms import expand_derivatives
from ufl.classes import GeometricQuantity, Grad, JacobianDeterminant
from ufl.corealg.traversal import unique_pre_traversal

from ..algebra import forms
from ..errors import InputError
from ..formulation.formulation import Tensors


def derive_tensors(lagrangian: ufl.Form, fixed_fields: Sequence[fd.Function]) -> Tensors:
    """For the integrand f(x, w, Dw, g, Dg) over the cells, with fields w that move along and data g that stays put:

        S0 = ∂f/∂x + ∂f/∂g · Dg + ∂f/∂Dg : D²g,    S1 = f I − Σ_w Dwᵀ ∂f/∂Dw.

    A cell's Jacobian determinant j in f adds j ∂f/∂j I to S1. Boundary integrals are taken as staying where they are.
    """
    integrals = forms.in_bulk(lagrangian).integrals()
    if any(i.integral_type() != "cell" or i.subdomain_id() != "everywhere" for i in integrals):
        raise InputError("S0 and S1 cannot be derived from integrals over inner facets or over parts of the domain")
    mesh = lagrangian.ufl_domain()
    x, dim = fd.SpatialCoordinate(mesh), mesh.geometric_dimension
    determinant = JacobianDeterminant(mesh)
    f = expand_derivatives(sum((i.integrand() for i in integrals), ufl.zero()))
    nodes = list(unique_pre_traversal(f))
    for node in nodes:
        if isinstance(node, Grad) and not isinstance(node.ufl_operands[0], ufl.Coefficient):
            raise InputError("S0 and S1 cannot be derived from second derivatives, which need a third tensor")
        if isinstance(node, GeometricQuantity) and node != x and node != determinant:
            raise InputError(f"S0 and S1 cannot be derived from a form with {type(node).__name__}")
        if isinstance(node, ufl.Coefficient) and node.ufl_element().mapping() != "identity":
            raise InputError("S0 and S1 cannot be derived for H(div) and H(curl) elements")
    slopes = [node for node in nodes if isinstance(node, Grad)]
    quantities = [x, *slopes, *(g for g in fixed_fields if forms.uses(f, g))]
    variables = {q: ufl.variable(q) for q in quantities}
    marked = ufl.replace(f, variables)
    S0, S1 = ufl.zero(dim), f * fd.Identity(dim)
    for quantity, variable in variables.items():
        partial, i, j = ufl.diff(marked, variable), fd.indices(len(quantity.ufl_shape)), fd.Index()
        field = quantity.ufl_operands[0] if isinstance(quantity, Grad) else quantity
        if field is x or any(field is g for g in fixed_fields):
            S0 += fd.as_tensor((partial[i] if i else partial) * fd.grad(quantity)[(*i, j)], (j,))
        else:
            S1 -= fd.as_tensor(quantity[(*i[:-1], j)] * partial[i], (j, i[-1]))
    if determinant in set(nodes):
        variable = ufl.variable(determinant)
        S1 += determinant * ufl.diff(ufl.replace(f, {determinant: variable}), variable) * fd.Identity(dim)
    S0, S1 = (ufl.algorithms.strip_variables(expand_derivatives(S)) for S in (S0, S1))
    return S0, S1
