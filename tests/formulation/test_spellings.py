"""Ways of writing one model that must give one result."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import dS, ds, dx, grad, inner
from support import beam, square
from unseen import Written, blob, conduction, marked_square, slope_of

import firedrake_formopt as fo
from firedrake_formopt.geometry.gather import gather_mesh

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def pulled(space, *conditions):
    return Written(space, lambda phi, u, v: [(conduction(phi, u, v), [fd.DirichletBC(space, 0, 4), *conditions])])


def test_dirichlet_data_in_any_spelling_follow_their_constant():
    space = fd.VectorFunctionSpace(square(0.2), "CG", 1)
    c = fd.Constant(1.0)
    y = fd.SpatialCoordinate(space.mesh())[1]
    field = fd.Function(space)
    spellings = [
        [fd.DirichletBC(space, (c * y, 0), 2)],
        [fd.DirichletBC(space, [c * y, 0], "right")],
        [fd.DirichletBC(space, np.array([c * y, 0], dtype=object), lambda x: x[0] > 0.999)],
        [fd.DirichletBC(space, field, [2])],
        [fd.DirichletBC(space.sub(0), field.sub(0), 2), fd.DirichletBC(space.sub(1), 0, 2)],
        [replaced := fd.DirichletBC(space, np.array([1.0, 2.0]), 2)],
    ]
    for conditions in spellings:
        c.assign(1), field.assign(fd.Constant((3, 3)))
        optimizer = fo.Optimizer(fo.Problem(pulled(space, *conditions), blob()), max_iterations=0)
        list(optimizer)
        c.assign(0.5), field.interpolate(fd.as_vector((y / 2, 0))), replaced.set_value((c * y, 0))
        optimizer._system.evaluate()
        assert fd.assemble((optimizer.states[0][0] - y / 2) ** 2 * ds(2)) < 1e-20
        replaced.set_value(np.array([1.0, 2.0]))


def test_a_corner_and_listed_nodes_share_no_matrix_with_other_conditions():
    space = fd.FunctionSpace(fd.UnitSquareMesh(4, 4), "CG", 1)
    x = space.mesh().coordinates.dat.data_ro
    centre = fd.DirichletBC(space, 0, 0)
    centre.nodes = np.flatnonzero((x == 0.5).all(axis=1)).astype(np.int32)
    conditions = [fd.DirichletBC(space, 0, (1, 3)), fd.DirichletBC(space, 0, ((1, 3),)), centre]
    model = Written(space, lambda phi, u, v: [(conduction(phi, u, v) - v * dx, bc) for bc in conditions])
    assert [(u.dat.data_ro == 0).sum() for u in fo.evaluate(model, blob()).states] == [9, 1, 1]


def test_the_coordinates_and_a_states_parts_may_stand_in_a_form():
    mesh = square(0.2)
    space = fd.VectorFunctionSpace(mesh, "CG", 1)

    def model(x, first):
        def equations(phi, u, v):
            return [(conduction(phi, u, v) - inner(x, v) * dx, [fd.DirichletBC(space, 0, 4)])]

        return Written(space, equations, lambda phi, U: x[1] * first(U[0]) ** 2 * dx)

    expected = slope_of(model(fd.SpatialCoordinate(mesh), lambda u: u[0]))
    assert slope_of(model(mesh.coordinates, lambda u: u.sub(0))) == pytest.approx(expected)
    heated = [fo.Heat(mesh, [(1, x[0])], None) for x in (mesh.coordinates, fd.SpatialCoordinate(mesh))]
    assert slope_of(heated[0]) == pytest.approx(slope_of(heated[1]))


def measured(mesh, cost):
    return Written(fd.FunctionSpace(mesh, "CG", 1), lambda phi, u, v: [], lambda phi, U: cost)


def test_measures_take_names_and_overlapping_regions():
    mesh = marked_square()
    one = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).assign(1)
    x = fd.SpatialCoordinate(mesh)
    strips = [fd.SubDomainData(x[0] < bound) for bound in (0.25, 0.75)]
    for cost, expected in [
        (one * ds("left") + one * ds(("left", 2)) + one * ds("on_boundary"), 7),
        (one * dS("seam") + one * dS(fo.boundary(mesh, ["seam", "left"])), 2),
        (one * dx + 10 * one * dx("west") + 100 * one * dx(12), 56),
        (one * dx + 4 * one * dx(subdomain_data=strips[0]) + 40 * one * dx(subdomain_data=strips[1]), 32),
    ]:
        assert fo.evaluate(measured(mesh, cost), blob()).cost == pytest.approx(expected)


def test_a_plain_dS_counts_each_facet_once_beside_overlapping_tags():
    mesh = marked_square()
    one = fd.Function(fd.FunctionSpace(mesh, "CG", 1)).assign(1)
    both = fo.boundary(mesh, ["seam", "left"])
    length = fd.assemble(one * dS)
    model = measured(mesh, one * dS + 10 * one * dS("seam") + 100 * one * dS(both))
    assert fo.evaluate(model, blob()).cost == pytest.approx(length + 110)
    assert set(gather_mesh(mesh).inner_facets) == {fo.boundary(mesh, "seam"), both}
    assert fo.boundary(mesh, ["seam", 2]) == both + 1


def test_the_mesh_of_a_mixed_space_has_the_named_boundaries():
    space = fd.FunctionSpace(square(0.3), "CG", 1)
    assert fo.boundary((space * space).mesh(), "left") == 4


def test_an_integral_over_some_cells_leaves_the_others_on_all():
    space = fd.FunctionSpace(fd.UnitSquareMesh(4, 4), "CG", 1)
    left = fd.SpatialCoordinate(space.mesh())[0] < 0.5

    def model(weight, measure):
        def equations(phi, u, v):
            return [(conduction(phi, u, v) + weight * u * v * measure - v * dx, fd.DirichletBC(space, 0, 3))]

        return Written(space, equations, lambda phi, U: weight * U[0] * measure)

    on_subset = model(1, dx(subdomain_data=fd.SubDomainData(left)))
    assert slope_of(on_subset) == pytest.approx(slope_of(model(fo.region(left), dx)))


def test_inner_facets_can_hold_a_state():
    model = fo.Heat(marked_square(), [("seam", 2.0)], 0.5)
    assert fo.evaluate(model, lambda x: -1).cost == pytest.approx(1 / 3, rel=0.02)
    assert len(fo.optimize(fo.Problem(model, blob()), max_iterations=1, progress=False).history) == 2


@pytest.mark.parametrize(
    ("term", "where", "cause"),
    [
        (lambda v: v * ds("lefft"), 1, "unknown boundary 'lefft'.*mean 'left'"),
        (lambda v: v * ds("seam"), 1, "only inner ones"),
        (lambda v: v * ds([1, 2]), 1, "fo.boundary"),
        (lambda v: v("+") * dS(1), 1, r"unknown inner facets 1 in dS.*'seam' \(7\)"),
        (lambda v: v * dx("wets"), 1, "unknown cell region 'wets'.*mean 'west'"),
        (lambda v: v * dx((11, 13)), 1, "unknown cell region 13"),
        (lambda v: v * dx, (1, 8), "unknown boundary 8"),
        (lambda v: v * dx, "top", "unknown boundary 'top'"),
        (lambda v: v * dx, [], "none given"),
    ],
)
def test_an_unknown_tag_is_named(term, where, cause):
    space = fd.FunctionSpace(marked_square(), "CG", 1)
    fo.boundary(space.mesh(), lambda x: x[1] == 0)
    model = Written(
        space, lambda phi, u, v: [(inner(grad(u), grad(v)) * dx - term(v), fd.DirichletBC(space, 0, where))]
    )
    with pytest.raises(fo.InputError, match=cause):
        fo.evaluate(model, blob())


@pytest.mark.parametrize("method", ["nullspace", "ppl"])
def test_a_runs_level_set_is_evaluated_as_in_the_run(method, tmp_path):
    model = beam(0.1)
    result = fo.optimize(fo.Problem(model), method, out=tmp_path, max_iterations=2, progress=False)
    for phi in (result.phi, result.phi.copy(deepcopy=True), result.design, fo.load_design(tmp_path)):
        assert fo.evaluate(model, phi).cost == pytest.approx(result.cost, rel=1e-9)
    assert fo.evaluate(model, result.phi, cut_cells=method == "ppl").cost != pytest.approx(result.cost, rel=1e-4)
    assert fo.evaluate(model, blob()).cost == fo.evaluate(model, blob(), cut_cells=False).cost
