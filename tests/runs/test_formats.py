"""Runs that earlier releases stored still open and resume, and the present format is as documented."""

import hashlib
import io
import json
import pickle
import shutil

import firedrake as fd
import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from nonlinear import mixed
from scipy.spatial import Delaunay
from support import ROOT, beam, history, square, values

import firedrake_formopt as fo
from firedrake_formopt.geometry.arrays import MeshArrays
from firedrake_formopt.geometry.distribute import distribute
from firedrake_formopt.runs import checkpoint
from firedrake_formopt.runs.datasets import Writer
from firedrake_formopt.runs.fields import FieldLoader, Gatherer
from firedrake_formopt.runs.stored import Checkpoint, Field, Nodes


@settings(max_examples=25)
@given(
    seed=st.integers(0, 10**6),
    dim=st.sampled_from([2, 3]),
    names=st.dictionaries(st.text(), st.integers(0, 2**31 - 1), max_size=3),
    cost=st.floats(allow_nan=False, allow_subnormal=False),
)
def test_any_checkpoint_reads_back_bit_for_bit(tmp_path_factory, seed, dim, names, cost):
    random = np.random.default_rng(seed)
    points = random.normal(size=(random.integers(5, 30), dim)) * 10.0 ** random.integers(-9, 9)
    cells = Delaunay(points).simplices

    def tagged(rows):
        return {tag: rows[random.random(len(rows)) < random.random()] for tag in names.values()}

    sides = cells[:, :dim]
    mesh = MeshArrays(points, cells, tagged(sides), names, tagged(np.arange(len(cells))), tagged(sides), names)
    broken = Nodes(points[cells].reshape(-1, dim), np.arange(cells.size).reshape(cells.shape))
    last = {
        "phi": Field(random.normal(size=len(points))),
        "state_0_0": Field(random.normal(size=(cells.size, dim, dim)), broken),
        "state_0_1": Field(random.normal(size=1)),
    }
    best = last | {"phi": Field(-last["phi"].values)}
    row = {"iteration": 0, "cost": cost, "constraints": [1.5], "seconds": 0.1, "details": {"solves": 1}}
    record = {"identity": {}, "state": {}, "marks": {"supports": [], "loads": [], "outlines": []}, "history": [row]}
    path = tmp_path_factory.getbasetemp() / "any.h5"
    path.write_bytes(checkpoint.encode(Checkpoint(record, mesh, last, best)).getbuffer())
    back = checkpoint.read(path)

    def arrays(fields):
        return {name: (field.values, field.nodes and vars(field.nodes)) for name, field in fields.items()}

    np.testing.assert_equal(
        (vars(back.mesh), arrays(back.last), arrays(back.best)), (vars(mesh), *map(arrays, (last, best)))
    )
    assert {key: back.record[key] for key in record} == record


def test_functions_of_any_space_find_their_values_on_another_numbering():
    def functions(mesh):
        plain = fd.FunctionSpace(mesh, "CG", 2)
        spaces = [fd.FunctionSpace(mesh, *each) for each in [("RT", 2), ("DG", 1), ("R", 0)]]
        mini = fd.FunctionSpace(mesh, fd.FiniteElement("CG", "triangle", 1) + fd.FiniteElement("B", "triangle", 3))
        restricted = fd.RestrictedFunctionSpace(plain, boundary_set=[1])
        return {f"f{k}": fd.Function(space) for k, space in enumerate([*spaces, mini, restricted])}

    def moment(f):
        x = fd.SpatialCoordinate(f.function_space().mesh())
        return fd.assemble((f[0] + 2 * f[1] if f.ufl_shape else f) * x[0] ** 3 * x[1] * fd.dx)

    first = square(0.3)
    given = functions(first)
    for f in given.values():
        f.dat.data_wo[...] = np.random.default_rng(0).random(f.dat.data_ro.shape)
    gather = Gatherer(first)
    arrays = gather.mesh.sorted()
    second = fd.Mesh(fd.mesh.plex_from_cell_list(2, arrays.cells, arrays.points, first.comm), comm=first.comm)
    assert not np.array_equal(first.coordinates.dat.data_ro, second.coordinates.dat.data_ro)
    taken = functions(second)
    assert FieldLoader(second, gather.mesh)(taken, stored(gather(given))) == given.keys()
    assert list(map(moment, taken.values())) == pytest.approx(list(map(moment, given.values())), rel=1e-11)


def stored(fields):
    with h5py.File(io.BytesIO(), "w") as file:
        return {name: Field(field.values.write(file, name)[()], field.nodes) for name, field in fields.items()}


