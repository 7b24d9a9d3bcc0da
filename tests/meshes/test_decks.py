"""Decks and STL files as meshes, and the arrays that a deck's analysis comes to."""

import contextlib
import re

import numpy as np
import pytest
import trimesh
from decks import KINDS, MATERIAL, Block, step, written
from hypothesis import given, settings
from hypothesis import strategies as st
from mesh_support import measures

import firedrake_formopt as fo
from firedrake_formopt.geometry.motions import resultant
from firedrake_formopt.meshes.decks.deck import read_deck
from firedrake_formopt.meshes.files import read_arrays

reused_folder = settings(suppress_health_check=["function_scoped_fixture"], max_examples=30)
BLOCK = Block("C3D4", (2, 1, 1))
CLEAN = BLOCK.model() + BLOCK.rollers() + step("*DSLOAD\nSX, P, 2.\n*CLOAD\nTIP, 2, 5.\n")


def places(deck):
    a, b = np.divmod(deck.edges, len(deck.points))
    return np.concatenate([deck.points, (deck.points[a] + deck.points[b]) / 2])


def essence(path):
    mesh, deck = read_deck(path, None)
    cases = [(case.forces.tolist(), [f.nodes.tolist() for f in case.constraints]) for case in deck.cases.values()]
    return {name.upper(): size for name, size in measures(mesh).items()}, deck.cells.tolist(), cases


def totals(path):
    deck = read_deck(path, None)[1]
    return np.array([case.forces.sum(axis=0) for case in deck.cases.values()])


@reused_folder
@given(st.sampled_from(sorted(KINDS)), st.integers(0, 999), st.sampled_from([0, 0.2, 0.33]), st.sampled_from([1, 2]))
def test_any_elements_become_one_body_with_their_sets_and_loads(tmp_path, kind, seed, wobble, degree):
    block = Block(kind, seed=seed, wobble=wobble * (KINDS[kind] in ("hexahedron", "quadrilateral")))
    pushed = "".join(f"{e}, {'EDNOR' if kind[0] == 'S' else 'P'}{k}, 3\n" for e, k in block.faces(1))
    path = written(tmp_path, block.model() + step(f"*DLOAD\n{pushed}") + step("*DLOAD, OP=NEW\n*CLOAD\nX1, 2, 7\n"))
    found = measures(path)
    lengths = block.lengths
    sides = lengths.prod() / lengths
    assert [found[name] for name in ("volume", "skin", "dx EALL", "ds X0", "ds SY")] == pytest.approx(
        [lengths.prod(), 2 * sides.sum(), lengths.prod(), sides[0], sides[1]]  # a crack would add to the skin
    )
    deck = read_deck(path, degree)[1]
    along = np.eye(block.dim)[1]
    pressed, pulled = (resultant(places(deck), case.forces) for case in deck.cases.values())
    force = -3 * sides[1] * (2 if kind.startswith("CP") else 1) * along
    assert pressed == pytest.approx(resultant((lengths * (1 + along) / 2)[None], force[None]), abs=1e-7)
    end = np.array([block.nodes[n] for n in block.at(0, 1)])
    assert pulled == pytest.approx(resultant(end, np.tile(7 * along, (len(end), 1))), abs=1e-7)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("kind", ["C3D4", "C3D6", "C3D8", "C3D10", "C3D15", "C3D20", "CPS3", "CPS8"])
def test_the_nodal_forces_of_a_uniform_stress_stay_those_of_one(tmp_path, kind, degree):
    block = Block(kind, wobble=0)
    text = block.model() + step(f"*CLOAD\n{block.pull(4)}") + step("*CLOAD, OP=NEW\n*DSLOAD\nSX, P, -4\n")
    nodal, pressure = (case.forces for case in read_deck(written(tmp_path, text), degree)[1].cases.values())
    assert pressure.any() and nodal == pytest.approx(pressure, abs=1e-8)


