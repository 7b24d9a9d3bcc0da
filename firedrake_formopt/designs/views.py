"""The fitted mesh as a .vtu file for ParaView, with a part's displacements, stresses, thickness and sets."""

from pathlib import Path
from xml.sax.saxutils import escape

import meshio
import numpy as np

from ..geometry.arrays import MeshArrays
from ..physics.structure.solution import Solution, von_mises
from .sets import all_facets, node_sets, printable

MOST_SETS = 100  # the most node sets, and element sets, that are written. Some decks have a set for each element.


def write_vtu(mesh: MeshArrays, space: MeshArrays, solution: Solution | None, path: Path) -> None:
    """Write the mesh, with the quadratic nodes and the fields of a `solution` if there is one.

    With several load cases, each array's name ends in that of its case. `space` is the mesh of the design space. If it
    came from an input deck with node sets or surfaces, the named sets are written as arrays of zeros and ones. A flat
    mesh and its vectors and tensors are placed in space as the source files had them.
    """
    source = space.source
    points = solution.numbering.points if solution else mesh.points
    cells = solution.numbering.on(mesh.cells) if solution else mesh.cells
    kind = "triangle" if mesh.dim == 2 else "tetra"
    at_nodes: list[tuple[str, np.ndarray]] = []
    in_cells: list[tuple[str, np.ndarray]] = []
    if solution:
        kind += str(cells.shape[1])
        at_nodes += _fields(solution, source.plane.frame if source.plane else np.eye(3))
        if mesh.dim == 2:
            in_cells.append(("thickness", solution.properties[:, 3]))
    if source.node_sets or source.surfaces:
        facets = all_facets(mesh)
        nodes = {name: facets[tag] for name, tag in mesh.names.items() if tag in facets}
        if solution:
            nodes = {name: solution.numbering.on(rows) for name, rows in nodes.items()}
        at_nodes += _set_indicators(nodes | node_sets(space, mesh, points), len(points))
        regions = {name: mesh.regions[tag] for name, tag in mesh.region_names.items() if tag in mesh.regions}
        in_cells += _set_indicators(regions, len(cells))
    cell_data = {name: [values] for name, values in _by_xml_name(in_cells).items()}
    meshio.vtu.write(path, meshio.Mesh(source.in_space(points), [(kind, cells)], _by_xml_name(at_nodes), cell_data))


def _fields(solution: Solution, frame: np.ndarray) -> list[tuple[str, np.ndarray]]:
    """Return the named nodal arrays of the load cases and modes. The rows of `frame` are the mesh's axes in space."""
    axes = frame[: solution.mesh.dim]
    cases = solution.cases
    fields = []
    for step in cases:
        suffix = f" {step.name}" if len(cases) > 1 else ""
        u = step.displacements[0]
        stress = frame.T @ solution.stress(step) @ frame
        fields.append((f"displacement{suffix}", u @ axes))
        fields.append((f"stress{suffix}", stress[:, [0, 1, 2, 0, 1, 0], [0, 1, 2, 1, 2, 2]]))  # xx yy zz xy yz xz
        fields.append((f"von_mises{suffix}", von_mises(stress)))
    return fields + [(name, u @ axes) for name, u in solution.modes().items()]


def _set_indicators(sets: dict[str, np.ndarray], size: int) -> list[tuple[str, np.ndarray]]:
    """Return a named array of zeros and ones for each of the largest sets."""
    largest = sorted(sets, key=lambda name: -sets[name].size)[:MOST_SETS]
    return [(f"set {name}", np.isin(np.arange(size), sets[name]).astype(np.uint8)) for name in largest]


def _by_xml_name(arrays: list[tuple[str, np.ndarray]]) -> dict[str, np.ndarray]:
    """Key the arrays by distinct, escaped names, since meshio writes a name as it is, in the locale's encoding."""
    named: dict[str, np.ndarray] = {}
    for text, values in arrays:
        name = escape(printable(text), {'"': "&quot;"}).encode("ascii", "xmlcharrefreplace").decode()
        if name in named:
            name = f"{name} ({len(named) + 1})"
        named[name] = values
    return named
