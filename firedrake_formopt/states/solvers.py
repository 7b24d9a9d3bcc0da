"""Solvers for one stationary equation: one linear solve, or a damped Newton method.

`System` makes one for each state and adjoint equation, and calls it for every design. They take their matrices from
`Operators`, so that equations share factorizations, and reassemble only what has changed. Firedrake's variational
solvers would each hold a matrix of their own.

An `Equation` asks for the `unknown` at which the 1-form `residual` vanishes, under the conditions `bcs`. A linear one
reads matrix · unknown = load + source, where `load` is a form and `source` an optional assembled vector. In a nonlinear
one, `matrix` is the Jacobian and `guess` the initial guess. `bcs` may include a `Subspace`, which is a multipoint or
null-space constraint.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress

import firedrake as fd
import ufl

from ..algebra import forms
from ..algebra.assembly import Assembler, ChangeDetector
from ..algebra.internals import applied_data, dirichlet_data
from ..algebra.subspaces import subspace_in
from ..algebra.time_sums import assembler_of
from ..errors import SolveError
from ..formulation.equations import Equation
from .fields import add, copy, norm, vanishes
from .guesses import assign_guess
from .operators import Operator, Operators
from .stepping import LoadSteps


def right_side(equation: Equation, load: Callable[[], fd.Cofunction] | None) -> fd.Cofunction:
    """Return the assembled `load` plus the equation's source, zero at the Dirichlet DOFs. One may be missing."""
    if equation.source is None:
        assert load
        return load()
    total = equation.source.copy()
    if load:
        add(total, 1, load())
    for bc in equation.bcs:
        bc.zero(total)
    return total


class EquationSolver:
    """The base class of the solvers. It can undo a solve, so that a failed design does not spoil the next start."""

    def __init__(self, *unknowns: fd.Function) -> None:
        self.unknown = unknowns[0]
        self._saved = [(u, fd.Function(u.function_space())) for u in unknowns]

    def solve(self) -> None:
        """Solve for the present design, into the unknowns. Collective."""
        raise NotImplementedError

    def remember(self) -> None:
        """Save the present values of the unknowns."""
        for u, before in self._saved:
            copy(u, before)

    def go_back(self) -> None:
        """Restore the values that `remember` saved."""
        for u, before in self._saved:
            copy(before, u)


