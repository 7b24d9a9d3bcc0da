"""The topological derivative: what a small ball of the other phase does to a functional, per unit of its volume.

It is derived from the functional's Lagrangian, for any model, and evaluated at the centre of each cell:

1. `densities` writes the Lagrangian's integrand, its density l, as a scalar formula in each phase.
2. `samples` evaluates the states, the adjoints and their gradients.
3. `correctors` finds the strain inside the ball, and the effect of the disturbance around it.
4. `_Expansion` combines those into the derivative.

Where a form cannot be expanded so, the derivative by the cells' volume fractions stands in. `TopologicalDerivative` is
the public interface, and the optimizer uses `TopologicalGradient` to nucleate holes.

The material is where the level set φ is negative, and a cut cell is one that the interface crosses. `groups` are the
groups of ranks that each have the whole mesh, and share out the equations.
"""

from collections.abc import Sequence
from numbers import Real

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import no_annotations
from ufl.algorithms import extract_arguments

from ..algebra import forms
from ..algebra.assembly import Assembler
from ..algebra.batches import batches
from ..algebra.forms import Expr
from ..algebra.time_sums import by_time_sum
from ..errors import InputError
from ..formulation.aliases import without_aliases
from ..formulation.equations import describe
from ..formulation.formulation import Formulation, mesh_of
from ..formulation.model import Model
from ..geometry.pointwise import FunctionOfX
from ..levelset.field import LevelSet
from ..levelset.fractions import fractions
from ..parallel.groups import Groups
from ..states.system import System
from .correctors import SOLID, VOID, correctors, unknowns_of
from .densities import Densities, on_interface
from .gradients import derived_adjoints
from .lagrangian import Lagrangian
from .samples import Samples
from .scalars import Formula, Values, symbols_of

CHUNK = 8192  # cells at a time, which bounds the memory and keeps the arrays in the cache

# The notes that say why a result is only an estimate.
INTERFACE = "The size of the interface is left out: it grows faster than a small ball's volume."
FACETS = "Integrals over inner facets that depend on the phase are left out."
SMOOTH = "The forms use the values of phi, and not only its sign; the phases are taken as those far from the interface."
NONLINEAR = "An equation is nonlinear in the gradient, and is linearized around the ball."
POWERS = "The Lagrangian is not quadratic in the gradient; the higher powers are summed over points around the ball."
HIGHER = "The forms have higher derivatives than the corrector of a second-order equation, taken as undisturbed."
CELLS = "A flux depends on the cells' size or shape, which is taken as it is on this mesh."
ANISOTROPIC = "The mean over directions did not converge: a material is extremely anisotropic, or not elliptic."
NOT_FINITE = "The forms are not finite for some balls; those cells have the plain jump of the Lagrangian, or zero."
PREVIOUS = "A step has the gradient of the previous state, which is taken as undisturbed by the ball."
UNREAD = "The forms cannot be expanded ({}), so this is the derivative by the cells' volume fractions."


class TopologicalDerivative:
    """The topological derivative of a model's cost, or of its constraint number `constraint` (from 0), at `phi`.

    It is the change per unit volume of a small ball whose phase is flipped: a hole in the material, or material in the
    void. `phi` may be all of one phase. With `cut_cells`, the cells that the interface crosses are integrated by their
    volume fractions.

    `field` has it at the centre of each cell, as a piecewise constant Function. `exact` says whether that is the limit
    for a vanishing ball; if not, it is an estimate, and `notes` say why. `value` is the functional's value, and
    `states` and `adjoints` are the solutions for this design.
    """

    @no_annotations
    def __init__(
        self, model: Model, phi: Expr | FunctionOfX, *, constraint: int | None = None, cut_cells: bool = False
    ) -> None:
        self.phi = LevelSet.on(mesh_of(model), cut_cells=cut_cells)
        self.phi.load(phi)
        formulation = Formulation(model, self.phi, raw=True)
        if constraint is not None and constraint not in range(len(formulation.senses)):
            raise InputError(f"there is no constraint {constraint!r}: the model has {len(formulation.senses)}")
        index = 0 if constraint is None else int(constraint) + 1
        system = System(formulation, Groups(self.phi.mesh), exact=True)
        self.value = float(system.evaluate()[index])
        lagrangian = Lagrangian(formulation, index)
        derived_adjoints(system, lagrangian).solve()
        self.states = formulation.by_entry(formulation.U)
        self.adjoints = formulation.by_entry(lagrangian.P)
        self.field, self.notes = automatic_field(lagrangian, system.groups)
        self.notes += filter(None, [lagrangian.repeated_eigenvalue()])
        self.exact = not self.notes


