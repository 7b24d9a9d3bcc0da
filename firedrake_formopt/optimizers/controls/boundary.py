"""The free boundary of a body-fitted mesh, with the direction in which each of its vertices moves.

The moving-mesh stage has one variable d for each vertex of the free facets: its outward normal displacement. Walls are
facets that lie on the design space's boundary, on its regions' borders or on its tagged facets. `MeshControl` builds a
`Boundary` for each iteration. Every rank has the whole mesh, and nothing here is collective.

`part` is a mesh whose simplices carry labels, which are sets of keys. `part.rows[k]` has the vertices of its labelled
simplices of dimension k, and `part.of(key, k)` of those with that key. k = −1 means the cells, and −2 the facets.
`SurfacePoints` are points of a surface, each given by a facet, barycentric `weights` and a distance.
"""

from collections.abc import Collection, Hashable
from functools import cached_property

import numpy as np
from scipy.sparse import coo_array, csr_array, diags_array

from ...geometry.simplices import faces, find, measures, neighbours, normals, summed, unit
from ...geometry.surfaces import Surface, SurfacePoints
from ...meshes.fitting.labelled import FREE, WALL, Labelled

SMOOTHING = 3  # passes over the directions, so that neighbours do not run into each other at a corner
OPPOSITE = 0.5  # the cosine by which a facet must face a ray, to be the other side of a member or of a gap
ONE_FACE = 0.03  # the wall facets at a vertex count as one plane if their normals spread by less, in square radians
SMOOTH = 0.99  # the cosine between the normals of a vertex and its facets, below which it is on an edge
LEAST_SLANT = 0.3  # the cosine to the normal, below which a vertex would only slide along the boundary


