"""Places: the sets of nodes and boundary facets on which a part's supports, loads and masses act.

A user writes a `Where`: the name or tag of a boundary, the name of a cell region or a deck's node set, a `point`, a
predicate on x, or a list of those. `Place` resolves it on a mesh. The module also checks users' vectors, and formats
vectors for messages.

`nodes` describes the mesh's Lagrange nodes on this rank, with the ghosts, and a set of them is a boolean mask. Its
`cells` and boundary `facets` are rows of node indices, and each of its `normals` is as long as its facet's area. `ends`
has the two vertices that each node lies midway between. `nodes.marked` turns indices into a mask that all ranks agree
on, and `nodes.around` widens a mask by a layer of cells.
"""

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
from ...geometry.pointwise import FunctionOfX, at_points
from ...geometry.quadratic import quadrature
from ...parallel.collective import anywhere, total
from ...parallel.notices import warn
from ..terms import Expr
from .interpolation import nearest_nodes
from .nodes import Nodes


def vector(name: str, value: ArrayLike | None, dim: int | None = None) -> np.ndarray:
    """A user's vector of `dim` finite numbers, or of 2 or 3 if that is None. Errors call it `name`."""
    try:
        result = np.asarray_chkfinite(value, dtype=float)
    except (TypeError, ValueError):
        result = np.zeros(0)
    if result.shape not in ([(dim,)] if dim else [(2,), (3,)]):
        raise InputError(f"{name} must be a vector of {dim or '2 or 3'} finite numbers, not {value!r}")
    return result


def unit(name: str, value: ArrayLike, dim: int) -> np.ndarray:
    """A user's nonzero vector, scaled to the length 1. Errors call it `name`."""
    result = vector(name, value, dim)
    if not result.any():
        raise InputError(f"{name} must not be zero")
    return result / np.linalg.norm(result)


def vector_text(values: np.ndarray, scale: float = 0.0, *, size: float = 0.0) -> str:
    """A vector as text, with zeros for the rounding errors of numbers as large as `scale` or its largest component.

    A position in a part of that `size` gets more digits if it is far from the origin.
    """
    largest = np.abs(values).max()
    digits = 6 + int(np.log10(largest / size).clip(0, 9)) if size and largest else 6
    threshold = 1e-9 * max(scale, largest) / 10 ** (digits - 6)
    cleaned = [value if abs(value) > threshold else 0 for value in values]
    return "(" + ", ".join(f"{value:.{digits}g}" for value in cleaned) + ")"


@dataclass(frozen=True)
class Point:
    """A place that is the vertex nearest to x."""

    x: tuple[float, ...]


def point(x: ArrayLike) -> Point:
    """The vertex nearest to x, as the place of a support, a force or a displacement."""
    return Point(tuple(vector("a point", x).tolist()))


@dataclass(frozen=True, eq=False)
class NodeSet:
    """A place that is given by a mask over this rank's nodes, with a `name` for messages."""

    name: str
    chosen: np.ndarray


Where: TypeAlias = "str | int | Point | NodeSet | Callable[[np.ndarray], np.ndarray] | Sequence[Where]"
_Item: TypeAlias = str | int | Point | NodeSet | FunctionOfX  # one entry of a `Where`


