"""Telling which files in a folder were written by a run.

A run deletes and replaces only such files, and follows no symbolic link, so that it cannot destroy a user's data. A
foreign file with the name of one of `FILES` stops the run. A picture, a report or an STL takes a numbered name instead.

Most files are recognized by `SIGNATURE`, the library's name, which a run writes into them. "Format 1" is the oldest
layout of a run folder, whose pictures lack it; summary.json has the number.
"""

import itertools
import json
import os
import re
from pathlib import Path

from ..designs.atomic import SCRATCH, SIGNATURE
from ..errors import InputError
from ..geometry.source import Source
from . import checkpoint, series

HISTORY = "history.csv"
SUMMARY = "summary.json"
PICTURES = ("design.png", "history.png")
SOLID = "design.stl"  # written if the problem is a solver's input deck
REPORT = "report.html"
FILES = (SUMMARY, checkpoint.NAME, HISTORY, series.NAME)  # which programs read by name, so they can take no other


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(1000)


def _summary_format(folder: Path) -> int | None:
    """The format number in a folder's summary.json, or None if no run wrote such a file."""
    try:
        summary = json.loads((folder / SUMMARY).read_bytes()) if series.is_regular_file(folder / SUMMARY) else {}
        return summary["format"] if SIGNATURE in summary["versions"] else None
    except (ValueError, LookupError, TypeError):
        return None


def is_ours(path: Path) -> bool:
    """Whether a run wrote this file.

    It is judged by its content, since folders are copied, and those of format 1 have no list of their files.
    """
    if not series.is_regular_file(path):
        return False
    head = _head(path)
    if path.suffix == ".png":
        unsigned = b"Matplotlib" in head and path.name in PICTURES and _summary_format(path.parent) == 1
        return SIGNATURE.encode() in head or unsigned
    if path.suffix == ".stl":
        return head.startswith(SIGNATURE.encode())
    if path.suffix == ".html":
        return f'name="generator" content="{SIGNATURE}"'.encode() in head
    if path.name == SUMMARY:
        return _summary_format(path.parent) is not None
    if path.name == HISTORY:
        return head.startswith(b"iteration,cost,") and b",seconds,solves" in head.partition(b"\n")[0]
    if path.name == series.NAME:
        return series.is_index(path)
    # What remains is the checkpoint. It ends in a checksum, its seal; a truncated one counts if the history is ours.
    return checkpoint.is_sealed(path) or (checkpoint.is_cut_short(path) and is_ours(path.with_name(HISTORY)))


def has_run(folder: Path) -> bool:
    """Whether a folder holds any of the main files of a run."""
    return any(is_ours(folder / name) for name in FILES)


def writable_path(path: Path, source: Source | None = None) -> Path:
    """The path to which a picture, report or STL may be written: the first usable of NAME.png, NAME-2.png, ...

    A path is usable if it is free, or if a run wrote its file and the present mesh was not made from that file.
    `source` lists the mesh's input files.
    """
    inputs = source.files if source else {}
    paths = (path.with_stem(f"{path.stem}-{k}") if k > 1 else path for k in itertools.count(1))
    return next(
        candidate
        for candidate in paths
        if not os.path.lexists(candidate) or (is_ours(candidate) and str(candidate.resolve()) not in inputs)
    )


def in_the_way(folder: Path, among: tuple[str, ...] = FILES) -> list[str]:
    """The names that a run needs in this folder, but that are taken by something that no run wrote."""
    names = [name for name in among if os.path.lexists(folder / name) and not is_ours(folder / name)]
    frames = folder / series.FOLDER
    if frames.is_symlink() or (frames.exists() and not frames.is_dir()):
        names.append(series.FOLDER)
    return names


def require_no_foreign_files(folder: Path, among: tuple[str, ...] = FILES) -> None:
    """Raise InputError if writing the files named in `among` would replace something that no run wrote."""
    if names := in_the_way(folder, among):
        raise InputError(
            f"{folder} has {', '.join(names)}, which a run would replace, but which no run wrote in this form. "
            f"Move {'them' if names[1:] else 'it'} away, or choose another folder."
        )


def remove_results(folder: Path, source: Source) -> None:
    """Delete the files that a run writes at its end, except those that the new run's mesh is made from.

    The summary goes last, since the pictures of format 1 are recognized by it.
    """
    results = [writable_path(folder / name, source) for name in (*PICTURES, SOLID, REPORT)]
    for path in (*results, folder / SUMMARY):
        if is_ours(path):
            path.unlink()


def remove_scratch(folder: Path) -> None:
    """Delete the temporary files that a killed run was writing."""
    for path in (*folder.glob(".formopt-*"), *(folder / series.FOLDER).glob(".formopt-*")):
        match = SCRATCH.fullmatch(path.name)
        name = re.sub(r"-\d+(?=\.\w+$)", "", match[1]) if match else ""  # without the number of design-2.png
        if name in (*FILES, *PICTURES, SOLID, REPORT) or name.endswith(".vtu"):
            path.unlink()
