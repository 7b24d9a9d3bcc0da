"""S0 and S1 as UFL expressions, derived from a Lagrangian."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import firedrake as fd
import ufl
from ufl.algorithms import expand_derivatives, strip_variables
from ufl.classes import GeometricQuantity, Grad, JacobianDeterminant
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from ..algebra import forms
from ..errors import InputError
from ..formulation.formulation import Tensors


@dataclass(frozen=True)
class Summand:
    """A part of S0 or S1. `by` is x, a fixed field, or the field whose gradient gives it; None for a multiple of I."""

    tensor: Expr
    by: Expr | None

    @property
    def order(self) -> int:
        """0 for S0, and 1 for S1."""
        return len(self.tensor.ufl_shape) - 1


def derive_tensors(lagrangian: ufl.Form, fixed_fields: Sequence[fd.Function]) -> Tensors:
    """The tensors of a form's integrals over the cells. Boundary integrals are taken as staying where they are."""
    integrals = forms.in_bulk(lagrangian).integrals()
    if any(i.integral_type() != "cell" or i.subdomain_id() != "everywhere" for i in integrals):
        raise InputError("S0 and S1 cannot be derived from integrals over inner facets or over parts of the domain")
    mesh = lagrangian.ufl_domain()
    dim = mesh.geometric_dimension
    tensors = [ufl.zero(dim), ufl.zero(dim, dim)]
    for summand in summands_of(sum((i.integrand() for i in integrals), ufl.zero()), mesh, fixed_fields):
        tensors[summand.order] += summand.tensor
    return tensors[0], tensors[1]


def summands_of(integrand: Expr, mesh: fd.MeshGeometry, fixed_fields: Sequence[fd.Function]) -> list[Summand]:
    """For the integrand f(x, w, Dw, g, Dg), with fields w that move along and data g that stay put, those of

        S0 = ∂f/∂x + ∂f/∂g · Dg + ∂f/∂Dg : D²g,    S1 = f I − Σ_w Dwᵀ ∂f/∂Dw.

    A cell's Jacobian determinant j in f adds j ∂f/∂j I to S1.
    """
    x = fd.SpatialCoordinate(mesh)
    determinant = JacobianDeterminant(mesh)
    f = expand_derivatives(integrand)
    nodes = list(unique_pre_traversal(f))
    _require_first_order(nodes, (x, determinant))
    gradients = [node for node in nodes if isinstance(node, Grad)]
    quantities = [x, *gradients, *(g for g in fixed_fields if forms.uses(f, g))]
    variables = {quantity: ufl.variable(quantity) for quantity in quantities}
    marked = ufl.replace(f, variables)
    volume_term = f
    if determinant in set(nodes):
        variable = ufl.variable(determinant)
        volume_term += determinant * ufl.diff(ufl.replace(f, {determinant: variable}), variable)
    found = [Summand(volume_term * fd.Identity(len(x)), None)]
    for quantity, variable in variables.items():
        partial = ufl.diff(marked, variable)
        field = quantity.ufl_operands[0] if isinstance(quantity, Grad) else quantity
        if field is x or any(field is g for g in fixed_fields):
            i = fd.indices(len(quantity.ufl_shape))
            j = fd.Index()
            found.append(Summand(fd.as_tensor((partial[i] if i else partial) * fd.grad(quantity)[(*i, j)], (j,)), field))
        else:
            found += _by_gradient(field, partial)
    expanded = [Summand(strip_variables(expand_derivatives(each.tensor)), each.by) for each in found]
    return [each for each in expanded if not isinstance(each.tensor, ufl.classes.Zero)]


def _by_gradient(field: fd.Function, partial: Expr) -> Iterator[Summand]:
    """−Dwᵀ ∂f/∂Dw, for each part w of a mixed field."""
    gradient = Grad(field)
    spaces = field.function_space()
    if len(spaces) == 1:
        *i, j, k = fd.indices(len(field.ufl_shape) + 2)
        yield Summand(-fd.as_tensor(gradient[(*i, j)] * partial[(*i, k)], (j, k)), field)
        return
    first = 0
    for space, part in zip(spaces, ufl.split(field), strict=True):
        rows = range(first, first + space.value_size)
        first = rows.stop
        yield Summand(-sum(fd.outer(gradient[row, :], partial[row, :]) for row in rows), part)


def _require_first_order(nodes: Sequence[Expr], allowed: Sequence[GeometricQuantity]) -> None:
    for node in nodes:
        if isinstance(node, Grad) and not isinstance(node.ufl_operands[0], ufl.Coefficient):
            raise InputError("S0 and S1 cannot be derived from second derivatives, which need a third tensor")
        if isinstance(node, GeometricQuantity) and not any(node == quantity for quantity in allowed):
            raise InputError(f"S0 and S1 cannot be derived from a form with {type(node).__name__}")
        if isinstance(node, ufl.Coefficient) and node.ufl_element().mapping() != "identity":
            raise InputError("S0 and S1 cannot be derived for H(div) and H(curl) elements")
