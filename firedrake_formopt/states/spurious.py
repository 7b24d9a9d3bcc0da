"""Modes that belong to the weak stand-in for a void, and not to the design."""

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
    """Tells those with most of their mass outside Ω, if that is far weaker than the material in both a and m.

    The modes of a second real material, and those of a void with the material's own m, are the model's to have.
    """

    ADVICE = "Give the void much less mass than stiffness, or none, as in m = fo.indicator(phi) * ..."

    def __init__(self, spectrum: Spectrum, phi: LevelSet) -> None:
        self._spectrum = spectrum
        self._phi = phi
        self._mode = fd.Function(spectrum.modes[0].function_space())
        self._possible = all(
            any(forms.uses(ufl.Form(form.integrals_by_type("cell")), f) for f in (phi, *phi.derived.values()))
            for form in (spectrum.a, spectrum.m)
        )
        self._mentioned = False

    def __call__(self, mode: fd.PETSc.Vec) -> bool:
        if not self._possible:
            return False
        with self._mode.dat.vec_wo as values:
            mode.copy(values)
        return self._mass() > 0.5 and all(abs(own()) < WEAK * abs(solid()) for own, solid in self._contrasts)

    def mention(self, count: int) -> None:
        if not self._mentioned:
            message = f"{count} mode(s) of the void were passed over, which takes time. {self.ADVICE}"
            warn(self._phi.comm, message, every_group_knows=False)
        self._mentioned = True

    @cached_property
    def _mass(self) -> Assembler:
        return self._outside(self._spectrum.m)

    @cached_property
    def _contrasts(self) -> list[tuple[Assembler, Assembler]]:
        return [(self._outside(form), self._outside(form, solid=True)) for form in (self._spectrum.m, self._spectrum.a)]

    def _outside(self, form: ufl.Form, solid: bool = False) -> Assembler:
        """The form on the mode, over the cells where φ > 0; with `solid`, as if those were material."""
        phi = self._phi
        parts = []
        depth = np.full((1, phi.scales.dim + 1), -phi.scales.length)
        phase = {field: fd.Constant(rule(depth).flat[0]) for rule, field in phi.derived.items()}
        phase |= {phi: fd.Constant(depth[0, 0]), ufl.grad(phi): ufl.zero(phi.scales.dim)}
        for i in on_mode(form, self._mode).integrals_by_type("cell"):
            f = ufl.replace(ufl.algorithms.expand_derivatives(i.integrand()), phase) if solid else i.integrand()
            parts.append(i.reconstruct(ufl.conditional(phi > 0, f, 0)))
        return Assembler(ufl.Form(parts))
