"""Recognizing spurious eigenmodes, which are localized in the weak ersatz material that stands in for the void.

`modes.Modes` skips them. Ω is the material, where φ < 0, and a and m are the eigenproblem's stiffness and mass forms.
A `Spectrum` holds those forms and the modes. The forms may use φ itself, or the cell-wise fields that are computed from
it, such as volume fractions. `phi.derived` maps each rule, a function of φ at a cell's vertices, to its field.
"""

from functools import cached_property

import firedrake as fd
import numpy as np
import ufl

from ..algebra import forms
from ..algebra.assembly import Assembler
from ..formulation.eigenproblems import Spectrum, on_mode
from ..levelset.field import LevelSet
from ..parallel.notices import warn

WEAK = 0.02  # a phase with less than this share of the other's stiffness and mass is no material


class VoidModes:
    """Tests whether a mode has most of its mass outside Ω, in a phase far weaker than the material in both a and m.

    The modes of a second real material, and those of a void with the material's own m, are not spurious.
    """

    ADVICE = "Give the void much less mass than stiffness, or none, as in m = fo.indicator(phi) * ..."

    def __init__(self, spectrum: Spectrum, phi: LevelSet) -> None:
        self._spectrum = spectrum
        self._phi = phi
        self._mode = fd.Function(spectrum.modes[0].function_space())
        # There is a weak phase only if the cell integrals of both forms depend on the design.
        self._possible = all(
            any(forms.uses(ufl.Form(form.integrals_by_type("cell")), f) for f in (phi, *phi.derived.values()))
            for form in (spectrum.a, spectrum.m)
        )
        self._mentioned = False

    def __call__(self, mode: fd.PETSc.Vec) -> bool:
        """Tell whether a mode, normalized to m(u, u) = 1, is spurious. Collective."""
        if not self._possible:
            return False
        with self._mode.dat.vec_wo as values:
            mode.copy(values)
        return self._mass() > 0.5 and all(abs(void()) < WEAK * abs(solid()) for void, solid in self._contrasts)

    def warn_once(self, count: int) -> None:
        """Warn, once, that `count` spurious modes were skipped."""
        if not self._mentioned:
            message = f"{count} mode(s) of the void were passed over, which takes time. {self.ADVICE}"
            warn(self._phi.comm, message, every_group_knows=False)
        self._mentioned = True

    @cached_property
    def _mass(self) -> Assembler:
        """The assembler of the mode's mass outside Ω."""
        return self._outside(self._spectrum.m)

    @cached_property
    def _contrasts(self) -> list[tuple[Assembler, Assembler]]:
        """For m and for a, the assemblers of the form outside Ω: as it is, and as if that were material."""
        return [(self._outside(form), self._outside(form, solid=True)) for form in (self._spectrum.m, self._spectrum.a)]

    def _outside(self, form: ufl.Form, solid: bool = False) -> Assembler:
        """Return the assembler of form(u, u) over the region φ > 0; with `solid`, as if that were material."""
        phi = self._phi
        parts = []
        # The values that φ, and the fields derived from it, have in a cell deep inside the material.
        depth = np.full((1, phi.scales.dim + 1), -phi.scales.length)
        in_material = {field: fd.Constant(rule(depth).flat[0]) for rule, field in phi.derived.items()}
        in_material |= {phi: fd.Constant(depth[0, 0]), ufl.grad(phi): ufl.zero(phi.scales.dim)}
        for integral in on_mode(form, self._mode).integrals_by_type("cell"):
            integrand = (
                ufl.replace(ufl.algorithms.expand_derivatives(integral.integrand()), in_material)
                if solid
                else integral.integrand()
            )
            parts.append(integral.reconstruct(ufl.conditional(phi > 0, integrand, 0)))
        return Assembler(ufl.Form(parts))
