"""Every use of the private attributes of Firedrake and UFL, where they offer no public equivalent.

The uses are collected here because a new release of Firedrake may break them.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from types import ModuleType

import firedrake as fd
import loopy
import numpy as np
import ufl
import ufl.sorting
from firedrake import op2
from firedrake.assemble import OneFormAssembler, ParloopBuilder, get_assembler
from firedrake.cython import dmcommon
from firedrake.functionspacedata import get_global_numbering
from firedrake.mesh import make_mesh_from_mesh_topology
from mpi4py import MPI
from pyop2.caching import memory_and_disk_cache
from pyop2.datatypes import as_cstr
from pyop2.parloop import LegacyArg

from .forms import Expr, expression


def dirichlet_data(bc: fd.DirichletBC) -> ufl.core.expr.Expr:
    """A Dirichlet condition's value before Firedrake interpolated it, as one UFL expression."""
    return expression(bc._original_arg)


def applied_data(bc: fd.DirichletBC) -> Expr:
    """The object from which a Dirichlet condition takes its values. `set_value` and its like replace it."""
    return bc._function_arg


def constrained_components(bc: fd.DirichletBC) -> tuple[int, ...]:
    """The indices of the `sub` calls that lead from the whole space to the Dirichlet condition's."""
    return bc._indices


def constrained_part(field: fd.Function | fd.Cofunction, bc: fd.DirichletBC) -> fd.Function | fd.Cofunction:
    """The part of a Function or Cofunction that lies in the condition's own space."""
    for index in constrained_components(bc):
        field = field.sub(index)
    return field


def basis_of(
    given: fd.VectorSpaceBasis | fd.MixedVectorSpaceBasis,
) -> list[tuple[int | None, bool, tuple[fd.Function, ...]]]:
    """The parts of a null space, each as (index of its sub-space or None, whether it has the constant, vectors)."""
    parts = enumerate(given) if isinstance(given, fd.MixedVectorSpaceBasis) else [(None, given)]
    return [(k, part._constant, part._vecs) for k, part in parts if isinstance(part, fd.VectorSpaceBasis)]


def trust_vectors(assembler: OneFormAssembler) -> None:
    """Switch off an assembler's check of its output vector, which costs as much as a small assembly."""
    assembler._check_tensor = lambda tensor: None


@dataclass(frozen=True)
class CellKernel:
    """A generated C function that adds one cell's element matrix to its first argument.

    Its other arguments are pointers to the C `types`, and PyOP2 supplies them from `inputs` as it loops over `cells`.
    """

    name: str
    code: str
    types: list[str]
    cells: op2.Set
    inputs: list[LegacyArg]


def cell_kernels(form: ufl.Form) -> list[CellKernel]:
    """The element kernels that Firedrake generates for a 2-form, one for each of its subdomain integrals."""
    assembler = get_assembler(form, mat_type="aij")
    kernels = []
    for split, subdomain in assembler.local_kernels:
        subdomains = assembler.all_integer_subdomain_ids[split.indices][split.kinfo.domain_number]
        builder = ParloopBuilder(assembler._form, (), split, subdomain, subdomains, diagonal=False)
        arguments = [builder._as_parloop_arg(argument) for argument in split.kinfo.arguments[1:]]
        kernel = split.kinfo.kernel
        types = [as_cstr(item.data.dtype) for item in arguments]
        inputs = [item.data(op2.READ, getattr(item, "map_", None)) for item in arguments]
        # The compiler may not inline a function that a shared library exports, and the call costs a quarter more.
        code = _c_code(kernel, MPI.COMM_SELF).replace(f"void {kernel.name}(", f"static inline void {kernel.name}(")
        kernels.append(CellKernel(kernel.name, code, types, builder._iterset, inputs))
    return kernels


@memory_and_disk_cache(hashkey=lambda kernel, comm: kernel._immutable_cache_key)
def _c_code(kernel: op2.LoopyLocalKernel, comm: MPI.Comm) -> str:
    """The C source of a kernel. The cache needs the argument `comm`."""
    return loopy.generate_code_v2(kernel.code).device_code()


def reconstructed(node: Expr, operands: list[Expr]) -> Expr:
    """A UFL operator like `node`, on other operands."""
    return node._ufl_expr_reconstruct_(*operands)


def sort_constants_by_age() -> None:
    """Have UFL order the terms of a sum by when their constants were made, as it does for functions.

    It would compare their reprs, in which "count=100" comes before "count=99". A rank that has made more constants
    than the others, as in work of its own, could then generate other code than they do, which Firedrake refuses.
    """
    ufl.sorting._terminal_cmps[fd.Constant._ufl_typecode_] = lambda a, b: a.count() - b.count()


