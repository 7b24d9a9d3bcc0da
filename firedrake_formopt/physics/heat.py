"""Minimum thermal compliance in steady heat conduction: the best conductor of a given volume.

The good conductor Ω is where the level set φ is negative, and a poor one fills the rest of the domain. The shape
derivative is given in its distributed form, dJ(θ) = ∫ S0·θ + S1:Dθ. `formulation.model.Model` documents the methods.
"""

import copy
from collections.abc import Sequence

import firedrake as fd
import ufl
from firedrake import grad, inner

from ..errors import InputError, number
from ..formulation.aliases import without_aliases
from ..formulation.model import EquationTuple, StatedConstraint, StatedTensors
from ..geometry.boundaries import Where
from ..geometry.domain import require_simplices
from .compliance import clamp
from .fitting import FittedOnRequest
from .terms import Data, Expr, Target, TwoMaterials, Volume, data, moved_condition, on_mesh, pairs


def bump(mesh: fd.MeshGeometry, center: Sequence[float], radius: float, height: float = 50.0) -> Expr:
    """A smooth round source on `mesh`, as a UFL expression.

    It is height · (1 + cos(π|x − center|/radius))/2 within the radius, and 0 outside.
    """
    offset = fd.SpatialCoordinate(mesh) - data("center", center, (mesh.geometric_dimension,))
    # The tiny term keeps the gradient of the square root finite at the centre.
    r = fd.sqrt(inner(offset, offset) / fd.Constant(number("radius", radius, above=0) ** 2) + 1e-30)
    return fd.conditional(r < 1, data("height", height, ()) / 2 * (1 + fd.cos(fd.pi * r)), 0.0)


