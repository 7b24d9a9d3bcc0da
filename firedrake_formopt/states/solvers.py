"""Solvers for one equation: direct substitution for a linear one, Newton's method otherwise."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import firedrake as fd
import ufl

from ..algebra import forms
from ..algebra.assembly import Assembler, Watch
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
    """The load and the source, of which there is at least one."""
    if equation.source is None:
        assert load
        return load()
    both = equation.source.copy()
    if load:
        add(both, 1, load())
    for bc in equation.bcs:
        bc.zero(both)
    return both


class EquationSolver:
    """Can take back a solve, so that a design that failed leaves no trace in the next one's start."""

    def __init__(self, *unknowns: fd.Function) -> None:
        self.unknown = unknowns[0]
        self._kept = [(u, fd.Function(u.function_space())) for u in unknowns]

    def solve(self) -> None:
        raise NotImplementedError

    def remember(self) -> None:
        for u, before in self._kept:
            copy(u, before)

    def go_back(self) -> None:
        for u, before in self._kept:
            copy(before, u)


class LinearEquation(EquationSolver):
    """The unknown is a lift of the Dirichlet data plus a part that vanishes there and keeps the matrix symmetric."""

    def __init__(self, equation: Equation, operators: Operators, name: str, solves: int = 1) -> None:
        assert equation.load is not None
        super().__init__(equation.unknown)
        self._equation = equation
        self._operators = operators
        self._operator, flipped = operators.get(equation.matrix, equation.bcs, name, solves)
        self._transposed = flipped != equation.transposed
        space = equation.unknown.function_space()
        self._lift = fd.Function(space)
        self._applied: list[Any] = []
        self._data = Watch(space.mesh().unique(), [])
        self._lifted = False
        self._inspected = name != "state"
        self.load = None if forms.is_zero(equation.load) else assembler_of(equation.load, equation.bcs)

    def solve(self) -> None:
        self.solve_together([self])

    def prepare(self) -> tuple[Operator, bool] | None:
        """Bring the data and the matrix up to date. Without a load, the solution is zero and no operator is needed."""
        equation = self._equation
        u = self._equation.unknown
        applied = [applied_data(bc) for bc in equation.bcs]
        if list(map(id, applied)) != list(map(id, self._applied)):
            inputs = [item for bc in equation.bcs for item in forms.inputs(dirichlet_data(bc))]
            self._applied = applied
            self._data = Watch(u.function_space().mesh().unique(), inputs)
        if self._data.changed():
            for bc in equation.bcs:
                bc.apply(self._lift)
            if not self._lifted and not vanishes(self._lift):
                self._lifted = True
                self.load = Assembler(-ufl.replace(equation.residual, {u: self._lift}), equation.bcs)
        if self.load is None and equation.source is None:
            u.dat.zero()
            return None
        self._operator.update()
        if not self._inspected:
            self._inspected = True
            with self.right_side().dat.vec_ro as load:
                self._operator.solver.inspect(load)
        return self._operators.equivalent(self._operator, self._transposed)

    def right_side(self) -> fd.Cofunction:
        return right_side(self._equation, self.load)

    def take_lift(self) -> None:
        """What is left starts an iterative solver. It must vanish at the held nodes even if the data have changed."""
        for bc in self._equation.bcs if self._lifted else ():
            bc.zero(self.unknown)

    def add_lift(self) -> None:
        if self._lifted:
            add(self.unknown, 1, self._lift)

    @staticmethod
    def solve_together(equations: Sequence["LinearEquation"]) -> None:
        """Solve equations that do not use each other's unknowns, those with one matrix in one call."""
        by_matrix: dict[tuple[Operator, bool], list[LinearEquation]] = {}
        for equation in equations:
            if key := equation.prepare():
                by_matrix.setdefault(key, []).append(equation)
                equation.take_lift()
        for (operator, transposed), alike in by_matrix.items():
            operator.solve([e.right_side() for e in alike], [e.unknown for e in alike], transposed)
            for equation in alike:
                equation.add_lift()


