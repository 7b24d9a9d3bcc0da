"""Models that are not among the library's own, with shape derivatives by hand, and mistakes to plant in those.

The tensors S0 and S1 are those of dJ(θ) = ∫ S0·θ + S1:Dθ. A model's `derivative` returns each as (that of the cost,
[those of the constraints]), from the states U and the adjoints P. χ is the indicator of the material Ω = {φ < 0}. The
unit square's sides are 1 to 4, counterclockwise from the bottom, and side 1 of the cube is x = 0.
"""

import firedrake as fd
from firedrake import Constant, Identity, conditional, dot, dx, grad, inner, outer
from support import square

import firedrake_formopt as fo
from firedrake_formopt.geometry.boundaries import names_of
from firedrake_formopt.geometry.domain import region_names_of


def unit_mesh(dim=2, comm=fd.COMM_WORLD):
    return square(0.12, comm) if dim == 2 else fo.box_mesh((1, 1, 1), 0.25, comm=comm)


def blob(dim=2):
    """The level set of a ball of material, a little off the centre of the unit square or cube."""
    return fo.balls([(0.45, 0.55, 0.5)[:dim]], 0.3)


class Drift(fo.Model):
    """Advection and diffusion, with a constraint on the state that has an adjoint of its own:

        −div(A k ∇u) + b·∇u = f,    J = ∫ u²/2,    C₁ = 2|Ω|,    C₂ = ∫ χ u.

    It is non-symmetric, k and f depend on x, the Dirichlet data are not zero, and the quadrature is the default one.

    Each entry of `knob` is a factor in the derivative or the adjoint. It is 1 in the right model, and a keyword in
    `wrong` changes it. They are constants, so that all the wrong variants share their compiled kernels.
    """

    KNOBS = (
        "S0", "S1", "identity", "drift", "transpose", "adjoint_load", "adjoint_drift", "volume", "constraint_identity",
    )  # fmt: skip

    def __init__(self, dim=2, comm=fd.COMM_WORLD, **wrong):
        mesh = unit_mesh(dim, comm)
        self.space = fd.FunctionSpace(mesh, "CG", 1)
        self.dim = dim
        self.x = fd.SpatialCoordinate(mesh)
        self.knob = {name: Constant(wrong.pop(name, 1.0)) for name in self.KNOBS}
        assert not wrong
        self.b = Constant((2.0, -1.0, 0.5)[:dim])
        self.f = 5 * fd.sin(3 * self.x[0]) * fd.exp(self.x[1])
        self.k = 1 + self.x[0] * self.x[1]
        self.side = 4 if dim == 2 else 1

    def A(self, phi):
        return conditional(phi < 0, 1.0, 0.1)

    def weak(self, phi, u, v):
        return self.A(phi) * self.k * inner(grad(u), grad(v)) + dot(self.b, grad(u)) * v - self.f * v

    def pde(self, phi):
        u = fd.TrialFunction(self.space)
        v = fd.TestFunction(self.space)
        return [(self.weak(phi, u, v) * dx, [fd.DirichletBC(self.space, 1 + self.x[1] ** 2, self.side)])]

    def cost(self, phi, U):
        return U[0] ** 2 / 2 * dx

    def constraint(self, phi, U):
        return [conditional(phi < 0, 2.0, 0.0) * dx, conditional(phi < 0, 1.0, 0.0) * U[0] * dx]

    def adjoint(self, phi, U):
        p = fd.TrialFunction(self.space)
        v = fd.TestFunction(self.space)
        t = self.knob["adjoint_drift"]
        bcs = [fd.DirichletBC(self.space, 0, self.side)]
        a = self.A(phi) * self.k * inner(grad(p), grad(v)) + t * dot(self.b, grad(v)) * p
        a += (1 - t) * dot(self.b, grad(p)) * v
        loads = self.knob["adjoint_load"] * U[0], conditional(phi < 0, 1.0, 0.0)
        return [((a + load * v) * dx, bcs) for load in loads]

    def tensors(self, phi, u, p, density, identity):
        """S0 and S1 of ∫ `density`, whose adjoint is `p`. `identity` is the knob on the term `density` times I."""
        knob = self.knob
        S0 = self.A(phi) * grad(self.k) * inner(grad(u), grad(p)) - grad(self.f) * p
        S1 = (identity * density + self.weak(phi, u, p)) * Identity(self.dim)
        S1 -= self.A(phi) * self.k * (outer(grad(u), grad(p)) + outer(grad(p), grad(u)))
        S1 -= knob["drift"] * outer(grad(u), self.b) * p
        return S0, S1

    def derivative(self, phi, U, P):
        knob = self.knob
        (u,) = U
        chi = conditional(phi < 0, 1.0, 0.0)
        S0, S1 = self.tensors(phi, u, P[0], u**2 / 2, knob["identity"])
        S1 = knob["transpose"] * S1 + (1 - knob["transpose"]) * S1.T
        C0, C1 = self.tensors(phi, u, P[1], chi * u, knob["constraint_identity"])
        volume = knob["volume"] * 2 * chi * Identity(self.dim)
        return (knob["S0"] * S0, [0, C0]), (knob["S1"] * S1, [volume, C1])


