"""The public names. Each is a promise to keep."""

from .checking.check import check_derivative
from .checking.report import Report
from .derivatives.analysis import ShapeDerivative
from .errors import InputError, SolveError
from .evaluation import evaluate
from .geometry.boundaries import boundary
from .geometry.box import box_mesh
from .geometry.files import load_mesh
from .geometry.polygon import polygon_mesh
from .levelset.field import indicator
from .levelset.initial import balls, holes
from .model import AtLeast, AtMost, Model
from .models.compliance import Compliance
from .models.heat import Heat, bump
from .models.inverse import InverseElasticity
from .models.logistic import Logistic
from .models.measurements import synthetic_displacements
from .models.perimeter import WithPerimeter
from .optimizers.loop import Optimizer, Record
from .optimizers.metric import region, velocity_form
from .optimizers.nullspace import NullSpace
from .optimizers.ppl import PPL
from .output.checkpoint import load_design
from .output.design import Design
from .output.export import export
from .parallel.failure import report_uncaught_once
from .parallel.groups import ensemble
from .problem import Problem
from .run import Result, optimize

__all__ = [
    "PPL",
    "AtLeast",
    "AtMost",
    "Compliance",
    "Design",
    "Heat",
    "InputError",
    "InverseElasticity",
    "Logistic",
    "Model",
    "NullSpace",
    "Optimizer",
    "Problem",
    "Record",
    "Report",
    "Result",
    "ShapeDerivative",
    "SolveError",
    "WithPerimeter",
    "balls",
    "boundary",
    "box_mesh",
    "bump",
    "check_derivative",
    "ensemble",
    "evaluate",
    "export",
    "holes",
    "indicator",
    "load_design",
    "load_mesh",
    "optimize",
    "polygon_mesh",
    "region",
    "synthetic_displacements",
    "velocity_form",
]

report_uncaught_once()
