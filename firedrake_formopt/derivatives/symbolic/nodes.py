"""Expression trees in vector notation, whose constructors simplify sums, products and powers.

UFL turns a scaled tensor or a matrix product into index notation, and collects no like terms, so its own trees cannot
be read. Each node here builds its UFL expression from those of its operands, so a formula can always be evaluated.

Zero is a sum without operands, and any other number a product without operands. The factors of a product are sorted,
with its one vector or matrix, if any, last.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import IntEnum

import ufl
from ufl.core.expr import Expr

INTERFACE = "interface"  # the symbol for `fo.interface(phi)`
OVER_TIME = "over_time"  # the symbol that stands for the sum over the steps of a Transient


class Role(IntEnum):
    """What a node depends on. Factors are written in this order."""

    CONSTANT = 0
    COEFFICIENT = 1
    STATE = 2
    ADJOINT = 3


@dataclass(frozen=True)
class Node:
    """One node of a tree: an `operator` applied to `operands`, with the equivalent UFL `expression`.

    Nodes with the same `key` are equal. `label` is a symbol's name or a component's index, and `number` is the
    numerical factor of a product.
    """

    key: str
    operator: str = field(compare=False)
    operands: tuple["Node", ...] = field(compare=False)
    expression: Expr = field(compare=False)
    role: Role = field(compare=False)
    label: str = field(compare=False, default="")
    number: float = field(compare=False, default=1.0)

    @property
    def rank(self) -> int:
        return len(self.expression.ufl_shape)

    @property
    def is_zero(self) -> bool:
        return self.operator == "sum" and not self.operands

    @property
    def is_number(self) -> bool:
        return self.operator == "product" and not self.operands


def symbol(name: str, expression: Expr, role: Role) -> Node:
    """Return a leaf that is printed as `name`."""
    return Node(f"{name}#{hash(expression)}", "symbol", (), expression, role, name)


def applied(operator: str, operands: Iterable[Node], expression: Expr, label: str = "", number: float = 1.0) -> Node:
    """Return the node for an operator and its operands as they are given, without simplifying."""
    operands = tuple(operands)
    key = f"{operator}{label}({number:.12g},{','.join(operand.key for operand in operands)})"
    role = max((operand.role for operand in operands), default=Role.CONSTANT)
    return Node(key, operator, operands, expression, role, label, number)


def zero(shape: tuple[int, ...] = ()) -> Node:
    return applied("sum", (), ufl.zero(*shape))


def number(value: float) -> Node:
    return applied("product", (), ufl.as_ufl(value), number=value) if value else zero()


def identity(dim: int) -> Node:
    return applied("identity", (), ufl.Identity(dim), str(dim))


def in_order(nodes: Iterable[Node]) -> list[Node]:
    """Sort factors as they are written: the sum over time first, then by rank, by role and by length."""
    return sorted(nodes, key=lambda node: (node.label != OVER_TIME, node.rank, node.role, len(node.key), node.key))


def factors_of(node: Node) -> tuple[float, tuple[Node, ...]]:
    """Return the numerical factor and the other factors of a node, which need not be a product."""
    return (node.number, node.operands) if node.operator == "product" else (1.0, (node,))


def summands_of(node: Node) -> tuple[Node, ...]:
    """Return the terms of a sum, or any other node as the only term."""
    return node.operands if node.operator == "sum" else (node,)


def total(*nodes: Node) -> Node:
    """Return the sum of the nodes, with like terms collected."""
    coefficients: dict[tuple[Node, ...], float] = {}
    for summand in (summand for node in nodes for summand in summands_of(node)):
        value, factors = factors_of(summand)
        so_far = coefficients.get(factors, 0.0)
        coefficients[factors] = 0.0 if math.isclose(so_far, -value) else so_far + value
    summands = [product(number(value), *factors) for factors, value in coefficients.items() if value]
    if len(summands) < 2:
        return summands[0] if summands else zero(nodes[0].expression.ufl_shape)
    summands.sort(key=lambda summand: (summand.number < 0, summand.role, summand.key))
    return applied("sum", summands, sum((term.expression for term in summands[1:]), summands[0].expression))


def product(*nodes: Node) -> Node:
    """Return the product of scalars and at most one tensor, with equal factors collected into powers."""
    if any(node.is_zero for node in nodes):
        return zero(max((node.expression.ufl_shape for node in nodes), key=len))
    value = 1.0
    exponents: dict[Node, float] = {}
    for node in nodes:
        coefficient, parts = factors_of(node)
        value *= coefficient
        for part in parts:
            is_power = part.operator == "power" and part.operands[1].is_number
            base = part.operands[0] if is_power else part
            exponents[base] = exponents.get(base, 0.0) + (part.operands[1].number if is_power else 1.0)
    factors = in_order(_power(base, exponent) for base, exponent in exponents.items() if exponent)
    if len(factors) == 1 and value == 1:
        return factors[0]
    if len(factors) == 1 and factors[0].operator == "sum" and value == -1:
        return total(*(product(number(value), summand) for summand in factors[0].operands))
    expression = math.prod((factor.expression for factor in factors), start=ufl.as_ufl(value))
    return applied("product", factors, expression, number=value)


def _power(base: Node, exponent: float) -> Node:
    """Return base**exponent for a numerical exponent, without distributing it over a product."""
    if exponent == 1:
        return base
    plain = int(exponent) if exponent.is_integer() else exponent
    return applied("power", (base, number(exponent)), base.expression**plain)


def power(base: Node, exponent: Node) -> Node:
    """Return base**exponent. An integer exponent is distributed over the factors of the base."""
    if exponent.is_zero:
        return number(1.0)
    if not exponent.is_number:
        return applied("power", (base, exponent), base.expression**exponent.expression)
    if not float(exponent.number).is_integer():  # (a b)^½ is not a^½ b^½ for negative a and b
        return applied("root", (base, exponent), base.expression**exponent.number)
    value, factors = factors_of(base)
    return product(number(value**exponent.number), *(_power(factor, float(exponent.number)) for factor in factors))


def negative(node: Node) -> Node:
    return product(number(-1.0), node)


def split_scalar(tensor: Node) -> tuple[Node, Node]:
    """Split a vector or matrix into its scalar factor and the rest."""
    value, factors = factors_of(tensor)
    return product(number(value), *factors[:-1]), factors[-1]


def factored(node: Node) -> Node:
    """Draw the common factors out of a sum, first the one that saves the most writing."""
    if node.operator != "sum" or node.is_zero:
        return node
    counts: dict[Node, int] = {}
    for summand in node.operands:
        for factor in factors_of(summand)[1]:
            counts[factor] = counts.get(factor, 0) + 1
    shared = [factor for factor, count in counts.items() if count > 1]
    if not shared:
        return node
    common = max(shared, key=lambda factor: (counts[factor] - 1) * _length(factor))
    with_factor = []
    without_factor = [zero(node.expression.ufl_shape)]
    for summand in node.operands:
        value, factors = factors_of(summand)
        if common in factors:
            with_factor.append(product(number(value), *(factor for factor in factors if factor != common)))
        else:
            without_factor.append(summand)
    if all(summand.number < 0 for summand in with_factor):
        with_factor = [negative(summand) for summand in with_factor]
        return total(product(number(-1.0), common, factored(total(*with_factor))), factored(total(*without_factor)))
    return total(product(common, factored(total(*with_factor))), factored(total(*without_factor)))


def _length(node: Node) -> int:
    """Count the nodes of a tree."""
    return 1 + sum(map(_length, node.operands))
