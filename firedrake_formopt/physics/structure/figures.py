"""A part's figures for one solved design."""

import math
from collections.abc import Callable

import firedrake as fd

from ...formulation.eigenproblems import on_mode
from ...levelset.field import LevelSet, indicator
from ...levelset.fractions import fractions
from ...parallel.collective import total
from ..fitting import Figures
from .elasticity import Elasticity
from .responses import Solved
from .setup import Setup
from .stress import Peak


def figures_of(model: Elasticity, solved: Solved, peak: Callable[[str], Peak], given: Setup) -> Figures:
    """`peak` finds that of a load case's stress, and `given` is the part in its design space."""
    setup = model.setup
    phi = solved.phi
    assert isinstance(phi, LevelSet)
    figures = Figures({})
    works = {}
    peaks = {}
    for name, u in solved.displacements.items():
        highest = peak(name)
        works[name] = float(fd.assemble(setup.cases[name].work(indicator(phi), u)))
        peaks[name] = highest.value
        figures.cases[str(name)] = {"compliance": works[name], "stress": highest.value, "stress_at": highest.x.tolist()}
    for kind, by_case, combined in (("compliance", works, sum), ("stress", peaks, max)):
        if by_case:
            figures.values[kind] = combined(by_case.values())
        if len(by_case) > 1:
            figures.values |= {f"{kind} of {name}": value for name, value in by_case.items()}
    chi = fractions(phi.cell_values())
    volume = total(phi.comm, chi * setup.material.volumes)
    figures.values |= {"volume": volume, "fraction": volume / given.volume}
    if given.material.has_density():
        figures.values["mass"] = total(phi.comm, chi * setup.material.masses)
    if len(solved.states) > len(setup.cases):
        ringing = model.pde(phi)[-1]
        squares = [fd.assemble(on_mode(ringing.a, u)) / fd.assemble(on_mode(ringing.m, u)) for u in solved.states[-1]]
        for k, square in enumerate(sorted(squares), 1):
            figures.values["frequency" if k == 1 else f"frequency {k}"] = math.sqrt(square) / (2 * math.pi)
    return figures
