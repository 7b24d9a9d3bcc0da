"""The overhang rule on a level set: a penalty on material that cannot be printed without supports.

The material is where φ < 0, and `layers` computes the level set ψ of what a printer would make of it. With a smoothed
Heaviside function H, and w = HALF_WIDTH times the local cell size, the merit function has the penalty

    WEIGHT ∫ (H(ψ/w) − H(φ/w))²,

a volume that the optimizer charges at the marginal cost of material. Its gradient draws an underside up, and pushes out
the place from which that underside should have grown. A projection on the printable level sets would not do: it leaves
thin struts ragged, and drips (tips that hang down with nothing beneath them).

`Layers.simulate` gives, on a regular grid, φ as `given` and ψ ≥ φ as `printed`. The ψ of a point is the φ of its
source, the point with the largest φ on its best path to the build plate. `Layers.losses` is ψ − φ at the vertices.
`values` are those of φ at this rank's own vertices. `interface.LevelSetRule` defines the methods. The moving-mesh form
is in `printing`.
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
from .penalties import HALF_WIDTH, WEIGHT, heaviside, heaviside_derivative

MARGIN = 1.5  # degrees by which the penalty is stricter than the rule, since it leaves a little of each violation
ZIGZAG = 0.05  # cell sizes by which a path on the grid may leave the material, where a straight one would not
MOST_LOST = 0.25  # the share of an initial design that may be cut away, before supports are put beneath it instead


class Printable(LevelSetRule):
    """The overhang penalty on `phi`, for the self-supporting directions `cone`. `name` names the rule in messages.

    The violation is measured at the angle that was asked for, and the penalty at one that is steeper by `MARGIN`.
    """

    is_measured = True

    def __init__(self, phi: LevelSet, cone: Cone, locate: Locator, name: str) -> None:
        self._phi = phi
        self._name = name
        self._nominal_layers = Layers(phi, cone.direction, cone.angle, locate)
        self._strict_layers = Layers(phi, cone.direction, cone.steeper(MARGIN).angle, locate)
        self._is_kept = np.zeros(len(phi.points), dtype=bool)
        self._is_void = self._is_kept

    def set_prescribed_phases(self, solid: np.ndarray, void: np.ndarray) -> None:
        """Record the prescribed phases, and check that the design space has room to support the solid vertices.

        A solid piece that is mostly out of reach is refused. A smaller share, such as the crown of a bore, is exempt.
        """
        phi = self._phi
        self._is_kept = solid
        self._is_void = void
        fullest = np.where(void, 1, -1) * phi.sizes / 2  # the level set with material wherever it is allowed
        lost = solid & (fullest + self._nominal_layers.losses(fullest) > 0)
        self._strict_layers.exempt(solid & (fullest + self._strict_layers.losses(fullest) > 0))
        self._nominal_layers.exempt(lost)
        if not anywhere(phi.comm, lost.any()):
            return
        labels, count = pieces(phi, solid)
        counts = np.array([np.bincount(labels[mask], minlength=count) for mask in (solid, lost)])
        solid_counts, lost_counts = phi.comm.allreduce(counts)
        shares = lost_counts / solid_counts
        places = np.concatenate(phi.comm.allgather(phi.points[lost & (labels == shares.argmax())]))
        place = places[np.linalg.norm(places - places.mean(axis=0), axis=1).argmin()].round(6).tolist()
        message = (
            f"under {self._name}, {shares.max():.0%} of the loaded or solid material near {place} cannot be "
            "supported from the build plate within the design space"
        )
        if shares.max() > 1 / 2:
            raise InputError(f"{message}. Print in another direction, or extend the design space beneath it.")
        warn(phi.comm, f"{message}. It stays, and needs supports in the printer.")

    def _printed(self, values: np.ndarray) -> np.ndarray:
        """ψ at the vertices. Where ψ ≤ −w the material is safely printed, and keeps its own φ, which may be lower."""
        printed = values + self._strict_layers.losses(values)
        return np.where(printed > -HALF_WIDTH * self._phi.sizes, printed, values)

    def feasible_start(self, values: np.ndarray, lattice: bool) -> np.ndarray:
        """A printable initial level set near `values`.

        Unsupported material is removed, so that holes get pointed roofs. Cones of material are added beneath it instead
        if it is prescribed, or if the design would otherwise lose much or fall apart.
        """
        phi = self._phi
        solid = values < 0
        lost = solid & (self._printed(values) > 0)
        loses_little = total(phi.comm, phi.masses[lost]) < MOST_LOST * total(phi.comm, phi.masses[solid])
        if loses_little and pieces(phi, solid & ~lost)[1] <= pieces(phi, solid)[1]:
            lost &= self._is_kept
        cones = self._strict_layers.with_support_cones(np.where(lost, -1, 1) * phi.sizes)
        return self._printed(np.where((cones < phi.sizes / 2) & ~self._is_void, np.minimum(values, cones), values))

    def after_change(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """The level set after a change of topology, without the material that the change has left unsupported."""
        newly_lost = (self._strict_layers.losses(after) - self._strict_layers.losses(before)).clip(0)
        return np.where(after + newly_lost > -HALF_WIDTH * self._phi.sizes, after + newly_lost, after)

    def penalty(self, values: np.ndarray) -> float:
        layers = self._strict_layers
        result = layers.simulate(values)
        widths = HALF_WIDTH * layers.sizes
        gaps = heaviside(result.printed / widths) - heaviside(result.given / widths)
        return WEIGHT * float((layers.volumes * gaps**2).sum())

    def penalty_derivative(self, values: np.ndarray) -> np.ndarray:
        """The derivative of the penalty by the chain rule, in which a point's ψ is the φ of its source."""
        layers = self._strict_layers
        result = layers.simulate(values)
        widths = HALF_WIDTH * layers.sizes
        printed = result.printed / widths
        given = result.given / widths
        factors = 2 * WEIGHT * layers.volumes * (heaviside(printed) - heaviside(given)) / widths
        at_sources = np.bincount(result.sources.ravel(), (factors * heaviside_derivative(printed)).ravel(), given.size)
        return layers.sampled_transposed(at_sources.reshape(given.shape) - factors * heaviside_derivative(given))

    def violation(self, values: np.ndarray) -> Violation:
        """The volume of the material that would not be printed."""
        layers = self._nominal_layers
        result = layers.simulate(values)
        return Violation(float(layers.volumes[(result.given < 0) & (result.printed > ZIGZAG * layers.sizes)].sum()))
