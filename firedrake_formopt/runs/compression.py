"""HDF5's chunks, compressed outside of HDF5, so that all ranks share the work and none holds a whole array."""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass

import h5py
import numpy as np
from mpi4py import MPI

from ..parallel.collective import exchange

ROWS = 2**15  # of a chunk, which has one column: columns are smooth where rows are not


@dataclass(frozen=True)
class Chunk:
    corner: tuple[int, ...]
    content: bytes


@dataclass(frozen=True)
class Compressed:
    """An array, as HDF5's filters "shuffle" and "gzip" leave it."""

    shape: tuple[int, ...]
    dtype: np.dtype
    chunks: list[Chunk]

    def write(self, file: h5py.File, path: str) -> h5py.Dataset:
        if not self.chunks:
            return file.create_dataset(path, self.shape, self.dtype)
        shape = (min(self.shape[0], ROWS), *[1] * (len(self.shape) - 1))
        dataset = file.create_dataset(path, self.shape, self.dtype, chunks=shape, compression="gzip", shuffle=True)
        for chunk in self.chunks:
            dataset.id.write_direct_chunk(chunk.corner, chunk.content)
        return dataset


def _chunks(rows: np.ndarray, first: int, length: int) -> Iterator[Chunk]:
    """Each has so many rows. `rows` begin at the array's row `first`."""
    for start in range(0, len(rows), ROWS):
        for column in np.ndindex(rows.shape[1:]):
            values = np.zeros(length, rows.dtype)
            values[: len(rows) - start] = rows[(slice(start, start + length), *column)]
            # Run lengths alone are twice as fast as a search for repeats, and do as well on shuffled numbers.
            deflate = zlib.compressobj(level=1, strategy=zlib.Z_RLE)
            shuffled = values.view(np.uint8).reshape(length, -1).T.tobytes()
            yield Chunk((first + start, *column), deflate.compress(shuffled) + deflate.flush())


def compressed(array: np.ndarray) -> Compressed:
    return Compressed(array.shape, array.dtype, list(_chunks(array, 0, min(len(array), ROWS))))


def compressed_together(share: np.ndarray, comm: MPI.Comm) -> Compressed:
    """The array whose rows the ranks have in turn. Only rank 0 gets its chunks."""
    bounds = np.cumsum([0, *comm.allgather(len(share))])
    total = int(bounds[-1])
    # A rank compresses the chunks that begin among its rows.
    starts = -(-bounds // ROWS) * ROWS
    rows = np.concatenate(exchange(comm, np.split(share, (starts[1:-1] - bounds[comm.rank]).clip(0))))
    everywhere = comm.gather(list(_chunks(rows, int(starts[comm.rank]), min(total, ROWS)))) or []
    return Compressed((total, *share.shape[1:]), share.dtype, [chunk for chunks in everywhere for chunk in chunks])
