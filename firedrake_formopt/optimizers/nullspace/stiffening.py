"""A lead through the first steps, for functionals with a high power of the gradient, such as a norm of stress.

Their slope is all in a few hot spots, so the rest of the design would erode blindly until it is hot too. The work of
the loads tells every member's worth. It stands in for most of such a functional, and fades as the volume settles.
"""

from dataclasses import dataclass, field

import firedrake as fd
import numpy as np

from ...algebra import forms
from ...algebra.assembly import Assembler
from ...derivatives.discrete import DiscreteGradients
from ...derivatives.lagrangian import Lagrangian
from ...derivatives.topological import Flips
from ...formulation.equations import Equation
from ...states.system import System

LEAD = 0.9  # the work's first share; the rest rounds the corners
LAG = 0.85  # times that share, the part of a stand-in's distance from its functional that a design keeps
SPIKE = 2  # the factor of a rise beyond which a stand-in takes no notice of its functional, at the first share
ROOM = 1.15  # a bound that no design has kept is eased, so that the work may grow so much from the best
FADE = (10, 25)  # designs of nearly constant volume, between which that share falls to zero


def share(calm: int) -> float:
    return float(np.interp(calm, FADE, (LEAD, 0)))


def _loaded(system: System) -> list[Equation]:
    return [state for state in system.formulation.states if not state.steps and not forms.is_zero(state.load)]


def suits(system: System) -> bool:
    return bool(_loaded(system))


@dataclass
class Lead:
    """What one design hands on to the next."""

    powers: list[float] = field(default_factory=list)  # the least q so far; a passing hot spot gives a far larger one
    values: list[float] = field(default_factory=list)  # of the stand-ins
    least: list[float] = field(default_factory=list)  # of the functionals so far


class Stiffening:
    """Near a design with the values f₀ and W₀, each `steep` functional f is taken as g₀ (f/f₀)^(1−θ) (W/W₀)^(θq).

    W = Σ ℓ(u) is the work of the linear states' loads, θ its share, and q gives the two slopes the same size.
    g₀ follows f₀ with a lag, since the stress in a member peaks just as it dies.
    """

    def __init__(self, system: System, steep: np.ndarray) -> None:
        formulation, self._steep = system.formulation, steep
        loaded = _loaded(system)
        work = forms.add([fd.action(state.load, state.unknown) for state in loaded])
        self._work, self._gradients = Assembler(work), DiscreteGradients(system, [Lagrangian(formulation, work)])
        self._flips = Flips(self._gradients.lagrangians[0], system.groups)
        self._comm = formulation.phi.comm
        self._values = self._shares = self._powers = self._lags = np.zeros(len(steep))
        self._first_work = self._spike = 1.0

    def _slope(self) -> np.ndarray:
        """That of ln W."""
        self._gradients.solve_adjoints()
        return self._gradients.assemble()[0] / (self._work() or np.inf)

    def begin(
        self, values: np.ndarray, derivatives: np.ndarray, calm: int, lead: Lead
    ) -> tuple[np.ndarray, np.ndarray]:
        """At a new design. Gives the stand-ins' values and derivatives."""
        slope, self._values, self._first_work = self._slope(), values, self._work()
        sizes = self._comm.allreduce(np.abs([slope, *derivatives]).sum(axis=1))
        used = self._steep & (values > 0) & (self._first_work > 0)
        self._shares, scales = share(calm) * used, np.where(used, values, 1)
        if sizes[0]:
            lead.powers = np.minimum(lead.powers or np.inf, sizes[1:] / sizes[0] / scales).tolist()
        self._powers = self._shares * (lead.powers or 1)  # a solid has no slopes yet
        self._spike = SPIKE ** (LEAD / share(calm))
        lead.least = np.minimum(lead.least or np.inf, scales).tolist()
        # A hot spot at a corner can break a bound whatever the volume, and would then keep all material in place.
        room = ROOM ** np.where(used, lead.powers or 1, 0)
        eased = np.maximum(room * lead.least, 1) ** (-self._shares / LEAD)
        eased[0] = 1
        behind = np.abs(np.where(used, lead.values or eased * values, 1) / scales / eased)
        self._lags = eased * behind * np.maximum(behind, 1 / self._spike) ** (LAG * self._shares - 1)
        return self.values(values), self._blend(values, derivatives, slope)

    def _factors(self, values: np.ndarray) -> np.ndarray:
        """The stand-ins over the functionals, at a design that has been solved."""
        ratios = np.divide(values, self._values, np.ones_like(values), where=(self._shares > 0) & (values > 0))
        noticed = np.minimum(ratios, self._spike) ** (1 - self._shares) / ratios
        return self._lags * noticed * abs(self._work() / (self._first_work or 1)) ** self._powers

    def _blend(self, values: np.ndarray, changes: np.ndarray, of_work: np.ndarray) -> np.ndarray:
        blend = (1 - self._shares)[:, None] * changes + np.outer(self._powers * values, of_work)
        return self._factors(values)[:, None] * blend

    def values(self, values: np.ndarray) -> np.ndarray:
        return self._factors(values) * values

    def derivatives(self, values: np.ndarray, derivatives: np.ndarray) -> np.ndarray:
        return self._blend(values, derivatives, self._slope())

    def flips(self, changes: list[np.ndarray]) -> np.ndarray:
        """From the topological derivatives at the design."""
        return self._blend(self._values, np.array(changes), self._flips() / (self._first_work or 1))
