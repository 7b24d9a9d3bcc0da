"""In-place arithmetic on the DOF vectors of Functions and Cofunctions, on plain or mixed spaces.

The solvers use these in their inner loops, where Firedrake's symbolic assignment would cost too much.
"""

import firedrake as fd
import numpy as np

from ..parallel.collective import anywhere

Values = list[np.ndarray]  # the DOFs that this rank owns, with an array for each part of a mixed space


def norm(field: fd.Function) -> float:
    """Return the Euclidean norm of the DOF vector. Collective."""
    with field.dat.vec_ro as vector:
        return vector.norm()


def vanishes(field: fd.Function) -> bool:
    """Tell whether all DOFs are zero, including the constrained ones of a restricted space, which `norm` misses.

    Collective.
    """
    return not anywhere(field.comm, any(part.data_ro.any() for part in field.dat))


def add(field: fd.Function, factor: float, other: fd.Function) -> None:
    """Compute field += factor · other in place."""
    for part, other_part in zip(field.dat, other.dat, strict=True):
        part.data[...] += factor * other_part.data_ro


def values_of(field: fd.Function) -> Values:
    """Copy out the values of the DOFs that this rank owns."""
    return [part.data_ro.copy() for part in field.dat]


def restore(values: Values, field: fd.Function) -> None:
    """Write `values`, as `values_of` returned them, into the field."""
    for part, part_values in zip(field.dat, values, strict=True):
        part.data_wo[...] = part_values


def copy(source: fd.Function, target: fd.Function) -> None:
    """Copy the DOFs of `source` into `target`."""
    for old, new in zip(source.dat, target.dat, strict=True):
        new.data_wo[...] = old.data_ro
