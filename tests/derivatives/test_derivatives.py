"""Hand-derived and automatic shape derivatives agree with each other and with exact ones."""

import firedrake as fd
import numpy as np
import pytest
from support import beam, case, slope, values
from unseen import Brinkman, Drift, blob, unit_mesh

import firedrake_formopt as fo


def test_automatic_and_hand_derivatives_give_one_history():
    problem = case("cantilever", 0.04)
    hand, automatic = (values(fo.Optimizer(problem, "ppl", max_iterations=10, automatic=a)) for a in (False, True))
    assert len(hand) == 11
    assert automatic == pytest.approx(hand, rel=1e-6)


@pytest.mark.parametrize(("name", "size"), [("inverse_one_inclusion", 0.09), ("logistic_r40", 0.04)])
def test_automatic_and_hand_derivatives_agree_with_cut_cells(name, size):
    """Under ppl these models' tensors see the interface at more points than their stiffness or volume does."""
    problem = case(name, size)
    mesh = problem.model.space.mesh()
    theta = fd.Function(mesh.coordinates.function_space())
    theta.dat.data_wo[:] = np.sin(5 * mesh.coordinates.dat.data_ro + 1)
    fd.DirichletBC(theta.function_space(), 0, "on_boundary").apply(theta)
    hand, automatic = (
        fo.ShapeDerivative(problem.model, problem.start, automatic=a, cut_cells=True)(theta) for a in (False, True)
    )
    assert automatic == pytest.approx(hand, rel=1e-6)


def test_a_model_without_adjoint_and_derivative_optimizes():
    result = fo.optimize(fo.Problem(Brinkman(), blob()), max_iterations=16, progress=False)
    disc = fo.evaluate(Brinkman(), fo.balls([(0.5, 0.5)], np.sqrt(0.25 / np.pi)), cut_cells=True)
    assert abs(result.constraints[0] - 1) < 1e-3 and result.cost < 0.5 * disc.cost


def test_one_functional_can_be_left_to_automatic_differentiation():
    class Half(Drift):
        def derivative(self, phi, U, P):
            (S0, (a, _)), (S1, (b, _)) = super().derivative(phi, U, P)
            return (S0, [a, None]), (S1, [b, None])

    report = fo.check_derivative(Half(), blob())
    assert report.passed
    assert report.hints == ["constraint_2: the model gives no tensors, so the automatic derivative was checked."]


@pytest.mark.parametrize("constraint", [None, 1])
def test_derived_tensors_equal_the_hand_derived_ones(constraint):
    model = Drift()
    hand, derived = (fo.ShapeDerivative(model, blob(), constraint=constraint, automatic=a) for a in (False, True))
    for own, other in ((hand.S0, derived.S0), (hand.S1, derived.S1)):
        squared = [fd.assemble(fd.inner(S, S) * fd.dx(degree=4)) for S in (own - other, own)]
        assert squared[0] < 1e-20 * squared[1]


def test_derived_tensors_cover_vectors_and_fixed_data():
    problem = case("inverse_one_inclusion", 0.09)
    hand, derived = (fo.ShapeDerivative(problem.model, problem.start, automatic=a) for a in (False, True))
    gap = [fd.assemble(fd.inner(S, S) * fd.dx(degree=4)) for S in (hand.S0 - derived.S0, hand.S0)]
    assert gap[0] < 1e-20 * gap[1]


def test_nitsche_terms_reach_the_automatic_derivative():
    class Weak(fo.Model):
        space = fd.FunctionSpace(unit_mesh(), "CG", 1)

        def pde(self, phi):
            u = fd.TrialFunction(self.space)
            v = fd.TestFunction(self.space)
            mesh = self.space.mesh()
            n = fd.FacetNormal(mesh)
            h = fd.CellVolume(mesh) ** 0.5
            bulk = (fd.conditional(phi < 0, 3, 1) * fd.inner(fd.grad(u), fd.grad(v)) - v) * fd.dx
            return [(bulk + (20 / h * u * v - fd.dot(fd.grad(u), n) * v - fd.dot(fd.grad(v), n) * u) * fd.ds(1), [])]

        def cost(self, phi, U):
            return U[0] ** 2 * fd.dx

    report = fo.check_derivative(Weak(), blob())
    assert report.passed, report


def test_both_forms_converge_to_the_exact_derivative_for_a_disc():
    """For −div(A∇u) = 1 in the unit disc, J = ∫ r²/4A, so growing the inner disc gives dJ = 2πR³/4 · (1/A − 1/B)."""
    R = 0.5
    sizes = [0.1, 0.05, 0.025]
    errors = []
    exact = 2 * np.pi * R**3 / 4 * (1 - 1 / 0.25)
    for size in sizes:
        outer, inner = (
            r * np.exp(2j * np.pi * np.arange(n) / n).view(float).reshape(-1, 2)
            for r in (1, R)
            for n in [round(2 * np.pi * r / size) + 1]
        )
        mesh = fo.polygon_mesh(outer, {"rim": range(1, len(outer) + 1)}, size, curves=[inner])
        x = fd.SpatialCoordinate(mesh)
        dJ = fo.ShapeDerivative(fo.Heat(mesh, [("rim", 1.0)], None, void=0.25), fo.balls([(0, 0)], R))
        distributed = dJ(x * (1 - fd.dot(x, x)) / (R * (1 - R**2)))
        errors.append([abs(distributed / exact - 1), abs(dJ.hadamard()(lambda x: x / R) / exact - 1)])
    rates = slope(sizes, errors)
    assert 1.7 < rates[0] < 2.4 and 0.7 < rates[1] < 1.4


def test_the_velocity_is_a_descent_direction():
    """A short step of the paper's method lowers J by t · B(θ, θ), to first order."""
    model = beam(0.03, volume=None)
    method = fo.PPL(lv_time=(2e-3, 2e-3), max_iterations=1)
    optimizer = fo.Optimizer(fo.Problem(model, fo.holes([(0.6, 0.7), (1.3, 0.4)], 0.2)), method)
    costs = [fo.evaluate(model, optimizer.phi, cut_cells=True).cost for _ in optimizer]
    first = optimizer.history[0].details
    assert costs[0] - costs[1] == pytest.approx(first["time"] * first["velocity_norm"] ** 2, rel=0.25)
