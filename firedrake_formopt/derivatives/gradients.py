"""Assembling the shape derivatives of the cost and the constraints on a level set's fixed mesh, for an optimizer.

Each is a Cofunction ξ ↦ dJ(ξ) on the piecewise linear vector fields. It comes from the model's own tensors,

    dJ(ξ) = ∫ S0·ξ + S1:Dξ,

or else from UFL's derivative of the functional's Lagrangian with respect to the coordinates. If the ranks are split
into groups, each group assembles a share of the forms.

A fourth-order equation has a third tensor S2, which multiplies D²ξ. Of a `Lagrangian`'s `form`, `points` are the terms
of values at points, and `without_point_values` all other integrals.
"""

from collections.abc import Callable

import firedrake as fd
import ufl

from ..algebra import forms
from ..algebra.time_sums import assembler_of, shares_of, time_sums_in
from ..formulation.formulation import defines
from ..formulation.scalars import AtPoint
from ..formulation.tensors import Tensors
from ..geometry.boundaries import vertices_on
from ..states.system import Batch, System, dependencies_of
from .adjoints import Adjoints
from .adjoints import derived_adjoints as derived_adjoints
from .lagrangian import Lagrangian, require_coordinate_derivative, shape_derivative
from .lagrangian import velocity_space as velocity_space
from .reactions import depends_on_x


def automatic_terms(tensors: Tensors, lagrangian: Lagrangian) -> ufl.Form:
    """Return the terms of a Lagrangian whose derivative is automatic although the model gives tensors.

    No tensor can say how a value at a point changes as the mesh passes under it. And a piecewise linear velocity has
    its second derivative on the facets, where the derivative of the interior-penalty terms takes the place of S2.
    """
    if tensors.S2 is None:
        return lagrangian.points
    require_coordinate_derivative(lagrangian.without_point_values)
    on_facets = [
        integral for integral in lagrangian.without_point_values.integrals() if integral.integral_type() != "cell"
    ]
    return forms.add([lagrangian.points, ufl.Form(on_facets)])


class FromTensors:
    """Assembles ∫ S0·ξ + S1:Dξ with the quadrature `degree`."""

    def __init__(self, system: System, tensors: Tensors, degree: int) -> None:
        mesh = system.formulation.mesh
        form = tensors.form(fd.TestFunction(velocity_space(mesh)), fd.dx(domain=mesh, degree=degree))
        self._parts = [assembler_of(part) for part in shares_of(form, system.groups)]

    def add_to(self, gradient: fd.Cofunction) -> None:
        """Add this group's share of the derivative to `gradient`."""
        for part in self._parts:
            gradient.dat.data[:] += part().dat.data_ro


class FromLagrangian:
    """Assembles UFL's shape derivative of `form`, which is all or a part of a Lagrangian.

    The terms from initial states that depend on x are added. Like the tensors, this takes boundary integrals as staying
    where they are.
    """

    def __init__(self, system: System, lagrangian: Lagrangian, form: ufl.Form) -> None:
        formulation = system.formulation
        self._lagrangian = lagrangian
        self._groups = system.groups
        self._xi = fd.TestFunction(velocity_space(formulation.mesh))
        # Through gradients and cell sizes, as in Nitsche's terms, a boundary integral depends on inner vertices too.
        reaching = ufl.Form([i for i in forms.on_boundary(form).integrals() if _reaches_inside(i)])
        self._bulk = self._assemblers(forms.in_bulk(form))
        self._boundary = self._assemblers(reaching)
        self._inner = ~vertices_on(formulation.mesh, formulation.boundary_terms(reaching))

    def _assemblers(self, form: ufl.Form) -> list[Callable[[], fd.Cofunction]]:
        """Return the assemblers for this group's share of a form's shape derivative."""
        return [
            assembler_of(part)
            for share in shares_of(form, self._groups)
            for part in shape_derivative(share, self._lagrangian.formulation.fixed_fields, self._xi)
        ]

    def add_to(self, gradient: fd.Cofunction) -> None:
        """Add this group's share of the derivative to `gradient`."""
        for part in self._bulk:
            gradient.dat.data[:] += part().dat.data_ro
        for part in self._boundary:
            gradient.dat.data[self._inner] += part().dat.data_ro[self._inner]
        if self._groups.index == 0:
            for vector in self._lagrangian.by_initial_states(self._xi):
                gradient.dat.data[:] += vector.dat.data_ro


