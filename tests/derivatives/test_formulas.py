"""The derived tensors as formulas, and as an assembled gradient."""

import firedrake as fd
import numpy as np
import planted
import pytest
import ufl
from firedrake import Identity, div, dot, dx, grad, inner, outer, sym, tr
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.mathtext import MathTextParser
from unseen import Drift, Written, blob, unit_mesh

import firedrake_formopt as fo
from firedrake_formopt.derivatives.symbolic.differentiation import tensors_of
from firedrake_formopt.derivatives.symbolic.nodes import Role, factored, symbol
from firedrake_formopt.derivatives.symbolic.printing import latex_of, source_of
from firedrake_formopt.derivatives.symbolic.reading import Reader
from firedrake_formopt.derivatives.symbolic.terms import simplified_tensors


def test_the_heat_model_has_two_short_lines():
    formulas = fo.ShapeDerivative(fo.Heat(unit_mesh(), [("bottom", 1.0)], 0.5), blob()).latex()
    assert formulas.splitlines() == [
        r"\begin{aligned} S_0 &= 0 \\",
        r"S_1 &= A\,(w\,(|\nabla u|^2\,I - 2\,\nabla u \otimes \nabla u) + (\nabla u \cdot \nabla p)\,I"
        r" - \nabla p \otimes \nabla u - \nabla u \otimes \nabla p) - f\,p\,I \end{aligned}",
    ]
    assert formulas._repr_latex_() == f"$${formulas}$$"


def cooled():
    space = fd.FunctionSpace(unit_mesh(), "CG", 1)
    return Written(space, lambda phi, u, v: [((inner(grad(u), grad(v)) + u * v * fo.interface(phi) - v) * dx, [])])


def in_indices():
    space = fd.FunctionSpace(unit_mesh(), "CG", 1)
    x = fd.SpatialCoordinate(space.mesh())
    i = fd.Index()
    bc = fd.DirichletBC(space, 0, "bottom")
    return Written(space, lambda phi, u, v: [(((1 + x[0]) * u.dx(i) * v.dx(i) + x[i] * x[i] * u * v - v) * dx, bc)])


def by_entries():
    space = fd.VectorFunctionSpace(unit_mesh(), "CG", 1)

    def pde(phi, u, v):
        form = (inner(grad(u), grad(v)) + grad(u)[0, 1] * grad(v)[0, 1] - v[1]) * dx
        return [(form, fd.DirichletBC(space, 0, "bottom"))]

    return Written(space, pde, cost=lambda phi, U: U[0][1] * dx)


@pytest.mark.parametrize(
    "make", [Drift, planted.WarmFlow, planted.Expansion, planted.Compliance, in_indices, by_entries, cooled]
)
def test_the_simplified_tensors_are_the_derived_ones(make):
    derivative = fo.ShapeDerivative(make(), blob(), automatic=True)
    analysis = derivative._analysis
    S0, S1 = simplified_tensors(analysis.lagrangians[0], analysis.variables)
    expected = analysis.assembled(derivative.S0, derivative.S1)
    assert analysis.assembled(S0.expression, S1.expression) == pytest.approx(expected, abs=1e-11 * abs(expected).max())
    for tensor in (S0, S1):
        assert MathTextParser("path").parse(f"${latex_of(tensor)}$").width > 0


