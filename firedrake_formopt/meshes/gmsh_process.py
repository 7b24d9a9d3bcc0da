"""Running a gmsh job in a separate process.

gmsh has one global state. A syntax error spoils its parser until the process ends, a script can end that process, a
damaged file can crash it, and the user may have gmsh initialized already. So each file is read by a process of its
own. The job's result, warnings and input errors are passed back to the caller.
"""

import contextlib
import inspect
import warnings
from collections.abc import Callable
from typing import TypeVar

from ..errors import InputError
from .contents import note
from .processes import Stopped, in_process

T = TypeVar("T")
Job = Callable[..., T]  # a module's function, whose first argument is gmsh with an empty model


def in_gmsh(subject: str, job: Job[T], *arguments: object) -> T:
    """Return `job(gmsh, *arguments)` from a new process. gmsh's errors become input errors about `subject`."""
    try:
        result, notes = in_process(_serve, subject, job, arguments)
    except Stopped as error:
        raise InputError(
            f"gmsh stopped with status {error.status} on {subject}. {error.last_error_line}".strip()
        ) from None
    for text in notes:
        note(text)
    if isinstance(result, InputError):
        raise result
    return result


def in_gmsh_here(subject: str, job: Job[T], *arguments: object) -> T:
    """Run a job that reads no file in this process, which saves starting another.

    If gmsh is in use here, or the job fails with an input error, it is run by `in_gmsh` instead.
    """
    import gmsh

    if not gmsh.isInitialized():
        with contextlib.suppress(InputError):
            return _run(subject, job, arguments)
    return in_gmsh(subject, job, *arguments)


def _run(subject: str, job: Job[T], arguments: tuple[object, ...]) -> T:
    """Initialize gmsh, run the job, and finalize gmsh."""
    import gmsh

    # Before version 4.12, gmsh has no such argument, and leaves Ctrl-C alone or takes it over in any case.
    takes_signals = "interruptible" in inspect.signature(gmsh.initialize).parameters
    gmsh.initialize([], readConfigFiles=False, **({"interruptible": False} if takes_signals else {}))
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("General.NoPopup", 1)
        return job(gmsh, *arguments)
    except Exception as error:
        if type(error) is not Exception:  # gmsh raises the base class
            raise
        raise InputError(f"gmsh cannot use {subject}: {error}") from None
    finally:
        gmsh.finalize()


def _serve(subject: str, job: Job[T], arguments: tuple[object, ...]) -> tuple[T | InputError, list[str]]:
    """Run the job in the child process, and return its result or input error, with the texts of its warnings."""
    result: T | InputError
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            result = _run(subject, job, arguments)
        except InputError as error:
            result = error
    return result, [str(warning.message) for warning in caught if warning.category is UserWarning]
