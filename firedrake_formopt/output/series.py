"""The ParaView series of a run."""

import re
from collections.abc import Sequence
from pathlib import Path

import firedrake as fd
import numpy as np

from ..errors import InputError
from ..parallel.collective import on_root
from .files import replacing

NAME, FOLDER = "design.pvd", "design"
_ENTRY = re.compile(r'<DataSet timestep="([^"]+)" file="([^"]+)" />\n')


class Series:
    """φ and the states at the vertices, with the iteration as the time."""

    def __init__(self, folder: Path, fields: Sequence[fd.Function], keep_until: int) -> None:
        mesh = fields[0].function_space().mesh()
        self.last = on_root(mesh.comm, lambda: _trim(folder / NAME, keep_until))
        self._file = fd.VTKFile(str(folder / NAME), comm=mesh.comm, mode="a" if self.last >= 0 else "w")
        self._pairs = []
        for k, field in enumerate(fields):
            for j, part in enumerate(field.subfunctions):
                name = (f"u{k - 1}" if k else "phi") + f"_{j}" * (len(field.subfunctions) > 1)
                shape = part.ufl_shape
                space = (
                    fd.TensorFunctionSpace(mesh, "CG", 1, shape=shape)
                    if len(shape) > 1
                    else fd.VectorFunctionSpace(mesh, "CG", 1, dim=shape[0])
                    if shape
                    else fd.FunctionSpace(mesh, "CG", 1)
                )
                if max(shape, default=0) <= 3:  # all that VTK has arrays for
                    self._pairs.append((part, fd.Function(space, name=name)))

    def write(self, iteration: int) -> None:
        if iteration <= self.last:
            return
        for source, shown in self._pairs:
            if source.ufl_element() == shown.ufl_element():
                shown.dat.data_wo[...] = source.dat.data_ro
            else:
                shown.interpolate(source)
        self._file.write(*(shown for _, shown in self._pairs), time=iteration)
        self.last = iteration


def _trim(index: Path, keep_until: int) -> int:
    """Drop the entries that a killed run wrote after its checkpoint. Returns the last iteration left, or −1."""
    entries = _ENTRY.finditer(index.read_text()) if index.exists() else ()
    kept = [entry for entry in entries if float(entry[1]) <= keep_until]
    if kept:
        (index.parent / FOLDER).mkdir(exist_ok=True)
        with replacing(index) as scratch:
            scratch.write_bytes(fd.VTKFile._header + "".join(entry[0] for entry in kept).encode() + fd.VTKFile._footer)
    return round(float(kept[-1][1])) if kept else -1


def frames(folder: Path) -> list[tuple[int, Path]]:
    entries = _ENTRY.findall((folder / NAME).read_text()) if (folder / NAME).exists() else []
    if not entries:
        raise InputError(f"{folder} has no ParaView series, {NAME}, to animate")
    return [(round(float(time)), folder / file) for time, file in entries]


def read_frame(path: Path, dim: int) -> tuple[np.ndarray, np.ndarray]:
    """One entry's vertices and φ there, however many ranks wrote it."""
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOXML import vtkXMLPUnstructuredGridReader, vtkXMLUnstructuredGridReader

    reader = vtkXMLPUnstructuredGridReader() if path.suffix == ".pvtu" else vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(path))
    if path.exists():
        reader.Update()
    grid = reader.GetOutput()
    if not grid.GetNumberOfCells():
        raise InputError(f"the frame {path} is missing or damaged")
    return vtk_to_numpy(grid.GetPoints().GetData())[:, :dim], vtk_to_numpy(grid.GetPointData().GetArray("phi"))
