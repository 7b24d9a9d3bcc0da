"""The linear elastic material law of a part, as UFL expressions in a displacement u.

    σ = C (ε(u) − α T),

with the stiffness tensor C, the thermal strain per degree α, and the rise in temperature T. An isotropic material uses
the Lamé constants, and an anisotropic one a 6 x 6 matrix in Voigt's notation. All may vary from cell to cell. A 2D part
is in plane stress or plane strain, and has a thickness. `mechanics` builds the forms from these terms.

Voigt's components are xx, yy, zz, xy, xz, yz, with engineering shear strains. `nodes.field` turns an array with a row
for each cell into a piecewise constant coefficient.
"""

from functools import cached_property

import firedrake as fd
import numpy as np
import ufl

from ...algebra import voigt
from ...errors import InputError
from ...geometry.domain import cell_volumes
from ...parallel.collective import anywhere
from ..terms import Expr, strain
from .nodes import Nodes
from .properties import Properties

VOID = 1e-4  # the void's stiffness over the material's (an ersatz material). The void has no mass and no weight.


class Material:
    """The material on one mesh, from the `properties` of this rank's own cells.

    `plane` is "stress" or "strain", or None in 3D, and `volumes` has the cells' volumes including the thickness. A
    method's `temperature` is the rise above the state without stress.
    """

    def __init__(self, nodes: Nodes, plane: str, properties: Properties) -> None:
        if plane not in ("stress", "strain"):
            raise InputError(f'plane must be "stress" or "strain", not {plane!r}')
        if nodes.dim == 3 and anywhere(nodes.comm, (properties.thickness != 1).any()):
            raise InputError("thickness is for 2D parts, and this mesh is 3D")
        self._nodes = nodes
        self.plane = plane if nodes.dim == 2 else None
        self.properties = properties
        self.thickness = nodes.field(properties.thickness)
        self.volumes = properties.thickness * cell_volumes(nodes.mesh)
        self._density = nodes.field(np.nan_to_num(properties.density))
        self._strain_components = voigt.IN_PLANE if self.plane else list(range(6))
        if properties.is_anisotropic:
            # Each cell's matrix C, with six rows and a column for each strain component, is flattened row by row.
            self._hooke = nodes.field(
                properties.hooke(self.plane)[:, :, self._strain_components].reshape(
                    -1, 6 * len(self._strain_components)
                )
            )
        else:
            E = properties.young
            nu = properties.poisson
            denominator = 1 - nu**2 if self.plane == "stress" else (1 + nu) * (1 - 2 * nu)
            self._lam = nodes.field(E * nu / denominator)
            self._mu = nodes.field(E / (2 * (1 + nu)))

    def has_density(self, cells: np.ndarray | slice = slice(None)) -> bool:
        """Whether the density is known in these cells, on all ranks. Collective."""
        return not anywhere(self._nodes.comm, np.isnan(self.properties.density[cells]).any())

    def density(self, user: str, cells: np.ndarray | slice = slice(None)) -> Expr:
        """The density field. Collective.

        Raises InputError if it is unknown in `cells`. `user` says in that message what needs it, as "Gravity".
        """
        if not self.has_density(cells):
            raise InputError(f"{user} needs the material's density: give density=, or *DENSITY in a deck")
        return self._density

    @property
    def masses(self) -> np.ndarray:
        """The mass of each of this rank's own cells when it is solid."""
        return self.volumes * self.properties.density

    @cached_property
    def _thermal_moduli(self) -> Expr:
        """A field of seven components: the thermal stress per degree C α in Voigt's notation, and then α·C α."""
        kinds, which = self.properties.distinct()
        stresses = np.einsum("nij,nj->ni", kinds.hooke(self.plane), kinds.expansion)
        return self._nodes.field(np.column_stack([stresses, (stresses * kinds.expansion).sum(axis=1)])[which])

    def _tensor(self, components: Expr | list[Expr]) -> Expr:
        """The symmetric dim x dim tensor with these Voigt components."""
        dim = self._nodes.dim
        return fd.as_matrix([[components[k] for k in row] for row in voigt.INDEX[:dim, :dim].tolist()])

    def _anisotropic_stress(self, u: Expr) -> list[Expr]:
        """The six Voigt components of C ε(u)."""
        e = strain(u)
        strains = [int(voigt.ENGINEERING[k]) * e[tuple(voigt.PAIRS[k].tolist())] for k in self._strain_components]
        return [
            sum(self._hooke[len(strains) * i + j] * component for j, component in enumerate(strains)) for i in range(6)
        ]

    def thermal_stress(self, temperature: Expr) -> Expr:
        """C α T, the negative of the stress in a body that cannot expand."""
        return temperature * self._tensor(self._thermal_moduli)

    def stress(self, u: Expr, temperature: Expr | None = None) -> Expr:
        """σ = C (ε(u) − α T). An isotropic C ε is λ div(u) I + 2μ ε, with λ = Eν/(1 − ν²) in plane stress."""
        if self.properties.is_anisotropic:
            stress = self._tensor(self._anisotropic_stress(u))
        else:
            stress = self._lam * fd.div(u) * fd.Identity(len(u)) + 2 * self._mu * strain(u)
        return stress if temperature is None else stress - self.thermal_stress(temperature)

    def _stress_across(self, u: Expr, temperature: Expr | None) -> Expr:
        """The stress σ_zz across a plane part."""
        if self.plane == "stress":
            return ufl.as_ufl(0)
        stress = self._anisotropic_stress(u)[2] if self.properties.is_anisotropic else self._lam * fd.div(u)
        return stress if temperature is None else stress - temperature * self._thermal_moduli[2]

    def deviator(self, u: Expr, temperature: Expr | None = None) -> Expr:
        """The components of the stress deviator, scaled so that the vector's length is the von Mises stress.

        There are 3 in 2D and 5 in 3D.
        """
        s = self.stress(u, temperature)
        across = self._stress_across(u, temperature) if self.plane else s[2, 2]
        shears = [3**0.5 * s[i, j] for i in range(len(u)) for j in range(i)]
        return fd.as_vector([(s[0, 0] + s[1, 1]) / 2 - across, 3**0.5 / 2 * (s[0, 0] - s[1, 1]), *shears])

    def energy(self, u: Expr, temperature: Expr | None) -> Expr:
        """(ε − α T)·C (ε − α T), which is twice the strain energy per volume."""
        energy = fd.inner(self.stress(u), strain(u))
        if temperature is None:
            return energy
        return (
            energy
            - 2 * fd.inner(self.thermal_stress(temperature), strain(u))
            + temperature**2 * self._thermal_moduli[6]
        )

    def described(self) -> list[str]:
        """A line of text for each distinct material, with its volume if there are several. Collective."""
        kinds, which = self.properties.distinct()
        pieces = self._nodes.comm.allgather((kinds.table, np.bincount(which, self.volumes)))
        kinds, which = Properties(np.concatenate([table for table, _ in pieces])).distinct()
        volumes = np.bincount(which, np.concatenate([rank_volumes for _, rank_volumes in pieces]))
        lines = [self._in_words(Properties(row[None])) for row in kinds.table]
        if len(lines) == 1:
            return lines
        return [f"{line}, in a volume of {volume:.6g}" for line, volume in zip(lines, volumes, strict=True)]

    def _in_words(self, kind: Properties) -> str:
        """The constants of one material, as text."""
        if np.isnan(kind.poisson[0]):
            moduli = 1 / np.linalg.inv(kind.stiffness[0]).diagonal()[:3]
            words = ["anisotropic, with E = {:.6g}, {:.6g} and {:.6g} along x, y and z".format(*moduli)]
        else:
            words = [f"E = {kind.young[0]:.6g}, Poisson ratio {kind.poisson[0]:.6g}"]
        words.append("no density" if np.isnan(kind.density[0]) else f"density {kind.density[0]:.6g}")
        if kind.expansion.any():
            along_axes = dict.fromkeys(f"{value:.6g}" for value in kind.expansion[0, :3])
            words.append(f"expansion {' / '.join(along_axes)}")
        if self.plane:
            words.append(f"plane {self.plane}, thickness {kind.thickness[0]:.6g}")
        return ", ".join(words)
