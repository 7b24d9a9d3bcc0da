"""A part as plain arrays over its design space, from which it can be rebuilt on any other mesh of it.

The design space is the fixed mesh of the level-set stage, and a `Setup` is the part's description on that distributed
mesh. `Part` gathers its places (where supports and loads act), its loads and its materials on every rank. `marks` tells
the mesher which simplices to keep and label, and `fitted.FittedPart` then finds each place on the new mesh by its
label.

The methods' argument `part` is not a `Part`, but such a new, `Labelled` mesh. Its `of(key, k)` gives the simplices of
dimension k that have a label, and `has(key, k)` a mask of them; k = -1 means the cells.

An extent is a place as simplices: a list, by dimension, of arrays with a row of vertices for each simplex.
"""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...errors import SolveError
from ...geometry.arrays import MeshArrays, regular_volume, search_tree
from ...geometry.motions import null_space, rigid_motions
from ...geometry.quadratic import Numbering, basis
from ...geometry.simplices import components, find, locate, measures, pieces
from ...meshes.fitting.labelled import Labelled
from ..fitting import Marks
from .cases import Loading
from .loads import Force, PlacedLoad
from .masses import NonstructuralMass
from .places import Place
from .restraint import Restraint
from .setup import Setup
from .stress import cells_in
from .supports import PlacedSupport, Support
from .transfer import ConsistentDensity, Extent, extent_of
from .whole import GatheredNodes

MAX_KINDS = 100  # the most distinct materials and body loads whose borders a mesh keeps; more are sampled as a field
MIN_LOADED_SHARE = 0.9  # the least share of a load's place that must be material


@dataclass(frozen=True, eq=False)
class Location:
    """A place, by its simplices. Its `key` labels it on other meshes, and depends on its coordinates alone."""

    name: str
    extent: Extent
    key: tuple[str, int]

    def on(self, part: Labelled) -> Extent:
        """The place's extent on another mesh."""
        return [part.of(self.key, k) for k in range(part.dim + 1)]

    def vertices_on(self, part: Labelled) -> np.ndarray:
        """The indices of the place's vertices on another mesh."""
        return np.unique(np.concatenate([rows.ravel() for rows in self.on(part)]))


@dataclass(frozen=True, eq=False)
class PartSupport:
    """A `support` of the design space, with its places and its constrained directions.

    `locations` has the places by the names of the support's fields, such as "where". The arrays have a row for each of
    `nodes`.
    """

    support: Support
    locations: dict[str, Location]
    nodes: np.ndarray
    directions: np.ndarray  # projectors on the constrained ones; a coupling to the ground counts as a clamp
    values: np.ndarray | None  # the prescribed displacements
    slides: bool  # whether a moving mesh may change how much of the place it covers
    joins: bool  # whether it couples its nodes to each other

    def vertices_on(self, part: Labelled) -> np.ndarray:
        return np.concatenate([location.vertices_on(part) for location in self.locations.values()])


@dataclass(frozen=True, eq=False)
class PartLoad:
    """A load on a place, as a force density that can be integrated on another mesh."""

    location: Location
    density: ConsistentDensity


@dataclass(frozen=True)
class PartCase:
    """A load case, with its body loads as arrays over the whole design space."""

    supports: list[PartSupport]
    loads: list[PartLoad]
    accelerations: np.ndarray  # the gravity in each cell
    spins: np.ndarray | None  # for each cell, an angular velocity and a point on its axis
    pads: np.ndarray  # whether each cell spreads a point force
    temperatures: np.ndarray | None  # the rise at each vertex
    is_static: bool  # or else the case is there for buckling alone


