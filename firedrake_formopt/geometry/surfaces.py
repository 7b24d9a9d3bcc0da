"""The boundary of a simplex mesh as a polygon or a triangulated surface, as NumPy arrays on one rank.

`Surface` gives normals, dihedral angles, smoothing over neighbouring vertices, signed distances and ray casting.
A facet is a segment in 2D and a triangle in 3D.
"""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse import coo_array, csr_array, diags_array

from .arrays import MeshArrays, search_tree
from .simplices import barycentric_gradients, distinct, faces, measures, neighbours, normals, pieces, summed, unit

if TYPE_CHECKING:
    from scipy.spatial import cKDTree

TOUCHING = 0.05  # the gap, as a fraction of a facet's size, up to which two bodies are in contact
CANDIDATES = 10  # facets, by the distance of their centres, among which the nearest is sought


@dataclass(frozen=True)
class SurfacePoints:
    """The points of a surface that a query has found: a facet, barycentric coordinates in it, and a distance each."""

    facets: np.ndarray
    weights: np.ndarray
    distances: np.ndarray


@dataclass(frozen=True)
class Hinges:
    """The places where two facets meet: vertices in 2D, edges in 3D."""

    rows: np.ndarray  # the vertices of each
    facets: np.ndarray  # its two facets
    angles: np.ndarray  # by which the normal turns, positive where the surface is convex
    conormals: np.ndarray  # for each of the two facets, the unit vector that leads from the hinge into it


class Surface:
    """A surface of outward-facing `facets`, with their `areas`, unit `normals` and `centres`.

    Arrays over vertices have a row for each of `points`, whether it is on the surface or not. `paired_sides` lets
    `moved` pass on which facets are adjacent, so that this is found only once.
    """

    def __init__(self, points: np.ndarray, facets: np.ndarray, paired_sides: np.ndarray | None = None) -> None:
        self.points = points
        self.facets = facets
        self._paired_sides = paired_sides
        self.dim = points.shape[1]
        scaled_normals = normals(points, facets)
        self.areas = np.linalg.norm(scaled_normals, axis=1)
        self.normals = unit(scaled_normals)
        self.centres = points[facets].mean(axis=1)

    def moved(self, points: np.ndarray) -> "Surface":
        """The surface with the same facets on new `points`."""
        return Surface(points, self.facets, self._paired_sides)

    @cached_property
    def hat_gradients(self) -> np.ndarray:
        """The tangential gradient of each barycentric coordinate of each facet."""
        return barycentric_gradients(self.points, self.facets)

    @cached_property
    def edges(self) -> np.ndarray:
        """The distinct edges of the facets, as rows of two vertices."""
        return distinct(faces(self.facets, 2))

    @cached_property
    def vertex_areas(self) -> np.ndarray:
        """The lumped area of each vertex: an equal part of each facet around it."""
        return summed(self.facets, self.areas[:, None] / self.dim, len(self.points))

    @cached_property
    def vertex_normals(self) -> np.ndarray:
        """The unit normal at each vertex, from the unweighted mean of its facets' normals."""
        return unit(summed(self.facets, self.normals[:, None], len(self.points)))

    @cached_property
    def vertex_spacing(self) -> np.ndarray:
        """The mean length of the edges at each vertex."""
        lengths = measures(self.points, self.edges)
        counts = summed(self.edges, np.ones((1, 1)), len(self.points))
        return summed(self.edges, lengths[:, None], len(self.points)) / counts.clip(1)

    @cached_property
    def _averaging(self) -> csr_array:
        """The matrix that takes the mean of each vertex's value and those of its neighbours."""
        size = len(self.points)
        first, second = self.edges.T
        upper = coo_array((np.ones(len(first)), (first, second)), shape=(size, size))
        adjacent = csr_array(upper + upper.T + diags_array(np.ones(size)))
        return csr_array(diags_array(1 / adjacent.sum(axis=1)) @ adjacent)

    def smoothed(self, values: np.ndarray, passes: int) -> np.ndarray:
        """Laplacian smoothing: each pass replaces a vertex's value by its mean with those of its neighbours."""
        for _ in range(passes):
            values = self._averaging @ values
        return values

    def dilated(self, values: np.ndarray, passes: int) -> np.ndarray:
        """Dilation: each pass gives a vertex the largest value among its own and its neighbours'."""
        first, second = self.edges.T
        for _ in range(passes):
            before = values
            values = values.copy()
            np.maximum.at(values, first, before[second])
            np.maximum.at(values, second, before[first])
        return values

    @cached_property
    def hinges(self) -> Hinges:
        """The vertices (2D) or edges (3D) at which exactly two facets meet, with their angles in radians."""
        sides = faces(self.facets, self.dim - 1)
        if self._paired_sides is None:
            self._paired_sides = neighbours(sides)[0]
        pairs = self._paired_sides
        # The sides of a simplex come in the reverse order of the vertices that they leave out.
        conormals = unit(self.hat_gradients[:, ::-1].reshape(-1, self.dim))[pairs]
        owners = pairs // self.dim
        sines = -(self.normals[owners[:, 0]] * conormals[:, 1]).sum(axis=1)
        cosines = -(conormals[:, 0] * conormals[:, 1]).sum(axis=1)
        return Hinges(sides[pairs[:, 0]], owners, np.arctan2(sines, cosines), conormals)

    @cached_property
    def _tree(self) -> "cKDTree":
        return search_tree(self.centres)

    def nearest(self, x: np.ndarray) -> SurfacePoints:
        """The nearest point of the surface to each row of x, with a signed distance that is negative inside.

        Facets that share that point are equally near, and the one that faces x most squarely tells the side.
        """
        count = min(CANDIDATES, len(self.facets))
        candidates = self._tree.query(x, k=list(range(1, count + 1)))[1].ravel()
        repeated = np.repeat(x, count, axis=0)
        corners = self.points[self.facets[candidates]]
        weights = _nearest_in_simplex(corners, self.hat_gradients[candidates], repeated)
        offsets = repeated - np.einsum("nk,nki->ni", weights, corners)
        distances = np.linalg.norm(offsets, axis=1)
        heights = (offsets * self.normals[candidates]).sum(axis=1)
        scores = (distances - 1e-6 * np.abs(heights)).reshape(-1, count)
        best = np.arange(len(x)) * count + scores.argmin(axis=1)
        return SurfacePoints(candidates[best], weights[best], np.copysign(distances[best], heights[best]))

    def cast(self, origins: np.ndarray, directions: np.ndarray, reach: float, facing: float) -> SurfacePoints:
        """Find where rays first meet a facet whose normal n has (n · direction) / `facing` > 1.

        So a positive `facing` is the least cosine at which a ray leaves the body, and a negative one selects rays that
        enter it. A ray that meets no such facet within `reach` gets the facet −1 and that distance.
        """
        rays, facets = self._near_rays(origins, directions, reach)
        cosines = (self.normals[facets] * directions[rays]).sum(axis=1)
        faces_right = cosines / facing > 1
        rays = rays[faces_right]
        facets = facets[faces_right]
        cosines = cosines[faces_right]
        arms = self.points[self.facets[facets, 0]] - origins[rays]
        distances = (arms * self.normals[facets]).sum(axis=1) / cosines
        weights = np.einsum("nki,ni->nk", self.hat_gradients[facets], distances[:, None] * directions[rays] - arms)
        weights[:, 0] += 1
        hits = np.flatnonzero((weights.min(axis=1) > -1e-9) & (distances > 1e-9 * reach) & (distances < reach))
        hits = hits[np.argsort(distances[hits], kind="stable")]
        hit_rays, first_hits = np.unique(rays[hits], return_index=True)
        contacts = SurfacePoints(
            np.full(len(origins), -1), np.zeros(origins.shape), np.full(len(origins), float(reach))
        )
        contacts.facets[hit_rays] = facets[hits[first_hits]]
        contacts.weights[hit_rays] = weights[hits[first_hits]]
        contacts.distances[hit_rays] = distances[hits[first_hits]]
        return contacts

    def _near_rays(self, origins: np.ndarray, directions: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray]:
        """Candidate pairs of a ray and a facet, as two arrays of indices, which include all that intersect.

        Each ray is sampled at regular intervals, and is paired with the facets that are near one of its samples.
        """
        radii = np.linalg.norm(self.points[self.facets] - self.centres[:, None], axis=2).max(axis=1)
        samples_per_ray = int(np.clip(np.ceil(reach / (2 * np.median(radii))), 1, 32))
        spacing = reach / samples_per_ray
        along = (np.arange(samples_per_ray) + 0.5) * spacing
        samples = origins[:, None] + along[:, None] * directions[:, None]
        samples_near_facet = search_tree(samples.reshape(-1, self.dim)).query_ball_point(
            self.centres, radii + spacing / 2
        )
        counts = [len(near) for near in samples_near_facet]
        rays = (
            np.fromiter(itertools.chain.from_iterable(samples_near_facet), dtype=np.int64, count=sum(counts))
            // samples_per_ray
        )
        return rays, np.repeat(np.arange(len(self.facets)), counts)


