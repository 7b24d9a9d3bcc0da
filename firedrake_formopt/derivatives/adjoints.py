"""The backward pass that gives a Lagrangian its weights and adjoints."""

import itertools
from collections.abc import Sequence
from typing import Protocol

import firedrake as fd
import ufl

from ..algebra import forms
from ..algebra.time_sums import assembler_of
from ..formulation.formulas import set_value, value_of
from ..parallel.groups import Groups
from ..states.system import Batch, System
from .lagrangian import Lagrangian, Reaction, Weight, velocity_space
from .reactions import AtHeldNodes, AtHeldNodesInTime, AtNodes, NodalData, Reactions


class Step(Protocol):
    def solve(self) -> None: ...


class Adjoints:
    def __init__(self, system: System, steps: Sequence[Step], at_held_nodes: Sequence[Reactions] = ()) -> None:
        self._system = system
        self._steps = steps
        self._at_held_nodes = at_held_nodes
        self.equations = [equation for step in steps if isinstance(step, Batch) for equation in step.equations]

    def solve(self) -> None:
        self._system.catch_up()
        self._system.quantities.update()
        for equation in self.equations:
            if equation.source is not None:
                equation.source.dat.zero()
        for step in self._steps:
            step.solve()

    def by_dirichlet_data(self, xi: ufl.Argument) -> list[fd.Cofunction]:
        """Once they are solved: what the shape derivative gains as held nodes move through their data."""
        return [part for reactions in self._at_held_nodes for part in reactions.by_position(xi)]


def derived_adjoints(system: System, lagrangian: Lagrangian) -> Adjoints:
    """Adjoints that follow each other form one batch, and so can share a solve or run side by side."""
    steps: list[Step] = []
    at_held_nodes: list[Reactions] = []
    at_the_start: list[Reactions] = []
    states = lagrangian.formulation.U
    sources = {states[k]: each.source for k, each in lagrangian.adjoints.items() if each.source is not None}
    for are_states, group in itertools.groupby(lagrangian.steps, lambda step: isinstance(step, int)):
        parts = list(group)
        if are_states:
            numbers = [k for k in parts if isinstance(k, int)]
            owners = [system.states.owners[k] for k in numbers]
            steps.append(Batch(system, [lagrangian.adjoints[k] for k in numbers], owners, "adjoint"))
        for part in parts:
            if isinstance(part, Weight):
                steps.append(_Weigh(part, [*at_held_nodes, *at_the_start], system.groups))
            elif isinstance(part, Reaction):
                at_held_nodes.append(_at_held_nodes(part, lagrangian, sources, system.groups))
                steps.append(at_held_nodes[-1])
            elif isinstance(part, NodalData):
                at_the_start.append(AtNodes([part], sources))
                steps.append(at_the_start[-1])
    return Adjoints(system, steps, at_held_nodes)


def _at_held_nodes(
    reaction: Reaction, lagrangian: Lagrangian, sources: dict[fd.Function, fd.Cofunction], groups: Groups
) -> Reactions:
    backward = reaction.adjoint.backward
    if backward is None:
        return AtHeldNodes(reaction.state, reaction.adjoint, sources, groups)
    formulation = lagrangian.formulation
    _, *data = reaction.state.statements()
    used = {u: source for u, source in sources.items() if any(forms.uses(each, u) for each in data)}
    symbols = [scalar.symbol for scalar in formulation.scalars.within(*data)]
    xi = fd.TestFunction(velocity_space(formulation.mesh)) if lagrangian.moving else None
    one_step = AtHeldNodes(reaction.state, backward.step, used, None)
    return AtHeldNodesInTime(one_step, backward.time_sum, used, symbols, xi, groups)


class _Weigh:
    def __init__(self, weight: Weight, reactions: Sequence[Reactions], groups: Groups) -> None:
        self._weight = weight
        self._reactions = reactions
        self._form = None if forms.is_zero(weight.form) else assembler_of(forms.add([weight.form]), groups=groups)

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
