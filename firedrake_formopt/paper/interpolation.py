"""The FormOpt paper's functions that put data into a function space, from the same mesh or from another.

All are collective.
"""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI

from ..errors import InputError
from ..geometry.pointwise import FunctionOfX
from ..parallel.collective import anywhere
from ..physics.measurements import transfer
from ..states.guesses import assign_guess
from .saving import require_functions_on


def interpolate(
    funcs: Sequence[FunctionOfX | ufl.core.expr.Expr], to_space: fd.FunctionSpace, name: str = "f"
) -> list[fd.Function]:
    """Interpolate each of `funcs`, which are functions of x, UFL expressions or Functions, into `to_space`.

    A single result is called `name`, and several are called `name` + "0", `name` + "1", ...
    """
    if not isinstance(funcs, list | tuple):
        raise InputError("funcs must be a list of functions of x, UFL expressions or Functions")
    results = []
    for k, func in enumerate(funcs):
        if isinstance(func, fd.Function) and func.function_space().mesh() is not to_space.mesh():
            result = _from_another_mesh([func], to_space)[0]
        else:
            result = _on_its_mesh(func, to_space)
        result.rename(name if len(funcs) == 1 else f"{name}{k}")
        results.append(result)
    return results


def space_interpolation(
    from_space: fd.FunctionSpace, funcs: Sequence[fd.Function], to_space: fd.FunctionSpace
) -> list[fd.Function]:
    """Interpolate the Functions `funcs` from `from_space` into `to_space`, which may be on another mesh.

    Nodes outside the functions' own mesh take the values at its boundary.
    """
    require_functions_on(from_space.mesh(), funcs, "from_space")
    if not funcs or from_space.mesh() is to_space.mesh():
        return interpolate(funcs, to_space, "g")
    return _from_another_mesh(funcs, to_space)


def get_funcs_from(space: fd.FunctionSpace, values: Sequence[np.ndarray] | np.ndarray) -> list[fd.Function]:
    """Make a Function in `space` from each row of `values`.

    A row has the values of the DOFs that this rank owns, as `f.dat.data_ro.ravel()` gives them.
    """
    size = space.node_set.size * space.value_size
    if anywhere(space.comm, not np.iterable(values) or any(np.size(row) != size for row in values)):
        raise InputError(
            f"values must have a row for each function, with {size} numbers on this rank. "
            "Take f.dat.data_ro.ravel() for a row."
        )
    results = [fd.Function(space) for _ in values]
    for result, row in zip(results, values, strict=True):
        result.dat.data_wo[...] = np.reshape(row, result.dat.data_ro.shape)
    return results


def _on_its_mesh(func: FunctionOfX | ufl.core.expr.Expr, space: fd.FunctionSpace) -> fd.Function:
    """Interpolate a function of x, or an expression on the space's own mesh."""
    result = fd.Function(space)
    try:
        assign_guess(result, func)
    except InputError:
        raise InputError(f"a function to interpolate must give finite values of the shape {result.ufl_shape}") from None
    return result


def _from_another_mesh(funcs: Sequence[fd.Function], space: fd.FunctionSpace) -> list[fd.Function]:
    """Interpolate piecewise linear Functions into a Lagrange space on another mesh with the same ranks."""
    for func in funcs:
        element = func.ufl_element()
        if (element.family(), element.degree(), space.ufl_element().family()) != ("Lagrange", 1, "Lagrange"):
            raise InputError('between meshes, only functions of "CG" and degree 1 can be moved, into a "CG" space')
        if func.ufl_shape != space.value_shape:
            raise InputError(f"a function has the shape {func.ufl_shape}, but the new space has {space.value_shape}")
        if MPI.Comm.Compare(func.comm, space.comm) not in (MPI.IDENT, MPI.CONGRUENT):
            raise InputError("to move a function between two meshes, both must be on the same ranks")
    return transfer(funcs, space)
