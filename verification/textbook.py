"""Textbook problems beyond the paper's, written as a user would: no start, no settings, no derivatives.

`PROBLEMS` maps each name to a function of the communicator and the mesh size, as in a problem file.

The material Ω is where the level set `phi` is negative, and `fo.indicator(phi)` is its indicator. A polygon is given by
its corners and its named boundary parts, each a list of edges; edge k runs from corner k to k + 1, counting from 1.
`stress(u)` is plane stress for E = 1 and ν = 0.3, and `overstress(phi, u, limit)` is ∫_Ω (σ_vM / limit)⁸.
"""

import firedrake as fd
from firedrake import dx, grad, inner
from firedrake_formopt.problems.examples import force_inverter, hyperelastic_beam, stokes_bend, stress_limited_bracket
from firedrake_formopt.problems.examples.stokes_bend import Channel, parabola
from firedrake_formopt.problems.examples.stress_limited_bracket import overstress, stress

import firedrake_formopt as fo

PROBLEMS = {
    module.__name__.rpartition(".")[2]: module.problem
    for module in (force_inverter, stress_limited_bracket, hyperelastic_beam, stokes_bend)
}
BEAM = [(0, 0), (2, 0), (2, 0.45), (2, 0.55), (2, 1), (0, 1)], {"wall": [6], "tip": [3]}


def listed(function):
    """A decorator that adds the function to PROBLEMS."""
    return PROBLEMS.setdefault(function.__name__, function)


class Stated(fo.Model):
    """A model that is given by two functions.

    `equations(phi, u, v)` gives a (residual, conditions) for each state, from a trial and a test function on `space`.
    `goals(phi, *states)` gives the cost, and then quantities that may be at most 1.
    """

    def __init__(self, space, equations, goals):
        self.space = space
        self.equations = equations
        self.goals = goals

    def pde(self, phi):
        return self.equations(phi, fd.TrialFunction(self.space), fd.TestFunction(self.space))

    def cost(self, phi, U):
        return self.goals(phi, *U)[0]

    def constraint(self, phi, U):
        return [fo.AtMost(form) for form in self.goals(phi, *U)[1:]]


class Sheet:
    """A polygon in plane stress. It is clamped on "wall", and slides along x on "floor" and along y on "side"."""

    def __init__(self, corners, parts, mesh_size, comm):
        self.mesh = fo.polygon_mesh(corners, parts, mesh_size, comm=comm)
        self.space = fd.VectorFunctionSpace(self.mesh, "CG", 1)
        self.area = fd.assemble(1 * dx(self.mesh))
        held = {"wall": self.space, "side": self.space.sub(0), "floor": self.space.sub(1)}
        self.bcs = [fd.DirichletBC(held[name], 0, fo.boundary(self.mesh, name)) for name in held if name in parts]

    def mean(self, value, part):
        """The form for the mean of `value` over the boundary `part`."""
        ds = fd.ds(fo.boundary(self.mesh, part), domain=self.mesh)
        return value / fd.Constant(fd.assemble(1 * ds)) * ds

    def volume_fraction(self, phi, bound=1.0):
        """The form for the volume fraction divided by `bound`. As a constraint, it limits the fraction to `bound`."""
        return fo.indicator(phi) / fd.Constant(bound * self.area) * dx

    def problem(self, loads, goals, **regions):
        """The elastic problem with the `goals` of `Stated`. `regions` are further arguments of `fo.Problem`.

        `loads(phi, u, v)` gives the virtual work of the external forces, for each load case.
        """

        def equations(phi, u, v):
            body = (1e-4 + 0.9999 * fo.indicator(phi)) * inner(stress(u), grad(v)) * dx
            return [(body - load, self.bcs) for load in loads(phi, u, v)]

        return fo.Problem(Stated(self.space, equations, goals), **regions)

    def mean_deflection(self, u, part="tip"):
        """The mean downward displacement of `part`. For a test function, it is a unit downward load there."""
        return self.mean(-u[1], part)

    def pushed_down(self, goals, **regions):
        """The problem with one load case, a unit downward force on "tip"."""
        return self.problem(lambda phi, u, v: [self.mean_deflection(v)], goals, **regions)


def conductor(mesh, void, goals, sinks=("sink",)):
    """The problem −div(k ∇u) = 1, where k is 1 in Ω and `void` outside, with the `goals` of `Stated`.

    There is one state for each of `sinks`, with u = 0 on that boundary part.
    """
    space = fd.FunctionSpace(mesh, "CG", 1)

    def equations(phi, u, v):
        form = ((void + (1 - void) * fo.indicator(phi)) * inner(grad(u), grad(v)) - v) * dx
        return [(form, [fd.DirichletBC(space, 0, fo.boundary(mesh, sink))]) for sink in sinks]

    return fo.Problem(Stated(space, equations, goals))


