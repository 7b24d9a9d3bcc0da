"""A compliant mechanism: pushed to the right, its output moves to the left. The upper half is modelled.

Linear elasticity in plane stress, with Young's modulus 1 and Poisson's ratio 0.3. A is 1 in the material Ω and 0.0001
outside.

    equation     −div(A σ(u)) = 0, with u = 0 on the clamp and u_y = 0 on the line of symmetry
    load         a unit force along x on the input; springs of 0.1 on the input and 0.01 on the output
    cost         the mean of u_x over the output
    constraint   |Ω| ≤ 0.125, a quarter of the domain

Pads at the two ports and at the clamp stay solid.
"""

import firedrake as fd
from firedrake import div, dx, grad, inner, sym

import firedrake_formopt as fo

PORT = 0.05  # the length of the input, the output and the clamp


class Inverter(fo.Model):
    """Minimize the output's displacement along x. A unit force drives the input, and both ports have a spring."""

    def __init__(self, mesh, volume):
        self.space = fd.VectorFunctionSpace(mesh, "CG", 1)
        self.volume = volume
        self.input, self.output = (fd.ds(fo.boundary(mesh, name), domain=mesh) for name in ("input", "output"))
        self.bcs = [
            fd.DirichletBC(self.space, 0, fo.boundary(mesh, "clamp")),
            fd.DirichletBC(self.space.sub(1), 0, fo.boundary(mesh, "mirror")),
        ]

    def pde(self, phi):
        u = fd.TrialFunction(self.space)
        v = fd.TestFunction(self.space)
        plane_stress = (0.7 * inner(sym(grad(u)), sym(grad(v))) + 0.3 * div(u) * div(v)) / (1 - 0.3**2)
        body = (1e-4 + 0.9999 * fo.indicator(phi)) * plane_stress * dx
        ports = (0.1 * u[0] - 1) * v[0] / PORT * self.input + 0.01 * u[0] * v[0] / PORT * self.output
        return [(body + ports, self.bcs)]

    def cost(self, phi, U):
        return U[0][0] / PORT * self.output

    def constraint(self, phi, U):
        return [fo.AtMost(fo.indicator(phi) / self.volume * dx)]


def problem(comm, mesh_size=0.0125):
    corners = [(0, 0), (PORT, 0), (1 - PORT, 0), (1, 0), (1, 0.5), (0, 0.5), (0, 0.5 - PORT)]
    parts = {"input": [1], "output": [3], "mirror": [1, 2, 3], "clamp": [6]}

    def pads(x):
        at_ports = (x[1] < 0.03) & ((x[0] < PORT + 1e-3) | (x[0] > 1 - PORT - 1e-3))
        return at_ports | ((x[0] < 0.03) & (x[1] > 0.5 - PORT - 1e-3))

    return fo.Problem(Inverter(fo.polygon_mesh(corners, parts, mesh_size, comm=comm), volume=0.125), solid=pads)
