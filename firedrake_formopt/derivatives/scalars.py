"""A small expression graph of scalars, differentiated symbolically and evaluated by NumPy at many points at once.

The topological derivative uses it for integrands and their first and second derivatives by the strains. Firedrake would
compile each of the hundreds of entries of such a second derivative, and compute them in every cell. Here nothing is
compiled, and an entry that is the same everywhere stays one number.

A `Scalar` is a `Term` or a plain number. `Graph` builds and differentiates terms, and `Formula` evaluates them.
"""

from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy.special import erf

NumpyFunction: TypeAlias = Callable[..., np.ndarray | float]  # acts entry by entry


@dataclass(frozen=True, eq=False, repr=False)
class Term:
    """A symbol, or a NumPy function of earlier terms. A graph holds each formula once, so equal terms are identical."""

    number: int  # in the order of creation, so operands come first
    function: NumpyFunction | None  # None for a symbol
    operands: tuple["Scalar", ...]
    symbols: frozenset["Term"]  # on which the operands depend


Scalar: TypeAlias = Term | float
Values: TypeAlias = dict[Term, np.ndarray | float]  # for each symbol, an array over the points or one number


def symbols_of(*scalars: Scalar) -> frozenset[Term]:
    """Return the symbols on which any of the scalars depend."""
    terms = [scalar for scalar in scalars if isinstance(scalar, Term)]
    return frozenset().union(*(term.symbols if term.function else (term,) for term in terms))


