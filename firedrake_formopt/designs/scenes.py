"""The figures of the HTML report: the task, which is the design space with its supports and loads, and the design.

In 3D they are scenes for plotly.js, which the mouse turns, written as plain dictionaries. In 2D the task is a
matplotlib figure. A `Symbol` depicts a support or a load by facets, points, and force arrows that start at its
`arrow_points`. `size` is the largest extent of the part.
"""

import html
import itertools
from collections.abc import Sequence

import numpy as np
from matplotlib.collections import LineCollection, PolyCollection

from ..geometry.arrays import MeshArrays
from ..physics.reported import Symbol
from ..physics.structure.solution import Solution, von_mises
from .pictures import COLOURS, Figure, plain_axes

ARROW = 0.14  # of the part's size: the length of each load case's longest arrow
LISTED = 12  # entries of a legend
_KINDS = {"support": COLOURS["supports"], "coupling": "#8c564b", "mass": "#9467bd"}
_CASES = (COLOURS["loads"], "#ff7f0e", "#2ca02c", "#17becf", "#e377c2", "#bcbd22")
_LIGHTING = {"ambient": 0.6, "diffuse": 0.7, "specular": 0.1, "fresnel": 0.1}

Scene = dict[str, object]  # as Plotly.newPlot takes it


def _groups(symbols: Sequence[Symbol], size: float) -> list[tuple[Symbol, str]]:
    """Merge the symbols into one for each support and load case, with its colour. Forces become arrows' lengths."""
    by_text: dict[tuple[str, str], list[Symbol]] = {}
    for symbol in symbols:
        by_text.setdefault((symbol.kind, symbol.text), []).append(symbol)
    colours = itertools.cycle(_CASES)
    groups = []
    for (kind, text), parts in by_text.items():
        forces = np.concatenate([part.forces for part in parts])
        lengths = np.linalg.norm(forces, axis=1)
        shown = lengths > 0.01 * lengths.max(initial=0)
        # By the square root, so that small forces stay visible.
        arrows = forces[shown] * (ARROW * size / np.sqrt(lengths[shown] * lengths.max(initial=0)))[:, None]
        merged = Symbol(
            kind,
            f"load case {text}" if kind == "load" else text,
            np.concatenate([part.facets for part in parts]),
            np.concatenate([part.points for part in parts]),
            np.concatenate([part.arrow_points for part in parts])[shown],
            arrows,
        )
        groups.append((merged, _KINDS.get(kind) or next(colours)))
    return groups


def _short(text: str) -> str:
    return text if len(text) < 70 else text[:67] + "..."


def task_figure(space: MeshArrays, symbols: Sequence[Symbol]) -> Figure:
    """Draw the design space of a plane part with its supports and loads, and a legend."""
    groups = _groups(symbols, float(np.ptp(space.points, axis=0).max()))
    ends = [points for symbol, _ in groups for points in (symbol.points, symbol.arrow_points + symbol.forces)]
    ax = plain_axes(np.concatenate([space.points, *ends]))
    ax.add_collection(
        PolyCollection(space.points[space.cells], facecolors="#dde1e7", edgecolors="face", linewidths=0.3)
    )
    ax.add_collection(LineCollection(space.points[space.boundary_facets()], colors="#5f6368", linewidths=0.8))
    handles = []
    for symbol, colour in groups:
        handles.append(ax.add_collection(LineCollection(symbol.facets, colors=colour, linewidths=3.5)))
        ax.scatter(*symbol.points.T, s=30, color=colour, zorder=3)
        if len(symbol.arrow_points):
            style = {"angles": "xy", "scale_units": "xy", "scale": 1, "width": 0.005, "zorder": 4}
            ax.quiver(*symbol.arrow_points.T, *symbol.forces.T, color=colour, **style)
    labels = [_short(symbol.text) for symbol, _ in groups[:LISTED]]
    legend = ax.figure.legend(handles[:LISTED], labels, loc="outside lower center", frameon=False, fontsize=8)
    for text in legend.get_texts():
        text.set_parse_math(False)
    ax.figure.set_figheight(ax.figure.get_figheight() + 0.18 * len(labels))
    return ax.figure


def _plain(text: str) -> str:
    """Escape a label. plotly.js reads tags in one, and of the entities only some."""
    return html.escape(text, quote=False)


def _columns(names: str, values: np.ndarray) -> dict[str, list[float]]:
    return dict(zip(names, values.T.tolist(), strict=True))


def _coordinates(points: np.ndarray, size: float) -> dict[str, list[float]]:
    """Return the lists x, y and z of a trace, rounded to about six digits of the part's size."""
    return _columns("xyz", points.round(5 - int(np.floor(np.log10(size)))))


