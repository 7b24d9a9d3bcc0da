"""Quantities: the design-dependent scalars of a model, such as integrals, point values and eigenvalues.

A model makes them with `fo.integral`, `fo.at` and their like, and combines them into formulas for its cost and
constraints. The classes here only record what the model wrote, and have no values. `scalars.Scalars` later gives each a
Constant that holds its value.
"""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from pathlib import Path

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import ArrayLike

from ..algebra import forms
from ..algebra.forms import Expr, Symbolic
from ..errors import InputError, number


def _quantity_operator(operation: Callable[[Expr, Expr], Symbolic]) -> Callable[..., Symbolic]:
    """Wrap one of UFL's binary operators as a method that returns a `Formula` if the other operand is a scalar too."""

    def method(self: "Quantity", other: Symbolic | float) -> Symbolic:
        if isinstance(other, ufl.Form) and not other.arguments():
            other = integral(other)
        if not is_global_scalar(other):  # such as a field or a measure
            return operation(self, other)
        return Formula(ufl.as_ufl(operation(_inlined(self), _inlined(other))))

    return method


class Quantity(fd.Constant):
    """A design-dependent scalar. To UFL it is a Constant, so it may stand in any expression.

    It is a placeholder with the value NaN, which each run replaces by a Constant that has the present value.
    """

    __array_ufunc__ = None  # NumPy's numbers leave the operation to us

    def __init__(self) -> None:
        super().__init__(np.nan)

    __add__ = __iadd__ = _quantity_operator(fd.Constant.__add__)
    __sub__ = __isub__ = _quantity_operator(fd.Constant.__sub__)
    __mul__ = __imul__ = _quantity_operator(fd.Constant.__mul__)
    __truediv__ = __itruediv__ = _quantity_operator(fd.Constant.__truediv__)
    __pow__ = _quantity_operator(fd.Constant.__pow__)
    __radd__ = _quantity_operator(fd.Constant.__radd__)
    __rsub__ = _quantity_operator(fd.Constant.__rsub__)
    __rmul__ = _quantity_operator(fd.Constant.__rmul__)
    __rtruediv__ = _quantity_operator(fd.Constant.__rtruediv__)
    __rpow__ = _quantity_operator(fd.Constant.__rpow__)

    def __neg__(self) -> "Quantity":
        return self * -1

    def __pos__(self) -> "Quantity":
        return self

    def __abs__(self) -> "Quantity":
        return Formula(ufl.classes.Abs(_inlined(self)))

    def __eq__(self, other: object) -> "Equality":  # type: ignore[override]
        return Equality(self, other)

    def __hash__(self) -> int:
        return hash((Quantity, self.count()))

    def __float__(self) -> float:
        raise TypeError(
            "a quantity has no value while a model is written; use UFL's sqrt, ln, exp and max_value on it, "
            "and fo.evaluate for a design's numbers"
        )

    def __str__(self) -> str:
        return f"{type(self).__name__.lower()}_{self.count()}"


@dataclass(frozen=True, eq=False)
class Equality:
    """The constraint `left == right`. As a truth value, which UFL asks for, it says whether the two are one object."""

    left: Expr
    right: Expr

    def __bool__(self) -> bool:
        return self.left is self.right


class Formula(Quantity):
    """A quantity that is a scalar expression in numbers, Constants and other quantities."""

    def __init__(self, expression: ufl.core.expr.Expr) -> None:
        super().__init__()
        self.expression = expression


class Integral(Quantity):
    """The value of a 0-form. `name` says in reports where the model wrote it."""

    def __init__(self, form: ufl.Form, name: str) -> None:
        super().__init__()
        self.form = form
        self.name = name


class PointValue(Quantity):
    """The value of a scalar expression at a point that is fixed in space."""

    def __init__(self, expression: ufl.core.expr.Expr, point: tuple[float, ...]) -> None:
        super().__init__()
        self.expression = expression
        self.point = point


class Eigenvalue(Quantity):
    """The eigenvalue of one mode of an Eigenproblem."""

    def __init__(self, mode: fd.Function) -> None:
        super().__init__()
        self.mode = mode


class Tracked(Quantity):
    """A smooth expression, rescaled to follow the value of `actual()`. `tracked` explains the attributes."""

    def __init__(
        self, expression: ufl.core.expr.Expr, actual: Callable[[], float], memory: float, slack: float
    ) -> None:
        super().__init__()
        self.expression = expression
        self.actual = actual
        self.memory = memory
        self.slack = slack