class Heat(FittedOnRequest, TwoMaterials):
    """Minimize the thermal compliance of a conductor, summed over its cases.

        J = Σ_k w_k ∫ A |∇u_k|²,    −div A∇u_k = f_k,    u_k = 0 on the k-th sink.

    A is `conductivity` in Ω and `void` times that outside. `cases` lists pairs (sink, source) of a boundary of `mesh`
    and a number or UFL expression f_k. `weights` are the w_k, by default 1. `volume` is the target for |Ω|: a number,
    `AtMost` or `AtLeast` one, or None for no constraint.
    """

    two_phases = True
    fixed_fields: Sequence[fd.Function]
    derivative_degree: int | None
    _sources: list[Expr]
    _weights: list[fd.Constant]

    def __init__(
        self,
        mesh: fd.MeshGeometry,
        cases: Sequence[tuple[Where, Data]],
        volume: Target | None,
        *,
        weights: Sequence[float] | None = None,
        conductivity: float = 1.0,
        void: float = 1e-3,
    ) -> None:
        require_simplices(mesh)
        self.space = fd.FunctionSpace(mesh, "CG", 1)
        sinks, sources = zip(*pairs("cases", cases, "('sink', 1.0)"), strict=True)
        # A sink that is given twice gets one tag, so that its cases share a matrix.
        first_uses = [sinks.index(sink) for sink in sinks]
        bcs = {k: clamp(self.space, sink) for k, sink in enumerate(sinks) if first_uses[k] == k}
        self._define([bcs[k] for k in first_uses], sources, weights, volume, conductivity, void)

    def _define(
        self,
        bcs: Sequence[list[fd.DirichletBC]],
        sources: Sequence[Data],
        weights: Sequence[float] | None,
        volume: Target | None,
        conductivity: float = 1.0,
        void: float = 1e-3,
    ) -> None:
        """Set the attributes from ready conditions on `self.space`, as other meshes and subclasses need to."""
        mesh = self.space.mesh()
        weights = [1.0] * len(bcs) if weights is None else weights
        if not len(weights) == len(sources) == len(bcs):
            raise InputError(
                f"there are {len(bcs)} sinks, {len(sources)} sources and {len(weights)} weights; "
                "each case needs one of each"
            )
        self._bcs = bcs
        self._set_sources(sources)
        self._set_weights(weights)
        self._inside = fd.Constant(number("conductivity", conductivity, above=0))
        self._outside = fd.Constant(conductivity * number("void", void, above=0, below=1))
        self._phases = (self._inside, self._outside)
        self._target = volume
        self._volume = Volume(mesh, volume)
        self._dx = fd.dx(domain=mesh, degree=max(1, 2 * self.space.ufl_element().degree() - 2))

    def _set_weights(self, weights: Sequence[float]) -> None:
        self._weights = [fd.Constant(number("a weight", w, above=0)) for w in weights]

    def _set_sources(self, sources: Sequence[Expr | float]) -> None:
        """Store the sources, keep their Functions fixed in space, and choose the quadrature of the derivative."""
        self._sources = [without_aliases(data("a source", f, ()), self.space.mesh()) for f in sources]
        self.fixed_fields = list(
            dict.fromkeys(g for f in self._sources for g in ufl.algorithms.extract_coefficients(f))
        )
        degree = self.space.ufl_element().degree()
        uniform = not any(ufl.domain.extract_domains(f) for f in self._sources)
        self.derivative_degree = max(1, 2 * degree - 2) if uniform else 2 * degree + 2

    def on_fitted_mesh(self, mesh: fd.MeshGeometry) -> "Heat":
        """The same model on a body-fitted `mesh`, with quadratic elements."""
        fitted = copy.copy(self)
        fitted.space = fd.FunctionSpace(mesh, "CG", 2)
        sinks = [[moved_condition(bc, fitted.space) for bc in bcs] for bcs in self._bcs]
        sources = [on_mesh(source, mesh) for source in self._sources]
        weights = [float(weight) for weight in self._weights]
        inside = float(self._inside)
        Heat._define(fitted, sinks, sources, weights, self._target, inside, float(self._outside) / inside)
        return fitted

    def pde(self, phi: fd.Function) -> list[EquationTuple]:
        """One equation for each case: ∫ A ∇u·∇v = ∫ f_k v."""
        u = fd.TrialFunction(self.space)
        v = fd.TestFunction(self.space)
        conduction = self._coefficient(phi) * inner(grad(u), grad(v)) * self._dx
        return [(conduction - f * v * self._dx(degree=7), bcs) for f, bcs in zip(self._sources, self._bcs, strict=True)]

    def adjoint(self, phi: fd.Function, U: Sequence[fd.Function]) -> list[EquationTuple]:
        """No equations, since the problem is self-adjoint: p_k = −2 w_k u_k."""
        return []

    def cost(self, phi: fd.Function, U: Sequence[fd.Function]) -> ufl.Form:
        squares = sum(w * inner(grad(u), grad(u)) for w, u in zip(self._weights, U, strict=True))
        return self._coefficient(phi) * squares * self._dx

    def constraint(self, phi: fd.Function, U: Sequence[fd.Function]) -> list[StatedConstraint]:
        return self._volume.constraint(phi)

    def derivative(self, phi: fd.Function, U: Sequence[fd.Function], P: Sequence[fd.Function]) -> StatedTensors:
        """The shape derivative's tensors, in which the weight w_k multiplies every term of its case.

        S0 = Σ_k w_k 2u_k ∇f_k,
        S1 = Σ_k w_k [(2u_k f_k − A|∇u_k|²) I + 2A ∇u_k⊗∇u_k].
        """
        A = self._coefficient(phi)
        dim = phi.function_space().mesh().geometric_dimension
        S0 = ufl.zero(dim)
        S1 = ufl.zero(dim, dim)
        for w, u, f in zip(self._weights, U, self._sources, strict=True):
            if ufl.domain.extract_domains(f):
                S0 += w * 2 * u * grad(f)
            S1 += w * (
                (2 * u * f - A * inner(grad(u), grad(u))) * fd.Identity(dim) + 2 * A * fd.outer(grad(u), grad(u))
            )
        return self._volume.with_cost_tensors(phi, S0, S1)
