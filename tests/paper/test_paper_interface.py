"""Scripts in the style of the paper's listings, with bare UFL, against the same cases in this library's own style."""

import firedrake as fd
import numpy as np
import pytest
from mpi4py import MPI
from support import case, history, values
from ufl import (
    Coefficient,
    FacetNormal,
    Identity,
    Measure,
    TestFunction,
    TrialFunction,
    conditional,
    dot,
    grad,
    inner,
    lt,
    outer,
    zero,
)

import firedrake_formopt as fo
from firedrake_formopt import paper as dib
from problems import inverse_one_inclusion

SQUARE = np.array([(0, 0), (1, 0), (1, 1), (0, 1)])
SMOOTH = {"ctrn_tol": 1e-3, "dfactor": 1e-1, "reinit_step": 4, "reinit_pars": (20, 0.1), "smooth": True}


def assert_same(result, name, size):
    own = fo.Optimizer(case(name, size, MPI.COMM_SELF), "ppl", max_iterations=3)
    assert values(result.history) == pytest.approx(values(own), rel=1e-6)


class Population(dib.Model):
    def __init__(self, dim, domain, space, vol, r, u0, path):
        self.dim = dim
        self.domain = domain
        self.space = space
        self.path = path
        self.vol = vol
        self.r = r
        self.ini_func = u0
        self.dx = Measure("dx", domain=domain)
        self.K = lambda w: conditional(lt(w, 0.0), 1.0, 1e-2)
        self.chi = lambda w: conditional(lt(w, 0.0), 1.0, 0.0)

    def pde(self, phi):
        u = Coefficient(self.space)
        v = TestFunction(self.space)
        du = TrialFunction(self.space)
        F = (dot(grad(u), grad(v)) - self.r * (1 - u / self.K(phi)) * u * v) * self.dx
        DF = (dot(grad(du), grad(v)) - self.r * (1 - 2 * u / self.K(phi)) * du * v) * self.dx
        return [(F, [], DF, u, self.ini_func)]

    def adjoint(self, phi, U):
        p = TrialFunction(self.space)
        q = TestFunction(self.space)
        return [((dot(grad(p), grad(q)) + self.r * (2 * U[0] / self.K(phi) - 1) * p * q - q) * self.dx, [])]

    def cost(self, phi, U):
        return -U[0] * self.dx

    def constraint(self, phi, U):
        return [self.chi(phi) / self.vol * self.dx]

    def derivative(self, phi, U, P):
        (u,) = U
        (p,) = P
        S1 = (dot(grad(u), grad(p)) - u - self.r * u * (1 - u / self.K(phi)) * p) * Identity(2)
        S1 -= outer(grad(u), grad(p)) + outer(grad(p), grad(u))
        return (zero(2), [zero(2)]), (S1, [self.chi(phi) / self.vol * Identity(2)])

    def bilinear_form(self, th, xi):
        nv = FacetNormal(self.domain)
        return inner(grad(th), grad(xi)) * self.dx + 1e4 * dot(th, nv) * dot(xi, nv) * self.ds, False


@pytest.mark.parametrize("kind", [Population, dib.Logistic])
def test_a_nonlinear_model(kind, tmp_path):
    domain, nbr_tri, _ = dib.create_domain_2d_DP(SQUARE, [], 0.05, path=tmp_path, plot=False)
    u0 = lambda x: 1 + 0.2 * np.sin(6 * np.pi * x[0]) * np.sin(6 * np.pi * x[1])  # noqa: E731
    md = kind(2, domain, dib.create_space(domain, "CG", 1), 0.5, 10, u0, tmp_path)
    grid = np.linspace(0, 1, 5)
    md.create_initial_level(np.array([(x, y) for x in grid for y in grid]), np.full(25, 0.1), factor=-1.0)
    assert_same(md.runDP(niter=3, dfactor=1, lv_time=(1e-3, 1), lv_iter=(10, 16), smooth=True), "logistic_r10", 0.05)
    assert len(history(tmp_path)) == 4 and nbr_tri == domain.num_cells()
    with pytest.raises(fo.InputError, match="mean 'dfactor'"):
        md.runDP(d_factor=1)


