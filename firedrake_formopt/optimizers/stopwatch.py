"""Wall time of a run, summed by phase, such as "states" or "adjoints"."""

import time
from collections.abc import Iterator
from contextlib import contextmanager


class Stopwatch:
    """Adds the time spent in `with stopwatch(phase):` to `seconds[phase]`, unless the block raises."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}

    @contextmanager
    def __call__(self, phase: str) -> Iterator[None]:
        start = time.perf_counter()
        yield
        self.seconds[phase] = self.seconds.get(phase, 0.0) + time.perf_counter() - start