def _label_borders(part: Labelled) -> np.ndarray:
    """Return the ridges (edges in 3D, vertices in 2D) where walls with different labels meet.

    If a vertex slid there, one label would grow at the expense of the other.
    """
    walls = part.keeping(-2, part.has(WALL, -2))
    sides = faces(walls.rows[-2], part.dim - 1)
    pairs = neighbours(sides)[0]
    left, right = walls.labels[-2][pairs // part.dim].T
    return sides[pairs[left != right, 0]]


class Boundary:
    """The variables d move each of `vertices` along its direction, so that its facets move outwards by d.

    A vertex on a wall moves within that wall. It stays put, with the direction zero, if the wall has a `fixed` key.
    `surface` is the whole boundary of the material, and `free` the part of it that may move. Arrays have a row for each
    of `vertices`, unless they say otherwise.
    """

    def __init__(self, part: Labelled, fixed: Collection[Hashable]) -> None:
        self.part = part
        material = part.first_phase()
        self.volume = material.volume
        facets = material.boundary_facets()
        outer = part.boundary_facets()
        self.depth = self.volume / measures(part.points, facets).sum()  # half the thickness of a plate
        self.search_radius = 4 * self.depth  # the diameter of a disc or a rod; no thickness is measured beyond it
        self.of_material = slice(len(facets))  # the facets of `surface` that bound the material
        # Across a second phase, the walls are the other side of a gap.
        facets = np.concatenate([facets, outer[find(outer, facets) < 0, ::-1]])
        self.is_free = find(facets, part.of(FREE, -2)) >= 0
        self.surface = Surface(part.points, facets)
        self.free = Surface(part.points, facets[self.is_free])
        self.vertices = np.unique(self.free.facets)
        self.points = part.points[self.vertices]
        self.normals = self.free.vertex_normals[self.vertices]
        self.areas = self.free.vertex_areas[self.vertices]
        self.spacing = self.free.vertex_spacing[self.vertices]
        self.on_wall = np.isin(self.vertices, part.of(WALL, -2))
        self.is_smooth = self._mean_cosines(self.normals) > SMOOTH
        self.is_fixed = np.zeros(len(part.points), dtype=bool)  # for all points
        for key in fixed:
            self.is_fixed[part.of(key, -2)] = True
            self.is_fixed[part.of(key, -1)] = True
        self.directions = self._directions()

    def _directions(self) -> np.ndarray:
        """Return each vertex's displacement for d = 1: its smoothed normal, kept within its walls, or zero."""
        part = self.part
        wanted = unit(self.free.smoothed(self.free.vertex_normals, SMOOTHING))[self.vertices]
        folded = (wanted * self.normals).sum(axis=1) < LEAST_SLANT
        wanted[folded] = self.normals[folded]
        # Project onto the walls: keep the eigenvectors of Σ n nᵀ along which their normals n have almost no part.
        walls = part.of(WALL, -2)
        wall_normals = unit(normals(part.points, walls))
        moments = summed(walls, (wall_normals[:, :, None] * wall_normals[:, None, :])[:, None], len(part.points))[
            self.vertices
        ]
        spreads, axes = np.linalg.eigh(moments)
        tangents = axes * (spreads <= ONE_FACE * spreads[:, -1:])[:, None, :]
        directions = unit(np.einsum("nik,njk,nj->ni", tangents, tangents, wanted))
        immobile = [part.rows[k].ravel() for k in range(part.dim - 1)]  # labelled vertices and, in 3D, edges
        immobile.append(np.flatnonzero(self.is_fixed))
        immobile.append(_label_borders(part).ravel())
        slanted = (directions * self.normals).sum(axis=1) < LEAST_SLANT
        directions[np.isin(self.vertices, np.concatenate(immobile)) | slanted] = 0
        # Lengthen each direction so that the adjacent facets move by d. With unit vectors, an even retreat would
        # sharpen each corner into a spike.
        return directions / self._mean_cosines(directions).clip(LEAST_SLANT)[:, None]

    def _mean_cosines(self, vectors: np.ndarray) -> np.ndarray:
        """Return the area-weighted mean cosine between each vertex's unit vector and its facets' normals."""
        free = self.free
        cosines = np.einsum("fki,fi->fk", self.on_all_points(vectors)[free.facets], free.normals)
        sums = summed(free.facets, cosines * free.areas[:, None] / free.dim, len(free.points))
        return sums[self.vertices] / self.areas

    def on_all_points(self, values: np.ndarray, elsewhere: float = 0.0) -> np.ndarray:
        """Spread rows for `vertices` to rows for all points of the mesh, with `elsewhere` at the others."""
        result = np.full((len(self.part.points), *values.shape[1:]), elsewhere)
        result[self.vertices] = values
        return result

    def smoothed(self, values: np.ndarray, passes: int) -> np.ndarray:
        return self.free.smoothed(self.on_all_points(values), passes)[self.vertices]

    @cached_property
    def behind(self) -> SurfacePoints:
        """Where the inward normal of each vertex meets the other side of the material."""
        return self.surface.cast(self.points, -self.normals, self.search_radius, OPPOSITE)

    @cached_property
    def ahead(self) -> SurfacePoints:
        """Where the outward normal of each vertex meets the other side of the void."""
        return self.surface.cast(self.points, self.normals, self.search_radius, -OPPOSITE)

    @cached_property
    def thickness(self) -> np.ndarray:
        """The local thickness, as a harmonic mean over neighbours, so that a ray that misses hides no thin place."""
        return 1 / self.smoothed(1 / self.behind.distances, passes=2)

    def motion_along(self, vectors: np.ndarray) -> csr_array:
        """The matrix that takes d to each vertex's displacement along its vector."""
        return csr_array(diags_array((self.directions * vectors).sum(axis=1)))

    def combination(self, simplices: np.ndarray, weights: np.ndarray, vectors: np.ndarray) -> csr_array:
        """The matrix that takes d to Σ_k weights_k (vector · displacement of vertex k), with a row for each simplex.

        It equals `rules.interface.displacement_rows` times the matrix of the directions, but is built directly, without
        the intermediate that has a column for every coordinate of the mesh.
        """
        entries = weights * np.einsum("nki,ni->nk", self.on_all_points(self.directions)[simplices], vectors)
        rows = np.repeat(np.arange(len(simplices)), simplices.shape[1])
        columns = np.searchsorted(self.vertices, simplices.ravel()).clip(max=len(self.vertices) - 1)
        matrix = csr_array(coo_array((entries.ravel(), (rows, columns)), (len(simplices), len(self.vertices))))
        matrix.eliminate_zeros()
        return matrix

    def outward_motion(self, contacts: SurfacePoints) -> csr_array:
        """The matrix that takes d to the normal displacement of `surface` at each contact."""
        return self.combination(
            self.surface.facets[contacts.facets], contacts.weights, self.surface.normals[contacts.facets]
        )
