"""The supports of a part, and the displacement components that each constrains.

A `Support` is a description that knows no mesh. `Setup` calls its method `held` to get a `PlacedSupport`. That has a
`Place`, which is a set of boundary `facets` and of nodes (the mask `chosen`), and a projector on the constrained
directions: I for a clamp, and d⊗d for a single direction d. `Restraint` combines those of a load case into boundary
conditions.

`Clamp`, `Roller`, `Pin`, `Displacement` and `Spring` are public. `PointSprings` and `Fixed` come from decks, and
`couplings` has the supports that join nodes to each other.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
import ufl

from ...algebra.elimination import Combination
from ...errors import InputError, number
from ...geometry.source import Cylinder
from ..terms import Expr
from .bores import bore_of
from .interpolation import nearest_nodes
from .nodes import Nodes
from .places import NodeSet, Place, Where, unit, vector, vector_text

# Facets whose normals differ by more than 40° form a crease, where a roller constrains both normals. For two unit
# normals at the angle a, the eigenvalues of Σ n⊗n have the ratio tan²(a/2).
CREASE = np.tan(np.radians(40) / 2) ** 2

Vector = Sequence[float] | np.ndarray
Projectors = np.ndarray | Callable[[np.ndarray], np.ndarray]  # one for all nodes, or a function of their coordinates


@dataclass
class PlacedSupport:
    """A support on one mesh, with a `text` for reports.

    `directions` projects on the constrained directions. It is one matrix for all nodes of the place, or one for each.
    None means the normals of its facets.
    """

    place: Place
    directions: np.ndarray | None
    text: str
    energy: Callable[[Expr, Expr], ufl.Form] | None = None  # the bilinear form of a spring
    stiffness: np.ndarray | None = None  # of a spring: at each of its nodes, the factor on `directions`
    values: np.ndarray | None = None  # of a support that moves: the displacement of each of its nodes
    conditions: list[Combination] = field(default_factory=list)  # multi-point constraints, the same on all ranks
    is_rigid: bool = False  # whether its nodes move as one rigid body
    is_grounded: bool = True  # or else it only joins nodes to each other
    slides: bool = False  # whether a moving mesh may change how much of the place it covers
    needs_material: bool = False  # whether the optimizer must keep the place solid
    portable: "Support | None" = None  # what stands for the support on other meshes, if that is not the support itself
    places: dict[str, Place] = field(default_factory=dict)  # to transfer instead of `place`, by field name, as "where"


class Support:
    """The base class of all supports."""

    def held(self, nodes: Nodes) -> PlacedSupport:
        """Check the support, and put it on the mesh of `nodes`. Collective."""
        raise NotImplementedError


@dataclass(frozen=True)
class Clamp(Support):
    """A support that fixes every component of the displacement on the place `where`.

    At a single point, that is a pin.
    """

    where: Where

    def held(self, nodes: Nodes) -> PlacedSupport:
        place = Place(nodes, self.where)
        return PlacedSupport(place, np.eye(nodes.dim), f"clamp at {place.name}", slides=True)


@dataclass(frozen=True)
class Roller(Support):
    """A support that fixes the displacement of the place `where` along one `direction`.

    By default that is the normal, also of slanted and curved faces.
    """

    where: Where
    direction: Vector | None = None

    def held(self, nodes: Nodes) -> PlacedSupport:
        place = Place(nodes, self.where)
        if self.direction is None:
            normals = None if place.is_surface else _normals_around(nodes, place)
            return PlacedSupport(place, normals, f"roller at {place.name}, holding the normal", slides=True)
        d = unit("a Roller's direction", self.direction, nodes.dim)
        return PlacedSupport(place, np.outer(d, d), f"roller at {place.name}, holding {vector_text(d)}", slides=True)


@dataclass(frozen=True)
class Pin(Support):
    """A support of the round bore `where`, which may turn about its axis.

    The bore is fixed radially and along that axis, and stays material.
    """

    where: Where
    _bore: Cylinder | None = field(default=None, repr=False, kw_only=True)

    def held(self, nodes: Nodes) -> PlacedSupport:
        place = Place(nodes, self.where)
        bore = self._bore or bore_of(nodes, place, "a Pin")
        arms = bore.arms(nodes.x[place.chosen])
        tangents = np.cross(bore.axis, arms) if nodes.dim == 3 else arms[:, ::-1] * (-1, 1)
        tangents /= np.linalg.norm(tangents, axis=1, keepdims=True)
        directions = np.eye(nodes.dim) - tangents[:, :, None] * tangents[:, None]
        axis = f"{vector_text(bore.axis.round(6))} through " if nodes.dim == 3 else ""
        centre = vector_text(bore.centre, 1e3 * bore.radius)
        text = f"pin of radius {bore.radius:.4g} at {place.name}, turning about {axis}{centre}"
        return PlacedSupport(place, directions, text, needs_material=True, portable=Pin(self.where, _bore=bore))


@dataclass(frozen=True)
class Displacement(Support):
    """A support that moves the place `where` by `value`.

    The value is a vector, or a number along a `direction`, which leaves the other directions free.
    """

    where: Where
    value: float | Vector
    direction: Vector | None = None

    def held(self, nodes: Nodes) -> PlacedSupport:
        place = Place(nodes, self.where)
        if self.direction is None:
            moved = vector("without a direction, a Displacement's value", self.value, nodes.dim)
            directions = np.eye(nodes.dim)
            words = vector_text(moved)
        else:
            d = unit("a Displacement's direction", self.direction, nodes.dim)
            length = number("with a direction, a Displacement's value", self.value)
            moved = length * d
            directions = np.outer(d, d)
            words = f"{length:.6g} along {vector_text(d)}"
        values = np.tile(moved, (place.chosen.sum(), 1)) if moved.any() else None
        return PlacedSupport(place, directions, f"{place.name} moved by {words}", values=values, needs_material=True)


@dataclass(frozen=True)
class Spring(Support):
    """A spring from the place `where` to the ground, along a `direction` or else along all.

    `stiffness` is that of the whole place.
    """

    where: Where
    stiffness: float
    direction: Vector | None = None

    def held(self, nodes: Nodes) -> PlacedSupport:
        place = Place(nodes, self.where)
        stiffness = number("a Spring's stiffness", self.stiffness, above=0)
        directions = np.eye(nodes.dim)
        text = f"spring of {stiffness:.6g} at {place.name}"
        if self.direction is not None:
            d = unit("a Spring's direction", self.direction, nodes.dim)
            directions = np.outer(d, d)
            text += f", along {vector_text(d)}"
        energy = place.mean_product(stiffness * directions)
        return PlacedSupport(place, directions, text, energy, stiffness * place.lumped_weights()[place.chosen])


@dataclass(frozen=True, eq=False)
class PointSprings(Support):
    """Springs to the ground, at the nodes nearest to the points x. Each has one of `matrices` as its stiffness.

    A node's matrix is stored as its trace, the `stiffness`, times a matrix with the trace 1, the `directions`.
    """

    where: Where
    x: np.ndarray
    matrices: np.ndarray

    def held(self, nodes: Nodes) -> PlacedSupport:
        matrices = nodes.scattered(nearest_nodes(nodes, self.x), self.matrices)
        stiffness = np.trace(matrices, axis1=1, axis2=2)
        chosen = stiffness > 0
        given = Place(nodes, self.where)
        return PlacedSupport(
            Place(nodes, NodeSet(given.name, chosen)),
            matrices[chosen] / stiffness[chosen, None, None],
            f"{len(self.x)} spring(s) at {given.name}",
            nodes.product_at_nodes(matrices),
            stiffness[chosen],
            needs_material=True,
            places={"where": given},
        )


@dataclass(frozen=True, eq=False)
class Fixed(Support):
    """A deck's boundary condition: it fixes the components that `directions` projects on.

    `words` names those for reports. If it prescribes a displacement, `values` has one for each of this rank's nodes.
    """

    where: Where
    directions: Projectors
    words: str
    values: np.ndarray | None = None

    def held(self, nodes: Nodes) -> PlacedSupport:
        place = Place(nodes, self.where)
        directions = self.directions(nodes.x[place.chosen]) if callable(self.directions) else self.directions
        if self.values is None:
            return PlacedSupport(place, directions, f"{place.name} held along {self.words}", slides=True)
        values = (directions @ self.values[place.chosen, :, None])[..., 0]
        largest = max(nodes.comm.allgather(np.linalg.norm(values, axis=1).max(initial=0)))
        text = f"{place.name} moved along {self.words}, by up to {largest:.6g}"
        return PlacedSupport(place, directions, text, values=values, needs_material=True)


def _normals_around(nodes: Nodes, place: Place) -> np.ndarray:
    """The projectors on the boundary's normal, for a place of points or edges that lies within one face."""
    directions = normal_directions(nodes, place.chosen[nodes.facets].any(axis=1))[0][place.chosen]
    if nodes.any(np.trace(directions, axis1=1, axis2=2).round() != 1):
        raise InputError(
            f"the Roller at {place.name} has no single normal, as it is at a corner or off the boundary. "
            "Give the direction that it holds."
        )
    return directions


