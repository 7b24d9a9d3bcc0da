"""Arithmetic on the values of Functions and Cofunctions."""

import firedrake as fd
import numpy as np

from ..parallel.collective import anywhere

Values = list[np.ndarray]  # this rank's own, for each part of a mixed space


def norm(field: fd.Function) -> float:
    with field.dat.vec_ro as vector:
        return vector.norm()


def vanishes(field: fd.Function) -> bool:
    """Unlike the norm, this sees the held nodes of a restricted space."""
    return not anywhere(field.comm, any(part.data_ro.any() for part in field.dat))


def add(field: fd.Function, factor: float, other: fd.Function) -> None:
    """field += factor · other, without the cost of Firedrake's symbolic assignment."""
    for part, more in zip(field.dat, other.dat, strict=True):
        part.data[...] += factor * more.data_ro


def values_of(field: fd.Function) -> Values:
    return [part.data_ro.copy() for part in field.dat]


def restore(values: Values, field: fd.Function) -> None:
    for part, own in zip(field.dat, values, strict=True):
        part.data_wo[...] = own


def copy(source: fd.Function, target: fd.Function) -> None:
    for old, new in zip(source.dat, target.dat, strict=True):
        new.data_wo[...] = old.data_ro
