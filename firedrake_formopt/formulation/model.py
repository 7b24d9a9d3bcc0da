"""`Model`, the base class with which a user states new physics: a PDE, a cost and constraints in UFL.

The design is the set where the level set function φ is negative. J is the cost, C a constraint, and θ a velocity field
that deforms the design. A quantity is a design-dependent scalar, such as `fo.integral(form)` or a formula in several.
`formulation.Formulation` calls the methods and checks what they return.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import firedrake as fd
import numpy as np
import ufl

from ..algebra.forms import Expr, Symbolic
from ..geometry.boundaries import Where
from ..geometry.domain import scales
from ..geometry.pointwise import FunctionOfX
from .eigenproblems import Eigenproblem
from .quantities import Equality
from .transient import Transient
from .velocity_form import velocity_form


@dataclass(frozen=True)
class AtMost:
    """An upper bound.

    Around a constraint's form C, this means C ≤ 1. Around a number that a built-in model takes as a target, such as a
    volume, it makes that target an upper bound.
    """

    value: Symbolic | float


@dataclass(frozen=True)
class AtLeast:
    """A lower bound.

    Around a constraint's form C, this means C ≥ 1. Around a number that a built-in model takes as a target, such as a
    volume, it makes that target a lower bound.
    """

    value: Symbolic | float


# What a model's methods return. Their docstrings have the details.
EquationTuple: TypeAlias = tuple[object, ...]  # a form, its conditions, and perhaps a Jacobian, an unknown and a guess
StatedEquation: TypeAlias = EquationTuple | Eigenproblem | Transient
StatedConstraint: TypeAlias = Symbolic | Equality | AtMost | AtLeast
PerFunctional: TypeAlias = tuple[Expr | None, Sequence[Expr | None]]  # for the cost, and for each constraint
StatedTensors: TypeAlias = tuple[PerFunctional, ...]  # S0, S1 and perhaps S2


class Model:
    """A PDE, a cost and constraints in UFL. Only `space`, `pde` and `cost` are required.

    `space` is the function space of the states. In the methods, `phi` is the level set function, which is negative in
    the material, `U` lists the solutions of the entries of `pde`, and `P` lists the adjoints.

    Each method is called once per run. Its forms see later designs through the values of `phi`, `U` and `P`, so a
    method must not compute with those values itself.
    """

    space: fd.FunctionSpace
    fixed_fields: Sequence[fd.Function] = ()
    """Data that stays put in space when the shape moves, such as measurements. Other Functions move with it."""
    derivative_degree: int | None = None
    """The quadrature degree for S0 and S1; by default UFL's estimate."""
    starts_solid: bool = False
    """Whether a problem without an initial design begins with the full domain, if its method can nucleate holes."""
    two_phases: bool = False
    """Whether φ > 0 is a real material and no void. A fitted mesh then has both, with the interface as inner facets."""
    notches: FunctionOfX | None = None
    """A function of x. Where it is positive, as at sharp inner corners, the full domain gets its first holes."""
    solid_vertices: np.ndarray | None = None
    """True for those of this rank's own vertices at which the model needs material, such as under a point load."""
    marked_points: Mapping[str, np.ndarray] = {}
    """Rows of coordinates that pictures mark as "supports" or "loads", beside the boundaries that the forms tell."""

    def pde(self, phi: fd.Function) -> Sequence[StatedEquation]:
        """Return the state equations as `[(form, bcs), ...]`, each form a residual in trial and test function.

        `(form, bcs, u)` puts the solution into the Function `u`, which later entries may use, in Dirichlet data too.
        A nonlinear equation is `(F, bcs, jacobian, u, initial_guess)`; `None` as its Jacobian derives it.
        An entry may also be an `Eigenproblem` or a `Transient`.
        """
        raise NotImplementedError

    def adjoint(self, phi: fd.Function, U: Sequence[fd.Function]) -> Sequence[EquationTuple] | None:
        """Return the adjoint equations for the `P` of `derivative`, written as in `pde`; `[]` if it needs none.

        Without this method, P[k] is derived from the Lagrangian J + Σ F_k(u_k; p_k), where F_k is the k-th residual.
        """
        return None

    def cost(self, phi: fd.Function, U: Sequence[fd.Function]) -> Symbolic:
        """Return the 0-form or quantity to minimize."""
        raise NotImplementedError

    def constraint(self, phi: fd.Function, U: Sequence[fd.Function]) -> Sequence[StatedConstraint]:
        """Return a list of limits on quantities, such as `fo.integral(form) <= b`, or with `>=` or `==`.

        A plain 0-form or quantity C means C = 1, unless it is wrapped in `AtMost` or `AtLeast`.
        """
        return []

    def derivative(self, phi: fd.Function, U: Sequence[fd.Function], P: Sequence[fd.Function]) -> StatedTensors | None:
        """Return the tensors of the distributed shape derivative, as `(S0_J, [S0_C, ...]), (S1_J, [S1_C, ...])`.

        For the cost J, and likewise for each constraint C, the vector S0 and the matrix S1 satisfy

            dJ(θ) = ∫ S0·θ + S1:Dθ.

        A fourth-order equation adds `(S2_J, [S2_C, ...])`, for the term Σ S2_ijk ∂²θ_i/∂x_j∂x_k.
        Without this method, or where all tensors of a functional are `None`, the derivative is automatic.
        """
        return None

    def boundary_derivative(
        self, phi: fd.Function, U: Sequence[fd.Function], P: Sequence[fd.Function]
    ) -> Mapping[Where, StatedTensors] | None:
        """Return a dict from parts of the boundary to tensors as `derivative` returns them, for a moving mesh.

        They are integrated over their part, and replace the automatic derivative of all integrals over it.
        """
        return None

    def topological_derivative(
        self, phi: fd.Function, U: Sequence[fd.Function], P: Sequence[fd.Function]
    ) -> PerFunctional | None:
        """Return the topological derivatives of the cost and the constraints, as `D_J, [D_C, ...]`.

        Each is the functional's change per unit volume of a small ball whose phase is flipped: a scalar expression that
        holds in both phases, or `None`. `P` is as for `derivative`. Only the cross-check uses them; the optimizer takes
        the automatic ones.
        """
        return None

    def bilinear_form(self, th: ufl.Argument, xi: ufl.Argument) -> tuple[ufl.Form, "bool | Where"]:
        """Return `(B, fixed)` for the velocity equation B(θ, ξ) = −dJ(ξ), in the trial and test functions `th`, `xi`.

        `fixed` is True if θ vanishes on the boundary, False if it may slide, or the parts on which it vanishes.
        Without this method the optimizer takes a form that scales with the domain.
        """
        length = scales(th.function_space().mesh()).length
        return velocity_form(mass=0.1 / length**2, wall=1e4 / length)(th, xi)

    def opening_text(self) -> str:
        """Return the text that a run prints before it starts."""
        return ""

    def closing_text(self, phi: fd.Function, U: Sequence[fd.Function]) -> str:
        """Return the text that a run prints about its result. All ranks call this, and it may use the values."""
        return ""

    def on_fitted_mesh(self, mesh: fd.MeshGeometry) -> "Model | None":
        """Return the same model on `mesh`, a body-fitted mesh of a design.

        If a user's model defines this, a run ends by evaluating its design on such a mesh.
        """
        return None

    def admissible(self, u: fd.Function) -> bool:
        """Tell whether `u`, a nonlinear equation's solution, is the wanted one, judged on this rank's values."""
        return True
