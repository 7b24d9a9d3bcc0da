"""Body-fitted meshes: their quality, what they keep of the design space, and a remesher that fails."""

import os
import signal
import time
from dataclasses import replace

import judges
import numpy as np
import pytest
import trimesh
from hypothesis import given, settings
from hypothesis import strategies as st
from support import square

import firedrake_formopt as fo
from firedrake_formopt.geometry.cut import solid_part
from firedrake_formopt.geometry.gather import gather_mesh
from firedrake_formopt.geometry.simplices import distinct, faces, measures
from firedrake_formopt.meshes.fitting import fitted
from firedrake_formopt.meshes.processes import Stopped, in_process


def fit_here(mesh, phi):
    """The first try, without a process of its own."""
    return fitted.arrays_of(fitted._attempt(fitted.labelled(mesh, {}), phi, *fitted._TRIES[0], 1.0), mesh)


def waves(x, seed):
    random = np.random.default_rng(seed)
    smooth = np.cos(x @ random.normal(0, 9, (x.shape[1], 8)) + random.uniform(0, 7, 8)).sum(axis=1)
    return smooth + random.normal(0, 0.1, len(x)) - np.median(smooth)


@pytest.fixture(scope="module")
def plate():
    return gather_mesh(square(0.04))


@pytest.fixture(scope="module")
def cube():
    """With the region x < 0.5, and a tagged sheet at z = 0.5 that ends inside."""
    mesh = gather_mesh(fo.box_mesh((1, 1, 1), 1 / 8))
    x = mesh.points
    sides = distinct(faces(mesh.cells, 3))
    sheet = sides[((x[sides, 2] == 0.5) & (x[sides, 1] < 0.3)).all(axis=1)]
    left = np.flatnonzero(x[mesh.cells, 0].mean(axis=1) < 0.5)
    return replace(mesh, regions={1: left}, region_names={"left": 1}, inner_facets={9: sheet})


@settings(max_examples=8)
@given(seed=st.integers(0, 10**6), unit=st.sampled_from([1e-4, 1.0, 1e3]), graded=st.booleans())
def test_any_flat_design_has_good_angles_its_area_and_its_sides(plate, seed, unit, graded):
    x = (8**plate.points - 1) / 7 if graded else plate.points
    mesh = replace(plate, points=unit * x)
    phi = waves(plate.points, seed)
    part = fit_here(mesh, phi)
    corners = part.points[part.cells]
    assert (
        judges.least_angles(corners).min()
        >= 15
        > judges.least_angles((cut := solid_part(mesh, phi)).points[cut.cells]).min()
    )
    assert judges.volumes(corners).sum() == pytest.approx(judges.material(fo.Design(mesh, phi)), rel=0.005)
    assert sum(map(len, part.facets.values())) == len(part.boundary_facets())
    for name, (axis, place) in {"bottom": (1, 0), "right": (0, 1), "top": (1, 1), "left": (0, 0)}.items():
        assert part.points[part.facets.get(part.names[name], []), axis] / unit == pytest.approx(place, abs=1e-9)


def test_a_rough_bore_comes_out_smooth_in_a_cube_that_keeps_its_edges_and_names(cube, tmp_path):
    def radii(x):
        return np.hypot(x[:, 1] - 0.5, x[:, 2] - 0.5)

    def roughness(part):
        surface = trimesh.Trimesh(part.points, part.facets[part.names["interface"]], process=False)
        return np.quantile(surface.face_adjacency_angles, 0.99), np.std(radii(part.points[surface.faces.ravel()]))

    design = fo.Design(cube, 0.3 - radii(cube.points) + np.random.default_rng(1).normal(0, 0.012, len(cube.points)))
    design.export(tmp_path / "part.msh")
    corners = judges.corners_in(tmp_path / "part.msh")
    part = gather_mesh(design.fitted_mesh())
    cut = solid_part(cube, design.phi)
    assert judges.is_good(corners) and not judges.is_good(cut.points[cut.cells])
    assert judges.volumes(corners).sum() == pytest.approx(judges.material(design), rel=0.005)
    assert (np.array(roughness(design._fitting.mesh)) < 0.7 * np.array(roughness(cut))).all()
    for name in ("ymin", "ymax", "zmin", "zmax"):
        rows = part.facets[part.names[name]]
        assert measures(part.points, rows).sum() == pytest.approx(1, abs=1e-12)
        assert (part.points[rows, "xyz".index(name[0])] == name.endswith("max")).all()
    left = np.isin(np.arange(len(part.cells)), part.regions[part.region_names["left"]])
    assert (left == (part.points[part.cells, 0].mean(axis=1) < 0.5)).all()
    assert measures(part.points, part.inner_facets[9]).sum() == pytest.approx(0.2, rel=0.1)


