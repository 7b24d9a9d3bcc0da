"""Mistakes planted in hand-derived tensors, and how many get their term named by the checker.

Usage: python verification/mistakes.py [-v]

Each summand is dropped, doubled, negated and, unless it is symmetric, transposed. With -v, each hint is printed.
"""

import sys
from collections import Counter
from pathlib import Path

import firedrake_formopt as fo

sys.path.append(str(Path(__file__).resolve().parent.parent / "tests"))
import planted
from unseen import blob

MODELS = (planted.Heat, planted.Compliance, planted.Logistic, planted.WarmFlow, planted.Expansion)


def verdicts(model: planted.Planted) -> Counter[str]:
    assert fo.check_derivative(model, blob()).passed
    found: Counter[str] = Counter()
    for label, summand in dict(model.labelled).items():
        for kind in planted.FACTORS:
            if kind == "transposed" and summand.is_symmetric:
                continue
            hint, verdict = model.verdict(label, kind, blob())
            found[verdict] += 1
            if verdict != "named" or "-v" in sys.argv:
                print(f"{label}, {kind}: {verdict}. {hint}", file=sys.stderr, flush=True)
    return found


if __name__ == "__main__":
    print("| model | mistakes | term named | no term named | a wrong term named |")
    for make in MODELS:
        counts = verdicts(make())
        print(
            f"| `{make.__name__}` | {counts.total()} | {counts['named']} | {counts['no']} | {counts['wrong']} |",
            flush=True,
        )
