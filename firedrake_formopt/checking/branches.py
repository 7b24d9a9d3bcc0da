"""Freezing the branches of discontinuous or kinked data while a derivative check displaces the mesh.

If data such as `conditional(x[0] < 0.5, a, b)` switch branches at a quadrature point as it moves, a finite difference
sees a jump that no derivative has. `check.check_derivative` therefore passes the model's forms through
`FrozenBranches.rewrite`.
"""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.corealg.multifunction import MultiFunction
from ufl.corealg.traversal import traverse_unique_terminals

from ..algebra.forms import Expr, Symbolic
from ..formulation.aliases import StandIn
from ..formulation.formulation import mesh_of
from ..formulation.model import Model
from ..geometry.domain import scales


class FrozenBranches(MultiFunction):
    """Rewrites forms so that each quadrature point keeps its branch of a `conditional`, `abs`, maximum or minimum.

    Conditions are made to read copies of x and of the fixed data, which move with the mesh. The copy of x is slightly
    offset, or rounding would decide for a point that lies exactly on the switch. Boundary integrals stay where they are
    in a check, and need none of this.

    UFL's `MultiFunction` calls the method that has the name of each node's type.
    """

    def __init__(self, model: Model) -> None:
        super().__init__()
        self._model = model
        self._mesh = mesh_of(model)
        self._x = fd.SpatialCoordinate(self._mesh)
        rest_position = StandIn.of(self._x, self._mesh.coordinates)
        offset = 1e-9 * scales(self._mesh).length / np.sqrt([2, 3, 5])[: len(self._x)]
        rest_position.dat.data[:] += offset
        self._copies: dict[Expr, fd.Function] = {self._x: rest_position}

    def rewrite(self, given: Symbolic) -> Symbolic:
        """Freeze the branches in a form or an expression, except in integrals over the boundary."""
        if not isinstance(given, ufl.Form):
            return map_integrand_dags(self, given)
        return ufl.Form(
            [i if i.integral_type() == "exterior_facet" else map_integrand_dags(self, i) for i in given.integrals()]
        )

    def _branches(
        self, node: Expr, operands: Sequence[Expr], condition: Expr, first: Expr, second: Expr
    ) -> ufl.core.expr.Expr:
        """Rewrite `node`, which equals `first` if `condition` holds and else `second`, to test the frozen copies.

        A node whose condition reads neither x nor fixed data is kept.
        """
        for g in self._model.fixed_fields:  # which a model may list as late as in `pde`
            if isinstance(g, fd.Function) and g not in self._copies and g is not self._mesh.coordinates:
                self._copies[g] = StandIn.of(g, g)
        if not any(terminal in self._copies for terminal in traverse_unique_terminals(condition)):
            return self.reuse_if_untouched(node, *operands)
        return ufl.conditional(ufl.replace(condition, self._copies), first, second)

    expr = MultiFunction.reuse_if_untouched

    def conditional(self, node: Expr, *operands: Expr) -> ufl.core.expr.Expr:
        return self._branches(node, operands, *operands)

    def max_value(self, node: Expr, a: Expr, b: Expr) -> ufl.core.expr.Expr:
        return self._branches(node, (a, b), ufl.gt(a, b), a, b)

    def min_value(self, node: Expr, a: Expr, b: Expr) -> ufl.core.expr.Expr:
        return self._branches(node, (a, b), ufl.lt(a, b), a, b)

    def abs(self, node: Expr, a: Expr) -> ufl.core.expr.Expr:
        if a.ufl_shape or a.ufl_free_indices:
            return self.reuse_if_untouched(node, a)
        return self._branches(node, (a,), ufl.lt(a, 0), -a, a)