class LinearEquation(EquationSolver):
    """Solves a linear equation as u = lift + u₀, where the lift has the Dirichlet data and u₀ vanishes there.

    That keeps the matrix symmetric. `name` is "state" or "adjoint", and `solves` the number of solves for each design.
    """

    def __init__(self, equation: Equation, operators: Operators, name: str, solves: int = 1) -> None:
        assert equation.load is not None
        super().__init__(equation.unknown)
        self._equation = equation
        self._operators = operators
        self._operator, is_transpose = operators.get(equation.matrix, equation.bcs, name, solves)
        self._transposed = is_transpose != equation.transposed
        space = equation.unknown.function_space()
        self._lift = fd.Function(space)
        self._applied: list[object] = []  # the Dirichlet data that `_data` was set up for
        self._data = ChangeDetector(space.mesh().unique(), [])
        self._lifted = False  # whether the data have ever been nonzero
        self._inspected = name != "state"  # a state's first load is checked for a part in the matrix's null space
        self.load = None if forms.is_zero(equation.load) else assembler_of(equation.load, equation.bcs)

    def solve(self) -> None:
        self.solve_together([self])

    def prepare(self) -> tuple[Operator, bool] | None:
        """Update the lift and the matrix, and return the operator and whether to solve with its transpose.

        Without a load, this sets the solution to zero and returns None.
        """
        equation = self._equation
        u = self._equation.unknown
        # `bc.set_value` replaces the object that holds the data, and the inputs of the new one must then be watched.
        applied = [applied_data(bc) for bc in equation.bcs]
        if list(map(id, applied)) != list(map(id, self._applied)):
            inputs = [item for bc in equation.bcs for item in forms.inputs(dirichlet_data(bc))]
            self._applied = applied
            self._data = ChangeDetector(u.function_space().mesh().unique(), inputs)
        if self._data.changed():
            for bc in equation.bcs:
                bc.apply(self._lift)
            if not self._lifted and not vanishes(self._lift):
                self._lifted = True
                # The load of the equation for u₀ is minus the residual at the lift.
                self.load = Assembler(-ufl.replace(equation.residual, {u: self._lift}), equation.bcs)
        if self.load is None and equation.source is None:
            u.dat.zero()
            return None
        self._operator.update()
        if not self._inspected:
            self._inspected = True
            with self.right_side().dat.vec_ro as load:
                self._operator.solver.check_compatibility(load)
        return self._operators.equivalent(self._operator, self._transposed)

    def right_side(self) -> fd.Cofunction:
        return right_side(self._equation, self.load)

    def zero_dirichlet_dofs(self) -> None:
        """Zero the unknown at the Dirichlet DOFs, so that it can start an iterative solver for u₀.

        Subtracting the lift would not do, since the data may have changed.
        """
        if self._lifted:
            for bc in self._equation.bcs:
                bc.zero(self.unknown)

    def add_lift(self) -> None:
        if self._lifted:
            add(self.unknown, 1, self._lift)

    @staticmethod
    def solve_together(equations: Sequence["LinearEquation"]) -> None:
        """Solve equations that do not use each other's unknowns, with one call for all that share a matrix."""
        by_matrix: dict[tuple[Operator, bool], list[LinearEquation]] = {}
        for equation in equations:
            if key := equation.prepare():
                by_matrix.setdefault(key, []).append(equation)
                equation.zero_dirichlet_dofs()
        for (operator, transposed), sharing in by_matrix.items():
            operator.solve([e.right_side() for e in sharing], [e.unknown for e in sharing], transposed)
            for equation in sharing:
                equation.add_lift()


