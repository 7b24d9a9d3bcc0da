"""The entry point of the `formopt` command, and its reporting of errors.

`main` parses the command line (`arguments`), finds the problem (`catalog`), and calls the subcommand (`commands`).
Firedrake is imported only for that last step, so that `--help`, `formopt list` and usage errors are quick. Every error
becomes one message and an exit status.
"""

import gc
import os
import signal
import sys
import traceback
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from ..errors import InputError, SolveError
from . import catalog
from .arguments import check_deck_options, parsed


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line `arguments`, by default those of the process, and return the exit status.

    It is 0 when done, 1 for a failed check, solve or run, 2 for bad input, and 128 + n if stopped by signal n.
    """
    path = None
    try:
        words = list(sys.argv[1:] if arguments is None else arguments)
        options = parsed(words)
        options.words = words
        if options.command == "list":
            return _list()
        path = None if options.command == "export" else catalog.locate(options.problem)
        if path:
            check_deck_options(options, catalog.is_deck(path))
        del sys.argv[1:]  # PETSc would take them for its own
        from ..runs.signals import survive_closed_pipes
        from . import commands

        survive_closed_pipes()
        with warnings.catch_warnings(), _imports_hidden_from_gc():
            warnings.showwarning = _show_warning
            if not path:
                return commands.export(options)
            return getattr(commands, options.command)(path, options)
    except SystemExit:
        raise
    except BrokenPipeError:  # the reader of a list, or of what the user's problem prints, has left
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        message = "formopt: error: the output was closed"
        status = 128 + signal.SIGPIPE
    except BaseException as error:  # some of UFL's errors are no Exceptions
        message, status = _explain(error, path)
    from ..parallel.failure import report_once

    report_once(message, status)
    return status


@contextmanager
def _imports_hidden_from_gc() -> Iterator[None]:
    """Spare the garbage collector the objects that exist now. The imports have made some 300 000, which all stay."""
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()


def _show_warning(message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
    """Print a warning without the line of the library's source that raised it."""
    kind = "warning" if category is UserWarning else category.__name__
    with suppress(OSError):
        print(f"formopt: {kind}: {message}", file=sys.stderr, flush=True)


def _list() -> int:
    """Print the shipped problems. Under mpiexec only rank 0 prints, which is read from the environment."""
    if os.environ.get("OMPI_COMM_WORLD_RANK", os.environ.get("PMI_RANK", "0")) == "0":
        for k, (title, problems) in enumerate(catalog.collections().items()):
            if k > 0:
                print()
            print(f"{title}:")
            for name, path in problems.items():
                print(f"{name:28}{catalog.summary(path)}")
    return 0


def _explain(error: BaseException, path: Path | None) -> tuple[str, int]:
    """The message and the exit status for an exception. Only a fault of the library itself gets a traceback."""
    cause: BaseException | None = error
    while cause and not isinstance(cause, KeyboardInterrupt):  # PETSc and UFL wrap what is raised within them
        cause = cause.__cause__ or cause.__context__
    if cause:
        return f"formopt: {str(cause) or 'interrupted'}", 128 + getattr(cause, "signal_number", signal.SIGINT)
    place = _users_line(error, path)
    if isinstance(error, InputError | SolveError):
        notes = "".join(f"\n{note}" for note in getattr(error, "__notes__", ()))
        status = 2 if isinstance(error, InputError) else 1
        return f"formopt: error: {error}{place}{notes}", status
    if isinstance(error, MemoryError):
        return "formopt: error: out of memory; choose a larger --mesh-size", 1
    if place:
        return f"formopt: error: {type(error).__name__}: {getattr(error, 'msg', None) or error}{place}", 2
    return "".join(traceback.format_exception(error)).rstrip(), 1


def _users_line(error: BaseException, path: Path | None) -> str:
    """Format the innermost line of the traceback in the user's file or in a module beside it, or return ""."""
    if path is None or catalog.SHIPPED in path.parents or catalog.is_deck(path):
        return ""
    places = [(frame.filename, frame.lineno, frame.line) for frame in traceback.extract_tb(error.__traceback__)]
    if isinstance(error, SyntaxError):
        places.append((error.filename or str(path), error.lineno, error.text))
    for filename, number, text in reversed(places):
        if Path(filename).parent == path.parent:
            return f'\n  File "{filename}", line {number}\n    {(text or "").strip()}'
    return ""
