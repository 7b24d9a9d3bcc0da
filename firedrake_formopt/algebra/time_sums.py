"""Forms with terms that are summed over the steps of a time-dependent equation."""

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
    def reset(self) -> None: ...

    def add_step(self, length: float) -> None: ...


class TimeSum(fd.Constant):
    """As a factor of an integral I, it stands for Σ_n Δt_n I(u_n, u_{n−1}, p_n, t_n).

    The states and adjoints of all steps never exist together, so every such sum is accumulated during the backward
    sweep. The constant is Δt_n during that, and NaN outside it. Only the group of ranks that solves the equation has
    `steps`; the sums of all others are zero.
    """

    def __init__(self) -> None:
        super().__init__(np.nan)
        self.steps: Callable[[], Iterator[float]] = lambda: iter(())
        self._accumulators: list[Accumulator] = []
        self._is_current = False

    def each_step(self) -> Iterator[float]:
        """Puts the fields at each step in turn, from the last, and gives its length."""
        try:
            for length in self.steps():
                self.dat.data[...] = length
                yield length
        finally:
            self.dat.data[...] = np.nan

    def register(self, accumulator: Accumulator) -> None:
        self._accumulators.append(accumulator)
        self._is_current = False

    def sweep(self) -> None:
        for accumulator in self._accumulators:
            accumulator.reset()
        for length in self.each_step():
            for accumulator in self._accumulators:
                accumulator.add_step(length)
        self._is_current = True

    def complete(self) -> None:
        """Sweeps again if an accumulator has come since the last sweep."""
        if not self._is_current:
            self.sweep()


def time_sums_in(given: ufl.Form | ufl.core.expr.Expr) -> list[TimeSum]:
    return [item for item in forms.inputs(given) if isinstance(item, TimeSum)]


def by_time_sum(form: ufl.Form) -> tuple[ufl.Form, dict[TimeSum, ufl.Form]]:
    """The integrals without a TimeSum, and those of each. An integral must have it as a factor, or not at all."""
    sums = time_sums_in(form)
    if not sums:
        return form, {}
    parts: dict[TimeSum | None, list[ufl.Integral]] = {key: [] for key in (None, *sums)}
    for integral in form.integrals():
        parts[next(iter(time_sums_in(integral.integrand())), None)].append(integral)
    return ufl.Form(parts[None]), {time_sum: ufl.Form(parts[time_sum]) for time_sum in sums}


def with_time_sums_apart(form: ufl.Form) -> ufl.Form:
    """(f + Σ g) dx as f dx + Σ g dx."""
    sums = time_sums_in(form)
    parts = []
    for time_sum in sums:
        form, own = forms.split_linear(form, time_sum)
        parts.append(ufl.replace(own, {other: ufl.zero() for other in sums if other is not time_sum}))
    return forms.add([form, *parts])


def shares_of(form: ufl.Form, groups: Groups) -> list[ufl.Form]:
    """This group's part of a form. Sums over time are listed in every group, and only one finds them nonzero."""
    steady, in_time = by_time_sum(form)
    return [*shared_out(steady, groups), *in_time.values()]


def _zero_of(form: ufl.Form) -> Assembled:
    return fd.Cofunction(form.arguments()[0].function_space().dual()) if form.arguments() else 0.0


def _plus(total: Assembled, more: Assembled) -> Assembled:
    """A vector is changed in place."""
    if isinstance(total, float) or isinstance(more, float):
        return total + more
    for part, added in zip(total.dat, more.dat, strict=True):
        part.data[...] += added.data_ro
    return total


class _StepSum:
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

    With `groups`, all of them must call it, and each gets the whole sums.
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
            time_sum.complete()
            total = _plus(total, accumulator.total)
        total = _over_groups(total, self._groups) if self._groups else total
        return _plus(total, self._steady()) if self._steady else total


def _over_groups(total: Assembled, groups: Groups) -> Assembled:
    if not isinstance(total, fd.Cofunction):
        return groups.across.allreduce(total)
    for part in total.subfunctions:
        groups.add_up(part)
    return total


def assembler_of(
    form: ufl.Form, bcs: Sequence[fd.DirichletBC] = (), groups: Groups | None = None
) -> Callable[[], fd.Cofunction]:
    """For a 0-form or 1-form that may have sums over time."""
    return TimeAssembler(form, bcs, groups) if time_sums_in(form) else Assembler(form, bcs)


def assemble_once(form: ufl.Form, groups: Groups) -> fd.Cofunction:
    """With backward sweeps of its own. All groups must call it."""
    steady, in_time = by_time_sum(form)
    if not in_time:
        return fd.assemble(form)
    total = _zero_of(form)
    for time_sum, part in in_time.items():
        assembler = Assembler(part)
        for _ in time_sum.each_step():
            total = _plus(total, assembler())
    total = _over_groups(total, groups)
    return total if forms.is_zero(steady) else _plus(total, fd.assemble(steady))
