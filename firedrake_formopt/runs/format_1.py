"""The reader of checkpoint format 1, whose files are Firedrake's CheckpointFiles.

They are read as plain HDF5. Firedrake's own reader unpickles an index of names and evaluates each element's text, so it
would run code from the file. Neither is needed here.

The mesh is a PETSc DMPlex: each entity of dimension d lists its sides, its cone, among the entities of dimension d − 1.
A section says where the values of each entity lie in a function's vector.
"""

import pickletools
import re

import FIAT
import h5py
import numpy as np

from ..geometry.arrays import MeshArrays
from ..geometry.boundaries import WHOLE
from ..geometry.cut import oriented
from ..optimizers.method import Json
from .stored import Checkpoint, Field, Nodes, require

# The `repr` of a scalar, vector or tensor Lagrange element, and the only classes that it may call.
_ELEMENT = re.compile(r"(\w+Element\()?FiniteElement\('Lagrange', \w+, (?P<degree>\d\d?)(, [^_]*)?\)[^_]*")
_CLASSES = {"FiniteElement", "VectorElement", "TensorElement"}
# The pickle opcodes that suffice for a dictionary of strings. None of them can run code.
_DICTIONARY_OF_STRINGS = re.compile(
    r"PROTO|FRAME|STOP|MARK|MEMOIZE|EMPTY_DICT|SETITEMS?|(LONG_)?BIN(GET|PUT)|(SHORT_)?BINUNICODE"
)


def decode(file: h5py.File, record: Json) -> Checkpoint:
    """Read a checkpoint of format 1, given its file and its JSON record.

    The file numbers its fields, and they get these names in order: "phi" for the level set, "method_momentum" if the
    run used the null-space method, and "lagrange_0", "lagrange_1", ... for those subfunctions of nonlinear states that
    lie in Lagrange spaces. The format has no separate best design, so the last φ serves as that too.
    """
    (topology,) = (group for group in file["topologies"].values() if "firedrake_meshes" in group)
    geometry = topology["firedrake_meshes"][record["mesh"]]
    for group in (file["topologies"], geometry):
        _require_only_names(group)
    _degree(geometry.attrs["firedrake_coordinate_element_repr"])  # only to validate the text
    plex = _Plex(topology)
    points = plex.values(geometry.attrs["firedrake_coordinates"], 1)
    require(points is not None, "its coordinates do not fit its mesh")
    assert points is not None
    mesh = MeshArrays(points, plex.vertices[-1], names=record["boundaries"], regions=plex.label("Cell Sets", 0))
    is_inner = np.bincount(plex.cones[-1].ravel()) == 2  # an interior facet is a side of two cells
    for tag, facets in plex.label("Face Sets", 1).items():
        for kind, chosen in ((mesh.facets, facets[~is_inner[facets]]), (mesh.inner_facets, facets[is_inner[facets]])):
            if len(chosen) and tag != WHOLE:  # that is the library's internal tag for the whole boundary
                kind[tag] = plex.vertices[-2][chosen]
    elements = {
        name: space.attrs["firedrake_ufl_element_repr"]
        for space in geometry["firedrake_function_spaces"].values()
        for name in space["firedrake_functions"]
    }
    named = ["phi", "method_momentum"] if record["identity"]["method"] == "nullspace" else ["phi"]
    fields = {}
    for k in range(record["fields"]):
        name = f"field_{k}" if k else "phi"
        degree = _degree(elements[name])
        if (values := plex.values(name, degree)) is not None:
            field = Field(values[:, 0] if values.shape[1] == 1 else values, plex.nodes(points, degree))
            fields[named[k] if k < len(named) else f"lagrange_{k - len(named)}"] = field
    return Checkpoint(record, oriented(mesh), fields, {"phi": fields["phi"]})


def _require_only_names(group: h5py.Group) -> None:
    """Refuse a group whose pickled index holds more than strings. The index is unused, but this shows tampering."""
    for value in group.attrs.values():
        if not isinstance(value, np.void):
            continue
        for code, *_ in pickletools.genops(value.tobytes()):
            require(_DICTIONARY_OF_STRINGS.fullmatch(code.name), "its index of names holds code")


def _degree(element: str) -> int:
    """Parse the degree from the `repr` of a Lagrange element, and refuse any other text."""
    match = _ELEMENT.fullmatch(element)
    require(match and set(re.findall(r"(?<!['\w])(\w+)\(", element)) <= _CLASSES, "one of its elements holds code")
    assert match
    return int(match["degree"])