def test_compliance_with_a_frozen_region():
    vertices = np.array([(0, 0), (2, 0), (2, 0.45), (2, 0.55), (2, 1), (0, 1)])
    domain, _, tags = dib.create_domain_2d_DP(vertices, [([6], 1, "dir"), ([3], 2, "neu")], 0.05)
    space = dib.create_space(domain, "CG", 2)
    bcs = dib.homogeneous_dirichlet(domain, space, tags, [1], 2)
    md = dib.Compliance(2, domain, space, (0.0, -2.0), dib.marked_ds(domain, tags, [2])[0], bcs, 1.0, None)

    @dib.region_of(domain)
    def sub_domain(x):
        return [x[0] - 1.9, x[1] - 0.42, 0.58 - x[1]]

    md.sb = sub_domain.expression()
    md._start = case("cantilever", 0.2).start
    assert_same(md.runDP(niter=3, **SMOOTH), "cantilever", 0.05)


@pytest.mark.slow
@pytest.mark.parallel([2, 4])
def test_task_and_mixed_runs_of_the_inverse_problem(shared_path):
    comm = MPI.COMM_WORLD
    color = comm.rank * 2 // comm.size
    sub_comm = comm.Split(color, comm.rank)
    t = np.linspace(-np.arcsin(0.6), np.pi + np.arcsin(0.6), 80)
    vertices = np.column_stack([0.75 * np.cos(t), 0.3 + 0.5 * np.sin(t)])
    ends = [80, 81, 1, 11, 11, 31, 31, 51, 51, 71, 71, 80]
    parts = [(np.arange(a, b), k, f"part {k}") for k, (a, b) in enumerate(zip(ends[::2], ends[1::2], strict=True), 1)]

    def model(size, curves):
        if comm.size == 2:
            domain, _, tags = dib.create_domain_2d_TP(vertices, parts, size, curves=curves)
        else:
            domain, _, tags = dib.create_domain_2d_MP(sub_comm, color, vertices, parts, size, curves=curves)
        space = dib.create_space(domain, "CG", 2)
        ds_parts = dib.marked_ds(domain, tags, [2, 3, 4, 5, 6])
        return dib.InverseElasticity(
            2,
            domain,
            space,
            [(-1, -1), (0, -1), (1, -1)],
            ds_parts[1:4],
            sum(ds_parts[1:], start=ds_parts[0]),
            dib.homogeneous_dirichlet(domain, space, tags, [1], 2),
            dib.homogeneus_boundary(domain, space, 2, 2),
            shared_path,
        )

    md = model(0.09, None)
    fine = model(0.6 * 0.09, inverse_one_inclusion.outlines())
    md.gs = dib.dir_extension_from(sub_comm, fine.domain, fine.space, fine.pde0, inverse_one_inclusion.truth, None)
    md.create_initial_level(np.array([(0, 0.4)]), np.array([0.15]), factor=-1.0)
    settings = {"niter": 3, "dfactor": 0.1, "lv_time": (1e-3, 1.0), "cost_tol": 0.1}
    assert_same(
        md.runTP(**settings) if comm.size == 2 else md.runMP(sub_comm, **settings), "inverse_one_inclusion", 0.09
    )


def test_heat_models_and_a_velocity_held_on_named_parts():
    domain, _, tags = dib.create_domain_2d_DP(SQUARE, [([1], 1, "a"), ([3], 2, "b")], 0.08)
    space = dib.create_space(domain, "CG", 1)
    a, b = ([bc] for bc in dib.homogeneous_dirichlet(domain, space, tags, [1, 2], 1))

    def first(md):
        md.create_initial_level([(0.4, 0.3)], [0.2], ord=np.inf)
        return md.runDP(niter=0).history[0]

    singles = [first(dib.Heat(2, domain, space, bcs, 0.5, None)) for bcs in (a, b)]
    both = first(dib.HeatPlus(2, domain, space, [a, b], 0.5, None))
    assert both.cost == pytest.approx((singles[0].cost + singles[1].cost) / 2)

    class Loose(dib.Heat):
        def bilinear_form(self, th, xi):
            return inner(grad(th), grad(xi)) * self.dx, (tags, [1])

    assert first(Loose(2, domain, space, a, 0.5, None)).details["velocity_norm"] > singles[0].details["velocity_norm"]


def test_the_extension_of_a_harmonic_function_is_that_function():
    domain = dib.create_domain_2d_DP(SQUARE, [], 0.2)[0]
    x, y = fd.SpatialCoordinate(domain)
    (extended,) = dib.dirichlet_extension(
        domain, dib.create_space(domain, "CG", 1, 2), [x * y + x * (1 - x) * y * (1 - y)]
    )
    assert fd.errornorm(x * y, extended) < 1e-12
