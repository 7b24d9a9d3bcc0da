"""The FormOpt paper's ready-made models for compliance, heat conduction, a logistic population and an inverse problem.

The equations and their shape derivatives are inherited from the library's `physics`, whose method `_define` takes their
data. The classes here add the paper's constructors, the attributes that a script may set (each a `Setting`, which is
like a property), and the weights of the inner product that defines the level set's velocity θ:

    B(θ, ξ) = ∫ Dθ:Dξ + Coef θ·ξ + _sub_penalty χ θ·ξ + _wall ∫_∂D (θ·n)(ξ·n).

Here χ indicates the regions that a script freezes with `sub`, and ∂D is the boundary of the mesh. With `_wall = None`,
θ vanishes there. `shipped` has the defaults.

Each constructor takes the dimension `dim`, the mesh `domain`, the states' `space` and the run folder `path`. Ω is the
material, and A the factor on the stiffness or the conductivity.
"""

import os
from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl

from ..errors import InputError, number, suggestion
from ..formulation.model import EquationTuple
from ..physics import compliance, heat, inverse, logistic
from ..physics.terms import Expr, Material
from .interpolation import interpolate
from .shipped import Setting, Shipped, Vector, WithCoefficient, WithVolume, on_measures, one_measure

_SOURCE_TYPES = ("Uniform", "1Load", "4Loads")


class CompliancePlus(WithVolume, WithCoefficient, compliance.Compliance):
    """Minimize the summed compliance J = Σ_k ∫ A σ(u_k):ε(u_k) of several load cases at the material volume `vol`.

    Load case k has the traction `g[k]` on the measure `ds_g[k]`, and all have the Dirichlet conditions `dir_bcs`.
    Young's modulus is 1, Poisson's ratio 0.3, and A is 1 in Ω and 0.0001 outside. The displacements lie in `space`, on
    the mesh `domain` of dimension `dim`. `path` is the run folder.
    """

    Coef = 0.1
    _sub_penalty = 1e5

    def __init__(
        self,
        dim: int,
        domain: fd.MeshGeometry,
        space: fd.FunctionSpace,
        g: Sequence[Vector],
        ds_g: Sequence[ufl.Measure],
        dir_bcs: list[fd.DirichletBC],
        vol: float,
        path: str | os.PathLike[str] | None,
    ) -> None:
        Shipped.__init__(self, dim, domain, space, path)
        cases = [[load] for load in on_measures("g", dim, g, ds_g)]
        self._define(space, dir_bcs, cases, vol, Material(1.0, 0.3), 1e-4)


class Compliance(CompliancePlus):
    """Minimize the compliance J = ∫ A σ(u):ε(u) under the traction `g` on the measure `ds_g`.

    The material and the other arguments are those of `CompliancePlus`.
    """

    _sub_penalty = 1e4

    def __init__(
        self,
        dim: int,
        domain: fd.MeshGeometry,
        space: fd.FunctionSpace,
        g: Vector,
        ds_g: ufl.Measure | list[ufl.Measure],
        dir_bcs: list[fd.DirichletBC],
        vol: float,
        path: str | os.PathLike[str] | None,
    ) -> None:
        super().__init__(dim, domain, space, [g], [one_measure(ds_g)], dir_bcs, vol, path)


class HeatPlus(WithVolume, WithCoefficient, heat.Heat):
    """Minimize J = Σ_k w_k ∫ A |∇u_k|², where −div(A ∇u_k) = f_k, at the material volume `vol`.

    There is one temperature u_k for each entry of `dir_bcs`, which lists its Dirichlet conditions. By default the
    `sources` f_k are 1, and the `weights` w_k are equal and add up to 1. The attributes `f` and `wt` change them later.
    The conductivity A is 1 in Ω and 0.001 outside. The temperatures lie in `space`, on the mesh `domain` of dimension
    `dim`. `path` is the run folder.
    """

    _normal_penalty: float | None = None

    def __init__(
        self,
        dim: int,
        domain: fd.MeshGeometry,
        space: fd.FunctionSpace,
        dir_bcs: Sequence[list[fd.DirichletBC]],
        vol: float,
        path: str | os.PathLike[str] | None,
        sources: Sequence[Expr | float] | None = None,
        weights: Sequence[float] | None = None,
    ) -> None:
        Shipped.__init__(self, dim, domain, space, path)
        n = len(dir_bcs)
        if sources is None:
            sources = [1.0] * n
        if weights is None:
            weights = [1 / n] * n
        self._define(dir_bcs, sources, weights, vol)

    def source(self, x0: float, y0: float, max_value: float = 50.0, epsilon: float = 0.1) -> Expr:
        """A round source of radius `epsilon` about (x0, y0), which is `max_value` there."""
        return heat.bump(self.domain, (x0, y0), epsilon, max_value)

    def _require_one_each(self, name: str, items: Sequence[object]) -> None:
        if not isinstance(items, list | tuple | np.ndarray) or len(items) != len(self._bcs):
            raise InputError(f"{name} must be a list of {len(self._bcs)}, one for each entry of dir_bcs")

    def _change_sources(self, f: Sequence[Expr | float]) -> None:
        self._require_one_each("f", f)
        self._set_sources(f)

    def _change_weights(self, wt: Sequence[float]) -> None:
        self._require_one_each("wt", wt)
        self._set_weights(wt)

    # Reading them gives tuples, so that `model.f[0] = ...` raises an error and is not silently lost.
    f: Setting[Sequence[Expr | float]] = Setting(lambda self: tuple(self._sources), _change_sources)
    wt: Setting[Sequence[float]] = Setting(lambda self: tuple(map(float, self._weights)), _change_weights)


