"""Time-dependent equations, and sums over their time steps.

A model returns a `Transient` from its `pde`, and writes `over_time` in its cost or constraints.
`entries.read_equations` makes the equation of one step of it, with `TimeSteps` attached, and `states.marching` solves
the steps forwards and their adjoints backwards. `U` and `P` are the model's lists of states and of adjoints. A quantity
is a design-dependent scalar that a cost or a constraint may use.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

from ..algebra import forms
from ..algebra.time_sums import TimeSum
from ..errors import InputError, number
from .quantities import Quantity

Step = Callable[[fd.Function, fd.Function, fd.Constant, fd.Constant], ufl.Form]
Conditions: TypeAlias = fd.DirichletBC | Sequence[fd.DirichletBC] | None
DEFAULT_MEMORY = 2**30  # bytes on each rank, for the stored states


class Transient:
    """An entry of `pde`: one equation for each step from one of the `times` to the next.

    `step(u, previous, t, dt)` gives a step's residual, linear or not, in the Function `u` and a test function. `t` is
    the time at the step's end, and `dt` its length. `bcs` may be a function of `t`. `initial` is the state at the
    first time: a number, an expression, a Function or a function of x. The entry of `U` is the last state.

    The adjoint needs every step's state. If those would take more than `memory` bytes on a rank, they are recomputed
    from as many checkpoints as fit. `previous`, `t` and `dt` are attributes too, for use within `over_time`.
    """

    def __init__(
        self,
        step: Step,
        bcs: Conditions | Callable[[fd.Constant], Conditions],
        u: fd.Function,
        initial: object,
        times: ArrayLike,
        *,
        memory: float = DEFAULT_MEMORY,
    ) -> None:
        if not isinstance(u, fd.Function):
            raise InputError(f"a Transient's u must be a Function, not a {type(u).__name__}")
        if not callable(step) or isinstance(step, ufl.Form):
            raise InputError("a Transient's step must be a function step(u, previous, t, dt) that gives a form")
        self.u = u
        self.times = _checked_times(times)
        self.memory = number("memory", memory, least=0)
        self.initial = initial.copy(deepcopy=True) if isinstance(initial, fd.Function) and initial is u else initial
        self.previous = fd.Function(u.function_space(), name="previous")
        self.t = fd.Constant(self.times[-1], name="t")
        self.dt = fd.Constant(self.times[-1] - self.times[-2], name="dt")
        self.bcs = bcs(self.t) if callable(bcs) else bcs
        self.residual = step(u, self.previous, self.t, self.dt)
        if not isinstance(self.residual, ufl.Form) or not self.residual.arguments():
            raise InputError("a Transient's step must give a residual: a form in u, previous and a test function")


def _checked_times(times: ArrayLike) -> np.ndarray:
    """Return the times as an array, if they are at least two finite, increasing numbers."""
    try:
        values = np.array(times, dtype=float)
    except (TypeError, ValueError):
        values = np.array([])
    if values.ndim != 1 or len(values) < 2 or not np.isfinite(values).all() or (np.diff(values) <= 0).any():
        raise InputError(
            "a Transient's times must be two or more increasing numbers, the first being that of `initial`"
        )
    return values


class TimeIntegral(Quantity):
    """The quantity Σ_n Δt_n · form, over the steps of a Transient."""

    def __init__(self, form: ufl.Form) -> None:
        super().__init__()
        self.form = form


class StepFactor(fd.Constant):
    """A placeholder factor that marks `expression`, in a model's shape-derivative tensors, as summed over time.

    `Formulation` finds the Transient that it belongs to, and replaces it by the `TimeSum` of that one's adjoint. That
    is a Constant which holds Δt_n while the backward sweep accumulates the sum.
    """

    def __init__(self, expression: Expr) -> None:
        super().__init__(np.nan)
        self.expression = expression


def over_time(given: ufl.Form | Expr) -> Expr:
    """Return the sum Σ_n Δt_n · given over the steps of a `Transient`, with its state at the end of each step.

    For a 0-form this is a quantity, as `fo.integral` gives. In a model's `derivative` it takes an expression, in which
    the entries of `U` and `P` are each step's state and adjoint.
    """
    if isinstance(given, ufl.Form) and not given.arguments():
        return TimeIntegral(given)
    if isinstance(given, Expr) and not ufl.algorithms.extract_arguments(given):
        return StepFactor(given) * given
    raise InputError("fo.over_time takes a 0-form such as f*dx, or in `derivative` an expression")


@dataclass(frozen=True, eq=False)
class TimeSteps:
    """The time stepping of an equation that is one step of a `Transient`, whose attributes these are.

    `initial` is an expression or a function of x, and `memory` is in bytes for each rank.
    """

    previous: fd.Function
    t: fd.Constant
    dt: fd.Constant
    times: np.ndarray
    initial: object
    memory: float
    sums: dict[fd.Function, TimeSum] = field(default_factory=dict)  # of each backward sweep, by its adjoint

    @property
    def variables(self) -> tuple[fd.Function, fd.Constant, fd.Constant]:
        """The inputs that change from step to step, beside the unknown."""
        return self.previous, self.t, self.dt

    @property
    def initial_data(self) -> Expr:
        """The initial state if it is a UFL expression, and otherwise zero, since UFL cannot differentiate it."""
        return self.initial if isinstance(self.initial, Expr) else ufl.zero(*self.previous.ufl_shape)

    def lengths(self) -> np.ndarray:
        """Return the length Δt of each step.

        Steps that differ only by the rounding of the times get one length, so that they share their matrix.
        """
        lengths = np.diff(self.times)
        rounding = 8 * np.spacing(np.abs(self.times).max())
        for n in range(1, len(lengths)):
            if abs(lengths[n] - lengths[n - 1]) <= rounding:
                lengths[n] = lengths[n - 1]
        return lengths


def whose_steps(given: ufl.Form | Expr, candidates: Mapping[int, Sequence[Expr]]) -> int:
    """Return the key of the Transient whose steps an argument of `over_time` is summed over.

    `candidates` has each Transient's variables. It is the one whose variables `given` uses, or else the only one.
    """
    used = set(map(id, forms.inputs(given)))
    keys = [key for key, variables in candidates.items() if used.intersection(map(id, variables))]
    if not keys:
        keys = list(candidates)
    if not keys:
        raise InputError("fo.over_time needs an entry of `pde` that is a fo.Transient, and comes before it")
    if len(keys) > 1:
        raise InputError(
            "fo.over_time must use the state of exactly one Transient. Write one sum for each, and write equations "
            "that are coupled in time as one Transient on a mixed space."
        )
    return keys[0]
