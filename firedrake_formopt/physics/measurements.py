"""Boundary measurements for `InverseElasticity`, and their extension into the domain.

That model needs each measured displacement as a field on the whole mesh. `as_field` makes one from a user's data by
harmonic extension, and `synthetic_displacements` simulates the experiments for a known inclusion. The functions that
take a mesh or a field are collective.
"""

from collections.abc import Sequence
from typing import TypeAlias

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import ArrayLike

from ..errors import InputError, count, number
from ..formulation.entries import read_equations
from ..formulation.model import EquationTuple
from ..geometry.arrays import search_tree
from ..geometry.boundaries import Where, vertices_on
from ..geometry.gather import gather_mesh, gather_values
from ..geometry.periodic import positions
from ..geometry.pointwise import FunctionOfX, at_points
from ..levelset.field import LevelSet
from ..parallel.collective import anywhere, on_root
from ..states.nodes import node_positions
from ..states.operators import Operators
from ..states.solvers import LinearEquation
from .compliance import Load, clamp, tractions
from .terms import Expr, Material, blend, data

Measurement: TypeAlias = Expr | FunctionOfX | tuple[ArrayLike, ArrayLike]  # the last is (points, values)


def solve_linear(entries: Sequence[EquationTuple], name: str) -> list[fd.Function]:
    """Solve equations written as for `Model.pde`, with one factorization for those that share a matrix."""
    operators = Operators()
    equations = read_equations(name, entries, None, "g")
    LinearEquation.solve_together([LinearEquation(equation, operators, name) for equation in equations])
    return [equation.unknown for equation in equations]


def harmonic_extension(
    fields: Sequence[fd.Function], where: str | int | Sequence[str | int] = "on_boundary"
) -> list[fd.Function]:
    """The harmonic functions that have the values of `fields` on the boundary `where`."""
    space = fields[0].function_space()
    laplace = fd.inner(fd.grad(fd.TrialFunction(space)), fd.grad(fd.TestFunction(space))) * fd.dx
    return solve_linear([(laplace, fd.DirichletBC(space, field, where)) for field in fields], "extension")


def transfer(fields: Sequence[fd.Function], space: fd.FunctionSpace) -> list[fd.Function]:
    """Interpolate piecewise linear fields in a Lagrange space on another mesh. Rank 0 does the evaluation."""
    comm = space.mesh().comm
    source = gather_mesh(fields[0].function_space().mesh())
    values = np.stack([gather_values(f) for f in fields], axis=1)
    points_by_rank = comm.gather(node_positions(space))
    values_by_rank = on_root(comm, lambda: [source.sample(values, points) for points in points_by_rank], share=False)
    local_values = comm.scatter(values_by_rank)
    results = [fd.Function(space, name=f"g{k}") for k in range(len(fields))]
    for k, result in enumerate(results):
        result.dat.data_wo[...] = local_values[:, k]
    return results


def synthetic_displacements(
    mesh: fd.MeshGeometry,
    fine_mesh: fd.MeshGeometry,
    truth: Expr | FunctionOfX,
    clamped: Where,
    loads: Sequence[Load],
    *,
    contrast: float = 10.0,
    young: float = 1.0,
    poisson: float = 0.3,
    noise: float = 0.0,
    seed: int = 1,
) -> list[fd.Function]:
    """Measurements for `InverseElasticity` on `mesh`, computed on `fine_mesh` for the level set `truth`.

    There is one for each of `loads`. Those, `clamped`, `contrast`, `young` and `poisson` are as for that model.

    Gaussian noise of `noise` times the root mean square of the trace is added to each boundary vertex that is free, and
    `seed` fixes its random numbers. The traces are extended harmonically, and then interpolated with quadratics on
    `mesh`.
    """
    number("noise", noise, least=0)
    random = np.random.default_rng(count("seed", seed))
    phi = LevelSet.on(fine_mesh)
    phi.load(truth)
    space = fd.VectorFunctionSpace(fine_mesh, "CG", 1)
    u = fd.TrialFunction(space)
    v = fd.TestFunction(space)
    A = blend(phi, fd.Constant(number("contrast", contrast, above=0)), 1)
    stiffness = A * Material(young, poisson).energy(u, v) * fd.dx(degree=1)
    bcs = clamp(space, clamped)
    fields = solve_linear([(stiffness - fd.dot(f, v) * ds, bcs) for f, ds in tractions(fine_mesh, loads)], "data")
    if noise:
        free = vertices_on(fine_mesh, ["on_boundary"]) & ~vertices_on(fine_mesh, [clamped])
        x = phi.points[free]
        all_points = np.concatenate(fine_mesh.comm.allgather(x))
        # Drawn in the order of the coordinates, so that the noise is the same on any number of ranks.
        noise_rows = search_tree(all_points[np.lexsort(all_points.T)]).query(x)[1]
        for field in fields:
            root_mean_square = np.sqrt(fine_mesh.comm.allreduce((field.dat.data_ro[free] ** 2).sum()) / all_points.size)
            field.dat.data[free] += noise * root_mean_square * random.standard_normal(all_points.shape)[noise_rows]
    return transfer(harmonic_extension(fields), fd.VectorFunctionSpace(mesh, "CG", 2))


def as_field(space: fd.FunctionSpace, given: Measurement, clamped: Sequence[fd.DirichletBC]) -> fd.Function:
    """A measured displacement as a field on the whole domain.

    A Function is taken as it is. Other data are evaluated on the boundary, set to zero where that is `clamped`, and
    extended harmonically.
    """
    mesh = space.mesh()
    if isinstance(given, fd.Function):
        if given.function_space().mesh() is not mesh or given.ufl_shape != space.value_shape:
            raise InputError("a measured displacement must be a vector Function on the model's mesh")
        return given
    on_boundary = vertices_on(mesh, ["on_boundary"])
    x = positions(mesh).dat.data_ro[on_boundary]
    if isinstance(given, ufl.core.expr.Expr):
        values = (
            fd.Function(space).interpolate(data("a measured displacement", given, x.shape[1:])).dat.data_ro[on_boundary]
        )
    elif callable(given):
        values = at_points(given, x, mesh.comm)
    else:
        values = _between_samples(given, x)
    if anywhere(mesh.comm, values.shape != x.shape or values.dtype.kind not in "fiu" or not np.isfinite(values).all()):
        raise InputError(f"a measured displacement must give {x.shape[1]} finite numbers at each boundary point")
    trace = fd.Function(space)
    trace.dat.data[on_boundary] = values
    for bc in clamped:
        bc.apply(trace)
    return harmonic_extension([trace])[0]


def _between_samples(given: tuple[ArrayLike, ArrayLike], x: np.ndarray) -> np.ndarray:
    """Interpolate samples (points, values) at the points x, by inverse-distance weighting of the nearest two or three.

    Between two samples on a line, that is linear interpolation.
    """
    try:
        points, values = (np.asarray_chkfinite(part, dtype=float) for part in given)
    except (TypeError, ValueError):
        points = values = np.empty(0)
    if points.shape != values.shape or points.shape[1:] != x.shape[1:] or len(points) < x.shape[1]:
        raise InputError(
            "a measured displacement is a Function, a function of x, or a pair (points, values) "
            f"of finite arrays with {x.shape[1]} columns and a row for each sample"
        )
    distances, nearest = search_tree(points).query(x, k=x.shape[1])
    weights = 1 / (distances + 1e-14 * np.ptp(points))
    return np.einsum("nk,nkd->nd", weights / weights.sum(axis=1, keepdims=True), values[nearest])