def test_the_two_sides_of_a_crack_keep_their_own_values():
    points = np.array([(0, 0), (1, 0), (1, 0), (0, 1), (0, -1)], dtype=float)
    mesh = distribute(lambda: MeshArrays(points, np.array([(0, 1, 3), (0, 4, 2)])), fd.COMM_WORLD)
    given, taken = (fd.Function(fd.FunctionSpace(mesh, "CG", 1)) for _ in range(2))
    given.dat.data_wo[:] = np.arange(5)
    gather = Gatherer(mesh)
    FieldLoader(mesh, gather.mesh)({"f": taken}, stored(gather({"f": given})))
    assert taken.dat.data_ro.tolist() == [0, 1, 2, 3, 4]


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """`new` is of today, and the others are by release 0.1.0. They must never be made anew."""
    folder = tmp_path_factory.mktemp("runs")
    for name in ("format-1.tar.xz", "two-ranks-format-1.tar.xz", "meshio-format-1.tar.xz"):
        shutil.unpack_archive(ROOT / "tests" / "data" / name, folder)
    fo.optimize(fo.Problem(beam(0.1)), out=folder / "new", max_iterations=1, progress=False)
    return folder


def test_an_array_with_few_rows_is_not_inflated(tmp_path):
    displacements = np.random.default_rng(0).normal(size=(1, 4000, 2))
    with h5py.File(tmp_path / "arrays.h5", "w") as file:
        Writer(file).array("displacements", displacements)
        assert np.array_equal(file["displacements"], displacements)
    assert (tmp_path / "arrays.h5").stat().st_size < 1.2 * displacements.nbytes


def test_h5py_alone_reads_a_checkpoint_whose_every_name_is_documented(runs):
    summary = json.loads((runs / "new" / "summary.json").read_text())
    docs = (ROOT / "docs" / "reference" / "checkpoints.md").read_text()
    with h5py.File(runs / "new" / "checkpoint.h5") as file:
        record = json.loads(file["formopt_record"][()].tobytes())
        corners = file["mesh/points"][()][file["mesh/cells"][()]]
        inside = (file["best/phi"][()][file["mesh/cells"][()]] < 0).mean(axis=1)
        assert file["mesh/cells"].compression == "gzip"
        names = [*record, *record["state"], *file["mesh"], *(name for name in file["last"] if "_" not in name)]
    areas = np.linalg.det(corners[:, 1:] - corners[:, :1]) / 2
    assert areas.min() > 0 and areas.sum() == pytest.approx(2)
    assert areas @ inside == pytest.approx(summary["volume"], rel=0.05)
    assert (record["format"], record["history"][record["state"]["best"]]["cost"]) == (3, summary["cost"])
    assert [name for name in names if f"`{name}`" not in docs and f"/{name}" not in docs] == []


def first_group(file, attribute):
    return file.visititems(lambda _, item: item if attribute in item.attrs else None)


def plant_pickle(file, outside):
    code = f"cos\nmkdir\n(V{outside}.made\ntR.".encode()
    file["topologies"].attrs["firedrake_mesh_name_topology_name_map"] = np.void(code)


def plant_element(file, outside):
    code = f"FiniteElement('Lagrange', triangle, 1, variant=open('{outside}.made', 'w'))"
    first_group(file, "firedrake_ufl_element_repr").attrs["firedrake_ufl_element_repr"] = code


def replace_phi(how):
    def change(file, outside):
        phi = file.pop("best/phi")[()]
        with h5py.File(outside, "w") as other:
            other["phi"] = phi
        how(file, phi, str(outside))

    return change


def virtual(file, phi, outside):
    layout = h5py.VirtualLayout(phi.shape, float)
    layout[:] = h5py.VirtualSource(outside, "phi", phi.shape)
    file.create_virtual_dataset("best/phi", layout)


@pytest.mark.parametrize(
    ("run", "change", "cause"),
    [
        ("ppl", plant_pickle, "holds code"),
        ("ppl", plant_element, "holds code"),
        ("ppl", lambda file, outside: file.update(x=h5py.ExternalLink(outside, "/")), "is a link"),
        ("new", replace_phi(lambda f, _, to: f["best"].update(phi=h5py.ExternalLink(to, "phi"))), "is a link"),
        (
            "new",
            replace_phi(lambda f, x, to: f.create_dataset("best/phi", x.shape, float, external=to)),
            "another file",
        ),
        ("new", replace_phi(virtual), "another file"),
        (
            "new",
            replace_phi(lambda f, *_: f.create_dataset("best/phi", (10**11,), float, chunks=True)),
            "lacks its data",
        ),
        ("new", replace_phi(lambda *_: None), "lacks 'phi'"),
        ("new", lambda file, _: file["mesh/cells"].__setitem__(0, 10**6), "cells do not fit"),
    ],
)
def test_a_resealed_checkpoint_is_only_data(runs, tmp_path, run, change, cause):
    path = tmp_path / "checkpoint.h5"
    seal = b"\nformopt sha256 "
    path.write_bytes((runs / run / "checkpoint.h5").read_bytes().rpartition(seal)[0])
    with h5py.File(path, "r+") as file:
        change(file, tmp_path / "outside")
    path.write_bytes((body := path.read_bytes()) + seal + hashlib.sha256(body).hexdigest().encode())
    with pytest.raises(fo.InputError, match=cause):
        fo.load_design(tmp_path)
    assert not (tmp_path / "outside.made").exists()


