"""The base classes of the FormOpt paper's ready-made ("shipped") models: their velocity form and settable attributes.

The velocity θ that moves the level set solves B(θ, ξ) = −dJ(ξ) for all ξ, and each model has its own B. The paper's
scripts configure a model by assigning attributes after they construct it. Here a `Setting` passes such a value on to
the physics, and an assignment that would have no effect is an error.
"""

from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar

import firedrake as fd
import ufl

from ..errors import InputError, number, suggestion
from ..formulation import model
from ..formulation.velocity_form import velocity_form
from ..geometry.boundaries import Where
from ..physics.terms import Expr, Target, TwoMaterials, Volume, blend, data
from .model import Model
from .saving import FilePath

Value = TypeVar("Value")
Vector = Sequence[float] | Expr

_PENALTY = 1e4  # on the velocity in a frozen region


class Setting(Generic[Value]):
    """An attribute that reads and changes a model's physics through the functions `read` and `write`.

    It differs from `property` in that a subclass may assign it before calling the model's constructor, when there is no
    physics yet. That value is kept as a plain attribute.
    """

    def __init__(self, read: Callable[[Any], Value], write: Callable[[Any, Value], None]) -> None:
        self._read = read
        self._write = write
        self._name = ""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: "Shipped | None", owner: type) -> "Value | Setting[Value]":
        if instance is None:
            return self
        return vars(instance)[self._name] if self._name in vars(instance) else self._read(instance)

    def __set__(self, instance: "Shipped", value: Value) -> None:
        if "_constructed" in vars(instance):
            self._write(instance, value)
            vars(instance).pop(self._name, None)
        else:
            vars(instance)[self._name] = value


class Shipped(Model):
    """A shipped model, with the velocity form B(θ, ξ) = ∫ Coef θ·ξ + Dθ:Dξ.

    A subclass may give Dθ:Dξ another weight. Two penalties are added: on θ·ξ in the frozen regions, where the design is
    not to change, and on (θ·n)(ξ·n) at the boundary of the mesh.
    """

    sub: Sequence[Expr] = ()
    """The indicators of regions to freeze."""
    sb: Expr | float = 0
    """One more such indicator, or a sum of them."""
    Coef: float = 0.0
    """The weight of θ·ξ in the velocity form."""
    bc_theta: "Where | None" = None
    """`(boundary_tags, markers)`: the parts of the boundary on which the velocity vanishes."""

    # The attributes that a script may set, apart from those that are a `Setting` or a property.
    _plain_settings: tuple[str, ...] = ("sub", "sb", "Coef", "bc_theta", "path")
    _normal_penalty: float | None = 1e4  # the penalty on θ·n at the boundary; with None, θ vanishes there
    _sub_penalty = _PENALTY  # on θ in the regions of `sub`
    _gradient_weight = 1.0  # of Dθ:Dξ

    def __init__(self, dim: int, domain: fd.MeshGeometry, space: fd.FunctionSpace, path: FilePath | None) -> None:
        self.dim = dim
        self.domain = domain
        self.space = space
        self.path = path
        if self.sub is Shipped.sub:
            self.sub = []  # scripts may append to it
        self._constructed = True

    def __setattr__(self, name: str, value: object) -> None:
        """Refuse an attribute that nothing reads. A user's subclass may set any, since it can have a use for them."""
        is_shipped = type(self).__module__.startswith(f"{__package__}.")
        known = name.startswith("_") or name == "space" or hasattr(model.Model, name)
        if is_shipped and not known and "_constructed" in vars(self) and name not in self._settings():
            settings = self._settings()
            raise InputError(
                f"setting {name!r} on a {type(self).__name__} would have no effect.{suggestion(name, settings)} "
                f"It takes {', '.join(settings)}. Give anything else to its constructor, or write a subclass."
            )
        super().__setattr__(name, value)

    @classmethod
    def _settings(cls) -> list[str]:
        """The names of all attributes that a script may set."""
        active = [name for name in dir(cls) if isinstance(getattr(cls, name), Setting | property)]
        return sorted([*cls._plain_settings, *active], key=str.lower)

    def bilinear_form(self, th: ufl.Argument, xi: ufl.Argument) -> tuple[ufl.Form, "bool | Where"]:
        """The velocity form B(`th`, `xi`), and the parts of the boundary on which the velocity vanishes."""
        if not isinstance(self.sub, list | tuple):
            raise InputError("sub must be a list of indicators, as [region.expression()]")
        # `velocity_form` has one penalty for all regions, and the weight 1 on Dθ:Dξ. So the indicators of `sub` are
        # scaled to their own penalty, and the other terms are divided by the weight that then multiplies all of B.
        regions = [self._sub_penalty / _PENALTY * data("an indicator in sub", region, ()) for region in self.sub]
        weight = self._gradient_weight
        form = velocity_form(
            mass=number("Coef", self.Coef, least=0) / weight,
            wall=None if self._normal_penalty is None else self._normal_penalty / weight,
            frozen=[self.sb, *regions],
            penalty=_PENALTY / weight,
        )
        B, fixed_boundary = form(th, xi)  # `fixed_boundary` is True if θ = 0 on the whole boundary
        if self.bc_theta is None:
            return weight * B, fixed_boundary
        if fixed_boundary:
            raise InputError(f"bc_theta would have no effect: {type(self).__name__} holds the whole boundary already")
        return weight * B, self.bc_theta


class WithVolume(Shipped):
    """A shipped model with a volume constraint. Its setting `vol` is the volume that the material must have."""

    _target: Target | None
    _volume: Volume

    def _set_volume(self, vol: Target | None) -> None:
        self._volume = Volume(self.space.mesh(), vol)
        self._target = vol

    vol = Setting(lambda self: self._target, _set_volume)


class WithCoefficient(Shipped, TwoMaterials):
    """A shipped model whose stiffness or conductivity has a factor `A`, which may be set to another function of φ."""

    _plain_settings = (*Shipped._plain_settings, "A")  # noqa: SLF001
    _phases: tuple[Expr | float, Expr | float]  # A inside and outside Ω

    def A(self, phi: fd.Function) -> Expr:
        """The factor on the stiffness or the conductivity, for the level set `phi`."""
        return blend(phi, *self._phases)

    def updateA(self, eps: float) -> None:
        """Let A be `eps` outside Ω, and what the constructor made it inside."""
        self._phases = (self._phases[0], fd.Constant(number("eps", eps, above=0)))
        vars(self).pop("A", None)

    def _coefficient(self, phi: fd.Function) -> Expr:
        if not callable(self.A) or isinstance(self.A, ufl.core.expr.Expr):
            raise InputError("A must be a function of the level set, as lambda phi: conditional(phi < 0, 1.0, 1e-3)")
        return data("A(phi)", self.A(phi), ())


def on_measures(
    name: str, dim: int, vectors: Sequence[Vector], measures: Sequence[ufl.Measure]
) -> list[tuple[Expr, ufl.Measure]]:
    """Validate a list of vectors, called `name` in messages, and pair each with its measure."""
    if not isinstance(measures, list | tuple) or len(measures) != len(vectors):
        raise InputError(f"{name} has {len(vectors)} vector(s), and needs a list with a measure for each")
    return [(data(f"a vector of {name}", vector, (dim,)), ds) for vector, ds in zip(vectors, measures, strict=True)]


def one_measure(ds_g: ufl.Measure | list[ufl.Measure]) -> ufl.Measure:
    """Return a measure as it is, or the sum of a list of measures."""
    return sum(ds_g[1:], start=ds_g[0]) if isinstance(ds_g, list) else ds_g
