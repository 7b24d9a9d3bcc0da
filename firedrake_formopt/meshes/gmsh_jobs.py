"""The jobs that run in gmsh's process: reading a mesh, and meshing a polygon, a CAD file or a .geo script.

A job is passed to `gmsh_process.in_gmsh`. It receives the gmsh module with an empty model, and returns the `Contents`
of the mesh: its points and cells, with its groups of facets and of cells. `domain` lists the tags of the entities of
the highest dimension, `regions` are groups of those, and `sides` are groups of the entities one dimension lower.
`extent_of` gives the three sides of the bounding box, the shortest first. For a flat model, that first is zero.

Nothing here imports Firedrake, so that gmsh's process starts quickly.
"""

import math
from pathlib import Path
from types import ModuleType

import numpy as np

from ..errors import InputError
from .contents import Contents, note
from .fidelity import cylinders_of, exact_volume, generate, longest_edge, meshed, report_volume
from .gmsh_model import EntityGroup, contents_of, mesh_of, physical_groups, set_size, side_groups, tags_in
from .memory import require_memory
from .solids import extent_of, join, sew

EXITED = "the script has come to Exit"  # the message of the error that `scripts` puts in place of the command Exit
_DEFAULT_CELLS_ACROSS = {2: 100, 3: 25}  # along the geometric mean of the bounding box's sides, by dimension


def read_mesh(gmsh: ModuleType, path: Path) -> Contents:
    """Read a mesh file with gmsh, and warn if it holds only some partitions of a mesh."""
    gmsh.option.setNumber("Mesh.IgnorePeriodicity", 0)
    gmsh.merge(str(path))
    present = {part for entity in gmsh.model.getEntities() for part in gmsh.model.getPartitions(*entity)}
    filled = {
        part
        for entity in gmsh.model.getEntities(gmsh.model.getDimension())
        if len(gmsh.model.mesh.getElementTypes(*entity))
        for part in gmsh.model.getPartitions(*entity)
    }
    if len(filled) < len(present):
        note("it holds only some partitions of a mesh. For all, save it without Mesh.PartitionSplitMeshFiles.")
    return contents_of(gmsh)


def mesh_polygon(
    gmsh: ModuleType, loops: list[np.ndarray], curves: list[np.ndarray], size: float, splits: int
) -> Contents:
    """Triangulate a polygon at `size`, and refine the mesh uniformly `splits` times.

    `loops` has the corners of the outline and then of each hole. The closed polygons in `curves` are embedded.
    """
    geo = gmsh.model.geo

    def lines(loop: np.ndarray) -> list[int]:
        points = [geo.addPoint(x, y, 0) for x, y in loop]
        return [geo.addLine(a, b) for a, b in zip(points, [*points[1:], points[0]], strict=True)]

    surface = geo.addPlaneSurface([geo.addCurveLoop(lines(loop)) for loop in loops])
    embedded = [line for curve in curves for line in lines(curve)]
    geo.synchronize()
    gmsh.model.mesh.embed(1, embedded, 2, surface)
    set_size(gmsh, size)
    gmsh.model.mesh.generate(2)
    for _ in range(splits):
        gmsh.model.mesh.refine()
    return contents_of(gmsh)


