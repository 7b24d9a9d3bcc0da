"""The transfer of a model from its design space to the body-fitted meshes of its designs.

The level-set stage solves a model on a fixed mesh, the design space, with a weak material in the void. The moving-mesh
stage ("finishing") and a run's final figures solve it on a mesh of the design itself. A `Fitter` tells the mesher which
boundaries and regions to keep, builds the model on the new mesh, and computes the figures to report.

`fitter_of` chooses one by the kind of model:

- A plain model defines `on_fitted_mesh`, and gets the base `Fitter`.
- A `SelfFitting` model, which is that of a `Structure` (a "part"), brings its own.
- A `Wrapper` adds terms to another model. The functions at the end look through wrappers for a `SelfFitting` core.

A `Labelled` mesh carries labels on its vertices, edges, facets and cells. Its methods take the dimension as an index,
so -1 means cells and -2 facets. See docs/method/moving-mesh.md.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import NotRequired, TypedDict

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI

from ..algebra import forms
from ..errors import InputError
from ..formulation.formulation import Formulation, defines, mesh_of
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
from .structure.solution import Solution

# For each label, the entities that have it: rows of vertices for the vertices, edges, ..., and the indices of cells.
Marks = dict[tuple[str, int], list[np.ndarray]]
States = Sequence[fd.Function | list[fd.Function]]  # one for each entry of `pde`; an eigenproblem has a list of modes


@dataclass(frozen=True)
class Evaluated:
    """A model with its solved states. `values` are the cost, and then each constraint in its own units."""

    model: Model
    phi: LevelSet
    states: States
    values: Sequence[float]


@dataclass
class Symbol:
    """A "support", "coupling", "mass" or "load" in a drawing. A load's `text` is the name of its case."""

    kind: str
    text: str
    facets: np.ndarray  # [facet, corner, coordinate]
    points: np.ndarray  # the vertices where it acts that are in none of the facets
    arrow_points: np.ndarray  # the points of application of its arrows
    forces: np.ndarray  # the force that each arrow stands for


class Reaction(TypedDict):
    """The force and moment that a support exerts on the part. The moment is `about` the middle of the support."""

    support: str
    force: list[float]
    moment: list[float]
    about: list[float]


class CaseFigures(TypedDict):
    """The results of one load case, under the names that summary.json has for them."""

    compliance: float
    stress: float
    stress_at: list[float]
    buckling: NotRequired[float]
    reactions: NotRequired[list[Reaction]]


@dataclass
class Figures:
    """The results that are reported for a solved design, with `values` by name.

    A part also has each load case's figures in `cases`, and at the end of a run its `solution`.
    """

    values: dict[str, float]
    cases: dict[str, CaseFigures] = field(default_factory=dict)
    solution: Solution | None = None
    remarks: dict[str, str] = field(default_factory=dict)  # on some of the values, by their names
    warnings: list[str] = field(default_factory=list)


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

        The model's forms and Dirichlet conditions tell which those are.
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
        if phi.first_phase is not None:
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


class SelfFitting(Model):
    """A model that is put on fitted meshes from a description of its own. By default its runs are finished."""

    stored_name: str  # by which a checkpoint knows it, since its class is not public
    limit_count: int

    def fitter(self, space: MeshArrays) -> Fitter:
        """The model's own fitter, for the design space's mesh as arrays."""
        raise NotImplementedError

    def at_degree_1(self) -> Model | None:
        """The same task as release 0.2.0 set it up, if a default has raised its degree since."""
        raise NotImplementedError

    def facts(self) -> list[tuple[str, str]]:
        """The task as it was understood, as pairs of a label and a text."""
        raise NotImplementedError

    def symbols(self) -> list[Symbol]:
        """The supports, loads and masses, for drawings."""
        raise NotImplementedError

    def twice_the_energy(self, phi: LevelSet, states: States) -> ufl.Form:
        """The form of twice the elastic strain energy, summed over all load cases."""
        raise NotImplementedError

    def why_trivial(self) -> str | None:
        """A sentence that says so if the cost or a limit is zero for every design, and else None."""
        raise NotImplementedError

    def limit_in_words(self, index: int) -> str:
        """The limit with this index as a user would write it."""
        raise NotImplementedError

    def disconnected_load(self, phi: LevelSet) -> str | None:
        """A sentence that says so if no material joins a load to a support, and else None."""
        raise NotImplementedError

    def mean_over_peak_stress(self, phi: LevelSet, states: States) -> list[float]:
        """For each limit, the ratio of mean to peak stress in the load cases whose stress it bounds; else zero."""
        raise NotImplementedError

    def thickness(self) -> np.ndarray | None:
        """The thickness of this rank's own cells if the part is plane, and else None."""
        raise NotImplementedError

    def stress_picture(self, phi: LevelSet, states: States) -> tuple[fd.Function, float] | None:
        """The stress at the vertices, and its peak as the limits have it."""
        raise NotImplementedError


class Wrapper(Model):
    """A model that adds terms to the `inner` one."""

    inner: Model

    def around(self, inner: Model) -> Model:
        """A wrapper with the same terms around another model."""
        raise NotImplementedError


