"""The transfer of a model from its design space to the body-fitted meshes of its designs.

The level-set stage solves a model on a fixed mesh, the design space, with a weak material in the void. The moving-mesh
stage ("finishing") and a run's final figures solve it on a mesh of the design itself. A `Fitter` tells the mesher which
boundaries and regions to keep, builds the model on the new mesh, and computes the figures to report.

The base `Fitter` serves any model that defines `on_fitted_mesh`. `model_kinds.fitter_of` chooses a subclass for others.

A `Labelled` mesh carries labels, such as ("tag", 3) or ("region", 1), on its vertices, edges, facets and cells. Its
methods take the dimension as an index, so -1 means cells and -2 facets. The label `WALL` is on the facets that lie on
the design space's boundary, region borders or tagged inner facets. `SECOND` is on the cells where φ > 0, which a fitted
mesh has only if that phase is a real material. A `Shape` is a labelled mesh together with the plain arrays from which
the solver's mesh is built. See docs/method/moving-mesh.md.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..errors import InputError
from ..formulation.formulation import Formulation, mesh_of
from ..formulation.model import Model
from ..geometry.arrays import MeshArrays, signed_volumes
from ..geometry.cut import lies_on
from ..geometry.distribute import distribute
from ..geometry.domain import cell_volumes
from ..geometry.periodic import is_periodic
from ..geometry.simplices import pieces
from ..levelset.field import LevelSet
from ..levelset.fractions import fractions
from ..meshes.fitting.labelled import SECOND, WALL, Labelled
from ..meshes.fitting.shapes import Shape
from ..parallel.collective import total
from .reported import Figures

# For each label, the simplices that have it, as a list by dimension. The last array has the indices of cells, and each
# of the others has a row of vertex indices for each simplex.
Marks = dict[tuple[str, int], list[np.ndarray]]
States = Sequence[fd.Function | list[fd.Function]]  # one for each entry of `pde`; an eigenproblem has a list of modes


@dataclass(frozen=True)
class Evaluated:
    """A model with its solved states. `values` are the cost, and then each constraint in its own units."""

    model: Model
    phi: LevelSet
    states: States
    values: Sequence[float]


class Fitter:
    """Puts a model with `on_fitted_mesh` on fitted meshes. `space` is its design space, whole on every rank.

    A fitted mesh conforms to the `marks`, and keeps the labels in `fixed` and `sliding`. Facets with a fixed label do
    not move at all. Those with a sliding one stay on the design space's `sliding_facets`, but may cover more or less of
    them.
    """

    def __init__(self, model: Model, space: MeshArrays) -> None:
        self.model = model
        self.space = space
        self.comm: MPI.Comm = mesh_of(model).comm
        self.marks: Marks = {}
        self.fixed: set[Hashable] = set()
        self.sliding: set[Hashable] = set()
        self.sliding_facets = space.cells[:0, 1:]

    def anchor(self, formulation: Formulation) -> None:
        """Fix the loaded boundaries, and let the supported ones and the borders of cell regions slide.

        A boundary counts as loaded if the model's forms integrate over it or its Dirichlet data vary in space, and as
        supported if it has a Dirichlet condition.
        """
        facets = {**self.space.inner_facets, **self.space.facets}
        loaded = formulation.parts_with_data
        supported = formulation.supported_parts()
        if has_two_phases(self.model):  # every wall stays whole, whichever phase lies behind it
            loaded = []
            supported = ["on_boundary", *facets]
        if "on_boundary" in (*loaded, *supported):
            self.mark_facets(("walls", 0), self.space.boundary_facets(), sliding="on_boundary" not in loaded)
        self.fixed |= {("tag", tag) for tag in loaded}
        self.sliding |= {("tag", tag) for tag in supported} | {("region", tag) for tag in self.space.regions}
        borders = [
            MeshArrays(self.space.points, self.space.cells[cells]).boundary_facets()
            for cells in self.space.regions.values()
        ]
        supported_facets = [facets[tag] for tag in supported if tag in facets]
        self.sliding_facets = np.concatenate([self.sliding_facets, *supported_facets, *map(self.inside, borders)])

    def inside(self, facets: np.ndarray) -> np.ndarray:
        """The facets among these that are not on the design space's boundary."""
        return facets[~lies_on(facets, self.space.boundary_facets())]

    def mark_facets(self, key: tuple[str, int], facets: np.ndarray, *, sliding: bool) -> None:
        """Give the label `key` to these facets of the design space, as a sliding or a fixed one."""
        lower = [np.empty((0, corners), dtype=int) for corners in range(1, self.space.dim)]
        if not len(facets):
            return
        self.marks[key] = [*lower, facets, np.empty(0, dtype=int)]
        if sliding:
            self.sliding.add(key)
            self.sliding_facets = np.concatenate([self.sliding_facets, facets])
        else:
            self.fixed.add(key)

    def accepts(self, part: Labelled) -> bool:
        """Whether the model can be put on this fitted mesh, which may be of another run."""
        return part.dim == self.space.dim and part.has(SECOND, -1).any() == has_two_phases(self.model)

    def solvable_part(self, part: Labelled) -> tuple[Labelled, list[str]]:
        """The mesh without the pieces that the model could not be solved on, and notes on those for the report.

        Those are the pieces that touch no wall of the design space, if others do. A shape with no wall at all keeps its
        largest piece. May raise SolveError.
        """
        piece = pieces(part.cells)
        touches_wall = np.isin(part.cells, part.of(WALL, -2)).any(axis=1)
        largest = np.bincount(piece, signed_volumes(part.points, part.cells)).argmax()
        kept = np.isin(piece, piece[touches_wall]) if touches_wall.any() else piece == largest
        if kept.all():
            return part, []
        return part.keeping(-1, kept).pruned(), ["loose pieces are left out"]

    def model_on(self, shape: Shape) -> Model:
        """Distribute the shape's mesh and build the model on it. Collective."""
        mesh = distribute(lambda: shape.mesh, self.comm)
        model = self.model.on_fitted_mesh(mesh)
        if not isinstance(model, Model) or mesh_of(model) is not mesh:
            raise InputError("on_fitted_mesh must return a model on the mesh that it is given")
        return model

    def figures(self, evaluated: Evaluated) -> Figures:
        """The cost, the constraints and the volume, of the model itself or of one from `model_on`. Collective."""
        cost, *constraints = evaluated.values
        values = {self.limit_name(k): value for k, value in enumerate(constraints)}
        phi = evaluated.phi
        volume_fractions = fractions(phi.cell_values())
        if phi.first_phase is not None:  # a fitted mesh with both phases, where this field is 1 in the cells of Ω
            volume_fractions = phi.first_phase.dat.data_ro[phi.first_phase.cell_node_map().values[:, 0]]
        volume = total(phi.comm, volume_fractions * cell_volumes(phi.mesh))
        return Figures({"cost": cost, **values, "volume": volume})

    def final_figures(self, evaluated: Evaluated) -> Figures:
        """The figures of a model from `model_on`, with those that only a run's final design gets."""
        return self.figures(evaluated)

    def limit_name(self, index: int) -> str:
        """The name under which a constraint's value is reported."""
        return "value" if index == 0 else f"value_{index + 1}"

    def broken_limit(self, index: int, sense: int, normalized: float, value: float) -> str:
        """A sentence on a violated constraint, whose `normalized` value C is 1 at the limit.

        `sense` is 1 for an upper limit, -1 for a lower one and 0 for an equality. `value` is in the constraint's own
        units.
        """
        excess = abs(normalized - 1)
        return f"{self.limit_name(index)} = {value:.6g} breaks its limit by {excess:.1%}: C = {normalized:.4f}"


class FittedOnRequest(Model):
    """The base class that marks the library's own ("shipped") models with an `on_fitted_mesh`.

    A user's model with that method ends every run on a fitted mesh. These do so only if a moving-mesh stage is run.
    """


def require_movable(mesh: fd.MeshGeometry) -> None:
    """Raise InputError if the mesh is periodic."""
    if is_periodic(mesh):
        raise InputError("the boundary of a periodic mesh cannot move, since its sides would no longer match")


def _is_shipped(model: Model, name: str) -> bool:
    """Whether a library model defines the attribute `name`, and neither a subclass nor the instance overrides it."""
    owner = next(cls for cls in type(model).__mro__ if name in vars(cls))
    return FittedOnRequest in owner.__bases__ and name not in vars(model)


def has_two_phases(model: Model) -> bool:
    """Whether the model's fitted meshes cover both phases, and not only the material.

    A shipped model's `two_phases` applies to its own `on_fitted_mesh`, and not to one that a subclass brings.
    """
    return bool(model.two_phases) and (_is_shipped(model, "on_fitted_mesh") or not _is_shipped(model, "two_phases"))
