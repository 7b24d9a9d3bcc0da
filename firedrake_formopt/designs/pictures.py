"""Figures of designs, states and failed derivative checks. They need no display, and leave pyplot's state alone.

A design is a mesh with a level set `phi` at its vertices, negative in the material. A body-fitted mesh is drawn with
φ = −1 everywhere. A plane design is drawn by matplotlib, and a solid is rendered to an image by `shading`.

`marks` is a dictionary. It has the boundary tags of the "supports" and "loads", the "points" of those that act at
points, and polygons as "outlines". A state is a `PlottedField`: a labelled scalar at the vertices, such as a stress,
which is `in_material` if it has no meaning in the void.
"""

import io
import math
import os
from collections.abc import Sequence
from typing import Any

import matplotlib.figure
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import LogNorm, Normalize, to_rgb

from ..geometry.arrays import MeshArrays
from ..geometry.cut import MaterialBoundary, cut
from ..geometry.simplices import normals
from ..levelset.fractions import interface
from ..physics.structure.solution import Solution, von_mises
from .atomic import SIGNATURE
from .records import Marks, PlottedField
from .shading import LitSurface, view_from

COLOURS = {"material": "#1c1f26", "copies": "#b4b9c2", "supports": "#d62728", "loads": "#1f77e4", "outlines": "#2ca02c"}
_VIEW = view_from(-55, 25)  # of a solid; its first two rows project points onto the picture


class Figure(matplotlib.figure.Figure):
    """A matplotlib figure that signs the PNG files it saves, and shows itself in a notebook."""

    def savefig(self, fname: Any, **options: Any) -> None:
        if isinstance(fname, str | os.PathLike) and os.fspath(fname).endswith(".png") and "format" not in options:
            options.setdefault("metadata", {"Software": SIGNATURE})
        super().savefig(fname, **options)

    def _repr_png_(self) -> bytes:
        """Render the figure for a notebook, which shows a plain figure only once pyplot has been used."""
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def plain_axes(points: np.ndarray, ax: Axes | None = None) -> Axes:
    """Return `ax` or new axes, with equal scales and no frame, fitted around these plane points."""
    if ax is None:
        width, height = np.ptp(points, axis=0)
        ax = Figure(figsize=(7, float(np.clip(7 * height / width, 1.5, 8))), dpi=130, layout="constrained").subplots()
    low = points.min(axis=0)
    high = points.max(axis=0)
    margin = 0.02 * (high - low).max()
    ax.set(aspect="equal", xlim=(low[0] - margin, high[0] + margin), ylim=(low[1] - margin, high[1] + margin))
    ax.set_axis_off()
    return ax


def _marked(mesh: MeshArrays, marks: Marks, kind: str) -> np.ndarray:
    """Return the facets of the `kind` "supports" or "loads"."""
    no_facets = np.empty((0, mesh.dim), int)
    return np.concatenate([no_facets, *(mesh.facets.get(tag, no_facets) for tag in marks.get(kind, ()))])


def design_figure(
    mesh: MeshArrays, phi: np.ndarray, marks: Marks, ax: Axes | None = None, extent: np.ndarray | None = None
) -> Figure:
    """Draw the material in black, its periodic copies in grey, supports in red, loads in blue, outlines in green.

    The picture shows all points of `extent`, by default those of the mesh.
    """
    extent = mesh.points if extent is None else extent
    if mesh.dim == 3:
        return _render(mesh, _Solid(MaterialBoundary(mesh, phi), marks), marks, plain_axes(extent @ _VIEW[:2].T, ax))
    shifts = mesh.shifts()
    low = extent.min(axis=0)
    high = extent.max(axis=0)
    is_periodic = np.ptp(shifts, axis=0) > 1e-6 * (high - low)  # along each axis
    around = np.where(is_periodic, 0.4 * (high - low), 0)
    ax = plain_axes(np.array([low - around, high + around]), ax)
    if phi.min() < 0:
        levels = [2 * phi.min(), 0]
        for shift in shifts:
            colours = [COLOURS["copies" if shift.any() else "material"]]
            ax.tricontourf(*(mesh.points + shift).T, mesh.cells, phi, levels, colors=colours, antialiased=True)
    ax.add_collection(LineCollection(mesh.points[mesh.boundary_facets()], colors="#9aa0a6", linewidths=0.6))
    for kind in ("supports", "loads"):
        edges = mesh.points[_marked(mesh, marks, kind)]
        ax.add_collection(LineCollection(edges, colors=COLOURS[kind], linewidths=3.5, capstyle="round"))
    for outline in marks.get("outlines", ()):
        ax.fill(*np.transpose(outline), fill=False, edgecolor=COLOURS["outlines"], linewidth=1.8)
    _mark_points(ax, marks, np.eye(2))
    return ax.figure


def _mark_points(ax: Axes, marks: Marks, view: np.ndarray) -> None:
    """Draw the point supports and point loads as dots. In 3D they show through the part."""
    for kind in ("supports", "loads"):
        x = np.reshape(marks.get("points", {}).get(kind, ()), (-1, view.shape[1]))
        if len(x):
            ax.scatter(*(view @ x.T), s=max(6, 60 / len(x) ** 0.5), color=COLOURS[kind], linewidths=0, zorder=3)


