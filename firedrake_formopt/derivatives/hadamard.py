"""The boundary (Hadamard) form of a shape derivative, computed from its distributed form.

By the structure theorem, dJ(θ) = ∫ S0·θ + S1:Dθ equals ∫_∂Ω G θ·n on a smooth interface ∂Ω = {φ = 0}, where the density
G is the jump of n·S1 n. `ShapeDerivative.hadamard` calls this.
"""

from collections.abc import Callable
from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import ArrayLike

from ..errors import InputError
from ..geometry.arrays import search_tree
from ..geometry.pointwise import at_points
from ..levelset.field import LevelSet
from ..levelset.fractions import interface


@dataclass(frozen=True)
class Hadamard:
    """The density G of dJ(θ) = ∫_∂Ω G θ·n. Each array has a row for each piece of the interface, on every rank.

    `points` are the pieces' centres, `normals` point out of the material, and `sizes` are lengths in 2D or areas in 3D.
    """

    points: np.ndarray
    normals: np.ndarray
    sizes: np.ndarray
    density: np.ndarray

    def __call__(self, theta: Callable[[np.ndarray], ArrayLike]) -> float:
        """Return dJ(θ) by the midpoint rule, for a velocity `theta` given as a function of x."""
        return float((self.density * self.sizes) @ (at_points(theta, self.points) * self.normals).sum(axis=1))


def hadamard(S1: ufl.core.expr.Expr, phi: LevelSet) -> Hadamard:
    """Compute G = (S1⁺ − S1⁻) n·n on each piece of the interface. Collective.

    The traces from inside (+) and outside (−) are taken in the nearest uncut cells.
    """
    mesh = phi.mesh
    dim = phi.scales.dim
    values = phi.cell_values()
    # A cell that the interface only touches at a corner, up to rounding, counts as uncut.
    values = np.where(np.abs(values) < 1e-9 * np.abs(values).max(axis=1, keepdims=True), 0, values)
    corners = phi.corners()

    def per_cell(expr: ufl.core.expr.Expr) -> np.ndarray:
        space = fd.TensorFunctionSpace(mesh, "DG", 0, shape=expr.ufl_shape)
        return fd.Function(space).interpolate(expr).dat.data_ro[space.cell_node_map().values[:, 0]]

    def gathered(rows: np.ndarray) -> np.ndarray:
        return np.concatenate(mesh.comm.allgather(rows))

    # The pieces of the interface, as their corners (pieces, dim, dim), and the cell that each lies in.
    facets, cells = interface(values, corners)
    facets = gathered(facets)
    normals = gathered(per_cell(fd.grad(phi))[cells])
    tensors = per_cell(S1)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    edges = facets[:, 1:] - facets[:, :1]
    sizes = np.linalg.norm(edges[:, 0] if dim == 2 else np.cross(edges[:, 0], edges[:, 1]) / 2, axis=1)
    points = facets.mean(axis=1)[sizes > 0]
    normals = normals[sizes > 0]
    sizes = sizes[sizes > 0]
    traces = []
    for side in (values.max(axis=1) <= 0, values.min(axis=1) >= 0):
        centres = gathered(corners[side].mean(axis=1))
        if not len(centres):
            raise InputError("the Hadamard form needs uncut cells on both sides of the interface; refine the mesh")
        side_tensors = gathered(tensors[side])
        nearest = search_tree(centres).query(points)[1]
        traces.append(side_tensors[nearest])
    inside, outside = traces
    return Hadamard(points, normals, sizes, np.einsum("ni,nij,nj->n", normals, inside - outside, normals))
