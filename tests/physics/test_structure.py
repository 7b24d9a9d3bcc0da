"""Parts against closed formulas, and decks against the same."""

import re

import firedrake as fd
import numpy as np
import pytest
import trimesh
from decks import NU, RHO, Block, E, step, written
from mpi4py import MPI
from support import SIDES, SQUARE, history, shell

import firedrake_formopt as fo

ALU = {"young": E, "poisson": NU, "density": RHO}
ROLLERS = [fo.Roller("left"), fo.Roller("bottom")]


def turned(angle):
    return np.array([(np.cos(angle), np.sin(angle)), (-np.sin(angle), np.cos(angle))])


def plate(angle=0.0, size=1.0):
    """8 x 2, with the rows of `turned` as its axes."""
    return fo.polygon_mesh(np.array(SQUARE) * (8, 2) @ turned(angle), SIDES, size)


def measured(part, *quantities, phi=lambda x: -1.0):
    return fo.evaluate(part.minimize(part.volume, *(q <= 1 for q in quantities)), phi, cut_cells=True).values


@pytest.mark.parallel([1, 2])
def test_uniform_stress_on_slanted_rollers_from_each_kind_of_load():
    along, across = turned(0.5)
    loads = {
        "force": [fo.Force("right", 12 * along)],
        "traction": [fo.Traction("right", 2 * along)],
        "both ways": [fo.Pressure("right", -2), fo.Pressure("top", 2)],
    }
    for plane, modulus, mises in (("stress", E, 2), ("strain", E / (1 - NU**2), 2 * (1 - NU + NU**2) ** 0.5)):
        part = fo.Structure(plate(0.5), ROLLERS, loads, thickness=3, plane=plane, **ALU)
        force, traction, both = map(part.case, part.cases)
        work = 4 * 48 / modulus
        shear = 4 * 48 * 2 * (1 + NU) / E
        asked = (force.compliance, traction.compliance, part.compliance, force.displacement("right", along))
        assert measured(part, *asked, force.stress, part.stress, part.mass, 2 * part.fraction + 1) == pytest.approx(
            [work, work, 2 * work + shear, 16 / modulus, mises, 12**0.5, 48 * RHO, 3], rel=1e-9
        )
    assert f"force: resultant force ({12 * along[0]:.6g}, {12 * along[1]:.6g})" in str(part)


def test_a_curved_roller_holds_the_normal_and_lets_the_part_turn():
    angles = np.linspace(0, 2 * np.pi, 64, endpoint=False)
    circle = np.column_stack([np.cos(angles), np.sin(angles)])
    mesh = fo.polygon_mesh(2 * circle, {"rim": range(1, 65)}, 0.12, holes=[circle])
    pressure = [fo.Pressure(lambda x: x[0] ** 2 + x[1] ** 2 < 1.1, 5)]
    with pytest.raises(fo.InputError, match=r"free: rotation about z through \(0, 0\)\."):
        fo.Structure(mesh, [fo.Roller("rim")], pressure)
    part = fo.Structure(mesh, [fo.Roller("rim"), fo.Roller(fo.point((2, 0)), (0, 1))], pressure, **ALU)
    # Lamé's u = A (r − 4/r), with σ_r = E A ((1 + ν) + 4 (1 − ν)/r²)/(1 − ν²).
    bore = 3 * 5 * (1 - NU**2) / (E * (1 + NU + 4 * (1 - NU)))
    assert measured(part, part.compliance) == pytest.approx([2 * np.pi * 5 * bore], rel=0.01)
    pin = fo.point((-2, 0))
    part = fo.Structure(
        mesh, [fo.Roller("rim"), fo.Spring(pin, 1e-2, (0, 1))], [fo.Force(fo.point((2, 0)), (0, 1))], **ALU
    )
    assert measured(part, part.compliance, part.displacement(pin, (0, 1))) == pytest.approx([100, -100], rel=1e-4)


