"""The terms of a Lagrangian's derivative that come from values prescribed at nodes: Dirichlet data and initial states.

With u = I g at some nodes, where I interpolates the data g, and the reaction r = ∂L/∂u there, the derivative by
anything in g gains (I ∂g)ᵀ r. That may be an earlier state, a scalar such as an integral, or the position x. `adjoints`
runs these classes as steps of its reverse sweep, which solves the adjoint equations from the last state to the first.

A "source" is a Cofunction that is added to the load of a state's adjoint equation. That load is −∂L/∂u, so the terms
here enter it with a minus sign. ξ is the test function of the velocities that move the mesh. A `Transient` is a
time-dependent equation, and `groups` are the groups of ranks that share out the equations.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import firedrake as fd
import ufl
from ufl.algorithms import expand_derivatives, strip_variables
from ufl.core.expr import Expr

from ..algebra import forms
from ..algebra.internals import constrained_part, dirichlet_data
from ..algebra.time_sums import TimeSum, assembler_of
from ..formulation.equations import Equation
from ..formulation.formulas import by_constant
from ..parallel.groups import Groups
from ..states.fields import add, copy


def depends_on_x(expression: Expr) -> bool:
    return ufl.algorithms.analysis.has_type(expression, ufl.SpatialCoordinate)


@dataclass(frozen=True)
class NodalData:
    """The prescribed values g, as `data`, and the reactions r = ∂L/∂u at their nodes, as `forces`."""

    data: Expr
    forces: fd.Cofunction

    def by_state(self, u: fd.Function) -> fd.Cofunction:
        """Return (I ∂g/∂u)ᵀ r, for a state `u` that the data use."""
        varied = expand_derivatives(ufl.derivative(self.data, u, fd.TestFunction(u.function_space())))
        return fd.assemble(fd.interpolate(varied, self.forces))

    def by_position(self, xi: ufl.Argument) -> fd.Cofunction:
        """Return ξ ↦ r·I(∂g/∂x ξ). Functions in g move with the mesh, so only an explicit x counts."""
        x = fd.SpatialCoordinate(xi.function_space().mesh())
        position = ufl.variable(x)
        derivative = strip_variables(expand_derivatives(ufl.diff(ufl.replace(self.data, {x: position}), position)))
        return fd.assemble(fd.interpolate(ufl.dot(derivative, xi), self.forces))

    def by_scalar(self, symbol: fd.Constant) -> float:
        """Return r·I(∂g/∂s), for the Constant `symbol` that stands for a scalar s."""
        derivative = by_constant(self.data, symbol)
        return 0.0 if isinstance(derivative, ufl.classes.Zero) else fd.assemble(fd.interpolate(derivative, self.forces))


class Reactions(Protocol):
    """A step of the reverse sweep that passes reactions on to whatever the prescribed values depend on.

    `solve` adds to the sources of the earlier states' adjoints. After it, `by_position` gives the terms of the shape
    derivative, and `by_scalar` the term of a scalar's weight.
    """

    def solve(self) -> None: ...

    def by_position(self, xi: ufl.Argument) -> list[fd.Cofunction]: ...

    def by_scalar(self, symbol: fd.Constant) -> float: ...


class AtNodes:
    """Reactions that are already known when `solve` is called. `sources` are those of the adjoints, by state."""

    def __init__(self, given: Sequence[NodalData], sources: dict[fd.Function, fd.Cofunction]) -> None:
        self._nodal_data = given
        self._sources = sources

    def by_states(self) -> Iterator[tuple[fd.Function, fd.Cofunction]]:
        """Yield each state that the data use, with the derivative by it."""
        for nodal in self._nodal_data:
            yield from ((u, nodal.by_state(u)) for u in self._sources if forms.uses(nodal.data, u))

    def solve(self) -> None:
        for u, derivative in self.by_states():
            add(self._sources[u], -1, derivative)

    def by_position(self, xi: ufl.Argument) -> list[fd.Cofunction]:
        return [nodal.by_position(xi) for nodal in self._nodal_data if depends_on_x(nodal.data)]

    def by_scalar(self, symbol: fd.Constant) -> float:
        return sum(nodal.by_scalar(symbol) for nodal in self._nodal_data)


class DirichletReactions(AtNodes):
    """The reactions of a state's Dirichlet data, which are the residual of its adjoint equation at those nodes."""

    def __init__(
        self, state: Equation, adjoint: Equation, sources: dict[fd.Function, fd.Cofunction], groups: Groups | None
    ) -> None:
        self._adjoint = adjoint
        self._bcs = state.bcs
        self._residual = assembler_of(adjoint.residual, groups=groups)
        self._unassigned = fd.Cofunction(state.unknown.function_space().dual())
        duals = [bc.function_space().collapse().dual() for bc in state.bcs]
        given = [NodalData(dirichlet_data(bc), fd.Cofunction(dual)) for bc, dual in zip(state.bcs, duals, strict=True)]
        super().__init__(given, sources)

    def find_forces(self) -> None:
        """Assemble the adjoint's residual, and give each Dirichlet condition the entries at its nodes."""
        copy(self._residual(), self._unassigned)
        if self._adjoint.source is not None:
            add(self._unassigned, -1, self._adjoint.source)
        for bc, nodal in zip(self._bcs[::-1], self._nodal_data[::-1], strict=True):  # the last condition on a node wins
            unassigned = constrained_part(self._unassigned, bc)
            nodes = bc.nodes[bc.nodes < len(nodal.forces.dat.data_ro)]
            nodal.forces.dat.data[nodes] = unassigned.dat.data_ro[nodes]
            unassigned.dat.data[nodes] = 0

    def solve(self) -> None:
        self.find_forces()
        super().solve()