def _surface(points: np.ndarray, facets: np.ndarray, size: float) -> dict[str, object]:
    """Return a triangle surface as a mesh3d trace. Its vertices are those of the facets, in rising order."""
    used, corners = np.unique(facets, return_inverse=True)
    shape = {**_coordinates(points[used], size), **_columns("ijk", corners.reshape(-1, 3))}
    return {"type": "mesh3d", **shape, "flatshading": True, "lighting": _LIGHTING, "hoverinfo": "skip"}


def _scene(traces: list[dict[str, object]], **more: object) -> Scene:
    scene = {"aspectmode": "data", "camera": {"eye": {"x": 1.2, "y": -1.7, "z": 1.0}}, "dragmode": "turntable"}
    margin = {"l": 0, "r": 0, "t": 30, "b": 0}
    layout = {"scene": scene, "margin": margin, "legend": {"orientation": "h"}, "height": 560, **more}
    config = {"responsive": True, "displaylogo": False, "showSendToCloud": False}
    return {"data": traces, "layout": layout, "config": config}


def task_scene(space: MeshArrays, symbols: Sequence[Symbol]) -> Scene:
    """Return the scene of a solid's translucent design space, with its supports and loads."""
    size = float(np.ptp(space.points, axis=0).max())
    traces = [_surface(space.points, space.boundary_facets(), size) | {"color": "#aab2bf", "opacity": 0.25}]
    for k, (symbol, colour) in enumerate(_groups(symbols, size)):
        group = {"legendgroup": str(k), "showlegend": False, "hoverinfo": "skip"}
        corners = symbol.facets.reshape(-1, 3)
        if len(corners):
            traces.append(_surface(corners, np.arange(len(corners)), size) | group | {"color": colour})
        points = np.concatenate([symbol.points, symbol.arrow_points, corners[:1]])
        marker = {"color": colour, "size": 3}
        legend = {"name": _plain(_short(symbol.text)), "showlegend": k < LISTED}
        traces.append(
            {"type": "scatter3d", "mode": "markers", "marker": marker, **_coordinates(points, size)} | group | legend
        )
        if len(symbol.arrow_points):
            traces.append(_arrows(symbol.arrow_points, symbol.forces, size) | group | {"color": colour})
    return _scene(traces)


def _arrows(arrow_points: np.ndarray, vectors: np.ndarray, size: float) -> dict[str, object]:
    """Return one trace with all arrows. Each is a thin pyramid for the shaft and a wide one for the head."""
    least_aligned_axis = np.eye(3)[np.abs(vectors).argmin(axis=1)]
    across = np.cross(vectors, least_aligned_axis)
    across /= np.linalg.norm(across, axis=1, keepdims=True)
    other = np.cross(vectors / np.linalg.norm(vectors, axis=1, keepdims=True), across)
    ring = np.stack([across, other, -across, -other], axis=1) * size
    tips = (arrow_points + vectors)[:, None]
    necks = (arrow_points + 0.7 * vectors)[:, None]
    points = np.concatenate([arrow_points[:, None] + 0.004 * ring, tips, necks + 0.012 * ring, tips], axis=1)
    pyramid = np.array([(0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4), (0, 2, 1), (0, 3, 2)])
    facets = pyramid + 5 * np.arange(2 * len(arrow_points))[:, None, None]
    return _surface(points.reshape(-1, 3), facets.reshape(-1, 3), size)


def design_scene(points: np.ndarray, facets: np.ndarray, solution: Solution | None, peak: float | None) -> Scene:
    """Return the scene of a design's surface, coloured by its von Mises stress if there is a `solution`.

    A menu chooses among the load cases. `peak` is the top of the colour scale.
    """
    surface = _surface(points, facets, float(np.ptp(points[facets.ravel()], axis=0).max())) | {"color": "#c9d1dc"}
    if not solution or not solution.cases:
        return _scene([surface])
    stresses = {step.name: von_mises(solution.stress(step))[np.unique(facets)] for step in solution.cases}
    highest = np.max(list(stresses.values()), axis=0)
    top = peak or float(highest.max()) or 1.0
    choices = [("all load cases", highest)]
    if len(stresses) > 1:
        choices += list(stresses.items())[:LISTED]
    rounded = [values.round(3 - int(np.floor(np.log10(top)))).tolist() for _, values in choices]
    surface |= {
        "intensity": rounded[0],
        "colorscale": "Viridis",
        "cmin": 0,
        "cmax": top,
        "colorbar": {"title": {"text": "von Mises<br>stress"}, "len": 0.7},
        "hoverinfo": "all",
        "hovertemplate": "%{intensity} at (%{x}, %{y}, %{z})<extra></extra>",
    }
    buttons = [
        {"label": _plain(name), "method": "restyle", "args": [{"intensity": [values]}]}
        for (name, _), values in zip(choices, rounded, strict=True)
    ]
    menus = [{"buttons": buttons, "x": 0, "xanchor": "left"}] if len(buttons) > 1 else []
    return _scene([surface], updatemenus=menus)
