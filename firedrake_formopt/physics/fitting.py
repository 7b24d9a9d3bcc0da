"""How a model is put on the body-fitted meshes of its designs."""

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

Marks = dict[tuple[str, int], list[np.ndarray]]  # for each key: vertices, edges, ..., and the indices of cells
States = Sequence[fd.Function | list[fd.Function]]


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
    points: np.ndarray  # of its place, beside the facets
    feet: np.ndarray  # of its arrows
    forces: np.ndarray  # of the same


class Reaction(TypedDict):
    """What a support exerts on the part. The moment is `about` the middle of its place."""

    support: str
    force: list[float]
    moment: list[float]
    about: list[float]


class CaseFigures(TypedDict):
    """Those of one load case, under the names that summary.json has for them."""

    compliance: float
    stress: float
    stress_at: list[float]
    buckling: NotRequired[float]
    reactions: NotRequired[list[Reaction]]


@dataclass
class Figures:
    """By name. A part also has each load case's figures in `cases`, and at the end its `solution`."""

    values: dict[str, float]
    cases: dict[str, CaseFigures] = field(default_factory=dict)
    solution: Solution | None = None
    remarks: dict[str, str] = field(default_factory=dict)  # on some of the values, by their names
    warnings: list[str] = field(default_factory=list)


class Fitter:
    """For a model with `on_fitted_mesh`. `space` is its design space, whole on every rank.

    A fitted mesh follows the `marks`, and keeps the labels in `fixed` and `sliding`. Facets with the first do not move
    at all. Those with the second stay on the design space's `sliding_facets`, but may use more or less of them.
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
        """Keep the regions, and the parts of the boundary that the model's forms and conditions use."""
        facets = {**self.space.inner_facets, **self.space.facets}
        loaded = formulation.parts_with_data
        supported = formulation.supported_parts()
        if has_two_phases(self.model):  # every wall stays whole, whichever phase lies behind it
            loaded = []
            supported = ["on_boundary", *facets]
        if "on_boundary" in (*loaded, *supported):
            self.mark_facets(("walls", 0), self.space.skin(), sliding="on_boundary" not in loaded)
        self.fixed |= {("tag", tag) for tag in loaded}
        self.sliding |= {("tag", tag) for tag in supported} | {("region", tag) for tag in self.space.regions}
        borders = [
            MeshArrays(self.space.points, self.space.cells[cells]).skin() for cells in self.space.regions.values()
        ]
        held = [facets[tag] for tag in supported if tag in facets]
        self.sliding_facets = np.concatenate([self.sliding_facets, *held, *map(self.inside, borders)])

    def inside(self, facets: np.ndarray) -> np.ndarray:
        """Those that are not on the design space's boundary."""
        return facets[~lies_on(facets, self.space.skin())]

    def mark_facets(self, key: tuple[str, int], facets: np.ndarray, *, sliding: bool) -> None:
        lower = [np.empty((0, corners), dtype=int) for corners in range(1, self.space.dim)]
        if not len(facets):
            return
        self.marks[key] = [*lower, facets, np.empty(0, dtype=int)]
        (self.sliding if sliding else self.fixed).add(key)
        if sliding:
            self.sliding_facets = np.concatenate([self.sliding_facets, facets])

    def suits(self, part: Labelled) -> bool:
        """Whether the model can be put on this fitted mesh, which may be of another run."""
        return part.dim == self.space.dim and part.has(SECOND, -1).any() == has_two_phases(self.model)

    def usable(self, part: Labelled) -> tuple[Labelled, list[str]]:
        """Without the pieces that the model could not be solved on, and a sentence on those. May raise SolveError.

        Those are the pieces without a wall, if others have one. A shape with no wall at all keeps its largest piece.
        """
        piece = pieces(part.cells)
        touches = np.isin(part.cells, part.of(WALL, -2)).any(axis=1)
        largest = np.bincount(piece, signed_volumes(part.points, part.cells)).argmax()
        kept = np.isin(piece, piece[touches]) if touches.any() else piece == largest
        return (part, []) if kept.all() else (part.keeping(-1, kept).pruned(), ["loose pieces are left out"])

    def model_on(self, shape: Shape) -> Model:
        mesh = distribute(lambda: shape.mesh, self.comm)
        model = self.model.on_fitted_mesh(mesh)
        if not isinstance(model, Model) or mesh_of(model) is not mesh:
            raise InputError("on_fitted_mesh must return a model on the mesh that it is given")
        return model

    def figures(self, evaluated: Evaluated) -> Figures:
        """Of the model itself, or of one from `model_on`."""
        cost, *constraints = evaluated.values
        values = {self.limit_name(k): value for k, value in enumerate(constraints)}
        phi = evaluated.phi
        shares = fractions(phi.cell_values())
        if phi.first_phase is not None:
            shares = phi.first_phase.dat.data_ro[phi.first_phase.cell_node_map().values[:, 0]]
        volume = total(phi.comm, shares * cell_volumes(phi.mesh))
        return Figures({"cost": cost, **values, "volume": volume})

    def final_figures(self, evaluated: Evaluated) -> Figures:
        """Of a model from `model_on`, with all that is worth finding only for the design that a run returns."""
        return self.figures(evaluated)

    def limit_name(self, index: int) -> str:
        return "value" if index == 0 else f"value_{index + 1}"

    def broken_limit(self, index: int, sense: int, normalized: float, value: float) -> str:
        excess = abs(normalized - 1)
        return f"{self.limit_name(index)} = {value:.6g} breaks its limit by {excess:.1%}: C = {normalized:.4f}"


