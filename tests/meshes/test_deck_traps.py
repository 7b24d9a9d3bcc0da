"""Decks and bulk data that could be misread in silence."""

import re

import numpy as np
import pytest
from decks import MATERIAL, Block, listed, step, written
from hypothesis import given, settings
from hypothesis import strategies as st
from mesh_support import measures

import firedrake_formopt as fo
from firedrake_formopt.geometry.motions import resultant
from firedrake_formopt.meshes.decks.deck import read_deck
from firedrake_formopt.meshes.files import read_arrays

reused_folder = settings(suppress_health_check=["function_scoped_fixture"], max_examples=25)
BLOCK = Block("C3D4", (2, 1, 1))
PLATE = Block("CPS4", (2, 1))
HELD = BLOCK.model() + BLOCK.rollers()
PILOTS = "*NODE\n901, 35, 10, 5\n902, 0, 0, 0\n903, 0, 0, 0\n"
PULL = step("*CLOAD\nTIP, 1, 1.\n")


def deck_of(folder, text):
    return read_deck(written(folder, text), None)[1]


def force_in(folder, text):
    return next(iter(deck_of(folder, text).cases.values())).forces.sum(axis=0)


@pytest.mark.parametrize(
    ("text", "told"),
    [
        (HELD + step("*CLOAD\nTIP, 1, -1,5\n"), "reads -1,5 as two numbers.*write -1.5"),
        (HELD + step("*DSLOAD\nSX, P, 2, 5\n"), "reads 2,5"),
        (HELD + step("*DLOAD\nEALL, GRAV, 9,81, 0, 0, -1\n"), "reads 9,81"),
        (HELD.replace("0.25\n", "0,25\n") + PULL, r"\*ELASTIC reads 0,25"),
        (HELD.replace("2.7e-09", "2,7e-09") + PULL, r"\*DENSITY reads 2,7e-09"),
        (PLATE.model().replace("\n2.0\n", "\n2,5\n") + PULL, r"\*SOLID SECTION reads 2,5"),
        ("*NODE\n990, 1,5, 2, 3\n" + HELD + PULL, r"\*NODE reads 1,5"),
        (HELD + "*ELSET, ELSET=A, GENERATE\n1, 99, 5\n" + PULL, "does not step onto its last element, 12"),
        (HELD + MATERIAL + PULL, "repeats the name 'ALU'"),
        (HELD + "*NSET, NSET=BOTH\nTIP, X1\n" + step("*CLOAD\nBOTH, 1, 1.\n"), "1 member.s. more than once"),
        (HELD + "*NSET, NSET=3\nTIP\n" + step("*CLOAD\n3, 1, 1.\n"), "a set's name is the number 3"),
        (HELD + PULL + "*BOUNDARY\nY1, 2\n" + PULL, "between two steps"),
        (HELD + step("1\n", "*FREQUENCY") + step("1\n*BOUNDARY\nX1, 1\n", "*FREQUENCY"), "other supports"),
        (
            HELD + PILOTS + "*RIGID BODY, NSET=X1, REF NODE=901, ROT NODE=902\n*BOUNDARY\n901, 1, 6\n" + PULL,
            "freedoms 1 to 3 of its ROT NODE",
        ),
        (HELD + PILOTS + "*RIGID BODY, NSET=X1, REF NODE=901\n" + step("*CLOAD\n901, 5, 1.\n"), "as in Abaqus"),
        (HELD + step("*BOUNDARY\nX1, 1, 1, 0,5\n"), "reads 0,5 as two numbers"),
    ],
    ids=lambda value: value if len(value) < 50 else "",
)
def test_a_doubt_is_told_with_its_line(tmp_path, text, told):
    with pytest.warns(UserWarning, match=rf"line \d+: .*{told}"):
        deck_of(tmp_path, text)


def test_lines_that_may_go_on_raise_no_doubt(tmp_path, recwarn):
    text = HELD.replace("0.25\n", "0, 20\n") + step("*DLOAD\nEALL,GRAV,9810,0,0,-1\n*CLOAD\nTIP,1,5,\n")
    assert force_in(tmp_path, text) == pytest.approx([5, 0, 0])
    assert not recwarn


