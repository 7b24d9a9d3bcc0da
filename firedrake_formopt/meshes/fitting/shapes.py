"""The `Shape` of the moving-mesh stage: a body-fitted mesh whose free boundary moves, and its link to the design space.

Its facets are FREE, and may move, or are WALLs, which have a support, a load or another material beside them. If the
mesh has both phases, the cells of {φ > 0} are marked SECOND, and the FREE facets are the interior ones between the
phases. Remeshing must preserve the outline of each label, so the mesh has only those that its model needs. `shape_in`
finds the design space's other tags again by position, and `level_set_of` converts a shape back into a level set φ.

`space` is the design space's mesh, and a tag numbers a part of its boundary or a region. In a `Labelled` mesh, a key is
any mark, such as FREE or a tag. A kind is a set of keys, and the label of a simplex is the number of its kind. In the
methods of `Labelled`, dimension -1 means the cells and -2 the facets. `arrays_of` converts labels into tags, and gives
the facets marked CUT a new tag, that of the interface between material and void.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...algebra.batches import batches
from ...geometry.arrays import MeshArrays, search_tree
from ...geometry.cut import interface_name
from ...geometry.simplices import faces, find, measures, neighbours
from ...geometry.surfaces import Surface, is_contact
from .fitted import arrays_of, labelled
from .labelled import CUT, FREE, SECOND, WALL, Labelled

ON_WALL = 0.01  # a facet lies on the design space's boundary if it is within this fraction of its own size from it


@dataclass(frozen=True)
class Shape:
    """A body-fitted mesh in two forms: `labelled` for remeshing, and `mesh` for the solver.

    `mesh` has the same points and cells, with the design space's tags, and the `interface_tags` on the free boundary.
    If the model cannot be set up on another mesh, the user's own mesh is moved and never remeshed. `origin` then has
    the original positions of its vertices, and is otherwise None.
    """

    labelled: Labelled
    mesh: MeshArrays
    interface_tags: tuple[int, ...] = ()
    origin: np.ndarray | None = None

    @classmethod
    def named(cls, part: Labelled, with_tags: Labelled, space: MeshArrays) -> "Shape":
        """The shape of `part`, whose tags come from `with_tags`, the same mesh with further labels."""
        mesh = arrays_of(with_tags, space)
        tag = interface_name(space)[1]
        return cls(part, mesh, (tag,) if tag in mesh.facets or tag in mesh.inner_facets else ())

    @property
    def points(self) -> np.ndarray:
        return self.labelled.points

    @cached_property
    def material(self) -> "Shape":
        """The shape without its second phase, if it has one."""
        first = ~self.labelled.has(SECOND, -1)
        if first.all():
            return self
        mesh = arrays_of(labelled(self.mesh, {}).keeping(-1, first).pruned(), self.mesh)
        return Shape(self.labelled.first_phase().pruned(), replace(mesh, names=self.mesh.names), self.interface_tags)

    def signs(self) -> np.ndarray:
        """The sign of φ at each vertex: -1 in the material, 1 in a second phase, and 0 between the two."""
        part = self.labelled
        signs = np.zeros(len(part.points))
        signs[np.unique(part.of(SECOND, -1))] += 1
        signs[np.unique(part.first_phase().cells)] -= 1
        return signs

    def moved(self, points: np.ndarray) -> "Shape":
        """The same shape with its vertices at `points`."""
        return replace(self, labelled=replace(self.labelled, points=points), mesh=replace(self.mesh, points=points))


def with_keys(part: Labelled, kept: Callable[[Hashable], bool]) -> Labelled:
    """The mesh with only the keys that `kept` accepts, and without the vertices, edges and facets left with none."""
    reduced = [frozenset(filter(kept, kind)) for kind in part.kinds]
    kinds = tuple(dict.fromkeys([frozenset(), *reduced]))
    numbers = np.array([kinds.index(kind) for kind in reduced])
    part = replace(part, kinds=kinds, labels=tuple(numbers[labels] for labels in part.labels))
    for k in range(part.dim):
        part = part.keeping(k, part.labels[k] > 0)
    return part


def with_labels_continued(part: Labelled, key: Hashable) -> Labelled:
    """Give each boundary facet without a label that of the nearest facet which has this key."""
    boundary = part.boundary_facets()
    known = np.flatnonzero(part.has(key, -2))
    unlabelled = boundary[find(boundary, part.rows[-2]) < 0]
    tree = search_tree(part.points[part.rows[-2][known]].mean(axis=1))
    labels = part.labels[-2][known[tree.query(part.points[unlabelled].mean(axis=1))[1]]]
    return part.with_rows(-2, np.concatenate([part.rows[-2], unlabelled]), np.concatenate([part.labels[-2], labels]))


def with_free_boundary(part: Labelled, free: np.ndarray | None = None) -> Labelled:
    """Label the `free` facets FREE, and as WALL all others that are on the boundary, labelled or between regions.

    By default the free facets are those on the boundary without a label.
    """
    boundary = part.boundary_facets()
    if free is None:
        free = boundary[find(boundary, part.rows[-2]) < 0]
    sides = faces(part.cells, part.dim)
    pairs = neighbours(sides)[0]
    left, right = part.labels[-1][pairs // (part.dim + 1)].T
    walls = np.concatenate([boundary, part.rows[-2], sides[pairs[left != right, 0]]])
    return part.marked(-2, {FREE: free, WALL: walls[find(walls, free) < 0]})


def between_phases(part: Labelled) -> np.ndarray:
    """The unlabelled facets at which the phase changes, and no other key of the cells does."""
    sides = faces(part.cells, part.dim)
    pairs = neighbours(sides)[0]
    cells = pairs // (part.dim + 1)
    phases = part.has(SECOND, -1)[cells]
    other_labels = with_keys(part, lambda key: key != SECOND).labels[-1][cells]
    interface = sides[pairs[(phases[:, 0] != phases[:, 1]) & (other_labels[:, 0] == other_labels[:, 1]), 0]]
    return interface[find(interface, part.rows[-2]) < 0]


def _against_walls(part: Labelled, space: MeshArrays) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Compare the mesh's boundary with the design space's.

    Return the mesh's boundary facets, a mask of those that lie on the design space's boundary or are not FREE, and the
    design space's nearest facet to each.
    """
    boundary = part.boundary_facets()
    walls = Surface(space.points, space.boundary_facets())
    vertices, corners = np.unique(boundary, return_inverse=True)
    gaps = np.abs(walls.nearest(part.points[vertices]).distances)[corners.reshape(boundary.shape)].max(axis=1)
    at_centres = walls.nearest(part.points[boundary].mean(axis=1))
    sizes = measures(part.points, boundary) ** (1 / (part.dim - 1))
    # On a curved wall, the centre of a facet is farther off than its vertices.
    near = np.maximum(gaps, np.abs(at_centres.distances) / 5) < ON_WALL * sizes
    return boundary, near | (find(boundary, part.of(FREE, -2)) < 0), walls.facets[at_centres.facets]


