"""The paper's base class, which also runs the optimization."""

from dataclasses import fields
from functools import cached_property
from typing import Any

import firedrake as fd
import ufl
from mpi4py import MPI

from ..errors import InputError, number, suggestion
from ..formulation import model
from ..formulation.formulation import mesh_of
from ..levelset.initial import holes
from ..optimizers.ppl.method import PPL
from ..optimizers.problem import Problem
from ..parallel.groups import ensemble
from ..runs.result import Result
from ..runs.run import optimize


class Model(model.Model):
    """Subclasses set `dim`, `domain`, `space` and `path`, the run folder.

    `runDP`, `runTP` and `runMP` take the paper's keywords with its defaults: `niter`, `dfactor`, `lv_time`,
    `lv_iter`, `smooth`, `reinit_step`, `reinit_pars`, `start_to_check`, `ctrn_tol`, `lgrn_tol`, `cost_tol`, `prev`
    and `random_pars`. They also take `overwrite` and `resume`, and return a `Result`.
    """

    dim: int
    domain: fd.MeshGeometry
    path: Any = None
    _start: Any = None

    @cached_property
    def dx(self) -> ufl.Measure:
        return fd.dx(domain=mesh_of(self))

    @cached_property
    def ds(self) -> ufl.Measure:
        return fd.ds(domain=mesh_of(self))

    def create_initial_level(self, centers: Any, radii: Any, factor: float = 1.0, ord: float = 2) -> None:
        """φ⁰ = factor · max_k (radii[k] − |x − centers[k]|): holes if `factor` is positive, else balls of material."""
        shape, scale = holes(centers, radii, ord), number("factor", factor)
        self._start = lambda x: scale * shape(x)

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
        settings = {**dict(zip(names[: len(args)], args, strict=True)), **settings}
        folder = {name: settings.pop(name, False) for name in ("overwrite", "resume")}
        for name in settings.keys() - names:
            raise InputError(f"unknown setting {name!r}.{suggestion(name, names)}")
        if self._start is None:
            raise InputError("call create_initial_level before running")
        method = PPL(max_iterations=settings.pop("niter", PPL.max_iterations), **settings)
        return optimize(Problem(self, self._start), method, out=self.path, ensemble=groups, **folder)
