"""Random decks of linear simplices, on which CalculiX solves the same equations as we do."""

import re
import shutil
import subprocess
import warnings

import numpy as np
import pytest
from decks import Block, listed, written
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import firedrake_formopt as fo

pytestmark = pytest.mark.skipif(not shutil.which("ccx"), reason="needs CalculiX")


class RandomDeck:
    """Every keyword that we read, with the repeats, overlaps and orders that real decks have."""

    def __init__(self, kind, random):
        self.block = Block(kind, (3, 2, 1), seed=random.randrange(100))
        self.random = random
        self.dim = self.block.dim
        self.free = [node for node, x in self.block.nodes.items() if 0 < x[0] < 30]
        self.has_body = self.dim == 3 and random.random() < 0.4

    def some(self, things, most):
        return self.random.choices(list(things), k=self.random.randint(1, most))

    def maybe(self, text, chance=0.3):
        return text if self.random.random() < chance else ""

    def sets(self):
        elements = self.block.elements
        stride = self.random.randint(1, 4)
        return [
            f"*NSET, NSET=A\n{listed(self.some(self.free, 4))}",
            f"*NSET, NSET=b\n{listed(self.some(self.free, 3))}" + self.maybe("A\n") + self.maybe("A\n"),
            self.maybe(f"*NSET, NSET=A\n{listed(self.some(self.free, 2))}"),
            self.maybe(f"*SURFACE, NAME=A, TYPE=NODE\n{self.random.choice(self.free)}\n"),
            f"*ELSET, ELSET=2\n{listed(self.some(elements, 6))}",
            f"*ELSET, ELSET=A, GENERATE\n1, {1 + stride * ((len(elements) - 1) // stride)}, {stride}\n",
            f"*ELSET, ELSET=INTERNAL\n{listed(self.some(elements, 4))}" + self.maybe("A\n"),
            "*SURFACE, NAME=WET,\nINTERNAL, S1\n" + self.maybe("A, S1\n") + self.maybe("A, S2\n"),
        ]

    def materials(self):
        names = ["M", "N", *self.some("MN", 2)]
        text = "".join(
            f"*MATERIAL, NAME={name}\n*ELASTIC\n{self.random.randint(5, 20)}000., 0.{self.random.randint(1, 4)}\n"
            f"*DENSITY\n{self.random.randint(1, 9)}.e-7\n"
            for name in names
        )
        for name in ["EALL", *self.some(["2", "A", "INTERNAL"], 2)]:
            text += f"*SOLID SECTION, ELSET={name}, MATERIAL={self.random.choice('MN')}\n"
            text += "2.\n" if self.dim == 2 else ""
        return text

    def body(self):
        if not self.has_body:
            return ""
        text = "*NODE\n900, 35., 5., 5.\n901, 0., 0., 0.\n"
        nodes = self.block.at(0, 1)
        cut = self.random.choice([0, 3])
        for name, part in (("ONE", nodes[:cut]), ("TWO", nodes[cut:])):
            if part:
                text += f"*NSET, NSET={name}\n{listed(part)}*RIGID BODY, NSET={name}, REF NODE=900, ROT NODE=901\n"
        return text

    def places(self):
        return ["A", "B", self.random.choice(self.free), *([900, 901] if self.has_body else [])]

    def boundary(self):
        renews = self.maybe(", OP=NEW")
        first = self.random.randint(1, self.dim)
        last = self.random.choice([first, self.dim, "", 6 if self.dim == 3 else ""])
        clamp = f"X0, 1, {self.dim}\n" if renews else ""
        return f"*BOUNDARY{renews}\n{clamp}{self.random.choice(self.places())}, {first}, {last}\n"

    def load(self):
        random = self.random
        value = random.choice(["0.", "1.", "-2.5", "4.D0"])
        direction = random.choice(["0., -1., 0.", "0.6, 0.8, 0.", "0.6000001, 0.8, 0.", "0., 2., 0."])
        cards = [
            ("CLOAD", f"{random.choice(self.places())}, {random.randint(1, self.dim)}, {value}"),
            ("DLOAD", f"{random.choice(['A', 'INTERNAL', 1])}, P{random.randint(1, 3)}, {value}e-2".replace("D0", "")),
            ("DSLOAD", f"{random.choice(['WET', 'SY'])}, P, {value}e-2".replace("D0", "")),
            ("DLOAD", f"{random.choice(['EALL', 'A', 'INTERNAL', 3])}, GRAV, {random.randint(1, 9)}000., {direction}"),
        ]
        keyword, line = random.choice(cards)
        return f"*{keyword}{self.maybe(', OP=NEW')}\n{line}\n"

    def step(self):
        cards = [self.random.choice([self.load, self.load, self.boundary])() for _ in range(self.random.randint(1, 4))]
        if self.random.random() < 0.15:
            return f"*STEP\n*FREQUENCY\n1\n{self.maybe(self.boundary(), 0.7)}*END STEP\n"
        return f"*STEP\n*STATIC\n{''.join(cards)}*EL PRINT, ELSET=EALL, TOTALS=ONLY\nELSE\n*END STEP\n"

    def text(self):
        model = [self.block.mesh(), *self.sets(), self.materials(), self.body(), f"*BOUNDARY\nX0, 1, {self.dim}\n"]
        steps = [self.maybe(self.boundary(), 0.2) + self.step() for _ in range(self.random.randint(1, 3))]
        return "".join(model + steps)


