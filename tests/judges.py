"""Exported files, measured by other programs and by formulas that share nothing with the library."""

import itertools
import re
import subprocess

import ezdxf
import ezdxf.path
import meshio
import numpy as np
from vtkmodules.util.numpy_support import numpy_to_vtk, numpy_to_vtkIdTypeArray
from vtkmodules.vtkCommonCore import vtkPoints
from vtkmodules.vtkCommonDataModel import vtkCellArray, vtkUnstructuredGrid
from vtkmodules.vtkFiltersGeneral import vtkClipDataSet
from vtkmodules.vtkFiltersParallel import vtkIntegrateAttributes


def corners_in(path):
    """The coordinates [cell, corner, axis] of the triangles or tetrahedra in a gmsh file."""
    read = meshio.read(path, "gmsh")
    kind, dim = ("tetra", 3) if "tetra" in read.cells_dict else ("triangle", 2)
    return read.points[read.cells_dict[kind], :dim]


def volumes(corners):
    """The signed volume of each simplex in `corners` [cell, corner, axis]."""
    return np.linalg.det(corners[:, 1:] - corners[:, :1]) / (2 if corners.shape[2] == 2 else 6)


def least_angles(corners):
    """Each triangle's smallest angle in degrees, by the law of cosines."""
    a, b, c = np.sort(np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2), axis=1).T
    return np.degrees(np.arccos((b**2 + c**2 - a**2) / (2 * b * c)))


def radius_ratios(corners):
    """The quality 3r/R of each tetrahedron, with the inradius r and the circumradius R. It is 1 for a regular one."""
    edges = corners[:, 1:] - corners[:, :1]
    outer = np.linalg.norm(np.linalg.solve(2 * edges, (edges**2).sum(axis=2)[..., None]), axis=(1, 2))
    sides = (np.cross(b - a, c - a) for a, b, c in itertools.combinations(corners.transpose(1, 0, 2), 3))
    return 18 * volumes(corners) / sum(np.linalg.norm(side, axis=1) for side in sides) / outer


def is_good(corners):
    return (
        least_angles(corners).min() >= 15 if corners.shape[2] == 2 else (radius_ratios(corners) > 0.1).mean() >= 0.999
    )


def material(design):
    """The volume of {φ < 0}, as VTK clips it. `design` has a mesh's `points` and `cells`, and `phi` at the points."""
    dim = design.points.shape[1]
    grid = vtkUnstructuredGrid()
    points = vtkPoints()
    cells = vtkCellArray()
    points.SetData(numpy_to_vtk(np.pad(design.points, ((0, 0), (0, 3 - dim))), deep=True))
    # Swapping two corners gives an inverted cell a positive volume.
    rows = np.where(
        volumes(design.points[design.cells])[:, None] > 0, design.cells, design.cells[:, [1, 0, 2, 3][: dim + 1]]
    )
    cells.SetData(dim + 1, numpy_to_vtkIdTypeArray(rows.astype(np.int64).ravel(), deep=True))
    grid.SetPoints(points)
    grid.SetCells(5 if dim == 2 else 10, cells)  # VTK_TRIANGLE or VTK_TETRA
    grid.GetPointData().SetScalars(numpy_to_vtk(-design.phi, deep=True))
    clip = vtkClipDataSet()
    integral = vtkIntegrateAttributes()
    clip.SetInputData(grid)
    clip.SetMergeTolerance(1e-4)
    integral.SetInputConnection(clip.GetOutputPort())
    integral.Update()
    return integral.GetOutput().GetCellData().GetArray("Area" if dim == 2 else "Volume").GetValue(0)


def calculix(deck):
    """Run CalculiX on a deck as it is, and return three arrays.

    They are the work f·u of the nodal forces in each static step, twice the strain energy in each, and the natural
    frequencies.
    """
    done = subprocess.run(["ccx", deck.stem], cwd=deck.parent, capture_output=True, text=True, timeout=3000)
    said = re.sub(r"\*WARNING.*\s+were assigned to material MASS", "", done.stdout)  # as it does of every *MASS
    assert not done.returncode and not re.search(r"\*(ERROR|WARNING)", said), said[-2000:]
    before_buckling = deck.with_suffix(".dat").read_text().partition("B U C K L I N G")[0]
    static, _, modal = before_buckling.partition("E I G E N V A L U E   O U T P U T")
    steps = re.findall(r"(\*CLOAD.*\n)((?:\d.*\n)*)", deck.read_text().partition("*BUCKLE")[0])
    printed = re.findall(r"(?s)(.*?)total internal energy.*?\n\s+(\S+)", static)
    works = []
    for (_, loads), (moved, _) in zip(steps, printed, strict=True):
        u = {row[0]: row[1:] for row in map(str.split, moved.splitlines()) if len(row) == 4}
        forces = (line.split(",") for line in loads.splitlines())
        works.append(sum(float(force) * float(u[node][int(axis) - 1]) for node, axis, force in forces))
    rows = [row for row in map(str.split, modal.partition("P A R T")[0].splitlines()) if len(row) == 5]
    frequencies = [float(row[3]) for row in rows if row[0].isdigit()]
    return np.array(works), np.array([2 * float(energy) for _, energy in printed]), np.array(frequencies)