def level_set_of(shape: Shape, space: MeshArrays, x: np.ndarray | None = None) -> np.ndarray:
    """The level set of a shape, at the points x or else at the design space's vertices.

    It is the signed distance, negative in the material, to the part of the boundary that lies within the design space.
    """
    x = space.points if x is None else x
    shape = shape.material
    boundary, on_wall, _ = _against_walls(shape.labelled, space)
    size = float(np.median(measures(shape.points, boundary))) ** (1 / (space.dim - 1))
    # Facets that lie against another body of the mesh, as at a tie, are no boundary of the material.
    is_outer = ~is_contact(shape.mesh, boundary)
    boundary = boundary[is_outer]
    on_wall = on_wall[is_outer]
    if on_wall.all():
        return np.full(len(x), -np.ptp(space.points, axis=0).max())
    interface = Surface(shape.points, boundary[~on_wall])
    whole = Surface(shape.points, boundary)
    values = np.zeros(len(x))
    for batch in batches(len(x)):
        distances = np.abs(interface.nearest(x[batch]).distances)
        nearest = whole.nearest(x[batch])
        # The sign comes from the whole boundary. A point just beyond a wall counts as inside, since the two meshes
        # approximate a curved wall differently.
        inside = nearest.distances < np.where(on_wall[nearest.facets], 5 * ON_WALL * size, 0)
        values[batch] = np.where(inside, -distances, distances)
    return values


def shape_in(part: Labelled, space: MeshArrays) -> Shape:
    """The shape of `part`, with the tags and regions of the design space that it lies in, found by position.

    Free facets on the design space's boundary do not belong to the interface.
    """
    boundary, on_wall, nearest = _against_walls(part, space)
    tags = {("tag", tag): boundary[on_wall & (find(nearest, rows) >= 0)] for tag, rows in space.facets.items()}
    known = [key for key in tags if part.has(key, -2).any()]
    free = part.of(FREE, -2)
    named = part.marked(-2, {CUT: free[find(free, boundary[on_wall]) < 0]})
    named = named.marked(-2, {key: rows for key, rows in tags.items() if key not in known})
    lost = [tag for tag in space.regions if not part.has(("region", tag), -1).any()]
    if lost:
        centres = part.points[part.cells].mean(axis=1)
        origins = space.locate(centres)[0]
        for tag in lost:
            named = named.marked(-1, {("region", tag): np.flatnonzero(np.isin(origins, space.regions[tag]))})
    return Shape.named(part, named, space)


def shape_alone(part: Labelled, first: MeshArrays) -> Shape:
    """The shape of a mesh without a design space, which has kept all tags of its `first` mesh.

    All free facets are the interface.
    """
    return Shape.named(part, part.marked(-2, {CUT: part.of(FREE, -2)}), first)
