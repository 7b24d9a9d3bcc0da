"""The notebooks of the course run, and show what their text says.

A notebook has no assertions, so that a student may edit it. Those of `01_name.py` are in `check_name` below, which is
run in the notebook's kernel after its last cell. The function's parameters name the notebook's variables.
"""

import inspect
import re

import jupytext
import nbclient
import nbformat
import numpy as np
import pytest
from support import ROOT

NOTEBOOKS = sorted((ROOT / "demos" / "notebooks").glob("*.py"))
each_notebook = pytest.mark.parametrize("source", NOTEBOOKS, ids=lambda path: path.stem)


def fails_with(report, words):
    return not report.passed and words in report.hints[0]


def check_first_optimization(result, bar, light_result, two_case_result, pulled_share, drawing):
    assert result.converged and abs(result.constraints[0] - 1) < 1e-3
    assert result.cost < 2.2 and bar.cost > 3 * result.cost

    assert light_result.converged and abs(light_result.design.volume - 0.6) < 1e-3
    assert abs(light_result.cost - 3.6) < 0.2
    assert two_case_result.converged and 0 < pulled_share < 0.15
    assert "<svg" in drawing and "<path" in drawing


def check_deriving_tensors(
    by_hand, by_ufl, theta, tensor_gap, right_rate, wrong_rate, report, rate_without_S0, squared_report
):
    assert abs(by_hand(theta) / by_ufl(theta) - 1) < 1e-9
    assert tensor_gap < 1e-18
    assert abs(right_rate - 2) < 0.05 and abs(wrong_rate - 1) < 0.15
    assert report.passed

    assert abs(rate_without_S0 - 1) < 0.15
    assert squared_report.passed


def check_finding_a_mistake(wrong_report, corrected_report, factor_report, sign_report, scaled_report):
    assert fails_with(wrong_report, "S1 is transposed")
    assert corrected_report.passed
    assert max(check.value for check in corrected_report.checks if check.method == "UFL") < 1e-9

    assert fails_with(factor_report, "S1")
    assert fails_with(sign_report, "wrong sign")
    assert fails_with(scaled_report, "1.001 times")


def check_hadamard_form(errors, orders, density_error, unfitted_orders, unfitted_density_error):
    assert all(distributed < hadamard for distributed, hadamard in errors)
    assert 1.7 < orders[0] < 2.3 and 0.7 < orders[1] < 1.3
    assert density_error < 0.05

    assert unfitted_orders[0] < 1.5 and unfitted_density_error > 0.2


def check_new_physics(result, report, automatic_costs, hand_costs, noisy_result, noise_level, weak_result):
    area = np.pi * 0.4 * 0.25
    assert result.cost < 1e-3 * result.history[0].cost
    assert abs(result.design.volume / area - 1) < 0.1
    assert report.passed
    assert np.allclose(automatic_costs[:10], hand_costs[:10], rtol=1e-6, atol=0)

    assert abs(noisy_result.cost / noise_level - 1) < 0.1 and abs(noisy_result.design.volume / area - 1) < 0.1
    assert 1.6 < weak_result.design.volume / area < 2.4


def check_moving_mesh(report, hand_result, automatic_result, incomplete_report, scaling_ratio):
    assert report.passed
    for result in (hand_result, automatic_result):
        assert result.converged and abs(8 * np.pi * result.cost + 1) < 3e-3

    assert fails_with(incomplete_report, "S1 lacks")
    assert {check.functional for check in incomplete_report.checks if check.status != "ok"} == {"cost"}
    assert abs(scaling_ratio - 4) < 1e-9


def check_boundary_terms(
    report, wrong_report, hand_result, automatic_result, disc_cost, immersed_errors, uneven_report
):
    assert report.passed
    assert fails_with(wrong_report, "`boundary_derivative`") and "rim" in wrong_report.hints[0]
    for result in (hand_result, automatic_result):
        assert result.converged and abs(result.cost / disc_cost - 1) < 3e-3
    assert np.allclose(np.diff(np.log2(immersed_errors)), -2, atol=0.3)

    assert uneven_report.passed


def check_eigenvalue_tensor(
    by_hand, by_ufl, theta, hand_tensor, ufl_tensor, scaling_ratio, report, wrong_report, repeated_report, graded_report
):
    assert abs(by_hand(theta) / by_ufl(theta) - 1) < 1e-9
    assert np.allclose(hand_tensor.dat.data_ro, ufl_tensor.dat.data_ro, atol=1e-7)
    assert abs(scaling_ratio + 2) < 1e-9
    assert report.passed
    assert fails_with(wrong_report, "S1 lacks")
    assert fails_with(repeated_report, "repeated")

    assert graded_report.passed


def check_time_dependence(report, result, rate_report, short_reach, long_reach):
    assert report.passed
    assert result.design.volume < 0.35 * 1.01

    assert fails_with(rate_report, "S1 lacks") and "previous" in rate_report.hints[0]
    assert short_reach < long_reach - 0.1


def check_topological_derivative(automatic, by_hand, ratios, report, unpolarized_report, squared_report):
    assert automatic.exact and np.allclose(automatic.field.dat.data_ro, by_hand.dat.data_ro, rtol=1e-9, atol=0)
    assert abs(ratios[-1] - 1) < 0.01 < abs(ratios[0] - 1)
    assert report.passed
    assert not unpolarized_report.passed
    assert any("without the polarization" in hint for hint in unpolarized_report.hints)

    assert squared_report.passed


def cell_that_calls(check):
    call = f"{check.__name__}({', '.join(inspect.signature(check).parameters)})"
    code = ["import numpy as np", inspect.getsource(fails_with), inspect.getsource(check), call]
    return nbformat.v4.new_code_cell("\n".join(code))


@pytest.mark.slow
@each_notebook
def test_a_notebook_shows_what_it_says(source, tmp_path):
    notebook = jupytext.read(source)
    notebook.cells.append(cell_that_calls(globals()[f"check_{source.stem.partition('_')[2]}"]))
    try:
        nbclient.execute(notebook, cwd=tmp_path, timeout=800)
    finally:  # to look at the outputs after a failure
        nbformat.write(notebook, tmp_path / f"{source.stem}.ipynb")
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", ())]
    assert any("image/png" in output.get("data", ()) for output in outputs)
    assert not [output for output in outputs if output.get("name") == "stderr" and "font" not in output.text]


@each_notebook
def test_a_notebook_has_no_assertion_and_solves_every_exercise(source):
    cells = jupytext.read(source).cells
    assert not [cell.source for cell in cells if cell.cell_type == "code" and re.search(r"\bassert", cell.source)]

    (start,) = (k for k, cell in enumerate(cells) if cell.source.startswith("## Exercises\n"))
    numbers = re.findall(r"^(\d+)\. ", cells[start].source, re.M)
    assert numbers in (["1"], ["1", "2"], ["1", "2", "3"])
    solutions = cells[start + 1 :]
    assert len(solutions) == 2 * len(numbers) and solutions[0].source.startswith("## Solutions\n")
    for number, text, code in zip(numbers, solutions[::2], solutions[1::2], strict=True):
        assert text.cell_type == "markdown" and f"### Solution {number}\n" in text.source
        assert code.cell_type == "code" and code.metadata.get("tags") == ["hide-cell"]
