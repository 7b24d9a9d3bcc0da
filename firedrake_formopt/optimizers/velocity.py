"""The velocity equation."""

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from ..algebra.assembly import Assembler
from ..algebra.linear import LinearSolver
from ..algebra.strategies import constant
from ..derivatives.gradients import velocity_space
from ..errors import InputError
from ..formulation.equations import describe, rank
from ..formulation.formulation import Formulation, defines
from ..formulation.measures import pin
from ..formulation.spelling import require_values
from ..formulation.velocity_form import BilinearForm
from ..geometry.boundaries import vertices_on
from ..parallel.collective import largest


def read_form(formulation: Formulation, form: BilinearForm | None = None) -> tuple[ufl.Form, np.ndarray]:
    """B, and which of this rank's vertices are held. The default form holds the boundary wherever it has data."""
    model = formulation.model
    mesh = formulation.mesh
    space = velocity_space(mesh)
    given = (form or model.bilinear_form)(fd.TrialFunction(space), fd.TestFunction(space))
    if not isinstance(given, Sequence) or len(given) != 2 or rank(given[0]) != 2:
        raise InputError(
            f"{type(model).__name__}.bilinear_form must return (B, held): a form in th and xi, and True if "
            f"the velocity vanishes on the boundary; got {describe(given)}"
        )
    B, held = given
    require_values(f"{type(model).__name__}.bilinear_form", B)
    parts: list[Any] = [["on_boundary"] if held else []] if isinstance(held, bool | np.bool_) else [held]
    if not form and not defines(model, "bilinear_form"):
        parts.append(formulation.parts_with_data)
    return pin(B), vertices_on(mesh, parts)


def frozen_vertices(formulation: Formulation) -> np.ndarray:
    """Those that a model's own bilinear form holds, by a condition or a penalty: they hardly give way to a push."""
    phi = formulation.phi
    if not defines(formulation.model, "bilinear_form"):
        return vertices_on(formulation.mesh, [])
    push = np.outer(phi.to_vertices(slice(None), phi.cell_volumes), 0.6 ** np.arange(formulation.dim))
    speed = np.linalg.norm(Riesz(*read_form(formulation)).solve(push), axis=1)
    return speed < 0.01 * largest(phi.comm, speed)


class Riesz:
    """Solves B(θ, ξ) = g(ξ) for fields that vanish at the `held` vertices. B is factored once."""

    def __init__(self, B: ufl.Form, held: np.ndarray) -> None:
        self.space = B.arguments()[0].function_space()
        self.held = held
        (assembler := Assembler(B)).update()
        full = assembler.matrix
        size = self.space.block_size
        rows = full.getOwnershipRange()[0] + np.flatnonzero(np.repeat(held, size))
        full.zeroRowsColumns(rows.astype(fd.PETSc.IntType), full.getDiagonal().max()[1])
        # The components hardly couple, and without the stored zeros they are factored one by one.
        starts, columns, values = full.getValuesCSR()
        kept = values != 0
        starts = np.concatenate([[0], np.cumsum(kept)])[starts].astype(starts.dtype)
        matrix = fd.PETSc.Mat().createAIJ(full.getSizes(), csr=(starts, columns[kept], values[kept]), comm=full.comm)
        full.destroy()
        strategy = constant(self.space.mesh().geometric_dimension)
        self._solver = LinearSolver(matrix, "velocity", strategy, "Is the bilinear form positive definite?")
        self._load, self._solution = matrix.createVecs()

    def solve(self, load: np.ndarray, guess: np.ndarray | float = 0.0) -> np.ndarray:
        """Both are arrays over this rank's vertices."""
        self._load.array[:] = load.ravel()
        self._load.array.reshape(len(load), self.space.block_size)[self.held] = 0
        self._solution.array[:] = np.ravel(guess)
        self._solver.solve(self._load, self._solution)
        return self._solution.array_r.reshape(load.shape).copy()
