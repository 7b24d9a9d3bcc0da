"""The scalar fields that the picture of a result, design.png, shows for the states.

The library does not know what a user's state means, so it chooses by the state's space and equation: the von Mises
stress for a displacement, the magnitude for any other vector or tensor, and the value for a scalar. `views` calls
`plotted_fields` for the best design, and `named_states` for the names in the ParaView series.

A `Formulation` holds a model's state equations for a level set φ, which is negative in the material. An `Equation` has
an `unknown` and a `residual` form, and a `spectrum` if its unknown is an eigenmode.
"""

from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl

from ..algebra import forms
from ..algebra.batches import batches
from ..designs.records import PlottedField
from ..formulation.equations import Equation
from ..formulation.formulation import Formulation
from ..geometry.gather import gather_values
from ..levelset.field import LevelSet
from ..parallel.collective import largest
from ..physics.model_kinds import core_of
from .fields import has_values_in_cells, in_space, parts_of, space_of

MAX_PANELS = 3  # the most states that one picture shows


def named_states(formulation: Formulation) -> dict[str, Equation]:
    """Name the state equations: u0, u1, ... for the entries of `pde`, and u0_mode0, ... for an Eigenproblem's modes."""
    named: dict[str, Equation] = {}
    for k, entry in enumerate(formulation.by_entry(formulation.states)):
        if isinstance(entry, list):
            named |= {f"u{k}_mode{j}": mode for j, mode in enumerate(entry)}
        else:
            named[f"u{k}"] = entry
    return named


def plotted_fields(formulation: Formulation) -> list[PlottedField]:
    """The scalar fields to draw for the first few states. Collective; their vertex values are on rank 0.

    A `Structure` computes its own stress, which takes the place of all its states but the modes.
    """
    phi = formulation.phi
    named = list(named_states(formulation).items())
    shown = []
    if core := core_of(formulation.model):  # the model of a `Structure`
        named = [(name, equation) for name, equation in named if equation.spectrum]
        if stress := core.stress_picture(phi, formulation.by_entry(formulation.U)):  # the nodal field and its peak
            shown.append(
                PlottedField("von Mises stress of the level set, nodal mean", gather_values(stress[0]), True, stress[1])
            )
    for name, equation in named[: MAX_PANELS - len(shown)]:
        if panel := _shown(name, equation, phi):
            shown.append(panel)
    return shown


def _shown(name: str, equation: Equation, phi: LevelSet) -> PlottedField | None:
    """The scalar field for one state, or None if it has no values to draw.

    Of a mixed state, the first vector part is shown, or else the first part.
    """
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
    may_be_displacement = not mixed and not equation.spectrum and u.ufl_shape == vector
    stress = von_mises(equation, phi) if may_be_displacement else None
    if stress is not None:
        kind = "in-plane von Mises stress" if vector == (2,) else "von Mises stress"
        return PlottedField(f"{kind} of {name}, nodal mean", gather_values(stress), in_material=True)
    vector_keys = [key for key, part in parts.items() if part.ufl_shape == vector]
    key = vector_keys[0] if vector_keys else next(iter(parts))
    part = parts[key]
    values = gather_values(in_space(part, space_of(phi.mesh, part.ufl_shape, "CG", 1)))
    if not part.ufl_shape:
        return PlottedField(f"state {key}", values)
    sizes = np.sqrt((values**2).sum(axis=tuple(range(1, values.ndim))))
    title = f"magnitude of state {key}"
    if mixed and part.ufl_shape == vector:
        title += " (a flow's speed)"
    return PlottedField(title, sizes)


