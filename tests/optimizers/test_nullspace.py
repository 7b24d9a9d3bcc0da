"""The default level-set method reaches known designs, and keeps to its regions and constraints."""

import itertools

import firedrake as fd
import numpy as np
import plain
import pytest
from support import beam, beam_mesh, case, square, values

import firedrake_formopt as fo
from firedrake_formopt.geometry.cut import solid_part
from firedrake_formopt.levelset.islands import pieces


def optimize(problem, **options):
    return fo.optimize(problem, progress=False, **options)


def perimeter(design):
    part = solid_part(design._mesh, design.phi)
    return np.linalg.norm(np.diff(part.points[part.facets[part.names["interface"]]], axis=1), axis=2).sum()


class Pull(fo.Model):
    """J = ∫_Ω (|x − c|² − r²): without constraints the best shape is the disc of radius r."""

    def __init__(self, bounds=(), r=0.3):
        self.space = fd.FunctionSpace(square(0.025), "CG", 1)
        self.bounds = bounds
        self.r = fd.Constant(r)

    def pde(self, phi):
        return []

    def cost(self, phi, U):
        x, y = fd.SpatialCoordinate(self.space.mesh())
        return fo.indicator(phi) * ((x - 0.55) ** 2 + (y - 0.5) ** 2 - self.r**2) * fd.dx

    def constraint(self, phi, U):
        return [kind(fo.indicator(phi) / fd.Constant(area) * fd.dx) for kind, area in self.bounds]


@pytest.mark.parametrize(
    ("bounds", "area"),
    [
        ([], np.pi * 0.09),
        ([(lambda form: form, 0.2)], 0.2),
        ([(fo.AtMost, 0.2)], 0.2),
        ([(fo.AtMost, 0.5)], np.pi * 0.09),
        ([(fo.AtLeast, 0.4)], 0.4),
        ([(fo.AtLeast, 0.15), (fo.AtMost, 0.22)], 0.22),
    ],
)
def test_finds_the_known_optimum_under_each_kind_of_constraint(bounds, area):
    result = optimize(fo.Problem(Pull(bounds), fo.balls([(0.4, 0.45)], 0.18, norm=np.inf)))
    assert result.converged
    assert result.design.volume == pytest.approx(area, rel=1e-3 if area != np.pi * 0.09 else 0.03)
    x = result.design.points
    distance = np.hypot(x[:, 0] - 0.55, x[:, 1] - 0.5) - np.sqrt(area / np.pi)
    assert np.abs(distance[(result.design.phi < 0) != (distance < 0)]).max(initial=0) < 0.015


def test_two_equalities_are_both_met():
    class Offset(Pull):
        def constraint(self, phi, U):
            x = fd.SpatialCoordinate(self.space.mesh())[0]
            return [fo.indicator(phi) / 0.2 * fd.dx, fo.indicator(phi) * x / 0.08 * fd.dx]

    result = optimize(fo.Problem(Offset(), fo.balls([(0.5, 0.4)], 0.2)))
    assert result.converged
    assert result.constraints == pytest.approx((1, 1), abs=1e-3)
    # The optimum is the disc of area 0.2 about (0.4, 0.5).
    assert result.cost == pytest.approx(0.2 * (0.15**2 - 0.09) + 0.2**2 / (2 * np.pi), rel=0.02)


def test_contradictory_constraints_are_not_called_converged():
    result = optimize(fo.Problem(Pull([(fo.AtLeast, 0.4), (fo.AtMost, 0.2)]), fo.balls([(0.5, 0.5)], 0.3)))
    assert not result.converged
    assert "cannot be met" in result.stopped


@pytest.mark.slow
def test_beats_the_published_cantilever_within_twenty_iterations():
    problem = case("cantilever", 0.015)
    result = optimize(problem, max_iterations=20)
    sharp = fo.evaluate(problem.model, result.phi, cut_cells=False)
    assert abs(result.constraints[0] - 1) < 1e-3
    assert sharp.cost * sharp.constraints[0] < 2.1835
    assert pieces(result.phi)[1] == 1


def test_the_design_does_not_depend_on_units():
    def run(length, young):
        unit = beam_mesh()
        unit.coordinates.dat.data[:] *= length
        model = fo.Compliance(unit, "wall", [("tip", (0, -2e2))], length**2, young=young)
        return optimize(fo.Problem(model), max_iterations=25)

    unit = run(1, 1)
    for length, young in [(1000, 210e3), (1, 210e9), (1e-3, 7)]:
        scaled = run(length, young)
        assert scaled.design.phi / length == pytest.approx(unit.design.phi, abs=1e-4)
        assert scaled.cost * young / length**2 == pytest.approx(unit.cost, rel=1e-5)


def test_default_holes_and_no_frozen_regions_leave_load_and_support_attached():
    result = optimize(fo.Problem(beam(0.04, volume=0.6)))
    assert result.converged
    assert pieces(result.phi)[1] == 1
    assert (result.design(np.array([[2, 2, 2], [0.45, 0.5, 0.55]])) < 0).all()
    assert result.cost < 5  # through the void it would be in the thousands


def test_solid_and_void_regions_hold():
    def solid(x):
        return np.hypot(x[0] - 0.2, x[1] - 0.5) < 0.12

    def void(x):
        return (abs(x[0] - 0.8) < 0.15) & (x[1] > 0.85)

    for method in ("nullspace", "ppl"):
        result = optimize(fo.Problem(beam(), solid=solid, void=void), method=method, max_iterations=15)
        x = result.design.points.T
        phi = result.design.phi
        assert (phi[solid(x)] < 0).all()
        assert (phi[void(x)] > 0).all()


