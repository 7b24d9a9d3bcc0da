"""Optimize plane parts under limits on volume, stress and frequency, and check the results with NumPy.

Usage: python verification/plane_parts.py [mbb] [stress] [frequency]

Stresses, connected pieces and strain energies are computed here from the nodal values of the level set φ and of the
displacement, on linear triangles. The material is where φ < 0. Only the level-set stage runs, and no moving mesh.
"""

import sys
from collections.abc import Iterator
from dataclasses import replace

import cases
import firedrake as fd
import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

import firedrake_formopt as fo
from demos import mbb_beam

E = 70e3
NU = 0.33
ALUMINIUM = {"young": E, "poisson": NU, "density": 2.7e-9}
SHOWN: dict[str, fo.Design] = {}


def run(label: str, problem: fo.Problem) -> fo.Result:
    result = fo.optimize(replace(problem, finish=False), progress=False)
    SHOWN[label] = result.design
    return result


def ending(result: fo.Result) -> list[str]:
    return [f"{result.history[-1].details['solves']:.0f}", "converged" if result.converged else result.stopped]


def triangles(result: fo.Result) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The vertex numbers [cell, corner], the coordinates [cell, corner, axis] and each cell's fraction of material.

    The fraction of a cut cell is estimated from 4000 random points.
    """
    cells = result.phi.cell_node_map().values
    x = result.phi.function_space().mesh().coordinates.dat.data_ro
    phi = result.phi.dat.data_ro[cells]
    samples = np.random.default_rng(0).dirichlet((1, 1, 1), 4000)
    shares = (phi[:, 0] < 0) * 1.0
    cut = np.ptp(np.sign(phi), axis=1) > 0
    shares[cut] = (phi[cut] @ samples.T < 0).mean(axis=1)
    return cells, x[cells], shares


def pieces(result: fo.Result) -> int:
    """The number of connected components of the material: of the vertices with φ < 0 and the edges between them."""
    cells = triangles(result)[0]
    inside = result.phi.dat.data_ro < 0
    a = cells.ravel()
    b = np.roll(cells, 1, axis=1).ravel()
    joined = inside[a] & inside[b]
    graph = coo_array((np.ones(joined.sum()), (a[joined], b[joined])), shape=(len(inside),) * 2)
    return len(np.unique(connected_components(graph, directed=False)[1][inside]))


def mbb() -> Iterator[list[str]]:
    """The stiffest half MBB beam with half of the material, on a structured and on an unstructured mesh."""
    mesh = fd.RectangleMesh(150, 50, 3, 1)
    part = fo.Structure(
        mesh, [fo.Roller(1), fo.Roller(fo.point((3, 0)), (0, 1))], [fo.Force(fo.point((0, 1)), (0, -1))]
    )
    for label, problem in {
        "150 × 50 squares, halved": fo.Problem(part.minimize(part.compliance, part.fraction <= 0.5)),
        "`demos/mbb_beam.py`": mbb_beam.problem(MPI.COMM_WORLD),
    }.items():
        result = run("MBB beam", problem)
        yield [label, f"{result.cost:.1f}", f"{result.values[0]:.4f}", str(pieces(result)), *ending(result)]


def peak_stress(result: fo.Result) -> tuple[float, np.ndarray]:
    """The L-bracket's largest von Mises stress in plane stress, and the centre of the triangle that has it.

    It counts the triangles that are at least half material, except those at the two singular ends of the clamp.
    """
    cells, x, shares = triangles(result)
    u = result.states[0].dat.data_ro[cells]
    du = np.linalg.solve(x[:, 1:] - x[:, :1], u[:, 1:] - u[:, :1])
    xx, yy = (E / (1 - NU**2) * (du[:, k, k] + NU * du[:, 1 - k, 1 - k]) for k in (0, 1))
    shear = E / (2 + 2 * NU) * (du[:, 0, 1] + du[:, 1, 0])
    at_ends = ((x[..., 1] == 100) & np.isin(x[..., 0], (0, 40))).any(axis=1)
    stress = np.sqrt(xx**2 - xx * yy + yy**2 + 3 * shear**2) * (shares >= 0.5) * ~at_ends
    return stress.max(), x[stress.argmax()].mean(axis=0)


def stress() -> Iterator[list[str]]:
    """The stiffest L-brackets of some fractions, and then the lightest with no more than the stress of each."""
    mesh = fo.load_mesh(cases.ROOT / "demos" / "l_bracket.geo", 1.25)
    part = fo.Structure(mesh, [fo.Clamp("ceiling")], [fo.Force("hook", (0, -900))], thickness=5, **ALUMINIUM)
    for share in (0.35, 0.5, 0.7):
        stiff = run(f"stiffest of {share}", fo.Problem(part.minimize(part.compliance, part.fraction <= share)))
        limit = peak_stress(stiff)[0]
        light = run(f"lightest at {limit:.0f} MPa", fo.Problem(part.minimize(part.fraction, part.stress <= limit)))
        found = [f"{light.cost:.3f}", f"{1 - light.cost / share:.0%}", f"{peak_stress(light)[0] / limit:.3f}"]
        yield [str(share), f"{limit:.1f}", *found, str(pieces(light)), *ending(light)]


def frequency() -> Iterator[list[str]]:
    """Designs with a natural frequency as the cost or as a limit, and a test that their lowest mode is not spurious.

    A mode of the void, or of a loose piece, would have its strain energy outside the material.
    """
    beam = fo.polygon_mesh([(0, 0), (160, 0), (160, 20), (0, 20)], {"ends": [2, 4]}, 1.0)
    clamped = fo.Structure(beam, [fo.Clamp("ends")], **ALUMINIUM)
    middle = fo.Problem(
        clamped.maximize(clamped.frequency, clamped.fraction <= 0.5),
        solid=lambda x: (abs(x[0] - 80) < 8) & (abs(x[1] - 10) < 5),
    )
    mesh = fo.load_mesh(cases.ROOT / "demos" / "l_bracket.geo", 1.6)
    part = fo.Structure(mesh, [fo.Clamp("ceiling")], [fo.Force("hook", (0, -900))], thickness=5, **ALUMINIUM)
    for label, own, problem in [
        ("clamped beam, highest frequency", clamped, middle),
        ("stiffest bracket of 0.4", part, fo.Problem(part.minimize(part.compliance, part.fraction <= 0.4))),
        (
            "the same above 2600 Hz",
            part,
            fo.Problem(part.minimize(part.compliance, part.fraction <= 0.4, part.frequency >= 2600)),
        ),
        (
            "lightest above 2200 Hz, under 200 MPa",
            part,
            fo.Problem(part.minimize(part.mass, part.frequency >= 2200, part.stress <= 200)),
        ),
    ]:
        result = run(label, problem)
        cells, x, shares = triangles(result)
        solid, found = (
            fo.evaluate(own.minimize(own.frequency, own.fraction <= 1), phi, cut_cells=True)
            for phi in (lambda x: -1.0, result.phi)
        )
        u = found.states[-1][0].dat.data_ro[cells]
        edges = x[:, 1:] - x[:, :1]
        du = np.linalg.solve(edges, u[:, 1:] - u[:, :1])
        # ∫ |ε(u)|² over each cell, up to a factor, stands for the energy. 1e-4 is the void's relative stiffness.
        energy = ((du + du.transpose(0, 2, 1)) ** 2).sum(axis=(1, 2)) * np.abs(np.linalg.det(edges))
        in_void = 1e-4 * energy @ (1 - shares) / (energy @ shares)
        figures = [f"{solid.cost:.0f}", f"{found.cost:.0f}", f"{found.values[0]:.3f}", f"{in_void:.1%}"]
        yield [label, *figures, ", ".join(f"{c:.3f}" for c in result.constraints), str(pieces(result)), *ending(result)]


def gallery() -> None:
    figure = Figure(figsize=(16, 3.6 * -(-len(SHOWN) // 4)), dpi=80, layout="constrained")
    for k, (label, design) in enumerate(SHOWN.items()):
        design.plot(ax := figure.add_subplot(-(-len(SHOWN) // 4), 4, k + 1))
        ax.set_title(label)
    cases.RESULTS.mkdir(exist_ok=True)
    figure.savefig(cases.RESULTS / "parts.png")


if __name__ == "__main__":
    for study, header in {
        mbb: ["mesh", "compliance", "fraction"],
        stress: ["stiffest: fraction", "its peak, s", "lightest: fraction", "lighter by", "its peak over s"],
        frequency: ["problem", "solid, Hz", "design, Hz", "fraction", "energy in the void", "C"],
    }.items():
        if study.__name__ in sys.argv[1:] or not sys.argv[1:]:
            cases.print_table([*header, "pieces", "solves", "end"], study())
            print()
    gallery()
