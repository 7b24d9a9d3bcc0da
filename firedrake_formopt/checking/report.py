"""The `Report` that a derivative check returns, with the statuses and the tolerances that all checks share."""

import os
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from mpi4py import MPI

from ..geometry.arrays import MeshArrays
from ..parallel.collective import on_root

if TYPE_CHECKING:
    from ..designs.pictures import Figure

OK = "ok"
FAILED = "FAILED"
NOT_CHECKED = "not checked"  # makes a report incomplete, so that it does not pass
NOTE = "note"  # information that does not affect the verdict
# Right tensors give 1e-9 or less. The margins are for ill-conditioned problems, and still catch an error of 0.01 %.
VECTOR_TOLERANCE = 1e-7  # on the relative error against an assembled reference, such as UFL's or pyadjoint's
DIFFERENCE_TOLERANCE = 1e-5  # on the relative error against finite differences
LEAST_RATE = 1.9  # in a Taylor test, whose rate is 2 for a right derivative and 1 for a wrong one


def off_by(subject: str, factor: float) -> str:
    """Say in words that `subject` is `factor` times its correct value."""
    if abs(factor + 1) < 1e-6:
        return f"{subject} has the wrong sign"
    return f"{subject} is off by a constant factor: it is {factor:.6g} times what it should be"


@dataclass(frozen=True)
class Check:
    """One line of a report: a `functional` compared with one reference, `method`, over a set of `directions`.

    `value` is a relative error, or for the Taylor test a rate, and None if nothing was measured. `status` is "ok",
    "FAILED", "not checked" or "note".
    """

    functional: str
    method: str
    directions: str
    value: float | None
    status: str


@dataclass
class Report:
    """The outcome of a derivative check. It prints as a table, and is true if it has `passed`.

    `checks` has an entry for each comparison, and `hints` say where to look for each mistake.
    """

    checks: list[Check] = field(default_factory=list)
    hints: list[str] = field(default_factory=list)
    _comm: MPI.Comm = field(default_factory=lambda: MPI.COMM_SELF)
    # For `plot`: the mesh, φ, and each functional's mismatch at the vertices.
    _picture: tuple[MeshArrays, np.ndarray, dict[str, np.ndarray]] | None = None

    @property
    def passed(self) -> bool:
        """Whether no check failed, and nothing that the optimizer would move was left unchecked."""
        return bool(self.checks) and all(check.status in (OK, NOTE) for check in self.checks)

    def __bool__(self) -> bool:
        return self.passed

    def __str__(self) -> str:
        rows = [("functional", "compared with", "directions", "result", "")]
        for check in self.checks:
            style = "rate {:.3f}" if check.method == "Taylor test" else "error {:.1e}"
            result = "" if check.value is None else style.format(check.value)
            rows.append((check.functional, check.method, check.directions, result, check.status))
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        if self.passed:
            verdict = "PASSED"
        elif any(check.status == FAILED for check in self.checks):
            verdict = "FAILED"
        else:
            verdict = "INCOMPLETE: right wherever it could be checked"
        return "\n".join([*lines, "", *(f"- {hint}" for hint in self.hints), verdict])

    __repr__ = __str__

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure | None":
        """Draw where on the mesh each derivative differs from UFL's, and save the picture if a `path` is given.

        The call is collective, and returns a matplotlib figure on rank 0.
        """
        from ..designs.pictures import mismatch_figure

        def draw() -> "Figure":
            assert self._picture
            figure = mismatch_figure(*self._picture)
            if path:
                figure.savefig(path)
            return figure

        return on_root(self._comm, draw, share=False)
