"""The reader of checkpoint format 2, which stored the names that Python's classes and fields had in release 0.2.0.

Its meshes and fields are laid out as in format 3; see `datasets`. It differs in two things: a manufacturing rule is
stored as its `repr`, and the results on a body-fitted mesh as a tree of objects in the JSON record.

The old names are spelled out here, and this file must not follow a renaming elsewhere.
"""

import ast
import re
from collections.abc import Callable
from typing import Any

import h5py

from ..designs.records import Fitting
from ..geometry.arrays import MeshArrays
from ..optimizers.method import Json
from ..physics.structure.solution import Solution, Step, SupportRecord
from .datasets import read_fields, read_mesh
from .stored import Checkpoint, require

# For each stored name of a class: what makes it today, and the stored names of its arguments in today's order.
_CLASSES: dict[str, tuple[Callable[..., object], tuple[str, ...]]] = {
    "MeshArrays": (
        MeshArrays,
        ("points", "cells", "facets", "names", "regions", "inner_facets", "region_names", "twins"),
    ),
    "Solution": (Solution, ("mesh", "plane", "properties", "holds", "steps")),
    "Hold": (SupportRecord, ("text", "nodes", "directions", "stiffness", "stops")),
    "Step": (Step, ("name", "holds", "displacements", "forces", "accelerations")),
}
_MIRROR = re.compile(r"Mirror\(normal=(\([^)]*\)), through=(None|\([^)]*\))\)")
_DIRECTED = re.compile(r"(Extrude|Cast)\(direction=(\([^)]*\))\)")
_MODELS = {"StructureModel": "Structure"}


def decode(file: h5py.File, record: Json) -> Checkpoint:
    """Read a checkpoint of format 2, given its file and its JSON record, which is updated to today's names."""
    last, best = read_fields(file)
    identity = record["identity"]
    if "list of rules" in identity:
        identity["list of rules"] = [_rule(text) for text in identity["list of rules"]]
    if "model" in identity:
        identity["model"] = _MODELS.get(identity["model"], identity["model"])
    fitting = None
    fitted = _unpacked(record.pop("fitted", None), file)
    if isinstance(fitted, Solution):
        fitting = Fitting(best["phi"].values.copy(), fitted.mesh, fitted)
    elif fitted:
        fitting = Fitting(best["phi"].values.copy(), fitted)
    return Checkpoint(record, read_mesh(file["mesh"], record), last, best, fitting)


def _rule(text: str) -> Json:
    """Convert the stored `repr` of a manufacturing rule to the JSON object that format 3 has for it."""
    if mirror := _MIRROR.fullmatch(text):
        normal, through = map(ast.literal_eval, mirror.groups())
        return {"rule": "mirror", "normal": list(normal), "through": through and list(through)}
    directed = _DIRECTED.fullmatch(text)
    require(directed, "it has an unknown rule")
    assert directed
    return {"rule": directed[1].lower(), "direction": list(ast.literal_eval(directed[2]))}


def _unpacked(value: Any, file: h5py.File) -> Any:
    """Rebuild a Python value from its JSON, in which each object has a single key that tells its kind.

    {"array": K} is the dataset "fitted/K", {"pairs": [...]} is a dictionary, and any other key is one of `_CLASSES`.
    """
    if isinstance(value, list):
        return [_unpacked(item, file) for item in value]
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    if kind == "array":
        return file[f"fitted/{content}"][()]
    if kind == "pairs":
        return {key: _unpacked(item, file) for key, item in content}
    make, names = _CLASSES[kind]
    return make(*(_unpacked(content[name], file) for name in names))
