"""The state solvers: their accuracy, their sharing of matrices, and their choice of method."""

import os

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, grad, inner
from mpi4py import MPI
from support import beam, case, shell, slope, square, values
from unseen import Brinkman

import firedrake_formopt as fo
from firedrake_formopt.algebra.assembly import Assembler
from firedrake_formopt.algebra.linear import LinearSolver
from firedrake_formopt.algebra.strategies import direct
from firedrake_formopt.physics.terms import Material


def everywhere(x):
    return 0 * x[0] - 1


class Given(fo.Model):
    """One equation, written by the test."""

    def __init__(self, space, equations):
        self.space = space
        self.equations = equations

    def pde(self, phi):
        return self.equations(phi, fd.TrialFunction(self.space), fd.TestFunction(self.space))

    def cost(self, phi, U):
        return inner(U[0], U[0]) * dx


def test_elasticity_converges_on_a_manufactured_solution():
    """Papkovich and Neuber's u = 4(1 − ν)ψ e₁ − ∇(xψ) needs no body force if ψ is harmonic.

    The clamped side meets the loaded ones at 45°: right angles are singular, and lower the order in L².
    """
    sizes = [0.1, 0.05, 0.025]
    errors = []
    for size in sizes:
        mesh = fo.polygon_mesh([(0, 0), (2, 0), (1, 1)], {"base": [1], "sides": [2, 3]}, size)
        x, y = fd.SpatialCoordinate(mesh)
        psi = fd.exp(x) * fd.sin(y + 0.3)
        exact = fd.as_vector([3 * psi, 0]) - grad(x * psi)
        stress = 1.2 * (fd.div(exact) * fd.Identity(2) + grad(exact) + grad(exact).T)
        model = fo.Compliance(mesh, "base", [("sides", stress * fd.FacetNormal(mesh))], None, young=3, poisson=0.25)
        model._bcs = [fd.DirichletBC(model.space, exact, 1)]
        error = fo.evaluate(model, everywhere).states[0] - exact
        errors.append([fd.assemble(inner(e, e) * dx(degree=4)) ** 0.5 for e in (error, grad(error))])
    assert slope(sizes, errors) == pytest.approx([2, 1], abs=0.15)


def test_a_bar_in_3d_has_its_exact_compliance():
    model = fo.Compliance(fo.box_mesh((2, 1, 1), 0.5), "xmin", [("xmax", (3, 0, 0))], None, young=5, poisson=0)
    assert fo.evaluate(model, everywhere).cost == pytest.approx(3**2 * 2 / 5, rel=1e-10)


def test_loads_of_one_case_act_together_and_cases_add_up():
    def cost(loads):
        return fo.evaluate(fo.Compliance(square(), "left", loads, None), everywhere).cost

    down = ("right", (0, -1))
    assert cost([[down, down]]) == pytest.approx(4 * cost([down]))
    assert cost([down, down]) == pytest.approx(2 * cost([down]))


def test_heat_through_two_layers_converges_at_second_order():
    sizes = [8, 16, 32]
    errors = []
    for n in sizes:
        model = fo.Heat(fd.UnitSquareMesh(n, n), [(1, 2.0)], None, weights=[3], conductivity=5, void=0.1)
        errors.append(abs(fo.evaluate(model, lambda x: x[0] - 0.5).cost - 3 * 4 * (7 / 24 / 5 + 1 / 24 / 0.5)))
    assert slope(sizes, errors) == pytest.approx(-2, abs=0.1)


def test_the_population_fills_a_uniform_capacity_and_zero_is_refused():
    mesh = square()
    assert fo.evaluate(fo.Logistic(mesh, 10, None, capacity=3, guess=7), everywhere).cost == pytest.approx(-3)
    with pytest.raises(fo.SolveError, match="does not admit"):
        fo.evaluate(fo.Logistic(mesh, 10, None, guess=0.01), everywhere)


