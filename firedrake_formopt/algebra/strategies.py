"""The choice of linear solver for each kind of matrix.

A strategy is a function of a matrix and of whether it is symmetric. It returns a list of configurations, as PETSc
options, which `linear.LinearSolver` tries in turn until one works.

Two kinds of multigrid occur. "Aggregates" are those of PETSc's smoothed aggregation, GAMG. "Grids" are the regular
coarse grids of `multigrid/`, which need the coordinates of the nodes, `positions`.

The matrices come from a shape optimization. Most change with each design, and have a high contrast between the material
and the weak phase that stands in for the void. `dim` is the mesh's dimension, which is also the key of the thresholds.
"""

from collections.abc import Callable, Mapping
from typing import Any

from firedrake import PETSc

from .blocks import PreconditionerFactory
from .multigrid.grids import NodePositions

Options = Mapping[str, Any]  # PETSc options, and the library's own keys "blocks", "grids" and "visits"
Strategy = Callable[[PETSc.Mat, bool], list[Options]]  # given the matrix, and whether it is symmetric

ITERATIVE_FROM = {2: 3_000_000, 3: 25_000}  # unknowns above which multigrid beats a factorization
# In 3D, regular grids beat a factorization from this many unknowns for each solve with the matrix, since the time of
# a factorization grows with the square of the size. They make a cantilever of 19 000 unknowns twice as fast.
GRIDS_FROM = 4000
FILTER_ITERATIVE_FROM = {2: ITERATIVE_FROM[2], 3: GRIDS_FROM}  # a filter's matrix needs only about six iterations
# On a body-fitted mesh, matrices with fewer unknowns than this are factored. The members of a design are thin, which
# makes their factors small and multigrid slow.
FACTORED_BELOW = 1_000_000
PARALLEL_FROM = 15_000  # unknowns below which dividing a factorization among ranks costs more than it saves
WIDE_FILTER = 1.5  # the radius in cells from which a filter is solved by multigrid, or on a coarser grid
# The relative tolerance of a solve for the level set's change. At 1e-5 the error makes cells change phase, and long
# runs end at other designs.
MASS_TOLERANCE = 1e-6

_CG = {"ksp_type": "cg", "ksp_rtol": 1e-6, "ksp_atol": 1e-300, "ksp_max_it": 500, "ksp_norm_type": "unpreconditioned"}
_GAMG = {
    **_CG,
    "pc_type": "gamg",
    "pc_gamg_reuse_interpolation": True,
    # Chebyshev smoothing breaks down if its bound on the largest eigenvalue is too low. So the bound is estimated anew
    # for each design, with a margin of 1.3. The usual 1.1 is too small, since the top modes sit on single cells of
    # material.
    "pc_gamg_recompute_esteig": True,
    "mg_levels_ksp_chebyshev_esteig": "0,0.1,0,1.3",
}
_SYMMETRIC = {"mg_levels_esteig_ksp_type": "cg", "pc_gamg_esteig_ksp_type": "cg"}  # GMRES underestimates the bounds
# The coarse matrices are formed again for every design, so few large aggregates pay. The threshold keeps an
# aggregate from spanning material and void.
_FEW_AGGREGATES = {
    "ksp_norm_type": "natural",  # the error's energy norm, which leaves the cost right to about 1e-6
    "ksp_rtol": 1e-5,
    "pc_gamg_aggressive_square_graph": False,
    "pc_gamg_aggressive_mis_k": 3,
    "pc_gamg_threshold": 0.003,
    "pc_gamg_threshold_scale": 0.0,
    "pc_gamg_coarse_eq_limit": 1000,
}
_SCALAR = {"ksp_norm_type": "natural", "pc_gamg_threshold": 0.02, "pc_gamg_coarse_eq_limit": 2000}
# CG with regular grids. The strategies add the keys "grids", for the positions, and "visits", which is 1 for a V-cycle
# and 2 for a W-cycle. For a state, the W-cycle saves a third of the iterations. Grids miss thin members and narrow
# gaps. If a design has many, the low limit on the iterations ends the solve, and aggregates are tried next.
_GRIDS = {**_CG, "ksp_norm_type": "natural", "ksp_rtol": 1e-5, "ksp_max_it": 80, "pc_type": "none"}
_FILTER_ACCURACY = {"ksp_norm_type": "natural", "ksp_rtol": 1e-5}