@listed
def slender_beam(comm, mesh_size=0.02):
    """The stiffest cantilever with a tenth of the material."""
    return fo.Problem(fo.Compliance(fo.polygon_mesh(*BEAM, mesh_size, comm=comm), "wall", [("tip", (0, -2))], 0.2))


@listed
def stiff_enough_beam(comm, mesh_size=0.02):
    """The lightest cantilever whose tip sinks by at most 120."""
    sheet = Sheet(*BEAM, mesh_size, comm)
    return sheet.pushed_down(lambda phi, u: [sheet.volume_fraction(phi), sheet.mean_deflection(u / 120)])


@listed
def low_stress_bracket(comm, mesh_size=0.0125):
    """The L-bracket of lowest stress, with 40 % of the material."""
    corners = [(0, 1), (0, 0), (1, 0), (1, 0.3), (1, 0.4), (0.4, 0.4), (0.4, 1)]
    sheet = Sheet(corners, {"tip": [4], "wall": [7]}, mesh_size, comm)
    return sheet.pushed_down(
        lambda phi, u: [overstress(phi, u, 30), sheet.volume_fraction(phi, 0.4)],
        solid=lambda x: (x[0] > 0.96) & (x[1] > 0.28),
    )


@listed
def cooled_plate(comm, mesh_size=0.0125):
    """The least conductor that keeps the 8-norm of the temperature at 2."""
    mesh = fo.polygon_mesh([(0, 1), (0, 0), (0.4, 0), (0.6, 0), (1, 0), (1, 1)], {"sink": [3]}, mesh_size, comm=comm)
    return conductor(mesh, 0.02, lambda phi, u: [fo.indicator(phi) * dx, (u / 2) ** 8 * dx])


@listed
def heavy_arch(comm, mesh_size=0.02):
    """The stiffest bridge that carries mostly its own weight."""
    corners = [(0, 1), (0, 0), (0.1, 0), (1.9, 0), (2, 0), (2, 1), (1.05, 1), (0.95, 1)]
    sheet = Sheet(corners, {"wall": [2, 4], "tip": [7]}, mesh_size, comm)

    def work(phi, u):
        return sheet.mean_deflection(u / 2) - 5 * fo.indicator(phi) * u[1] * dx

    return sheet.problem(
        lambda phi, u, v: [work(phi, v)], lambda phi, u: [work(phi, u), sheet.volume_fraction(phi, 0.5)]
    )


@listed
def light_bridge(comm, mesh_size=0.02):
    """The stiffest span on rollers, loaded at the middle of its underside, with 15 % of the material; a half."""
    corners = [(0, 0), (0.08, 0), (1.4, 0), (1.5, 0), (1.5, 1), (0, 1)]
    sheet = Sheet(corners, {"tip": [1], "floor": [3], "side": [6]}, mesh_size, comm)
    return sheet.pushed_down(lambda phi, u: [sheet.mean_deflection(u), sheet.volume_fraction(phi, 0.15)])


@listed
def two_limits(comm, mesh_size=0.025):
    """The lightest cantilever that is stiff enough under each of two loads."""
    corners = [(0, 0), (0.95, 0), (1.05, 0), (2, 0), (2, 0.9), (2, 1), (0, 1)]
    sheet = Sheet(corners, {"middle": [2], "tip": [5], "wall": [7]}, mesh_size, comm)
    return sheet.problem(
        lambda phi, u, v: [sheet.mean_deflection(v), sheet.mean_deflection(v, "middle")],
        lambda phi, u, w: [
            sheet.volume_fraction(phi),
            sheet.mean_deflection(u / 110),
            sheet.mean_deflection(w / 25, "middle"),
        ],
    )


@listed
def gripper(comm, mesh_size=0.0125):
    """A mechanism whose jaw closes when its input is pushed; a half."""
    corners = [(0, 0), (0.05, 0), (0.75, 0), (0.75, 0.12), (0.93, 0.12), (1, 0.12), (1, 0.5), (0, 0.5), (0, 0.44)]
    sheet = Sheet(corners, {"input": [1], "floor": [1, 2], "jaw": [5], "wall": [8]}, mesh_size, comm)
    return sheet.problem(
        lambda phi, u, v: [sheet.mean((1 - 0.1 * u[0]) * v[0], "input") - sheet.mean(0.02 * u[1] * v[1], "jaw")],
        lambda phi, u: [sheet.mean(u[1], "jaw"), sheet.volume_fraction(phi, 0.3)],
    )


