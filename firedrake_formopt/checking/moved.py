"""The problem on a mesh that really moves."""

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
    """Put the fields' values back afterwards, whatever happens."""
    saved = [field.copy(deepcopy=True) for field in fields]
    try:
        yield
    finally:
        for values, field in zip(saved, fields, strict=True):
            copy(values, field)


def move(x: fd.Function, displacement: fd.Function) -> None:
    """The coordinates of a periodic mesh have more nodes than a displacement has."""
    space = x.function_space()
    x.assign(
        x + (displacement if space == displacement.function_space() else fd.Function(space).interpolate(displacement))
    )


def displaced(formulation: Formulation, displacement: fd.Function) -> Formulation:
    """The forms for a mesh moved by `displacement`, under which fixed data g becomes g + Dg·displacement."""
    stays = {}
    for g in formulation.fixed_fields:
        degree = max(g.ufl_element().embedded_superdegree - 1, 0)
        slope = fd.Function(fd.TensorFunctionSpace(formulation.mesh, "DG", degree, shape=fd.grad(g).ufl_shape))
        stays[g] = g + fd.dot(slope.interpolate(fd.grad(g)), displacement)

    def change(form: ufl.Form) -> ufl.Form:
        if not form or form.empty():
            return form
        return with_differentiable_sizes(ufl.replace(form, stays) if stays else form)

    return formulation.mapped(change)


class FiniteDifferences:
    def __init__(self, analysis: Analysis) -> None:
        self._x = analysis.mesh.coordinates
        self._displacement = fd.Function(velocity_space(analysis.mesh))
        self._system = analysis.system_of(displaced(analysis.formulation, self._displacement))
        self._system.start_warm()

    def value(self, index: int, displacement: np.ndarray) -> float:
        with preserved([self._x, *self._system.formulation.U]):
            self._displacement.dat.data_wo[:] = displacement
            move(self._x, self._displacement)
            self._system.solve_states()
            return float(self._system.values([index])[0])

    def kink(self, index: int, direction: np.ndarray) -> float:
        """How far the slopes to either side lie apart. For a smooth functional that vanishes with the step."""
        step = 1e-6
        behind, here, ahead = (self.value(index, k * step * direction) for k in (-1, 0, 1))
        return abs(ahead - 2 * here + behind) / step

    def slopes(self, index: int, direction: np.ndarray) -> Iterator[float]:
        """Central differences. Long steps may cross a kink in the data, and short ones drown in rounding."""
        for step in (1e-3, 1e-4, 1e-2, 1e-5, 1e-6):
            yield (self.value(index, step * direction) - self.value(index, -step * direction)) / (2 * step)
