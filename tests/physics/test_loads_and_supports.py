"""Remote loads, bearings, pins, moving supports, masses, rotation, heat and orthotropy, against closed formulas."""

import firedrake as fd
import numpy as np
import pytest
from parts import ALPHA, ALU, NU, RHO, E, circle, measured, plate, within
from scipy.optimize import brentq

import firedrake_formopt as fo

ROLLERS = [fo.Roller("left"), fo.Roller("bottom")]


def quarter_ring(size=0.08):
    """From the radius 1 to 2, with rollers on its cut faces."""
    angles = np.linspace(0, np.pi / 2, 49)
    arc = np.column_stack([np.cos(angles), np.sin(angles)])
    return fo.polygon_mesh(np.concatenate([2 * arc, arc[::-1]]), {"cuts": [49, 98]}, size), [fo.Roller("cuts")]


def test_a_remote_force_and_a_moment_have_their_resultants_on_any_place():
    mesh = fo.box_mesh((3, 2, 1), 0.5)
    places = ["xmax", ["xmax", "zmax"], [fo.point((3, 0, 0)), fo.point((3, 2, 0)), fo.point((1, 1, 1))]]
    for degree, where in zip((1, 2, 1), places, strict=True):
        loads = {"force": [fo.Force(where, (0, 0, 6), at=(5, -1, 7))], "moment": [fo.Moment(where, (1, 2, 3))]}
        text = str(fo.Structure(mesh, [fo.Clamp("xmin")], loads, degree=degree))
        assert "force: resultant force (0, 0, 6), moment about the origin (-6, -30, 0)" in text
        assert "moment: resultant force (0, 0, 0), moment about the origin (1, 2, 3)" in text


@pytest.mark.parallel([1, 2])
def test_a_moment_bends_exactly_and_only_a_rigid_place_stiffens():
    supports = [fo.Roller("left"), fo.Roller(fo.point((0, 0)), (0, 1))]
    loads = {"moment": [fo.Moment("right", 2)], "lever": [fo.Force("right", (-1, 0), at=(20, 3))]}
    part = fo.Structure(plate(), supports, loads, degree=2, **ALU)
    bending = 2**2 * 8 / (E * 2**3 / 12)
    found = measured(part, part.case("moment").compliance, part.case("lever").compliance, part.case("moment").stress)
    assert found == pytest.approx([bending, bending + 8 / (2 * E), 3], rel=1e-8)
    loads["lever"] = [fo.Force("right", (-1, 0), at=(20, 3), rigid=True)]
    part = fo.Structure(plate(), supports, loads, degree=2, **ALU)
    assert 0.99 * bending < measured(part, part.case("moment").compliance)[0] < 0.9999 * bending


def test_a_bearing_presses_with_the_cosine_on_half_of_its_bore():
    mesh = fo.polygon_mesh(circle(2), {"rim": range(1, 49)}, 0.15, holes=[circle(1)])
    normal = fd.FacetNormal(mesh)
    pressure = 2 * 5 / np.pi * fd.max_value(-(0.6 * normal[0] + 0.8 * normal[1]), 0)
    loads = {"bearing": [fo.Bearing(within(1), (3, 4))], "formula": [fo.Pressure(within(1), pressure)]}
    part = fo.Structure(mesh, [fo.Clamp("rim")], loads, **ALU)
    bearing, formula = measured(part, *(part.case(name).compliance for name in loads))
    assert bearing == pytest.approx(formula, rel=3e-3)
    assert "bearing: resultant force (3, 4)" in str(part)


@pytest.mark.parallel([1, 2])
def test_a_lever_turns_about_its_pin():
    mesh = fo.polygon_mesh([(0, 0), (9, 0), (9, 2), (0, 2)], {"end": [2]}, 0.2, holes=[circle(0.5, (3, 1), 20)])
    pin = fo.Pin(within(0.5, (3, 1)))
    push = [fo.Force(fo.point((0, 0)), (0, 2))]
    with pytest.raises(fo.InputError, match=r"free: rotation about z through \(3, 1\)"):
        fo.Structure(mesh, [pin], push)
    part = fo.Structure(mesh, [pin, fo.Spring("end", 1e-3, (0, 1))], push, **ALU)
    assert measured(part, part.displacement("end", (0, 1))) == pytest.approx([-1e3], rel=1e-5)


