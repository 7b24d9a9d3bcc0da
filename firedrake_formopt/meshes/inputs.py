"""The files that are read for one mesh, so that no export replaces them."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from ..geometry.source import checksum

_FILES: ContextVar[dict[str, str]] = ContextVar("files")


@contextmanager
def recording_inputs() -> Iterator[dict[str, str]]:
    """Yields the checksums by path, which `read_input` fills in."""
    files: dict[str, str] = {}
    token = _FILES.set(files)
    try:
        yield files
    finally:
        _FILES.reset(token)


def read_input(path: Path) -> bytes:
    content = path.read_bytes()
    _FILES.get({})[str(path.resolve())] = checksum(content)
    return content