@pytest.mark.parametrize("offset", [0, 1e-9, -1e-9])
def test_a_cut_along_a_regions_border_keeps_its_corners(offset):
    mesh = gather_mesh(fo.box_mesh((1, 1, 1), 1 / 4))
    phi = 0.5 - mesh.points.max(axis=1)
    mesh.regions[1] = np.flatnonzero(phi[mesh.cells].mean(axis=1) > 0)
    # Cells with all their corners on the border are material only if φ is negative there.
    part = fit_here(mesh, phi + offset)
    assert part.signed_volumes().sum() == pytest.approx(7 / 8, abs=1e-6) and not part.regions
    assert measures(part.points, part.facets[part.names["interface"]]).sum() == pytest.approx(3 / 4, abs=1e-6)


def test_a_thin_member_and_a_film_on_a_wall_stay_whole(plate):
    x, y = plate.points.T
    row = np.abs(y - 0.5) < 0.022
    part = fit_here(plate, np.where((np.abs(x - 0.5) > 0.3), -1, np.where(y == 0, -0.08, np.where(row, -0.1, 1))))
    assert measures(part.points, part.facets[part.names["bottom"]]).sum() == pytest.approx(1)
    assert judges.is_good(part.points[part.cells])


def test_a_sharp_corner_of_the_design_space_stays_and_is_reported():
    mesh = gather_mesh(fo.polygon_mesh([(0, 0), (1, 0), (1, 0.15)], {}, 0.05))
    with pytest.warns(UserWarning, match=r"angle under 15°, the worst at \(0.0"):
        part = gather_mesh(fo.Design(mesh, mesh.points[:, 0] - 0.8).fitted_mesh())
    assert part.points.min() == 0 and np.abs(part.signed_volumes()).sum() == pytest.approx(0.048, rel=1e-3)


def test_a_process_that_crashes_or_hangs_is_reported():
    with pytest.raises(Stopped, match="status -11"):
        in_process(signal.raise_signal, signal.SIGSEGV)
    with pytest.raises(Stopped, match="too long"):
        in_process(time.sleep, 100, seconds=1)
    assert in_process(os.getppid) == os.getpid()


def test_without_a_working_remesher_the_cut_cells_are_exported(plate, tmp_path, monkeypatch):
    (tmp_path / "mmgpy.py").write_text("import os\nos.abort()\n")
    monkeypatch.syspath_prepend(tmp_path)
    design = fo.Design(plate, waves(plate.points, 0))
    with pytest.warns(UserWarning, match="remesher failed .*status -6.* cut cells"):
        design.export(tmp_path / "part.msh")
    assert judges.volumes(judges.corners_in(tmp_path / "part.msh")).sum() == pytest.approx(design.volume, rel=1e-4)


def test_a_wrong_mesh_is_not_accepted(plate):
    cut = fitted.material_mesh(fitted.with_features(fitted.labelled(plate, {}), 30), plate.points[:, 1] - 0.7, 0.1)
    fitted.require_same_shape(cut, cut, 0.7)
    untagged = np.where(cut.has(("tag", 1), 1), 0, cut.labels[1])
    for wrong, cause in [
        (replace(cut, points=1.01 * cut.points), "volume"),
        (cut.with_rows(2, cut.cells[:, ::-1], cut.labels[2]), "inverted"),
        (cut.keeping(1, np.arange(1, len(untagged))), "facets"),
        (cut.with_rows(1, cut.rows[1], untagged), "boundary"),
        (cut.keeping(2, np.arange(-1, len(cut.cells))), "more than two cells"),
    ]:
        with pytest.raises(RuntimeError, match=cause):
            fitted.require_same_shape(wrong, cut, 0.7)
