"""Parallel compression of the arrays in a checkpoint.

HDF5 stores a compressed array in chunks, each passed through the filters "shuffle" (which groups the bytes of the
numbers by significance) and "gzip" (deflate). We apply these filters ourselves and hand HDF5 the finished chunks, so
that all ranks share the work and none holds a whole uncompressed array. Any HDF5 reader can read the result.
"""

import zlib
from collections.abc import Iterator
from dataclasses import dataclass

import h5py
import numpy as np
from mpi4py import MPI

from ..parallel.collective import exchange

ROWS = 2**15  # in a chunk. A chunk has one column, since values vary smoothly down a column but not along a row.


@dataclass(frozen=True)
class Chunk:
    """The compressed bytes of one chunk, whose first entry has the index `corner` in the array."""

    corner: tuple[int, ...]
    content: bytes


@dataclass(frozen=True)
class Compressed:
    """An array as a list of chunks that have passed HDF5's filters "shuffle" and "gzip"."""

    shape: tuple[int, ...]
    dtype: np.dtype
    chunks: list[Chunk]

    def write(self, file: h5py.File, path: str) -> h5py.Dataset:
        """Create the dataset at `path`, and store the chunks in it without filtering them again."""
        if not self.chunks:
            return file.create_dataset(path, self.shape, self.dtype)
        shape = (min(self.shape[0], ROWS), *[1] * (len(self.shape) - 1))
        dataset = file.create_dataset(path, self.shape, self.dtype, chunks=shape, compression="gzip", shuffle=True)
        for chunk in self.chunks:
            dataset.id.write_direct_chunk(chunk.corner, chunk.content)
        return dataset


def _chunks(rows: np.ndarray, first: int, length: int) -> Iterator[Chunk]:
    """Compress `rows`, which begin at row `first` of the array, into zero-padded chunks of `length` rows."""
    for start in range(0, len(rows), ROWS):
        for column in np.ndindex(rows.shape[1:]):
            values = np.zeros(length, rows.dtype)
            values[: len(rows) - start] = rows[(slice(start, start + length), *column)]
            # Run lengths alone are twice as fast as a search for repeats, and do as well on shuffled numbers.
            deflate = zlib.compressobj(level=1, strategy=zlib.Z_RLE)
            shuffled = values.view(np.uint8).reshape(length, -1).T.tobytes()
            yield Chunk((first + start, *column), deflate.compress(shuffled) + deflate.flush())


def compressed(array: np.ndarray) -> Compressed:
    """Compress an array that the calling rank holds whole."""
    return Compressed(array.shape, array.dtype, list(_chunks(array, 0, min(len(array), ROWS))))


def compressed_together(local_rows: np.ndarray, comm: MPI.Comm) -> Compressed:
    """Compress the concatenation of all ranks' rows, in rank order. Collective; only rank 0 gets the chunks."""
    bounds = np.cumsum([0, *comm.allgather(len(local_rows))])
    total = int(bounds[-1])
    # A rank compresses the chunks that begin among its rows.
    starts = -(-bounds // ROWS) * ROWS  # each rank's first row, rounded up to a chunk boundary
    outgoing = np.split(local_rows, (starts[1:-1] - bounds[comm.rank]).clip(0))
    rows = np.concatenate(exchange(comm, outgoing))
    by_rank = comm.gather(list(_chunks(rows, int(starts[comm.rank]), min(total, ROWS)))) or []
    return Compressed(
        (total, *local_rows.shape[1:]), local_rows.dtype, [chunk for chunks in by_rank for chunk in chunks]
    )