def automatic_field(lagrangian: Lagrangian, groups: Groups) -> tuple[fd.Function, list[str]]:
    """Return the derivative as a DG0 Function, and the reasons why it is only an estimate. Collective."""
    derivative = TopologicalGradient(lagrangian, groups, rough=False)
    mesh = lagrangian.formulation.mesh
    field = fd.Function(fd.FunctionSpace(mesh, "DG", 0), name="topological derivative")
    field.dat.data_wo[field.cell_node_map().values[:, 0]] = derivative()
    return field, derivative.all_notes()


def given_derivatives(formulation: Formulation, P: Sequence[fd.Function]) -> list[ufl.core.expr.Expr | None]:
    """Return the model's own topological derivative of each functional, checked, or None where it gives none."""
    model = formulation.model
    names = formulation.names
    where = f"{type(model).__name__}.topological_derivative must return"
    given = model.topological_derivative(*formulation.arguments(P))
    if given is None:
        return [None] * len(names)
    is_pair = isinstance(given, list | tuple) and len(given) == 2 and isinstance(given[1], list | tuple)
    if not is_pair or len(given[1]) != len(names) - 1:
        raise InputError(f"{where} (D_J, [D_C, ...]) with {len(names) - 1} in the list; got {describe(given)}")
    entries = [ufl.as_ufl(float(D)) if isinstance(D, Real) else D for D in (given[0], *given[1])]
    for name, D in zip(names, entries, strict=True):
        if D is not None and (not isinstance(D, ufl.core.expr.Expr) or D.ufl_shape or extract_arguments(D)):
            raise InputError(f"{where} for the {name} a scalar expression without a measure; got {describe(D)}")
    resolved = formulation.scalars.resolved
    return [D if D is None else resolved(without_aliases(D, formulation.mesh, [*formulation.U, *P])) for D in entries]


def at_centres(mesh: fd.MeshGeometry, expression: ufl.core.expr.Expr) -> np.ndarray:
    """Evaluate a scalar expression at the centres of this rank's cells."""
    field = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(expression)
    return field.dat.data_ro[field.cell_node_map().values[:, 0]]


