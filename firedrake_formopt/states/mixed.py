"""Choosing the linear solver for an equation on a mixed space: a block preconditioner, or a factorization.

`operators.strategy_for` calls this. The preconditioners themselves are in `algebra.blocks`. A `Strategy` maps a matrix
to the list of PETSc options to try in turn, and `PreconditionerFactory` maps a matrix to its preconditioner. A Real
part of a space is one global unknown, such as a Lagrange multiplier.
"""

from functools import partial

import firedrake as fd
import numpy as np

from ..algebra.blocks import AmgCycle, BorderedPreconditioner, FlowPreconditioner, PreconditionerFactory, is_saddle
from ..algebra.bordered import is_real
from ..algebra.strategies import ITERATIVE_FROM, Options, Strategy, by_blocks, direct
from ..geometry.domain import scales
from .nodes import node_positions


def for_mixed(space: fd.FunctionSpace) -> Strategy:
    """Return the solver strategy for a mixed space: blocks for a large matrix of known structure, else direct."""

    def strategy(matrix: fd.PETSc.Mat, symmetric: bool) -> list[Options]:
        dim = space.mesh().unique().geometric_dimension
        blocks = _blocks_for(space, matrix) if matrix.getSize()[0] >= ITERATIVE_FROM[dim] else None
        return by_blocks(dim, blocks, matrix, symmetric) if blocks else direct(matrix, symmetric)

    return strategy


def _blocks_for(space: fd.FunctionSpace, matrix: fd.PETSc.Mat) -> PreconditionerFactory | None:
    """Return the block preconditioner for a matrix, or None if its structure is not one of those known.

    Those are one Lagrange field, or a saddle point of a velocity and a pressure, each with any number of Real parts.
    """
    if any(part.boundary_set for part in space):  # a restricted space
        return None
    size = scales(space.mesh().unique())
    # The number of the sub-space to which each of this rank's rows belongs.
    subspace_of_row = np.repeat(np.arange(len(space)), [rows.getLocalSize() for rows in space.dof_dset.field_ises])
    # The sub-spaces that are fields and not Real, the widest first: a velocity comes before its pressure.
    field_indices = sorted((k for k, part in enumerate(space) if not is_real(part)), key=lambda k: -space[k].block_size)
    parts = [space[k] for k in field_indices]
    is_field_row = np.isin(subspace_of_row, field_indices)
    widths = [(part.block_size, part.value_size) for part in parts]
    if len(parts) == 1 and parts[0].ufl_element().family() == "Lagrange":
        inner = _cycle_for(parts[0], size.dim)
    elif widths == [(size.dim,) * 2, (1, 1)] and is_saddle(matrix, *(subspace_of_row == k for k in field_indices)):
        velocity = subspace_of_row[is_field_row] == field_indices[0]
        # The lowest viscous eigenvalue relative to the diagonal, from the cell size and the domain's size.
        slowest = (size.h / size.length) ** 2
        inner = partial(FlowPreconditioner, velocity=velocity, cycle=_cycle_for(parts[0], size.dim), slowest=slowest)
    else:
        return None
    return inner if len(parts) == len(space) else partial(BorderedPreconditioner, fields=is_field_row, inner=inner)


def _cycle_for(part: fd.FunctionSpace, dim: int) -> PreconditionerFactory:
    """Return the multigrid cycle for one field. A vector field gets node positions for its rigid motions."""
    return partial(AmgCycle, width=part.block_size, places=node_positions(part) if part.value_shape == (dim,) else None)
