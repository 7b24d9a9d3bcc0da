"""Compare the library's analysis of Abaqus input decks with that of CalculiX (Debian's calculix-ccx).

Usage: python verification/calculix.py [DECK.inp ...]

The whole mesh is material, and nothing is optimized. The tables give the largest relative errors in the work of the
loads (the compliance) of each static step, and in the first natural frequencies. Without arguments the script writes
its own decks: blocks with seeded random steps, and a cantilever in each kind of element.
"""

import re
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import cases
import numpy as np

import firedrake_formopt as fo

sys.path.append(str(cases.ROOT / "tests"))
from decks import Block, step  # noqa: E402  (the decks of the tests)

NUMBER = r"[-+]?\d\.\d+E[-+]\d+"


def calculix(deck: Path) -> tuple[np.ndarray, np.ndarray]:
    """Twice the strain energy of each static step, and the first three frequencies. Only output requests change."""
    text = deck.read_text(errors="replace")
    sets = set(re.findall(r"(?im)^\*\s*(?:solid|shell)\s*section.*elset\s*=\s*([^,\s]+)", text))
    request = "".join(f"*EL PRINT, ELSET={name}, TOTALS=ONLY\nELSE\n" for name in sets)
    text = re.sub(r"(?im)^\*\s*el\s*print.*\n(?:[^*].*\n)*", "", text)
    text = re.sub(r"(?ims)^\*\s*static.*?(?=^\*\s*end\s*step)", lambda found: found[0] + request, text)
    with tempfile.TemporaryDirectory() as folder:
        for beside in deck.resolve().parent.iterdir():
            Path(folder, beside.name).symlink_to(beside)
        Path(folder, "solved_here.inp").write_text(text)
        done = subprocess.run(["ccx", "solved_here"], cwd=folder, capture_output=True, text=True, timeout=600)
        if done.returncode or "*ERROR" in done.stdout:
            raise RuntimeError(f"CalculiX cannot run {deck.name}: {done.stdout[-300:]}")
        static, _, modal = Path(folder, "solved_here.dat").read_text().partition("E I G E N V A L U E   O U T P U T")
    work: dict[str, float] = {}
    for time, energy in re.findall(rf"total internal energy for set \S+ and time\s+(\S+)\s+({NUMBER})", static):
        work[time] = work.get(time, 0) + 2 * float(energy)
    frequencies = re.findall(rf"(?m)^\s+\d+\s+{NUMBER}\s+{NUMBER}\s+({NUMBER})\s+{NUMBER}\s*$", modal)
    return np.array(list(work.values())), np.array(frequencies[:3], dtype=float)


