"""Solving a time-dependent equation forwards in time, and its discrete adjoint backwards.

A model states such an equation as a Transient: the weak form F_n(u_n, u_{n−1}; v) = 0 of one step of length Δt_n, for
n = 1, …, N. `ForwardSweep` solves for its states u_n, and `BackwardSweep` for the adjoints p_n. For a cost
R(u_N) + Σ_n Δt_n G_n, the Lagrangian is

    R + Σ_n Δt_n ℓ_n,    ℓ_n = G_n + F_n(u_n, u_{n−1}; p_n).

It is stationary in u_n if

    (∂F_n/∂u_n)ᵀ p_n = −∂G_n/∂u_n − (Δt_{n+1}/Δt_n) ∂ℓ_{n+1}/∂u_n,

with ∂R/∂u_N in place of Δt_{n+1} ∂ℓ_{n+1}/∂u_n in the last step. States that do not fit into the memory are recomputed
by the binomial schedule of Griewank and Walther (ACM TOMS 26, 2000), as `checkpoint_schedules` gives it.
"""

from collections.abc import Callable, Iterator, Sequence

import firedrake as fd
from checkpoint_schedules import Copy, Forward, Move, MultistageCheckpointSchedule, Reverse

from ..algebra import forms
from ..algebra.assembly import Assembler
from ..algebra.time_sums import assembler_of
from ..errors import SolveError
from ..formulation.equations import Equation
from ..formulation.formulas import set_value
from ..formulation.scalars import OverTime
from .fields import Values, add, copy, restore, values_of
from .guesses import assign_guess
from .operators import Operators
from .solvers import EquationSolver, LinearEquation


