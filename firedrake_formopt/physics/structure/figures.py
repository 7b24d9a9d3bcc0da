"""The results that are reported for one solved design of a part.

`figures_of` gives the compliance, peak von Mises stress, volume, mass and natural frequencies. At the end of a run,
`add_buckling` and `add_reactions` add the buckling factors and the support reactions. All three are collective.

Their argument `solved` has the design's level set `phi`, its displacements by load case, its modes, and the `setup`
with the mesh, material and load cases. A case's `restraint` lists its supports in `placed`. A spring among those has
its bilinear form as `energy`.
"""

import math
from collections.abc import Callable

import firedrake as fd
import numpy as np

from ...formulation.eigenproblems import on_mode
from ...geometry.motions import resultant
from ...levelset.field import LevelSet, indicator
from ...levelset.fractions import fractions
from ...parallel.collective import total
from ..reported import CaseFigures, Figures, Reaction
from . import buckling, mechanics
from .responses import SolvedFields
from .setup import Setup
from .stress import Peak

IN_THE_PLANE = "in the plane only; a thin part may buckle out of it much sooner"


def _add(figures: Figures, kind: str, by_case: dict[str, float], combined: float) -> None:
    """Record a quantity's `combined` value, and that of each load case if there are several."""
    figures.values[kind] = combined
    if len(by_case) > 1:
        figures.values |= {f"{kind} of {name}": value for name, value in by_case.items()}


def figures_of(solved: SolvedFields, peak: Callable[[str], Peak], given: Setup) -> Figures:
    """The figures of a solved design.

    `peak` gives the peak stress of a load case by its name, and `given` is the part in its design space.
    """
    setup = solved.setup
    phi = solved.phi
    assert isinstance(phi, LevelSet)
    figures = Figures({})
    for name, case in setup.cases.items():
        if case.is_static:
            highest = peak(name)
            work = float(fd.assemble(mechanics.compliance(setup, indicator(phi), case, solved.displacements[name])))
            figures.cases[str(name)] = CaseFigures(compliance=work, stress=highest.value, stress_at=highest.x.tolist())
    if figures.cases:
        compliances = {name: case["compliance"] for name, case in figures.cases.items()}
        peaks = {name: case["stress"] for name, case in figures.cases.items()}
        _add(figures, "compliance", compliances, sum(compliances.values()))
        _add(figures, "stress", peaks, max(peaks.values()))
    chi = fractions(phi.cell_values())
    volume = total(phi.comm, chi * setup.material.volumes)
    figures.values |= {"volume": volume, "fraction": volume / given.volume}
    if given.material.has_density():
        figures.values["mass"] = total(phi.comm, chi * setup.material.masses)
    stiffness = mechanics.stiffness(setup, indicator(phi), setup.vibration)
    eigenvalues = sorted(fd.assemble(on_mode(stiffness, mode)) for mode in solved.modes)  # each has the modal mass 1
    for k, omega_squared in enumerate(eigenvalues, 1):
        figures.values["frequency" if k == 1 else f"frequency {k}"] = math.sqrt(omega_squared) / (2 * math.pi)
    return figures


def add_buckling(figures: Figures, solved: SolvedFields) -> None:
    """Add each case's buckling factor on a fitted mesh, with a warning if the part buckles under its loads."""
    factors = {str(name): buckled.factor for name, buckled in buckling.of_solved_design(solved).items()}
    if not factors:
        return
    lowest = min(factors, key=factors.__getitem__)
    _add(figures, "buckling", factors, factors[lowest])
    for name, case in figures.cases.items():
        case["buckling"] = factors[name]
    if solved.setup.nodes.dim == 2:
        figures.remarks["buckling"] = IN_THE_PLANE
    if factors[lowest] < 1:
        loads = f"the load case {lowest!r}" if len(factors) > 1 else "its loads"
        figures.warnings.append(
            f"the design buckles at {factors[lowest]:.3g} times {loads}. "
            "Add a limit such as part.buckling >= 2, or --min-buckling 2."
        )


def add_reactions(figures: Figures, solved: SolvedFields) -> None:
    """Add the force and moment that each support exerts on the part, on a fitted mesh.

    A spring's come from its form, and those of the other supports from the residual K u − f.
    """
    setup = solved.setup
    nodes = setup.nodes
    v = fd.TestFunction(nodes.space)
    for name, case in setup.cases.items():
        if not case.is_static:
            continue
        u = solved.displacements[name]
        restraint = case.restraint
        residual = nodes.assembled(fd.action(mechanics.stiffness(setup, 1.0, restraint), u)) - case.forces
        forces = restraint.reactions(residual)
        forces |= {
            k: -nodes.assembled(placed.energy(u, v)) for k, placed in enumerate(restraint.placed) if placed.energy
        }
        reactions: list[Reaction] = []
        figures.cases[str(name)]["reactions"] = reactions
        for k in sorted(forces):
            place = restraint.placed[k].place
            x = nodes.gathered(nodes.x, place.chosen)
            centre = (x.min(axis=0) + x.max(axis=0)) / 2
            force, moment = np.split(resultant(x - centre, nodes.gathered(forces[k], place.chosen)), [nodes.dim])
            text = restraint.placed[k].text
            reactions.append(
                Reaction(support=text, force=force.tolist(), moment=moment.tolist(), about=centre.tolist())
            )
