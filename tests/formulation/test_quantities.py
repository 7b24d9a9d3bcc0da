"""Quantities and coupled states, against exact values, differences and the cross-check."""

import json

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, grad, inner
from support import history, square

import firedrake_formopt as fo
from firedrake_formopt.derivatives.discrete import DiscreteGradients
from firedrake_formopt.formulation.formulation import Formulation
from firedrake_formopt.levelset.field import LevelSet
from firedrake_formopt.parallel.groups import Groups
from firedrake_formopt.states.system import System

HOLE = fo.holes([(0.52, 0.47)], 0.27)


class Plate(fo.Model):
    """Conduction from a unit source, with the cost and the constraints as functions of χ and u."""

    def __init__(self, mesh, cost, constraints=lambda chi, u: []):
        self.space = fd.FunctionSpace(mesh, "CG", 1)
        self._cost = cost
        self._constraints = constraints

    def pde(self, phi):
        u = fd.TrialFunction(self.space)
        v = fd.TestFunction(self.space)
        return [((conductivity(phi) * inner(grad(u), grad(v)) - v) * dx, fd.DirichletBC(self.space, 0, "left"))]

    def cost(self, phi, U):
        return self._cost(fo.indicator(phi), U[0])

    def constraint(self, phi, U):
        return self._constraints(fo.indicator(phi), U[0])


def conductivity(phi):
    return 0.05 + 0.95 * fo.indicator(phi)


def mean(chi, u):
    return fo.integral(chi * u * dx) / fo.integral(chi * dx)


@pytest.fixture(scope="module")
def mesh():
    return square(0.1)


def test_arithmetic_and_limits_agree_with_plain_assembly(mesh):
    def cost(chi, u):
        a = fo.integral(u * dx)
        b = fo.integral(chi * dx)
        total = 2 - abs(-a) / np.float64(3) * fd.sqrt(b) + 2**a
        total += fd.ln(a) * fd.exp(b) ** 2
        return total + (b + u * dx)

    def limits(chi, u):
        a = fo.integral(u * dx)
        b = fo.integral(chi * dx)
        return [a <= 2, -a >= -4, b == fd.Constant(0.5), fd.sqrt(b) >= 3, a - b <= 0, a >= b, fo.AtMost(a / 5), u * dx]

    found = fo.evaluate(Plate(mesh, cost, limits), HOLE, cut_cells=True)
    a = fd.assemble(found.states[0] * dx)
    b = found.values[2]
    assert b == pytest.approx(1 - np.pi * 0.27**2, rel=0.01)
    assert found.cost == pytest.approx(2 - a / 3 * b**0.5 + 2**a + np.log(a) * np.exp(2 * b) + b + a, rel=1e-12)
    assert found.values == pytest.approx([a, -a, b, b**0.5, a - b, a - b, a / 5, a], rel=1e-12)
    balance = 1 + (a - b) / (a + b)
    assert found.constraints == pytest.approx([a / 2, 2 - a / 4, 2 * b, b**0.5 / 3, balance, balance, a / 5, a])


@pytest.mark.parallel([1, 2])
def test_values_at_points_and_on_the_interface_are_exact():
    mesh = square(0.1)
    x, y = fd.SpatialCoordinate(mesh)
    w = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2)).interpolate(fd.as_vector([x * y, x**2 - y]))
    points = [(0.31, 0.77), (1, 1), (0.5, 0)]

    class Probes(Plate):
        def constraint(self, phi, U):
            values = [fo.at(fd.ln(w[0] + 0.01 * x) + grad(w)[1, 0], point) for point in points]
            return [*values, fo.at(w, points[0])[1], fo.integral(fo.interface(phi) * dx)]

    found = fo.evaluate(Probes(mesh, mean), lambda x: x[0] + x[1] - 0.77).values
    exact = [*(np.log(x * y + 0.01 * x) + 2 * x for x, y in points), 0.31**2 - 0.77, 0.77 * 2**0.5]
    assert found == pytest.approx(exact, rel=1e-12)


class Chain(fo.Model):
    """A temperature, and a displacement whose load and Dirichlet data use it and its mean."""

    def __init__(self, mesh):
        self.space = fd.FunctionSpace(mesh, "CG", 1)
        self.vectors = fd.VectorFunctionSpace(mesh, "CG", 2)

    def pde(self, phi):
        T = fd.Function(self.space)
        s = fd.TestFunction(self.space)
        u = self._argument(1)
        v = self._argument(0)
        heat = (conductivity(phi) * inner(grad(T), grad(s)) - s) * dx
        level = mean(fo.indicator(phi), T)
        motion = conductivity(phi) * (inner(grad(u), grad(v)) - (T - level) * fd.div(v)) * dx
        held = [fd.DirichletBC(self.vectors.sub(1), level * T**2, "top"), fd.DirichletBC(self.vectors, 0, "right")]
        return [(heat, fd.DirichletBC(self.space, 0, "left"), T), (motion, held)]

    def _argument(self, number):
        return fd.Argument(self.vectors, number)

    def cost(self, phi, U):
        spread = fo.integral((U[0] - mean(fo.indicator(phi), U[0])) ** 2 * dx)
        return fo.at(fd.sqrt(inner(U[1], U[1])), (0.23, 0.81)) + fd.sqrt(spread)


@pytest.mark.parallel([1, 2])
def test_a_chain_of_states_and_quantities_passes_the_cross_check():
    report = fo.check_derivative(Chain(square(0.125)), HOLE, cut_cells=True)
    assert report.passed, report
    assert [check.value < 1e-10 for check in report.checks if check.method == "pyadjoint"] == [True, True], report


