"""Converting UFL expressions into the vector-notation trees of `nodes`.

UFL writes a scaled tensor or a matrix product with indices. `Reader` recognizes those patterns and undoes them.
"""

from contextlib import suppress

import ufl
from ufl import classes
from ufl.core.expr import Expr

from . import algebra
from .names import Names
from .nodes import Node, applied, identity, negative, number, power, product, total, zero

_LETTERS = "ijklmnrs"
_BY_CLASS = {
    classes.Sum: total,
    classes.Product: product,
    classes.Power: power,
    classes.Inner: algebra.inner,
    classes.Dot: algebra.dot,
    classes.Outer: algebra.outer,
    classes.Transposed: algebra.transposed,
    classes.Sym: algebra.sym,
    classes.Deviatoric: algebra.dev,
    classes.Trace: algebra.trace,
    classes.Inverse: algebra.inverse,
}
_RENAMED = {"determinant": "det", "list_tensor": "list", "cofactor": "cofac"}


class Reader:
    """Converts UFL expressions into nodes, with a symbol for each expression that `names` knows.

    What has no vector notation stays in index notation, under a node with the operator "indices".
    """

    def __init__(self, names: Names, dim: int) -> None:
        self._names = names
        self._dim = dim
        self._cache: dict[Expr, Node] = {}
        self._letters: dict[int, str] = {}

    def read(self, expression: Expr) -> Node:
        if expression not in self._cache:
            self._cache[expression] = self._names.symbol_of(expression) or self._compound(expression)
        return self._cache[expression]

    def _compound(self, expression: Expr) -> Node:
        """Convert an expression that has no name of its own."""
        operands = expression.ufl_operands
        match expression:
            case classes.Zero():
                return zero(expression.ufl_shape)
            case classes.ScalarValue():
                return number(float(expression))
            case classes.Identity():
                return identity(expression.ufl_shape[0])
            case classes.Conj() | classes.Real() | classes.Variable():  # these change no real value
                return self.read(operands[0])
            case classes.Indexed() if all(isinstance(index, classes.FixedIndex) for index in operands[1]):
                node = self.read(operands[0])
                for index in operands[1]:
                    node = algebra.component(node, int(index))
                return node
            case classes.ComponentTensor() | classes.IndexSum() | classes.Indexed():
                with suppress(algebra.NoRuleError):
                    return self._without_indices(expression)
                return applied("indices", [self._with_indices(expression)], expression)
        nodes = [self.read(operand) for operand in operands]
        with suppress(algebra.NoRuleError):
            return self._simplified(expression, nodes)
        name = expression._ufl_handler_name_  # noqa: SLF001
        return applied(_RENAMED.get(name, name), nodes, expression)

    def _simplified(self, expression: Expr, nodes: list[Node]) -> Node:
        """Build the node of an operator from its converted operands, or raise NoRuleError if it has no rule."""
        if type(expression) in _BY_CLASS:
            return _BY_CLASS[type(expression)](*nodes)  # type: ignore[operator]
        match expression:
            case classes.Division():
                return product(nodes[0], power(nodes[1], number(-1.0)))
            case classes.Sqrt():
                return power(nodes[0], number(0.5))
            case classes.Skew():
                return total(nodes[0], negative(algebra.sym(nodes[0])))
            case classes.NablaGrad() if nodes[0].rank == 0:
                return algebra.gradient(nodes[0], self._dim)
            case classes.Grad():
                return algebra.gradient(nodes[0], self._dim)
            case classes.NablaGrad() if nodes[0].rank == 1:
                return algebra.transposed(algebra.gradient(nodes[0], self._dim))
            case classes.Div() | classes.NablaDiv() if nodes[0].rank == 1:
                return algebra.trace(algebra.gradient(nodes[0], self._dim))
        raise algebra.NoRuleError

    def _without_indices(self, expression: Expr) -> Node:
        """Convert index notation into vector notation, or raise NoRuleError."""
        if isinstance(expression, classes.ComponentTensor):
            return self._tensor(expression.ufl_operands[0], tuple(expression.ufl_operands[1]))
        if isinstance(expression, classes.IndexSum):
            return self._tensor(expression, ())
        raise algebra.NoRuleError

    def _tensor(self, scalar: Expr, indices: tuple[classes.Index, ...]) -> Node:
        """Return the tensor T with T[indices] = `scalar`, or raise NoRuleError.

        This recognizes what UFL makes of `+`, `*` and `/` between tensors.
        """
        operands = scalar.ufl_operands
        if isinstance(scalar, classes.Indexed) and not operands[0].ufl_free_indices:
            if tuple(operands[1]) == indices:
                return self.read(operands[0])
            if len(indices) == 2 and tuple(operands[1]) == indices[::-1]:
                return algebra.transposed(self.read(operands[0]))
        if isinstance(scalar, classes.Sum):
            return total(*(self._tensor(summand, indices) for summand in operands))
        if isinstance(scalar, classes.Division):
            return product(self._tensor(operands[0], indices), power(self.read(operands[1]), number(-1.0)))
        if isinstance(scalar, classes.Product):
            for factor, rest in (operands, operands[::-1]):
                if not factor.ufl_free_indices:
                    return product(self.read(factor), self._tensor(rest, indices))
        if isinstance(scalar, classes.IndexSum) and isinstance(operands[0], classes.Product):
            # Σ_k a[i, k] b[k, j] is dot(a, b). The factor with the first free index i goes first.
            (summed,) = operands[1]
            first, second = operands[0].ufl_operands
            if indices and indices[0].count() not in first.ufl_free_indices:
                first, second = second, first
            return algebra.dot(
                self._tensor(first, (*indices[:1], summed)), self._tensor(second, (summed, *indices[1:]))
            )
        raise algebra.NoRuleError

    def _with_indices(self, expression: Expr) -> Node:
        """Convert an expression in index notation as it is, for printing only. A repeated index is summed over."""
        operands = expression.ufl_operands
        if isinstance(expression, classes.IndexSum):
            return self._with_indices(operands[0])
        if isinstance(expression, classes.ComponentTensor | classes.Indexed):
            is_entry = isinstance(expression, classes.Indexed)
            inner = self._operand(operands[0]) if is_entry else self._with_indices(operands[0])
            letters = ", ".join(map(self._letter, operands[1]))
            return applied("component" if is_entry else "as_tensor", [inner], expression, letters)
        return applied(expression._ufl_handler_name_, map(self._operand, operands), expression)  # noqa: SLF001

    def _operand(self, expression: Expr) -> Node:
        """Convert an operand within index notation. One without free indices goes back to vector notation."""
        is_plain = isinstance(expression, ufl.classes.Condition | classes.Label) or not expression.ufl_free_indices
        return self.read(expression) if is_plain else self._with_indices(expression)

    def _letter(self, index: classes.IndexBase) -> str:
        """Return the letter that stands for a free index, or the digit of a fixed one."""
        if isinstance(index, classes.FixedIndex):
            return str(int(index))
        return self._letters.setdefault(index.count(), _LETTERS[len(self._letters) % len(_LETTERS)])