def errors(deck: Path, degree: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The relative errors against CalculiX in each step's work and in each frequency, with elements of `degree`."""
    work, frequencies = calculix(deck)
    part = fo.load_deck(deck, degree=degree)
    asked = [part.case(name).compliance for name in part.cases]
    asked += [part.natural_frequency(k + 1) for k in range(len(frequencies))]
    # The bounds are arbitrary. They make the quantities constraints, whose values `evaluate` returns.
    model = part.minimize(part.volume, *(q <= 1 for q in asked))
    ours = np.array(fo.evaluate(model, lambda x: -1.0, cut_cells=True).values)
    return ours[: len(part.cases)] / work - 1, ours[len(part.cases) :] / frequencies - 1


def worst(errors: np.ndarray, form: str = ".0e") -> str:
    """The error of the largest magnitude, formatted with its sign."""
    return format(errors[np.abs(errors).argmax()], form) if len(errors) else "–"


def random_deck(kind: str, seed: int) -> str:
    """A deck of four steps whose loads and supports carry over, accumulate and are removed, on elements of `kind`.

    The node sets X0, X1 and Y1 are the block's faces at the least x, the largest x and the largest y. TIP is its far
    corner, and SY and SZ are its far surfaces along y and z. With an odd seed, X1 is a rigid body.
    """
    block = Block(kind, seed=seed)
    random = np.random.default_rng(seed)
    text = block.model()
    rigid = seed % 2
    if rigid:
        text += "*NODE\n10000, 41, 7, 3\n10002, 0, 0, 0\n*RIGID BODY, NSET=X1, REF NODE=10000, ROT NODE=10002\n"
    top = [node for node in block.at(2, 1) if 0 < block.nodes[node][0] < block.lengths[0]]

    def card(first: bool) -> str:
        size = random.uniform(-9, 9)
        axis = random.integers(1, 4)
        choice = random.integers(6)
        op = random.choice(["", "", ", OP=NEW"])
        if choice < 2 or first:
            place = random.choice(["Y1", "TIP", *top[:2], *[10000, 10002] * rigid])
            return f"*CLOAD{op}\n{place}, {axis}, {20 * size:.4f}\n"
        element, face = block.faces(2)[random.integers(2)]
        return [
            f"*DLOAD{op}\n{element}, P{face}, {size:.4f}\n",
            f"*DSLOAD\n{random.choice(['SY', 'SZ'])}, P, {size:.4f}\n",
            f"*DLOAD{op}\nEALL, GRAV, {1e8 * size:.5g}, {random.choice(['0, 0, -1', '0.6, 0.8, 0'])}\n",
            f"*BOUNDARY{op}\nX0, 1, 3\n{random.choice([*top, *[10000, 10002] * rigid])}, {axis}\n",
        ][choice - 2]

    steps = ("".join(card(k == 0) for k in range(random.integers(2, 6))) for _ in range(4))
    return text + "*BOUNDARY\nX0, 1, 3\n" + "".join(map(step, steps))


def random_decks(path: Path, count: int = 20) -> Iterator[list[str]]:
    for kind in ("C3D4", "C3D10"):
        found = []
        for seed in range(count):
            path.write_text(random_deck(kind, seed))
            found.append(errors(path)[0])
        yield [kind, str(count), worst(np.concatenate(found))]


def cantilevers(path: Path) -> Iterator[list[str]]:
    """For each kind of element, the errors on a cantilever of 60 x 12 x 10 in 20 x 4 x 3 elements.

    The plane ones are thin, since CalculiX solves them as solids.
    """
    for kind in ("C3D4", "C3D10", "C3D6", "C3D15", "C3D8", "C3D20", "CPS3", "CPS6", "CPS4", "CPS8", "CPE8", "S4"):
        block = Block(kind, (20, 4, 3), (60.0, 12.0, 10.0), wobble=0)
        block.thickness = 0.1
        held = "*BOUNDARY\n" + ("X0, 1, 2\nNALL, 3\n" if kind == "S4" else f"X0, 1, {block.dim}\n")
        modal = step("3\n", "*FREQUENCY") * (kind != "S4")
        path.write_text(block.model() + held + step("*CLOAD\nX1, 2, 1.\n") + modal)
        yield [kind, *(worst(each, "+.2%") for degree in (1, 2) for each in errors(path, degree))]


def given(paths: list[Path]) -> Iterator[list[str]]:
    for path in paths:
        try:
            yield [path.name, *map(worst, errors(path))]
        except (fo.InputError, RuntimeError) as error:
            yield [path.name, " ".join(str(error).split()), "–"]


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "the deck's shells")
    if decks := [Path(name) for name in sys.argv[1:] if name.lower().endswith(".inp")]:
        cases.print_table(["deck", "work", "frequencies"], given(decks))
    else:
        with tempfile.TemporaryDirectory() as scratch:
            cases.print_table(["element", "random decks", "work"], random_decks(Path(scratch, "part.inp")))
            print()
            header = ["element", "work, degree 1", "frequencies", "work, degree 2", "frequencies"]
            cases.print_table(header, cantilevers(Path(scratch, "part.inp")))
