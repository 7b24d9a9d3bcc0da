"""FormOpt's own interface, so that its scripts run here once their imports are changed."""

from .. import api as _api  # noqa: F401  (one message for an uncaught error under MPI)
from .helpers import (
    create_domain_2d_DP,
    create_domain_2d_MP,
    create_domain_2d_TP,
    create_space,
    dir_extension_from,
    dirichlet_extension,
    homogeneous_dirichlet,
    homogeneus_boundary,
    marked_ds,
    region_of,
)
from .model import Model
from .models import Compliance, CompliancePlus, Heat, HeatPlus, InverseElasticity, Logistic

__all__ = [
    "Compliance",
    "CompliancePlus",
    "Heat",
    "HeatPlus",
    "InverseElasticity",
    "Logistic",
    "Model",
    "create_domain_2d_DP",
    "create_domain_2d_MP",
    "create_domain_2d_TP",
    "create_space",
    "dir_extension_from",
    "dirichlet_extension",
    "homogeneous_dirichlet",
    "homogeneus_boundary",
    "marked_ds",
    "region_of",
]
