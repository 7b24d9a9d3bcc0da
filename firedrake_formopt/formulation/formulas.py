"""Evaluating and differentiating formulas: scalar UFL expressions in numbers and Constants alone.

A cost such as sqrt(I₁/I₂) is a formula in Constants that hold the values of the integrals I₁ and I₂.
"""

import math
import warnings

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, strip_variables
from ufl.utils.stacks import StackDict

from ..algebra.forms import Symbolic


def value_of(formula: ufl.core.expr.Expr) -> float:
    """Evaluate a formula, or return NaN outside its domain. Its derivatives and tensor algebra must be expanded."""
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            return float(formula.evaluate((), {}, (), StackDict()))
    except (ArithmeticError, ValueError, TypeError):  # a root of a negative number is complex, or an error
        return math.nan


def by_constant(given: Symbolic, constant: fd.Constant) -> Symbolic:
    """Differentiate an expression or a form with respect to a Constant."""
    marked = ufl.variable(constant)
    if isinstance(given, ufl.Form):
        return ufl.Form([i.reconstruct(by_constant(i.integrand(), constant)) for i in given.integrals()])
    return strip_variables(expand_derivatives(ufl.diff(ufl.replace(given, {constant: marked}), marked)))


def set_value(constant: fd.Constant, value: float) -> None:
    """Set a Constant's value, without the cost of `assign` and without annotating pyadjoint's tape."""
    constant.dat.data[...] = value
