"""Every use of Firedrake's private attributes, for which it has no public ones."""

from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import ufl
import ufl.sorting
from firedrake import op2
from firedrake.assemble import ParloopBuilder, get_assembler
from firedrake.cython import dmcommon
from mpi4py import MPI

from .forms import Expr, expression


def dirichlet_data(bc: fd.DirichletBC) -> ufl.core.expr.Expr:
    """The value before Firedrake interpolated it, as one expression however the user wrote it."""
    return expression(bc._original_arg)


def applied_data(bc: fd.DirichletBC) -> Any:
    """An object that `set_value` and its like replace."""
    return bc._function_arg


def held_components(bc: fd.DirichletBC) -> tuple[Any, ...]:
    return bc._indices


def held_part(field: Any, bc: fd.DirichletBC) -> Any:
    """The part of a Function or Cofunction that lies in the condition's own space."""
    for index in held_components(bc):
        field = field.sub(index)
    return field


def basis_of(given: Any) -> list[tuple[int | None, bool, tuple[fd.Function, ...]]]:
    """For each part of a null space: the number of its sub-space, whether it has the constant, and its vectors."""
    parts = enumerate(given) if isinstance(given, fd.MixedVectorSpaceBasis) else [(None, given)]
    return [(k, part._constant, part._vecs) for k, part in parts if isinstance(part, fd.VectorSpaceBasis)]


def trust_vectors(assembler: Any) -> None:
    """Firedrake's check of a given vector costs as much as a small assembly."""
    assembler._check_tensor = lambda tensor: None


def loops_into(form: ufl.Form, values: op2.Dat, places: op2.Map) -> list[op2.Parloop]:
    """Loops in which the kernels of a 2-form add their entries to `values`, as to a vector."""
    assembler = get_assembler(form, mat_type="aij")
    loops = []
    for kernel, subdomain in assembler.local_kernels:
        subdomains = assembler.all_integer_subdomain_ids[kernel.indices][kernel.kinfo.domain_number]
        builder = ParloopBuilder(assembler._form, (), kernel, subdomain, subdomains, diagonal=False)
        inputs = [builder._as_parloop_arg(argument) for argument in kernel.kinfo.arguments[1:]]
        loops.append(
            op2.ParLoop(
                kernel.kinfo.kernel,
                builder._iterset,
                values(op2.INC, places),
                *(item.data(op2.READ, getattr(item, "map_", None)) for item in inputs),
            )
        )
    return loops


def reconstructed(node: Expr, operands: list[Expr]) -> Expr:
    """A UFL operator like `node`, on other operands."""
    return node._ufl_expr_reconstruct_(*operands)


def sort_constants_by_age() -> None:
    """Have UFL order the terms of a sum by when their constants were made, as it does for functions.

    It would compare their reprs, in which "count=100" comes before "count=99". A rank that has made more constants
    than the others, as in work of its own, could then generate other code than they do, which Firedrake refuses.
    """
    ufl.sorting._terminal_cmps[fd.Constant._ufl_typecode_] = lambda a, b: a.count() - b.count()


@dataclass(frozen=True)
class Numbering:
    """Of a DMPlex's points. The arrays over cells are in the `order` of the cells' points."""

    order: np.ndarray  # the points, as their unknowns are to be numbered
    cell_closures: np.ndarray
    cell_kinds: np.ndarray  # equal for cells in whose closures all cones are oriented alike


def mesh_from_complete_plex(plex: fd.PETSc.DMPlex, numbering: Numbering, layout: str, comm: MPI.Comm) -> fd.MeshGeometry:
    """`fd.Mesh(plex)`, for a plex that has its ghost cells and all of Firedrake's labels already.

    A CheckpointFile knows the partition as `layout`.
    """
    plex.setName("firedrake_default_topology")
    as_it_is = {"partition": False, "overlap_type": (fd.DistributedMeshOverlapType.NONE, 0)}
    permutation = fd.PETSc.IS().createGeneral(numbering.order, comm=comm)
    # Firedrake has no option to keep the labels of the facets, and making them again takes a third of its time.
    labelling = dmcommon.label_facets, dmcommon.complete_facet_labels
    dmcommon.label_facets = dmcommon.complete_facet_labels = lambda plex: None
    try:
        topology = fd.mesh.MeshTopology(
            plex, plex.getName(), True, as_it_is, perm_is=permutation, distribution_name=layout, comm=comm
        )
    finally:
        dmcommon.label_facets, dmcommon.complete_facet_labels = labelling
    # Meshes that are derived from this one get their ghosts by this.
    topology._distribution_parameters["overlap_type"] = (fd.DistributedMeshOverlapType.FACET, 1)
    topology.cell_closure = numbering.cell_closures
    _, samples, kinds = np.unique(numbering.cell_kinds, return_index=True, return_inverse=True)
    topology.entity_orientations = dmcommon.entity_orientations(topology, numbering.cell_closures[samples])[kinds]
    return fd.mesh.make_mesh_from_mesh_topology(topology, fd.DEFAULT_MESH_NAME)