class Place:
    """A `Where` resolved on a mesh. The constructor and the methods are collective.

    `chosen` is the mask of its nodes, and `facets` that of its facets among this rank's own boundary facets. Those have
    the total `area` and the `tag`, which is None without any. `loose` marks the chosen nodes on none of them.
    """

    def __init__(self, nodes: Nodes, where: Where) -> None:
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
        """Whether the place consists of boundary facets only."""
        return not self._nodes.any(self.loose)

    def require_surface(self, user: str, remedy: str) -> None:
        """Raise InputError unless the place is a surface. It names the load or support `user`, and adds a `remedy`."""
        if not self.is_surface:
            raise InputError(f"{user} needs facets on the boundary, but {self.name} has nodes on none. {remedy}")

    def points(self) -> np.ndarray:
        """The mask of the nodes that are in none of the place's facets and cells. A force on those is singular."""
        cells = self._nodes.cells
        return self.loose & ~self._nodes.marked(cells[self.chosen[cells].all(axis=1)])

    def with_cells_at_points(self) -> np.ndarray:
        """The nodes that must be material for the place to act: its own, and those of the cells around its `points`."""
        return self.chosen | self._nodes.around(self.points())

    def rim(self) -> np.ndarray:
        """The mask of the nodes where the place meets the rest of the boundary."""
        return self.chosen & self._nodes.marked(self._nodes.facets[~self.facets])

    def quadrature(self) -> tuple[np.ndarray, np.ndarray]:
        """This rank's quadrature points and weights for the mean over the place. Those of all ranks add up to 1.

        A place that is not a surface uses its nodes, with the consistent nodal weights of a uniform load.
        """
        nodes = self._nodes
        if not self.is_surface:
            owned_nodes = np.flatnonzero(self.chosen[: nodes.owned])
            return nodes.x[owned_nodes], nodes.shares(self.chosen)[owned_nodes]
        points, weights = quadrature(nodes.dim)
        x = points @ nodes.x[nodes.facets[self.facets, : nodes.dim]]
        shares = np.linalg.norm(nodes.normals[self.facets], axis=1) / self.area
        return x.reshape(-1, nodes.dim), np.outer(shares, weights).ravel()

    def lumped_weights(self) -> np.ndarray:
        """Each node's share of a mass or a stiffness that is spread evenly over the place.

        No share is negative. The consistent weights of a quadratic tetrahedron are negative at its corners, so a place
        that is not a surface uses only its vertices.
        """
        return self._nodes.shares(self.chosen & (self._nodes.is_vertex | self.is_surface))

    def mean_product(self, matrix: np.ndarray) -> Callable[[Expr, Expr], ufl.Form]:
        """The bilinear form in (u, v) that is the mean of v·(matrix u) over the place."""
        nodes = self._nodes
        if not self.is_surface:
            return nodes.product_at_nodes(np.multiply.outer(self.lumped_weights(), matrix))
        per_area = fd.Constant(matrix / self.area)
        ds = fd.ds(self.tag, domain=nodes.mesh, degree=2 * nodes.degree)
        return lambda u, v: fd.dot(per_area * u, v) * ds

    def _add(self, part: _Item) -> str:
        """Add the nodes and facets of one item of a `Where`, and return its name for messages."""
        nodes = self._nodes
        mesh = nodes.mesh
        length = nodes.scales.length
        if isinstance(part, Point):
            new_nodes = self._nearest(part)
            self.chosen |= new_nodes
            return vector_text(nodes.gathered(nodes.x, new_nodes)[0], length, size=length)
        if isinstance(part, NodeSet):
            self.chosen |= part.chosen
            self.facets |= part.chosen[nodes.facets].all(axis=1)
            return part.name
        earlier = self.chosen.copy()
        edge_or_points = self._without_facets(part) if callable(part) else None
        if edge_or_points is not None:
            self.chosen |= edge_or_points
        elif isinstance(part, str) and tag_named(part, names_of(mesh)) is None and _is_region(mesh, part):
            self.chosen |= nodes.marked(nodes.cells[region_cells(mesh, part)])
        elif isinstance(part, str) and (x := _lost_node_set(mesh, part)) is not None:
            self.chosen |= np.isin(nodes.numbers, nearest_nodes(nodes, x))
        else:
            tag = boundary(mesh, part)
            tagged_facets = facets_with(mesh, tag)
            self.facets[tagged_facets[tagged_facets < len(self.facets)]] = True
            new_nodes = nodes.tagged(tag)
            self.chosen |= new_nodes if anywhere(nodes.comm, len(tagged_facets)) else self._with_edges(new_nodes)
        if not callable(part):
            return repr(part)
        x = nodes.gathered(nodes.x, self.chosen & ~earlier)
        if not len(x):
            return "of a predicate"
        low = vector_text(x.min(axis=0), length, size=length)
        high = vector_text(x.max(axis=0), length, size=length)
        return f"the nodes from {low} to {high}"

    def _without_facets(self, predicate: FunctionOfX) -> np.ndarray | None:
        """The nodes of a predicate that holds on no whole boundary facet, and so means an edge or points; else None."""
        nodes = self._nodes
        x = self._nodes.mesh.coordinates.dat.data_ro_with_halos
        values = at_points(predicate, x, nodes.comm)
        if values.size != len(x):
            return None
        holds = np.all(values.ravel()[nodes.ends], axis=1)
        return None if nodes.any(holds[nodes.facets].all(axis=1)) else holds

    def _with_edges(self, chosen: np.ndarray) -> np.ndarray:
        """Add to a mask the midpoints of the edges whose ends it has."""
        nodes = self._nodes
        return chosen | np.isin(nodes.ends, nodes.ends[chosen & nodes.is_vertex]).all(axis=1)

    def _nearest(self, place: Point) -> np.ndarray:
        """The mask of the vertex nearest to a point; of equally near ones, the same on any number of ranks.

        A point that is far from the mesh gives a warning, and one that is very far an InputError.
        """
        nodes = self._nodes
        x = vector("a point", place.x, self._nodes.dim)
        distances = np.where(nodes.is_vertex, np.linalg.norm(nodes.x - x, axis=1) / nodes.scales.h, np.inf).round(9)
        least = min(nodes.comm.allgather(distances.min(initial=np.inf)))
        near = distances == least
        candidates = nodes.gathered(nodes.numbers, near)
        first = np.lexsort(nodes.gathered(nodes.x, near).T)[0]
        nearest = nodes.numbers == candidates[first]
        around = nodes.gathered(nodes.x, nodes.around(nearest))
        distance = least * nodes.scales.h
        if distance > np.ptp(around, axis=0).max():
            message = f"the point {vector_text(x)} is {distance:.4g} away from the nearest vertex of the mesh"
            if distance > 0.25 * np.subtract(nodes.scales.high, nodes.scales.low).max():
                box = f"{vector_text(np.array(nodes.scales.low))} to {vector_text(np.array(nodes.scales.high))}"
                raise InputError(f"{message}, which spans {box}. Are the units the same?")
            warn(nodes.comm, message)
        return nearest


def _lost_node_set(mesh: fd.MeshGeometry, name: str) -> np.ndarray | None:
    """The points of a deck's node set, if the mesh was made anew and has no tag for it."""
    sets = source_of(mesh).node_sets
    index = tag_named(name, {known: k for k, known in enumerate(sets)})
    return None if index is None or tag_named(name, names_of(mesh)) is not None else list(sets.values())[index]


def _is_region(mesh: fd.MeshGeometry, name: str) -> bool:
    return tag_named(name, region_names_of(mesh)) is not None


def _parts(where: Any) -> list[_Item]:
    """The single items of a `Where`, with nested lists flattened."""
    if isinstance(where, list | tuple | set | np.ndarray):
        if any(isinstance(item, float) for item in where):
            raise InputError(f"{where!r} is no place; for the vertex at these coordinates, write fo.point({where!r})")
        return [part for item in where for part in _parts(item)]
    return [where]