@listed
def strong_enough_beam(comm, mesh_size=0.02):
    """The lightest cantilever whose 8-norm of stress is at most 18."""
    sheet = Sheet(*BEAM, mesh_size, comm)
    return sheet.pushed_down(lambda phi, u: [sheet.volume_fraction(phi), overstress(phi, u, 18)])


@listed
def portal(comm, mesh_size=0.0125):
    """The portal of lowest stress over a notch, with 35 % of the material."""
    corners = [(0, 0), (0.08, 0), (0.6, 0.3), (1.12, 0), (1.2, 0), (1.2, 0.6), (0.65, 0.6), (0.55, 0.6), (0, 0.6)]
    sheet = Sheet(corners, {"wall": [1], "floor": [4], "tip": [7]}, mesh_size, comm)
    return sheet.pushed_down(lambda phi, u: [overstress(phi, u, 20), sheet.volume_fraction(phi, 0.35)])


@listed
def priced_material(comm, mesh_size=0.025):
    """Compliance plus a price on the volume, with no constraint."""
    sheet = Sheet([(0, 0), (1.6, 0), (1.6, 0.1), (1.6, 1), (0, 1)], {"tip": [2], "wall": [5]}, mesh_size, comm)
    return sheet.pushed_down(lambda phi, u: [sheet.mean_deflection(u) + 150 * sheet.volume_fraction(phi)])


@listed
def either_sink(comm, mesh_size=0.0125):
    """The least conductor that keeps the mean temperature at 3, whichever of two sinks works."""
    corners = [(0, 0), (0.15, 0), (1, 0), (1, 0.4), (1, 0.6), (1, 1), (0, 1)]
    mesh = fo.polygon_mesh(corners, {"a": [1], "b": [4]}, mesh_size, comm=comm)
    return conductor(mesh, 0.01, lambda phi, u, w: [fo.indicator(phi) * dx, u / 3 * dx, w / 3 * dx], "ab")


@listed
def diffuser(comm, mesh_size=0.03):
    """The nozzle of least dissipation that fills half of its box."""
    mesh = fo.polygon_mesh([(0, 0), (1, 0), (1, 1 / 3), (1, 2 / 3), (1, 1), (0, 1)], {}, mesh_size, comm=comm)
    x, y = fd.SpatialCoordinate(mesh)
    speed = (1 - x) * parabola(y, 0, 1) + 3 * x * parabola(y, 1 / 3, 2 / 3)
    return fo.Problem(Channel(mesh, fd.as_vector([speed, 0]), volume=0.5))


@listed
def radiating_fin(comm, mesh_size=0.0125):
    """The fin that draws most heat from its root, with a plain conditional for the material and a nonlinear loss."""
    mesh = fo.polygon_mesh([(0, 0), (1, 0), (1, 1), (0, 1), (0, 0.6), (0, 0.4)], {"root": [5]}, mesh_size, comm=comm)
    space = fd.FunctionSpace(mesh, "CG", 1)
    u = fd.Function(space)

    def equations(phi, _, v):
        form = (fd.conditional(phi < 0, 1, 0.01) * inner(grad(u), grad(v)) + (u + u**4) / 2 * v) * dx
        return [(form, [fd.DirichletBC(space, 1, fo.boundary(mesh, "root"))], None, u, 0.5)]

    def goals(phi, u):
        return [-(u + u**4) / 2 * dx, fd.conditional(phi < 0, 1 / 0.25, 0) * dx]

    return fo.Problem(Stated(space, equations, goals))


@listed
def stiff_enough_block(comm, mesh_size=1 / 14):
    """The lightest 3D cantilever whose compliance is at most 3."""

    class Lightest(fo.Compliance):
        derivative = fo.Model.derivative

        def cost(self, phi, U):
            return fo.indicator(phi) * dx

        def constraint(self, phi, U):
            return [fo.AtMost(1 / 3 * super().cost(phi, U))]

    mesh = fo.box_mesh((1.5, 1, 0.5), mesh_size, comm=comm)
    edge = fo.boundary(mesh, lambda x: (x[0] > 1.499) & (x[1] < 0.22))
    area = fd.assemble(1 * fd.ds(edge, domain=mesh))
    return fo.Problem(Lightest(mesh, "xmin", [(edge, (0, -0.15 / area, 0))], None))
