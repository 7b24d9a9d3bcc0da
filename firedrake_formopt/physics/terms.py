"""UFL terms and checks of input that the shipped models share.

The material Ω is where the level set φ is negative, and χ is its indicator. S0 and S1 are the tensors of a functional's
distributed shape derivative, dJ(θ) = ∫ S0·θ + S1:Dθ.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
import ufl

from ..algebra.forms import Expr
from ..algebra.internals import dirichlet_data
from ..errors import InputError, number
from ..formulation.aliases import without_aliases
from ..formulation.model import AtLeast, AtMost, StatedTensors
from ..geometry.boundaries import names_of
from ..geometry.cut import INTERFACE
from ..geometry.domain import scales
from ..levelset.field import indicator

Target = float | AtMost | AtLeast  # a plain number asks for equality
Data: TypeAlias = float | Sequence[float | Expr] | np.ndarray | Expr  # a scalar or a vector as a user may give it


def blend(phi: fd.Function, inside: Expr | float, outside: Expr | float) -> Expr:
    """A coefficient that is `inside` in Ω, where the level set `phi` is negative, and `outside` elsewhere."""
    return outside + (inside - outside) * indicator(phi)


class TwoMaterials:
    """A model whose coefficient A has one value in Ω and another outside."""

    _phases: tuple[Expr | float, Expr | float]

    def _coefficient(self, phi: fd.Function) -> Expr:
        return blend(phi, *self._phases)


def strain(u: Expr) -> Expr:
    """ε(u) = (Du + Duᵀ)/2."""
    return fd.sym(fd.grad(u))


class Material:
    """Linear, isotropic elasticity with the Lamé constants `lam` and `mu`; plane strain in 2D."""

    def __init__(self, young: float, poisson: float) -> None:
        E = number("young", young, above=0)
        nu = number("poisson", poisson, above=-1, below=0.5)
        self.lam = fd.Constant(E * nu / ((1 + nu) * (1 - 2 * nu)))
        self.mu = fd.Constant(E / (2 * (1 + nu)))

    def stress(self, u: Expr) -> Expr:
        """σ(u) = λ div(u) I + 2μ ε(u)."""
        return self.lam * fd.div(u) * fd.Identity(len(u)) + 2 * self.mu * strain(u)

    def energy(self, u: Expr, v: Expr) -> Expr:
        """σ(u):ε(v), which for v = u is twice the strain energy per volume."""
        return fd.inner(self.stress(u), strain(v))


def data(name: str, value: Any, shape: tuple[int, ...]) -> Expr:
    """A user's number, vector or UFL expression as an expression of the given shape. Errors call it `name`."""
    kind = f"a vector of {shape[0]} finite numbers" if shape else "a finite number"
    try:
        if not isinstance(value, ufl.core.expr.Expr):
            symbolic = shape and any(isinstance(item, ufl.core.expr.Expr) for item in value)
            value = fd.as_vector(value) if symbolic else fd.Constant(np.asarray_chkfinite(value, dtype=float))
    except (TypeError, ValueError):
        raise InputError(f"{name} must be {kind} or a UFL expression, not {value!r}") from None
    if value.ufl_shape != shape:
        raise InputError(f"{name} must be {kind}; it has the shape {value.ufl_shape}")
    return value


def on_mesh(expression: Expr, mesh: fd.MeshGeometry) -> Expr:
    """A user's data, as a formula in the coordinates and the normal of another mesh."""
    for old in ufl.domain.extract_domains(expression):
        places = {fd.SpatialCoordinate(old): fd.SpatialCoordinate(mesh), fd.FacetNormal(old): fd.FacetNormal(mesh)}
        expression = ufl.replace(without_aliases(expression, old), places)
    if any(domain is not mesh for domain in ufl.domain.extract_domains(expression)):
        raise InputError("data in a Function cannot be put on a fitted mesh. Write them as formulas in x.")
    return expression


def moved_condition(bc: fd.DirichletBC, space: fd.FunctionSpace) -> fd.DirichletBC:
    """A Dirichlet condition restated in a space on another mesh with the same tags."""
    data = on_mesh(dirichlet_data(bc), space.mesh())
    component = bc.function_space().component
    return fd.DirichletBC(space if component is None else space.sub(component), data, bc.sub_domain)


def pairs(name: str, items: object, example: str) -> list[tuple[Any, Any]]:
    """A user's nonempty list of pairs, checked. Errors call it `name` and show the `example`."""
    if (
        not isinstance(items, list | tuple)
        or not items
        or any(not isinstance(item, list | tuple) or len(item) != 2 for item in items)
    ):
        raise InputError(f"{name} must be a list of one or more pairs, as [{example}]")
    return [tuple(item) for item in items]


@dataclass
class Bound:
    """A target `size` for a quantity Q, which a constraint states as C = Q/size.

    Without a `sense` it is an equality.
    """

    size: fd.Constant
    sense: type[AtMost] | type[AtLeast] | None

    @classmethod
    def of(cls, name: str, target: Target, below: float = np.inf) -> "Bound":
        """The bound for a user's target, which must be positive and less than `below`."""
        if isinstance(target, AtMost | AtLeast):
            return cls(cls.of(name, target.value, below).size, type(target))
        return cls(fd.Constant(number(name, target, above=0, below=below)), None)

    def constraint(self, density: Expr, measure: ufl.Measure) -> ufl.Form | AtMost | AtLeast:
        """The constraint on Q = ∫ density, as a model's `constraint` lists it."""
        form = density / self.size * measure
        return self.sense(form) if self.sense else form


class Volume:
    """The volume constraint C = |Ω|/V, with S0 = 0 and S1 = χ I/V.

    With no target V there is no constraint, and the lists are empty.
    """

    def __init__(self, mesh: fd.MeshGeometry, target: Target | None) -> None:
        self._mesh = mesh
        self._dim = mesh.geometric_dimension
        name = "the volume target, a volume within that of the domain and not a fraction,"
        room = np.inf if INTERFACE in names_of(mesh) else scales(mesh).volume  # a fitted mesh has only the material
        self._bounds = [] if target is None else [Bound.of(name, target, room)]

    def constraint(self, phi: fd.Function) -> list[ufl.Form | AtMost | AtLeast]:
        return [bound.constraint(indicator(phi), fd.dx(domain=self._mesh, degree=1)) for bound in self._bounds]

    def with_cost_tensors(self, phi: fd.Function, S0: Expr, S1: Expr) -> StatedTensors:
        """The cost's tensors `S0` and `S1` together with this constraint's, as a model's `derivative` returns them."""
        return (
            (S0, [ufl.zero(self._dim) for _ in self._bounds]),
            (S1, [indicator(phi) / bound.size * fd.Identity(self._dim) for bound in self._bounds]),
        )