def normal_directions(nodes: Nodes, facets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The projector on the normal of the marked boundary facets at each node, and that normal's uncertainty.

    At a crease it projects on the normals of both faces. Creases are found from the eigenvalues of Σ n⊗n over a node's
    facets. A curved face has one normal at a node, since those of its facets would lock it. Weighted by area, that
    normal lets no volume through the face. The uncertainty is the mean square of its angle to the facets' normals.

    The results are [node, dim, dim] and [node]. Collective.
    """
    rows = nodes.facets[facets]
    area_normals = nodes.normals[facets]
    normals = area_normals / np.linalg.norm(area_normals, axis=1, keepdims=True)
    mean = nodes.summed(rows, area_normals[:, None])
    second_moments = nodes.summed(rows, np.einsum("fi,fj->fij", normals, normals)[:, None])
    chosen = second_moments.any(axis=(1, 2))
    directions = np.zeros_like(second_moments)
    uncertainty = np.zeros(nodes.size)
    eigenvalues, axes = np.linalg.eigh(second_moments[chosen])
    is_constrained = eigenvalues > CREASE * eigenvalues[:, -1:]
    lengths = np.linalg.norm(mean[chosen], axis=1, keepdims=True)
    smooth = (is_constrained.sum(axis=1) == 1) & lengths[:, 0].astype(bool)
    axes[smooth, :, -1] = mean[chosen][smooth] / lengths[smooth]
    directions[chosen] = np.einsum("nik,nk,njk->nij", axes, is_constrained, axes)
    uncertainty[chosen] = (eigenvalues * ~is_constrained).sum(axis=1) / eigenvalues[:, -1]
    return directions, uncertainty
