"""The three kinds of model, and the questions that the optimizers and the reports may ask of any of them.

- A plain model has only its forms. If it defines `on_fitted_mesh`, the base `Fitter` puts it on body-fitted meshes.
- A `SelfFitting` model is that of a `Structure`, an engineer's description of an elastic part. It knows its supports,
  loads and limits (constraints) as data, so it brings its own fitter, and can say more about a design.
- A `Wrapper` adds terms to another model, such as a perimeter penalty.

A run first optimizes a level set on a fixed mesh, the design space. It may then be "finished" by moving the boundary of
a body-fitted mesh. A `Fitter` rebuilds the model on such meshes, and computes the figures to report. A `Formulation` is
a model with its checked forms, its level set `phi` and its solved states `U`.

The functions at the end look through wrappers for a `SelfFitting` core, and give a default answer if there is none. So
no other module has to test a model's type.
"""

from collections.abc import Callable
from dataclasses import replace

import firedrake as fd
import numpy as np
import ufl

from ..algebra import forms
from ..errors import InputError
from ..formulation.formulation import Formulation, defines, mesh_of
from ..formulation.model import Model
from ..geometry.arrays import MeshArrays
from ..levelset.field import LevelSet
from ..meshes.fitting.labelled import Labelled
from ..meshes.fitting.shapes import Shape
from .fitting import Evaluated, Fitter, States, _is_shipped, require_movable
from .reported import Figures, Symbol


class SelfFitting(Model):
    """A model that is put on fitted meshes from a description of its own. By default its runs are finished."""

    stored_name: str  # the model's name in checkpoints, since its class is not public
    limit_count: int  # the number of its constraints; a wrapper's come after those

    def fitter(self, space: MeshArrays) -> Fitter:
        """The model's own fitter, for the design space's mesh as arrays."""
        raise NotImplementedError

    def at_degree_1(self) -> Model | None:
        """The same model with linear elements if it has quadratic ones only by default, and else None."""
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
        """The von Mises stress at the vertices, and the peak value that a stress limit would bound."""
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


def _unwrapped(model: Model) -> Model:
    """The model within all wrappers, which is the model itself if it is no wrapper."""
    while isinstance(model, Wrapper):
        model = model.inner
    return model


def core_of(model: Model) -> SelfFitting | None:
    """The `SelfFitting` model that this one is or wraps, or None."""
    inner = _unwrapped(model)
    return inner if isinstance(inner, SelfFitting) else None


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
    """The model with the element degree that release 0.2.0 gave it, for resuming a run of that release.

    An input deck of linear bricks had degree 1 then, and now has degree 2 by default. Other models are returned as is.
    """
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


def can_be_fitted(model: Model) -> bool:
    """Whether the model can be set up again on a new mesh. A wrapper can if the model within it can."""
    inner = _unwrapped(model)
    return isinstance(inner, SelfFitting) or defines(inner, "on_fitted_mesh")


def require_fitting(model: Model) -> None:
    """Raise InputError unless the model's runs can be finished on a moving mesh."""
    if not can_be_fitted(model):
        raise InputError(f"to be finished, {type(_unwrapped(model)).__name__} must define the method on_fitted_mesh")
    require_movable(mesh_of(model))


def is_fitted_by_default(model: Model) -> bool:
    """Whether a run that is not finished still ends with the figures of a fitted mesh."""
    if core_of(model):
        return True
    return defines(model, "on_fitted_mesh") and not _is_shipped(model, "on_fitted_mesh")


def fitter_of(model: Model, space: MeshArrays, formulation: Formulation | None) -> Fitter:
    """The fitter that suits a model.

    `space` is the mesh of the design space. `formulation` has the model's forms on it, which tell where the loads and
    the supports act.
    """
    if isinstance(model, SelfFitting):
        return model.fitter(space)
    if isinstance(model, Wrapper) and (core := core_of(model)):
        return WrapperFitter(model, fitter_of(model.inner, space, formulation), core.limit_count)
    fitter = Fitter(model, space)
    if formulation:
        fitter.anchor(formulation)
    return fitter
