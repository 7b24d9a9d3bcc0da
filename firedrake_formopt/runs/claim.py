"""Choosing and locking a run folder, so that only one job writes to it.

`optimize` and `formopt run` enter `claim` before the problem is built, and leave it when the run ends. Rank 0 holds an
advisory lock (`flock`) on a file in the folder for that time.
"""

import errno
import fcntl
import itertools
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

from ..errors import InputError
from ..parallel.collective import on_root
from . import checkpoint, ownership

_LOCK = ".formopt.lock"


@dataclass(frozen=True)
class Claim:
    """A locked run folder, and whether the run continues from the checkpoint in it."""

    given: Path  # as the user wrote it, for messages
    path: Path  # absolute, since a problem may change the working directory
    resuming: bool


class _InUse(InputError):
    """Another job holds the lock of the folder."""


@contextmanager
def claim(folder: Path, comm: MPI.Comm, *, resume: bool, overwrite: bool, numbered: bool = False) -> Iterator[Claim]:
    """Check that a run may be written to a folder, and lock it against other jobs. Collective over `comm`.

    A folder that was created here and stays empty is removed again. With `numbered`, the folder is chosen from the
    sequence FOLDER, FOLDER-2, ...: a new run takes the first that is free, and `resume` or `overwrite` the last that
    holds a run.
    """
    if resume and overwrite:
        raise InputError("resume and overwrite exclude each other")
    with ExitStack() as cleanup:

        def take() -> Claim:
            try:
                if numbered:
                    chosen = _take_numbered(folder, cleanup, resume, overwrite)
                else:
                    chosen = folder
                    cleanup.enter_context(_reserved(folder, resume, overwrite))
            except OSError as error:
                raise InputError(f"cannot write to the folder {folder}: {error.strerror}") from None
            return Claim(chosen, chosen.absolute(), resume)

        yield on_root(comm, take)


def _take_numbered(first: Path, cleanup: ExitStack, resume: bool, overwrite: bool) -> Path:
    """Choose a folder from the sequence FIRST, FIRST-2, ..., and keep it reserved until `cleanup` closes."""

    def folder(number: int) -> Path:
        return first.with_name(f"{first.name}-{number}" if number > 1 else first.name)

    def number_of(path: Path) -> int:
        """The position of a path in the sequence, or 0 if it is not in it."""
        ending = path.name.removeprefix(f"{first.name}-")
        if ending.isdecimal() and path == folder(int(ending)):
            return int(ending)
        return 1 if path == first else 0

    def is_taken(path: Path) -> bool:
        blocked = os.path.lexists(path) and not path.is_dir()
        return blocked or ownership.has_run(path) or bool(ownership.in_the_way(path))

    # Only consecutive numbers count: a folder after a gap, such as NAME-2024, may be the run of another problem file.
    numbers = set(map(number_of, first.parent.glob("*")))
    runs = [folder(k) for k in itertools.takewhile(numbers.__contains__, itertools.count(1))]
    runs = [path for path in runs if ownership.has_run(path)]
    if resume or (overwrite and runs):
        last = runs[-1] if runs else first
        cleanup.enter_context(_reserved(last, resume, overwrite))
        return last
    for path in map(folder, itertools.count(1)):
        with suppress(_InUse):
            if not is_taken(path):
                cleanup.enter_context(_reserved(path, resume=False, overwrite=False))
                return path
    raise AssertionError


@contextmanager
def _reserved(folder: Path, resume: bool, overwrite: bool) -> Iterator[None]:
    """Create and lock a folder, and check that its contents allow a new, resumed or overwriting run."""
    if resume and not (folder / checkpoint.NAME).exists():
        raise InputError(f"there is no checkpoint in {folder} to resume from")
    path = folder.absolute()
    created = list(itertools.takewhile(lambda directory: not directory.exists(), (path, *path.parents)))
    try:
        with _locked(path, folder):
            if not resume and not overwrite and ownership.has_run(path):
                raise InputError(
                    f"{folder} holds an earlier run. Continue it with --resume, replace it with "
                    "--overwrite (in Python, resume=True and overwrite=True), or choose another folder."
                )
            if resume and not ownership.is_ours(path / checkpoint.NAME):
                checkpoint.read(folder / checkpoint.NAME)  # raises the most specific error
            ownership.require_no_foreign_files(folder)
            yield
    finally:
        for directory in created:
            with suppress(OSError):
                directory.rmdir()


@contextmanager
def _locked(path: Path, given: Path) -> Iterator[None]:
    """Hold an exclusive lock on the folder at `path`, which messages call `given`.

    The system releases the lock of a killed job, so a leftover lock file does not block the folder.
    """
    lock = path / _LOCK
    while True:
        path.mkdir(parents=True, exist_ok=True)
        with os.fdopen(os.open(lock, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)) as file:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise _InUse(f"another job is writing to {given}. Wait for it, or choose another folder.") from None
            except OSError as error:
                if error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):  # a file system without locks
                    raise
            # With no links left, the lock file has just been removed by its last holder, and we try a new one.
            if os.fstat(file.fileno()).st_nlink:
                try:
                    yield
                finally:
                    lock.unlink(missing_ok=True)
                return
