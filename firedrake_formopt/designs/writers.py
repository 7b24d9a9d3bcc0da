"""A design in formats that other programs read."""

import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from xml.sax.saxutils import escape, quoteattr

import numpy as np

from ..errors import InputError, number
from ..geometry.arrays import MeshArrays
from ..geometry.cut import extruded_skin, facing_outwards, interface_name, outlines, solid_part
from ..geometry.simplices import unpinched
from ..meshes.fitting.labelled import FREE
from .atomic import SIGNATURE, replacing
from .curves import faces_of, write_dxf, write_step
from .deck import write_deck
from .design import Fitting
from .seams import Link, links_of, periodic_section
from .views import write_vtu

_STEP = (".step", ".stp")
FORMATS = (".stl", ".msh", ".inp", ".vtu", ".dxf", *_STEP, ".svg", ".png")
NO_THICKNESS = "a thickness applies only to the STL or STEP of a 2D design"
_STL_ERROR = 0.01  # of the volume


def suffix_of(path: Path, formats: tuple[str, ...]) -> str:
    if path.suffix.lower() not in formats:
        raise InputError(f"cannot tell a format from the name {path.name!r}; end it in one of {', '.join(formats)}")
    return path.suffix.lower()


@contextmanager
def writing(path: Path) -> Iterator[Path]:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as scratch:
            yield scratch
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def write_design(
    mesh: MeshArrays,
    phi: np.ndarray,
    marks: dict[str, Any],
    known: Fitting | None,
    fitted: Callable[[], Fitting],
    path: str | os.PathLike[str],
    thickness: float | None,
) -> None:
    """`fitted` makes the fitted mesh, unless it is `known`."""
    suffix, solution = suffix_of(Path(path), FORMATS), known.solution if known else None
    if thickness is not None:
        if suffix not in (".stl", *_STEP) or mesh.dim == 3:
            raise InputError(NO_THICKNESS)
        thickness = number("thickness", thickness, above=0)
    if suffix in (".svg", ".dxf", *_STEP) and mesh.dim == 3:
        raise InputError(f"we write a 2D outline as {suffix}, and this design is 3D; export .stl, .msh, .inp or .vtu")
    shape = known.shape if known else None
    if shape:
        mesh = shape.mesh
        phi = np.full(len(shape.points), -1.0)
    if phi.min() >= 0:
        raise InputError("the design has no material")
    if suffix == ".inp" and not solution:
        raise InputError(
            "a deck needs the material, supports and loads, which the run of a Structure or of a deck saves with its "
            "fitted figures, and this design has none. If that run was interrupted, let it end with --resume. "
            "The mesh alone is exported as .msh."
        )
    with writing(Path(path)) as scratch:
        if suffix == ".png":
            from .pictures import design_figure, sides_figure

            (design_figure(mesh, phi, marks) if mesh.dim == 2 else sides_figure(fitted().mesh, marks)).savefig(scratch)
        elif suffix == ".svg":
            _write_svg(solid_part(mesh, phi), scratch)
        elif suffix == ".stl":
            own = np.unique(solution.properties[:, 3]) if solution else np.zeros(0)
            default = own[0] if len(own) == 1 else np.ptp(mesh.points, axis=0).min() / 10
            _write_stl(fitted().mesh, scratch, thickness or default)
        elif suffix == ".msh":
            _write_msh(part := fitted().mesh, scratch, links_of(part, mesh.shifts()))
        elif suffix == ".vtu":
            write_vtu(fitted().mesh, solution, scratch)
        elif suffix == ".inp" and solution:
            write_deck(solution, scratch)
        else:
            part = fitted().mesh
            if shape:
                faces = faces_of(part, shape.material.labelled.of(FREE, 1), finished=True)
            else:
                faces = faces_of(part, part.facets.get(part.names[interface_name(mesh)[0]], part.cells[:0, :2]))
            write_dxf(faces, scratch) if suffix == ".dxf" else write_step(faces, scratch, thickness)


def _write_stl(part: MeshArrays, path: Path, thickness: float) -> None:
    """STL has single precision, which merges the corners of slivers, and far from the origin more than those."""
    part = part if part.dim == 2 else unpinched(part.points, part.cells)
    exact, triangles = extruded_skin(part, thickness) if part.dim == 2 else (part.points, part.skin())
    points, same = np.unique(exact.astype(np.float32), axis=0, return_inverse=True)
    merged = same.ravel()[triangles]
    kept = (merged != np.roll(merged, 1, axis=1)).all(axis=1)  # dropping what collapses keeps the surface closed
    corners = points[merged[kept]].astype(float)
    volume, rounded = (np.linalg.det(x - exact[0]).sum() for x in (exact[triangles], corners))
    if not abs(rounded - volume) <= _STL_ERROR * volume:
        raise InputError(
            f"the part lies too far from the origin for the single precision of STL, which would change its volume by "
            f"{abs(rounded / volume - 1):.0%}. Export .msh, or move the mesh nearer to the origin."
        )
    normals = _normals(corners)
    flat = ~normals.any(axis=1)  # rounded onto a line, and still needed to close the surface
    normals[flat] = _normals(exact[triangles[kept][flat]])
    normals[~normals.any(axis=1)] = (0, 0, 1)
    facets = np.zeros(len(corners), [("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attributes", "<u2")])
    facets["normal"], facets["corners"] = normals / np.linalg.norm(normals, axis=1, keepdims=True), corners
    path.write_bytes(SIGNATURE.encode().ljust(80) + len(facets).to_bytes(4, "little") + facets.tobytes())


