"""Every group of a mesh file arrives."""

import struct
from dataclasses import replace

import firedrake as fd
import meshio
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from mesh_support import GROUPS, MEASURES, STRIP, measures, saved, written
from scipy.spatial import Delaunay

import firedrake_formopt as fo
from firedrake_formopt.geometry.arrays import MeshArrays
from firedrake_formopt.geometry.domain import region_names_of
from firedrake_formopt.geometry.gather import gather_mesh
from firedrake_formopt.meshes.files import read_arrays

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
FIXTURES = [HealthCheck.function_scoped_fixture]
NUMBERED = {"wall": 11, "top": 12, "seam": 13, "frame": 14, "left": 1, "all": 2}


@pytest.mark.parametrize(
    "options",
    [
        {"MshFileVersion": 2.2, "partitions": 3, "PartitionCreateGhostCells": 1},
        {"MshFileVersion": 2.2, "Binary": 1, "partitions": 2, "PartitionOldStyleMsh2": 0},
        {"MshFileVersion": 2.2, "SaveParametric": 1},
        {"MshFileVersion": 2.2, "SaveParametric": 1, "Binary": 1},
        {"MshFileVersion": 4.0},
        {"MshFileVersion": 4.1, "SaveAll": 1, "SaveParametric": 1},
        {"MshFileVersion": 4.1, "Binary": 1, "partitions": 3, "PartitionCreateGhostCells": 1},
    ],
    ids=str,
)
def test_msh_as_gmsh_writes_it(tmp_path, options):
    mesh = read_arrays(saved(tmp_path / "strip.msh", **options))
    assert measures(mesh) == pytest.approx(MEASURES)
    assert mesh.names | mesh.region_names == NUMBERED


def test_version_1_has_numbers_only(tmp_path):
    expected = {f"{key[:3]}{NUMBERED[key[3:]]}" if " " in key else key: size for key, size in MEASURES.items()}
    assert measures(saved(tmp_path / "strip.msh", MshFileVersion=1)) == pytest.approx(expected)


@pytest.mark.parametrize(("suffix", "name"), [(".med", "wall"), (".med", "côté"), (".unv", "wall")])
def test_med_and_unv_as_gmsh_writes_them(tmp_path, suffix, name):
    groups = GROUPS.replace("wall", name).replace("{-4}", "{4}")  # gmsh would write no name for a reversed curve
    path = saved(tmp_path / f"strip{suffix}", STRIP + groups)
    assert measures(path) == pytest.approx({key.replace("wall", name): size for key, size in MEASURES.items()})


def test_binary_version_4_0_and_bare_nastran_data(tmp_path):
    triangle = meshio.Mesh([(0.0, 0, 0), (3, 0, 0), (0, 4, 0)], [("triangle", [(0, 1, 2)])])
    meshio.gmsh.write(tmp_path / "a.msh", triangle, "4.0", binary=True)
    assert measures(tmp_path / "a.msh")["volume"] == pytest.approx(6)
    path = saved(
        tmp_path / "a.bdf", STRIP + "Physical Curve(8) = {7}; Physical Surface(9) = {2};\n", SaveElementTagType=2
    )
    assert measures(path) == pytest.approx({"volume": 2, "skin": 6, "ds 8": 2, "dx 9": 2})


def test_save_all_in_version_2_is_explained(tmp_path):
    with pytest.warns(UserWarning, match="SaveAll"):
        mesh = fo.load_mesh(saved(tmp_path / "strip.msh", MshFileVersion=2.2, SaveAll=1))
    for where in ("wall", 11, 4):
        with pytest.raises(fo.InputError, match="SaveAll"):
            fo.boundary(mesh, where)


def test_one_file_of_a_split_mesh_is_reported(tmp_path):
    saved(tmp_path / "strip.msh", partitions=2, PartitionSplitMeshFiles=1)
    with pytest.warns(UserWarning, match="only some partitions"):
        assert measures(tmp_path / "strip_1.msh")["volume"] < 3


def test_a_group_beside_the_cells_is_reported(tmp_path):
    script = STRIP + 'Physical Surface(1) = {1}; Physical Curve("top") = {3, 7};\n'
    with pytest.warns(UserWarning, match="4 of the 6 facets of group 'top'"):
        found = measures(saved(tmp_path / "strip.msh", script, MshFileVersion=2.2))
    assert found == pytest.approx({"volume": 1, "skin": 4, "ds top": 1, "dx 1": 1})