class TopologicalGradient:
    """The change of one functional per unit volume, if the phase is flipped in a small ball, at each cell's centre.

        derivative = TopologicalGradient(lagrangian, groups)  # once for each functional
        ...                    # for each design: system.evaluate(), then solve the Lagrangian's adjoints
        change = derivative()  # over this rank's cells, in the order of phi.cell_values()

    Both are collective over the mesh's ranks. All groups must call it, and each gets the same array. A negative entry
    means that the flip lowers the functional. A cut cell counts as the phase at its centre, and its entry is finite but
    means little. No model is refused: `notes` lists the reasons, if any, for which the result is an estimate. `rough`
    saves time where materials are nonlinear, or anisotropic in a way that changes from cell to cell.
    """

    def __init__(self, lagrangian: Lagrangian, groups: Groups, rough: bool = True) -> None:
        self._phi = lagrangian.formulation.phi
        self._groups = groups
        # Terms that are summed over the steps of a time-dependent equation are expanded apart, and evaluated at each
        # step.
        steady, in_time = by_time_sum(lagrangian.without_point_values)
        self._steady = _source_for(lagrangian.formulation, steady, rough)
        self._in_time = {
            time_sum: _source_for(lagrangian.formulation, form, rough) for time_sum, form in in_time.items()
        }

    @property
    def notes(self) -> list[str]:
        return list(dict.fromkeys(note for source in (self._steady, *self._in_time.values()) for note in source.notes))

    def all_notes(self) -> list[str]:
        """Gather the notes of all ranks, which may differ since some arise from the values. Collective."""
        return list(dict.fromkeys(self._phi.comm.allreduce(self.notes)))

    def __call__(
        self, wanted: np.ndarray | bool = True, *, polarized: bool = True, opposite: bool = False
    ) -> np.ndarray:
        """Return the derivative in each of this rank's cells. Those outside the mask `wanted` may get zero.

        The options are for diagnosing a model's mistakes. Without `polarized`, the result is the plain jump of the
        Lagrangian's density. With `opposite`, each phase's formula is used in the other.
        """
        solid = (self._phi.cell_means(self._phi.dat.data_ro) < 0) != opposite
        with np.errstate(all="ignore"):
            change = self._steady(solid, wanted, polarized)
            if not self._in_time:
                return change
            summed = np.zeros(len(solid))
            for time_sum, source in self._in_time.items():
                for _ in time_sum.each_step():
                    summed += source(solid, wanted, polarized)
        return change + self._groups.across.allreduce(summed)


def _source_for(formulation: Formulation, form: ufl.Form, rough: bool) -> "_Expansion | _ByFraction":
    """Return the asymptotic expansion of a form, or the derivative by volume fractions if that cannot be built."""
    try:
        return _Expansion(formulation, form, rough)
    except Exception as error:  # from UFL or the form compiler, and so alike on all ranks
        return _ByFraction(formulation.phi, form, str(error) or type(error).__name__)