@pytest.mark.parallel([1, 3])
def test_direct_assembly_gives_firedrakes_matrix():
    for degree, vector in [(1, False), (1, True), (2, True)]:  # in one job, since starting the ranks takes longest
        assert_firedrakes_matrix(degree, vector)


def test_direct_assembly_copes_with_rows_of_more_than_256_nodes():
    space = fd.FunctionSpace(fd.UnitCubeMesh(2, 2, 2), "CG", 4)
    form = fd.TrialFunction(space).dx(0) * fd.TestFunction(space) * dx
    assembler = Assembler(form)
    assembler.update()
    expected = fd.assemble(form, mat_type="aij").petscmat
    assert np.diff(expected.getValuesCSR()[0]).max() > 256
    expected.axpy(-1, assembler.matrix, fd.PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    assert expected.norm() < 1e-12


def assert_firedrakes_matrix(degree, vector):
    mesh = square(0.15)
    space = (fd.VectorFunctionSpace if vector else fd.FunctionSpace)(mesh, "CG", degree)
    u = fd.TrialFunction(space)
    v = fd.TestFunction(space)
    x = fd.SpatialCoordinate(mesh)
    c = fd.Constant(1.0)
    form = c * inner(u.dx(0), v) * x[1] * dx + (Material(1, 0.3).energy(u, v) if vector else u * v) * dx(degree=4)
    bcs = [fd.DirichletBC(space.sub(1) if vector else space, 0, (1, 2))]
    assembler = Assembler(form, bcs)
    for value in (1, 5):
        c.assign(value)
        assert assembler.update() and not assembler.update()
        expected = fd.assemble(form, bcs=bcs, mat_type="aij").petscmat
        expected.axpy(-1, assembler.matrix, fd.PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        assert expected.norm() < 1e-12


@pytest.mark.parallel([1, 2])
def test_operators_need_not_be_symmetric_or_definite():
    assert error_with(lambda u: -60 * u) < 2e-3
    assert error_with(lambda u: 30 * u.dx(0)) < 2e-3
    space = fd.FunctionSpace(square(), "CG", 1)
    u = fd.TrialFunction(space)
    v = fd.TestFunction(space)
    for shift in (60, 1e4):  # indefinite with a positive diagonal, and negative definite
        matrix = fd.assemble((inner(grad(u), grad(v)) - shift * u * v) * dx).petscmat
        solver = LinearSolver(matrix, "state", direct)
        solution, load = matrix.createVecs()
        for value in (1, 2):  # a factorization that fails must leave the load writable
            solution.set(value)
            matrix.mult(solution, load)
            solution.set(0)
            solver.solve(load, solution)
            assert solution.array_r == pytest.approx(value)
    alone = fo.evaluate(Brinkman(MPI.COMM_SELF), everywhere).cost
    assert fo.evaluate(Brinkman(), everywhere).cost == pytest.approx(alone, rel=1e-9)


def error_with(lower):
    space = fd.FunctionSpace(square(0.03), "CG", 1)
    x, y = fd.SpatialCoordinate(space.mesh())
    exact = fd.sin(2 * x) * fd.exp(y)

    def equations(phi, u, v):
        form = (inner(grad(u), grad(v)) + (lower(u) - lower(exact) + fd.div(grad(exact))) * v) * dx
        return [(form, [fd.DirichletBC(space, exact, "on_boundary")])]

    return fd.errornorm(exact, fo.evaluate(Given(space, equations), everywhere).states[0])


def factorizations(problem):
    optimizer = fo.Optimizer(problem, "ppl", max_iterations=1)
    list(optimizer)
    return sum(operator.solver._ksp is not None for operator in optimizer._system.operators.known.values())


def test_equations_that_share_a_matrix_share_its_factorization():
    assert factorizations(case("inverse_one_inclusion", 0.09)) == 2  # for six states and six adjoints

    def equations(phi, u, v):
        A = fd.conditional(phi < 0, 2, 1)
        bcs = [fd.DirichletBC(u.function_space(), 0, 1)]
        return [
            ((A * inner(grad(u), grad(v)) - v) * dx, bcs),
            ((A * (u.dx(0) * v.dx(0) + v.dx(1) * u.dx(1)) - 2 * v) * dx, bcs),
            ((A**2 * inner(grad(u), grad(v)) - v) * dx, bcs),
        ]

    assert factorizations(fo.Problem(Given(fd.FunctionSpace(square(), "CG", 1), equations))) == 2


def test_multigrid_is_chosen_in_3d_and_agrees_with_a_factorization():
    problem = case("cantilever_3d", 1 / 15)
    problem.model = fo.Compliance(fo.box_mesh((2, 1, 1), 1 / 16), "xmin", [("xmax", (0, 0, -1))], 1.0)
    problem.ppl = fo.PPL(dfactor=0.1, max_iterations=2)
    optimizer = fo.Optimizer(problem, "ppl")
    history = values(optimizer)
    assert next(iter(optimizer._system.operators.known.values())).solver._grids
    problem.solver_parameters = {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"}
    assert history == pytest.approx(values(fo.Optimizer(problem, "ppl")), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parallel(2)
def test_a_large_scalar_problem_takes_multigrid_in_parallel_unless_it_has_many_loads():
    mesh = fd.UnitSquareMesh(180, 180)
    costs = []
    for loads, kind in [(1, "gamg"), (3, "cholesky")]:
        optimizer = fo.Optimizer(fo.Problem(fo.Heat(mesh, [(1, 1.0)] * loads, None)), "ppl", max_iterations=0)
        costs.append(values(optimizer)[0, 0] / loads)
        assert next(iter(optimizer._system.operators.known.values())).solver._ksp.getPC().getType() == kind
    assert costs[0] == pytest.approx(costs[1], rel=1e-6)


def test_a_solver_that_does_not_converge_is_an_error():
    problem = fo.Problem(beam(0.1), solver_parameters={"ksp_type": "cg", "pc_type": "jacobi", "ksp_max_it": 3})
    with pytest.raises(fo.SolveError, match="state solver did not converge: DIVERGED_(MAX_IT|ITS)"):
        fo.optimize(problem)


def test_a_body_without_support_and_an_equation_without_solution_are_errors():
    space = fd.FunctionSpace(square(), "CG", 1)
    with pytest.raises(fo.SolveError, match="supported"):
        fo.evaluate(Given(space, lambda phi, u, v: [((inner(grad(u), grad(v)) - v) * dx, [])]), everywhere)
    w = fd.Function(space)
    with pytest.raises(fo.SolveError, match="Newton"):
        fo.evaluate(Given(space, lambda phi, u, v: [((w**2 + 1) * v * dx, [], None, w, 0.7)]), everywhere)


def test_a_constant_changed_inside_the_loop_takes_effect():
    force = fd.Constant((0, -1))
    model = fo.Compliance(square(), "left", [("right", force)], None)
    costs = []
    for record in fo.Optimizer(fo.Problem(model), fo.PPL(lv_time=(1e-12, 1e-12), max_iterations=1)):
        costs.append(record.cost)
        force.assign(np.array([0, -3.0]))
    assert costs[1] == pytest.approx(9 * costs[0])


@pytest.mark.parametrize("blas_threads", [1, 2])
def test_factorizations_start_no_threads_without_the_launcher(blas_threads):
    """An OpenBLAS that is built on OpenMP starts its own threads only when it first needs them."""
    script = f"""
import os, firedrake, threadpoolctl
import firedrake_formopt as fo
threadpoolctl.threadpool_limits({blas_threads}, "blas")
model = fo.Compliance(firedrake.UnitSquareMesh(120, 120), 1, [(2, (0, 1))], None)
before = len(os.listdir("/proc/self/task"))
fo.evaluate(model, lambda x: x[0] - 2)
print(len(os.listdir("/proc/self/task")) - before)
"""
    bare = {key: value for key, value in os.environ.items() if key not in ("OMP_NUM_THREADS", "OMP_THREAD_LIMIT")}
    assert int(shell("python", "-c", script, env=bare).stdout.split()[-1]) < blas_threads