class SelfFitting(Model):
    """A model that is put on fitted meshes from a description of its own. By default its runs are finished."""

    stored_name: str  # by which a checkpoint knows it, since its class is not public
    limit_count: int

    def fitter(self, space: MeshArrays) -> Fitter:
        raise NotImplementedError

    def at_degree_1(self) -> Model | None:
        """The same task as release 0.2.0 set it up, if a default has raised its degree since."""
        raise NotImplementedError

    def facts(self) -> list[tuple[str, str]]:
        """The task as it was understood, as pairs of a label and a text."""
        raise NotImplementedError

    def symbols(self) -> list[Symbol]:
        raise NotImplementedError

    def twice_the_energy(self, phi: LevelSet, states: States) -> ufl.Form:
        """Of the elastic strain, over all load cases."""
        raise NotImplementedError

    def why_trivial(self) -> str | None:
        """A sentence, if the cost or a limit is zero for every design."""
        raise NotImplementedError

    def limit_in_words(self, index: int) -> str:
        raise NotImplementedError

    def loose_load(self, phi: LevelSet) -> str | None:
        """A sentence, if material does not join a load to a support."""
        raise NotImplementedError

    def mean_over_peak_stress(self, phi: LevelSet, states: States) -> list[float]:
        """For each limit, of the load cases whose stress it bounds. Zero for any other limit."""
        raise NotImplementedError

    def thickness(self) -> np.ndarray | None:
        """Of this rank's own cells, if the part is flat."""
        raise NotImplementedError

    def stress_picture(self, phi: LevelSet, states: States) -> tuple[fd.Function, float] | None:
        """The stress at the vertices, and its peak as the limits have it."""
        raise NotImplementedError


class Wrapper(Model):
    """A model that adds terms to the `inner` one."""

    inner: Model

    def around(self, inner: Model) -> Model:
        """The same terms, added to another model."""
        raise NotImplementedError


