"""The records through which a level-set stage hands its state to a checkpoint.

`loop.Optimizer.saved_state` fills them, and `runs/` writes and reads them. The stepper is the object that carries out
the optimization method, and it has fields of its own. See docs/reference/checkpoints.md.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import firedrake as fd

from .method import Json

SCALE_FACTORS = "dials"  # the checkpoint's key for the scale factors of the model's quantities
OWN = "method_"  # the prefix of a stepper's fields in a checkpoint


@dataclass(frozen=True)
class Level:
    """One mesh of a coarse-to-fine run: the `number`-th of `count`, from the coarsest, which is 1."""

    number: int = 1
    count: int = 1
    first: int = 0  # its first iteration

    @property
    def is_last(self) -> bool:
        return self.number == self.count

    @property
    def coarseness(self) -> int:
        """The cell size over that of the finest level. Each level halves it."""
        return 2 ** (self.count - self.number)


@dataclass(frozen=True)
class SavedState:
    """All that a run needs to continue, apart from its history.

    To resume, the caller fills the fields from the checkpoint, and `Optimizer.restore` then reads them.
    """

    numbers: Json  # in JSON's types
    fields: dict[str, fd.Function]  # at the last design: phi, state_0, ..., adjoint_0, ..., the stepper's, and start
    best: dict[str, fd.Function]  # at the best design: phi, state_0, ...


def numbered_fields(kind: str, fields: Iterable[fd.Function]) -> dict[str, fd.Function]:
    """Name the fields `kind_0`, `kind_1`, ..."""
    return {f"{kind}_{k}": field for k, field in enumerate(fields)}


def method_fields(fields: dict[str, fd.Function]) -> dict[str, fd.Function]:
    """Prefix the names of a stepper's fields, so that they cannot clash with the loop's."""
    return {OWN + name: field for name, field in fields.items()}
