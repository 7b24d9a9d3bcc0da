"""A part's equations and its task, on any of its meshes: one state for each load case, and then the modes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import ufl

from ...formulation.eigenproblems import Eigenproblem
from ...formulation.model import Model
from ...levelset.field import indicator
from ..terms import Expr, blend, strain
from .responses import Limit, Response, Solved, Term
from .restraint import Restraint
from .setup import Setup

VOID = 1e-4  # of the material's stiffness. The void has no mass and no weight.


@dataclass(frozen=True)
class Task:
    """Minimize `cost` within the `limits`."""

    cost: Response
    limits: Sequence[Limit]

    @property
    def terms(self) -> list[Term]:
        return [term for formula in (self.cost, *self.limits) for term in formula.terms]


class Elasticity(Model):
    def __init__(self, setup: Setup, task: Task) -> None:
        self.setup = setup
        self.task = task
        self.space = setup.nodes.space
        self.marked_points = setup.marked_points()
        self._modes = max(term.modes for term in task.terms)
        self._solved: Solved | None = None

    def pde(self, phi: fd.Function) -> list[Any]:
        """∫ t A σ(u):ε(v) + springs = f(v) for each case, and = ω² ∫ t χ ρ u·v for the modes."""
        setup = self.setup
        material = self.setup.material
        chi = indicator(phi)
        u = fd.TrialFunction(self.space)
        v = fd.TestFunction(self.space)
        degree = setup.nodes.degree
        dx = fd.dx(domain=setup.nodes.mesh)
        body = (
            material.thickness
            * blend(phi, 1, VOID)
            * fd.inner(material.stress(u), strain(v))
            * dx(degree=2 * degree - 2)
        )

        def stiffness(restraint: Restraint) -> ufl.Form:
            return sum((spring(u, v) for spring in restraint.springs), body)

        equations: list[Any] = [
            (stiffness(c.restraint) - c.work(chi, v), c.restraint.bcs) for c in setup.cases.values()
        ]
        if self._modes:
            mass = material.thickness * material.density("a frequency") * chi * fd.dot(u, v) * dx(degree=2 * degree)
            equations.append(Eigenproblem(stiffness(setup.vibration), mass, setup.vibration.bcs, self._modes))
        return equations

    def solved(self, phi: fd.Function, U: Sequence[fd.Function]) -> Solved:
        """The cost and the constraints of one run share theirs."""
        solved = self._solved
        if not (solved and solved.phi is phi and solved.states is U):
            solved = self._solved = Solved(self.setup, phi, U, dict(zip(self.setup.cases, U, strict=False)))
            self.add_own_terms(solved)
        return solved

    def add_own_terms(self, solved: Solved) -> None:
        """For terms that are computed otherwise on this mesh than in the design space."""

    def cost(self, phi: fd.Function, U: Sequence[fd.Function]) -> Expr:
        return self.task.cost.build(self.solved(phi, U))

    def constraint(self, phi: fd.Function, U: Sequence[fd.Function]) -> list[Expr]:
        return [limit.build(self.solved(phi, U)) for limit in self.task.limits]
