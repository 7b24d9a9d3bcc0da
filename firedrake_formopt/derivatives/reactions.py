"""Values that are given at nodes, as Dirichlet data and initial states are, in the Lagrangian's derivatives.

With u = I g at some nodes, where I interpolates, and r = ∂L/∂u there, the derivative by anything in g gains (I ∂g)ᵀ r.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Protocol

import firedrake as fd
import ufl
from ufl.algorithms import expand_derivatives, strip_variables
from ufl.core.expr import Expr

from ..algebra import forms
from ..algebra.internals import dirichlet_data, held_part
from ..algebra.time_sums import TimeSum, assembler_of
from ..formulation.equations import Equation
from ..formulation.formulas import by_constant
from ..parallel.groups import Groups
from ..states.fields import add, copy


def depends_on_x(expression: Expr) -> bool:
    return ufl.algorithms.analysis.has_type(expression, ufl.SpatialCoordinate)


@dataclass(frozen=True)
class NodalData:
    """g and r."""

    data: Expr
    forces: fd.Cofunction

    def by_state(self, u: fd.Function) -> fd.Cofunction:
        varied = expand_derivatives(ufl.derivative(self.data, u, fd.TestFunction(u.function_space())))
        return fd.assemble(fd.interpolate(varied, self.forces))

    def by_position(self, xi: ufl.Argument) -> fd.Cofunction:
        """Functions in g move with the mesh."""
        x = fd.SpatialCoordinate(xi.function_space().mesh())
        position = ufl.variable(x)
        slope = strip_variables(expand_derivatives(ufl.diff(ufl.replace(self.data, {x: position}), position)))
        return fd.assemble(fd.interpolate(ufl.dot(slope, xi), self.forces))

    def by_scalar(self, symbol: fd.Constant) -> float:
        slope = by_constant(self.data, symbol)
        return 0.0 if isinstance(slope, ufl.classes.Zero) else fd.assemble(fd.interpolate(slope, self.forces))


class Reactions(Protocol):
    """`solve` adds to the sources of the earlier states' adjoints."""

    def solve(self) -> None: ...

    def by_position(self, xi: ufl.Argument) -> list[fd.Cofunction]: ...

    def by_scalar(self, symbol: fd.Constant) -> float: ...


class AtNodes:
    """Data whose forces are known by the time of `solve`. `sources` are those of the adjoints, by state."""

    def __init__(self, given: Sequence[NodalData], sources: dict[fd.Function, fd.Cofunction]) -> None:
        self._given = given
        self._sources = sources

    def by_states(self) -> Iterator[tuple[fd.Function, fd.Cofunction]]:
        for each in self._given:
            yield from ((u, each.by_state(u)) for u in self._sources if forms.uses(each.data, u))

    def solve(self) -> None:
        for u, derivative in self.by_states():
            add(self._sources[u], -1, derivative)

    def by_position(self, xi: ufl.Argument) -> list[fd.Cofunction]:
        return [each.by_position(xi) for each in self._given if depends_on_x(each.data)]

    def by_scalar(self, symbol: fd.Constant) -> float:
        return sum(each.by_scalar(symbol) for each in self._given)


class AtHeldNodes(AtNodes):
    """A state's Dirichlet data. The forces are what its adjoint equation leaves at the held nodes."""

    def __init__(
        self, state: Equation, adjoint: Equation, sources: dict[fd.Function, fd.Cofunction], groups: Groups | None
    ) -> None:
        self._adjoint = adjoint
        self._bcs = state.bcs
        self._residual = assembler_of(adjoint.residual, groups=groups)
        self._rest = fd.Cofunction(state.unknown.function_space().dual())
        duals = [bc.function_space().collapse().dual() for bc in state.bcs]
        given = [NodalData(dirichlet_data(bc), fd.Cofunction(dual)) for bc, dual in zip(state.bcs, duals, strict=True)]
        super().__init__(given, sources)

    def find_forces(self) -> None:
        copy(self._residual(), self._rest)
        if self._adjoint.source is not None:
            add(self._rest, -1, self._adjoint.source)
        for bc, each in zip(self._bcs[::-1], self._given[::-1], strict=True):  # the last condition on a node holds
            rest = held_part(self._rest, bc)
            nodes = bc.nodes[bc.nodes < len(each.forces.dat.data_ro)]
            each.forces.dat.data[nodes] = rest.dat.data_ro[nodes]
            rest.dat.data[nodes] = 0

    def solve(self) -> None:
        self.find_forces()
        super().solve()


class AtHeldNodesInTime:
    """The same for a Transient: summed during its backward sweep, and then shared by all groups.

    `symbols` are the scalars that may be asked for, and `xi` is given if the held nodes may move.
    """

    def __init__(
        self,
        one_step: AtHeldNodes,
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
        self._one_step.find_forces()
        for u, derivative in self._one_step.by_states():
            add(self._by_state[u], length, derivative)
        for total in self._by_position:
            for derivative in self._one_step.by_position(self._xi):
                add(total, length, derivative)
        for symbol in self._symbols:
            self._by_scalar[symbol] += length * self._one_step.by_scalar(symbol)

    def solve(self) -> None:
        for u, own in self._by_state.items():
            add(self._sources[u], -1, self._of_all_groups(own))
        self._whole_by_position = [self._of_all_groups(own) for own in self._by_position]

    def _of_all_groups(self, own: fd.Cofunction) -> fd.Cofunction:
        total = own.copy()
        for part in total.subfunctions:
            self._groups.add_up(part)
        return total

    def by_position(self, xi: ufl.Argument) -> list[fd.Cofunction]:
        return self._whole_by_position

    def by_scalar(self, symbol: fd.Constant) -> float:
        return self._groups.across.allreduce(self._by_scalar.get(symbol, 0.0))
