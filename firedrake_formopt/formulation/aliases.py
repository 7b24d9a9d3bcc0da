"""Replacing aliases of the coordinates and of the states in a model's forms, so that UFL can differentiate them.

`mesh.coordinates` has the values of x, and `u.sub(0)` shares those of a state u, but UFL takes both for independent
fields and would drop their derivatives. `without_aliases` writes `SpatialCoordinate(mesh)` and `split(u)[0]` in their
place.
"""

from collections.abc import Iterator, Sequence

import firedrake as fd
import numpy as np
import ufl

from ..algebra.forms import Expr, Symbolic
from ..errors import InputError


class StandIn(fd.Function):
    """A field that a rewritten form reads in place of `original`, and that messages call by the original's name."""

    original: ufl.core.expr.Expr

    @classmethod
    def of(cls, original: ufl.core.expr.Expr, values: fd.Function) -> "StandIn":
        """Make a stand-in for `original` with the given values.

        Firedrake itself calls the constructor of a Function's class, so that must keep its arguments.
        """
        copy = cls(values)
        copy.original = original
        return copy


def require_values(subject: str, given: ufl.Form | ufl.core.expr.Expr) -> None:
    """Refuse UFL's own constants and coefficients, which look like Firedrake's."""
    for kind, instead in ((ufl.Constant, "Constant(value)"), (ufl.Coefficient, "Function(space)")):
        if any(type(item) is kind for item in ufl.algorithms.extract_type(given, kind)):
            raise InputError(
                f"{subject} has a bare ufl.{kind.__name__}, which holds no value. Use Firedrake's {instead}."
            )


def aliases(field: fd.Function, symbol: ufl.core.expr.Expr) -> Iterator[tuple[fd.Function, ufl.core.expr.Expr]]:
    """Yield each Function that shares the field's values, such as `u.sub(0)`, with its expression in `symbol`."""
    if len(field.function_space()) > 1:
        for part, piece in zip(field.subfunctions, ufl.split(field), strict=True):
            yield from aliases(part, piece)
    else:
        yield field.subfunctions[0], symbol
        if field.ufl_shape and field.function_space().shape == field.ufl_shape:
            yield from ((field.sub(k), symbol[index]) for k, index in enumerate(np.ndindex(field.ufl_shape)))
    if symbol is not field:
        yield field, symbol


def without_aliases(expr: Expr, mesh: fd.MeshGeometry | None, states: Sequence[fd.Function] = ()) -> Symbolic:
    """Return a form or expression with `SpatialCoordinate` for `mesh.coordinates`, and `split(u)[k]` for `u.sub(k)`.

    The second holds for each u of `states`. Without a mesh, x stays as it is written.
    """
    used = ufl.algorithms.extract_coefficients(expr)
    fields_and_symbols = [(u, u) for u in states]
    if mesh is not None:
        fields_and_symbols.append((mesh.coordinates, fd.SpatialCoordinate(mesh)))
    replacements = {
        alias: expression
        for field, symbol in fields_and_symbols
        for alias, expression in aliases(field, symbol)
        if any(alias is coefficient for coefficient in used)
    }
    return ufl.replace(expr, replacements) if replacements else expr
