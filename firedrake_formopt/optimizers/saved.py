"""What a level-set stage tells a checkpoint of itself."""

from collections.abc import Iterable
from dataclasses import dataclass

import firedrake as fd

from .method import Json

SCALE_FACTORS = "dials"  # their key in a checkpoint
OWN = "method_"  # before the names of a stepper's fields


@dataclass(frozen=True)
class Level:
    """Which of a run's meshes this is, from the coarsest. Each has cells half as large as the one before."""

    number: int = 1
    count: int = 1
    first: int = 0  # its first iteration

    @property
    def is_last(self) -> bool:
        return self.number == self.count

    @property
    def coarseness(self) -> int:
        return 2 ** (self.count - self.number)


@dataclass(frozen=True)
class SavedState:
    """With the history, all that a run continues from. `restore` reads the fields once they have been filled."""

    numbers: Json  # in JSON's types
    fields: dict[str, fd.Function]  # at the last design: phi, state_0, ..., adjoint_0, ..., the stepper's, and start
    best: dict[str, fd.Function]  # at the best design: phi, state_0, ...


def numbered_fields(kind: str, fields: Iterable[fd.Function]) -> dict[str, fd.Function]:
    return {f"{kind}_{k}": field for k, field in enumerate(fields)}


def method_fields(fields: dict[str, fd.Function]) -> dict[str, fd.Function]:
    return {OWN + name: field for name, field in fields.items()}
