"""The reverse sweep that computes the Lagrange multipliers of a `Lagrangian`, for the present states.

The multipliers are an adjoint p for each state equation, and a weight w for each scalar, such as an integral within a
formula. `Lagrangian.steps` lists them from the last state to the first. Where Dirichlet data or an initial state depend
on an earlier state, a further step passes the reactions at those nodes on to that state's adjoint, as a source. A
reaction is the Lagrangian's derivative by a prescribed nodal value.

The MPI ranks may be split into groups, each of which has the whole mesh and solves the equations that it owns.
"""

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
from .reactions import AtNodes, DirichletReactions, NodalData, Reactions, TransientDirichletReactions


class Step(Protocol):
    """One step of the reverse sweep: a batch of adjoint equations, a weight, or the reactions at some nodes."""

    def solve(self) -> None: ...


class Adjoints:
    """The steps of one reverse sweep, in order. `equations` lists its adjoint equations."""

    def __init__(self, system: System, steps: Sequence[Step], dirichlet_reactions: Sequence[Reactions] = ()) -> None:
        self._system = system
        self._steps = steps
        self._dirichlet_reactions = dirichlet_reactions
        self.equations = [equation for step in steps if isinstance(step, Batch) for equation in step.equations]

    def solve(self) -> None:
        """Run the sweep for the present states. Collective over all groups of ranks."""
        # A restored design has only the last step of a time-dependent state, while the adjoint needs all steps.
        self._system.refresh_transients()
        self._system.quantities.update()
        for equation in self.equations:
            if equation.source is not None:
                equation.source.dat.zero()
        for step in self._steps:
            step.solve()

    def by_dirichlet_data(self, xi: ufl.Argument) -> list[fd.Cofunction]:
        """Return the shape derivative's terms from Dirichlet data that depend on x, after `solve`."""
        return [part for reactions in self._dirichlet_reactions for part in reactions.by_position(xi)]


def derived_adjoints(system: System, lagrangian: Lagrangian) -> Adjoints:
    """Build the reverse sweep of a Lagrangian. Each adjoint is solved by the group of ranks that owns its state.

    Adjoints that follow each other form one batch, and so can share a solve or run side by side.
    """
    steps: list[Step] = []
    dirichlet_reactions: list[Reactions] = []
    initial_reactions: list[Reactions] = []
    states = lagrangian.formulation.U
    sources = {states[k]: adjoint.source for k, adjoint in lagrangian.adjoints.items() if adjoint.source is not None}
    # An integer k among the steps stands for the adjoint equation of state k.
    for are_states, group in itertools.groupby(lagrangian.steps, lambda step: isinstance(step, int)):
        parts = list(group)
        if are_states:
            numbers = [k for k in parts if isinstance(k, int)]
            owners = [system.states.owners[k] for k in numbers]
            steps.append(Batch(system, [lagrangian.adjoints[k] for k in numbers], owners, "adjoint"))
        for part in parts:
            if isinstance(part, Weight):
                steps.append(_WeightStep(part, [*dirichlet_reactions, *initial_reactions], system.groups))
            elif isinstance(part, Reaction):
                dirichlet_reactions.append(_dirichlet_reactions(part, lagrangian, sources, system.groups))
                steps.append(dirichlet_reactions[-1])
            elif isinstance(part, NodalData):
                initial_reactions.append(AtNodes([part], sources))
                steps.append(initial_reactions[-1])
    return Adjoints(system, steps, dirichlet_reactions)


def _dirichlet_reactions(
    reaction: Reaction, lagrangian: Lagrangian, sources: dict[fd.Function, fd.Cofunction], groups: Groups
) -> Reactions:
    """Build the step that passes on the reactions at a state's Dirichlet nodes, summed over time for a Transient."""
    backward = reaction.adjoint.backward
    if backward is None:
        return DirichletReactions(reaction.state, reaction.adjoint, sources, groups)
    formulation = lagrangian.formulation
    _, *data = reaction.state.defining_expressions()
    used = {u: source for u, source in sources.items() if any(forms.uses(each, u) for each in data)}
    symbols = [scalar.symbol for scalar in formulation.scalars.within(*data)]
    xi = fd.TestFunction(velocity_space(formulation.mesh)) if lagrangian.moving else None
    one_step = DirichletReactions(reaction.state, backward.step, used, None)
    return TransientDirichletReactions(one_step, backward.time_sum, used, symbols, xi, groups)


class _WeightStep:
    """The step that computes the weight w of one scalar s: the derivative by s of all that uses it.

    It is the sum of four parts: from the functional's formula, from the Lagrangian's integrals that have s as a
    coefficient, from Dirichlet data and initial states that use s, and from smoothed eigenvalues if s is an eigenvalue.
    """

    def __init__(self, weight: Weight, reactions: Sequence[Reactions], groups: Groups) -> None:
        self._weight = weight
        self._reactions = reactions
        self._form = None if forms.is_zero(weight.form) else assembler_of(forms.add([weight.form]), groups=groups)

    def solve(self) -> None:
        weight = self._weight
        from_reactions = sum(reaction.by_scalar(weight.symbol) for reaction in self._reactions)
        # The chain rule through the smoothed eigenvalues that use this one.
        from_clusters = sum(
            float(level_weight) * derivative
            for level, level_weight in weight.smoothed_eigenvalues
            for value, derivative in zip(level.values, level.smooth()[1], strict=True)
            if value is weight.symbol
        )
        from_formula = value_of(weight.formula)
        from_form = self._form() if self._form else 0.0
        set_value(weight.value, from_formula + from_form + from_reactions + from_clusters)
