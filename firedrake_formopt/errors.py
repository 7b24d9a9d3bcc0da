"""The library's two exceptions, and validation of plain settings.

Each validator takes the `name` by which the user knows the setting, and raises InputError with that name.
"""

import difflib
import math
from collections.abc import Iterable
from numbers import Integral, Real
from types import UnionType


class InputError(ValueError):
    """The problem, a setting or a file cannot be used. The command line exits with status 2."""


class SolveError(RuntimeError):
    """An equation could not be solved, or a result not saved. The command line exits with status 1."""


def number(
    name: str, value: object, *, above: float = -math.inf, least: float = -math.inf, below: float = math.inf
) -> float:
    """Return `value` as a float if it is finite, above < value < below, and value ≥ least."""
    if isinstance(value, Real) and not isinstance(value, bool):
        result = float(value)
        if above < result < below and result >= least:
            return result
    bounds = (("above", above), ("at least", least), ("below", below))
    conditions = [f"{word} {bound:g}" for word, bound in bounds if math.isfinite(bound)]
    raise InputError(f"{name} must be a finite number {' and '.join(conditions)}".strip() + f", not {value!r}")


def count(name: str, value: object, least: int = 0) -> int:
    """Return `value` if it is a whole number, at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number, at least {least}, not {value!r}")
    return int(value)


def require_type(name: str, value: object, kind: type | UnionType, expected: str) -> None:
    """Raise InputError unless `value` is an instance of `kind`, which `expected` describes in words."""
    if not isinstance(value, kind):
        raise InputError(f"{name} must be {expected}, not {value!r}")


def suggestion(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the choice nearest to a mistyped word, or nothing."""
    nearest = difflib.get_close_matches(word, list(choices), n=1, cutoff=0.5)
    return f" Did you mean {nearest[0]!r}?" if nearest else ""
