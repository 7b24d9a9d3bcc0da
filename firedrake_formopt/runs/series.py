"""The ParaView time series of a run: the index design.pvd, and a frame design/design_N.vtu for iteration N.

A frame holds φ and the states at the mesh's vertices. We do not use Firedrake's writer, since it takes several times as
long, and cannot drop frames, as a resumed run must. Only `at_vertices` is collective; the rest runs on one rank.
"""

import itertools
import os
import re
from collections.abc import Mapping
from pathlib import Path

import firedrake as fd
import meshio
import numpy as np

from ..designs.atomic import replacing
from ..errors import InputError
from ..geometry.arrays import MeshArrays, search_tree
from ..geometry.gather import gather_values
from .fields import has_values_in_cells, in_space, parts_of, space_of
from .vtu import MARK, write_frame

NAME = "design.pvd"
FOLDER = "design"
FITTED = "fitted"  # an array that only the frames of a moving mesh have
_HEAD = '<?xml version="1.0"?>\n<VTKFile type="Collection" version="0.1">\n<Collection>\n'
_ENTRY = re.compile(r'<DataSet timestep="([^"]+)" file="([^"]+)" />')
_FRAME = re.compile(rf"{FOLDER}/design_(\d+)(-\d+)?\.vtu")


def at_vertices(design: Mapping[str, fd.Function]) -> dict[str, np.ndarray]:
    """Gather the vertex values of named functions on rank 0. A mixed function gives an array for each part."""
    values = {}
    for field_name, field in design.items():
        for name, part in parts_of(field_name, field).items():
            if has_values_in_cells(part):
                linear = space_of(part.function_space().mesh(), part.ufl_shape, "CG", 1)
                values[name] = _padded(gather_values(in_space(part, linear)))
    return values


def _padded(values: np.ndarray) -> np.ndarray:
    """Pad 2D vectors and tensors with zeros to ParaView's three dimensions, and flatten each to a row."""
    if values.ndim == 1:
        return values
    padding = [(0, 1) if size == 2 else (0, 0) for size in values.shape[1:]]
    padded = np.pad(values, [(0, 0), *padding])
    return padded.reshape(len(values), int(np.prod(padded.shape[1:])))


def write(folder: Path, iteration: int, mesh: MeshArrays, values: dict[str, np.ndarray]) -> None:
    """Add a frame with the iteration as its time, unless the series has reached that iteration already.

    `values` are arrays over the vertices of `mesh`. If the frame's file name is taken, a suffix -2, -3, ... is added.
    """
    entries = _entries(folder)
    if entries and iteration <= entries[-1][0]:
        return
    (folder / FOLDER).mkdir(exist_ok=True)
    stem = f"{FOLDER}/design_{iteration}"
    names = (f"{stem}-{k}.vtu" if k > 1 else f"{stem}.vtu" for k in itertools.count(1))
    name = next(name for name in names if not os.path.lexists(folder / name))
    with replacing(folder / name, durable=False) as scratch:
        write_frame(scratch, _padded(mesh.points), mesh.cells, values)
    _write_index(folder, [*entries, (iteration, name)])


def _write_index(folder: Path, entries: list[tuple[int, str]]) -> None:
    lines = "".join(f'<DataSet timestep="{time}" file="{file}" />\n' for time, file in entries)
    with replacing(folder / NAME) as scratch:
        scratch.write_text(f"{_HEAD}{lines}</Collection>\n</VTKFile>\n")


def drop_after(folder: Path, iteration: int) -> None:
    """Delete the frames after an iteration, such as those that a killed run wrote after its checkpoint; -1 for all."""
    entries = _entries(folder)
    for time, file in entries:
        if time > iteration and _is_frame(folder / file):
            (folder / file).unlink()
    if entries:
        _write_index(folder, [(time, file) for time, file in entries if time <= iteration])


def is_regular_file(path: Path) -> bool:
    """Whether a path is a regular file, and not a symbolic link to one."""
    return path.is_file() and not path.is_symlink()


def _is_frame(path: Path) -> bool:
    """Whether a file begins as the frames of a run do, and is not reached through a symbolic link."""
    if path.parent.is_symlink() or not is_regular_file(path):
        return False
    with path.open("rb") as file:
        head = file.read(300)
    return MARK.encode() in head or b"created by meshio" in head  # as releases up to 0.2.0 wrote them


def _index_text(path: Path) -> str:
    return path.read_text(encoding="ascii", errors="replace") if is_regular_file(path) else ""


def is_index(path: Path) -> bool:
    """Whether a file begins as the design.pvd of a run does."""
    return _index_text(path).startswith(_HEAD)


def _entries(folder: Path) -> list[tuple[int, str]]:
    """The iteration and the relative path of each frame in the index.

    Only entries with a frame's name count, so that an index cannot point at other files.
    """
    files = [file for _, file in _ENTRY.findall(_index_text(folder / NAME))]
    return [(int(match[1]), file) for file in files if (match := _FRAME.fullmatch(file))]


def frames(folder: Path) -> list[tuple[int, Path]]:
    """The iteration and the path of each frame. Raises InputError if there are none, or the index lists other files."""
    entries = _entries(folder)
    if len(entries) != _index_text(folder / NAME).count("<DataSet"):
        raise InputError(f"{folder / NAME} lists a file that is no frame of this run, and lies outside its own series")
    if not entries:
        raise InputError(f"{folder} has no ParaView series, {NAME}, to animate")
    return [(time, folder / file) for time, file in entries]


def read_frame(path: Path, mesh: MeshArrays) -> tuple[MeshArrays, np.ndarray]:
    """Read a frame's level set, and return a mesh with φ at its vertices.

    A frame of the moving-mesh stage keeps its own mesh. Any other is transferred to `mesh`, by interpolation if it
    comes from another level.
    """
    try:
        if _is_frame(path):
            frame = meshio.vtu.read(path)
            frame_mesh = MeshArrays(frame.points[:, : mesh.dim], frame.cells[0].data)
            phi = frame.point_data["phi"]
            if FITTED in frame.point_data:
                return frame_mesh, phi
            if len(frame_mesh.points) == len(mesh.points):
                return mesh, phi[search_tree(frame_mesh.points).query(mesh.points)[1]]
            return mesh, frame_mesh.sample(phi, mesh.points)
    except Exception:  # meshio's readers raise errors of many kinds
        pass
    raise InputError(f"the frame {path} is missing or damaged, or is a link")
