"""How near the parts of a solve for the 3D cantilever, at 90 × 45 × 45 cubes, come to the memory's bandwidth.

Each part is charged with the bytes that it cannot avoid: its matrix once, and its vectors. The bandwidth is that of a
dot product of two long vectors.
"""

import timeit
from collections.abc import Callable

import numpy as np
from cases import print_table
from mpi4py import MPI

import firedrake_formopt as fo
from firedrake_formopt.algebra.assembly import Assembler
from firedrake_formopt.algebra.multigrid.rows import BlockRows
from firedrake_formopt.algebra.multigrid.smoother import GaussSeidel
from firedrake_formopt.formulation.formulation import Formulation
from firedrake_formopt.problems import cantilever_3d


def seconds(work: Callable[[], object]) -> float:
    return min(timeit.repeat(work, number=1, repeat=5))


if __name__ == "__main__":
    problem: fo.Problem = cantilever_3d.problem(MPI.COMM_SELF, 1 / 45)
    state = Formulation(problem.model, problem.level_set(cut_cells=True)).states[0]
    assembler = Assembler(state.matrix, state.bcs)
    assembler.update()
    rows = BlockRows(assembler.matrix)
    smoother = GaussSeidel(rows)
    smoother.update()
    x, y = assembler.matrix.createVecs()
    x.setRandom()
    load = x.array.reshape(-1, 3)

    # The matrix consists of 3 × 3 blocks. A product reads 9 doubles and 3 column indices for each. A Gauss-Seidel sweep
    # reads 9 singles and one index for each block below the diagonal, and 9 doubles for each inverted diagonal block.
    blocks = len(rows.columns)
    vector = load.nbytes
    sweep = (blocks - rows.nodes) / 2 * (9 * 4 + 4) + rows.nodes * 9 * 8 + 3 * vector
    parts = {
        "the product with the matrix": (lambda: assembler.matrix.mult(x, y), blocks * (9 * 8 + 3 * 4) + 2 * vector),
        "the forward sweep, with its residual": (lambda: smoother.presmooth(load), sweep),
        "the backward sweep": (lambda: smoother.postsmooth(load), sweep + 2 * vector),
    }
    a, b = np.ones((2, 10**8))
    parts["a dot product"] = (lambda: a @ b, 2 * a.nbytes)
    print_table(["work", "GB/s"], [(name, f"{size / seconds(work) / 1e9:.0f}") for name, (work, size) in parts.items()])
