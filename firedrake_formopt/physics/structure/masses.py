"""Non-structural masses that a part carries. They have weight and inertia, and no stiffness.

A `NonstructuralMass` is a description that knows no mesh. `Setup` calls its `attached` to get a `PlacedMass` on a mesh,
from which `mechanics.vibration` builds the mass matrix. Its "place" is the set of nodes and boundary facets that
carries it. `Mass` is public; the other two kinds come from Abaqus input decks.
"""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field

import numpy as np
import ufl

from ...algebra.elimination import Combination
from ...errors import number
from ..terms import Expr
from .interpolation import Points, at_points, nearest_nodes
from .loads import Affine, PlacedLoad, no_moment, remote, spread
from .nodes import Nodes
from .places import Place, Where, vector, vector_text
from .supports import Vector


@dataclass(frozen=True)
class RemoteMass:
    """A point mass at x whose displacement along axis i is Σ_nodes forces[i]·u.

    `forces` is [axis, node, component]. The mass matrix gains `mass` times the outer product of each forces[i].
    """

    mass: float
    x: np.ndarray
    forces: np.ndarray


@dataclass
class PlacedMass:
    """A mass on one mesh, with a `text` for reports.

    A mass that lies on the place has the bilinear form `inertia(u, v)`, and a lumped version of it in `nodal_masses`.
    Point masses that only move with the place are listed in `remote`.

    `weight` gives the mass's load under an acceleration field, value + slope · x. It is None for a deck's masses, whose
    weights are among the deck's nodal forces.
    """

    place: Place
    text: str
    inertia: Callable[[Expr, Expr], ufl.Form] | None = None
    nodal_masses: np.ndarray | None = None
    remote: list[RemoteMass] = field(default_factory=list)
    weight: Callable[[Affine], PlacedLoad] | None = None


class NonstructuralMass:
    """The base class of all non-structural masses."""

    def attached(self, nodes: Nodes) -> PlacedMass:
        """Check the mass, and put it on the mesh of `nodes`. Collective."""
        raise NotImplementedError


@dataclass(frozen=True)
class Mass(NonstructuralMass):
    """A `mass` that is spread evenly over the place `where`, or lies `at` a point that follows the place's mean motion.

    It is no part of `part.mass`, and does not stiffen the place, which stays material.
    """

    where: Where
    mass: float
    _: KW_ONLY
    at: Vector | None = None

    def attached(self, nodes: Nodes) -> PlacedMass:
        place = Place(nodes, self.where)
        mass = number("a Mass's mass", self.mass, above=0)
        text = f"{mass:.6g} on {place.name}"
        if self.at is None:
            return PlacedMass(
                place,
                text,
                inertia=place.mean_product(mass * np.eye(nodes.dim)),
                nodal_masses=mass * place.lumped_weights(),
                weight=lambda acceleration: spread(
                    nodes, place, Affine(mass * acceleration.value, mass * acceleration.slope)
                ),
            )
        at = vector("a Mass's at", self.at, nodes.dim)

        # `remote` distributes a force at the point over the place, as an RBE3 element does. The work of that load for a
        # unit force is the point's displacement along the force.
        def distributed(force: np.ndarray) -> PlacedLoad:
            return remote(nodes, place, force, no_moment(nodes.dim), at)

        forces = np.array([nodes.forces_of(distributed(axis).work)[: nodes.owned] for axis in np.eye(nodes.dim)])
        return PlacedMass(
            place,
            f"{text}, at {vector_text(at)}",
            remote=[RemoteMass(mass, at, forces)],
            weight=lambda acceleration: distributed(mass * acceleration.at(at)),
        )


@dataclass(frozen=True, eq=False)
class PointMasses(NonstructuralMass):
    """Lumped `masses` at the nodes nearest to the points x."""

    where: Where
    x: np.ndarray
    masses: np.ndarray

    def attached(self, nodes: Nodes) -> PlacedMass:
        place = Place(nodes, self.where)
        nodal_masses = nodes.scattered(nearest_nodes(nodes, self.x), self.masses)
        inertia = nodes.product_at_nodes(np.multiply.outer(nodal_masses, np.eye(nodes.dim)))
        return PlacedMass(place, f"{self.masses.sum():.6g} in all on {place.name}", inertia, nodal_masses)


@dataclass(frozen=True, eq=False)
class CoupledMass(NonstructuralMass):
    """A point mass at x that moves with other `points`.

    `motion` has, for each axis, its displacement as a linear combination of the displacements at those. On a mesh that
    becomes a combination of the unknowns, of which dim·n + i is component i at the node with the global number n.
    """

    where: Where
    mass: float
    x: np.ndarray
    points: Points
    motion: list[Combination]

    def attached(self, nodes: Nodes) -> PlacedMass:
        place = Place(nodes, self.where)
        forces = []
        for axis in at_points(nodes, self.points, self.motion):
            numbers, components = np.divmod(np.array(list(axis.weights), dtype=int), nodes.dim)
            vectors = np.eye(nodes.dim)[components] * np.array(list(axis.weights.values()))[:, None]
            forces.append(nodes.scattered(numbers, vectors)[: nodes.owned])
        text = f"{self.mass:.6g} on {place.name}, at {vector_text(self.x)}"
        return PlacedMass(place, text, remote=[RemoteMass(self.mass, self.x, np.array(forces))])
