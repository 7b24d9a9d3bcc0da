"""A flat design as an SVG drawing: one filled path for the material, and one for each named boundary."""

from pathlib import Path
from xml.sax.saxutils import escape, quoteattr

import numpy as np

from ..geometry.arrays import MeshArrays
from ..geometry.cut import outlines
from .bores import rounded
from .sets import all_facets, printable


def write_svg(part: MeshArrays, space: MeshArrays, path: Path) -> None:
    """Write the mesh of the material, `part`, with the round walls of the design `space`.

    One unit of the mesh is one unit of the drawing. Named boundaries are unpainted paths with a title.
    """
    flip = np.array([1, -1])  # SVG's y axis points down
    smooth = rounded(part, space)
    loops = outlines(MeshArrays(smooth.points, smooth.triangles))
    low = (smooth.points * flip).min(axis=0)
    size = np.ptp(smooth.points, axis=0)
    facets = all_facets(part)

    def trace(points: np.ndarray) -> str:
        return "M" + " L".join(f"{x:.13g},{y:.13g}" for x, y in points * flip)

    lines = [
        '<?xml version="1.0" encoding="UTF-8"?>',
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="{low[0]:.13g} {low[1]:.13g} {size[0]:.9g} {size[1]:.9g}">',
        f'<path id="material" fill-rule="evenodd" d="{" ".join(trace(loop) + " Z" for loop in loops)}"/>',
    ]
    for name, tag in part.names.items():
        edges = facets.get(tag, ())
        if len(edges):
            text = printable(name)
            lines.append(
                f'<path data-name={quoteattr(text)} fill="none" d="{" ".join(map(trace, smooth.points[edges]))}">'
                f"<title>{escape(text)}</title></path>"
            )
    path.write_text("\n".join([*lines, "</svg>", ""]), encoding="utf-8")
