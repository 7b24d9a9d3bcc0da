"""The contents of a checkpoint in memory, whatever its file format, and their validation.

A checkpoint may come from anyone. So `checkpoint.read` calls `require_self_contained` before it reads any data, and
`require_consistent` on what it has decoded. Both raise ValueError, which it reports as a damaged checkpoint.

A run optimizes a level set "phi" on a fixed mesh, the design space. A moving-mesh stage may follow or replace that, and
optimizes the vertex positions of a body-fitted mesh, a `Shape`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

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

_MAX_COMPRESSION_RATIO = 1100  # deflate cannot shrink data by more than this factor


@dataclass
class Nodes:
    """The nodes of a Lagrange space.

    `points` has their coordinates. Row k of `cells` lists the nodes of the mesh's cell k, in any order.
    """

    points: np.ndarray
    cells: np.ndarray


@dataclass
class Field:
    """A stored function, with a row of `values` for each node.

    Without `nodes`, they are the mesh's vertices. A constant has a single row.
    """

    values: np.ndarray
    nodes: Nodes | None = None


@dataclass
class CompressedField:
    """A `Field` whose values are already compressed for writing."""

    values: Compressed
    nodes: Nodes | None = None


@dataclass
class MovingState:
    """The state of a moving-mesh stage: its last and best mesh, and its optimizer's `memory`.

    `first` is the iteration of its first design, which is 0 if no level-set stage came before.
    """

    first: int
    best_iteration: int
    last: Shape
    best: Shape
    memory: Memory


@dataclass
class Checkpoint:
    """All that a checkpoint holds.

    `record` is the JSON part. It has the values by which the problem is recognized ("identity"), the method's "state",
    the "history", and the supports, loads and outlines that pictures show ("marks").

    `mesh` is the design space. `last` and `best` are the fields of the last and of the best design on it, by name,
    "phi" among them. A running stage leaves these two empty, and gives their fields in `compressed` under "last" and
    "best". `fitting` is the result's body-fitted mesh, with the solution on it.

    With `moving`, the fields and the record's "state" are those with which the level-set stage ended.
    """

    record: Json
    mesh: MeshArrays
    last: dict[str, Field]
    best: dict[str, Field]
    fitting: Fitting | None = None
    moving: MovingState | None = None
    compressed: dict[str, dict[str, CompressedField]] = field(default_factory=dict)

    def design(self) -> Design:
        """The run's resulting design: the best of its last stage."""
        # All methods but "ppl" count cut cells by their exact volume fractions.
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
    """Convert a run's history to the rows that the JSON record has for it."""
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
    """Raise ValueError with the message `otherwise` unless the condition holds."""
    if not condition:
        raise ValueError(otherwise)


def require_self_contained(file: h5py.File) -> None:
    """Refuse an HDF5 file whose reading would involve anything but the numbers in it.

    HDF5 can take data from other files in three ways (links, virtual datasets and external storage), and can load a
    library to decode an unknown filter.
    """
    links: list[tuple[str, object]] = []
    file.visititems_links(lambda name, link: links.append((name, link)))
    for name, link in links:
        require(isinstance(link, h5py.HardLink), f"{name} is a link")
        item = file[name]
        if isinstance(item, h5py.Dataset):
            layout = item.id.get_create_plist()
            require(not item.is_virtual and not layout.get_external_count(), f"{name} lies in another file")
            filters = {layout.get_filter(k)[0] for k in range(layout.get_nfilters())}
            require(filters <= {h5py.h5z.FILTER_DEFLATE, h5py.h5z.FILTER_SHUFFLE}, f"{name} has an unknown filter")
            require(item.dtype.kind in "iuf", f"{name} holds no numbers")
            require(item.nbytes <= _MAX_COMPRESSION_RATIO * item.id.get_storage_size(), f"{name} lacks its data")