def test_the_optimizers_gradient_of_a_chain_is_exact_and_takes_one_adjoint_for_each_state(mesh):
    phi = LevelSet.on(mesh, cut_cells=True)
    phi.load(HOLE)
    system = System(Formulation(Chain(mesh), phi), Groups(mesh), exact=True)
    gradients = DiscreteGradients(system)
    start = phi.dat.data_ro.copy()
    system.evaluate()
    gradients.solve_adjoints()
    direction = np.random.default_rng(0).normal(size=len(start))
    slope = gradients.assemble()[0] @ direction
    ends = []
    for step in (-1e-6, 1e-6):
        phi.dat.data_wo[:] = start + step * direction
        ends.append(system.evaluate()[0])
    assert slope == pytest.approx((ends[1] - ends[0]) / 2e-6, rel=1e-6)
    assert len(gradients.adjoints()) == 2


class MeanByHand(Plate):
    """J = ∫χu/∫χ + u(x₀). `quotient` is the factor on the second term of the quotient rule."""

    def __init__(self, mesh, quotient=1.0):
        super().__init__(mesh, lambda chi, u: mean(chi, u) + fo.at(u, (0.9, 0.33)), lambda chi, u: [area(chi) <= 0.4])
        self.quotient = fd.Constant(quotient)

    def derivative(self, phi, U, P):
        (u,) = U
        (p,) = P
        chi = fo.indicator(phi)
        k = conductivity(phi)
        own = chi * (u - self.quotient * mean(chi, u)) / area(chi)
        S1 = (own + k * inner(grad(u), grad(p)) - p) * fd.Identity(2) - 2 * k * fd.sym(fd.outer(grad(u), grad(p)))
        return (0, [0]), (S1, [chi * fd.Identity(2)])


def area(chi):
    return fo.integral(chi * dx)


def test_a_hand_derivative_of_a_quantity_is_checked_and_a_wrong_quotient_rule_is_named(mesh):
    report = fo.check_derivative(MeanByHand(mesh), HOLE)
    assert report.passed and all(check.value < 1e-10 for check in report.checks if check.method == "UFL"), report
    for quotient, words in ((0.0, "is missing"), (-1.0, "has the wrong sign")):
        report = fo.check_derivative(MeanByHand(mesh, quotient), HOLE)
        failed = {check.method for check in report.checks if check.status == "FAILED"}
        assert failed >= {"UFL", "pyadjoint", "finite differences"}
        assert "chain rule" in report.hints[0] and f"test_quantities.py {words}" in report.hints[0]


def tracking(mesh):
    x = fd.SpatialCoordinate(mesh)

    def cost(chi, u):
        return fo.tracked(fo.integral(u**4 * dx) ** 0.25, lambda: u.dat.data_ro.max(), memory=0.5)

    return fo.Problem(Plate(mesh, cost, lambda chi, u: [area(chi) <= 0.6, fo.integral(chi * (x[1] - 0.4) * dx) <= 0]))


def test_a_run_meets_its_limits_shows_them_in_their_units_and_resumes_with_its_scales(tmp_path, capsys):
    mesh = square(0.05)
    whole = fo.optimize(tracking(mesh), out=tmp_path / "whole", max_iterations=30)
    assert whole.values[0] < 0.6 * 1.001 and whole.values[1] < 1e-3 * 0.3
    assert whole.cost == pytest.approx(whole.states[0].dat.data_ro.max(), rel=0.01)
    assert f"C = {whole.constraints[0]:.4f} ({whole.values[0]:.5g})" in capsys.readouterr().out
    assert history(tmp_path / "whole")[whole.iteration]["value"] == pytest.approx(whole.phi.volume())
    assert json.loads((tmp_path / "whole" / "summary.json").read_text())["values"] == list(whole.values)

    fo.optimize(tracking(mesh), out=tmp_path / "parts", max_iterations=4)
    resumed = fo.optimize(tracking(mesh), out=tmp_path / "parts", max_iterations=8, resume=True)
    for a, b in zip(resumed.history, whole.history[:9], strict=True):
        assert (a.cost, *a.constraints) == pytest.approx((b.cost, *b.constraints), rel=1e-7)


@pytest.mark.parametrize(
    ("cost", "limits", "cause"),
    [
        (lambda chi, u: fo.integral(u), None, "takes a 0-form"),
        (lambda chi, u: fo.at(u, (2, 0.5)), None, "outside the mesh"),
        (lambda chi, u: fo.at(u, (0, 0, 0)), None, "does not fit a 2D mesh"),
        (lambda chi, u: fo.at(u * dx, (0, 0)), None, "without a measure"),
        (lambda chi, u: area(chi) * u, None, "cost must return.*without a measure"),
        (lambda chi, u: area(chi) <= 1, None, "cost must return"),
        (mean, lambda chi, u: [u <= 1], "Make a field a quantity"),
        (mean, lambda chi, u: [chi * dx <= 1], r"write fo.integral\(form\)"),
        (lambda chi, u: (u * dx) / (chi * dx), None, r"write fo.integral\(form\)"),
        (mean, lambda chi, u: [0.2 <= area(chi) <= 0.4], "as two limits"),
        (mean, lambda chi, u: [area(chi) <= np.inf], "must be finite"),
        (mean, lambda chi, u: [fd.sqrt(area(chi)) == 1], "ufl.eq"),
    ],
)
def test_mistakes_in_quantities_are_named(mesh, cost, limits, cause):
    with pytest.raises(fo.InputError, match=cause):
        fo.evaluate(Plate(mesh, cost, limits or (lambda chi, u: [])), HOLE)


def test_a_formula_outside_its_domain_is_a_failed_solve(mesh):
    with pytest.raises(fo.SolveError, match="not finite"):
        fo.evaluate(Plate(mesh, lambda chi, u: fd.sqrt(-area(chi))), HOLE)
