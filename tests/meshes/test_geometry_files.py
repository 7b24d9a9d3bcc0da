""".geo scripts and CAD files."""

import math
from dataclasses import replace

import gmsh
import pytest
from mesh_support import GROUPS, MEASURES, STRIP, measures, saved, session, written
from support import square

import firedrake_formopt as fo
from firedrake_formopt.meshes.files import read_arrays

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
OCC = 'SetFactory("OpenCASCADE");\n'
CUBE = "Box(1) = {0, 0, 0, 1, 1, 1};\n"


def exported(path, shapes):
    with session():
        gmsh.open(str(written(path.with_name("shapes.geo"), f"{OCC}{shapes}\n")))
        gmsh.write(str(path.with_suffix(path.suffix.lower())))
    return path.with_suffix(path.suffix.lower()).rename(path)


@pytest.mark.parametrize(
    "more",
    [
        'Physical Surface("left") = {1}; Physical Curve("wall") = {4}; Mesh.ScalingFactor = 0.01;',
        "Physical Surface(1) = {1}; Physical Curve(1) = {4}; Mesh.SaveAll = 1; Mesh.MeshSizeFactor = 0.5;",
        GROUPS + 'Field[1] = MathEval; Field[1].F = "0.1 + 0.1 * x"; Background Field = 1;',
    ],
)
def test_a_script_gives_the_mesh_that_gmsh_saves(tmp_path, more):
    theirs = read_arrays(saved(tmp_path / "a.msh", f"{STRIP}{more}\n", MshFileVersion=4.1))
    ours = read_arrays(tmp_path / "a.geo")
    assert len(ours.cells) == len(theirs.cells) and measures(ours) == pytest.approx(measures(theirs))


def test_mesh_size_overrules_every_size_of_a_script(tmp_path):
    sizes = """Transfinite Curve{1:4} = 3; Transfinite Surface{1}; Mesh.MeshSizeFactor = 3; Mesh.ScalingFactor = 10;
    Field[1] = MathEval; Field[1].F = "0.3"; Background Field = 1; Mesh 2; RefineMesh;"""
    plain = read_arrays(written(tmp_path / "plain.geo", STRIP + GROUPS), 0.1)
    mesh = read_arrays(written(tmp_path / "sized.geo", STRIP + GROUPS + sizes), 1)
    assert len(mesh.cells) == len(plain.cells) and measures(mesh)["dx left"] == pytest.approx(100)


def test_mesh_size_overrules_layers(tmp_path):
    layered = read_arrays(written(tmp_path / "a.geo", STRIP + "Extrude {0, 0, 2} {Surface{1}; Layers{1};}"), 0.3)
    assert len(set(layered.points[:, 2])) > 6 and measures(layered)["volume"] == pytest.approx(2)


def test_a_script_keeps_its_own_mesh_and_neither_saves_nor_exits(tmp_path):
    coarse = read_arrays(saved(tmp_path / "mine.msh", MshFileVersion=2.2))
    before = (tmp_path / "mine.msh").read_bytes()
    written(
        tmp_path / "end.inc", 'Mesh 2; RefineMesh; // Exit; that\'s all\nSave\n "mine.msh"; If (1) Exit; EndIf\nno!'
    )
    mesh = read_arrays(written(tmp_path / "a.geo", f'{STRIP}{GROUPS}Include "end.inc";\nMesh.ScalingFactor = 2;'))
    assert len(mesh.cells) == 4 * len(coarse.cells) and measures(mesh) == pytest.approx(MEASURES)
    assert (tmp_path / "mine.msh").read_bytes() == before


def test_included_files_may_be_anywhere_and_in_any_encoding(tmp_path):
    written(tmp_path / "lib/shape.geo", f"// größe\n{STRIP}".replace("\n", "\r").replace(" ", "\xa0"), "utf-16")
    written(tmp_path / "lib/groups.geo", f"// größe\n{GROUPS}", "cp1252")
    written(
        tmp_path / "lib/both.geo", f'Merge "{tmp_path}/lib/shape.geo";\nInclude Sprintf("groups.geo");', "utf-8-sig"
    )
    path = written(tmp_path / "cases/a.GEO", 'Include "..\\lib\\both.geo";\r\n')
    assert measures(path) == pytest.approx(MEASURES)


