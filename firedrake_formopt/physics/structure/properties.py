"""The material of each cell as a row of numbers, which another mesh or a file can take over."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np

from ...algebra import voigt
from ...errors import InputError, number
from ...geometry.boundaries import region_cells
from ...parallel.collective import anywhere
from .nodes import Nodes
from .places import vector

_BOUNDS: dict[str, dict[str, float]] = {
    "young": {"above": 0},
    "poisson": {"above": -1, "below": 0.5},
    "density": {"least": 0},
    "thickness": {"above": 0},
    "expansion": {},
}
_EXPANSION = slice(4, 10)
_STIFFNESS = slice(10, 46)


@dataclass(frozen=True)
class Orthotropic:
    """A material with three planes of symmetry, such as wood or a laminate. It stands for a `Structure`'s `young`.

    Its constants are (E1, E2, E3), (ν12, ν13, ν23) and (G12, G13, G23). `axes` are its first direction and one in the
    plane of the first two; in 2D the first is enough. `expansion` has a thermal strain per degree for each direction.
    """

    young: Sequence[float]
    poisson: Sequence[float]
    shear: Sequence[float]
    _: KW_ONLY
    axes: Sequence[Sequence[float]] = ((1, 0, 0), (0, 1, 0))
    expansion: Sequence[float] | None = None

    def stiffness(self) -> np.ndarray:
        young, poisson, shear = (
            vector(f"an Orthotropic's {name}", getattr(self, name), 3) for name in ("young", "poisson", "shear")
        )
        if min(*young, *shear) > 0:
            stiffness = voigt.orthotropic_stiffness(young, poisson, shear)
            if voigt.is_stable(stiffness):
                return voigt.rotated_stiffness(stiffness, self._frame())
        raise InputError(f"{self} is not stable: its moduli must be above 0, and each ν_ij well below √(E_i / E_j)")

    def thermal_strain(self) -> np.ndarray:
        own = vector("an Orthotropic's expansion", self.expansion, 3)
        return voigt.rotated_strain(np.pad(own, (0, 3)), self._frame())

    def _frame(self) -> np.ndarray:
        given = [vector("each of an Orthotropic's axes", axis) for axis in self.axes]
        first, *others = (np.pad(axis, (0, 3 - len(axis))) for axis in given)
        third = np.cross(first, others[0]) if others else np.eye(3)[2] * (first[2] == 0) * first.any()
        if len(others) > 1 or not third.any():
            raise InputError(f"an Orthotropic's axes must be two directions that are not parallel, not {self.axes!r}")
        frame = np.array([first, np.cross(third, first), third])
        return frame / np.linalg.norm(frame, axis=1, keepdims=True)


Property = float | Orthotropic | np.ndarray | Mapping[str | int, float | Orthotropic] | None


@dataclass(frozen=True)
class Properties:
    """`table` has a row for each cell: E, ν, the density or NaN, and the thickness.

    If any cell expands with heat, six columns of thermal strain per degree follow. If any is anisotropic, the 36 of the
    stiffness follow those, and such a cell has the ν NaN.
    """

    table: np.ndarray

    @classmethod
    def of(cls, plain: np.ndarray, expansion: np.ndarray | None, stiffness: np.ndarray | None) -> "Properties":
        """From the first four columns. The isotropic cells' `stiffness` is filled in."""
        columns = [plain]
        if expansion is not None or stiffness is not None:
            columns.append(np.zeros((len(plain), 6)) if expansion is None else expansion)
        if stiffness is not None:
            is_isotropic = ~np.isnan(plain[:, 1])[:, None, None]
            columns.append(np.where(is_isotropic, cls(plain).stiffness, stiffness).reshape(-1, 36))
        return cls(np.column_stack(columns))

    @property
    def young(self) -> np.ndarray:
        return self.table[:, 0]

    @property
    def poisson(self) -> np.ndarray:
        return self.table[:, 1]

    @property
    def density(self) -> np.ndarray:
        return self.table[:, 2]

    @property
    def thickness(self) -> np.ndarray:
        return self.table[:, 3]

    @property
    def has_expansion(self) -> bool:
        return self.table.shape[1] >= _EXPANSION.stop

    @property
    def is_anisotropic(self) -> bool:
        return self.table.shape[1] >= _STIFFNESS.stop

    @property
    def expansion(self) -> np.ndarray:
        return self.table[:, _EXPANSION] if self.has_expansion else np.zeros((len(self.table), 6))

    @property
    def stiffness(self) -> np.ndarray:
        if self.is_anisotropic:
            return self.table[:, _STIFFNESS].reshape(-1, 6, 6)
        return voigt.isotropic_stiffness(self.young, self.poisson)

    def hooke(self, plane: str | None) -> np.ndarray:
        """The matrices that take the elastic strain to the stress. A plane part's total strain is zero across it."""
        return voigt.in_plane_stress(self.stiffness) if plane == "stress" else self.stiffness

    def distinct(self) -> tuple["Properties", np.ndarray]:
        """The different materials, and the index of each cell's."""
        _, first, which = np.unique(np.nan_to_num(self.table, nan=-1), axis=0, return_index=True, return_inverse=True)
        return Properties(self.table[first]), which.ravel()


