"""Meshes that do not follow their geometry, or would not fit into memory or onto the disk."""

import re
import tempfile

import numpy as np
import pytest
from mesh_support import measures, written
from support import square

import firedrake_formopt as fo
from firedrake_formopt.meshes.files import read_arrays

OCC = 'SetFactory("OpenCASCADE");\n'
ROD = OCC + "Cylinder(1) = {0, 0, 0, 0, 0, 30, 5};"
TUBE = OCC + (
    "Cylinder(1) = {0, 0, 0, 0, 0, 100, 20}; Cylinder(2) = {0, 0, 0, 0, 0, 100, 19};"
    "Rotate {{0, 0, 1}, {0, 0, 0}, 0.4} {Volume{2};} BooleanDifference{Volume{1}; Delete;}{Volume{2}; Delete;}"
)


@pytest.mark.parametrize(("script", "exact"), [(ROD, 750 * np.pi), (OCC + "Disk(1) = {0, 0, 0, 5};", 25 * np.pi)])
def test_a_lost_volume_is_told_with_a_size_that_keeps_it(tmp_path, script, exact):
    path = written(tmp_path / "a.geo", script)
    with pytest.warns(UserWarning, match="less (volume|area) than the geometry") as caught:
        coarse = read_arrays(path, 10)
    lost, size = re.search(r"has ([\d.]+)%.*size of ([\d.]+) keeps", str(caught[0].message)).groups()
    assert float(lost) == pytest.approx(100 * (1 - measures(coarse)["volume"] / exact), abs=0.06)
    assert 0.99 < measures(read_arrays(path, float(size)))["volume"] / exact < 0.997


@pytest.mark.filterwarnings("ignore:.*than the geometry")
def test_a_size_too_coarse_for_a_thin_wall_is_named(tmp_path):
    path = written(tmp_path / "a.geo", TUBE)
    with pytest.raises(fo.InputError, match="too coarse for a thin wall") as caught:
        read_arrays(path, 25)
    size = float(re.search(r"size of ([\d.]+) works", str(caught.value))[1])
    assert measures(read_arrays(path, size))["volume"] == pytest.approx(3900 * np.pi, rel=0.1)


def test_the_memory_limit_holds_for_a_scripts_own_size_and_for_remeshing(tmp_path, monkeypatch):
    part = fo.Structure(square(0.1), [fo.Clamp("left")], [fo.Force("right", (0, -1))])
    monkeypatch.setenv("FORMOPT_MEMORY_GB", "0.005")
    for sizing in ("Mesh.MeshSizeMax = 0.005;", "MeshSize{PointsOf{Surface{1};}} = 0.005;"):
        with pytest.raises(fo.InputError, match="FORMOPT_MEMORY_GB"):
            read_arrays(written(tmp_path / "a.geo", OCC + "Rectangle(1) = {0, 0, 0, 1, 1};" + sizing))
    with pytest.raises(fo.InputError, match="FORMOPT_MEMORY_GB"):
        part.coarsened(0.2)


def test_a_temporary_folder_that_is_gone_is_named(tmp_path, monkeypatch):
    path = written(tmp_path / "a.geo", ROD)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "gone"))
    with pytest.raises(fo.InputError, match="cannot write to the temporary folder .*gone"):
        read_arrays(path, 2)
