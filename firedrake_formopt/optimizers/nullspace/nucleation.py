"""Nucleation: new holes, balls of material and branches, where the topological derivative says that they pay.

The default method's smooth steps only move the interface of the level set φ, which is negative in the material. This
module proposes changes of topology, and the stepper tries each together with a step:

1. The gain at a vertex is −D_T (J + λ·C) per volume, for the topological derivative D_T of the cost J and the
   constraints C with their multipliers λ.
2. A vertex is a candidate if it has room, and its gain outweighs the cost of the new interface.
3. `Sites` picks the best candidates that lie well apart, within a budget of volume.

`volume_multiplier` is the value of a unit of material in units of J. `refusals` counts the changes of the same kind
that were rejected in a row, and fewer sites are tried after each. Arrays are over this rank's vertices.

A `Change` is a pair of bounds to which φ is clipped: the lower one removes material, and the upper one adds some. The
`control` describes the present design: `start` is its φ, about a signed distance, and `area` that of its interface. A
wall is the material between two holes, or between a hole and the boundary. `thinnest` is the problem's minimum
thickness, or 0. Rules are symmetry and manufacturing constraints, which may repeat a ball as its images.
"""

from functools import cached_property

import numpy as np

from ...geometry.arrays import quotient
from ...levelset.distance import REACH, to_facets
from ...levelset.thickness import behind_boundary
from ...parallel.collective import anywhere, largest
from ..controls.levelset import Domain, LevelSetControl
from ..method import FEASIBLE, NEAR
from ..sqp.descent import NEGLIGIBLE
from .functionals import Functionals
from .regularization import RESOLVED
from .sites import Sites
from .topology import Change, to_try

BUDGET = 0.08  # the share of the material that one change may flip; half of it for branches
RADII_PER_LENGTH = 25  # the domain's length over a ball's radius, which is then clipped to between 2 and SLENDER cells
# This is the largest radius of a ball in cells, the least spacing of two balls in radii, and the largest length of a
# branch over its width.
SLENDER = 3.5
SPACINGS_PER_LENGTH = 6  # the most balls of one change along the domain
THROUGH = 0.7  # a ball whose centre is within this share of its radius from a wall leaves no thin lip of it
BULKY = 10  # a design gets first holes if its volume over its interface's area exceeds so many wall thicknesses
CONTRAST = 10  # a void is weak where the derivative by the volume fraction is so many times the topological derivative


