"""What the level-set penalties of the overhang rule and of the symmetries share.

Each compares the level set φ with a level set ψ that keeps the rule. A smoothed Heaviside function H turns both into
volume fractions, and the penalty is WEIGHT times a measure of their difference. So it is a volume, which the optimizer
charges at the marginal cost of material.
"""

import numpy as np

WEIGHT = 8.0  # material that wholly breaks a rule costs so many times as much as other material
# Half the width of H, in cell sizes. Under the overhang penalty, a strut that carries anything thus stays about a cell
# and a half thick.
HALF_WIDTH = 0.8


def heaviside(x: np.ndarray) -> np.ndarray:
    """H, which rises from 0 to 1 between -1 and 1."""
    t = x.clip(-1, 1)
    return (2 + t * (3 - t * t)) / 4


def heaviside_derivative(x: np.ndarray) -> np.ndarray:
    """H′, the derivative of the smoothed Heaviside function."""
    return 3 / 4 * (1 - x * x).clip(0)