class TransientDirichletReactions:
    """The reactions of a Transient's Dirichlet data: summed during its backward sweep, then shared by all groups.

    `symbols` are the scalars that may be asked for, and `xi` is given if the Dirichlet nodes may move. The `TimeSum`
    calls `reset` before a sweep, and `add_step` after each step's adjoint.
    """

    def __init__(
        self,
        one_step: DirichletReactions,
        time_sum: TimeSum,
        sources: dict[fd.Function, fd.Cofunction],
        symbols: Sequence[fd.Constant],
        xi: ufl.Argument | None,
        groups: Groups,
    ) -> None:
        self._one_step = one_step
        self._sources = sources
        self._symbols = symbols
        self._xi = xi
        self._groups = groups
        self._whole_by_position: list[fd.Cofunction] = []
        self.reset()
        time_sum.register(self)

    def reset(self) -> None:
        self._by_state = {u: fd.Cofunction(source.function_space()) for u, source in self._sources.items()}
        self._by_position = [] if self._xi is None else [fd.Cofunction(self._xi.function_space().dual())]
        self._by_scalar = dict.fromkeys(self._symbols, 0.0)

    def add_step(self, length: float) -> None:
        """Add the present time step's terms, weighted by its length."""
        self._one_step.find_forces()
        for u, derivative in self._one_step.by_states():
            add(self._by_state[u], length, derivative)
        for total in self._by_position:
            for derivative in self._one_step.by_position(self._xi):
                add(total, length, derivative)
        for symbol in self._symbols:
            self._by_scalar[symbol] += length * self._one_step.by_scalar(symbol)

    def solve(self) -> None:
        for u, local in self._by_state.items():
            add(self._sources[u], -1, self._of_all_groups(local))
        self._whole_by_position = [self._of_all_groups(local) for local in self._by_position]

    def _of_all_groups(self, local: fd.Cofunction) -> fd.Cofunction:
        """Return the sum of a Cofunction over the groups of ranks. Collective."""
        total = local.copy()
        for part in total.subfunctions:
            self._groups.add_up(part)
        return total

    def by_position(self, xi: ufl.Argument) -> list[fd.Cofunction]:
        return self._whole_by_position

    def by_scalar(self, symbol: fd.Constant) -> float:
        return self._groups.across.allreduce(self._by_scalar.get(symbol, 0.0))
