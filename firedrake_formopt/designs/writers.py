"""The export of a design: checks of the request, and the choice of a writer by the file's suffix.

`Design.export` calls `write_design`. A design is a level set φ, negative in the material, on the mesh of the design
`space`. Most formats are written from its body-fitted mesh, a `Fitting`. Every file is written atomically.

A `Fitting` may also have the structural `solution` on that mesh, and a `shape` if the design was optimized further on a
moving mesh. That shape is then exported in place of φ. `marks` has the supports and loads that a picture shows, and a
flat part's "thickness". A deck is an input file (.inp) for CalculiX.
"""

import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from ..errors import InputError, number
from ..geometry.arrays import MeshArrays
from ..geometry.cut import interface_name, solid_part
from ..geometry.source import Source
from ..meshes.fitting.labelled import FREE
from ..physics.structure.places import vector_text
from .atomic import SIGNATURE, replacing
from .curves import Face, faces_of, write_dxf
from .deck import write_deck
from .msh import write_msh
from .records import Fitting, Marks
from .step import write_step
from .stl import write_stl
from .svg import write_svg
from .views import write_vtu

_STEP = (".step", ".stp")
_FLAT = (".svg", ".dxf")
FORMATS = (".stl", ".msh", ".inp", ".vtu", ".dxf", *_STEP, ".svg", ".png")
NO_THICKNESS = "a thickness applies only to the STL or STEP of a 2D design"


def suffix_of(path: Path, formats: tuple[str, ...]) -> str:
    """Return the path's suffix in lower case, which must be one of the `formats`."""
    if path.suffix.lower() not in formats:
        raise InputError(f"cannot tell a format from the name {path.name!r}; end it in one of {', '.join(formats)}")
    return path.suffix.lower()


@contextmanager
def writing(path: Path) -> Iterator[Path]:
    """Yield a scratch path that replaces `path` in the end. Makes the folder, and raises InputError for an OSError."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(path) as scratch:
            yield scratch
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def write_design(
    space: MeshArrays,
    phi: np.ndarray,
    marks: Marks,
    known: Fitting | None,
    fitted: Callable[[], Fitting],
    path: str | os.PathLike[str],
    thickness: float | None,
) -> None:
    """Write a design in the format that the suffix of `path` names.

    `known` is its fitted mesh if it already has one, and `fitted` returns that or makes one. `thickness` extrudes a 2D
    design's STL or STEP.
    """
    path = Path(path)
    suffix = suffix_of(path, FORMATS)
    if thickness is not None:
        if suffix not in (".stl", *_STEP) or space.dim == 3:
            raise InputError(NO_THICKNESS)
        thickness = number("thickness", thickness, above=0)
    if suffix in (*_FLAT, *_STEP) and space.dim == 3:
        raise InputError(f"we write a 2D outline as {suffix}, and this design is 3D; export .stl, .msh, .inp or .vtu")
    _refuse_overwriting_inputs(path, space.source)
    solution = known.solution if known else None
    mesh = space
    if known and known.shape:
        mesh = known.shape.mesh
        phi = np.full(len(mesh.points), -1.0)
    if phi.min() >= 0:
        raise InputError("the design has no material")
    if suffix == ".inp" and not solution:
        raise InputError(
            "a deck needs the material, supports and loads, which the run of a Structure or of a deck saves with its "
            "fitted figures, and this design has none. If that run was interrupted, let it end with --resume. "
            "The mesh alone is exported as .msh."
        )
    if suffix in (*_FLAT, ".inp"):
        _report_own_axes(space.source, suffix)
    with writing(path) as scratch:
        if suffix == ".png":
            from .pictures import design_figure, sides_figure

            figure = design_figure(mesh, phi, marks) if mesh.dim == 2 else sides_figure(fitted().mesh, marks)
            figure.savefig(scratch)
        elif suffix == ".svg":
            write_svg(solid_part(mesh, phi), space, scratch)
        elif suffix == ".stl":
            fitting = fitted()
            thicknesses = _thickness_of(fitting, space, thickness or marks.get("thickness"))
            write_stl(fitting.mesh, space, scratch, thicknesses)
        elif suffix == ".msh":
            write_msh(fitted().mesh, space, scratch)
        elif suffix == ".vtu":
            write_vtu(fitted().mesh, space, solution, scratch)
        elif suffix == ".inp" and solution:
            write_deck(solution, space, scratch)
        elif suffix == ".dxf":
            write_dxf(_outline(fitted(), space), scratch)
        else:
            write_step(_outline(fitted(), space), scratch, thickness, space.source.plane)


def _refuse_overwriting_inputs(path: Path, source: Source) -> None:
    """Refuse to write over a file from which the design was made.

    A run of release 0.2.0 or earlier does not say what it was made from, so any deck but ours could be that.
    """
    try:
        if source.has_file(path):
            raise InputError(f"{path} is what this design was made from, and would be lost. Choose another name.")
        if source.is_unknown and path.suffix.lower() == ".inp" and path.is_file():
            content = path.read_bytes()
            if content and SIGNATURE.encode() not in content[:100]:
                raise InputError(f"{path} may be the deck that this design was made from. Choose another name.")
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None


def _report_own_axes(source: Source, suffix: str) -> None:
    """Warn that a 2D format has the coordinates of the part's own plane, if those are not the given ones."""
    plane = source.plane
    if plane and not plane.is_plain:
        first, second = map(vector_text, plane.axes)
        warnings.warn(
            f"the {suffix} has the coordinates of the part's own plane: its point (x, y) lies at "
            f"{vector_text(plane.origin)} + x {first} + y {second}. An .stl, .step, .msh or .vtu has the given ones.",
            stacklevel=4,
        )


def _thickness_of(fitting: Fitting, space: MeshArrays, given: float | list[float] | None) -> np.ndarray:
    """Return the thickness of each fitted cell. `given` is one number, or one for each cell of the design space.

    With nothing to go by, it is a tenth of the design space's smaller extent.
    """
    part = fitting.mesh
    if isinstance(given, float):
        return np.full(len(part.cells), given)
    if fitting.solution:
        return fitting.solution.properties[:, 3]
    if given and len(given) == len(space.cells):
        centres = part.points[part.cells].mean(axis=1)
        return np.array(given)[space.locate(centres)[0]]
    if given:
        return np.full(len(part.cells), np.mean(given))
    return np.full(len(part.cells), np.ptp(space.points, axis=0).min() / 10)


def _outline(fitting: Fitting, space: MeshArrays) -> list[Face]:
    """Return the outline of a flat fitted mesh as curves. `faces_of` is told which edges the optimization made."""
    part = fitting.mesh
    if fitting.shape:
        return faces_of(part, space, fitting.shape.material.labelled.of(FREE, 1), finished=True)
    interface_tag = part.names[interface_name(space)[0]]
    no_edges = part.cells[:0, :2]
    return faces_of(part, space, part.facets.get(interface_tag, no_edges))