class WrapperFitter(Fitter):
    """The fitter of a `Wrapper`, which delegates to that of its inner model.

    The first `inner_limits` constraints are the inner model's.
    """

    def __init__(self, model: Wrapper, inner: Fitter, inner_limits: int) -> None:
        super().__init__(model, inner.space)
        self._wrapper = model
        self._inner = inner
        self._inner_limits = inner_limits
        self.marks = inner.marks
        self.fixed = inner.fixed
        self.sliding = inner.sliding
        self.sliding_facets = inner.sliding_facets

    def accepts(self, part: Labelled) -> bool:
        return self._inner.accepts(part)

    def solvable_part(self, part: Labelled) -> tuple[Labelled, list[str]]:
        return self._inner.solvable_part(part)

    def model_on(self, shape: Shape) -> Model:
        return self._wrapper.around(self._inner.model_on(shape))

    def figures(self, evaluated: Evaluated) -> Figures:
        return self._with_added_terms(self._inner.figures, evaluated)

    def final_figures(self, evaluated: Evaluated) -> Figures:
        return self._with_added_terms(self._inner.final_figures, evaluated)

    def _with_added_terms(self, inner_figures: Callable[[Evaluated], Figures], evaluated: Evaluated) -> Figures:
        """The inner model's figures, with the wrapper's cost and its further constraints."""
        assert isinstance(evaluated.model, Wrapper)
        figures = inner_figures(replace(evaluated, model=evaluated.model.inner))
        cost, *constraints = evaluated.values
        added = {self.limit_name(k): value for k, value in enumerate(constraints) if k >= self._inner_limits}
        figures.values |= {"cost": cost, **added}
        return figures

    def broken_limit(self, index: int, sense: int, normalized: float, value: float) -> str:
        if index < self._inner_limits:
            return self._inner.broken_limit(index, sense, normalized, value)
        return super().broken_limit(index, sense, normalized, value)


def core_of(model: Model) -> SelfFitting | None:
    """The `SelfFitting` model that this one is or wraps, or None."""
    while isinstance(model, Wrapper):
        model = model.inner
    return model if isinstance(model, SelfFitting) else None


def why_trivial(model: Model) -> str | None:
    """A sentence that says so if a part's cost or limit is zero for every design, and else None."""
    core = core_of(model)
    return core.why_trivial() if core else None


def limit_in_words(model: Model, index: int) -> str:
    """A name for a constraint in messages: a part's limit as it was written, or else its number."""
    core = core_of(model)
    if core and index < core.limit_count:
        return f"the limit {core.limit_in_words(index)}"
    return f"constraint {index + 1}"


def disconnected_load(model: Model, phi: LevelSet) -> str | None:
    """A sentence that says so if no material joins a part's load to a support, and else None."""
    core = core_of(model)
    return core.disconnected_load(phi) if core else None


def twice_the_energy(formulation: Formulation) -> ufl.Form:
    """The form of twice the stored energy of a solved model.

    A part has its own. For any other model it is the work ℓ(u) of the loads of its steady, linear states.
    """
    if core := core_of(formulation.model):
        return core.twice_the_energy(formulation.phi, formulation.by_entry(formulation.U))
    loaded = [state for state in formulation.states if not state.steps and not forms.is_zero(state.load)]
    return forms.add(fd.action(state.load, state.unknown) for state in loaded)


def at_degree_1(model: Model) -> Model:
    """The model as release 0.2.0 set it up. That is the model itself, unless a default has raised its degree since."""
    if isinstance(model, Wrapper):
        inner = at_degree_1(model.inner)
        return model if inner is model.inner else model.around(inner)
    earlier = model.at_degree_1() if isinstance(model, SelfFitting) else None
    return earlier or model


def mean_over_peak_stress(formulation: Formulation) -> np.ndarray:
    """The solved design's ratio of mean to peak stress for each constraint; zero unless it limits a part's stress."""
    core = core_of(formulation.model)
    ratios = core.mean_over_peak_stress(formulation.phi, formulation.by_entry(formulation.U)) if core else []
    return np.pad(ratios, (0, len(formulation.senses) - len(ratios)))


class FittedOnRequest(Model):
    """A shipped model. It has `on_fitted_mesh`, but its runs end on a fitted mesh only if they are to be finished."""


def can_be_fitted(model: Model) -> bool:
    return isinstance(model, SelfFitting) or defines(model, "on_fitted_mesh")


def require_fitting(model: Model) -> None:
    """Raise InputError unless the model's runs can be finished on a moving mesh."""
    if not can_be_fitted(model):
        raise InputError(f"to be finished, {type(model).__name__} must define the method on_fitted_mesh")
    require_movable(mesh_of(model))


def require_movable(mesh: fd.MeshGeometry) -> None:
    """Raise InputError if the mesh is periodic."""
    if is_periodic(mesh):
        raise InputError("the boundary of a periodic mesh cannot move, since its sides would no longer match")


def _is_shipped(model: Model, name: str) -> bool:
    """Whether the model has this attribute from one of the library's models."""
    owner = next(cls for cls in type(model).__mro__ if name in vars(cls))
    return FittedOnRequest in owner.__bases__ and name not in vars(model)


def is_fitted_by_default(model: Model) -> bool:
    """Whether a run that is not finished still ends with the figures of a fitted mesh."""
    if core_of(model):
        return True
    return defines(model, "on_fitted_mesh") and not _is_shipped(model, "on_fitted_mesh")


def has_two_phases(model: Model) -> bool:
    """Whether the model's fitted meshes cover both phases, and not only the material.

    A shipped model's `two_phases` applies to its own `on_fitted_mesh`, and not to one that a subclass brings.
    """
    return bool(model.two_phases) and (_is_shipped(model, "on_fitted_mesh") or not _is_shipped(model, "two_phases"))


def fitter_of(model: Model, space: MeshArrays, formulation: Formulation | None) -> Fitter:
    """The fitter that suits a model.

    `formulation` is the model's in its design space `space`, and tells which parts of that must be kept.
    """
    if isinstance(model, SelfFitting):
        return model.fitter(space)
    if isinstance(model, Wrapper) and (core := core_of(model)):
        return WrapperFitter(model, fitter_of(model.inner, space, formulation), core.limit_count)
    fitter = Fitter(model, space)
    if formulation:
        fitter.anchor(formulation)
    return fitter
