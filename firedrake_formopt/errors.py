"""The two ways in which a run can fail, and checks of plain settings."""

import difflib
import math
from collections.abc import Iterable
from numbers import Integral, Real
from types import UnionType
from typing import Any


class InputError(ValueError):
    """The problem, a setting or a file cannot be used. The command line exits with status 2."""


class SolveError(RuntimeError):
    """An equation could not be solved, or a result not saved. The command line exits with status 1."""


def number(
    name: str, value: Any, *, above: float = -math.inf, least: float = -math.inf, below: float = math.inf
) -> float:
    """Return `value` as a float if it is finite and within the bounds."""
    real = isinstance(value, Real) and not isinstance(value, bool)
    if not (real and above < float(value) < below and float(value) >= least):
        bounds = [
            f"{word} {bound:g}"
            for word, bound in (("above", above), ("at least", least), ("below", below))
            if math.isfinite(bound)
        ]
        raise InputError(f"{name} must be a finite number {' and '.join(bounds)}".strip() + f", not {value!r}")
    return float(value)


def count(name: str, value: Any, least: int = 0) -> int:
    """Return `value` if it is a whole number, at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number, at least {least}, not {value!r}")
    return int(value)


def require_type(name: str, value: object, kind: type | UnionType, expected: str) -> None:
    """`expected` says in words what a value of that kind is."""
    if not isinstance(value, kind):
        raise InputError(f"{name} must be {expected}, not {value!r}")


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the choice nearest to a mistyped word, or nothing."""
    nearest = difflib.get_close_matches(word, list(choices), n=1, cutoff=0.5)
    return f" Did you mean {nearest[0]!r}?" if nearest else ""
