"""Writing and reading arrays, meshes and nodal fields in a checkpoint's HDF5 file, for the formats 2 and 3.

The groups "last" and "best" hold the fields of the last and of the best design. Each field's attribute "nodes" says
where its values lie: at the mesh's vertices ("mesh"), or at the nodes in a group "nodes/K".
"""

from collections.abc import Mapping

import h5py
import numpy as np

from ..geometry.arrays import MeshArrays
from ..optimizers.method import Json
from .compression import Compressed, compressed
from .stored import CompressedField, Field, Nodes


class Writer:
    """Writes compressed datasets. An array object that is given twice is stored once, under both names."""

    def __init__(self, file: h5py.File) -> None:
        self._file = file
        self._written: dict[int, tuple[object, h5py.Dataset]] = {}  # with the array, so that its id stays taken
        self._node_groups: dict[int, str] = {}

    def array(self, path: str, array: np.ndarray | Compressed | None) -> None:
        """Write an array, with signed integers as 32-bit ones unless it is compressed already. None is skipped."""
        if array is None:
            return
        if id(array) in self._written:
            self._file[path] = self._written[id(array)][1]
        elif isinstance(array, Compressed):
            self._written[id(array)] = array, array.write(self._file, path)
        else:
            data = array.astype(np.int32, copy=False) if array.dtype.kind == "i" else array
            if data.size > len(data) ** 2:  # `compressed` makes a chunk of each column, and these would be tiny
                dataset = self._file.create_dataset(path, data=data, compression="gzip", shuffle=True)
            else:
                dataset = compressed(data).write(self._file, path)
            self._written[id(array)] = array, dataset

    def mesh(self, prefix: str, mesh: MeshArrays) -> Json:
        """Write a mesh's arrays, and return the names of its tags for the JSON record.

        The last character of `prefix`, "/" or ".", also separates the further parts of each dataset's name.
        """
        self.array(f"{prefix}points", mesh.points)
        self.array(f"{prefix}cells", mesh.cells)
        self.array(f"{prefix}twins", mesh.periodic_nodes)
        for kind, tagged in (("facets", mesh.facets), ("inner_facets", mesh.inner_facets), ("regions", mesh.regions)):
            for tag, rows in tagged.items():
                self.array(f"{prefix}{kind}{prefix[-1]}{tag}", rows)
        return {"boundaries": mesh.names, "regions": mesh.region_names}

    def fields(self, group: str, fields: Mapping[str, Field | CompressedField]) -> None:
        """Write fields into a group. Nodes that several fields share are written once."""
        for name, field in fields.items():
            if field.nodes and id(field.nodes) not in self._node_groups:
                node_group = f"nodes/{len(self._node_groups)}"
                self._node_groups[id(field.nodes)] = node_group
                self.array(f"{node_group}/points", field.nodes.points)
                self.array(f"{node_group}/cells", field.nodes.cells)
            self.array(f"{group}/{name}", field.values)
            self._file[f"{group}/{name}"].attrs["nodes"] = np.bytes_(self._node_groups.get(id(field.nodes), "mesh"))


def nested(group: h5py.Group) -> Json:
    """Arrange a group's datasets in nested dictionaries, so that the dataset "a.b" is at ["a"]["b"]."""
    tree: Json = {}
    for name, dataset in group.items():
        *branches, leaf = name.split(".")
        subtree = tree
        for branch in branches:
            subtree = subtree.setdefault(branch, {})
        subtree[leaf] = dataset
    return tree


def optional(group: h5py.Group, name: str) -> np.ndarray | None:
    """Read a dataset of a group, or return None if there is none of that name."""
    return group[name][()] if name in group else None


def read_mesh(group: h5py.Group, names: Json) -> MeshArrays:
    """Read a mesh that `Writer.mesh` wrote. `names` is the part of the record that it returned."""

    def tagged(kind: str) -> dict[int, np.ndarray]:
        return {int(tag): rows[()] for tag, rows in group.get(kind, {}).items()}

    return MeshArrays(
        points=group["points"][()],
        cells=group["cells"][()],
        facets=tagged("facets"),
        names=names["boundaries"],
        regions=tagged("regions"),
        inner_facets=tagged("inner_facets"),
        region_names=names["regions"],
        periodic_nodes=optional(group, "twins"),
    )


def read_fields(file: h5py.File) -> tuple[dict[str, Field], dict[str, Field]]:
    """Read the fields of the last design and the fields of the best design, each by name."""
    node_sets: dict[str, Nodes | None] = {"mesh": None}
    for key, group in file.get("nodes", {}).items():
        node_sets[f"nodes/{key}"] = Nodes(group["points"][()], group["cells"][()])

    def fields(group: str) -> dict[str, Field]:
        return {name: Field(data[()], node_sets[data.attrs["nodes"].decode()]) for name, data in file[group].items()}

    return fields("last"), fields("best")
