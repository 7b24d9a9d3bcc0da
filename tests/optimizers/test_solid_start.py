"""The first holes of a part that starts solid."""

import firedrake as fd
import numpy as np
import pytest
import voxels

import firedrake_formopt as fo


def cantilever(size=2.0):
    corners = [(0, 0), (80, 0), (80, 17), (80, 23), (80, 40), (0, 40)]
    mesh = fo.polygon_mesh(corners, {"wall": [6], "tip": [3]}, size)
    return fo.Structure(mesh, [fo.Clamp("wall")], [fo.Force("tip", (0, -900))], young=70e3, density=2.7e-9)


def plate_with_a_bore():
    angles = np.linspace(np.pi / 2, 0, 12, endpoint=False)
    corners = [(12, 0), (60, 0), (60, 36), (0, 36), *zip(12 * np.cos(angles), 12 * np.sin(angles), strict=True)]
    mesh = fo.polygon_mesh(corners, {"cuts": [1, 4], "end": [2]}, 1.5)
    return fo.Structure(mesh, [fo.Roller("cuts")], [fo.Force("end", (5e3, 0))], young=70e3)


def of_the_solid(part, quantity):
    return fo.evaluate(part.minimize(quantity), lambda x: -1.0, cut_cells=True).cost


def optimize(model, iterations, **making):
    return fo.optimize(fo.Problem(model, **making), max_iterations=iterations, progress=False, fitted=False)


def test_a_slack_limit_does_not_end_the_run_at_the_solid():
    part = plate_with_a_bore()
    result = optimize(part.minimize(part.stress, part.fraction <= 1.5), 20)
    assert result.cost < 0.9 * result.history[0].cost


@pytest.mark.slow
def test_a_solid_that_misses_a_limit_on_the_state_is_brought_to_it():
    plate = plate_with_a_bore()
    beam = cantilever()
    stress = 0.85 * of_the_solid(plate, plate.stress)
    frequency = 1.25 * of_the_solid(beam, beam.frequency)
    assert optimize(plate.minimize(plate.volume, plate.stress <= stress), 200).values[0] < 1.001 * stress
    assert optimize(beam.minimize(beam.compliance, beam.frequency >= frequency), 15).values[0] > 0.999 * frequency


def test_less_than_one_hole_may_be_taken():
    part = cantilever()
    result = optimize(part.minimize(part.compliance, part.fraction <= 0.99), 30)
    assert result.converged and result.values[0] < 0.991


def test_a_limit_that_no_hole_helps_ends_the_run_at_once():
    part = cantilever()
    result = optimize(part.minimize(part.volume, part.compliance <= 0.9 * of_the_solid(part, part.compliance)), 5)
    assert len(result.history) == 1 and "cannot be met" in result.stopped


@pytest.mark.parallel([1, 2])
def test_the_first_holes_leave_thick_walls():
    """The quietest line of this plate is 7 from its top, where a hole would leave a wall of 3."""
    mesh = fo.polygon_mesh([(0, 0), (80, 0), (80, 40), (0, 40)], {"wall": [4], "end": [2]}, 2)
    part = fo.Structure(mesh, [fo.Clamp("wall")], [fo.Traction("end", (fd.SpatialCoordinate(mesh)[1] - 33, 0))])
    design = optimize(part.minimize(part.compliance, part.fraction <= 0.5), 1, thinnest=6).design
    assert design.volume < 0.99 * 3200 and voxels.lost_by_opening(design, 0.9 * 6, 0.2) < 0.004


def test_a_loaded_face_keeps_the_least_thickness_behind_it():
    corners = [(0, 0), (8, 0), (72, 0), (80, 0), (80, 30), (0, 30)]
    mesh = fo.polygon_mesh(corners, {"feet": [1, 3], "deck": [5]}, 1.8)
    part = fo.Structure(mesh, [fo.Clamp("feet")], [fo.Pressure("deck", 1)])
    model = part.minimize(part.compliance, part.fraction <= 0.45)
    result = optimize(model, 100, thinnest=4.5, rules=[fo.Mirror((1, 0))])
    assert result.values[0] < 0.451 and voxels.lost_by_opening(result.design, 0.9 * 4.5, 0.2) < 0.01