@pytest.mark.slow
def test_a_perimeter_bound_or_price_shortens_the_interface():
    start = case("cantilever", 0.04).start
    free = optimize(fo.Problem(beam(0.04), start))
    limit = 0.8 * perimeter(free.design)
    bound = optimize(fo.Problem(fo.WithPerimeter(beam(0.04), fo.AtMost(limit)), start))
    assert bound.converged
    assert perimeter(bound.design) < 1.001 * limit
    assert bound.constraints == pytest.approx((1, perimeter(bound.design) / limit), abs=1e-3)
    assert free.cost < bound.cost < 1.3 * free.cost
    priced = optimize(fo.Problem(fo.WithPerimeter(beam(0.04), weight=0.2), start))
    assert perimeter(priced.design) < 0.9 * perimeter(free.design)


class Lightest(fo.Compliance):
    bound = 2.2

    def cost(self, phi, U):
        return fo.indicator(phi) * fd.dx

    def constraint(self, phi, U):
        return [fo.AtMost(fd.Constant(1 / self.bound) * super().cost(phi, U))]


def test_a_bound_that_does_not_bind_at_first_is_not_overrun():
    model = Lightest(beam_mesh(0.03), "wall", [("tip", (0, -2))], None)
    model.bound = 3
    costs, constraints = values(optimize(fo.Problem(model), automatic=True, max_iterations=15).history).T
    assert constraints[0] < 0.97 and constraints.max() < 1.02 and costs[-1] < 0.65 * costs[0]


@pytest.mark.slow
def test_a_state_dependent_constraint_is_met():
    model = Lightest(beam_mesh(0.04), "wall", [("tip", (0, -2))], None)
    result = optimize(fo.Problem(model, case("cantilever", 0.04).start), automatic=True)
    assert result.converged
    assert result.constraints[0] == pytest.approx(1, abs=1e-3)
    assert result.cost == pytest.approx(1, abs=0.05)  # the stiffest design of volume 1 has a compliance near 2.2


@pytest.mark.slow
def test_a_plain_conditional_and_an_own_bilinear_form_work():
    space = fd.FunctionSpace(square(0.02), "CG", 1)

    class Plain(plain.Plain):
        def __init__(self):
            self.space = space

    class Smoother(Plain):
        def bilinear_form(self, th, xi):
            return (fd.inner(fd.grad(th), fd.grad(xi)) + 30 * fd.inner(th, xi)) * fd.dx, True

    strip = fo.evaluate(Plain(), lambda x: abs(x[0] - 0.5) - 0.2).cost
    for model in (Plain(), Smoother()):
        result = optimize(fo.Problem(model), max_iterations=40)
        assert result.constraints[0] == pytest.approx(1, abs=1e-3)
        assert result.cost < 0.6 * strip


def test_a_refused_step_leaves_no_trace():
    problem = case("inverse_one_inclusion", 0.06)
    optimizer = fo.Optimizer(problem, max_iterations=40)
    designs = []
    evaluate = optimizer._evaluate
    solves = itertools.count()
    optimizer._evaluate = lambda: evaluate() * (1e3 if next(solves) == 5 else 1)  # a step that is sure to be refused
    for _ in optimizer:
        designs.append((optimizer.phi.dat.data_ro.copy(), optimizer.states[0].dat.data_ro.copy()))
    record = optimizer.history[-1]
    assert record.details["solves"] > record.iteration + 1
    assert np.array_equal(optimizer.phi.dat.data_ro, designs[optimizer.best.iteration][0])
    assert np.array_equal(optimizer.states[0].dat.data_ro, designs[optimizer.best.iteration][1])
    assert fo.evaluate(problem.model, optimizer.phi, cut_cells=True).cost == pytest.approx(
        optimizer.best.cost, rel=1e-9
    )
    assert values(optimizer.history)[-1, 0] < 1e-2 * values(optimizer.history)[0, 0]


def test_the_cost_is_continuous_in_phi_only_with_cut_cells():
    model = beam(0.1)
    shifts = np.linspace(0, 0.02, 9)
    start = fo.holes([(1, 0.5)], 0.3)

    def roughness(cut_cells):
        costs = [fo.evaluate(model, lambda x, s=s: start(x) + s, cut_cells=cut_cells).constraints[0] for s in shifts]
        return np.abs(np.diff(costs, 2)).max()

    assert roughness(True) < 0.05 * roughness(False)


def test_a_models_own_bilinear_form_keeps_its_frozen_region():
    class Frozen(fo.Compliance):
        def bilinear_form(self, th, xi):
            return fo.velocity_form(mass=0.1, frozen=[fo.region(fd.SpatialCoordinate(self.space.mesh())[0] > 1.2)])(
                th, xi
            )

    model = Frozen(beam_mesh(0.05), "wall", [("tip", (0, -2))], 1.3)
    optimizer = fo.Optimizer(fo.Problem(model), max_iterations=6)
    first, *_, last = (optimizer.phi.dat.data_ro.copy() for _ in optimizer)
    x = model.space.mesh().coordinates.dat.data_ro[:, 0]
    assert np.array_equal(first[x > 1.3], last[x > 1.3]) and ((first < 0) != (last < 0))[x < 1].any()


def test_data_that_the_loops_body_changes_do_not_stall_the_run():
    force = fd.Constant((0, -1))
    optimizer = fo.Optimizer(fo.Problem(fo.Compliance(beam_mesh(0.06), "wall", [("tip", force)], 1.0)))
    for record in optimizer:
        if record.iteration == 3:
            force.assign(np.array([0, -3.0]))
    assert optimizer.converged and optimizer.history[4].cost > 6 * optimizer.history[3].cost


@pytest.mark.slow
def test_a_run_does_not_end_on_the_plateau_where_it_starts():
    result = optimize(case("logistic_r10", 0.012), max_iterations=14)
    assert result.cost < 2 * result.history[0].cost < 0
