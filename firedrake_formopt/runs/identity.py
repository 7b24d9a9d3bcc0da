"""The fingerprint of a problem, by which a resumed run tells whether a checkpoint belongs to it.

The fingerprint has three parts:

- facts: plain values, such as the model's name, the function spaces and the method's settings;
- the energy B(θ, θ) of a fixed test velocity θ, where B is the inner product that turns the shape derivative into the
  velocity of the level set;
- the norms of the state equations' residuals at the stored states.

None needs a solve, so the comparison does not rely on a solver to repeat its result. `resume` and `moving` store and
compare them.
"""

from functools import cached_property

import firedrake as fd
import numpy as np
import ufl

from ..algebra.assembly import Assembler
from ..formulation.equations import Equation
from ..formulation.formulation import Formulation, defines
from ..optimizers.loop import Optimizer
from ..optimizers.method import Json
from ..optimizers.problem import Problem
from ..optimizers.velocity import read_form
from ..physics.model_kinds import SelfFitting
from ..rules.given import Cast, Cyclic, Extrude, Mirror, Overhang, Rule
from ..states.fields import add, copy, norm

CELLS = "number of cells"
_LAST_DIGITS = 1e-12  # a relative change of the states that stands for rounding
_RESIDUAL_TOLERANCE = 1e-6  # the relative change of a residual's norm that is always accepted
_SENSES = {1: "an upper limit", 0: "an equation", -1: "a lower limit"}


def problem_facts(problem: Problem, formulation: Formulation) -> Json:
    """The facts of a problem that the level-set and the moving-mesh stage both have, in JSON's types.

    The keys are worded for error messages. The rules are the manufacturing constraints, and the kind of a constraint is
    a key of `_SENSES`.
    """
    model = problem.model
    return {
        "model": model.stored_name if isinstance(model, SelfFitting) else type(model).__name__,
        "least thickness": problem.thinnest,
        "list of rules": [_stored_rule(rule) for rule in problem.rules],
        "kind of constraints": formulation.senses.tolist(),
    }


def fact_in_words(name: str, fact: object) -> str:
    """Describe the value of a fact for an error message."""
    if name == "kind of constraints" and isinstance(fact, list):
        return " and ".join(_SENSES.get(sense, "unknown") for sense in fact) or "none"
    if name == "list of rules" and isinstance(fact, list):
        return " and ".join(map(_rule_in_words, fact)) or "empty"
    return "not set" if fact is None else str(fact)


def _rule_in_words(rule: Json) -> str:
    """Write a stored manufacturing rule as the call that makes it, such as "Extrude(direction=(0, 0, 1))"."""
    values = {key: tuple(value) if isinstance(value, list) else value for key, value in rule.items()}
    settings = (f"{key}={value}" for key, value in values.items() if key != "rule" and value is not None)
    return f"{str(rule.get('rule')).capitalize()}({', '.join(settings)})"


def _stored_rule(rule: Rule) -> Json:
    """Convert a manufacturing rule to the JSON object that a checkpoint has for it."""
    match rule:
        case Mirror(normal, through):
            return {"rule": "mirror", "normal": list(normal), "through": through and list(through)}
        case Cyclic(count, axis, through):
            return {"rule": "cyclic", "count": count, "axis": axis and list(axis), "through": through and list(through)}
        case Extrude(direction):
            return {"rule": "extrude", "direction": list(direction)}
        case Overhang(direction, angle):
            return {"rule": "overhang", "direction": list(direction), "angle": angle}
        case Cast(direction, draft=0, halves=1):  # as the earlier formats have it
            return {"rule": "cast", "direction": list(direction)}
    return {"rule": "cast", "direction": list(rule.direction), "draft": rule.draft, "halves": rule.halves}


