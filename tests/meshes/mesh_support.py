"""Writing mesh files with gmsh, and measuring what was read without compiling a form."""

import contextlib

import gmsh
import numpy as np

from firedrake_formopt.meshes.files import read_arrays

# A 3 x 1 strip of two surfaces that meet at x = 1, in curve 2.
STRIP = """\
Point(1) = {0, 0, 0, 0.5}; Point(2) = {1, 0, 0, 0.5}; Point(3) = {1, 1, 0, 0.5}; Point(4) = {0, 1, 0, 0.5};
Point(5) = {3, 0, 0, 0.5}; Point(6) = {3, 1, 0, 0.5};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Line(5) = {2, 5}; Line(6) = {5, 6}; Line(7) = {6, 3};
Curve Loop(1) = {1:4}; Plane Surface(1) = {1}; Curve Loop(2) = {5, 6, 7, -2}; Plane Surface(2) = {2};
"""
GROUPS = """\
Physical Curve("wall", 11) = {-4}; Physical Curve("top", 12) = {3, 7}; Physical Curve("seam", 13) = {2};
Physical Curve("frame", 14) = {1:4};
Physical Surface("left", 1) = {1}; Physical Surface("all", 2) = {1, 2};
"""
# What `measures` must find for STRIP with GROUPS. "skin" is the whole boundary. "ds" marks a group's exterior facets,
# "dS" its interior facets, and "dx" a group of cells.
MEASURES = {
    "volume": 3,
    "skin": 8,
    "ds wall": 1,
    "ds top": 3,
    "ds frame": 3,
    "dS seam": 1,
    "dS frame": 1,
    "dx left": 1,
    "dx all": 3,
}


@contextlib.contextmanager
def session():
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    try:
        yield
    finally:
        gmsh.finalize()


def written(path, text, encoding="utf-8"):
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(text.encode(encoding))
    return path


def saved(path, script=STRIP + GROUPS, partitions=0, **options):
    """Mesh the gmsh `script` with the `options` of gmsh's Mesh category, and write the mesh to `path`."""
    with session():
        gmsh.open(str(written(path.with_suffix(".geo"), script)))
        for name, value in options.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        gmsh.model.mesh.generate(3)
        if partitions:
            gmsh.model.mesh.partition(partitions)
        gmsh.write(str(path))
    return path


def size_of(points, simplices):
    """The total length, area or volume of the simplices, from their Gram determinants."""
    edges = points[simplices[:, 1:]] - points[simplices[:, :1]]
    return np.sqrt(np.linalg.det(edges @ edges.transpose(0, 2, 1))).sum() / (1, 1, 2, 6)[edges.shape[1]]


def measures(mesh, size=None):
    """The size of the domain, of its boundary and of each group, under its name or else its tag."""
    mesh = mesh if hasattr(mesh, "cells") else read_arrays(mesh, size)
    found = {"volume": size_of(mesh.points, mesh.cells), "skin": size_of(mesh.points, mesh.boundary_facets())}
    regions = {tag: mesh.cells[members] for tag, members in mesh.regions.items()}
    kinds = {"ds": (mesh.facets, mesh.names), "dS": (mesh.inner_facets, mesh.names), "dx": (regions, mesh.region_names)}
    for kind, (groups, names) in kinds.items():
        for tag, simplices in groups.items():
            for name in [name for name in names if names[name] == tag] or [tag]:
                found[f"{kind} {name}"] = size_of(mesh.points, simplices)
    return found
