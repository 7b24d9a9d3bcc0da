"""A part as data: places, supports, loads and materials as arrays over the design space, for any mesh of it."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import firedrake as fd
import numpy as np

from ...errors import SolveError
from ...geometry.arrays import MeshArrays, regular_volume, search_tree
from ...geometry.motions import null_space, rigid_motions
from ...geometry.quadratic import Numbering
from ...geometry.simplices import find, measures, normals, pieces, unit
from ...meshes.fitting.labelled import Labelled
from ..fitting import Marks
from .loads import Applied
from .places import Place
from .restraint import Restraint
from .setup import Setup
from .supports import Support
from .transfer import Extent, Spread, extent_of
from .whole import Whole

KINDS = 100  # of material and weight whose borders a mesh keeps; more are taken for a field, and sampled
REACHED = 0.9  # of a load's place must be material


@dataclass(frozen=True, eq=False)
class Location:
    """A place, by its simplices. Its `key` labels it on other meshes, and depends on its coordinates alone."""

    name: str
    extent: Extent
    key: tuple[str, int]

    def on(self, part: Labelled) -> Extent:
        return [part.of(self.key, k) for k in range(part.dim + 1)]

    def vertices_on(self, part: Labelled) -> np.ndarray:
        return np.unique(np.concatenate([rows.ravel() for rows in self.on(part)]))


@dataclass(frozen=True, eq=False)
class PartSupport:
    location: Location
    support: Support
    directions: np.ndarray | None  # that it holds: None for the normal, and zero for a rigid body


@dataclass(frozen=True, eq=False)
class PartLoad:
    location: Location
    density: Spread


@dataclass(frozen=True)
class PartCase:
    supports: list[PartSupport]
    loads: list[PartLoad]
    accelerations: np.ndarray  # of each cell of the design space
    pads: np.ndarray  # whether each of those cells spreads a point force


class Part:
    """Every rank has all of it. `probes` are unit forces, whose work is a displacement."""

    def __init__(self, setup: Setup, probes: Sequence[Applied], space: MeshArrays) -> None:
        self.space = space
        self.plane = setup.material.plane
        self._nodes = setup.nodes
        self._whole = Whole(setup.nodes, space)
        self._numbering = Numbering(space.points, space.cells, setup.nodes.degree)
        self._supports: dict[int, PartSupport] = {}
        self.properties = self._whole.in_cells(setup.material.table())
        self.cases = {
            name: PartCase(
                self._supports_of(case.restraint),
                [self._load(load, load.place) for load in case.loads if load.place],
                self._whole.in_cells(case.accelerations()),
                self._whole.in_cells(case.pads[setup.nodes.cells].any(axis=1)),
            )
            for name, case in setup.cases.items()
        }
        self.vibration = self._supports_of(setup.vibration)
        self.probes = {id(probe): self._load(probe, probe.place) for probe in probes if probe.place}
        self.supports = list(self._supports.values())
        self.loads = [*(load for case in self.cases.values() for load in case.loads), *self.probes.values()]
        self.cell_sizes = (np.abs(space.signed_volumes()) / regular_volume(space.dim)) ** (1 / space.dim)
        self._centres = search_tree(space.points[space.cells].mean(axis=1))

    def _location(self, place: Place) -> Location:
        extent = extent_of(
            self.space, self._numbering, self._whole.facets_of(place), self._whole.at_nodes(place.chosen)
        )
        centres = np.concatenate([np.sort(self.space.points[rows], axis=1).sum(axis=1) for rows in extent])
        return Location(place.name, extent, ("place", zlib.crc32((centres[np.lexsort(centres.T)] + 0.0).tobytes())))

    def _supports_of(self, restraint: Restraint) -> list[PartSupport]:
        """Cases that share a support get the same object, and so go on to share a matrix."""
        for support, held in zip(restraint.supports, restraint.held, strict=True):
            if id(held) not in self._supports:
                self._supports[id(held)] = PartSupport(self._location(held.place), support, held.directions)
        return [self._supports[id(held)] for held in restraint.held]

    def _load(self, load: Applied, place: Place) -> PartLoad:
        forces = fd.assemble(load.work(1, fd.TestFunction(self._nodes.space))).dat.data_ro
        location = self._location(place)
        return PartLoad(location, Spread(self.space, self._numbering, location.extent, self._whole.at_nodes(forces)))

    @cached_property
    def kinds(self) -> list[np.ndarray]:
        """The cells of each different material and weight; none if there are too many."""
        table = np.column_stack([self.properties, *(case.accelerations for case in self.cases.values())])
        distinct, kind = np.unique(np.nan_to_num(table, nan=-1), axis=0, return_inverse=True)
        return [] if len(distinct) > KINDS else [np.flatnonzero(kind.ravel() == k) for k in range(len(distinct))]

    def marks(self) -> Marks:
        """The places and materials, which another mesh must follow."""
        marks: Marks = {}
        for location in [each.location for each in self.supports] + [each.location for each in self.loads]:
            marks[location.key] = [*location.extent[:-1], find(location.extent[-1], self.space.cells)]
        nothing = Labelled.bare(self.space.points, self.space.cells).rows[:-1]
        return marks | {("kind", k): [*nothing, cells] for k, cells in enumerate(self.kinds)}

    def cells_near(self, x: np.ndarray) -> np.ndarray:
        """The design space's cell whose centre is nearest to each point."""
        return self._centres.query(x)[1]

    def origins(self, part: Labelled) -> np.ndarray:
        """For each cell of another mesh, one of the design space that has its material and weight."""
        origins = self.cells_near(part.points[part.cells].mean(axis=1))
        for k, cells in enumerate(self.kinds):
            origins[part.has(("kind", k), -1)] = cells[0]
        return origins

    def share_kept(self, location: Location, part: Labelled) -> float:
        """By the simplices of the highest dimension. Edges inside a solid have become vertices, and count as those."""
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
        """And a sentence on them. Raises SolveError if a load has lost its material."""
        loose = self._loose(part)
        if loose.all():
            raise SolveError("the material does not reach its supports")
        held = part.keeping(-1, ~loose).pruned() if loose.any() else part
        for load in self.loads:
            share = self.share_kept(load.location, held)
            if share < REACHED:
                raise SolveError(
                    f"only {share:.0%} of the place {load.location.name} is material, so its load cannot act"
                )
        if not loose.any():
            return part, []
        return held, [f"loose pieces, {1 - held.volume / part.volume:.2%} of the material, are left out"]

    def _loose(self, part: Labelled) -> np.ndarray:
        """The cells of the pieces that are free to move and have no load. In the design space, the void held them."""
        piece = pieces(part.cells)
        owner = np.zeros(len(part.points), dtype=int)
        owner[part.cells] = piece[:, None]
        loaded = np.zeros(piece.max() + 1, dtype=bool)
        for load in self.loads:
            loaded[owner[load.location.vertices_on(part)]] = True
        motions = rigid_motions((part.points - part.points.mean(axis=0)) / np.ptp(part.points, axis=0).max())
        stops = {support: _stops(support, part, motions) for support in self.supports}

        def is_held(candidate: int, supports: list[PartSupport]) -> bool:
            rows = [rows[owner[vertices] == candidate] for vertices, rows in map(stops.__getitem__, supports)]
            return not null_space(np.concatenate(rows)).size

        restraints = [*(case.supports for case in self.cases.values()), self.vibration]
        loose = [k for k in np.flatnonzero(~loaded).tolist() if not all(is_held(k, each) for each in restraints)]
        return np.isin(piece, loose)


def _stops(support: PartSupport, part: Labelled, motions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Vertices, each with a row that is zero for the rigid motions that the support allows there."""
    if support.directions is None:
        facets = support.location.on(part)[-2]
        across = np.einsum("fi,fkim->fkm", unit(normals(part.points, facets)), motions[facets])
        return facets.ravel(), across.reshape(-1, motions.shape[2])
    vertices = support.location.vertices_on(part)
    # A rigid body holds a piece as a clamp does.
    held = (support.directions if support.directions.any() else np.eye(part.dim)) @ motions[vertices]
    return np.repeat(vertices, part.dim), held.reshape(-1, motions.shape[2])