def is_contact(mesh: MeshArrays, skin: np.ndarray) -> np.ndarray:
    """Whether each of the boundary facets `skin` lies against another body of the mesh, as at a tie.

    Such a facet is not exposed: a point just outside it lies in a cell.
    """
    if pieces(mesh.cells).max() == 0:
        return np.zeros(len(skin), dtype=bool)
    surface = Surface(mesh.points, skin)
    beyond = surface.centres + TOUCHING * surface.areas[:, None] ** (1 / (mesh.dim - 1)) * surface.normals
    _, barycentric = mesh.locate(beyond)
    return barycentric.min(axis=1) > -1e-9


def _nearest_in_simplex(corners: np.ndarray, gradients: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The barycentric coordinates of the point of each segment or triangle that is nearest to its x."""
    weights = np.einsum("nki,ni->nk", gradients, x - corners[:, 0])
    weights[:, 0] += 1
    # Where the orthogonal projection falls outside the simplex, the nearest point lies on one of its edges.
    outside = np.flatnonzero(weights.min(axis=1) < 0)
    corners = corners[outside]
    x = x[outside]
    least = np.full(len(outside), np.inf)
    for first, second in itertools.combinations(range(corners.shape[1]), 2):
        edge = corners[:, second] - corners[:, first]
        arm = x - corners[:, first]
        fraction = ((arm * edge).sum(axis=1) / (edge**2).sum(axis=1)).clip(0, 1)
        squared = ((arm - fraction[:, None] * edge) ** 2).sum(axis=1)
        nearer = squared < least
        least[nearer] = squared[nearer]
        weights[outside[nearer]] = 0
        weights[outside[nearer], first] = 1 - fraction[nearer]
        weights[outside[nearer], second] = fraction[nearer]
    return weights
