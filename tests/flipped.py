"""Models with topological derivatives derived by hand, mistakes to plant in them, and models without a closed form.

The topological derivative is the change of a functional per unit volume when the phase is flipped in a small ball. χ is
the indicator of the material {φ < 0}. U and P list the states and the adjoints. The unit square's sides are 1 to 4,
counterclockwise from the bottom, and the cube's are 1 to 6, in pairs along x, y and z.
"""

import firedrake as fd
import numpy as np
from firedrake import Constant, Identity, conditional, div, dot, dx, grad, inner, sym, tr
from support import square
from unseen import unit_mesh

import firedrake_formopt as fo


def half(x):
    """A design that leaves room in both phases on the coarsest mesh."""
    return x[1] - 0.52 + 0.05 * x[0]


def conduction_formula(k0, k1, u):
    """The topological derivative of the thermal compliance, for a ball of conductivity `k1` in a medium of `k0`."""
    d = len(grad(u))
    return d * k0 * (k0 - k1) / ((d - 1) * k0 + k1) * inner(grad(u), grad(u))


def elastic_formula(lam, mu, r, u):
    """The topological derivative of the compliance, for a ball `r` times as stiff as a medium with `lam` and `mu`.

    a and b are the volumetric and deviatoric parts of Eshelby's tensor for a ball, and K is the bulk modulus.
    """
    d = len(u)
    e = sym(grad(u))
    K = lam + 2 * mu / d
    deviator = e - tr(e) / d * Identity(d)
    a = K / (K + mu) if d == 2 else 3 * K / (3 * K + 4 * mu)
    b = (K + 2 * mu) / (2 * (K + mu)) if d == 2 else 6 * (K + 2 * mu) / (5 * (3 * K + 4 * mu))
    return (1 - r) * (K * tr(e) ** 2 / (1 + a * (r - 1)) + 2 * mu * inner(deviator, deviator) / (1 + b * (r - 1)))


class Layered(fo.Model):
    """Anisotropic conduction that varies in x, with a source in the material. The cost is the source's work.

    The principal conductivities along `axes` are eˣ and eˣ `ratio(y)`. The void has 0.2 times those.
    """

    def __init__(self, ratio, comm=fd.COMM_WORLD):
        mesh = unit_mesh(2, comm)
        self.space = fd.FunctionSpace(mesh, "CG", 1)
        x, y = fd.SpatialCoordinate(mesh)
        self.k = fd.exp(x), fd.exp(x) * ratio(y)
        self.axes = Constant((0.6, 0.8)), Constant((-0.8, 0.6))

    def source(self, phi, v):
        return (1 + 2 * fo.indicator(phi) ** 3) * v * dx

    def pde(self, phi):
        u = fd.TrialFunction(self.space)
        v = fd.TestFunction(self.space)
        K = sum(k * fd.outer(a, a) for k, a in zip(self.k, self.axes, strict=True))
        K = conditional(phi < 0, K, 0.2 * K)
        return [(dot(K * grad(u), grad(v)) * dx(degree=2) - self.source(phi, v), fd.DirichletBC(self.space, 0, 1))]

    def cost(self, phi, U):
        return self.source(phi, U[0])

    def formula(self, u, around, inside):
        """The topological derivative for a disc of `inside` times the conductivity, in a medium of `around` times it.

        A disc is an ellipse in the coordinates that make the medium isotropic, and `factors` are that ellipse's
        depolarization factors. The last term comes from the jump of the source, which is 3 in the material and 1
        outside.
        """
        factors = [fd.sqrt(k) / sum(map(fd.sqrt, self.k)) for k in self.k]
        terms = zip(self.k, self.axes, factors, strict=True)
        return sum(
            k * (around - inside) / (1 + n * (inside / around - 1)) * dot(a, grad(u)) ** 2 for k, a, n in terms
        ) + 4 * u * np.sign(inside - around)


