"""The shape-derivative tensors of one term of an integrand, in vector notation, by reverse-mode differentiation.

The derivative of ∫ f along a velocity θ is ∫ S0·θ + S1:Dθ + S2⋮D²θ. With fields w that move with the mesh, and data g
that are fixed in space, such as x,

    S0 = Σ_g Dgᵀ ∂f/∂g,    S1 = f I − Σ_w (Dwᵀ ∂f/∂Dw + 2 D²w sym ∂f/∂D²w),    S2 = −Σ_w ∇w ⊗ ∂f/∂D²w.

A `seed` is the derivative of f by a node of its tree, which the chain rule carries from the root to the leaves. The
result is for display; `derivatives.tensors` derives the same tensors in UFL's index notation. The trees are those of
`nodes`: `total` and `product` add and multiply them, `factored` draws out common factors, and `applied` builds any
other node. The interface's density δ = δ(φ)|∇φ|, with the normal n, adds −δ ∂f/∂δ n ⊗ n to S1.
"""

from collections.abc import Iterator, Sequence

import firedrake as fd
import ufl
from ufl.algorithms import extract_coefficients
from ufl.corealg.traversal import unique_pre_traversal

from ...levelset.field import gradient_norm
from . import algebra, nodes
from .algebra import NoRuleError, dot, inner, outer, transposed
from .nodes import Node, applied, factored, identity, negative, number, power, product, total, zero


def tensors_of(term: Node, fixed_fields: Sequence[fd.Function], dim: int) -> list[Node]:
    """Return S0, S1, and S2 if there is one. Raise NoRuleError if vector notation cannot differentiate the term."""
    partials: dict[Node, Node] = {}
    for quantity, partial in _partials(term, number(1.0), fixed_fields):
        partials[quantity] = total(partials[quantity], partial) if quantity in partials else partial
    S0 = zero((dim,))
    S1 = product(term, identity(dim))
    S2 = zero((dim, dim, dim))
    for quantity, partial in partials.items():
        if partial.is_zero:
            continue
        if _is_data(quantity, fixed_fields):
            S0 = total(S0, _contracted(factored(partial), algebra.gradient(quantity, dim)))
        elif quantity.label == nodes.INTERFACE:
            normal = _normal_within(quantity)
            S1 = total(S1, negative(product(factored(partial), quantity, outer(normal, normal))))
        elif _is_hessian(quantity):
            (gradient,) = quantity.operands
            moment = factored(partial)
            S1 = total(S1, product(number(-2.0), dot(quantity, _symmetric_part(moment))))
            for summand in nodes.summands_of(moment):
                scalar, matrix = nodes.split_scalar(summand)
                expression = ufl.outer(gradient.expression, matrix.expression)
                S2 = total(S2, negative(product(scalar, applied("outer", (gradient, matrix), expression))))
        elif quantity.rank == 1:
            S1 = total(S1, negative(outer(quantity, factored(partial))))
        else:
            S1 = total(S1, negative(dot(transposed(quantity), factored(partial))))
    return [S0, S1] if S2.is_zero else [S0, S1, S2]


def _normal_within(density: Node) -> Node:
    """Return the symbol for the normal ∇φ/|∇φ|, given the density δ(φ)|∇φ| of the interface."""
    (gradient,) = ufl.algorithms.extract_type(density.expression, ufl.classes.Grad)
    return nodes.symbol("n", gradient / gradient_norm(gradient.ufl_operands[0]), nodes.Role.COEFFICIENT)


def _is_hessian(node: Node) -> bool:
    """Tell whether a node is the second derivative of a scalar."""
    inner_node = node.operands[0] if node.operator == "grad" else node
    return node.rank == 2 and inner_node is not node and inner_node.operator == "grad"


def _symmetric_part(matrix: Node) -> Node:
    """Return sym of a matrix, term by term, without writing it around a Hessian."""
    parts = [nodes.split_scalar(summand) for summand in nodes.summands_of(matrix)]
    return total(*(product(scalar, term if _is_hessian(term) else algebra.sym(term)) for scalar, term in parts))


def _is_data(node: Node, fixed_fields: Sequence[fd.Function]) -> bool:
    """Tell whether a node depends only on x and on fields that are fixed in space."""
    geometry = ufl.algorithms.extract_type(node.expression, ufl.classes.GeometricQuantity)
    is_fixed = all(any(field is g for g in fixed_fields) for field in extract_coefficients(node.expression))
    return is_fixed and all(isinstance(quantity, ufl.SpatialCoordinate) for quantity in geometry)


