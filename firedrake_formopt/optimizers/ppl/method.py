"""The method of the FormOpt paper: a proximal-perturbed Lagrangian with adaptive, noisy time steps.

The paper is by Díaz-Avalos and Laurain, arXiv:2601.05709. The method minimizes the cost J subject to equality
constraints C = 1, for a level set φ that is negative in the material. An iteration has these steps:

1. Solve B(θ, ξ) = −(dJ + λ·dC)(ξ) for the velocity θ, with the distributed shape derivatives dJ and dC.
2. Transport φ with θ for a time of about dfactor/√B(θ, θ), and now and then reinitialize it.
3. Solve the states of the new design, update the multipliers λ and μ, and apply the stopping test.

No step is ever rejected. The loop calls `plan` for the first of these, and `advance` for the others.
"""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import firedrake as fd
import numpy as np

from ...derivatives.gradients import Gradients
from ...errors import InputError, count, number
from ...formulation.velocity_form import BilinearForm
from ...parallel.collective import total
from ...rules.regions import Regions
from ...states.system import System
from ..method import DefaultBudget, Json, Method, Stepper, numbered
from ..stopwatch import Stopwatch
from ..velocity import Riesz, read_form
from .reinitialization import Reinitialization
from .transport import Transport

# The paper's parameters α and β, which give the penalty weight ρ, and its factor r by which the step size δ decays.
ALPHA = 2000.0
BETA = 0.5
DECAY = 0.999
RHO = ALPHA / (1 + ALPHA * BETA)


@dataclass(frozen=True, kw_only=True)
class PPL(Method):
    """Settings of the paper's method, under the paper's names and with its defaults.

    - `max_iterations` is the iteration limit, the paper's `niter`.
    - The transport lasts `dfactor`/√B(θ, θ), for the velocity θ and its bilinear form B. `lv_time` bounds that time,
      and `lv_iter` its number of steps.
    - `smooth` adds the diffusion h²Δφ to the transport.
    - The level set is reinitialized every `reinit_step` iterations after `start_to_check`, or never if that is 0.
      `reinit_pars` are the number of steps and the time for it.
    - The stopping test begins after the iteration `start_to_check`, and looks at the last `prev` designs. `ctrn_tol` is
      its tolerance on the constraints, `lgrn_tol` on the Lagrangian's relative change, and `cost_tol` on that of the
      cost if there is no constraint.
    - `random_pars` are the seed and the level of the noise on the time and the number of steps.
    - `velocity` is a bilinear form to use in place of the model's.
    """

    name: ClassVar[str] = "ppl"
    cut_cells: ClassVar[bool] = False  # the forms test φ < 0 at quadrature points, and use no volume fractions

    max_iterations: int = DefaultBudget(100)
    dfactor: float = 1e-2
    lv_time: tuple[float, float] = (1e-3, 1e-1)
    lv_iter: tuple[int, int] = (8, 16)
    smooth: bool = False
    reinit_step: int = 0
    reinit_pars: tuple[int, float] = (8, 1e-1)
    start_to_check: int = 30
    ctrn_tol: float = 1e-2
    lgrn_tol: float = 1e-2
    cost_tol: float = 1e-2
    prev: int = 10
    random_pars: tuple[int, float] = (1, 0.05)
    velocity: BilinearForm | None = None  # in place of the model's bilinear_form

    def __post_init__(self) -> None:
        for name in ("lv_time", "lv_iter", "reinit_pars", "random_pars"):
            if np.shape(getattr(self, name)) != (2,):
                raise InputError(f"{name} must be a pair, not {getattr(self, name)!r}")
        for name in ("dfactor", "ctrn_tol", "lgrn_tol", "cost_tol"):
            number(name, getattr(self, name), above=0)
        count("max_iterations", self.max_iterations)
        count("start_to_check", self.start_to_check)
        count("reinit_step", self.reinit_step or 0)
        count("prev", self.prev, 2)
        shortest_time = number("lv_time[0]", self.lv_time[0], above=0)
        number("lv_time[1]", self.lv_time[1], least=shortest_time)
        fewest_steps = count("lv_iter[0]", self.lv_iter[0], 1)
        count("lv_iter[1]", self.lv_iter[1], fewest_steps)
        count("reinit_pars[0]", self.reinit_pars[0], 1)
        number("reinit_pars[1]", self.reinit_pars[1], above=0)
        seed = count("the seed, random_pars[0],", self.random_pars[0])
        number("the seed, random_pars[0],", seed, below=2**32)
        number("the noise level, random_pars[1],", self.random_pars[1], least=0, below=1)

    def stepper(self, system: System, regions: Regions, stopwatch: Stopwatch) -> Stepper:
        return PPLStepper(self, system, regions, stopwatch)


@dataclass
class Multipliers:
    """The multipliers λ and μ of the proximal-perturbed Lagrangian, and the step size δ of μ.

    With c = C − 1, an update is  μ ← μ + δ (λ − μ)/(|λ − μ|² + 1),  λ ← μ + ρ c,  δ ← r δ.
    """

    lam: np.ndarray
    mu: np.ndarray
    delta: float = 0.5

    def update(self, cost: float, c: np.ndarray) -> float:
        """Update the multipliers, and return the Lagrangian, which then is J + λ·c − (ρ/2)|c|²."""
        gap = self.lam - self.mu
        self.mu = self.mu + self.delta * gap / (gap @ gap + 1)
        self.lam = self.mu + RHO * c
        self.delta *= DECAY
        return float(cost + self.lam @ c - RHO / 2 * c @ c)


