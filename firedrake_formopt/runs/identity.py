"""How to tell whether a checkpoint belongs to a problem, without trusting a solver to repeat itself."""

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
from ..physics.fitting import SelfFitting
from ..rules.given import Cast, Cyclic, Extrude, Mirror, Overhang, Rule
from ..states.fields import add, copy, norm

CELLS = "number of cells"
_SENSES = {1: "an upper limit", 0: "an equation", -1: "a lower limit"}


def problem_facts(problem: Problem, formulation: Formulation) -> Json:
    """Those that any stage can tell."""
    model = problem.model
    return {
        "model": model.stored_name if isinstance(model, SelfFitting) else type(model).__name__,
        "least thickness": problem.thinnest,
        "list of rules": [_stored_rule(rule) for rule in problem.rules],
        "kind of constraints": formulation.senses.tolist(),
    }


def fact_in_words(name: str, fact: object) -> str:
    if name == "kind of constraints" and isinstance(fact, list):
        return " and ".join(_SENSES.get(sense, "unknown") for sense in fact) or "none"
    if name == "list of rules" and isinstance(fact, list):
        return " and ".join(map(_rule_in_words, fact)) or "empty"
    return "not set" if fact is None else str(fact)


def _rule_in_words(rule: Json) -> str:
    values = {key: tuple(value) if isinstance(value, list) else value for key, value in rule.items()}
    settings = (f"{key}={value}" for key, value in values.items() if key != "rule" and value is not None)
    return f"{str(rule.get('rule')).capitalize()}({', '.join(settings)})"


def _stored_rule(rule: Rule) -> Json:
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
    """A checkpoint has only a Transient's last state, which here stands for the previous one too."""
    fields = [equation.unknown, equation.steps.previous] if equation.steps else [equation.unknown]
    return ufl.replace(equation.residual, dict.fromkeys(fields, u))


class Identity:
    def __init__(self, optimizer: Optimizer) -> None:
        self._optimizer = optimizer
        self._equations = optimizer.formulation.states
        self._copies = [fd.Function(equation.unknown.function_space()) for equation in self._equations]
        self._residuals = [
            Assembler(_residual_at(equation, u), equation.bcs)
            for equation, u in zip(self._equations, self._copies, strict=True)
        ]

    def facts(self) -> Json:
        """What must not differ between a run and its continuation, in JSON's types."""
        optimizer = self._optimizer
        settings = {name: value for name, value in optimizer.method.settings().items() if name != "max_iterations"}
        settings.pop("velocity", None)  # `velocity_energy` speaks for it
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
        """B(θ, θ) of the user's own velocity form, for a θ without symmetry; 0 if there is no such form."""
        formulation = self._optimizer.formulation
        own = getattr(self._optimizer.method, "velocity", None)
        if own is None and not defines(formulation.model, "bilinear_form"):
            return 0.0
        B, held = read_form(formulation, own)
        scales = formulation.phi.scales
        theta = fd.Function(B.arguments()[0].function_space())
        x = (formulation.phi.points - scales.low) / np.subtract(scales.high, scales.low)
        theta.dat.data_wo[:] = np.sin(1 + 2 * x + 3 * np.roll(x, 1, axis=1) ** 2) * ~held[:, None]
        return float(fd.assemble(ufl.replace(B, dict.fromkeys(B.arguments(), theta))))

    def residuals(self, scale: float = 1.0) -> list[float]:
        """The size of each equation's residual at the present states, times `scale`, under its Dirichlet data."""
        self._optimizer.refresh()
        for equation, u in zip(self._equations, self._copies, strict=True):
            copy(equation.unknown, u)
            add(u, scale - 1, equation.unknown)
            for bc in equation.bcs:
                bc.apply(u)
        return [norm(residual()) for residual in self._residuals]

    def changed_equation(self, then: list[float]) -> int | None:
        """The first equation that leaves another residual than it did, beyond what the states' last digits do."""
        rounded = np.array(self.residuals(1 + 1e-12))
        now = np.array(self.residuals())
        rounding = np.maximum(np.abs(rounded - now), 1e-6 * now)
        return next((k for k, same in enumerate(np.abs(now - then) <= rounding) if not same), None)


def _space_in_words(u: fd.Function) -> str:
    return " × ".join(
        f"{part.ufl_element().family()} {part.ufl_element().embedded_superdegree}"
        + (f" of shape {part.ufl_shape}" if part.ufl_shape else "")
        for part in u.subfunctions
    )
