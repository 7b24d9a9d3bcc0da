"""Level sets that can be printed.

With the level set ψ of what a printer would make of φ, and a smooth step H, the merit has the penalty

    WEIGHT ∫ (H(ψ) − H(φ))²,

at the price of material. Its gradient draws an underside up, and pushes out the place from which that underside should
have grown. A projection on the printable level sets would not do: it leaves thin struts ragged, and drips.
"""

import numpy as np

from ..errors import InputError
from ..geometry.probes import Locator
from ..levelset.field import LevelSet
from ..levelset.islands import pieces
from ..parallel.collective import anywhere, total
from ..parallel.notices import warn
from .cones import Cone
from .interface import LevelSetRule, Violation
from .layers import Layers

MARGIN = 1.5  # degrees by which the penalty is stricter than the rule, since it leaves a little of each violation
WEIGHT = 8.0  # material that is wholly unsupported costs so many times its price
STEP = 0.8  # cells: half the width of H. A strut that carries anything thus stays about a cell and a half thick.
ZIGZAG = 0.05  # cells by which a path on the grid may leave the material, where a straight one would not
MOST_LOST = 0.25  # the share of a start that may be cut away, before supports are put beneath it instead


def _step(x: np.ndarray) -> np.ndarray:
    """H, which rises from 0 to 1 between -1 and 1."""
    t = x.clip(-1, 1)
    return (2 + t * (3 - t * t)) / 4


def _step_slope(x: np.ndarray) -> np.ndarray:
    return 3 / 4 * (1 - x * x).clip(0)


class Printable(LevelSetRule):
    """`name` is that of the rule, for messages."""

    has_penalty = True

    def __init__(self, phi: LevelSet, cone: Cone, locate: Locator, name: str) -> None:
        self._phi = phi
        self._name = name
        self._asked = Layers(phi, cone.direction, cone.angle, locate)
        self._aimed = Layers(phi, cone.direction, cone.steeper(MARGIN).angle, locate)
        self._is_kept = np.zeros(len(phi.points), dtype=bool)
        self._is_void = self._is_kept

    def hold(self, solid: np.ndarray, void: np.ndarray) -> None:
        """A kept piece that is mostly out of reach is refused. Less, such as the crown of a bore, is exempt."""
        phi = self._phi
        self._is_kept = solid
        self._is_void = void
        room = np.where(void, 1, -1) * phi.sizes / 2
        lost = solid & (room + self._asked.losses(room) > 0)
        self._aimed.prop(solid & (room + self._aimed.losses(room) > 0))
        self._asked.prop(lost)
        if not anywhere(phi.comm, lost.any()):
            return
        labels, count = pieces(phi, solid)
        sizes = phi.comm.allreduce(np.array([np.bincount(labels[each], minlength=count) for each in (solid, lost)]))
        shares = sizes[1] / sizes[0]
        places = np.concatenate(phi.comm.allgather(phi.points[lost & (labels == shares.argmax())]))
        place = places[np.linalg.norm(places - places.mean(axis=0), axis=1).argmin()].round(6).tolist()
        fault = (
            f"under {self._name}, {shares.max():.0%} of the loaded or solid material near {place} cannot be "
            "supported from the build plate within the design space"
        )
        if shares.max() > 1 / 2:
            raise InputError(f"{fault}. Print in another direction, or extend the design space beneath it.")
        warn(phi.comm, f"{fault}. It stays, and needs supports in the printer.")

    def _printed(self, values: np.ndarray) -> np.ndarray:
        """Deep material keeps its depth, though it may rest on a thin strut."""
        printed = values + self._aimed.losses(values)
        return np.where(printed > -STEP * self._phi.sizes, printed, values)

    def begin(self, values: np.ndarray, lattice: bool) -> np.ndarray:
        """Holes get pointed roofs. Kept material gets supports, as does a start that would lose much or fall apart."""
        phi = self._phi
        solid = values < 0
        lost = solid & (self._printed(values) > 0)
        loses_little = total(phi.comm, phi.masses[lost]) < MOST_LOST * total(phi.comm, phi.masses[solid])
        if loses_little and pieces(phi, solid & ~lost)[1] <= pieces(phi, solid)[1]:
            lost &= self._is_kept
        cones = self._aimed.beneath(np.where(lost, -1, 1) * phi.sizes)
        return self._printed(np.where((cones < phi.sizes / 2) & ~self._is_void, np.minimum(values, cones), values))

    def after_change(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """What the change has left without support goes too."""
        newly_lost = (self._aimed.losses(after) - self._aimed.losses(before)).clip(0)
        return np.where(after + newly_lost > -STEP * self._phi.sizes, after + newly_lost, after)

    def penalty(self, values: np.ndarray) -> float:
        layers = self._aimed
        result = layers.print(values)
        gaps = _step(result.printed / (STEP * layers.sizes)) - _step(result.given / (STEP * layers.sizes))
        return WEIGHT * float((layers.volumes * gaps**2).sum())

    def penalty_derivative(self, values: np.ndarray) -> np.ndarray:
        layers = self._aimed
        result = layers.print(values)
        widths = STEP * layers.sizes
        printed = result.printed / widths
        given = result.given / widths
        factors = 2 * WEIGHT * layers.volumes * (_step(printed) - _step(given)) / widths
        at_sources = np.bincount(result.sources.ravel(), (factors * _step_slope(printed)).ravel(), given.size)
        return layers.sampled_transposed(at_sources.reshape(given.shape) - factors * _step_slope(given))

    def violation(self, values: np.ndarray) -> Violation:
        layers = self._asked
        result = layers.print(values)
        return Violation(float(layers.volumes[(result.given < 0) & (result.printed > ZIGZAG * layers.sizes)].sum()))