def _reaches_inside(integral: ufl.Integral) -> bool:
    """Tell whether a boundary integral depends on its cells' inner vertices, through derivatives or cell sizes."""
    kinds = (ufl.classes.Derivative, ufl.classes.GeometricCellQuantity)
    return any(
        isinstance(node, kinds) and not isinstance(node, ufl.SpatialCoordinate)
        for node in ufl.corealg.traversal.unique_pre_traversal(integral.integrand())
    )


def model_adjoints(system: System) -> tuple[Adjoints, list[fd.Function]]:
    """Return the sweep that solves for the adjoints P of the model's `derivative`, and that P.

    They are the model's own adjoint equations if it has any, and otherwise those derived for the cost.
    """
    equations = system.formulation.adjoints
    owners = system.states.owners or [0]
    if equations is None:
        lagrangian = Lagrangian(system.formulation, 0)
        return derived_adjoints(system, lagrangian), lagrangian.P
    P = [equation.unknown for equation in equations]
    coupled = dependencies_of(equations, system.formulation.scalars)
    # Independent adjoints go to the groups that own the states. Coupled ones are all solved by group 0.
    batch = Batch(system, equations, [0 if coupled else owners[k % len(owners)] for k in range(len(P))], "adjoint")
    return Adjoints(system, [batch]), P


class Gradients:
    """The shape derivatives of the cost and of each constraint. With `automatic`, the model's tensors are ignored.

    For each design, solve the system's states, and then call `solve_adjoints` and `assemble`. Both are collective.
    """

    def __init__(self, system: System, automatic: bool = False) -> None:
        formulation = system.formulation
        self._groups = system.groups
        self._quantities = system.quantities
        self._adjoints: list[Adjoints] = []
        tensors: list[Tensors | None] = [None] * len(formulation.functionals)
        if not automatic and defines(formulation.model, "derivative"):
            batch, P = model_adjoints(system)
            tensors = formulation.tensors(P)
            given = [S for each in tensors if each for S in each.listed()]
            used = set(map(id, formulation.scalars.inputs(*given)))
            # The adjoints are solved only if the tensors use them, or have sums over time, which that solve computes.
            if any(id(p) in used for p in P) or any(map(time_sums_in, given)):
                self._adjoints.append(batch)
        # One rule for all tensors, so that cost and constraints see the same interface.
        degree = formulation.model.derivative_degree
        if degree is None:
            xi = fd.TestFunction(velocity_space(formulation.mesh))
            degree = max((each.estimated_degree(xi, formulation.mesh) for each in tensors if each), default=0)
        has_points = any(isinstance(scalar, AtPoint) for scalar in formulation.scalars.all)
        has_initial_data = any(depends_on_x(state.steps.initial_data) for state in formulation.states if state.steps)
        self._sources: list[list[FromTensors | FromLagrangian]] = []
        for index, model_tensors in enumerate(tensors):
            self._sources.append([FromTensors(system, model_tensors, degree)] if model_tensors else [])
            if not model_tensors or model_tensors.S2 is not None or has_points or has_initial_data:
                lagrangian = Lagrangian(formulation, index)
                self._adjoints.append(derived_adjoints(system, lagrangian))
                form = automatic_terms(model_tensors, lagrangian) if model_tensors else lagrangian.form
                self._sources[-1].append(FromLagrangian(system, lagrangian, form))
        self._vectors = [fd.Cofunction(velocity_space(formulation.mesh).dual()) for _ in tensors]

    def adjoints(self) -> list[fd.Function]:
        return [equation.unknown for batch in self._adjoints for equation in batch.equations]

    def solve_adjoints(self) -> None:
        for batch in self._adjoints:
            batch.solve()

    def assemble(self) -> list[fd.Cofunction]:
        """Return the derivative of each functional, the cost first. The next call overwrites these Cofunctions."""
        self._quantities.update()  # the tensors may have quantities of their own
        for sources, vector in zip(self._sources, self._vectors, strict=True):
            vector.dat.data_wo[:] = 0
            for source in sources:
                source.add_to(vector)
            self._groups.add_up(vector)
        return self._vectors
