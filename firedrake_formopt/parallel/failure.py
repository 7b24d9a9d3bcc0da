"""End every rank with one message, whether one rank failed or all of them did.

A rank that has met an exception cannot know whether the others have too, or are waiting in a collective call. So it
sends each of them a message, and listens for theirs during a grace period. If all ranks answer, they can finish
normally. Otherwise the job must be aborted, or it would hang.
"""

import sys
import time
import traceback
from contextlib import suppress
from types import TracebackType

from mpi4py import MPI

_TAG = 29_871  # the MPI tag of the message "this rank has failed"
_GRACE_PERIOD = 2.0  # seconds in which the other ranks may meet the same error


def _find_failed_ranks(comm: MPI.Comm, tag: int, seconds: float) -> tuple[set[int], list[MPI.Request]]:
    """The ranks that call this function within `seconds`, and this rank's pending send requests.

    The other ranks may be waiting in any collective call, so only point-to-point messages are safe.
    """
    others = [rank for rank in range(comm.size) if rank != comm.rank]
    requests = [comm.isend(None, rank, tag) for rank in others]
    failed = {comm.rank}
    deadline = time.monotonic() + seconds
    while len(failed) < comm.size and time.monotonic() < deadline:
        for rank in set(others) - failed:
            if comm.iprobe(rank, tag):
                comm.recv(source=rank, tag=tag)
                failed.add(rank)
        time.sleep(0.01)
    return failed, requests


def all_failed(comm: MPI.Comm) -> bool:
    """Whether all ranks have had an exception, and so can go on together. Call it after catching one."""
    failed, requests = _find_failed_ranks(comm, _TAG + 1, 10 * _GRACE_PERIOD)
    everyone = len(failed) == comm.size
    if everyone:
        MPI.Request.waitall(requests)
    return everyone


def report_once(message: str, status: int) -> None:
    """Print `message` on the lowest failing rank. Returns if all ranks failed, and aborts the job if not."""
    world = MPI.COMM_WORLD
    failed, requests = _find_failed_ranks(world, _TAG, _GRACE_PERIOD)
    everyone = len(failed) == world.size
    if min(failed) == world.rank:
        with suppress(BrokenPipeError):
            sys.stdout.flush()
        with suppress(BrokenPipeError):
            where = "" if everyone else f"\n(on rank {world.rank} of {world.size})"
            print(message + where, file=sys.stderr, flush=True)
    elif not everyone:
        time.sleep(2 * _GRACE_PERIOD)  # let the rank that prints the message abort first
    if not everyone:
        world.Abort(status)
    MPI.Request.waitall(requests)


def report_uncaught_once() -> None:
    """Under MPI, have a script's uncaught exception print one traceback and end the job."""

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        report_once("".join(traceback.format_exception(kind, error, trace)).rstrip(), 1)
        # Rank 0 has printed by now. A normal exit could wait for ever in PETSc's collective clean-up.
        MPI.COMM_WORLD.Barrier()
        MPI.COMM_WORLD.Abort(1)

    if MPI.COMM_WORLD.size > 1:
        sys.excepthook = hook