def _factorization(kind: str, package: str, parallel: bool, **options: object) -> Options:
    """The options of a direct solver. `kind` is "cholesky" or "lu", and `package` provides it.

    A package that cannot work in parallel factors a copy of the whole matrix on every rank.
    """
    options = {"pc_type": kind, "pc_factor_mat_solver_type": package, **options}
    if parallel and package not in ("mumps", "superlu_dist"):
        options = {"pc_type": "redundant", **{f"redundant_{key}": value for key, value in options.items()}}
    return {"ksp_type": "preonly", **options}


def factorizations(parallel: bool, size: int, symmetric: bool, positive_diagonal: bool = True) -> list[Options]:
    """Direct solvers for `size` unknowns: Cholesky where it may work, then LU with pivoting.

    Each comes from the best package that PETSc has.
    """
    has = PETSc.Sys.hasExternalPackage
    if has("mumps"):
        # 200% of extra workspace, and the ordering by METIS or else by MUMPS's own choice.
        mumps = {"mat_mumps_icntl_14": 200, "mat_mumps_icntl_7": 5 if has("metis") else 7}
        cholesky = _factorization("cholesky", "mumps", parallel, **mumps)
        lu = _factorization("lu", "mumps", parallel, **mumps)
    else:
        cholesky = _factorization("cholesky", "petsc", parallel)
        lu = _factorization("lu", "superlu_dist" if has("superlu_dist") else "petsc", parallel)
    if has("cholmod") and (not parallel or size < PARALLEL_FROM):
        if not positive_diagonal:  # CHOLMOD needs a definite matrix, unlike MUMPS
            return [lu]
        # Nested dissection, and larger supernodes than CHOLMOD's default, which drowns in small BLAS calls.
        orderings = 4 if size < 200_000 else 3  # the fourth, CHOLMOD's own dissection, is the best but slow to find
        tuning = {"print": 0, "nmethods": orderings, "nrelax": "8,32,64", "zrelax": "0.9,0.3,0.1"}
        cholesky = _factorization("cholesky", "cholmod", parallel, **{f"mat_cholmod_{k}": v for k, v in tuning.items()})
    return [cholesky, lu] if symmetric else [lu]


def direct(matrix: PETSc.Mat, symmetric: bool) -> list[Options]:
    """The strategy that always factors the matrix."""
    return factorizations(matrix.comm.size > 1, matrix.getSize()[0], symmetric, matrix.getDiagonal().min()[1] > 0)


def by_size(dim: int, first: Options = _GAMG | _FEW_AGGREGATES) -> Strategy:
    """The strategy that factors small matrices and those whose diagonal is not positive, and else iterates.

    The iterative configuration `first` is followed by plain GAMG, and then by a factorization if one is affordable.
    """

    def strategy(matrix: PETSc.Mat, symmetric: bool) -> list[Options]:
        size = matrix.getSize()[0]
        if size < ITERATIVE_FROM[dim] or matrix.getDiagonal().min()[1] <= 0:
            return direct(matrix, symmetric)
        krylov = _SYMMETRIC if symmetric else {**_CG, "ksp_type": "gmres", "ksp_gmres_restart": 100}
        return [{**first, **krylov}, {**_GAMG, **krylov}, *_last_resort(dim, matrix, symmetric)]

    return strategy


def _last_resort(dim: int, matrix: PETSc.Mat, symmetric: bool) -> list[Options]:
    """Direct solvers to fall back on, unless the matrix is far too large for them.

    Such a factorization would end in the out-of-memory killer, not in an error.
    """
    return direct(matrix, symmetric) if matrix.getSize()[0] < 20 * ITERATIVE_FROM[dim] else []


