"""A differentiable approximation of one eigenvalue in a cluster of close or repeated eigenvalues.

The k-th eigenvalue has a kink where it crosses a neighbour. The optimizer sees this approximation in its place, through
`scalars.SmoothedEigenvalue`.
"""

import numpy as np


def smoothed_eigenvalue(values: np.ndarray, index: int, width: float) -> tuple[float, np.ndarray]:
    """Return the smoothed eigenvalue number `index` of the ascending `values`, and its derivative by each of them.

    The sum of the k lowest eigenvalues is

        S_k = min Σ nᵢ λᵢ    over the occupations 0 ≤ nᵢ ≤ 1 with Σ nᵢ = k.

    Adding width/2 · Σ nᵢ (nᵢ − 1) makes that differentiable, with the minimizer nᵢ = clip((μ − λᵢ)/width, 0, 1) for a
    Lagrange multiplier μ. The smoothed eigenvalue is S_{k+1} − S_k. It is symmetric in the λᵢ, so the choice of modes
    within a repeated eigenvalue does not matter, and it is exact where the neighbours are farther off than `width`.
    """
    if not width > 1e-12 * np.abs(values).max():
        return float(values[index]), np.eye(len(values))[index]
    gaps = (values - values[index]) / width
    # Σ nᵢ is piecewise linear in the multiplier, so interpolation between its breakpoints inverts it exactly.
    breakpoints = np.sort([*gaps, *gaps + 1])
    total_occupations = (breakpoints[:, None] - gaps).clip(0, 1).sum(axis=1)

    def sum_of_lowest(count: int) -> tuple[float, np.ndarray]:
        """Return the smoothed sum of the `count` lowest gaps, and the occupations that attain it."""
        multiplier = np.interp(count, total_occupations, breakpoints)
        occupations = (multiplier - gaps).clip(0, 1)
        return float(occupations @ (gaps + (occupations - 1) / 2)), occupations

    lower_sum, lower_occupations = sum_of_lowest(index)
    upper_sum, upper_occupations = sum_of_lowest(index + 1)
    return float(values[index] + width * (upper_sum - lower_sum)), upper_occupations - lower_occupations
