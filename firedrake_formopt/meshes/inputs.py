"""A record of the files that are read for one mesh, so that no export overwrites them.

Readers open files through `read_input`, and `files.reading` stores the record with the mesh.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from ..geometry.source import checksum

_FILES: ContextVar[dict[str, str]] = ContextVar("files")


@contextmanager
def recording_inputs() -> Iterator[dict[str, str]]:
    """A context that yields a dict, in which `read_input` enters each file's checksum under its path."""
    files: dict[str, str] = {}
    token = _FILES.set(files)
    try:
        yield files
    finally:
        _FILES.reset(token)


def read_input(path: Path) -> bytes:
    """Return a file's bytes, and record its checksum if `recording_inputs` is active."""
    content = path.read_bytes()
    _FILES.get({})[str(path.resolve())] = checksum(content)
    return content
