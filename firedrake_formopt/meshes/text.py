"""Normalizing the encoding and line ends of text files, and mirroring the file system for corrected copies.

Editors save mesh files and scripts with byte-order marks, as UTF-16, or with Windows line ends, which the libraries
that read them do not all accept.
"""

import codecs
import re
from collections.abc import Mapping
from pathlib import Path

from ..errors import InputError
from .contents import note

# UTF-32's mark begins like UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def as_narrow_bytes(content: bytes) -> bytes:
    """The bytes without a byte-order mark, and as UTF-8 if they were UTF-16 or UTF-32. Others stay as they are."""
    encoding = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    if encoding is None and (unmarked := re.match(rb"(?:[\t-~]\0){16}|((?:\0[\t-~]){16})", content)):
        encoding = "utf-16-be" if unmarked[1] else "utf-16-le"
    if encoding:
        try:
            content = content.decode(encoding).encode()
        except UnicodeDecodeError:
            raise InputError(f"the file begins as {encoding.upper()} text, and is truncated or damaged") from None
    while content.startswith(codecs.BOM_UTF8):
        content = content.removeprefix(codecs.BOM_UTF8)
    return content


def normalized_text(content: bytes) -> bytes:
    """`as_narrow_bytes` with Unix line ends, also after the last line, and without the end-of-file mark of DOS."""
    content = as_narrow_bytes(content).rstrip(b"\x1a")
    if b"\r" in content:
        content = re.sub(rb"\r+\n" if b"\n" in content else rb"\r", b"\n", content).replace(b"\r", b"\n")
    return content if content.endswith(b"\n") else content + b"\n"


def decoded(name: bytes) -> str:
    """Decode a group's name as UTF-8, or else with a warning as Windows-1252. No format states its code page."""
    try:
        return name.decode()
    except UnicodeDecodeError:
        guess = name.decode("cp1252", errors="replace")
        note(f"a name is not UTF-8, and is read as Windows-1252: {guess!r}. If that is wrong, save the file as UTF-8.")
        return guess


def mirrored(path: Path, root: Path) -> Path:
    """The path that corresponds to an absolute `path` in the mirror at `root`."""
    return root / path.relative_to(path.anchor)


def mirror(files: Mapping[Path, bytes], root: Path) -> None:
    """Write corrected `files` under `root`, and link to all their neighbours, so that relative references still work.

    `files` has the bytes by path. The paths are absolute, and lead through no linked folder.
    """
    folders = {folder for path in files for folder in path.parents}
    for path, content in files.items():
        mirrored(path.parent, root).mkdir(parents=True, exist_ok=True)
        mirrored(path, root).write_bytes(content)
    for folder in folders:
        try:
            entries = list(folder.iterdir())
        except PermissionError:  # as on clusters, where one may pass through a folder and not list it
            continue
        for entry in entries:
            if not mirrored(entry, root).exists():
                mirrored(entry, root).symlink_to(entry)
