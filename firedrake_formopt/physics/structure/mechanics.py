"""The forms of linear elasticity for a part. χ is the indicator of the material, and t the thickness."""

import firedrake as fd
import ufl

from ...formulation.eigenproblems import Eigenproblem
from ..terms import Expr, strain
from .cases import Loading
from .loads import Share
from .material import VOID
from .restraint import Restraint
from .setup import Setup

# The volume fraction below which a cell's stress fades out of the geometric stiffness. An almost empty cell has the
# large strains of the void, and would buckle by itself.
FADING = 0.02


def _stiffness_share(chi: Share) -> Share:
    return VOID + (1 - VOID) * chi


def stiffness(setup: Setup, chi: Share, restraint: Restraint) -> ufl.Form:
    """∫ t σ(u):ε(v), with a weak void, and the springs."""
    nodes = setup.nodes
    u = fd.TrialFunction(nodes.space)
    v = fd.TestFunction(nodes.space)
    density = setup.material.thickness * _stiffness_share(chi) * fd.inner(setup.material.stress(u), strain(v))
    body = density * fd.dx(domain=nodes.mesh, degree=2 * nodes.degree - 2)
    return sum((spring(u, v) for spring in restraint.springs), body)


def vibration(setup: Setup, chi: Share, count: int) -> Eigenproblem:
    """K u = ω² M u, with M from ∫ t χ ρ u·v and the attached masses. Rigid motions come before the `count` modes."""
    nodes = setup.nodes
    u = fd.TrialFunction(nodes.space)
    v = fd.TestFunction(nodes.space)
    density = setup.material.thickness * setup.material.density("a frequency") * chi
    body = density * fd.dot(u, v) * fd.dx(domain=nodes.mesh, degree=2 * nodes.degree)
    mass = sum((each.inertia(u, v) for each in setup.masses if each.inertia), body)
    restraint = setup.vibration
    problem = Eigenproblem(
        stiffness(setup, chi, restraint), mass, restraint.bcs_at_rest, restraint.freedom.count + count
    )
    for remote in (remote for each in setup.masses for remote in each.remote):
        for forces in remote.forces:
            problem.outer_products.append(fd.Cofunction(nodes.space.dual()))
            problem.outer_products[-1].dat.data_wo[:] = remote.mass**0.5 * forces
    return problem


def buckling(setup: Setup, chi: Share, case: Loading, displacement: fd.Function, count: int) -> Eigenproblem:
    """K u = −λ G u, with the geometric stiffness ∫ t χ σ:(Duᵀ Dv) of the case's stress σ. The void has none."""
    nodes = setup.nodes
    u = fd.TrialFunction(nodes.space)
    v = fd.TestFunction(nodes.space)
    share = (1 + FADING) * chi**2 / (chi + FADING)
    stress = setup.material.thickness * share * setup.material.stress(displacement, case.temperature)
    degree = max(3 * nodes.degree - 3, case.temperature is not None)
    softening = -fd.inner(fd.grad(u) * stress, fd.grad(v)) * fd.dx(domain=nodes.mesh, degree=int(degree))
    return Eigenproblem(stiffness(setup, chi, case.restraint), softening, case.restraint.bcs_at_rest, count)


def twice_the_energy(setup: Setup, chi: Share, case: Loading, u: fd.Function) -> ufl.Form:
    """Of the elastic strain, in the part and its springs. If the case has only forces, that is their work."""
    if case.has_only_forces:
        return case.work(chi, u)
    density = setup.material.thickness * _stiffness_share(chi) * setup.material.energy(u, case.temperature)
    body = density * fd.dx(domain=setup.nodes.mesh, degree=2)
    return sum((spring(u, u) for spring in case.restraint.springs), body)


def compliance(setup: Setup, chi: Share, case: Loading, u: Expr) -> ufl.Form:
    """Twice the strain energy U. If a support moves it is 2 f·u − 2U, which a stiffer part lowers under both."""
    energy = twice_the_energy(setup, chi, case, u)
    if not case.restraint.moves:
        return energy
    return sum((2 * load.work(chi, u) for load in case.loads if load.temperature is None), -energy)
