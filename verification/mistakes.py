"""Put mistakes into hand-derived shape derivatives, and count how often `fo.check_derivative` names the term at fault.

Usage: python verification/mistakes.py [-v]

The models in tests/planted.py write the tensors of dJ(θ) = ∫ S0·θ + S1:Dθ as sums. Each summand in turn is dropped,
doubled, negated and, unless it is symmetric, transposed. The checker's hint should name the term of the weak form or
the cost that the summand comes from. Hints that do not are printed, and with -v all are.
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
