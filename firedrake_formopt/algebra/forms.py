"""Inspecting, splitting and adding UFL forms, and the type aliases that the library uses for UFL objects."""

from collections.abc import Callable, Hashable, Iterable
from typing import TypeAlias

import firedrake as fd
import numpy as np
import ufl
from tsfc.ufl_utils import extract_firedrake_constants
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives

Expr: TypeAlias = ufl.core.expr.Expr
Symbolic: TypeAlias = ufl.Form | Expr
Rewrite: TypeAlias = Callable[[Symbolic], Symbolic]
Input: TypeAlias = fd.Function | fd.Constant  # what gives a form its values

MAX_ESTIMATE = 8  # UFL adds up degrees through roots and quotients, far beyond what helps


def estimated_degree(integrands: Iterable[ufl.core.expr.Expr]) -> int:
    """UFL's highest estimate of the integrands' polynomial degrees, capped at `MAX_ESTIMATE`."""
    degrees = (estimate_total_polynomial_degree(expand_derivatives(integrand)) for integrand in integrands)
    return min(max(degrees, default=0), MAX_ESTIMATE)


def degrees_of(form: ufl.Form) -> dict[str, int]:
    """The highest quadrature degree of each type of integral, as the form sets it or else as UFL estimates it."""
    degrees: dict[str, int] = {}
    for integral in form.integrals():
        degree = integral.metadata().get("quadrature_degree")
        if degree is None:
            degree = estimated_degree([integral.integrand()])
        degrees[integral.integral_type()] = max(degree, degrees.get(integral.integral_type(), 0))
    return degrees


def merged(form: ufl.Form) -> list[ufl.Integral]:
    """The form's integrals, with those over the same measure added into one."""
    by_measure: dict[Hashable, ufl.Integral] = {}
    for integral in form.integrals():
        key = (integral.integral_type(), integral.subdomain_id(), repr(integral.metadata()))
        if key in by_measure:
            by_measure[key] = integral.reconstruct(by_measure[key].integrand() + integral.integrand())
        else:
            by_measure[key] = integral
    return list(by_measure.values())


def split_linear(form: ufl.Form, factor: ufl.core.terminal.Terminal) -> tuple[ufl.Form, ufl.Form]:
    """Split a form that is affine in the function or constant `factor` into the terms without and with it."""
    without = []
    within = []
    for integral in form.integrals():
        if not any(item is factor for item in inputs(integral.integrand())):
            without.append(integral)
            continue
        for summand in _summands(integral.integrand()):
            rest = summand
            if any(item is factor for item in inputs(summand)):
                rest = ufl.replace(summand, {factor: ufl.zero()})
                within.append(integral.reconstruct(summand - rest))
            if not isinstance(rest, ufl.classes.Zero):
                without.append(integral.reconstruct(rest))
    return ufl.Form(without), ufl.Form(within)


def _summands(expression: ufl.core.expr.Expr) -> list[ufl.core.expr.Expr]:
    """The terms of a nested sum, as a flat list."""
    if isinstance(expression, ufl.classes.Sum):
        return [summand for operand in expression.ufl_operands for summand in _summands(operand)]
    return [expression]


def is_zero(form: object) -> bool:
    """Whether `form` is zero. UFL may return a number, an empty form or zero integrands for that."""
    return not isinstance(form, ufl.Form) or all(isinstance(i.integrand(), ufl.classes.Zero) for i in form.integrals())


def add(forms: Iterable[ufl.Form]) -> ufl.Form:
    """The sum of the forms, which may be zero in any of the ways that `is_zero` accepts."""
    return ufl.Form([i for form in forms if not is_zero(form) for i in form.integrals()])


def expression(value: object) -> ufl.core.expr.Expr | None:
    """Convert a number, an expression, or nested tuples, lists and arrays of them to UFL; None if impossible."""
    if isinstance(value, np.ndarray):
        value = value.tolist()
    try:
        if isinstance(value, list | tuple):
            return ufl.as_tensor([ufl.as_ufl(expression(item)) for item in value])
        return ufl.as_ufl(value)
    except (TypeError, ValueError, IndexError):
        return None


def inputs(form: Symbolic) -> list[Input]:
    """The functions and constants of a form or expression."""
    return [*ufl.algorithms.extract_coefficients(form), *extract_firedrake_constants(form)]


def uses(form: Symbolic, function: fd.Function) -> bool:
    """Whether this very `function` is a coefficient of the form or expression."""
    return any(coefficient is function for coefficient in ufl.algorithms.extract_coefficients(form))


def fingerprint(form: ufl.Form) -> Hashable:
    """A key that is equal for forms that are written alike and have the very same functions and constants."""
    return form.signature(), tuple(map(id, inputs(form)))


def on_boundary(form: ufl.Form) -> ufl.Form:
    """The form's integrals over exterior facets (`ds`)."""
    return ufl.Form([i for i in form.integrals() if i.integral_type() == "exterior_facet"])


def in_bulk(form: ufl.Form) -> ufl.Form:
    """The form's integrals over cells and interior facets (`dx` and `dS`)."""
    return ufl.Form([i for i in form.integrals() if i.integral_type() != "exterior_facet"])
