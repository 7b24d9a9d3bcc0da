"""The automatic topological derivative against closed forms."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import conditional, dot, dx, grad, inner
from flipped import Cooled, Layered, conduction_formula, elastic_formula, half
from scipy.special import erf
from unseen import Brinkman, blob, unit_mesh

import firedrake_formopt as fo
from firedrake_formopt.checking.topological import TopologicalCheck
from firedrake_formopt.derivatives.analysis import analysis_of
from firedrake_formopt.derivatives.gradients import derived_adjoints
from firedrake_formopt.derivatives.lagrangian import Lagrangian
from firedrake_formopt.derivatives.scalars import Formula, Graph
from firedrake_formopt.derivatives.topological import TopologicalGradient
from firedrake_formopt.formulation.formulation import Formulation
from firedrake_formopt.levelset.field import LevelSet
from firedrake_formopt.parallel.groups import Groups
from firedrake_formopt.states.system import System


def cells(field):
    return field.dat.data_ro


def assert_matches(derivative, in_solid, in_void, rel=1e-7):
    space = derivative.field.function_space()
    expected = cells(fd.Function(space).interpolate(conditional(derivative.phi < 0, in_solid, in_void)))
    assert cells(derivative.field) == pytest.approx(expected, rel=rel, abs=1e-12 * np.abs(expected).max())
    assert derivative.exact and not derivative.notes


@pytest.mark.parametrize("dim", [2, 3])
def test_conduction_and_elasticity_match_their_closed_forms_in_both_phases(dim):
    mesh = unit_mesh(dim)
    heat = fo.Heat(mesh, [(1, 1.0), (2, 2.0)], 0.4, weights=[1, 3], conductivity=2.0, void=0.05)
    D = fo.TopologicalDerivative(heat, blob(dim), cut_cells=True)
    weighted = list(zip((1, 3), D.states, strict=True))
    assert_matches(D, *(sum(w * conduction_formula(*k, u) for w, u in weighted) for k in [(2, 0.1), (0.1, 2)]))
    assert_matches(fo.TopologicalDerivative(heat, blob(dim), constraint=0), -2.5, 2.5)

    solid = fo.Compliance(mesh, 1, [(2, (1e6, -2e6, 3e6)[:dim])], 0.4, young=2e11, poisson=0.45)
    D = fo.TopologicalDerivative(solid, blob(dim))
    lam = 2e11 * 0.45 / (1.45 * 0.1)
    mu = 2e11 / 2.9
    (u,) = D.states
    assert_matches(D, elastic_formula(lam, mu, 1e-4, u), elastic_formula(1e-4 * lam, 1e-4 * mu, 1e4, u))


@pytest.mark.parametrize("ratio", [lambda y: 300.0, lambda y: 1 + 50 * y**2], ids=["uniform", "varying"])
def test_anisotropic_conduction_matches_the_depolarization_of_an_ellipse(ratio):
    model = Layered(ratio)
    D = fo.TopologicalDerivative(model, blob(), cut_cells=True)
    assert_matches(D, model.formula(*D.states, 1, 0.2), model.formula(*D.states, 0.2, 1), rel=1e-5)


def test_a_power_of_the_gradient_matches_the_integral_of_the_field_around_a_disc():
    """Around a disc in the unit gradient, |∇u|² = 1 − 2bt cos 2θ + b²t² with t = 1/r², and inside it is (1 + b)²."""
    model = Membrane(fourier, lambda chi, u: inner(grad(u), grad(u)) ** 2 / 2 - inner(grad(u), grad(u)), source=0)
    model.bcs = fd.DirichletBC(model.space, fd.SpatialCoordinate(model.space.mesh())[0], "on_boundary")
    b = 0.8 / 1.2  # the density is (|∇u|² − 1)²/2 but for a constant, so the adjoint is zero
    outside = (2 * b**2 + b**4 / 3) / 2
    D = fo.TopologicalDerivative(model, lambda x: -1 + 0 * x[0])
    assert cells(D.field) == pytest.approx(outside + ((1 + b) ** 2 - 1) ** 2 / 2, rel=1e-8)


def test_terms_without_gradients_give_their_jump():
    D = fo.TopologicalDerivative(Brinkman(), blob())
    u, _ = fd.split(*D.states)
    p, _ = fd.split(*D.adjoints)
    assert_matches(D, -100 * dot(u, u + p), 100 * dot(u, u + p))


def test_one_phase_alone_and_a_missing_constraint():
    heat = fo.Heat(unit_mesh(), [(1, 1.0)], 0.4, void=0.1)
    for level, k in [(-1.0, (1, 0.1)), (1.0, (0.1, 1))]:
        D = fo.TopologicalDerivative(heat, lambda x, level=level: level + 0 * x[0])
        assert_matches(D, *[conduction_formula(*k, *D.states)] * 2)
    with pytest.raises(fo.InputError, match="no constraint 1"):
        fo.TopologicalDerivative(heat, blob(), constraint=1)


class Membrane(fo.Model):
    """−div flux(χ, u) = source, with the cost ∫ density(χ, u)."""

    def __init__(self, flux, density=lambda chi, u: u, indicator=fo.indicator, source=1):
        self.space = fd.FunctionSpace(unit_mesh(), "CG", 1)
        self.flux = flux
        self.density = density
        self.indicator = indicator
        self.source = source
        self.bcs = fd.DirichletBC(self.space, 0, 1)

    def pde(self, phi):
        u = fd.Function(self.space)
        v = fd.TestFunction(self.space)
        F = (dot(self.flux(self.indicator(phi), u), grad(v)) - self.source * v) * dx(degree=2)
        return [(F, self.bcs, None, u, 0.0)]

    def cost(self, phi, U):
        return self.density(self.indicator(phi), U[0]) * dx(degree=2)


def fourier(chi, u):
    return (0.2 + 0.8 * chi) * grad(u)


@pytest.mark.parametrize(
    ("model", "word"),
    [
        (lambda: Membrane(lambda chi, u: (1 + inner(grad(u), grad(u))) * fourier(chi, u)), "nonlinear"),
        (lambda: Membrane(fourier, lambda chi, u: chi * inner(grad(u), grad(u)) ** 2), "not quadratic"),
        (lambda: Membrane(fourier, indicator=lambda phi: (1 - fd.tanh(20 * phi)) / 2), "values of phi"),
        (lambda: fo.WithPerimeter(Membrane(fourier), weight=0.1), "interface"),
    ],
)
def test_an_estimate_says_that_it_is_one(model, word):
    D = fo.TopologicalDerivative(model(), blob())
    assert not D.exact and len(D.notes) == 1 and word in D.notes[0]
    assert np.isfinite(cells(D.field)).all() and cells(D.field).min() < 0 < cells(D.field).max()


@pytest.mark.parametrize("cut_cells", [True, False])
def test_forms_that_cannot_be_read_get_the_derivative_by_the_fraction(cut_cells):
    model = Membrane(fourier, lambda chi, u: fd.bessel_J(1, u))
    D = fo.TopologicalDerivative(model, blob(), cut_cells=cut_cells)
    slope = 0.8 * dot(grad(*D.states), grad(*D.adjoints))
    expected = fd.Function(D.field.function_space()).interpolate(conditional(D.phi < 0, -slope, slope))
    assert cells(D.field) == pytest.approx(cells(expected), rel=1e-9)
    assert not D.exact and "volume fractions" in D.notes[0]


@pytest.mark.parametrize(
    "function",
    [np.divide, np.power, np.arctan2, np.abs, np.sqrt, np.exp, np.log, np.sin, np.cos, np.tan, np.sinh, np.cosh]
    + [np.tanh, np.arcsin, np.arccos, np.arctan, erf],
    ids=lambda function: function.__name__,
)
def test_symbolic_derivatives_match_differences(function):
    graph = Graph()
    at = np.array([0.3, 0.6])
    x = graph.symbol("x")
    f = graph(function, *[graph(np.power, x, 3.0), graph(np.add, x, 0.2)][: function.nin])
    for _ in range(2):
        differences = (Formula(f)({x: at + 1e-6}) - Formula(f)({x: at - 1e-6})) / 2e-6
        f = graph.derivative(f, x)
        assert Formula(f)({x: at}) == pytest.approx(differences, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parallel(2)
def test_flips_and_measured_holes_are_the_same_on_two_ranks_and_in_groups():
    def flipped(comm, ensemble):
        model = Layered(lambda y: 1 + 5 * y, comm)
        phi = LevelSet.on(model.space.mesh(), cut_cells=True)
        phi.load(lambda x: -1 + 0 * x[0])
        system = System(Formulation(model, phi), Groups(phi.mesh, ensemble))
        lagrangian = Lagrangian(system.formulation, 0)
        flips = TopologicalGradient(lagrangian, system.groups)
        phi.load(fo.holes([(0.2, 0.8)], 0.15))  # some rank has no void
        system.evaluate()
        derived_adjoints(system, lagrangian).solve()
        rows = np.column_stack([phi.cell_values().sum(axis=1), flips()])
        return np.sort(np.concatenate(comm.allgather(rows @ (1, 1))))

    serial = flipped(fd.COMM_SELF, None)
    for ensemble in (fo.ensemble(1), fo.ensemble(2)):
        assert flipped(ensemble.comm, ensemble) == pytest.approx(serial, rel=1e-8)

    checks = []
    for comm in (fd.COMM_WORLD, fd.COMM_SELF):
        analysis = analysis_of(Cooled(comm=comm, dimension=3), half, cut_cells=True)
        analysis.solve()
        checks.append(TopologicalCheck(analysis).checks)
    for parallel, alone in zip(*checks, strict=True):
        assert parallel.status == alone.status and parallel.value == pytest.approx(alone.value, abs=0.01)