class Nucleation:
    """Proposes nucleations. All of it is collective, and the result does not depend on the mesh's partition."""

    def __init__(self, domain: Domain, functionals: Functionals) -> None:
        self._domain = domain
        self._functionals = functionals
        phi = domain.filters.phi
        self._phi = phi
        self._rules = domain.regions.rules
        h = phi.length_scale
        self._radii = np.clip(phi.scales.length / RADII_PER_LENGTH, 2 * h, SLENDER * h)
        self._walls = np.maximum(self._radii, 2 * phi.thinnest)  # between holes, which the steps will make larger
        self._spacing = np.maximum(SLENDER * self._radii, phi.scales.length / SPACINGS_PER_LENGTH)
        self._spacing = np.maximum(self._spacing, 2 * self._radii + self._walls)
        unit_ball = np.pi * (phi.scales.dim + 1) / 3  # its volume: π in 2D, and 4π/3 in 3D
        self._volumes = unit_ball * self._radii**phi.scales.dim * self._rules.volume_multiplicity(self._radii)

    @cached_property
    def _free(self) -> np.ndarray:
        """A mask of the vertices that are away from the fixed ones; all False if the rules allow no new holes."""
        fixed_nearby = self._domain.filters.narrow(self._domain.fixed * self._phi.masses)
        return (fixed_nearby < NEAR / 2) & self._rules.opens_holes

    def _at_vertices(self, densities: np.ndarray) -> np.ndarray:
        """Average each row of cell values over the uncut cells around each vertex, and project it as the rules ask."""
        phi = self._phi
        volumes = phi.cell_volumes.copy()
        volumes[phi.cut()[0]] = 0
        weights = quotient(1, phi.to_vertices(slice(None), volumes))
        return np.array([self._rules.project(weights * phi.to_vertices(slice(None), r * volumes)) for r in densities])

    def _topological(self, allowed: np.ndarray) -> np.ndarray:
        """Return the topological derivatives at the `allowed` vertices, or at all if a rule averages over others."""
        wanted = self._phi.marked_corners(allowed | bool(self._rules)) > 0
        return self._at_vertices(self._functionals.topological(wanted))

    def _sites(self, allowed: np.ndarray, gains: np.ndarray, volume: float) -> Sites:
        """Choose the centres of balls, for a design of this `volume`."""
        places = self._rules.folded(self._phi.points)
        return Sites(self._phi, places, allowed, gains, self._spacing, self._volumes, BUDGET * volume)

    def _balls(self, sites: Sites, chosen: np.ndarray) -> Change:
        """Return the change that puts a ball of the other phase at each `chosen` site."""
        phi = self._phi
        distances, nearest, _ = phi.nearest(sites.values(phi.points)[chosen])
        depths = sites.values(self._radii)[chosen][nearest] - distances
        is_hole = sites.values(phi.dat.data_ro < 0)[chosen][nearest]
        return Change(np.where(is_hole, depths, -np.inf), np.where(is_hole, np.inf, -depths))

    def balls(
        self,
        control: LevelSetControl,
        allowed: np.ndarray,
        multipliers: np.ndarray,
        volume_multiplier: float,
        refusals: int,
    ) -> Change | None:
        """Propose balls of the other phase, at `allowed` vertices that are more than two radii from the interface.

        A ball must lower J + λ·C by more than a layer of material half a cell thick on its surface would cost. Its
        surface over its volume is dim / radius.
        """
        phi = self._phi
        allowed = allowed & (np.abs(control.start) > 2 * self._radii) & self._free
        if not anywhere(phi.comm, allowed.any()):
            return None
        gains = -np.append(1, multipliers) @ self._topological(allowed)
        allowed &= gains > volume_multiplier * phi.length_scale / 2 * phi.scales.dim / self._radii
        sites = self._sites(allowed, gains, control.volume)
        if not sites:
            return None
        return self._balls(sites, to_try(len(sites), refusals))

    def branches(
        self, control: LevelSetControl, multipliers: np.ndarray, volume_multiplier: float, refusals: int
    ) -> Change | None:
        """Propose thin rods from the interface into a weak void, such as one that is heated.

        Material does much for such a void just as it reaches a new vertex, which no gradient shows. Per volume, a rod
        does twice its length over its width times as much as a ball. Without branches, the heat sink of the paper
        ends 60 % higher.
        """
        phi = self._phi
        lengths = control.start  # in the void, φ is the distance to the interface
        width = np.maximum(RESOLVED * phi.length_scale, phi.thinnest)
        normals = self._domain.filters.normals()
        gradient_norms = np.linalg.norm(normals, axis=1)
        weights = np.append(1, multipliers)
        by_fractions = self._at_vertices(self._functionals.by_fractions())
        has_rod_length = (lengths > width + phi.sizes / 2) & (lengths < SLENDER * width)
        allowed = has_rod_length & (gradient_norms > 1 / 2) & self._free  # on a ridge of φ, the normal is unclear
        allowed &= -weights @ by_fractions > CONTRAST * volume_multiplier
        if not anywhere(phi.comm, allowed.any()):
            return None
        by_balls = self._topological(allowed)
        is_weak = np.abs(by_fractions) > CONTRAST * np.abs(by_balls)
        gains = -weights @ (by_balls * np.where(is_weak, 2 * lengths / width, 1))
        allowed &= is_weak.any(axis=0) & (gains > volume_multiplier / 2)
        volumes = lengths * width ** (phi.scales.dim - 1)
        places = self._rules.folded(phi.points)
        sites = Sites(phi, places, allowed, gains, (SLENDER + 1) * width, volumes, BUDGET / 2 * control.volume)
        if not sites:
            return None
        # A rod is the segment from its site back along the normal to half a cell within the material.
        roots = phi.points - normals * ((lengths + phi.sizes / 2) / gradient_norms.clip(1 / 2))[:, None]
        rods = np.stack([sites.values(phi.points), sites.values(roots)], axis=1)[to_try(len(sites), refusals)]
        distances, nearest, beside = phi.nearest(rods.mean(axis=1), largest(phi.comm, SLENDER * width))
        near = np.isfinite(distances)
        distances[near] = to_facets(beside[near], rods[nearest[near]]) - width[near] / 2
        return Change(upper=distances)

    def first_holes(self, control: LevelSetControl, values: np.ndarray) -> Change | None:
        """Propose holes for a bulky start, which has too little interface to get far or to tell the multipliers.

        `values` are J and the C. A constraint that is missed, or that bounds what the cost gains, gets the multiplier
        at which about half of all holes would pay. The compliance stands in for a norm of stress.

        For that, each topological derivative is divided by its median size, which gives D̂. With the multipliers' signs
        σ_k, which are 0 for the other constraints, the gain is

            −D̂_J − Σ σ_k D̂_k / Σ |σ_k|.

        The best sites are then taken in turn, until the linear prediction of a constraint would cross its bound.
        """
        phi = self._phi
        allowed = self._first_sites(control)
        is_bulky = control.volume > BULKY * largest(phi.comm, self._walls) * control.area
        if not (is_bulky and anywhere(phi.comm, allowed.any())):
            return None
        used = ~self._functionals.is_stress
        offsets = values[1:][used] - 1
        senses = self._functionals.senses[used]
        derivatives = self._topological(allowed)[np.append(True, used)]
        sample = np.concatenate(phi.comm.allgather(derivatives[:, allowed]), axis=1)
        typical_sizes = np.maximum(np.median(np.abs(sample), axis=1), NEGLIGIBLE * np.abs(sample).mean(axis=1))
        relative = quotient(derivatives, typical_sizes[:, None])
        holes_lower_cost = np.median(sample[0]) < 0
        is_missed = (senses * offsets >= 0) & (np.abs(offsets) > FEASIBLE)
        missed = np.sign(offsets) * is_missed  # the side of its bound on which a missed constraint lies, or 0
        # The constraints that holes move towards or beyond their bounds, while they lower the cost.
        bounds_gain = holes_lower_cost & (senses[:, None] * sample[1:] > 0).any(axis=1)
        signs = np.where(missed, missed, senses * bounds_gain)  # of the multipliers
        gains = -relative[0] - signs @ relative[1:] / max(np.abs(signs).sum(), 1)
        helps = missed @ relative[1:] < 0 if missed.any() else relative[0] < 0
        needs_holes = signs.any() or not control.area
        sites = self._sites(allowed & helps & (gains > 0) & needs_holes, gains, control.volume)
        # Holes stop short of each bound, but for a missed one that it costs nothing to pass.
        reached = offsets + np.cumsum(sites.values((derivatives[1:] * self._volumes).T), axis=0)
        may_pass = missed * senses * holes_lower_cost > 0
        is_short = ((reached * offsets >= 0) | may_pass).all(axis=1)
        is_short[:1] |= not control.area  # a round hole may not pay before it has found its shape
        count = is_short.cumprod().sum()
        if not count:
            return None
        return self._balls(sites, np.arange(count))

    def _first_sites(self, control: LevelSetControl) -> np.ndarray:
        """Mark where a hole leaves thick enough walls. A solid with no such place takes any that is deep enough."""
        phi = self._phi
        depths = np.minimum(self._radii + self._walls, (REACH - 1 / 2) * phi.length_scale)
        inside = (-control.start > depths) & ~self._domain.fixed & self._rules.opens_holes
        sites = inside & self._free & self._thick_walled
        if control.area or anywhere(phi.comm, sites.any()):
            return sites
        return inside

    @cached_property
    def _thick_walled(self) -> np.ndarray:
        """Mark where a hole leaves no wall thinner than `thinnest`, towards the boundary or towards its own image.

        The ball must either break well through each of them, or stay that far away.
        """
        phi = self._phi
        radii = self._radii
        if not phi.thinnest:
            return np.ones(len(radii), dtype=bool)
        images = self._rules.image_gaps(phi.points)
        near_image = ((images > 2 * THROUGH * radii) & (images < 2 * radii + phi.thinnest)).any(axis=0)
        return ~near_image & ~behind_boundary(phi, THROUGH * radii, radii + phi.thinnest)
