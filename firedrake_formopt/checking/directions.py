"""The sets of velocities θ over which a shape derivative is compared with its references.

A derivative is an array (owned vertices, dim), whose sum of products with the vertex values of θ is dJ(θ). A set of
velocities is a subspace, given by its orthogonal projection. For a level set the outer boundary is fixed, so
`Directions` has the velocities that keep it. `OfVertices` serves the check of a moving mesh.
"""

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
_SLIDING_SHARE = 0.05  # a part of the boundary moves if its speed exceeds this share of the largest speed


class Velocities(ABC):
    """A subspace of piecewise linear velocities. A vector has a row for each vertex that this rank owns."""

    _comm: MPI.Comm

    @abstractmethod
    def project(self, vector: np.ndarray, *names: str) -> np.ndarray:
        """Project a vector onto the subspace, or onto its named subsets."""

    def dot(self, a: np.ndarray, b: np.ndarray) -> float:
        """The Euclidean inner product over all ranks, without projection. Collective."""
        return total(self._comm, a * b)

    def norm(self, vector: np.ndarray, *names: str) -> float:
        """The Euclidean norm of a vector's projection. Collective."""
        part = self.project(vector, *names)
        return self.dot(part, part) ** 0.5


class OfVertices(Velocities):
    """The velocities that move the vertices in the mask `movable` in any direction, and no others."""

    def __init__(self, movable: np.ndarray, comm: MPI.Comm) -> None:
        self._movable = movable
        self._comm = comm

    def project(self, vector: np.ndarray, *names: str) -> np.ndarray:
        return vector * self._movable[:, None]


class Directions(Velocities):
    """The velocities that keep the domain, in the subsets that `names` lists.

    `INTERIOR` ones vanish on the boundary. `TANGENTIAL` ones slide along its flat parts, where the model's velocity
    equation B(θ, ξ) = −dJ(ξ) allows that. Parts with a boundary integral or varying Dirichlet data are left out, since
    the tensors in dJ(θ) = ∫ S0·θ + S1:Dθ do not describe their change. `moving` names those of them along which a run's
    velocity would slide all the same.
    """

    def __init__(self, analysis: Analysis) -> None:
        formulation = analysis.formulation
        mesh = analysis.mesh
        self._comm = mesh.comm
        self._x = analysis.phi.points.copy()
        self._phi = analysis.phi
        B, constrained = read_form(formulation)  # `constrained` masks the vertices at which θ must vanish
        self._boundary_vertices, self._tangent_projectors = tangent_projectors(mesh, kink=1e-6)
        self._with_data = vertices_on(mesh, formulation.parts_with_data)
        self._tangent_projectors[(constrained | self._with_data)[self._boundary_vertices]] = 0
        self.names = [INTERIOR]
        if anywhere(mesh.comm, self._tangent_projectors.any()):
            self.names.append(TANGENTIAL)
        unconstrained = {}  # for each part with data, the mask of its vertices without a Dirichlet condition on θ
        for part in formulation.parts_with_data:
            mask = vertices_on(mesh, [part]) & ~constrained
            if anywhere(mesh.comm, mask.any()):
                unconstrained[part] = mask
        self.moving = []
        if unconstrained:
            # A penalty in B can fix a part as well as a Dirichlet condition does. So solve the velocity equation for
            # a test load, and see which parts move.
            load = analysis.phi.to_vertices(slice(None), analysis.phi.cell_volumes)[:, None] * (1 + self._noise(0))
            speed = np.linalg.norm(Riesz(B, constrained).solve(load), axis=1)
            self.moving = [
                "the boundary" if part == "on_boundary" else f"boundary {describe(mesh, part)}"
                for part, mask in unconstrained.items()
                if largest(mesh.comm, speed[mask]) > _SLIDING_SHARE * largest(mesh.comm, speed)
            ]

    def project(self, vector: np.ndarray, *names: str) -> np.ndarray:
        chosen = names or self.names
        interior_weight = 1 if INTERIOR in chosen else 0
        tangential_weight = 1 if TANGENTIAL in chosen else 0
        result = vector * interior_weight
        result[self._with_data] = 0  # tagged inner facets may have data too
        tangential = np.einsum("nij,nj->ni", self._tangent_projectors, vector[self._boundary_vertices])
        result[self._boundary_vertices] = tangential * tangential_weight
        return result

    def _noise(self, seed: int) -> np.ndarray:
        """Pseudo-random vectors that depend on position alone, so that they are the same on any number of ranks."""
        dim = self._x.shape[1]
        return np.sin(self._x @ np.random.default_rng(seed).normal(size=(dim, dim)) * 7 / self._phi.scales.h + 1)

    def sample(self, gradient: np.ndarray, name: str, seed: int) -> np.ndarray:
        """A pseudo-random velocity in the subset `name`, about as long as the cells at each vertex.

        It is biased towards `gradient`, so that the directional derivative is not small.
        """
        phi = self._phi
        # `to_vertices` sums over the cells around each vertex, so `sizes` is the side of a cube of their mean volume.
        volume_sums = phi.to_vertices(slice(None), phi.cell_volumes)
        cell_counts = phi.to_vertices(slice(None), np.ones(len(phi.cell_volumes)))
        sizes = (volume_sums / cell_counts) ** (1 / phi.scales.dim)
        gradient = self.project(gradient, name)
        bias = np.tanh(10 * gradient / (largest(self._comm, np.abs(gradient)) or 1))
        return self.project(sizes[:, None] * (bias + self._noise(seed) / 2), name)
