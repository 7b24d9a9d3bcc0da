"""The set-up of the moving-mesh stage on its own, for a problem with `moving`, which has no level set."""

import firedrake as fd
from pyadjoint import no_annotations

from ...errors import InputError
from ...meshes.fitting.shapes import Shape
from ..method import DefaultBudget, Method
from ..problem import Problem
from ..sanity import require_a_task
from ..stage import Budget
from .meshes import FittedMeshes
from .settings import MovingMesh
from .stage import MovingMeshStage


@no_annotations
def moving_alone(
    problem: Problem,
    method: Method | MovingMesh | str,
    max_iterations: int | None,
    automatic: bool,
    ensemble: fd.Ensemble | None,
    shape: Shape | None = None,
) -> MovingMeshStage:
    """Build the stage at the shape of the problem's mesh, or at a stored `shape`. Collective.

    If `method` is the default level-set method, only its iteration limit counts.
    """
    name = method.name if isinstance(method, Method) else method
    if not isinstance(method, MovingMesh) and name != "nullspace":
        raise InputError(f"a problem with `moving` has no level set for the method {name!r}; leave the method out")
    if isinstance(method, MovingMesh):
        settings = method
    elif isinstance(problem.finish, MovingMesh):
        settings = problem.finish
    else:
        settings = MovingMesh()
    default = settings.max_iterations
    if isinstance(method, Method) and not isinstance(method.max_iterations, DefaultBudget):
        default = method.max_iterations
    require_a_task(problem.model)
    meshes = FittedMeshes(problem, None, ensemble, automatic)
    shape = shape or meshes.own_shape()
    return MovingMeshStage(meshes, shape, meshes.analysis(shape), settings, Budget.of(max_iterations, default))
