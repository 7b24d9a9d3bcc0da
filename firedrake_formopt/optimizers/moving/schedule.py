"""The continuation of the augmented Lagrangian's penalty weight ρ in the moving-mesh stage, and its test for the end.

There are two phases. In the shaping phase the design still improves, ρ rises to a moderate value, and the mesh is
renewed freely. Once the merit, which is the augmented Lagrangian, has settled, the stage "closes in" on the
constraints: it keeps its mesh, and ρ rises to LAST_WEIGHT. The stage itself tests whether the design is feasible.
"""

from dataclasses import dataclass, field

import numpy as np

# The cost has the scale 1. With these weights, plane parts such as the README's hook close in within 5 to 7
# iterations. With at most 300, the hook was still over 1 % above its limit after 20.
FIRST_WEIGHT = 10.0
SHAPING_WEIGHT = 60.0
LAST_WEIGHT = 3000.0
SHAPING_GROWTH = 1.3
CLOSING_GROWTH = 1.5
# By dimension, the fraction by which the bound of a pointwise constraint, such as one on the stress, is lowered. That
# is about what a finer mesh adds to the stress away from kinks, which are the re-entrant corners between facets.
MARGIN = {2: 0.025, 3: 0.04}
AT_KINKS = 1.1  # at a kink the bound is lowered further, so that a finer mesh finds at most this multiple of it
WINDOW = 3  # iterations over which the merit is averaged, since each remeshing changes it a little
RESERVE = 10  # iterations of a budget that are kept for closing in
PATIENCE = 20  # iterations of closing in, after which the limits are taken to be out of reach


@dataclass
class Schedule:
    """The weight ρ, and the course of the merit, which is the augmented Lagrangian at the end of an iteration."""

    weight: float = FIRST_WEIGHT
    merits: list[float] = field(default_factory=list)  # at the end of each iteration
    closing: int = 0  # the iterations since the stage began to close in
    has_settled: bool = False  # whether the merit has; a stage also closes in without that, near its budget's end

    def advance(self, merit: float, tolerance: float, iterations_left: int) -> None:
        """Record an iteration's merit, decide whether to close in, and raise the weight for the next iteration."""
        self.merits.append(merit)
        if not self.has_settled and len(self.merits) >= 2 * WINDOW:
            earlier, later = np.reshape(self.merits[-2 * WINDOW :], (2, WINDOW)).mean(axis=1)
            self.has_settled = bool((earlier - later) / WINDOW < tolerance and self.weight >= SHAPING_WEIGHT)
        # The second condition leaves half of a small budget to the shaping phase.
        is_short_of_budget = iterations_left < RESERVE and len(self.merits) >= iterations_left
        if self.closing or self.has_settled or is_short_of_budget:
            self.closing += 1
            self.weight = min(CLOSING_GROWTH * self.weight, LAST_WEIGHT)
        else:
            self.weight = min(SHAPING_GROWTH * self.weight, SHAPING_WEIGHT)

    def is_steady(self, tolerance: float) -> bool:
        """Whether the merit has settled, and changed by less than `tolerance` in the last iteration of closing in."""
        return self.has_settled and self.closing > 1 and abs(self.merits[-1] - self.merits[-2]) < tolerance