class Cooled(fo.Model):
    """−div k∇u = 1 + χ with k = 0.1 + 0.9χ, J = ∫u² and C = |Ω|/0.4, with a topological derivative by hand.

    Each `knob` is a parameter of that derivative, and a keyword in `wrong` sets it to a wrong value. They are
    constants, so that all the wrong variants share their compiled kernels.
    """

    def __init__(self, dim=2, comm=fd.COMM_WORLD, **wrong):
        self.space = fd.FunctionSpace(unit_mesh(dim, comm), "CG", 1)
        right = {"polarized": 1, "sign": 1, "dimension": dim, "both_phases": 1, "source": 1, "volume": 1}
        self.knob = {name: Constant(wrong.pop(name, value)) for name, value in right.items()}
        assert not wrong

    def pde(self, phi):
        u = fd.TrialFunction(self.space)
        v = fd.TestFunction(self.space)
        chi = fo.indicator(phi)
        return [(((0.1 + 0.9 * chi) * dot(grad(u), grad(v)) - (1 + chi) * v) * dx, fd.DirichletBC(self.space, 0, 1))]

    def cost(self, phi, U):
        return U[0] ** 2 * dx

    def constraint(self, phi, U):
        return [fo.indicator(phi) / 0.4 * dx]

    def topological_derivative(self, phi, U, P):
        (u,) = U
        (p,) = P
        knob = self.knob
        d = self.knob["dimension"]
        chi = knob["both_phases"] * fo.indicator(phi) + 1 - knob["both_phases"]
        # The conductivities around the ball and in it, and the change of χ there.
        k0 = 0.1 + 0.9 * chi
        k1 = 1 - 0.9 * chi
        gained = 1 - 2 * chi
        polarization = (d * k0 / ((d - 1) * k0 + k1)) ** knob["polarized"]
        D = polarization * (k1 - k0) * dot(grad(u), grad(p)) - knob["source"] * gained * p
        return knob["sign"] * D, [knob["volume"] * (1 - 2 * fo.indicator(phi)) / 0.4]


# What is planted: the knobs, the functional and phases that must fail, and words that the hint must contain.
MUTANTS = {
    "no polarization": ({"polarized": 0}, "cost", ["solid", "void"], "without the polarization"),
    "wrong sign": ({"sign": -1}, "cost", ["solid", "void"], "wrong sign"),
    "the factor of 3D": ({"dimension": 3}, "cost", ["solid", "void"], "by more than a factor"),
    "the solid's formula in the void": ({"both_phases": 0}, "cost", ["void"], "the other phase"),
    "no jump of the source": ({"source": 0}, "cost", ["solid", "void"], "missing term"),
    "the volume's 10 % off": ({"volume": 1.1}, "constraint", ["solid", "void"], "1.1 times"),
}


class General(fo.Model):
    """A model with the residual `weak(χ, u, v)` and the cost ∫ `density(χ, u)`.

    Its `topological_derivative` gives None, which asks for the automatic derivative to be checked.
    """

    def __init__(self, space, weak, density, bcs, nonlinear=False):
        self.space = space
        self.weak = weak
        self.density = density
        self.bcs = bcs
        self.nonlinear = nonlinear

    def pde(self, phi):
        u = (fd.Function if self.nonlinear else fd.TrialFunction)(self.space)
        v = fd.TestFunction(self.space)
        form = self.weak(fo.indicator(phi), u, v)
        return [(form, self.bcs, None, u, 0.0) if self.nonlinear else (form, self.bcs)]

    def cost(self, phi, U):
        return self.density(fo.indicator(phi), U[0]) * dx

    def topological_derivative(self, phi, U, P):
        return None, []


def hooke(u, lam=0.6, mu=0.4):
    return lam * div(u) * Identity(len(u)) + 2 * mu * sym(grad(u))


def elastic(stress, density, dim=2, nonlinear=False, load=1.0):
    """A body with the stress `stress(χ, u)` under a constant body force, clamped on side 1. The cost is ∫ `density`."""
    V = fd.VectorFunctionSpace(unit_mesh(dim), "CG", 1)
    force = Constant(load * np.array((1, -0.5, 0.3)[:dim]))

    def weak(chi, u, v):
        return (inner(stress(chi, u), grad(v)) - dot(force, v)) * dx

    return General(V, weak, density, fd.DirichletBC(V, 0, 1), nonlinear)


def fibres(dim=2):
    """Fibres that turn with x in an isotropic void, and a cost that tracks a gradient."""

    def stress(chi, u):
        angle = fd.SpatialCoordinate(u.function_space().mesh())[0]
        a = fd.as_vector([fd.cos(angle), fd.sin(angle), 0][:dim])
        return (0.05 + chi) * hooke(u) + 8 * chi * dot(a, grad(u) * a) * fd.outer(a, a)

    def misfit(chi, u):
        return (1 + chi) * inner(grad(u) - Identity(dim), grad(u) - Identity(dim))

    return elastic(stress, misfit, dim)


