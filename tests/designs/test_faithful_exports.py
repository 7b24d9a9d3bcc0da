"""Exports keep what the input had: its files, its coordinates, thicknesses and sets, and its round bores."""

import re
import shutil

import ezdxf
import judges
import meshio
import numpy as np
import pytest
import trimesh
from decks import Block, listed, step, written
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import Delaunay

import firedrake_formopt as fo
from firedrake_formopt.geometry.arrays import MeshArrays
from firedrake_formopt.geometry.cut import oriented
from firedrake_formopt.geometry.extrusion import extruded_surface

needs_calculix = pytest.mark.skipif(not shutil.which("ccx"), reason="needs CalculiX")
PLATE = Block("CPS4", (6, 4), wobble=0)
LOADED = "*BOUNDARY\nX0, 1, 3\n" + step("*CLOAD\nX1, 1, 5.\n")
DRILLED = {
    2: "Rectangle(1) = {0, 0, 0, 40, 24}; Disk(2) = {27, 12, 0, 5};"
    "BooleanDifference{Surface{1}; Delete;}{Surface{2}; Delete;}",
    3: "Box(1) = {0, 0, 0, 40, 24, 8}; Cylinder(2) = {27, 12, 0, 0, 0, 8, 5};"
    "BooleanDifference{Volume{1}; Delete;}{Volume{2}; Delete;}",
}


def analysed(part, out=None, start=None, **options):
    problem = fo.Problem(part.minimize(part.compliance, part.fraction <= 1), start)
    return fo.optimize(problem, max_iterations=0, out=out, progress=False, **options)


def test_no_export_replaces_a_file_of_the_run(tmp_path):
    mesh = written(tmp_path, PLATE.model(), "mesh.inp")
    deck = written(tmp_path, "*INCLUDE, INPUT=mesh.inp\n" + LOADED)
    design = analysed(fo.load_deck(deck), tmp_path / "run").design
    (tmp_path / "link").symlink_to(tmp_path)
    deck.write_text(deck.read_text() + "** edited since\n")
    moved = mesh.rename(tmp_path / "moved.inp")
    before = deck.read_text(), moved.read_text()
    for target in (deck, moved, tmp_path / "link" / deck.name):
        for export in (design.export, lambda path: fo.export(tmp_path / "run", path)):
            with pytest.raises(fo.InputError, match="what this design was made from"):
                export(target)
    assert (deck.read_text(), moved.read_text()) == before
    for _ in range(2):
        design.export(tmp_path / "result.inp")


@given(st.integers(0, 999))
def test_a_plate_of_many_thicknesses_is_closed_and_has_its_volume(seed):
    random = np.random.default_rng(seed)
    points = random.random((12, 2))
    mesh = oriented(MeshArrays(points, Delaunay(points).simplices.astype(np.int64)))
    thickness = random.choice([1.0, 2.0, 2.5, 7.0], len(mesh.cells))
    surface = trimesh.Trimesh(*extruded_surface(points, mesh.cells, thickness), process=False)
    assert surface.volume == pytest.approx(thickness @ mesh.signed_volumes())
    assert sorted(map(tuple, surface.edges)) == sorted(map(tuple, surface.edges[:, ::-1]))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("fitted", [True, False])
def test_an_stl_has_each_sections_thickness(shared_path, fitted):
    hub = "*ELSET, ELSET=HUB, GENERATE\n1, 8\n*SOLID SECTION, ELSET=HUB, MATERIAL=ALU\n6.\n"
    analysed(fo.load_deck(written(shared_path, PLATE.model() + hub + LOADED)), shared_path / "run", fitted=fitted)
    fo.export(shared_path / "run", shared_path / "part.stl")
    surface = trimesh.load(shared_path / "part.stl")
    assert surface.is_watertight and surface.volume == pytest.approx(200 * 6 + 400 * 2)


def test_a_shell_is_exported_where_its_deck_has_it(tmp_path):
    shell = Block("S4", (6, 4), wobble=0)
    text = re.sub(r"(?m)^(\d+, [\d.]+),( [\d.]+)$", r"\1, 50,\2", shell.model())
    analysed(fo.load_deck(written(tmp_path, text + LOADED)), tmp_path / "run")
    for name in ("a.stl", "a.vtu", "a.msh"):
        fo.export(tmp_path / "run", tmp_path / name)
    fo.export(tmp_path / "run", tmp_path / "a.step", thickness=2)
    solid = np.array([(0, 49, 0), (30, 51, 20)])
    assert trimesh.load(tmp_path / "a.stl").bounds == pytest.approx(solid)
    assert trimesh.load(tmp_path / "a.stl").volume == pytest.approx(1200)
    points = fo.load_mesh(tmp_path / "a.step", 5).coordinates.dat.data_ro
    assert np.array([points.min(axis=0), points.max(axis=0)]) == pytest.approx(solid)
    for mesh in (meshio.read(tmp_path / "a.msh", "gmsh"), shown := meshio.read(tmp_path / "a.vtu")):
        assert (mesh.points[:, 1] == 50).all() and mesh.points[:, 2].max() == pytest.approx(20)
    assert np.abs(shown.point_data["displacement"]).max(axis=0).argsort().tolist() == [1, 2, 0]
    with pytest.warns(UserWarning, match=r"lies at \(0, 50, 0\) \+ x \(1, 0, 0\) \+ y \(0, 0, 1\)"):
        fo.export(tmp_path / "run", tmp_path / "a.inp")


