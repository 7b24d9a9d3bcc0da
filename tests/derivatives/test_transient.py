"""Time-dependent equations: their values, their adjoints, and runs with them."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx
from support import case, values
from timed import UNEVEN, Chained, Glowing
from unseen import Written, blob, conduction, slope_of, unit_mesh

import firedrake_formopt as fo
from firedrake_formopt.derivatives.analysis import analysis_of
from firedrake_formopt.derivatives.discrete import DiscreteGradients
from firedrake_formopt.derivatives.topological import TopologicalGradient
from problems.examples.heat_pulse import HeatPulse


def disc(model):
    x, y = fd.SpatialCoordinate(model.space.mesh())
    return (x - 0.45) ** 2 + (y - 0.55) ** 2 - 0.09


def worst_error(report):
    assert report.passed, report
    assert "pyadjoint" in {check.method for check in report.checks if check.value is not None}
    return max(check.value for check in report.checks if check.method in ("UFL", "pyadjoint"))


@pytest.mark.parallel([1, 2])
def test_a_nonlinear_equation_with_uneven_steps_has_the_cost_of_a_plain_loop():
    model = Glowing()
    assert fo.evaluate(model, disc(model)).cost == pytest.approx(model.by_a_plain_loop(disc(model)), rel=1e-8)


def test_its_adjoint_agrees_with_pyadjoint_and_with_finite_differences():
    assert worst_error(fo.check_derivative(Glowing(), blob())) < 1e-10


@pytest.mark.parametrize("states", [0, 2, 4])
def test_checkpoints_give_the_same_derivative(states):
    whole = Glowing(times=np.linspace(0, 1, 12) ** 2)
    short = Glowing(times=whole.times, memory=8 * states * whole.space.dim())
    assert slope_of(short) == pytest.approx(slope_of(whole), rel=1e-10)
    analysis = analysis_of(short, blob())
    analysis.system.evaluate()
    (sweep,) = analysis.system.states.solvers
    assert max(len(sweep._stored) for _ in sweep.backwards()) <= max(states, 1)


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
def test_steady_and_transient_states_may_drive_each_other():
    ensemble = fo.ensemble(fd.COMM_WORLD.size)
    assert worst_error(fo.check_derivative(Chained(ensemble.comm), blob(), ensemble=ensemble)) < 1e-10


class Spoilt(HeatPulse):
    def __init__(self, excess):
        super().__init__(case("examples.heat_pulse", 0.2).model.space.mesh(), steps=4)
        self.excess = fd.Constant(excess)

    def derivative(self, phi, U, P):
        S0, (S1, S1_C) = super().derivative(phi, U, P)
        return S0, (S1 + self.excess * fo.over_time(U[0] ** 2) * fd.Identity(2), S1_C)


def test_tensors_that_sum_over_time_are_checked_and_their_wrong_term_is_named():
    assert worst_error(fo.check_derivative(Spoilt(0.0), blob())) < 1e-10
    (hint,) = fo.check_derivative(Spoilt(1e-3), blob()).hints
    assert "S1 has the factor 1.001 on the contribution of `u**2` in the sum over time" in hint


def test_the_derivatives_by_the_level_set_and_by_small_holes_sum_over_time():
    model = Glowing(nonlinear=False)
    analysis = analysis_of(model, blob(), cut_cells=True)
    phi = analysis.phi
    system = analysis.system
    gradients = DiscreteGradients(system)
    start = phi.dat.data_ro.copy()
    direction = np.cos(5 * phi.points[:, 0])

    def cost(step):
        phi.dat.data_wo[:] = start + step * direction
        return system.evaluate()[0]

    expected = (cost(1e-6) - cost(-1e-6)) / 2e-6
    phi.dat.data_wo[:] = start  # as an optimizer puts a design back, without a solve
    gradients.solve_adjoints()
    assert gradients.assemble()[0] @ direction == pytest.approx(expected, rel=1e-6)
    by_fractions = np.where(phi.cell_values().sum(axis=1) < 0, -1, 1) * gradients.by_fractions()[0]
    assert TopologicalGradient(gradients.lagrangians[0], system.groups)(polarized=False) == pytest.approx(
        by_fractions, abs=0.05
    )


def test_a_sweep_that_fails_halfway_leaves_no_wrong_derivative():
    class Choosy(Glowing):
        calls_left = np.inf

        def admissible(self, u):
            self.calls_left -= 1
            return self.calls_left > 0

    model = Choosy()
    analysis = analysis_of(model, blob(), cut_cells=True)
    gradients = DiscreteGradients(analysis.system)
    analysis.system.evaluate()
    gradients.solve_adjoints()
    before = gradients.assemble()
    model.calls_left = 3
    with pytest.raises(fo.SolveError, match="in the step to t = "):
        analysis.system.evaluate()
    model.calls_left = np.inf
    gradients.solve_adjoints()
    assert gradients.assemble() == pytest.approx(before, rel=1e-8, abs=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["nullspace", "ppl"])
def test_a_run_lowers_the_cost_and_resumes(method, tmp_path):
    def run(iterations, **options):
        problem = case("examples.heat_pulse", 0.06)
        return fo.optimize(problem, method, max_iterations=iterations, progress=False, **options)

    whole = run(6)
    run(3, out=tmp_path)
    assert values(run(6, out=tmp_path, resume=True).history) == pytest.approx(values(whole.history), rel=1e-8)
    assert len({record.cost for record in whole.history}) == 7
    assert fo.evaluate(case("examples.heat_pulse", 0.06).model, whole.design).cost == pytest.approx(whole.cost)


@pytest.mark.slow
def test_the_gradient_on_a_moving_mesh_has_the_data_that_its_nodes_pass_through():
    class Moving(Glowing):
        def held(self, t):
            return [fd.DirichletBC(self.space, self.initial * (1 + t), "on_boundary")]

    assert worst_error(fo.check_moving_mesh(fo.Problem(Moving(), moving="on_boundary"))) < 1e-10


def test_mistakes_are_refused_in_words():
    space = fd.FunctionSpace(unit_mesh(), "CG", 1)
    runs = []

    def equations(phi, _, v):
        def step(u, previous, t, dt):
            return (u - previous) / dt * v * dx + conduction(phi, u, v)

        runs[:] = [fo.Transient(step, [], fd.Function(space), 1, UNEVEN) for _ in range(2)]
        return runs

    for cost, cause in [
        (lambda phi, U: fo.over_time(U[0] * U[1] * dx), "exactly one Transient"),
        (lambda phi, U: fo.over_time(U[0]) * dx, "takes a whole form"),
        (lambda phi, U: fo.over_time(fo.integral(U[0] * dx) * U[0] * dx), "no quantity of that state"),
        (lambda phi, U: runs[0].previous * dx, "previous state may stand only"),
    ]:
        with pytest.raises(fo.InputError, match=cause):
            fo.evaluate(Written(space, equations, cost), blob())
    with pytest.raises(fo.InputError, match="needs an entry of `pde`"):
        steady = Written(space, lambda phi, u, v: [((u - 1) * v * dx, [])], lambda phi, U: fo.over_time(U[0] * dx))
        fo.evaluate(steady, blob())
    for times in ([0], [0, 1, 1], 5, [0, np.nan]):
        with pytest.raises(fo.InputError, match="increasing numbers"):
            fo.Transient(lambda *_: None, [], fd.Function(space), 0, times)
