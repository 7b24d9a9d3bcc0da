"""An estimate of a run's memory, by which too fine a mesh is refused before it is made.

The estimate is the number of cells times a constant. The limit is the machine's or the container's memory, unless the
environment variable FORMOPT_MEMORY_GB sets it.
"""

import os
from pathlib import Path

from ..errors import InputError, number
from ..geometry.arrays import regular_volume

# The peak memory of an elasticity run, for all ranks together.
_BYTES_PER_CELL = {2: 2500, 3: 2100}
_BYTES_PER_FITTED_CELL = {2: 2500, 3: 4300}


def require_memory(volume: float, size: float, dim: int) -> None:
    """Refuse a mesh size at which a run would not fit into this machine's memory."""
    _require_memory(cells_in(volume, size, dim), _BYTES_PER_CELL[dim])


def cells_in(volume: float, size: float, dim: int) -> float:
    """The number of regular simplices with edges of length `size` that fill a volume."""
    return volume / regular_volume(dim) / max(size, 1e-90) ** dim


def require_memory_for_cells(cells: float, dim: int) -> None:
    """Refuse a body-fitted mesh of so many cells if a run on it would not fit into memory."""
    _require_memory(cells, _BYTES_PER_FITTED_CELL[dim])


def _require_memory(cells: float, bytes_per_cell: int) -> None:
    """Raise InputError if so many cells need more memory than the limit."""
    needed = cells * bytes_per_cell / 1e9
    limit = _memory_limit()
    if needed > limit:
        raise InputError(
            f"this mesh size gives about {cells:.2g} cells, which need about {needed:.3g} GB; the limit is "
            f"{limit:.3g} GB. Choose a larger mesh size, or lift the limit with FORMOPT_MEMORY_GB."
        )


def _memory_limit() -> float:
    """The available memory in GB."""
    if chosen := os.environ.get("FORMOPT_MEMORY_GB"):
        try:
            return number("FORMOPT_MEMORY_GB", float(chosen), above=0)
        except ValueError:
            raise InputError(f"FORMOPT_MEMORY_GB must be a positive number, not {chosen!r}") from None
    limit = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    container = Path("/sys/fs/cgroup/memory.max")
    if container.exists() and (text := container.read_text().strip()).isdigit():
        limit = min(limit, int(text))
    return limit / 1e9