@pytest.mark.parametrize("kind", ["CPS4", "C3D8"])
def test_an_export_keeps_a_decks_sets_or_says_why_not(tmp_path, kind):
    block = Block(kind, (6, 4, 1), wobble=0)
    line = [node for node, x in block.nodes.items() if x[1] == 5 and not x[2:].any()]
    sets = f"*NSET, NSET=Böe\n{listed(line)}*ELSET, ELSET=X1, GENERATE\n1, 4\n"
    part = fo.load_deck(written(tmp_path, block.model() + sets + "*NSET, NSET=ONE\n" + listed(line[:1]) + LOADED))
    design = analysed(part, start=lambda x: 4 - np.hypot(x[0] - 15, x[1] - 20) * 0.9).design
    design.export(tmp_path / "out.inp")
    assert fo.boundary(fo.load_mesh(tmp_path / "out.inp"), "SX")
    text = (tmp_path / "out.inp").read_text()
    nodes = {
        row.split(",")[0]: np.array(row.split(",")[1:], float)
        for row in re.search(r"NALL\n([^*]*)", text)[1].splitlines()
    }

    def members(name):
        return np.array([nodes[n] for n in re.findall(r"\d+", re.search(rf"NSET={name}\n([^*]*)", text)[1])])

    assert members("TIP") == pytest.approx(block.lengths[None])
    assert members("BOE")[:, 1] == pytest.approx(5, abs=2.5) and np.ptp(members("BOE")[:, 0]) == 30
    assert "ELSET=X1\n" in text and "*SURFACE, NAME=SX," in text
    design.export(tmp_path / "out.vtu")
    assert meshio.read(tmp_path / "out.vtu").point_data["set Böe"].sum() == len(members("BOE"))
    with pytest.warns(UserWarning, match="no material at 'GONE'"):
        gone = [node for node, x in block.nodes.items() if tuple(x[:2]) == (15, 20)]
        part = fo.load_deck(written(tmp_path, block.model() + f"*NSET, NSET=GONE\n{listed(gone)}" + LOADED))
        analysed(part, start=lambda x: 6 - np.hypot(x[0] - 15, x[1] - 20)).design.export(tmp_path / "out.inp")


@pytest.mark.filterwarnings("ignore:.*than the geometry")
@pytest.mark.parametrize("dim", [2, 3])
def test_a_bore_of_seven_facets_is_exported_round(tmp_path, dim):
    path = written(tmp_path, 'SetFactory("OpenCASCADE");' + DRILLED[dim], "plate.geo")
    supports = [fo.Clamp(lambda x: x[0] < 1e-9)]
    loads = [fo.Force(lambda x: x[0] > 39.999, np.eye(dim)[1])]
    analysed(fo.Structure(fo.load_mesh(path, 4.5), supports, loads, thickness=8 if dim == 2 else 1), tmp_path / "run")
    fo.export(tmp_path / "run", tmp_path / "a.stl")
    surface = trimesh.load(tmp_path / "a.stl")
    assert surface.is_watertight and surface.volume == pytest.approx(8 * (960 - 25 * np.pi), rel=2e-4)
    assert np.linalg.norm(surface.vertices[surface.edges].mean(axis=1)[:, :2] - (27, 12), axis=1).min() > 4.99
    if dim == 2:
        for name in ("a.dxf", "a.step", "a.svg"):
            fo.export(tmp_path / "run", tmp_path / name)
        (circle,) = ezdxf.readfile(tmp_path / "a.dxf").query("CIRCLE ARC")
        assert (*circle.dxf.center, circle.dxf.radius) == pytest.approx((27, 12, 0, 5), abs=1e-9)
        assert judges.step_contents(tmp_path / "a.step")[0] == pytest.approx(960 - 25 * np.pi, rel=1e-8)
        assert (tmp_path / "a.svg").read_text().count(" L") > 70


def test_a_part_too_small_for_step_is_refused(tmp_path):
    mesh = fo.polygon_mesh(1e-6 * np.array([(0, 0), (8, 0), (8, 4), (0, 4)]), {"wall": [4], "tip": [2]}, 1e-6)
    design = analysed(fo.Structure(mesh, [fo.Clamp("wall")], [fo.Force("tip", (0, 1))]), fitted=False).design
    with pytest.raises(fo.InputError, match="too small for STEP"):
        design.export(tmp_path / "a.step")


@needs_calculix
@pytest.mark.parametrize(("plane", "thickness"), [("stress", 1), ("stress", 2000), ("strain", 2000)])
def test_calculix_agrees_after_large_motions_of_springs_at_any_thickness(tmp_path, plane, thickness):
    mesh = fo.polygon_mesh([(0, 0), (80, 0), (80, 40), (0, 40)], {"wall": [4], "tip": [2], "top": [3]}, 8)
    supports = [fo.Spring("wall", 1e4 * thickness), fo.Spring("top", 3e3 * thickness, (1, 2))]
    loads = {
        name: [fo.Force("tip", thickness * np.array(force))] for name, force in {"a": (0, -900), "b": (700, 0)}.items()
    }
    part = fo.Structure(mesh, supports, loads, young=7e4, density=2.7e-9, plane=plane, thickness=thickness)
    problem = fo.Problem(part.minimize(part.compliance, part.natural_frequency(4) >= 1))
    result = fo.optimize(problem, max_iterations=0, progress=False)
    result.design.export(tmp_path / "part.inp")
    works, _, frequencies = judges.calculix(tmp_path / "part.inp")
    assert works == pytest.approx([result.fitted[f"compliance of {name}"] for name in loads], rel=2e-3)
    ours = [result.fitted[name] for name in ("frequency", "frequency 2", "frequency 3", "frequency 4")]
    assert frequencies[:4] == pytest.approx(ours, rel=2e-3)
