"""The interface of the DOLFINx code FormOpt, so that its scripts run here once their imports are changed.

"The paper" is J. D. Díaz-Avalos and A. Laurain, *FormOpt: A FEniCSx toolbox for level set-based shape optimization
supporting parallel computing*, arXiv:2601.05709.

The names and arguments are the paper's. A script makes a mesh (`domains`), a space and boundary conditions (`helpers`),
and a model: its own subclass of `Model`, or a shipped one (`models`, `hyperelastic`, `mechanisms`). It then calls the
model's `runDP`, `runTP` or `runMP`, for data, task or mixed parallelism.
"""

from .. import api as _api  # noqa: F401  (one message for an uncaught error under MPI)
from .domains import (
    all_connectivities,
    build_gmsh_model_2d,
    create_domain_2d_DP,
    create_domain_2d_MP,
    create_domain_2d_TP,
    read_gmsh,
)
from .helpers import (
    create_space,
    dir_extension_from,
    dirichlet_extension,
    fun_ds,
    homogeneous_boundary,
    homogeneous_dirichlet,
    homogeneous_dirichlet_fun,
    homogeneus_boundary,
    marked_ds,
    region_of,
)
from .hyperelastic import NHK, SVK
from .interpolation import get_funcs_from, interpolate, space_interpolation
from .mechanisms import Gripping, Mechanism
from .model import Model
from .models import Compliance, CompliancePlus, Heat, HeatPlus, InverseElasticity, Logistic
from .saving import save_domain, save_functions

__all__ = [
    "NHK",
    "SVK",
    "Compliance",
    "CompliancePlus",
    "Gripping",
    "Heat",
    "HeatPlus",
    "InverseElasticity",
    "Logistic",
    "Mechanism",
    "Model",
    "all_connectivities",
    "build_gmsh_model_2d",
    "create_domain_2d_DP",
    "create_domain_2d_MP",
    "create_domain_2d_TP",
    "create_space",
    "dir_extension_from",
    "dirichlet_extension",
    "fun_ds",
    "get_funcs_from",
    "homogeneous_boundary",
    "homogeneous_dirichlet",
    "homogeneous_dirichlet_fun",
    "homogeneus_boundary",
    "interpolate",
    "marked_ds",
    "read_gmsh",
    "region_of",
    "save_domain",
    "save_functions",
    "space_interpolation",
]
