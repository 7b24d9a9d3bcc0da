"""The checkpoint's file: HDF5 arrays and a JSON record, sealed by a checksum after its end. docs/files.md has both."""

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
_RECORD = "formopt_record"
_READERS = {1: format_1.decode, 2: format_2.decode, 3: format_3.decode}


def as_json(value: Any, **options: Any) -> str:
    return json.dumps(value, default=lambda item: item.tolist(), **options)  # NumPy's numbers and arrays


def encode(saved: Checkpoint) -> io.BytesIO:
    """The file's bytes. They are made in memory, since HDF5 may crash on a full disk."""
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
    with path.open("rb") as file:
        file.seek(max(0, path.stat().st_size - len(_SEAL) - 64))
        return file.read().startswith(_SEAL)


def is_cut_short(path: Path) -> bool:
    """Whether this is the beginning of an HDF5 file, and so of use to nobody."""
    content = path.read_bytes()
    try:
        h5py.File(io.BytesIO(content), "r").close()
    except OSError:
        return b"\x89HDF".startswith(content[:4])
    return False


def _whole(path: Path) -> bytes:
    try:
        if not path.is_file():
            raise InputError(f"there is no checkpoint at {path}")
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    body = memoryview(content)[: -len(_SEAL) - 64]
    seal = content[-len(_SEAL) - 64 :]
    if not seal.startswith(_SEAL):
        raise InputError(f"the checkpoint {path} is damaged: it is cut short, or is no checkpoint of formopt")
    if seal[-64:] != hashlib.sha256(body).hexdigest().encode():
        raise InputError(f"the checkpoint {path} is damaged: its checksum does not match its content")
    return content


def read(path: Path) -> Checkpoint:
    """The whole checkpoint, on the calling rank alone."""
    content = io.BytesIO(_whole(path))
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
        saved.mesh.source.is_unknown = record["format"] < 3
        require_consistent(saved)
    except InputError:
        raise
    except (OSError, RuntimeError, LookupError, ValueError, TypeError, AttributeError, SyntaxError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(f"the checkpoint {path} is damaged, or was not written by formopt: {cause}") from None
    return saved


def path_in(folder: str | os.PathLike[str]) -> Path:
    """A checkpoint may also be named itself."""
    return Path(folder) if os.path.isfile(folder) else Path(folder, NAME)


def load_design(folder: str | os.PathLike[str], *, comm: MPI.Comm = MPI.COMM_WORLD) -> Design:
    """The design that a run folder has as its result, on every rank of `comm`."""
    return on_root(comm, lambda: read(path_in(folder)).design())
