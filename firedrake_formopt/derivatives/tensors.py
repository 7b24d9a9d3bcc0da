"""Deriving the tensors of the distributed shape derivative from a Lagrangian, as UFL expressions.

For a velocity field θ, the derivative of ∫ f dx is

    ∫ S0·θ + S1:Dθ + Σ S2_ijk ∂²θ_i/∂x_j∂x_k.

`summands_of` has the formulas. They follow from pulling the integral back to the undeformed mesh, which changes the
measure by div θ, and the gradient of a field w that moves with the mesh by −Dw Dθ.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import firedrake as fd
import ufl
from ufl.algorithms import expand_derivatives, strip_variables
from ufl.classes import GeometricQuantity, Grad, JacobianDeterminant
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

from ..algebra import forms
from ..errors import InputError
from ..formulation.tensors import Tensors
from .lagrangian import without_coordinate_derivative


@dataclass(frozen=True)
class Summand:
    """One term of a tensor, with its origin.

    `by` is x, the normal, a fixed field, or the field whose derivatives give the term. It is None for the term that
    comes from the change of the measure.
    """

    tensor: Expr
    by: Expr | None
    derivatives: int = 1  # of that field

    @property
    def order(self) -> int:
        """0 for S0, 1 for S1, and 2 for S2."""
        return len(self.tensor.ufl_shape) - 1


def is_fourth_order(lagrangian: ufl.Form) -> bool:
    """Tell whether a form's second derivatives belong to a fourth-order equation, not to cell-wise stabilization."""
    if not (lagrangian.integrals_by_type("interior_facet") or without_coordinate_derivative(lagrangian)):
        return False
    cells = expand_derivatives(ufl.Form(lagrangian.integrals_by_type("cell")))
    return any(_order_of(node) > 1 for node in ufl.algorithms.extract_type(cells, Grad))


def derive_tensors(lagrangian: ufl.Form, fixed_fields: Sequence[fd.Function]) -> Tensors:
    """Derive the tensors of a form's integrals over the cells. Boundary integrals are taken as staying where they are.

    `fixed_fields` are fixed in space, while all other Functions move with the mesh. The interior-penalty terms of a
    fourth-order equation vanish for its exact solution, and have no part in the tensors.
    """
    cells = lagrangian.integrals_by_type("cell")
    has_facet_terms = bool(lagrangian.integrals_by_type("interior_facet")) and not is_fourth_order(lagrangian)
    if has_facet_terms or any(integral.subdomain_id() != "everywhere" for integral in cells):
        raise InputError("S0 and S1 cannot be derived from integrals over inner facets or over parts of the domain")
    return tensors_of_integrand(sum((i.integrand() for i in cells), ufl.zero()), lagrangian.ufl_domain(), fixed_fields)


def tensors_of_integrand(
    integrand: Expr, mesh: fd.MeshGeometry, fixed_fields: Sequence[fd.Function], on_boundary: bool = False
) -> Tensors:
    """Derive the tensors of one integrand over the cells, or over the boundary, by adding up its summands."""
    summands = summands_of(integrand, mesh, fixed_fields, on_boundary)
    orders = range(max([1, *(summand.order for summand in summands)]) + 1)
    tensors = [ufl.zero(*[mesh.geometric_dimension] * (order + 1)) for order in orders]
    for summand in summands:
        tensors[summand.order] += summand.tensor
    return Tensors(*tensors)