def test_a_crack_is_reported(tmp_path):
    points = [(0, 0, 0), (1, 0, 0), (0, 1, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0)]
    meshio.write(tmp_path / "a.vtu", meshio.Mesh(np.array(points, float), [("triangle", [(0, 1, 2), (3, 4, 5)])]))
    with pytest.warns(UserWarning, match="not joined"):
        read_arrays(tmp_path / "a.vtu")


def test_names_of_su2_markers_and_med_node_groups(tmp_path):
    su2 = "NDIME= 2\nNELEM= 1\n5 0 1 2\nNPOIN= 3\n0 0\n3 0\n0 4\nNMARK= 2\n"
    su2 += "MARKER_TAG= floor\nMARKER_ELEMS= 1\n3 0 1\nMARKER_TAG= ramp\nMARKER_ELEMS= 1\n3 1 2\n"
    expected = {"volume": 6, "skin": 12, "ds floor": 3, "ds ramp": 5}
    assert measures(written(tmp_path / "a.su2", su2)) == pytest.approx(expected)
    mesh = meshio.Mesh([(0.0, 0), (3, 0), (0, 4)], [("triangle", [(0, 1, 2)])], {"point_tags": [1, 2, 3]})
    mesh.point_tags = {1: ["floor"], 2: ["floor", "ramp"], 3: ["ramp"]}
    meshio.write(tmp_path / "a.med", mesh)
    assert measures(tmp_path / "a.med") == pytest.approx(expected)


@pytest.mark.parallel([1, 3])
def test_firedrake_and_copies_have_every_group(shared_path):
    world = fd.COMM_WORLD
    if world.rank == 0:
        saved(shared_path / "strip.msh", MshFileVersion=2.2)
    mesh = fo.load_mesh(shared_path / "strip.msh")
    for each in (mesh, fo.load_mesh(mesh), fo.load_mesh(mesh, comm=fd.COMM_SELF)):
        assert region_names_of(each) == {"left": 1, "all": 2}
        sizes = [fd.assemble(1 * d(tag, domain=each)) for d, tag in ((fd.dS, 13), (fd.ds, 14), (fd.dx, 1), (fd.dx, 2))]
        assert sizes == pytest.approx([1, 3, 1, 3])
        gathered = gather_mesh(each)
        assert each.comm.bcast(measures(gathered) if each.comm.rank == 0 else None) == pytest.approx(MEASURES)


# Round trips of random meshes, through writers that share no code with the readers.


@st.composite
def tagged_meshes(draw, overlapping=True):
    """With all tagged facets in `facets`, as in a file."""
    dim = draw(st.sampled_from([2, 3]))
    random = np.random.default_rng(draw(st.integers(0, 10**6)))
    points = random.random((draw(st.integers(6, 14)), dim))
    cells = Delaunay(points).simplices.astype(np.int64)
    sides = np.unique(np.sort([np.delete(cell, k) for cell in cells for k in range(dim + 1)]), axis=0)
    names = draw(
        st.lists(st.text("abXY_ é" if overlapping else "abXY_", min_size=1), min_size=6, max_size=6, unique=True)
    )
    tags = draw(st.lists(st.integers(1, 999), min_size=3, max_size=3, unique=True))

    def subsets(count):
        if overlapping:
            return [random.choice(count, random.integers(1, count + 1), replace=False) for _ in tags]
        return np.array_split(random.permutation(count), len(tags))

    return MeshArrays(
        points,
        cells,
        {tag: sides[chosen] for tag, chosen in zip(tags, subsets(len(sides)), strict=True)},
        dict(zip(names[:3], tags, strict=True)),
        dict(zip(tags, subsets(len(cells)), strict=True)),
        region_names=dict(zip(names[3:], tags, strict=True)),
    )


def described(mesh, named=True):
    """The cells and the groups as sets of coordinates, which no numbering changes."""

    def places(simplices):
        return sorted(sorted(corners) for corners in mesh.points[simplices].tolist())

    facets = {
        tag: places(np.concatenate([groups[tag] for groups in (mesh.facets, mesh.inner_facets) if tag in groups]))
        for tag in mesh.facets | mesh.inner_facets
    }
    regions = {tag: places(mesh.cells[members]) for tag, members in mesh.regions.items() if len(members)}
    if named:
        facets = {name: facets[tag] for name, tag in mesh.names.items()}
        regions = {name: regions[tag] for name, tag in mesh.region_names.items() if tag in regions}
    return places(mesh.cells), facets, regions


