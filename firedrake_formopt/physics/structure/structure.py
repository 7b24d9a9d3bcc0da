"""The public `Structure`: a linear elastic part with its supports, loads and material, and the quantities of it.

A quantity such as `part.mass` is a `Response`: a formula that has no value until there is a design. `minimize` and
`maximize` turn such formulas and limits on them into a `Model`. Each quantity is defined here by a function `build`,
which that model calls with its mesh, level set and states (a `SolvedFields`). `Setup` does the work of resolving the
description on the mesh. A `Term` pairs a quantity's `build` with what the model must solve for it: the load cases of a
compliance (`loaded`), a stress (`stressed`) or a buckling factor (`buckled`), or a number of `modes` of vibration.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import firedrake as fd
import numpy as np

from ...errors import InputError, count, number, suggestion
from ...formulation.eigenproblems import eigenvalue
from ...formulation.model import Model
from ...formulation.quantities import Quantity, integral
from ...geometry.boundaries import region_cells
from ...levelset.field import indicator
from ...parallel.collective import total
from ...parallel.notices import warn
from ..terms import Expr
from . import buckling, mechanics
from .fitted import remeshed
from .loads import Force
from .masses import NonstructuralMass
from .material import Material
from .model import StructureModel, task_of
from .places import Where, unit, vector_text
from .properties import Property
from .responses import Limit, Probe, Response, SolvedFields, Term
from .setup import Loads, Setup
from .stress import Stress
from .supports import Support, Vector


class Case:
    """The quantities that depend on the loads, for the load cases `names`. `of` is a suffix for their names."""

    def __init__(self, setup: Setup, names: Sequence[str], of: str = "") -> None:
        self._setup = setup
        self._names = tuple(names)
        self._buckled = self._names
        self._of = of

    def _require_loads(self, quantity: str) -> None:
        if not self._names:
            raise InputError(f"the part has no loads, and so no {quantity}")

    @cached_property
    def compliance(self) -> Response:
        """The work f·u of the loads, summed over the cases.

        With a temperature it is twice the elastic strain energy U, and with a prescribed displacement 2 f·u − 2U.
        """
        self._require_loads("compliance")

        def build(solved: SolvedFields) -> Quantity:
            setup = solved.setup
            chi = indicator(solved.phi)
            works = [mechanics.compliance(setup, chi, setup.cases[n], solved.displacements[n]) for n in self._names]
            return integral(sum(works[1:], works[0]))

        return Response.of(Term(self._setup, "compliance" + self._of, build, loaded=self._names))

    @cached_property
    def stress(self) -> Response:
        """The peak von Mises stress in the material, over all cases.

        Cells where the stress is singular, as at a point force or the rim of a clamp, are left out.
        """
        return self._stress("stress" + self._of, None)

    def stress_in(self, region: str | int) -> Response:
        """The peak von Mises stress within the cell `region` of this name or tag, as for a limit on each material."""
        region_cells(self._setup.nodes.mesh, region)  # raises now if there is none
        return self._stress(f"stress{self._of} in {region}", region)

    def _stress(self, name: str, region: str | int | None) -> Response:
        self._require_loads("stress")

        def build(solved: SolvedFields) -> Quantity:
            return Stress(solved.setup, self._names, region).quantity(solved)

        return Response.of(Term(self._setup, name, build, stressed=self._names, region=region))

    @cached_property
    def buckling(self) -> Response:
        """The lowest positive factor on the loads at which the part buckles. In 2D it covers the plane only."""
        if not self._buckled:
            raise InputError("the part has no loads, and so no buckling factor")

        def build(solved: SolvedFields) -> Quantity:
            return buckling.lowest_factor(solved, self._buckled)

        return Response.of(Term(self._setup, "buckling" + self._of, build, buckled=self._buckled))

    def displacement(self, where: Where, direction: Vector | None = None) -> Response:
        """The mean displacement over the place `where`: its component along `direction`, or without one its length.

        The place stays material.
        """
        self._require_loads("displacement")
        if len(self._names) > 1:
            raise InputError("the part has several load cases; write part.case(name).displacement(where, direction)")
        setup = self._setup
        (name,) = self._names
        if direction is None:
            first, *others = (self.displacement(where, axis) ** 2 for axis in np.eye(setup.nodes.dim))
            size = sum(others, first) ** 0.5
            return replace(size, text=f"the size of the {size.terms[0].name.rpartition(' along ')[0]}")
        unit_direction = unit("a displacement's direction", direction, setup.nodes.dim)
        force = Force(where, unit_direction)  # a "probe": the work of this unit force is the mean displacement
        place = setup.probe(force).place
        assert place
        nodes_of_place = np.sort(setup.nodes.gathered(setup.nodes.numbers, place.chosen)).tolist()
        text = f"displacement{self._of} at {place.name} along {vector_text(unit_direction)}"
        text = setup.unique_name(text, (name, *nodes_of_place, *unit_direction))

        def build(solved: SolvedFields) -> Quantity:
            return integral(solved.setup.probe(force).work(1, solved.displacements[name]))

        return Response.of(Term(setup, text, build, probe=Probe(name, force)))


class Structure(Case):
    """A linear elastic part, whose `mesh` is the design space: the domain that its material may occupy.

    `supports` act in every load case. `loads` is a list that acts together, or a dict of such lists, one for each case.
    A support among a case's loads holds in that case alone. `masses` are carried by the part, and add weight and
    inertia.

    The material has the modulus `young`, the ratio `poisson`, a `density`, and a thermal strain per degree `expansion`.
    These and `thickness` may be dicts by cell region. `plane`, "stress" or "strain", and `thickness` are for 2D.
    `degree` is that of the elements, 1 or 2.
    """

    def __init__(
        self,
        mesh: fd.MeshGeometry,
        supports: Sequence[Support],
        loads: Loads = (),
        *,
        young: Property = 1.0,
        poisson: Property = 0.3,
        density: Property = None,
        plane: str = "stress",
        thickness: Property = 1,
        degree: int = 1,
        expansion: Property = None,
        masses: Sequence[NonstructuralMass] = (),
    ) -> None:
        given = {"young": young, "poisson": poisson, "density": density, "thickness": thickness, "expansion": expansion}
        # `load_deck` and `coarsened` pass a finished `Setup` in place of the mesh.
        setup = mesh if isinstance(mesh, Setup) else Setup(mesh, supports, loads, plane, degree, given, masses)
        self.cases = [name for name, case in setup.cases.items() if case.is_static]
        super().__init__(setup, self.cases)
        self.buckling_cases = [name for name in setup.cases if name not in self.cases]  # a deck's *BUCKLE steps
        self._buckled = tuple(self.buckling_cases) or self._names
        self.mesh = setup.nodes.mesh
        self.degree = setup.nodes.degree
        self.has_density = setup.material.has_density()
        self.mean_thickness = setup.volume / setup.nodes.scales.volume if setup.nodes.dim == 2 else None
        self._by_name = {
            name: Case(setup, [name], f" of {name}" if len(setup.cases) > 1 else "") for name in setup.cases
        }

    def case(self, name: str) -> Case:
        """The load case with this `name`, which has its own `compliance`, `stress`, `buckling` and `displacement`."""
        if name not in self._by_name:
            names = list(self._by_name)
            raise InputError(f"there is no load case {name!r}.{suggestion(str(name), map(str, names))} Valid: {names}.")
        return self._by_name[name]

    def _material_integral(self, name: str, density: Callable[[Material], Expr | int]) -> Response:
        """The quantity ∫ density · thickness over the material."""

        def build(solved: SolvedFields) -> Quantity:
            material = solved.setup.material
            dx = fd.dx(domain=solved.setup.nodes.mesh, degree=0)
            return integral(density(material) * material.thickness * indicator(solved.phi) * dx)

        return Response.of(Term(self._setup, name, build))

    @cached_property
    def volume(self) -> Response:
        """The volume of the material; in 2D, its area times the thickness."""
        return self._material_integral("volume", lambda _: 1)

    @cached_property
    def fraction(self) -> Response:
        """The share of the mesh's volume that is material."""
        return self._material_integral("fraction", lambda _: fd.Constant(1 / self._setup.volume))

    @cached_property
    def mass(self) -> Response:
        """The mass of the material, without the attached masses."""
        self._setup.material.density("the mass")  # raises now if there is none
        return self._material_integral("mass", lambda material: material.density("the mass"))

    @cached_property
    def frequency(self) -> Response:
        """The lowest natural frequency, in cycles per unit of time."""
        return self.natural_frequency(1)

    def natural_frequency(self, number: int) -> Response:
        """The natural frequency with this `number`, in cycles per unit of time; the lowest is number 1.

        The rigid motions of a part without supports do not count.
        """
        setup = self._setup
        k = count("the number of a frequency", number, 1)
        setup.material.density("a frequency")
        if not total(self.mesh.comm, setup.material.masses) and not setup.masses:
            raise InputError("a frequency needs mass, and the density is 0 everywhere")
        if setup.caveat:
            warn(self.mesh.comm, setup.caveat)

        def build(solved: SolvedFields) -> Expr:
            return eigenvalue(solved.modes[k - 1]) ** 0.5 / (2 * math.pi)

        return Response.of(Term(setup, "frequency" if k == 1 else f"frequency {k}", build, modes=k))

    def coarsened(self, factor: float) -> "Structure":
        """The same part with the same named regions, meshed anew with cells about `factor` times as large."""
        return Structure(remeshed(self._setup, number("the factor", factor, above=0)), ())

    def minimize(self, quantity: Response, *limits: Limit) -> Model:
        """The model that minimizes `quantity` within the `limits`, each of which is `q <= b`, `q >= b` or `q == b`."""
        return StructureModel(self._setup, task_of(self._setup, quantity, limits, maximize=False))

    def maximize(self, quantity: Response, *limits: Limit) -> Model:
        """The model that maximizes `quantity` within the `limits`. Its cost is the negative of the quantity."""
        return StructureModel(self._setup, task_of(self._setup, quantity, limits, maximize=True))

    def __str__(self) -> str:
        """The part as it was understood. All ranks may ask, or only one."""
        return self._setup.description
