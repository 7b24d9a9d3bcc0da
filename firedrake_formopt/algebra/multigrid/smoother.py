"""The multigrid smoother: hybrid ℓ1 block Gauss-Seidel, with the lower triangle stored in single precision.

On each rank A = L + D + Lᵀ + G, where L is strictly lower triangular, and G is the off-process block. G is
treated as in Jacobi's method. So that the sweeps still converge, half of the sum of |G| in each row moves from G to the
diagonal D: see Baker, Falgout, Kolev and Yang, "Multigrid smoothers for ultraparallel computing", SIAM J. Sci. Comput.
33 (2011).

PETSc has no such smoother in single precision, and its own reads the whole matrix twice: for the sweep, and for the
residual.
"""

import numpy as np

from .rows import BlockRows, Int


class GaussSeidel:
    """A smoother for A x = b: `presmooth` sweeps forwards from zero, and `postsmooth` backwards from the present `x`.

    Vectors have a row for each of this rank's own nodes. Call `update` before the first sweep. Sweeps are collective.
    """

    def __init__(self, rows: BlockRows) -> None:
        self.rows = rows
        block_rows = np.repeat(np.arange(rows.nodes, dtype=Int), np.diff(rows.starts))
        is_lower = rows.columns < block_rows
        self._starts = np.append(0, np.bincount(block_rows[is_lower], minlength=rows.nodes).cumsum()).astype(Int)
        self._columns = rows.columns[is_lower]

        # A row of G has its ghost columns, and then a diagonal block that takes back what was added to D.
        is_ghost = rows.columns >= rows.nodes
        with_ghosts = np.unique(block_rows[is_ghost])
        coupled_rows = np.append(block_rows[is_ghost], with_ghosts)
        order = np.argsort(coupled_rows, kind="stable")
        self._coupled_rows = coupled_rows[order]
        self._coupled_columns = np.append(rows.columns[is_ghost], with_ghosts)[order]

        block = rows.block_size, rows.block_size
        self._lower = np.empty((len(self._columns), *block), dtype=np.float32)
        self._inverses = np.empty((rows.nodes, *block))
        self._coupling = np.empty((len(order), *block))
        self._work = np.empty((rows.nodes, rows.block_size))
        self._solution = rows.vector()
        self.x = self._solution.own

    def update(self) -> None:
        """Read L, D⁻¹ and G from the matrix's current values."""
        self.rows.loops.call("split", *self.rows.arguments(), self._lower, self._inverses, self._coupling)

    def presmooth(self, b: np.ndarray) -> np.ndarray:
        """Set x = (D + L)⁻¹ b. Returns b − A x = −(Lᵀ + G) x, which the next sweep overwrites."""
        self._sweep("sweep_forward", b, self.x, self._work)
        self._subtract_coupling()
        return self._work

    def postsmooth(self, b: np.ndarray) -> None:
        """Set x = (D + Lᵀ)⁻¹ (b − L x − G x)."""
        self._work[:] = b
        self._subtract_coupling()
        self._sweep("sweep_backward", self._work, self.x)

    def _sweep(self, loop: str, *vectors: np.ndarray) -> None:
        rows = self.rows
        rows.loops.call(loop, rows.nodes, self._starts, self._columns, self._lower, self._inverses, *vectors)

    def _subtract_coupling(self) -> None:
        """Subtract G x from the work vector, after fetching the ghosts' values of x."""
        self._solution.update_ghosts()
        blocks = len(self._coupling), self._coupled_rows, self._coupled_columns, self._coupling
        self.rows.loops.call("subtract_coupling", *blocks, self._solution.values, self._work)
