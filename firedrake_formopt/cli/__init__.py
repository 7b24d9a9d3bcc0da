"""The `formopt` command."""

import os
import signal
import sys
import traceback
import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from ..errors import InputError, SolveError
from . import catalog
from .arguments import check_deck_options, parsed


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns the exit status: 0 done, 1 a failed check, solve or run, 2 bad input, 128 + n stopped by signal n."""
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
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            return getattr(commands, options.command)(path, options) if path else commands.export(options)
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


def _show_warning(message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
    """Without the line of our source that raised it."""
    kind = "warning" if category is UserWarning else category.__name__
    with suppress(OSError):
        print(f"formopt: {kind}: {message}", file=sys.stderr, flush=True)


def _list() -> int:
    if os.environ.get("OMPI_COMM_WORLD_RANK", os.environ.get("PMI_RANK", "0")) == "0":
        for k, (title, problems) in enumerate(catalog.collections().items()):
            if k > 0:
                print()
            print(f"{title}:")
            for name, path in problems.items():
                print(f"{name:28}{catalog.summary(path)}")
    return 0


def _explain(error: BaseException, path: Path | None) -> tuple[str, int]:
    """One message and a status. Only a fault of the library itself gets a traceback."""
    cause: BaseException | None = error
    while cause and not isinstance(cause, KeyboardInterrupt):  # PETSc and UFL wrap what is raised within them
        cause = cause.__cause__ or cause.__context__
    if cause:
        return f"formopt: {str(cause) or 'interrupted'}", 128 + getattr(cause, "signal_number", signal.SIGINT)
    place = _users_line(error, path)
    if isinstance(error, InputError | SolveError):
        notes = "".join(f"\n{note}" for note in getattr(error, "__notes__", ()))
        return f"formopt: error: {error}{place}{notes}", 2 if isinstance(error, InputError) else 1
    if isinstance(error, MemoryError):
        return "formopt: error: out of memory; choose a larger --mesh-size", 1
    if place:
        return f"formopt: error: {type(error).__name__}: {getattr(error, 'msg', None) or error}{place}", 2
    return "".join(traceback.format_exception(error)).rstrip(), 1


def _users_line(error: BaseException, path: Path | None) -> str:
    """The innermost line of the traceback in the user's file, or in a module beside it."""
    if path is None or catalog.SHIPPED in path.parents or catalog.is_deck(path):
        return ""
    places = [(frame.filename, frame.lineno, frame.line) for frame in traceback.extract_tb(error.__traceback__)]
    if isinstance(error, SyntaxError):
        places.append((error.filename or str(path), error.lineno, error.text))
    own = [place for place in places if Path(place[0]).parent == path.parent]
    return '\n  File "{}", line {}\n    {}'.format(*own[-1][:2], (own[-1][2] or "").strip()) if own else ""
