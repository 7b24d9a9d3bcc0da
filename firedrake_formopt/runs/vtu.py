"""Writing one frame of the ParaView series as a VTK unstructured grid (.vtu) with base64 data.

We do not use meshio for this, since it would hold five copies of the cells in memory, and this writer holds none.
"""

import base64
from collections.abc import Mapping
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ..algebra.batches import batches
from ..designs.atomic import SIGNATURE

MARK = f"created by {SIGNATURE}"
_CELL_TYPES = {3: 5, 4: 10}  # VTK's numbers, by the number of corners
_KINDS = {"f": "Float", "i": "Int", "u": "UInt"}
_BYTES_AT_ONCE = 3 * 2**18  # a multiple of 3, so that base64 adds no padding between the batches


def write_frame(path: Path, points: np.ndarray, cells: np.ndarray, values: Mapping[str, np.ndarray]) -> None:
    """Write a mesh of triangles or tetrahedra, with named arrays of `values` at its points.

    `points` has shape (n, 3) even in 2D. The names must be plain words, since they are not escaped for XML.
    """
    count, corners = cells.shape
    with path.open("wb") as file:
        file.write(
            f'<?xml version="1.0"?>\n<!--{MARK}-->\n'
            '<VTKFile type="UnstructuredGrid" version="1.0" byte_order="LittleEndian" header_type="UInt64">\n'
            f'<UnstructuredGrid>\n<Piece NumberOfPoints="{len(points)}" NumberOfCells="{count}">\n<Points>\n'.encode()
        )
        _write_array(file, "Points", points)
        file.write(b"</Points>\n<Cells>\n")
        _write_array(file, "connectivity", cells.ravel())
        _write_array(file, "offsets", np.arange(corners, cells.size + 1, corners, dtype=cells.dtype))
        _write_array(file, "types", np.full(count, _CELL_TYPES[corners], dtype=np.uint8))
        file.write(b"</Cells>\n<PointData>\n")
        for name, array in values.items():
            _write_array(file, name, array)
        file.write(b"</PointData>\n</Piece>\n</UnstructuredGrid>\n</VTKFile>\n")


def _write_array(file: BinaryIO, name: str, array: np.ndarray) -> None:
    """Write a DataArray element: the array's length in bytes and then its bytes, as one stream of base64."""
    kind = f"{_KINDS[array.dtype.kind]}{8 * array.itemsize}"
    components = f' NumberOfComponents="{array.shape[1]}"' if array.ndim == 2 else ""
    file.write(f'<DataArray type="{kind}" Name="{name}"{components} format="binary">\n'.encode())
    content = np.ascontiguousarray(array, array.dtype.newbyteorder("<")).ravel().view(np.uint8)
    # The 8 bytes of the length go with the first byte of the data, which makes a multiple of 3.
    file.write(base64.b64encode(len(content).to_bytes(8, "little") + content[:1].tobytes()))
    for batch in batches(len(content) - 1, _BYTES_AT_ONCE):
        file.write(base64.b64encode(content[1:][batch].tobytes()))
    file.write(b"\n</DataArray>\n")
