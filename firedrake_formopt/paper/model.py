"""The paper's base class, which also runs the optimization."""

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
    """Subclasses set `dim`, `domain`, `space` and `path`, the run folder.

    `runDP`, `runTP` and `runMP` take the paper's keywords with its defaults: `niter`, `dfactor`, `lv_time`,
    `lv_iter`, `smooth`, `reinit_step`, `reinit_pars`, `start_to_check`, `ctrn_tol`, `lgrn_tol`, `cost_tol`, `prev`
    and `random_pars`. They also take `overwrite` and `resume`, and return a `Result`.
    """

    dim: int
    domain: fd.MeshGeometry
    path: str | os.PathLike[str] | None = None
    _start: Any = None
    _factor: float = 1.0

    def __init_subclass__(cls, **options: object) -> None:
        """Wrapping `pde` itself lets the checker and the other methods read the paper's load factors too."""
        super().__init_subclass__(**options)
        if inspect.isfunction(pde := vars(cls).get("pde")):
            cls.pde = at_full_load(pde)  # type: ignore[method-assign, assignment]

    @cached_property
    def dx(self) -> ufl.Measure:
        return fd.dx(domain=mesh_of(self))

    @cached_property
    def ds(self) -> ufl.Measure:
        return fd.ds(domain=mesh_of(self))

    def create_initial_level(self, centers: ArrayLike, radii: ArrayLike, factor: float = 1.0, ord: float = 2) -> None:
        """φ⁰ = factor · max_k (radii[k] − |x − centers[k]|): holes if `factor` is positive, else balls of material."""
        shape = holes(centers, radii, ord)
        scale = number("factor", factor)
        self._start = lambda x: scale * shape(x)
        self._factor = scale

    def set_initial_level(self, func: FunctionOfX | ufl.core.expr.Expr) -> None:
        """Start from a function of x, a UFL expression or a Function, negative in the material."""
        if not callable(func):
            raise InputError(f"a level set is a function of x or a UFL expression, not {type(func).__name__}")
        self._start = func
        self._factor = 1.0

    def add_paths_to_ini_lvl(self, list_of_paths: Sequence[Channel]) -> None:
        """Add a straight channel for each (start, end, radius): a hole, or material if the balls are material."""
        dim = mesh_of(self).geometric_dimension
        self._start = with_channels(self._given_start("adding paths"), list_of_paths, self._factor, dim)

    def save_initial_level(self, comm: MPI.Comm) -> None:
        """Write the start as "phi0" into initial.xdmf in `path`. Only the ranks of the mesh, `comm`, call this."""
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
        """Data parallelism: one mesh, spread over the ranks."""
        return self._run(None, args, settings)

    def runTP(self, *args: Any, **settings: Any) -> Result:
        """Task parallelism: a mesh on every rank. Their number need not be that of the states."""
        return self.runMP(MPI.COMM_SELF, *args, **settings)

    def runMP(self, sub_comm: MPI.Comm, *args: Any, **settings: Any) -> Result:
        """Mixed parallelism: a mesh on every `sub_comm`, which are equally large groups of consecutive ranks."""
        if len(set(MPI.COMM_WORLD.allgather(sub_comm.size))) > 1:
            raise InputError("the groups of ranks must be equally large")
        return self._run(ensemble(MPI.COMM_WORLD.size // sub_comm.size), args, settings)

    def _run(self, groups: fd.Ensemble | None, args: tuple[Any, ...], settings: dict[str, Any]) -> Result:
        names = ["niter", *(field.name for field in fields(PPL) if field.name not in ("max_iterations", "velocity"))]
        if len(args) > len(names):
            raise InputError(f"a run takes at most {len(names)} settings by position, not {len(args)}")
        by_position = dict(zip(names, args, strict=False))
        for name in by_position.keys() & settings.keys():
            raise InputError(f"the setting {name!r} is given twice, by position and by name")
        settings = by_position | settings
        folder = {name: settings.pop(name, False) for name in ("overwrite", "resume")}
        for name in settings.keys() - names:
            raise InputError(f"unknown setting {name!r}.{suggestion(name, names)}")
        start = self._given_start("running")
        method = PPL(max_iterations=settings.pop("niter", PPL.max_iterations), **settings)
        return optimize(Problem(self, start), method, out=self.path, ensemble=groups, **folder)