def test_format_1_is_read_without_pickle(runs, monkeypatch):
    for name in ("load", "loads", "Unpickler"):
        monkeypatch.delattr(pickle, name)
    mesh = checkpoint.read(runs / "mixed" / "checkpoint.h5").mesh
    assert mesh.names == {"wäll": 1, "tip": 2, "seam": 3} and sorted(mesh.facets) == [1, 2]
    for facets, x in ((mesh.facets[1], 0), (mesh.facets[2], 1), (mesh.inner_facets[3], 0.5)):
        assert mesh.points[facets, 0] == pytest.approx(x) and np.ptp(
            mesh.points[facets, 1], axis=1
        ).sum() == pytest.approx(1)
    assert mesh.points[mesh.cells[mesh.regions[5]], 0].max() == 0.5
    assert [mesh.signed_volumes()[mesh.regions[tag]].sum() for tag in (5, 6)] == pytest.approx([0.5, 0.5])


def test_format_1_gives_each_node_of_any_degree_its_value(runs):
    """The file has x + 2y + 5z − 1 in degrees 2 to 5 on tetrahedra, and then x⊗x."""
    fields = checkpoint.read(runs / "degrees.h5").last
    for k, size in enumerate([10, 20, 35, 56]):
        field = fields[f"lagrange_{k}"]
        assert field.nodes.cells.shape[1] == size
        assert field.values == pytest.approx(field.nodes.points @ [1, 2, 5] - 1)
    x = fields["lagrange_4"].nodes.points
    assert fields["lagrange_4"].values == pytest.approx(np.einsum("ni,nj->nij", x, x).reshape(-1, 9))


def test_format_1_resumes_a_mixed_state_with_the_uninterrupted_history(runs, tmp_path):
    folder = shutil.copytree(runs / "mixed", tmp_path / "run")
    problem = mixed(distribute(lambda: checkpoint.read(folder / "checkpoint.h5").mesh, fd.COMM_WORLD))
    resumed = fo.optimize(problem, "ppl", out=folder, resume=True, max_iterations=4, progress=False)
    assert values(resumed.history) == pytest.approx(values(fo.Optimizer(problem, "ppl", max_iterations=4)), rel=1e-6)


def test_format_1_resumes_under_a_rough_solver_and_still_refuses_another_load(runs, tmp_path):
    def resume(load):
        model = fo.Compliance(fo.box_mesh((2, 1, 1), 0.25), "xmin", [("xmax", (0, 0, load))], 1.2)
        problem = fo.Problem(model, solver_parameters={"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-2})
        fo.optimize(problem, out=tmp_path / "run", resume=True, max_iterations=2, progress=False)

    shutil.copytree(runs / "rough", tmp_path / "run")
    with pytest.raises(fo.InputError, match="had the cost"):
        resume(-1.05)
    resume(-1)
    assert history(tmp_path / "run") == history(runs / "rough")


@pytest.mark.parametrize("method", ["nullspace", "ppl"])
def test_format_1_resumes_on_a_mesh_file_whose_regions_it_lacks(runs, tmp_path, method):
    folder = shutil.copytree(runs / "meshio" / method, tmp_path / "run")
    saved = checkpoint.read(folder / "checkpoint.h5")
    model = fo.Compliance(fo.load_mesh(runs / "meshio" / "plate.vtu"), 1, [(2, (0, -1))], 0.6)
    resumed = fo.optimize(fo.Problem(model), method, out=folder, resume=True, max_iterations=3, progress=False)
    assert [record.cost for record in resumed.history[:-1]] == [row["cost"] for row in saved.record["history"]]
    now = checkpoint.read(folder / "checkpoint.h5").mesh
    assert (list(saved.mesh.regions), sorted(now.regions), list(now.inner_facets)) == ([], [5, 6], [3])
