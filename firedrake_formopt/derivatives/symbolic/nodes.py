"""Expression trees in vector notation, whose constructors simplify.

UFL turns a scaled tensor or a matrix product into index notation, and collects no like terms, so its own trees cannot
be read. Each node here builds its UFL expression from those of its operands, so a formula can always be evaluated.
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
    """Nodes with the same `key` are equal. `number` is the numerical factor of a product."""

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
    return Node(f"{name}#{hash(expression)}", "symbol", (), expression, role, name)


def applied(operator: str, operands: Iterable[Node], expression: Expr, label: str = "", number: float = 1.0) -> Node:
    """A node as it is given, without simplifying."""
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
    return sorted(nodes, key=lambda node: (node.label != OVER_TIME, node.rank, node.role, len(node.key), node.key))


def factors_of(node: Node) -> tuple[float, tuple[Node, ...]]:
    return (node.number, node.operands) if node.operator == "product" else (1.0, (node,))


def summands_of(node: Node) -> tuple[Node, ...]:
    return node.operands if node.operator == "sum" else (node,)


def total(*nodes: Node) -> Node:
    """The sum, with like terms collected."""
    numbers: dict[tuple[Node, ...], float] = {}
    for summand in (summand for node in nodes for summand in summands_of(node)):
        value, factors = factors_of(summand)
        known = numbers.get(factors, 0.0)
        numbers[factors] = 0.0 if math.isclose(known, -value) else known + value
    summands = [product(number(value), *factors) for factors, value in numbers.items() if value]
    if len(summands) < 2:
        return summands[0] if summands else zero(nodes[0].expression.ufl_shape)
    summands.sort(key=lambda summand: (summand.number < 0, summand.role, summand.key))
    return applied("sum", summands, sum((each.expression for each in summands[1:]), summands[0].expression))


def product(*nodes: Node) -> Node:
    """Of scalars and at most one tensor."""
    if any(node.is_zero for node in nodes):
        return zero(max((node.expression.ufl_shape for node in nodes), key=len))
    value = 1.0
    exponents: dict[Node, float] = {}
    for node in nodes:
        own, parts = factors_of(node)
        value *= own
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
    if exponent == 1:
        return base
    plain = int(exponent) if exponent.is_integer() else exponent
    return applied("power", (base, number(exponent)), base.expression**plain)


def power(base: Node, exponent: Node) -> Node:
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
    """The scalar factor of a vector or matrix, and the rest."""
    value, factors = factors_of(tensor)
    return product(number(value), *factors[:-1]), factors[-1]


def factored(node: Node) -> Node:
    """A sum with its common factors drawn out, the one that saves the most writing first."""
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
    inside = []
    outside = [zero(node.expression.ufl_shape)]
    for summand in node.operands:
        value, factors = factors_of(summand)
        if common in factors:
            inside.append(product(number(value), *(factor for factor in factors if factor != common)))
        else:
            outside.append(summand)
    if all(summand.number < 0 for summand in inside):
        inside = [negative(summand) for summand in inside]
        return total(product(number(-1.0), common, factored(total(*inside))), factored(total(*outside)))
    return total(product(common, factored(total(*inside))), factored(total(*outside)))


def _length(node: Node) -> int:
    return 1 + sum(map(_length, node.operands))
