"""`System`: solving all state equations of a formulation, and evaluating its cost and constraints.

The optimizers call `System.evaluate` for each design. The ranks may be split into groups, each with a whole copy of the
mesh. Every equation then has an owner, the group that solves it and broadcasts its solution to the others. Equations
that depend on each other have the same owner. Unless noted, the methods are collective over all groups.

A `Formulation` has a model's forms for the level set φ:

- `states` are the equations. A Transient is a time-dependent one, and a forward sweep solves all of its steps.
- Functional 0 is the cost, and the others are the constraints. Functional k is the integral `functionals[k]` if
  `formulas[k]` is None, and otherwise that expression in the `scalars`.
- The `scalars` are Constants that stand for integrals, point values, eigenvalues and sums over time. `Quantities`
  computes their values.
"""

from collections.abc import Sequence
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI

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

# The cost of one solve, relative to that of setting up its matrix, for sharing out the equations.
ITERATIVE_SOLVE_COST = 2.0
DIRECT_SOLVE_COST = 0.15


def _evaluated_for(equation: Equation, scalars: Scalars) -> list[ufl.Form | ufl.core.expr.Expr]:
    """List the forms and expressions that are evaluated while an equation is solved."""
    sums = [time_sum.form for time_sum in scalars.over_time(equation.unknown)]
    return [*equation.defining_expressions(), *sums]


def dependencies_of(equations: Sequence[Equation], scalars: Scalars) -> list[tuple[int, int]]:
    """List the pairs (i, j) in which equation i uses the unknown of an earlier equation j, or shares its spectrum."""
    used = [set(map(id, scalars.inputs(*_evaluated_for(equation, scalars)))) for equation in equations]
    for inputs, equation in zip(used, equations, strict=True):
        if equation.spectrum:
            inputs.update(map(id, equation.spectrum.modes))
    return [(i, j) for i in range(len(used)) for j in range(i) if id(equations[j].unknown) in used[i]]


def owners_of(equations: Sequence[Equation], scalars: Scalars, groups: Groups) -> list[int]:
    """Assign each equation to a group of ranks, by the matrices that they share and their dependencies."""
    dependencies = dependencies_of(equations, scalars)
    limit = ITERATIVE_FROM[groups.mesh.geometric_dimension]
    iterative = any(equation.unknown.function_space().dim() >= limit for equation in equations)
    solve_cost = ITERATIVE_SOLVE_COST if iterative else DIRECT_SOLVE_COST
    return assign([matrix_key(e.matrix, e.bcs) for e in equations], dependencies, groups.size, solve_cost)


class Batch:
    """A list of equations, of which each group solves those that it owns, in order, and receives the rest.

    `owners` has the group of each equation, and `name` is "state" or "adjoint".
    """

    def __init__(self, system: "System", equations: Sequence[Equation], owners: Sequence[int], name: str) -> None:
        self._groups = system.groups
        self.equations = equations
        self.owners = owners
        owned = [e for e, owner in zip(equations, owners, strict=True) if owner == system.groups.index]
        owned = [e for e in owned if not e.spectrum or e.unknown is e.spectrum.modes[0]]  # one solve gives all modes
        self.solvers = [system.solver_for(equation, name) for equation in owned]
        self._quantities = system.quantities
        scalars = system.formulation.scalars
        # The indices of the equations that need the solution of an earlier one.
        self._coupled = {later for later, _ in dependencies_of(owned, scalars)}
        self._needed_scalars = [scalars.within(*_evaluated_for(equation, scalars)) for equation in owned]
        self._scalars = scalars

    def solve(self) -> None:
        """Solve and broadcast. A failure is raised in all groups. After a SolveError the unknowns are restored."""
        for solver in self.solvers:
            solver.remember()
        try:
            with self._groups.failing_together():
                self._solve_owned()
        except SolveError:
            for solver in self.solvers:
                solver.go_back()
            raise
        for equation, owner in zip(self.equations, self.owners, strict=True):
            self._groups.broadcast(equation.unknown, owner)
            totals = self._quantities.time_totals
            for time_sum in self._scalars.over_time(equation.unknown):
                totals[time_sum.symbol] = self._groups.across.bcast(totals.get(time_sum.symbol), root=owner)
            if equation.backward:  # the adjoint of a Transient also gives the derivative by the initial state
                for part in equation.backward.by_initial.subfunctions:
                    self._groups.across.Bcast(part.dat.data, root=owner)

    def _solve_owned(self) -> None:
        """Solve this group's equations. Consecutive independent linear ones are solved together."""
        waiting: list[LinearEquation] = []
        for k, solver in enumerate(self.solvers):
            if k in self._coupled or isinstance(solver, Modes):
                LinearEquation.solve_together(waiting)
                waiting = []
            self._quantities.update(self._needed_scalars[k])
            if isinstance(solver, LinearEquation):
                waiting.append(solver)
            else:
                solver.solve()
        LinearEquation.solve_together(waiting)