def read_properties(nodes: Nodes, given: Mapping[str, Property]) -> Properties:
    """Each is a number, a dict by cell region, or an array over this rank's own cells."""
    given = {"expansion": None, **given}
    columns = {name: _by_cell(nodes, name, value) for name, value in given.items()}
    plain = np.column_stack([columns[name] for name in ("young", "poisson", "density", "thickness")])
    expansion = np.outer(np.nan_to_num(columns["expansion"]), voigt.ENGINEERING == 1)
    regions = _regions(nodes, given["young"])
    if not any(isinstance(value, Orthotropic) for _, value in regions):
        return Properties.of(plain, None if given["expansion"] is None else expansion, None)
    stiffness = np.zeros((len(plain), 6, 6))
    for cells, value in regions:
        if isinstance(value, Orthotropic):
            plain[cells, 1] = np.nan
            stiffness[cells] = value.stiffness()
            if value.expansion is not None:
                expansion[cells] = value.thermal_strain()
        else:
            plain[cells, 1] = columns["poisson"][cells]
    if nodes.dim == 2 and anywhere(nodes.comm, np.abs(stiffness[:, :4, 4:]).sum() > 1e-9 * np.abs(stiffness).sum()):
        raise InputError("an Orthotropic material of a plane part must have one of its axes across the plane")
    return Properties.of(plain, expansion, stiffness)


def _regions(nodes: Nodes, value: Property) -> list[tuple[np.ndarray | slice, object]]:
    if isinstance(value, Mapping):
        return [(region_cells(nodes.mesh, region), own) for region, own in value.items()]
    return [(slice(None), value)]


def _by_cell(nodes: Nodes, name: str, value: Property) -> np.ndarray:
    """A density or an expansion that is not known is NaN."""
    values = np.full(len(nodes.cells), np.nan)
    if value is None and name in ("density", "expansion"):
        return values
    if isinstance(value, np.ndarray) and value.shape == values.shape:
        known = value[~np.isnan(value)] if name == "density" else value
        for extreme in nodes.comm.allreduce([known.min(), known.max()] if len(known) else []):
            number(f"{name} in every cell", float(extreme), **_BOUNDS[name])
        return value.astype(float)
    for cells, own in _regions(nodes, value):
        if name == "young" and isinstance(own, Orthotropic):
            values[cells] = vector("an Orthotropic's young", own.young, 3)[0]
        else:
            values[cells] = number(name, own, **_BOUNDS[name])
    if missing := nodes.comm.allreduce(int(np.isnan(values).sum())):
        raise InputError(f"{missing} cells are in none of the regions for which {name} is given")
    return values