def by_blocks(dim: int, blocks: PreconditionerFactory, matrix: PETSc.Mat, symmetric: bool) -> list[Options]:
    """Flexible GMRES with the block preconditioner `blocks`, then a factorization if one is affordable.

    The key "blocks" is not PETSc's: `LinearSolver` takes it for the preconditioner.
    """
    krylov = {**_CG, "ksp_type": "fgmres", "ksp_gmres_restart": 100, "ksp_rtol": 1e-7}
    return [{**krylov, "pc_type": "none", "blocks": blocks}, *_last_resort(dim, matrix, symmetric)]


def for_states(dim: int, solves: int, positions: NodePositions | None = None) -> Strategy:
    """The strategy for a state equation, whose matrix changes with each design and serves for `solves` solves.

    A 2D factorization gains nothing from more ranks. Multigrid does, and wins for a scalar equation with few solves.
    """

    def strategy(matrix: PETSc.Mat, symmetric: bool) -> list[Options]:
        choices = by_size(dim)(matrix, symmetric)
        size = matrix.getSize()[0]
        if not symmetric or matrix.getDiagonal().min()[1] <= 0:
            return choices
        if positions and size >= min(GRIDS_FROM * solves, ITERATIVE_FROM[dim]):
            return [{**_GRIDS, "grids": positions, "visits": 2}, *choices]
        is_plane_scalar = dim == 2 and matrix.getBlockSize() == 1
        if is_plane_scalar and solves <= 2 and matrix.comm.size > 1 and size >= 2 * PARALLEL_FROM:
            return [_GAMG | _SYMMETRIC | _SCALAR, *choices]
        return choices

    return strategy


def for_filters(dim: int, positions: NodePositions | None) -> Strategy:
    """The strategy for a Helmholtz filter, whose matrix is a mass matrix with some diffusion.

    The `positions` are given if the filter's radius is so large that multigrid pays. Without them, a small matrix is
    factored, and a large one gets CG with incomplete Cholesky. Both iterative choices fall back on CG with Jacobi.
    """

    def strategy(matrix: PETSc.Mat, symmetric: bool) -> list[Options]:
        if matrix.getSize()[0] < FILTER_ITERATIVE_FROM[dim] and not positions:
            return constant(dim)(matrix, symmetric)
        by_diagonal = {**_CG, **_FILTER_ACCURACY, "pc_type": "jacobi", "ksp_max_it": 10_000}
        if positions:
            return [{**_GRIDS, **_FILTER_ACCURACY, "grids": positions}, by_diagonal]
        return [{**_CG, **_FILTER_ACCURACY, "pc_type": "bjacobi", "sub_pc_type": "icc"}, by_diagonal]

    return strategy


def constant(dim: int) -> Strategy:
    """The strategy for a matrix that never changes, so that only the speed of a solve counts."""

    def strategy(matrix: PETSc.Mat, symmetric: bool) -> list[Options]:
        choices = by_size(dim, _GAMG | {"pc_gamg_threshold": 0.01})(matrix, symmetric)
        if symmetric and dim == 2 and matrix.getSize()[0] < 400_000:  # PETSc's own Cholesky substitutes fastest
            ordering = "metisnd" if PETSc.Sys.hasExternalPackage("metis") else "nd"
            return [
                _factorization("cholesky", "petsc", matrix.comm.size > 1, pc_factor_mat_ordering_type=ordering),
                *choices,
            ]
        return choices

    return strategy


def mass_like(matrix: PETSc.Mat, symmetric: bool) -> list[Options]:
    """The strategy for the level set's equations, whose matrices are close to a mass matrix.

    GMRES with Jacobi's preconditioner suffices, and gives the same iterates on any number of ranks.
    """
    krylov = {"ksp_type": "gmres", "pc_type": "jacobi", "ksp_atol": 1e-300, "ksp_max_it": 300}
    return [{**krylov, "ksp_rtol": MASS_TOLERANCE}, *direct(matrix, False)]