def stress_power(power, dim=2):
    """An elastic body whose cost is the integral of |σ| to an even `power` over the material."""
    return elastic(
        lambda chi, u: (1e-3 + chi) * hooke(u), lambda chi, u: chi * inner(hooke(u), hooke(u)) ** (power // 2), dim
    )


def stretched(power, dim=2):
    """The cost of `stress_power` in a bar under uniform tension, where the peak stress is at any hole that is made."""
    model = stress_power(power, dim)
    V = model.space
    weak = model.weak
    start, end, *rollers = (4, 2, 1) if dim == 2 else (1, 2, 3, 5)
    model.bcs = [fd.DirichletBC(V.sub(k), 0, side) for k, side in enumerate([start, *rollers])]
    model.bcs.append(fd.DirichletBC(V.sub(0), 1, end))
    model.weak = lambda chi, u, v: fd.lhs(weak(chi, u, v))
    return model


def rubber():
    """A St Venant-Kirchhoff material, whose equation is nonlinear."""

    def piola(chi, u):
        F = Identity(2) + grad(u)
        E = (F.T * F - Identity(2)) / 2
        return (0.2 + chi) * F * (0.6 * tr(E) * Identity(2) + 0.8 * E)

    return elastic(piola, lambda chi, u: u[0], nonlinear=True, load=0.01)


def two_fluids():
    """Stokes flow whose viscosity jumps, in a cavity whose pressure is held at one vertex."""
    mesh = square(0.2)
    W = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    x, _ = fd.SpatialCoordinate(mesh)

    def power(chi, w, z):
        return (1 + 9 * chi) * inner(sym(grad(fd.split(w)[0])), sym(grad(fd.split(z)[0])))

    def weak(chi, w, z):
        u, p = fd.split(w)
        v, q = fd.split(z)
        return (power(chi, w, z) - p * div(v) - q * div(u)) * dx

    corner = fd.DirichletBC(W.sub(1), 0, 0)
    corner.nodes = np.flatnonzero(~mesh.coordinates.dat.data_ro_with_halos.any(axis=1))
    walls = [fd.DirichletBC(W.sub(0), 0, (1, 2, 4)), fd.DirichletBC(W.sub(0), fd.as_vector([x * (1 - x), 0]), 3)]
    return General(W, weak, lambda chi, w: power(chi, w, w) + 0.1 * fd.split(w)[1] ** 2, [*walls, corner])


def darcy():
    """Conduction in its dual form, with a source that is given as a Function."""
    mesh = square(0.2)
    W = fd.FunctionSpace(mesh, "RT", 2) * fd.FunctionSpace(mesh, "DG", 1)
    f = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(1 + fd.SpatialCoordinate(mesh)[0])

    def weak(chi, w, z):
        s, u = fd.split(w)
        t, v = fd.split(z)
        return ((10 - 9 * chi) * dot(s, t) - u * div(t) + (div(s) + u - f) * v) * dx

    return General(W, weak, lambda chi, w: dot(fd.split(w)[0], fd.split(w)[0]) + fd.split(w)[1], [])


class Actuator(fo.Model):
    """Joule heating and thermal expansion: three states that each drive the next, written with `conditional`."""

    def __init__(self):
        mesh = square(0.2)
        self.space = fd.FunctionSpace(mesh, "CG", 1)
        self.vectors = fd.VectorFunctionSpace(mesh, "CG", 1)

    def pde(self, phi):
        S = self.space
        V = self.vectors
        k = conditional(phi < 0, 1.0, 0.2)
        volts = fd.Function(S)
        T = fd.Function(S)
        s = fd.TestFunction(S)
        u = fd.TrialFunction(V)
        v = fd.TestFunction(V)
        ends = [fd.DirichletBC(S, 0, 4), fd.DirichletBC(S, 1, 2)]
        heat = (k**2 * dot(grad(T), grad(s)) - k * dot(grad(volts), grad(volts)) * s) * dx + T * s * fd.ds
        return [
            (k * dot(grad(volts), grad(s)) * dx, ends, None, volts, 0.0),
            (heat, [], None, T, 0.0),
            (inner(k * hooke(u) - k**2 * T * Identity(2), grad(v)) * dx, fd.DirichletBC(V, 0, 4)),
        ]

    def cost(self, phi, U):
        return U[2][0] * fd.ds(2)

    def topological_derivative(self, phi, U, P):
        return None, []
