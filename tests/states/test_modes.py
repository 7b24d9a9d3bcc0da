"""Eigenproblems, against dense solves, known values and the cross-check."""

import firedrake as fd
import numpy as np
import pytest
import scipy.linalg
from firedrake import dx, grad, inner
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI
from support import values

import firedrake_formopt as fo
from firedrake_formopt.formulation.clusters import smoothed_eigenvalue
from firedrake_formopt.levelset.field import LevelSet

BLOB = fo.balls([(0.43, 0.47), (0.6, 0.55)], [0.3, 0.26])
CENTRED = fo.balls([(0.5, 0.5)], 0.36)


def grid(comm=MPI.COMM_WORLD, n=10):
    """It has the square's symmetry, and so double eigenvalues."""
    return fd.UnitSquareMesh(n, n, diagonal="crossed", comm=comm)


class Membrane(fo.Model):
    """−div(k∇u) + c u = λ ρ u, with k and ρ equal to 1 and c to 0 in Ω, and as given outside."""

    def __init__(self, mesh, k=1.0, c=0.0, rho=1.0, held=True, count=3):
        self.space = fd.FunctionSpace(mesh, "CG", 1)
        self.count = count
        self.outside = [fd.Constant(value) for value in (k, c, rho)]
        self.bcs = [fd.DirichletBC(self.space, 0, "on_boundary")] * held

    def densities(self, phi, u, v):
        chi = fo.indicator(phi)
        k, c, rho = (inside * chi + (1 - chi) * each for inside, each in zip((1, 0, 1), self.outside, strict=True))
        return k * inner(grad(u), grad(v)) + c * u * v, rho * u * v

    def pde(self, phi):
        a, m = self.densities(phi, fd.TrialFunction(self.space), fd.TestFunction(self.space))
        return [fo.Eigenproblem(a * dx, m * dx, self.bcs, self.count)]

    def cost(self, phi, U):
        return fo.eigenvalue(U[0][-1])

    def constraint(self, phi, U):
        return [fo.eigenvalue(mode) for mode in U[0]]


def dense(shape, **settings):
    """The pencil on the free nodes, and each node's φ."""
    model = Membrane(mesh := grid(MPI.COMM_SELF), **settings)
    (phi := LevelSet.on(mesh, cut_cells=True)).load(shape)
    (problem,) = model.pde(phi)
    free = np.setdiff1d(np.arange(model.space.dim()), [bc.nodes for bc in model.bcs])
    return *(fd.assemble(form).M.values[np.ix_(free, free)] for form in (problem.a, problem.m)), phi.dat.data_ro[free]


@pytest.mark.parallel([1, 2])
def test_the_lowest_modes_are_those_of_a_dense_solve():
    mesh = grid()
    for settings in (
        {"c": 1e3},  # the second is double
        {"k": 1e-4, "rho": 0.0, "held": False},  # a free body in a void without mass
        {"c": -300.0},  # negative eigenvalues
        {"rho": -3.0},  # m changes its sign
    ):
        K, M, _ = dense(CENTRED, **settings)
        shift = 0 if "rho" in settings and settings["rho"] < 0 else 400
        exact = 1 / scipy.linalg.eigh(M, K + shift * M, eigvals_only=True)[:-4:-1] - shift
        found = fo.evaluate(model := Membrane(mesh, **settings), CENTRED, cut_cells=True)
        assert found.constraints == pytest.approx(exact, rel=1e-9, abs=1e-9), settings
        (phi := LevelSet.on(mesh, cut_cells=True)).load(CENTRED)
        masses = [fd.assemble(model.densities(phi, found.states[0][1], v)[1] * dx) for v in found.states[0]]
        assert masses == pytest.approx([0, 1, 0], abs=1e-8)


@pytest.fixture(scope="module")
def mesh():
    return grid()


