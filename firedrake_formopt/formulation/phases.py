"""Making forms that select the phase with a plain `conditional(phi < 0, ...)` continuous in the level set φ.

Tested at quadrature points, such a form jumps whenever the interface passes one of them. `Formulation` applies
`blended`, which weights the two phases by each cell's volume fraction χ of material (φ < 0) instead. `jumps_in` finds
the switches that remain, for which there is no useful derivative by φ.
"""

from collections.abc import Iterator

import firedrake as fd
import ufl
from ufl import classes
from ufl.corealg.traversal import unique_pre_traversal

from ..algebra import forms
from ..algebra.forms import Expr, Symbolic
from ..algebra.internals import reconstructed
from ..levelset.field import LevelSet, indicator


def _is_zero(operand: Expr) -> bool:
    return isinstance(operand, classes.Zero) or (isinstance(operand, fd.Constant) and not operand.dat.data_ro.any())


def _sign_tests(expr: Expr, phi: LevelSet) -> Iterator[tuple[Expr, bool]]:
    """Yield the comparisons of φ with zero in an expression, each with whether it holds in the material."""
    for node in unique_pre_traversal(expr):
        if isinstance(node, classes.LT | classes.LE | classes.GT | classes.GE):
            a, b = node.ufl_operands
            less = isinstance(node, classes.LT | classes.LE)
            if (a is phi and _is_zero(b)) or (b is phi and _is_zero(a)):
                yield node, less == (a is phi)


def blended(given: Symbolic, phi: LevelSet) -> Symbolic:
    """Rewrite an expression, or a form's cell integrals, as χ · (value in the material) + (1 − χ) · (value outside).

    With χ the volume fraction, that integrates a cut cell as `fo.indicator` does, and is continuous in φ.
    """
    if isinstance(given, ufl.Form):
        cells = [i for i in given.integrals() if i.integral_type() == "cell" and any(_sign_tests(i.integrand(), phi))]
        return ufl.Form([i.reconstruct(blended(i.integrand(), phi)) if i in cells else i for i in given.integrals()])
    tests = dict(_sign_tests(given, phi))
    if not tests:
        return given
    if isinstance(given, classes.Sum):
        return blended(given.ufl_operands[0], phi) + blended(given.ufl_operands[1], phi)
    inside = _InPhase(tests, True)(given)
    outside = _InPhase(tests, False)(given)
    return indicator(phi) * inside + (1 - indicator(phi)) * outside


class _InPhase:
    """Rebuilds an expression with each test of φ's sign replaced by its outcome in one phase (True: the material)."""

    def __init__(self, tests: dict[Expr, bool], phase: bool) -> None:
        self._holds = {test: inside == phase for test, inside in tests.items()}
        self._cache: dict[int, Expr] = {}

    def __call__(self, node: Expr) -> Expr:
        if id(node) not in self._cache:
            self._cache[id(node)] = self._rebuilt(node)
        return self._cache[id(node)]

    def _rebuilt(self, node: Expr) -> Expr:
        if isinstance(node, classes.Conditional) and node.ufl_operands[0] in self._holds:
            condition, if_true, if_false = node.ufl_operands
            return self(if_true if self._holds[condition] else if_false)
        if isinstance(node, classes.Condition) and node in self._holds:  # within And, Or or Not
            return ufl.lt(1, 2) if self._holds[node] else ufl.lt(2, 1)
        operands = [self(operand) for operand in node.ufl_operands]
        same = all(new is old for new, old in zip(operands, node.ufl_operands, strict=True))
        return node if same else reconstructed(node, operands)


def jumps_in(form: ufl.Form, phi: LevelSet) -> bool:
    """Tell whether a cell integral switches between two values as φ changes, by a test that `blended` misses."""
    return any(
        isinstance(node, classes.Conditional)
        and forms.uses(node, phi)
        and not any(forms.uses(branch, phi) for branch in node.ufl_operands[1:])
        and not _is_clamp(node, form, phi)
        for integral in form.integrals_by_type("cell")
        for node in unique_pre_traversal(integral.integrand())
    )


def _is_clamp(node: Expr, form: ufl.Form, phi: LevelSet) -> bool:
    """Tell whether a switch only selects between the flat ends of a smoothed step, and so causes no jump."""
    return any(
        isinstance(outer, classes.Conditional)
        and any(branch is node for branch in outer.ufl_operands[1:])
        and any(branch is not node and forms.uses(branch, phi) for branch in outer.ufl_operands[1:])
        for integral in form.integrals()
        for outer in unique_pre_traversal(integral.integrand())
    )
