"""The integrands of a model's forms in each of the two phases, as scalar formulas in the fields' values and slopes."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from scipy.special import erf
from ufl import classes
from ufl.algorithms import expand_derivatives, extract_arguments, extract_coefficients

from ..algebra.forms import Expr
from ..formulation.measures import parts_of
from ..levelset.field import LevelSet
from .scalars import Graph, Scalar, Term

_FUNCTIONS = {
    classes.Sum: np.add, classes.Product: np.multiply, classes.Division: np.divide, classes.Power: np.power,
    classes.Abs: np.abs, classes.Sqrt: np.sqrt, classes.Exp: np.exp, classes.Ln: np.log, classes.Erf: erf,
    classes.Sin: np.sin, classes.Cos: np.cos, classes.Tan: np.tan,
    classes.Sinh: np.sinh, classes.Cosh: np.cosh, classes.Tanh: np.tanh,
    classes.Asin: np.arcsin, classes.Acos: np.arccos, classes.Atan: np.arctan, classes.Atan2: np.arctan2,
    classes.LT: np.less, classes.LE: np.less_equal, classes.GT: np.greater, classes.GE: np.greater_equal,
    classes.EQ: np.equal, classes.NE: np.not_equal, classes.NotCondition: np.logical_not,
    classes.AndCondition: np.logical_and, classes.OrCondition: np.logical_or, classes.Conditional: np.where,
}  # fmt: skip


def on_interface(rule: Callable[[np.ndarray], np.ndarray], dim: int) -> bool:
    """Whether a cell-wise field of φ vanishes in both phases, as the density of the interface does."""
    return not rule(np.outer((-1.0, 1.0), np.ones(dim + 1))).any()


class Leaf(NamedTuple):
    """One entry of a field's derivative of some order. `entry` ends with the directions of the derivatives."""

    field: Expr
    entry: tuple[int, ...]
    order: int

    def expression(self) -> ufl.core.expr.Expr:
        result = self.field
        for _ in range(self.order):
            result = ufl.grad(result)
        return result[self.entry] if self.entry else result


class Densities:
    """Turns UFL into terms of one graph. `leaves` says what each symbol stands for."""

    def __init__(self, phi: LevelSet) -> None:
        self.graph = Graph()
        self._phi = phi
        self.leaves: dict[Term, Leaf] = {}
        self._regions: dict[int, fd.Function] = {}

    def symbol(self, field: Expr, entry: tuple[int, ...] = (), order: int = 0) -> Term:
        symbol = self.graph.symbol(leaf := Leaf(field, entry, order))
        self.leaves[symbol] = leaf
        return symbol

    def of(self, form: ufl.Form, levels: Iterable[float]) -> list[Scalar]:
        """The integrand over the cells, where φ is constant, for each of the given values of φ."""
        cells = [i for i in form.integrals() if i.integral_type() == "cell"]
        parts = [(self._region(i.subdomain_id()), expand_derivatives(i.integrand())) for i in cells]
        return [
            self.graph.sum(self.graph(np.multiply, region, reader.read(f, (), {})) for region, f in parts)
            for reader in (_Reader(self, self._phase(level)) for level in levels)
        ]

    def _phase(self, level: float) -> dict[Expr, float]:
        cell = np.full((1, self._phi.scales.dim + 1), level)
        return {self._phi: level, **{field: float(rule(cell).flat[0]) for rule, field in self._phi.derived.items()}}

    def _region(self, subdomain: Any) -> Scalar:
        if isinstance(subdomain, str):
            return 1.0
        mesh = self._phi.mesh
        tags = [int(tag) for tag in parts_of(subdomain)]
        for tag in tags:
            if tag not in self._regions:
                self._regions[tag] = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
                self._regions[tag].interpolate(fd.Constant(1.0), subset=mesh.cell_subset(tag))
        return self.graph.sum(self.symbol(self._regions[tag]) for tag in tags)


class _Reader:
    """Writes out the index notation of expressions in which the fields of `given` are constants."""

    def __init__(self, densities: Densities, given: dict[Expr, float]) -> None:
        self._densities = densities
        self._graph = densities.graph
        self._given = given
        self._known: dict[Expr, Scalar] = {}

    def read(self, node: Expr, entry: tuple[int, ...], indices: dict[int, int]) -> Scalar:
        free = () if isinstance(node, classes.Condition) else node.ufl_free_indices
        key = (id(node), entry, *(indices[i] for i in free))
        if key not in self._known:
            self._known[key] = self._read(node, entry, indices)
        return self._known[key]

    def _read(self, node: Expr, entry: tuple[int, ...], indices: dict[int, int]) -> Scalar:
        graph = self._graph
        operands = node.ufl_operands
        match node:
            case classes.Zero() | classes.Imag():
                return 0.0
            case classes.ScalarValue():
                return float(node)
            case classes.Identity() | classes.PermutationSymbol():
                return float(node[entry])
            case classes.Terminal() | classes.Grad():
                order = 0
                while isinstance(node, classes.Grad):
                    node = node.ufl_operands[0]
                    order = order + 1
                if node in self._given:
                    return 0.0 if order else self._given[node]
                return self._densities.symbol(node, entry, order)
            case classes.Variable() | classes.Conj() | classes.Real():
                return self.read(operands[0], entry, indices)
            case classes.Indexed():
                chosen = (int(i) if isinstance(i, classes.FixedIndex) else indices[i.count()] for i in operands[1])
                return self.read(operands[0], tuple(chosen), indices)
            case classes.ComponentTensor():
                bound = {i.count(): k for i, k in zip(operands[1], entry, strict=True)}
                return self.read(operands[0], (), indices | bound)
            case classes.ListTensor():
                return self.read(operands[entry[0]], entry[1:], indices)
            case classes.IndexSum():
                i = operands[1][0].count()
                return graph.sum(self.read(operands[0], entry, indices | {i: k}) for k in range(node.dimension()))
            case classes.MinValue() | classes.MaxValue():
                a, b = self._operands(node, entry, indices)
                return graph(np.where, graph(np.less if isinstance(node, classes.MinValue) else np.greater, a, b), a, b)
        if type(node) in _FUNCTIONS:
            return graph(_FUNCTIONS[type(node)], *self._operands(node, entry, indices))
        if node.ufl_free_indices or extract_coefficients(node) or extract_arguments(node):
            raise NotImplementedError(f"it has {type(node).__name__} of a field")
        return self._densities.symbol(node, entry)  # a function of x alone, which Firedrake can evaluate

    def _operands(self, node: Expr, entry: tuple[int, ...], indices: dict[int, int]) -> Iterator[Scalar]:
        for operand in node.ufl_operands:
            scalar = isinstance(operand, classes.Condition) or not operand.ufl_shape
            yield self.read(operand, () if scalar else entry, indices)
