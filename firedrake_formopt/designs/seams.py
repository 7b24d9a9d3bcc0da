"""The seams of a periodic design, where its material meets its own copies, for the $Periodic section of a .msh file."""

from dataclasses import dataclass

import numpy as np

from ..geometry.arrays import MeshArrays, search_tree


@dataclass(frozen=True)
class Link:
    """The facets `images` are the facets `sources` moved by `shift`, vertex by vertex."""

    shift: np.ndarray
    sources: np.ndarray
    images: np.ndarray


def links_of(part: MeshArrays, shifts: np.ndarray) -> list[Link]:
    """Pair the boundary facets that the periodic `shifts` map onto each other. The zero shift is among those."""
    if len(shifts) == 1:
        return []
    boundary = part.boundary_facets()
    tolerance = 1e-10 * np.abs(shifts).max()
    links = []
    nodes = np.unique(boundary)
    tree = search_tree(part.points[nodes])
    oblique = np.exp(-np.arange(part.dim))
    for shift in shifts[shifts @ oblique > tolerance]:  # one of each opposite pair
        matches = tree.query(part.points[nodes] + shift, distance_upper_bound=tolerance)[1]
        image = np.full(len(part.points), -1)
        image[nodes] = np.append(nodes, -1)[matches]  # the tree gives len(nodes) where nothing matches
        sources = boundary[(image[boundary] >= 0).all(axis=1)]
        if len(sources):
            links.append(Link(shift, sources, image[sources]))
    return links


def periodic_section(links: list[Link], first_entity: int) -> str:
    """Return the $Periodic section of gmsh's format 2.2, or "" if there are no links.

    The sources and the images of each link are entities in turn, from the number `first_entity`.
    """
    lines = ["$Periodic", str(len(links))]
    for k, link in enumerate(links):
        dim = len(link.shift)
        affine = np.eye(4)
        affine[:dim, 3] = link.shift
        pairs = np.unique(np.column_stack([link.images.ravel(), link.sources.ravel()]), axis=0) + 1
        lines += [
            f"{dim - 1} {first_entity + 2 * k + 1} {first_entity + 2 * k}",
            "Affine " + " ".join(f"{entry:.17g}" for entry in affine.ravel()),
            str(len(pairs)),
            *(f"{image} {source}" for image, source in pairs),
        ]
    return "\n".join([*lines, "$EndPeriodic", ""]) if links else ""
