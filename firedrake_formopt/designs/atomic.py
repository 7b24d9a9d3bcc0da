"""Atomic writing of files: a reader finds the old file or the whole new one, and never a part."""

import os
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

SIGNATURE = "firedrake_formopt"  # in the pictures, decks and STL files that we write, so that we know them again
SCRATCH = re.compile(r"\.formopt-[0-9a-f]{12}-(.*)")  # a scratch file's name; the group is the end of the target's


@contextmanager
def replacing(path: Path, durable: bool = True) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, which becomes `path` unless the block raises.

    The scratch file is new, so it is neither a user's, nor a link, nor that of another rank that writes `path` too.
    A `durable` file is on the disk before it takes the place of the old one.
    """
    scratch = path.with_name(f".formopt-{secrets.token_hex(6)}-{path.name[-40:]}")
    scratch.touch(exist_ok=False)
    try:
        yield scratch
        if durable:
            with scratch.open("rb") as file:
                os.fsync(file.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)
