"""The public `check_derivative`: the cross-check of a model's shape derivative at one level set.

A model gives the derivative of each functional J, for a velocity θ, as dJ(θ) = ∫ S0·θ + S1:Dθ. This module solves the
states and the adjoints, has `comparison.Comparison` test each functional against three references, adds the checks of
the adjoints and of the topological derivative, and collects all in a `Report`.
"""

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations

from ..algebra import forms
from ..algebra.forms import Expr
from ..derivatives.analysis import Analysis, analysis_of
from ..derivatives.symbolic.names import Names
from ..derivatives.symbolic.printing import source_of
from ..derivatives.symbolic.reading import Reader
from ..errors import InputError
from ..formulation.formulation import defines
from ..formulation.model import Model
from ..geometry.gather import gather_mesh, gather_values
from ..geometry.pointwise import FunctionOfX
from ..physics.model_kinds import core_of
from .adjoints import adjoint_pairs
from .branches import FrozenBranches
from .comparison import Comparison
from .diagnosis import moving_data
from .directions import Directions
from .moved import FiniteDifferences, preserved
from .report import FAILED, NOT_CHECKED, NOTE, OK, VECTOR_TOLERANCE, Check, Report
from .taped import Taped
from .topological import TopologicalCheck


@no_annotations
def check_derivative(
    model: Model,
    phi: Expr | FunctionOfX,
    *,
    cut_cells: bool = False,
    ensemble: fd.Ensemble | None = None,
    seed: int = 1,
) -> Report:
    """Compare the model's S0 and S1 with UFL's shape derivative, with pyadjoint and with finite differences.

    `phi` is the level set at which to check: a Firedrake function, a UFL expression or a function of x. It must have an
    interface. With `cut_cells`, the cells that the interface crosses are integrated by their volume fractions, as the
    null-space method does. `ensemble` divides the ranks into groups that solve different states, and `seed` chooses the
    pseudo-random test velocities.

    For a model without tensors, the automatic derivative is checked. A model's own `topological_derivative` is compared
    with the automatic one and with real small holes. The call is collective, and returns a `Report`.
    """
    analysis = analysis_of(model, phi, cut_cells, ensemble, FrozenBranches(model).rewrite)
    if kind := analysis.phi.uniform():
        raise InputError(f"phi is all {kind}; a check without an interface would miss most mistakes")
    with preserved([analysis.mesh.coordinates, *analysis.formulation.U]):
        analysis.solve()
        topological = TopologicalCheck(analysis) if defines(model, "topological_derivative") else None
        directions = Directions(analysis)
        comparisons = [Comparison(analysis, directions, k, seed) for k in range(len(analysis.values))]
        differences = FiniteDifferences(analysis)
        for comparison in comparisons:
            comparison.with_ufl()
            comparison.with_differences(differences)
        analysis.system.quantities.update()
        with Taped(analysis).recorded() as taped:
            for comparison in comparisons:
                comparison.with_pyadjoint(taped)
        checks = [check for comparison in comparisons for check in comparison.checks]
        hints = [hint for comparison in comparisons for hint in comparison.hints()]
    _add_adjoints(analysis, checks, hints)
    hints += _moving_data_hints(analysis)
    if defines(model, "boundary_derivative"):
        hints.append("boundary_derivative is used on a moving mesh alone; fo.check_moving_mesh checks it.")
    # These parts of the boundary could not be checked, although a run's velocity would slide along them.
    for part in directions.moving:
        checks.append(Check("all", "nothing", f"along {part}", None, NOT_CHECKED))
        hints.append(
            f"The velocity slides along {part}, which has a boundary term or varying Dirichlet data, and S0 "
            "and S1 cannot say how those change. Hold it there: return (B, [that part]) from bilinear_form."
        )
    mismatches = {c.name: c.mismatch() for c in comparisons}
    if topological:
        checks = checks + topological.checks
        hints = hints + topological.hints
        mismatches = mismatches | topological.mismatches
    picture = (gather_mesh(analysis.mesh), gather_values(analysis.phi), mismatches)
    checks, hints = analysis.groups.world.bcast((checks, hints))
    return Report(checks, hints, analysis.groups.world, picture)


def _add_adjoints(analysis: Analysis, checks: list[Check], hints: list[str]) -> None:
    """Add a check for each of the model's own adjoints.

    An adjoint may be scaled otherwise than the derived one, so it fails only together with a derivative.
    """
    failed = any(check.status == FAILED for check in checks)
    for pair in adjoint_pairs(analysis):
        if pair.error < VECTOR_TOLERANCE:
            status = OK
        elif failed:
            status = FAILED
        else:
            status = NOTE
        checks.append(Check(f"adjoint P[{pair.index}]", "derived adjoint", "", pair.error, status))
        if status == NOTE:
            how = f"is {pair.factor:.6g} times" if pair.factor else "differs from"
            hints.append(f"P[{pair.index}] {how} the derived adjoint, and the tensors make up for that.")


def _moving_data_hints(analysis: Analysis) -> list[str]:
    """A hint for each Function that the check moves with the mesh, while a run leaves it where it is."""
    formulation = analysis.formulation
    if core_of(formulation.model):  # a built-in structural model's Functions mark its regions, and are no user data
        return []
    form = forms.in_bulk(forms.add(lagrangian.without_point_values for lagrangian in analysis.lagrangians))
    reader = Reader(Names(formulation, [], analysis.variables), formulation.dim)
    return [
        f"The Function {source_of(reader.read(g))} moves with the mesh in this check, and a run leaves it where it "
        "is. If it is data in space, list it in the model's `fixed_fields`; S0 then has a term in its gradient."
        for g in moving_data(analysis, form)
        if _varies(g)
    ]


def _varies(field: fd.Function) -> bool:
    """Whether a function's DOFs have different values anywhere on the mesh. Collective."""
    for part in field.subfunctions:
        if part.ufl_element().family() != "Real":
            values = part.dat.data_ro
            local_range = [values.min(0), values.max(0)] if len(values) else []
            ranges = [ends for ends in field.comm.allgather(local_range) if ends]
            if np.ptp(np.concatenate(ranges), axis=0).any():
                return True
    return False
