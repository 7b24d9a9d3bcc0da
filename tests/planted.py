"""Models whose hand-derived tensors are sums of labelled summands, in any of which a mistake can be planted.

The tensors are those of the distributed shape derivative dJ(θ) = ∫ S0·θ + S1:Dθ. `fo.check_derivative` should find the
mistake, and its hint should name the term of the weak form or the cost that the summand comes from. U and P list the
states and the adjoints. `blend(phi, a, b)` is a in the material and b outside.
"""

import re
from dataclasses import dataclass

import firedrake as fd
import ufl
from firedrake import Identity, div, dot, dx, grad, inner, outer, sym
from support import square

import firedrake_formopt as fo
from firedrake_formopt.physics.heat import bump
from firedrake_formopt.physics.terms import blend

ID = Identity(2)
# For each kind of mistake, the factor on the summand, and the words that the hint must contain.
FACTORS = {"dropped": 0, "doubled": 2, "negated": -1, "transposed": 1}
WORDS = {
    "dropped": "lacks",
    "doubled": "has the factor 2 ",
    "negated": "has the factor -1,",
    "transposed": "transposed",
}


@dataclass
class Summand:
    """A summand of S0, if `tensor` is a vector, or of S1, if it is a matrix.

    `terms` is a regular expression that matches each term of the forms that it comes from, as the report writes them.
    """

    tensor: ufl.core.expr.Expr
    terms: str
    is_symmetric: bool = True


class Planted:
    """A mixin whose `derivative` adds up the model's `summands(phi, U, P)`, a dict of `Summand`s by label.

    `mistake` is None, or the label of a summand and a key of FACTORS. The mistake is in a constant, so that all
    mistakes share their compiled kernels.
    """

    mistake = None
    labelled: dict

    def derivative(self, phi, U, P):
        self.labelled = self.summands(phi, U, P)
        tensors = [ufl.zero(2), ufl.zero(2, 2)]
        for label, summand in self.labelled.items():
            kind = self.mistake[1] if self.mistake and self.mistake[0] == label else None
            factor, turned = fd.Constant((FACTORS.get(kind, 1), kind == "transposed"))
            tensor = summand.tensor
            if len(tensor.ufl_shape) == 2:
                tensor += turned * (tensor.T - tensor)
            tensors[len(tensor.ufl_shape) - 1] += factor * tensor
        others = [None] * len(self.constraint(phi, U))
        return (tensors[0], others), (tensors[1], others)

    def verdict(self, label, kind, shape):
        """Plant the mistake `kind` in the summand `label`, and check the derivative at the level set `shape`.

        Returns the first hint, and whether it has "named" the right terms, "no" term, or a "wrong" one.
        """
        self.mistake = label, kind
        hint = fo.check_derivative(self, shape).hints[0]
        named = re.findall(r"`[^`]*` in (?:state \d|the \w+)", hint)
        if not named:
            return hint, "no"
        is_right = all(re.search(self.labelled[label].terms, term) for term in named) and WORDS[kind] in hint
        return hint, "named" if is_right else "wrong"


class Heat(Planted, fo.Heat):
    def __init__(self):
        mesh = square(0.12)
        super().__init__(mesh, [("bottom", bump(mesh, (0.5, 0.6), 0.35))], None)

    def summands(self, phi, U, P):
        A = blend(phi, self._inside, self._outside)
        (u,) = U
        (f,) = self._sources
        conduction = r"inner\(grad\(u\), grad\([uv]\)\)"
        return {
            "moving source": Summand(2 * u * grad(f), r"`sources\*v` in state 0"),
            "source": Summand(2 * u * f * ID, r"`sources\*v` in state 0"),
            "energy": Summand(-A * inner(grad(u), grad(u)) * ID, conduction),
            "flux": Summand(2 * A * outer(grad(u), grad(u)), conduction),
        }


class Compliance(Planted, fo.Compliance):
    def __init__(self):
        super().__init__(square(0.12), "left", [("right", (0.3, -1))], None)

    def summands(self, phi, U, P):
        A = blend(phi, 1, self._void)
        (u,) = U
        material = self._material
        return {
            "energy": Summand(-A * material.energy(u, u) * ID, r"sym\(grad\(u\)\)"),
            "pressure": Summand(2 * A * material.lam * div(u) * grad(u).T, r"^(?!.*mu).*lam", False),
            "shear": Summand(4 * A * material.mu * grad(u).T * sym(grad(u)), r"^(?!.*lam).*mu", False),
        }


class Logistic(Planted, fo.Logistic):
    def __init__(self):
        super().__init__(square(0.12), 10, None, void=0.2)

    def summands(self, phi, U, P):
        (u,) = U
        (p,) = P
        d = self._diffusivity
        return {
            "cost": Summand(-u * ID, "`u` in the cost"),
            "growth": Summand(-self._rate * u * p * ID, r"`rate\*u\*\w+` in state 0"),
            "crowding": Summand(self._rate * blend(phi, *self._crowding) * u**2 * p * ID, r"crowding.*u\*\*2"),
            "diffusion": Summand(d * inner(grad(u), grad(p)) * ID, "`diffusivity"),
            "flux": Summand(-d * outer(grad(u), grad(p)), "`diffusivity", False),
            "adjoint flux": Summand(-d * outer(grad(p), grad(u)), "`diffusivity", False),
        }


