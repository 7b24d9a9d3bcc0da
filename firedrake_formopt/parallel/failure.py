"""End every rank with one message, whether one rank failed or all of them did."""

import sys
import time
import traceback
from types import TracebackType

from mpi4py import MPI

_TAG = 29_871
_GRACE = 2.0  # seconds in which the other ranks may meet the same error


def report_once(message: str, status: int) -> None:
    """Print `message` on the lowest failing rank. Returns if all ranks failed, and aborts the job if not.

    Ranks that did not fail may be waiting in any collective call, so only point-to-point messages are safe.
    """
    world = MPI.COMM_WORLD
    others = [rank for rank in range(world.size) if rank != world.rank]
    notices = [world.isend(None, rank, _TAG) for rank in others]
    failed = {world.rank}
    deadline = time.monotonic() + _GRACE
    while len(failed) < world.size and time.monotonic() < deadline:
        for rank in others:
            if world.iprobe(rank, _TAG):
                world.recv(source=rank, tag=_TAG)
                failed.add(rank)
        time.sleep(0.01)
    everyone = len(failed) == world.size
    if min(failed) == world.rank:
        sys.stdout.flush()
        print(
            message if everyone else f"{message}\n(on rank {world.rank} of {world.size})", file=sys.stderr, flush=True
        )
    elif not everyone:
        time.sleep(2 * _GRACE)  # the speaker aborts first
    if not everyone:
        world.Abort(status)
    MPI.Request.waitall(notices)


def report_uncaught_once() -> None:
    """Under MPI, have a script's uncaught exception print one traceback and end the job."""

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        report_once("".join(traceback.format_exception(kind, error, trace)).rstrip(), 1)
        # Rank 0 has printed by now. A normal exit could wait for ever in PETSc's collective clean-up.
        MPI.COMM_WORLD.Barrier()
        MPI.COMM_WORLD.Abort(1)

    if MPI.COMM_WORLD.size > 1:
        sys.excepthook = hook
