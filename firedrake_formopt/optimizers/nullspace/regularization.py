"""The regularization R of the default method, which penalizes what the mesh cannot resolve.

Volume fractions let a row of islands carry load like a bar, and an exact gradient finds that out. So the cost gains

    R = p (α h |∂Ω| + β ∫ χ (1 − χ̄)) + w ∫_∂Ω (ONSET − T/t)₊ + the penalty of the rules.

χ is the material's indicator, χ̄ the same filtered over the length scale h, T the local thickness and t the least one.
p is the `volume_multiplier`, the value of a unit of material in units of the cost. As the volume settles, a
continuation raises w from 0 and lowers β. α is PERIMETER, and β goes from the first to the second entry of NONLOCAL.
The length scale is about a cell, and the rules are manufacturing constraints.

The weights are fixed at one design, so the terms are plain functions of the level set φ while a step is sought. Arrays
are over this rank's vertices. `density` is χ̄, and `by_material` and `by_interface` are derivatives by the material's
volume and the interface's area at each vertex, which are `cuts.material` and `cuts.interface`. The `control` describes
the design at which the weights are fixed, and `control.start` is its φ. Values are sums over all ranks, and collective.
"""

from dataclasses import dataclass

import numpy as np

from ...geometry.arrays import quotient
from ...levelset.cuts import Cuts
from ...levelset.islands import islands
from ...levelset.thickness import Thickness
from ...parallel.collective import total
from ..controls.levelset import LevelSetControl
from ..method import NEAR, RULE_SHARE, TOO_THIN
from ..sqp.stopping import WINDOW

PERIMETER = 0.2  # α: the interface costs as much as a layer of material so many cells thick, which straightens struts
# β before and after the continuation. Thin members cost up to this fraction more, so that weak ones give way early.
# Without that the lightest beam under a limit on its deflection is 1 to 2 % heavier.
NONLOCAL = (0.8, 0.15)
RESOLVED = 1.3  # cells; a thinner member falls between the vertices
ONSET = 1.05  # the T/t below which the thickness penalty begins
ROUNDING = 0.25  # the range of T/t over which the penalty is quadratic, before it becomes linear
FORCE = 4.0  # the penalty's full derivative by the interface's motion, over the sensitivity that thins the member
# The number of designs of nearly constant volume in which members may vanish, before a least thickness is enforced.
# Without them the half MBB beam keeps more members.
DELAY = 12
# The share of the material in too thin members that can simply be thickened. With more, walls are first perforated.
AFFORDABLE = 0.04
PERFORATION = 12.0  # the largest κ. With 0, a hollow cantilever ends with a quarter of its material too thin.
MOST_STIFFENING = 4.0  # the largest factor by which a penalty grows while its rule or least thickness is missed
APPROACH = 0.3  # the distance from a bound on the volume at which the continuation begins


@dataclass
class Continuation:
    """Raises the weight of the thickness penalty as the volume settles. Until then, weak members may vanish."""

    volume: float = 0.0
    stagnation: int = 0  # designs of nearly constant volume
    overdue: int = 0  # designs that still had too thin members, with the weight at 1

    def advance(self, volume: float) -> None:
        """Update the stagnation count with the volume of a new design.

        A change of the volume soon after a few short steps shows that they were not the end of the shrinking.
        """
        if abs(volume - self.volume) < NEAR * volume:
            self.stagnation += 1
        elif 0 < self.stagnation < DELAY:
            self.stagnation -= 1
        self.volume = volume

    def complete(self) -> None:
        """Skip to the full weight."""
        self.stagnation = max(self.stagnation, DELAY + WINDOW)

    def perforation(self, weight: float) -> float:
        """Return the factor κ on the term that perforates thin walls. It rises until the thickness `weight` does."""
        return PERFORATION * min(self.stagnation / DELAY, 1) * (1 - weight)

    def weight(self, distance: float, has_least_thickness: bool) -> float:
        """Return the weight, from 0 to 1. `distance` is |C − 1| of the nearest active constraint on the volume.

        Without a least thickness, the weight also rises as the volume nears its bound. Members that the mesh does not
        resolve make the cost too low, so such a design would be kept as the best if it became feasible. A design that
        breaks a problem's least thickness is infeasible anyway, so there the weight waits for DELAY stagnant designs.
        """
        if has_least_thickness:
            return float(np.clip((self.stagnation - DELAY) / WINDOW, 0, 1))
        return min(max(self.stagnation / WINDOW, 1 - distance / APPROACH), 1)


