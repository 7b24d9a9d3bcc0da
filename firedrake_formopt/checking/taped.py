"""The shape derivative by algorithmic differentiation with pyadjoint, as an independent reference.

The whole evaluation is recorded on a tape of its own: displace the mesh, solve each state with Firedrake's `solve`, and
assemble each functional. pyadjoint then differentiates by the displacement, with adjoints of its own. `comparison` and
`moving` use `gradient` within the context `recorded`.
"""

import contextlib
import io
import logging
from collections.abc import Iterator

import firedrake as fd
import firedrake.adjoint  # registers the types that can be taped
import numpy as np
import pyadjoint
import ufl

from ..algebra import bordered, forms
from ..algebra.internals import constrained_components, constrained_part, dirichlet_data
from ..algebra.strategies import factorizations
from ..algebra.subspaces import Subspace
from ..derivatives.analysis import Analysis
from ..derivatives.gradients import velocity_space
from ..derivatives.lagrangian import without_coordinate_derivative
from ..derivatives.reactions import depends_on_x
from ..formulation.equations import Equation
from ..formulation.scalars import OverTime, Rayleigh, SampledPeak, Scalar
from .moved import displaced, move, preserved
from .preconditioner import solve_options


class Untapable(Exception):
    """pyadjoint cannot differentiate this functional. The message completes the sentence "pyadjoint, which ..."."""