def test_a_script_may_merge_a_mesh(tmp_path):
    saved(tmp_path / "mine.msh")
    with pytest.warns(UserWarning, match="mesh_size cannot change"):
        assert measures(written(tmp_path / "a.geo", 'Merge "mine.msh";'), 0.1) == pytest.approx(MEASURES)


def test_a_bad_script_and_an_open_session_harm_nothing(tmp_path):
    with session():
        gmsh.model.geo.addPoint(1, 2, 3)
        gmsh.model.geo.synchronize()
        with pytest.raises(fo.InputError, match=f"'{tmp_path}/bad.geo', line 3: syntax error"):
            read_arrays(written(tmp_path / "bad.geo", 'Save\r\n"a.msh";\r\nPoint(1) = {0, 0;\r\n'))
        assert measures(written(tmp_path / "good.geo", STRIP + GROUPS)) == pytest.approx(MEASURES)
        assert square(0.5).num_cells() > 4
        assert gmsh.model.getEntities() == [(0, 1)]


def test_touching_shapes_of_a_script_are_joined_with_their_groups(tmp_path):
    shapes = "Rectangle(1) = {0, 0, 0, 1, 1}; Rectangle(2) = {1, 0, 0, 2, 0.5};"
    groups = 'Physical Surface("a") = {1}; Physical Surface("b") = {2}; Physical Curve("right") = {2};'
    with pytest.warns(UserWarning, match="joined"):
        found = measures(written(tmp_path / "a.geo", OCC + shapes + groups), 0.5)
    assert found == pytest.approx({"volume": 2, "skin": 8, "dx a": 1, "dx b": 1, "ds right": 0.5, "dS right": 0.5})
    found = measures(written(tmp_path / "a.geo", f"{OCC}{shapes}Coherence;"), 0.5)
    assert [found["volume"], found["skin"]] == pytest.approx([2, 8])


def test_overlapping_shapes_keep_their_sides_and_embedded_curves(tmp_path):
    shapes = """Rectangle(1) = {0, 0, 0, 4, 2}; Rectangle(2) = {2.5, 0.5, 0, 1, 1};
    Point(20) = {0.5, 1, 0}; Point(21) = {2, 1, 0}; Line(20) = {20, 21}; Curve{20} In Surface{1};
    Physical Curve("wall") = {4}; Physical Curve("floor") = {1}; Physical Curve("rib") = {20};
    Physical Surface("all") = {1}; Physical Surface("inlay") = {2};"""
    expected = {"volume": 8, "skin": 12, "ds wall": 2, "ds floor": 4, "dS rib": 1.5, "dx all": 8, "dx inlay": 1}
    with pytest.warns(UserWarning, match="joined"):
        assert measures(written(tmp_path / "a.geo", OCC + shapes), 0.5) == pytest.approx(expected)


@pytest.mark.parametrize("name", ["a.step", "a.iges"])
def test_faces_keep_their_numbers_when_solids_are_joined(tmp_path, name):
    mesh = read_arrays(exported(tmp_path / name, CUBE + "Box(2) = {1, 0.25, 0.25, 2, 0.5, 0.5};"), 0.5)
    found = measures(replace(mesh, region_names={}))
    expected = {
        "volume": 1.5,
        "skin": 10,
        "dx 1": 1,
        "dx 2": 0.5,
        "ds 2": 0.75,
        "dS 2": 0.25,
        "dS 7": 0.25,
        "ds 8": 0.25,
    }
    assert found == pytest.approx(expected | {f"ds {face}": 1 for face in (1, 3, 4, 5, 6, 9, 10, 11, 12)})


