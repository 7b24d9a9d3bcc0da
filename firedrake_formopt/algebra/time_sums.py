"""Assembly of forms with terms that are summed over the steps of a time-dependent equation.

Such terms occur in costs that integrate over time, and in their shape derivatives. They are marked by a factor
`TimeSum`, and are accumulated in a backward sweep, which visits the steps from the last to the first as the adjoint
equation is solved. Below, u_n and p_n are the state and the adjoint at the time t_n, and Δt_n = t_n − t_{n−1}.

The MPI ranks may be split into `Groups`. Each group holds the whole mesh, and only one solves a given equation.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Protocol, TypeAlias

import firedrake as fd
import numpy as np
import ufl

from ..parallel.groups import Groups
from . import forms
from .assembly import Assembler, shared_out

Assembled: TypeAlias = float | fd.Cofunction


class Accumulator(Protocol):
    """A running sum that a `TimeSum` resets before each backward sweep, and adds to at each step."""

    def reset(self) -> None: ...

    def add_step(self, length: float) -> None: ...


class TimeSum(fd.Constant):
    """A constant that, as a factor of an integral I, stands for Σ_n Δt_n I(u_n, u_{n−1}, p_n, t_n).

    The states and adjoints of all steps never exist together, so every such sum is accumulated during the backward
    sweep. The constant's value is Δt_n during the sweep, and NaN otherwise. In a group of ranks that does not solve the
    equation, `steps` yields nothing, and the sum is zero.
    """

    def __init__(self) -> None:
        super().__init__(np.nan)
        # The adjoint's solver sets this to a generator that solves each step, from the last, and yields its Δt.
        self.steps: Callable[[], Iterator[float]] = lambda: iter(())
        self._accumulators: list[Accumulator] = []
        self._is_current = False

    def each_step(self) -> Iterator[float]:
        """Set the fields and this constant to each step in turn, from the last, and yield the step's Δt."""
        try:
            for length in self.steps():
                self.dat.data[...] = length
                yield length
        finally:
            self.dat.data[...] = np.nan

    def register(self, accumulator: Accumulator) -> None:
        """Include `accumulator` in all later sweeps."""
        self._accumulators.append(accumulator)
        self._is_current = False

    def sweep(self) -> None:
        """Run one backward sweep, which computes the sums of all registered accumulators afresh."""
        self._is_current = False  # in case the sweep fails on the way
        for accumulator in self._accumulators:
            accumulator.reset()
        for length in self.each_step():
            for accumulator in self._accumulators:
                accumulator.add_step(length)
        self._is_current = True

    def ensure_current(self) -> None:
        """Run a backward sweep unless the last one was complete and included all registered accumulators."""
        if not self._is_current:
            self.sweep()


def time_sums_in(given: ufl.Form | ufl.core.expr.Expr) -> list[TimeSum]:
    """The `TimeSum` constants that occur in a form or expression."""
    return [item for item in forms.inputs(given) if isinstance(item, TimeSum)]


def by_time_sum(form: ufl.Form) -> tuple[ufl.Form, dict[TimeSum, ufl.Form]]:
    """Split a form into its integrals without a `TimeSum`, and the integrals of each `TimeSum`.

    An integral must have a `TimeSum` as a factor of its whole integrand, or not at all; see `with_time_sums_apart`.
    """
    sums = time_sums_in(form)
    if not sums:
        return form, {}
    parts: dict[TimeSum | None, list[ufl.Integral]] = {key: [] for key in (None, *sums)}
    for integral in form.integrals():
        factors = time_sums_in(integral.integrand())
        parts[factors[0] if factors else None].append(integral)
    return ufl.Form(parts[None]), {time_sum: ufl.Form(parts[time_sum]) for time_sum in sums}


def with_time_sums_apart(form: ufl.Form) -> ufl.Form:
    """Rewrite (f + T g) dx as f dx + T g dx, for each `TimeSum` T. No term may have two of them as factors."""
    sums = time_sums_in(form)
    parts = []
    for time_sum in sums:
        form, summed = forms.split_linear(form, time_sum)
        parts.append(ufl.replace(summed, {other: ufl.zero() for other in sums if other is not time_sum}))
    return forms.add([form, *parts])


