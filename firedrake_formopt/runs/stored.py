"""What a checkpoint holds, whatever its format, and the care with which its file is read."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import h5py
import numpy as np

from ..designs.design import Design
from ..designs.records import Fitting
from ..geometry.arrays import MeshArrays
from ..meshes.fitting.shapes import Shape, level_set_of
from ..optimizers.method import Json
from ..optimizers.moving.memory import Memory
from ..optimizers.stage import Record
from .compression import Compressed

_DEFLATE_AT_MOST = 1100  # times smaller than its data


@dataclass
class Nodes:
    """Where the values of a field are. Row k of `cells` lists the nodes of the mesh's cell k, in any order."""

    points: np.ndarray
    cells: np.ndarray


@dataclass
class Field:
    """A row of values for each node. Without `nodes` they are the mesh's vertices; a constant has a single row."""

    values: np.ndarray
    nodes: Nodes | None = None


@dataclass
class CompressedField:
    """A `Field` on its way into a file."""

    values: Compressed
    nodes: Nodes | None = None


@dataclass
class MovingState:
    """A moving-mesh stage, whose `first` design has that iteration."""

    first: int
    best_iteration: int
    last: Shape
    best: Shape
    memory: Memory


@dataclass
class Checkpoint:
    """With `moving`, the fields and the record's `state` are those with which the level-set stage ended.

    A running stage leaves `last` and `best` empty, and gives the fields of those two groups as `compressed`.
    """

    record: Json
    mesh: MeshArrays
    last: dict[str, Field]
    best: dict[str, Field]
    fitting: Fitting | None = None
    moving: MovingState | None = None
    compressed: dict[str, dict[str, CompressedField]] = field(default_factory=dict)

    def design(self) -> Design:
        cut_cells = self.record["identity"].get("method") != "ppl"
        marks = self.record["marks"]
        if not self.moving:
            return Design(self.mesh, self.best["phi"].values, marks, cut_cells, self.fitting)
        shape = self.moving.best
        solution = self.fitting.solution if self.fitting else None
        if self.moving.first == 0:
            shape = replace(shape, mesh=replace(shape.mesh, source=self.mesh.source))
            return Design.of_shape(shape, marks, solution)
        phi = level_set_of(shape, self.mesh)
        return Design(self.mesh, phi, marks, cut_cells, Fitting(phi.copy(), shape.material.mesh, solution, shape))


def stored_history(history: Sequence[Record]) -> list[Json]:
    return [
        {
            "iteration": record.iteration,
            "cost": record.cost,
            "constraints": record.constraints,
            "seconds": record.seconds,
            "details": record.details,
        }
        for record in history
    ]


def require(condition: object, otherwise: str) -> None:
    if not condition:
        raise ValueError(otherwise)


def require_self_contained(file: h5py.File) -> None:
    """HDF5 can take data from other files in three ways, and load a library to decode them."""
    links: list[tuple[str, Any]] = []
    file.visititems_links(lambda name, link: links.append((name, link)))
    for name, link in links:
        require(isinstance(link, h5py.HardLink), f"{name} is a link")
        if isinstance(item := file[name], h5py.Dataset):
            layout = item.id.get_create_plist()
            require(not item.is_virtual and not layout.get_external_count(), f"{name} lies in another file")
            filters = {layout.get_filter(k)[0] for k in range(layout.get_nfilters())}
            require(filters <= {h5py.h5z.FILTER_DEFLATE, h5py.h5z.FILTER_SHUFFLE}, f"{name} has an unknown filter")
            require(item.dtype.kind in "iuf", f"{name} holds no numbers")
            require(item.nbytes <= _DEFLATE_AT_MOST * item.id.get_storage_size(), f"{name} lacks its data")