@pytest.mark.parametrize("degree", [1, 2])
def test_a_force_has_its_total_and_its_centre_on_any_place(degree):
    mesh = fo.box_mesh((3, 2, 1), 0.5)
    places = {
        (3, 1, 0.5): "xmax",
        (3, 1, 1): lambda x: (x[0] > 2.9) & (x[2] > 0.9),
        (1.5, 1, 0.5): fo.point((1.4, 1.1, 0.6)),
        (2, 1, 1): [fo.point((1, 0, 1)), fo.point((3, 2, 1))],
    }
    loads = {centre: [fo.Force(where, (0, 0, 6))] for centre, where in places.items()}
    part = fo.Structure(
        mesh, [fo.Clamp("xmin")], loads | {(1.5, 1, 0): [fo.Gravity((0, 0, 0.5))]}, density=2, degree=degree
    )
    for x, y, z in part.cases:
        assert f"{x, y, z}: resultant force (0, 0, 6), moment about the origin ({6 * y:g}, {-6 * x:g}, 0)" in str(part)


def test_gravity_acts_on_the_material_and_a_spring_carries_it():
    supports = [fo.Roller(["top", "bottom"]), fo.Spring("left", 5, (1, 0))]
    part = fo.Structure(plate(), supports, [fo.Gravity((10, 0))], young=E, density=2, thickness=3)
    weight = 10 * 2 * 3 * 2 * 2.5
    assert measured(part, part.displacement("left", (1, 0)), phi=lambda x: x[0] - 2.5) == pytest.approx([weight / 5])


def test_quadratic_elements_bend_exactly():
    mesh = plate()
    couple = fo.Traction("right", (3 * (fd.SpatialCoordinate(mesh)[1] - 1), 0))
    supports = [fo.Roller("left"), fo.Spring(fo.point((0, 0)), 7, (0, 1))]
    work = 9 * 8 * 2 / 3 / E
    loads = {"couple": [couple], "spring": [fo.Force(fo.point((0, 0)), (0, 1))]}
    part = fo.Structure(mesh, supports, loads, degree=2, **ALU)
    found = measured(part, part.case("couple").compliance, part.case("couple").stress, part.case("spring").compliance)
    assert found == pytest.approx([work, 3, 1 / 7], rel=1e-7)


def test_singular_cells_are_left_out_of_the_peak_and_reported():
    """A point force, the ends of a clamp and the end of a roller within a face are singular; a whole roller is not."""
    mesh = plate(size=0.25)
    tip = fo.point((8, 1))
    pad = fo.Roller(lambda x: (x[1] < 1e-9) & (x[0] < 2.01))
    for supports, load, near in [
        (ROLLERS, fo.Force("right", (1, 0)), None),
        ([fo.Roller("left"), fo.Roller(fo.point((4, 0)))], fo.Force(tip, (1, 0)), (8, 1)),
        ([fo.Clamp("left")], fo.Force("right", (1, 0)), (0, 1)),
        ([fo.Roller("left"), pad], fo.Force("right", (0, -1)), (2, 0)),
    ]:
        part = fo.Structure(mesh, supports, [load], **ALU)
        optimizer = fo.Optimizer(fo.Problem(model := part.minimize(part.stress)), max_iterations=0)
        (record,) = optimizer
        counted, _, singular = model.closing_text(optimizer.phi, optimizer.states).partition("; in the singular cells")
        assert f"peak stress {record.cost:.6g} at" in counted and bool(singular) == bool(near)
        if near:
            value, x, y = map(float, re.findall(r"[\d.]+", singular))
            assert value > record.cost and abs(x - near[0]) < 0.3 and abs(y - near[1]) < (0.3 if near[0] else 1)


@pytest.mark.parallel([1, 2])
def test_the_frequencies_of_a_bar_between_slanted_rollers():
    """A quarter and three quarters of a wave, in the material alone."""
    part = fo.Structure(plate(0.5, 0.25), [fo.Roller(["left", "top", "bottom"])], young=E, poisson=0, density=RHO)
    speed = (E / RHO) ** 0.5
    along = turned(0.5)[0]
    found = measured(part, part.frequency, part.natural_frequency(2))
    assert found == pytest.approx([speed / 32, 3 * speed / 32], rel=2e-3)
    assert measured(part, part.frequency, phi=lambda x: along @ x - 5) == pytest.approx([speed / 20], rel=2e-3)


