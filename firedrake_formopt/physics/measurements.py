"""Boundary measurements, made or given, and their extension into the domain."""

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from ..errors import InputError, count, number
from ..formulation.equations import read_equations
from ..formulation.model import EquationTuple
from ..geometry.arrays import search_tree
from ..geometry.boundaries import Where, vertices_on
from ..geometry.gather import gather_mesh, gather_values
from ..geometry.periodic import positions
from ..geometry.pointwise import at_points
from ..levelset.field import LevelSet
from ..parallel.collective import anywhere, on_root
from ..states.nodes import node_positions
from ..states.operators import Operators
from ..states.solvers import LinearEquation
from .compliance import clamp, tractions
from .terms import Material, blend, data


def solve_linear(entries: Sequence[EquationTuple], name: str) -> list[fd.Function]:
    """Solve equations written as for `Model.pde`, with one factorization for those that share a matrix."""
    operators = Operators()
    equations = read_equations(name, entries, None, "g")
    LinearEquation.solve_together([LinearEquation(equation, operators, name) for equation in equations])
    return [equation.unknown for equation in equations]


def harmonic_extension(fields: Sequence[fd.Function], where: Any = "on_boundary") -> list[fd.Function]:
    """For each field, the harmonic function that has its values on the boundary."""
    space = fields[0].function_space()
    laplace = fd.inner(fd.grad(fd.TrialFunction(space)), fd.grad(fd.TestFunction(space))) * fd.dx
    return solve_linear([(laplace, fd.DirichletBC(space, field, where)) for field in fields], "extension")


def transfer(fields: Sequence[fd.Function], space: fd.FunctionSpace) -> list[fd.Function]:
    """Piecewise linear fields at the nodes of a Lagrange space on another mesh."""
    comm = space.mesh().comm
    source = gather_mesh(fields[0].function_space().mesh())
    values = np.stack([gather_values(f) for f in fields], axis=1)
    wanted = comm.gather(node_positions(space))
    mine = comm.scatter(on_root(comm, lambda: [source.sample(values, at) for at in wanted], share=False))
    results = [fd.Function(space, name=f"g{k}") for k in range(len(fields))]
    for k, result in enumerate(results):
        result.dat.data_wo[...] = mine[:, k]
    return results


def synthetic_displacements(
    mesh: fd.MeshGeometry,
    fine_mesh: fd.MeshGeometry,
    truth: Any,
    clamped: Where,
    loads: Sequence[tuple[Where, Any]],
    *,
    contrast: float = 10.0,
    young: float = 1.0,
    poisson: float = 0.3,
    noise: float = 0.0,
    seed: int = 1,
) -> list[fd.Function]:
    """Measurements for `InverseElasticity` on `mesh`, computed on `fine_mesh` for the level set `truth`.

    Gaussian noise of `noise` times the root mean square of the trace is added to each boundary vertex that is free.
    The traces are extended harmonically, and then interpolated with quadratics on `mesh`.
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
        everywhere = np.concatenate(fine_mesh.comm.allgather(x))
        # Drawn in the order of the coordinates, so that the noise is the same on any number of ranks.
        place = search_tree(everywhere[np.lexsort(everywhere.T)]).query(x)[1]
        for field in fields:
            size = np.sqrt(fine_mesh.comm.allreduce((field.dat.data_ro[free] ** 2).sum()) / everywhere.size)
            field.dat.data[free] += noise * size * random.standard_normal(everywhere.shape)[place]
    return transfer(harmonic_extension(fields), fd.VectorFunctionSpace(mesh, "CG", 2))


def as_field(space: fd.FunctionSpace, given: Any, clamped: Sequence[fd.DirichletBC]) -> fd.Function:
    """One of `InverseElasticity`'s displacements, as a field on all of the domain."""
    mesh = space.mesh()
    if isinstance(given, fd.Function):
        if given.function_space().mesh() is not mesh or given.ufl_shape != space.value_shape:
            raise InputError("a measured displacement must be a vector Function on the model's mesh")
        return given
    edge = vertices_on(mesh, ["on_boundary"])
    x = positions(mesh).dat.data_ro[edge]
    if isinstance(given, ufl.core.expr.Expr):
        values = fd.Function(space).interpolate(data("a measured displacement", given, x.shape[1:])).dat.data_ro[edge]
    else:
        values = at_points(given, x, mesh.comm) if callable(given) else _between_samples(given, x)
    if anywhere(mesh.comm, values.shape != x.shape or values.dtype.kind not in "fiu" or not np.isfinite(values).all()):
        raise InputError(f"a measured displacement must give {x.shape[1]} finite numbers at each boundary point")
    trace = fd.Function(space)
    trace.dat.data[edge] = values
    for bc in clamped:
        bc.apply(trace)
    return harmonic_extension([trace])[0]


def _between_samples(given: Any, x: np.ndarray) -> np.ndarray:
    """Inverse-distance weights of the nearest samples, which between two samples on a line is linear interpolation."""
    try:
        points, values = (np.asarray_chkfinite(part, dtype=float) for part in given)
    except (TypeError, ValueError):
        points = values = np.empty(0)
    if points.shape != values.shape or points.shape[1:] != x.shape[1:] or len(points) < x.shape[1]:
        raise InputError(
            "a measured displacement is a Function, a function of x, or a pair (points, values) "
            f"of finite arrays with {x.shape[1]} columns and a row for each sample"
        )
    gaps, nearest = search_tree(points).query(x, k=x.shape[1])
    weights = 1 / (gaps + 1e-14 * np.ptp(points))
    return np.einsum("nk,nkd->nd", weights / weights.sum(axis=1, keepdims=True), values[nearest])
