"""A state or adjoint equation in the one form that the solvers and the derivatives work with.

`entries.py` makes these from what a model returns, and `derivatives/lagrangian.py` makes the derived adjoints. An entry
of a model's `pde` gives one Equation, except that an Eigenproblem gives one for each mode.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

import firedrake as fd
import ufl

from ..algebra import forms
from ..algebra.forms import Symbolic
from ..algebra.internals import dirichlet_data
from ..algebra.subspaces import Subspace
from ..algebra.time_sums import TimeSum
from .eigenproblems import Spectrum
from .transient import TimeSteps

Item = TypeVar("Item")


@dataclass(frozen=True, eq=False)
class BackwardProblem:
    """The data for solving the adjoint of a time-dependent state backwards in time.

    ℓ is one time step's term of the Lagrangian, and u_{n−1} the state at the start of that step. `state` is the
    Function that holds u_n. `time_sum` is the factor that marks the Lagrangian's terms as summed over these steps.
    """

    state: fd.Function
    step: "Equation"  # the adjoint equation of one step; its source comes from `by_previous` of the step after it
    by_previous: ufl.Form  # ∂ℓ/∂u_{n−1}
    by_initial: fd.Cofunction  # after a sweep, the Lagrangian's derivative by the initial state
    time_sum: TimeSum


@dataclass
class Equation:
    """A state or adjoint equation: find `unknown`, within `bcs`, at which the 1-form `residual` vanishes.

    A linear equation has a `load`, and reads matrix · unknown = load + source. A nonlinear one has none: its `matrix`
    is the Jacobian, and `guess` is where Newton's method starts.
    """

    unknown: fd.Function
    bcs: list[fd.DirichletBC]
    residual: ufl.Form
    matrix: ufl.Form
    load: ufl.Form | None = None
    guess: object = None  # anything that `states.guesses.assign_guess` takes
    transposed: bool = False  # the equation's matrix is the transpose of `matrix`
    source: fd.Cofunction | None = None  # a load that no form gives
    spectrum: Spectrum | None = None  # the eigenproblem, if the unknown is one of its modes
    # For the adjoint of a mode u: that mode, and the Lagrange multiplier of its normalization m(u, u) = 1.
    of_mode: tuple[fd.Function, fd.Constant] | None = None
    written: ufl.Form | None = None  # as the model gave it; splitting it into matrix and load loses its notation
    steps: TimeSteps | None = None  # if this is one step of a Transient
    backward: BackwardProblem | None = None  # if this is the adjoint of a Transient

    @classmethod
    def linear(
        cls, matrix: ufl.Form, load: ufl.Form, bcs: list[fd.DirichletBC], unknown: fd.Function, transposed: bool = False
    ) -> "Equation":
        """Build the equation matrix · unknown = load, or that with the transposed matrix."""
        action = fd.action(fd.adjoint(matrix) if transposed else matrix, unknown)
        return cls(unknown, bcs, forms.add([action, -load]), matrix, load, transposed=transposed)

    def defining_expressions(self) -> list[Symbolic]:
        """List all that the solution depends on: the residual, then the Dirichlet data and the initial state."""
        if self.spectrum:
            return [forms.add([self.spectrum.a, self.spectrum.m])]
        initial = [self.steps.initial_data] if self.steps else []
        return [self.residual, *map(dirichlet_data, self.bcs), *initial]

    def homogeneous_bcs(self) -> list[fd.DirichletBC]:
        """Return the boundary conditions with zero data, as an adjoint needs them.

        Firedrake's `homogenize` fails on data in arrays, and forgets nodes that a condition lists itself. A `Subspace`
        is a linear constraint, such as orthogonality to a null space, that is kept among the conditions.
        """
        zeros = [fd.DirichletBC(bc.function_space(), 0, bc.sub_domain) for bc in self.bcs]
        for zero, bc in zip(zeros, self.bcs, strict=True):
            zero.nodes = bc.nodes
        return [
            bc.homogeneous() if isinstance(bc, Subspace) else zero for zero, bc in zip(zeros, self.bcs, strict=True)
        ]

    def exact_jacobian(self) -> ufl.Form:
        """Return the derivative of the residual by the unknown.

        A model's own Jacobian may be an approximation, which Newton's method forgives and an adjoint does not.
        """
        if self.load is not None or self.spectrum:
            return self.matrix
        return ufl.algorithms.expand_derivatives(fd.derivative(self.residual, self.unknown))


def by_entry(equations: Sequence[Equation], items: Sequence[Item]) -> list[Item | list[Item]]:
    """Regroup `items`, one for each equation, into one for each entry of the model's `pde`.

    The item of an Eigenproblem is a list, for the `count` modes that the model asked for.
    """
    entries: list[Item | list[Item]] = []
    for k, equation in enumerate(equations):
        if not equation.spectrum:
            entries.append(items[k])
        elif equation.unknown is equation.spectrum.modes[0]:
            entries.append(list(items[k : k + equation.spectrum.count]))
    return entries


def rank(form: object) -> int | None:
    """Count the test and trial functions of a form. Anything but a form gives None."""
    return len(form.arguments()) if isinstance(form, ufl.Form) else None


def describe(value: object) -> str:
    """Describe what a model returned in a few words, for an error message."""
    if isinstance(value, ufl.Form):
        return f"a form with {rank(value)} test or trial function(s)"
    if isinstance(value, ufl.core.expr.Expr):
        return f"an expression of shape {value.ufl_shape} without a measure"
    if isinstance(value, list | tuple):
        return f"a {type(value).__name__} of {len(value)}"
    return "None" if value is None else f"a {type(value).__name__}"
