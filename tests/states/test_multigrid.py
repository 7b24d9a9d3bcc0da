"""Multigrid on regular grids over a 3D mesh."""

import firedrake as fd
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI
from scipy.sparse import csr_array

import firedrake_formopt as fo
from firedrake_formopt.algebra import strategies
from firedrake_formopt.algebra.assembly import Assembler
from firedrake_formopt.algebra.blocks import matvec
from firedrake_formopt.algebra.linear import LinearSolver
from firedrake_formopt.algebra.multigrid import cycle, grids
from firedrake_formopt.algebra.multigrid.rows import BlockRows
from firedrake_formopt.algebra.multigrid.smoother import GaussSeidel
from firedrake_formopt.levelset.field import LevelSet
from firedrake_formopt.optimizers.controls.filters import Filters
from firedrake_formopt.states.helmholtz import Filter
from firedrake_formopt.states.nodes import multigrid_positions

DIRECT = {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}


@pytest.fixture
def early(monkeypatch):
    monkeypatch.setitem(strategies.ITERATIVE_FROM, 3, 1000)
    monkeypatch.setitem(strategies.FILTER_ITERATIVE_FROM, 3, 1000)
    monkeypatch.setattr(cycle, "COARSEST", 300)


def shaken_box(comm=MPI.COMM_WORLD, cells=10):
    mesh = fo.box_mesh((2, 1, 1), 1 / cells, comm=comm)
    x = mesh.coordinates.dat.data
    x += 0.2 / cells * np.sin(97 * x[:, ::-1] + 41 * np.roll(x, 1, axis=1)) * (abs(x / (2, 1, 1) - 0.5) < 0.499)
    return mesh


def first_solve(mesh, young=1.0, options=None):
    problem = fo.Problem(fo.Compliance(mesh, "xmin", [("xmax", (0, 0, -1))], 1.0, young=young))
    problem.solver_parameters = options
    optimizer = fo.Optimizer(problem, max_iterations=0)
    solver = next(iter(optimizer._system.operators.known.values())).solver
    return optimizer._system.evaluate()[0], solver._ksp.getPC().getType(), solver._ksp.getIterationNumber()


@given(st.lists(st.tuples(*[st.floats(0, 9, allow_subnormal=False)] * 3), min_size=1, max_size=30))
def test_a_grid_reproduces_linear_fields(points):
    weights, _, nodes = grids.interpolation(np.array(points), MPI.COMM_SELF)
    assert weights @ np.column_stack([nodes, np.ones(len(nodes))]) == pytest.approx(
        np.column_stack([points, np.ones(len(points))]), abs=1e-4
    )


@pytest.mark.parametrize(("loads", "kind"), [(1, "python"), (4, "cholesky")])
def test_a_matrix_of_middle_size_is_factored_only_if_it_serves_for_many_solves(loads, kind):
    mesh = fo.box_mesh((2, 1, 1), 1 / 12)
    space = fd.VectorFunctionSpace(mesh, "CG", 1)
    u, v = fd.TrialFunction(space), fd.TestFunction(space)
    matrix = fd.assemble((fd.inner(fd.grad(u), fd.grad(v)) + fd.inner(u, v)) * fd.dx, mat_type="aij").petscmat
    strategy = strategies.for_states(3, 2 * loads, multigrid_positions(space))
    solver = LinearSolver(matrix, "state", strategy)
    load, solution = matrix.createVecs()
    solution.set(1)
    matrix.mult(solution, load)
    solution.zeroEntries()
    solver.solve(load, solution)
    assert solver._ksp.getPC().getType() == kind
    assert solution.array_r == pytest.approx(1, abs=1e-4)


@pytest.mark.parallel([1, 2])
def test_it_agrees_with_a_factorization_in_few_iterations_whatever_the_units(early):
    exact = first_solve(mesh := shaken_box(), options=DIRECT)[0]
    for young in (1.0, 2e11):
        cost, kind, iterations = first_solve(mesh, young)
        assert cost * young == pytest.approx(exact, rel=1e-5) and kind == "python" and iterations < 20


def test_aggregates_take_over_when_the_grids_are_slow(early, monkeypatch):
    monkeypatch.setitem(strategies._GRIDS, "ksp_max_it", 3)
    cost, kind, _ = first_solve(mesh := shaken_box())
    assert cost == pytest.approx(first_solve(mesh, options=DIRECT)[0], rel=1e-5) and kind == "gamg"


def elasticity(mesh, degree=1, roller=False):
    """With stiffnesses that jump, and a support that holds one component."""
    space = fd.VectorFunctionSpace(mesh, "CG", degree)
    u = fd.TrialFunction(space)
    v = fd.TestFunction(space)
    x = fd.SpatialCoordinate(mesh)
    stiffness = fd.conditional(fd.sin(9 * x[0]) > x[1] - 0.5, 1, 1e-4)
    energy = stiffness * fd.inner(fd.sym(fd.grad(u)), fd.grad(v)) * fd.dx(degree=2)
    bcs = [fd.DirichletBC(space, 0, 1), *([fd.DirichletBC(space.sub(2), 0, 5)] if roller else [])]
    assembler = Assembler(energy, bcs)
    assembler.update()
    return assembler, space