class CoupledDeck(RandomDeck):
    """With transforms, couplings, equations, springs, heat, amplitudes and supports that move."""

    def __init__(self, random):
        super().__init__("C3D4", random)
        self.has_body = False
        self.coupling = random.choice(["", "*KINEMATIC\n1, 3\n", "*KINEMATIC\n1, 3\n", "DCOUP3D"])
        self.random.shuffle(self.free)
        self.dependent = self.free.pop()

    def materials(self):
        law = self.random.choice(
            [
                "*ELASTIC\n9000., 0.3\n*EXPANSION\n1.e-5\n",
                "*ELASTIC, TYPE=ENGINEERING CONSTANTS\n9000., 4000., 3000., .2, .3, .35, 2000., 1500.\n900.\n"
                "*EXPANSION, TYPE=ORTHO\n1.e-5, 3.e-5, 0.\n",
                # Without an orientation, CalculiX garbles any other elasticity beside this expansion.
                "*ELASTIC, TYPE=ANISO\n9000., 2000., 8000., 1000., 1500., 6000., 100., 0.\n"
                "0., 3000., 0., 200., 0., 0., 2500., 0.\n0., -300., 0., 50., 2000.\n"
                "*EXPANSION, TYPE=ANISO\n1.e-5, 3.e-5, 0., 1.e-5, 0., -2.e-5\n",
            ]
        )
        turn = self.maybe(f"{self.random.randint(1, 3)}, 25.\n", 0.6)
        orientation = f"*ORIENTATION, NAME=O\n3., 1., 0.5, -1., 3., 1.\n{turn}"
        section = "*SOLID SECTION, ELSET=EALL, MATERIAL=M" + self.maybe(", ORIENTATION=O", 0.7)
        return f"{orientation}*MATERIAL, NAME=M\n{law}*DENSITY\n3.e-7\n{section}\n"

    def body(self):
        random = self.random
        text = "*NODE\n900, 35., 5., 5.\n902, 9., 30., 4.\n903, 1., 2., 3.\n"
        text += (
            "*AMPLITUDE, NAME=STEPWISE\n0., 0.3, 2., 1.5\n*AMPLITUDE, NAME=OVERALL, TIME=TOTAL TIME\n0., 1., 5., -2.\n"
        )
        text += "*INITIAL CONDITIONS, TYPE=TEMPERATURE\nNALL, 20.\n900, 0.\n902, 0.\n903, 0.\n" + self.maybe("A, 35.\n")
        text += self.maybe(f"*TRANSFORM, NSET=B, TYPE={random.choice('RC')}\n1., 2., 0.5, -1., 1., 3.\n", 0.5)
        if self.coupling == "DCOUP3D":
            text += "*ELEMENT, TYPE=DCOUP3D, ELSET=LINK\n800, 900\n*DISTRIBUTING COUPLING, ELSET=LINK\nX1, 1.\n"
        elif self.coupling:
            text += f"*COUPLING, REF NODE=900, SURFACE=SX, CONSTRAINT NAME=C\n{self.coupling}"
        text += f"*EQUATION\n3\n{self.dependent}, {random.randint(1, 3)}, 2., {self.free[0]}, 2, -1., 903, 1, 0.7\n"
        text += self.maybe(f"*ELEMENT, TYPE=SPRING1, ELSET=S\n801, {self.free[1]}\n*SPRING, ELSET=S\n2\n5000.\n", 0.5)
        spring = f"*ELEMENT, TYPE=SPRING2, ELSET=T\n802, {self.free[2]}, 902\n*SPRING, ELSET=T\n3, 1\n7000.\n"
        return text + self.maybe(spring, 0.5) + "*BOUNDARY\n902, 1, 3\n"

    def places(self):
        return ["A", "B", self.random.choice(self.free), *([900] if "KIN" in self.coupling else [])]

    def timed(self):
        return self.maybe(self.random.choice([", AMPLITUDE=STEPWISE", ", AMPLITUDE=OVERALL"]), 0.4)

    def boundary(self):
        place, freedom = self.random.choice([*((each, self.random.randint(1, 3)) for each in self.places()), (903, 1)])
        return (
            f"*BOUNDARY{self.timed()}\n{place}, {freedom}, {freedom}, {self.random.choice(['0.', '0.01', '-0.004'])}\n"
        )

    def load(self):
        random = self.random
        cards = [
            ("CLOAD", f"{random.choice(self.places())}, {random.randint(1, 3)}, 30."),
            (
                "CLOAD",
                f"900, {random.randint(1, 6 if 'KIN' in self.coupling else 3)}, 20." if self.coupling else "A, 1, 2.",
            ),
            ("CLOAD", "903, 1, -25."),
            ("DSLOAD", "SY, P, 0.3"),
            ("DLOAD", f"{random.choice(['EALL', 'A'])}, GRAV, {random.randint(1, 9)}0000., 0., 0.6, 0.8"),
            ("TEMPERATURE", f"{random.choice(['NALL', 'A', 'X1'])}, {random.randint(3, 9)}0."),
        ]
        keyword, line = random.choice(cards)
        # After OP=NEW, CalculiX still applies a temperature's old amplitude.
        renewal = "" if keyword == "TEMPERATURE" else self.maybe(", OP=NEW", 0.2)
        return f"*{keyword}{renewal}{self.timed()}\n{line}\n"

    def step(self):
        cards = "".join(self.random.choice([self.load, self.load, self.boundary])() for _ in range(3))
        period = self.maybe("0.7, 0.7\n")
        return f"*STEP\n*STATIC\n{period}{cards}*NODE PRINT, NSET=TIP, GLOBAL=YES\nU\n*END STEP\n"

    def text(self):
        model = [self.block.mesh(), *self.sets()[:2], "*ELSET, ELSET=A\n1, 2, 7\n", self.materials(), self.body()]
        return "".join([*model, "*BOUNDARY\nX0, 1, 3\n", *(self.step() for _ in range(self.random.randint(1, 3)))])


