"""Making one conforming body of OpenCASCADE shapes, for the jobs of `gmsh_jobs`.

`join` makes solids that touch share their faces (Boolean fragments), and `sew` makes solids of loose faces. Both
operations renumber the faces, so each face is recognized afterwards by its signature: its centre of mass and its size.
`occ` is gmsh.model.occ, and a shape is a pair of a dimension and a tag. A side is a face of a solid, or in 2D an edge
of a surface. An `EntityGroup` is a tagged list of such `entities`, and is `declared` if it is a physical group.
"""

from collections import Counter
from collections.abc import Callable, Container
from pathlib import Path
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np

from ..errors import InputError
from .gmsh_model import EntityGroup, tags_in
from .temporary import temporary_folder

Occ: TypeAlias = Any  # gmsh.model.occ, which has no type annotations

# Sewing tolerances, relative to the part's size. The first that closes the surface is used.
_GAPS = (1e-7, 1e-6, 1e-5, 1e-4, 1e-3)


def extent_of(gmsh: ModuleType) -> np.ndarray:
    """The sides of the model's bounding box, the shortest first."""
    return np.sort(np.ptp(np.reshape(gmsh.model.getBoundingBox(-1, -1), (2, 3)), axis=0))


def join(
    gmsh: ModuleType, dim: int, domain: list[int], sides: list[EntityGroup], regions: list[EntityGroup]
) -> list[int]:
    """Cut shapes that touch or overlap into pieces that share their sides, and update the groups in place.

    `domain` has the tags of the shapes, `regions` are groups of those, and `sides` are groups of their sides. Return
    the tags of the pieces, or an empty list if the model stays as it is.
    """
    occ = gmsh.model.occ
    shapes = [(dim, tag) for tag in domain]
    if len(shapes) < 2 or not set(shapes) <= set(occ.getEntities(dim)):
        return []
    embedded = {entity for shape in shapes for entity in gmsh.model.mesh.getEmbedded(*shape)} & set(occ.getEntities())
    tolerance = _GAPS[1] * extent_of(gmsh)[-1]
    before = _signatures(occ, dim - 1)
    # gmsh tells what becomes of the shapes, but not reliably of their sides, which are therefore compared with copies.
    copies = {tag: occ.copy([(dim - 1, tag)])[0] for tag in before}
    gmsh.option.setNumber("Geometry.OCCBooleanPreserveNumbering", 1)
    pieces = dict(zip(domain, occ.fragment(shapes, sorted(embedded))[1], strict=False))
    after = _signatures(occ, dim - 1, but={tag for _, tag in copies.values()})
    tags = np.array(list(after))
    signatures = np.array(list(after.values()))
    matches = {
        old: tags[np.abs(signatures - signature).max(axis=1) < tolerance].tolist() for old, signature in before.items()
    }
    unchanged = len(after) == len(before) and all(matches.values()) and all(pieces[t] == [(dim, t)] for t in domain)
    # The new sides that each old one has become: those of the same signature, or else the pieces that it was cut into.
    parts = {old: matches[old] or _pieces_of(occ, copies[old], after, tolerance) for old in before}
    occ.remove(list(copies.values()), recursive=True)
    if unchanged:
        return []
    occ.synchronize()
    for group in sides:
        group.entities = sorted({part for old in group.entities for part in parts.get(old, [old])})
    for group in regions:
        group.entities = sorted({tag for old in group.entities for _, tag in pieces[old]})
    return sorted({tag for old in domain for _, tag in pieces[old]})


def _signatures(occ: Occ, dim: int, but: Container[int] = ()) -> dict[int, np.ndarray]:
    """The signature (x, y, z, measure^(1/dim)) of each entity of a dimension, by tag, except for the tags in `but`."""
    return {
        tag: np.array([*occ.getCenterOfMass(dim, tag), abs(occ.getMass(dim, tag)) ** (1 / dim)])
        for _, tag in occ.getEntities(dim)
        if tag not in but
    }


def _pieces_of(occ: Occ, side: tuple[int, int], signatures: dict[int, np.ndarray], tolerance: float) -> list[int]:
    """The tags of the entities that are pieces of `side`, among those with the given signatures.

    An entity is a piece if more than half of it lies in `side`. Intersecting is slow, so only those with their centre
    in the side's bounding box are tried, and first those that protrude least from it. An entity is skipped if it is
    over twice as large as the part of `side` that no piece covers yet.
    """
    dim = side[0]
    low, high = np.reshape(occ.getBoundingBox(*side), (2, 3))
    pieces = []
    near = [
        tag
        for tag, signature in signatures.items()
        if (low - tolerance <= signature[:3]).all() and (signature[:3] <= high + tolerance).all()
    ]
    boxes = {tag: np.reshape(occ.getBoundingBox(dim, tag), (2, 3)) for tag in near}
    uncovered = abs(occ.getMass(*side))
    for tag in sorted(near, key=lambda tag: np.max([low - boxes[tag][0], boxes[tag][1] - high])):
        if (size := signatures[tag][3] ** dim) <= 2 * uncovered:
            common = occ.intersect(occ.copy([side]), occ.copy([(dim, tag)]))[0]
            if sum(abs(occ.getMass(d, part)) for d, part in common if d == dim) > size / 2:
                pieces.append(tag)
                uncovered -= size
            occ.remove(common, recursive=True)
    return pieces


