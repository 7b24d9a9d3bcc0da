"""The backward sweep that gives a Lagrangian its weights and adjoints."""

import itertools
from collections.abc import Sequence
from typing import Protocol

import firedrake as fd
import ufl
from ufl.algorithms import expand_derivatives, strip_variables

from ..algebra import forms
from ..algebra.assembly import Assembler
from ..algebra.internals import dirichlet_data, held_part
from ..formulation.formulas import by_constant, set_value, value_of
from ..states.fields import add, copy
from ..states.system import Batch, System
from .lagrangian import Lagrangian, Reaction, Weight, depends_on_x


class Step(Protocol):
    def solve(self) -> None: ...


class Adjoints:
    def __init__(self, system: System, steps: Sequence[Step]) -> None:
        self._quantities, self._steps = system.quantities, steps
        self.equations = [equation for step in steps if isinstance(step, Batch) for equation in step.equations]

    def solve(self) -> None:
        self._quantities.update()
        for equation in self.equations:
            if equation.source is not None:
                equation.source.dat.zero()
        for step in self._steps:
            step.solve()

    def by_dirichlet_data(self, xi: ufl.Argument) -> list[fd.Cofunction]:
        """Once they are solved: what the shape derivative gains as held nodes move through their data."""
        return [part for step in self._steps if isinstance(step, _PassOn) for part in step.by_position(xi)]


def derived_adjoints(system: System, lagrangian: Lagrangian) -> Adjoints:
    """Adjoints that follow each other form one batch, and so can share a solve."""
    steps: list[Step] = []
    for are_states, group in itertools.groupby(lagrangian.steps, lambda step: isinstance(step, int)):
        parts = list(group)
        if are_states:
            states = [k for k in parts if isinstance(k, int)]
            owners = [system.states.owners[k] for k in states]
            steps.append(Batch(system, [lagrangian.adjoints[k] for k in states], owners, "adjoint"))
        for part in parts:
            if isinstance(part, Weight):
                steps.append(_Weigh(part, [step for step in steps if isinstance(step, _PassOn)]))
            elif isinstance(part, Reaction):
                steps.append(_PassOn(part, lagrangian))
    return Adjoints(system, steps)


class _Weigh:
    def __init__(self, weight: Weight, reactions: list["_PassOn"]) -> None:
        self._weight, self._reactions = weight, reactions
        self._form = None if forms.is_zero(weight.form) else Assembler(forms.add([weight.form]))

    def solve(self) -> None:
        weight = self._weight
        held = sum(reaction.by_scalar(weight.symbol) for reaction in self._reactions)
        shares = sum(
            float(outer) * slope
            for level, outer in weight.levels
            for value, slope in zip(level.values, level.smooth()[1], strict=True)
            if value is weight.symbol
        )
        set_value(weight.value, value_of(weight.formula) + (self._form() if self._form else 0.0) + held + shares)


class _PassOn:
    """With u = I g(w) at the held nodes and r = ∂L/∂u there, the derivative by w gains (I ∂g/∂w)ᵀ r."""

    def __init__(self, reaction: Reaction, lagrangian: Lagrangian) -> None:
        self._adjoint, self._bcs = reaction.adjoint, reaction.state.bcs
        self._residual, dual = Assembler(reaction.adjoint.residual), reaction.state.unknown.function_space().dual()
        self._rest = fd.Cofunction(dual)
        self._forces = [fd.Cofunction(bc.function_space().collapse().dual()) for bc in self._bcs]
        sources = {lagrangian.formulation.U[k]: each.source for k, each in lagrangian.adjoints.items()}
        self._loads = [
            (sources[u], fd.interpolate(_varied(data, u), forces))
            for data, forces in zip(map(dirichlet_data, self._bcs), self._forces, strict=True)
            for u in sources
            if forms.uses(data, u)
        ]

    def solve(self) -> None:
        copy(self._residual(), self._rest)
        if self._adjoint.source is not None:
            add(self._rest, -1, self._adjoint.source)
        for bc, forces in zip(self._bcs[::-1], self._forces[::-1], strict=True):  # the last condition on a node holds
            rest = held_part(self._rest, bc)
            nodes = bc.nodes[bc.nodes < len(forces.dat.data_ro)]
            forces.dat.data[nodes] = rest.dat.data_ro[nodes]
            rest.dat.data[nodes] = 0
        for source, load in self._loads:
            add(source, -1, fd.assemble(load))

    def by_position(self, xi: ufl.Argument) -> list[fd.Cofunction]:
        """(I ∂g/∂x ξ)ᵀ r for each condition. Functions in g move with the mesh."""
        x = fd.SpatialCoordinate(xi.function_space().mesh())
        position = ufl.variable(x)
        parts = []
        for data, forces in zip(map(dirichlet_data, self._bcs), self._forces, strict=True):
            if depends_on_x(data):
                slope = strip_variables(expand_derivatives(ufl.diff(ufl.replace(data, {x: position}), position)))
                parts.append(fd.assemble(fd.interpolate(ufl.dot(slope, xi), forces)))
        return parts

    def by_scalar(self, symbol: fd.Constant) -> float:
        slopes = (by_constant(dirichlet_data(bc), symbol) for bc in self._bcs)
        return sum(
            fd.assemble(fd.interpolate(slope, forces))
            for slope, forces in zip(slopes, self._forces, strict=True)
            if not isinstance(slope, ufl.classes.Zero)
        )


def _varied(data: ufl.core.expr.Expr, u: fd.Function) -> ufl.core.expr.Expr:
    return expand_derivatives(ufl.derivative(data, u, fd.TestFunction(u.function_space())))
