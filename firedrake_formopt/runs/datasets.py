"""Arrays, meshes and fields in an HDF5 file, as the formats 2 and 3 both have them."""

from collections.abc import Mapping

import h5py
import numpy as np

from ..geometry.arrays import MeshArrays
from ..optimizers.method import Json
from .compression import Compressed, compressed
from .stored import CompressedField, Field, Nodes


class Writer:
    """An array that is given twice is stored once, under both names."""

    def __init__(self, file: h5py.File) -> None:
        self._file = file
        self._written: dict[int, tuple[object, h5py.Dataset]] = {}  # with the array, so that its id stays taken
        self._node_groups: dict[int, str] = {}

    def array(self, path: str, array: np.ndarray | Compressed | None) -> None:
        if array is None:
            return
        if id(array) in self._written:
            self._file[path] = self._written[id(array)][1]
        elif isinstance(array, Compressed):
            self._written[id(array)] = array, array.write(self._file, path)
        else:
            data = array.astype(np.int32, copy=False) if array.dtype.kind == "i" else array
            self._written[id(array)] = array, compressed(data).write(self._file, path)

    def mesh(self, prefix: str, mesh: MeshArrays) -> Json:
        """Returns the names of its tags, for the record. The `prefix` ends in what separates the parts of a name."""
        self.array(f"{prefix}points", mesh.points)
        self.array(f"{prefix}cells", mesh.cells)
        self.array(f"{prefix}twins", mesh.twins)
        for kind, tagged in (("facets", mesh.facets), ("inner_facets", mesh.inner_facets), ("regions", mesh.regions)):
            for tag, rows in tagged.items():
                self.array(f"{prefix}{kind}{prefix[-1]}{tag}", rows)
        return {"boundaries": mesh.names, "regions": mesh.region_names}

    def fields(self, group: str, fields: Mapping[str, Field | CompressedField]) -> None:
        for name, field in fields.items():
            if field.nodes and id(field.nodes) not in self._node_groups:
                place = self._node_groups[id(field.nodes)] = f"nodes/{len(self._node_groups)}"
                self.array(f"{place}/points", field.nodes.points)
                self.array(f"{place}/cells", field.nodes.cells)
            self.array(f"{group}/{name}", field.values)
            self._file[f"{group}/{name}"].attrs["nodes"] = np.bytes_(self._node_groups.get(id(field.nodes), "mesh"))


def nested(group: h5py.Group) -> Json:
    """Its datasets, with the dots in their names taken for groups."""
    tree: Json = {}
    for name, dataset in group.items():
        *branches, leaf = name.split(".")
        place = tree
        for branch in branches:
            place = place.setdefault(branch, {})
        place[leaf] = dataset
    return tree


def optional(group: h5py.Group, name: str) -> np.ndarray | None:
    return group[name][()] if name in group else None


def read_mesh(group: h5py.Group, names: Json) -> MeshArrays:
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
        twins=optional(group, "twins"),
    )


def read_fields(file: h5py.File) -> tuple[dict[str, Field], dict[str, Field]]:
    """Those of the last design, and those of the best."""
    places: dict[str, Nodes | None] = {"mesh": None}
    for key, group in file.get("nodes", {}).items():
        places[f"nodes/{key}"] = Nodes(group["points"][()], group["cells"][()])

    def fields(group: str) -> dict[str, Field]:
        return {name: Field(data[()], places[data.attrs["nodes"].decode()]) for name, data in file[group].items()}

    return fields("last"), fields("best")
