"""A thermoelastic actuator: heated from below and clamped at its sides, it pushes the middle of its top upwards.

The temperature T is solved first, and its expansion drives the displacement u. k is 1 in the material Ω and 0.0001
outside.

    equations    −div(k ∇T) + 0.5 k T = 0, with T = 1 on the heater
                 div(k σ(ε(u) − T I)) = 0, with u = 0 on the walls and a spring on the tip
    cost         J = −u_y at the point TIP
    constraint   |Ω| ≤ 0.6

Pads at the tip and at the heater stay solid.
"""

import firedrake as fd
from firedrake import Identity, dx, grad, inner, outer, sym, tr

import firedrake_formopt as fo

POISSON = 0.3
VOID = 1e-4  # k outside the material
LOSS = 0.5  # the coefficient c of heat loss
SPRING = 0.02  # the total stiffness of the spring on the tip
TIP = (1.0, 1.0)  # the point whose displacement is the cost
PAD = 0.05  # half the width of the tip


def hooke(strain):
    """Plane stress, for Young's modulus 1."""
    return (strain + POISSON / (1 - POISSON) * tr(strain) * Identity(2)) / (1 + POISSON)


class Actuator(fo.Model):
    """−div(k∇T) + c k T = 0 and div(k σ(ε(u) − T I)) = 0, where k is 1 in the material. The tip has a spring."""

    def __init__(self, mesh, volume):
        self.space = fd.VectorFunctionSpace(mesh, "CG", 1)
        self.temperatures = fd.FunctionSpace(mesh, "CG", 1)
        self.volume = volume

    def conduction(self, T, s):
        return inner(grad(T), grad(s)) + LOSS * T * s

    def stress(self, T, u):
        return hooke(sym(grad(u)) - T * Identity(2))

    def pde(self, phi):
        k = VOID + (1 - VOID) * fo.indicator(phi)
        T = fd.Function(self.temperatures)
        s = fd.TestFunction(self.temperatures)
        u = fd.TrialFunction(self.space)
        v = fd.TestFunction(self.space)
        motion = k * inner(self.stress(T, u), grad(v)) * dx + SPRING / (2 * PAD) * u[1] * v[1] * fd.ds("tip")
        return [
            (k * self.conduction(T, s) * dx, [fd.DirichletBC(self.temperatures, 1, "heater")], T),
            (motion, [fd.DirichletBC(self.space, 0, "walls")]),
        ]

    def cost(self, phi, U):
        return -fo.at(U[1][1], TIP)

    def constraint(self, phi, U):
        return [fo.integral(fo.indicator(phi) * dx) <= self.volume]

    def derivative(self, phi, U, P):
        """The tensors S0 and S1 by hand, for `formopt verify`, each as (that of the cost, [that of the constraint]).

        q and p are the adjoints of T and u. The library adds the term for the point's own motion through the mesh.
        """
        T, u = U
        q, p = P
        chi = fo.indicator(phi)
        S1 = (self.conduction(T, q) + inner(self.stress(T, u), grad(p))) * Identity(2)
        S1 -= 2 * sym(outer(grad(T), grad(q))) + grad(p).T * self.stress(T, u) + grad(u).T * hooke(sym(grad(p)))
        return (0, [0]), ((VOID + (1 - VOID) * chi) * S1, [chi * Identity(2)])


def problem(comm, mesh_size=0.025):
    corners = [(0, 0), (0.8, 0), (1.2, 0), (2, 0), (2, 1), (1 + PAD, 1), (1 - PAD, 1), (0, 1)]
    mesh = fo.polygon_mesh(corners, {"heater": [2], "walls": [4, 8], "tip": [6]}, mesh_size, comm=comm)

    def pads(x):
        return ((abs(x[0] - 1) < PAD + 1e-3) & (x[1] > 0.94)) | ((abs(x[0] - 1) < 0.201) & (x[1] < 0.04))

    return fo.Problem(Actuator(mesh, volume=0.6), solid=pads)