def sew(gmsh: ModuleType, load: Callable[[], None]) -> list[EntityGroup]:
    """Replace a model of loose faces by the solids that they enclose. `load` imports the model again for each attempt.

    Return a group for each face, tagged with the number that the face had before.
    """
    occ = gmsh.model.occ
    size = extent_of(gmsh)[-1]
    before = _signatures(occ, 2)
    with temporary_folder() as folder:
        files: list[str] = []
        for faces in _batches(gmsh, size):
            for gap in _GAPS:
                gmsh.clear()
                load()
                occ.remove([(2, face) for face in tags_in(gmsh, 2) if face not in faces], recursive=True)
                occ.healShapes([], gap * size, False, False, False, sewFaces=True, makeSolids=False)
                occ.synchronize()
                if _fill_shells(gmsh, gap * size):
                    break
            else:
                raise InputError(
                    "its faces are a surface in space that encloses no volume. Close the gaps, or export the part "
                    "as a solid in STEP; lay a flat part in the x-y plane."
                )
            files.append(str(Path(folder, f"{len(files)}.brep")))
            gmsh.write(files[-1])
        gmsh.clear()
        for file in files:
            occ.importShapes(file)
    _subtract_cavities(gmsh)
    occ.synchronize()
    after = _signatures(occ, 2)
    tags = list(after)
    signatures = np.array(list(after.values()))
    nearest = {old: tags[np.abs(signatures - signature).max(axis=1).argmin()] for old, signature in before.items()}
    return [EntityGroup(old, [new], declared=False) for old, new in nearest.items()]


def _edges(gmsh: ModuleType, face: int, shortest: float) -> list[int]:
    """The edges of a face that are longer than `shortest`. A seam comes twice, and a pole, of no length, not at all."""
    edges = [abs(edge) for _, edge in gmsh.model.getBoundary([(2, face)], combined=False)]
    return [edge for edge in edges if gmsh.model.occ.getMass(1, edge) > shortest]


def _batches(gmsh: ModuleType, size: float) -> list[set[int]]:
    """The sets of faces to sew together. A set is complete once each of its edges has occurred an even number of times.

    Where solids meet, only the file's order tells which solid each face belongs to.
    """
    occ = gmsh.model.occ
    step = _GAPS[2] * size

    def place(edge: int) -> tuple[int, ...]:
        """An edge's length and centre, rounded. Before sewing, each face has its own copy of a common edge."""
        return tuple(round(x / step) for x in (occ.getMass(1, edge), *occ.getCenterOfMass(1, edge)))

    seen: Counter[tuple[int, ...]] = Counter()
    batches: list[set[int]] = [set()]
    for face in tags_in(gmsh, 2):
        seen.update(map(place, _edges(gmsh, face, step)))
        batches[-1].add(face)
        if not any(count % 2 for count in seen.values()):
            batches.append(set())
    return [batch for batch in batches if batch]


def _fill_shells(gmsh: ModuleType, gap: float) -> bool:
    """Make a solid of each set of connected faces. Return False if one of them is open or encloses no volume."""
    occ = gmsh.model.occ
    edges = {face: _edges(gmsh, face, gap) for face in tags_in(gmsh, 2)}
    if set(Counter(edge for face_edges in edges.values() for edge in face_edges).values()) - {2}:
        return False
    while edges:
        shell = [min(edges)]
        for face in shell:  # a breadth-first search, which appends the neighbours to this list
            near = {int(other) for edge in edges.pop(face) for other in gmsh.model.getAdjacencies(1, edge)[0]}
            shell.extend(near.difference(shell))
        if occ.getMass(3, occ.addVolume([occ.addSurfaceLoop(sorted(shell))])) <= 0:
            return False
    occ.synchronize()
    return True


def _subtract_cavities(gmsh: ModuleType) -> None:
    """Subtract each solid that lies strictly inside another from that one, since it stands for a cavity."""
    occ = gmsh.model.occ
    solids = sorted(occ.getEntities(3), key=lambda solid: -occ.getMass(*solid))
    kept: list[tuple[int, int]] = []
    for solid in solids:
        for k, outer in enumerate(kept):
            if _lies_within(occ, solid, outer):
                kept[k] = occ.cut([outer], [solid])[0][0]
                break
        else:
            kept.append(solid)


def _lies_within(occ: Occ, inner: tuple[int, int], outer: tuple[int, int]) -> bool:
    """Whether `inner` lies strictly inside `outer`: their difference is then one solid with one more shell."""
    small = np.reshape(occ.getBoundingBox(*inner), (2, 3))
    large = np.reshape(occ.getBoundingBox(*outer), (2, 3))
    if (small[0] <= large[0]).any() or (small[1] >= large[1]).any():
        return False
    rest = occ.cut(occ.copy([outer]), occ.copy([inner]))[0]
    shells = [len(occ.getSurfaceLoops(tag)[0]) for _, tag in (outer, *rest)]
    occ.remove(rest, recursive=True)
    return shells[1:] == [shells[0] + 1]
