"""Evaluating a problem on a displaced mesh, for finite differences and for pyadjoint.

The level set and the states move with the mesh. The model's `fixed_fields` are data that stay fixed in space, so
`displaced` corrects them to first order. `comparison` uses `FiniteDifferences`, and `taped` uses `displaced`, `move`
and `preserved`.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import firedrake as fd
import numpy as np
import ufl

from ..derivatives.analysis import Analysis
from ..derivatives.cell_sizes import with_differentiable_sizes
from ..derivatives.gradients import velocity_space
from ..formulation.formulation import Formulation
from ..states.fields import copy


@contextmanager
def preserved(fields: Sequence[fd.Function]) -> Iterator[None]:
    """Restore the fields' values on leaving the context, also after an exception."""
    saved = [field.copy(deepcopy=True) for field in fields]
    try:
        yield
    finally:
        for values, field in zip(saved, fields, strict=True):
            copy(values, field)


def move(x: fd.Function, displacement: fd.Function) -> None:
    """Add a displacement to the mesh coordinates `x`.

    It is interpolated on a periodic mesh, whose coordinates have more nodes than a displacement has.
    """
    space = x.function_space()
    if space == displacement.function_space():
        x.assign(x + displacement)
    else:
        x.assign(x + fd.Function(space).interpolate(displacement))


def displaced(formulation: Formulation, displacement: fd.Function) -> Formulation:
    """The forms for a mesh moved by `displacement`, under which fixed data g becomes g + Dg·displacement."""
    corrected = {}
    for g in formulation.fixed_fields:
        degree = max(g.ufl_element().embedded_superdegree - 1, 0)
        gradient = fd.Function(fd.TensorFunctionSpace(formulation.mesh, "DG", degree, shape=fd.grad(g).ufl_shape))
        corrected[g] = g + fd.dot(gradient.interpolate(fd.grad(g)), displacement)

    def change(form: ufl.Form) -> ufl.Form:
        if not form or form.empty():
            return form
        return with_differentiable_sizes(ufl.replace(form, corrected) if corrected else form)

    return formulation.mapped(change)


class FiniteDifferences:
    """Difference quotients of the functionals, with the states solved again on each displaced mesh.

    `index` chooses the functional, where 0 is the cost. Displacements and directions are arrays (owned vertices, dim).
    All methods are collective.
    """

    def __init__(self, analysis: Analysis) -> None:
        self._x = analysis.mesh.coordinates
        self._displacement = fd.Function(velocity_space(analysis.mesh))
        self._system = analysis.system_of(displaced(analysis.formulation, self._displacement))
        self._system.start_warm()

    def value(self, index: int, displacement: np.ndarray) -> float:
        """The functional on the displaced mesh. The mesh and the states are restored afterwards."""
        with preserved([self._x, *self._system.formulation.U]):
            self._displacement.dat.data_wo[:] = displacement
            move(self._x, self._displacement)
            self._system.solve_states()
            return float(self._system.values([index])[0])

    def derivative_jump(self, index: int, direction: np.ndarray) -> float:
        """The difference of the two one-sided derivatives. For a smooth functional it vanishes with the step."""
        step = 1e-6
        behind = self.value(index, -step * direction)
        here = self.value(index, 0.0 * direction)
        ahead = self.value(index, step * direction)
        return abs(ahead - 2 * here + behind) / step

    def estimates(self, index: int, direction: np.ndarray) -> Iterator[float]:
        """Yield central differences with several step lengths.

        Long steps may cross a kink in the data, and short ones lose their digits to rounding.
        """
        for step in (1e-3, 1e-4, 1e-2, 1e-5, 1e-6):
            yield (self.value(index, step * direction) - self.value(index, -step * direction)) / (2 * step)