def _render(mesh: MeshArrays, solid: "_Solid", marks: Marks, ax: Axes) -> Figure:
    """Draw a 3D design. Supports on the far side show as a wall behind the part."""
    if len(solid.boundary.facets):
        wall = mesh.points[_marked(mesh, marks, "supports")] @ _VIEW[:2].T
        ax.add_collection(PolyCollection(wall, facecolors="#f0b0b0", edgecolors="face", linewidths=0.3, zorder=-1))
        solid.paint(ax)
    _mark_points(ax, marks, _VIEW[:2])
    return ax.figure


def sides_figure(part: MeshArrays, marks: Marks) -> Figure:
    """Draw a solid from above its front, and smaller from below its back, from the side and from the top."""
    views = {
        "": _VIEW,
        "from behind and below": view_from(135, -25),
        "along y": view_from(-90, 0),
        "along z": view_from(-90, 90),
    }
    figure = Figure(figsize=(10, 6), dpi=130, layout="constrained")
    boundary = MaterialBoundary(part, np.full(len(part.points), -1.0))
    grid = figure.add_gridspec(3, 2, width_ratios=(5, 2))
    for place, (title, view) in zip([grid[:, 0], *(grid[k, 1] for k in range(3))], views.items(), strict=True):
        ax = plain_axes(part.points @ view[:2].T, figure.add_subplot(place))
        ax.set_title(title, fontsize=9, color="#5f6368")
        _Solid(boundary, marks, view, pixels=420 if title else 950).paint(ax)
    return figure


class _Solid:
    """A material's boundary as it is seen along one view. It can be painted several times."""

    def __init__(self, boundary: MaterialBoundary, marks: Marks, view: np.ndarray = _VIEW, pixels: int = 800) -> None:
        self.boundary = boundary
        # For each facet: 0 on the design space's boundary, 1 on the interface, 2 on a support, 3 under a load.
        self._patches = boundary.lies_on_interface().astype(int)
        for k, kind in enumerate(("supports", "loads"), 2):
            self._patches[boundary.lies_on_tags(marks.get(kind, ()))] = k
        self._lit = None
        if len(boundary.facets):
            self._lit = LitSurface(boundary.points, boundary.facets, self._patches, view, pixels)

    def paint(self, ax: Axes) -> None:
        """Paint the surface in grey, with the colours of the supports and loads."""
        palette = np.array([to_rgb(colour) for colour in ("#c9d1dc", "#c9d1dc", COLOURS["supports"], COLOURS["loads"])])
        self._show(ax, np.broadcast_to(palette[self._patches, None], (len(self._patches), 3, 3)), shade=1)

    def paint_values(self, ax: Axes, values: np.ndarray, scale: ScalarMappable) -> None:
        """Paint the surface by values at the mesh's vertices, in the colours of `scale`."""
        colours = scale.to_rgba(self.boundary.at_points(values[:, None])[:, 0])[:, :3].astype(np.float32)
        self._show(ax, colours[self.boundary.facets], shade=0.5)

    def _show(self, ax: Axes, colours: np.ndarray, shade: float) -> None:
        if self._lit:
            limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
            ax.imshow(self._lit.image(colours, shade), extent=self._lit.extent, origin="lower")
            ax.set(**limits)


def result_figure(
    mesh: MeshArrays,
    phi: np.ndarray,
    marks: Marks,
    states: Sequence[PlottedField],
    boundary: MaterialBoundary | None = None,
) -> Figure:
    """Draw the design, and under or beside it a panel for each state. A solid's `boundary` need not be given."""
    if not states:
        return design_figure(mesh, phi, marks)
    flat = mesh.points if mesh.dim == 2 else mesh.points @ _VIEW[:2].T
    ratio = np.divide(*np.ptp(flat, axis=0)[::-1])  # a panel's height over its width
    panels = 1 + len(states)
    if ratio * panels < 1.5:
        columns = 1
    elif ratio > 1.5 or panels == 3:
        columns = panels
    else:
        columns = 2
    rows = math.ceil(panels / columns)
    width = 7 if columns == 1 else min(5.0, 7 / ratio)
    size = (columns * max(width, 3.2), rows * (max(width * ratio, 0.5) + 0.75))
    figure = Figure(figsize=size, dpi=130, layout="constrained")
    solid = _Solid(boundary or MaterialBoundary(mesh, phi), marks) if mesh.dim == 3 else None
    if solid:
        _render(mesh, solid, marks, plain_axes(flat, figure.add_subplot(rows, columns, 1)))
    else:
        design_figure(mesh, phi, marks, figure.add_subplot(rows, columns, 1))
    for k, state in enumerate(states):
        _state_panel(plain_axes(flat, figure.add_subplot(rows, columns, k + 2)), mesh, phi, state, solid)
    for ax in figure.axes:
        if not ax.axison:  # not the colour bars
            ax.set_anchor("S")
    return figure


