"""Pictures and exported files show the design, and other programs can read them."""

import re
from dataclasses import replace
from xml.etree import ElementTree

import firedrake as fd
import meshio
import numpy as np
import pytest
import trimesh
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from support import SQUARE, square
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

import firedrake_formopt as fo
from firedrake_formopt.geometry.cut import oriented, solid_part
from firedrake_formopt.geometry.extrusion import extruded_surface
from firedrake_formopt.geometry.gather import gather_mesh
from firedrake_formopt.geometry.simplices import unpinched
from firedrake_formopt.runs import checkpoint, series

WALL = "<wall> & $\\côté$"


@pytest.fixture(scope="module", params=[2, 3])
def run(request, tmp_path_factory):
    if request.param == 2:
        mesh = fo.polygon_mesh(SQUARE, {WALL: [4], "tip": [2]}, 0.04)
        wall = WALL
        model = fo.Compliance(mesh, wall, [("tip", (0, -1))], 0.6)
    else:
        mesh = fo.box_mesh((1, 1, 1), 0.1)
        wall = "xmin"
        model = fo.Compliance(mesh, wall, [("xmax", (0, 0, -1))], 0.6)
    folder = tmp_path_factory.mktemp("run")
    return folder, fo.optimize(fo.Problem(model), out=folder, max_iterations=7, progress=False), wall


def test_the_stl_is_a_closed_solid_of_the_runs_volume(run, tmp_path):
    folder, result, wall = run
    thickness = 0.25 if wall == WALL else None
    fo.export(folder, tmp_path / "a part.stl", thickness=thickness)
    solid = trimesh.load(tmp_path / "a part.stl")
    assert solid.is_watertight and solid.is_winding_consistent
    assert solid.volume == pytest.approx(0.6 * result.constraints[0] * (thickness or 1), rel=1e-3)


def test_firedrake_solves_again_on_the_body_fitted_mesh(run, tmp_path):
    folder, result, wall = run
    fo.export(folder, tmp_path / "part.msh")
    mesh = fo.load_mesh(tmp_path / "part.msh")
    for each in (mesh, fd.Mesh(str(tmp_path / "part.msh"))):
        assert fd.assemble(1 * fd.dx(each)) == pytest.approx(result.design.volume, rel=1e-3)
    load = ("tip", (0, -1)) if wall == WALL else ("xmax", (0, 0, -1))
    cost = fo.evaluate(fo.Compliance(mesh, wall, [load], None), lambda x: 0 * x[0] - 1).cost
    assert result.cost < cost < 1.25 * result.cost  # the cut cells of a coarse mesh are too stiff
    assert fd.assemble(1 * fd.ds(fo.boundary(mesh, "interface"), domain=mesh)) > 1


def test_the_svg_outlines_enclose_the_area_and_keep_names_as_text(run, tmp_path):
    folder, result, wall = run
    if wall != WALL:
        with pytest.raises(fo.InputError, match="is 3D"):
            fo.export(folder, tmp_path / "part.svg")
        return
    fo.export(folder, tmp_path / "part.svg")
    root = ElementTree.parse(tmp_path / "part.svg").getroot()
    loops = [np.array(re.findall(r"([-+\de.]+),([-+\de.]+)", loop), float) for loop in root[0].get("d").split("Z")[:-1]]
    area = sum(np.sum(p[:, 1] * np.roll(p[:, 0], -1) - p[:, 0] * np.roll(p[:, 1], -1)) / 2 for p in loops)
    assert area == pytest.approx(result.design.volume, rel=1e-3)
    assert WALL in [path[0].text for path in root[1:]]


def test_pictures_show_material_support_and_load(run, tmp_path):
    fo.export(run[0], tmp_path / "run.gif")
    assert Image.open(tmp_path / "run.gif").n_frames == (3 if run[2] == WALL else 2)
    r, g, b = np.asarray(Image.open(run[0] / "design.png").convert("RGB"), int).transpose(2, 0, 1)
    assert (r > b + 50).sum() > 200 and (b > r + 50).sum() > 200 and (r + g + b < 600).mean() > 0.2


def test_bad_exports(run, tmp_path):
    for folder, file, cause in [
        (run[0], tmp_path / "part.dwg", "end it in one of .stl"),
        (tmp_path, tmp_path / "part.stl", "no checkpoint"),
        (run[0], run[0] / "history.csv" / "part.stl", "cannot write"),
    ]:
        with pytest.raises(fo.InputError, match=cause):
            fo.export(folder, file)


@pytest.fixture(scope="module")
def grids():
    return [gather_mesh(mesh) for mesh in (square(0.25), fo.box_mesh((1, 1, 1), 1 / 3))]


