"""The writer and reader of checkpoint format 3, the current one.

Arrays go into HDF5 datasets and everything else into the JSON record. Each `_write_*` function writes the arrays of one
object and returns its part of the record, and the `_read_*` function beside it is its inverse.

    mesh/          the design space, and what is known of its input files
    last/, best/   the fields of the last and of the best level-set design
    fitted/        the body-fitted mesh of the result, and the structural solution on it
    moving/        the meshes of the moving-mesh stage, and its optimizer's state

The design space is the fixed mesh on which the level set lives. The moving-mesh stage optimizes the vertex positions of
a body-fitted mesh, a `Shape`.

Every stored name is written out here, so that renaming an attribute does not change the format. That is why some differ
from today's attributes, as "stops" from `blocked_motions`. docs/reference/checkpoints.md has the schema.
"""

import h5py
import numpy as np

from ..algebra.elimination import Combination
from ..designs.records import Fitting
from ..geometry.source import Cylinder, Plane, Source
from ..meshes.fitting.labelled import FREE, WALL, Labelled
from ..meshes.fitting.shapes import Shape
from ..optimizers.method import Json
from ..optimizers.moving.memory import Memory
from ..optimizers.moving.schedule import Schedule
from ..optimizers.sqp.pointwise import MultiplierField
from ..optimizers.sqp.quasi_newton import Secants
from ..physics.structure.masses import RemoteMass
from ..physics.structure.solution import Solution, Step, SupportRecord
from .datasets import Writer, nested, optional, read_fields, read_mesh
from .stored import Checkpoint, MovingState

# The stored names of the keys that mark facets of the free boundary and of the design space. The other keys are pairs
# of a word and a number, as ("tag", 3).
_LABELS = {FREE: "free", WALL: "wall"}


def encode(writer: Writer, saved: Checkpoint) -> Json:
    """Write a checkpoint's arrays, and return its JSON record."""
    record = {**saved.record, **writer.mesh("mesh/", saved.mesh), "source": _write_source(writer, saved.mesh.source)}
    writer.fields("last", saved.compressed.get("last", saved.last))
    writer.fields("best", saved.compressed.get("best", saved.best))
    if saved.fitting:
        record["fitted"] = writer.mesh("fitted/mesh.", saved.fitting.mesh)
        if saved.fitting.solution:
            record["fitted"] |= _write_solution(writer, saved.fitting.solution)
    if saved.moving:
        record["moving"] = {
            "first": saved.moving.first,
            "best_iteration": saved.moving.best_iteration,
            "last": _write_shape(writer, "moving/last", saved.moving.last),
            "best": _write_shape(writer, "moving/best", saved.moving.best),
            **_write_memory(writer, saved.moving.memory),
        }
    return record


def decode(file: h5py.File, record: Json) -> Checkpoint:
    """Read a checkpoint of format 3, given its file and its JSON record."""
    saved = Checkpoint(record, read_mesh(file["mesh"], record), *read_fields(file))
    saved.mesh.source = _read_source(file, record.pop("source"))
    if fitted := record.pop("fitted", None):
        group = nested(file["fitted"])
        saved.fitting = Fitting(saved.best["phi"].values.copy(), read_mesh(group["mesh"], fitted))
        if "steps" in fitted:
            saved.fitting.solution = _read_solution(group, fitted, saved.fitting)
    if moving := record.pop("moving", None):
        last = _read_shape(file["moving/last"], moving["last"])
        best = _read_shape(file["moving/best"], moving["best"])
        memory = _read_memory(file["moving"], moving)
        saved.moving = MovingState(moving["first"], moving["best_iteration"], last, best, memory)
    return saved


def _write_source(writer: Writer, source: Source) -> Json:
    """Write the metadata from a mesh's input files.

    These are the files' checksums, the plane in space of a 2D part, the geometry's cylinders, and the node sets and
    surface names of a solver's input deck. The node sets are joined into one array, and the record has their sizes.
    """
    if source.node_sets:
        writer.array("mesh/node_sets", np.concatenate(list(source.node_sets.values())))
    return {
        "files": source.files,
        "plane": source.plane and {"origin": source.plane.origin, "axes": source.plane.axes},
        "cylinders": [
            {"centre": cylinder.centre, "axis": cylinder.axis, "radius": cylinder.radius}
            for cylinder in source.cylinders
        ],
        "node_sets": {name: len(points) for name, points in source.node_sets.items()},
        "surfaces": source.surfaces,
    }


