"""Reading and writing the checkpoint file of a run, checkpoint.h5.

The file is an HDF5 file of arrays, one of which holds a JSON record with all that is no array. After the end of the
HDF5 data comes the seal: a fixed marker and the SHA-256 checksum of everything before it.

This module handles the seal and chooses the decoder by the record's format number. The contents are a
`stored.Checkpoint`, and docs/reference/checkpoints.md has the schema.
"""

import hashlib
import io
import json
import os
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from mpi4py import MPI

from ..designs.design import Design
from ..errors import InputError
from ..parallel.collective import on_root
from . import format_1, format_2, format_3
from .datasets import Writer
from .stored import Checkpoint, require, require_consistent, require_self_contained

FORMAT = 3
NAME = "checkpoint.h5"
_SEAL = b"\nformopt sha256 "
_DIGEST_LENGTH = 64  # hexadecimal digits of a SHA-256 checksum
_SEAL_LENGTH = len(_SEAL) + _DIGEST_LENGTH
_RECORD = "formopt_record"
_READERS = {1: format_1.decode, 2: format_2.decode, 3: format_3.decode}


def as_json(value: object, **options: Any) -> str:
    """Serialize a value that may contain NumPy numbers and arrays. The `options` go to `json.dumps`."""
    return json.dumps(value, default=lambda item: item.tolist(), **options)


def encode(saved: Checkpoint) -> io.BytesIO:
    """Build the sealed file in the current format. This is done in memory, since HDF5 may crash on a full disk."""
    buffer = io.BytesIO()
    with h5py.File(buffer, "w") as file:
        writer = Writer(file)
        record = format_3.encode(writer, saved) | {"format": FORMAT}
        writer.array(_RECORD, np.frombuffer(as_json(record).encode(), dtype=np.uint8))
        # With this, release 0.1.0 gets as far as the format's number, and asks for an upgrade.
        file.attrs["dmplex_storage_version"] = np.bytes_("3.0.0")
    buffer.seek(0, os.SEEK_END)
    buffer.write(_SEAL + hashlib.sha256(buffer.getbuffer()).hexdigest().encode())
    return buffer


def is_sealed(path: Path) -> bool:
    """Whether the file ends in a seal. The checksum is not verified."""
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - _SEAL_LENGTH))
        return file.read().startswith(_SEAL)


def is_cut_short(path: Path) -> bool:
    """Whether the file is a truncated HDF5 file, which no program can read."""
    content = path.read_bytes()
    try:
        h5py.File(io.BytesIO(content), "r").close()
    except OSError:
        return b"\x89HDF".startswith(content[:4])
    return False


def _verified_bytes(path: Path) -> bytes:
    """Read the file, and raise InputError unless its checksum matches its content."""
    try:
        if not path.is_file():
            raise InputError(f"there is no checkpoint at {path}")
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    body = memoryview(content)[:-_SEAL_LENGTH]
    seal = content[-_SEAL_LENGTH:]
    if not seal.startswith(_SEAL):
        raise InputError(f"the checkpoint {path} is damaged: it is cut short, or is no checkpoint of formopt")
    if seal[-_DIGEST_LENGTH:] != hashlib.sha256(body).hexdigest().encode():
        raise InputError(f"the checkpoint {path} is damaged: its checksum does not match its content")
    return content


def read(path: Path) -> Checkpoint:
    """Read and validate a checkpoint of any format, on the calling rank alone. A damaged file raises InputError."""
    content = io.BytesIO(_verified_bytes(path))
    try:
        with h5py.File(content, "r") as file:
            require_self_contained(file)
            record = json.loads(file[_RECORD][()].tobytes())
            if record["format"] > FORMAT:
                raise InputError(
                    f"{path} has format {record['format']}, and this version reads up to {FORMAT}; "
                    "upgrade firedrake_formopt"
                )
            require(record["format"] in _READERS, f"there is no format {record['format']}")
            saved = _READERS[record["format"]](file, record)
        saved.mesh.source.is_unknown = record["format"] < 3  # earlier formats do not list the mesh's input files
        require_consistent(saved)
    except InputError:
        raise
    except (OSError, RuntimeError, LookupError, ValueError, TypeError, AttributeError, SyntaxError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(f"the checkpoint {path} is damaged, or was not written by formopt: {cause}") from None
    return saved


def path_in(folder: str | os.PathLike[str]) -> Path:
    """The path of the checkpoint in a run folder, or `folder` itself if that is a file."""
    return Path(folder) if os.path.isfile(folder) else Path(folder, NAME)


def load_design(folder: str | os.PathLike[str], *, comm: MPI.Comm = MPI.COMM_WORLD) -> Design:
    """Load the resulting design of a run from its checkpoint.

    `folder` is the run folder, or the checkpoint file itself. The call is collective over `comm`, and every rank gets
    the whole design.
    """
    return on_root(comm, lambda: read(path_in(folder)).design())
