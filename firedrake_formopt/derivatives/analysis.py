"""The shape derivative at one design, computed accurately, for the cross-check and for teaching.

The distributed shape derivative of a functional J along a velocity field θ is

    dJ(θ) = ∫ S0·θ + S1:Dθ + Σ S2_ijk ∂²θ_i/∂x_j∂x_k.

The tensors come from the model's `derivative`, or from its Lagrangian. `ShapeDerivative` is the public interface, and
`Analysis` holds the solved states and adjoints, for it and for `checking`. Functional 0 is the cost.
"""

from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import no_annotations

from ..algebra import forms
from ..algebra.forms import Expr, Rewrite
from ..algebra.time_sums import assemble_once
from ..errors import InputError
from ..formulation.formulation import Formulation, mesh_of
from ..formulation.model import Model
from ..formulation.tensors import Tensors
from ..geometry.pointwise import FunctionOfX
from ..levelset.field import LevelSet
from ..parallel.collective import total
from ..parallel.groups import Groups
from ..parallel.notices import warn
from ..states.system import System
from .gradients import FromLagrangian, automatic_terms, derived_adjoints, model_adjoints, velocity_space
from .hadamard import Hadamard, hadamard
from .lagrangian import Lagrangian, shape_derivative, without_coordinate_derivative
from .moving import has_own_tensors
from .symbolic.names import Variables, recording
from .symbolic.terms import Formulas, formulas_of
from .tensors import derive_tensors, is_fourth_order


def analysis_of(
    model: Model,
    phi: Expr | FunctionOfX,
    cut_cells: bool = False,
    ensemble: fd.Ensemble | None = None,
    rewrite: Rewrite = lambda form: form,
) -> "Analysis":
    """Set up the unsolved Analysis of a model at the level set `phi`, with `rewrite` applied to all its forms."""
    level_set = LevelSet.on(mesh_of(model), cut_cells=cut_cells)
    level_set.load(phi)
    degree = 2 * model.space.ufl_element().embedded_superdegree + 2
    variables: Variables = []
    with recording(variables):
        formulation = Formulation(model, level_set, degree, rewrite, raw=True)
    return Analysis(formulation, Groups(level_set.mesh, ensemble), variables)


