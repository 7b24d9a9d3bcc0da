"""The data that a design has beside its level set: marks and states for pictures, and its body-fitted mesh."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..geometry.arrays import MeshArrays
from ..meshes.fitting.shapes import Shape
from ..physics.structure.solution import Solution

# What a picture shows beside the material. "supports" and "loads" are lists of boundary tags, and "outlines" are
# polygons. "points" has, under the same two keys, the coordinates of point supports and point loads. A flat part also
# has its "thickness": a number, or a list with one for each cell. Checkpoints store this as JSON.
Marks = dict[str, Any]


@dataclass
class PlottedField:
    """A scalar at the vertices that depicts the solution of a state equation, such as its von Mises stress."""

    label: str
    values: np.ndarray
    in_material: bool = False  # whether it has a meaning only in the material, and not in the void
    peak: float | None = None  # the peak that the run reports, if that is not the largest of the values


@dataclass
class Fitting:
    """The body-fitted mesh of the level set `phi`, and the structural analysis on it if there is one.

    If the design was finished, that is, optimized further on a moving mesh, `shape` is the result. The mesh is then
    that of the `shape`, and the level set only approximates that.
    """

    phi: np.ndarray
    mesh: MeshArrays
    solution: Solution | None = None
    shape: Shape | None = None