class WarmFlow(Planted, fo.Model):
    """Stokes flow around a porous obstacle carries heat. The cost is ∫ T²."""

    def __init__(self, comm=fd.COMM_WORLD):
        mesh = square(0.2, comm)
        self.space = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
        self.kappa = fd.Constant(0.2)

    def pde(self, phi):
        flow = fd.Function(self.space)
        u, p = fd.split(flow)
        v, r = fd.TestFunctions(self.space)
        temperatures = self.space.sub(1).collapse()
        T = fd.TrialFunction(temperatures)
        q = fd.TestFunction(temperatures)
        y = fd.SpatialCoordinate(self.space.mesh())[1]
        alpha = 50 * fo.indicator(phi)
        walls = [
            fd.DirichletBC(self.space.sub(0), fd.as_vector([4 * y * (1 - y), 0]), "left"),
            fd.DirichletBC(self.space.sub(0), 0, ["bottom", "top"]),
        ]
        stokes = inner(grad(u), grad(v)) + alpha * dot(u, v) - p * div(v) - r * div(u)
        heat = self.kappa * inner(grad(T), grad(q)) + dot(u, grad(T)) * q - fo.indicator(phi) * q
        return [(stokes * dx, walls, flow), (heat * dx, fd.DirichletBC(temperatures, 0, "left"))]

    def cost(self, phi, U):
        return U[1] ** 2 * dx

    def summands(self, phi, U, P):
        u, p = fd.split(U[0])
        v, r = fd.split(P[0])
        T = U[1]
        q = P[1]
        chi = fo.indicator(phi)
        viscous = re.escape("`inner(grad(u), grad(v))` in state 0")
        pressure = re.escape("`p*div(v)` in state 0")
        continuity = re.escape("`div(u)*r` in state 0")
        convection = re.escape("`dot(u, grad(T))*q` in state 1")
        conduction = re.escape("`kappa*inner(grad(T), grad(q))` in state 1")
        return {
            "cost": Summand(T**2 * ID, r"`T\*\*2` in the cost"),
            "drag": Summand(50 * chi * dot(u, v) * ID, re.escape("`alpha*dot(u, v)` in state 0")),
            "viscous": Summand(inner(grad(u), grad(v)) * ID - 2 * sym(grad(u).T * grad(v)), viscous),
            "pressure work": Summand(-p * div(v) * ID, pressure),
            "pressure": Summand(p * grad(v).T, pressure, False),
            "continuity": Summand(r * (grad(u).T - div(u) * ID), continuity, False),
            "convection": Summand(q * (dot(u, grad(T)) * ID - outer(grad(T), u)), convection, False),
            "conduction": Summand(
                self.kappa * (dot(grad(T), grad(q)) * ID - 2 * sym(outer(grad(T), grad(q)))), conduction
            ),
            "source": Summand(-chi * q * ID, re.escape("`chi*q` in state 1")),
        }


class Expansion(Planted, fo.Model):
    """A heated body expands. The cost is ∫ |u|²."""

    def __init__(self):
        self.space = fd.FunctionSpace(square(0.15), "CG", 1)
        self.beta = fd.Constant(0.7)
        self.f = 1 + fd.SpatialCoordinate(self.space.mesh())[0] ** 2

    def pde(self, phi):
        A = 0.1 + fo.indicator(phi)
        T = fd.Function(self.space)
        s = fd.TestFunction(self.space)
        vectors = fd.VectorFunctionSpace(self.space.mesh(), "CG", 1)
        u = fd.TrialFunction(vectors)
        v = fd.TestFunction(vectors)
        stress = A * (sym(grad(u)) - self.beta * T * ID)
        return [
            ((A * inner(grad(T), grad(s)) - self.f * s) * dx, fd.DirichletBC(self.space, 0, "bottom"), T),
            (inner(stress, sym(grad(v))) * dx, fd.DirichletBC(vectors, 0, "left")),
        ]

    def cost(self, phi, U):
        return dot(U[1], U[1]) * dx

    def summands(self, phi, U, P):
        A = 0.1 + fo.indicator(phi)
        T, u = U
        s, v = P
        elastic = r"^(?!.*beta).*sym\(grad\(u\)\).* in state 1"
        return {
            "cost": Summand(dot(u, u) * ID, r"`dot\(u, u\)` in the cost"),
            "moving source": Summand(-s * grad(self.f), r"`f\*s` in state 0"),
            "source": Summand(-self.f * s * ID, r"`f\*s` in state 0"),
            "conduction": Summand(A * (dot(grad(T), grad(s)) * ID - 2 * sym(outer(grad(T), grad(s)))), r"grad\(T\)"),
            "energy": Summand(A * inner(sym(grad(u)), sym(grad(v))) * ID, elastic),
            "by the state": Summand(-A * grad(u).T * sym(grad(v)), r"sym\(grad\(u\)\).* in state 1", False),
            "by the adjoint": Summand(-A * grad(v).T * sym(grad(u)), elastic, False),
            "expansion": Summand(A * self.beta * T * (grad(v).T - div(v) * ID), r"`beta\*A\*T\*div\(v\)`", False),
        }
