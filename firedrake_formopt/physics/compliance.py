"""Minimum compliance in linear elasticity: the stiffest structure of a given volume.

The material Ω is where the level set φ is negative, and the rest of the domain has a weak ersatz material. The shape
derivative is given in its distributed form, dJ(θ) = ∫ S0·θ + S1:Dθ. `formulation.model.Model` documents the methods.
The other shipped models borrow `clamp` and `tractions`.
"""

import copy
from collections.abc import Sequence

import firedrake as fd
import ufl

from ..errors import InputError, number
from ..formulation.model import EquationTuple, StatedConstraint, StatedTensors
from ..geometry.boundaries import Where, boundary, outer_boundary
from ..geometry.domain import require_simplices
from ..parallel.notices import warn
from .fitting import FittedOnRequest
from .terms import Data, Expr, Material, Target, TwoMaterials, Volume, data, moved_condition, on_mesh, pairs

Traction = tuple[Expr, ufl.Measure]  # a force per length or area, and the boundary that it acts on
Load = tuple[Where, Data]  # a traction as a user gives it


def clamp(space: fd.FunctionSpace, clamped: Where) -> list[fd.DirichletBC]:
    """The homogeneous Dirichlet condition on the boundary `clamped`, as a list. Raises InputError if that is empty."""
    if clamped is None or (isinstance(clamped, list | tuple) and not clamped):
        raise InputError("there is no support: without a boundary held at zero, the equations have no unique solution")
    return [fd.DirichletBC(space, 0, boundary(space.mesh(), clamped))]


def tractions(mesh: fd.MeshGeometry, loads: object) -> list[Traction]:
    """A user's list of pairs (where, traction), checked and converted to expressions and boundary measures."""
    shape = (mesh.geometric_dimension,)
    given = pairs("loads", loads, "('tip', (0, -1))")
    return [
        (data("a traction", force, shape), fd.ds(outer_boundary(mesh, where), domain=mesh, degree=3))
        for where, force in given
    ]


class Compliance(FittedOnRequest, TwoMaterials):
    """Minimize the compliance of a linear elastic body, summed over its load cases.

        J = Σ_k ∫ A σ(u_k):ε(u_k),    −div A σ(u_k) = 0 with the k-th load.

    A is 1 in Ω and `void` outside. The material has the modulus `young` and the ratio `poisson`, in plane strain in 2D.
    The displacement is zero on the boundary `clamped` of `mesh`.

    `loads` lists the load cases. Each is (where, traction), in force per length or area, or a list of such pairs that
    act together. `volume` is the target for |Ω|: a number, `AtMost` or `AtLeast` one, or None for no constraint.
    """

    def __init__(
        self,
        mesh: fd.MeshGeometry,
        clamped: Where,
        loads: Sequence[Load | list[Load]],
        volume: Target | None,
        *,
        young: float = 1.0,
        poisson: float = 0.3,
        void: float = 1e-4,
    ) -> None:
        require_simplices(mesh)
        space = fd.VectorFunctionSpace(mesh, "CG", 1)
        if not isinstance(loads, list | tuple) or not loads:
            raise InputError("loads must list one or more load cases, as [('tip', (0, -1))]")
        cases = []
        for case in loads:
            has_several_loads = isinstance(case, list) and all(isinstance(item, tuple) for item in case)
            cases.append(tractions(mesh, case if has_several_loads else [case]))
        for k, case in enumerate(cases):  # if all tractions of a case are zero, its zero solution reveals that
            zero_count = sum(isinstance(g, fd.Constant) and not g.values().any() for g, _ in case)
            if 0 < zero_count < len(case):
                warn(mesh.comm, f"a traction of load case {k} is zero")
        self._define(space, clamp(space, clamped), cases, volume, Material(young, poisson), void)

    def _define(
        self,
        space: fd.FunctionSpace,
        bcs: list[fd.DirichletBC],
        cases: list[list[Traction]],
        volume: Target | None,
        material: Material,
        void: float,
    ) -> None:
        """Set the attributes from a ready space, conditions and loads, as other meshes and subclasses need to."""
        self.space = space
        self._bcs = bcs
        self._cases = cases
        self._material = material
        self._void = fd.Constant(number("void", void, above=0, below=1))
        self._phases = (1, self._void)
        self._target = volume
        self._volume = Volume(space.mesh(), volume)
        self.derivative_degree = max(1, 2 * space.ufl_element().degree() - 2)
        self._dx = fd.dx(domain=space.mesh(), degree=self.derivative_degree)

    def on_fitted_mesh(self, mesh: fd.MeshGeometry) -> "Compliance":
        """The same model on a body-fitted `mesh`, with quadratic elements."""
        space = fd.VectorFunctionSpace(mesh, "CG", 2)
        bcs = [moved_condition(bc, space) for bc in self._bcs]
        cases = [
            [(on_mesh(g, mesh), fd.ds(ds.subdomain_id(), domain=mesh, degree=4)) for g, ds in case]
            for case in self._cases
        ]
        fitted = copy.copy(self)
        Compliance._define(fitted, space, bcs, cases, self._target, self._material, float(self._void))
        return fitted

    def pde(self, phi: fd.Function) -> list[EquationTuple]:
        """One equation for each load case: ∫ A σ(u):ε(v) = ∫ g·v ds, with its tractions g."""
        u = fd.TrialFunction(self.space)
        v = fd.TestFunction(self.space)
        stiffness = self._coefficient(phi) * self._material.energy(u, v) * self._dx
        return [(stiffness - sum(fd.dot(g, v) * ds for g, ds in case), self._bcs) for case in self._cases]

    def adjoint(self, phi: fd.Function, U: Sequence[fd.Function]) -> list[EquationTuple]:
        """No equations, since the problem is self-adjoint: p = −2u."""
        return []

    def cost(self, phi: fd.Function, U: Sequence[fd.Function]) -> ufl.Form:
        return self._coefficient(phi) * sum(self._material.energy(u, u) for u in U) * self._dx

    def constraint(self, phi: fd.Function, U: Sequence[fd.Function]) -> list[StatedConstraint]:
        return self._volume.constraint(phi)

    def derivative(self, phi: fd.Function, U: Sequence[fd.Function], P: Sequence[fd.Function]) -> StatedTensors:
        """The shape derivative's tensors: S0 = 0 and S1 = Σ_k A (2 Du_kᵀ σ(u_k) − σ(u_k):ε(u_k) I)."""
        material = self._material
        dim = len(U[0])
        S1 = sum(2 * fd.grad(u).T * material.stress(u) - material.energy(u, u) * fd.Identity(dim) for u in U)
        return self._volume.with_cost_tensors(phi, ufl.zero(dim), self._coefficient(phi) * S1)
