"""Where on a part a support or a load acts."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import ArrayLike

from ...errors import InputError
from ...geometry.boundaries import boundary, facets_with, names_of, region_cells, tag_facets, tag_named
from ...geometry.domain import region_names_of, source_of
from ...geometry.pointwise import at_points
from ...geometry.quadratic import quadrature
from ...parallel.collective import anywhere, total
from ...parallel.notices import warn
from ..terms import Expr
from .interpolation import nearest_nodes
from .nodes import Nodes


def vector(name: str, value: ArrayLike | None, dim: int | None = None) -> np.ndarray:
    try:
        result = np.asarray_chkfinite(value, dtype=float)
    except (TypeError, ValueError):
        result = np.zeros(0)
    if result.shape not in ([(dim,)] if dim else [(2,), (3,)]):
        raise InputError(f"{name} must be a vector of {dim or '2 or 3'} finite numbers, not {value!r}")
    return result


def unit(name: str, value: ArrayLike, dim: int) -> np.ndarray:
    if not (result := vector(name, value, dim)).any():
        raise InputError(f"{name} must not be zero")
    return result / np.linalg.norm(result)


def written(values: np.ndarray, scale: float = 0.0, *, size: float = 0.0) -> str:
    """Without the rounding errors of numbers as large as `scale`, or as the largest.

    The place of a part of that `size` gets more digits if it is far from the origin.
    """
    largest = np.abs(values).max()
    digits = 6 + int(np.log10(largest / size).clip(0, 9)) if size and largest else 6
    least = 1e-9 * max(scale, largest) / 10 ** (digits - 6)
    return f"({', '.join(f'{value if abs(value) > least else 0:.{digits}g}' for value in values)})"


@dataclass(frozen=True)
class Point:
    x: tuple[float, ...]


def point(x: ArrayLike) -> Point:
    """The vertex nearest to x, as the place of a support, a force or a displacement."""
    return Point(tuple(vector("a point", x).tolist()))


@dataclass(frozen=True, eq=False)
class NodeSet:
    """A place that is given by its nodes."""

    name: str
    chosen: np.ndarray


Where: TypeAlias = "str | int | Point | NodeSet | Callable[[np.ndarray], np.ndarray] | Sequence[Where]"


class Place:
    """The `chosen` nodes. `facets` says which of the own boundary facets belong to it, and `tag` is theirs, if any."""

    def __init__(self, nodes: Nodes, where: Any) -> None:
        self._nodes = nodes
        self.facets = np.zeros(len(nodes.facets), dtype=bool)
        self.chosen = np.zeros(nodes.size, dtype=bool)
        names = list[str]()
        for part in _parts(where):
            names.append(self._add(part))
        if not nodes.any(self.chosen):
            raise InputError(f"the place {', '.join(names) or '[]'} has no node of the mesh")
        self.area = total(nodes.comm, np.linalg.norm(nodes.normals[self.facets], axis=1))
        self.tag = tag_facets(nodes.mesh, self.facets) if self.area else None
        self.loose = self.chosen & ~nodes.marked(nodes.facets[self.facets])
        self.name = " and ".join(names)

    @property
    def is_surface(self) -> bool:
        return not self._nodes.any(self.loose)

    def require_surface(self, user: str, remedy: str) -> None:
        if not self.is_surface:
            raise InputError(f"{user} needs facets on the boundary, but {self.name} has nodes on none. {remedy}")

    def points(self) -> np.ndarray:
        """The nodes that are in none of the place's facets and cells. A force on those is singular."""
        cells = self._nodes.cells
        return self.loose & ~self._nodes.marked(cells[self.chosen[cells].all(axis=1)])

    def with_cells_at_points(self) -> np.ndarray:
        """Its nodes, and those of the cells around its `points`. That much material is needed for it to act."""
        return self.chosen | self._nodes.around(self.points())

    def rim(self) -> np.ndarray:
        """Where the place meets the rest of the boundary."""
        return self.chosen & self._nodes.marked(self._nodes.facets[~self.facets])

    def quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        """This rank's points and weights for the mean over the place, as `spread` loads share it out."""
        nodes = self._nodes
        if not self.is_surface:
            own = np.flatnonzero(self.chosen[: nodes.owned])
            return nodes.x[own], nodes.shares(self.chosen)[own]
        points, weights = quadrature(nodes.dim)
        x = points @ nodes.x[nodes.facets[self.facets, : nodes.dim]]
        shares = np.linalg.norm(nodes.normals[self.facets], axis=1) / self.area
        return x.reshape(-1, nodes.dim), np.outer(shares, weights).ravel()

    def lumps(self) -> np.ndarray:
        """Each node's share of something that is spread evenly over the place. None is negative."""
        return self._nodes.shares(self.chosen & (self._nodes.is_vertex | self.is_surface))

    def mean_product(self, matrix: np.ndarray) -> Callable[[Expr, Expr], ufl.Form]:
        """The form that is the mean of v·matrix u over the place."""
        nodes = self._nodes
        if not self.is_surface:
            return nodes.product_at_nodes(np.multiply.outer(self.lumps(), matrix))
        per_area = fd.Constant(matrix / self.area)
        ds = fd.ds(self.tag, domain=nodes.mesh, degree=2 * nodes.degree)
        return lambda u, v: fd.dot(per_area * u, v) * ds

    def _add(self, part: Any) -> str:
        nodes = self._nodes
        mesh = nodes.mesh
        length = nodes.scales.length
        if isinstance(part, Point):
            self.chosen |= (found := self._nearest(part))
            return written(nodes.gathered(nodes.x, found)[0], length, size=length)
        if isinstance(part, NodeSet):
            self.chosen |= part.chosen
            self.facets |= part.chosen[nodes.facets].all(axis=1)
            return part.name
        if callable(part) and (sparse := self._without_facets(part)) is not None:
            self.chosen |= sparse
        elif isinstance(part, str) and tag_named(part, names_of(mesh)) is None and _is_region(mesh, part):
            self.chosen |= nodes.marked(nodes.cells[region_cells(mesh, part)])
        elif isinstance(part, str) and (x := _lost_node_set(mesh, part)) is not None:
            self.chosen |= np.isin(nodes.numbers, nearest_nodes(nodes, x))
        else:
            own = facets_with(mesh, tag := boundary(mesh, part))
            self.facets[own[own < len(self.facets)]] = True
            found = nodes.tagged(tag)
            self.chosen |= found if anywhere(nodes.comm, len(own)) else self._with_edges(found)
        if not callable(part):
            return repr(part)
        if not len(x := nodes.gathered(nodes.x, self.chosen)):
            return "of a predicate"
        low, high = (written(corner, length, size=length) for corner in (x.min(axis=0), x.max(axis=0)))
        return f"the nodes from {low} to {high}"

    def _without_facets(self, predicate: Any) -> np.ndarray | None:
        """The nodes of a predicate that holds on no whole facet of the boundary: it means an edge or some points."""
        nodes = self._nodes
        x = self._nodes.mesh.coordinates.dat.data_ro_with_halos
        values = at_points(predicate, x, nodes.comm)
        if values.size != len(x):
            return None
        holds = np.all(values.ravel()[nodes.ends], axis=1)
        return None if nodes.any(holds[nodes.facets].all(axis=1)) else holds

    def _with_edges(self, chosen: np.ndarray) -> np.ndarray:
        nodes = self._nodes
        return chosen | np.isin(nodes.ends, nodes.ends[chosen & nodes.is_vertex]).all(axis=1)

    def _nearest(self, place: Point) -> np.ndarray:
        """Of equally near vertices, the same one on any number of ranks."""
        nodes = self._nodes
        x = vector("a point", place.x, self._nodes.dim)
        gaps = np.where(nodes.is_vertex, np.linalg.norm(nodes.x - x, axis=1) / nodes.scales.h, np.inf).round(9)
        least = min(nodes.comm.allgather(gaps.min(initial=np.inf)))
        near = gaps == least
        found = nodes.numbers == nodes.gathered(nodes.numbers, near)[np.lexsort(nodes.gathered(nodes.x, near).T)[0]]
        around = nodes.gathered(nodes.x, nodes.around(found))
        if (gap := least * nodes.scales.h) > np.ptp(around, axis=0).max():
            said = f"the point {written(x)} is {gap:.4g} away from the nearest vertex of the mesh"
            if gap > 0.25 * np.subtract(nodes.scales.high, nodes.scales.low).max():
                box = f"{written(np.array(nodes.scales.low))} to {written(np.array(nodes.scales.high))}"
                raise InputError(f"{said}, which spans {box}. Are the units the same?")
            warn(nodes.comm, said)
        return found


def _lost_node_set(mesh: fd.MeshGeometry, name: str) -> np.ndarray | None:
    """The points of a deck's node set, if the mesh was made anew and has no tag for it."""
    sets = source_of(mesh).node_sets
    index = tag_named(name, {known: k for k, known in enumerate(sets)})
    return None if index is None or tag_named(name, names_of(mesh)) is not None else list(sets.values())[index]


def _is_region(mesh: Any, name: str) -> bool:
    return tag_named(name, region_names_of(mesh)) is not None


def _parts(where: Any) -> list[Any]:
    if isinstance(where, list | tuple | set | np.ndarray):
        if any(isinstance(item, float) for item in where):
            raise InputError(f"{where!r} is no place; for the vertex at these coordinates, write fo.point({where!r})")
        return [part for item in where for part in _parts(item)]
    return [where]