def calculix_buckling(deck):
    """After `calculix`: the lowest positive factor of each buckling step."""
    tables = deck.with_suffix(".dat").read_text().split("B U C K L I N G   F A C T O R   O U T P U T")[1:]
    factors = [[float(factor) for factor in re.findall(r"(?m)^ +\d+ +(\S+E\S+) *$", table)] for table in tables]
    return [min(factor for factor in own if factor > 0) for own in factors]


def dxf_loops(path, gap=1e-7):
    """The curves of a DXF file as closed polygons. They must meet end to end, within `gap` times the drawing's size."""
    drawing = ezdxf.readfile(path)
    loops = []
    assert not drawing.audit().has_errors
    lines = [np.array(list(ezdxf.path.make_path(each).flattening(1, 16)))[:, :2] for each in drawing.modelspace()]
    gap *= np.ptp(np.concatenate(lines))
    while lines:
        loop = lines.pop(0)
        while np.abs(loop[-1] - loop[0]).max() > gap:
            ends = np.array([np.abs(line[[0, -1]] - loop[-1]).max(axis=1) for line in lines])
            k, backwards = np.unravel_index(ends.argmin(), ends.shape)
            assert ends.min() <= gap
            loop = np.concatenate([loop, lines.pop(k)[:: -1 if backwards else 1]])
        loops.append(loop)
    return loops


def enclosed(loops):
    """The area within closed polygons by the even-odd rule: a loop inside an odd number of others is a hole."""
    from matplotlib.path import Path

    areas = [abs(x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2 for x, y in ((loop - loop[0]).T for loop in loops)]
    depths = [sum(Path(other).contains_point(loop[0]) for other in loops if other is not loop) for loop in loops]
    return sum(area * (-1) ** depth for area, depth in zip(areas, depths, strict=True))


def step_contents(path):
    """The area or volume that OpenCASCADE finds, and the kind of each curve."""
    import gmsh

    gmsh.initialize([], readConfigFiles=False, interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.open(str(path))
        amount = sum(gmsh.model.occ.getMass(*each) for each in gmsh.model.getEntities(gmsh.model.getDimension()))
        assert all(len(gmsh.model.getAdjacencies(*each)[0]) for k in (0, 1) for each in gmsh.model.getEntities(k))
        return amount, [gmsh.model.getType(*each) for each in gmsh.model.getEntities(1)]
    finally:
        gmsh.finalize()


def calculix_stresses(deck):
    """After `calculix`: the nodes' coordinates [node, axis], and the von Mises stresses [static step, node]."""
    nodes = {}
    steps = []
    block = None
    is_mode = False
    # In a .frd file, "2C" opens the block of nodes and "100C" a block of results, which "-4" names. "-1" starts the
    # line of a node, in fixed columns, and "-3" ends a block.
    for line in deck.with_suffix(".frd").read_text().splitlines():
        if line.startswith("    2C"):
            block = nodes
        elif line.startswith("  100C"):
            is_mode = "MODAL" in line
        elif line.startswith(" -4") and line.split()[1] == "STRESS" and not is_mode:
            steps.append(block := {})
        elif line.startswith(" -3"):
            block = None
        elif line.startswith(" -1") and block is not None:
            block[int(line[3:13])] = [float(line[start : start + 12]) for start in range(13, len(line.rstrip()), 12)]
    xx, yy, zz, xy, yz, zx = np.array([list(step.values()) for step in steps]).transpose(2, 0, 1)
    normal = (xx - yy) ** 2 + (yy - zz) ** 2 + (zz - xx) ** 2
    return np.array([nodes[number] for number in steps[0]]), np.sqrt(normal / 2 + 3 * (xy**2 + yz**2 + zx**2))
