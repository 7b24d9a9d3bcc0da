"""Reading and checking the boundary conditions of one entry of a model's `pde` or `adjoint`.

A model may nest its Dirichlet conditions in lists, name their boundaries by words or predicates, and list the basis of
a null space among them. `entries.py` calls these functions to get a flat list with Firedrake's integer tags. `where`
names the entry in error messages.
"""

import firedrake as fd
import numpy as np

from ..algebra.forms import Rewrite
from ..algebra.internals import dirichlet_data
from ..algebra.kernels import NullBasis
from ..algebra.subspaces import Subspace
from ..errors import InputError
from ..geometry.boundaries import Where, boundary
from ..parallel.collective import anywhere
from ..parallel.notices import warn
from .equations import Equation, describe
from .measures import parts_of


def with_rewritten_data(bc: fd.DirichletBC, read: Rewrite) -> fd.DirichletBC:
    """Return the condition with `read` applied to its data, or the condition itself if that changes nothing."""
    data = dirichlet_data(bc)
    if data is None:
        return bc
    new = read(data)
    if new is data:
        return bc
    rewritten = fd.DirichletBC(bc.function_space(), new, bc.sub_domain)
    rewritten.nodes = bc.nodes
    return rewritten


def dirichlet_conditions(where: str, bcs: object) -> list[fd.DirichletBC]:
    """Flatten nested lists of Dirichlet conditions, and put tags in place of their boundaries' names."""
    if isinstance(bcs, fd.DirichletBC):
        if not _lists_its_nodes(bcs):
            bcs.sub_domain = _tags(bcs.function_space().mesh(), bcs.sub_domain)
        return [bcs]
    if isinstance(bcs, list | tuple):
        return [bc for item in bcs for bc in dirichlet_conditions(where, item)]
    if bcs is None or isinstance(bcs, NullBasis):
        return []
    raise InputError(f"{where}: bcs must be a list of DirichletBC and VectorSpaceBasis, not {describe(bcs)}")


def null_space_bases(bcs: object) -> list[NullBasis]:
    """Collect the bases of null spaces that a model lists among its boundary conditions."""
    if isinstance(bcs, list | tuple):
        return [basis for item in bcs for basis in null_space_bases(item)]
    return [bcs] if isinstance(bcs, NullBasis) else []


def conditions_of_restriction(space: fd.FunctionSpace) -> list[fd.DirichletBC]:
    """Return the zero Dirichlet conditions that a restricted space implies. A later condition may set other values."""
    parts = [space.sub(k) for k in range(len(space))] if len(space) > 1 else [space]
    return [fd.DirichletBC(part, 0, sorted(part.boundary_set, key=str)) for part in parts if part.boundary_set]


def _lists_its_nodes(bc: fd.DirichletBC) -> bool:
    """Tell whether a condition chooses its own nodes, as is usual for constraining single points.

    Such a condition may name any subdomain. Collective.
    """
    if type(bc).nodes is not fd.DirichletBC.nodes:
        return True
    if "nodes" not in vars(bc):
        return False
    tags = {"on_boundary", *bc.function_space().mesh().exterior_facets.unique_markers}
    return not tags & set(parts_of(bc.sub_domain)) and anywhere(bc.function_space().comm, len(bc.nodes))


def _tags(mesh: fd.MeshGeometry, where: Where) -> int | str | tuple:
    """Check a condition's subdomain, and put tags in place of names and predicates. Nested tuples mean corners."""
    if isinstance(where, str) and where == "on_boundary":
        return where
    if isinstance(where, list | tuple | np.ndarray) and len(where):
        return tuple(_tags(mesh, part) for part in where)
    return boundary(mesh, where)


def check_conditions(where: str, equation: Equation) -> None:
    """Refuse a Dirichlet condition on another space, and warn of one that constrains no node."""
    for bc in equation.bcs:
        space = bc.function_space()
        while space.parent is not None:
            space = space.parent
        if space != equation.unknown.function_space():
            raise InputError(f"{where}: a DirichletBC is on another space than the equation")
        if not anywhere(space.comm, len(bc.nodes)) and not isinstance(bc, Subspace):
            warn(space.comm, f"{where}: the DirichletBC on {bc.sub_domain} holds no node of its space")
