"""Copies of named fields, to come back to."""

from collections.abc import Mapping

import firedrake as fd

from ..states.fields import copy


class Snapshot:
    """The copies take no memory before the first `take`."""

    def __init__(self, live: Mapping[str, fd.Function]) -> None:
        self.live = dict(live)
        self.fields = {name: fd.Function(field.function_space()) for name, field in live.items()}

    def take(self) -> None:
        for name, field in self.live.items():
            copy(field, self.fields[name])

    def put_back(self) -> None:
        for name, field in self.live.items():
            copy(self.fields[name], field)
