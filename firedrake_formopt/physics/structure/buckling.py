"""Linear buckling of a part: the lowest positive factor λ on a load case at which K u = −λ G u has a solution.

K is the stiffness and G the geometric stiffness of the case's stress; `mechanics` has both forms. `lowest_factor` gives
λ as a differentiable quantity for a cost or a limit, and `of_solved_design` computes it for a run's final report.

Their argument `solved` has a design's level set `phi`, its displacements and lowest buckling modes by the name of the
load case, and the `setup` with the mesh, material and load cases. A case's `restraint` is the set of its supports.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import firedrake as fd

from ...algebra.assembly import Assembler
from ...algebra.strategies import FACTORED_BELOW
from ...formulation.eigenproblems import Spectrum, eigenvalue, on_mode
from ...formulation.quantities import Quantity, tracked
from ...levelset.field import LevelSet, indicator
from ...states.modes import Modes, NoPositiveEigenvalue
from ...states.operators import Operators
from . import mechanics
from .responses import SolvedFields

POWER = 40  # the exponent p of the smooth minimum; cases whose factors lie within 5 % then share its derivative


@dataclass(frozen=True)
class BucklingMode:
    """A load case's lowest buckling factor and its mode. If no multiple of the case buckles, they are ∞ and None."""

    factor: float
    mode: fd.Function | None


def _factor(solved: SolvedFields, name: str, mode: fd.Function) -> Assembler:
    """The assembler of a mode's factor λ = K(u, u), which holds since the mode is normalized to −G(u, u) = 1."""
    restraint = solved.setup.cases[name].restraint
    return Assembler(on_mode(mechanics.stiffness(solved.setup, indicator(solved.phi), restraint), mode))


def lowest_factor(solved: SolvedFields, cases: Sequence[str]) -> Quantity:
    """The lowest buckling factor of these load cases, as a quantity.

    Over several cases it is the smooth minimum (Σ λ^−p)^(−1/p), rescaled to the true one at each accepted design.
    """
    first, *others = (eigenvalue(solved.buckling_modes[name]) for name in cases)
    if not others:
        return first
    factors = [_factor(solved, name, solved.buckling_modes[name]) for name in cases]
    smooth_minimum = first
    for other in others:  # as ratios to the lower one, which cannot overflow
        lower = fd.min_value(smooth_minimum, other)
        smooth_minimum = lower * (1 + (lower / fd.max_value(smooth_minimum, other)) ** POWER) ** (-1 / POWER)
    return tracked(smooth_minimum, lambda: min(factor() for factor in factors))


def of_solved_design(solved: SolvedFields) -> dict[str, BucklingMode]:
    """The buckling factor and mode of each load case, on a mesh without void. Collective.

    The eigenproblems that the optimization did not need are solved now.
    """
    setup = solved.setup
    assert isinstance(solved.phi, LevelSet)
    operators = Operators(factored_below=FACTORED_BELOW)
    results = {}
    for name, case in setup.cases.items():
        mode = solved.buckling_modes.get(name)
        if mode is None:
            problem = mechanics.buckling(setup, 1.0, case, solved.displacements[name], count=1)
            spectrum = Spectrum(problem.a, problem.m, list(problem.bcs or ()), problem.modes, 1, [])
            try:
                Modes(spectrum, operators, solved.phi, exact=False).solve()
            except NoPositiveEigenvalue:
                results[name] = BucklingMode(math.inf, None)
                continue
            mode = problem.modes[0]
        results[name] = BucklingMode(float(_factor(solved, name, mode)()), mode)
    return results