# What is planted: the knobs, the functional that must fail, and words that the hint must contain.
MUTANTS = {
    "dropped term with I": ({"identity": 0}, "cost", "multiple of the identity"),
    "dropped drift term": ({"drift": 0}, "cost", "S1 lacks the contribution of `dot(b, grad(u))*v` in state 0"),
    "flipped sign": ({"S0": -1, "S1": -1}, "cost", "wrong sign"),
    "flipped sign of S0": ({"S0": -1}, "cost", "S0 has the wrong sign"),
    "transposed S1": ({"transpose": 0}, "cost", "S1 is transposed"),
    "missing S0": ({"S0": 0}, "cost", "S0 is missing"),
    "scale off by 0.1 %": ({"S0": 1.001, "S1": 1.001}, "cost", "1.001 times"),
    "S1 off by 0.1 %": ({"S1": 1.001}, "cost", "S1 is off by a constant factor"),
    "adjoint's load halved": ({"adjoint_load": 0.5}, "cost", "P[0] is off by a constant factor: it is 0.5 times"),
    "adjoint not transposed": ({"adjoint_drift": 0}, "cost", "look at the adjoint"),
    "wrong volume tensor": ({"volume": 0.5}, "constraint", "0.5 times"),
    "wrong tensor of a state constraint": ({"constraint_identity": 0}, "constraint_2", "multiple of the identity"),
}


class Coupled(fo.Model):
    """Nonlinear, and a second state in another space that the first one drives. The library finds the adjoints.

    −div(A (1 + u²) ∇u) = 1,  −Δw + w = u,  J = ∫ w².
    """

    def __init__(self, comm=fd.COMM_WORLD):
        self.space = fd.FunctionSpace(unit_mesh(2, comm), "CG", 1)

    def first(self, phi, u, v):
        return conditional(phi < 0, 1.0, 0.2) * (1 + u**2) * inner(grad(u), grad(v)) - v

    def second(self, u, w, z):
        return inner(grad(w), grad(z)) + (w - u) * z

    def pde(self, phi):
        u = fd.Function(self.space)
        other = fd.FunctionSpace(self.space.mesh(), "CG", 2)
        return [
            (self.first(phi, u, fd.TestFunction(self.space)) * dx, fd.DirichletBC(self.space, 0.5, 1), None, u, 0.5),
            (self.second(u, fd.TrialFunction(other), fd.TestFunction(other)) * dx, []),
        ]

    def cost(self, phi, U):
        return U[1] ** 2 * dx

    def derivative(self, phi, U, P):
        u, w = U
        p, q = P
        S1 = (w**2 + self.first(phi, u, p) + self.second(u, w, q)) * Identity(2) - 2 * fd.sym(outer(grad(w), grad(q)))
        S1 -= conditional(phi < 0, 1.0, 0.2) * (1 + u**2) * 2 * fd.sym(outer(grad(u), grad(p)))
        return (0, []), (S1, [])


