"""The placing of a resource that feeds the largest population, under the steady logistic diffusion equation.

The resource Ω is where the level set φ is negative, within the domain D. The equation is nonlinear, and is solved by
Newton's method. The shape derivative is given in its distributed form, dJ(θ) = ∫ S0·θ + S1:Dθ.
`formulation.model.Model` documents the methods.
"""

import copy
from collections.abc import Sequence

import firedrake as fd
import ufl
from firedrake import grad, inner

from ..errors import number
from ..formulation.model import EquationTuple, StatedConstraint, StatedTensors
from ..geometry.domain import require_simplices
from ..geometry.pointwise import FunctionOfX
from .fitting import FittedOnRequest
from .terms import Expr, Target, Volume, blend


class Logistic(FittedOnRequest):
    """Maximize the total of a population u that diffuses and grows logistically.

        J = −∫u,    −d Δu = r u (1 − u/K),    with no flux through the boundary of `mesh`.

    d is `diffusivity` and r is `rate`. K is `capacity` in Ω, and `void` times that outside. `volume` is the target for
    |Ω|: a number, `AtMost` or `AtLeast` one, or None for no constraint.

    u = 0 solves the equation too, and is refused. Newton's method starts from `guess`. From the default u = `capacity`,
    which lies above the positive solution, it falls to that monotonically.
    """

    two_phases = True

    def __init__(
        self,
        mesh: fd.MeshGeometry,
        rate: float,
        volume: Target | None,
        *,
        diffusivity: float = 1.0,
        capacity: float = 1.0,
        void: float = 1e-2,
        guess: float | Expr | FunctionOfX | None = None,
    ) -> None:
        require_simplices(mesh)
        self._define(fd.FunctionSpace(mesh, "CG", 1), rate, volume, guess, diffusivity, capacity, void)

    def _define(
        self,
        space: fd.FunctionSpace,
        rate: float,
        volume: Target | None,
        guess: float | Expr | FunctionOfX | None,
        diffusivity: float = 1.0,
        capacity: float = 1.0,
        void: float = 1e-2,
    ) -> None:
        """Set the attributes for a ready space, as other meshes and subclasses need to."""
        self.space = space
        self._guess = capacity if guess is None else guess
        self._rate = fd.Constant(number("rate", rate, above=0))
        self._diffusivity = fd.Constant(number("diffusivity", diffusivity, above=0))
        self._least = number("capacity", capacity, above=0) * number("void", void, above=0, below=1)
        self._crowding = fd.Constant(1 / capacity), fd.Constant(1 / self._least)  # 1/K in Ω and outside
        self._target = volume
        self._volume = Volume(space.mesh(), volume)
        self.derivative_degree = 3 * space.ufl_element().degree()
        self._dx = fd.dx(domain=space.mesh(), degree=self.derivative_degree)

    def on_fitted_mesh(self, mesh: fd.MeshGeometry) -> "Logistic":
        """The same model on a body-fitted `mesh`, with quadratic elements and the default guess."""
        fitted = copy.copy(self)
        space = fd.FunctionSpace(mesh, "CG", 2)
        capacity = 1 / float(self._crowding[0])
        rate = float(self._rate)
        diffusivity = float(self._diffusivity)
        Logistic._define(fitted, space, rate, self._target, None, diffusivity, capacity, self._least / capacity)
        return fitted

    def _weak(self, phi: fd.Function, u: Expr, v: Expr) -> Expr:
        """The residual's integrand, d ∇u·∇v − r u (1 − u/K) v. Blending 1/K, not K, integrates a cut cell correctly."""
        return self._diffusivity * inner(grad(u), grad(v)) - self._rate * u * (1 - u * blend(phi, *self._crowding)) * v

    def _linearized(self, phi: fd.Function, u: Expr) -> ufl.Form:
        """The Jacobian of the residual at u. It is symmetric, and so the adjoint's operator too."""
        p = fd.TrialFunction(self.space)
        q = fd.TestFunction(self.space)
        growth = self._rate * (1 - 2 * u * blend(phi, *self._crowding))
        return (self._diffusivity * inner(grad(p), grad(q)) - growth * p * q) * self._dx

    def pde(self, phi: fd.Function) -> list[EquationTuple]:
        u = fd.Function(self.space, name="u0")
        residual = self._weak(phi, u, fd.TestFunction(self.space)) * self._dx
        return [(residual, [], self._linearized(phi, u), u, self._guess)]

    def admissible(self, u: fd.Function) -> bool:
        """Whether u is the positive solution.

        The exact one is nowhere below the smaller of the two capacities. A coarse mesh may undershoot that, so the test
        asks only for a thousandth of it.
        """
        return bool((u.dat.data_ro > 1e-3 * self._least).all())

    def adjoint(self, phi: fd.Function, U: Sequence[fd.Function]) -> list[EquationTuple]:
        return [(self._linearized(phi, U[0]) - fd.TestFunction(self.space) * self._dx, [])]

    def cost(self, phi: fd.Function, U: Sequence[fd.Function]) -> ufl.Form:
        return -U[0] * self._dx(degree=self.space.ufl_element().degree())

    def constraint(self, phi: fd.Function, U: Sequence[fd.Function]) -> list[StatedConstraint]:
        return self._volume.constraint(phi)

    def derivative(self, phi: fd.Function, U: Sequence[fd.Function], P: Sequence[fd.Function]) -> StatedTensors:
        """The shape derivative's tensors, with the adjoint p.

        S0 = 0,    S1 = (d ∇u·∇p − r u (1 − u/K) p − u) I − d (∇u⊗∇p + ∇p⊗∇u).
        """
        (u,) = U
        (p,) = P
        dim = self.space.mesh().geometric_dimension
        S1 = (self._weak(phi, u, p) - u) * fd.Identity(dim) - 2 * self._diffusivity * fd.sym(fd.outer(grad(u), grad(p)))
        return self._volume.with_cost_tensors(phi, ufl.zero(dim), S1)