def summands_of(
    integrand: Expr, mesh: fd.MeshGeometry, fixed_fields: Sequence[fd.Function], on_boundary: bool = False
) -> list[Summand]:
    """List the nonzero terms of the tensors of an integrand f(x, w, Dw, D²w, g, Dg).

    With fields w that move with the mesh, and data g that are fixed in space, those are the terms of

        S0 = ∂f/∂x + ∂f/∂g · Dg + ∂f/∂Dg : D²g,
        S1 = f I − Σ_w (Dwᵀ ∂f/∂Dw + D²w (M + Mᵀ)),    with M = ∂f/∂D²w,
        S2 = −Σ_w ∇w ⊗ M.

    A cell's Jacobian determinant j in f adds j ∂f/∂j I to S1. On the boundary, f I becomes f P with P = I − n ⊗ n, and
    the normal n in f adds −n ⊗ P ∂f/∂n.
    """
    x = fd.SpatialCoordinate(mesh)
    normal = fd.FacetNormal(mesh)
    determinant = JacobianDeterminant(mesh)
    f = expand_derivatives(integrand)
    nodes = list(unique_pre_traversal(f))
    _require_derivable(nodes, (x, normal if on_boundary else determinant))
    gradients = [node for node in nodes if isinstance(node, Grad)]
    quantities = [x, *gradients, *(g for g in fixed_fields if forms.uses(f, g))]
    projection = fd.Identity(len(x))
    if on_boundary:
        quantities.append(normal)
        projection -= fd.outer(normal, normal)
    variables = {quantity: ufl.variable(quantity) for quantity in quantities}
    marked = ufl.replace(f, variables)
    volume_term = f
    if determinant in set(nodes):
        variable = ufl.variable(determinant)
        volume_term += determinant * ufl.diff(ufl.replace(f, {determinant: variable}), variable)
    summands = [Summand(volume_term * projection, None)]
    for quantity, variable in variables.items():
        partial = ufl.diff(marked, variable)
        field = _field_of(quantity)
        if field is normal:
            summands.append(Summand(-fd.outer(normal, fd.dot(projection, partial)), normal))
        elif field is x or any(field is g for g in fixed_fields):
            i = fd.indices(len(quantity.ufl_shape))
            j = fd.Index()
            entry = (partial[i] if i else partial) * fd.grad(quantity)[(*i, j)]
            summands.append(Summand(fd.as_tensor(entry, (j,)), field))
        elif _order_of(quantity) == 1:
            summands += _by_gradient(field, partial)
        else:
            summands += _by_hessian(field, partial)
    expanded = [replace(summand, tensor=strip_variables(expand_derivatives(summand.tensor))) for summand in summands]
    return [summand for summand in expanded if not isinstance(summand.tensor, ufl.classes.Zero)]


def _field_of(node: Expr) -> Expr:
    """Strip all gradients off an expression."""
    return _field_of(node.ufl_operands[0]) if isinstance(node, Grad) else node


def _order_of(node: Expr) -> int:
    """Count the gradients that are applied to an expression."""
    return 1 + _order_of(node.ufl_operands[0]) if isinstance(node, Grad) else 0


def _by_gradient(field: fd.Function, partial: Expr) -> Iterator[Summand]:
    """Yield the term −Dwᵀ ∂f/∂Dw of S1, for each part w of a mixed field. `partial` is ∂f/∂Dw."""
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


def _by_hessian(field: fd.Function, partial: Expr) -> Iterator[Summand]:
    """Yield the terms −D²w (M + Mᵀ) of S1 and −∇w ⊗ M of S2. `partial` is M = ∂f/∂D²w."""
    gradient = Grad(field)
    hessian = Grad(gradient)
    *c, i, j, k = fd.indices(len(field.ufl_shape) + 3)
    yield Summand(-fd.as_tensor(hessian[(*c, i, k)] * (partial[(*c, j, k)] + partial[(*c, k, j)]), (i, j)), field, 2)
    yield Summand(-fd.as_tensor(gradient[(*c, i)] * partial[(*c, j, k)], (i, j, k)), field, 2)


def _require_derivable(nodes: Sequence[Expr], allowed: Sequence[GeometricQuantity]) -> None:
    """Refuse what the formulas do not cover: third derivatives, Piola maps, and geometry that is not `allowed`."""
    for node in nodes:
        if _order_of(node) > 2 or (isinstance(node, Grad) and not isinstance(_field_of(node), ufl.Coefficient)):
            raise InputError("S0 and S1 cannot be derived from third derivatives, which need a fourth tensor")
        if isinstance(node, GeometricQuantity) and not any(node == quantity for quantity in allowed):
            raise InputError(f"S0 and S1 cannot be derived from a form with {type(node).__name__}")
        if isinstance(node, ufl.Coefficient) and node.ufl_element().mapping() not in ("identity", "physical", "custom"):
            raise InputError("S0 and S1 cannot be derived for H(div) and H(curl) elements")