class Taped:
    """The functionals as pyadjoint functions of the mesh's displacement. All methods are collective.

    Each state is its value on the unmoved mesh plus a taped correction, which keeps Dirichlet data off the tape unless
    they depend on other states. A time-dependent equation (a `Transient`) is a plain loop of such solves.

    A scalar is an integral, a point value or an eigenvalue that the model uses within a formula or another form, where
    the Constant `symbol` stands for it. On the tape, a Function on a Real space takes that Constant's place.
    """

    def __init__(self, analysis: Analysis) -> None:
        self._analysis = analysis
        self._space = velocity_space(analysis.mesh)
        self._displacement = fd.Function(self._space)
        self._formulation = displaced(analysis.formulation, self._displacement)
        self._functionals: list[pyadjoint.ReducedFunctional] = []
        self._taped: dict[forms.Expr, forms.Expr] = {}  # what stands on the tape for each state and scalar
        self._untapable_reason: str | None = None
        self._time_totals: dict[fd.Constant, float] = {}
        # pyadjoint does not see x in an interpolation, so there it is written as a field.
        self._position = fd.Function(self._space).interpolate(fd.SpatialCoordinate(analysis.mesh)) + self._displacement

    @contextlib.contextmanager
    def recorded(self) -> Iterator["Taped"]:
        """Record the problem on a new tape, which is the working tape within this context.

        Taping replaces the block variables of the objects that it meets, so they get their old ones back afterwards.
        """
        formulation = self._formulation
        mesh = self._analysis.mesh
        overloaded = [
            item for item in (*formulation.U, *formulation.inputs()) if isinstance(item, pyadjoint.OverloadedType)
        ]
        block_variables = [(item, item.block_variable) for item in (mesh, mesh.coordinates, *overloaded)]
        try:
            for item, _ in block_variables:
                item.create_block_variable()
            with pyadjoint.set_working_tape(), preserved([mesh.coordinates]):
                try:
                    self._record()
                except Untapable as reason:
                    self._untapable_reason = str(reason)
                yield self
        finally:
            for item, block_variable in block_variables:
                item.block_variable = block_variable

    def _record(self) -> None:
        """Tape the displacement, the solves and the functionals, or raise `Untapable`."""
        formulation = self._formulation
        x = self._analysis.mesh.coordinates
        needed = set(map(id, formulation.inputs()))
        if any(isinstance(scalar, SampledPeak) for scalar in formulation.scalars.all):
            raise Untapable("cannot tape the peak of a field")
        if any(map(without_coordinate_derivative, formulation.all_forms())):
            raise Untapable("needs UFL's coordinate derivative")
        bcs = [equation.homogeneous_bcs() for equation in formulation.states]
        trajectories = {
            k: self._trajectory(equation) for k, equation in enumerate(formulation.states) if equation.steps
        }
        with _annotating():
            move(x, self._displacement)
            # The scalars of stage k need the first k states, so state k − 1 is solved just before them.
            for k, scalars in enumerate(formulation.scalars.by_stage(formulation.U)):
                if k - 1 in trajectories:
                    self._march(formulation.states[k - 1], bcs[k - 1], trajectories[k - 1])
                elif k and not formulation.states[k - 1].spectrum:
                    self._solve(formulation.states[k - 1], bcs[k - 1], formulation.U[k - 1])
                for scalar in scalars:
                    if id(scalar.symbol) in needed:
                        self._taped[scalar.symbol] = self._real(scalar)
            values = [
                self._value(form, formula)
                for form, formula in zip(formulation.functionals, formulation.formulas, strict=True)
            ]
        self._functionals = [pyadjoint.ReducedFunctional(v, pyadjoint.Control(self._displacement)) for v in values]

    def _assembled(self, form: ufl.Form) -> float:
        """Assemble a scalar form in the taped states and scalars. The result is pyadjoint's taped float."""
        return 0.0 if forms.is_zero(form) else fd.assemble(ufl.replace(form, self._taped))

    def _real(self, scalar: Scalar) -> fd.Function:
        """Tape a scalar quantity as a Function on the Real space.

        An eigenvalue is taped as the Rayleigh quotient of a mode that moves with the mesh, which has the same
        derivative.
        """
        value = self._time_totals[scalar.symbol] if isinstance(scalar, OverTime) else self._assembled(scalar.form)
        if isinstance(scalar, Rayleigh):
            mass = self._assembled(scalar.mass)
            # The mode has the norm 1, but the form lacks the share of any attached point masses. That share does not
            # change with the mesh, so it is added as an untaped number.
            value = value / (mass + (1 - float(mass)))
        return fd.Function(fd.FunctionSpace(self._analysis.mesh, "R", 0)).assign(value)

    def _value(self, form: ufl.Form, formula: ufl.core.expr.Expr | None) -> float:
        """Tape a functional: its form, or its formula in scalar quantities.

        A formula is assembled as its own mean over the domain, so that pyadjoint need not provide its operations.
        """
        dx = fd.dx(domain=self._analysis.mesh, degree=0)
        return self._assembled(form) if formula is None else self._assembled(formula * dx) / self._assembled(1 * dx)

    def _trajectory(self, equation: Equation) -> list[fd.Function]:
        """Solve a Transient on the unmoved mesh, and return its state at each time, from the initial one."""
        assert equation.steps
        system = self._analysis.system_of(self._formulation)
        states = []
        with preserved([equation.unknown, equation.steps.previous]):
            for n in system.forward_sweep(equation).forwards():
                if n == 0:
                    states.append(equation.steps.previous.copy(deepcopy=True))
                states.append(equation.unknown.copy(deepcopy=True))
        return states

    def _march(self, equation: Equation, bcs: list[fd.DirichletBC], trajectory: list[fd.Function]) -> None:
        """Tape the time steps of a Transient as corrections to its `trajectory`, and sum its time integrals."""
        steps = equation.steps
        assert steps
        sums = self._formulation.scalars.over_time(equation.unknown)
        state = trajectory[0]
        if self._depends_on_tape(steps.initial_data, by_x=True):
            state = fd.Function(state.function_space()).interpolate(self._with_taped_inputs(steps.initial_data))
        for time, length, solved in zip(steps.times[1:], steps.lengths(), trajectory[1:], strict=True):
            self._taped |= {steps.previous: state, steps.t: fd.Constant(time), steps.dt: fd.Constant(length)}
            self._solve(equation, bcs, solved)
            state = self._taped[equation.unknown]
            for time_sum in sums:
                term = float(length) * self._assembled(time_sum.form)
                self._time_totals[time_sum.symbol] = self._time_totals.get(time_sum.symbol, 0.0) + term
        for variable in steps.variables:
            del self._taped[variable]

    def _depends_on_tape(self, data: ufl.core.expr.Expr, by_x: bool) -> bool:
        """Whether data depend on a taped state or scalar, or with `by_x` on the position."""
        taped = [item for item in forms.inputs(data) if item in self._taped]
        return (by_x and depends_on_x(data)) or any(not isinstance(self._taped[item], fd.Constant) for item in taped)

    def _with_taped_inputs(self, data: ufl.core.expr.Expr) -> ufl.core.expr.Expr:
        """The expression with the states, the scalars and x replaced by their taped counterparts."""
        return ufl.replace(data, {**self._taped, fd.SpatialCoordinate(self._analysis.mesh): self._position})

    def _solve(self, equation: Equation, bcs: list[fd.DirichletBC], solved: fd.Function) -> None:
        """Tape one solve, for a correction to the `solved` state under the homogeneous conditions `bcs`."""
        u = equation.unknown
        correction = fd.Function(u.function_space())
        self._taped[u] = sum(self._lifts(equation), solved + correction)
        factor = factorizations(u.comm.size > 1, 0, symmetric=False)[0]
        newton: dict[str, object]
        if equation.load is not None:  # a linear equation
            newton = {"snes_type": "ksponly"}
        else:  # a fixed number of full Newton steps, from the solution on the unmoved mesh
            newton = {"snes_convergence_test": "skip", "snes_max_it": 5, "snes_linesearch_type": "basic"}
        options = {"solver_parameters": {"mat_type": "aij", **factor, **newton}}
        subspaces = [bc for bc in bcs if isinstance(bc, Subspace)]
        # Firedrake cannot factor an equation with a null space, multipoint constraints or unknowns in a Real space.
        if subspaces or bordered.applies_to(equation.matrix):
            options = solve_options(subspaces, newton)
        plain = [bc for bc in bcs if not isinstance(bc, Subspace)]
        fd.solve(ufl.replace(equation.residual, self._taped) == 0, correction, plain, **options)

    def _lifts(self, equation: Equation) -> Iterator[ufl.core.expr.Expr]:
        """Yield a lifting for each Dirichlet condition whose data depend on the tape.

        It is the change of the data at the DOFs that this condition constrains, and zero elsewhere.
        """
        u = equation.unknown
        for number, bc in enumerate(equation.bcs, 1):
            data = dirichlet_data(bc)
            if not self._depends_on_tape(data, by_x=self._analysis.moving):
                continue
            with pyadjoint.stop_annotating():
                # Where conditions overlap, the last one holds. So mark each DOF with the number of that one.
                last_condition = fd.Function(u.function_space())
                for k, condition in enumerate(equation.bcs, 1):
                    condition.set(last_condition, float(k))
                space = bc.function_space().collapse()
                mask = fd.Function(space)
                mask.dat.data_wo[:] = (constrained_part(last_condition, bc).dat.data_ro == number).reshape(
                    mask.dat.data_ro.shape
                )
                times = {item: value for item, value in self._taped.items() if isinstance(value, fd.Constant)}
                before = fd.Function(space).interpolate(ufl.replace(data, times))
            change = fd.Function(space).interpolate(ufl.elem_mult(mask, self._with_taped_inputs(data) - before))
            yield _embedded(change, u, bc)

    def gradient(self, index: int) -> np.ndarray:
        """The derivative of functional `index` by the vertex positions, as an array (owned vertices, dim)."""
        if self._untapable_reason:
            raise Untapable(self._untapable_reason)
        if any(adjoint.of_mode for adjoint in self._analysis.lagrangians[index].adjoints.values()):
            raise Untapable("cannot tape an eigensolver, and this functional depends on a mode itself")
        self._functionals[index](fd.Function(self._space))
        return self._functionals[index].derivative().dat.data_ro.copy()

    def taylor_rate(self, index: int, direction: np.ndarray, derivative: float) -> float:
        """The order at which J(tθ) − J(0) − t·derivative falls with t: 2 if the derivative is right, 1 if not."""
        theta = fd.Function(self._space)
        theta.dat.data_wo[:] = direction
        silenced = logging.root.manager.disable
        logging.disable(logging.WARNING)
        try:
            with contextlib.redirect_stdout(io.StringIO()), np.errstate(all="ignore"):
                return float(
                    pyadjoint.taylor_test(self._functionals[index], fd.Function(self._space), theta, dJdm=derivative)
                )
        except ZeroDivisionError:
            return float("nan")
        finally:
            logging.disable(silenced)


@contextlib.contextmanager
def _annotating() -> Iterator[None]:
    firedrake.adjoint.continue_annotation()
    try:
        yield
    finally:
        firedrake.adjoint.pause_annotation()


def _embedded(part: fd.Function, whole: fd.Function, bc: fd.DirichletBC) -> ufl.core.expr.Expr:
    """An expression shaped like `whole`, with `part` in the components that `bc` constrains and zero in the rest."""
    space = whole.function_space()
    first = 0
    for index in constrained_components(bc):
        first += sum(space.sub(k).value_size for k in range(index))
        space = space.sub(index)
    units = np.eye(whole.function_space().value_size).reshape(-1, *whole.ufl_shape)[first:]
    entries = (part[entry] if entry else part for entry in np.ndindex(part.ufl_shape))
    return sum(entry * forms.expression(unit) for entry, unit in zip(entries, units, strict=False))
