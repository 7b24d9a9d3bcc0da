"""The FormOpt paper's functions for function spaces, Dirichlet conditions, measures, regions and harmonic extensions.

They keep the paper's signatures, so some arguments that DOLFINx needs are accepted and ignored. `domain` is always the
mesh. A predicate on x takes coordinates of shape (dim, points), and returns True or False for each point.
"""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI

from ..algebra.forms import Expr
from ..errors import InputError, count
from ..formulation.model import EquationTuple
from ..formulation.velocity_form import region
from ..geometry.boundaries import boundary, vertices_on
from ..geometry.periodic import positions
from ..geometry.pointwise import FunctionOfX, at_points
from ..levelset.field import LevelSet
from ..parallel.collective import anywhere
from ..physics.measurements import harmonic_extension, solve_linear
from ..states.nodes import node_positions
from .saving import write_xdmf

Inequalities = Callable[[Expr], Sequence[Expr]]  # from UFL's x to terms that are all positive in a region


def create_space(domain: fd.MeshGeometry, family: str, rank: int, degree: int = 1) -> fd.FunctionSpace:
    """Make a function space of the element `family` and `degree` on the mesh `domain`.

    It has scalars if `rank` is 1, and otherwise vectors of that many components.
    """
    if count("rank", rank, 1) == 1:
        return fd.FunctionSpace(domain, family, degree)
    return fd.VectorFunctionSpace(domain, family, degree, dim=rank)


def homogeneous_dirichlet(
    domain: fd.MeshGeometry, space: fd.FunctionSpace, boundary_tags: object, markers: Sequence[int], rank_dim: int
) -> list[fd.DirichletBC]:
    """Make a zero Dirichlet condition in `space` for each of the boundary `markers` of the mesh `domain`.

    `boundary_tags` and `rank_dim` are ignored.
    """
    return [fd.DirichletBC(space, 0, boundary(domain, marker)) for marker in markers]


def homogeneus_boundary(
    domain: fd.MeshGeometry, space: fd.FunctionSpace, dim: int, rank_dim: int
) -> list[fd.DirichletBC]:
    """Make a zero Dirichlet condition in `space` on the whole boundary, as a list of one.

    `domain`, `dim` and `rank_dim` are ignored. The spelling is the paper's, and `homogeneous_boundary` works too.
    """
    return [fd.DirichletBC(space, 0, "on_boundary")]


homogeneous_boundary = homogeneus_boundary


def homogeneous_dirichlet_fun(
    domain: fd.MeshGeometry, space: fd.FunctionSpace, funcs: Sequence[FunctionOfX], rank_dim: int
) -> list[fd.DirichletBC]:
    """Make a zero Dirichlet condition in `space` for each predicate on x in `funcs`.

    It constrains all nodes of the mesh `domain` where the predicate holds, including isolated and interior ones.
    `rank_dim` must be the space's number of components.
    """
    if rank_dim != space.value_size:
        raise InputError(f"rank_dim is {rank_dim!r}, but the space has {space.value_size} component(s)")
    return [_zero_where(domain, space, predicate) for predicate in _predicates(funcs)]


def _zero_where(domain: fd.MeshGeometry, space: fd.FunctionSpace, predicate: FunctionOfX) -> fd.DirichletBC:
    """A zero condition at the nodes where a predicate holds: by a boundary tag if possible, and else by a list."""
    nodes = _nodes_where(space, predicate)
    if _selects_whole_facets(domain, predicate):
        tagged = fd.DirichletBC(space, 0, boundary(domain, predicate))
        if not anywhere(domain.comm, not np.array_equal(np.sort(tagged.nodes), nodes)):
            return tagged  # unlike a list of nodes, a tag shows in pictures and carries over to a fitted mesh
    listed = fd.DirichletBC(space, 0, ())
    listed.nodes = nodes
    return listed


def _selects_whole_facets(domain: fd.MeshGeometry, predicate: FunctionOfX) -> bool:
    """Whether a predicate holds at the vertices of some boundary facets, and at no other vertex. Collective."""
    on_facets = vertices_on(domain, [predicate])
    holds = at_points(predicate, positions(domain).dat.data_ro, domain.comm)
    return anywhere(domain.comm, on_facets.any()) and not anywhere(domain.comm, (holds != on_facets).any())


