"""The FormOpt paper's models for stiff structures under large displacements, `SVK` and `NHK`.

They differ in the material law and in the stiffness of the ersatz material. Their shape derivatives are derived
automatically. The level set `phi` is negative in the material Ω, and `U` is the list of the solved states.
"""

from collections.abc import Sequence

import firedrake as fd
import ufl

from ..errors import number
from ..levelset.field import indicator
from ..physics.terms import Expr, Material, data
from .saving import FilePath
from .shipped import Setting, Shipped, Vector, WithCoefficient, one_measure


class _Hyperelastic(WithCoefficient):
    """Minimize J = ∫ A S:E + α|Ω|, where −div(A F S) = 0 with the dead load `g` on `ds_g`.

    F = I + Du is the deformation gradient, E = (FᵀF − I)/2 the Green strain, and S the second Piola-Kirchhoff stress. A
    is 1 in the material Ω and small outside. Young's modulus is 200, and Poisson's ratio 0.3.
    """

    Coef = 1.0  # the weight of θ·ξ in the inner product B(θ, ξ) that defines the velocity θ
    u0: object = 0.0
    """The initial guess for Newton's method."""

    # The attributes that a script may set, beside those that are a `Setting`.
    _plain_settings = (*WithCoefficient._plain_settings, "u0")  # noqa: SLF001
    _gradient_weight = 0.1  # the weight of Dθ:Dξ in B
    _void: float  # A outside Ω

    def __init__(
        self,
        dim: int,
        domain: fd.MeshGeometry,
        space: fd.FunctionSpace,
        g: Vector,
        ds_g: ufl.Measure | list[ufl.Measure],
        dir_bcs: list[fd.DirichletBC],
        alpha: float,
        path: FilePath | None,
    ) -> None:
        Shipped.__init__(self, dim, domain, space, path)
        self._traction = data("g", g, (dim,))
        self._loaded = one_measure(ds_g)
        self._bcs = dir_bcs
        self._alpha = fd.Constant(number("alpha", alpha, least=0))
        self._material = Material(200.0, 0.3)
        self._phases = (1, fd.Constant(self._void))  # A inside and outside Ω, from which `_coefficient` makes A
        # This rule is exact for the St Venant-Kirchhoff law, whose integrands are quartic in the gradients.
        self._dx = fd.dx(domain=domain, degree=max(1, 4 * space.ufl_element().degree() - 4))

    alpha = Setting(lambda self: float(self._alpha), lambda self, a: self._alpha.assign(number("alpha", a, least=0)))

    def _stress(self, F: Expr) -> Expr:
        """The second Piola-Kirchhoff stress S for the deformation gradient F."""
        raise NotImplementedError

    def pde(self, phi: fd.Function) -> list[tuple[object, ...]]:
        """The nonlinear equilibrium equation for the displacement u, as (residual, bcs, jacobian, u, initial guess).

        The Jacobian is None, so it is derived from the residual.
        """
        u = fd.Function(self.space, name="u0")
        v = fd.TestFunction(self.space)
        F = _deformation_gradient(u)
        internal_work = self._coefficient(phi) * fd.inner(F * self._stress(F), fd.grad(v)) * self._dx
        return [(internal_work - fd.dot(self._traction, v) * self._loaded, self._bcs, None, u, self.u0)]

    def cost(self, phi: fd.Function, U: Sequence[fd.Function]) -> ufl.Form:
        """J = ∫ A S:E + α|Ω|."""
        F = _deformation_gradient(U[0])
        work = self._coefficient(phi) * fd.inner(self._stress(F), _green_strain(F))
        return (work + self._alpha * indicator(phi)) * self._dx


class SVK(_Hyperelastic):
    """Minimize J = ∫ A S:E + α|Ω| for a Saint Venant-Kirchhoff material, S = λ tr(E) I + 2μ E.

    E is the Green strain, and A is 1 in Ω and 0.001 outside. The displacement lies in `space`, on the mesh `domain` of
    dimension `dim`, with the Dirichlet conditions `dir_bcs` and the dead load `g` on the measure `ds_g`. `alpha` is α,
    and `path` the run folder.
    """

    _void = 1e-3

    def _stress(self, F: Expr) -> Expr:
        E = _green_strain(F)
        return self._material.lam * fd.tr(E) * fd.Identity(self.dim) + 2 * self._material.mu * E


class NHK(_Hyperelastic):
    """Minimize J = ∫ A S:E + α|Ω| for a neo-Hookean material, S = μ (I − C⁻¹) + (λ/2)(det C − 1) C⁻¹ with C = FᵀF.

    E is the Green strain, and A is 1 in Ω and 0.01 outside. The arguments are those of `SVK`.
    """

    _void = 1e-2

    def _stress(self, F: Expr) -> Expr:
        inverse = fd.inv(F.T * F)
        shear = self._material.mu * (fd.Identity(self.dim) - inverse)
        return shear + self._material.lam / 2 * (fd.det(F) ** 2 - 1) * inverse


def _deformation_gradient(u: Expr) -> Expr:
    return fd.Identity(len(u)) + fd.grad(u)


def _green_strain(F: Expr) -> Expr:
    return (F.T * F - fd.Identity(F.ufl_shape[0])) / 2
