"""Converting the integrands of UFL forms, in each of the two phases, into scalar expressions of a `scalars.Graph`.

The topological derivative evaluates integrands at strains that no Function holds, and differentiates them by those. So
each component of a field or of its derivatives becomes an independent symbol, and the level set φ, with all that is
derived from it, becomes a constant of the phase.

A `Term` is a symbol or a NumPy function of other terms, and a `Scalar` is a term or a number. Calling the graph builds
one. The fields derived from φ, such as the volume fraction, are in `phi.derived`, each under its "rule": the function
that computes it from φ at the cells' corners, an array (cells, dim + 1).
"""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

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
    """Tell whether the cell-wise field of φ with this `rule` vanishes in both phases, as the interface density does."""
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
    """Converts forms into terms of one graph. `leaves` says which entry of which field each symbol stands for."""

    def __init__(self, phi: LevelSet) -> None:
        self.graph = Graph()
        self._phi = phi
        self.leaves: dict[Term, Leaf] = {}
        self._regions: dict[int, fd.Function] = {}

    def symbol(self, field: Expr, entry: tuple[int, ...] = (), order: int = 0) -> Term:
        """Return the symbol for one entry of a field's derivative of the given order."""
        leaf = Leaf(field, entry, order)
        symbol = self.graph.symbol(leaf)
        self.leaves[symbol] = leaf
        return symbol

    def of(self, form: ufl.Form, levels: Iterable[float]) -> list[Scalar]:
        """Return the integrand of a form's cell integrals, once for each constant value of φ in `levels`."""
        cells = [i for i in form.integrals() if i.integral_type() == "cell"]
        parts = [(self._region(i.subdomain_id()), expand_derivatives(i.integrand())) for i in cells]
        readers = (_Reader(self, self._phase(level)) for level in levels)
        return [
            self.graph.sum(self.graph(np.multiply, region, reader.read(f, (), {})) for region, f in parts)
            for reader in readers
        ]

    def _phase(self, level: float) -> dict[Expr, float]:
        """Return the values of φ and of its derived fields in a cell where φ is constant at `level`."""
        cell = np.full((1, self._phi.scales.dim + 1), level)
        return {self._phi: level, **{field: float(rule(cell).flat[0]) for rule, field in self._phi.derived.items()}}

    def _region(self, subdomain: str | int | tuple[int, ...]) -> Scalar:
        """Return the indicator of a measure's subdomain: 1 for the whole mesh, or else a sum of symbols."""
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
    """Expands UFL's index notation into scalar terms. The fields of `given` are replaced by those constants."""

    def __init__(self, densities: Densities, given: dict[Expr, float]) -> None:
        self._densities = densities
        self._graph = densities.graph
        self._given = given
        self._cache: dict[tuple, Scalar] = {}  # by node, entry and the values of the free indices

    def read(self, node: Expr, entry: tuple[int, ...], indices: dict[int, int]) -> Scalar:
        """Return component `entry` of an expression. `indices` has the values of its free indices, by their number."""
        free = () if isinstance(node, classes.Condition) else node.ufl_free_indices
        key = (id(node), entry, *(indices[i] for i in free))
        if key not in self._cache:
            self._cache[key] = self._read(node, entry, indices)
        return self._cache[key]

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
                comparison = np.less if isinstance(node, classes.MinValue) else np.greater
                return graph(np.where, graph(comparison, a, b), a, b)
        if type(node) in _FUNCTIONS:
            return graph(_FUNCTIONS[type(node)], *self._operands(node, entry, indices))
        if node.ufl_free_indices or extract_coefficients(node) or extract_arguments(node):
            raise NotImplementedError(f"it has {type(node).__name__} of a field")
        return self._densities.symbol(node, entry)  # a function of x alone, which Firedrake can evaluate

    def _operands(self, node: Expr, entry: tuple[int, ...], indices: dict[int, int]) -> Iterator[Scalar]:
        for operand in node.ufl_operands:
            scalar = isinstance(operand, classes.Condition) or not operand.ufl_shape
            yield self.read(operand, () if scalar else entry, indices)