def _depends_on_the_mesh(node: Node, fixed_fields: Sequence[fd.Function]) -> bool:
    """Tell whether a node changes as the mesh moves: whether it has a derivative, geometry or a fixed field."""
    return any(
        isinstance(part, ufl.classes.Derivative | ufl.classes.GeometricQuantity) or any(part is g for g in fixed_fields)
        for part in unique_pre_traversal(node.expression)
    )


def _contracted(partial: Node, gradient: Node) -> Node:
    """Return the vector with the entries Σ partial[...] gradient[..., k]."""
    if partial.rank < 2:
        return dot(partial, gradient) if partial.rank else product(partial, gradient)
    *summed, free = ufl.indices(gradient.rank)
    entry = partial.expression[tuple(summed)] * gradient.expression[(*summed, free)]
    return applied("contraction", (partial, gradient), ufl.as_tensor(entry, (free,)))


def _partials(node: Node, seed: Node, fixed_fields: Sequence[fd.Function]) -> Iterator[tuple[Node, Node]]:
    """Yield the data and the gradients within a node, each with a summand of the term's derivative by it.

    `seed` is the term's derivative by the node.
    """
    if seed.is_zero or not _depends_on_the_mesh(node, fixed_fields):
        return
    is_gradient = node.operator == "grad" and node.operands[0].operator == "symbol" and node.rank <= 2
    is_hessian = _is_hessian(node) and node.operands[0].operands[0].operator == "symbol"
    if is_gradient or is_hessian or node.label == nodes.INTERFACE or _is_data(node, fixed_fields):
        yield node, seed
        return
    for operand, partial in _by_operands(node, seed):
        yield from _partials(operand, partial, fixed_fields)


def _by_operands(node: Node, seed: Node) -> list[tuple[Node, Node]]:
    """Take one step of the chain rule: return each operand of a node with its seed."""
    operands = node.operands
    match node.operator, operands:
        case "sum", _:
            return [(operand, seed) for operand in operands]
        case "product", _:
            return [(operand, _by_factor(node, operand, seed)) for operand in operands]
        case "list", _:
            return [(operand, algebra.component(seed, k)) for k, operand in enumerate(operands)]
        case (("power" | "root"), (base, exponent)):
            by_base = product(seed, exponent, power(base, total(exponent, number(-1.0))))
            if exponent.is_number:
                return [(base, by_base)]
            return [(base, by_base), (exponent, product(seed, node, _function("ln", base)))]
        case "inner", (a, b):
            return [(a, product(seed, b)), (b, product(seed, a))]
        case "outer", (a, b) if node.rank == 2:
            return [(a, dot(seed, b)), (b, dot(transposed(seed), a))]
        case "dot", (a, b) if max(a.rank, b.rank) == 2:
            by_a = outer(seed, b) if b.rank == 1 else dot(seed, transposed(b))
            return [(a, by_a), (b, dot(transposed(a), seed))]
        case "conditional", (condition, a, b):
            one = number(1.0)
            holds = applied("conditional", (condition, one, zero()), ufl.conditional(condition.expression, 1.0, 0.0))
            return [(a, product(holds, seed)), (b, product(total(one, negative(holds)), seed))]
        case _, (a,):
            return [(a, _by_only_operand(node, a, seed))]
    raise NoRuleError


def _by_factor(node: Node, factor: Node, seed: Node) -> Node:
    """Return the seed of one factor of a product."""
    others = product(number(node.number), *(operand for operand in node.operands if operand != factor))
    return product(others, seed) if factor.rank else inner(others, seed)


def _by_only_operand(node: Node, a: Node, seed: Node) -> Node:
    """Return the seed of the operand `a` of a unary operation."""
    match node.operator:
        case "transposed":
            return transposed(seed)
        case "sym":
            return algebra.sym(seed)
        case "dev":
            return algebra.dev(seed)
        case "tr":
            return product(seed, identity(a.expression.ufl_shape[0]))
        case "det":
            return product(seed, node, transposed(algebra.inverse(a)))
        case "inv":
            return negative(dot(transposed(node), dot(seed, transposed(node))))
        case "component":
            return outer(algebra.unit_vector(int(node.label), a.expression.ufl_shape[0]), seed)
        case "exp":
            return product(seed, node)
        case "ln":
            return product(seed, power(a, number(-1.0)))
        case "sin":
            return product(seed, _function("cos", a))
        case "cos":
            return negative(product(seed, _function("sin", a)))
        case "tanh":
            return product(seed, total(number(1.0), negative(product(node, node))))
        case "abs" if node.rank == 0:
            return product(seed, _function("sign", a))
    raise NoRuleError


def _function(name: str, operand: Node) -> Node:
    """Apply the UFL function with this name, such as "cos", to a node."""
    return applied(name, [operand], getattr(ufl, name)(operand.expression))