def _read_source(file: h5py.File, record: Json) -> Source:
    plane = record["plane"] and Plane(np.array(record["plane"]["origin"]), np.array(record["plane"]["axes"]))
    cylinders = [Cylinder(np.array(c["centre"]), np.array(c["axis"]), float(c["radius"])) for c in record["cylinders"]]
    sizes = record["node_sets"]
    sets = np.split(file["mesh/node_sets"][()], np.cumsum(list(sizes.values()))[:-1]) if sizes else []
    return Source(dict(record["files"]), plane, cylinders, dict(zip(sizes, sets, strict=True)), record["surfaces"])


def _write_solution(writer: Writer, solution: Solution) -> Json:
    """Write a structural solution on the body-fitted mesh: the cells' material properties, supports, steps and masses.

    A step is one analysis: a load case, or the modes of vibration.
    """
    writer.array("fitted/properties", solution.properties)
    for k, support in enumerate(solution.supports):
        writer.array(f"fitted/supports.{k}.nodes", support.nodes)
        writer.array(f"fitted/supports.{k}.directions", support.directions)
        writer.array(f"fitted/supports.{k}.stiffness", support.stiffness)
        writer.array(f"fitted/supports.{k}.stops", support.blocked_motions)
        writer.array(f"fitted/supports.{k}.values", support.values)
        if support.conditions:
            _write_conditions(writer, f"fitted/supports.{k}.conditions", support.conditions)
    for k, step in enumerate(solution.steps):
        writer.array(f"fitted/steps.{k}.displacements", step.displacements)
        writer.array(f"fitted/steps.{k}.forces", step.forces)
        writer.array(f"fitted/steps.{k}.accelerations", step.accelerations)
        writer.array(f"fitted/steps.{k}.spins", step.spins)
        writer.array(f"fitted/steps.{k}.temperatures", step.temperatures)
        writer.array(f"fitted/steps.{k}.buckling_mode", step.buckling_mode)
    writer.array("fitted/masses", solution.masses)
    for k, remote in enumerate(solution.remote_masses):
        writer.array(f"fitted/remote_masses.{k}", remote.forces)
    return {
        "plane": solution.plane,
        "supports": [support.text for support in solution.supports],
        "steps": [
            {
                "name": step.name,
                "supports": step.support_indices,
                "static": step.is_static,
                "rigid_motions": step.rigid_motions,
            }
            for step in solution.steps
        ],
        "remote_masses": [{"mass": remote.mass, "at": remote.x} for remote in solution.remote_masses],
    }


def _write_conditions(writer: Writer, path: str, conditions: list[Combination]) -> None:
    """Write a support's linear multipoint constraints, constant + Σ_k weights[k] · x_k = 0, as a sparse matrix by rows.

    "sizes" has the number of terms in each row, and "unknowns" and "weights" list the k and weights[k] by row.
    """
    writer.array(f"{path}.sizes", np.array([len(row.weights) for row in conditions]))
    writer.array(f"{path}.unknowns", np.array([unknown for row in conditions for unknown in row.weights]))
    writer.array(f"{path}.weights", np.array([weight for row in conditions for weight in row.weights.values()]))
    writer.array(f"{path}.constants", np.array([row.constant for row in conditions]))


def _read_conditions(group: h5py.Group) -> list[Combination]:
    starts = np.cumsum(group["sizes"][()])[:-1]
    unknowns_by_row = np.split(group["unknowns"][()], starts)
    weights_by_row = np.split(group["weights"][()], starts)
    constants = group["constants"][()]
    return [
        Combination(dict(zip(unknowns.tolist(), weights.tolist(), strict=True)), float(constant))
        for unknowns, weights, constant in zip(unknowns_by_row, weights_by_row, constants, strict=True)
    ]


def _read_solution(group: h5py.Group, record: Json, fitting: Fitting) -> Solution:
    supports = []
    steps = []
    for k, text in enumerate(record["supports"]):
        arrays = group["supports"][str(k)]
        supports.append(
            SupportRecord(
                text,
                arrays["nodes"][()],
                arrays["directions"][()],
                stiffness=optional(arrays, "stiffness"),
                blocked_motions=optional(arrays, "stops"),
                values=optional(arrays, "values"),
                conditions=_read_conditions(arrays["conditions"]) if "conditions" in arrays else [],
            )
        )
    for k, step in enumerate(record["steps"]):
        arrays = group["steps"][str(k)]
        steps.append(
            Step(
                step["name"],
                step["supports"],
                arrays["displacements"][()],
                forces=optional(arrays, "forces"),
                accelerations=optional(arrays, "accelerations"),
                spins=optional(arrays, "spins"),
                temperatures=optional(arrays, "temperatures"),
                buckling_mode=optional(arrays, "buckling_mode"),
                is_static=step.get("static", True),
                rigid_motions=step.get("rigid_motions", 0),
            )
        )
    remote = [
        RemoteMass(float(entry["mass"]), np.array(entry["at"], dtype=float), group["remote_masses"][str(k)][()])
        for k, entry in enumerate(record.get("remote_masses", ()))
    ]
    properties = group["properties"][()]
    return Solution(fitting.mesh, record["plane"], properties, supports, steps, optional(group, "masses"), remote)