def name_lines(mesh):
    lines = [f'{mesh.dim - 1} {tag} "{name}"' for name, tag in mesh.names.items()]
    lines += [f'{mesh.dim} {tag} "{name}"' for name, tag in mesh.region_names.items()]
    return "\n".join(["$PhysicalNames", str(len(lines)), *lines, "$EndPhysicalNames\n"])


def as_msh2(mesh, endian, random):
    """As converters write it: one entity and one element number for all, any count of tags, any node numbers."""
    side, cell = (1, 2) if mesh.dim == 2 else (2, 4)
    numbers = random.permutation(100)[: len(mesh.points)]
    listed = [(cell, 0, row) for row in mesh.cells]
    listed += [(cell, tag, row) for tag, members in mesh.regions.items() for row in mesh.cells[members]]
    listed += [(side, tag * random.choice([-1, 1]), row) for tag, rows in mesh.facets.items() for row in rows]
    nodes = b""
    elements = b""
    for number, point in zip(numbers, np.pad(mesh.points, ((0, 0), (0, 3 - mesh.dim))).tolist(), strict=True):
        nodes += (
            struct.pack(f"{endian}i3d", number, *point) if endian else "{} {} {} {}\n".format(number, *point).encode()
        )
    for kind, tag, row in (listed[k] for k in random.permutation(len(listed))):
        tags = [tag, 1, 1, 1][: random.integers(1, 5)]
        words = [*((kind, 1, len(tags), 7) if endian else (7, kind, len(tags))), *tags, *numbers[row]]
        elements += np.array(words, f"{endian}i4").tobytes() if endian else f"{' '.join(map(str, words))}\n".encode()
    head = b"2.2 1 8\n" + struct.pack(f"{endian}i", 1) if endian else b"2.2 0 8"
    return b"$MeshFormat\n%s\n$EndMeshFormat\n%s$Nodes\n%d\n%s\n$EndNodes\n$Elements\n%d\n%s\n$EndElements\n" % (
        (head, name_lines(mesh).encode(), len(numbers), nodes, len(listed), elements)
    )


