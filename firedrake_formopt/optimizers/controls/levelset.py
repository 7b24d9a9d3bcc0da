"""The design variables of the default level-set method: smooth motions of the interface, and reinitialization.

The level set φ is negative in the material, and about a signed distance. The stepper builds a `LevelSetControl` at each
design. It maps the optimizer's variables to changes of φ, maps derivatives by φ back, and gives the move limits. Fields
are arrays over this rank's own vertices, and all of it is collective. `cuts.material` is the material's volume at each
vertex, and `cuts.swept` the volume gained as φ falls by 1 there, which is its share of the interface.

`phi.sizes` are the local cell sizes. The length scale is the same, or a fraction of the problem's minimum thickness
where that is larger. `regions` are where the design must stay solid or void. A region that is given as a set of cells
has `edges`, which are the vertices on its border. Rules are symmetry and manufacturing constraints.
"""

from dataclasses import dataclass

import numpy as np

from ...geometry.arrays import quotient
from ...levelset.cuts import Cuts
from ...parallel.collective import total
from ...rules.regions import Regions
from ..method import NEAR
from ..sqp.separable import FIRST_FACTOR
from .filters import Filters

MOVE_LIMIT = 0.4  # of a member's thickness, by which one step may move its side
NECK_DEPTH = 0.3  # in cell sizes: the drift lowers φ at a neck until it is this far below zero
SNAPPING_DISTANCE = 0.3  # in cell sizes: an interface this near to the edge of a cell region is put on it
# A saddle point of φ is a neck of a thin member if φ < 0 there, and a gap in one if not. These are the largest filtered
# densities at a neck and at a gap. A saddle with more material around it is in a narrow void.
NECK_DENSITIES = (0.6, 0.45)


@dataclass(frozen=True)
class Domain:
    """The filters, regions and bounds that stay the same through a stage."""

    filters: Filters
    regions: Regions
    frozen: np.ndarray  # the vertices at which φ keeps its value
    longest_move: np.ndarray  # the largest move limit at each vertex, as a length

    @property
    def fixed(self) -> np.ndarray:
        """A mask of the vertices whose phase is prescribed: solid, void or frozen."""
        return self.regions.solid | self.regions.void | self.frozen


