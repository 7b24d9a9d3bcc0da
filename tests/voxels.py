"""Measure a design's geometry on voxels, with none of the library's code: VTK samples, and SciPy measures.

A `design` has the `points` [vertex, axis] and `cells` [cell, corner] of a simplex mesh, which is the domain, and the
level set `phi` at the vertices. The material is where φ < 0. `size` is the edge of a voxel.
"""

from types import SimpleNamespace

import meshio
import numpy as np
from scipy import ndimage
from vtkmodules.util.numpy_support import numpy_to_vtk, numpy_to_vtkIdTypeArray, vtk_to_numpy
from vtkmodules.vtkCommonCore import vtkPoints
from vtkmodules.vtkCommonDataModel import vtkCellArray, vtkPolyData, vtkUnstructuredGrid
from vtkmodules.vtkFiltersCore import vtkProbeFilter


def _points(x):
    points = vtkPoints()
    points.SetData(numpy_to_vtk(np.pad(x, [(0, 0), (0, 3 - x.shape[1])]), deep=True))
    return points


def sampled(design, x):
    """Whether each point, with its coordinates last, is in the material, and whether it is in the domain."""
    grid = vtkUnstructuredGrid()
    cells = vtkCellArray()
    where = vtkPolyData()
    probe = vtkProbeFilter()
    cells.SetData(design.cells.shape[1], numpy_to_vtkIdTypeArray(design.cells.astype(np.int64).ravel(), deep=True))
    grid.SetPoints(_points(design.points))
    grid.SetCells(5 if x.shape[-1] == 2 else 10, cells)  # VTK_TRIANGLE or VTK_TETRA
    grid.GetPointData().SetScalars(numpy_to_vtk(design.phi, deep=True))
    grid.GetPointData().GetScalars().SetName("phi")
    where.SetPoints(_points(x.reshape(-1, x.shape[-1])))
    probe.SetSourceData(grid)
    probe.SetInputData(where)
    probe.SetComputeTolerance(False)
    probe.SetTolerance(1e-12)
    probe.Update()
    phi, valid = (
        vtk_to_numpy(probe.GetOutput().GetPointData().GetArray(name)) for name in ("phi", "vtkValidPointMask")
    )
    return ((phi < 0) & (valid > 0)).reshape(x.shape[:-1]), (valid > 0).reshape(x.shape[:-1])


def centres(design, size, direction=None, height=None, lowest=None):
    """The centres [i, j, (k,) axis] of a grid of voxels that covers the domain.

    The grid's last index runs along `direction`, from the coordinate `lowest`, in steps of `height`.
    """
    frame = np.eye(design.points.shape[1])
    if direction is not None:
        # An orthonormal basis whose last row is along `direction`.
        frame = np.linalg.svd([direction])[2][::-1]
        frame[-1] *= np.sign(frame[-1] @ direction)
    x = design.points @ frame.T
    axes = [np.arange(low + size / 2, high, size) for low, high in zip(x.min(axis=0), x.max(axis=0), strict=True)]
    height = height or size
    axes[-1] = np.arange((x[:, -1].min() if lowest is None else lowest) + height / 2, x[:, -1].max(), height)
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1) @ frame


def lost_by_opening(design, diameter, size, may_leave_domain=False):
    """The share of the material that a morphological opening removes: what no ball of `diameter` within it covers.

    With `may_leave_domain`, balls may reach out of the domain.
    """
    solid, domain = sampled(design, centres(design, size))
    width = int(diameter / size) + 1
    room = np.pad(solid | ~domain & may_leave_domain, width, constant_values=may_leave_domain)
    room = np.pad(room, 1)
    # Distances go from centre to centre, and the surface lies between two centres.
    cores = ndimage.distance_transform_edt(room) * size >= diameter / 2
    covered = ndimage.distance_transform_edt(~cores) * size <= diameter / 2 if cores.any() else cores
    return 1 - (covered[(slice(width + 1, -width - 1),) * solid.ndim] & solid).sum() / solid.sum()


def holes(design, size):
    """In 2D, the number of connected components of the void that do not reach the boundary."""
    solid, _ = sampled(design, centres(design, size))
    return ndimage.label(np.pad(~solid, 1, constant_values=True), np.ones((3, 3)))[1] - 1


