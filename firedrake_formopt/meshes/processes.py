"""Calling a function in a child process, for libraries that may crash or hang (gmsh and mmg).

The child is a fresh Python that runs this module. It reads the pickled function and arguments from its standard input,
and writes the pickled result to its standard output. It does not inherit the variables that make a process an MPI rank.
"""

import os
import pickle
import signal
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")
_RESULT = b"\0formopt result\0"  # separates the result from whatever Python prints at its start


class Stopped(Exception):
    """The child process ended without a result.

    `status` is its exit status, `last_error_line` the last line of its standard error, and `timed_out` whether it ran
    out of time.
    """

    def __init__(self, status: int, last_error_line: str) -> None:
        self.status = status
        self.last_error_line = last_error_line
        self.timed_out = status == -signal.SIGALRM
        super().__init__(
            "it took too long" if self.timed_out else last_error_line or f"it stopped with status {status}"
        )


def in_process(function: Callable[..., T], *arguments: object, seconds: int = 0) -> T:
    """Return `function(*arguments)` from a child process. The function must be a module's.

    Raises Stopped if the child crashes or runs out of time, or if the function raises an exception.

    `seconds` is a time limit, or 0 for none. The child keeps its own time, so that it ends even if this one is killed.
    """
    # A library that was built with MPI must not take itself for one of the ranks.
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("OMPI_MCA", "OMPI_COMM", "PMI"))}
    environment["PYTHONPATH"] = os.pathsep.join([str(Path(__file__).parents[2]), *filter(None, map(str, sys.path))])
    command = [sys.executable, "-P", "-m", __name__, str(seconds)]
    pipe = subprocess.PIPE
    with subprocess.Popen(command, env=environment, stdin=pipe, stdout=pipe, stderr=pipe) as process:
        try:
            output, errors = _communicate(process, pickle.dumps((function, arguments)))
        finally:
            process.kill()
    if process.returncode == -signal.SIGINT:  # the terminal's signal reached it first
        raise KeyboardInterrupt
    if process.returncode or _RESULT not in output:
        raise Stopped(process.returncode, errors.decode(errors="replace").strip().rpartition("\n")[2])
    return pickle.loads(output.partition(_RESULT)[2])


def _communicate(process: subprocess.Popen[bytes], job: bytes) -> tuple[bytes, bytes]:
    """Send the job to the child, and wait for its standard output and error.

    A run defers a first Ctrl-C to the end of its iteration, and stops at once on a second. For that it blocks SIGINT in
    this thread, so the wait must wake now and then to let Python's handler run.
    """
    assert process.stdin
    with suppress(BrokenPipeError), process.stdin as stdin:
        stdin.write(job)
    process.stdin = None
    while True:
        with suppress(subprocess.TimeoutExpired):
            return process.communicate(timeout=0.5)


def _serve(seconds: int) -> None:
    """The child's main function: read the job, run it, and write the result."""
    signal.alarm(seconds)
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    job = sys.stdin.buffer.read()
    with os.fdopen(os.dup(1), "wb") as results:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # the libraries print their progress
        function, arguments = pickle.loads(job)
        results.write(_RESULT + pickle.dumps(function(*arguments)))


if __name__ == "__main__":
    _serve(int(sys.argv[1]))