class Analysis:
    """The states, adjoints and derivatives of all functionals at one design, solved to rounding error.

    All forms share one quadrature rule. With different rules, right tensors would be off by the quadrature error. A
    derivative is an array of shape (this rank's vertices, dim), whose entries are dJ of the piecewise linear basis
    functions. The methods are collective.

    `lagrangians` has the Lagrangian of each functional, with its derived adjoints. After `solve`, `values` has the
    functionals' values, `tensors` the model's own tensors or None, and `P` the adjoints that those use. `xi` is the
    test function ξ of the piecewise linear velocities.

    `groups` are the groups of ranks that share out the solves. `variables` are the local variables of the model's
    methods, by whose names formulas are printed. `moving` is set on a body-fitted mesh.
    """

    def __init__(self, formulation: Formulation, groups: Groups, variables: Variables, moving: bool = False) -> None:
        self.formulation = formulation
        self.mesh = formulation.mesh
        self.phi = formulation.phi
        self.degree = formulation.degree
        self.groups = groups
        self.variables = variables
        self.moving = moving
        self.xi = fd.TestFunction(velocity_space(self.mesh))
        self.system = self.system_of(formulation)
        count = len(formulation.functionals)
        self.lagrangians = [Lagrangian(formulation, k) for k in range(count)]
        self.values = np.full(count, np.nan)
        self.P: list[fd.Function] = []
        self.tensors: list[Tensors | None] = [None] * count
        self.boundary_tensors: list[dict[int, Tensors]] = [{} for _ in range(count)]

    def system_of(self, formulation: Formulation) -> System:
        return System(formulation, self.groups, exact=True)

    def solve(self) -> None:
        """Solve the states and all adjoints, and read the model's own tensors if it has any."""
        self.values = self.system.evaluate()
        for lagrangian in self.lagrangians:
            derived_adjoints(self.system, lagrangian).solve()
        if has_own_tensors(self.formulation):
            batch, self.P = model_adjoints(self.system)
            with recording(self.variables):
                self.tensors = self.formulation.tensors(self.P)
                if self.moving:
                    self.boundary_tensors = self.formulation.boundary_tensors(self.P)
            batch.solve()
            self.system.quantities.update()

    def vector(self, *parts: ufl.Form) -> np.ndarray:
        """Assemble the sum of 1-forms on the velocity space, at this rank's vertices."""
        result = np.zeros_like(self.phi.points)
        for form in parts:
            if form.arguments():
                result += assemble_once(form, self.groups).dat.data_ro
        return result

    def derivative_of(self, form: ufl.Form) -> np.ndarray:
        """Assemble UFL's shape derivative of a 0-form."""
        return self.vector(*shape_derivative(form, self.formulation.fixed_fields, self.xi))

    def assembled(self, S0: Expr | None = None, S1: Expr | None = None, measure: ufl.Measure = fd.dx) -> np.ndarray:
        """Assemble ∫ S0·ξ + S1:Dξ over `measure`. A missing tensor counts as zero."""
        dim = self.formulation.dim
        tensors = Tensors(ufl.zero(dim) if S0 is None else S0, ufl.zero(dim, dim) if S1 is None else S1)
        return self.vector(tensors.form(self.xi, measure(domain=self.mesh, degree=self.degree)))

    def by_initial_states(self, index: int) -> np.ndarray:
        """Return the part of a functional's derivative that comes from initial states that depend on x."""
        parts = self.lagrangians[index].by_initial_states(self.xi)
        return sum((part.dat.data_ro for part in parts), np.zeros_like(self.phi.points))

    def derivative_without_tensors(self, index: int, tensors: Tensors) -> np.ndarray:
        """Return the part of a functional's derivative that its tensors do not give, and that a run adds to them.

        It comes from point values, from initial states, and from the facet integrals if there is an S2.
        """
        return self.derivative_of(automatic_terms(tensors, self.lagrangians[index])) + self.by_initial_states(index)

    def automatic(self, index: int) -> np.ndarray:
        """Return a functional's derivative as the optimizer's automatic mode assembles it."""
        gradient = fd.Cofunction(velocity_space(self.mesh).dual())
        lagrangian = self.lagrangians[index]
        FromLagrangian(self.system, lagrangian, lagrangian.form).add_to(gradient)
        self.groups.add_up(gradient)
        return gradient.dat.data_ro.copy()