class Point:
    """Fields that are affine in x, evaluated without a solve. The displacement θ = t B x moves them."""

    def __init__(self):
        mesh = ufl.Mesh(fd.VectorElement("CG", "triangle", 1))
        scalars, vectors = (
            ufl.FunctionSpace(mesh, kind("CG", "triangle", 1)) for kind in (fd.FiniteElement, fd.VectorElement)
        )
        self.fields = {"T": ufl.Coefficient(scalars), "u": ufl.Coefficient(vectors), "v": ufl.Coefficient(vectors)}
        self.fields["x"] = ufl.SpatialCoordinate(mesh)
        random = np.random.default_rng(0)
        self.values = {name: random.uniform(0.5, 1, field.ufl_shape) for name, field in self.fields.items()}
        self.gradients = {name: random.uniform(-0.3, 0.3, (*self.fields[name].ufl_shape, 2)) for name in "Tuv"}
        self.B = random.normal(size=(2, 2))

    def symbol_of(self, expression):
        name = next((name for name, field in self.fields.items() if field is expression), None)
        return name and symbol(name, expression, Role.COEFFICIENT if name == "x" else Role.STATE)

    def __call__(self, expression, t=0.0):
        F = np.eye(2) + t * self.B

        def field(name):
            gradient = self.gradients[name] @ np.linalg.inv(F)
            return lambda _, derivatives=(): (
                gradient[..., derivatives[0]] if derivatives else self.values[name]
            ).tolist()

        mapping = {self.fields[name]: field(name) for name in "Tuv"}
        entries = [
            expression(tuple(F @ self.values["x"]), mapping, index) for index in np.ndindex(expression.ufl_shape)
        ]
        return np.reshape(entries, expression.ufl_shape) * np.linalg.det(F)


POINT = Point()
T, U, V, X = POINT.fields.values()
SCALARS = st.deferred(
    lambda: (
        st.sampled_from([T, div(U), X[0], U[1], 2 + T])
        | st.builds(inner, VECTORS, VECTORS)
        | st.builds(inner, MATRICES, MATRICES)
        | st.builds(lambda f, a: f(a), st.sampled_from([tr, ufl.det]), MATRICES)
        | st.builds(lambda f, a: f(2 + a**2), st.sampled_from([ufl.sqrt, ufl.ln, ufl.cos, lambda a: 3 / a]), SCALARS)
        | st.builds(lambda a, b: a * b - a / 2, SCALARS, SCALARS)
    )
)
VECTORS = st.deferred(
    lambda: (
        st.sampled_from([U, V, grad(T), X])
        | st.builds(lambda A, b: A * b, MATRICES, VECTORS)
        | st.builds(dot, VECTORS, MATRICES)
        | st.builds(lambda s, a, b: s * a - b, SCALARS, VECTORS, VECTORS)
    )
)
MATRICES = st.deferred(
    lambda: (
        st.sampled_from([grad(U), ufl.nabla_grad(V), Identity(2), ufl.inv(Identity(2) + grad(U))])
        | st.builds(lambda f, A: f(A), st.sampled_from([sym, ufl.dev, ufl.skew, ufl.transpose]), MATRICES)
        | st.builds(outer, VECTORS, VECTORS)
        | st.builds(lambda A, B: A * B + 2 * A, MATRICES, MATRICES)
    )
)


@settings(max_examples=60)
@given(SCALARS.filter(lambda f: 0 < len(str(f)) < 500))
def test_the_text_of_a_random_terms_tensors_gives_its_finite_difference(f):
    tensors = tensors_of(Reader(POINT, 2).read(f), [], 2)
    S0, S1 = (eval(source_of(factored(S)), vars(ufl) | POINT.fields) for S in tensors)
    slope = sum(
        (POINT(S) * change).sum()
        for S, change in [(S0, POINT.B @ POINT.values["x"]), (S1, POINT.B)]
        if not isinstance(S, int)
    )
    assert slope == pytest.approx((POINT(f, 1e-5) - POINT(f, -1e-5)) / 2e-5, rel=1e-5, abs=1e-7)


@pytest.mark.parallel([1, 2])
def test_a_test_function_gives_the_assembled_gradient():
    model = fo.Heat(unit_mesh(), [("bottom", 1.0)], 0.5)
    derivative = fo.ShapeDerivative(model, blob())
    x, y = fd.SpatialCoordinate(model.space.mesh())
    for degree in (1, 2):
        space = fd.VectorFunctionSpace(model.space.mesh(), "CG", degree)
        theta = fd.Function(space).interpolate(fd.as_vector([x * (1 - x) * y, y * (1 - y)]))
        assert fd.assemble(derivative(fd.TestFunction(space))(theta)) == pytest.approx(derivative(theta), rel=1e-10)
    for direction, cause in [(x, "UFL vector of 2"), (fd.TrialFunction(space), "no trial function")]:
        with pytest.raises(fo.InputError, match=cause):
            derivative(direction)