def draw_time(settings: PPL, speed: float, random: np.random.RandomState) -> tuple[float, int]:
    """Draw the time of the next transport, about dfactor / `speed` for the speed √B(θ, θ), and its number of steps.

    The time gets uniform noise, and is clipped to `lv_time`. The number of steps rises through the range `lv_iter` as
    the sixth root of the time's relative position in `lv_time`, and gets Gaussian noise.
    """
    shortest, longest = settings.lv_time
    fewest, most = settings.lv_iter
    noise = settings.random_pars[1]
    time = settings.dfactor / max(speed, 1e-8) * random.uniform(1 - noise, 1 + noise)
    time = min(max(time, shortest), longest)
    share = (time - shortest) / (longest - shortest) if longest > shortest else 1.0
    steps = fewest + (most - fewest) * share ** (1 / 6)
    return time, min(max(round(random.normal(steps, noise * steps)), fewest), most)


class PPLStepper(Stepper):
    """One run of the paper's method."""

    gradients: Gradients

    def __init__(self, settings: PPL, system: System, regions: Regions, stopwatch: Stopwatch) -> None:
        super().__init__(system, regions, stopwatch)
        self.gradients = Gradients(system, system.automatic)
        senses = system.formulation.senses  # 0 for an equality constraint, and ±1 for an inequality
        if senses.any():
            raise InputError("the method 'ppl' takes equality constraints only; use 'nullspace' for AtMost and AtLeast")
        self._settings = settings
        B, dirichlet_vertices = read_form(system.formulation, settings.velocity)
        self._riesz = Riesz(B, dirichlet_vertices)
        self._theta = fd.Function(self._riesz.space, name="velocity")
        self.guesses = {"velocity": self._theta}
        self._transport = Transport(self.phi, self._theta, self.phi.scales.h)
        self._multipliers = Multipliers(np.zeros(len(senses)), np.zeros(len(senses)))
        self._random = np.random.RandomState(settings.random_pars[0])
        self._recent: list[float] = []
        self._time = 0.0
        self._steps = 0

    @cached_property
    def _reinitialization(self) -> Reinitialization:
        return Reinitialization(self.phi, self.phi.scales.h)

    def start(self, solve: Callable[[], np.ndarray]) -> np.ndarray:
        values = solve()
        self._record_design(0, values)
        return values

    def _record_design(self, iteration: int, values: np.ndarray) -> None:
        """Update the multipliers with a new design's cost and constraints, and apply the stopping test."""
        settings = self._settings
        c = values[1:] - 1
        merit = self._multipliers.update(values[0], c) if iteration else float(values[0])
        tolerance = settings.lgrn_tol if len(c) else settings.cost_tol
        earlier = self._recent[1 - settings.prev :]
        self._recent = [*earlier, merit]
        is_feasible = (np.abs(c) < settings.ctrn_tol).all()
        has_settled = all(abs(merit - value) < tolerance * abs(merit) for value in earlier)
        if iteration > settings.start_to_check and is_feasible and has_settled:
            self.converged = (
                f"the {'Lagrangian' if len(c) else 'cost'} changed by less than {100 * tolerance:g} % "
                f"in {len(earlier)} iterations"
            )

    def plan(self, values: np.ndarray) -> dict[str, float]:
        with self.stopwatch("derivative"):
            gradients = self.gradients.assemble()
        with self.stopwatch("velocity"):
            return self._plan(gradients)

    def _plan(self, gradients: Sequence[fd.Cofunction]) -> dict[str, float]:
        """Solve for the velocity from the shape derivatives of J and each C, and draw the transport's time."""
        lam = self._multipliers.lam
        mu = self._multipliers.mu
        load = -np.tensordot([1, *lam], [gradient.dat.data_ro for gradient in gradients], 1)
        self._theta.dat.data_wo[:] = self._riesz.solve(load, self._theta.dat.data_ro)
        self.groups.broadcast(self._theta)
        speed = math.sqrt(max(total(self.phi.comm, load * self._theta.dat.data_ro), 0))
        self._time, self._steps = draw_time(self._settings, speed, self._random)
        columns = {"velocity_norm": speed, "time": self._time, "steps": self._steps}
        if len(lam):
            columns |= {"lagrangian": self._recent[-1], **numbered("lambda", lam), **numbered("mu", mu)}
        return columns

    def advance(self, iteration: int, solve: Callable[[], np.ndarray]) -> np.ndarray:
        settings = self._settings
        with self.stopwatch("transport"):
            self._transport.advance(self._time, self._steps, float(settings.smooth))
        if settings.reinit_step and iteration % settings.reinit_step == 0 and iteration > settings.start_to_check:
            with self.stopwatch("reinitialization"):
                self._reinitialization.advance(settings.reinit_pars[1], settings.reinit_pars[0])
        self.regions.enforce()
        values = solve()
        self._record_design(iteration, values)
        return values

    def state(self) -> Json:
        _, key, *rest = self._random.get_state(legacy=True)
        return {
            "lambda": self._multipliers.lam.tolist(),
            "mu": self._multipliers.mu.tolist(),
            "delta": self._multipliers.delta,
            "recent": self._recent,
            "random": [np.asarray(key).tolist(), *rest],
        }

    def restore(self, state: Json, found: Collection[str]) -> None:
        self._multipliers = Multipliers(np.array(state["lambda"]), np.array(state["mu"]), state["delta"])
        self._recent = state["recent"]
        key, position, has_gauss, gauss = state["random"]
        self._random.set_state(("MT19937", np.array(key, dtype=np.uint32), position, has_gauss, gauss))