class NonlinearEquation(EquationSolver):
    """Damped Newton steps that keep the last factorization for as long as it converges fast.

    The previous design's solution is the start. It is given up for the model's initial guess if the iteration fails,
    strays far from it, or ends at a solution that the model does not admit. If that fails, the load is stepped.
    """

    MAX_STEPS = 80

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
        self._operator, self._transposed = operators.get(equation.matrix, equation.bcs, name, 4 * solves)
        self._residual = Assembler(equation.residual, equation.bcs)
        self._step, self._start, self._base = (fd.Function(equation.unknown.function_space()) for _ in range(3))
        self.warm = self._was_warm = self._spoilt = False

    def remember(self) -> None:
        super().remember()
        self._was_warm = self.warm

    def go_back(self) -> None:
        """The last Jacobian belongs to wherever the iteration strayed, and could pass for convergence."""
        super().go_back()
        self.warm = self._was_warm
        self._spoilt = True

    def solve(self) -> None:
        if self.warm and self._continues():
            return
        self._take_guess()
        try:
            self._finish()
        except SolveError as error:
            self._step_loads(error)
        self.warm = True

    def _take_guess(self) -> None:
        assign_guess(self.unknown, self._equation.guess)
        if subspace := subspace_in(self._equation.bcs):
            subspace.impose(self.unknown)

    def _finish(self) -> None:
        self._newton(fresh=True)
        if not self._admissible(self.unknown):
            raise SolveError(
                f"Newton's method for the {self._name} equation found a solution that the model does not "
                "admit, such as zero. Give an initial guess nearer to the wanted one."
            )

    def _step_loads(self, error: SolveError) -> None:
        """If this fails too, the first error tells more."""
        self._take_guess()
        steps = LoadSteps(self.unknown, self._equation.bcs, self._residual, self._correct)
        with suppress(SolveError):
            if steps.follow():
                return self._finish()
        if 0 < steps.reached < 1:
            raise SolveError(
                f"{error} Stepping the load got to {steps.reached:.1%} of it, where there may be a limit point."
            ) from None
        raise error

    def _correct(self, load: fd.Cofunction, step: fd.Function, fresh: bool = True) -> None:
        if fresh:
            self._operator.update()
            self._spoilt = False
        step.dat.zero()
        self._operator.solve([load], [step], self._transposed)

    def _imbalance(self) -> float:
        """The size of the residual, less what a `Subspace` takes up."""
        with self._residual().dat.vec_ro as residual:
            self._operator.solver.balance(forces := residual.copy())
        return forces.norm()

    def _continues(self) -> bool:
        u = self._equation.unknown
        copy(u, self._start)
        try:
            self._newton(fresh=self._spoilt or not self._operator.assembled)
        except SolveError:
            return False
        size = norm(self._start)
        add(self._start, -1, u)
        return norm(self._start) <= size / 2 and self._admissible(u)

    def _newton(self, fresh: bool) -> None:
        u = self._equation.unknown
        for bc in self._equation.bcs:
            bc.apply(u)
        scale = norm(u)
        size = self._imbalance()
        for _ in range(self.MAX_STEPS):
            self._correct(self._residual(), self._step, fresh)
            step = norm(self._step) / (max(scale, norm(u)) or 1e-300)
            copy(u, self._base)
            add(u, -1, self._step)
            if step <= self._tolerance:
                return
            last, size, length = size, self._imbalance(), 1.0
            if fresh and not size < last and step <= math.sqrt(self._tolerance) / 10:
                return  # the residual is at rounding level
            while not size < last:
                length = length / 2 if fresh else 0.0
                if fresh and length < 1e-4:
                    raise SolveError(
                        f"Newton's method for the {self._name} equation did not converge: no step lowers "
                        f"the residual of {last:.2e}. Check the Jacobian and the initial guess."
                    )
                copy(self._base, u)
                add(u, -length, self._step)
                size = self._imbalance()
                if not fresh:
                    break
            fresh = size > 0.1 * last
        raise SolveError(
            f"Newton's method for the {self._name} equation did not converge in {self.MAX_STEPS} steps; "
            f"the residual is {size:.2e}. Check the Jacobian and the initial guess."
        )