TWO_BODIES = "*RIGID BODY, NSET=X1, REF NODE=901, ROT NODE=902\n*RIGID BODY, NSET={}, REF NODE={}, ROT NODE={}\n"
DOUBLER = f"*ELEMENT, TYPE=CPS3, ELSET=EALL\n77, {listed(PLATE.elements[1][:3])}"
HANGING = (
    "*NODE\n1,0,0\n2,2,0\n3,0,2\n4,1,0\n5,1,1\n6,0,1\n7,2,2\n*ELEMENT,TYPE=CPS6,ELSET=EALL\n1,1,2,3,4,5,6\n"
    "*ELEMENT,TYPE=CPS3,ELSET=EALL\n2,2,7,5\n3,5,7,3\n"
)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (HELD + PILOTS + TWO_BODIES.format("X0", 901, 903) + PULL, r"\*RIGID BODY that shares a node"),
        (HELD + PILOTS + TWO_BODIES.format("X0", 903, 902) + PULL, r"\*RIGID BODY that shares a node"),
        (HELD + PILOTS + "*RIGID BODY, NSET=X1\n*RIGID BODY, NSET=Y1\n" + PULL, r"\*RIGID BODY that shares a node"),
        (HELD + PILOTS + "*RIGID BODY, NSET=X1, REF NODE=901, ROT NODE=1\n" + PULL, "with a ROT NODE that is also"),
        (HELD + PULL + "*RIGID BODY, NSET=X1\n" + PULL, r"\*RIGID BODY belongs to the model"),
        (PLATE.model() + DOUBLER + PULL, r"\*ELEMENT has the element \d+, which overlaps"),
        (HELD + "*ELSET, ELSET=A, GENERATE\n1, 12, 5\n*SURFACE, NAME=B\nA, S1\n" + PULL, "does not step onto"),
        (HANGING + MATERIAL + PULL, "element 1 has a mid-side node"),
        (HELD + '*NSET, NSET="A 1"\n1\n*NSET, NSET="A1"\n3\n' + PULL, "differs from an earlier one in blanks"),
        (Block("S4").model() + step("*DLOAD\n1, P4, 1.\n"), "on the face of a shell"),
        (PLATE.model() + step("*DLOAD\n1, EDNOR1, 1.\n"), "that are no shells"),
        (HELD + "*SOLID SECTION, ELSET=2, MATERIAL=ALU\n" + PULL, "no element set '2'"),
    ],
    ids=lambda value: value if len(value) < 50 else "",
)
def test_what_we_cannot_read_as_calculix_does_is_refused(tmp_path, text, cause):
    with pytest.raises(fo.InputError, match=rf"line \d+: .*{cause}"):
        deck_of(tmp_path, text)


def test_abaqus_keeps_blanks_in_quotes_and_counts_a_member_once(tmp_path, recwarn):
    sets = '*Nset, nset="Hole 1"\nTIP, TIP\n*Nset, nset=Hole1\nX0\n'
    text = "*Preprint, echo=NO\n" + HELD + sets + step('*Cload\n"hole 1", 1, 3.\n')
    assert force_in(tmp_path, text) == pytest.approx([3, 0, 0])
    assert not recwarn


def test_a_support_takes_the_moment_that_a_rigid_edge_cannot(tmp_path):
    edge = set(BLOCK.at(0, 1)) & set(BLOCK.at(2, 1))
    body = f"{PILOTS}*NSET, NSET=EDGE\n{listed(edge)}*RIGID BODY, NSET=EDGE, REF NODE=901, ROT NODE=902\n"
    loaded = step("*CLOAD\n901, 3, -2.\n")
    deck = deck_of(tmp_path, HELD + body + "*BOUNDARY\n902, 2\n" + loaded)
    assert resultant(deck.points - (30, 10, 10), deck.cases["Step-1"].forces) == pytest.approx([0, 0, -2, 0, 0, 0])
    with pytest.raises(fo.InputError, match="neither they nor a support can take its moment"):
        deck_of(tmp_path, HELD + body + loaded)