class Graph:
    """Builds terms, each only once, and caches their derivatives."""

    def __init__(self) -> None:
        self._terms: dict[Hashable, Term] = {}
        self._derivatives: dict[tuple[Term, Term], Scalar] = {}

    def symbol(self, key: Hashable) -> Term:
        """Return the independent variable with this key, which is created on first use."""
        return self._terms.setdefault((None, key), Term(len(self._terms), None, (), frozenset()))

    def __call__(self, function: NumpyFunction, *operands: Scalar) -> Scalar:
        """Return the term for a NumPy function of the operands, with numbers, zeros and ones folded away."""
        first = operands[0]
        last = operands[-1]
        if not any(isinstance(operand, Term) for operand in operands):
            with np.errstate(all="ignore"):
                return float(function(*operands))
        if function is np.where and (not isinstance(first, Term) or operands[1] == last):
            return operands[1] if first else last
        if function is np.add and 0 in operands:
            return last if first == 0 else first
        if (function is np.multiply and 0 in operands) or (function is np.divide and first == 0):
            return 0.0
        if function in (np.multiply, np.divide, np.power) and last == 1:
            return first
        if function is np.multiply and first == 1:
            return last
        if function is np.power and last == 0:
            return 1.0
        if function is np.power and isinstance(last, float) and last in range(2, 65):  # products are far faster
            root = self(np.power, first, last // 2)
            return self(np.multiply, self(np.multiply, root, root), first if last % 2 else 1.0)
        if (function, operands) not in self._terms:
            self._terms[function, operands] = Term(len(self._terms), function, operands, symbols_of(*operands))
        return self._terms[function, operands]

    def sum(self, scalars: Iterable[Scalar]) -> Scalar:
        """Add scalars pairwise, which keeps the recursions over the result shallow."""
        terms = list(scalars) or [0.0]
        half = len(terms) // 2
        return self(np.add, self.sum(terms[:half]), self.sum(terms[half:])) if half else terms[0]

    def derivative(self, scalar: Scalar, symbol: Term) -> Scalar:
        """Return the derivative of a scalar by a symbol, by the chain rule."""
        if not isinstance(scalar, Term) or symbol not in scalar.symbols:
            return float(scalar is symbol)
        if (scalar, symbol) not in self._derivatives:
            inner = [self.derivative(operand, symbol) for operand in scalar.operands]
            if scalar.function is np.where:
                derivative = self(np.where, scalar.operands[0], *inner[1:])
            else:
                terms = (self(np.multiply, self._partial(scalar, k), d) for k, d in enumerate(inner) if d != 0)
                derivative = self.sum(terms)
            self._derivatives[scalar, symbol] = derivative
        return self._derivatives[scalar, symbol]

    def _partial(self, f: Term, k: int) -> Scalar:
        """Return the derivative of f = f(a) or f(a, b) by its operand number k."""
        a = f.operands[0]
        b = f.operands[-1]
        other = f.operands[k - 1]

        def times(x: Scalar, y: Scalar) -> Scalar:
            return self(np.multiply, x, y)

        def one_plus_square(sign: float, x: Scalar) -> Scalar:
            """Return 1 + sign · x²."""
            return self(np.add, 1.0, times(sign, times(x, x)))

        rules: dict[object, Callable[[], Scalar]] = {
            np.add: lambda: 1.0,
            np.multiply: lambda: other,
            np.divide: lambda: self(np.divide, times(-1.0, f) if k else 1.0, b),
            np.power: lambda: times(f, self(np.log, a)) if k else times(b, self(np.power, a, self(np.add, b, -1.0))),
            np.abs: lambda: self(np.sign, a),
            np.sqrt: lambda: self(np.divide, 0.5, f),
            np.exp: lambda: f,
            np.log: lambda: self(np.divide, 1.0, a),
            np.sin: lambda: self(np.cos, a),
            np.cos: lambda: times(-1.0, self(np.sin, a)),
            np.tan: lambda: one_plus_square(1.0, f),
            np.sinh: lambda: self(np.cosh, a),
            np.cosh: lambda: self(np.sinh, a),
            np.tanh: lambda: one_plus_square(-1.0, f),
            np.arcsin: lambda: self(np.power, one_plus_square(-1.0, a), -0.5),
            np.arccos: lambda: times(-1.0, self(np.power, one_plus_square(-1.0, a), -0.5)),
            np.arctan: lambda: self(np.divide, 1.0, one_plus_square(1.0, a)),
            np.arctan2: lambda: self(np.divide, times(1.0 - 2 * k, other), self(np.add, times(a, a), times(b, b))),
            erf: lambda: times(2 / np.pi**0.5, self(np.exp, times(-1.0, times(a, a)))),
        }
        return rules[f.function]() if f.function in rules else 0.0  # the rest are comparisons and signs


class Formula:
    """An array of scalars, given as nested lists, prepared for evaluation."""

    def __init__(self, entries: object) -> None:
        array = np.array(entries, dtype=object)
        self._shape = array.shape
        self._entries = array.ravel().tolist()
        self.symbols = symbols_of(*self._entries)
        self.is_zero = all(entry == 0 for entry in self._entries)
        needed = set()
        waiting = list(self._entries)
        while waiting:
            term = waiting.pop()
            if isinstance(term, Term) and term.function and term not in needed:
                needed.add(term)
                waiting += term.operands
        order = sorted(needed, key=lambda term: term.number)
        last_use: dict[Scalar, Term] = {
            operand: term for term in order for operand in term.operands if operand in needed
        }
        # Arrays are dropped as soon as they have served: fresh memory costs more than the arithmetic.
        kept = set(self._entries)
        self._steps: list[tuple[Term, set[Scalar]]] = [
            (t, {x for x in t.operands if last_use.get(x) is t and x not in kept}) for t in order
        ]

    def __call__(self, values: Values) -> np.ndarray:
        """Evaluate for the symbols' `values`. The result's first axis is for the points.

        That axis has the length 1 if the result is the same at all points.
        """
        known: dict[Scalar, np.ndarray | float] = {**values}  # type: ignore[dict-item]
        for term, no_longer_needed in self._steps:
            assert term.function
            known[term] = term.function(*[known.get(operand, operand) for operand in term.operands])
            for operand in no_longer_needed:
                del known[operand]
        entries = [known.get(entry, entry) for entry in self._entries]
        result = np.empty((len(entries), max(getattr(entry, "size", 1) for entry in entries)))
        for row, entry in zip(result, entries, strict=True):
            row[:] = entry
        return result.T.reshape(-1, *self._shape)
