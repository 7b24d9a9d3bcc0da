"""One job's hold on a run folder, from before its problem is built until it ends."""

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
    given: Path  # for messages
    path: Path  # absolute, since a problem may change the working directory
    resuming: bool


class _InUse(InputError):
    pass


@contextmanager
def claim(folder: Path, comm: MPI.Comm, *, resume: bool, overwrite: bool, numbered: bool = False) -> Iterator[Claim]:
    """Make sure that a run may be written here, and keep other jobs out. A folder that stays empty is removed again.

    `numbered` takes the first of FOLDER, FOLDER-2, ... that is free, or to resume or overwrite the last that has a run.
    """
    if resume and overwrite:
        raise InputError("resume and overwrite exclude each other")
    with ExitStack() as held:

        def take() -> Claim:
            try:
                chosen = _take_numbered(folder, held, resume, overwrite) if numbered else folder
                if not numbered:
                    held.enter_context(_holding(folder, resume, overwrite))
            except OSError as error:
                raise InputError(f"cannot write to the folder {folder}: {error.strerror}") from None
            return Claim(chosen, chosen.absolute(), resume)

        yield on_root(comm, take)


def _take_numbered(first: Path, held: ExitStack, resume: bool, overwrite: bool) -> Path:
    def folder(number: int) -> Path:
        return first.with_name(f"{first.name}-{number}" if number > 1 else first.name)

    def number_of(path: Path) -> int:
        ending = path.name.removeprefix(f"{first.name}-")
        return int(ending) if ending.isdecimal() and path == folder(int(ending)) else int(path == first)

    def is_taken(path: Path) -> bool:
        blocked = os.path.lexists(path) and not path.is_dir()
        return blocked or ownership.has_run(path) or bool(ownership.in_the_way(path))

    # Past a gap in the numbers, NAME-2024 may be the run of another problem file.
    numbers = set(map(number_of, first.parent.glob("*")))
    runs = [folder(k) for k in itertools.takewhile(numbers.__contains__, itertools.count(1))]
    runs = [path for path in runs if ownership.has_run(path)]
    if resume or (overwrite and runs):
        held.enter_context(_holding(last := runs[-1] if runs else first, resume, overwrite))
        return last
    for path in map(folder, itertools.count(1)):
        with suppress(_InUse):
            if not is_taken(path):
                held.enter_context(_holding(path, False, False))
                return path
    raise AssertionError


@contextmanager
def _holding(folder: Path, resume: bool, overwrite: bool) -> Iterator[None]:
    if resume and not (folder / checkpoint.NAME).exists():
        raise InputError(f"there is no checkpoint in {folder} to resume from")
    path = folder.absolute()
    new = list(itertools.takewhile(lambda each: not each.exists(), (path, *path.parents)))
    try:
        with _locked(path, folder):
            if not resume and not overwrite and ownership.has_run(path):
                raise InputError(
                    f"{folder} holds an earlier run. Continue it with --resume, replace it with "
                    "--overwrite (in Python, resume=True and overwrite=True), or choose another folder."
                )
            if resume and not ownership.is_ours(path / checkpoint.NAME):
                checkpoint.read(folder / checkpoint.NAME)  # it says best what is wrong
            ownership.require_room(folder)
            yield
    finally:
        for each in new:
            with suppress(OSError):
                each.rmdir()


@contextmanager
def _locked(path: Path, given: Path) -> Iterator[None]:
    """The system releases the lock of a killed job, so a lock file that is left over means nothing."""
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
            if os.fstat(file.fileno()).st_nlink:  # or else its last holder has just removed it
                try:
                    yield
                finally:
                    lock.unlink(missing_ok=True)
                return
