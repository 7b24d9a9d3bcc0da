"""Vector and matrix operations on the expression trees of `nodes`, which simplify as they build.

Each draws scalar factors out, and applies the identities that shorten its result, such as (A B)ᵀ = Bᵀ Aᵀ and
tr(a ⊗ b) = a·b. The names are those of UFL's operators.

A `Node` has the name of its `operator`, its `operands`, and the equivalent UFL `expression`. A "product" has scalar
factors and at most one tensor, which comes last. `total` and `product` build simplified sums and products, and
`applied` builds a node without simplifying.
"""

from collections.abc import Callable

import ufl

from .nodes import Node, Role, applied, factors_of, identity, in_order, number, product, split_scalar, total, zero


class NoRuleError(Exception):
    """An expression cannot be written or differentiated in vector notation, so the caller must fall back."""


def is_symmetric(matrix: Node) -> bool:
    """Tell whether a matrix is symmetric by its construction."""
    if matrix.operator in ("sum", "dev", "inv"):
        return all(map(is_symmetric, matrix.operands))
    if matrix.operator == "product":
        return is_symmetric(matrix.operands[-1])
    if matrix.operator == "outer":
        return matrix.operands[0] == matrix.operands[1]
    if matrix.operator == "dot":
        return transposed(matrix.operands[0]) == matrix.operands[1]
    return matrix.operator in ("identity", "sym")


def _by_linearity(operation: Callable[[Node], Node], tensor: Node) -> Node | None:
    """Apply a linear operation to each term of a sum, or past a scalar factor. Return None for any other node."""
    if tensor.operator == "sum" and not tensor.is_zero:
        return total(*map(operation, tensor.operands))
    if tensor.operator == "product":
        scalar, rest = split_scalar(tensor)
        return product(scalar, operation(rest))
    return None


def transposed(matrix: Node) -> Node:
    if is_symmetric(matrix):
        return matrix
    if matrix.operator == "transposed":
        return matrix.operands[0]
    if matrix.operator == "outer":
        return outer(*matrix.operands[::-1])
    if matrix.operator == "dot":
        return dot(*map(transposed, matrix.operands[::-1]))
    return _by_linearity(transposed, matrix) or applied("transposed", [matrix], matrix.expression.T)


def sym(matrix: Node) -> Node:
    """Return the symmetric part (A + Aᵀ)/2."""
    if is_symmetric(matrix):
        return matrix
    if matrix.operator == "transposed":
        return sym(matrix.operands[0])
    return _by_linearity(sym, matrix) or applied("sym", [matrix], ufl.sym(matrix.expression))


def dev(matrix: Node) -> Node:
    """Return the deviatoric, trace-free part."""
    if matrix.operator == "dev" or matrix.is_zero:
        return matrix
    if matrix.operator == "identity":
        return zero(matrix.expression.ufl_shape)
    return _by_linearity(dev, matrix) or applied("dev", [matrix], ufl.dev(matrix.expression))


def trace(matrix: Node) -> Node:
    if matrix.is_zero or matrix.operator == "dev":
        return zero()
    if matrix.operator == "identity":
        return number(matrix.expression.ufl_shape[0])
    if matrix.operator in ("sym", "transposed"):
        return trace(matrix.operands[0])
    if matrix.operator == "outer":
        return inner(*matrix.operands)
    return _by_linearity(trace, matrix) or applied("tr", [matrix], ufl.tr(matrix.expression))


def inverse(matrix: Node) -> Node:
    return applied("inv", [matrix], ufl.inv(matrix.expression))


def inner(a: Node, b: Node) -> Node:
    """Return the full contraction of two tensors of one shape."""
    if a.rank == 0:
        return product(a, b)
    if a.is_zero or b.is_zero:
        return zero()
    a_factor, a = split_scalar(a)
    b_factor, b = split_scalar(b)
    if a.operator == "identity" or b.operator == "identity":
        return product(a_factor, b_factor, trace(b if a.operator == "identity" else a))
    a, b = in_order([a, b])
    return product(a_factor, b_factor, applied("inner", (a, b), ufl.inner(a.expression, b.expression)))


def outer(a: Node, b: Node) -> Node:
    """Return a ⊗ b for two vectors, or the product if one is a scalar."""
    if a.rank == 0 or b.rank == 0:
        return product(a, b)
    if (a.rank, b.rank) != (1, 1):
        raise NoRuleError
    a_factor, a = split_scalar(a)
    b_factor, b = split_scalar(b)
    return product(a_factor, b_factor, applied("outer", (a, b), ufl.outer(a.expression, b.expression)))


def dot(a: Node, b: Node) -> Node:
    """Contract the last index of `a` with the first of `b`. A vector times a matrix is written as Bᵀ a."""
    if max(a.rank, b.rank) > 2:
        raise NoRuleError
    if a.rank == b.rank < 2:
        return inner(a, b)
    if a.rank == 1:
        return dot(transposed(b), a)
    a_factor, a = split_scalar(a)
    b_factor, b = split_scalar(b)
    if a.operator == "identity" or b.operator == "identity":
        rest = b if a.operator == "identity" else a
    elif b.operator == "outer":
        rest = outer(dot(a, b.operands[0]), b.operands[1])
    elif a.operator == "outer":
        rest = outer(a.operands[0], dot(a.operands[1], b))
    else:
        rest = applied("dot", (a, b), ufl.dot(a.expression, b.expression))
    return product(a_factor, b_factor, rest)


def component(tensor: Node, index: int) -> Node:
    """Return an entry of a vector, or a row of a matrix."""
    if tensor.operator == "list":
        return tensor.operands[index]
    linear = _by_linearity(lambda part: component(part, index), tensor)
    return linear or applied("component", [tensor], tensor.expression[index, ...], str(index))


def unit_vector(index: int, size: int) -> Node:
    return applied("unit", (), ufl.unit_vector(index, size), str(index))


def gradient(node: Node, dim: int) -> Node:
    """Return the gradient in `dim` dimensions, with sums split and constant factors drawn out."""
    if node.role == Role.CONSTANT:
        return zero((*node.expression.ufl_shape, dim))
    if isinstance(node.expression, ufl.SpatialCoordinate):
        return identity(dim)
    if node.operator == "sum":
        return total(*(gradient(summand, dim) for summand in node.operands))
    value, factors = factors_of(node)
    constants = [factor for factor in factors if factor.role == Role.CONSTANT and factor.rank == 0]
    varying = product(*(factor for factor in factors if factor not in constants))
    if varying == node:
        return applied("grad", [node], ufl.grad(node.expression))
    return product(number(value), *constants, gradient(varying, dim))