def _inlined(value: Expr | float) -> ufl.core.expr.Expr:
    """Return a value as a UFL expression, with a Formula replaced by the expression that it wraps."""
    if isinstance(value, Formula):
        return value.expression
    return ufl.as_ufl(float(value) if isinstance(value, np.generic) else value)


def is_global_scalar(value: object) -> bool:
    """Tell whether a value is one number for the whole domain: a scalar of numbers, constants and quantities."""
    if not isinstance(value, ufl.core.expr.Expr):
        return isinstance(value, Real) and not isinstance(value, bool)
    if isinstance(value, ufl.classes.Condition) or value.ufl_shape or value.ufl_free_indices:
        return False
    return not ufl.domain.extract_domains(value)


def quantities_in(given: Symbolic) -> list[Quantity]:
    """List the quantities that appear directly in a form or expression, in the order of their creation."""
    return sorted((item for item in forms.inputs(given) if isinstance(item, Quantity)), key=Quantity.count)


def is_quantity(value: object) -> bool:
    """Tell whether a value is a quantity, or a scalar UFL expression in quantities, such as the `sqrt` of one."""
    return isinstance(value, ufl.core.expr.Expr) and is_global_scalar(value) and bool(quantities_in(value))


def _users_line() -> str:
    """Name the line and the file from which the model called into this module, for a report to point at."""
    frame = inspect.currentframe()
    while frame and frame.f_code.co_filename == __file__:
        frame = frame.f_back
    return f"line {frame.f_lineno} of {Path(frame.f_code.co_filename).name}" if frame else "the model"


def integral(form: ufl.Form) -> Quantity:
    """Return the value of `form`, a 0-form such as `f*dx`, as a quantity.

    A quantity combines with numbers and other quantities by `+ - * / **`, `abs`, and UFL's functions such as `sqrt`,
    `ln` and `exp`. The result may be a cost, stand in another form, or be bounded in a constraint by `<=`, `>=` or
    `==`.
    """
    if not isinstance(form, ufl.Form) or form.arguments():
        raise InputError("fo.integral takes a 0-form, such as f*dx, without test or trial functions")
    return Integral(form, f"the integral in {_users_line()}")


def at(expression: Expr, point: ArrayLike) -> Expr:
    """Return the value of `expression` at `point`, two or three coordinates that are fixed in space, as a quantity.

    A vector or tensor expression gives a vector or tensor of quantities. Where the expression jumps at the point, as a
    gradient does at a vertex, the cells around it count equally.
    """
    given = forms.expression(expression)
    if not isinstance(given, ufl.core.expr.Expr) or given.ufl_free_indices or ufl.algorithms.extract_arguments(given):
        raise InputError("fo.at takes an expression in fields and x, without a measure, test or trial functions")
    try:
        place = np.array(point, dtype=float)
    except (TypeError, ValueError):
        place = np.array([])
    if place.shape not in ((2,), (3,)) or not np.isfinite(place).all():
        raise InputError(f"fo.at takes a point of two or three finite coordinates, not {point!r}")
    if given.ufl_shape:
        other_axes = [slice(None)] * (len(given.ufl_shape) - 1)
        rows = (given[(k, *other_axes)] for k in range(given.ufl_shape[0]))
        return ufl.as_tensor([at(row, point) for row in rows])
    return PointValue(given, tuple(place.tolist()))


def tracked(
    quantity: Expr | float, actual: Callable[[], float], *, memory: float = 0.0, slack: float = 0.0
) -> Quantity:
    """Return a smooth `quantity`, rescaled to follow a value that has no derivative.

    The usual example is a p-norm of the stress that is scaled to match the maximum stress (adaptive normalization).

    The result is c · `quantity`, with a factor c that is fixed while the optimizer seeks a step. At each accepted
    design, with `memory` in [0, 1),

        c ← memory · c + (1 − memory) · actual()/quantity.

    With `slack`, c changes only as far as needed to keep the result between `actual()` and (1 + slack) · `actual()`.
    All ranks call `actual`, which must return the same number on each.
    """
    quantity = integral(quantity) if isinstance(quantity, ufl.Form) else quantity
    if not is_quantity(quantity) or not callable(actual) or isinstance(actual, ufl.core.expr.Expr):
        raise InputError("fo.tracked takes a quantity, and a function without arguments that gives its actual value")
    memory = number("memory", memory, least=0, below=1)
    slack = number("slack", slack, least=0)
    return Tracked(_inlined(quantity), actual, memory, slack)