class WrapperFitter(Fitter):
    """For a model around one that has a fitter of its own."""

    def __init__(self, model: Wrapper, inner: Fitter, inner_limits: int) -> None:
        super().__init__(model, inner.space)
        self._wrapper = model
        self._inner = inner
        self._inner_limits = inner_limits
        self.marks = inner.marks
        self.fixed = inner.fixed
        self.sliding = inner.sliding
        self.sliding_facets = inner.sliding_facets

    def suits(self, part: Labelled) -> bool:
        return self._inner.suits(part)

    def usable(self, part: Labelled) -> tuple[Labelled, list[str]]:
        return self._inner.usable(part)

    def model_on(self, shape: Shape) -> Model:
        return self._wrapper.around(self._inner.model_on(shape))

    def figures(self, evaluated: Evaluated) -> Figures:
        return self._with_own(self._inner.figures, evaluated)

    def final_figures(self, evaluated: Evaluated) -> Figures:
        return self._with_own(self._inner.final_figures, evaluated)

    def _with_own(self, inner_figures: Callable[[Evaluated], Figures], evaluated: Evaluated) -> Figures:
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
    """The model itself or the one within its wrappers, if that describes itself."""
    while isinstance(model, Wrapper):
        model = model.inner
    return model if isinstance(model, SelfFitting) else None


def why_trivial(model: Model) -> str | None:
    core = core_of(model)
    return core.why_trivial() if core else None


def limit_in_words(model: Model, index: int) -> str:
    core = core_of(model)
    if core and index < core.limit_count:
        return f"the limit {core.limit_in_words(index)}"
    return f"constraint {index + 1}"


def loose_load(model: Model, phi: LevelSet) -> str | None:
    core = core_of(model)
    return core.loose_load(phi) if core else None


def twice_the_energy(formulation: Formulation) -> ufl.Form:
    """A part's own, and for any other model the work ℓ(u) of the loads of its steady, linear states."""
    if core := core_of(formulation.model):
        return core.twice_the_energy(formulation.phi, formulation.by_entry(formulation.U))
    loaded = [state for state in formulation.states if not state.steps and not forms.is_zero(state.load)]
    return forms.add(fd.action(state.load, state.unknown) for state in loaded)


def at_degree_1(model: Model) -> Model:
    """As release 0.2.0 set it up. That is the model itself, unless a default has raised its degree since."""
    if isinstance(model, Wrapper):
        inner = at_degree_1(model.inner)
        return model if inner is model.inner else model.around(inner)
    return (model.at_degree_1() if isinstance(model, SelfFitting) else None) or model


def mean_over_peak_stress(formulation: Formulation) -> np.ndarray:
    """For each constraint of the solved design. Zero unless it is a part's limit on its stress."""
    core = core_of(formulation.model)
    ratios = core.mean_over_peak_stress(formulation.phi, formulation.by_entry(formulation.U)) if core else []
    return np.pad(ratios, (0, len(formulation.senses) - len(ratios)))


class FittedOnRequest(Model):
    """A shipped model. It has `on_fitted_mesh`, but its runs end on a fitted mesh only if they are to be finished."""


def can_be_fitted(model: Model) -> bool:
    return isinstance(model, SelfFitting) or defines(model, "on_fitted_mesh")


def require_fitting(model: Model) -> None:
    """That the model's runs can be finished."""
    if not can_be_fitted(model):
        raise InputError(f"to be finished, {type(model).__name__} must define the method on_fitted_mesh")
    require_movable(mesh_of(model))


def require_movable(mesh: fd.MeshGeometry) -> None:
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
    """A shipped model's `two_phases` speaks for its own `on_fitted_mesh`, and not for one that a subclass brings."""
    return bool(model.two_phases) and (_is_shipped(model, "on_fitted_mesh") or not _is_shipped(model, "two_phases"))


def fitter_of(model: Model, space: MeshArrays, formulation: Formulation | None) -> Fitter:
    """`formulation` is the model's in its design space, and tells which parts of that must be kept."""
    if isinstance(model, SelfFitting):
        return model.fitter(space)
    if isinstance(model, Wrapper) and (core := core_of(model)):
        return WrapperFitter(model, fitter_of(model.inner, space, formulation), core.limit_count)
    fitter = Fitter(model, space)
    if formulation:
        fitter.anchor(formulation)
    return fitter
