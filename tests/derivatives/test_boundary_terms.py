"""Terms on the free boundary: on the cut of a level set, and with a model's own tensors on a moving mesh."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import dot, ds, dx, grad, inner, outer
from hypothesis import given, settings
from hypothesis import strategies as st
from support import case, slope, square
from unseen import Written, blob, unit_mesh

import firedrake_formopt as fo
from firedrake_formopt.derivatives.analysis import analysis_of
from firedrake_formopt.derivatives.discrete import DiscreteGradients
from firedrake_formopt.levelset.delta import DeltaRule
from firedrake_formopt.levelset.fractions import densities, is_cut

ID = fd.Identity(2)


def robin(mesh, degree=1):
    """−Δu = 1 in Ω, with ∂u/∂n + 4u = 0 on the interface. The cost is ∫ u."""

    def equations(phi, u, v):
        chi = fo.indicator(phi)
        return [(((1e-6 + chi) * inner(grad(u), grad(v)) + 4 * u * v * fo.interface(phi) - chi * v) * dx, [])]

    return Written(fd.FunctionSpace(mesh, "CG", degree), equations, lambda phi, U: fo.indicator(phi) * U[0] * dx)


@pytest.mark.parallel([1, 2])
def test_a_robin_term_does_not_depend_on_where_the_cut_lies():
    model = robin(fd.UnitSquareMesh(32, 32))
    for share in (0, 1e-4, 0.003, 0.1, 0.5, 0.97):
        a = 0.25 + share / 32
        cost = fo.evaluate(model, lambda x, a=a: abs(x[1] - 0.5) - a, cut_cells=True).cost
        assert cost == pytest.approx(2 * a**3 / 3 + a**2 / 2, rel=5e-3)


def test_a_robin_problem_in_a_disc_converges_at_second_order():
    sizes = np.array([0.08, 0.04, 0.02])
    r = 0.35
    costs = [fo.evaluate(robin(square(h)), fo.balls([(0.5, 0.5)], r), cut_cells=True).cost for h in sizes]
    assert slope(sizes, np.abs(np.array(costs) - np.pi * (r**4 + r**3) / 8)) > 1.8


@pytest.mark.parametrize("dim", [2, 3])
def test_a_cubic_is_integrated_exactly_on_a_plane_cut_under_any_rule(dim):
    space = fd.FunctionSpace(unit_mesh(dim), "CG", 1)
    x = fd.SpatialCoordinate(space.mesh())
    model = Written(space, lambda phi, u, v: [((u - 1) * v * dx, [])])
    model.cost = lambda phi, U: (x[0] ** 2 * x[1] * fo.interface(phi) + 1) * dx(degree=0)
    cost = fo.evaluate(model, lambda x: x[1] - 0.2 - 0.5 * x[0]).cost
    assert cost - 1 == pytest.approx(np.hypot(1, 0.5) * (0.2 / 3 + 0.5 / 4), rel=1e-11)


@settings(max_examples=30)
@given(st.integers(2, 3), st.integers(0, 9999))
def test_the_delta_function_has_the_cells_density_and_the_slopes_of_its_differences(dim, seed):
    values = np.random.default_rng(seed).normal(size=(8, dim + 1))
    assert DeltaRule(0)(values)[:, 0] == pytest.approx(densities(values))
    values = values[is_cut(values) & (np.abs(values).min(axis=1) > 0.01)]
    rule = DeltaRule(3)
    steps = 1e-6 * np.eye(dim + 1)
    differences = np.stack([(rule(values + step) - rule(values - step)) / 2e-6 for step in steps], axis=2)
    assert rule.derivatives(values) == pytest.approx(differences, rel=1e-5, abs=1e-4)


@pytest.mark.parallel([1, 2])
def test_the_derivative_by_the_level_set_follows_the_cut():
    analysis = analysis_of(robin(unit_mesh()), blob(), cut_cells=True)
    phi = analysis.phi
    gradients = DiscreteGradients(analysis.system)
    start = phi.dat.data_ro.copy()
    direction = np.cos(5 * phi.points[:, 0])

    def cost(step):
        phi.dat.data_wo[:] = start + step * direction
        return analysis.system.evaluate()[0]

    expected = (cost(1e-6) - cost(-1e-6)) / 2e-6
    cost(0)
    gradients.solve_adjoints()
    assert phi.comm.allreduce(gradients.assemble()[0] @ direction) == pytest.approx(expected, rel=1e-6)


class Pressed(fo.Model):
    """A body on a wall, under a pressure that depends on x. The cost is ∫ |u|² over the top.

    The pressure also acts on the right side, whose derivative stays automatic.
    """

    def __init__(self, comm=fd.COMM_WORLD, **excess):
        self.space = fd.VectorFunctionSpace(square(0.3, comm), "CG", 1)
        self.load = 1 + fd.SpatialCoordinate(self.space.mesh())[0] ** 2
        self.n = fd.FacetNormal(self.space.mesh())
        self.factor = {name: fd.Constant(1 + excess.get(name, 0)) for name in ("cells", "S0", "normal")}

    def pde(self, phi):
        u = fd.TrialFunction(self.space)
        v = fd.TestFunction(self.space)
        form = inner(grad(u), grad(v)) * dx + self.load * dot(self.n, v) * ds(("top", "right"))
        return [(form, fd.DirichletBC(self.space, 0, "left"))]

    def cost(self, phi, U):
        return dot(U[0], U[0]) * ds("top")

    def derivative(self, phi, U, P):
        Du = grad(U[0])
        Dp = grad(P[0])
        return (0, []), (self.factor["cells"] * inner(Du, Dp) * ID - Du.T * Dp - Dp.T * Du, [])

    def boundary_derivative(self, phi, U, P):
        (u,) = U
        (p,) = P
        n = self.n
        tangential = ID - outer(n, n)
        S0 = self.factor["S0"] * dot(n, p) * grad(self.load)
        S1 = (dot(u, u) + self.load * dot(n, p)) * tangential
        S1 -= self.factor["normal"] * self.load * outer(n, tangential * p)
        return {"top": ((S0, []), (S1, []))}


def checked(ensemble=None, **excess):
    model = Pressed(ensemble.comm if ensemble else fd.COMM_WORLD, **excess)
    return fo.check_moving_mesh(fo.Problem(model, moving=["top", "right", "bottom"]), ensemble)


@pytest.mark.parallel([1, 2])
def test_right_boundary_tensors_agree_with_ufl_and_pyadjoint():
    for ensemble in {1: [None], 2: [None, fo.ensemble(fd.COMM_WORLD.size)]}[fd.COMM_WORLD.size]:
        report = checked(ensemble)
        errors = [check.value for check in report.checks if check.method in ("UFL", "pyadjoint")]
        assert report.passed and len(errors) == 4 and max(errors) < 1e-10, report


@pytest.mark.parametrize(
    ("wrong", "words"),
    [
        (
            "normal",
            ["`boundary_derivative`, on boundary 'top'", "S1 has the factor 1.001", "`load*dot(n, v)`", "from n"],
        ),
        ("S0", ["`boundary_derivative`", "S0 is off by a constant factor: it is 1.001"]),
        pytest.param("cells", ["in `derivative`", "S1 has the factor 1.001", "identity"], marks=pytest.mark.slow),
    ],
)
def test_an_error_of_a_thousandth_is_located(wrong, words):
    report = checked(**{wrong: 1e-3})
    (hint,) = report.hints
    assert not report.passed and all(word in hint for word in words), hint


@pytest.mark.parametrize(("excess", "weight"), [(0, 0), (1e-3, 0), (0, 0.5)])
def test_boundary_tensors_are_still_checked_under_a_limit_on_the_perimeter(excess, weight):
    model = fo.WithPerimeter(Pressed(normal=excess), fo.AtMost(10), weight=weight)
    report = fo.check_moving_mesh(fo.Problem(model, moving=["top", "right", "bottom"]))
    assert report.passed == (excess == 0), report


def test_malformed_boundary_tensors_are_refused():
    model = Pressed()
    for entry, cause in [([1], "a dict"), ({"tpo": None}, "unknown boundary"), ({"top": (0, 0)}, "for 'top'")]:
        model.boundary_derivative = lambda phi, U, P, entry=entry: entry
        with pytest.raises(fo.InputError, match=cause):
            fo.optimize(fo.Problem(model, moving="top"), max_iterations=1, progress=False)


@pytest.mark.slow
def test_hand_derived_boundary_tensors_lead_to_the_disc():
    result = fo.optimize(case("examples.cooled_rim", 0.1), progress=False)
    radius = np.pi**-0.5
    assert result.converged and result.cost == pytest.approx(-(radius**2 + radius) / 8, rel=3e-3)