def shares_of(form: ufl.Form, groups: Groups) -> list[ufl.Form]:
    """The parts of a form that this group of ranks assembles. Their sum over all groups is the form.

    Sums over time are listed in every group, and are nonzero only in the group that solves their equation.
    """
    steady, in_time = by_time_sum(form)
    return [*shared_out(steady, groups), *in_time.values()]


def _zero_of(form: ufl.Form) -> Assembled:
    """The zero number for a 0-form, or a new zero vector for a 1-form."""
    return fd.Cofunction(form.arguments()[0].function_space().dual()) if form.arguments() else 0.0


def _plus(total: Assembled, more: Assembled) -> Assembled:
    """The sum of two numbers or two vectors. The vector `total` is changed in place."""
    if isinstance(total, float) or isinstance(more, float):
        return total + more
    for part, added in zip(total.dat, more.dat, strict=True):
        part.data[...] += added.data_ro
    return total


class _StepSum:
    """The `Accumulator` of one form. The form has the `TimeSum` as a factor, and so includes Δt already."""

    def __init__(self, form: ufl.Form, bcs: Sequence[fd.DirichletBC]) -> None:
        self._form = form
        self._assembler = Assembler(form, bcs)
        self.reset()

    def reset(self) -> None:
        self.total = _zero_of(self._form)

    def add_step(self, length: float) -> None:
        self.total = _plus(self.total, self._assembler())


class TimeAssembler:
    """The number or vector of a form with sums over time, as the last backward sweeps left them.

    A call runs a sweep only if none has included this form yet. With `groups`, all of them must call it, and each
    gets the whole sums.
    """

    def __init__(self, form: ufl.Form, bcs: Sequence[fd.DirichletBC] = (), groups: Groups | None = None) -> None:
        steady, in_time = by_time_sum(form)
        self._form = form
        self._groups = groups
        self._steady = None if forms.is_zero(steady) else Assembler(steady, bcs)
        self._sums = {time_sum: _StepSum(part, bcs) for time_sum, part in in_time.items()}
        for time_sum, accumulator in self._sums.items():
            time_sum.register(accumulator)

    def __call__(self) -> Assembled:
        total = _zero_of(self._form)
        for time_sum, accumulator in self._sums.items():
            time_sum.ensure_current()
            total = _plus(total, accumulator.total)
        if self._groups:
            total = _sum_over_groups(total, self._groups)
        return _plus(total, self._steady()) if self._steady else total


def _sum_over_groups(total: Assembled, groups: Groups) -> Assembled:
    """The sum of a number or a vector over the groups of ranks. A vector is changed in place."""
    if not isinstance(total, fd.Cofunction):
        return groups.across.allreduce(total)
    for part in total.subfunctions:
        groups.add_up(part)
    return total


def assembler_of(
    form: ufl.Form, bcs: Sequence[fd.DirichletBC] = (), groups: Groups | None = None
) -> Callable[[], fd.Cofunction]:
    """A function that returns the current value of a 0-form or 1-form, which may have sums over time."""
    return TimeAssembler(form, bcs, groups) if time_sums_in(form) else Assembler(form, bcs)


def assemble_once(form: ufl.Form, groups: Groups) -> fd.Cofunction:
    """Assemble a 0-form or 1-form, running a backward sweep for each of its sums over time.

    All groups of ranks must call this.
    """
    steady, in_time = by_time_sum(form)
    if not in_time:
        return fd.assemble(form)
    total = _zero_of(form)
    for time_sum, part in in_time.items():
        assembler = Assembler(part)
        for _ in time_sum.each_step():
            total = _plus(total, assembler())
    total = _sum_over_groups(total, groups)
    return total if forms.is_zero(steady) else _plus(total, fd.assemble(steady))