class _Plex:
    """A stored DMPlex of simplices.

    `cones[d - 1]` has a row for each entity of dimension d with the indices of its sides, and `vertices[d]` a row with
    the indices of its vertices. So `vertices[-1]` are the cells and `vertices[-2]` the facets.
    """

    def __init__(self, group: h5py.Group) -> None:
        self._group = group
        strata = group["topology/strata"]
        self._dim = len(strata) - 1
        self._sizes = [len(strata[f"{d}/cone_sizes"]) for d in range(len(strata))]
        # Labels and sections number the entities of all dimensions together, one dimension after another.
        order = group["topology/permutation"][()].ravel().tolist()
        self._first = {d: sum(self._sizes[e] for e in order[:k]) for k, d in enumerate(order)}
        self.cones = [strata[f"{d}/cones"][()].reshape(-1, d + 1) for d in range(1, len(strata))]
        self.vertices = [np.arange(self._sizes[0], dtype=np.int32)[:, None], self.cones[0]]
        for cone in self.cones[1:]:  # Firedrake's vertex k of an entity is opposite its side k
            sides = self.vertices[-1]
            # Let s_k be the sum of the vertex indices of side k. Each vertex of a d-simplex lies on d of its sides, so
            # the sum of all its vertex indices is (Σ_j s_j)/d, and the vertex opposite side k is (Σ_j s_j)/d − s_k.
            sums = sides.sum(axis=1)[cone]
            self.vertices.append((sums.sum(axis=1, keepdims=True) // sides.shape[1] - sums).astype(np.int32))

    def _among(self, numbers: np.ndarray, d: int) -> np.ndarray:
        """The mask of those DMPlex point numbers that are entities of dimension `d`."""
        return (numbers >= self._first[d]) & (numbers < self._first[d] + self._sizes[d])

    def label(self, name: str, codimension: int) -> dict[int, np.ndarray]:
        """Map each tag of a DMPlex label to the indices of its entities: cells for codimension 0, facets for 1."""
        d = self._dim - codimension
        tagged = {int(tag): part["indices"][()].ravel() for tag, part in self._group.get(f"labels/{name}", {}).items()}
        return {tag: np.unique(rows[self._among(rows, d)]) - self._first[d] for tag, rows in sorted(tagged.items())}

    def _weights(self, degree: int) -> list[np.ndarray]:
        """The barycentric coordinates of the Lagrange nodes inside an entity, as an array for each dimension."""
        inside = [
            np.reshape(FIAT.ufc_simplex(d).make_points(d, 0, degree, variant="gll"), (-1, d))
            for d in range(1, self._dim + 1)
        ]
        return [np.ones((1, 1)), *(np.column_stack([1 - x.sum(axis=1), x]) for x in inside)]

    def values(self, name: str, degree: int) -> np.ndarray | None:
        """Read a Lagrange function as an array (nodes, components), ordered by dimension and entity.

        Returns None for macro elements, which have other nodes.
        """
        (layout,) = (dm for key, dm in self._group["dms"].items() if key != "coordinateDM" and name in dm["vecs"])
        # Entry i of the section belongs to the DMPlex point numbers[i], and has counts[i] values from offsets[i] on.
        numbers = layout["order"][()].ravel()
        counts = layout["section/atlasDof"][()].ravel()
        offsets = layout["section/atlasOff"][()].ravel()
        vector = layout["vecs"][name][name][()].ravel()
        components = int(counts[self._among(numbers, 0)][0])
        rows = []
        for d, weights in enumerate(self._weights(degree)):
            chosen = np.flatnonzero(self._among(numbers, d))
            chosen = chosen[np.argsort(numbers[chosen])]
            if (counts[chosen] != len(weights) * components).any():
                return None
            rows.append(vector[offsets[chosen, None] + np.arange(len(weights) * components)].reshape(-1, components))
        return np.concatenate(rows)

    def nodes(self, points: np.ndarray, degree: int) -> Nodes | None:
        """The Lagrange nodes in the order of `values`, given the vertices' coordinates. None for degree 1."""
        if degree == 1:
            return None
        # In the end, closure[d] has a row for each cell with the indices of its entities of dimension d.
        closure = [np.arange(self._sizes[-1])[:, None]]
        for cone in reversed(self.cones):  # a side is listed by every entity that it bounds, and is wanted once
            listed = np.sort(cone[closure[0]].reshape(len(closure[0]), -1), axis=1)
            closure.insert(0, listed[np.diff(listed, prepend=-1) > 0].reshape(len(listed), -1))
        positions: list[np.ndarray] = []
        cells = []
        for weights, vertices, entities in zip(self._weights(degree), self.vertices, closure, strict=True):
            # Node j of entity e has the number (nodes of lower dimensions) + e · (nodes in an entity) + j.
            numbers = sum(map(len, positions)) + entities[:, :, None] * len(weights) + np.arange(len(weights))
            cells.append(numbers.reshape(len(entities), entities.shape[1] * len(weights)))
            positions.append(np.einsum("nk,ekx->enx", weights, points[vertices]).reshape(-1, self._dim))
        return Nodes(np.concatenate(positions), np.concatenate(cells, axis=1))
