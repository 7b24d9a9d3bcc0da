"""The public API: the names that `firedrake_formopt` exports, and that must stay backward compatible.

Importing this module also makes the two process-wide settings at its end.
"""

from .algebra.internals import sort_constants_by_age
from .checking.check import check_derivative
from .checking.moving import check_moving_mesh
from .checking.report import Report
from .derivatives.analysis import ShapeDerivative
from .derivatives.topological import TopologicalDerivative
from .designs.design import Design
from .errors import InputError, SolveError
from .formulation.eigenproblems import Eigenproblem, eigenvalue
from .formulation.model import AtLeast, AtMost, Model
from .formulation.quantities import at, integral, tracked
from .formulation.transient import Transient, over_time
from .formulation.velocity_form import region, velocity_form
from .geometry.boundaries import boundary
from .levelset.field import indicator, interface
from .levelset.initial import balls, holes
from .meshes.box import box_mesh
from .meshes.files import load_mesh
from .meshes.polygon import polygon_mesh
from .optimizers.loop import Optimizer
from .optimizers.moving.settings import MovingMesh
from .optimizers.nullspace.method import NullSpace
from .optimizers.ppl.method import PPL
from .optimizers.problem import Problem
from .optimizers.stage import Record
from .parallel.failure import report_uncaught_once
from .parallel.groups import ensemble
from .physics.compliance import Compliance
from .physics.heat import Heat, bump
from .physics.inverse import InverseElasticity
from .physics.logistic import Logistic
from .physics.measurements import synthetic_displacements
from .physics.perimeter import WithPerimeter
from .physics.structure.distances import around
from .physics.structure.from_deck import load_deck
from .physics.structure.loads import Bearing, Force, Gravity, Moment, Pressure, Rotation, Temperature, Traction
from .physics.structure.masses import Mass
from .physics.structure.places import point
from .physics.structure.properties import Orthotropic
from .physics.structure.structure import Structure
from .physics.structure.supports import Clamp, Displacement, Pin, Roller, Spring
from .rules.given import Cast, Cyclic, Extrude, Mirror, Overhang
from .runs.checkpoint import load_design
from .runs.evaluation import evaluate
from .runs.export import export
from .runs.result import Result
from .runs.run import optimize

__all__ = [
    "PPL",
    "AtLeast",
    "AtMost",
    "Bearing",
    "Cast",
    "Clamp",
    "Compliance",
    "Cyclic",
    "Design",
    "Displacement",
    "Eigenproblem",
    "Extrude",
    "Force",
    "Gravity",
    "Heat",
    "InputError",
    "InverseElasticity",
    "Logistic",
    "Mass",
    "Mirror",
    "Model",
    "Moment",
    "MovingMesh",
    "NullSpace",
    "Optimizer",
    "Overhang",
    "Orthotropic",
    "Pin",
    "Pressure",
    "Problem",
    "Record",
    "Report",
    "Result",
    "Roller",
    "Rotation",
    "ShapeDerivative",
    "SolveError",
    "Spring",
    "Structure",
    "Temperature",
    "TopologicalDerivative",
    "Traction",
    "Transient",
    "WithPerimeter",
    "around",
    "at",
    "balls",
    "boundary",
    "box_mesh",
    "bump",
    "check_derivative",
    "check_moving_mesh",
    "eigenvalue",
    "ensemble",
    "evaluate",
    "export",
    "holes",
    "indicator",
    "integral",
    "interface",
    "load_deck",
    "load_design",
    "load_mesh",
    "optimize",
    "over_time",
    "point",
    "polygon_mesh",
    "region",
    "synthetic_displacements",
    "tracked",
    "velocity_form",
]

report_uncaught_once()  # under MPI, an uncaught exception prints one traceback and ends the job
sort_constants_by_age()  # UFL orders constants by their creation, so that all ranks generate the same code