def tips_agree(path):
    done = subprocess.run(["ccx", path.stem], cwd=path.parent, capture_output=True, text=True, timeout=60)
    assume(not done.returncode and "*ERROR" not in done.stdout)
    printed = re.findall(r"displacements.*\s+\d+ +(\S+) +(\S+) +(\S+)", path.with_suffix(".dat").read_text())
    theirs = np.array(printed, dtype=float) @ (2, 3, 6) / 7
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        part = fo.load_deck(path)
        limits = (part.case(name).displacement("TIP", (2, 3, 6)) <= 1 for name in part.cases)
        ours = fo.evaluate(part.minimize(part.volume, *limits), lambda x: -1.0).values
    assert ours == pytest.approx(theirs, abs=2e-5 * np.abs(np.array(printed, dtype=float)).max() + 1e-12), (
        path.read_text()
    )


@pytest.mark.slow
@settings(suppress_health_check=["function_scoped_fixture", "too_slow"], max_examples=15)
@given(st.randoms(use_true_random=True))
def test_a_random_deck_with_couplings_and_heat_means_the_same_too(tmp_path, random):
    tips_agree(written(tmp_path, CoupledDeck(random).text()))


def works_in_calculix(path):
    """Twice the strain energy of each static step, or None if it refuses the deck."""
    done = subprocess.run(["ccx", path.stem], cwd=path.parent, capture_output=True, text=True, timeout=60)
    if done.returncode or "*ERROR" in done.stdout:
        return None
    printed = path.with_suffix(".dat").read_text()
    energies = re.findall(r"(E I G E N V A L U E +N U M B E R.*\s+)?total internal energy.*\s+(\S+)", printed)
    return [2 * float(energy) for of_mode, energy in energies if not of_mode]


def our_works(path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        part = fo.load_deck(path)
        model = part.minimize(part.volume, *(part.case(name).compliance <= 1 for name in part.cases))
        return fo.evaluate(model, lambda x: -1.0).values


def agree(path):
    theirs = works_in_calculix(path)
    assume(theirs and np.isfinite(theirs).all())
    assert our_works(path) == pytest.approx(theirs, rel=2e-5, abs=1e-9 * max(theirs) + 1e-15), path.read_text()


@settings(suppress_health_check=["function_scoped_fixture", "too_slow"], max_examples=25)
@given(st.sampled_from(["C3D4", "C3D4", "CPE3"]), st.randoms(use_true_random=True))
def test_a_random_deck_means_what_it_means_to_calculix(tmp_path, kind, random):
    agree(written(tmp_path, RandomDeck(kind, random).text()))


def test_the_comparison_notices_a_lost_load(tmp_path):
    block = Block("C3D4", (3, 2, 1))
    step = "*STEP\n*STATIC\n*CLOAD\n{}*EL PRINT, ELSET=EALL, TOTALS=ONLY\nELSE\n*END STEP\n"
    once, twice = (block.model() + block.rollers() + step.format("TIP, 1, 1.\n" * count) for count in (1, 2))
    theirs = works_in_calculix(written(tmp_path, twice))
    assert our_works(written(tmp_path, once)) == pytest.approx(np.divide(theirs, 4), rel=1e-5)
