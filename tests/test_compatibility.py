"""Everything that a released version offered is still there: names, arguments, flags and columns."""

import json

import pytest
from released import breaks, parameters, present
from support import ROOT

from firedrake_formopt import __version__

# Defaults that gave a wrong result. `evaluate` judged a run's level set otherwise than the run had.
CORRECTED = {("firedrake_formopt.evaluate", "cut_cells"): ("False", "None")}


def corrected(released):
    for (name, word), (old, new) in CORRECTED.items():
        for parameter in released["signatures"][name]:
            if (parameter[0], parameter[2]) == (word, old):
                parameter[2] = new
    return released


def test_nothing_that_was_released_has_broken():
    records = sorted((ROOT / "tests" / "data").glob("released-*.json"))
    now = present()
    assert records
    for record in records:
        assert list(breaks(corrected(json.loads(record.read_text())), now)) == []


def test_the_version_is_later_than_every_recorded_one():
    def numbers(version):
        return tuple(map(int, version.split(".")))

    recorded = [path.stem.removeprefix("released-") for path in (ROOT / "tests" / "data").glob("released-*.json")]
    assert numbers(__version__) > max(map(numbers, recorded))


@pytest.mark.parametrize(
    ("function", "complaints"),
    [
        (lambda a, b=1, d=0, *, c=2, e=3: 0, []),
        (lambda a=0, b=1, c=2: 0, []),
        (lambda a, *, c=2: 0, ["f lost b"]),
        (lambda a, *, b=1, c=2: 0, ["f moved b"]),
        (lambda a, d=0, b=1, *, c=2: 0, ["f moved b"]),
        (lambda a, b=1, *, c=3: 0, ["f changed the default of c"]),
        (lambda a, b=1, *, c=2, d: 0, ["f now requires d"]),
    ],
)
def test_each_kind_of_break_is_found(function, complaints):
    released = {"signatures": {"f": parameters(lambda a, b=1, *, c=2: 0)}, "facts": []}
    assert list(breaks(released, {"signatures": {"f": parameters(function)}, "facts": []})) == complaints


def test_a_lost_name_flag_or_column_is_found():
    released = {"signatures": {"f": []}, "facts": ["run --out"]}
    assert list(breaks(released, {"signatures": {}, "facts": []})) == ["gone: run --out", "gone: f"]
