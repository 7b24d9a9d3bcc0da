"""The `Model` of a linear elastic part: its equations, cost and constraints, on any of its meshes.

This is the common base of the models in the design space (`model`) and on a body-fitted mesh (`fitter`). The states are
the displacement of each load case, then any modes of vibration, and then any buckling modes.

A `Setup` has the mesh, the material and the load cases, each with its supports as a `restraint`. The cost (a
`Response`) and each `Limit` are formulas in elementary `Term`s, such as the mass or a peak stress. A term says how many
`modes` of vibration it needs, and of which load cases (`buckled`) it needs the buckling modes. A formula's `build`
gives its UFL expression for given states.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import firedrake as fd

from ...formulation.eigenproblems import Eigenproblem
from ...formulation.model import Model, StatedEquation
from ...levelset.field import indicator
from ..fitting import States
from ..terms import Expr
from . import mechanics
from .responses import Limit, Response, SolvedFields, Term
from .setup import Setup

# The buckling modes to compute for each case, beside the spare ones that the eigensolver always adds. Several are
# needed, since the members of a good design all buckle at about one load.
BUCKLING_MODES = 4


@dataclass(frozen=True)
class Task:
    """An optimization task: minimize `cost` within the `limits`. `text` states it for the report."""

    cost: Response
    limits: Sequence[Limit]
    text: str

    @property
    def terms(self) -> list[Term]:
        """The elementary quantities in the cost and the limits, with repeats."""
        return [term for formula in (self.cost, *self.limits) for term in formula.terms]


class Elasticity(Model):
    """The model of a `task` for the part that `setup` has on a mesh."""

    def __init__(self, setup: Setup, task: Task) -> None:
        self.setup = setup
        self.task = task
        self.space = setup.nodes.space
        self.marked_points = setup.marked_points()
        self._mode_count = max(term.modes for term in task.terms)
        self._buckled = [name for name in setup.cases if any(name in term.buckled for term in task.terms)]
        self._solved: SolvedFields | None = None

    def pde(self, phi: fd.Function) -> list[StatedEquation]:
        """The static equation of each load case, and the eigenproblems that the task needs."""
        setup = self.setup
        chi = indicator(phi)
        v = fd.TestFunction(self.space)
        displacements = {name: fd.Function(self.space, name=f"u{k}") for k, name in enumerate(setup.cases)}
        statics = [
            (
                mechanics.stiffness(setup, chi, case.restraint) - case.work(chi, v),
                case.restraint.bcs,
                displacements[name],
            )
            for name, case in setup.cases.items()
        ]
        modes: list[Eigenproblem] = [mechanics.vibration(setup, chi, self._mode_count)] if self._mode_count else []
        for name in self._buckled:
            modes.append(mechanics.buckling(setup, chi, setup.cases[name], displacements[name], BUCKLING_MODES))
        return [*statics, *modes]

    def solved(self, phi: fd.Function, U: States) -> SolvedFields:
        """The states `U`, sorted by their meaning. The result is cached, so that cost and constraints share it."""
        solved = self._solved
        if not (solved and solved.phi is phi and solved.states is U):
            states = iter(U)
            displacements = dict(zip(self.setup.cases, states, strict=False))
            # The first modes of a part that is not fully supported are its rigid motions, and are dropped.
            modes = next(states)[self.setup.vibration.free_motions.count :] if self._mode_count else []
            buckling_modes = {name: modes[0] for name, modes in zip(self._buckled, states, strict=True)}
            solved = SolvedFields(self.setup, phi, U, displacements, modes, buckling_modes)
            self._solved = solved
            self.add_own_terms(solved)
        return solved

    def add_own_terms(self, solved: SolvedFields) -> None:
        """A hook by which a subclass overrides the expressions of some terms, by putting them in `solved.known`."""

    def cost(self, phi: fd.Function, U: Sequence[fd.Function]) -> Expr:
        return self.task.cost.build(self.solved(phi, U))

    def constraint(self, phi: fd.Function, U: Sequence[fd.Function]) -> list[Expr]:
        return [limit.build(self.solved(phi, U)) for limit in self.task.limits]