@pytest.mark.parametrize(
    ("name", "shapes", "volume", "skin"),
    [
        ("a.BREP", CUBE + "Box(2) = {0.5, 0, 0, 1, 1, 1};", 1.5, 8),
        ("a.Stp", "Rectangle(1) = {0, 0, 0, 1, 1}; Rectangle(2) = {1, 0, 0, 1, 1};", 2, 6),
        ("a.Igs", CUBE + "Box(2) = {1, 0, 0, 1, 1, 1}; Box(3) = {2, 0, 0, 1, 1, 0.5};", 2.5, 13),
        (
            "a.iges",
            CUBE + "Box(2) = {.2, .2, .2, .5, .5, .5}; BooleanDifference{Volume{1}; Delete;}{Volume{2}; Delete;}",
            0.875,
            7.5,
        ),
    ],
)
def test_cad_shapes_become_one_body(tmp_path, name, shapes, volume, skin):
    found = measures(exported(tmp_path / name, shapes), 0.5)
    assert [found["volume"], found["skin"]] == pytest.approx([volume, skin])


def test_curved_iges_faces_are_sewn_and_open_ones_refused(tmp_path):
    bore = "Cylinder(2) = {0.5, 0.5, -1, 0, 0, 3, 0.3}; BooleanDifference{Volume{1}; Delete;}{Volume{2}; Delete;}"
    found = measures(exported(tmp_path / "a.iges", CUBE + bore), 0.12)
    assert found["volume"] == pytest.approx(1 - math.pi * 0.09, rel=0.02)
    with pytest.raises(fo.InputError, match="encloses no volume"):
        read_arrays(exported(tmp_path / "b.iges", CUBE + "Delete{Volume{1};} Delete{Surface{1};}"))


def test_solids_are_regions_and_no_options_file_is_run(tmp_path):
    path = exported(tmp_path / "a.step", CUBE + "Box(2) = {1, 0, 0, 2, 1, 1};")
    written(tmp_path / "a.step.opt", f'Printf("ran") > "{tmp_path}/trace";\n')
    mesh = read_arrays(written(path, path.read_text().replace("\n", "\r\n"), "utf-16"), 0.5)
    assert [mesh.signed_volumes()[mesh.regions[tag]].sum() for tag in (1, 2)] == pytest.approx([1, 2])
    assert sorted(mesh.inner_facets) == [2, 7] and not (tmp_path / "trace").exists()


INCH = "CONVERSION_BASED_UNIT('INCH',#9001) LENGTH_UNIT() NAMED_UNIT(#9002) );\n"
INCH += "#9001 = LENGTH_MEASURE_WITH_UNIT(LENGTH_MEASURE(25.4),#9003);\n"
INCH += "#9002 = DIMENSIONAL_EXPONENTS(1.,0.,0.,0.,0.,0.,0.);\n#9003 = ( "
MILLIMETRE = "LENGTH_UNIT() NAMED_UNIT(*) SI_UNIT(.MILLI.,.METRE.)"


@pytest.mark.parametrize(
    ("name", "old", "new", "unit", "scale"),
    [
        ("a.step", ".MILLI.", "$", "metre", 1000),
        ("a.step", MILLIMETRE, INCH + MILLIMETRE, "inch", 25.4),
        ("a.iges", ",2,2HMM,", ",4,2HFT,", "foot", 304.8),
    ],
)
def test_a_change_of_unit_is_reported(tmp_path, name, old, new, unit, scale):
    path = exported(tmp_path / name, CUBE)
    written(path, path.read_text().replace(old, new))
    with pytest.warns(UserWarning, match=f"unit {unit}.*millimetres, {scale} times"):
        assert measures(path, scale)["volume"] == pytest.approx(scale**3)
    if unit == "metre":
        with pytest.raises(fo.InputError, match="(?s)larger mesh size.*unit metre"):
            read_arrays(path, 0.1)
        script = written(tmp_path / "a.geo", f'Geometry.OCCTargetUnit = "M"; Merge "{name}";')
        assert measures(script, 1)["volume"] == pytest.approx(1)
