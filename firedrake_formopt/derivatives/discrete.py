"""The derivatives of the discrete cost and constraints with respect to the nodal values of the level set φ.

With cut cells, the forms depend on φ continuously, through fields such as each cell's volume fraction χ. The chain rule
through those gives the exact gradient of the discrete problem, from the Lagrangian L of each functional. The optimizer
calls `gradients_by_phi` once, and then `solve_adjoints` and `assemble` for each design. Those are collective.

A cut cell is one that the interface φ = 0 crosses. If the ranks are split into groups, each group has the whole mesh
and assembles a share of the forms.
"""

from collections.abc import Callable

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from ..algebra import forms
from ..algebra.time_sums import assembler_of, shares_of
from ..formulation.formulation import defines
from ..formulation.phases import jumps_in
from ..geometry.boundaries import rim_of, vertices_on
from ..geometry.tangents import tangent_projectors
from ..levelset.cuts import Cuts, Normals
from ..levelset.delta import DeltaRule
from ..levelset.fractions import derivatives_of, fractions
from ..states.system import System
from .gradients import Gradients, derived_adjoints
from .lagrangian import Lagrangian

Assembled = list[Callable[[], fd.Cofunction]]  # the parts of one functional's derivative
KINK_ANGLE = 0.4  # in radians; boundary facets whose normals differ by less count as one face
NORMAL_REGULARIZATION = 0.01  # added to |∇φ|, which fades on the ridge of a thin member


class DiscreteGradients:
    """The exact derivative of each functional by the nodal values of φ.

        dL/dφ = ∂L/∂φ + Σ_r ∂L/∂r · ∂r/∂φ,

    where each field r is computed from φ cell by cell, by a "rule", as the volume fractions are.
    """

    def __init__(self, system: System, lagrangians: list[Lagrangian] | None = None) -> None:
        formulation = system.formulation
        self.phi = formulation.phi
        self.groups = system.groups
        self._cells = self.phi.per_cell(fractions).cell_node_map().values[:, 0]
        self.lagrangians = lagrangians or [Lagrangian(formulation, k) for k in range(len(formulation.functionals))]
        self._adjoints = [derived_adjoints(system, lagrangian) for lagrangian in self.lagrangians]
        self._by_phi = [self._derivative_by(lagrangian.form, self.phi) for lagrangian in self.lagrangians]
        self._by_rule = {
            rule: [self._derivative_by(lagrangian.form, field) for lagrangian in self.lagrangians]
            for rule, field in self.phi.derived.items()
        }

    def _derivative_by(self, form: ufl.Form, field: fd.Function) -> Assembled:
        """Return the assemblers for this group's share of a form's derivative by a field."""
        shares = shares_of(form, self.groups) if forms.uses(form, field) else []
        parts = [expand_derivatives(fd.derivative(share, field)) for share in shares]
        return [assembler_of(part) for part in parts if not forms.is_zero(part)]

    def adjoints(self) -> list[fd.Function]:
        return [equation.unknown for batch in self._adjoints for equation in batch.equations]

    def solve_adjoints(self) -> None:
        for batch in self._adjoints:
            batch.solve()

    def _assemble_at(self, functionals: list[Assembled], nodes: np.ndarray) -> np.ndarray:
        """Assemble each functional's derivative at `nodes`, and sum it over the groups of ranks."""
        rows = [sum((part().dat.data_ro[nodes] for part in parts), np.zeros(nodes.shape)) for parts in functionals]
        return self.groups.across.allreduce(np.array(rows))

    def by_fractions(self) -> np.ndarray:
        """Return ∂L/∂χ per unit of volume, of shape (functionals, this rank's cells)."""
        return self._assemble_at(self._by_rule[fractions], self._cells) / self.phi.cell_volumes

    def assemble(self) -> np.ndarray:
        """Return dL/dφ, of shape (functionals, this rank's vertices). The adjoints must be solved."""
        cut, values = self.phi.cut()  # the cut cells, and φ at their corners
        by_corner = np.zeros((len(self.lagrangians), *values.shape))
        for rule, functionals in self._by_rule.items():
            # ∂L/∂r is (functionals, cut cells, nodes of r), and ∂r/∂φ is (cut cells, nodes of r, corners). Only the
            # rule of the interface's delta function may have several nodes in a cell.
            by_node = self._assemble_at(functionals, self.phi.derived[rule].cell_node_map().values[cut])
            rule_derivatives = (
                rule.derivatives(values) if isinstance(rule, DeltaRule) else derivatives_of(rule, values)[:, None]
            )
            by_corner += (by_node[..., None] * rule_derivatives).sum(axis=2)
        direct = self._assemble_at(self._by_phi, np.arange(len(self.phi.dat.data_ro)))
        return direct + [self.phi.to_vertices(cut, amounts) for amounts in by_corner]


class NormalShapeGradients(DiscreteGradients):
    """A substitute for forms that jump as φ changes, and so have no useful derivative by φ.

    It takes the shape derivative along the interface's normal, at the vertices near the interface. Raising φ moves the
    interface against the normal, hence the minus sign. On the mesh's boundary, only the normal's tangential part is
    used.
    """

    def __init__(self, system: System, automatic: bool) -> None:
        super().__init__(system)
        formulation = system.formulation
        mesh = system.formulation.mesh
        self._shape = Gradients(system, automatic)
        self._normals = Normals(self.phi)
        self._boundary_vertices, self._tangent_projectors = tangent_projectors(mesh, kink=KINK_ANGLE)
        # Moving these vertices would move a load or the end of a support, which the level set does not do.
        self._fixed_vertices = vertices_on(mesh, formulation.parts_with_data)
        for part in formulation.supported_parts():
            self._fixed_vertices |= rim_of(mesh, part)

    def solve_adjoints(self) -> None:
        super().solve_adjoints()
        self._shape.solve_adjoints()

    def assemble(self) -> np.ndarray:
        """Return the estimate of dL/dφ, of shape (functionals, this rank's vertices)."""
        velocities = self._normals()
        velocities /= np.linalg.norm(velocities, axis=1, keepdims=True) + NORMAL_REGULARIZATION
        velocities[self._boundary_vertices] = np.einsum(
            "nij,nj->ni", self._tangent_projectors, velocities[self._boundary_vertices]
        )
        velocities[~Cuts(self.phi).near | self._fixed_vertices] = 0  # elsewhere the derivative is discretization error
        return -np.array([(gradient.dat.data_ro * velocities).sum(axis=1) for gradient in self._shape.assemble()])


def gradients_by_phi(system: System, automatic: bool) -> DiscreteGradients:
    """Choose the exact derivative by φ, or the shape derivative if some form jumps as φ changes.

    With `automatic`, the model's own tensors are ignored.
    """
    formulation = system.formulation
    if any(jumps_in(f, formulation.phi) for f in formulation.all_forms()):
        return NormalShapeGradients(system, automatic)
    if not automatic and defines(formulation.model, "derivative"):  # unused, but a malformed one is still a mistake
        equations = formulation.adjoints
        P = Lagrangian(formulation, 0).P if equations is None else [equation.unknown for equation in equations]
        formulation.tensors(P)
    return DiscreteGradients(system)