def _write_shape(writer: Writer, path: str, shape: Shape) -> Json:
    """Write a body-fitted mesh, with its labelled simplices of each dimension.

    For dimension k, `rows[k]` has the simplices' vertices, and `labels[k]` has for each an index into `kinds`, the list
    of the sets of keys that a simplex can carry. That list goes into the record as "labels". `origin` has the original
    vertex positions if the mesh is a deformation of the model's own, and is otherwise None.
    """
    part = shape.labelled
    for k in range(part.dim + 1):
        writer.array(f"{path}/simplices/{k}", part.rows[k])
        writer.array(f"{path}/labels/{k}", part.labels[k])
    writer.array(f"{path}/origin", shape.origin)
    labels = [sorted((_LABELS.get(key, key) for key in kind), key=str) for kind in part.kinds]  # type: ignore[call-overload]
    return {**writer.mesh(f"{path}/mesh/", shape.mesh), "interface": shape.interface_tags, "labels": labels}


def _read_shape(group: h5py.Group, record: Json) -> Shape:
    mesh = read_mesh(group["mesh"], record)
    keys = {word: key for key, word in _LABELS.items()}
    rows = tuple(group[f"simplices/{k}"][()].astype(np.int64) for k in range(mesh.dim + 1))
    labels = tuple(group[f"labels/{k}"][()].astype(np.int64) for k in range(mesh.dim + 1))
    kinds = tuple(
        frozenset(keys[key] if isinstance(key, str) else tuple(key) for key in kind) for kind in record["labels"]
    )
    mesh.cells = mesh.cells.astype(np.int64)
    return Shape(
        Labelled(mesh.points, rows, labels, kinds), mesh, tuple(record["interface"]), optional(group, "origin")
    )


def _write_memory(writer: Writer, memory: Memory) -> Json:
    """Write the state of the moving-mesh optimizer, an augmented Lagrangian method.

    It has the Lagrange multipliers (as `fields` for pointwise constraints), the quasi-Newton pairs of steps and
    gradient changes (`secants`), the penalty weight with the past values of the merit function (`schedule`), and what
    remeshing and the removal of members keep between iterations.
    """
    writer.array("moving/remeshed_points", memory.remeshed_points)
    writer.array("moving/spared_points", memory.refused_removals)
    writer.array("moving/scales", memory.scales)
    writer.array("moving/multipliers", memory.multipliers)
    writer.array("moving/secant_steps", np.array(memory.secants.steps))
    writer.array("moving/secant_changes", np.array(memory.secants.changes))
    for k, field in enumerate(memory.fields):
        writer.array(f"moving/multiplier_fields/{k}/points", field.points)
        writer.array(f"moving/multiplier_fields/{k}/kinds", field.kinds)
        writer.array(f"moving/multiplier_fields/{k}/values", field.values)
    return {
        "multiplier_fields": len(memory.fields),
        "removals": memory.removals,
        "pace": memory.mean_motion,
        "hessian_scale": memory.secants.scale,
        "penalty_weight": memory.schedule.weight,
        "merits": memory.schedule.merits,
        "closing_iterations": memory.schedule.closing,
        "settled": memory.schedule.has_settled,
    }


def _read_memory(group: h5py.Group, record: Json) -> Memory:
    fields = [group[f"multiplier_fields/{k}"] for k in range(record["multiplier_fields"])]
    return Memory(
        remeshed_points=group["remeshed_points"][()],
        refused_removals=group["spared_points"][()],
        removals=record["removals"],
        mean_motion=record["pace"],
        scales=optional(group, "scales"),
        multipliers=optional(group, "multipliers"),
        fields=[MultiplierField(field["points"][()], field["kinds"][()], field["values"][()]) for field in fields],
        secants=Secants(record["hessian_scale"], list(group["secant_steps"][()]), list(group["secant_changes"][()])),
        schedule=Schedule(record["penalty_weight"], record["merits"], record["closing_iterations"], record["settled"]),
    )
