"""Which files of a folder a run wrote. It deletes and replaces no others, and follows no link."""

import itertools
import json
import os
from pathlib import Path

from ..designs.atomic import SCRATCH, SIGNATURE
from ..errors import InputError
from ..geometry.source import Source
from . import checkpoint, series

HISTORY = "history.csv"
SUMMARY = "summary.json"
PICTURES = ("design.png", "history.png")
SOLID = "design.stl"  # of a deck's run
REPORT = "report.html"
FILES = (SUMMARY, checkpoint.NAME, HISTORY, series.NAME)  # which programs read by name, so they can take no other


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(1000)


def _summary_format(folder: Path) -> int | None:
    try:
        summary = json.loads((folder / SUMMARY).read_bytes()) if series.is_plain(folder / SUMMARY) else {}
        return summary["format"] if SIGNATURE in summary["versions"] else None
    except (ValueError, LookupError, TypeError):
        return None


def is_ours(path: Path) -> bool:
    """Judged by the content, since folders are copied, and those of format 1 have no list of their files."""
    if not series.is_plain(path):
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
    return checkpoint.is_sealed(path) or (checkpoint.is_cut_short(path) and is_ours(path.with_name(HISTORY)))


def has_run(folder: Path) -> bool:
    return any(is_ours(folder / name) for name in FILES)


def for_picture(path: Path, source: Source | None = None) -> Path:
    """`path`, or if a file of the user's or of the `source` has that name, NAME-2.png and so on."""
    inputs = source.files if source else {}
    paths = (path.with_stem(f"{path.stem}-{k}") if k > 1 else path for k in itertools.count(1))
    return next(
        each for each in paths if not os.path.lexists(each) or (is_ours(each) and str(each.resolve()) not in inputs)
    )


def in_the_way(folder: Path, among: tuple[str, ...] = FILES) -> list[str]:
    """What has the name of one of a run's files, and is none."""
    names = [name for name in among if os.path.lexists(folder / name) and not is_ours(folder / name)]
    frames = folder / series.FOLDER
    return names + [series.FOLDER] * (frames.is_symlink() or (frames.exists() and not frames.is_dir()))


def require_room(folder: Path, among: tuple[str, ...] = FILES) -> None:
    if names := in_the_way(folder, among):
        raise InputError(
            f"{folder} has {', '.join(names)}, which a run would replace, but which no run wrote in this form. "
            f"Move {'them' if names[1:] else 'it'} away, or choose another folder."
        )


def remove_results(folder: Path, source: Source) -> None:
    """What a run writes at its end, unless the new run's mesh is made from it.

    The summary goes last, since the pictures of format 1 are known by it.
    """
    for path in (*(for_picture(folder / name, source) for name in (*PICTURES, SOLID, REPORT)), folder / SUMMARY):
        if is_ours(path):
            path.unlink()


def remove_scratch(folder: Path) -> None:
    """What a killed run was writing."""
    for path in (*folder.glob(".formopt-*"), *(folder / series.FOLDER).glob(".formopt-*")):
        if (match := SCRATCH.fullmatch(path.name)) and (
            match[1] in (*FILES, *PICTURES, SOLID, REPORT) or match[1].endswith(".vtu")
        ):
            path.unlink()