def _residual_at(equation: Equation, u: fd.Function) -> ufl.Form:
    """The equation's residual form with `u` in place of its unknown.

    Of a time-dependent equation, a checkpoint has only the last state, so `u` stands for the previous time step too.
    """
    fields = [equation.unknown, equation.steps.previous] if equation.steps else [equation.unknown]
    return ufl.replace(equation.residual, dict.fromkeys(fields, u))


class Identity:
    """Computes the fingerprint of a level-set stage's problem. The methods are collective."""

    def __init__(self, optimizer: Optimizer) -> None:
        self._optimizer = optimizer
        self._equations = optimizer.formulation.states
        self._copies = [fd.Function(equation.unknown.function_space()) for equation in self._equations]
        self._residuals = [
            Assembler(_residual_at(equation, u), equation.bcs)
            for equation, u in zip(self._equations, self._copies, strict=True)
        ]

    def facts(self) -> Json:
        """The facts that must not differ between a run and its continuation, in JSON's types."""
        optimizer = self._optimizer
        settings = {name: value for name, value in optimizer.method.settings().items() if name != "max_iterations"}
        settings.pop("velocity", None)  # it is compared through `velocity_energy`
        facts = problem_facts(optimizer.problem, optimizer.formulation)
        return {
            "model": facts.pop("model"),
            CELLS: optimizer.phi.scales.cells,
            "number of states": len(optimizer.formulation.U),
            **{f"space of state {k}": _space_in_words(u) for k, u in enumerate(optimizer.formulation.U)},
            "method": optimizer.method.name,
            **settings,
            **facts,
        }

    @cached_property
    def velocity_energy(self) -> float:
        """B(θ, θ) of the user's velocity form, for a fixed θ without symmetry; 0 if the user gives no such form."""
        formulation = self._optimizer.formulation
        method_form = getattr(self._optimizer.method, "velocity", None)
        if method_form is None and not defines(formulation.model, "bilinear_form"):
            return 0.0
        B, constrained = read_form(formulation, method_form)  # `constrained` masks the vertices with θ = 0
        scales = formulation.phi.scales
        theta = fd.Function(B.arguments()[0].function_space())
        x = (formulation.phi.points - scales.low) / np.subtract(scales.high, scales.low)
        # θ_i = sin(1 + 2 x_i + 3 x_{i−1}²), with cyclic indices and the bounding box scaled to the unit cube. The
        # numbers are arbitrary, but stored energies depend on them.
        theta.dat.data_wo[:] = np.sin(1 + 2 * x + 3 * np.roll(x, 1, axis=1) ** 2) * ~constrained[:, None]
        return float(fd.assemble(ufl.replace(B, dict.fromkeys(B.arguments(), theta))))

    def residuals(self, scale: float = 1.0) -> list[float]:
        """The norm of each equation's residual at `scale` times the present state, with Dirichlet data imposed."""
        self._optimizer.refresh()
        for equation, u in zip(self._equations, self._copies, strict=True):
            copy(equation.unknown, u)
            add(u, scale - 1, equation.unknown)  # now u = scale · unknown
            for bc in equation.bcs:
                bc.apply(u)
        return [norm(residual()) for residual in self._residuals]

    def changed_equation(self, stored: list[float]) -> int | None:
        """The index of the first equation whose residual norm is not the `stored` one up to rounding, or None.

        The effect of rounding is measured by perturbing the last digits of the states.
        """
        perturbed = np.array(self.residuals(1 + _LAST_DIGITS))
        now = np.array(self.residuals())
        tolerance = np.maximum(np.abs(perturbed - now), _RESIDUAL_TOLERANCE * now)
        return next((k for k, same in enumerate(np.abs(now - stored) <= tolerance) if not same), None)


def _space_in_words(u: fd.Function) -> str:
    """Describe a function's space, such as "Lagrange 2 of shape (2,) × Lagrange 1"."""
    return " × ".join(
        f"{part.ufl_element().family()} {part.ufl_element().embedded_superdegree}"
        + (f" of shape {part.ufl_shape}" if part.ufl_shape else "")
        for part in u.subfunctions
    )