def estimate_volume_multiplier(control: LevelSetControl, gradient: np.ndarray) -> float:
    """Return p: the squared mean of √|`gradient`| of the cost by thickening, which no hot spot dominates."""
    return control.interface_mean(np.sqrt(np.abs(gradient))) ** 2


class Perimeter:
    """The perimeter terms p (α h |∂Ω| + β ∫ χ (1 − χ̄)), with β set by the continuation's `weight`.

    The integral is a nonlocal perimeter: h/2 |∂Ω| for thick members, and the volume for thin ones.
    """

    def __init__(self, control: LevelSetControl, volume_multiplier: float, weight: float) -> None:
        self._control = control
        self.by_interface = volume_multiplier * PERIMETER * control.phi.length_scale
        self._nonlocal = volume_multiplier * np.interp(weight, (0, 1), NONLOCAL)

    def value(self, cuts: Cuts, density: np.ndarray) -> float:
        amounts = self.by_interface * cuts.interface + self._nonlocal * cuts.material * (1 - density)
        return total(self._control.phi.comm, amounts)

    def by_material(self) -> np.ndarray:
        return self._nonlocal * (1 - 2 * self._control.density)


class RulePenalty:
    """The penalty of overhangs and asymmetry, weighted by p. `error` is the share of the material that overhangs.

    The weight grows with that share, so that a cost which gains much by breaking a rule does not break it for good.
    """

    def __init__(self, control: LevelSetControl, volume_multiplier: float) -> None:
        self._control = control
        self._rules = control.domain.regions.rules
        self.error = self._rules.violation(control.start).volume / control.volume
        self._weight = volume_multiplier * min(1 + self.error / RULE_SHARE, MOST_STIFFENING)

    def value(self) -> float:
        """Return the penalty of the current φ."""
        return self._weight * self._rules.penalty(self._control.phi.dat.data_ro)

    def by_phi(self) -> np.ndarray:
        """Return the penalty's derivative by φ, at the design."""
        return self._weight * self._rules.penalty_derivative(self._control.start)


def _thinning_force(control: LevelSetControl, volume_multiplier: float) -> np.ndarray:
    """Return the Lagrangian's gain per volume from thinning at each vertex, but at least p, the `volume_multiplier`.

    The thickness penalty raises the volume constraint's multiplier, and with it the mean of that gain. If much of the
    design is thin, the two would drive each other up without end. So the mean is lowered to at most p.
    """
    gain = -control.gain_by_growth
    excess = max(control.interface_mean(gain) - volume_multiplier, 0)
    return np.maximum(gain - excess, volume_multiplier)