@reused_folder
@given(st.randoms(use_true_random=True))
def test_bricks_wedges_and_pyramids_join_tetrahedra_with_any_diagonals(tmp_path, random):
    """A cube with a roof of two tetrahedra or one pyramid on each face. A crack would add to the skin."""
    corners = np.array([(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1)])
    faces = [[int(digit) - 1 for digit in word] for word in ["1234", "5876", "1562", "2673", "3784", "4851"]]
    points = np.concatenate([corners, [1.5 * corners[face].mean(axis=0) - 0.25 for face in faces]])
    elements = random.choice([[("C3D8", range(8))], [("C3D6", (0, 1, 2, 4, 5, 6)), ("C3D6", (0, 2, 3, 4, 6, 7))]])
    is_cut = len(elements) == 2
    for tip, face in enumerate(faces, 8):
        turn = 0 if is_cut and tip < 10 else random.randrange(3)
        a, b, c, d = np.roll(face, turn)
        elements += [("C3D5", (a, b, c, d, tip))] if turn == 2 else [("C3D4", (a, b, c, tip)), ("C3D4", (a, c, d, tip))]
    numbers = random.sample(range(1, 15), 14)
    text = "*NODE\n" + "".join(listed([numbers[k], *points[k]]) for k in np.argsort(numbers))
    for number, (kind, nodes) in enumerate(elements, 1):
        text += f"*ELEMENT, TYPE={kind}\n{listed([number, *(numbers[k] for k in nodes)], 16)}"
    found = measures(written(tmp_path, text))
    assert (found["volume"], found["skin"]) == pytest.approx((1.5, 12 * np.hypot(0.5, 0.25)))


def large(head, *fields, mark=""):
    return head.ljust(8) + "".join(str(field).rjust(16) for field in fields).ljust(64) + mark


GRIDS = [(0.0, 0.0, 1.0), (2.0, 0.0, 1.0), (0.0, 3.0, 1.0), (0.0, 0.0, 5.0)]
BULK = [
    *(large("GRID*", k, "", x, y, mark=f"*G{k}") for k, (x, y, _) in enumerate(GRIDS, 1)),
    *(large(f"*G{k}", z) for k, (_, _, z) in enumerate(GRIDS, 1)),
    "CTETRA*,1,1,1,2,+T",
    "*T,3,4",
]


@reused_folder
@given(
    st.randoms(use_true_random=True),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_bulk_data_may_come_in_any_order_and_spelling(tmp_path, random, encoding, newline):
    lines = []
    for line in random.sample(BULK, len(BULK)):
        lines += random.choice([[], [""], ["$ Maß, GRID"], ["# a, b"], ["  // c"]])
        lines.append(random.choice([str.lower, str])(line))
    mesh = read_arrays(written(tmp_path, newline.join(lines).encode(encoding), "a.bdf"))
    assert sorted(map(tuple, mesh.points)) == sorted(GRIDS)


def test_a_continuation_that_is_missing_or_ambiguous_is_refused(tmp_path):
    with pytest.raises(fo.InputError, match=r"line 1: GRID names the continuation '\*G1'"):
        read_arrays(written(tmp_path, "\n".join(BULK[:4] + BULK[5:]), "a.bdf"))
    with pytest.raises(fo.InputError, match="not the only one with that mark"):
        read_arrays(written(tmp_path, re.sub("G2", "G1", "\n".join(BULK)), "a.bdf"))


@pytest.mark.parametrize("bulge", [0, 0.2])
def test_bulk_data_warn_only_of_edges_that_are_curved(tmp_path, recwarn, bulge):
    corners = np.array([(0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (0, 1, 1)], dtype=float)
    edges = [(0, 1), (1, 2), (2, 0), (0, 3), (1, 4), (2, 5), (3, 4), (4, 5), (5, 3)]
    points = np.concatenate([corners, corners[edges].mean(axis=1) - bulge])
    text = "".join(f"GRID,{k},,{x},{y},{z}\n" for k, (x, y, z) in enumerate(points, 1))
    read_arrays(written(tmp_path, text + "CPENTA,1,1,1,2,3,4,5,6,+\n+,7,8,9,10,11,12,13,14,+\n+,15\n", "a.bdf"))
    assert ["curved" in str(each.message) for each in recwarn] == ([True] if bulge else [])
