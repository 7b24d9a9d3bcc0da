"""The base class `Model` of the FormOpt paper (Díaz-Avalos and Laurain), which states a problem and also runs it.

It extends the library's `Model` by the paper's methods for the initial level set and for running. A run calls
`optimize` with the paper's method, the proximal-perturbed Lagrangian `PPL`.
"""

import inspect
import os
from collections.abc import Sequence
from dataclasses import fields
from functools import cached_property
from pathlib import Path
from typing import Any

import firedrake as fd
import ufl
from mpi4py import MPI
from numpy.typing import ArrayLike

from ..errors import InputError, number, suggestion
from ..formulation import model
from ..formulation.formulation import mesh_of
from ..geometry.pointwise import FunctionOfX
from ..levelset.initial import holes
from ..optimizers.ppl.method import PPL
from ..optimizers.problem import Problem
from ..parallel.groups import ensemble
from ..runs.result import Result
from ..runs.run import optimize
from .channels import Channel, with_channels
from .load_factors import at_full_load
from .saving import require_same_ranks, write_xdmf


class Model(model.Model):
    """The base class of a problem in the paper's interface, with methods that run it.

    Subclasses set the dimension `dim`, the mesh `domain`, the states' `space`, and `path`, the run folder. As for the
    library's `Model`, their methods `pde`, `cost` and `constraint` state the problem: to minimize J subject to C = 1.

    Each iteration transports the level set φ, which is negative in the material, with a velocity θ. That is the descent
    direction of the Lagrangian in the inner product B(θ, ξ), the model's `bilinear_form`.

    `runDP`, `runTP` and `runMP` return a `Result`. They take `overwrite` and `resume` as `optimize` does, and the
    paper's settings with its defaults:

        niter            the most iterations
        dfactor          the level set is transported for a time of about dfactor/√B(θ, θ)
        lv_time          the least and the greatest such time
        lv_iter          the least and the greatest number of time steps in it
        smooth           whether the transport has artificial diffusion
        reinit_step      the iterations between reinitializations, or 0 for none
        reinit_pars      the number of steps and the final time of a reinitialization
        start_to_check   the iteration after which convergence is tested and φ is reinitialized
        ctrn_tol         the tolerance on the constraints, |C − 1|
        lgrn_tol         the tolerance on the Lagrangian's relative change
        cost_tol         the tolerance on the cost's relative change, if there are no constraints
        prev             the number of iterations over which that change is taken
        random_pars      the seed and the relative size of the noise in the time and the steps
    """

    dim: int
    domain: fd.MeshGeometry
    path: str | os.PathLike[str] | None = None
    _start: FunctionOfX | ufl.core.expr.Expr | None = None  # the initial level set
    _factor: float = 1.0  # positive if the initial balls are holes, negative if they are material

    def __init_subclass__(cls, **options: object) -> None:
        """Wrap the subclass's `pde`, so that the checker and the other methods accept the paper's load factors too."""
        super().__init_subclass__(**options)
        pde = vars(cls).get("pde")
        if inspect.isfunction(pde):
            cls.pde = at_full_load(pde)  # type: ignore[method-assign, assignment]

    @cached_property
    def dx(self) -> ufl.Measure:
        """The measure of the mesh's cells."""
        return fd.dx(domain=mesh_of(self))

    @cached_property
    def ds(self) -> ufl.Measure:
        """The measure of the mesh's boundary."""
        return fd.ds(domain=mesh_of(self))

    def create_initial_level(self, centers: ArrayLike, radii: ArrayLike, factor: float = 1.0, ord: float = 2) -> None:
        """Start from φ⁰ = factor · max_k (radii[k] − |x − centers[k]|), where |·| is the norm of order `ord`.

        That gives holes if `factor` is positive, and else balls of material.
        """
        shape = holes(centers, radii, ord)
        scale = number("factor", factor)
        self._start = lambda x: scale * shape(x)
        self._factor = scale

    def set_initial_level(self, func: FunctionOfX | ufl.core.expr.Expr) -> None:
        """Start from `func`: a function of x, a UFL expression or a Function, negative in the material."""
        if not callable(func):
            raise InputError(f"a level set is a function of x or a UFL expression, not {type(func).__name__}")
        self._start = func
        self._factor = 1.0

    def add_paths_to_ini_lvl(self, list_of_paths: Sequence[Channel]) -> None:
        """Add a straight channel to the initial level set for each (start, end, radius) in `list_of_paths`.

        The channels are holes, or material if the initial balls are material.
        """
        dim = mesh_of(self).geometric_dimension
        self._start = with_channels(self._given_start("adding paths"), list_of_paths, self._factor, dim)

    def save_initial_level(self, comm: MPI.Comm) -> None:
        """Write the initial level set as "phi0" into initial.xdmf in `path`.

        Only the ranks of the mesh, `comm`, call this.
        """
        mesh = mesh_of(self)
        require_same_ranks(comm, mesh)
        if self.path is None:
            raise InputError("the model has no `path` in which to save its initial level set")
        phi = Problem(self, self._given_start("saving it")).level_set()
        write_xdmf(mesh, Path(self.path, "initial.xdmf"), {"phi0": phi})

    def _given_start(self, purpose: str) -> FunctionOfX:
        if self._start is None:
            raise InputError(f"call create_initial_level or set_initial_level before {purpose}")
        return self._start

    def runDP(self, *args: Any, **settings: Any) -> Result:
        """Optimize with data parallelism: one mesh, spread over the ranks. The class lists the settings."""
        return self._run(None, args, settings)

    def runTP(self, *args: Any, **settings: Any) -> Result:
        """Optimize with task parallelism: a whole mesh on every rank, which share out the states.

        The number of ranks need not be that of the states. The class lists the settings.
        """
        return self.runMP(MPI.COMM_SELF, *args, **settings)

    def runMP(self, sub_comm: MPI.Comm, *args: Any, **settings: Any) -> Result:
        """Optimize with mixed parallelism: a mesh spread over each group of ranks, which share out the states.

        `sub_comm` is this rank's group. The groups are equally large and have consecutive ranks. The class lists the
        settings.
        """
        if len(set(MPI.COMM_WORLD.allgather(sub_comm.size))) > 1:
            raise InputError("the groups of ranks must be equally large")
        return self._run(ensemble(MPI.COMM_WORLD.size // sub_comm.size), args, settings)

    def _run(self, groups: fd.Ensemble | None, args: tuple[Any, ...], settings: dict[str, Any]) -> Result:
        """Match the positional and the named settings to the fields of `PPL`, and optimize."""
        names = ["niter", *(field.name for field in fields(PPL) if field.name not in ("max_iterations", "velocity"))]
        if len(args) > len(names):
            raise InputError(f"a run takes at most {len(names)} settings by position, not {len(args)}")
        by_position = dict(zip(names, args, strict=False))
        for name in by_position.keys() & settings.keys():
            raise InputError(f"the setting {name!r} is given twice, by position and by name")
        settings = by_position | settings
        folder_options = {name: settings.pop(name, False) for name in ("overwrite", "resume")}
        for name in settings.keys() - names:
            raise InputError(f"unknown setting {name!r}.{suggestion(name, names)}")
        start = self._given_start("running")
        method = PPL(max_iterations=settings.pop("niter", PPL.max_iterations), **settings)
        return optimize(Problem(self, start), method, out=self.path, ensemble=groups, **folder_options)