@pytest.mark.parametrize(
    ("supports", "motions"),
    [
        ([fo.Roller("zmin")], r"translation along x; translation along y; rotation about z through"),
        ([fo.Clamp([fo.point((0, 0, 1)), fo.point((0, 2, 1))])], r"rotation about y through \(0, 1, 1\)\."),
        ([fo.Roller("xmin"), fo.Roller("xmin", (0, 1, 1))], r"translation along \(0, 0.7071, -0.7071\)\."),
    ],
)
def test_free_motions_are_named(supports, motions):
    with pytest.raises(fo.InputError, match=f"are free: {motions}"):
        fo.Structure(fo.box_mesh((3, 2, 1), 1), supports, [fo.Force("xmax", (1, 0, 0))])


def test_mistakes_are_explained():
    mesh = plate()
    pull = [fo.Force("right", (1, 0))]
    part, other = (fo.Structure(mesh, ROLLERS, {"a": pull, "b": pull}) for _ in range(2))
    for mistake, cause in [
        (lambda: part.mass, "needs the material's density"),
        (lambda: part.case("c"), r"no load case 'c'.*\['a', 'b'\]"),
        (lambda: part.displacement("right", (1, 0)), "several load cases"),
        (lambda: part.minimize(part.volume, other.stress <= 1), "stress belongs to another part"),
        (lambda: part.minimize(part.volume, 0.3), "a limit is written as"),
        (lambda: 0.1 <= part.fraction <= 0.3, "separately"),
        (lambda: fo.Structure(mesh, ROLLERS, [fo.Force("right", (1, 0, 0))]), "vector of 2"),
        (lambda: fo.Structure(mesh, ROLLERS, [fo.Force((8.0, 1.0), (1, 0))]), "write fo.point"),
        (lambda: fo.Structure(mesh, ROLLERS, [fo.Force(fo.point((80, 10)), (1, 0))]), "Are the units the same"),
        (lambda: fo.Structure(mesh, ROLLERS, [fo.Force(lambda x: x[0] > 9, (1, 0))]), "has no node"),
        (lambda: fo.Structure(mesh, ROLLERS, [fo.Pressure(fo.point((8, 0)), 1)]), "needs facets"),
        (lambda: fo.Structure(mesh, [fo.Roller(fo.point((8, 0)))], pull), "Give the direction"),
        (lambda: fo.Structure(mesh, ROLLERS, [("right", (1, 0))]), "loads must be a list"),
        (lambda: fo.Structure(mesh, ROLLERS, pull, plane="shell"), "plane must be"),
    ]:
        with pytest.raises(fo.InputError, match=cause):
            mistake()


@pytest.mark.parametrize("support", [fo.Clamp("left"), fo.Roller(["left", "bottom"])])
def test_the_derivatives_pass_the_check(support):
    part = fo.Structure(plate(0.5, 0.4), [support], [fo.Force(fo.point((6, 5.5)), (1, -1))], **ALU)
    model = part.minimize(part.compliance, part.stress <= 9)
    report = fo.check_derivative(model, fo.holes([(3, 2.8)], 0.6), cut_cells=True)
    assert report.passed and "not compared with pyadjoint" not in str(report)


@pytest.mark.parallel([1, 2])
def test_decks_in_uniform_stress(shared_path):
    for kind, degree in (("C3D6", None), ("C3D20", 1), ("CPS8", None), ("S4", 2), ("CPE3", None)):
        block = Block(kind, wobble=0)
        steps = step(f"*CLOAD\n{block.pull(4)}") + step("*CLOAD, OP=NEW\n*DSLOAD\nSY, P, 3\n")
        if MPI.COMM_WORLD.rank == 0:
            written(shared_path, block.model() + block.rollers() + steps)
        part = fo.load_deck(shared_path / "part.inp", degree=degree)
        energy = block.volume / E * (1 - NU**2 if kind == "CPE3" else 1)
        assert (part.cases, part.degree) == (["Step-1", "Step-2"], degree or 1 + (kind in ("C3D6", "CPS8")))
        found = measured(part, *(part.case(name).compliance for name in part.cases), part.volume)
        assert found == pytest.approx([16 * energy, 9 * energy, block.volume], rel=1e-9)


