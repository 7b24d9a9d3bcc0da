"""Evaluating a model's cost and constraints for one level set, without optimizing."""

from dataclasses import dataclass

import firedrake as fd
from pyadjoint import no_annotations

from ..algebra.forms import Expr
from ..formulation.formulation import Formulation, mesh_of
from ..formulation.model import Model
from ..geometry.pointwise import FunctionOfX
from ..levelset.field import LevelSet
from ..parallel.groups import Groups
from .system import System


@dataclass(frozen=True)
class Evaluation:
    """The cost, the constraints and the states of one design.

    `constraints` are the normalized values C, which are compared with 1. A limit such as q ≤ b with a positive bound b
    has C = q/b. `values` lists the same constraints, but with the quantity q itself for each limit. `states` has the
    solution of each entry of the model's `pde`, with a list of modes for an Eigenproblem.
    """

    cost: float
    constraints: tuple[float, ...]
    states: list[fd.Function]
    values: tuple[float, ...] = ()  # the constraints, with each limit's quantity in its own units


@no_annotations
def evaluate(model: Model, phi: Expr | FunctionOfX, *, cut_cells: bool | None = None) -> Evaluation:
    """Solve `model` for the level set `phi`, and return its cost, constraints and states. Collective.

    The material is where φ < 0. With `cut_cells`, the cells that the interface crosses are integrated by their exact
    volume fractions. Without, the sign of φ is tested at the quadrature points. By default, a level set or design that
    comes from an optimization is integrated as it was there, and any other by the test of the sign.
    """
    if cut_cells is None:
        cut_cells = bool(getattr(phi, "cut_cells", False))
    level_set = LevelSet.on(mesh_of(model), cut_cells=cut_cells)
    level_set.load(phi)
    formulation = Formulation(model, level_set)
    system = System(formulation, Groups(level_set.mesh))
    values = system.evaluate()
    cost, *constraints = values.tolist()
    return Evaluation(
        cost, tuple(constraints), formulation.by_entry(formulation.U), tuple(system.in_own_units(values).tolist())
    )