def require_consistent(saved: Checkpoint) -> None:
    """Anyone can seal a file, so its arrays must be checked before they index one another."""
    mesh = saved.mesh

    def indices(name: str, rows: np.ndarray, shape: tuple[int, ...], size: int) -> None:
        fits = rows.dtype.kind in "iu" and rows.ndim == len(shape) + 1 and rows.shape[1:] == shape
        require(fits and (not rows.size or (rows.min() >= 0 and rows.max() < size)), f"its {name} do not fit its mesh")

    def nodes(points: np.ndarray, cells: np.ndarray) -> None:
        require(points.shape[1:] == (mesh.dim,) and np.isfinite(points).all(), "its points are no coordinates")
        require(len(cells) == len(mesh.cells), "its fields do not fit its mesh")
        indices("cells", cells, cells.shape[-1:], len(points))

    require(mesh.cells.ndim == 2 and mesh.dim in (2, 3) and len(mesh.cells), "it has no triangles or tetrahedra")
    nodes(mesh.points, mesh.cells)
    for rows in (*mesh.facets.values(), *mesh.inner_facets.values()):
        indices("facets", rows, (mesh.dim,), len(mesh.points))
    if mesh.twins is not None:
        indices("periodic sides", mesh.twins, (2,), len(mesh.points))
    for rows in mesh.regions.values():
        indices("regions", rows, (), len(mesh.cells))
    require(all(isinstance(tag, int) for tag in (*mesh.names.values(), *mesh.region_names.values())), "a tag is wrong")
    for fields in (saved.last, saved.best):
        phi = fields["phi"].values
        require(phi.shape == (len(mesh.points),) and np.isfinite(phi).all(), "its level set does not fit its mesh")
        for name, stored in fields.items():
            if stored.nodes:
                nodes(stored.nodes.points, stored.nodes.cells)
            require(len(stored.values) in (1, len((stored.nodes or mesh).points)), f"{name} does not fit its mesh")
    if saved.fitting:
        _require_whole(saved.fitting, mesh.dim)
    if saved.moving:
        _require_whole_stage(saved.moving, mesh.dim, len(saved.record["history"]))
    marks = saved.record["marks"]
    history = saved.record["history"]
    require(all(isinstance(tag, int) for tag in (*marks["supports"], *marks["loads"])), "a tag is wrong")
    require(all(np.asarray(line, dtype=float).ndim == 2 for line in marks["outlines"]), "an outline is no polygon")
    points = (np.asarray(x, dtype=float) for x in dict(marks.get("points", {})).values())
    require(all(not x.size or x.shape[1:] == (saved.mesh.dim,) for x in points), "a marked point is wrong")
    require(history and [row["iteration"] for row in history] == list(range(len(history))), "its history has gaps")
    for row in history:
        numbers = [row["cost"], row["seconds"], *row["constraints"], row["details"]["solves"], *row["details"].values()]
        require(all(isinstance(number, int | float) for number in numbers), "its history holds more than numbers")
        require(all(map(str.isidentifier, row["details"])), "its history has a column without a name")
    require(saved.record["state"].get("best", 0) in range(len(history)), "its best design is not in its history")
    require(isinstance(saved.record["identity"], dict), "it does not say what its problem is")


def _require_whole_stage(moving: MovingState, dim: int, designs: int) -> None:
    require(moving.first in range(designs), "its moving mesh is not in its history")
    require(moving.best_iteration in range(moving.first, designs), "its best design is not in its history")
    for shape in (moving.last, moving.best):
        part = shape.labelled
        _require_whole(Fitting(np.zeros(0), shape.mesh), dim)
        whole = np.isfinite(part.points).all() and np.array_equal(part.cells, shape.mesh.cells)
        for k, (rows, labels) in enumerate(zip(part.rows, part.labels, strict=True)):
            whole &= rows.shape == (len(labels), k + 1) and np.isin(labels, range(len(part.kinds))).all()
            whole &= ((rows >= 0) & (rows < len(part.points))).all()
        require(
            whole and (shape.origin is None or shape.origin.shape == part.points.shape), "its moving mesh is not whole"
        )
    require(moving.memory.remeshed_points.shape == moving.last.points.shape, "its moving mesh is not whole")


def _require_whole(fitting: Fitting, dim: int) -> None:
    mesh = fitting.mesh
    solution = fitting.solution
    size = len(mesh.points)
    cells = len(mesh.cells)
    fits = mesh.points.shape == (size, dim) and mesh.cells.shape == (cells, dim + 1)
    lists = [(rows, size) for rows in (mesh.cells, *mesh.facets.values(), *mesh.inner_facets.values())]
    lists += [(rows, cells) for rows in mesh.regions.values()]
    if solution:
        nodes = solution.numbering.points
        lists += [(hold.nodes, len(nodes)) for hold in solution.holds]
        lists += [(np.array(step.holds, dtype=int), len(solution.holds)) for step in solution.steps]
        unknowns = [unknown for hold in solution.holds for each in hold.conditions for unknown in each.weights]
        lists.append((np.array(unknowns, dtype=int), nodes.size))
        fits &= all(remote.forces.shape == (dim, *nodes.shape) for remote in solution.remote_masses)
        for step in solution.steps:
            arrays = (step.spins, (cells, 6)), (step.temperatures, (size,)), (step.buckling_mode, nodes.shape)
            fits &= all(array is None or array.shape == shape for array, shape in arrays)
        fits &= len(solution.properties) == cells and all(
            s.displacements.shape[1:] == nodes.shape for s in solution.steps
        )
    within = all(rows.dtype.kind in "iu" and ((rows >= 0) & (rows < end)).all() for rows, end in lists)
    require(fits and within, "its fitted mesh is not whole")