@pytest.mark.parallel([1, 2])
def test_a_rigid_body_and_supports_that_change_with_the_step(shared_path):
    """With ν = 0, a rigid end leaves a bar's stress uniform."""
    text = Block("C3D4").model().replace(f", {NU}\n", ", 0\n") + "*NODE\n1000, 50, 10, 5\n1002, 0, 0, 0\n"
    text += "*RIGID BODY, NSET=X1, REF NODE=1000, ROT NODE=1002\n" + step("*BOUNDARY\nX0, 1, 3\n*CLOAD\n1000, 1, 800\n")
    text += step("*CLOAD, OP=NEW\n1000, 2, 10\n") + step("*CLOAD, OP=NEW\nTIP, 2, 10\n1002, 3, 200\n1002, 1, 50\n")
    text += step("*BOUNDARY, OP=NEW\n1000, 1, 3\n1002, 1, 3\n*CLOAD, OP=NEW\n*DLOAD\nEALL, GRAV, 1e9, -1, 0, 0\n")
    if MPI.COMM_WORLD.rank == 0:
        written(shared_path, text)
    part = fo.load_deck(shared_path / "part.inp")
    pulled, bent, moved, hung = measured(part, *(part.case(name).compliance for name in part.cases))
    assert pulled == pytest.approx(16 * 6000 / E, rel=1e-9) and moved == pytest.approx(bent, rel=1e-9)
    assert hung == pytest.approx((1e9 * RHO) ** 2 * 200 * 30**3 / (3 * E), rel=0.03)


def test_a_decks_sets_serve_models_and_problems(tmp_path):
    block = Block("CPS4", (6, 4), wobble=0)
    sets = "*ELSET, ELSET=Near, GENERATE\n1, 8\n*ELSET, ELSET=Far, GENERATE\n9, 24\n"
    mesh = fo.load_mesh(written(tmp_path, block.mesh() + sets))
    space = fd.FunctionSpace(mesh, "CG", 1)
    assert mesh.coordinates.dat.data_ro[fd.DirichletBC(space, 0, fo.boundary(mesh, "tip")).nodes].tolist() == [[30, 20]]
    supports = [fo.Roller("X0"), fo.Roller("TIP", (0, 1))]
    part = fo.Structure(mesh, supports, [fo.Force("SX", (20, 0))], young={"near": 1, "FAR": 4}, poisson=0)
    assert measured(part, part.compliance) == pytest.approx([200 + 400 / 4])
    model = part.minimize(part.compliance)
    x = mesh.coordinates.dat.data_ro[:, 0]
    with pytest.warns(UserWarning, match="void region covers"):
        phi = fo.Optimizer(fo.Problem(model, lambda x: x[0] - 20, solid="near", void=["far"])).phi.dat.data_ro
    assert ((phi < 0) == (x < 11)).all()
    for regions, cause in (({"solid": "Neat"}, "Did you mean 'Near'"), ({"solid": "near", "void": "EALL"}, "overlap")):
        with pytest.raises(fo.InputError, match=cause):
            fo.Optimizer(fo.Problem(model, **regions))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flag", "figure", "intrusion"), [("--no-finish", "singular cells", 0), ("--finish", "finished", 0.01)]
)
def test_one_command_takes_a_deck_to_an_stl(tmp_path, flag, figure, intrusion):
    """A finished boundary runs along the kept region's own, where φ is zero up to the penalty's accuracy."""
    block = Block("CPS4", (40, 20), (40.0, 20.0))
    sets = "*ELSET, ELSET=Keep, GENERATE\n781, 800\n*BOUNDARY\nX0, 1, 2\n"
    written(tmp_path, block.model() + sets + step("*CLOAD\nTIP, 2, -10\n"))
    arguments = ("part.inp", "--fraction", 0.4, "--solid", "keep", flag)
    done = shell("formopt", "run", *arguments, ranks=2, cwd=tmp_path, timeout=300)
    assert done.returncode == 0, done.stderr
    for said in ("size 40 x 20", "'X0' held along x, y", "resultant force (0, -10)", "E = 70000"):
        assert said in done.stdout.partition("iteration")[0]
    assert figure in done.stdout
    solid = trimesh.load(tmp_path / "runs/part/design.stl")
    design = fo.load_design(tmp_path / "runs/part")
    assert solid.is_watertight and solid.volume == pytest.approx(0.4 * block.volume, rel=2e-3)
    assert (design.phi[design.points[:, 0] > 38.7] < intrusion).all()
    assert history(tmp_path / "runs/part")[0]["constraint"] == pytest.approx(2.5)
