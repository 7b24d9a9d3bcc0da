"""The public `evaluate`: the cost, constraints and states of one design, without optimizing.

A level set is solved on the model's mesh, by `states.evaluation`. A run may end with a moving-mesh stage, which
optimizes the vertex positions of a body-fitted mesh. Its design keeps that mesh as a `Shape`, and is solved on it if
the model allows.
"""

from collections.abc import Callable

import numpy as np
import ufl
from pyadjoint import no_annotations

from ..designs.design import Design
from ..formulation.formulation import mesh_of
from ..formulation.model import Model
from ..geometry.cut import oriented
from ..geometry.gather import gather_mesh
from ..meshes.fitting.shapes import Shape
from ..optimizers.moving.analysis import MeshAnalysis
from ..optimizers.moving.own_mesh import analysis_on_own_mesh, is_origin_of
from ..parallel.notices import warn
from ..physics.model_kinds import can_be_fitted, fitter_of, why_trivial
from ..states import evaluation
from ..states.evaluation import Evaluation


@no_annotations
def evaluate(
    model: Model, phi: ufl.core.expr.Expr | Callable[[np.ndarray], np.ndarray], *, cut_cells: bool | None = None
) -> Evaluation:
    """Solve `model` for one design, and return its cost, constraints and states. Collective.

    `phi` is a level set, negative in the material: a Firedrake function, a UFL expression, a function of x or a
    `Design`. With `cut_cells=True`, the cells that the interface φ = 0 cuts count with their exact volume fraction of
    material. With False, φ < 0 is tested at the quadrature points.

    By default, a level set or design that comes from a run is evaluated as in that run, and any other as with False. So
    the design of a run that ended on a moving body-fitted mesh is solved on that mesh, if the model can be put on it.
    """
    if cause := why_trivial(model):
        warn(mesh_of(model).comm, cause)
    shape = phi._shape() if isinstance(phi, Design) and cut_cells is None else None  # noqa: SLF001
    analysis = shape and _analysis_on(shape, model)
    if not shape or not analysis:
        return evaluation.evaluate(model, phi, cut_cells=cut_cells)
    try:
        cost, *constraints = analysis.exact_values(shape.points).tolist()
        solved = analysis.evaluated()
        return Evaluation(cost, tuple(constraints), list(solved.states), tuple(solved.values[1:]))
    finally:
        if shape.origin is not None:  # the model's own mesh was moved, and gets its original coordinates back
            analysis.move_to(shape.origin)


def _analysis_on(shape: Shape, model: Model) -> MeshAnalysis | None:
    """Set up the model on the body-fitted mesh `shape`, or return None if the two are incompatible.

    A model that can be rebuilt on another mesh is rebuilt by its `fitter`. Any other keeps its own mesh, whose vertices
    are moved, so `shape` must be a deformation of that mesh.
    """
    mesh = mesh_of(model)
    if not can_be_fitted(model):
        return analysis_on_own_mesh(model, shape) if is_origin_of(mesh, shape) else None
    fitter = fitter_of(model, mesh.comm.bcast(oriented(gather_mesh(mesh))), None)
    if not fitter.accepts(shape.labelled):
        return None
    return MeshAnalysis(fitter.model_on(shape), shape)
