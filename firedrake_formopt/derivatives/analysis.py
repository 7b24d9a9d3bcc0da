"""One design, solved and differentiated, for checking and for teaching."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import no_annotations

from ..errors import InputError
from ..formulation.formulation import Formulation, Tensors, defines, mesh_of
from ..formulation.model import Model
from ..levelset.field import LevelSet
from ..parallel.collective import total
from ..parallel.groups import Groups
from ..parallel.notices import warn
from ..states.system import System
from .gradients import FromLagrangian, derived_adjoints, model_adjoints, tensor_form, velocity_space
from .hadamard import Hadamard, hadamard
from .lagrangian import Lagrangian, shape_derivative
from .symbolic.names import Variables, recording
from .symbolic.terms import Formulas, formulas_of
from .tensors import derive_tensors


class Analysis:
    """All forms share one quadrature rule. With different rules, right tensors would be off by the quadrature error."""

    def __init__(
        self,
        model: Model,
        phi: Any,
        cut_cells: bool = False,
        ensemble: fd.Ensemble | None = None,
        rewrite: Callable[[Any], Any] = lambda form: form,
    ) -> None:
        self.mesh = mesh_of(model)
        self.phi = LevelSet.on(self.mesh, cut_cells=cut_cells)
        self.phi.load(phi)
        self.degree = 2 * model.space.ufl_element().embedded_superdegree + 2
        self.variables: Variables = []
        with recording(self.variables):
            self.formulation = Formulation(model, self.phi, self.degree, rewrite, raw=True)
        self.groups = Groups(self.mesh, ensemble)
        self.system = self.system_of(self.formulation)
        count = len(self.formulation.functionals)
        self.lagrangians = [Lagrangian(self.formulation, k) for k in range(count)]
        self.values = np.full(count, np.nan)
        self.P: list[fd.Function] = []
        self.tensors: list[Tensors | None] = [None] * count

    def system_of(self, formulation: Formulation) -> System:
        return System(formulation, self.groups, exact=True)

    def solve(self) -> None:
        self.values = self.system.evaluate()
        for lagrangian in self.lagrangians:
            derived_adjoints(self.system, lagrangian).solve()
        if defines(self.formulation.model, "derivative"):
            batch, self.P = model_adjoints(self.system)
            with recording(self.variables):
                self.tensors = self.formulation.tensors(self.P)
            batch.solve()
            self.system.quantities.update()

    def vector(self, *forms: ufl.Form) -> np.ndarray:
        """The sum of 1-forms on the velocities, at this rank's vertices."""
        result = np.zeros_like(self.phi.points)
        for form in forms:
            result += fd.assemble(form).dat.data_ro if form.arguments() else 0
        return result

    def assembled(self, S0: Any = None, S1: Any = None) -> np.ndarray:
        dim = self.formulation.dim
        tensors = ufl.zero(dim) if S0 is None else S0, ufl.zero(dim, dim) if S1 is None else S1
        return self.vector(tensor_form(tensors, self.mesh, self.degree))

    def at_points(self, index: int) -> np.ndarray:
        """What a functional's values at points add to the derivative of its tensors."""
        xi = fd.TestFunction(velocity_space(self.mesh))
        return self.vector(*shape_derivative(self.lagrangians[index].points, self.formulation.fixed_fields, xi))

    def automatic(self, index: int) -> np.ndarray:
        """The derivative as the optimizer's automatic mode assembles it."""
        gradient = fd.Cofunction(velocity_space(self.mesh).dual())
        FromLagrangian(self.system, self.lagrangians[index]).add_to(gradient)
        self.groups.add_up(gradient)
        return gradient.dat.data_ro.copy()


class ShapeDerivative:
    """The derivative of a model's cost, or of its constraint number `constraint` (from 0), at the design `phi`.

    `S0` and `S1` are the model's tensors, or are derived from the Lagrangian if it has none or `automatic` is set.
    """

    @no_annotations
    def __init__(
        self, model: Model, phi: Any, *, constraint: int | None = None, automatic: bool = False, cut_cells: bool = False
    ) -> None:
        self._analysis = analysis = Analysis(model, phi, cut_cells)
        if constraint is not None and constraint not in range(len(analysis.formulation.senses)):
            raise InputError(f"there is no constraint {constraint}: the model has {len(analysis.formulation.senses)}")
        self._index = 0 if constraint is None else constraint + 1
        analysis.solve()
        self._own = None if automatic else analysis.tensors[self._index]
        if repeated := analysis.lagrangians[self._index].repeated_eigenvalue():
            warn(analysis.mesh.comm, repeated)
        self.value = float(analysis.values[self._index])
        self.phi, self.states = analysis.phi, analysis.formulation.by_entry(analysis.formulation.U)
        derived = analysis.formulation.by_entry(analysis.lagrangians[self._index].P)
        self.adjoints = analysis.formulation.arguments(analysis.P)[2] if self._own else derived

    @cached_property
    def _tensors(self) -> Tensors:
        analysis = self._analysis
        return self._own or derive_tensors(analysis.lagrangians[self._index].spread, analysis.formulation.fixed_fields)

    @property
    def S0(self) -> ufl.core.expr.Expr:
        return self._tensors[0]

    @property
    def S1(self) -> ufl.core.expr.Expr:
        return self._tensors[1]

    @no_annotations
    def __call__(self, theta: ufl.core.expr.Expr) -> float | fd.Cofunction:
        """dJ(θ) for the piecewise linear interpolant of a UFL vector; for a test function, the assembled gradient."""
        analysis = self._analysis
        space = velocity_space(analysis.mesh)
        if not isinstance(theta, ufl.core.expr.Expr) or theta.ufl_shape != space.value_shape:
            raise InputError(f"the direction must be a UFL vector of {len(self._gradient.T)} components")
        arguments = ufl.algorithms.extract_arguments(theta)
        if not arguments:
            return total(analysis.mesh.comm, self._gradient * fd.Function(space).interpolate(theta).dat.data_ro)
        if [argument.number() for argument in arguments] != [0]:
            raise InputError("the direction may have a test function, but no trial function")
        gradient = fd.Cofunction(space.dual())
        gradient.dat.data_wo[:] = self._gradient
        return fd.assemble(fd.interpolate(theta, gradient))

    @cached_property
    def _gradient(self) -> np.ndarray:
        if self._own:
            return self._analysis.assembled(*self._own) + self._analysis.at_points(self._index)
        return self._analysis.automatic(self._index)

    def latex(self) -> Formulas:
        """The derived S0 and S1 as formulas, in the names of the model's fields. The adjoints are called p."""
        lagrangian = self._analysis.lagrangians[self._index]
        derive_tensors(lagrangian.spread, lagrangian.formulation.fixed_fields)  # raises if there are none
        return formulas_of(lagrangian, self._analysis.variables)

    def _repr_latex_(self) -> str | None:
        try:
            return f"$${self.latex()}$$"
        except InputError:
            return None

    @no_annotations
    def hadamard(self) -> Hadamard:
        return hadamard(self.S1, self.phi)