def test_collapsed_concave_and_inverted_elements(tmp_path):
    corners = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1), (0.5, 0.5, 2)]
    nodes = "*NODE\n" + "".join(f"{k + 1}, {x}, {y}, {z}\n" for k, (x, y, z) in enumerate(corners))
    house = "*ELEMENT, TYPE=C3D8\n1, 1, 2, 3, 3, 5, 6, 7, 7\n2, 5, 7, 8, 5, 1, 3, 4, 1\n"
    found = measures(written(tmp_path, nodes + house))
    assert (found["volume"], found["skin"]) == pytest.approx((1, 6))
    found = measures(
        written(tmp_path, nodes + "*ELEMENT,TYPE=C3D8\n1,1,2,3,4,5,6,7,8\n*ELEMENT,TYPE=C3D5\n2,5,6,7,8,9\n")
    )
    assert (found["volume"], found["skin"]) == pytest.approx((4 / 3, 5 + 5**0.5))
    dart = "*NODE\n1, 0, 0\n2, 2, 1\n3, 4, 0\n4, 2, 3\n*ELEMENT, TYPE=CPS4\n1, 1, 2, 3, 4\n"
    assert measures(written(tmp_path, dart))["volume"] == pytest.approx(4)


@reused_folder
@given(
    st.randoms(use_true_random=True),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_spelling_does_not_matter(tmp_path, random, encoding, newline):
    lines = []
    for line in CLEAN.splitlines():
        line = random.choice([str.lower, str.title, str])(line).replace(",", random.choice([",", " , ", ",\t"]))
        if line.startswith("*") and "=" in line and random.random() < 0.3:
            line = line.replace(",", ",\n", 1)
        lines += [*random.choice([[], [], [""], ["** Maß, *NODE"]]), random.choice(["", "  "]) + line]
        lines[-1] += random.choice(["", " ", ","]) if not line.endswith(("\t", " ", ",")) else ""
    first, last = sorted(random.randrange(len(lines)) for _ in range(2))
    written(tmp_path, "\n".join(lines[first:last]).replace("\n", newline).encode(encoding), "Sub/More.txt")
    lines[first:last] = ["*Include, input=sub\\more.TXT"]
    untidy = written(tmp_path, "\n".join(lines).replace("\n", newline).encode(encoding), "untidy.INP")
    assert essence(untidy) == essence(written(tmp_path, CLEAN))


@settings(suppress_health_check=["function_scoped_fixture"], max_examples=150)
@given(
    st.integers(0, len(CLEAN)), st.integers(0, 40), st.sampled_from(["", "-", "*", ",", "\n", "9" * 30, '"', "=", "é"])
)
def test_damage_gives_an_input_error_or_a_deck(tmp_path, recwarn, start, length, patch):
    with contextlib.suppress(fo.InputError):
        assert np.isfinite(totals(written(tmp_path, CLEAN[:start] + patch + CLEAN[start + length :]))).all()


def test_loads_carry_over_replace_add_up_and_are_removed(tmp_path):
    steps = [
        "*CLOAD\nTIP, 1, 1.\n*CLOAD\nTIP, 1, 2.\nTIP, 2, 5.\n",
        "*CLOAD\nTIP, 1, 7.\n*DSLOAD\nSZ, P, 0.01\n",
        "*CLOAD, OP=NEW\nTIP, 2, 1.D1\n",
        "*DLOAD, OP=NEW\n*DSLOAD\nSX, TRVEC, 0.1, 0, 3, 4\n",
        "*CLOAD\nTIP, 1, 1.\n*CLOAD, OP=NEW\nTIP, 3, 1.\n",  # too late, for CalculiX
    ]
    found = totals(written(tmp_path, BLOCK.model() + "".join(map(step, steps))))
    assert found == pytest.approx(np.array([(3, 5, 0), (7, 5, -6), (0, 10, -6), (0, 22, 16), (1, 22, 17)]))


def test_a_deck_without_step_and_section_is_completed_with_a_warning(tmp_path):
    short = re.sub(r"\*(STEP|STATIC|SOLID SECTION).*\n", "", CLEAN)
    for text in (short, short.replace("*END STEP\n", "")):
        with pytest.warns(UserWarning, match="one static step"), pytest.warns(UserWarning, match="are of 'ALU'"):
            assert essence(written(tmp_path, text, "short.inp")) == essence(written(tmp_path, CLEAN))
    with pytest.warns(UserWarning), pytest.raises(fo.InputError, match="12 element.*without a \\*SOLID SECTION"):
        read_deck(written(tmp_path, MATERIAL.replace("ALU", "STEEL") + short), None)


def test_instances_are_moved_and_turned_and_keep_their_sets(tmp_path):
    text = (
        f"*Part, name=Arm\n{BLOCK.mesh()}*Solid Section, elset=EALL, material=ALU\n,\n*End Part\n*Assembly, name=A\n"
        '*Instance, name=One, part=Arm\n*End Instance\n*Instance, name="Arm, two", part=Arm\n100, 0, 0\n'
        '100, 0, 0, 100, 0, 1, 90\n*End Instance\n*Elset, elset=Half, instance="Arm, two", generate\n1, 6, 1\n'
        f'*Nset, nset=Ends\nOne.X1, "Arm, two.X1"\n*End Assembly\n{MATERIAL}' + step('*Dsload\n"Arm, two.SX", P, 1\n')
    )
    mesh = read_arrays(path := written(tmp_path, text))
    half = mesh.points[mesh.cells[mesh.regions[mesh.region_names["Half"]]]].reshape(-1, 3)
    assert (half.min(axis=0)[[0, 1]].tolist(), half.max(axis=0)[[0, 2]].tolist()) == ([80, 0], [100, 10])
    assert measures(mesh)["ds Ends"] == pytest.approx(400) and measures(mesh)["dx One.EALL"] == pytest.approx(6000)
    assert totals(path)[0] == pytest.approx([0, -200, 0])


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("*DENSITY", "*Plastic\n200, 0\n*DENSITY", r"\*PLASTIC is not supported"),
        ("*BOUNDARY", "*Mpc\nPLANE, 1, 3, 5, 7\n*BOUNDARY", r"\*MPC is not supported"),
        ("*BOUNDARY", "*Tie, name=T, cyclic symmetry\nSX, SY\n*BOUNDARY", r"\*TIE with CYCLICSYMMETRY"),
        ("*BOUNDARY", "*Coupling, ref node=1, surface=SX\n*BOUNDARY", r"\*COUPLING does not pair up"),
        ("*BOUNDARY", "*Transform, nset=X0, type=S\n0, 0, 0, 0, 0, 1\n*BOUNDARY", r"\*TRANSFORM of the kind S"),
        ("*STEP", "*STEP, NLGEOM", r"\*STEP with NLGEOM"),
        ("*STATIC", "*DYNAMIC", r"\*DYNAMIC"),
        ("*ELASTIC", "*ELASTIC, TYPE=ORTHO", r"\*ELASTIC of the type ORTHO needs 9 numbers"),
        ("*ELASTIC", "*ELASTIC, TYPE=TRACTION", r"\*ELASTIC with TYPE=TRACTION"),
        ("*ELASTIC", "*ELASTIC\n1000, 0.3, 500", r"\*ELASTIC that depends on temperature"),
        ("*CLOAD", "*CLOAD, AMPLITUDE=A", r"\*CLOAD names the amplitude 'A', which is missing"),
        ("*BOUNDARY", "*BOUNDARY, TYPE=VELOCITY", r"\*BOUNDARY with TYPE=VELOCITY"),
        ("TIP, 2", "TIP, 5", r"\*CLOAD with a moment"),
        ("TIP, 2", "TOP, 2", "no node set 'TOP'. Did you mean 'TIP'"),
        ("SX, P", "SX, HP", r"\*DSLOAD of the kind 'HP'"),
        ("P, 2.", "P, 2.x", "expected a number, not '2.x'"),
        (
            "*BOUNDARY",
            "*ELEMENT, TYPE=SPRINGA\n99, 1, 3\n*BOUNDARY",
            r"\*ELEMENT has the element 99 without a \*SPRING",
        ),
        ("*BOUNDARY", "*ELEMENT, TYPE=DASHPOTA\n99, 1, 3\n*BOUNDARY", r"\*ELEMENT with TYPE=DASHPOTA"),
        ("*BOUNDARY", "*NGEN\n1, 3\n*BOUNDARY", r"\*NGEN"),
        ("*BOUNDARY", "*INCLUDE, INPUT=part.inp\n*BOUNDARY", "includes itself"),
        ("*BOUNDARY", "*INCLUDE, INPUT=gone.inp\n*BOUNDARY", "no include file 'gone.inp'"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*are no cells")
def test_a_refusal_names_its_keyword_and_line(tmp_path, old, new, cause):
    line = CLEAN[: CLEAN.index(old)].count("\n") + 1
    with pytest.raises(fo.InputError, match=f"line {line}: .*{cause}"):
        read_deck(written(tmp_path, CLEAN.replace(old, new, 1)), None)


def test_what_cannot_change_the_answer_is_passed_over(tmp_path):
    idle = "*MATERIAL, NAME=SPARE\n*ELASTIC\n1, 0\n*PLASTIC\n1, 0\n*AMPLITUDE, NAME=A\n0, 0\n*BOUNDARY"
    text = CLEAN.replace("*BOUNDARY", idle).replace("*END STEP", "*NODE FILE\nU\n*EL PRINT, ELSET=EALL\nS\n*END STEP")
    assert essence(written(tmp_path, "*HEADING\nA, b\n" + text, "more.inp")) == essence(written(tmp_path, CLEAN))


def test_a_flat_shell_may_lie_in_any_plane_but_is_loaded_in_it(tmp_path):
    block = Block("S4")
    text = re.sub(r"(?m)^(\d+, [\d.]+),( [\d.]+)$", r"\1, 5,\2", block.model())
    assert totals(written(tmp_path, text + step("*CLOAD\nTIP, 3, 2\n")))[0] == pytest.approx([0, 2])
    for load in ("*CLOAD\nTIP, 2, 2\n", "*DLOAD\nEALL, P, 2\n", "*DLOAD\nEALL, GRAV, 1, 0, 1, 1\n"):
        with pytest.raises(fo.InputError, match="LOAD (out of the plane|on the face of a shell)"):
            totals(written(tmp_path, text + step(load)))


def test_a_deck_cannot_grow_without_bound(tmp_path):
    with pytest.raises(fo.InputError, match="line 2: .*GENERATE is too large"):
        read_arrays(written(tmp_path, "*NSET, NSET=A, GENERATE\n1, 999999999999\n" + CLEAN))
    for copies, depth, cause in ((1, 30, "depth limit of 16"), (9, 9, "too many include files")):
        for k in range(depth + 1):
            written(tmp_path, f"*INCLUDE, INPUT={k + 1}.inp\n" * copies * (k < depth), f"{k}.inp")
        with pytest.raises(fo.InputError, match=cause):
            read_arrays(tmp_path / "0.inp")


def test_nastran_fields_and_coordinate_systems(tmp_path):
    written(
        tmp_path,
        "GRID*   " + "4".rjust(16) + "3".rjust(16) + "3.".rjust(16) + "0.".rjust(16) + "\n*       0.\n",
        "g.inc",
    )
    text = """\
SOL 101
CEND
BEGIN BULK
$ System 1 is moved, and its x is the basic y. The others rest on it.
CORD2R         1       0     10.      0.      0.     10.      0.      1.+A
+A           10.      1.      0.
cord2c,2,1,0.,0.,0.,0.,0.,1.,
,1.,0.,0.
CORD1S,3,1,9,2
GRDSET,,1
GRID,1,,0.,0.,0.
GRID\t2\t2\t.2+1\t0.\t0.
GRID,3,2,4.,90.,0.  $ on the y of system 1
GRID,9,0,10.,0.,7.
INCLUDE 'g.inc'
CTETRA,1,7,1,2,3,4
CTRIA3,2,8,1,2,3
ENDDATA
"""
    mesh = read_arrays(written(tmp_path, text, "a.bdf"))
    assert mesh.points == pytest.approx(np.array([(10, 0, 0), (10, 2, 0), (6, 0, 0), (10, 0, 3)]))
    assert (measures(mesh)["dx 7"], measures(mesh)["ds 8"]) == pytest.approx((4, 4))
    for old, new, cause in (
        ("GRID,9,0", "GRID,9,3", "rests on itself"),
        ("GRID,3,2", "GRID,3,5", "line 13: .*system 5"),
    ):
        with pytest.raises(fo.InputError, match=cause):
            read_arrays(written(tmp_path, text.replace(old, new), "a.bdf"))


def test_an_stl_is_filled_around_its_cavity_and_refused_if_open(tmp_path):
    apart = trimesh.creation.annulus(1, 2, 1, sections=48).apply_translation((8, 0, 0))
    surface = trimesh.util.concatenate([trimesh.creation.box((6, 4, 4)), trimesh.creation.box((2, 2, 1)), apart])
    faces = surface.faces.copy()
    faces[::3] = faces[::3, ::-1]
    trimesh.Trimesh(surface.vertices, faces, process=False).export(tmp_path / "a.stl")
    mesh = read_arrays(tmp_path / "a.stl", 0.5)
    assert measures(mesh)["volume"] == pytest.approx(96 - 4 + 3 * np.pi, rel=3e-3) and len(mesh.cells) > 3000
    trimesh.Trimesh(surface.vertices, faces[1:], process=False).export(tmp_path / "a.stl", file_type="stl_ascii")
    with pytest.raises(fo.InputError, match="not watertight: 3 edge"):
        read_arrays(tmp_path / "a.stl", 0.5)
