"""What a run returns and stores when it fails or is cut short."""

import json
from dataclasses import dataclass, replace

import firedrake as fd
import numpy as np
import pytest
import trimesh
from support import history, square, values

import firedrake_formopt as fo
from firedrake_formopt.derivatives.gradients import Gradients
from firedrake_formopt.optimizers.method import Method, Stepper


@dataclass(frozen=True)
class Scripted(Method):
    """Goes through the strips x < width. At a width of None, the state cannot be solved."""

    name = "scripted"
    cut_cells = True
    keeps_best = True
    widths: tuple = ()
    forgiving: bool = False
    max_iterations: int = 0

    def settings(self):
        return {}

    def stepper(self, *parts):
        return ScriptedStepper(self, *parts)


class ScriptedStepper(Stepper):
    def __init__(self, script, system, *parts):
        super().__init__(system, *parts)
        self.gradients = Gradients(system, system.automatic)
        self.script = script
        self.next = 0

    def start(self, solve):
        return self.advance(0, solve)

    def advance(self, iteration, solve):
        width = self.script.widths[self.next]
        self.next = self.next + 1
        self.phi.dat.data_wo[:] = self.phi.mesh.coordinates.dat.data_ro[:, 0] - (width or 0.99)
        self.system.formulation.model.source.assign(1 if width else np.nan)
        try:
            return solve()
        except fo.SolveError:
            if not self.script.forgiving:
                raise
        return self.advance(iteration, solve)

    def plan(self, values):
        return {}

    def state(self):
        return {"next": self.next}

    def restore(self, state, found):
        self.next = state["next"]


def conductor(comm=fd.COMM_WORLD):
    """Wider strips conduct better, and those up to 0.5 are feasible. Only the second state can fail."""
    source = fd.Constant(1.0)
    model = fo.Heat(square(0.15, comm), [("top", 1.0), ("left", source)], fo.AtMost(0.5))
    model.source = source
    return fo.Problem(model)


def run(widths, problem=None, forgiving=False, **options):
    method = Scripted(widths, forgiving, len(widths) - 1 - forgiving * widths.count(None))
    return fo.optimize(problem or conductor(), method, progress=False, **options)


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


@pytest.mark.parametrize(
    ("widths", "best"), [((0.8, 0.3, 0.5004, 0.501, 0.4), 2), ((0.8, 0.6, 0.7), 1), ((0.3, 0.4), 1), ((0.4, 0.3), 0)]
)
def test_the_result_is_the_cheapest_feasible_design_or_else_the_nearest(widths, best):
    problem = conductor()
    result = run(widths, problem)
    again = fo.evaluate(problem.model, lambda x: x[0] - widths[best], cut_cells=True)
    assert result.iteration == best and f"at iteration {best}" in repr(result)
    assert (result.cost, *result.constraints) == pytest.approx((again.cost, 2 * widths[best]))
    assert (result.phi.volume(), result.design.volume) == pytest.approx((widths[best],) * 2)
    assert result.states[1].dat.data_ro == pytest.approx(again.states[1].dat.data_ro)


def test_the_papers_method_gives_its_last_design():
    problem = conductor()
    model = fo.Heat(problem.model.space.mesh(), [("left", 1.0)], 0.5)
    result = fo.optimize(fo.Problem(model, lambda x: x[0] - 0.5), "ppl", max_iterations=2, progress=False)
    assert result.iteration == 2 and abs(result.constraints[0] - 1) > abs(result.history[0].constraints[0] - 1)


def test_a_folder_gives_the_best_design_and_resumes_from_the_last(tmp_path):
    widths = (0.8, 0.45, 0.3, 0.35)
    run(widths[:3], out=tmp_path)
    assert [summary(tmp_path)[key] for key in ("iterations", "best_iteration", "volume")] == pytest.approx([2, 1, 0.45])
    whole = run(widths)
    resumed = run(widths, out=tmp_path, resume=True)
    assert values(resumed.history) == pytest.approx(values(whole.history))
    assert (resumed.iteration, summary(tmp_path)["cost"]) == (1, history(tmp_path)[1]["cost"])
    assert resumed.states[1].dat.data_ro == pytest.approx(whole.states[1].dat.data_ro)
    assert fo.load_design(tmp_path).volume == pytest.approx(0.45)


def test_a_failed_solve_is_a_refused_step_if_the_method_says_so():
    result = run((0.3, None, None, 0.4), forgiving=True)
    assert values(result.history) == pytest.approx(values(run((0.3, 0.4)).history))
    assert result.history[-1].details["solves"] == 4


def test_an_optimizer_that_fails_holds_its_best_design():
    optimizer = fo.Optimizer(conductor(), Scripted((0.4, 0.3, None), max_iterations=9))
    with pytest.raises(fo.SolveError):
        list(optimizer)
    assert optimizer.phi.volume() == pytest.approx(0.4) and np.isfinite(optimizer.states[1].dat.data_ro).all()


@pytest.mark.parallel(2)
def test_a_run_that_fails_in_one_group_leaves_its_best_design_and_resumes_on_other_ranks(shared_path):
    ensemble = fo.ensemble(2)
    with pytest.raises(fo.SolveError, match="not finite"):
        run((0.8, 0.45, 0.3, None), conductor(ensemble.comm), out=shared_path, ensemble=ensemble)
    said = summary(shared_path)
    assert said["stopped"].startswith("failed in iteration 3: the state") and not said["converged"]
    assert (said["best_iteration"], said["volume"]) == pytest.approx((1, 0.45))
    assert (shared_path / "design.png").exists() and (shared_path / "history.png").exists()
    result = run((0.8, 0.45, 0.3, 0.48), replace(conductor(), start=None), out=shared_path, resume=True)
    assert [record.constraints[0] for record in result.history] == pytest.approx([1.6, 0.9, 0.6, 0.96])
    for k in range(10):  # as a serial script would, on every rank
        fd.COMM_WORLD.Barrier()
        result.design.export(shared_path / f"{k}.stl", thickness=1)
        assert trimesh.load(shared_path / f"{k}.stl").volume == pytest.approx(0.48, rel=1e-3)