class Heat(HeatPlus):
    """Minimize J = ∫ A |∇u|², where −div(A ∇u) = f with the Dirichlet conditions `dir_bcs`.

    The `source` f is a number, a UFL expression, or one of the paper's "Uniform", "1Load" and "4Loads". `sc_type` is
    another name for it. The other arguments are those of `HeatPlus`.
    """

    _normal_penalty: float | None
    f = Setting(lambda self: self._sources[0], lambda self, f: self._set_sources([f]))

    def __init__(
        self,
        dim: int,
        domain: fd.MeshGeometry,
        space: fd.FunctionSpace,
        dir_bcs: list[fd.DirichletBC],
        vol: float,
        path: str | os.PathLike[str] | None,
        source: Expr | float | str = 1.0,
        *,
        sc_type: str | None = None,
    ) -> None:
        if sc_type is not None and not (isinstance(source, float) and source == 1):
            raise InputError("`sc_type` is another name for `source`; give one of them")
        source = source if sc_type is None else sc_type
        if isinstance(source, str):
            if source == "1Load":  # the paper lets the velocity of this case slide along the walls
                self._normal_penalty = 1e4
            source = _named_source(domain, source)
        super().__init__(dim, domain, space, [dir_bcs], vol, path, [source])


def _named_source(domain: fd.MeshGeometry, name: str) -> Expr | float:
    """The sources of the paper's examples on the unit square."""
    if name == "Uniform":
        return 1.0
    if name == "1Load":
        return heat.bump(domain, (0.5, 0.5), 0.1)
    if name == "4Loads":
        return sum(heat.bump(domain, center, 0.05) for center in [(0.5, 0.25), (0.75, 0.5), (0.5, 0.75), (0.25, 0.5)])
    raise InputError(f"unknown source {name!r}.{suggestion(name, _SOURCE_TYPES)} Valid: {', '.join(_SOURCE_TYPES)}.")


class Logistic(WithVolume, logistic.Logistic):
    """Maximize the population ∫ u, where −Δu = r u (1 − u/K), for a resource Ω of volume `vol`.

    The capacity K is 1 in Ω and 0.01 outside, and the boundary has no flux. `r` is the growth rate, and `u0` the
    initial guess for Newton's method. u lies in `space`, on the mesh `domain` of dimension `dim`. `path` is the run
    folder.
    """

    _guess: object

    def __init__(
        self,
        dim: int,
        domain: fd.MeshGeometry,
        space: fd.FunctionSpace,
        vol: float,
        r: float,
        u0: object,
        path: str | os.PathLike[str] | None,
    ) -> None:
        Shipped.__init__(self, dim, domain, space, path)
        self._define(space, r, vol, u0)

    def _set_guess(self, u0: object) -> None:
        self._guess = 1.0 if u0 is None else u0

    r = Setting(lambda self: float(self._rate), lambda self, r: self._rate.assign(number("r", r, above=0)))
    u0 = Setting(lambda self: self._guess, _set_guess)


class InverseElasticity(WithCoefficient, inverse.InverseElasticity):
    """Find an inclusion Ω, ten times as stiff as the rest, from displacements measured on the boundary.

    The cost is the Kohn-Vogelius misfit J = Σ_k (α/2) ∫ |u_k − y_k|² + (β/2) ∫_Γ₁ |u_k − g_k|². u_k is the displacement
    under the traction `forces[k]` on `ds_forces[k]`, with the Dirichlet conditions `dirbc_partial`. y_k is the
    displacement that equals the measurement g_k on the whole boundary. It is computed as g_k plus a function with the
    zero conditions `dirbc_total`. `ds1` is the measure of Γ₁, where the measurements are compared. The attributes
    `alpha` and `beta` are 1 at first.

    Set `gs` to the measurements, extended into the domain. The displacements lie in `space`, on the mesh `domain` of
    dimension `dim`. `path` is the run folder.
    """

    Coef = 0.1
    fixed_fields: Sequence[fd.Function]
    _normal_penalty = None

    def __init__(
        self,
        dim: int,
        domain: fd.MeshGeometry,
        space: fd.FunctionSpace,
        forces: Sequence[Vector],
        ds_forces: Sequence[ufl.Measure],
        ds1: ufl.Measure,
        dirbc_partial: list[fd.DirichletBC],
        dirbc_total: list[fd.DirichletBC],
        path: str | os.PathLike[str] | None,
    ) -> None:
        Shipped.__init__(self, dim, domain, space, path)
        loads = on_measures("forces", dim, forces, ds_forces)
        self._define(dirbc_partial, dirbc_total, loads, ds1, Material(1.0, 0.3), contrast=10, alpha=1, beta=1)

    alpha = Setting(lambda self: float(self._alpha), lambda self, a: self._alpha.assign(number("alpha", a, least=0)))
    beta = Setting(lambda self: float(self._beta), lambda self, b: self._beta.assign(number("beta", b, least=0)))

    @property
    def gs(self) -> Sequence[fd.Function]:
        """The extended measurements g_k. Any that are set from another mesh are interpolated with quadratics."""
        return self.fixed_fields

    @gs.setter
    def gs(self, fields: Sequence[fd.Function]) -> None:
        elsewhere = any(field.function_space().mesh() is not self.domain for field in fields)
        if elsewhere:
            fields = interpolate(list(fields), fd.VectorFunctionSpace(self.domain, "CG", 2), "g")
        self.fixed_fields = list(fields)

    def pde0(self, phi: fd.Function) -> list[EquationTuple]:
        """The traction problems alone, from which `dir_extension_from` makes data."""
        return self._loaded(phi)