def test_modes_of_the_void_are_passed_over_or_refused(mesh):
    weak = {"k": 1e-4, "rho": 1e-3, "held": False}
    K, M, phi = dense(CENTRED, **weak)
    exact, modes = scipy.linalg.eigh(K, M)
    in_material = np.einsum("ik,ik->k", modes[phi < 0.05], (M @ modes)[phi < 0.05]) > 0.5
    assert not in_material[:3].all()
    with pytest.warns(UserWarning, match="of the void were passed over"):
        found = fo.evaluate(Membrane(mesh, **weak), CENTRED, cut_cells=True)
    assert found.constraints == pytest.approx(exact[in_material][:3], rel=1e-8, abs=1e-9)
    with pytest.raises(fo.SolveError, match="nearly all in the void.*less mass"):
        fo.evaluate(Membrane(mesh, k=1e-8, rho=1e-3, held=False), CENTRED, cut_cells=True)


def test_a_saddle_point_has_its_modes_too(mesh):
    class Stokes(Membrane):
        def pde(self, phi):
            space = fd.VectorFunctionSpace(mesh, "CG", 2) * self.space
            u, p = fd.TrialFunctions(space)
            v, q = fd.TestFunctions(space)
            a = inner(grad(u), grad(v)) - p * fd.div(v) - q * fd.div(u) - 1e-10 * p * q
            return [fo.Eigenproblem(a * dx, inner(u, v) * dx, fd.DirichletBC(space.sub(0), 0, "on_boundary"), 3)]

    assert fo.evaluate(Stokes(mesh), BLOB).constraints == pytest.approx([52.3447, 92.1244, 92.1244], rel=1e-3)


class ByHand(Membrane):
    """S1 = (a(u, u) − λ m(u, u)) I − 2 k ∇u⊗∇u for the lowest mode. `mass` is the factor on its second term."""

    def __init__(self, mesh, mass=1.0, mode=0):
        super().__init__(mesh, k=0.5, c=50.0, rho=0.7, count=2)
        self.mass = fd.Constant(mass)
        self.mode = mode

    def cost(self, phi, U):
        return fo.eigenvalue(U[0][0])

    def constraint(self, phi, U):
        return []

    def derivative(self, phi, U, P):
        u = U[0][self.mode]
        chi = fo.indicator(phi)
        a, m = self.densities(phi, u, u)
        flux = (chi + (1 - chi) * self.outside[0]) * grad(u)
        return (0, []), ((a - self.mass * fo.eigenvalue(u) * m) * fd.Identity(2) - 2 * fd.outer(grad(u), flux), [])


def test_the_hand_tensor_of_an_eigenvalue_passes_and_its_mistakes_are_named(mesh):
    report = fo.check_derivative(ByHand(mesh), BLOB, cut_cells=True)
    assert report.passed, report
    assert [check.value < 1e-9 for check in report.checks if check.method in ("UFL", "pyadjoint")] == [True] * 4
    for mistake, words in (
        ({"mass": 0.0}, "multiple of the identity"),
        ({"mode": 1}, "that of the eigenvalue of mode 1"),
    ):
        report = fo.check_derivative(ByHand(mesh, **mistake), BLOB, cut_cells=True)
        assert {c.method for c in report.checks if c.status == "FAILED"} >= {"UFL", "pyadjoint", "finite differences"}
        assert words in report.hints[0]


def test_a_repeated_eigenvalue_is_not_checked_and_the_sum_of_its_copies_is(mesh):
    class Double(Membrane):
        def constraint(self, phi, U):
            return [fo.eigenvalue(U[0][1]) + fo.eigenvalue(U[0][2])]

    report = fo.check_derivative(Double(mesh, c=50.0), CENTRED, cut_cells=True)
    assert {check.status for check in report.checks if check.functional == "cost"} == {"not checked"}
    assert {check.status for check in report.checks if check.functional == "constraint"} == {"ok"}, report
    assert not report.passed and "is repeated" in report.hints[0]


