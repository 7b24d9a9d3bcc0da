"""Mirror and cyclic symmetry, on a mesh that need not have it.

The reflections and rotations of a problem generate a finite group of affine maps. On a level set, `LevelSetSymmetry`
averages each change over a vertex's images under that group, by interpolation, and penalizes the asymmetry that
remains. On a moving mesh, `Symmetry` requires each generator to map the boundary onto itself.

`values` are those of the level set φ at this rank's own vertices, and the material is where φ < 0. `locate` gives the
weights that interpolate a field at any points, and a `LinearMap` applies them. An `Outline` is the current boundary of
a moving mesh. The two classes override the methods of their base classes in rules/interface.py.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import null_space
from scipy.optimize import minimize

from ..errors import InputError
from ..geometry.probes import LinearMap, Locator
from ..levelset.field import LevelSet
from ..parallel.collective import total
from ..parallel.notices import warn
from .given import PARALLEL, Cyclic, Mirror, axis_of, linear_part
from .images import AffineMap, image_mismatch, image_on_surface
from .interface import Conditions, LevelSetRule, Outline, PlacedRule, Violation
from .penalties import HALF_WIDTH, WEIGHT, heaviside, heaviside_derivative

MOST_IMAGES = 48  # the order of a cube's symmetry group
ABS_SMOOTHING = 0.02  # the difference of volume fractions below which the penalty is quadratic


class Symmetry(PlacedRule):
    """All `Mirror` and `Cyclic` rules of a problem, in the design space whose convex hull has the vertices `hull`.

    `generators` has the map of each rule, and `group` all their products, with the identity first.
    """

    def __init__(self, rules: Sequence[Mirror | Cyclic], hull: np.ndarray) -> None:
        centres = {rule: _centre_of_rotation(rule, hull) for rule in rules if isinstance(rule, Cyclic)}
        self.generators: dict[Mirror | Cyclic, AffineMap] = {}
        for rule in rules:
            centre = centres[rule] if isinstance(rule, Cyclic) else _point_of_mirror(rule, hull, centres)
            self.generators[rule] = AffineMap.about(centre, linear_part(rule, hull.shape[1]))
        # An n-fold rotation with two mirrors generates a group of order 4n.
        most = max([MOST_IMAGES, *(4 * rule.count for rule in centres)])
        self.group = _generated_group(list(self.generators.values()), hull, most)

    def on_level_set(self, phi: LevelSet, locate: Locator) -> LevelSetRule:
        return LevelSetSymmetry(phi, self, locate)

    def conditions(self, outline: Outline) -> list[Conditions]:
        return [image_on_surface(outline, mapping) for mapping in self.generators.values()]

    def violation(self, outline: Outline) -> Violation:
        return Violation(max(image_mismatch(outline, mapping) for mapping in self.generators.values()))

    def images(self, points: np.ndarray) -> list[np.ndarray]:
        return [mapping(points) for mapping in self.group[1:]]


def _centre_of_rotation(rule: Cyclic, hull: np.ndarray) -> np.ndarray:
    """A point on the axis of a cyclic symmetry.

    By default it is the centre of the smallest circle around the domain, which a keyway or an odd count does not shift.
    """
    if rule.through is not None:
        return np.array(rule.through)
    across = np.eye(2) if hull.shape[1] == 2 else null_space(axis_of(rule)[None])
    middle = (hull.min(axis=0) + hull.max(axis=0)) / 2
    length = np.ptp(hull, axis=0).max()
    x = (hull - middle) @ across / length
    squares = (x**2).sum(axis=1)
    # For the centre c and the radius r, with t = r² − |c|², minimize |c|² + t subject to |x|² − 2 x·c ≤ t.
    optimum = minimize(
        lambda v: v[:2] @ v[:2] + v[2],
        [0, 0, squares.max()],
        method="SLSQP",
        constraints={"type": "ineq", "fun": lambda v: v[2] + 2 * x @ v[:2] - squares},
        tol=1e-14,
    )
    return middle + length * across @ optimum.x[:2]


def _point_of_mirror(rule: Mirror, hull: np.ndarray, centres: dict[Cyclic, np.ndarray]) -> np.ndarray:
    """A point in a mirror's plane.

    By default the plane contains the axis of a rotation if it can, and else it halves the domain.
    """
    if rule.through is not None:
        return np.array(rule.through)
    normal = axis_of(rule)
    for rotation, centre in centres.items():
        if abs(normal @ axis_of(rotation)[: len(normal)]) < PARALLEL:
            return centre
    heights = hull @ normal
    return (heights.min() + heights.max()) / 2 * normal


def _generated_group(generators: list[AffineMap], hull: np.ndarray, most: int) -> list[AffineMap]:
    """The group that the maps generate, with the identity first. Raises InputError if its order exceeds `most`."""
    dim = hull.shape[1]
    length = np.ptp(hull, axis=0).max()
    simplex = hull.mean(axis=0) + length * np.eye(dim + 1, dim)  # a simplex, whose image identifies an affine map
    group = [AffineMap(np.eye(dim), np.zeros(dim))]
    known = [simplex]
    for element in group:
        for generator in generators:
            product = generator.after(element)
            if np.abs(known - product(simplex)).max(axis=(1, 2)).min() > 1e-3 * length:
                group.append(product)
                known.append(product(simplex))
        if len(group) > most:
            raise InputError(
                f"the symmetries make more than {most} images of each point. Mirrors' planes must meet, at angles "
                "such as 90°, 60° or 45°, and each must hold the axis of Cyclic or be at right angles to it."
            )
    return group


class LevelSetSymmetry(LevelSetRule):
    """An approximate projection P of changes of φ on the symmetric ones, and a penalty on the asymmetry of φ.

    P is the mean over all images of each vertex, of which those outside the domain do not count. It interpolates, and
    so lets a little of each asymmetric change through. Under an asymmetric load the optimizer would exploit this
    leak, and accumulate asymmetry over many steps. The penalty takes that gain away.
    """

    def __init__(self, phi: LevelSet, symmetry: Symmetry, locate: Locator) -> None:
        self._phi = phi
        self._group = symmetry.group
        self._images = []
        self._inside = []
        for mapping in self._group[1:]:
            columns, weights, inside = locate(mapping(phi.points))
            self._images.append(LinearMap(phi.comm, columns, weights, len(phi.points)))
            self._inside.append(inside)
        for rule, mapping in symmetry.generators.items():
            self._require_images(rule, locate(mapping(phi.points))[2])
        self._counts = 1 + np.sum(self._inside, axis=0)

    def _require_images(self, rule: Mirror | Cyclic, inside: np.ndarray) -> None:
        """Refuse a rule that maps most of the domain out of it, and warn if it does so with a part."""
        phi = self._phi
        outside = total(phi.comm, phi.masses[~inside]) / phi.scales.volume
        cause = f"{rule} takes {outside:.0%} of the domain out of it"
        if outside > 0.5 and isinstance(rule, Mirror):
            raise InputError(f"{cause}. Let the plane go `through` the middle of the part.")
        if outside > 0.5:
            raise InputError(f"{cause}. Give the part's own `axis`, and let it go `through` the middle of the part.")
        if outside > 0.01:
            warn(phi.comm, f"{cause}; there the design is free, and so not symmetric")

    def _orbit(self, values: np.ndarray) -> list[np.ndarray]:
        """The field at each image of the vertices. Where an image is outside the domain, it has the vertex's value."""
        pairs = zip(self._images, self._inside, strict=True)
        return [values, *(np.where(inside, image(values), values) for image, inside in pairs)]

    def feasible_start(self, values: np.ndarray, lattice: bool) -> np.ndarray:
        """Copy one sector of φ to the others, since the mean of several patterns of holes may have no holes."""
        chosen = self._into_first_sector(self._phi.points)
        return np.array(self._orbit(values))[chosen, np.arange(len(values))]

    def _into_first_sector(self, points: np.ndarray) -> np.ndarray:
        """The index of the map that takes each point into one fixed sector, the fundamental domain.

        That map takes it farthest along a skew direction, which no symmetry leaves unchanged.
        """
        oblique = np.exp(-np.arange(points.shape[1]))
        return np.argmax([mapping(points) @ oblique for mapping in self._group], axis=0)

    def project(self, change: np.ndarray) -> np.ndarray:
        return sum((image(change) for image in self._images), change) / self._counts

    def project_transposed(self, derivative: np.ndarray) -> np.ndarray:
        share = derivative / self._counts
        return sum((image.transposed(share) for image in self._images), share)

    def correction(self, values: np.ndarray) -> np.ndarray:
        """The change −(I − P)² φ that removes the asymmetry of φ, where P is the averaging of `project`.

        (I − P) φ includes a symmetric error of interpolation, as at a ridge of φ. The second factor I − P removes it.
        """
        difference = values - self.project(values)
        return self.project(difference) - difference

    def penalty(self, values: np.ndarray) -> float:
        """WEIGHT ∫ |H(ψ/w) − H(φ/w)|, which measures the volume that `correction` would add or remove.

        ψ is the corrected φ, and H a Heaviside function that is smoothed over the width w. The kink of |·| is smoothed.
        """
        widths = HALF_WIDTH * self._phi.sizes
        corrected = values + self.correction(values)
        gaps = heaviside(corrected / widths) - heaviside(values / widths)
        return WEIGHT * total(self._phi.comm, self._phi.masses * (np.hypot(gaps, ABS_SMOOTHING) - ABS_SMOOTHING))

    def penalty_derivative(self, values: np.ndarray) -> np.ndarray:
        widths = HALF_WIDTH * self._phi.sizes
        corrected = (values + self.correction(values)) / widths
        given = values / widths
        gaps = heaviside(corrected) - heaviside(given)
        factors = WEIGHT * self._phi.masses * gaps / np.hypot(gaps, ABS_SMOOTHING) / widths
        by_corrected = factors * heaviside_derivative(corrected)
        # The transpose of `correction` takes the derivative by ψ back to φ.
        difference = by_corrected - self.project_transposed(by_corrected)
        through_correction = self.project_transposed(difference) - difference
        return by_corrected + through_correction - factors * heaviside_derivative(given)

    def spread(self, field: np.ndarray, solid: bool) -> np.ndarray:
        """The maximum of `field` over each vertex's images, for either phase."""
        return np.max(self._orbit(field), axis=0)

    def folded(self, points: np.ndarray) -> np.ndarray:
        """The image of each point in the fundamental domain."""
        images = np.array([mapping(points) for mapping in self._group])
        return images[self._into_first_sector(points), np.arange(len(points))]

    def image_gaps(self, points: np.ndarray) -> np.ndarray:
        """The distance of each point from each of its images, as [image, point]."""
        return np.linalg.norm([mapping(points) - points for mapping in self._group[1:]], axis=2)

    def volume_multiplicity(self, radius: np.ndarray) -> np.ndarray | float:
        """The number of each vertex's images in the domain, itself included. A hole there is repeated at each."""
        return self._counts
