"""A part's material: linear, isotropic, and the same in each region."""

from collections.abc import Mapping
from typing import Any

import firedrake as fd
import numpy as np

from ...errors import InputError, number
from ...geometry.boundaries import region_cells
from ...geometry.domain import cell_volumes
from ...parallel.collective import anywhere
from ..terms import Expr, strain
from .nodes import Nodes

_BOUNDS: dict[str, dict[str, float]] = {
    "young": {"above": 0},
    "poisson": {"above": -1, "below": 0.5},
    "density": {"least": 0},
    "thickness": {"above": 0},
}


class Material:
    """Each property is a number, a dict of numbers by region, or an array over this rank's own cells."""

    def __init__(self, nodes: Nodes, plane: str, **properties: Any) -> None:
        if plane not in ("stress", "strain"):
            raise InputError(f'plane must be "stress" or "strain", not {plane!r}')
        self._nodes, self.plane = nodes, plane if nodes.dim == 2 else None
        self._values = {name: self._by_cell(name, value) for name, value in properties.items()}
        E, nu, rho, t = (self._values[name] for name in _BOUNDS)
        if nodes.dim == 3 and anywhere(nodes.comm, (t != 1).any()):
            raise InputError("thickness is for 2D parts, and this mesh is 3D")
        lam = E * nu / (1 - nu**2 if self.plane == "stress" else (1 + nu) * (1 - 2 * nu))
        self._lam, self._mu, self.thickness = self._field(lam), self._field(E / (2 * (1 + nu))), self._field(t)
        self._density = self._field(np.nan_to_num(rho))
        self.volumes = t * cell_volumes(nodes.mesh)

    def _by_cell(self, name: str, value: Any) -> np.ndarray:
        values = np.full(len(self._nodes.cells), np.nan)
        if isinstance(value, np.ndarray) and value.shape == values.shape:
            self._require_sound(name, value)
            return value.astype(float)
        if isinstance(value, Mapping):
            for region, own in value.items():
                values[region_cells(self._nodes.mesh, region)] = number(name, own, **_BOUNDS[name])
            if missing := self._nodes.comm.allreduce(int(np.isnan(values).sum())):
                raise InputError(f"{missing} cells are in none of the regions for which {name} is given")
        elif value is not None or name != "density":
            values[:] = number(name, value, **_BOUNDS[name])
        return values

    def _require_sound(self, name: str, values: np.ndarray) -> None:
        """A density may be unknown in some cells."""
        known = values[~np.isnan(values)] if name == "density" else values
        extremes = [known.min(), known.max()] if len(known) else []
        for value in self._nodes.comm.allreduce(extremes):
            number(f"{name} in every cell", float(value), **_BOUNDS[name])

    def _field(self, values: np.ndarray) -> Expr:
        different = np.unique(np.concatenate(self._nodes.comm.allgather(np.unique(values)[:2])))
        return fd.Constant(different[0]) if len(different) == 1 else self._nodes.per_cell(values)

    def has_density(self, cells: np.ndarray | slice = slice(None)) -> bool:
        return not anywhere(self._nodes.comm, np.isnan(self._values["density"][cells]).any())

    def density(self, user: str, cells: np.ndarray | slice = slice(None)) -> Expr:
        if not self.has_density(cells):
            raise InputError(f"{user} needs the material's density: give density=, or *DENSITY in a deck")
        return self._density

    @property
    def masses(self) -> np.ndarray:
        return self.volumes * self._values["density"]

    def stress(self, u: Expr) -> Expr:
        """σ = λ div(u) I + 2μ ε(u), with λ = Eν/(1 − ν²) in plane stress."""
        return self._lam * fd.div(u) * fd.Identity(len(u)) + 2 * self._mu * strain(u)

    def deviator(self, u: Expr) -> Expr:
        """A vector whose length is the von Mises stress. In plane strain, σ_zz = λ div u."""
        s, dim = self.stress(u), len(u)
        a, b, c = s[0, 0], s[1, 1], s[2, 2] if dim == 3 else self._lam * fd.div(u) if self.plane == "strain" else 0
        shears = [3**0.5 * s[i, j] for i in range(dim) for j in range(i)]
        return fd.as_vector([(a + b) / 2 - c, 3**0.5 / 2 * (a - b), *shears])

    def table(self) -> np.ndarray:
        """E, ν, the density or NaN, and the thickness of this rank's own cells."""
        return np.column_stack([self._values[name] for name in _BOUNDS])

    def described(self) -> list[str]:
        """A line for each different material."""
        table = np.nan_to_num(self.table(), nan=-1)
        kinds, which = np.unique(table, axis=0, return_inverse=True)
        volumes: dict[tuple[float, ...], float] = {}
        for kind, volume in self._nodes.comm.allreduce(
            list(zip(map(tuple, kinds), np.bincount(which.ravel(), self.volumes), strict=True))
        ):
            volumes[kind] = volumes.get(kind, 0) + volume
        return [
            f"E = {E:.6g}, Poisson ratio {nu:.6g}, "
            + ("no density" if rho < 0 else f"density {rho:.6g}")
            + f", plane {self.plane}, thickness {t:.6g}" * bool(self.plane)
            + f", in a volume of {volume:.6g}" * (len(volumes) > 1)
            for (E, nu, rho, t), volume in sorted(volumes.items())
        ]
