"""The lowest positive buckling factor of a part: as a quantity, and as a check of a solved design."""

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
from .responses import Solved

POWER = 40  # of the smooth minimum over the load cases, which then share the weight if they lie within 5 %


@dataclass(frozen=True)
class Buckled:
    """A load case that no multiple of it buckles has the factor ∞, and no mode."""

    factor: float
    mode: fd.Function | None


def _factor(solved: Solved, name: str, mode: fd.Function) -> Assembler:
    """λ = K(u, u), since −G(u, u) = 1."""
    restraint = solved.setup.cases[name].restraint
    return Assembler(on_mode(mechanics.stiffness(solved.setup, indicator(solved.phi), restraint), mode))


def lowest_factor(solved: Solved, cases: Sequence[str]) -> Quantity:
    """Over several cases it is (Σ λ^−p)^(−1/p), rescaled to the least at each accepted design."""
    first, *others = (eigenvalue(solved.buckling_modes[name]) for name in cases)
    if not others:
        return first
    factors = [_factor(solved, name, solved.buckling_modes[name]) for name in cases]
    least = first
    for other in others:  # as ratios to the lower one, which cannot overflow
        lower = fd.min_value(least, other)
        least = lower * (1 + (lower / fd.max_value(least, other)) ** POWER) ** (-1 / POWER)
    return tracked(least, lambda: min(factor() for factor in factors))


def of_solved_design(solved: Solved) -> dict[str, Buckled]:
    """For each load case, on a mesh without void. Those that the task does not have are solved now."""
    setup = solved.setup
    assert isinstance(solved.phi, LevelSet)
    operators = Operators(factored_below=FACTORED_BELOW)
    found = {}
    for name, case in setup.cases.items():
        mode = solved.buckling_modes.get(name)
        if mode is None:
            problem = mechanics.buckling(setup, 1.0, case, solved.displacements[name], count=1)
            spectrum = Spectrum(problem.a, problem.m, problem.bcs, problem.modes, 1, [])
            try:
                Modes(spectrum, operators, solved.phi, exact=False).solve()
            except NoPositiveEigenvalue:
                found[name] = Buckled(math.inf, None)
                continue
            mode = problem.modes[0]
        found[name] = Buckled(float(_factor(solved, name, mode)()), mode)
    return found