def _nodes_where(space: fd.FunctionSpace, predicate: FunctionOfX) -> np.ndarray:
    """The indices of this rank's nodes, including ghosts, at which a predicate holds. Collective."""
    x = node_positions(space)
    if x is None:
        raise InputError("a predicate selects nodes of a continuous Lagrange space only")
    holds = at_points(predicate, x, space.comm)
    if anywhere(space.comm, holds.ndim != 1 or holds.dtype != bool):
        raise InputError("a predicate must give one True or False for each point, as lambda x: x[0] < 0.1")
    if not anywhere(space.comm, holds.any()):
        raise InputError("the predicate of a Dirichlet condition holds at no node")
    marks = fd.Function(space)  # its halo exchange tells this rank about its ghost nodes
    marks.dat.data_wo.T[...] = holds
    rows = marks.dat.data_ro_with_halos.reshape(-1, space.value_size)
    return np.flatnonzero(rows[:, 0]).astype(fd.PETSc.IntType)


def _predicates(funcs: Sequence[FunctionOfX]) -> Sequence[FunctionOfX]:
    if not isinstance(funcs, list | tuple) or not all(map(callable, funcs)):
        raise InputError("funcs must be a list of predicates on x, as [lambda x: x[0] < 0.1]")
    return funcs


def fun_ds(domain: fd.MeshGeometry, funcs: Sequence[FunctionOfX]) -> list[ufl.Measure]:
    """Make a boundary measure on the mesh `domain` for each predicate on x in `funcs`.

    It covers the boundary facets all of whose vertices satisfy the predicate.
    """
    return [fd.ds(boundary(domain, predicate), domain=domain) for predicate in _predicates(funcs)]


def marked_ds(domain: fd.MeshGeometry, boundary_tags: object, markers: Sequence[int]) -> list[ufl.Measure]:
    """Make a boundary measure for each of the `markers` of the mesh `domain`. `boundary_tags` is ignored."""
    return [fd.ds(boundary(domain, marker), domain=domain) for marker in markers]


@dataclass
class Subdomain:
    """The region of the mesh `domain` in which all the terms that `inequalities` gives for x are positive."""

    domain: fd.MeshGeometry
    inequalities: Inequalities

    def expression(self) -> ufl.core.expr.Expr:
        """The region's indicator function, as a UFL expression."""
        return region(*(ufl.gt(term, 0) for term in self.inequalities(fd.SpatialCoordinate(self.domain))))


def region_of(domain: fd.MeshGeometry) -> Callable[[Inequalities], Subdomain]:
    """Make a decorator that turns a function of x into a region of the mesh `domain`.

    The function lists terms that are all positive in the region. The result's `.expression()` is its indicator.
    """
    return lambda inequalities: Subdomain(domain, inequalities)


def dirichlet_extension(domain: fd.MeshGeometry, space: fd.FunctionSpace, funcs: Sequence[Expr]) -> list[fd.Function]:
    """Extend the boundary values of each of `funcs` harmonically into the mesh, as a function in `space`.

    The values on the whole boundary are used. `domain` is ignored.
    """
    return harmonic_extension([fd.Function(space).interpolate(func) for func in funcs])


def dir_extension_from(
    comm: MPI.Comm,
    domain: fd.MeshGeometry,
    space: fd.FunctionSpace,
    pde: Callable[[fd.Function], Sequence[EquationTuple]],
    func: Expr | FunctionOfX,
    path: str | os.PathLike[str] | None = None,
) -> list[fd.Function]:
    """Solve the linear equations `pde(phi)` for the level set `func`, and extend each solution's boundary values.

    This makes synthetic data for an inverse problem. The extensions are harmonic functions in `space`, on the mesh
    `domain`. With a `path`, the level set, the solutions and the extensions go into extensions.xdmf there. `comm` is
    ignored.
    """
    phi = LevelSet.on(domain)
    phi.load(func)
    solutions = solve_linear(pde(phi), "data")
    extensions = dirichlet_extension(domain, space, solutions)
    if path is not None:
        fields = {"phi": phi}
        fields |= {f"u{k}": u for k, u in enumerate(solutions)}
        fields |= {f"g{k}": g for k, g in enumerate(extensions)}
        write_xdmf(domain, Path(path, "extensions.xdmf"), fields)
    return extensions
