"""Why some of the FormOpt paper's cases do not reproduce their published outcome.

Usage: python verification/misses.py

Two cases are repeated with other seeds for the random noise in the method's time steps. One is repeated with the
erroneous shape derivative of the original code, FormOpt. J is the cost, and C the constraint, whose target is 1.
"""

from dataclasses import replace
from typing import Any

import cases
import firedrake as fd
from firedrake import grad, inner, outer

import firedrake_formopt as fo


def with_formopts_weights(problem: fo.Problem, weight: float) -> fo.Problem:
    """Give a heat problem with several states, each of the same `weight` in the cost, FormOpt's shape derivative.

    In dJ(θ) = ∫ S0·θ + S1:Dθ, FormOpt leaves the weight off the conduction terms A (2 ∇u⊗∇u − |∇u|² I) of S1, where A
    is the conductivity. So 1 − `weight` times those terms is added to the correct tensor.
    """
    right = problem.model.derivative

    def derivative(phi: fd.Function, U: list[fd.Function], P: list[fd.Function]) -> Any:
        S0, (S1, S1_C) = right(phi, U, P)
        terms = sum(2 * outer(grad(u), grad(u)) - inner(grad(u), grad(u)) * fd.Identity(2) for u in U)
        return S0, (S1 + (1 - weight) * (1e-3 + 0.999 * fo.indicator(phi)) * terms, S1_C)

    problem.model.derivative = derivative
    return problem


def row(name: str, change: str, problem: fo.Problem, seed: int = 1) -> list[str]:
    result = fo.optimize(problem, replace(problem.ppl, random_pars=(seed, 0.05)), progress=False)
    last = f"{result.history[-1].iteration}" + " (limit)" * (not result.converged)
    return [f"`{name}`", change, f"{result.cost:.4f}", f"{result.constraints[0]:.4f}", last]


if __name__ == "__main__":
    name = "heat_four_sources_multiple"
    rows = [row(name, "FormOpt's derivative", with_formopts_weights(cases.build(name), 0.25))]
    for name in ("heat_cold_boundary", "logistic_r100"):
        problem = cases.build(name)
        rows += [row(name, f"seed {seed}", problem, seed) for seed in (2, 3, 4)]
    cases.print_table(["case", "change", "last J", "last C", "last iteration"], rows)