def dense(matrix):
    starts, columns, values = matrix.convert("aij", fd.PETSc.Mat()).getValuesCSR()
    return csr_array((values, columns, starts), shape=matrix.getSize()).toarray()


def with_gaps_in_its_blocks(matrix):
    entries = dense(matrix)
    thinned = csr_array(entries * (np.abs(entries) > 0.02 * np.sqrt(np.outer(*[entries.diagonal()] * 2))))
    result = fd.PETSc.Mat().createAIJ(thinned.shape, csr=(thinned.indptr, thinned.indices, thinned.data))
    result.setBlockSize(3)
    return result


@pytest.mark.parametrize("change", [lambda matrix: matrix, with_gaps_in_its_blocks])
def test_the_sweeps_are_those_of_gauss_and_seidel(change):
    assembler, _ = elasticity(shaken_box(cells=3), roller=True)
    A = dense(matrix := change(assembler.matrix))
    nodes = np.arange(len(A)) // 3
    lower = A * (nodes[:, None] >= nodes)
    smoother = GaussSeidel(BlockRows(matrix))
    smoother.update()
    b = np.random.default_rng(0).normal(size=len(A)) * A.diagonal()
    residual = smoother.presmooth(b).ravel()
    x = np.linalg.solve(lower, b)
    assert smoother.x.ravel() == pytest.approx(x, abs=1e-5)
    assert residual == pytest.approx(b - A @ x, abs=1e-5)
    smoother.postsmooth(b.reshape(-1, 3))
    assert smoother.x.ravel() == pytest.approx(x + np.linalg.solve(lower.T, b - A @ x), abs=1e-5)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("degree", [1, 2])
def test_the_coarse_matrix_is_the_galerkin_product(degree):
    assembler, space = elasticity(shaken_box(cells=3), degree, roller=True)
    grid = grids.CoarseGrid(rows := BlockRows(assembler.matrix), multigrid_positions(space))
    assembler.matrix.scale(3)
    grid.update(rows)
    coarse = np.cos(7 * grid.positions.x + grid.positions.x[:, ::-1] ** 2)
    fine = np.zeros((rows.nodes, 3))
    grid.add_interpolated(coarse, fine)
    fine[matvec(assembler.matrix, fine.ravel()).reshape(-1, 3) == 3 * fine] = 0  # where it is held
    expected = grid.restricted(matvec(assembler.matrix, fine.ravel())).ravel()
    is_used = grid.matrix.getDiagonal().array_r != 1
    assert matvec(grid.matrix, coarse.ravel())[is_used] == pytest.approx(expected[is_used], abs=1e-8)


@pytest.mark.parallel([1, 4])
def test_the_cycle_is_symmetric_and_positive_though_some_ranks_have_no_coarse_nodes(monkeypatch):
    monkeypatch.setattr(cycle, "COARSEST", 40)
    assembler, space = elasticity(shaken_box(cells=4))
    factorization = strategies.factorizations(space.comm.size > 1, 0, True)[0]
    multigrid = cycle.Multigrid(assembler.matrix, multigrid_positions(space), 2, factorization)
    multigrid.update()
    a, b, Ba, Bb = (assembler.matrix.createVecLeft() for _ in range(4))
    a.array[:], b.array[:] = np.random.default_rng(space.comm.rank).normal(size=(2, a.local_size))
    multigrid.apply(None, a, Ba)
    multigrid.apply(None, b, Bb)
    assert a.dot(Bb) == pytest.approx(b.dot(Ba), abs=1e-6 * a.dot(Ba))
    assert a.dot(Ba) > 0


@pytest.mark.parallel(2)
def test_the_wide_filter_on_its_grid_is_symmetric_near_the_plain_one_and_the_same_on_any_ranks(early, monkeypatch):
    monkeypatch.setitem(strategies._FILTER_ACCURACY, "ksp_rtol", 1e-8)  # or the solver's own error would be compared
    found = []
    for comm in (MPI.COMM_WORLD, MPI.COMM_SELF):
        phi = LevelSet.on(shaken_box(comm))
        wide = Filters(phi, 2.5 * phi.length_scale).wide
        a, b = np.sin(3 * phi.points.T[:2] + phi.points.T[2]) * phi.masses
        found += [comm.allreduce(a @ wide(b)), comm.allreduce(b @ wide(a))]
        assert wide._grid
        assert wide(phi.masses) == pytest.approx(1, abs=1e-3)
        assert wide(a) == pytest.approx(Filter(phi, wide.length)(a), abs=0.03)
    assert found == pytest.approx([found[0]] * 4, rel=1e-5)
