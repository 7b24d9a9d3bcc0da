"""The derivatives of the discrete cost and constraints by the nodal values of φ."""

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
from ..levelset.fractions import fractions, slopes_of
from ..states.system import System
from .gradients import Gradients, derived_adjoints
from .lagrangian import Lagrangian

Assembled = list[Callable[[], fd.Cofunction]]  # the parts of one functional's derivative


class DiscreteGradients:
    """Exactly dL/dφ = ∂L/∂φ + Σ_r ∂L/∂r · ∂r/∂φ, where r is derived from φ cell by cell, as the fractions are."""

    def __init__(self, system: System, lagrangians: list[Lagrangian] | None = None) -> None:
        formulation = system.formulation
        self.phi = formulation.phi
        self.groups = system.groups
        self._cells = self.phi.per_cell(fractions).cell_node_map().values[:, 0]
        self.lagrangians = lagrangians or [Lagrangian(formulation, k) for k in range(len(formulation.functionals))]
        self._adjoints = [derived_adjoints(system, lagrangian) for lagrangian in self.lagrangians]
        self._by_phi = [self._by(each.form, self.phi) for each in self.lagrangians]
        self._by_rule = {
            rule: [self._by(each.form, field) for each in self.lagrangians] for rule, field in self.phi.derived.items()
        }

    def _by(self, form: ufl.Form, field: fd.Function) -> Assembled:
        shares = shares_of(form, self.groups) if forms.uses(form, field) else []
        parts = [expand_derivatives(fd.derivative(share, field)) for share in shares]
        return [assembler_of(part) for part in parts if not forms.is_zero(part)]

    def adjoints(self) -> list[fd.Function]:
        return [equation.unknown for batch in self._adjoints for equation in batch.equations]

    def solve_adjoints(self) -> None:
        for batch in self._adjoints:
            batch.solve()

    def _added(self, functionals: list[Assembled], nodes: np.ndarray) -> np.ndarray:
        rows = [sum((part().dat.data_ro[nodes] for part in parts), np.zeros(nodes.shape)) for parts in functionals]
        return self.groups.across.allreduce(np.array(rows))

    def by_fractions(self) -> np.ndarray:
        """∂L/∂χ per unit of volume: a row for each functional, a column for each of this rank's cells."""
        return self._added(self._by_rule[fractions], self._cells) / self.phi.cell_volumes

    def assemble(self) -> np.ndarray:
        """A row for each functional, a column for each of this rank's vertices."""
        cut, values = self.phi.cut()
        by_corner = np.zeros((len(self.lagrangians), *values.shape))
        for rule, functionals in self._by_rule.items():
            by_node = self._added(functionals, self.phi.derived[rule].cell_node_map().values[cut])
            slopes = rule.slopes(values) if isinstance(rule, DeltaRule) else slopes_of(rule, values)[:, None]
            by_corner += (by_node[..., None] * slopes).sum(axis=2)
        direct = self._added(self._by_phi, np.arange(len(self.phi.dat.data_ro)))
        return direct + [self.phi.to_vertices(cut, amounts) for amounts in by_corner]


class MovedMeshGradients(DiscreteGradients):
    """For forms that jump as φ changes, and so have no slope: the shape derivative along the interface's normal."""

    def __init__(self, system: System, automatic: bool) -> None:
        super().__init__(system)
        formulation = system.formulation
        mesh = system.formulation.mesh
        self._shape = Gradients(system, automatic)
        self._normals = Normals(self.phi)
        self._edge, self._along = tangent_projectors(mesh, kink=0.4)
        # Moving these vertices would move a load or the end of a support, which the level set does not do.
        self._anchors = vertices_on(mesh, formulation.parts_with_data)
        for part in formulation.supported_parts():
            self._anchors |= rim_of(mesh, part)

    def solve_adjoints(self) -> None:
        super().solve_adjoints()
        self._shape.solve_adjoints()

    def assemble(self) -> np.ndarray:
        moves = self._normals()
        moves /= np.linalg.norm(moves, axis=1, keepdims=True) + 0.01
        moves[self._edge] = np.einsum("nij,nj->ni", self._along, moves[self._edge])
        moves[~Cuts(self.phi).near | self._anchors] = 0  # elsewhere the derivative is discretization error
        return -np.array([(gradient.dat.data_ro * moves).sum(axis=1) for gradient in self._shape.assemble()])


def gradients_by_phi(system: System, automatic: bool) -> DiscreteGradients:
    formulation = system.formulation
    if any(jumps_in(f, formulation.phi) for f in formulation.all_forms()):
        return MovedMeshGradients(system, automatic)
    if not automatic and defines(formulation.model, "derivative"):  # unused, but a malformed one is still a mistake
        own = formulation.adjoints
        formulation.tensors(Lagrangian(formulation, 0).P if own is None else [equation.unknown for equation in own])
    return DiscreteGradients(system)
