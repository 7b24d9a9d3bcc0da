"""A constraint or a penalty on the perimeter of the material Ω = {φ < 0}, added to any model.

The perimeter is the integral of δ(φ)|∇φ| over the domain D. The shape derivative is given in its distributed form,
dJ(θ) = ∫ S0·θ + S1:Dθ. `formulation.model.Model` documents the methods.
"""

from collections.abc import Mapping, Sequence

import firedrake as fd
import ufl

from ..errors import InputError, number
from ..formulation.formulation import defines, mesh_of
from ..formulation.model import Model, PerFunctional, StatedConstraint, StatedTensors
from ..geometry.boundaries import Where
from ..levelset.field import gradient_norm, surface_density
from .fitting import FittedOnRequest, has_two_phases
from .model_kinds import Wrapper
from .terms import Bound, Target


class WithPerimeter(FittedOnRequest, Wrapper):
    """`model` with the constraint |∂Ω| = `target` (or `AtMost` that), or with `weight` · |∂Ω| added to its cost.

    |∂Ω| is the length or area of the interface inside D. Its tensors are S0 = 0 and S1 = δ(φ)|∇φ| (I − n⊗n), with the
    normal n = ∇φ/|∇φ|.
    """

    def __init__(self, model: Model, target: Target | None = None, *, weight: float = 0.0) -> None:
        self._dx = fd.dx(domain=mesh_of(model), degree=1)
        if target is None and not weight:
            raise InputError("WithPerimeter needs a target, a weight or both")
        self.inner = model
        self._weight = fd.Constant(number("weight", weight, least=0))
        self._bounds = [] if target is None else [Bound.of("the perimeter target", target)]
        self._target = target
        self.two_phases = has_two_phases(model)
        # These attributes and methods are the inner model's own.
        passed_on = ("space", "fixed_fields", "derivative_degree", "pde", "adjoint", "bilinear_form", "admissible")
        for_runs = ("starts_solid", "notches", "solid_vertices", "marked_points", "opening_text", "closing_text")
        vars(self).update({name: getattr(model, name) for name in (*passed_on, *for_runs)})
        if defines(model, "topological_derivative"):  # or else the check would measure holes for every model
            vars(self)["topological_derivative"] = self._topological_derivative
        if defines(model, "boundary_derivative"):
            vars(self)["boundary_derivative"] = self._boundary_derivative

    def on_fitted_mesh(self, mesh: fd.MeshGeometry) -> "WithPerimeter":
        model = self.inner.on_fitted_mesh(mesh)
        if model is None:
            raise InputError(f"{type(self.inner).__name__} within WithPerimeter has no on_fitted_mesh")
        return self.around(model)

    def around(self, inner: Model) -> "WithPerimeter":
        return WithPerimeter(inner, self._target, weight=float(self._weight))

    def cost(self, phi: fd.Function, U: Sequence[fd.Function]) -> ufl.Form:
        return self.inner.cost(phi, U) + self._weight * surface_density(phi) * self._dx

    def constraint(self, phi: fd.Function, U: Sequence[fd.Function]) -> list[StatedConstraint]:
        perimeter_constraints = [bound.constraint(surface_density(phi), self._dx) for bound in self._bounds]
        return [*self.inner.constraint(phi, U), *perimeter_constraints]

    def _topological_derivative(
        self, phi: fd.Function, U: Sequence[fd.Function], P: Sequence[fd.Function]
    ) -> PerFunctional | None:
        """The inner model's topological derivatives, with None for the perimeter constraint.

        A topological derivative is a change per volume of a small ball. The ball's surface is not proportional to its
        volume, so the perimeter has none, and is left out of the cost's as well.
        """
        given = self.inner.topological_derivative(phi, U, P)
        if isinstance(given, list | tuple) and len(given) == 2 and isinstance(given[1], list | tuple):
            return given[0], [*given[1], *(None for _ in self._bounds)]
        return given

    def _boundary_derivative(
        self, phi: fd.Function, U: Sequence[fd.Function], P: Sequence[fd.Function]
    ) -> Mapping[Where, StatedTensors] | None:
        """The inner model's tensors on the boundary, with None for the perimeter constraint, which is derived.

        If the perimeter is in the cost, the cost's boundary terms are derived too, since the model's would lack it.
        """
        given = self.inner.boundary_derivative(phi, U, P)
        added = [None] * len(self._bounds)
        keeps_cost = float(self._weight) == 0

        def extended(tensors: StatedTensors) -> StatedTensors:
            try:
                return tuple((cost if keeps_cost else None, [*constraints, *added]) for cost, constraints in tensors)
            except (TypeError, ValueError):  # `Formulation` says what is wrong with them
                return tensors

        if not isinstance(given, Mapping):
            return given
        return {part: extended(tensors) for part, tensors in given.items()}

    def derivative(self, phi: fd.Function, U: Sequence[fd.Function], P: Sequence[fd.Function]) -> StatedTensors | None:
        """The inner model's tensors with the perimeter's added, or None if the inner model has none."""
        given = self.inner.derivative(phi, U, P)
        if given is None:
            return None
        # Each pair has the cost's tensor and a list of the constraints'. Only a fourth-order equation has a third pair.
        (S0, S0_C), (S1, S1_C), *second_order = given
        n = fd.grad(phi) / gradient_norm(phi)
        tangential = surface_density(phi) * (fd.Identity(len(n)) - fd.outer(n, n))
        S0_C = [*S0_C, *(ufl.zero(len(n)) for _ in self._bounds)]
        if S1 is not None:
            S1 = S1 + self._weight * tangential
        S1_C = [*S1_C, *(tangential / bound.size for bound in self._bounds)]
        second_order = [(S2, [*S2_C, *(0 for _ in self._bounds)]) for S2, S2_C in second_order]
        return (S0, S0_C), (S1, S1_C), *second_order
