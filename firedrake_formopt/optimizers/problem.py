"""The statement of an optimization problem: a model, an initial design, and geometric restrictions.

A design is a level set φ, negative in the material. Every stage of a run is built from a `Problem`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from ..algebra.forms import Expr
from ..designs.design import Design
from ..errors import InputError, number, require_type
from ..formulation.formulation import mesh_of
from ..formulation.model import Model
from ..geometry.boundaries import Where
from ..geometry.periodic import is_periodic
from ..geometry.pointwise import FunctionOfX
from ..levelset.field import LevelSet
from ..levelset.initial import lattice_of_holes
from ..parallel.notices import warn
from ..physics.model_kinds import require_fitting
from ..physics.structure.distances import on_mesh
from ..physics.structure.places import vector_text
from ..rules.given import Rule, checked
from ..rules.regions import Region
from .moving.settings import MovingMesh
from .ppl.method import PPL

# The default holes are this many least thicknesses apart, so that the members between them start thick enough.
HOLE_SPACING_IN_THICKNESSES = 8
# The overlap of the bounding boxes of a mesh and its start must span this fraction of each box, along at least one
# axis. Units that differ by a factor of 10 fall below this.
LEAST_OVERLAP = 1 / 8
USUAL_OVERLAP = 0.4  # the share of the mesh's bounding box that a start's must cover, or the run warns
HOLE_SPACING = 10  # the least spacing of the default holes, in units of φ's length scale, which is about a cell


@dataclass
class Problem:
    """An optimization problem: a `model`, a `start`, and restrictions on the geometry.

    The `model` states the equations, the cost and the constraints on its mesh.
    """

    model: Model
    start: FunctionOfX | Expr | None = None
    """The first level set, negative in the material: a function of x or a UFL expression. By default, round holes,
    or for a model that `starts_solid` and the default method, none."""
    _: KW_ONLY
    solid: "Region | None" = None
    """Where material must stay, as a predicate on x, the name or number of a cell region, `around`, or a list."""
    void: "Region | None" = None
    """Where no material may be."""
    thinnest: float | None = None
    """The least thickness of a member, as a length."""
    rules: Sequence[Rule] = ()
    """Symmetry and manufacturing constraints: Mirror, Cyclic, Extrude, Cast and Overhang."""
    ppl: PPL = field(default_factory=PPL)
    """The settings that `method="ppl"` takes."""
    solver_parameters: Mapping[str, object] | None = None
    """PETSc options for the states and adjoints, in place of the automatic choice."""
    outlines: Sequence[ArrayLike] = ()
    """Closed polygons to draw over a 2D design, such as a true inclusion."""

    moving: "Where | None" = None
    """A part of the boundary. The model's mesh is then the shape itself, and that part of it moves."""
    finish: bool | MovingMesh | None = None
    """Whether the run ends on a moving body-fitted mesh, or the settings for that. By default a Structure's does."""

    def __post_init__(self) -> None:
        self.rules = checked(self.rules, mesh_of(self.model).geometric_dimension)
        self.solid = on_mesh(self.solid, mesh_of(self.model))
        self.void = on_mesh(self.void, mesh_of(self.model))
        if self.thinnest is not None:
            self.thinnest = number("thinnest", self.thinnest, above=0)
        require_type("finish", self.finish, bool | MovingMesh | None, "True, False or a fo.MovingMesh(...)")
        if self.moving is not None and self.start is not None:
            raise InputError("a problem with `moving` starts from the shape of its mesh, and so takes no `start`")
        if self.finish and self.moving is None:
            require_fitting(self.model)
        require_type("ppl", self.ppl, PPL, "a fo.PPL(...)")

    def level_set(self, *, cut_cells: bool = False) -> LevelSet:
        """Return the initial level set as a Firedrake function. Collective.

        With `cut_cells`, cells that the interface cuts count by their exact volume fractions, as in the default method.
        """
        phi = LevelSet.on(mesh_of(self.model), cut_cells=cut_cells)
        phi.thinnest = self.thinnest or 0.0
        if self.moving is not None:
            phi.load(lambda x: -phi.scales.length)
        elif self.start is not None:
            if isinstance(self.start, Design):
                _require_overlap(self.start, phi)
            phi.load(self.start)
        elif not cut_cells:
            phi.load(lattice_of_holes(phi.scales))
        elif self.model.starts_solid:  # the method with cut cells opens holes
            phi.load(lambda x: 0 * x[0] - phi.scales.length)
        else:
            spacing = max(HOLE_SPACING * phi.mean_length_scale, HOLE_SPACING_IN_THICKNESSES * phi.thinnest)
            phi.load(lattice_of_holes(phi.scales, spacing))
        return phi


def _require_overlap(start: Design, phi: LevelSet) -> None:
    """Check that the bounding box of an earlier design overlaps that of the problem's mesh.

    A design in other units, or from another place, would give a start that has nothing of it.
    """
    if start.points.shape[1] != phi.scales.dim:
        return  # the design itself reports a wrong dimension
    # The indices are [start or mesh, lower or upper corner, axis].
    boxes = np.array([[start.points.min(axis=0), start.points.max(axis=0)], [phi.scales.low, phi.scales.high]])
    sides = boxes[:, 1] - boxes[:, 0]
    overlap = (boxes[:, 1].min(axis=0) - boxes[:, 0].max(axis=0)).clip(0)
    corners = map(vector_text, boxes.reshape(-1, phi.scales.dim))
    extents = "the start's mesh spans {} to {}, and the problem's spans {} to {}".format(*corners)
    if not overlap.all() or (overlap / sides).max(axis=1).min() < LEAST_OVERLAP:
        raise InputError(f"{extents}, so little or nothing of the start would arrive. Are their units the same?")
    if (overlap / sides[1]).prod() < USUAL_OVERLAP and not is_periodic(phi.mesh):
        warn(phi.comm, f"{extents}. Outside its mesh, the start has the values of its nearest edge.")
