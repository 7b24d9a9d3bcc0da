"""The progress lines that a run prints: the iteration, the cost J, the constraints C and the time."""

import os
import shutil
import sys

from ..optimizers.method import numbered
from ..optimizers.stage import Record
from ..parallel.notices import show


def constraints_in_words(record: Record) -> list[str]:
    """Format each constraint, normalized to have its bound at 1, as "C = 0.9987".

    If the record also has the constrained quantity in the model's units, as the detail "value", "value_2", ..., that
    follows in parentheses.
    """
    return [
        f"C = {c:.4f}" + (f" ({record.details[name]:.5g})" if name in record.details else "")
        for name, c in numbered("value", record.constraints).items()
    ]


class Progress:
    """Prints a line for each iteration, which on a terminal overwrites the one before. Silent unless `enabled`."""

    def __init__(self, enabled: bool) -> None:
        self._enabled = enabled
        self._line_is_open = False
        # mpiexec hands its ranks a terminal even when its own output goes into a file.
        launched = any(name in os.environ for name in ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE"))
        self._live = sys.stdout.isatty() and not launched and os.environ.get("TERM") != "dumb"

    def say(self, text: str) -> None:
        """Print a message on a line of its own."""
        self.close()
        if self._enabled:
            show(text)

    def show(self, record: Record, limit: int) -> None:
        """Print the line of one iteration. `limit` is the last iteration that the stage may reach."""
        constraints = "".join(f"  {text}" for text in constraints_in_words(record))
        line = f"iteration {record.iteration:3d}  J = {record.cost:<#11.6g}{constraints}  {record.seconds:6.1f} s"
        if not self._live:
            self.say(line)
        elif self._enabled:
            line = f"{line}  (at most {limit})"[: shutil.get_terminal_size().columns - 1]
            show(f"\r{line}\x1b[K", end="")
            self._line_is_open = True

    def close(self) -> None:
        """End the line that is being overwritten, if there is one."""
        if self._line_is_open:
            show("")
        self._line_is_open = False
