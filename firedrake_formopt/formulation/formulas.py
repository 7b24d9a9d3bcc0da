"""UFL expressions in constants alone, as numbers."""

import math
import warnings

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, strip_variables
from ufl.utils.stacks import StackDict

from ..algebra.forms import Symbolic


def value_of(formula: ufl.core.expr.Expr) -> float:
    """NaN outside the formula's domain. Its derivatives and tensor algebra must have been expanded."""
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            return float(formula.evaluate((), {}, (), StackDict()))
    except (ArithmeticError, ValueError, TypeError):  # a root of a negative number is complex, or an error
        return math.nan


def by_constant(given: Symbolic, constant: fd.Constant) -> Symbolic:
    """The derivative of an expression or a form."""
    marked = ufl.variable(constant)
    if isinstance(given, ufl.Form):
        return ufl.Form([i.reconstruct(by_constant(i.integrand(), constant)) for i in given.integrals()])
    return strip_variables(expand_derivatives(ufl.diff(ufl.replace(given, {constant: marked}), marked)))


def set_value(constant: fd.Constant, value: float) -> None:
    """Without the cost of `assign`, and off any tape."""
    constant.dat.data[...] = value