def mesh_cad(gmsh: ModuleType, path: Path, kind: str, size: float | None) -> Contents:
    """Mesh a CAD file of the `kind` "step", "iges" or "brep".

    Loose faces in space are sewn into solids, and solids that touch are joined. If there are several, each is a region.
    """

    def load() -> None:
        gmsh.model.occ.importShapes(str(path), False, kind)  # `merge` would also run a script path.opt
        gmsh.model.occ.synchronize()

    load()
    loose = [(2, face) for face in tags_in(gmsh, 2) if not len(gmsh.model.getAdjacencies(2, face)[0])]
    if loose and _dimension(gmsh) == 3:
        note(f"{len(loose)} face(s) belong to no solid, and are left out")
        gmsh.model.occ.remove(loose, recursive=True)
        gmsh.model.occ.synchronize()
    needs_sewing = _dimension(gmsh) == 2 and not _is_flat(gmsh)
    sides = sew(gmsh, load) if needs_sewing else side_groups(gmsh, _dimension(gmsh))
    dim = _dimension(gmsh)
    domain = tags_in(gmsh, dim)
    regions = [EntityGroup(tag, [tag], _solid_name(gmsh, dim, tag)) for tag in domain] if len(domain) > 1 else []
    if size is None:
        size = math.prod(extent_of(gmsh)[3 - dim :]) ** (1 / dim) / _DEFAULT_CELLS_ACROSS[dim]
    # `join` cuts touching shapes into pieces that share their sides. It returns no tags if nothing changes.
    domain = join(gmsh, dim, domain, sides, regions) or domain
    require_memory(_volume_estimate(gmsh, dim, domain), size, dim)
    set_size(gmsh, size)
    generate(gmsh, dim, domain)
    for tag in sorted(set(domain) - set(meshed(gmsh, dim, domain))):
        place = ", ".join(f"{x:.6g}" for x in gmsh.model.occ.getCenterOfMass(dim, tag))
        note(
            f"gmsh made no cells in the shape {_solid_name(gmsh, dim, tag) or tag} around ({place}), which is left out"
        )
    contents = mesh_of(gmsh, dim, domain, sides, regions)
    # The exact cylindrical faces are recorded for the export of designs.
    contents.source.cylinders = cylinders_of(gmsh, dim)
    report_volume(gmsh, dim, domain)
    return contents


def mesh_script(gmsh: ModuleType, path: Path, size: float | None) -> Contents:
    """Run a .geo script, and return the mesh that gmsh would save: of the physical groups alone, and scaled.

    A given `size` overrides the script's own sizes.
    """
    _run_script(gmsh, path)
    dim = _dimension(gmsh)
    scale = gmsh.option.getNumber("Mesh.ScalingFactor")
    if not scale:
        raise InputError("Mesh.ScalingFactor is 0")
    domain, sides, regions = _entities_to_save(gmsh, dim)
    if joined := join(gmsh, dim, domain, sides, regions):
        note("shapes that touch or overlap were joined. To have gmsh do that too, write Coherence; after them.")
        domain = joined
    if size is not None:
        require_memory(_volume_estimate(gmsh, dim, domain) * abs(scale) ** dim, size, dim)
        _overrule_sizes(gmsh, size / abs(scale))
    if joined or size is not None:
        _discard_mesh(gmsh, dim)
    if meshed(gmsh, dim, domain) != domain:
        if size is None:
            _require_memory_for_own_sizes(gmsh, dim, domain)
        generate(gmsh, dim, domain, abs(scale))
    if not joined:  # the cells of a compound may be on an entity of their own
        domain, sides, regions = _entities_to_save(gmsh, dim)
    contents = mesh_of(gmsh, dim, domain, sides, regions)
    contents.points = scale * contents.points
    contents.source.cylinders = cylinders_of(gmsh, dim, scale)
    report_volume(gmsh, dim, domain, abs(scale))
    return contents


def _require_memory_for_own_sizes(gmsh: ModuleType, dim: int, domain: list[int]) -> None:
    """Check the memory limit for a script that sets its own mesh sizes.

    The estimate uses the largest cell size that the script allows, and so errs towards too few cells. If the sizes
    extend inwards from the boundary and nothing is meshed yet, the curves are meshed, and twice their longest edge
    gives a second estimate.
    """
    size = gmsh.option.getNumber("Mesh.MeshSizeMax") * gmsh.option.getNumber("Mesh.MeshSizeFactor")
    volume = _volume_estimate(gmsh, dim, domain)
    require_memory(volume, size, dim)
    spreads_inwards = gmsh.option.getNumber("Mesh.MeshSizeExtendFromBoundary") and not len(gmsh.model.mesh.field.list())
    if spreads_inwards and not _element_count(gmsh, 1) and not _element_count(gmsh, 2):
        gmsh.model.mesh.generate(1)
        require_memory(volume, 2 * longest_edge(gmsh) or size, dim)


