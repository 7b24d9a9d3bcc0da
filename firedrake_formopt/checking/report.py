"""What a derivative check found."""

import os
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from mpi4py import MPI

from ..geometry.arrays import MeshArrays
from ..parallel.collective import on_root

OK = "ok"
FAILED = "FAILED"
NOT_CHECKED = "not checked"
NOTE = "note"
# Right tensors give 1e-9 or less. The margins are for ill-conditioned problems, and still catch an error of 0.01 %.
VECTOR_TOLERANCE = 1e-7
DIFFERENCE_TOLERANCE = 1e-5
LEAST_RATE = 1.9


def off_by(subject: str, factor: float) -> str:
    if abs(factor + 1) < 1e-6:
        return f"{subject} has the wrong sign"
    return f"{subject} is off by a constant factor: it is {factor:.6g} times what it should be"


@dataclass(frozen=True)
class Check:
    """One line of a report. `value` is a relative error, or for the Taylor test a rate."""

    functional: str
    method: str
    directions: str
    value: float | None
    status: str


@dataclass
class Report:
    """Prints as a table. `hints` say where to look for each mistake."""

    checks: list[Check] = field(default_factory=list)
    hints: list[str] = field(default_factory=list)
    _comm: MPI.Comm = field(default_factory=lambda: MPI.COMM_SELF)
    _picture: tuple[MeshArrays, np.ndarray, dict[str, np.ndarray]] | None = None

    @property
    def passed(self) -> bool:
        """Nothing failed, and nothing that the optimizer would move was left unchecked."""
        return bool(self.checks) and all(check.status in (OK, NOTE) for check in self.checks)

    def __bool__(self) -> bool:
        return self.passed

    def __str__(self) -> str:
        rows = [("functional", "compared with", "directions", "result", "")]
        for check in self.checks:
            style = "rate {:.3f}" if check.method == "Taylor test" else "error {:.1e}"
            rows.append(
                (
                    check.functional,
                    check.method,
                    check.directions,
                    "" if check.value is None else style.format(check.value),
                    check.status,
                )
            )
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        failed = any(check.status == FAILED for check in self.checks)
        verdict = "PASSED" if self.passed else "FAILED" if failed else "INCOMPLETE: right wherever it could be checked"
        return "\n".join([*lines, "", *(f"- {hint}" for hint in self.hints), verdict])

    __repr__ = __str__

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """Where on the mesh each derivative differs from UFL's. Returns a matplotlib figure on rank 0."""
        from ..designs.pictures import mismatch_figure

        def draw() -> Any:
            assert self._picture
            figure = mismatch_figure(*self._picture)
            if path:
                figure.savefig(path)
            return figure

        return on_root(self._comm, draw, share=False)
