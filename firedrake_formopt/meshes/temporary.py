"""A temporary folder for the mesh readers, whose failures are not blamed on the user's files."""

import errno
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from ..errors import InputError


@contextmanager
def temporary_folder() -> Iterator[str]:
    """A context that yields the path of a new folder, and removes it afterwards.

    If the folder cannot be made or its disk is full, an InputError says so. Other errors pass through.
    """
    with ExitStack() as stack:
        folder = ""
        try:
            folder = stack.enter_context(tempfile.TemporaryDirectory())
            yield folder
        except OSError as error:
            is_full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
            if folder and not is_full:
                raise
            raise InputError(
                f"cannot write to the temporary folder {tempfile.tempdir or ''}: {error.strerror}. "
                "TMPDIR can name another."
            ) from None
