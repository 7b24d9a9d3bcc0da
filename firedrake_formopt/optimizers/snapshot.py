"""Copies of named Firedrake functions, with which the loop returns to an earlier design."""

from collections.abc import Mapping

import firedrake as fd

from ..states.fields import copy


class Snapshot:
    """Keeps in `fields` a copy of each function in `live`. `take` saves them, and `put_back` restores them.

    The copies take no memory before the first `take`.
    """

    def __init__(self, live: Mapping[str, fd.Function]) -> None:
        self.live = dict(live)
        self.fields = {name: fd.Function(field.function_space()) for name, field in live.items()}

    def take(self) -> None:
        _copy_all(self.live, self.fields)

    def put_back(self) -> None:
        _copy_all(self.fields, self.live)


def _copy_all(sources: Mapping[str, fd.Function], targets: Mapping[str, fd.Function]) -> None:
    for name, source in sources.items():
        copy(source, targets[name])