class ForwardSweep(EquationSolver):
    """Solves all time steps of a Transient, and stores the states or the checkpoints that its adjoint needs.

    `equation.steps` has the variables of the weak form: the Function `previous` for u_{n−1}, and the Constants `t` and
    `dt`. `one_step` solves the equation for their present values. `sums` are the model's sums Σ_n Δt_n G_n. Each has
    the `form` G, and a Constant, its `symbol`, under which a solve leaves its value in `totals`.
    """

    def __init__(
        self,
        equation: Equation,
        one_step: EquationSolver,
        sums: Sequence[OverTime],
        totals: dict[fd.Constant, float],
    ) -> None:
        assert equation.steps
        super().__init__(equation.unknown)
        self._steps = equation.steps
        self._lengths = equation.steps.lengths()
        self._one_step = one_step
        self._sums = {scalar.symbol: Assembler(scalar.form) for scalar in sums if not forms.is_zero(scalar.form)}
        self._totals = totals
        totals.update(dict.fromkeys((scalar.symbol for scalar in sums), 0.0))
        space = equation.unknown.function_space()
        state_bytes = max(space.comm.allgather(sum(part.nbytes for part in values_of(equation.unknown))))
        self._capacity = max(int(equation.steps.memory // state_bytes), 1)  # in states
        self._stored: dict[int, Values] = {}  # by the number of steps that lead to them
        self._last: list[Values] = []  # of the unknown and of `previous`
        self._unfinished: Iterator[int] | None = None  # a checkpointing schedule that is paused after its forward run

    @property
    def step_count(self) -> int:
        return len(self._lengths)

    @property
    def keeps_all_states(self) -> bool:
        return self._capacity > len(self._lengths)

    def remember(self) -> None:
        self._one_step.remember()

    def go_back(self) -> None:
        self._one_step.go_back()

    def solve(self) -> None:
        """Step from the initial state to the last time, and accumulate the sums over time."""
        totals = dict.fromkeys(self._sums, 0.0)

        def after_step(n: int) -> None:
            for symbol, assembler in self._sums.items():
                totals[symbol] += self._lengths[n] * assembler()

        self._unfinished = None
        if self.keeps_all_states:
            self._stored = {}
            for n in self.forwards():
                self._stored[n] = values_of(self._steps.previous)
                after_step(n)
        else:
            schedule = self._scheduled(after_step)
            next(schedule)
            self._unfinished = schedule
        self._last = [values_of(self.unknown), values_of(self._steps.previous)]
        self._totals.update(totals)

    def forwards(self) -> Iterator[int]:
        """Solve each step in turn, and yield its number, from 0."""
        self._start()
        try:
            for n in range(len(self._lengths)):
                self._advance(n)
                yield n
        finally:
            self._set_time(len(self._lengths) - 1)

    def backwards(self) -> Iterator[float]:
        """Replay the last solve from its end: set the variables of each step, and yield that step's length.

        Afterwards the variables are those of the last step again.
        """
        last = len(self._lengths) - 1
        try:
            if not self.keeps_all_states and self._unfinished is None:  # an earlier sweep has used up the checkpoints
                self._unfinished = self._scheduled(lambda n: None)
                next(self._unfinished)
            schedule = self._unfinished
            self._unfinished = None
            self._go_to_the_end()
            yield self._lengths[last]
            for n in schedule or self._from_memory():
                yield self._lengths[n]
        finally:
            self._go_to_the_end()

    def _from_memory(self) -> Iterator[int]:
        """Restore each step but the last from the stored states, in reverse order, and yield its number."""
        for n in reversed(range(len(self._lengths) - 1)):
            restore(self._stored[n + 1], self.unknown)
            restore(self._stored[n], self._steps.previous)
            self._set_time(n)
            yield n

    def _scheduled(self, after_step: Callable[[int], None]) -> Iterator[int]:
        """Run the checkpointing schedule, and yield each step's number, from the last, once its variables are set.

        `after_step` is called for each step of the first forward run.
        """
        self._stored = {}
        self._start()
        is_first_run = True
        for action in MultistageCheckpointSchedule(len(self._lengths), self._capacity, 0):
            if isinstance(action, Forward):
                if action.write_ics:  # store a checkpoint before advancing from step n0 to n1
                    self._stored[action.n0] = values_of(self.unknown)
                for n in range(action.n0, action.n1):
                    self._advance(n)
                    if is_first_run:
                        after_step(n)
            elif isinstance(action, Copy):
                restore(self._stored[action.n], self.unknown)
            elif isinstance(action, Move):
                restore(self._stored.pop(action.n), self.unknown)
            elif isinstance(action, Reverse):
                is_first_run = False
                yield action.n0

    def _start(self) -> None:
        assign_guess(self.unknown, self._steps.initial, "a Transient's initial state")

    def _advance(self, n: int) -> None:
        """Solve step `n`, with the present unknown as its previous state."""
        copy(self.unknown, self._steps.previous)
        self._set_time(n)
        try:
            self._one_step.solve()
        except SolveError as error:
            self._set_time(len(self._lengths) - 1)
            raise type(error)(f"in the step to t = {self._steps.times[n + 1]:g}, {error}") from None

    def _set_time(self, n: int) -> None:
        set_value(self._steps.t, self._steps.times[n + 1])
        set_value(self._steps.dt, self._lengths[n])

    def _go_to_the_end(self) -> None:
        """Restore the variables of the last time step."""
        restore(self._last[0], self.unknown)
        restore(self._last[1], self._steps.previous)
        self._set_time(len(self._lengths) - 1)


class BackwardSweep(EquationSolver):
    """Solves the adjoint of a Transient from the last step to the first, replaying its forward sweep `states`.

    The form `load` and the vector `source` of `equation` add up to −∂R/∂u_N. Its unknown ends as the adjoint of the
    first step. `equation.backward` has the rest:

    - `step` is the linear equation for one p_n, whose `source` takes the term from the following step.
    - `by_previous` is the form ∂ℓ_n/∂u_{n−1}.
    - `by_initial` is a vector that ends as the Lagrangian's derivative with respect to the initial state.
    - `time_sum` runs the loop over the steps, and meanwhile accumulates the forms that are summed over time.
    """

    def __init__(self, equation: Equation, states: ForwardSweep, operators: Operators, solves: int) -> None:
        assert equation.backward
        super().__init__(equation.unknown)
        self._equation = equation
        backward = equation.backward
        self._backward = backward
        self._states = states
        self._one_step = LinearEquation(backward.step, operators, "adjoint", solves)
        self._load = None if forms.is_zero(equation.load) else assembler_of(equation.load)
        self._by_previous = None if forms.is_zero(backward.by_previous) else Assembler(backward.by_previous)
        self._terminal_load = fd.Cofunction(equation.unknown.function_space().dual())
        backward.time_sum.steps = self._each_step

    def solve(self) -> None:
        self._terminal_load.dat.zero()
        if self._load:
            add(self._terminal_load, 1, self._load())
        if self._equation.source is not None:
            add(self._terminal_load, 1, self._equation.source)
        self._backward.time_sum.sweep()

    def _each_step(self) -> Iterator[float]:
        """Solve the adjoint of each step in reverse order, and yield the step's length."""
        source = self._backward.step.source
        by_state = self._backward.by_initial  # Δt_{n+1} ∂ℓ_{n+1}/∂u_n, or ∂R/∂u_N in the last step
        assert source is not None
        by_state.dat.zero()
        add(by_state, -1, self._terminal_load)
        for length in self._states.backwards():
            source.dat.zero()
            add(source, -1 / length, by_state)
            self._one_step.solve()
            by_state.dat.zero()
            if self._by_previous:
                add(by_state, length, self._by_previous())
            yield length