class System:
    """The map from the level set φ to the states, and on to the cost and the constraints.

    `options` are PETSc options for the linear solves. Matrices with fewer than ITERATIVE_FROM rows are factored, and
    `factored_below` may raise that threshold. `exact` solves to rounding error, with factorizations at any size.
    """

    automatic = False
    """Whether derivatives are derived automatically, even if the model gives adjoints and tensors."""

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
        self._last_sweep_data: list[bytes] = []  # the Transients' inputs at their last forward sweep
        owners = owners_of(formulation.states, formulation.scalars, groups)
        self.states = Batch(self, formulation.states, owners, "state")
        self._functionals = [
            [Assembler(part) for part in shared_out(form, groups)] if formula is None else []
            for form, formula in zip(formulation.functionals, formulation.formulas, strict=True)
        ]
        self._evaluated = False

    def solver_for(self, equation: Equation, name: str) -> EquationSolver:
        """Build the solver that suits an equation. That of a state must be built before that of its adjoint.

        An equation is an eigenproblem if it has a `spectrum`, and the adjoint of a mode if it is `of_mode`. It is a
        transient state if it has `steps`, and a transient adjoint if it runs `backward`. Any other is stationary.
        """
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
        """Build the solver of a linear or nonlinear equation, which is solved `solves` times for each design."""
        if equation.load is not None:
            return LinearEquation(equation, self.operators, name, solves)
        return NonlinearEquation(equation, self.operators, name, self.tolerance, self.formulation.admissible, solves)

    def forward_sweep(self, equation: Equation) -> ForwardSweep:
        """Build the time stepper of a Transient's equation."""
        assert equation.steps
        one_step = self._plain_solver(equation, "state", len(equation.steps.times) - 1)
        sums = self.formulation.scalars.over_time(equation.unknown)
        return ForwardSweep(equation, one_step, sums, self.quantities.time_totals)

    def solve_states(self) -> None:
        self._last_sweep_data = []  # a solve that fails leaves no sweep whole
        self.states.solve()
        self._last_sweep_data = self._data_of_the_sweeps()

    def refresh_transients(self) -> None:
        """Solve the states again if the data of a Transient have changed since its last forward sweep.

        That happens when an earlier design is restored with its saved states. Those hold only the last time step, while
        the sums over time and the adjoint need all steps.
        """
        if self._transients and anywhere(self.groups.world, self._last_sweep_data != self._data_of_the_sweeps()):
            self.formulation.phi.refresh()
            self.solve_states()

    @cached_property
    def _transients(self) -> list[Equation]:
        return [equation for equation in self.formulation.states if equation.steps]

    @cached_property
    def _inputs_of_the_sweeps(self) -> list[fd.Function | fd.Constant]:
        """The Functions and Constants on which the Transients' solutions depend."""
        formulation = self.formulation
        given = [
            symbolic for equation in self._transients for symbolic in _evaluated_for(equation, formulation.scalars)
        ]
        results = {*map(id, formulation.time_variables()), *map(id, formulation.scalars.constants())}
        inputs = [item for item in formulation.scalars.inputs(*given) if id(item) not in results]
        return [formulation.mesh.coordinates, formulation.phi, *inputs] if given else []

    def _data_of_the_sweeps(self) -> list[bytes]:
        """Return this rank's values of the Transients' inputs, as bytes to compare."""
        return [part.data_ro.tobytes() for item in self._inputs_of_the_sweeps for part in item.dat]

    def values(self, which: Sequence[int] | None = None) -> np.ndarray:
        """Return the cost and then the constraints for the present φ and states, or the functionals in `which`."""
        self.refresh_transients()
        chosen = range(len(self._functionals)) if which is None else which
        values = np.array([self._share_of(k) for k in chosen], dtype=float)
        self.groups.across.Allreduce(MPI.IN_PLACE, values)
        if not np.isfinite(values).all():
            raise SolveError(f"the cost or a constraint is not finite: {values.tolist()}")
        return values

    def _share_of(self, k: int) -> float:
        """Return this group's contribution to functional `k`. The groups' contributions add up to its value."""
        formula = self.formulation.formulas[k]
        if formula is None:
            return sum((part() for part in self._functionals[k]), 0.0)
        value = self.quantities.value(formula)
        return value if self.groups.index == 0 else 0.0

    def in_own_units(self, values: np.ndarray) -> np.ndarray:
        """Return the constraints among the present `values`, in their own units where they have any.

        A limit such as q ≤ b appears in `values` normalized, as q/b for a positive b. Here it is replaced by q.
        """
        limits = self.formulation.limits
        functionals = [self.quantities.value(limits[k].value) if k in limits else c for k, c in enumerate(values)]
        return np.array(functionals)[1:]

    def update_scale_factors(self) -> bool:
        """Fit the quantities' scale factors to the present, solved design, and return whether there are any.

        A scale factor is a constant that stays fixed while a step is sought, such as the one that scales a p-norm to
        the true peak. If a state equation uses one, the states are solved again.
        """
        self.quantities.adjust()
        factors = set(map(id, self.quantities.scale_factors))
        if not factors:
            return False
        equations = self.formulation.states
        statements = [statement for equation in equations for statement in equation.defining_expressions()]
        if any(id(item) in factors for item in self.formulation.scalars.inputs(*statements)):
            self.solve_states()
        return True

    def evaluate(self) -> np.ndarray:
        """Solve the states for the present φ, and return the cost and then the constraints."""
        self.formulation.phi.refresh()
        self.solve_states()
        if not self._evaluated:
            self._evaluated = True
            self._report_zero_states()
        if not self.quantities.adjusted:
            self.update_scale_factors()
        return self.values()

    def _report_zero_states(self) -> None:
        """Warn of each state that is zero everywhere, which points to a missing load."""
        for k, equation in enumerate(self.formulation.states):
            u = equation.unknown
            zero = vanishes(u)
            if not zero and equation.guess is not None:  # Newton's method leaves a remainder of its guess
                guess = fd.Function(u.function_space())
                assign_guess(guess, equation.guess)
                zero = norm(u) < 1e-14 * norm(guess)
            if zero:
                warn(
                    self.groups.world,
                    f"state {k} of {type(self.formulation.model).__name__} is zero everywhere: its load or source is "
                    "zero, misses the mesh, or acts only on Dirichlet nodes",
                )

    def start_warm(self) -> None:
        """Take the present values of nonlinear states as the next solve's start."""
        for solver in self.states.solvers:
            if isinstance(solver, NonlinearEquation):
                solver.warm = True