class LevelSetControl:
    """The variables d and τ around the design φ₀, which is `start`. A candidate is φ = φ₀ − A d + τ r.

    At each vertex, d has one variable that thickens the members nearby, and one for each axis that shifts them:

        A d = mean(d₀) + ∇φ · mean(d₁, …),

    where mean(v) = F(s v) / F(s) averages over the interface nearby. F is a Helmholtz filter, and s is `cuts.swept`.
    Thickening uses the filter `medium`. Shifts use the filter `wide`, since bending a strut costs much and moving it
    as a whole little.

    The drift is r = reinitialized(φ₀) − φ₀, with the changes that `drift` describes. Both A d and r are projected on
    the motions that the manufacturing rules allow, such as symmetric ones, and A d is zero at vertices that must not
    move.

    `derivative` is the Lagrangian's by φ, and `last_move` the mean motion of the last step in length scales.
    """

    def __init__(self, domain: Domain, derivative: np.ndarray, last_move: float) -> None:
        filters = domain.filters
        regions = domain.regions
        self.domain = domain
        phi = filters.phi
        self.phi = phi
        self._rules = regions.rules
        self.start = phi.dat.data_ro.copy()
        cuts = Cuts(phi)
        self.cuts = cuts
        self.area = total(phi.comm, cuts.swept)
        self.volume = total(phi.comm, cuts.material)
        self.length = self.volume / max(self.area, self.volume / phi.scales.length)  # half of the mean thickness
        self.density = filters.narrow(cuts.material)  # the indicator, filtered over the length scale
        self.narrow_divisor = filters.narrow.divisor(cuts.swept)
        # The Lagrangian's decrease per unit of volume that is added at the interface nearby.
        self.gain_by_growth = filters.narrow(derivative) / self.narrow_divisor
        self._choose_active_set(last_move)
        self._snapped = self._snapped_vertices()
        on_region_border = domain.fixed & ~regions.on_border & (np.abs(self.start) < (1 + NEAR) * regions.depth)
        self._free = ~(domain.frozen | self._snapped | on_region_border)
        self._necks = self._neck_vertices()
        self._reinitialized, normals = self._reinitialized_with_normals()

        self._divisor = filters.medium.divisor(cuts.swept)
        self._filters = [filters.medium, *[filters.wide] * phi.scales.dim]
        # One row for each of a vertex's variables: its coefficient in A d, 1 or a component of ∇φ, over F(s).
        self._directions = np.vstack([1 / self._divisor, normals.T / filters.wide.divisor(cuts.swept)])
        self.weights = np.repeat(cuts.swept, len(self._filters))  # of the inner product of the variables
        self.thickens = np.arange(len(self.weights)) % len(self._filters) == 0  # which of the variables are d₀

    def _choose_active_set(self, last_move: float) -> None:
        """Show the rules a steepest-descent step as long as the last, so that they find where they would be broken."""
        growth = quotient(self.gain_by_growth, self.interface_mean(np.abs(self.gain_by_growth))).clip(-2, 2)
        self._rules.choose_active_set(self.start - growth * last_move * self.phi.length_scale)

    def _snapped_vertices(self) -> np.ndarray:
        """Where the interface is put on a nearby edge of a cell region, unless the gradient points away from that."""
        is_near = np.abs(self.start) < SNAPPING_DISTANCE * self.phi.sizes
        return self.domain.regions.on_border & is_near & (self.gain_by_growth * self.start >= 0)

    def _neck_vertices(self) -> np.ndarray:
        """The necks and gaps of a plane design, which are the saddles of φ that have little material around them."""
        is_sparse = self.density < np.where(self.start < 0, *NECK_DENSITIES)
        return is_sparse & (self.phi.scales.dim == 2 and self.cuts.saddles())

    def _reinitialized_with_normals(self) -> tuple[np.ndarray, np.ndarray]:
        """The reinitialized φ₀ and its smoothed gradient. φ serves as work space, and gets its values back."""
        filters = self.domain.filters
        filters.reinitialize(self.cuts, self.narrow_divisor)
        normals = filters.normals()
        values = self.phi.dat.data_ro.copy()
        self.phi.dat.data_wo[:] = self.start
        return values, normals

    def motion(self, d: np.ndarray) -> np.ndarray:
        """Return A d, the outward motion of the interface. d has dim + 1 entries for each vertex in turn."""
        means = self._filtered(d.reshape(-1, len(self._filters)).T * self.cuts.swept)
        return self._free * self._rules.project((self._directions * means).sum(axis=0))

    def pulled_back(self, derivative: np.ndarray) -> np.ndarray:
        """Return the derivative by d per unit of `weights`, from the derivative by φ. This applies −Aᵀ."""
        return self._filtered(-self._directions * self._rules.project_transposed(self._free * derivative)).T.ravel()

    def _filtered(self, rows: np.ndarray) -> np.ndarray:
        return np.array([filtered(row) for filtered, row in zip(self._filters, rows, strict=True)])

    def drift(self, factors: np.ndarray, neck_weight: float) -> np.ndarray:
        """Return the drift r, which leads to the reinitialized design.

        `factors` are the fractions of their move limits that the variables may use. Near the interface the drift
        shrinks with them, once they are below half of their first value, or its errors would outweigh a short step.

        In the plane it also deepens the necks and closes the gaps of thin members, which no smooth motion can do.
        `neck_weight`, from 0 to 1, scales that part. Without that part, the compliance of a slender beam scatters
        widely between nearly equal meshes.
        """
        phi = self.phi
        deepening = neck_weight * self._necks * (self._reinitialized + NECK_DEPTH * phi.sizes).clip(0)
        self.set_phi(np.where(self._snapped, 0, self._reinitialized - deepening))
        change = phi.dat.data_ro - self.start
        near = self.cuts.near | (phi.dat.data_ro * self.start <= 0)
        near |= np.abs(self.start) < 2 * (phi.length_scale - phi.sizes)
        phi.dat.data_wo[:] = self.start
        shares = np.where(near, (2 * factors[self.thickens] / FIRST_FACTOR).clip(max=1), 1)
        return self._rules.project(shares * change) + shares * self._rules.correction(self.start)

    def move_limits(self) -> np.ndarray:
        """Return the bound on each variable: MOVE_LIMIT times the local thickness t, up to `longest_move`.

        t is estimated from this: filtered over ℓ, a plate has ℓ tanh(t/2ℓ) of material for each unit of its faces.
        """
        medium = self.domain.filters.medium
        longest = self.domain.longest_move
        ratios = (medium(self.cuts.material) / self._divisor / medium.length).clip(0, 1)  # tanh(t/2ℓ)
        ratios = medium(ratios * self.cuts.swept) / self._divisor
        ratios = ratios.clip(0, np.tanh(longest / MOVE_LIMIT / (2 * medium.length)))
        thickness = np.maximum(2 * medium.length * np.arctanh(ratios), self.phi.length_scale)
        return np.repeat(np.minimum(MOVE_LIMIT * thickness, longest), len(self._filters))

    def set_phi(self, values: np.ndarray) -> None:
        """Give φ these values, as far as the rules and regions allow."""
        self.phi.dat.data_wo[:] = np.where(self.domain.frozen, self.start, self._rules.clipped(values))
        self.domain.regions.enforce()

    def mean_move(self) -> float:
        """The mean distance from the design's interface to that of φ, in length scales."""
        return self.interface_mean(np.abs(self.phi.dat.data_ro - self.start) / self.phi.length_scale)

    def interface_mean(self, values: np.ndarray) -> float:
        """Return the mean of nodal values over the design's interface, or 0 if it has none."""
        return float(quotient(total(self.phi.comm, values * self.cuts.swept), self.area))
