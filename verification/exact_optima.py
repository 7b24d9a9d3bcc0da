"""The examples with eigenvalues, periodic cells and coupled states, against exact optima and bounds.

Each example is optimized, and its design is analysed again on its exported mesh of the material alone, with quadratic
elements. JUDGES has the function that does this for each.

Usage: python verification/exact_optima.py [NAME ...]
"""

import importlib
import sys
from pathlib import Path

import cases
import firedrake as fd
import meshio
import numpy as np
from firedrake import dx, grad, inner
from homogenization import homogenized
from matplotlib.figure import Figure
from scipy.sparse import csr_array
from scipy.sparse.linalg import eigsh

import firedrake_formopt as fo

POISSON = 0.3


def example(name: str) -> object:
    return importlib.import_module(f"problems.examples.{name}")


def eigenvalue_error(path: Path, number: int, exact: float) -> str:
    """Compare the Dirichlet eigenvalue `number` of −Δ on the mesh in `path`, counting from 1, with the `exact` optimum.

    The eigenvalues are multiplied by the area, so that a design gains nothing by being a little too large.
    """
    space = fd.FunctionSpace(mesh := fo.load_mesh(path), "CG", 2)
    u = fd.TrialFunction(space)
    v = fd.TestFunction(space)
    free = np.setdiff1d(np.arange(space.dim()), fd.DirichletBC(space, 0, "on_boundary").nodes)
    K, M = (
        csr_array(fd.assemble(f * dx).petscmat.getValuesCSR()[::-1])[free][:, free]
        for f in (inner(grad(u), grad(v)), u * v)
    )
    values = np.sort(eigsh(K, 3, M, sigma=0)[0]) * fd.assemble(1 * dx(mesh))
    listed = ", ".join(f"{value:.4f}" for value in values[:number])
    return f"λ·area = {listed}: {values[number - 1] / exact - 1:+.2%} from {exact}"


def tensor_of(path: Path) -> tuple[np.ndarray, float]:
    """The homogenized elasticity tensor of the unit cell in `path`, in Voigt notation, and its volume fraction."""
    mesh = meshio.read(path, "gmsh")
    cells = mesh.cells_dict.get("tetra", mesh.cells_dict["triangle"])
    x = mesh.points[cells][..., : cells.shape[1] - 1]
    share = np.abs(np.linalg.det(x[:, 1:] - x[:, :1])).sum() / (2 if x.shape[2] == 2 else 6)
    return homogenized(mesh.points, cells, POISSON), share


def bulk(path: Path, dim: int) -> str:
    """Compare the cell's bulk modulus with the Hashin-Shtrikman upper bound for the volume fraction f,

        f K κ / (κ + (1 − f) K),    κ = 2μ (dim − 1)/dim,

    where K and μ are the solid's bulk and shear moduli. It is taken at f = 0.5 and at the design's actual fraction.
    """
    C, share = tensor_of(path)
    solid_bulk = 1 / (dim * (1 - (dim - 1) * POISSON))
    kappa = (dim - 1) / dim / (1 + POISSON)
    half, own = (f * solid_bulk * kappa / (kappa + (1 - f) * solid_bulk) for f in (0.5, share))
    K = C[:dim, :dim].mean()
    return f"K = {K:.6f}: {K / half - 1:+.2%} from {half:.6f}, and {K / own - 1:+.2%} from the bound at its {share:.2%}"


def poisson_ratios(path: Path) -> str:
    """The cell's Poisson ratios and Young's moduli under a stress along either axis, with the cell free to shear."""
    S = np.linalg.inv(tensor_of(path)[0])
    return f"ν = {-S[0, 1] / S[0, 0]:.3f} and {-S[0, 1] / S[1, 1]:.3f}, E = {1 / S[0, 0]:.4f} and {1 / S[1, 1]:.4f}"


def actuator_cost(path: Path) -> str:
    """The thermal actuator's cost on the exported mesh, and the errors of its hand-derived shape derivative."""
    design = fo.load_design(path.parent)
    module = example("thermal_actuator")
    report = fo.check_derivative(module.problem(fd.COMM_WORLD).model, design, cut_cells=True)
    assert report.passed, report
    worst = {method: max(c.value for c in report.checks if c.method == method) for method in ("UFL", "pyadjoint")}
    model = module.Actuator(mesh := fo.load_mesh(path), 0)
    model.space = fd.VectorFunctionSpace(mesh, "CG", 2)
    model.temperatures = fd.FunctionSpace(mesh, "CG", 2)
    fitted = fo.evaluate(model, lambda x: -1 + 0 * x[0]).cost
    return f"J = {fitted:.4f}; the hand tensors match " + " and ".join(f"{k} to {v:.0e}" for k, v in worst.items())


JUDGES = {
    "drum": lambda path: eigenvalue_error(path, 1, 18.168415),
    "drum_second_tone": lambda path: eigenvalue_error(path, 2, 36.33683),
    "bulk_cell": lambda path: bulk(path, 2),
    "bulk_cell_3d": lambda path: bulk(path, 3),
    "auxetic_cell": poisson_ratios,
    "thermal_actuator": actuator_cost,
}


def check_the_judge() -> None:
    """Test `homogenized` on a cell with a known answer.

    A stack of separate plates that fill 0.3 of the cell has 0.3 times the stiffness of plane stress.
    """
    for mesh in (fd.UnitSquareMesh(2, 2), fd.UnitCubeMesh(2, 2, 2)):
        points = mesh.coordinates.dat.data_ro.copy()
        dim = mesh.geometric_dimension
        points[:, -1] *= 0.3
        C = homogenized(points, mesh.coordinates.cell_node_map().values, POISSON)
        exact = [0.3, 0] if dim == 2 else np.array([1, POISSON, 0]) * 0.3 / (1 - POISSON**2)
        assert np.allclose(C[0, :dim], exact, atol=1e-6), C
        assert dim == 2 or np.isclose(C[3, 3], 0.15 / (1 + POISSON)), C


def row(name: str) -> list[object]:
    folder = cases.RESULTS / "exact" / name
    if not (folder / "summary.json").exists():
        fo.optimize(example(name).problem(fd.COMM_WORLD), out=folder, overwrite=True, progress=False, save_every=1000)
    fo.export(folder, path := folder / "part.msh")
    history = cases.history(folder)
    summary = cases.summary(folder)
    ending = f"{len(history) - 1}, {summary['stopped'].partition(':')[0]}"
    return [f"`{name}`", f"{history[0]['cost']:.4g}", f"{summary['cost']:.5g}", ending, JUDGES[name](path)]


def gallery() -> None:
    figure = Figure(figsize=(10.5, 6), dpi=90, layout="constrained")
    for k, name in enumerate(("drum", "drum_second_tone", "thermal_actuator", *list(JUDGES)[2:5])):
        fo.load_design(cases.RESULTS / "exact" / name).plot(ax := figure.add_subplot(2, 3, k + 1))
        ax.set_title(name, fontsize=11)
    figure.savefig(cases.IMAGES / "exact-optima.png")


if __name__ == "__main__":
    check_the_judge()
    cases.print_table(["example", "first J", "J", "iterations", "judged"], map(row, sys.argv[1:] or JUDGES))
    if not sys.argv[1:]:
        gallery()
