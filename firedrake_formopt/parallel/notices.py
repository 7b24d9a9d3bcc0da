"""Warnings that appear once however many ranks there are, and printing that survives a closed pipe."""

import inspect
import os
import sys
import warnings
from pathlib import Path

from mpi4py import MPI

_PACKAGE = Path(__file__).parent.parent
_REPEATS = MPI.Comm.Create_keyval()


def mark_as_repeating(comm: MPI.Comm) -> None:
    """Mark `comm` as a group of ranks that repeats the first group's work, so `warn` is silent on it."""
    comm.Set_attr(_REPEATS, True)


def warn(comm: MPI.Comm, message: str, *, every_group_knows: bool = True) -> None:
    """Issue a warning on the first rank of `comm`, attributed to the line of the user's program that led here.

    If `every_group_knows`, all groups of ranks make the same call, and only the first group warns.
    """
    if comm.rank > 0 or (every_group_knows and comm.Get_attr(_REPEATS)):
        return
    level = 1
    frame = inspect.currentframe()
    while frame and frame.f_back and _is_library(Path(frame.f_code.co_filename)):
        level += 1
        frame = frame.f_back
    warnings.warn(message, stacklevel=level)


def show(text: str, end: str = "\n") -> None:
    """Print and flush. If the pipe's reader has left, as `head` does, all further output is discarded."""
    try:
        print(text, end=end, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _is_library(path: Path) -> bool:
    """Whether a stack frame in this file is library code, and not the user's program."""
    return _PACKAGE in path.parents or path.name == "contextlib.py" or "pyadjoint" in path.parts