@pytest.mark.parallel([1, 2])
def test_a_moving_support_stretches_a_bar_along_any_direction():
    along = np.array([0.8, 0.6])
    corners = np.array([(0, 0), (8, 0), (8, 2), (0, 2)]) @ [along, (-0.6, 0.8)]
    slanted = fo.polygon_mesh(corners, {"bottom": [1], "right": [2], "top": [3], "left": [4]}, 0.5)
    for mesh, direction in ((plate(), (1, 0)), (slanted, along)):
        part = fo.Structure(mesh, [*ROLLERS, fo.Displacement("right", 0.04, direction)], **ALU)
        stress = E * 0.04 / 8
        found = measured(part, part.stress, part.displacement("top", direction), part.compliance)
        assert found == pytest.approx([stress, 0.02, -16 * stress**2 / E], rel=1e-8)


def test_a_remote_mass_has_weight_and_inertia_and_no_stiffness():
    """At the end of a lever on a massless cantilever."""
    length = 40
    lever = 10
    mass = 3e-3
    motor = fo.Mass("right", mass, at=(length + lever, 0.5))
    material = {"young": E, "poisson": 0, "density": 1e-10, "degree": 2}
    part = fo.Structure(plate(length, 1), [fo.Clamp("left")], [fo.Gravity((0, -10))], masses=[motor], **material)
    flexibility = ((length + lever) ** 3 - lever**3) / (3 * E / 12)
    frequency = (mass * flexibility) ** -0.5 / (2 * np.pi)
    found = measured(part, part.compliance, part.frequency, part.mass)
    assert found == pytest.approx([(10 * mass) ** 2 * flexibility, frequency, 40e-10], rel=1e-3)


@pytest.mark.parallel([1, 2])
def test_a_mass_on_the_end_of_a_bar():
    """With the bar's own mass, k L tan(k L) = 1."""
    part = fo.Structure(
        plate(), [fo.Roller(["left", "top", "bottom"])], masses=[fo.Mass("right", 16 * RHO)], **ALU | {"poisson": 0}
    )
    root = brentq(lambda z: z * np.tan(z) - 1, 0, 1.5)
    assert measured(part, part.frequency) == pytest.approx([root / 8 * (E / RHO) ** 0.5 / (2 * np.pi)], rel=1e-3)


@pytest.mark.parallel([1, 2])
def test_a_beam_without_supports_has_its_elastic_frequencies():
    part = fo.Structure(plate(60, 1), [], degree=2, **ALU)
    expected = np.array([4.730041, 7.853205]) ** 2 / 60**2 * (E / RHO / 12) ** 0.5 / (2 * np.pi)
    assert measured(part, part.frequency, part.natural_frequency(2)) == pytest.approx(expected, rel=4e-3)
    assert "3 rigid motion(s)" in str(part)


def test_a_thick_ring_that_spins():
    """Its bore has σ_θ = ρ ω² ((3 + ν) b² + (1 − ν) a²) / 4, and u = a σ_θ / E."""
    part = fo.Structure(*quarter_ring(), [fo.Rotation((0, 0, 1), (0, 0), 500)], degree=2, **ALU)
    hoop = RHO * 500**2 * (4 * (3 + NU) + 1 - NU) / 4
    assert measured(part, part.displacement(fo.point((1, 0)), (1, 0))) == pytest.approx([hoop / E], rel=1e-3)


def test_a_thick_ring_that_is_heated():
    """Its bore grows with the mean temperature, and has σ_θ = E α (mean − T)."""
    mesh, supports = quarter_ring()
    x = fd.SpatialCoordinate(mesh)
    heat = fo.Temperature(100 * fd.ln(2 / fd.sqrt(fd.dot(x, x))) / np.log(2))
    part = fo.Structure(mesh, supports, [heat], degree=2, expansion=ALPHA, **ALU)
    mean = 100 * (1 / (2 * np.log(2)) - 1 / 3)
    assert measured(part, part.displacement(fo.point((1, 0)), (1, 0))) == pytest.approx([ALPHA * mean], rel=2e-3)


