"""The variational forms of linear elasticity for a part: stiffness, vibration, buckling and compliance.

χ (`chi`) is the indicator of the material, or 1 on a mesh without void, and t is the thickness. The void is an ersatz
material with `VOID` times the stiffness, and without mass. `setup` has the mesh and the material, a `case` the loads,
and a `restraint` the supports.
"""

import firedrake as fd
import ufl

from ...formulation.eigenproblems import Eigenproblem
from ..terms import Expr, strain
from .cases import Loading
from .loads import Indicator
from .material import VOID
from .restraint import Restraint
from .setup import Setup

# The volume fraction below which a cell's stress fades out of the geometric stiffness, where χ is replaced by
# (1 + FADING) χ²/(χ + FADING). An almost empty cell has the large strains of the void, and would buckle by itself.
FADING = 0.02


def _stiffness_share(chi: Indicator) -> Indicator:
    """The stiffness relative to the solid's: 1 in the material and `VOID` outside."""
    return VOID + (1 - VOID) * chi


def stiffness(setup: Setup, chi: Indicator, restraint: Restraint) -> ufl.Form:
    """The bilinear form K(u, v) = ∫ t σ(u):ε(v), with a weak void, plus that of the springs."""
    nodes = setup.nodes
    u = fd.TrialFunction(nodes.space)
    v = fd.TestFunction(nodes.space)
    density = setup.material.thickness * _stiffness_share(chi) * fd.inner(setup.material.stress(u), strain(v))
    body = density * fd.dx(domain=nodes.mesh, degree=2 * nodes.degree - 2)
    return sum((spring(u, v) for spring in restraint.springs), body)


def vibration(setup: Setup, chi: Indicator, count: int) -> Eigenproblem:
    """The eigenproblem K u = ω² M u of free vibration, with M from ∫ t χ ρ u·v and the attached masses.

    Any free rigid motions come before the `count` elastic modes. A remote point mass m, whose displacement along an
    axis is a linear functional ℓ·u, adds m ℓ ℓᵀ to M for each axis. No form can express that, so the vectors √m ℓ are
    passed as `outer_products`.
    """
    nodes = setup.nodes
    u = fd.TrialFunction(nodes.space)
    v = fd.TestFunction(nodes.space)
    density = setup.material.thickness * setup.material.density("a frequency") * chi
    body = density * fd.dot(u, v) * fd.dx(domain=nodes.mesh, degree=2 * nodes.degree)
    mass = sum((attached.inertia(u, v) for attached in setup.masses if attached.inertia), body)
    restraint = setup.vibration
    problem = Eigenproblem(
        stiffness(setup, chi, restraint), mass, restraint.bcs_at_rest, restraint.free_motions.count + count
    )
    for attached in setup.masses:
        for remote in attached.remote:
            for forces in remote.forces:
                vector = fd.Cofunction(nodes.space.dual())
                vector.dat.data_wo[:] = remote.mass**0.5 * forces
                problem.outer_products.append(vector)
    return problem


def buckling(setup: Setup, chi: Indicator, case: Loading, displacement: fd.Function, count: int) -> Eigenproblem:
    """The eigenproblem K u = −λ G u of linear buckling, for `count` modes.

    G is the geometric stiffness ∫ t χ σ:(Duᵀ Dv), with the stress σ of the case's `displacement`. The void has none.
    """
    nodes = setup.nodes
    u = fd.TrialFunction(nodes.space)
    v = fd.TestFunction(nodes.space)
    faded_chi = (1 + FADING) * chi**2 / (chi + FADING)
    stress = setup.material.thickness * faded_chi * setup.material.stress(displacement, case.temperature)
    least_degree = 0 if case.temperature is None else 1
    degree = max(3 * nodes.degree - 3, least_degree)
    softening = -fd.inner(fd.grad(u) * stress, fd.grad(v)) * fd.dx(domain=nodes.mesh, degree=degree)
    return Eigenproblem(stiffness(setup, chi, case.restraint), softening, case.restraint.bcs_at_rest, count)


def twice_the_energy(setup: Setup, chi: Indicator, case: Loading, u: fd.Function) -> ufl.Form:
    """Twice the elastic strain energy in the part and its springs. If the case has only forces, that is their work."""
    if case.has_only_forces:
        return case.work(chi, u)
    density = setup.material.thickness * _stiffness_share(chi) * setup.material.energy(u, case.temperature)
    body = density * fd.dx(domain=setup.nodes.mesh, degree=2)
    return sum((spring(u, u) for spring in case.restraint.springs), body)


def compliance(setup: Setup, chi: Indicator, case: Loading, u: Expr) -> ufl.Form:
    """The compliance of a case: twice the strain energy U.

    If a support prescribes a nonzero displacement, it is 2 f·u − 2U with the mechanical loads f. A stiffer part lowers
    that under both forces and prescribed displacements.
    """
    energy = twice_the_energy(setup, chi, case, u)
    if not case.restraint.is_inhomogeneous:
        return energy
    return sum((2 * load.work(chi, u) for load in case.loads if load.temperature is None), -energy)