def fitted_figure(solution: Solution, marks: Marks, peak: float | None) -> Figure:
    """Draw a part on its fitted mesh, with the stress of the worst load case at each vertex, and the first modes.

    `peak` is the peak stress to state in the label. By default it is the largest of the values that are drawn.
    """
    size = len(solution.mesh.points)
    states = []
    if solution.cases:
        highest = np.max([von_mises(solution.stress(step)) for step in solution.cases], axis=0)
        states.append(
            PlottedField("von Mises stress on the fitted mesh, averaged at nodes", highest[:size], True, peak)
        )
    modes = solution.modes()
    for name in [name for name in modes if name == "mode 1" or name.startswith("buckling")][:2]:
        states.append(PlottedField(f"{name}, magnitude", np.linalg.norm(modes[name][:size], axis=1), True))
    return result_figure(solution.mesh, np.full(size, -1.0), marks, states)


def _state_panel(ax: Axes, mesh: MeshArrays, phi: np.ndarray, state: PlottedField, solid: _Solid | None) -> None:
    """Draw one state with its colour bar.

    In 3D it is shown on the material's surface, or if it also has a meaning in the void, on the domain with its nearer
    half cut away.
    """
    values = state.values
    label = state.label
    low = values.min()
    peak = values.max()
    high = peak
    if state.in_material:  # a stress is singular at supports and corners, where it would take up the whole scale
        low = 0
        high = np.quantile(values[phi < 0], 0.99)
        label += f"; peak {state.peak or peak:.4g}"
    top = high if high > low else low + (abs(low) or 1)  # a constant state needs a range too
    scale = ScalarMappable(Normalize(low, top, clip=True), "viridis")
    if not solid:
        _map_state(ax, mesh, phi, state, scale)
    elif state.in_material:
        solid.paint_values(ax, values, scale)
    else:
        middle = mesh.points[:, 1].min() + np.ptp(mesh.points[:, 1]) / 2
        label += f"; cut open at y = {middle:.3g}"
        half = MaterialBoundary(mesh, middle - mesh.points[:, 1])
        _Solid(half, {}).paint_values(ax, values, scale)
        levels = half.at_points(phi[:, None])[:, 0]
        visible = half.facets[normals(half.points, half.facets) @ _VIEW[2] > 0]
        _draw_interface(ax, interface(levels[visible], half.points[visible])[0] @ _VIEW[:2].T)
    extend = "max" if peak > high else "neither"
    bar = ax.figure.colorbar(scale, ax=ax, location="bottom", extend=extend, shrink=0.8, aspect=35, pad=0.02)
    bar.set_label(label, fontsize=9, parse_math=False)
    bar.ax.tick_params(labelsize=8)
    bar.formatter.set_powerlimits((-2, 4))


def _map_state(ax: Axes, mesh: MeshArrays, phi: np.ndarray, state: PlottedField, scale: ScalarMappable) -> None:
    """Draw a 2D state in bands of its value. Blending the vertices' colours would give ones that the bar lacks."""
    shown, values = cut(mesh, phi, state.values[:, None]) if state.in_material else (mesh, state.values[:, None])
    levels = np.linspace(-1e-9, 1 + 1e-9, 65)
    ax.tricontourf(*shown.points.T, shown.cells, np.asarray(scale.norm(values[:, 0])), levels=levels, cmap=scale.cmap)
    ax.add_collection(LineCollection(mesh.points[mesh.boundary_facets()], colors="#9aa0a6", linewidths=0.6))
    if not state.in_material:
        _draw_interface(ax, interface(phi[mesh.cells], mesh.points[mesh.cells])[0])


def _draw_interface(ax: Axes, segments: np.ndarray) -> None:
    ax.add_collection(LineCollection(segments, colors="w", linewidths=0.8))


def mismatch_figure(mesh: MeshArrays, phi: np.ndarray, mismatches: dict[str, np.ndarray]) -> Figure:
    """Draw where a model's derivative differs from the automatic one, in a panel for each functional.

    `mismatches` has the relative difference at each vertex. In 3D the vertices are drawn with the worst on top.
    """
    figure = Figure(figsize=(5.5 * len(mismatches), 4), dpi=130, layout="constrained")
    flat = mesh.points if mesh.dim == 2 else mesh.points @ _VIEW[:2].T
    top = max(1e-4, *(values.max() for values in mismatches.values()))
    style = {"norm": LogNorm(top / 1e3, top, clip=True), "cmap": "OrRd"}
    panels = figure.subplots(1, len(mismatches), squeeze=False)[0]
    for ax, (name, values) in zip(panels, mismatches.items(), strict=True):
        plain_axes(flat, ax).set_title(name)
        values = values.clip(top / 1e3)
        if mesh.dim == 2:
            image = ax.tripcolor(*flat.T, mesh.cells, values, shading="gouraud", **style)
            if phi.max() > 0:
                ax.tricontour(*flat.T, mesh.cells, phi, levels=[0], colors="k", linewidths=0.7)
        else:
            image = ax.scatter(*flat[np.argsort(values)].T, c=np.sort(values), s=14, **style)
    figure.colorbar(image, ax=figure.axes, shrink=0.7, label="difference from the automatic derivative, relative")
    return figure
