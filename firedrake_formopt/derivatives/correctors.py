"""The correctors of a topological derivative: how a small ball of the other phase disturbs the states.

To leading order, the ball is an inclusion in an unbounded medium under a uniform strain (Eshelby's problem). This
module finds from the weak forms which unknowns it disturbs, solves for the strain in it, and computes the terms that
this adds to the Lagrangian. `topological` calls it, and `polarization` gives the response ⟨Γ⟩ of the medium.

"Strain" and "flux" are generalized. The strain e of an unknown is its gradient if it is a `POTENTIAL`, such as a
temperature, and its value if it is `ALGEBRAIC`, such as a pressure, or `SOLENOIDAL`, a vector in H(div). The flux σ(e)
is what multiplies the test function's strain in the weak form. Both are symbolic scalars of `scalars.Graph`.

A `Term` is a symbol or an operation on others, and a `Formula` evaluates an array of them at many points, given the
symbols' `Values`. Lists by phase have the entry for `SOLID` and then that for `VOID`, so `1 - phase` is the other one.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl

from .densities import Densities
from .polarization import ALGEBRAIC, POTENTIAL, SOLENOIDAL, common_factor, inverse, medium, pointwise_product
from .scalars import Formula, Graph, Scalar, Term, Values, symbols_of

SOLID = 0
VOID = 1
# The most coupled strains for a quick, `rough` estimate. Buckling couples those of all its modes, which takes minutes
# even on a small 3D mesh.
MAX_ROUGH_STRAINS = 24
NEWTON_TOLERANCE = 1e-10  # for a step, relative to the largest entry of E
NEWTON_STEPS = 40  # at most, in a ball whose law is nonlinear


@dataclass(eq=False)
class Unknown:
    """One component of a state, or a vector in H(div). `fluxes[phase]` has the flux for each of its `strains`."""

    kind: str
    strains: list[Term]
    fluxes: list[list[Scalar]]
    ignored: list[Term]  # derivatives that the method takes as undisturbed, though they are not

    def flux_symbols(self) -> frozenset[Term]:
        return symbols_of(*self.fluxes[SOLID], *self.fluxes[VOID])


def unknowns_of(densities: Densities, u: fd.Function, residual: ufl.Form, levels: Sequence[float]) -> list[Unknown]:
    """Split the state `u` into Unknowns, and read their fluxes off its `residual`. `levels` are φ in the two phases.

    A component is a potential if the gradient of its test function appears, and is algebraic otherwise. Real parts, and
    the Lagrange multipliers of a divergence constraint in H(div), are not disturbed and are left out.
    """
    test = residual.arguments()[0]
    graph = densities.graph
    dim = u.function_space().mesh().geometric_dimension
    integrands = densities.of(residual, levels)
    entries = iter(np.ndindex(u.ufl_shape))

    def symbols(field: ufl.core.expr.Expr, chosen: Sequence[tuple[int, ...]], order: int) -> list[Term]:
        """List the symbols for the derivatives of this order of the chosen components of a field."""
        return [densities.symbol(field, e + k, order) for e in chosen for k in np.ndindex((dim,) * order)]

    def unknown(kind: str, chosen: Sequence[tuple[int, ...]]) -> Unknown:
        order = 1 if kind == POTENTIAL else 0
        fluxes = [[graph.derivative(f, v) for v in symbols(test, chosen, order)] for f in integrands]
        return Unknown(kind, symbols(u, chosen, order), fluxes, symbols(u, chosen, 1 if kind == ALGEBRAIC else 2))

    unknowns: list[Unknown] = []
    multipliers: set[Term] = set()
    for space in u.function_space():
        components = [next(entries) for _ in range(space.value_size)]
        parts = [unknown(POTENTIAL, [entry]) for entry in components]
        coupled = frozenset().union(*(part.flux_symbols() for part in parts))
        if space.ufl_element().sobolev_space == ufl.HDiv and coupled.isdisjoint(symbols(u, components, 1)):
            unknowns += [unknown(SOLENOIDAL, components[k : k + dim]) for k in range(0, len(components), dim)]
            multipliers |= coupled  # of the divergence; they stay continuous
        elif space.ufl_element().family() != "Real":
            for entry, part in zip(components, parts, strict=True):
                has_flux = any(f != 0 for row in part.fluxes for f in row)
                unknowns.append(part if has_flux else unknown(ALGEBRAIC, [entry]))
    return [each for each in unknowns if each.kind != ALGEBRAIC or each.strains[0] not in multipliers]


def _groups(unknowns: list[Unknown], dependencies: Callable[[Unknown], frozenset[Term]]) -> Iterator[list[Unknown]]:
    """Yield the connected sets of unknowns. Each is coupled to those whose strains are among its `dependencies`."""
    label = list(range(len(unknowns)))
    for i, symbols in enumerate(map(dependencies, unknowns)):
        for j, other in enumerate(unknowns):
            if not symbols.isdisjoint(other.strains):
                label = [label[i] if each == label[j] else each for each in label]
    for chosen in dict.fromkeys(label):
        yield [unknown for unknown, each in zip(unknowns, label, strict=True) if each == chosen]


def correctors(
    graph: Graph, unknowns: list[Unknown], density: Sequence[Scalar], dim: int, rough: bool
) -> list["Corrector"]:
    """Build a Corrector for each set of coupled unknowns in which some flux depends on the phase.

    `density` is the Lagrangian's integrand in each phase, which couples unknowns too. With `rough`, too large a set
    raises NotImplementedError.
    """
    disturbed = [
        unknown
        for group in _groups(unknowns, Unknown.flux_symbols)
        if any(each.fluxes[SOLID] != each.fluxes[VOID] for each in group)
        for unknown in group
    ]

    def dependencies(unknown: Unknown) -> frozenset[Term]:
        return unknown.flux_symbols() | symbols_of(*(graph.derivative(f, e) for f in density for e in unknown.strains))

    groups = list(_groups(disturbed, dependencies))
    strain_count = max((sum(len(unknown.strains) for unknown in group) for group in groups), default=0)
    if rough and strain_count > MAX_ROUGH_STRAINS:
        raise NotImplementedError(f"{strain_count} strains are coupled, which is too many for a quick estimate")
    return [Corrector(graph, group, density, dim) for group in groups]


class Corrector:
    """Computes the strain in the ball, and the Lagrangian's terms of first and second order in the disturbance.

    With the flux σ₀ around the ball and σ₁ in it, and A₀ = σ₀′(e), the strain in the ball is e + E, where

        E = −⟨Γ⟩ τ,    τ = σ₁(e + E) − σ₀(e) − A₀ E.

    τ is the polarization. ⟨Γ⟩ is Hill's tensor of the medium A₀, the mean of its Green operator Γ over all directions.
    Newton's method solves for E. `linear` tells whether the fluxes are linear in the strains, `quadratic` whether the
    Lagrangian's `density` is at most quadratic in them, and `converged` whether all quadratures for ⟨Γ⟩ converged.
    """

    def __init__(self, graph: Graph, unknowns: list[Unknown], density: Sequence[Scalar], dim: int) -> None:
        self._kinds = tuple(unknown.kind for unknown in unknowns)
        self._dim = dim
        self.strains = [e for unknown in unknowns for e in unknown.strains]
        self._strain = Formula(self.strains)
        self._is_gradient = np.array([unknown.kind == POTENTIAL for unknown in unknowns for _ in unknown.strains])

        def by_strains(scalars: Sequence[Scalar]) -> list[list[Scalar]]:
            return [[graph.derivative(scalar, e) for e in self.strains] for scalar in scalars]

        fluxes = [[f for unknown in unknowns for f in unknown.fluxes[phase]] for phase in (SOLID, VOID)]
        self._flux = [Formula(f) for f in fluxes]
        self._tangent = [Formula(by_strains(f)) for f in fluxes]
        self._density = [Formula(f) for f in density]
        self._density_gradient = [Formula(g) for g in by_strains(density)]
        self._density_hessian = [Formula(by_strains(g)) for g in by_strains(density)]
        self._linear = [tangent.symbols.isdisjoint(self.strains) for tangent in self._tangent]
        self.symbols = frozenset(self.strains).union(*(flux.symbols for flux in self._flux))
        self.ignored = [symbol for unknown in unknowns for symbol in unknown.ignored]
        self.linear = all(self._linear)
        self.quadratic = all(Q.symbols.isdisjoint(self.strains) for Q in self._density_hessian)
        self.converged = True

    def __call__(self, phase: int, values: Values, rough: bool) -> tuple[np.ndarray, np.ndarray]:
        """Return the strain e + E in balls that lie in `phase`, and the correction to the Lagrangian's change.

        The shapes are (points, strains) and (points,). With the Lagrangian's density l₀ around the ball, the correction
        is

            −l₀′E + (⟨Γτ·l₀″ Γτ⟩ − E·l₀″ E)/2.

        `values` has the symbols' values at the points. With `rough`, one Newton step is taken.
        """
        e = self._strain(values)
        # If the tangents at all points are multiples of one matrix, A0 is that one and `scale` has the multiples.
        # The fluxes are divided by `scale`, so that one Hill tensor serves all points.
        scale, A0 = common_factor(_finite(self._tangent[phase](values)))
        around = medium(self._kinds, self._dim, A0, rough)
        self.converged &= around.converged
        # Newton's method starts from an unstrained ball, since the strains of a void are far beyond the range of a
        # solid's law. Its residual is E + ⟨Γ⟩τ, and its Jacobian I + ⟨Γ⟩(A₁ − A₀), with A₁ = σ₁′(e + E).
        E = -e * self._is_gradient
        flux = self._flux[phase](values) / scale[:, None]
        start = [0.0 if is_gradient else column for is_gradient, column in zip(self._is_gradient, e.T, strict=True)]
        for k in range(NEWTON_STEPS):
            inside = {symbol: values[symbol] for symbol in self.symbols}
            inside.update(zip(self.strains, (e + E).T if k else start, strict=True))
            tau = self._flux[1 - phase](inside) / scale[:, None] - flux - pointwise_product(A0, E)
            ratio, A1 = common_factor(_finite(self._tangent[1 - phase](inside) / scale[:, None, None]))
            contrast = (A1 if np.ptp(ratio) < 1e-12 else ratio[:, None, None] * A1) - A0
            jacobian = np.eye(e.shape[1]) + around.hill @ contrast
            step = _finite(pointwise_product(inverse(jacobian), E + pointwise_product(around.hill, tau)))
            E = E - step
            tau = tau - pointwise_product(contrast, step)
            if rough or self._linear[1 - phase]:
                break
            if np.all(abs(step) <= NEWTON_TOLERANCE * abs(E).max(axis=1)[:, None]):
                break
        gradient = self._density_gradient[phase](values)
        correction = -_dot(gradient, E)
        if not self._density_hessian[phase].is_zero:
            Q = _finite(self._density_hessian[phase](values))
            correction += (around.disturbance_energy(tau, Q, rough) - _dot(pointwise_product(Q, E), E)) / 2
            # The field outside the ball is known in a linear, uniform medium, and matters if l₀ is not quadratic.
            if (
                self._linear[phase]
                and len(A0) == 1
                and not self._density_hessian[phase].symbols.isdisjoint(self.strains)
            ):
                correction += self._beyond_second_order(phase, values, tau, gradient, Q, *around.outside(rough))
        return e + E, correction

    def _beyond_second_order(
        self, phase: int, values: Values, tau: np.ndarray, gradient: np.ndarray, Q: np.ndarray, *rule: np.ndarray
    ) -> np.ndarray:
        """Integrate the density's terms beyond second order in the disturbance over the outside of the ball.

        If the density is a norm of the stress, these terms hold most of the stress concentration at a hole. `gradient`
        and `Q` are l₀′ and l₀″. `rule` is the quadrature weights w_k and the matrices G_k, with the disturbance
        δ_k = −G_k τ at quadrature point k. The result is

            Σ_k w_k (l₀(e + δ_k) − l₀(e) − l₀′δ_k − δ_k·l₀″ δ_k/2).
        """
        weights, G = rule
        e = self._strain(values)
        density = self._density[phase]
        result = -weights.sum() * density(values) + _dot(gradient, tau @ np.tensordot(weights, G, 1).T)
        squares = np.einsum("k,kia,kjb->abij", weights, G, G, optimize=True)
        result -= _dot(pointwise_product(np.tensordot(Q, squares, ((1, 2), (2, 3))), tau), tau) / 2
        for weight, matrix in zip(weights, G, strict=True):
            result += weight * density(values | dict(zip(self.strains, e.T - matrix @ tau.T, strict=True)))
        return result


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i->...", a, b)


def _finite(values: np.ndarray) -> np.ndarray:
    """Replace entries that are not finite by zero. Roots and powers have no derivative at zero strain."""
    finite = np.isfinite(values)
    return values if finite.all() else np.where(finite, values, 0.0)
