"""A part's quantities as formulas, which a user combines into a cost and limits before there is any design.

`part.mass` or `part.stress` is a `Response`. Arithmetic on responses gives new ones, and a comparison gives a `Limit`.
Each keeps its elementary `Term`s, which tell the model what it must solve for, and a function `build`. The model calls
that with its level set and states, a `SolvedFields`, to get a UFL expression. So one formula serves on every mesh of
the part.
"""

import operator
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, TypeAlias

import firedrake as fd

from ...errors import InputError, number
from ..terms import Expr
from .loads import Force
from .setup import Setup

Build: TypeAlias = Callable[["SolvedFields"], Expr]  # a formula's expression on one mesh; a plain number stays one

_SENSES = {"<=": 1, ">=": -1, "==": 0}


@dataclass
class SolvedFields:
    """The level set and the states that a model's `cost` and `constraint` are given, on the mesh of `setup`.

    `known` caches the expression of each term, so that the formulas share it.
    """

    setup: Setup
    phi: fd.Function
    states: Sequence[fd.Function | list[fd.Function]]
    displacements: dict[str, fd.Function]
    modes: list[fd.Function]  # of vibration, without the rigid motions
    buckling_modes: dict[str, fd.Function]  # the lowest of each case that the task needs it of
    known: dict[Hashable, Expr] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Probe:
    """A unit force, whose work in a load case is a displacement."""

    case: str
    force: Force


@dataclass(frozen=True, eq=False)
class Term:
    """One elementary quantity of a `part`, with what must be solved for it. Calling it gives its cached expression.

    A frequency needs so many `modes` of vibration, and a displacement has a `probe`. A stress is that of the `stressed`
    cases, within a `region` if it has one. A compliance is that of the `loaded` cases, and a buckling factor that of
    the `buckled` ones.
    """

    part: object
    name: str
    build: Build
    modes: int = 0
    probe: Probe | None = None
    stressed: tuple[str, ...] = ()
    region: str | int | None = None
    loaded: tuple[str, ...] = ()
    buckled: tuple[str, ...] = ()

    @property
    def cases(self) -> tuple[str, ...]:
        """The load cases that it depends on."""
        return (self.probe.case,) if self.probe else self.stressed or self.loaded or self.buckled

    def __call__(self, solved: SolvedFields) -> Expr:
        if self not in solved.known:
            solved.known[self] = self.build(solved)
        return solved.known[self]


def _binary_operator(operation: Callable[[Expr, Expr], Expr], symbol: str, swapped: bool = False) -> Callable[..., Any]:
    """The method of `Response` for a binary operator. `swapped` gives the reflected one, such as `__radd__`."""

    def method(self: "Response", other: object) -> "Response | Limit":
        a, b = (_response(other), self) if swapped else (self, _response(other))
        text = f"{a} {symbol} {b}"
        terms = (*a.terms, *b.terms)

        def build(solved: SolvedFields) -> Expr:
            return operation(a.build(solved), b.build(solved))

        if symbol in _SENSES:
            return Limit(build, text, terms, _SENSES[symbol], (a, b))
        return Response(build, f"({text})", terms)

    return method


@dataclass(frozen=True, eq=False, repr=False)
class Formula:
    """An expression in a part's `terms`, with its `text` for reports."""

    build: Build
    text: str
    terms: tuple[Term, ...]

    def __repr__(self) -> str:
        return self.text


@dataclass(frozen=True, eq=False, repr=False)
class Limit(Formula):
    """A comparison of two `sides`. Its `sense` is 1 for <=, -1 for >= and 0 for ==."""

    sense: int
    sides: tuple[Formula, Formula]

    def __bool__(self) -> bool:
        raise InputError(f"the limit {self} is neither true nor false. Give a lower and an upper limit separately.")


class Response(Formula):
    """A scalar quantity of a part, such as its mass.

    It combines with numbers and other quantities by `+ - * / **` and `abs`, and gives a limit by `<=`, `>=` or `==`.
    """

    __array_ufunc__ = None  # NumPy's numbers leave the operation to us

    @classmethod
    def of(cls, term: Term) -> "Response":
        return cls(term, term.name, (term,))

    __add__ = _binary_operator(operator.add, "+")
    __radd__ = _binary_operator(operator.add, "+", True)
    __sub__ = _binary_operator(operator.sub, "-")
    __rsub__ = _binary_operator(operator.sub, "-", True)
    __mul__ = _binary_operator(operator.mul, "*")
    __rmul__ = _binary_operator(operator.mul, "*", True)
    __truediv__ = _binary_operator(operator.truediv, "/")
    __rtruediv__ = _binary_operator(operator.truediv, "/", True)
    __pow__ = _binary_operator(operator.pow, "**")
    __le__ = __lt__ = _binary_operator(operator.le, "<=")
    __ge__ = __gt__ = _binary_operator(operator.ge, ">=")
    __eq__ = _binary_operator(operator.eq, "==")
    __hash__ = object.__hash__

    def __neg__(self) -> "Response":
        return Response(lambda solved: -self.build(solved), f"-{self}", self.terms)

    def __abs__(self) -> "Response":
        return Response(lambda solved: abs(self.build(solved)), f"|{self}|", self.terms)

    def __float__(self) -> float:
        raise TypeError(f"{self} has no value without a design; use fo.evaluate(part.minimize(...), phi).cost")


def _response(value: object) -> Response:
    """An operand as a `Response`. It may be one already, a number or a scalar Constant."""
    if isinstance(value, Response):
        return value
    if isinstance(value, fd.Constant) and not value.ufl_shape:
        return Response(lambda _: value, f"{float(value):.6g}", ())
    if not isinstance(value, Real):
        raise InputError(f"a part's quantity combines with numbers and the part's other quantities, not {value!r}")
    plain = number("a number beside a part's quantity", value)
    return Response(lambda _: plain, f"{plain:.6g}", ())