class LeastThickness:
    """The thickness penalty Σ w (ONSET − T/t)₊, with its corner rounded, for the least thickness t.

    T is the design's thickness, plus twice the interface's motion since. A problem's own least thickness comes with
    `measured_thickness`. Otherwise t is what the mesh resolves, and T follows from the filtered indicator χ̄ and
    interface δ̄: in a plate, χ̄ / δ̄ = h tanh(T/2h). `ratios` has T/t, and `too_thin` the share of the material that
    breaks the problem's rule.

    At a vertex, w = FORCE · `weight` · force · area · t/2. The force is the sensitivity per volume that thins the
    member: p/2, or with a problem's own least thickness the larger of p and the Lagrangian's gain from thinning.

    A 3D design may have more closed walls than there is material to thicken. So while the continuation still waits, a
    second term makes thin material dearer than thick material, until the walls open into frames. With the deficit
    e = (ONSET − T/t)₊, its mean ē over the interface, and the continuation's `perforation` κ, that term is

        κ p (1 − AFFORDABLE / too_thin)₊ ∫ χ (e − ē).
    """

    def __init__(
        self,
        control: LevelSetControl,
        measured_thickness: Thickness | None,
        volume_multiplier: float,
        continuation: Continuation,
        weight: float,
    ) -> None:
        phi = control.phi
        self._control = control
        self._filter = control.domain.filters.narrow
        self._divisor = control.narrow_divisor
        self.too_thin = 0.0
        self._surcharge = np.zeros(len(control.start))  # the second term's derivative by the material's volume
        if measured_thickness:
            self._least = np.full(len(control.start), phi.thinnest)
            areas, self._ratios = self._measure(measured_thickness)
            self.ratios = ONSET + self._filter(areas * (self._ratios - ONSET)) / self._filter.divisor(areas)
            # A penalty leaves a little of its violation, so the force rises while members stay too thin.
            rise = min(1 + continuation.overdue / DELAY, MOST_STIFFENING)
            force = rise * _thinning_force(control, volume_multiplier)
            if phi.scales.dim == 3:  # the plane has no closed walls, and the term would cut the hinges of a mechanism
                deficits = (ONSET - self.ratios).clip(0)
                unaffordable = 1 - AFFORDABLE / max(self.too_thin, AFFORDABLE)
                factor = continuation.perforation(weight) * volume_multiplier * unaffordable
                self._surcharge = factor * (deficits - control.interface_mean(deficits))
        else:
            self._least = RESOLVED * phi.length_scale
            areas = control.cuts.interface
            # A rod or a plate's rim measures half its thickness, and treating it as a plate would roughen it.
            resolved = phi.length_scale * np.tanh(RESOLVED / (phi.scales.dim - 1) / 2)
            self._ratios = control.density / self._filter.divisor(areas) / resolved
            self.ratios = self._ratios
            force = np.full(len(areas), volume_multiplier / 2)
        self._weights = FORCE * weight * force * areas * self._least / 2

    def _measure(self, measured_thickness: Thickness) -> tuple[np.ndarray, np.ndarray]:
        """Return the interface's area and T/t at each vertex, but for fixed ones and islands. Sets `too_thin`."""
        phi = self._control.phi
        fixed = self._control.domain.fixed
        cells, areas, thickness = measured_thickness()
        is_exempt = phi.with_halo(fixed | islands(phi, fixed))
        areas = areas * ~is_exempt[phi.cell_node_map().values[cells]].any(axis=1)
        volumes = areas * thickness / phi.scales.dim
        self.too_thin = total(phi.comm, volumes[thickness < TOO_THIN * phi.thinnest]) / self._control.volume
        sums = phi.to_vertices(cells, areas)
        means = quotient(phi.to_vertices(cells, areas * thickness), sums)
        return sums / (phi.scales.dim + 1), means / phi.thinnest

    def _deficit(self, density: np.ndarray) -> np.ndarray:
        """Return ONSET − T/t for a candidate, whose motion is told by the change of its filtered indicator."""
        return ONSET - self._ratios - 2 * (density - self._control.density) / self._divisor / self._least

    def value(self, cuts: Cuts, density: np.ndarray) -> float:
        """Return the penalty of a candidate. The second term is counted from the design, at which it is zero."""
        deficit = self._deficit(density)
        ramp = (deficit / ROUNDING).clip(0, 1)
        terms = self._weights * ramp * (deficit - ramp * ROUNDING / 2)
        terms += self._surcharge * (cuts.material - self._control.cuts.material)
        return total(self._control.phi.comm, terms)

    def by_material(self) -> np.ndarray:
        ramp = (self._deficit(self._control.density) / ROUNDING).clip(0, 1)
        return self._surcharge - 2 * self._filter(self._weights * ramp / self._least / self._divisor)