def mesh_from_complete_plex(
    plex: fd.PETSc.DMPlex, order: np.ndarray, cell_closures: np.ndarray, layout: str, comm: MPI.Comm
) -> fd.MeshGeometry:
    """`fd.Mesh(plex)`, for a plex that has its ghost cells and all of Firedrake's labels already.

    `order` lists the points as their unknowns are to be numbered, and `cell_closures` has the cells in that order.
    A CheckpointFile knows the partition by the name `layout`.
    """
    plex.setName("firedrake_default_topology")
    no_redistribution = {"partition": False, "overlap_type": (fd.DistributedMeshOverlapType.NONE, 0)}
    permutation = fd.PETSc.IS().createGeneral(order, comm=comm)
    # Firedrake has no option to skip these steps, which take as long as all the rest. The labels are there already.
    skipped = dict.fromkeys(("validate_mesh", "label_facets", "complete_facet_labels"), lambda plex: None)
    with _replaced(dmcommon, **skipped, get_entity_classes=_count_entity_classes):
        topology = fd.mesh.MeshTopology(
            plex, plex.getName(), True, no_redistribution, perm_is=permutation, distribution_name=layout, comm=comm
        )
    # Meshes that are derived from this one take their overlap from this parameter.
    topology._distribution_parameters["overlap_type"] = (fd.DistributedMeshOverlapType.FACET, 1)
    topology.cell_closure = cell_closures
    return _mesh_with_lazy_tables(topology, fd.DEFAULT_MESH_NAME)


def _mesh_with_lazy_tables(topology: fd.mesh.MeshTopology, name: str) -> fd.MeshGeometry:
    """Firedrake's `make_mesh_from_mesh_topology`, without the tables that linear and constant elements do not need.

    Spaces with one node at each vertex or in each cell can share the mesh's own numberings, and need no orientations.
    Those are a third of a mesh's memory. Firedrake finds the orientations for the first space that does need them.
    """
    plex = topology.topology_dm
    zeros = (0,) * plex.getDimension()
    for nodes, section in (((1, *zeros), topology._vertex_numbering), ((*zeros, 1), topology._cell_numbering)):
        get_global_numbering(topology, (nodes, False, None), (section, 0))
    topology.entity_orientations = np.zeros(topology.cell_closure.shape, topology.cell_closure.dtype)
    topology.interior_facets = _InnerFacets(topology)
    mesh = make_mesh_from_mesh_topology(topology, name)
    fd.FunctionSpace(mesh, "DG", 0)
    del topology.entity_orientations
    return mesh


class _InnerFacets(fd.mesh._Facets):
    """A mesh's interior facets, built lazily.

    Every function space asks for their `set`. The rest is a tenth of a mesh's memory, and is made on first use.
    """

    def __init__(self, topology: fd.mesh.MeshTopology) -> None:
        self.mesh = topology
        self.set = topology._interior_facet_numbers_classes_set[2]

    def __getattr__(self, name: str) -> object:
        if "facets" not in vars(self):
            self.__dict__.update(vars(self.mesh._facets("interior")))
        return object.__getattribute__(self, name)


def _count_entity_classes(plex: fd.PETSc.DMPlex) -> np.ndarray:
    """Cumulative counts of DMPlex points, with a row for each dimension.

    The columns count PyOP2's core points, those and the owned points, and all points including the ghosts.
    """
    strata = [plex.getDepthStratum(depth) for depth in range(plex.getDimension() + 1)]
    counts = np.zeros((len(strata), 3), dtype=fd.PETSc.IntType)
    for k, name in enumerate(("pyop2_core", "pyop2_owned", "pyop2_ghost")):
        if plex.getStratumSize(name, 1):
            counts[:, k] = np.diff(plex.getStratumIS(name, 1).indices.searchsorted(strata)).ravel()
    return counts.cumsum(axis=1)


@contextmanager
def faster_mesh_construction() -> Iterator[None]:
    """Within this context, Firedrake builds its own meshes in about a quarter less time. They are the same meshes.

    Firedrake counts the points of each PyOP2 class in a loop over Python objects, which a binary search replaces. A
    mesh of tetrahedra that is not periodic also gets some of its tables only when they are first needed.
    """
    count_in_a_loop = dmcommon.get_entity_classes

    def entity_classes(dm: fd.PETSc.DM) -> np.ndarray:
        return _count_entity_classes(dm) if isinstance(dm, fd.PETSc.DMPlex) else count_in_a_loop(dm)

    def make_mesh(topology: fd.mesh.MeshTopology, name: str) -> fd.MeshGeometry:
        is_periodic = topology.topology_dm.getCoordinatesLocalized()
        is_tetrahedral = topology.dm_cell_types == (fd.PETSc.DM.PolytopeType.TETRAHEDRON,)
        if is_tetrahedral and not is_periodic and topology.submesh_parent is None:
            return _mesh_with_lazy_tables(topology, name)
        return make_mesh_from_mesh_topology(topology, name)

    with (
        _replaced(dmcommon, get_entity_classes=entity_classes),
        _replaced(fd.mesh, make_mesh_from_mesh_topology=make_mesh),
    ):
        yield


@contextmanager
def _replaced(module: ModuleType, **functions: Callable[..., object]) -> Iterator[None]:
    """Temporarily replace functions of a module."""
    originals = {name: getattr(module, name) for name in functions}
    vars(module).update(functions)
    try:
        yield
    finally:
        vars(module).update(originals)


def global_numbers(space: fd.FunctionSpace) -> np.ndarray:
    """The global numbers of this rank's nodes, ghosts included. Firedrake's own map keeps a table of all points."""
    nodes = space.node_set
    numbers = op2.Dat(nodes, dtype=np.int64)
    numbers.data_wo[:] = (space.comm.exscan(nodes.size) or 0) + np.arange(nodes.size)
    return numbers.data_ro_with_halos
