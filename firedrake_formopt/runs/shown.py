"""One scalar for each state, chosen by its space and its equation, for the picture of a result."""

from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl

from ..algebra import forms
from ..algebra.batches import batches
from ..designs.records import Shown
from ..formulation.equations import Equation
from ..formulation.formulation import Formulation
from ..geometry.gather import gather_values
from ..levelset.field import LevelSet
from ..parallel.collective import largest
from ..physics.fitting import core_of
from .fields import has_values_in_cells, in_space, parts_of, space_of

MOST = 3  # states in one picture


def named_states(formulation: Formulation) -> dict[str, Equation]:
    """u0, u1, ... for the entries of `pde`, and u0_mode0, u0_mode1, ... for an Eigenproblem's."""
    named: dict[str, Equation] = {}
    for k, entry in enumerate(formulation.by_entry(formulation.states)):
        named |= {f"u{k}_mode{j}": e for j, e in enumerate(entry)} if isinstance(entry, list) else {f"u{k}": entry}
    return named


def shown_states(formulation: Formulation) -> list[Shown]:
    """The first states, under their names in the ParaView series. Their values are on rank 0."""
    phi = formulation.phi
    named = list(named_states(formulation).items())
    shown = []
    if core := core_of(formulation.model):
        named = [(name, equation) for name, equation in named if equation.spectrum]
        if stress := core.stress_picture(phi, formulation.by_entry(formulation.U)):
            shown.append(
                Shown("von Mises stress of the level set, nodal mean", gather_values(stress[0]), True, stress[1])
            )
    return [*shown, *filter(None, (_shown(name, equation, phi) for name, equation in named[: MOST - len(shown)]))]


def _shown(name: str, equation: Equation, phi: LevelSet) -> Shown | None:
    u = equation.unknown
    vector = (phi.scales.dim,)
    parts = {
        key: part
        for key, part in parts_of(name, u).items()
        if has_values_in_cells(part) and part.ufl_element().family() != "Real"
    }
    if not parts:
        return None
    mixed = len(u.subfunctions) > 1
    if (
        not mixed
        and not equation.spectrum
        and u.ufl_shape == vector
        and (stress := von_mises(equation, phi)) is not None
    ):
        kind = "in-plane von Mises stress" if vector == (2,) else "von Mises stress"
        return Shown(f"{kind} of {name}, nodal mean", gather_values(stress), in_material=True)
    key, part = next((item for item in parts.items() if item[1].ufl_shape == vector), next(iter(parts.items())))
    values = gather_values(in_space(part, space_of(phi.mesh, part.ufl_shape, "CG", 1)))
    if not part.ufl_shape:
        return Shown(f"state {key}", values)
    sizes = np.sqrt((values**2).sum(axis=tuple(range(1, values.ndim))))
    return Shown(f"magnitude of state {key}" + " (a flow's speed)" * (mixed and part.ufl_shape == vector), sizes)


def von_mises(equation: Equation, phi: LevelSet) -> fd.Function | None:
    """The material's stress at the vertices, if the equation has one.

    With a residual ∫ P:Dv + ..., P is the stress if it is symmetric. Otherwise it is the first Piola stress of
    σ = P Fᵀ/det F, F = I + Du, if that is symmetric. Failing both, the state is no displacement.
    Cut cells count with the material's own law. In 2D the weak form does not tell σ_zz, which is left out.
    """
    dim = phi.scales.dim
    own = phi.dat.data_ro.copy()
    weights = phi.solid_volumes()
    if phi.uniform() == "void":
        return None
    F = fd.Identity(dim) + fd.grad(equation.unknown)
    for push in (fd.Identity(dim), F / fd.det(F)):
        phi.dat.data_wo[:] = -phi.scales.length
        phi.refresh()
        try:
            sigma = _mean_flux(equation, push, phi)
        finally:
            phi.dat.data_wo[:] = own
            phi.refresh()
        if sigma is None:
            return None
        sizes = _StressSizes.of(sigma, weights > 0)  # the void may be folded over
        largest_entry = largest(phi.comm, sizes.largest_entry)
        if 0 < largest_entry < np.inf and largest(phi.comm, sizes.asymmetry) < 1e-8 * largest_entry:
            sums = phi.to_vertices(slice(None), weights * sizes.von_mises)
            shares = phi.to_vertices(slice(None), weights)
            stress = fd.Function(phi.function_space())
            stress.dat.data_wo[:] = sums / np.where(shares > 0, shares, 1)
            return stress
    return None


@dataclass(frozen=True)
class _StressSizes:
    """For each cell, and zero for those that do not count."""

    largest_entry: np.ndarray
    asymmetry: np.ndarray
    von_mises: np.ndarray

    @classmethod
    def of(cls, tensors: np.ndarray, counts: np.ndarray) -> "_StressSizes":
        sizes = cls(*np.zeros((3, len(tensors))))
        chosen = np.flatnonzero(counts)
        for batch in batches(len(chosen)):
            cells = chosen[batch]
            sigma = np.moveaxis(tensors[cells], 0, -1).copy()
            sizes.largest_entry[cells] = np.nan_to_num(np.abs(sigma).max(axis=(0, 1)), nan=np.inf, posinf=np.inf)
            sizes.asymmetry[cells] = np.abs(sigma - sigma.swapaxes(0, 1)).max(axis=(0, 1))
            sizes.von_mises[cells] = np.sqrt((1.5 * (sigma**2).sum(axis=(0, 1)) - 0.5 * np.trace(sigma) ** 2).clip(0))
        return sizes


def _mean_flux(equation: Equation, push: ufl.core.expr.Expr, phi: LevelSet) -> np.ndarray | None:
    """Each cell's mean of P pushᵀ: the cell integrals with v = 0, and Dv = T push for a cell-wise constant T."""
    cells = ufl.algorithms.expand_derivatives(ufl.Form(equation.residual.integrals_by_type("cell")))
    if forms.is_zero(cells):
        return None
    (v,) = cells.arguments()
    space = space_of(phi.mesh, push.ufl_shape, "DG", 0)
    nodes = {node for i in cells.integrals() for node in ufl.corealg.traversal.unique_pre_traversal(i.integrand())}
    if ufl.grad(v) not in nodes or ufl.grad(ufl.grad(v)) in nodes:
        return None
    form = ufl.replace(cells, {ufl.grad(v): fd.dot(fd.TestFunction(space), push), v: ufl.zero(*v.ufl_shape)})
    means = fd.assemble(form).dat.data
    means /= phi.cell_volumes[:, None, None]
    return means