class ShapeDerivative:
    """The shape derivative of a model's cost, or of its constraint number `constraint` (from 0), at the design `phi`.

        dJ(θ) = ∫ S0·θ + S1:Dθ + Σ S2_ijk ∂²θ_i/∂x_j∂x_k.

    `S0`, `S1` and `S2` are the model's tensors, or are derived from the Lagrangian if it has none or `automatic` is
    set. With `cut_cells`, the cells that the interface crosses are integrated by their volume fractions.

    Call the object with a velocity θ to get dJ(θ). `value` is the functional's value, and `states` and `adjoints` are
    the solutions for this design.
    """

    @no_annotations
    def __init__(
        self,
        model: Model,
        phi: Expr | FunctionOfX,
        *,
        constraint: int | None = None,
        automatic: bool = False,
        cut_cells: bool = False,
    ) -> None:
        analysis = analysis_of(model, phi, cut_cells)
        self._analysis = analysis
        if constraint is not None and constraint not in range(len(analysis.formulation.senses)):
            raise InputError(f"there is no constraint {constraint}: the model has {len(analysis.formulation.senses)}")
        self._index = 0 if constraint is None else int(constraint) + 1
        analysis.solve()
        self._model_tensors = None if automatic else analysis.tensors[self._index]
        if repeated := analysis.lagrangians[self._index].repeated_eigenvalue():
            warn(analysis.mesh.comm, repeated)
        self.value = float(analysis.values[self._index])
        self.phi = analysis.phi
        self.states = analysis.formulation.by_entry(analysis.formulation.U)
        derived = analysis.formulation.by_entry(analysis.lagrangians[self._index].P)
        self.adjoints = analysis.formulation.arguments(analysis.P)[2] if self._model_tensors else derived

    @cached_property
    def _tensors(self) -> Tensors:
        analysis = self._analysis
        return self._model_tensors or derive_tensors(
            analysis.lagrangians[self._index].without_point_values, analysis.formulation.fixed_fields
        )

    @property
    def S0(self) -> ufl.core.expr.Expr:
        """The vector that multiplies θ, as a UFL expression."""
        return self._tensors.S0

    @property
    def S1(self) -> ufl.core.expr.Expr:
        """The matrix that multiplies Dθ, as a UFL expression."""
        return self._tensors.S1

    @property
    def S2(self) -> ufl.core.expr.Expr:
        """The tensor of rank 3 that multiplies D²θ. It is zero, unless the forms have second derivatives."""
        S2 = self._tensors.S2
        return ufl.zero(*[self._analysis.formulation.dim] * 3) if S2 is None else S2

    @no_annotations
    def __call__(self, theta: ufl.core.expr.Expr) -> float | fd.Cofunction:
        """Return dJ(θ) for the piecewise linear interpolant of the UFL vector `theta`.

        If `theta` has a test function, the result is the assembled gradient. The tensors of a fourth-order equation are
        integrated with θ itself, unless that is piecewise linear.
        """
        analysis = self._analysis
        space = velocity_space(analysis.mesh)
        if not isinstance(theta, ufl.core.expr.Expr) or theta.ufl_shape != space.value_shape:
            raise InputError(f"the direction must be a UFL vector of {analysis.formulation.dim} components")
        arguments = ufl.algorithms.extract_arguments(theta)
        if not arguments and self._takes_smooth_velocities(theta):
            form = self._tensors.form(theta, fd.dx(domain=analysis.mesh, degree=analysis.degree))
            other_terms = analysis.derivative_of(analysis.lagrangians[self._index].points)
            other_terms += analysis.by_initial_states(self._index)
            integral = 0.0 if forms.is_zero(form) else assemble_once(form, analysis.groups)
            return integral + total(analysis.mesh.comm, other_terms * fd.Function(space).interpolate(theta).dat.data_ro)
        if not arguments:
            return total(analysis.mesh.comm, self._gradient * fd.Function(space).interpolate(theta).dat.data_ro)
        if [argument.number() for argument in arguments] != [0]:
            raise InputError("the direction may have a test function, but no trial function")
        gradient = fd.Cofunction(space.dual())
        gradient.dat.data_wo[:] = self._gradient
        return fd.assemble(fd.interpolate(theta, gradient))

    def _takes_smooth_velocities(self, theta: ufl.core.expr.Expr) -> bool:
        """Tell whether to integrate the tensors with θ itself, whose second derivatives S2 needs."""
        form = self._analysis.lagrangians[self._index].form
        fields = ufl.algorithms.extract_coefficients(theta)
        if not is_fourth_order(form) or any(field.ufl_element().embedded_superdegree == 1 for field in fields):
            return False
        return bool(self._model_tensors or without_coordinate_derivative(form))

    @cached_property
    def _gradient(self) -> np.ndarray:
        """The derivative along each piecewise linear basis function, of shape (this rank's vertices, dim)."""
        if self._model_tensors:
            from_tensors = self._analysis.assembled(self._model_tensors.S0, self._model_tensors.S1)
            return from_tensors + self._analysis.derivative_without_tensors(self._index, self._model_tensors)
        return self._analysis.automatic(self._index)

    def latex(self) -> Formulas:
        """Return the derived tensors as LaTeX, in the names of the model's fields. The adjoints are called p."""
        lagrangian = self._analysis.lagrangians[self._index]
        derive_tensors(lagrangian.without_point_values, lagrangian.formulation.fixed_fields)  # raises if there are none
        return formulas_of(lagrangian, self._analysis.variables)

    def _repr_latex_(self) -> str | None:
        try:
            return f"$${self.latex()}$$"
        except InputError:
            return None

    @no_annotations
    def hadamard(self) -> Hadamard:
        """Return the boundary (Hadamard) form of the derivative: the density G of dJ(θ) = ∫_∂Ω G θ·n."""
        return hadamard(self.S1, self.phi)
