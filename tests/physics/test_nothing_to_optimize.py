"""Problems that are refused before the run, or get a hint."""

import firedrake as fd
import numpy as np
import pytest
from support import SIDES, SQUARE, beam_mesh, square

import firedrake_formopt as fo


def beam(loads=None, mesh=None, **material):
    return fo.Structure(mesh or beam_mesh(0.1), [fo.Clamp("wall")], loads or [fo.Force("tip", (0, -1))], **material)


def stiffest(part, fraction=0.5, **options):
    return fo.Problem(part.minimize(part.compliance, part.fraction <= fraction), **options)


@pytest.mark.parallel([1, 2])
def test_loads_that_do_no_work_are_refused():
    with pytest.raises(fo.InputError, match="nothing to optimize.*act only on what is held"):
        fo.Optimizer(stiffest(beam([fo.Force("wall", (1, 1))])))
    with pytest.raises(fo.InputError, match="its loads are zero"):
        fo.Optimizer(stiffest(beam([fo.Gravity((0, -1))], density=0)))
    rolling = fo.Structure(square(), [fo.Roller("left"), fo.Roller("bottom")], [fo.Pressure("left", 1.0)])
    with pytest.raises(fo.InputError, match="what is held"):
        fo.Optimizer(stiffest(rolling))
    part = beam({"idle": [fo.Force("tip", (0, 0))], "busy": [fo.Force("tip", (0, 1))]})
    assert fo.Optimizer(stiffest(part))
    with pytest.raises(fo.InputError, match="compliance of idle is 0"):
        fo.Optimizer(fo.Problem(part.minimize(part.case("idle").compliance)))


def test_evaluating_such_a_load_gives_a_warning():
    part = beam([fo.Force("wall", (1, 1))])
    with pytest.warns(UserWarning, match="compliance is 0 for every design.*only on what is held"):
        assert fo.evaluate(part.minimize(part.compliance), lambda x: -1.0).cost == pytest.approx(0, abs=1e-20)


@pytest.mark.parallel([1, 2])
def test_a_material_that_cannot_be_is_refused():
    mesh = beam_mesh(0.1)
    values = np.ones(mesh.cell_set.size)
    values[:1] = -1 if mesh.comm.rank == mesh.comm.size - 1 else 1
    for name in ("young", "thickness", "density"):
        with pytest.raises(fo.InputError, match=f"{name} in every cell must be .* not -1"):
            beam(mesh=mesh, **{name: values})
    weightless = beam(mesh=mesh, density=0)
    with pytest.raises(fo.InputError, match="a frequency needs mass"):
        weightless.natural_frequency(2)
    with pytest.raises(fo.InputError, match="the mass is 0"):
        fo.Optimizer(fo.Problem(weightless.minimize(weightless.mass, weightless.compliance <= 100)))


@pytest.mark.parallel([1, 2])
def test_regions_that_rule_out_a_limit_are_refused():
    def left(x):
        return x[0] < 1.5

    part = beam()
    with pytest.raises(fo.InputError, match=r"fraction <= 0.2 cannot be met: the solid region.* 3\.\d+ times"):
        fo.Optimizer(stiffest(part, 0.2, solid=left))
    with pytest.raises(fo.InputError, match="the void region leaves room for 0.[56]"):
        fo.Optimizer(fo.Problem(part.minimize(part.compliance, 2 * part.volume == 2), void=left))
    with pytest.raises(fo.InputError, match="constraint 1 cannot be met"):
        fo.Optimizer(fo.Problem(fo.Compliance(part.mesh, "wall", [("tip", (0, -1))], 1.0), solid=left))
    assert fo.Optimizer(stiffest(part, 0.76, solid=left))


@pytest.mark.parametrize(("scale", "shift"), [(1e-3, 0), (25.4, 0), (1, 5)])
def test_a_start_that_misses_the_mesh_is_refused(scale, shift):
    start = fo.optimize(stiffest(beam()), max_iterations=0, fitted=False, progress=False).design
    mesh = fo.polygon_mesh(scale * np.array(SQUARE) + shift, SIDES, scale / 5)
    part = fo.Structure(mesh, [fo.Clamp("left")], [fo.Force("right", (0, -1))])
    with pytest.raises(fo.InputError, match=r"the start's mesh spans \(0, 0\) to \(2, 1\).*units"):
        fo.Optimizer(stiffest(part, start=start))


def test_a_limit_that_the_solid_misses_a_hundredfold_gets_a_hint():
    part = beam()
    with pytest.warns(UserWarning, match="misses the limit compliance <= 0.01 by a factor of .* same units"):
        next(iter(fo.Optimizer(fo.Problem(part.minimize(part.volume, part.compliance <= 0.01)))))


def test_a_mesh_that_moves_after_its_part_is_refused():
    part = beam()
    part.mesh.coordinates.dat.data[:] *= 10
    with pytest.raises(fo.InputError, match="coordinates have changed"):
        fo.evaluate(part.minimize(part.compliance), lambda x: -1.0)


def test_the_best_design_is_one_of_the_present_load():
    load = fd.Constant((0, -1))
    loop = fo.Optimizer(
        fo.Problem(fo.Compliance(beam_mesh(0.1), "wall", [("tip", load)], fo.AtMost(1.9))), max_iterations=4
    )
    for record in loop:
        if record.iteration == 1:
            load.assign((0, -30))
    assert loop.best.cost > 100 * loop.history[1].cost
