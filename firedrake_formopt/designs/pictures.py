"""Figures. They need no display, and leave pyplot's state alone."""

import io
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
from .records import Marks, Shown
from .shading import LitSurface, view_from

COLOURS = {"material": "#1c1f26", "copies": "#b4b9c2", "supports": "#d62728", "loads": "#1f77e4", "outlines": "#2ca02c"}
_VIEW = view_from(-55, 25)


class Figure(matplotlib.figure.Figure):
    def savefig(self, fname: Any, **options: Any) -> None:
        if isinstance(fname, str | os.PathLike) and os.fspath(fname).endswith(".png") and "format" not in options:
            options.setdefault("metadata", {"Software": SIGNATURE})
        super().savefig(fname, **options)

    def _repr_png_(self) -> bytes:
        """A notebook shows a plain figure only once pyplot has been used."""
        self.savefig(buffer := io.BytesIO(), format="png")
        return buffer.getvalue()


def plain_axes(points: np.ndarray, ax: Axes | None = None) -> Axes:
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
    return np.concatenate(
        [
            np.empty((0, mesh.dim), int),
            *(mesh.facets.get(tag, np.empty((0, mesh.dim), int)) for tag in marks.get(kind, ())),
        ]
    )


def design_figure(
    mesh: MeshArrays, phi: np.ndarray, marks: Marks, ax: Axes | None = None, extent: np.ndarray | None = None
) -> Figure:
    """Material in black, its periodic copies in grey, supports in red, loads in blue and given outlines in green.

    The picture shows all points of `extent`, by default those of the mesh.
    """
    extent = mesh.points if extent is None else extent
    if mesh.dim == 3:
        return _render(mesh, _Solid(MaterialBoundary(mesh, phi), marks), marks, plain_axes(extent @ _VIEW[:2].T, ax))
    shifts = mesh.shifts()
    low = extent.min(axis=0)
    high = extent.max(axis=0)
    around = 0.4 * (high - low) * (np.ptp(shifts, axis=0) > 1e-6 * (high - low))
    ax = plain_axes(np.array([low - around, high + around]), ax)
    for shift in shifts if phi.min() < 0 else ():
        colours = [COLOURS["copies" if shift.any() else "material"]]
        ax.tricontourf(*(mesh.points + shift).T, mesh.cells, phi, [2 * phi.min(), 0], colors=colours, antialiased=True)
    ax.add_collection(LineCollection(mesh.points[mesh.skin()], colors="#9aa0a6", linewidths=0.6))
    for kind in ("supports", "loads"):
        ax.add_collection(
            LineCollection(
                mesh.points[_marked(mesh, marks, kind)], colors=COLOURS[kind], linewidths=3.5, capstyle="round"
            )
        )
    for outline in marks.get("outlines", ()):
        ax.fill(*np.transpose(outline), fill=False, edgecolor=COLOURS["outlines"], linewidth=1.8)
    _mark_points(ax, marks, np.eye(2))
    return ax.figure


def _mark_points(ax: Axes, marks: Marks, view: np.ndarray) -> None:
    """In 3D they show through the part."""
    for kind in ("supports", "loads"):
        if len(x := np.reshape(marks.get("points", {}).get(kind, ()), (-1, view.shape[1]))):
            ax.scatter(*(view @ x.T), s=max(6, 60 / len(x) ** 0.5), color=COLOURS[kind], linewidths=0, zorder=3)


def _render(mesh: MeshArrays, solid: "_Solid", marks: Marks, ax: Axes) -> Figure:
    """Supports on the far side show as a wall behind the part."""
    if len(solid.boundary.facets):
        wall = mesh.points[_marked(mesh, marks, "supports")] @ _VIEW[:2].T
        ax.add_collection(PolyCollection(wall, facecolors="#f0b0b0", edgecolors="face", linewidths=0.3, zorder=-1))
        solid.paint(ax)
    _mark_points(ax, marks, _VIEW[:2])
    return ax.figure


