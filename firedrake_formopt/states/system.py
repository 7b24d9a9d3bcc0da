"""All equations of a problem, spread over the groups of ranks."""

from collections.abc import Sequence
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl

from ..algebra.assembly import Assembler, shared_out
from ..algebra.strategies import ITERATIVE_FROM, Options
from ..errors import SolveError
from ..formulation.equations import Equation
from ..formulation.formulation import Formulation
from ..formulation.scalars import Scalars
from ..parallel.collective import anywhere
from ..parallel.groups import Groups, assign
from ..parallel.notices import warn
from .fields import norm, vanishes
from .guesses import assign_guess
from .marching import BackwardSweep, ForwardSweep
from .modes import ModeAdjoint, Modes
from .operators import Operators, matrix_key
from .quantities import Quantities
from .solvers import EquationSolver, LinearEquation, NonlinearEquation


def _given_to(equation: Equation, scalars: Scalars) -> list[ufl.Form | ufl.core.expr.Expr]:
    """All that is evaluated while the equation is solved."""
    sums = [each.form for each in scalars.over_time(equation.unknown)]
    return [*equation.statements(), *sums]


def ties_of(equations: Sequence[Equation], scalars: Scalars) -> list[tuple[int, int]]:
    """The pairs of an equation and an earlier one whose unknown it uses."""
    used = [set(map(id, scalars.inputs(*_given_to(equation, scalars)))) for equation in equations]
    for mine, equation in zip(used, equations, strict=True):
        mine.update(map(id, equation.spectrum.modes if equation.spectrum else ()))
    return [(i, j) for i in range(len(used)) for j in range(i) if id(equations[j].unknown) in used[i]]


def owners_of(equations: Sequence[Equation], scalars: Scalars, groups: Groups) -> list[int]:
    ties = ties_of(equations, scalars)
    limit = ITERATIVE_FROM[groups.mesh.geometric_dimension]
    iterative = any(equation.unknown.function_space().dim() >= limit for equation in equations)
    return assign([matrix_key(e.matrix, e.bcs) for e in equations], ties, groups.size, 2.0 if iterative else 0.15)


class Batch:
    """Equations of which each group solves its own, in order, and then receives the others' solutions."""

    def __init__(self, system: "System", equations: Sequence[Equation], owners: Sequence[int], name: str) -> None:
        self._groups = system.groups
        self.equations = equations
        self.owners = owners
        mine = [e for e, owner in zip(equations, owners, strict=True) if owner == system.groups.index]
        mine = [e for e in mine if not e.spectrum or e.unknown is e.spectrum.modes[0]]  # one solve gives all modes
        self.solvers = [system.solver_for(equation, name) for equation in mine]
        self._quantities = system.quantities
        scalars = system.formulation.scalars
        self._coupled = {later for later, _ in ties_of(mine, scalars)}
        self._needs = [scalars.within(*_given_to(equation, scalars)) for equation in mine]
        self._scalars = scalars

    def solve(self) -> None:
        """A failure in one group is raised in all, and leaves every unknown as it was."""
        for solver in self.solvers:
            solver.remember()
        try:
            with self._groups.failing_together():
                self._solve_mine()
        except SolveError:
            for solver in self.solvers:
                solver.go_back()
            raise
        for equation, owner in zip(self.equations, self.owners, strict=True):
            self._groups.broadcast(equation.unknown, owner)
            totals = self._quantities.time_totals
            for each in self._scalars.over_time(equation.unknown):
                totals[each.symbol] = self._groups.across.bcast(totals.get(each.symbol), root=owner)
            if equation.backward:
                for part in equation.backward.by_initial.subfunctions:
                    self._groups.across.Bcast(part.dat.data, root=owner)

    def _solve_mine(self) -> None:
        waiting: list[LinearEquation] = []
        for k, solver in enumerate(self.solvers):
            if k in self._coupled or isinstance(solver, Modes):
                LinearEquation.solve_together(waiting)
                waiting = []
            self._quantities.update(self._needs[k])
            if isinstance(solver, LinearEquation):
                waiting.append(solver)
            else:
                solver.solve()
        LinearEquation.solve_together(waiting)