def von_mises(equation: Equation, phi: LevelSet) -> fd.Function | None:
    """The material's von Mises stress as a volume-weighted mean at the vertices, or None if the equation has none.

    The stress is read from the weak form, a residual ∫ P:Dv + ... with the test function v. If P is symmetric, it is
    the Cauchy stress σ. Otherwise P is taken as the first Piola-Kirchhoff stress of the displacement u, so that

        σ = P Fᵀ/det F,   F = I + Du.

    If that is not symmetric either, the state is no displacement.

    Cells that the interface cuts are evaluated with the material's law, not blended with the void's, and are weighted
    by their volume of material. In 2D the weak form does not tell σ_zz, which is left out. Collective.
    """
    dim = phi.scales.dim
    original_phi = phi.dat.data_ro.copy()
    weights = phi.solid_volumes()
    if phi.uniform() == "void":
        return None
    F = fd.Identity(dim) + fd.grad(equation.unknown)
    for push_forward in (fd.Identity(dim), F / fd.det(F)):
        phi.dat.data_wo[:] = -phi.scales.length  # all solid, so that cut cells have the material's law
        phi.refresh()
        try:
            sigma = _mean_flux(equation, push_forward, phi)
        finally:
            phi.dat.data_wo[:] = original_phi
            phi.refresh()
        if sigma is None:
            return None
        sizes = _StressSizes.of(sigma, weights > 0)  # the void may be folded over
        largest_entry = largest(phi.comm, sizes.largest_entry)
        if 0 < largest_entry < np.inf and largest(phi.comm, sizes.asymmetry) < 1e-8 * largest_entry:
            # `to_vertices` sums over the cells around each vertex.
            sums = phi.to_vertices(slice(None), weights * sizes.von_mises)
            total_weights = phi.to_vertices(slice(None), weights)
            stress = fd.Function(phi.function_space())
            stress.dat.data_wo[:] = sums / np.where(total_weights > 0, total_weights, 1)
            return stress
    return None


@dataclass(frozen=True)
class _StressSizes:
    """Three measures of each cell's stress σ: max |σ_ij|, max |σ_ij − σ_ji|, and √(3/2 σ:σ − (tr σ)²/2)."""

    largest_entry: np.ndarray
    asymmetry: np.ndarray
    von_mises: np.ndarray

    @classmethod
    def of(cls, tensors: np.ndarray, included: np.ndarray) -> "_StressSizes":
        """Measure `tensors` of shape (cells, dim, dim). Cells outside the mask `included` get zeros."""
        sizes = cls(*np.zeros((3, len(tensors))))
        chosen = np.flatnonzero(included)
        for batch in batches(len(chosen)):
            cells = chosen[batch]
            sigma = np.moveaxis(tensors[cells], 0, -1).copy()
            sizes.largest_entry[cells] = np.nan_to_num(np.abs(sigma).max(axis=(0, 1)), nan=np.inf, posinf=np.inf)
            sizes.asymmetry[cells] = np.abs(sigma - sigma.swapaxes(0, 1)).max(axis=(0, 1))
            sizes.von_mises[cells] = np.sqrt((1.5 * (sigma**2).sum(axis=(0, 1)) - 0.5 * np.trace(sigma) ** 2).clip(0))
        return sizes


def _mean_flux(equation: Equation, push_forward: ufl.core.expr.Expr, phi: LevelSet) -> np.ndarray | None:
    """Each cell's mean of P Mᵀ, for the residual ∫ P:Dv + ... and M = `push_forward`, with shape (cells, dim, dim).

    The cell integrals are assembled with v = 0 and Dv = T M, for a cell-wise constant test tensor T. Since
    P:(T M) = (P Mᵀ):T, that gives the integral of P Mᵀ over each cell. Returns None if the integrals lack Dv or have
    second derivatives of v.
    """
    cells = ufl.algorithms.expand_derivatives(ufl.Form(equation.residual.integrals_by_type("cell")))
    if forms.is_zero(cells):
        return None
    (v,) = cells.arguments()
    space = space_of(phi.mesh, push_forward.ufl_shape, "DG", 0)
    nodes = {node for i in cells.integrals() for node in ufl.corealg.traversal.unique_pre_traversal(i.integrand())}
    if ufl.grad(v) not in nodes or ufl.grad(ufl.grad(v)) in nodes:
        return None
    form = ufl.replace(cells, {ufl.grad(v): fd.dot(fd.TestFunction(space), push_forward), v: ufl.zero(*v.ufl_shape)})
    means = fd.assemble(form).dat.data
    means /= phi.cell_volumes[:, None, None]
    return means
