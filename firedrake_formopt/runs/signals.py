"""Signal handling during a run: Ctrl-C and SIGTERM wait for the iteration's end, and a closed pipe is no crash."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

_STOPS = (signal.SIGINT, signal.SIGTERM)


def _is_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


def survive_closed_pipes() -> None:
    """Ignore SIGPIPE as Python does by default, so that writing raises BrokenPipeError. PETSc takes it for a crash."""
    if _is_main_thread():
        signal.signal(signal.SIGPIPE, signal.SIG_IGN)


@contextmanager
def deferred_signals(enabled: bool) -> Iterator[list[int]]:
    """Collect SIGINT and SIGTERM in the yielded list, so that all ranks can stop at the same point.

    A second Ctrl-C stops at once.

    A terminal or a scheduler also signals our child processes, such as gmsh and the C compiler, which must finish their
    work first. They inherit the signals that this thread blocks. So it blocks both, and an idle thread receives them.
    """
    caught: list[int] = []
    if not (enabled and _is_main_thread()):
        yield caught
        return

    def note(number: int, _: object) -> None:
        if number == signal.SIGINT and number in caught:
            raise KeyboardInterrupt
        caught.append(number)

    done = threading.Event()
    threading.Thread(target=done.wait, daemon=True).start()
    handlers = {number: signal.signal(number, note) for number in _STOPS}
    blocked = signal.pthread_sigmask(signal.SIG_BLOCK, _STOPS)
    try:
        yield caught
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, blocked)
        done.set()
        for number, handler in handlers.items():
            with suppress(TypeError):  # a handler that was not set from Python cannot be put back
                signal.signal(number, handler)