class System:
    """φ → states → cost and constraints. `exact` solves to rounding error, with factorizations at any size."""

    automatic = False
    """Whether whoever differentiates the system is to ignore the model's own adjoints and tensors."""

    def __init__(
        self,
        formulation: Formulation,
        groups: Groups,
        options: Options | None = None,
        exact: bool = False,
        factored_below: float = 0,
    ) -> None:
        self.formulation = formulation
        self.groups = groups
        self.tolerance = 1e-13 if exact else 1e-9
        self.operators = Operators(options, np.inf if exact else factored_below)
        self.quantities = Quantities(formulation)
        self._exact = exact
        self._modes: dict[fd.Function, Modes] = {}
        self._sweeps: dict[fd.Function, ForwardSweep] = {}
        self._marched_with: list[bytes] = []
        owners = owners_of(formulation.states, formulation.scalars, groups)
        self.states = Batch(self, formulation.states, owners, "state")
        self._functionals = [
            [Assembler(part) for part in shared_out(form, groups)] if formula is None else []
            for form, formula in zip(formulation.functionals, formulation.formulas, strict=True)
        ]
        self._evaluated = False

    def solver_for(self, equation: Equation, name: str) -> EquationSolver:
        if spectrum := equation.spectrum:
            solver = Modes(spectrum, self.operators, self.formulation.phi, self._exact)
            self._modes.update(dict.fromkeys(spectrum.modes, solver))
            return solver
        if equation.of_mode:
            return ModeAdjoint(equation, self._modes[equation.of_mode[0]])
        if equation.backward:
            states = self._sweeps[equation.backward.state]
            return BackwardSweep(equation, states, self.operators, states.step_count)
        if equation.steps:
            self._sweeps[equation.unknown] = self.forward_sweep(equation)
            return self._sweeps[equation.unknown]
        return self._plain_solver(equation, name)

    def _plain_solver(self, equation: Equation, name: str, solves: int = 1) -> EquationSolver:
        if equation.load is not None:
            return LinearEquation(equation, self.operators, name, solves)
        return NonlinearEquation(equation, self.operators, name, self.tolerance, self.formulation.admissible, solves)

    def forward_sweep(self, equation: Equation) -> ForwardSweep:
        assert equation.steps
        one_step = self._plain_solver(equation, "state", len(equation.steps.times) - 1)
        sums = self.formulation.scalars.over_time(equation.unknown)
        return ForwardSweep(equation, one_step, sums, self.quantities.time_totals)

    def solve_states(self) -> None:
        self._marched_with = []  # a solve that fails leaves no sweep whole
        self.states.solve()
        self._marched_with = self._data_of_the_sweeps()

    def catch_up(self) -> None:
        """Solves again if a design has been put back with its states, since a Transient's last state is not all."""
        if self._transients and anywhere(self.groups.world, self._marched_with != self._data_of_the_sweeps()):
            self.formulation.phi.refresh()
            self.solve_states()

    @cached_property
    def _transients(self) -> list[Equation]:
        return [equation for equation in self.formulation.states if equation.steps]

    @cached_property
    def _inputs_of_the_sweeps(self) -> list[fd.Function | fd.Constant]:
        formulation = self.formulation
        given = [each for equation in self._transients for each in _given_to(equation, formulation.scalars)]
        results = {*map(id, formulation.time_variables()), *map(id, formulation.scalars.constants())}
        inputs = [item for item in formulation.scalars.inputs(*given) if id(item) not in results]
        return [formulation.mesh.coordinates, formulation.phi, *inputs] if given else []

    def _data_of_the_sweeps(self) -> list[bytes]:
        return [part.data_ro.tobytes() for item in self._inputs_of_the_sweeps for part in item.dat]

    def values(self, which: Sequence[int] | None = None) -> np.ndarray:
        """The cost, then the constraints, for the present φ and states; or only those listed."""
        self.catch_up()
        chosen = range(len(self._functionals)) if which is None else which
        values = self.groups.across.allreduce(np.array([self._share_of(k) for k in chosen]))
        if not np.isfinite(values).all():
            raise SolveError(f"the cost or a constraint is not finite: {values.tolist()}")
        return values

    def _share_of(self, k: int) -> float:
        if (formula := self.formulation.formulas[k]) is None:
            return sum((part() for part in self._functionals[k]), 0.0)
        value = self.quantities.value(formula)
        return value if self.groups.index == 0 else 0.0

    def in_own_units(self, values: np.ndarray) -> np.ndarray:
        """The constraints among the present `values`, with each limit's quantity in place of its C."""
        limits = self.formulation.limits
        return np.array([self.quantities.value(limits[k].value) if k in limits else c for k, c in enumerate(values)])[
            1:
        ]

    def adjust(self) -> bool:
        """Fit tracked quantities and clusters to the present, solved design. Says whether the values may change."""
        self.quantities.adjust()
        factors = set(map(id, self.quantities.scale_factors))
        given = [each for equation in self.formulation.states for each in equation.statements()] if factors else []
        if any(id(item) in factors for item in self.formulation.scalars.inputs(*given)):
            self.solve_states()
        return bool(factors)

    def evaluate(self) -> np.ndarray:
        self.formulation.phi.refresh()
        self.solve_states()
        if not self._evaluated:
            self._evaluated = True
            self._report_zero_states()
        if not self.quantities.adjusted:
            self.adjust()
        return self.values()

    def _report_zero_states(self) -> None:
        for k, equation in enumerate(self.formulation.states):
            zero = vanishes(u := equation.unknown)
            if not zero and equation.guess is not None:  # Newton's method leaves a remainder of its guess
                assign_guess(guess := fd.Function(u.function_space()), equation.guess)
                zero = norm(u) < 1e-14 * norm(guess)
            if zero:
                warn(
                    self.groups.world,
                    f"state {k} of {type(self.formulation.model).__name__} is zero everywhere: its load or source is "
                    "zero, misses the mesh, or acts only where the state is held",
                )

    def start_warm(self) -> None:
        """Take the present values of nonlinear states as the next solve's start."""
        for solver in self.states.solvers:
            if isinstance(solver, NonlinearEquation):
                solver.warm = True
