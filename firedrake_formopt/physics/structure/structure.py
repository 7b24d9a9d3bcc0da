"""A part with its supports, loads and material, and the quantities that can be asked of it."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np

from ...errors import InputError, count, number, suggestion
from ...formulation.eigenproblems import eigenvalue
from ...formulation.model import Model
from ...formulation.quantities import Quantity, integral
from ...geometry.arrays import sorted_rows
from ...geometry.cut import oriented
from ...geometry.distribute import gather_mesh
from ...levelset.field import indicator
from ...meshes.fitting.fitted import fit
from ...meshes.fitting.shapes import Shape
from ...parallel.collective import on_root, total
from ...parallel.notices import warn
from ..terms import Expr
from .fitted import FittedPart
from .loads import Force
from .material import Material
from .model import StructureModel
from .part import Part
from .places import unit, written
from .responses import Limit, Response, Solved, Term
from .setup import Setup
from .stress import Stress


class Case:
    """The quantities that depend on the loads, for one case or for several."""

    def __init__(self, setup: Setup, names: Sequence[str]) -> None:
        self._setup, self._loadings = setup, {name: setup.cases[name] for name in names}
        self._of = f" of {names[0]}" if len(names) < len(setup.cases) else ""

    def _require_loads(self, quantity: str) -> None:
        if not self._loadings:
            raise InputError(f"the part has no loads, and so no {quantity}")

    @cached_property
    def compliance(self) -> Response:
        """The work f·u of the loads, summed over the cases."""
        self._require_loads("compliance")

        def build(solved: Solved) -> Any:
            chi = indicator(solved.phi)
            cases = solved.setup.cases
            first, *others = (cases[name].work(chi, solved.displacements[name]) for name in self._loadings)
            return integral(sum(others, first))

        return Response.of(Term(self._setup, "compliance" + self._of, build, loaded=tuple(self._loadings)))

    @cached_property
    def stress(self) -> Response:
        """The peak von Mises stress in the material, over all cases, but for the singular cells."""
        self._require_loads("stress")
        setup = self._setup
        pads = setup.nodes.around(np.any([case.pads for case in self._loadings.values()], axis=0))
        build = Stress(setup.nodes, setup.material, self._loadings).quantity
        return Response.of(Term(setup, "stress" + self._of, build, kept=pads, stressed=tuple(self._loadings)))

    def displacement(self, where: Any, direction: Any) -> Response:
        """Its mean over a place, along a direction. Material stays there."""
        self._require_loads("displacement")
        if len(self._loadings) > 1:
            raise InputError("the part has several load cases; write part.case(name).displacement(where, direction)")
        setup, (name,) = self._setup, self._loadings
        way = unit("a displacement's direction", direction, setup.nodes.dim)
        probe = Force(where, way).applied(setup.nodes, setup.material)
        assert probe.place
        nodes_of_place = np.sort(setup.nodes.gathered(setup.nodes.numbers, probe.place.chosen)).tolist()
        text = f"displacement{self._of} at {probe.place.name} along {written(way)}"
        text = setup.unique_name(text, (name, *nodes_of_place, *way))
        kept = probe.place.chosen | setup.nodes.around(probe.place.points())
        return Response.of(
            Term(setup, text, lambda s: integral(probe.work(1, s.displacements[name])), 0, kept, (name, probe))
        )


class Structure(Case):
    """A linear elastic part. `loads` is a list that acts together, or a dict of such lists, one for each case.

    A support among a case's loads holds in that case alone. `young`, `poisson`, `density` and `thickness` may be
    dicts by cell region. `plane`, "stress" or "strain", and `thickness` are for 2D. `degree` is 1 or 2.
    """

    def __init__(
        self,
        mesh: fd.MeshGeometry,
        supports: Sequence[Any],
        loads: Sequence[Any] | Mapping[str, Sequence[Any]] = (),
        *,
        young: Any = 1.0,
        poisson: Any = 0.3,
        density: Any = None,
        plane: str = "stress",
        thickness: Any = 1,
        degree: int = 1,
    ) -> None:
        properties = {"young": young, "poisson": poisson, "density": density, "thickness": thickness}
        setup = mesh if isinstance(mesh, Setup) else Setup(mesh, supports, loads, plane, degree, properties)
        super().__init__(setup, list(setup.cases))
        self.mesh, self.degree, self.cases = setup.nodes.mesh, setup.nodes.degree, list(setup.cases)
        self.has_density = setup.material.has_density()
        self.mean_thickness = setup.volume / setup.nodes.scales.volume if setup.nodes.dim == 2 else None
        self._each = {name: Case(setup, [name]) for name in self.cases}

    def case(self, name: str) -> Case:
        """One load case's `compliance`, `stress` and `displacement`."""
        if name not in self._each:
            raise InputError(f"there is no load case {name!r}.{suggestion(str(name), self.cases)} Valid: {self.cases}.")
        return self._each[name]

    def _amount(self, name: str, density: Callable[[Material], Expr | int]) -> Response:
        def build(solved: Solved) -> Quantity:
            material = solved.setup.material
            dx = fd.dx(domain=solved.setup.nodes.mesh, degree=0)
            return integral(density(material) * material.thickness * indicator(solved.phi) * dx)

        return Response.of(Term(self._setup, name, build))

    @cached_property
    def volume(self) -> Response:
        """In 2D, the area times the thickness."""
        return self._amount("volume", lambda _: 1)

    @cached_property
    def fraction(self) -> Response:
        """The share of the mesh's volume that is material."""
        return self._amount("fraction", lambda _: fd.Constant(1 / self._setup.volume))

    @cached_property
    def mass(self) -> Response:
        self._setup.material.density("the mass")  # raises now if there is none
        return self._amount("mass", lambda material: material.density("the mass"))

    @cached_property
    def frequency(self) -> Response:
        """The lowest natural frequency, in cycles per unit of time."""
        return self.natural_frequency(1)

    def natural_frequency(self, number: int) -> Response:
        """The lowest is number 1."""
        setup, k = self._setup, count("the number of a frequency", number, 1)
        setup.material.density("a frequency")
        if not total(self.mesh.comm, setup.material.masses):
            raise InputError("a frequency needs mass, and the density is 0 everywhere")
        if setup.caveat:
            warn(self.mesh.comm, setup.caveat)

        def build(solved: Solved) -> Any:
            return eigenvalue(solved.states[-1][k - 1]) ** 0.5 / (2 * math.pi)

        return Response.of(Term(setup, "frequency" + f" {k}" * (k > 1), build, modes=k))

    def coarsened(self, factor: float) -> "Structure":
        """The same part with the same named regions, meshed anew with cells about `factor` times as large."""
        comm = self.mesh.comm
        scale = number("the factor", factor, above=0)
        # mmg's mesh depends on how the given one is numbered, which must not depend on the ranks.
        given = gather_mesh(self.mesh)
        space = on_root(comm, lambda: oriented(given.sorted().with_sorted_facets()))
        part = Part(self._setup, [], space)
        marks = {key: [*map(sorted_rows, rows[:-1]), np.sort(rows[-1])] for key, rows in part.marks().items()}
        coarse = on_root(comm, lambda: fit(space, np.full(len(space.points), -1.0), dict(sorted(marks.items())), scale))
        return Structure(FittedPart(part, Shape(coarse.part, coarse.mesh), comm, self.degree).setup, ())

    def minimize(self, quantity: Response, *limits: Limit) -> Model:
        """The model with this cost. A limit is `q <= b`, `q >= b` or `q == b`."""
        return StructureModel(self._setup, quantity, limits, maximize=False)

    def maximize(self, quantity: Response, *limits: Limit) -> Model:
        """The model whose cost is the negative of the quantity."""
        return StructureModel(self._setup, quantity, limits, maximize=True)

    def __str__(self) -> str:
        """What was understood. All ranks may ask, or only one."""
        return self._setup.description
