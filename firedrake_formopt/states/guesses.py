"""Setting a Function from a user's initial guess or initial state, in any of the ways that it may be written."""

import firedrake as fd
import numpy as np
import ufl

from ..algebra import forms
from ..errors import InputError
from ..geometry.pointwise import FunctionOfX, at_points
from ..parallel.collective import anywhere
from .nodes import node_positions


def assign_guess(u: fd.Function, guess: object, name: str = "the initial guess") -> None:
    """Set `u` from a number for all components, a tuple, a UFL expression, a Function or a function of x.

    `name` is what an error message calls the guess. Collective.
    """
    if isinstance(guess, fd.Function) and guess.function_space() == u.function_space():
        for old, new in zip(guess.dat, u.dat, strict=True):
            new.data_wo[...] = old.data_ro
        return
    if callable(guess) and not isinstance(guess, ufl.core.expr.Expr):
        x = node_positions(u.function_space())
        if x is not None:
            u.dat.data_wo[...] = _nodal_values(guess, x, u, name)
            return
        # The DOFs are no point values, so go through a Lagrange space.
        degree = max(u.ufl_element().embedded_superdegree, 1)
        mesh = u.function_space().mesh().unique()
        shape = u.ufl_shape
        if shape:
            space = fd.TensorFunctionSpace(mesh, "CG", degree, shape=shape)
        else:
            space = fd.FunctionSpace(mesh, "CG", degree)
        nodal = fd.Function(space)
        assign_guess(nodal, guess, name)
        guess = nodal
    if np.isscalar(guess) and not isinstance(guess, str):
        u.assign(guess)
        return
    given = forms.expression(guess)
    if given is None or given.ufl_shape not in ((), u.ufl_shape):
        raise InputError(f"{name} must be a number, a UFL expression or a function of x, of the shape {u.ufl_shape}")
    if given.ufl_shape != u.ufl_shape:
        entries = np.empty(u.ufl_shape, dtype=object)
        entries.fill(given)
        given = ufl.as_tensor(entries.tolist())
    u.interpolate(given)


def _nodal_values(guess: FunctionOfX, x: np.ndarray, u: fd.Function, name: str) -> np.ndarray:
    """Evaluate a function of x at the nodes `x`, check the values, and shape them to broadcast to the DOFs of `u`."""
    values = at_points(guess, x, u.comm)
    fits = values.shape[1:] in ((), u.ufl_shape) and values.dtype.kind in "fiub" and np.isfinite(values).all()
    if anywhere(u.comm, not fits):
        raise InputError(f"{name} must give finite values of the shape {u.ufl_shape} at each point")
    return values if values.ndim > 1 else values.reshape(-1, *[1] * len(u.ufl_shape))