def _entities_to_save(gmsh: ModuleType, dim: int) -> tuple[list[int], list[EntityGroup], list[EntityGroup]]:
    """The domain, the side groups and the regions that gmsh would save."""
    domain = tags_in(gmsh, dim)
    regions = physical_groups(gmsh, dim)
    if regions and not gmsh.option.getNumber("Mesh.SaveAll"):
        domain = sorted({entity for region in regions for entity in region.entities})
    return domain, side_groups(gmsh, dim), regions


def _discard_mesh(gmsh: ModuleType, dim: int) -> None:
    """Discard a mesh that the script has made, so that the model is meshed again.

    When gmsh meshes the curves, it deletes the elements of higher dimension. Those that the script has merged from a
    mesh file survive, since they have no geometry to be meshed from, and the user is warned of that.
    """
    if before := _element_count(gmsh, dim - 1) + _element_count(gmsh, dim):
        gmsh.model.mesh.generate(1)
        if _element_count(gmsh, dim) or (dim == 3 and _element_count(gmsh, 2) == before):
            note("it merges a finished mesh, whose cells mesh_size cannot change")


def _run_script(gmsh: ModuleType, path: Path) -> None:
    """Run the script up to its end or its Exit, and undo any partitioning."""
    try:
        gmsh.merge(str(path))
    except Exception as exception:
        # gmsh cannot report an error about a byte that is not UTF-8.
        message = (
            exception.object.decode(errors="replace") if isinstance(exception, UnicodeDecodeError) else str(exception)
        )
        if EXITED not in message:
            raise InputError(f"gmsh cannot use the file: {message}") from None
    if (error := gmsh.logger.getLastError()) and EXITED not in error:
        note(f"gmsh was told to carry on after errors, of which the last is: {error}")
    gmsh.option.setNumber("General.AbortOnError", 2)  # errors raise exceptions again, whatever the script has set
    if gmsh.model.getNumberOfPartitions():
        gmsh.model.mesh.unpartition()


def _dimension(gmsh: ModuleType) -> int:
    """The model's dimension, which must be 2 or 3."""
    if (dim := gmsh.model.getDimension()) < 2:
        raise InputError("it defines no surface or volume; is it complete?")
    return dim


def _is_flat(gmsh: ModuleType) -> bool:
    """Whether the model's bounding box has no thickness along some axis."""
    thinnest, _, longest = extent_of(gmsh)
    return thinnest <= 1e-6 * max(longest, 1)  # OpenCASCADE widens each box by its tolerance


def _solid_name(gmsh: ModuleType, dim: int, tag: int) -> str:
    """The name that the CAD program gave a solid, without those of its assemblies, which gmsh puts before it."""
    try:
        return gmsh.model.getEntityName(dim, tag).rpartition("/")[2].strip()
    except UnicodeDecodeError:
        return ""


def _volume_estimate(gmsh: ModuleType, dim: int, domain: list[int]) -> float:
    """The domain's exact volume if that is known, or else the volume of its bounding box."""
    return exact_volume(gmsh, dim, domain) or math.prod(extent_of(gmsh)[3 - dim :])


def _overrule_sizes(gmsh: ModuleType, size: float) -> None:
    """Force a uniform mesh size. Bounds alone would leave the size factor, subdivision and boundary layers on."""
    set_size(gmsh, size)
    gmsh.option.setNumber("Mesh.MeshSizeFactor", 1)
    gmsh.option.setNumber("Mesh.SubdivisionAlgorithm", 0)
    for field in gmsh.model.mesh.field.list():
        gmsh.model.mesh.field.remove(field)


def _element_count(gmsh: ModuleType, dim: int) -> int:
    return sum(map(len, gmsh.model.mesh.getElements(dim)[1]))