def require_consistent(saved: Checkpoint) -> None:
    """Check that a checkpoint's arrays have matching shapes and valid indices, and that its record is well formed.

    Anyone can compute a valid checksum, so the arrays must be checked before they index one another.
    """
    mesh = saved.mesh

    def require_indices(name: str, rows: np.ndarray, row_shape: tuple[int, ...], size: int) -> None:
        fits = rows.dtype.kind in "iu" and rows.ndim == len(row_shape) + 1 and rows.shape[1:] == row_shape
        require(fits and (not rows.size or (rows.min() >= 0 and rows.max() < size)), f"its {name} do not fit its mesh")

    def require_nodes(points: np.ndarray, cells: np.ndarray) -> None:
        require(points.shape[1:] == (mesh.dim,) and np.isfinite(points).all(), "its points are no coordinates")
        require(len(cells) == len(mesh.cells), "its fields do not fit its mesh")
        require_indices("cells", cells, cells.shape[-1:], len(points))

    require(mesh.cells.ndim == 2 and mesh.dim in (2, 3) and len(mesh.cells), "it has no triangles or tetrahedra")
    require_nodes(mesh.points, mesh.cells)
    for rows in (*mesh.facets.values(), *mesh.inner_facets.values()):
        require_indices("facets", rows, (mesh.dim,), len(mesh.points))
    if mesh.periodic_nodes is not None:
        require_indices("periodic sides", mesh.periodic_nodes, (2,), len(mesh.points))
    for rows in mesh.regions.values():
        require_indices("regions", rows, (), len(mesh.cells))
    require(all(isinstance(tag, int) for tag in (*mesh.names.values(), *mesh.region_names.values())), "a tag is wrong")
    for fields in (saved.last, saved.best):
        phi = fields["phi"].values
        require(phi.shape == (len(mesh.points),) and np.isfinite(phi).all(), "its level set does not fit its mesh")
        for name, stored in fields.items():
            if stored.nodes:
                require_nodes(stored.nodes.points, stored.nodes.cells)
            require(len(stored.values) in (1, len((stored.nodes or mesh).points)), f"{name} does not fit its mesh")
    if saved.fitting:
        _require_valid_fitting(saved.fitting, mesh.dim)
    if saved.moving:
        _require_valid_moving(saved.moving, mesh.dim, len(saved.record["history"]))
    _require_valid_record(saved)


def _require_valid_record(saved: Checkpoint) -> None:
    """Check the types and ranges in the JSON record: its marks, its history and the index of its best design."""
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


def _require_valid_moving(moving: MovingState, dim: int, designs: int) -> None:
    """Check the meshes of a moving-mesh stage, and its iterations against the number of `designs` in the history."""
    require(moving.first in range(designs), "its moving mesh is not in its history")
    require(moving.best_iteration in range(moving.first, designs), "its best design is not in its history")
    for shape in (moving.last, moving.best):
        # `rows[k]` has the vertices of the labelled k-simplices, and `labels[k]` for each an index into `kinds`.
        part = shape.labelled
        _require_valid_fitting(Fitting(np.zeros(0), shape.mesh), dim)
        valid = np.isfinite(part.points).all() and np.array_equal(part.cells, shape.mesh.cells)
        for k, (rows, labels) in enumerate(zip(part.rows, part.labels, strict=True)):
            valid &= rows.shape == (len(labels), k + 1) and np.isin(labels, range(len(part.kinds))).all()
            valid &= ((rows >= 0) & (rows < len(part.points))).all()
        require(
            valid and (shape.origin is None or shape.origin.shape == part.points.shape), "its moving mesh is not whole"
        )
    require(moving.memory.remeshed_points.shape == moving.last.points.shape, "its moving mesh is not whole")


def _require_valid_fitting(fitting: Fitting, dim: int) -> None:
    """Check the shapes and the index ranges of a body-fitted mesh and of the solution on it."""
    mesh = fitting.mesh
    solution = fitting.solution
    vertices = len(mesh.points)
    cells = len(mesh.cells)
    fits = mesh.points.shape == (vertices, dim) and mesh.cells.shape == (cells, dim + 1)
    # Each pair is an array of indices, and the size of what they index.
    indices_and_sizes = [(rows, vertices) for rows in (mesh.cells, *mesh.facets.values(), *mesh.inner_facets.values())]
    indices_and_sizes += [(rows, cells) for rows in mesh.regions.values()]
    if solution:
        nodes = solution.numbering.points  # shape (nodes, dim), as has each displacement field
        indices_and_sizes += [(support.nodes, len(nodes)) for support in solution.supports]
        indices_and_sizes += [
            (np.array(step.support_indices, dtype=int), len(solution.supports)) for step in solution.steps
        ]
        unknowns = [
            unknown
            for support in solution.supports
            for condition in support.conditions
            for unknown in condition.weights
        ]
        indices_and_sizes.append((np.array(unknowns, dtype=int), nodes.size))
        fits &= all(remote.forces.shape == (dim, *nodes.shape) for remote in solution.remote_masses)
        for step in solution.steps:
            # A step is one analysis. A row of its `spins` is a cell's angular velocity and a point on the axis.
            arrays = (step.spins, (cells, 6)), (step.temperatures, (vertices,)), (step.buckling_mode, nodes.shape)
            fits &= all(array is None or array.shape == shape for array, shape in arrays)
        fits &= len(solution.properties) == cells and all(
            step.displacements.shape[1:] == nodes.shape for step in solution.steps
        )
    within = all(rows.dtype.kind in "iu" and ((rows >= 0) & (rows < end)).all() for rows, end in indices_and_sizes)
    require(fits and within, "its fitted mesh is not whole")
