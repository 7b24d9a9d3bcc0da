"""The check of the tensor S2 in the shape derivative of a fourth-order problem.

    dJ(θ) = ∫ S0·θ + S1:Dθ + S2⋮D²θ

Piecewise linear velocities θ have no second derivatives within a cell, so S2 is tested with quadratic ones.

The reference is the Lagrangian of the cells, pulled back through x ↦ x + t θ(x) and differentiated at t = 0. With
F = I + t Dθ, each gradient Dw becomes Dw F⁻¹, and dx becomes det F dx. That needs no coordinate derivative, so it holds
for every element, and for a θ with second derivatives. `comparison` and `moving` use this module.
"""

import itertools
from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.classes import Grad
from ufl.core.expr import Expr

from ..algebra import forms
from ..algebra.time_sums import assemble_once
from ..derivatives.analysis import Analysis
from ..derivatives.tensors import tensors_of_integrand
from ..formulation.formulas import by_constant
from ..formulation.tensors import Tensors
from ..parallel.collective import total
from .report import FAILED, OK, VECTOR_TOLERANCE, Check, off_by

PULLED_BACK = "pulled-back Lagrangian"
QUADRATIC = "quadratic"


def pulled_back(form: ufl.Form, fixed_fields: Sequence[fd.Function], theta: Expr) -> ufl.Form:
    """The shape derivative of a form's cell integrals in the direction `theta`, by pulling back.

    The coordinate x and the `fixed_fields` stay fixed in space. All other functions move with the mesh.
    """
    t = fd.Constant(0.0)
    x = fd.SpatialCoordinate(form.ufl_domain())
    inverse = fd.Identity(len(x)) - t * fd.grad(theta)  # of F, to first order

    def moved(node: Expr) -> Expr:
        if isinstance(node, Grad):
            return fd.dot(fd.grad(moved(node.ufl_operands[0])), inverse)
        is_fixed_in_space = node is x or any(node is g for g in fixed_fields)
        return node + t * fd.dot(fd.grad(node), theta) if is_fixed_in_space else node

    integrals = []
    for integral in form.integrals_by_type("cell"):
        f = expand_derivatives(integral.integrand())
        changing = [x, *fixed_fields, *ufl.algorithms.extract_type(f, Grad)]
        density = ufl.replace(f, {node: moved(node) for node in changing}) * (1 + t * fd.div(theta))
        integrals.append(integral.reconstruct(ufl.replace(by_constant(density, t), {t: ufl.zero()})))
    return ufl.Form(integrals)


class SecondOrderComparison:
    """Compares one functional's three tensors with the pulled-back Lagrangian, for all piecewise quadratic velocities.

    The constructor is collective, and leaves the result in `check`.
    """

    def __init__(self, analysis: Analysis, index: int, tensors: Tensors) -> None:
        self._analysis = analysis
        self._name = analysis.formulation.names[index]
        self._S2 = tensors.S2
        self._cells = ufl.Form(analysis.lagrangians[index].without_point_values.integrals_by_type("cell"))
        space = fd.VectorFunctionSpace(analysis.mesh, "CG", 2)
        self._theta = fd.TestFunction(space)
        self._dx = fd.dx(domain=analysis.mesh, degree=analysis.degree)
        reference = self._vector(pulled_back(self._cells, analysis.formulation.fixed_fields, self._theta))
        size = self._norm(reference) or 1
        self._tolerance = VECTOR_TOLERANCE * size
        error = self._norm(self._vector(tensors.form(self._theta, self._dx)) - reference) / size
        self.check = Check(self._name, PULLED_BACK, QUADRATIC, error, OK if error < VECTOR_TOLERANCE else FAILED)

    def _vector(self, form: ufl.Form) -> np.ndarray:
        """Assemble a linear form in θ, as an array (owned nodes, dim)."""
        if forms.is_zero(form):
            return fd.Function(self._theta.function_space()).dat.data_ro
        return assemble_once(form, self._analysis.groups).dat.data_ro

    def _dot(self, a: np.ndarray, b: np.ndarray) -> float:
        return total(self._analysis.mesh.comm, a * b)

    def _norm(self, vector: np.ndarray) -> float:
        return self._dot(vector, vector) ** 0.5

    def _of_S2(self, S2: Expr | None) -> np.ndarray:
        """Assemble the term ∫ S2⋮D²θ alone."""
        dim = self._analysis.formulation.dim
        return self._vector(Tensors(ufl.zero(dim), ufl.zero(dim, dim), S2).form(self._theta, self._dx))

    def hints(self) -> list[str]:
        """Describe the mistake in S2. The list is empty if S2 is right, since the mistake then lies in S0 or S1."""
        if self.check.status == OK:
            return []
        integrand = sum((integral.integrand() for integral in self._cells.integrals()), ufl.zero())
        reference = self._of_S2(
            tensors_of_integrand(integrand, self._analysis.mesh, self._analysis.formulation.fixed_fields).S2
        )
        given = self._of_S2(self._S2)
        return (
            []
            if self._norm(given - reference) < self._tolerance
            else [f"{self._name}: {self._fault(given, reference)}."]
        )

    def _fault(self, given: np.ndarray, reference: np.ndarray) -> str:
        """Name the mistake, from the assembled terms of the model's S2 and of the derived one."""
        assert self._S2 is not None
        if not self._norm(given):
            return "S2 is missing. The forms have second derivatives, so `derivative` must return a third tensor"
        if self._norm(reference) < self._tolerance:
            return "S2 should vanish"
        factor = self._dot(given, reference) / self._dot(reference, reference)
        if self._norm(given - factor * reference) < self._tolerance:
            return off_by("S2", factor)
        indices = fd.indices(3)
        for order in itertools.islice(itertools.permutations(indices), 1, None):
            if self._norm(self._of_S2(fd.as_tensor(self._S2[indices], order)) - reference) < self._tolerance:
                return "S2 has its indices in another order: S2[i, j, k] multiplies ∂²θ_i/∂x_j∂x_k"
        return "S2 is wrong. For an integrand f it is −Σ ∇w ⊗ ∂f/∂D²w, summed over the states and the adjoints w"