class Part:
    """The description in `setup` as arrays over the mesh `space`.

    Constructing it is collective; every rank has all of it.

    `probes` are unit forces, whose work is a displacement. `regions` has a mask of cells for each region that a stress
    is asked of, and `loaded` all places that must keep their material. `properties` has a row of material constants for
    each cell. `vibration` lists the supports of the modal analysis, and `rigid_motions` counts what those leave free.
    """

    def __init__(self, setup: Setup, probes: Sequence[Force], regions: Sequence[str | int], space: MeshArrays) -> None:
        self.space = space
        self.plane = setup.material.plane
        self._nodes = setup.nodes
        self._whole = GatheredNodes(setup.nodes, space)
        self._numbering = Numbering(space.points, space.cells, setup.nodes.degree)
        self._supports: dict[int, PartSupport] = {}
        self.properties = self._whole.in_cells(setup.material.properties.table)
        self.regions = {region: self._whole.in_cells(cells_in(setup, region)) for region in regions}
        self.cases = {name: self._case(case) for name, case in setup.cases.items()}
        self.vibration = self._supports_of(setup.vibration)
        self.rigid_motions = setup.vibration.free_motions.count
        self.probes = {id(force): self._load(setup.probe(force)) for force in probes}
        self.masses: list[tuple[Location, NonstructuralMass]] = [
            (self._location(attached.place), mass) for attached, mass in zip(setup.masses, setup.carried, strict=True)
        ]
        self.supports = list(self._supports.values())
        loads = [*(load for case in self.cases.values() for load in case.loads), *self.probes.values()]
        self.loaded = [load.location for load in loads] + [location for location, _ in self.masses]
        self.cell_sizes = (np.abs(space.signed_volumes()) / regular_volume(space.dim)) ** (1 / space.dim)
        self._centres = search_tree(space.points[space.cells].mean(axis=1))

    def _case(self, case: Loading) -> PartCase:
        whole = self._whole
        return PartCase(
            supports=self._supports_of(case.restraint),
            loads=[self._load(load) for load in case.loads if load.place],
            accelerations=whole.in_cells(case.accelerations()),
            spins=None if case.spins is None else whole.in_cells(case.spins),
            pads=whole.in_cells(case.pads[self._nodes.cells].any(axis=1)),
            temperatures=None if case.temperature is None else whole.at_vertices(case.temperatures()),
            is_static=case.is_static,
        )

    def _location(self, place: Place, side: int = 0) -> Location:
        """A place as simplices, with a checksum of their coordinates as its label.

        The two sides of a tie may have the same coordinates, and so `side` enters the checksum.
        """
        extent = extent_of(
            self.space, self._numbering, self._whole.facets_of(place), self._whole.at_nodes(place.chosen)
        )
        centres = np.concatenate([np.sort(self.space.points[rows], axis=1).sum(axis=1) for rows in extent])
        # The sorting makes the checksum independent of the numbering, and adding 0.0 turns −0.0 into 0.0.
        checksum = zlib.crc32((centres[np.lexsort(centres.T)] + 0.0).tobytes(), side)
        return Location(place.name, extent, ("place", checksum))

    def _supports_of(self, restraint: Restraint) -> list[PartSupport]:
        """A restraint's supports as arrays. Cases that share a support get the same object, and so share a matrix."""
        for support, placed in zip(restraint.supports, restraint.placed, strict=True):
            if id(placed) not in self._supports:
                self._supports[id(placed)] = self._support(support, placed, restraint.directions_of(placed))
        return [self._supports[id(placed)] for placed in restraint.placed]

    def _support(self, support: Support, placed: PlacedSupport, directions: np.ndarray) -> PartSupport:
        """A support as arrays. `placed` is the support as placed on the design space, with the projectors given."""
        places = placed.places or {"where": placed.place}
        if placed.conditions and placed.is_grounded:
            directions = directions + np.eye(self.space.dim)
        nodes, directions = self._whole.at_chosen(placed.place.chosen, directions)
        return PartSupport(
            support=placed.portable or support,
            locations={name: self._location(place, side) for side, (name, place) in enumerate(places.items())},
            nodes=nodes,
            directions=directions,
            values=None if placed.values is None else self._whole.at_chosen(placed.place.chosen, placed.values)[1],
            slides=placed.slides,
            joins=bool(placed.conditions),
        )

    def _load(self, load: PlacedLoad) -> PartLoad:
        assert load.place
        forces = self._whole.at_nodes(self._nodes.forces_of(load.work))
        location = self._location(load.place)
        return PartLoad(location, ConsistentDensity(self.space, self._numbering, location.extent, forces))

    def displacements(self, support: PartSupport, x: np.ndarray) -> np.ndarray:
        """The displacements that a support prescribes, interpolated at the points x of its place.

        Each point takes its value from the nearest simplex of the place, of whatever dimension.
        """
        assert support.values is not None
        at_nodes = np.zeros_like(self._numbering.points)
        at_nodes[support.nodes] = support.values
        displacements = np.zeros_like(x)
        least_distances = np.full(len(x), np.inf)
        for rows in support.locations["where"].extent:
            if not len(rows) or not len(x):
                continue
            owners, weights = locate(self.space.points, rows, x)
            distances = np.linalg.norm(np.einsum("nk,nki->ni", weights, self.space.points[rows[owners]]) - x, axis=1)
            values = at_nodes[self._numbering.on(rows[owners])]
            is_nearer = distances < least_distances
            displacements[is_nearer] = np.einsum("nk,nki->ni", basis(weights, self._numbering.degree), values)[
                is_nearer
            ]
            least_distances = np.minimum(distances, least_distances)
        return displacements

    @cached_property
    def kinds(self) -> list[np.ndarray]:
        """The cells of each distinct combination of material, body load and region; [] if there are too many."""
        body_loads = [
            load for case in self.cases.values() for load in (case.accelerations, case.spins) if load is not None
        ]
        table = np.column_stack([self.properties, *body_loads, *self.regions.values()])
        distinct, kind = np.unique(np.nan_to_num(table, nan=-1), axis=0, return_inverse=True)
        return [] if len(distinct) > MAX_KINDS else [np.flatnonzero(kind.ravel() == k) for k in range(len(distinct))]

    def marks(self) -> Marks:
        """The simplices of the places and materials by their labels, to which another mesh must conform."""
        marks: Marks = {}
        for location in [*(place for support in self.supports for place in support.locations.values()), *self.loaded]:
            marks[location.key] = [*location.extent[:-1], find(location.extent[-1], self.space.cells)]
        nothing = Labelled.without_labels(self.space.points, self.space.cells).rows[:-1]
        return marks | {("kind", k): [*nothing, cells] for k, cells in enumerate(self.kinds)}

    def cells_near(self, x: np.ndarray) -> np.ndarray:
        """The design space's cell whose centre is nearest to each point."""
        return self._centres.query(x)[1]

    def origins(self, part: Labelled) -> np.ndarray:
        """For each cell of another mesh, the index of a cell of the design space with its material and body load."""
        origins = self.cells_near(part.points[part.cells].mean(axis=1))
        for k, cells in enumerate(self.kinds):
            origins[part.has(("kind", k), -1)] = cells[0]
        return origins

    def share_kept(self, location: Location, part: Labelled) -> float:
        """The share of a place that another mesh still has, measured by its simplices of the highest dimension.

        The mesher keeps a labelled edge only if it lies on a surface of the design space, and moves the label of any
        other edge to its vertices. For such a place, the share is that of its old vertices that have a labelled vertex
        within the length of its longest edge.
        """
        old = self.space.points
        new = part.points
        before = location.extent
        after = location.on(part)
        k = max(k for k, rows in enumerate(before) if len(rows))
        if k == 1 and len(after[0]) > len(before[0]):
            places = old[np.unique(np.concatenate([before[0].ravel(), before[1].ravel()]))]
            gaps = search_tree(new[np.concatenate([after[0].ravel(), after[1].ravel()])]).query(places)[0]
            return float((gaps < measures(old, before[1]).max()).mean())
        return min(1.0, float(measures(new, after[k]).sum() / measures(old, before[k]).sum()))

    def without_loose_pieces(self, part: Labelled) -> tuple[Labelled, list[str]]:
        """The mesh without its unsupported, unloaded pieces, and notes on those for the report.

        Raises SolveError if nothing is left, or if a load has lost its material.
        """
        loose = self._loose(part)
        if loose.all():
            raise SolveError("the material does not reach its supports")
        supported = part.keeping(-1, ~loose).pruned() if loose.any() else part
        for location in self.loaded:
            share = self.share_kept(location, supported)
            if share < MIN_LOADED_SHARE:
                raise SolveError(f"only {share:.0%} of the place {location.name} is material, so its load cannot act")
        if not loose.any():
            return part, []
        return supported, [f"loose pieces, {1 - supported.volume / part.volume:.2%} of the material, are left out"]

    def _loose(self, part: Labelled) -> np.ndarray:
        """A mask of the cells of the pieces that are free to move and have no load.

        A piece is a set of cells that are connected through facets. It is free to move if, in some load case or in the
        modal analysis, its supports leave it a rigid motion. In the design space, the weak void supported such pieces.
        Pieces that a coupling joins count as one. A part that is meant to be free keeps its largest piece.
        """
        piece = pieces(part.cells)
        owner = np.zeros(len(part.points), dtype=int)
        owner[part.cells] = piece[:, None]  # the piece of each vertex
        coupled = [owner[support.vertices_on(part)] for support in self.supports if support.joins]
        # The pieces of each coupling are linked in a ring. The groups are the connected components of that graph.
        pairs = [np.column_stack([joined, np.roll(joined, 1)]) for joined in coupled]
        groups = components(np.concatenate([np.zeros((0, 2), dtype=int), *pairs]), piece.max() + 1)
        piece = groups[piece]
        owner = groups[owner]
        needed = np.zeros(piece.max() + 1, dtype=bool)
        for location in self.loaded:
            needed[owner[location.vertices_on(part)]] = True
        if self.rigid_motions:
            needed[np.bincount(piece, measures(part.points, part.cells)).argmax()] = True
        motions = rigid_motions((part.points - part.points.mean(axis=0)) / np.ptp(part.points, axis=0).max())
        blocked_motions = {support: self._blocked_motions(support, part, motions) for support in self.supports}

        def is_supported(candidate: int, supports: list[PartSupport]) -> bool:
            rows = [rows[owner[vertices] == candidate] for vertices, rows in map(blocked_motions.__getitem__, supports)]
            return bool(rows) and not null_space(np.concatenate(rows)).size

        restraints = [*(case.supports for case in self.cases.values()), self.vibration]
        unloaded = np.flatnonzero(~needed).tolist()
        loose = [k for k in unloaded if not all(is_supported(k, supports) for supports in restraints)]
        return np.isin(piece, loose)

    def _blocked_motions(
        self, support: PartSupport, part: Labelled, motions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """A support's linear constraints on the amplitudes of the rigid `motions`, [vertex, component, motion].

        The result is the vertex of each constraint, and the matrix with a row for each. A vertex takes the constrained
        directions of the support's nearest node in the design space.
        """
        vertices = support.vertices_on(part)
        nearest = search_tree(self._numbering.points[support.nodes]).query(part.points[vertices])[1]
        constraints = support.directions[nearest] @ motions[vertices]
        return np.repeat(vertices, part.dim), constraints.reshape(-1, motions.shape[2])
