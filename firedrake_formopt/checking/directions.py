"""The velocities over which a derivative is compared."""

from abc import ABC, abstractmethod

import numpy as np
from mpi4py import MPI

from ..derivatives.analysis import Analysis
from ..geometry.boundaries import describe, vertices_on
from ..geometry.tangents import tangent_projectors
from ..optimizers.velocity import Riesz, read_form
from ..parallel.collective import anywhere, largest, total

INTERIOR = "interior"
TANGENTIAL = "tangential"


class Velocities(ABC):
    """A set of velocities. Vectors have a row for each of this rank's own vertices."""

    _comm: MPI.Comm

    @abstractmethod
    def project(self, vector: np.ndarray, *names: str) -> np.ndarray:
        """The part of a vector that the set can see, or that its named subsets can."""

    def dot(self, a: np.ndarray, b: np.ndarray) -> float:
        return total(self._comm, a * b)

    def norm(self, vector: np.ndarray, *names: str) -> float:
        part = self.project(vector, *names)
        return self.dot(part, part) ** 0.5


class OfVertices(Velocities):
    """Those that move some vertices, in any direction."""

    def __init__(self, movable: np.ndarray, comm: MPI.Comm) -> None:
        self._movable = movable
        self._comm = comm

    def project(self, vector: np.ndarray, *names: str) -> np.ndarray:
        return vector * self._movable[:, None]


class Directions(Velocities):
    """Velocities that vanish on the boundary, and those that slide along its flat parts where the model's may.

    Parts with a boundary integral or varying Dirichlet data are left out; `moving` names those that slide all the same.
    """

    def __init__(self, analysis: Analysis) -> None:
        formulation = analysis.formulation
        mesh = analysis.mesh
        self._comm = mesh.comm
        self._x = analysis.phi.points.copy()
        self._phi = analysis.phi
        B, held = read_form(formulation)
        self._edge, self._along = tangent_projectors(mesh, kink=1e-6)
        self._with_data = vertices_on(mesh, formulation.parts_with_data)
        self._along[(held | self._with_data)[self._edge]] = 0
        self.names = [INTERIOR, *[TANGENTIAL] * anywhere(mesh.comm, self._along.any())]
        loose = {
            part: on
            for part in formulation.parts_with_data
            if anywhere(mesh.comm, (on := vertices_on(mesh, [part]) & ~held).any())
        }
        self.moving = []
        if loose:
            # A penalty in B may hold a part as well as a boundary condition does, so push and see what gives.
            push = analysis.phi.to_vertices(slice(None), analysis.phi.cell_volumes)[:, None] * (1 + self._noise(0))
            speed = np.linalg.norm(Riesz(B, held).solve(push), axis=1)
            self.moving = [
                "the boundary" if part == "on_boundary" else f"boundary {describe(mesh, part)}"
                for part, on in loose.items()
                if largest(mesh.comm, speed[on]) > 0.05 * largest(mesh.comm, speed)
            ]

    def project(self, vector: np.ndarray, *names: str) -> np.ndarray:
        result = vector * (INTERIOR in (names or self.names))
        result[self._with_data] = 0  # tagged inner facets may have data too
        result[self._edge] = np.einsum("nij,nj->ni", self._along, vector[self._edge]) * (
            TANGENTIAL in (names or self.names)
        )
        return result

    def _noise(self, seed: int) -> np.ndarray:
        """Rough values that depend on position alone, so that they are the same on any number of ranks."""
        dim = self._x.shape[1]
        return np.sin(self._x @ np.random.default_rng(seed).normal(size=(dim, dim)) * 7 / self._phi.scales.h + 1)

    def sample(self, gradient: np.ndarray, name: str, seed: int) -> np.ndarray:
        """A rough direction of about a cell's length. It leans towards the gradient, so the derivative is not small."""
        phi = self._phi
        sizes = (
            phi.to_vertices(slice(None), phi.cell_volumes)
            / phi.to_vertices(slice(None), np.ones(len(phi.cell_volumes)))
        ) ** (1 / phi.scales.dim)
        gradient = self.project(gradient, name)
        lean = np.tanh(10 * gradient / (largest(self._comm, np.abs(gradient)) or 1))
        return self.project(sizes[:, None] * (lean + self._noise(seed) / 2), name)
