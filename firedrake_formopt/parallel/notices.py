"""Warnings that appear once, however many ranks there are."""

import inspect
import os
import sys
import warnings
from pathlib import Path

from mpi4py import MPI

_PACKAGE = Path(__file__).parent.parent
_REPEATS = MPI.Comm.Create_keyval()


def mark_as_repeating(comm: MPI.Comm) -> None:
    """For a group that builds the same problem as the first one does."""
    comm.Set_attr(_REPEATS, True)


def warn(comm: MPI.Comm, message: str, *, every_group_knows: bool = True) -> None:
    """Warn on the first rank, at the line of the user's program that led here."""
    if comm.rank > 0 or (every_group_knows and comm.Get_attr(_REPEATS)):
        return
    level = 1
    frame = inspect.currentframe()
    while frame and frame.f_back and _is_library(Path(frame.f_code.co_filename)):
        level = level + 1
        frame = frame.f_back
    warnings.warn(message, stacklevel=level)


def show(text: str, end: str = "\n") -> None:
    """Print at once. If the reader has left, as `head` does, the work goes on in silence."""
    try:
        print(text, end=end, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _is_library(path: Path) -> bool:
    return _PACKAGE in path.parents or path.name == "contextlib.py" or "pyadjoint" in path.parts