class NonlinearEquation(EquationSolver):
    """Solves a nonlinear equation by a damped Newton method that reuses its Jacobian while it converges fast.

    It tries, in turn:

    1. Newton's method from the previous design's solution, if there is one (`warm`). That is given up if the iteration
       fails, strays far from its start, or ends at a solution that is not `admissible`.
    2. Newton's method from the model's initial guess.
    3. Load stepping from that guess.

    `tolerance` bounds the last step's norm, relative to that of the solution.
    """

    MAX_STEPS = 80
    MIN_DAMPING = 1e-4  # the shortest fraction of a Newton step that is tried
    REUSE_RATIO = 0.1  # a Jacobian is kept while each step lowers the residual to this fraction

    def __init__(
        self,
        equation: Equation,
        operators: Operators,
        name: str,
        tolerance: float,
        admissible: Callable[[fd.Function], bool],
        solves: int = 1,
    ) -> None:
        super().__init__(equation.unknown)
        self._equation = equation
        self._name = name
        self._tolerance = tolerance
        self._admissible = admissible
        # For the choice of the linear solver, one nonlinear solve counts as four linear ones.
        self._operator, self._transposed = operators.get(equation.matrix, equation.bcs, name, 4 * solves)
        self._residual = Assembler(equation.residual, equation.bcs)
        space = equation.unknown.function_space()
        self._step = fd.Function(space)
        self._start = fd.Function(space)  # the previous design's solution
        self._base = fd.Function(space)  # the iterate before the present step
        self.warm = False  # whether the unknown holds a solution to start from
        self._was_warm = False
        self._jacobian_is_stale = False

    def remember(self) -> None:
        super().remember()
        self._was_warm = self.warm

    def go_back(self) -> None:
        """Restore the saved solution, and mark the Jacobian as stale.

        The last Jacobian belongs to wherever the iteration strayed, and could pass for convergence.
        """
        super().go_back()
        self.warm = self._was_warm
        self._jacobian_is_stale = True

    def solve(self) -> None:
        if self.warm and self._solve_from_previous():
            return
        self._take_guess()
        try:
            self._solve_from_here()
        except SolveError as error:
            self._step_loads(error)
        self.warm = True

    def _take_guess(self) -> None:
        """Set the unknown to the model's initial guess."""
        assign_guess(self.unknown, self._equation.guess)
        if subspace := subspace_in(self._equation.bcs):
            subspace.impose(self.unknown)

    def _solve_from_here(self) -> None:
        """Run Newton's method from the present unknown with a new Jacobian, and require an admissible solution."""
        self._newton(fresh=True)
        if not self._admissible(self.unknown):
            raise SolveError(
                f"Newton's method for the {self._name} equation found a solution that the model does not "
                "admit, such as zero. Give an initial guess nearer to the wanted one."
            )

    def _step_loads(self, error: SolveError) -> None:
        """Solve by load stepping, after Newton's method has failed with `error`.

        If this fails too, that first error is raised, since it tells more.
        """
        self._take_guess()
        steps = LoadSteps(self.unknown, self._equation.bcs, self._residual, self._solve_linearized)
        with suppress(SolveError):
            if steps.follow():
                return self._solve_from_here()
        if 0 < steps.reached < 1:
            raise SolveError(
                f"{error} Stepping the load got to {steps.reached:.1%} of it, where there may be a limit point."
            ) from None
        raise error

    def _solve_linearized(self, load: fd.Cofunction, step: fd.Function, fresh: bool = True) -> None:
        """Solve Jacobian · step = load, with the Jacobian at the present unknown if `fresh`, or else the last."""
        if fresh:
            self._operator.update()
            self._jacobian_is_stale = False
        step.dat.zero()
        self._operator.solve([load], [step], self._transposed)

    def _residual_norm(self) -> float:
        """Return the norm of the residual, without the reactions that a `Subspace` condition takes up."""
        with self._residual().dat.vec_ro as residual:
            forces = residual.copy()
            self._operator.solver.balance(forces)
        return forces.norm()

    def _solve_from_previous(self) -> bool:
        """Try Newton's method from the previous solution, and tell whether it found an admissible one nearby.

        Nearby means that the change is at most half as large as the previous solution.
        """
        u = self._equation.unknown
        copy(u, self._start)
        try:
            self._newton(fresh=self._jacobian_is_stale or not self._operator.assembled)
        except SolveError:
            return False
        size = norm(self._start)
        add(self._start, -1, u)
        return norm(self._start) <= size / 2 and self._admissible(u)

    def _newton(self, fresh: bool) -> None:
        """Iterate from the present unknown until the relative step is within the tolerance, or raise SolveError.

        `fresh` says whether the first step assembles a new Jacobian. A step with a new Jacobian is halved until it
        lowers the residual. One with an old Jacobian is taken back if it does not.
        """
        u = self._equation.unknown
        for bc in self._equation.bcs:
            bc.apply(u)
        initial_norm = norm(u)
        residual = self._residual_norm()
        for _ in range(self.MAX_STEPS):
            self._solve_linearized(self._residual(), self._step, fresh)
            relative_step = norm(self._step) / (max(initial_norm, norm(u)) or 1e-300)
            copy(u, self._base)
            add(u, -1, self._step)
            if relative_step <= self._tolerance:
                return
            last_residual = residual
            residual = self._residual_norm()
            damping = 1.0
            if fresh and not residual < last_residual and relative_step <= math.sqrt(self._tolerance) / 10:
                return  # the residual is at rounding level
            while not residual < last_residual:
                damping = damping / 2 if fresh else 0.0
                if fresh and damping < self.MIN_DAMPING:
                    raise SolveError(
                        f"Newton's method for the {self._name} equation did not converge: no step lowers "
                        f"the residual of {last_residual:.2e}. Check the Jacobian and the initial guess."
                    )
                copy(self._base, u)
                add(u, -damping, self._step)
                residual = self._residual_norm()
                if not fresh:
                    break
            fresh = residual > self.REUSE_RATIO * last_residual
        raise SolveError(
            f"Newton's method for the {self._name} equation did not converge in {self.MAX_STEPS} steps; "
            f"the residual is {residual:.2e}. Check the Jacobian and the initial guess."
        )
