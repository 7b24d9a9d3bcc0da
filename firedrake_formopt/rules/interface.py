"""The interface between a manufacturing rule and the two stages of a run.

A run first optimizes a level set φ on a fixed mesh of the design space, and may then go on by moving the vertices of a
body-fitted mesh. A rule is positioned in the design space once, which gives a `PlacedRule`.

- In the level-set stage, its `LevelSetRule` projects the steps, adds a penalty to the merit function, or does both.
  The material is where φ < 0, and a point's phase is solid or void.
- In the moving-mesh stage, it gives linear `Conditions` on the displacements of the boundary, which become a penalty
  too.

In both stages it measures the design's `Violation`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array, csr_array

from ..geometry.probes import Locator
from ..geometry.surfaces import Surface
from ..levelset.field import LevelSet


@dataclass(frozen=True)
class Violation:
    """The amount by which a design violates a rule."""

    volume: float  # that would have to be added or removed
    undrafted: float = 0.0  # the share of the free boundary's area that has too little draft
    without_room_for_draft: float = 0.0  # and the further share that the design space leaves no room to taper


class LevelSetRule:
    """A rule on the level set φ. This base class allows every design.

    Arrays are over this rank's own vertices, and `values` are those of φ. Every method is collective.
    """

    opens_holes = True  # whether holes may be nucleated inside the material
    is_measured = False  # whether `violation` is measured, and so becomes a column of the history

    def set_prescribed_phases(self, solid: np.ndarray, void: np.ndarray) -> None:
        """Record the masks of the vertices with a prescribed phase.

        Raises InputError if the rule conflicts with them.
        """

    def feasible_start(self, values: np.ndarray, lattice: bool) -> np.ndarray:
        """A feasible initial level set near `values`.

        `lattice` says that those are the default initial design, which is a regular lattice of holes.
        """
        return values

    def choose_active_set(self, wanted: np.ndarray) -> None:
        """Choose the active set for a step that would go to the level set `wanted` without the rule."""

    def project(self, change: np.ndarray) -> np.ndarray:
        """The projection of a change of φ on the changes that the rule allows. It is linear in the change."""
        return change

    def project_transposed(self, derivative: np.ndarray) -> np.ndarray:
        """The transpose of `project`, applied to a functional's derivative with respect to the values of φ."""
        return derivative

    def correction(self, values: np.ndarray) -> np.ndarray:
        """The change of φ that removes the violation which errors of interpolation have accumulated."""
        return 0 * values

    def clipped(self, values: np.ndarray) -> np.ndarray:
        """The nearest level set within the rule's inequalities."""
        return values

    def after_change(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """Adjust the level set `after` a change of topology, as by removing material that has lost its support."""
        return after

    def penalty(self, values: np.ndarray) -> float:
        """The rule's penalty as a volume, which the merit function charges at the marginal cost of material."""
        return 0.0

    def penalty_derivative(self, values: np.ndarray) -> np.ndarray:
        """The derivative of `penalty` with respect to `values`."""
        return 0 * values

    def violation(self, values: np.ndarray) -> Violation:
        """The violation of a rule that has only its penalty.

        A rule with a projection is violated only by errors of interpolation, which do not count.
        """
        return Violation(0.0)

    def spread(self, field: np.ndarray, solid: bool) -> np.ndarray:
        """At each vertex, the maximum of `field` over the points that force their phase on that vertex.

        The phase in question is the material if `solid` is true, and else the void. Under a symmetry those points are
        the vertex's images. In a single mould, material forces material below it, and void forces void above it.
        """
        return field

    def folded(self, points: np.ndarray) -> np.ndarray:
        """Map each point to one representative of all the points that always have the same phase as it."""
        return points

    def image_gaps(self, points: np.ndarray) -> np.ndarray:
        """The distance of each point from each of its symmetric images, as [image, point]."""
        return np.zeros((0, len(points)))

    def volume_multiplicity(self, radius: np.ndarray) -> np.ndarray | float:
        """The volume whose phase must change together with that of a ball of this radius, over the ball's own."""
        return 1.0


@dataclass(frozen=True)
class Outline:
    """The boundary of a fitted design, with what the rules must know of its surroundings."""

    surface: Surface  # the boundary surface
    is_free: np.ndarray  # for each facet, whether it may move
    is_kept: np.ndarray  # for each point, whether a load or a solid region keeps material there
    cell_sizes: np.ndarray  # of the design space, at each point
    is_forbidden: Callable[[np.ndarray], np.ndarray]  # marks points in a prescribed void or outside the design space

    @property
    def free_vertices(self) -> np.ndarray:
        """The indices of the vertices of the facets that may move."""
        return np.unique(self.surface.facets[self.is_free])


@dataclass(frozen=True)
class Conditions:
    """Linear conditions on the boundary's displacements u: matrix @ u + offsets ≤ 0 if `one_sided`, else = 0.

    u lists the components of one point after the other. Each row is a length, and is weighted by the area at the vertex
    that `owners` names.
    """

    matrix: csr_array
    offsets: np.ndarray
    owners: np.ndarray
    one_sided: bool


def displacement_rows(size: int, simplices: np.ndarray, weights: np.ndarray, vectors: np.ndarray) -> csr_array:
    """The matrix that takes the displacements u of `size` points to Σ_k weights_k vector · u_k for each simplex.

    Each row of the result has one row of `simplices` with its vertices k, one of `weights`, and one of `vectors`.
    """
    dim = vectors.shape[1]
    entries = weights[:, :, None] * vectors[:, None, :]
    columns = simplices[:, :, None] * dim + np.arange(dim)
    rows = np.broadcast_to(np.arange(len(simplices))[:, None, None], columns.shape)
    return csr_array(coo_array((entries.ravel(), (rows.ravel(), columns.ravel())), (len(simplices), size * dim)))


class PlacedRule(ABC):
    """A rule whose planes and axes have been positioned in a design space."""

    @abstractmethod
    def on_level_set(self, phi: LevelSet, locate: Locator) -> LevelSetRule:
        """The rule's form for the level-set stage. `locate` finds points in the mesh of `phi`."""

    @abstractmethod
    def conditions(self, outline: Outline) -> list[Conditions]:
        """The rule as conditions on the boundary's displacements, linearized about this outline."""

    @abstractmethod
    def violation(self, outline: Outline) -> Violation:
        """The amount by which a design with this boundary violates the rule."""

    def anchored(self, walls: Surface) -> np.ndarray:
        """Mark the facets of the design space's boundary from which material must not detach."""
        return np.zeros(len(walls.facets), dtype=bool)

    def images(self, points: np.ndarray) -> list[np.ndarray]:
        """The images of `points` that must have the same phase as they, if there are only a few."""
        return []