@settings(max_examples=40)
@given(seed=st.integers(0, 10**6), dim=st.sampled_from([2, 3]), zeros=st.booleans())
def test_any_level_set_is_cut_into_a_conforming_closed_part(grids, seed, dim, zeros):
    mesh = grids[dim - 2]
    phi = np.random.default_rng(seed).normal(size=len(mesh.points))
    phi = np.round(phi) if zeros else phi
    part = solid_part(mesh, phi)
    skin = (
        extruded_surface(part.points, part.cells, np.ones(len(part.cells)))
        if dim == 2
        else (part.points, part.boundary_facets())
    )
    surface = trimesh.Trimesh(*skin, process=False)
    assert surface.is_watertight and surface.is_winding_consistent
    assert surface.volume == pytest.approx(fo.Design(mesh, phi).volume, rel=1e-3)
    assert sum(map(len, part.facets.values())) == len(part.boundary_facets())


def test_vtk_reads_the_series(run):
    folder, result, _ = run
    entries = ElementTree.parse(folder / "design.pvd").findall(".//DataSet")
    assert [entries[k].get("timestep") for k in (0, -1)] == ["0", "7"]
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(folder / entries[-1].get("file")))
    reader.Update()
    grid = reader.GetOutput()
    last = checkpoint.read(folder / "checkpoint.h5").last
    phi = last["phi"].values
    u = last["state_0"].values
    assert grid.GetNumberOfCells() == len(result.design.cells)
    assert np.array_equal(vtk_to_numpy(grid.GetPointData().GetArray("phi")), phi)
    assert np.array_equal(vtk_to_numpy(grid.GetPointData().GetArray("u0")), np.pad(u, [(0, 0), (0, 3 - u.shape[1])]))


def test_the_cells_of_frames_and_designs_have_positive_volumes(run):
    frame = meshio.read(run[0] / "design" / "design_0.vtu")
    dim = run[1].design.points.shape[1]
    for corners in (frame.points[frame.cells[0].data, :dim], run[1].design.points[run[1].design.cells]):
        assert (np.linalg.det(corners[:, 1:] - corners[:, :1]) > 0).all()


def test_a_restricted_space_gives_the_frame_of_the_plain_one():
    mesh = square(0.25)
    u = fd.Function(fd.RestrictedFunctionSpace(fd.FunctionSpace(mesh, "CG", 1), boundary_set=[1]))
    shown = series.at_vertices({"u": u.interpolate(fd.SpatialCoordinate(mesh)[1])})
    assert shown["u"] == pytest.approx(gather_mesh(mesh).points[:, 1])


@pytest.mark.parametrize("dim", [2, 3])
def test_an_stl_far_from_the_origin_has_unit_normals_or_is_refused(grids, tmp_path, dim):
    mesh = grids[dim - 2]
    phi = np.round(np.random.default_rng(1).normal(size=len(mesh.points)), 1)
    fo.Design(replace(mesh, points=mesh.points + 3e4), phi).export(tmp_path / "far.stl")
    facets = np.fromfile(tmp_path / "far.stl", [("n", "<f4", 3), ("x", "<f4", (3, 3)), ("", "<u2")], offset=84)
    turned = np.cross(*(facets["x"][:, 1:] - facets["x"][:, :1]).transpose(1, 0, 2))
    assert np.linalg.norm(facets["n"], axis=1) == pytest.approx(1) and ((turned * facets["n"]).sum(axis=1) >= 0).all()
    with pytest.raises(fo.InputError, match="too far from the origin"):
        fo.Design(replace(mesh, points=mesh.points + 1e8), phi).export(tmp_path / "far.stl")


def test_a_msh_has_outward_facets_and_the_names_of_regions(grids, tmp_path):
    mesh = grids[1]
    left = np.flatnonzero(mesh.points[mesh.cells, 0].mean(axis=1) < 1 / 3)
    design = fo.Design(replace(mesh, regions={4: left}, region_names={"left": 4}), mesh.points[:, 2] - 0.6)
    design.export(tmp_path / "part.msh")
    read = meshio.read(tmp_path / "part.msh")
    assert np.linalg.det(read.points[read.cells_dict["triangle"]] + 1).sum() / 6 == pytest.approx(0.6)
    assert read.field_data["left"].tolist() == [4, 3]


def test_slivers_of_a_graded_mesh_are_cut_like_any_cell(grids):
    mesh = replace(grids[1], points=grids[1].points ** 5)
    phi = np.where(np.isin(mesh.points, (0, 1)).all(axis=1), -1e-9, 1.0)
    assert solid_part(mesh, phi).signed_volumes().min() > 0


@settings(max_examples=30)
@given(st.lists(st.booleans(), min_size=48, max_size=48).filter(any))
def test_material_that_meets_itself_along_edges_gets_a_closed_skin(chosen):
    box = oriented(gather_mesh(fo.box_mesh((1, 1, 1), 0.5)))
    part = unpinched(box.points, box.cells[chosen])
    solid = trimesh.Trimesh(part.points, part.boundary_facets())
    assert solid.is_watertight and solid.is_winding_consistent
    assert solid.volume == pytest.approx(sum(chosen) / 48, rel=0.06)
