"""A part's quantities before there is a design: formulas that a model evaluates with its own φ and states."""

import operator
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import firedrake as fd

from ...errors import InputError, number
from .loads import Force
from .setup import Setup

_SENSES = {"<=": 1, ">=": -1, "==": 0}


@dataclass
class Solved:
    """What a model's `cost` and `constraint` are given, on the mesh of `setup`. `known` lets them share quantities."""

    setup: Setup
    phi: fd.Function
    states: Sequence[Any]
    displacements: dict[str, fd.Function]
    modes: list[fd.Function]  # of vibration, without the rigid motions
    buckling_modes: dict[str, fd.Function]  # the lowest of each case that the task needs it of
    known: dict[Hashable, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Probe:
    """A unit force, whose work in a load case is a displacement."""

    case: str
    force: Force


@dataclass(frozen=True, eq=False)
class Term:
    """One quantity of a `part`, which needs so many `modes` of vibration.

    A stress is that of the `stressed` cases, within a `region` if it has one. A compliance is that of the `loaded`
    cases, and a buckling factor that of the `buckled` ones.
    """

    part: object
    name: str
    build: Callable[[Solved], Any]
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

    def __call__(self, solved: Solved) -> Any:
        if self not in solved.known:
            solved.known[self] = self.build(solved)
        return solved.known[self]


def _combines(operation: Callable[[Any, Any], Any], symbol: str, swapped: bool = False) -> Callable[..., Any]:
    def method(self: "Response", other: Any) -> Any:
        a, b = (_response(other), self) if swapped else (self, _response(other))
        text = f"{a} {symbol} {b}"
        terms = (*a.terms, *b.terms)
        if symbol in _SENSES:
            return Limit(
                lambda solved: operation(a.build(solved), b.build(solved)), text, terms, _SENSES[symbol], (a, b)
            )
        return Response(lambda solved: operation(a.build(solved), b.build(solved)), f"({text})", terms)

    return method


@dataclass(frozen=True, eq=False, repr=False)
class Formula:
    build: Callable[[Solved], Any]
    text: str
    terms: tuple[Term, ...]

    def __repr__(self) -> str:
        return self.text


@dataclass(frozen=True, eq=False, repr=False)
class Limit(Formula):
    sense: int
    sides: tuple[Formula, Formula]

    def __bool__(self) -> bool:
        raise InputError(f"the limit {self} is neither true nor false. Give a lower and an upper limit separately.")


class Response(Formula):
    """It combines with numbers and others by `+ - * / **` and `abs`, and gives a limit by `<=`, `>=` or `==`."""

    __array_ufunc__ = None  # NumPy's numbers leave the operation to us

    @classmethod
    def of(cls, term: Term) -> "Response":
        return cls(term, term.name, (term,))

    __add__ = _combines(operator.add, "+")
    __radd__ = _combines(operator.add, "+", True)
    __sub__ = _combines(operator.sub, "-")
    __rsub__ = _combines(operator.sub, "-", True)
    __mul__ = _combines(operator.mul, "*")
    __rmul__ = _combines(operator.mul, "*", True)
    __truediv__ = _combines(operator.truediv, "/")
    __rtruediv__ = _combines(operator.truediv, "/", True)
    __pow__ = _combines(operator.pow, "**")
    __le__ = __lt__ = _combines(operator.le, "<=")
    __ge__ = __gt__ = _combines(operator.ge, ">=")
    __eq__ = _combines(operator.eq, "==")
    __hash__ = object.__hash__

    def __neg__(self) -> "Response":
        return Response(lambda solved: -self.build(solved), f"-{self}", self.terms)

    def __abs__(self) -> "Response":
        return Response(lambda solved: abs(self.build(solved)), f"|{self}|", self.terms)

    def __float__(self) -> float:
        raise TypeError(f"{self} has no value without a design; use fo.evaluate(part.minimize(...), phi).cost")


def _response(value: Any) -> Response:
    if isinstance(value, Response):
        return value
    if isinstance(value, fd.Constant) and not value.ufl_shape:
        return Response(lambda _: value, f"{float(value):.6g}", ())
    if not isinstance(value, Real):
        raise InputError(f"a part's quantity combines with numbers and the part's other quantities, not {value!r}")
    plain = number("a number beside a part's quantity", value)
    return Response(lambda _: plain, f"{plain:.6g}", ())
