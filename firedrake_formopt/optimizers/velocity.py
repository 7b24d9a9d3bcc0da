"""The velocity equation, which turns a shape derivative dJ into a descent direction θ:

    B(θ, ξ) = −dJ(ξ)    for all piecewise linear vector fields ξ.

θ is the Riesz representative of −dJ in the inner product B, which the model's `bilinear_form` states. The method "ppl"
transports the level set φ with θ. The default method only asks where B keeps θ at zero, and leaves φ unchanged there.
"""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl

from ..algebra.assembly import Assembler
from ..algebra.linear import LinearSolver
from ..algebra.strategies import constant
from ..derivatives.gradients import velocity_space
from ..errors import InputError
from ..formulation.aliases import require_values
from ..formulation.equations import describe, rank
from ..formulation.formulation import Formulation, defines
from ..formulation.measures import with_explicit_quadrature
from ..formulation.velocity_form import BilinearForm
from ..geometry.boundaries import Where, vertices_on
from ..parallel.collective import largest

FROZEN_SPEED = 0.01  # of the largest response to a uniform load, below which a vertex counts as frozen
OBLIQUE = 0.6  # the ratio of that load's successive components, so that it is along no axis or diagonal


def read_form(formulation: Formulation, form: BilinearForm | None = None) -> tuple[ufl.Form, np.ndarray]:
    """Return the checked form B, and a mask of this rank's vertices with the Dirichlet condition θ = 0. Collective.

    `form` replaces the model's `bilinear_form`. The default form has θ = 0 wherever the model has boundary data.
    """
    model = formulation.model
    mesh = formulation.mesh
    space = velocity_space(mesh)
    given = (form or model.bilinear_form)(fd.TrialFunction(space), fd.TestFunction(space))
    if not isinstance(given, Sequence) or len(given) != 2 or rank(given[0]) != 2:
        raise InputError(
            f"{type(model).__name__}.bilinear_form must return (B, held): a form in th and xi, and True if "
            f"the velocity vanishes on the boundary; got {describe(given)}"
        )
    B, dirichlet = given
    require_values(f"{type(model).__name__}.bilinear_form", B)
    parts: list[Where] = [dirichlet]
    if isinstance(dirichlet, bool | np.bool_):
        parts = [["on_boundary"] if dirichlet else []]
    if not form and not defines(model, "bilinear_form"):
        parts.append(formulation.parts_with_data)
    return with_explicit_quadrature(B), vertices_on(mesh, parts)


def frozen_vertices(formulation: Formulation) -> np.ndarray:
    """Return a mask of this rank's vertices that a model's own bilinear form keeps still. Collective.

    The form may do so by a Dirichlet condition or by a penalty, so they are found as those that hardly move under a
    uniform load.
    """
    phi = formulation.phi
    if not defines(formulation.model, "bilinear_form"):
        return vertices_on(formulation.mesh, [])
    load = np.outer(phi.to_vertices(slice(None), phi.cell_volumes), OBLIQUE ** np.arange(formulation.dim))
    speed = np.linalg.norm(Riesz(*read_form(formulation)).solve(load), axis=1)
    return speed < FROZEN_SPEED * largest(phi.comm, speed)


class Riesz:
    """Solves B(θ, ξ) = g(ξ) with θ = 0 at the vertices of the mask `held`. B is factored once."""

    def __init__(self, B: ufl.Form, held: np.ndarray) -> None:
        self.space = B.arguments()[0].function_space()
        self.held = held
        assembler = Assembler(B)
        assembler.update()
        full = assembler.matrix
        block_size = self.space.block_size
        rows = full.getOwnershipRange()[0] + np.flatnonzero(np.repeat(held, block_size))
        full.zeroRowsColumns(rows.astype(fd.PETSc.IntType), full.getDiagonal().max()[1])
        # The components hardly couple, and without the stored zeros they are factored one by one.
        starts, columns, values = full.getValuesCSR()
        nonzero = values != 0
        starts = np.concatenate([[0], np.cumsum(nonzero)])[starts].astype(starts.dtype)
        matrix = fd.PETSc.Mat().createAIJ(
            full.getSizes(), csr=(starts, columns[nonzero], values[nonzero]), comm=full.comm
        )
        full.destroy()
        strategy = constant(self.space.mesh().geometric_dimension)
        self._solver = LinearSolver(matrix, "velocity", strategy, "Is the bilinear form positive definite?")
        self._load, self._solution = matrix.createVecs()

    def solve(self, load: np.ndarray, guess: np.ndarray | float = 0.0) -> np.ndarray:
        """Return θ for the assembled load g. Both have a row for each of this rank's vertices. Collective."""
        self._load.array[:] = load.ravel()
        self._load.array.reshape(len(load), self.space.block_size)[self.held] = 0
        self._solution.array[:] = np.ravel(guess)
        self._solver.solve(self._load, self._solution)
        return self._solution.array_r.reshape(load.shape).copy()