class MisweightedHeat(fo.Heat):
    """The mistake of the original code, FormOpt, with several states: the weights multiply the source terms only."""

    def derivative(self, phi, U, P):
        (S0, S0_C), (S1, S1_C) = super().derivative(phi, U, P)
        A = 1e-3 + (1 - 1e-3) * fo.indicator(phi)
        for w, u in zip(self._weights, U, strict=True):
            S1 += (1 - w) * A * (2 * outer(grad(u), grad(u)) - inner(grad(u), grad(u)) * Identity(2))
        return (S0, S0_C), (S1, S1_C)


def misweighted_heat():
    return MisweightedHeat(unit_mesh(), [("bottom", 1.0), ("right", 1.0)], 0.4, weights=[0.5, 0.5])


class Brinkman(fo.Model):
    """Stokes flow around an obstacle: a mixed, indefinite system, and no tensors."""

    def __init__(self, comm=fd.COMM_WORLD):
        mesh = square(0.15, comm)
        self.space = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)

    def power(self, phi, u, v):
        return inner(grad(u), grad(v)) + 100 * fo.indicator(phi) * dot(u, v)

    def pde(self, phi):
        u, p = fd.TrialFunctions(self.space)
        v, q = fd.TestFunctions(self.space)
        y = fd.SpatialCoordinate(self.space.mesh())[1]
        bcs = [
            fd.DirichletBC(self.space.sub(0), fd.as_vector([4 * y * (1 - y), 0]), 4),
            fd.DirichletBC(self.space.sub(0), 0, (1, 3)),
        ]
        return [((self.power(phi, u, v) - p * fd.div(v) - q * fd.div(u)) * dx, bcs)]

    def cost(self, phi, U):
        u, _ = fd.split(U[0])
        return self.power(phi, u, u) * dx

    def constraint(self, phi, U):
        return [fo.indicator(phi) / 0.25 * dx]


class Written(fo.Model):
    """The equations that a test writes as a function of φ, the trial and the test function."""

    def __init__(self, space, equations, cost=lambda phi, U: inner(U[0], U[0]) * dx):
        self.space = space
        self.equations = equations
        self.cost = cost

    def pde(self, phi):
        return self.equations(phi, fd.TrialFunction(self.space), fd.TestFunction(self.space))


def conduction(phi, u, v):
    return (0.2 + 0.8 * fo.indicator(phi)) * inner(grad(u), grad(v)) * dx


def marked_square(comm=fd.COMM_WORLD):
    """With the inner facets "seam" (7) at x = 1/2, and the overlapping regions "west" (11) and "south" (12)."""
    mesh = fd.UnitSquareMesh(8, 8, comm=comm, distribution_parameters={"partitioner_type": "simple"})
    x, y = fd.SpatialCoordinate(mesh)
    cells = fd.FunctionSpace(mesh, "DG", 0)
    facets = fd.FunctionSpace(mesh, "HDiv Trace", 0)
    marks = [(facets, abs(x - 0.5) < 1e-9), (cells, x < 0.5), (cells, y < 0.5)]
    mesh = fd.RelabeledMesh(mesh, [fd.Function(V).interpolate(fo.region(where)) for V, where in marks], [7, 11, 12])
    names_of(mesh).update(left=1, seam=7)
    region_names_of(mesh).update(west=11, south=12)
    return mesh


def slope_of(model):
    """The cost at `blob`, and its derivative in one direction."""
    x, y = fd.SpatialCoordinate(model.space.mesh())
    derivative = fo.ShapeDerivative(model, blob())
    return derivative.value, derivative(x * y * (1 - x) * (1 - y) * fd.as_vector([1, 2]))
