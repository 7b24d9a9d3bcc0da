"""Load cases, coordinate systems, ties and equations of a deck, against states of uniform stress."""

import numpy as np
import pytest
from decks import NU, Block, E, listed, step, written
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi4py import MPI
from parts import measured

import firedrake_formopt as fo
from firedrake_formopt.algebra.elimination import Combination, eliminate
from firedrake_formopt.meshes.decks.deck import read_deck

PULL = "*DSLOAD\nSX, P, -2.\n"


@settings(max_examples=60)
@given(st.integers(0, 2**32), st.integers(1, 12), st.integers(0, 4))
def test_an_elimination_spans_the_solutions_of_its_conditions(seed, count, repeats):
    random = np.random.default_rng(seed)
    rows = random.integers(-3, 4, (count, 10)) * (random.random((count, 10)) < 0.4)
    rows = random.permutation(np.concatenate([rows, random.integers(-2, 3, (repeats, count)) @ rows])).astype(float)
    constants = -rows @ random.normal(size=10)
    conditions = [
        Combination({k: weight for k, weight in enumerate(row) if weight}, constant)
        for row, constant in zip(rows, constants, strict=True)
    ]
    dependents = eliminate(conditions, {}).dependents
    assert len(dependents) == np.linalg.matrix_rank(rows)
    x = random.normal(size=10)
    for follower, independents in dependents.items():
        assert not dependents.keys() & independents.weights.keys()
        x[follower] = independents.constant + sum(weight * x[k] for k, weight in independents.weights.items())
    assert rows @ x + constants == pytest.approx(0, abs=1e-8)


def test_each_load_case_adds_to_the_loads_of_its_step(tmp_path):
    block = Block("C3D4", (2, 1, 1))
    cases = "*LOAD CASE, NAME=up\n*CLOAD\nTIP, 3, 5.\n*END LOAD CASE\n*LOAD CASE, NAME=aside\n*CLOAD\nTIP, 2, 7.\n"
    text = block.model() + block.rollers() + step(PULL + cases + "*END LOAD CASE\n")
    deck = read_deck(written(tmp_path, text), None)[1]
    totals = {name: case.forces.sum(axis=0).round(9).tolist() for name, case in deck.cases.items()}
    assert totals == {"up": [400, 0, 5], "aside": [400, 7, 0]}
    with pytest.raises(fo.InputError, match="END LOAD CASE"):
        read_deck(written(tmp_path, block.model() + block.rollers() + step(cases)), None)


def test_a_system_places_the_nodes_that_follow_it(tmp_path):
    block = Block("C3D4", (2, 1, 1))
    system = "*SYSTEM\n5., 0., 1., 5., 1., 1.\n4., 0., 1.\n"  # its x is y, and its y is −x
    deck = read_deck(written(tmp_path, system + block.model() + block.rollers() + step(PULL)), None)[1]
    assert np.array([deck.points.min(axis=0), deck.points.max(axis=0)]) == pytest.approx(
        np.array([(-15, 0, 1), (5, 30, 11)])
    )
    assert next(iter(deck.cases.values())).forces.sum(axis=0) == pytest.approx([0, 400, 0], abs=1e-9)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("kind", ["C3D4", "C3D8"])
def test_a_tie_of_unlike_meshes_carries_a_uniform_stress(shared_path, kind):
    first = Block(kind, (2, 1, 1))
    second = Block(kind, (2, 2, 2), wobble=0)
    text = first.model() + "*NODE\n"
    text += "".join(f"{n + 1000}, {x[0] + 30}, {x[1]}, {x[2]}\n" for n, x in second.nodes.items())
    text += f"*ELEMENT, TYPE={kind}, ELSET=SECOND\n"
    text += "".join(listed([e + 1000, *(n + 1000 for n in nodes)], 16) for e, nodes in second.elements.items())
    text += "*SOLID SECTION, ELSET=SECOND, MATERIAL=ALU\n"
    for name, end in (("NEAR", 0), ("FAR", 1)):
        text += f"*SURFACE, NAME={name}\n" + "".join(f"{e + 1000}, S{k}\n" for e, k in second.faces(0, end))
    text += "*TIE, NAME=T\nNEAR, SX\n" + first.rollers() + step("*DSLOAD\nFAR, P, -2.\n")
    part = fo.load_deck(written(shared_path / str(MPI.COMM_WORLD.rank), text))
    assert measured(part, part.compliance) == pytest.approx([2**2 * 12000 / E], rel=2e-3)


@pytest.mark.parametrize("kind", ["C3D8", "C3D20", "CPS4"])
def test_equations_that_keep_an_end_flat_spread_a_force_over_it(tmp_path, kind):
    """Also over the nodes that cutting the elements adds."""
    block = Block(kind)
    leader, *others = block.at(0, 1)
    equations = "*EQUATION\n" + "".join(f"2\n{node}, 1, 1., {leader}, 1, -1.\n" for node in others)
    text = block.model() + equations + block.rollers() + step(f"*CLOAD\n{leader}, 1, 100.\n")
    part = fo.load_deck(written(tmp_path, text))
    area = block.volume / 30
    contraction = part.displacement("TIP", np.eye(block.dim)[1])
    exact = [100**2 * 30 / (E * area), -NU * 20 * 100 / (E * area)]
    assert measured(part, part.compliance, contraction) == pytest.approx(exact, rel=1e-7)
