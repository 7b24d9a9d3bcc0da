"""A Lagrangian as the terms that the model's author wrote, and its shape-derivative tensors as readable formulas.

The tensors are those of dJ(θ) = ∫ S0·θ + S1:Dθ + S2⋮D²θ. `ShapeDerivative.latex` prints them through `formulas_of`, and
the cross-check's diagnosis works with the single terms.

A `Node` is an expression tree in vector notation, and a `Reader` makes one from UFL, with the model's own names. A
node's `Role` is the highest among its leaves, in the order constant, coefficient, state, adjoint. `variables` are the
local variables of the model's methods, from which the names come.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import firedrake as fd
import ufl
from ufl.core.expr import Expr

from ...formulation.formulas import value_of
from ..lagrangian import Lagrangian
from ..tensors import summands_of as derived_summands
from . import algebra, nodes
from .differentiation import tensors_of
from .names import Names, Variables
from .nodes import Node, Role, applied, factored, identity, negative, number, product, total, zero
from .printing import latex_of
from .reading import Reader


@dataclass(frozen=True)
class Term:
    """One summand of a Lagrangian: `weight` times `integrand`, over the cells or facets with the tags `region`.

    `where` names its origin, as "the cost" or "state 0".
    """

    integrand: Node
    where: str
    weight: Expr
    region: str | int | tuple[int, ...]

    def multiplied_out(self) -> list["Term"]:
        """Split the term at its outermost sum in the states or adjoints, or else at one in the data."""
        parts = _multiplied_out(self.integrand, Role.STATE)
        if len(parts) == 1:
            parts = _multiplied_out(self.integrand, Role.COEFFICIENT)
        return [replace(self, integrand=part) for part in parts]


def terms_of(
    lagrangian: Lagrangian,
    reader: Reader,
    integral_type: str = "cell",
    own_terms: Callable[[ufl.Form], ufl.Form] = lambda form: form,
) -> list[Term]:
    """List the summands of a Lagrangian's integrals of one type. `own_terms` is applied to each form first."""
    return [
        Term(summand, part.where, part.weight, integral.subdomain_id())
        for part in lagrangian.written
        for integral in own_terms(part.form()).integrals_by_type(integral_type)
        for summand in nodes.summands_of(reader.read(integral.integrand()))
    ]


def _multiplied_out(node: Node, least: Role) -> Sequence[Node]:
    """Distribute products over the first sum whose role is at least `least`, and return the summands."""
    if node.role < least:
        return [node]
    if node.operator == "sum":
        return node.operands
    builders: dict[str, Callable[..., Node]] = {
        "product": lambda *factors: product(number(node.number), *factors),
        "inner": algebra.inner,
        "dot": algebra.dot,
    }
    rebuild = builders.get(node.operator)
    for k, operand in enumerate(node.operands if rebuild else ()):
        parts = _multiplied_out(operand, least)
        if rebuild and len(parts) > 1:
            return [rebuild(*node.operands[:k], part, *node.operands[k + 1 :]) for part in parts]
    return [node]


class Formulas(str):
    """LaTeX, which a notebook shows typeset."""

    __slots__ = ()

    def _repr_latex_(self) -> str:
        return f"$${self}$$"


def simplified_tensors(lagrangian: Lagrangian, variables: Variables) -> list[Node]:
    """Return S0, S1, and S2 if there is one, of a Lagrangian's cell integrals, with common factors drawn out."""
    formulation = lagrangian.formulation
    dim = formulation.dim
    reader = Reader(Names(formulation, lagrangian.P, variables), dim)
    tensors = [zero((dim,) * rank) for rank in (1, 2, 3)]
    for term in terms_of(lagrangian, reader):
        integrand = product(_weight_of(term, reader), term.integrand)
        try:
            parts = list(tensors_of(integrand, formulation.fixed_fields, dim))
        except algebra.NoRuleError:
            parts = list(_with_partial_derivatives(integrand, reader, formulation.mesh, formulation.fixed_fields))
        for part in parts:
            tensors[part.rank - 1] = total(tensors[part.rank - 1], part)
    return [factored(tensor) for tensor in tensors if tensor.rank < 3 or not tensor.is_zero]


def _weight_of(term: Term, reader: Reader) -> Node:
    """Convert a term's weight into a node, without its factors that equal 1."""
    factors = term.weight.ufl_operands if isinstance(term.weight, ufl.classes.Product) else [term.weight]
    return product(number(1.0), *(reader.read(factor) for factor in factors if value_of(factor) != 1))


def _with_partial_derivatives(
    integrand: Node, reader: Reader, mesh: fd.MeshGeometry, fixed_fields: Sequence[fd.Function]
) -> Iterator[Node]:
    """Yield the summands of the tensors of a term that vector notation cannot differentiate.

    UFL's derivatives of the integrand f stand in them unexpanded. With w for each field that moves with the mesh,

        S0 = ∂f/∂x,    S1 = f I − Σ_w (Dwᵀ ∂f/∂Dw + 2 D²w sym ∂f/∂D²w),    S2 = −Σ_w ∇w ⊗ ∂f/∂D²w.

    A summand's `order` is the number of its tensor, and `by` is its w, or None for f I.
    """
    dim = mesh.geometric_dimension
    by_x = ufl.zero(dim)
    for summand in derived_summands(integrand.expression, mesh, fixed_fields):
        if summand.order == 0:
            by_x += summand.tensor
        elif summand.by is None:
            is_plain = not ufl.algorithms.extract_type(integrand.expression, ufl.classes.JacobianDeterminant)
            yield product(integrand, identity(dim)) if is_plain else reader.read(summand.tensor)
        else:
            gradient = algebra.gradient(reader.read(summand.by), dim)
            by = gradient if summand.derivatives == 1 else algebra.gradient(gradient, dim)
            partial = applied("partial", (integrand, by), by.expression)  # only its shape is used
            if summand.derivatives == 2 and summand.order == 1:
                symmetric = applied("sym", (partial,), by.expression)
                yield product(number(-2.0), applied("dot", (by, symmetric), -summand.tensor / 2))
                continue
            first = gradient if gradient.rank != 2 else algebra.transposed(gradient)
            yield negative(applied("outer" if gradient.rank == 1 else "dot", (first, partial), -summand.tensor))
    if not isinstance(by_x, ufl.classes.Zero):
        yield applied("partial", (integrand, reader.read(fd.SpatialCoordinate(mesh))), by_x)


def formulas_of(lagrangian: Lagrangian, variables: Variables) -> Formulas:
    """Return the tensors of a Lagrangian as aligned LaTeX equations, in the names of the model's `variables`."""
    tensors = simplified_tensors(lagrangian, variables)
    lines = " \\\\\n".join(f"S_{order} &= {latex_of(tensor)}" for order, tensor in enumerate(tensors))
    return Formulas(f"\\begin{{aligned}} {lines} \\end{{aligned}}")