def asymmetry(design, normal, through, size):
    """The symmetric difference between the material and its mirror image in a plane, over the material's volume."""
    x = centres(design, size)
    normal = np.divide(normal, np.linalg.norm(normal))
    solid = sampled(design, x)[0]
    image = sampled(design, x - 2 * ((x - through) @ normal)[..., None] * normal)[0]
    return (solid != image).sum() / solid.sum()


def undercuts(design, direction, size):
    """The volume of the void that has material beyond it along `direction`, over the material's volume."""
    solid, domain = sampled(design, centres(design, size, direction))
    return (np.logical_or.accumulate(solid[..., ::-1], axis=-1)[..., ::-1] & domain & ~solid).sum() / solid.sum()


def unevenness(design, direction, size):
    """What must be flipped to give each line along `direction` one phase, over the material's volume."""
    solid, domain = sampled(design, centres(design, size, direction))
    return np.minimum(solid.sum(axis=-1), (domain & ~solid).sum(axis=-1)).sum() / solid.sum()


def exported(design, path):
    """Export the design to the .msh file `path`, and read that back as a design whose whole mesh is material."""
    design.export(path)
    mesh = meshio.read(path, "gmsh")
    dim = design.points.shape[1]
    cells = np.concatenate([block.data for block in mesh.cells if block.type == ("triangle", "tetra")[dim - 2]])
    return SimpleNamespace(points=mesh.points[:, :dim], cells=cells, phi=-np.ones(len(mesh.points)))


def unprintable(design, direction, angle, size, plate=None):
    """The share of the material that is lost if each layer keeps only what lies near enough to the layer below.

    In 2D that reach is one pixel. In 3D it is three voxels, so that the neighbourhood is round. The layers are stacked
    along `direction`, from the build plate at the coordinate `plate`. Their height makes the reach correspond to an
    underside that rises by `angle` degrees.
    """
    reach = 1 if len(direction) == 2 else 3
    solid = sampled(design, centres(design, size, direction, reach * size * np.tan(np.radians(angle)), plate))[0]
    printed = solid.copy()
    for k in range(1, solid.shape[-1]):
        below = printed[..., k - 1]
        printed[..., k] &= below.any() and ndimage.distance_transform_edt(~below) <= reach
    return 1 - printed.sum() / solid.sum()


def trapped(design, direction, size, space=None):
    """The void that has material on both sides along `direction`, over the material's volume.

    A mould of two halves cannot form it. If another design is given as `space`, only the void in its domain counts.
    """
    x = centres(design, size, direction)
    solid = sampled(design, x)[0]
    between = np.logical_or.accumulate(solid, axis=-1) & np.logical_or.accumulate(solid[..., ::-1], axis=-1)[..., ::-1]
    if space:
        between &= sampled(space, x)[1]
    return (between & ~solid).sum() / solid.sum()


def turned_difference(design, count, centre, size):
    """The symmetric difference between the material and its rotation by 2π/`count` about z, over its volume."""
    x = centres(design, size)
    turned = x.copy()
    plane = ((x[..., 0] - centre[0]) + 1j * (x[..., 1] - centre[1])) * np.exp(2j * np.pi / count)
    turned[..., 0] = centre[0] + plane.real
    turned[..., 1] = centre[1] + plane.imag
    solid = sampled(design, x)[0]
    return (solid != sampled(design, turned)[0]).sum() / solid.sum()


def undrafted(design, direction, draft, exempt):
    """The share of an `exported` design's surface whose angle to `direction` is less than `draft` degrees.

    Facets are left out if `exempt(x)` holds at all their corners. It is measured on the facets themselves, whose slopes
    no voxels could tell as exactly.
    """
    corners = design.cells.shape[1]
    sides = np.sort(np.concatenate([np.delete(design.cells, k, axis=1) for k in range(corners)]), axis=1)
    facets, counts = np.unique(sides, axis=0, return_counts=True)
    x = design.points[facets[counts == 1]]
    x = x[~exempt(x.transpose(2, 0, 1)).all(axis=1)]
    edges = x[:, 1:] - x[:, :1]
    normals = np.cross(edges[:, 0], edges[:, 1]) if corners == 4 else edges[:, 0, ::-1] * [1, -1]
    areas = np.linalg.norm(normals, axis=1)
    sines = np.abs(normals @ direction) / areas / np.linalg.norm(direction)
    return areas[sines < np.sin(np.radians(draft))].sum() / areas.sum()