def _normals(corners: np.ndarray) -> np.ndarray:
    return np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])


def _all_facets(part: MeshArrays) -> dict[int, np.ndarray]:
    """By tag, on the boundary and inside, for the tags that have any."""
    kinds = (part.facets, part.inner_facets)
    rows = {tag: np.concatenate([kind[tag] for kind in kinds if tag in kind]) for tag in {**kinds[0], **kinds[1]}}
    return {tag: facets for tag, facets in rows.items() if len(facets)}


def _write_svg(part: MeshArrays, path: Path) -> None:
    """One unit of the mesh is one unit of the drawing. Named boundaries are unpainted paths with a title."""
    flip = np.array([1, -1])
    low, size = (part.points * flip).min(axis=0), np.ptp(part.points, axis=0)

    def trace(points: np.ndarray) -> str:
        return "M" + " L".join(f"{x:.13g},{y:.13g}" for x, y in points * flip)

    lines = [
        '<?xml version="1.0" encoding="UTF-8"?>',
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="{low[0]:.13g} {low[1]:.13g} {size[0]:.9g} {size[1]:.9g}">',
        f'<path id="material" fill-rule="evenodd" d="{" ".join(trace(loop) + " Z" for loop in outlines(part))}"/>',
    ]
    for name, tag in part.names.items():
        if len(edges := _all_facets(part).get(tag, ())):
            text = "".join(c if c.isprintable() else " " for c in name)
            lines.append(
                f'<path data-name={quoteattr(text)} fill="none" d="{" ".join(map(trace, part.points[edges]))}">'
                f"<title>{escape(text)}</title></path>"
            )
    path.write_text("\n".join([*lines, "</svg>", ""]), encoding="utf-8")


def _write_msh(part: MeshArrays, path: Path, links: list[Link]) -> None:
    """Format 2.2, in which a facet may be listed under several tags. The cells keep their regions' tags."""
    skin = part.skin()
    facets = {tag: facing_outwards(rows, skin) for tag, rows in _all_facets(part).items()}
    region = np.full(len(part.cells), max(part.regions, default=0) + 1)
    for tag in sorted(part.regions, key=lambda tag: -len(part.regions[tag])):
        region[part.regions[tag]] = tag
    if shared := [tag for tag, cells in part.regions.items() if (region[cells] != tag).any()]:
        warnings.warn(
            f"a .msh gives each cell one tag, so the regions {shared} lose cells to smaller ones", stacklevel=4
        )
    # The format has no escapes, so a quote or a line break in a name would end it.
    names = [
        '{} {} "{}"'.format(dim, tag, "".join("'" if c == '"' else c if c.isprintable() else " " for c in name))
        for dim, named, tags in ((part.dim - 1, part.names, facets), (part.dim, part.region_names, np.unique(region)))
        for name, tag in named.items()
        if tag in tags
    ]
    side, cell = (1, 2) if part.dim == 2 else (2, 4)
    spare, seams = max(facets, default=0) + 1, [rows for link in links for rows in (link.sources, link.images)]
    blocks = [  # the type of element, its group, its entity, and the vertices
        *((side, tag, tag, rows) for tag, rows in facets.items()),
        *((side, 0, entity, rows) for entity, rows in enumerate(seams, spare)),
        *((cell, tag, tag, part.cells[region == tag]) for tag in np.unique(region)),
    ]
    with path.open("w", encoding="utf-8") as file:
        file.write(
            "\n".join(
                [
                    "$MeshFormat",
                    "2.2 0 8",
                    "$EndMeshFormat",
                    "$PhysicalNames",
                    str(len(names)),
                    *names,
                    "$EndPhysicalNames",
                    "$Nodes",
                    f"{len(part.points)}\n",
                ]
            )
        )
        points = np.pad(part.points, ((0, 0), (0, 3 - part.dim)))
        np.savetxt(file, np.column_stack([np.arange(1, len(points) + 1), points]), "%d %.17g %.17g %.17g")
        file.write(f"$EndNodes\n$Elements\n{sum(len(rows) for *_, rows in blocks)}\n")
        first = 1
        for kind, tag, entity, rows in blocks:
            head = np.tile([kind, 2, tag, entity], (len(rows), 1))
            np.savetxt(file, np.column_stack([first + np.arange(len(rows)), head, rows + 1]), "%d")
            first += len(rows)
        file.write("$EndElements\n" + periodic_section(links, spare))
