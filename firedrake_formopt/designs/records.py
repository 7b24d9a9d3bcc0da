"""The data that a design has beside its level set: marks and states for pictures, and its body-fitted mesh."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..geometry.arrays import MeshArrays
from ..meshes.fitting.shapes import Shape
from ..physics.structure.solution import Solution

# What a picture shows beside the material. "supports" and "loads" are tags, and "outlines" are polygons. A flat part
# also has its "thickness": a number, or a list with one for each cell. Checkpoints store this as JSON.
Marks = dict[str, Any]


@dataclass
class PlottedField:
    """A scalar at the vertices that stands for a state in a picture."""

    label: str
    values: np.ndarray
    in_material: bool = False  # it means nothing in the void
    peak: float | None = None  # as the run's figures have it, if that is not the largest of the values


@dataclass
class Fitting:
    """The body-fitted mesh of the level set `phi`, and a part's solution on it.

    If the design was finished, the mesh is that of its `shape`, and the level set only approximates that.
    """

    phi: np.ndarray
    mesh: MeshArrays
    solution: Solution | None = None
    shape: Shape | None = None
