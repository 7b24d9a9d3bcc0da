"""The settings of the moving-mesh stage."""

from dataclasses import dataclass

from ...errors import count, number
from ..method import DefaultBudget


@dataclass(frozen=True)
class MovingMesh:
    """Settings of the moving-mesh stage, which optimizes the shape on a body-fitted mesh.

    Give it as a problem's `finish`, or as the method of a problem with `moving`. `max_iterations` limits its
    iterations. Each is one minimization of the augmented Lagrangian, which takes about a dozen solves.
    """

    max_iterations: int = DefaultBudget(80)
    tolerance: float = 2e-3
    """Converged means that every limit holds, and that an iteration changes the cost by less than this share."""

    def __post_init__(self) -> None:
        count("max_iterations", self.max_iterations)
        number("tolerance", self.tolerance, least=0, below=1)
