"""Mesh and geometry files are read as they are meant, or refused with the cause."""

import codecs
import unicodedata

import firedrake as fd
import gmsh
import meshio
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from mesh_support import session

import firedrake_formopt as fo
from firedrake_formopt.meshes.files import read_arrays

WALL = "côté gauche"
LOAD = "free end"
GEO = f"""Point(1) = {{0, 0, 0, 0.2}}; Point(2) = {{2, 0, 0, 0.2}}; Point(3) = {{2, 1, 0, 0.2}};
Point(4) = {{0, 1, 0, 0.2}};
Line(1) = {{1, 2}}; Line(2) = {{2, 3}}; Line(3) = {{3, 4}}; Line(4) = {{4, 1}};
Curve Loop(1) = {{1:4}}; Plane Surface(1) = {{1}};
Physical Curve("{WALL}", 11) = {{4}}; Physical Curve("{LOAD}", 12) = {{2}};
Physical Surface("plate", 5) = {{1}}; Physical Surface("again", 6) = {{1}};
"""


def write_msh(path, version=4.1, binary=False, more=""):
    path.with_suffix(".geo").write_text(GEO + more, encoding="utf-8")
    with session():
        gmsh.open(str(path.with_suffix(".geo")))
        gmsh.model.mesh.generate(2)
        gmsh.option.setNumber("Mesh.MshFileVersion", version)
        gmsh.option.setNumber("Mesh.Binary", binary)
        gmsh.write(str(path))
    return path


def compliance(path, wall=WALL, load=LOAD):
    model = fo.Compliance(fo.load_mesh(path), wall, [(load, (0, -1))], 1.0)
    return fo.evaluate(model, fo.holes([(1, 0.5)], 0.3), cut_cells=True).cost


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    path = write_msh(tmp_path_factory.mktemp("a folder with spaces") / "my part.msh")
    return path, pytest.approx(compliance(path), rel=1e-10)


@pytest.mark.parametrize("version", [2.2, 4.1])
@pytest.mark.parametrize("binary", [False, True])
def test_every_msh_format(tmp_path, clean, version, binary):
    path = write_msh(tmp_path / "part.msh", version, binary)
    assert compliance(path) == clean[1]
    assert compliance(path, 11, lambda x: x[0] > 1.999) == clean[1]
    assert fd.assemble(1 * fd.dx(5, domain=fo.load_mesh(path))) == pytest.approx(2)


@pytest.mark.parametrize("suffix", [".msh", ".geo"])
@pytest.mark.parametrize(
    "resave",
    [
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: codecs.BOM_UTF8 + text.encode(),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: unicodedata.normalize("NFD", text).rstrip().encode(),
    ],
)
def test_files_as_editors_save_them(tmp_path, clean, suffix, resave):
    path = tmp_path / f"résumé 1{suffix}"
    path.write_bytes(resave(clean[0].with_suffix(suffix).read_text(encoding="utf-8")))
    assert compliance(path) == clean[1]


@pytest.mark.parametrize("suffix", [".msh", ".geo"])
def test_a_guessed_code_page_is_reported(tmp_path, clean, suffix):
    path = tmp_path / f"part{suffix}"
    path.write_bytes(clean[0].with_suffix(suffix).read_text(encoding="utf-8").encode("cp1252"))
    with pytest.warns(UserWarning, match=f"Windows-1252: '{WALL}'"):
        assert read_arrays(path).names == {WALL: 11, LOAD: 12}


@pytest.mark.parametrize("suffix", [".vtu", ".mesh", ".msh"])
def test_inverted_cells_unused_nodes_and_other_formats(tmp_path, clean, suffix):
    arrays = read_arrays(clean[0])
    points = np.vstack([[[7, 7, 7]], np.pad(arrays.points, ((0, 0), (0, 1)))])
    cells = arrays.cells + 1
    cells[::2] = cells[::2, ::-1]
    lines = np.concatenate([arrays.facets[11], arrays.facets[12]]) + 1
    tags = [np.repeat([11, 12], len(lines) // 2), np.full(len(cells), 5)]
    data = {"gmsh:physical": tags, "gmsh:geometrical": tags} if suffix == ".msh" else {"tag": tags}
    mesh = meshio.Mesh(points, [("line", lines), ("triangle", cells)], cell_data=data)
    meshio.write(tmp_path / f"part{suffix}", mesh, "gmsh22" if suffix == ".msh" else None)
    assert compliance(tmp_path / f"part{suffix}", 11, 12) == clean[1]


@pytest.mark.parallel(2)
def test_a_step_file_is_meshed_and_errors_reach_every_rank(shared_path):
    if fd.COMM_WORLD.rank == 0:
        with session():
            gmsh.model.occ.addBox(0, 0, 0, 40, 20, 10)
            gmsh.model.occ.synchronize()
            gmsh.write(str(shared_path / "block.step"))
    mesh = fo.load_mesh(shared_path / "block.step", 8)
    assert fd.assemble(1 * fd.dx(mesh)) == pytest.approx(8000)
    assert fd.assemble(1 * fd.ds(fo.boundary(mesh, lambda x: x[0] < 1e-6), domain=mesh)) == pytest.approx(200)
    with pytest.raises(fo.InputError, match="FORMOPT_MEMORY_GB"):
        fo.load_mesh(shared_path / "block.step", 1e-3)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=25)
@given(share=st.floats(0, 0.99, allow_subnormal=False))
def test_a_file_cut_off_anywhere_is_refused(tmp_path, clean, share):
    content = clean[0].read_bytes()
    (tmp_path / "cut.msh").write_bytes(content[: int(share * len(content))])
    with pytest.raises(fo.InputError, match="cut.msh: .*(truncated|empty|no gmsh mesh)"):
        fo.load_mesh(tmp_path / "cut.msh")


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        ("Recombine Surface{1};\n", "Quadrilateral.*without Recombine"),
        ("Mesh.ElementOrder = 2;\n", "second.*ElementOrder = 1"),
    ],
)
def test_unsuitable_files_are_refused_with_the_remedy(tmp_path, more, cause):
    path = write_msh(tmp_path / "part.msh", more=more)
    for suffix in (".msh", ".geo"):
        with pytest.raises(fo.InputError, match=cause):
            fo.load_mesh(path.with_suffix(suffix))


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.msh", None, "No such file"),
        ("a.geo", b"Point(1) = {0, 0;\n", "syntax error"),
        ("a.geo", GEO.encode("utf-16")[:-1], "UTF-16 text, and is truncated"),
        ("a.step", b"ISO-10303-21;\nHEADER;", "a.step"),
        ("a.vtu", b"<VTKFile", "truncated, damaged"),
        ("a.doc", b"text", "no format"),
    ],
)
def test_bad_files(tmp_path, name, content, cause):
    if content:
        (tmp_path / name).write_bytes(content)
    with pytest.raises(fo.InputError, match=cause):
        fo.load_mesh(tmp_path / name)