@pytest.mark.parametrize(("plane", "mises"), [("stress", 1), ("strain", 1 / (1 - NU))])
def test_a_heated_bar_between_walls(plane, mises):
    supports = [*ROLLERS, fo.Roller("right")]
    part = fo.Structure(plate(), supports, [fo.Temperature(50)], expansion=ALPHA, plane=plane, **ALU)
    stress = mises * E * ALPHA * 50
    energy = 16 * stress * ALPHA * 50 * (1 if plane == "stress" else 2)
    assert measured(part, part.stress, part.compliance) == pytest.approx([stress, energy], rel=1e-8)


def test_an_orthotropic_bar_that_is_pulled_off_its_axes():
    c = np.cos(0.4)
    s = np.sin(0.4)
    wood = fo.Orthotropic((12e3, 900, 500), (0.4, 0.45, 0.5), (700, 650, 40), axes=[(c, s)], expansion=(1e-6, 3e-5, 0))
    supports = [fo.Clamp(fo.point((0, 0))), fo.Roller(fo.point((8, 0)), (0, 1))]
    loads = {"pull": [fo.Pressure(["left", "right"], -3)], "heat": [fo.Temperature(10)]}
    part = fo.Structure(plate(), supports, loads, young=wood)
    flexibility = c**4 / 12e3 + s**4 / 900 + c**2 * s**2 * (1 / 700 - 2 * 0.4 / 12e3)
    growth = part.case("heat").displacement(fo.point((8, 0)), (1, 0))
    found = measured(part, part.case("pull").compliance, part.case("pull").stress, growth)
    assert found == pytest.approx([16 * 9 * flexibility, 3, 80 * (1e-6 * c**2 + 3e-5 * s**2)], rel=1e-8)


def test_around_keeps_a_wall_of_material():
    mesh = plate(size=0.2)
    part = fo.Structure(mesh, ROLLERS, [fo.Force("right", (1, 0))])
    problem = fo.Problem(
        part.minimize(part.compliance), solid=fo.around("top", 0.7), void=[fo.around(fo.point((4, 0)), 1)]
    )
    x, y = np.random.default_rng(0).uniform((0, 0), (8, 2), (500, 2)).T
    assert np.array_equal(problem.solid(np.array([x, y])), y > 1.3)
    regions = fo.Optimizer(problem).given_regions
    points = mesh.coordinates.dat.data_ro
    assert np.array_equal(regions["void"], np.linalg.norm(points - (4, 0), axis=1) < 1 + 1e-9)


def test_mistakes_are_explained():
    mesh = plate()
    pull = [fo.Force("right", (1, 0))]
    spin = fo.Rotation((0, 0, 1), (0, 0), 1)
    for supports, loads, more, cause in [
        (ROLLERS, [fo.Moment(fo.point((8, 0)), 1)], {}, "cannot take the moment"),
        (ROLLERS, [fo.Moment("right", (0, 0, 1))], {}, "in 2D, a Moment's total must be a finite number"),
        (ROLLERS, [fo.Bearing("right", (1, 0))], {}, "needs one round bore"),
        ([fo.Pin(["left", "top"])], pull, {}, "needs one round bore"),
        ([*ROLLERS, fo.Displacement("right", 0.1)], [], {}, "without a direction"),
        ([*ROLLERS, fo.Displacement("right", (0.1, 0.1))], [], {}, r"the node at \(8, 0\) different displacements"),
        (ROLLERS, [fo.Temperature(5)], {}, "give expansion="),
        (ROLLERS, [spin], {}, "Rotation needs the material's density"),
        (ROLLERS, [spin, spin], ALU, "only one Rotation"),
        (ROLLERS, [fo.Rotation((1, 0, 1), (0, 0), 1)], ALU, "no other axis"),
        (ROLLERS, pull, {"masses": [fo.Mass("right", -1)]}, "above 0"),
        (ROLLERS, pull, {"masses": [("right", 1)]}, "masses must be a list"),
        (ROLLERS, pull, {"young": fo.Orthotropic((1, 9, 1), (0.9, 0, 0), (1, 1, 1))}, "not stable"),
        ([], pull, {}, "not fully supported"),
    ]:
        with pytest.raises(fo.InputError, match=cause):
            fo.Structure(mesh, supports, loads, **more)