def test_forms_may_use_an_earlier_state_and_a_functional_the_mode_itself(mesh):
    class Heated(Membrane):
        def pde(self, phi):
            u = fd.TrialFunction(self.space)
            v = fd.TestFunction(self.space)
            T = fd.Function(self.space)
            a, m = self.densities(phi, u, v)
            return [((a - v) * dx, self.bcs, T), fo.Eigenproblem(a * dx, (30 * T - 0.3) * m * dx, self.bcs)]

        def cost(self, phi, U):
            return fo.eigenvalue(U[1][0])

        def constraint(self, phi, U):
            return [fo.indicator(phi) * U[1][0] ** 2 * dx]

    report = fo.check_derivative(Heated(mesh, k=0.5), BLOB, cut_cells=True)
    assert report.passed, report
    taped = {check.functional: check.status for check in report.checks if check.method == "pyadjoint"}
    assert taped == {"cost": "ok", "constraint": "note"} and "cannot tape an eigensolver" in str(report)


@given(st.lists(st.floats(1, 1.2), min_size=3, max_size=5), st.integers(0, 2))
def test_a_smooth_level_has_the_slopes_that_it_says_and_stays_near_the_true_one(numbers, index):
    exact = np.sort(numbers)
    width = 0.05
    level, slopes = smoothed_eigenvalue(exact, index, width)
    assert abs(level - exact[index]) <= width / 2 and slopes.min() > -1e-12 and slopes.sum() == pytest.approx(1)
    for step, slope in zip(1e-7 * np.eye(len(exact)), slopes, strict=True):
        ahead, behind = (smoothed_eigenvalue(np.sort(exact + sign * step), index, width)[0] for sign in (1, -1))
        assert (ahead - behind) / 2e-7 == pytest.approx(slope, abs=1e-5)
    if np.sort(np.abs(exact - exact[index]))[1] > width:
        assert level == pytest.approx(exact[index], rel=1e-14)


@pytest.mark.slow
def test_a_run_ends_on_a_double_eigenvalue_without_stalling_and_resumes(tmp_path):
    class TwoDrums(Membrane):
        def constraint(self, phi, U):
            return [fo.integral(fo.indicator(phi) * dx) <= 1]

    def problem():
        model = TwoDrums(fd.RectangleMesh(40, 20, 2.4, 1.2), c=1e4, count=2)
        return fo.Problem(model, fo.balls([(0.65, 0.6), (1.7, 0.6)], [0.46, 0.33]))

    whole = fo.optimize(problem(), max_iterations=16, progress=False)
    lower, upper = fo.evaluate(Membrane(whole.phi.mesh, c=1e4, count=2), whole.phi).constraints
    assert upper == pytest.approx(whole.cost, rel=1e-9) and upper < 1.01 * lower
    discs = fo.balls([(0.65, 0.6), (1.7, 0.6)], (2 * np.pi) ** -0.5)
    assert whole.cost < 1.01 * fo.evaluate(problem().model, discs, cut_cells=True).cost and len(whole.states[0]) == 2
    assert len(whole.history) == 17  # by the plain eigenvalue, no step helps once the two have met
    fo.optimize(problem(), max_iterations=3, out=tmp_path, progress=False)
    resumed = fo.optimize(problem(), max_iterations=6, out=tmp_path, resume=True, progress=False)
    assert values(resumed.history) == pytest.approx(values(whole.history[:7]), rel=1e-5)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda u, v, bc: fo.Eigenproblem(u * v * dx, v * dx), "m must be a form in trial and test"),
        (lambda u, v, bc: fo.Eigenproblem(u * v * dx, u * v * dx, count=0), "count must be"),
        (lambda u, v, bc: fo.Eigenproblem(u * v * dx, u * v * dx, bc(1)), "data must be zero"),
        (lambda u, v, bc: fo.Eigenproblem((u + u.dx(0)) * v * dx, u * v * dx, bc(0)), "its a is not"),
    ],
)
def test_mistakes_in_an_eigenproblem_are_named(mesh, change, cause):
    model = Membrane(mesh)
    u = fd.TrialFunction(model.space)
    v = fd.TestFunction(model.space)
    model.pde = lambda phi: [change(u, v, lambda g: fd.DirichletBC(model.space, g, 1))]
    with pytest.raises(fo.InputError, match=cause):
        fo.evaluate(model, BLOB)