def sides_figure(part: MeshArrays, marks: Marks) -> Figure:
    """A solid from above its front, and smaller from below its back, from the side and from the top."""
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
        self._patches = boundary.lies_on_interface().astype(int)
        for k, kind in enumerate(("supports", "loads"), 2):
            self._patches[boundary.lies_on_tags(marks.get(kind, ()))] = k
        self._lit = None
        if len(boundary.facets):
            self._lit = LitSurface(boundary.points, boundary.facets, self._patches, view, pixels)

    def paint(self, ax: Axes) -> None:
        """In grey, with the colours of the supports and loads."""
        palette = np.array([to_rgb(each) for each in ("#c9d1dc", "#c9d1dc", COLOURS["supports"], COLOURS["loads"])])
        self._show(ax, np.broadcast_to(palette[self._patches, None], (len(self._patches), 3, 3)), shade=1)

    def paint_values(self, ax: Axes, values: np.ndarray, scale: ScalarMappable) -> None:
        """From those at the mesh's vertices."""
        colours = scale.to_rgba(self.boundary.at_points(values[:, None])[:, 0])[:, :3].astype(np.float32)
        self._show(ax, colours[self.boundary.facets], shade=0.5)

    def _show(self, ax: Axes, colours: np.ndarray, shade: float) -> None:
        if self._lit:
            limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
            ax.imshow(self._lit.image(colours, shade), extent=self._lit.extent, origin="lower")
            ax.set(**limits)


def result_figure(
    mesh: MeshArrays, phi: np.ndarray, marks: Marks, states: Sequence[Shown], boundary: MaterialBoundary | None = None
) -> Figure:
    """The design, and under or beside it a panel for each state. A solid's `boundary` need not be given."""
    if not states:
        return design_figure(mesh, phi, marks)
    flat = mesh.points if mesh.dim == 2 else mesh.points @ _VIEW[:2].T
    ratio = np.divide(*np.ptp(flat, axis=0)[::-1])
    panels = 1 + len(states)
    columns = 1 if ratio * panels < 1.5 else panels if ratio > 1.5 or panels == 3 else 2
    rows = -(-panels // columns)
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
    """As `result_figure`, with the stress of the worst load case at each vertex, and the first modes."""
    size = len(solution.mesh.points)
    states = []
    if solution.cases:
        highest = np.max([von_mises(solution.stress(step)) for step in solution.cases], axis=0)
        states.append(Shown("von Mises stress on the fitted mesh, averaged at nodes", highest[:size], True, peak))
    modes = solution.modes()
    for name in [name for name in modes if name == "mode 1" or name.startswith("buckling")][:2]:
        states.append(Shown(f"{name}, magnitude", np.linalg.norm(modes[name][:size], axis=1), True))
    return result_figure(solution.mesh, np.full(size, -1.0), marks, states)


def _state_panel(ax: Axes, mesh: MeshArrays, phi: np.ndarray, state: Shown, solid: _Solid | None) -> None:
    """In 2D the state's map. In 3D the material's surface, or else the domain with its nearer half cut away."""
    values = state.values
    label = state.label
    low = values.min()
    high = (peak := values.max())
    if state.in_material:  # a stress is singular at supports and corners, where it would take up the whole scale
        low = 0
        high = np.quantile(values[phi < 0], 0.99)
        label += f"; peak {state.peak or peak:.4g}"
    scale = ScalarMappable(Normalize(low, high if high > low else low + (abs(low) or 1), clip=True), "viridis")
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


def _map_state(ax: Axes, mesh: MeshArrays, phi: np.ndarray, state: Shown, scale: ScalarMappable) -> None:
    """In bands of the value: blending the vertices' colours would give ones that the bar does not have."""
    shown, values = cut(mesh, phi, state.values[:, None]) if state.in_material else (mesh, state.values[:, None])
    levels = np.linspace(-1e-9, 1 + 1e-9, 65)
    ax.tricontourf(*shown.points.T, shown.cells, np.asarray(scale.norm(values[:, 0])), levels=levels, cmap=scale.cmap)
    ax.add_collection(LineCollection(mesh.points[mesh.skin()], colors="#9aa0a6", linewidths=0.6))
    if not state.in_material:
        _draw_interface(ax, interface(phi[mesh.cells], mesh.points[mesh.cells])[0])


def _draw_interface(ax: Axes, segments: np.ndarray) -> None:
    ax.add_collection(LineCollection(segments, colors="w", linewidths=0.8))


def mismatch_figure(mesh: MeshArrays, phi: np.ndarray, mismatches: dict[str, np.ndarray]) -> Figure:
    """A panel for each functional. In 3D the vertices are drawn with the worst on top."""
    figure = Figure(figsize=(5.5 * len(mismatches), 4), dpi=130, layout="constrained")
    flat = mesh.points if mesh.dim == 2 else mesh.points @ _VIEW[:2].T
    top = max(1e-4, *(values.max() for values in mismatches.values()))
    style = {"norm": LogNorm(top / 1e3, top, clip=True), "cmap": "OrRd"}
    for ax, (name, values) in zip(
        figure.subplots(1, len(mismatches), squeeze=False)[0], mismatches.items(), strict=True
    ):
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
