"""An inverse problem in elasticity: finding a stiff or soft inclusion from displacements measured on the boundary.

The inclusion Ω is where the level set φ is negative, within the domain D. Each experiment is solved twice, with its
load and with its measured displacement as the boundary data, and the cost is the misfit between the two solutions. The
shape derivative is given in its distributed form, dJ(θ) = ∫ S0·θ + S1:Dθ. `formulation.model.Model` documents the
methods.
"""

from collections.abc import Sequence

import firedrake as fd
import ufl
from firedrake import dot, grad

from ..errors import InputError, number
from ..formulation.model import EquationTuple, Model, StatedTensors
from ..geometry.boundaries import Where, outer_boundary
from ..geometry.domain import require_simplices
from .compliance import Load, Traction, clamp, tractions
from .measurements import Measurement, as_field
from .terms import Expr, Material, TwoMaterials, strain


class InverseElasticity(Model, TwoMaterials):
    """Recover an inclusion Ω by minimizing an L² misfit of Kohn-Vogelius type, over n experiments.

        J = Σ_k (α/2) ∫_D |u_k − y_k|² + (β/2) ∫_Γ₁ |u_k − g_k|².

    u_k is the displacement under the k-th of `loads`, a pair (where, traction), and is zero on `clamped`. y_k is the
    displacement that equals the measured one, g_k, on the whole boundary. With g_k extended into D, it is written as
    y_k = v_k + g_k, where v_k is zero on the boundary. The states are u_1 … u_n, v_1 … v_n.

    Γ₁ is the boundary `measured`, and α and β are `alpha` and `beta`. Ω is `contrast` times as stiff as the rest, which
    has the modulus `young` and the ratio `poisson`.

    Each of `displacements` is a Function on `mesh` that extends the measurement into D, a function of x on the
    boundary, or a pair (points, values) of samples along it.
    """

    derivative_degree = 4

    def __init__(
        self,
        mesh: fd.MeshGeometry,
        clamped: Where,
        loads: Sequence[Load],
        measured: Where,
        displacements: Sequence[Measurement],
        *,
        contrast: float = 10.0,
        alpha: float = 1.0,
        beta: float = 1.0,
        young: float = 1.0,
        poisson: float = 0.3,
    ) -> None:
        require_simplices(mesh)
        self.space = fd.VectorFunctionSpace(mesh, "CG", 1)
        bcs = clamp(self.space, clamped)
        # The g_k, which stay fixed in space when the shape moves.
        self.fixed_fields = [as_field(self.space, given, bcs) for given in displacements]
        self._define(
            bcs,
            [fd.DirichletBC(self.space, 0, "on_boundary")],
            tractions(mesh, loads),
            fd.ds(outer_boundary(mesh, measured), domain=mesh, degree=4),
            Material(young, poisson),
            contrast,
            alpha,
            beta,
        )

    def _define(
        self,
        clamped: list[fd.DirichletBC],
        whole: list[fd.DirichletBC],
        loads: list[Traction],
        measured: ufl.Measure,
        material: Material,
        contrast: float,
        alpha: float,
        beta: float,
    ) -> None:
        """Set the attributes. `clamped` are the Dirichlet conditions of the u_k, and `whole` those of the v_k."""
        self._clamped = clamped
        self._whole = whole
        self._loads = loads
        self._ds = measured
        self._material = material
        self._phases = (fd.Constant(number("contrast", contrast, above=0)), 1)
        self._alpha = fd.Constant(number("alpha", alpha, least=0))
        self._beta = fd.Constant(number("beta", beta, least=0))
        self._dx = fd.dx(domain=self.space.mesh())

    def _stiffness(self, phi: fd.Function, u: Expr) -> ufl.Form:
        """The form ∫ A σ(u):ε(w) in the test function w, where A is the contrast in Ω and 1 outside."""
        return self._coefficient(phi) * self._material.energy(u, fd.TestFunction(self.space)) * self._dx(degree=1)

    def _experiments(self, U: Sequence[fd.Function]) -> list[tuple[fd.Function, ...]]:
        """The triple (u_k, v_k, g_k) of each experiment; given the adjoints, (p_k, q_k, g_k)."""
        n = len(self._loads)
        return list(zip(U[:n], U[n:], self.fixed_fields, strict=True))

    def pde(self, phi: fd.Function) -> list[EquationTuple]:
        """The equations of the u_k, and then those of the v_k, which vanish on the whole boundary."""
        if len(self.fixed_fields) != len(self._loads):
            raise InputError(f"there are {len(self._loads)} loads but {len(self.fixed_fields)} measured displacements")
        a = self._stiffness(phi, fd.TrialFunction(self.space))
        loaded = self._loaded(phi)
        displaced = [(a + self._stiffness(phi, g), self._whole) for g in self.fixed_fields]
        return [*loaded, *displaced]

    def _loaded(self, phi: fd.Function) -> list[EquationTuple]:
        """The equations of the u_k, one for each traction."""
        a = self._stiffness(phi, fd.TrialFunction(self.space))
        w = fd.TestFunction(self.space)
        return [(a - dot(f, w) * ds, self._clamped) for f, ds in self._loads]

    def adjoint(self, phi: fd.Function, U: Sequence[fd.Function]) -> list[EquationTuple]:
        """The equations of the adjoints p_k of the u_k, and then of the adjoints q_k of the v_k."""
        a = self._stiffness(phi, fd.TrialFunction(self.space))
        r = fd.TestFunction(self.space)
        in_domain = [self._alpha * dot(u - v - g, r) * self._dx(degree=3) for u, v, g in self._experiments(U)]
        on_boundary = [self._beta * dot(u - g, r) * self._ds for u, _, g in self._experiments(U)]
        return [
            *((a + cells + facets, self._clamped) for cells, facets in zip(in_domain, on_boundary, strict=True)),
            *((a - cells, self._whole) for cells in in_domain),
        ]

    def cost(self, phi: fd.Function, U: Sequence[fd.Function]) -> ufl.Form:
        in_domain = sum(dot(u - v - g, u - v - g) for u, v, g in self._experiments(U))
        on_boundary = sum(dot(u - g, u - g) for u, _, g in self._experiments(U))
        return self._alpha / 2 * in_domain * self._dx(degree=4) + self._beta / 2 * on_boundary * self._ds

    def derivative(self, phi: fd.Function, U: Sequence[fd.Function], P: Sequence[fd.Function]) -> StatedTensors:
        """The shape derivative's tensors, summed over the experiments, with e = u − v − g and the adjoints p, q.

        A is the contrast in Ω and 1 outside. The velocity vanishes on ∂D, so the integral over Γ₁ adds no term. The
        terms of S0 arise because the data g stay fixed in space. Derivatives of g are taken cell by cell, so the second
        term is zero if g is piecewise linear.

        S0 = −α Dgᵀ e + A σ(q)_ij ∇ε(g)_ij,
        S1 = (α|e|²/2 + A σ(u):ε(p) + A σ(v + g):ε(q)) I − A (Duᵀσ(p) + Dpᵀσ(u) + Dvᵀσ(q) + Dqᵀσ(v + g)).
        """
        A = self._coefficient(phi)
        sigma = self._material.stress
        energy = self._material.energy
        dim = len(U[0])
        S0 = ufl.zero(dim)
        S1 = ufl.zero(dim, dim)
        for (u, v, g), (p, q, _) in zip(self._experiments(U), self._experiments(P), strict=True):
            e = u - v - g
            i, j, k = fd.indices(3)
            S0 += -self._alpha * grad(g).T * e + A * fd.as_tensor(sigma(q)[i, j] * grad(strain(g))[i, j, k], (k,))
            S1 += (self._alpha / 2 * dot(e, e) + A * (energy(u, p) + energy(v + g, q))) * fd.Identity(dim)
            S1 -= A * (grad(u).T * sigma(p) + grad(p).T * sigma(u) + grad(v).T * sigma(q) + grad(q).T * sigma(v + g))
        return (S0, []), (S1, [])
