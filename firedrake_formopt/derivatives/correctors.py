"""Which unknowns a small ball of the other phase disturbs at first order, and what that adds to a Lagrangian."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl

from .densities import Densities
from .polarization import ALGEBRAIC, POTENTIAL, SOLENOIDAL, factored, inverse, medium, times
from .scalars import Formula, Graph, Scalar, Term, Values, symbols_of

SOLID = 0
VOID = 1
MOST_STRAINS = 24  # in a rough corrector. Buckling couples those of all its modes, at minutes for a small 3D mesh.
NEWTON_STEPS = 40  # at most, in a ball whose law is nonlinear


@dataclass(eq=False)
class Unknown:
    """A component of a state, or a vector in H(div). `fluxes` are, in each phase, what its test strains multiply."""

    kind: str
    strains: list[Term]
    fluxes: list[list[Scalar]]
    ignored: list[Term]  # derivatives that the method takes as undisturbed, though they are not

    def flux_symbols(self) -> frozenset[Term]:
        return symbols_of(*self.fluxes[SOLID], *self.fluxes[VOID])


def unknowns_of(densities: Densities, u: fd.Function, residual: ufl.Form, levels: Sequence[float]) -> list[Unknown]:
    """A component is a potential if the gradient of its test function appears, and is algebraic otherwise."""
    test = residual.arguments()[0]
    graph = densities.graph
    dim = u.function_space().mesh().geometric_dimension
    weak = densities.of(residual, levels)
    entries = iter(np.ndindex(u.ufl_shape))

    def symbols(field: ufl.core.expr.Expr, chosen: Sequence[tuple[int, ...]], order: int) -> list[Term]:
        return [densities.symbol(field, e + k, order) for e in chosen for k in np.ndindex((dim,) * order)]

    def unknown(kind: str, chosen: Sequence[tuple[int, ...]]) -> Unknown:
        order = int(kind == POTENTIAL)
        fluxes = [[graph.derivative(f, v) for v in symbols(test, chosen, order)] for f in weak]
        return Unknown(kind, symbols(u, chosen, order), fluxes, symbols(u, chosen, 1 if kind == ALGEBRAIC else 2))

    found: list[Unknown] = []
    multipliers: set[Term] = set()
    for space in u.function_space():
        own = [next(entries) for _ in range(space.value_size)]
        parts = [unknown(POTENTIAL, [entry]) for entry in own]
        coupled = frozenset().union(*(part.flux_symbols() for part in parts))
        if space.ufl_element().sobolev_space == ufl.HDiv and coupled.isdisjoint(symbols(u, own, 1)):
            found += [unknown(SOLENOIDAL, own[k : k + dim]) for k in range(0, len(own), dim)]
            multipliers |= coupled  # of the divergence; they stay continuous
        elif space.ufl_element().family() != "Real":
            for entry, part in zip(own, parts, strict=True):
                found.append(part if any(f != 0 for row in part.fluxes for f in row) else unknown(ALGEBRAIC, [entry]))
    return [each for each in found if each.kind != ALGEBRAIC or each.strains[0] not in multipliers]


def _groups(unknowns: list[Unknown], felt: Callable[[Unknown], frozenset[Term]]) -> Iterator[list[Unknown]]:
    """The connected sets, where an unknown is tied to those whose strains are among the symbols that it has `felt`."""
    label = list(range(len(unknowns)))
    for i, symbols in enumerate(map(felt, unknowns)):
        for j, other in enumerate(unknowns):
            if not symbols.isdisjoint(other.strains):
                label = [label[i] if each == label[j] else each for each in label]
    for chosen in dict.fromkeys(label):
        yield [unknown for unknown, each in zip(unknowns, label, strict=True) if each == chosen]


def correctors(
    graph: Graph, unknowns: list[Unknown], density: Sequence[Scalar], dim: int, rough: bool
) -> list["Corrector"]:
    """One for each set of coupled unknowns in which some flux depends on the phase."""
    disturbed = [
        unknown
        for group in _groups(unknowns, Unknown.flux_symbols)
        if any(each.fluxes[SOLID] != each.fluxes[VOID] for each in group)
        for unknown in group
    ]

    def felt(unknown: Unknown) -> frozenset[Term]:
        return unknown.flux_symbols() | symbols_of(*(graph.derivative(f, e) for f in density for e in unknown.strains))

    groups = list(_groups(disturbed, felt))
    most = max((sum(len(unknown.strains) for unknown in group) for group in groups), default=0)
    if rough and most > MOST_STRAINS:
        raise NotImplementedError(f"{most} strains are coupled, which is too many for a quick estimate")
    return [Corrector(graph, group, density, dim) for group in groups]


class Corrector:
    """The strain in the ball, and the Lagrangian's terms of first and second order in the disturbance around it.

    With the flux σ₀ around the ball and σ₁ in it, and A₀ = σ₀′(e), the strain in the ball is e + E, where

        E = −⟨Γ⟩ τ,    τ = σ₁(e + E) − σ₀(e) − A₀ E.
    """

    def __init__(self, graph: Graph, unknowns: list[Unknown], density: Sequence[Scalar], dim: int) -> None:
        self._kinds = tuple(unknown.kind for unknown in unknowns)
        self._dim = dim
        self.strains = [e for unknown in unknowns for e in unknown.strains]
        self._strain = Formula(self.strains)
        self._is_slope = np.array([unknown.kind == POTENTIAL for unknown in unknowns for _ in unknown.strains])

        def slopes(scalars: Sequence[Scalar]) -> list[list[Scalar]]:
            return [[graph.derivative(scalar, e) for e in self.strains] for scalar in scalars]

        fluxes = [[f for unknown in unknowns for f in unknown.fluxes[phase]] for phase in (SOLID, VOID)]
        self._flux = [Formula(f) for f in fluxes]
        self._tangent = [Formula(slopes(f)) for f in fluxes]
        self._density = [Formula(f) for f in density]
        self._slope = [Formula(g) for g in slopes(density)]
        self._curvature = [Formula(slopes(g)) for g in slopes(density)]
        self._linear = [tangent.symbols.isdisjoint(self.strains) for tangent in self._tangent]
        self.symbols = frozenset(self.strains).union(*(flux.symbols for flux in self._flux))
        self.ignored = [symbol for unknown in unknowns for symbol in unknown.ignored]
        self.linear = all(self._linear)
        self.quadratic = all(Q.symbols.isdisjoint(self.strains) for Q in self._curvature)
        self.converged = True

    def __call__(self, phase: int, values: Values, rough: bool) -> tuple[np.ndarray, np.ndarray]:
        """For balls in `phase`: e + E, and −l₀′E + (⟨Γτ·l₀″ Γτ⟩ − E·l₀″ E)/2 for the Lagrangian's density l₀."""
        e = self._strain(values)
        scale, A0 = factored(_finite(self._tangent[phase](values)))
        around = medium(self._kinds, self._dim, A0, rough)
        self.converged &= around.converged
        # From an unstrained ball: the strains of a void are far beyond the range of a solid's law.
        E = -e * self._is_slope
        flux = self._flux[phase](values) / scale[:, None]
        start = [0.0 if is_slope else column for is_slope, column in zip(self._is_slope, e.T, strict=True)]
        for k in range(NEWTON_STEPS):
            inside = {symbol: values[symbol] for symbol in self.symbols}
            inside.update(zip(self.strains, (e + E).T if k else start, strict=True))
            tau = self._flux[1 - phase](inside) / scale[:, None] - flux - times(A0, E)
            ratio, A1 = factored(_finite(self._tangent[1 - phase](inside) / scale[:, None, None]))
            contrast = (A1 if np.ptp(ratio) < 1e-12 else ratio[:, None, None] * A1) - A0
            step = _finite(times(inverse(np.eye(e.shape[1]) + around.hill @ contrast), E + times(around.hill, tau)))
            E = E - step
            tau = tau - times(contrast, step)
            if rough or self._linear[1 - phase] or np.all(abs(step) <= 1e-10 * abs(E).max(axis=1)[:, None]):
                break
        slope = self._slope[phase](values)
        rest = -_dot(slope, E)
        if not self._curvature[phase].is_zero:
            Q = _finite(self._curvature[phase](values))
            rest += (around.spread(tau, Q, rough) - _dot(times(Q, E), E)) / 2
            if self._linear[phase] and len(A0) == 1 and not self._curvature[phase].symbols.isdisjoint(self.strains):
                rest += self._beyond_second_order(phase, values, tau, slope, Q, *around.outside(rough))
        return e + E, rest

    def _beyond_second_order(
        self, phase: int, values: Values, tau: np.ndarray, slope: np.ndarray, Q: np.ndarray, *rule: np.ndarray
    ) -> np.ndarray:
        """What higher powers add outside the ball. For a stress norm that is most of the concentration at a hole."""
        weights, G = rule
        e = self._strain(values)
        density = self._density[phase]
        result = -weights.sum() * density(values) + _dot(slope, tau @ np.tensordot(weights, G, 1).T)
        squares = np.einsum("k,kia,kjb->abij", weights, G, G, optimize=True)
        result -= _dot(times(np.tensordot(Q, squares, ((1, 2), (2, 3))), tau), tau) / 2
        for weight, matrix in zip(weights, G, strict=True):
            result += weight * density(values | dict(zip(self.strains, e.T - matrix @ tau.T, strict=True)))
        return result


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i->...", a, b)


def _finite(values: np.ndarray) -> np.ndarray:
    """Roots and powers have no slope at zero strain."""
    return values if (finite := np.isfinite(values)).all() else np.where(finite, values, 0.0)