@settings(suppress_health_check=FIXTURES)
@given(
    tagged_meshes(),
    st.sampled_from(["", "", "<", ">"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"]),
    st.sampled_from(["\n", "\r\n", "\r", " \t\n\n  "]),
)
def test_round_trip_through_msh_2(tmp_path, mesh, endian, encoding, newline):
    content = as_msh2(mesh, endian, np.random.default_rng(0))
    (tmp_path / "a.msh").write_bytes(content if endian else content.decode().replace("\n", newline).encode(encoding))
    found = read_arrays(tmp_path / "a.msh")
    assert described(found) == described(mesh) and described(found, False) == described(mesh, False)
    skin = sorted(map(sorted, found.boundary_facets().tolist()))
    assert all(sorted(row) in skin for rows in found.facets.values() for row in rows.tolist())
    assert not any(sorted(row) in skin for rows in found.inner_facets.values() for row in rows.tolist())


@settings(suppress_health_check=FIXTURES, max_examples=4)
@given(tagged_meshes())
def test_round_trip_through_msh_4(tmp_path, mesh):
    """Each element is an entity of its own, which lists its groups."""
    dim = mesh.dim
    count = len(mesh.points)
    sides = [(row, [tag]) for tag, rows in mesh.facets.items() for row in rows]
    cells = [(row, [tag for tag in mesh.regions if k in mesh.regions[tag]]) for k, row in enumerate(mesh.cells)]
    entities = []
    elements = []
    for k, (row, tags) in enumerate(sides + cells, 1):
        entities.append([k, 0, 0, 0, 1, 1, 1, len(tags), *tags, 0])
        elements += [[len(row) - 1, k, (1, 2, 4)[len(row) - 2], 1], [k, *(row + 1)]]
    sections = {
        "Entities": [[0] * (dim - 1) + [len(sides), len(cells)] + [0] * (3 - dim), *entities],
        "Nodes": [[1, count, 1, count], [dim, k, 0, count], *([n + 1] for n in range(count))]
        + np.pad(mesh.points, ((0, 0), (0, 3 - dim))).tolist(),
        "Elements": [[k, k, 1, k], *elements],
    }
    text = "$MeshFormat\n4.1 0 8\n$EndMeshFormat\n" + name_lines(mesh)
    for name, rows in sections.items():
        text += "\n".join([f"${name}", *(" ".join(map(str, row)) for row in rows), f"$End{name}\n"])
    assert described(read_arrays(written(tmp_path / "a.msh", text))) == described(mesh)


def as_meshio(mesh):
    """The blocks of facets and cells, and each element's tag."""
    tags = np.zeros(len(mesh.cells), np.int32)
    for tag, members in mesh.regions.items():
        tags[members] = tag
    side, cell = ("line", "triangle") if mesh.dim == 2 else ("triangle", "tetra")
    blocks = [(side, np.concatenate(list(mesh.facets.values()))), (cell, mesh.cells)]
    return blocks, [np.repeat(list(mesh.facets), [len(rows) for rows in mesh.facets.values()]), tags]


@settings(suppress_health_check=FIXTURES, max_examples=40)
@given(tagged_meshes(overlapping=False), st.sampled_from([".vtu", ".vtk", ".xdmf", ".mesh", ".MESHB", ".vol", ".med"]))
def test_round_trip_of_tags_through_meshio(tmp_path, mesh, suffix):
    blocks, tags = as_meshio(mesh)
    data = {"cell_tags" if suffix == ".med" else "marker": tags}
    if suffix.startswith((".vt", ".x")):
        data = {"vtkOriginalCellIds": [np.arange(len(block)) for block in tags]} | data
    path = tmp_path / f"a{suffix.lower()}"
    meshio.write(path, meshio.Mesh(mesh.points, blocks, cell_data=data))
    assert described(read_arrays(path.rename(tmp_path / f"a{suffix}")), False) == described(mesh, False)


@settings(suppress_health_check=FIXTURES, max_examples=15)
@given(tagged_meshes(overlapping=False), st.sampled_from([".med", ".vtu"]))
def test_round_trip_of_names_through_meshio(tmp_path, mesh, suffix):
    blocks, (sides, cells) = as_meshio(mesh)
    if suffix == ".med":
        other = meshio.Mesh(mesh.points, blocks, cell_data={"cell_tags": [-sides, -1000 - cells]})
        other.cell_tags = {-tag: [name] for name, tag in mesh.names.items()}
        other.cell_tags |= {-1000 - tag: [name, "whole"] for name, tag in mesh.region_names.items()}
        regions = mesh.regions | {0: np.arange(len(cells))}
        names = mesh.region_names | {"whole": 0}
        mesh = replace(mesh, regions=regions, region_names=names)
    else:
        sets = {name: [np.flatnonzero(sides == tag), np.arange(0)] for name, tag in mesh.names.items()}
        sets |= {name: [np.arange(0), mesh.regions[tag]] for name, tag in mesh.region_names.items()}
        other = meshio.Mesh(mesh.points, blocks, cell_sets=sets)
    meshio.write(tmp_path / f"a{suffix}", other)
    assert described(read_arrays(tmp_path / f"a{suffix}")) == described(mesh)


@pytest.mark.parametrize("suffix", [".mesh", ".vtk", ".vtu", ".xdmf"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_other_text_formats_as_editors_save_them(tmp_path, suffix, encoding):
    mesh = meshio.Mesh([(0.0, 0, 0), (3, 0, 0), (0, 4, 0)], [("triangle", [(0, 1, 2)])])
    path = tmp_path / f"a{suffix}"
    meshio.write(path, mesh, **({"binary": False} if ".vt" in suffix else {}))
    found = measures(written(path, path.read_text().replace("\n", "\r\n"), encoding))
    assert [found["volume"], found["skin"]] == pytest.approx([6, 12])


def test_a_name_that_two_groups_share_stands_for_both(tmp_path):
    path = saved(tmp_path / "strip.msh")
    found = measures(written(path, path.read_text().replace('"wall"', '"top"')))
    assert [found["ds 11"], found["ds 12"], found["ds top"]] == pytest.approx([1, 3, 4])


@settings(suppress_health_check=FIXTURES)
@given(tagged_meshes(), st.sampled_from(["", "<"]), st.floats(0, 1, allow_subnormal=False), st.integers(1, 40))
def test_a_gap_in_a_file_never_gives_a_traceback(tmp_path, recwarn, mesh, endian, share, length):
    content = as_msh2(mesh, endian, np.random.default_rng(0))
    start = int(share * len(content))
    (tmp_path / "a.msh").write_bytes(content[:start] + content[start + length :])
    try:
        assert read_arrays(tmp_path / "a.msh").dim == mesh.dim
    except fo.InputError as error:
        assert "a.msh: " in str(error)
