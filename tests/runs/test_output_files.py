"""Our own writers of compressed arrays, frames and surfaces, against the libraries' readers and the plain ways."""

import io

import h5py
import meshio
import numpy as np
import pytest
import vtk
from hypothesis import given
from hypothesis import strategies as st
from mpi4py import MPI
from vtk.util.numpy_support import vtk_to_numpy

import firedrake_formopt as fo
from firedrake_formopt.geometry.cut import MaterialBoundary, oriented, solid_part
from firedrake_formopt.geometry.gather import gather_mesh
from firedrake_formopt.geometry.simplices import normals
from firedrake_formopt.runs import compression, vtu

WORLD = MPI.COMM_WORLD


def read_back(array):
    with h5py.File(io.BytesIO(), "w") as file:
        return array.write(file, "array")[()]


@given(st.sampled_from([0, 1, 7, 2**15, 2**15 + 1]), st.sampled_from([(), (0,), (3,), (2, 2)]), st.sampled_from("fdiB"))
def test_hdf5_reads_what_we_compress(rows, columns, kind):
    array = (200 * np.random.default_rng(0).random((rows, *columns))).astype(kind)
    assert np.array_equal(read_back(compression.compressed(array)), array)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("counts", [(5, 0, 9), (0, 40, 3), (16, 16, 1), (70, 1, 33)])
def test_the_ranks_compress_one_array_together(counts, monkeypatch):
    monkeypatch.setattr(compression, "ROWS", 16)
    shares = [np.random.default_rng(k).random((count, 2)) for k, count in enumerate(counts[: WORLD.size])]
    whole = compression.compressed_together(shares[WORLD.rank], WORLD)
    assert WORLD.rank > 0 or np.array_equal(read_back(whole), np.concatenate(shares))


def test_vtk_and_meshio_read_a_frame(tmp_path, monkeypatch):
    monkeypatch.setattr(vtu, "_BYTES_AT_ONCE", 30)
    mesh = gather_mesh(fo.box_mesh((2, 1, 1), 0.5))
    values = {"phi": mesh.points[:, 0] ** 2, "u0": np.sin(mesh.points)}
    vtu.write_frame(tmp_path / "frame.vtu", mesh.points, mesh.cells, values)
    reader = vtk.vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(tmp_path / "frame.vtu"))
    reader.Update()
    grid = reader.GetOutput()
    assert np.array_equal(vtk_to_numpy(grid.GetCells().GetConnectivityArray()), mesh.cells.ravel())
    frame = meshio.read(tmp_path / "frame.vtu")
    assert np.array_equal(frame.points, mesh.points)
    for name, array in values.items():
        assert np.array_equal(vtk_to_numpy(grid.GetPointData().GetArray(name)), array)
        assert np.array_equal(frame.point_data[name], array)


@pytest.mark.parametrize("level", [-9, -0.4, 0, 0.7])
def test_the_surface_alone_is_the_skin_of_the_cut_mesh(level):
    mesh = oriented(gather_mesh(fo.box_mesh((2, 1, 1), 0.2)))
    phi = np.sin(5 * mesh.points).sum(axis=1) + level
    part = solid_part(mesh, phi)
    boundary = MaterialBoundary(mesh, phi)

    def moments(points, facets):
        return normals(points, facets).T @ np.exp(points[facets].mean(axis=1))

    assert moments(boundary.points, boundary.facets) == pytest.approx(moments(part.points, part.boundary_facets()))
    assert boundary.lies_on_interface().sum() == len(part.facets[part.names["interface"]])
    assert boundary.lies_on_tags([2, 3]).sum() == len(part.facets[2]) + len(part.facets[3])


def test_the_skin_of_a_large_mesh_is_found_in_batches():
    mesh = gather_mesh(fo.box_mesh((2, 1, 1), 1 / 24))
    assert len(mesh.cells) > 2**17
    assert len(mesh.boundary_facets()) == sum(map(len, mesh.facets.values()))
