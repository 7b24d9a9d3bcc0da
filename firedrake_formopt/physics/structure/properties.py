"""The material constants of a part, as a table with a row for each cell.

`read_properties` checks a user's constants and fills the table, and `material.Material` turns it into UFL. As a plain
array, it can be taken over by another mesh or written to a file. Strains and stiffnesses are in Voigt's notation, along
the mesh's axes: the components are xx, yy, zz, xy, xz, yz, with engineering shear strains.
"""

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
# The optional columns of `Properties.table`.
_EXPANSION = slice(4, 10)
_STIFFNESS = slice(10, 46)


@dataclass(frozen=True)
class Orthotropic:
    """A material with three planes of symmetry, such as wood or a laminate. It stands for a `Structure`'s `young`.

    `young` is (E1, E2, E3), `poisson` is (ν12, ν13, ν23) and `shear` is (G12, G13, G23). `axes` are its first direction
    and one in the plane of the first two; in 2D the first is enough. `expansion` has a thermal strain per degree for
    each direction.
    """

    young: Sequence[float]
    poisson: Sequence[float]
    shear: Sequence[float]
    _: KW_ONLY
    axes: Sequence[Sequence[float]] = ((1, 0, 0), (0, 1, 0))
    expansion: Sequence[float] | None = None

    def stiffness(self) -> np.ndarray:
        """The 6 x 6 stiffness matrix along the mesh's axes. Raises InputError if the constants are not stable."""
        young = vector("an Orthotropic's young", self.young, 3)
        poisson = vector("an Orthotropic's poisson", self.poisson, 3)
        shear = vector("an Orthotropic's shear", self.shear, 3)
        if min(*young, *shear) > 0:
            stiffness = voigt.orthotropic_stiffness(young, poisson, shear)
            if voigt.is_stable(stiffness):
                return voigt.rotated_stiffness(stiffness, self._frame())
        raise InputError(f"{self} is not stable: its moduli must be above 0, and each ν_ij well below √(E_i / E_j)")

    def thermal_strain(self) -> np.ndarray:
        """The six components of the thermal strain per degree, along the mesh's axes."""
        principal = vector("an Orthotropic's expansion", self.expansion, 3)
        return voigt.rotated_strain(np.pad(principal, (0, 3)), self._frame())

    def _frame(self) -> np.ndarray:
        """The material's three orthonormal directions, as rows."""
        given = [vector("each of an Orthotropic's axes", axis) for axis in self.axes]
        first, *others = (np.pad(axis, (0, 3 - len(axis))) for axis in given)
        if others:
            third = np.cross(first, others[0])
        elif first[2] == 0 and first.any():  # a single direction in the plane
            third = np.eye(3)[2]
        else:
            third = np.zeros(3)
        if len(others) > 1 or not third.any():
            raise InputError(f"an Orthotropic's axes must be two directions that are not parallel, not {self.axes!r}")
        frame = np.array([first, np.cross(third, first), third])
        return frame / np.linalg.norm(frame, axis=1, keepdims=True)


Property = float | Orthotropic | np.ndarray | Mapping[str | int, float | Orthotropic] | None


@dataclass(frozen=True)
class Properties:
    """The materials of some cells. `table` has a row for each: E, ν, the density or NaN, and the thickness.

    If any cell expands with heat, six columns of thermal strain per degree follow. If any is anisotropic, the 36
    entries of the stiffness matrix follow those, and such a cell has NaN as its ν.
    """

    table: np.ndarray

    @classmethod
    def of(cls, plain: np.ndarray, expansion: np.ndarray | None, stiffness: np.ndarray | None) -> "Properties":
        """The table with the first four columns `plain`, and the optional others.

        The `stiffness` of the isotropic cells is filled in from their E and ν.
        """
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
        """The thermal strain per degree, as [cell, 6]."""
        return self.table[:, _EXPANSION] if self.has_expansion else np.zeros((len(self.table), 6))

    @property
    def stiffness(self) -> np.ndarray:
        """The stiffness matrices in 3D, as [cell, 6, 6]."""
        if self.is_anisotropic:
            return self.table[:, _STIFFNESS].reshape(-1, 6, 6)
        return voigt.isotropic_stiffness(self.young, self.poisson)

    def hooke(self, plane: str | None) -> np.ndarray:
        """The matrices that take the elastic strain ε − αT to the stress, as [cell, 6, 6].

        For a 2D part, the out-of-plane components of the total strain ε are to be given as zero. In plane stress the
        matrices are condensed so that the out-of-plane stress vanishes; otherwise they are those of 3D.
        """
        return voigt.in_plane_stress(self.stiffness) if plane == "stress" else self.stiffness

    def distinct(self) -> tuple["Properties", np.ndarray]:
        """The distinct materials, and for each cell the index of its own among them."""
        _, first, which = np.unique(np.nan_to_num(self.table, nan=-1), axis=0, return_index=True, return_inverse=True)
        return Properties(self.table[first]), which.ravel()


def read_properties(nodes: Nodes, given: Mapping[str, Property]) -> Properties:
    """The table of this rank's own cells, from a user's constants by their names. Collective.

    Each constant is a number, a dict by cell region, or an array over those cells. `young` may have `Orthotropic`
    materials in place of numbers.
    """
    given = {"expansion": None, **given}
    columns = {name: _by_cell(nodes, name, value) for name, value in given.items()}
    plain = np.column_stack([columns[name] for name in ("young", "poisson", "density", "thickness")])
    # An isotropic expansion has the three normal components only.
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
    # A 2D part cannot represent a coupling of the other components to the out-of-plane shears xz and yz.
    if nodes.dim == 2 and anywhere(nodes.comm, np.abs(stiffness[:, :4, 4:]).sum() > 1e-9 * np.abs(stiffness).sum()):
        raise InputError("an Orthotropic material of a plane part must have one of its axes across the plane")
    return Properties.of(plain, expansion, stiffness)


def _regions(nodes: Nodes, value: Property) -> list[tuple[np.ndarray | slice, object]]:
    """A user's constant as pairs of some cells and their value."""
    if isinstance(value, Mapping):
        return [(region_cells(nodes.mesh, region), region_value) for region, region_value in value.items()]
    return [(slice(None), value)]


def _by_cell(nodes: Nodes, name: str, value: Property) -> np.ndarray:
    """The checked value of one constant in each own cell. A density or an expansion that is not known is NaN."""
    values = np.full(len(nodes.cells), np.nan)
    if value is None and name in ("density", "expansion"):
        return values
    if isinstance(value, np.ndarray) and not anywhere(nodes.comm, value.shape != values.shape):
        known = value[~np.isnan(value)] if name == "density" else value
        # The sum of lists joins those of all ranks, so that all ranks raise the same error.
        for extreme in nodes.comm.allreduce([known.min(), known.max()] if len(known) else []):
            number(f"{name} in every cell", float(extreme), **_BOUNDS[name])
        return value.astype(float)
    for cells, region_value in _regions(nodes, value):
        if name == "young" and isinstance(region_value, Orthotropic):
            values[cells] = vector("an Orthotropic's young", region_value.young, 3)[0]
        else:
            values[cells] = number(name, region_value, **_BOUNDS[name])
    missing = nodes.comm.allreduce(int(np.isnan(values).sum()))
    if missing:
        raise InputError(f"{missing} cells are in none of the regions for which {name} is given")
    return values