class _Expansion:
    """The topological derivative D of one form, by its asymptotic expansion in the ball's size.

    Let l₀ be the Lagrangian's density around the ball and l₁ that in it, and e the strains, such as the states'
    gradients. A prime is the derivative by e. `Corrector` solves Eshelby's problem of a ball in an unbounded medium,
    which `polarization` states. It gives the polarization τ, which is the change of the flux in the ball at fixed
    strain, and the Green operator Γ, whose mean over all directions is ⟨·⟩. The strains in the ball change by
    E = −⟨Γ⟩τ. Then

        D = l₁(e + E) − l₀(e) − l₀′E + (⟨Γτ·l₀″ Γτ⟩ − E·l₀″ E)/2.

    This is L(new design, new state, old adjoint) − L(old design, old state, old adjoint), less the term of first order
    in the states' change, which the adjoint equation cancels. Where no flux depends on the phase, it is l₁ − l₀. Where
    l₀ has higher powers of e, `Corrector` adds their integral over the outside of the ball.
    """

    def __init__(self, formulation: Formulation, form: ufl.Form, rough: bool) -> None:
        self._phi = formulation.phi
        self._rough = rough
        densities = Densities(self._phi)
        far = self._phi.scales.length  # φ = −far is deep in the material, and φ = far deep in the void
        density = densities.of(form, (-far, far))
        unknowns = [
            unknown
            for state in formulation.states
            if forms.uses(form, state.unknown)
            for unknown in unknowns_of(densities, state.unknown, state.residual, (-far, far))
        ]
        self._density = [Formula(f) for f in density]
        self._correctors = correctors(densities.graph, unknowns, density, formulation.dim, rough)
        in_fluxes = frozenset().union(*(corrector.symbols for corrector in self._correctors))
        used = in_fluxes | symbols_of(*density)
        self._samples = Samples(formulation.mesh, {s: leaf for s, leaf in densities.leaves.items() if s in used})

        fields = [densities.leaves[symbol].field for symbol in in_fluxes]
        facets = ufl.Form([i for i in form.integrals() if i.integral_type() == "interior_facet"])
        derived = self._phi.derived
        earlier = [state.steps.previous for state in formulation.states if state.steps]
        reasons = {
            PREVIOUS: any(leaf.order and leaf.field is u for leaf in densities.leaves.values() for u in earlier),
            INTERFACE: any(forms.uses(form, f) and on_interface(rule, formulation.dim) for rule, f in derived.items()),
            FACETS: any(forms.uses(facets, field) for field in (self._phi, *derived.values())),
            SMOOTH: forms.uses(form, self._phi) and densities.of(form, (-1e-9 * far, 1e-9 * far)) != density,
            NONLINEAR: not all(corrector.linear for corrector in self._correctors),
            POWERS: any(corrector.linear and not corrector.quadratic for corrector in self._correctors),
            HIGHER: any(not used.isdisjoint(corrector.ignored) for corrector in self._correctors),
            CELLS: any(isinstance(f, ufl.classes.GeometricQuantity) and not f.ufl_shape for f in fields),
        }
        self.notes = dict.fromkeys(note for note, holds in reasons.items() if holds)

    def __call__(self, solid: np.ndarray, wanted: np.ndarray | bool, polarized: bool) -> np.ndarray:
        """Return D in the `wanted` cells, and zero in the others. `solid` tells each cell's phase."""
        self._samples.update()
        result = np.zeros(len(solid))
        for phase, cells in ((SOLID, np.flatnonzero(solid & wanted)), (VOID, np.flatnonzero(~solid & wanted))):
            for rows in batches(len(cells), CHUNK):
                chunk = cells[rows]
                result[chunk] = self._change(phase, self._samples.at(chunk), polarized)
        if not all(corrector.converged for corrector in self._correctors):
            self.notes[ANISOTROPIC] = None
        return result

    def _change(self, phase: int, values: Values, polarized: bool) -> np.ndarray:
        """Return D at points in one phase, with the plain jump l₁ − l₀ or zero where it is not finite."""
        inside = dict(values)
        before = self._density[phase](values)
        change = -before
        try:
            for corrector in self._correctors if polarized else ():
                strains, correction = corrector(phase, values, self._rough)
                inside.update(zip(corrector.strains, strains.T, strict=True))
                change = change + correction
        except np.linalg.LinAlgError:  # overflow
            change = change + np.nan
        change = change + self._density[1 - phase](inside)
        if np.isfinite(change).all():
            return change
        self.notes[NOT_FINITE] = None
        jump = np.nan_to_num(self._density[1 - phase](values) - before, posinf=0, neginf=0)
        return np.where(np.isfinite(change), change, jump)


class _ByFraction:
    """The estimate ∓∂L/∂χ per unit volume, with χ a cell's volume fraction and the minus sign in the material.

    It is right for terms without gradients, and lacks the polarization for the others.
    """

    def __init__(self, phi: LevelSet, form: ufl.Form, reason: str) -> None:
        self._phi = phi
        self.notes = [UNREAD.format(reason)]
        chi = phi.per_cell(fractions)
        self._rows = chi.cell_node_map().values[:, 0]
        # A test of φ's sign has no derivative, so the two phases are blended.
        cells = ufl.Form([i for i in form.integrals() if i.integral_type() == "cell"])
        if forms.uses(cells, self._phi):
            far = self._phi.scales.length
            blended = [
                i.reconstruct(share * ufl.replace(i.integrand(), {self._phi: ufl.as_ufl(level)}))
                for i in ufl.algorithms.expand_derivatives(cells).integrals()
                for share, level in ((chi, -far), (1 - chi, far))
            ]
            form = ufl.Form([*blended, *(i for i in form.integrals() if i.integral_type() != "cell")])
        derivative = ufl.algorithms.expand_derivatives(fd.derivative(form, chi)) if forms.uses(form, chi) else None
        self._derivative = None if forms.is_zero(derivative) else Assembler(derivative)

    def __call__(self, solid: np.ndarray, wanted: np.ndarray | bool, polarized: bool) -> np.ndarray:
        derivative = 0.0 if self._derivative is None else self._derivative().dat.data_ro[self._rows]
        return np.nan_to_num(np.where(solid, -derivative, derivative) / self._phi.cell_volumes, posinf=0, neginf=0)
