"""The measures of a model's integrals: their subdomains and their quadrature degrees.

Every form of a model passes through `with_explicit_quadrature`, which puts integer tags in place of the names of
subdomains, avoids the cases in which Firedrake integrates overlapping subdomains wrongly, and makes the quadrature
degree explicit. "The cut" is the zero set of the level set function φ, within the cells that it crosses.
"""

from collections.abc import Collection, Iterable
from numbers import Integral

import firedrake as fd
import numpy as np
import ufl

from ..algebra.forms import degrees_of
from ..errors import InputError
from ..geometry.boundaries import (
    WHOLE,
    all_inner_facets,
    facets_with,
    inner_tag,
    inner_tags_of,
    outer_boundary,
    region_tag,
    region_tags_of,
    tag_facets,
    whole_boundary,
)
from ..levelset.delta import split_at_the_cut
from ..parallel.collective import anywhere


def with_tags(form: ufl.Form) -> ufl.Form:
    """Return the form with checked integer tags in place of the names in its measures.

    Firedrake would silently integrate over an unknown tag to zero.
    """

    def tagged(integral: ufl.Integral) -> ufl.Integral:
        mesh = integral.ufl_domain()
        where = integral.subdomain_id()
        if where == "everywhere" or (where, integral.integral_type()) == ("on_boundary", "exterior_facet"):
            return integral.reconstruct(subdomain_id="everywhere")
        find = {"cell": region_tag, "exterior_facet": outer_boundary}.get(integral.integral_type(), inner_tag)
        tags = tuple(find(mesh, part) for part in where) if isinstance(where, tuple) else find(mesh, where)
        return integral.reconstruct(subdomain_id=tags)

    return ufl.Form([tagged(integral) for integral in form.integrals()])


def _with_explicit_tag(integral: ufl.Integral) -> ufl.Integral:
    """Give a plain `ds` or `dS` an explicit tag that covers all its facets. Collective.

    Beside `ds(1)` and `ds(2)`, Firedrake integrates a plain `ds` twice over facets that carry both tags. The same holds
    for `dS`.
    """
    mesh = integral.ufl_domain()
    kind = integral.integral_type()
    plain = integral.subdomain_id() == "everywhere"
    if plain and kind == "exterior_facet" and anywhere(mesh.comm, mesh.exterior_facets.set.size):  # a torus has none
        return integral.reconstruct(subdomain_id=whole_boundary(mesh))
    if plain and kind == "interior_facet" and inner_tags_of(mesh):
        return integral.reconstruct(subdomain_id=all_inner_facets(mesh))
    return integral


def _masked(integral: ufl.Integral) -> ufl.Integral:
    """Rewrite an integral over some cells as a masked one over all, where Firedrake would get a sum of them wrong.

    Firedrake applies one integral's `subdomain_data` to all of a form, and integrates a plain `dx` twice over cells
    that lie in two of the form's regions.
    """
    mesh = integral.ufl_domain()
    data = integral.subdomain_data()
    tags = integral.subdomain_id()
    if data is not None:
        if integral.integral_type() != "cell" or tags != "everywhere" or not isinstance(data, fd.op2.Subset):
            raise InputError("subdomain_data must be a SubDomainData, in a dx without a tag")
        subsets = [data]
    elif integral.integral_type() == "cell" and tags != "everywhere" and _regions_overlap(mesh):
        subsets = [mesh.cell_subset(tag) for tag in parts_of(tags)]
    else:
        return integral
    inside = sum(ufl.conditional(_mask(mesh, subset) > 0, integral.integrand(), 0) for subset in subsets)
    return ufl.Integral(inside, "cell", mesh, "everywhere", integral.metadata(), None)


def _regions_overlap(mesh: fd.MeshGeometry) -> bool:
    """Tell whether any cell has two region tags. Collective."""
    cells = np.concatenate([np.arange(0), *(mesh.cell_subset(tag).indices for tag in region_tags_of(mesh))])
    return anywhere(mesh.comm, np.bincount(cells).max(initial=0) > 1)


def _mask(mesh: fd.MeshGeometry, cells: fd.op2.Subset) -> fd.Function:
    """Return the indicator of a subset of cells. It is cached on the subset, so that equations can share a matrix."""
    attributes = vars(cells)
    if "_formopt_mask" not in attributes:
        mask = fd.Function(fd.FunctionSpace(mesh, "DG", 0), name="cells")
        attributes["_formopt_mask"] = mask
        owned_cells = cells.indices[cells.indices < mesh.cell_set.size]
        mask.dat.data[mask.cell_node_map().values[owned_cells, 0]] = 1
    return attributes["_formopt_mask"]


def with_explicit_quadrature(form: ufl.Form, forced: int | None = None, like: ufl.Form | None = None) -> ufl.Form:
    """Give every integral an explicit quadrature degree, which all forms derived from it then inherit.

    Otherwise a residual and its Jacobian would sample `conditional(phi < 0, ...)` at different points.
    An integral without a degree takes that of the same type of integral in the form `like`, or else UFL's estimate.
    `forced` overrules all degrees. Terms on the cut, which have the discrete delta function of `fo.interface` as a
    factor, are split off and always get the degree that this delta function needs.
    """
    integrals = [_with_explicit_tag(_masked(integral)) for integral in with_tags(form).integrals()]
    plain, on_cut = split_at_the_cut(ufl.Form(integrals))
    return ufl.Form([*_with_degrees(plain, forced, like).integrals(), *on_cut.integrals()])


def _with_degrees(form: ufl.Form, forced: int | None, like: ufl.Form | None) -> ufl.Form:
    """Set the quadrature degree of each integral, by the rules of `with_explicit_quadrature`."""
    if forced is not None:
        return ufl.Form([i.reconstruct(metadata={"quadrature_degree": forced}) for i in form.integrals()])
    degrees = degrees_of(ufl.Form([i for i in form.integrals() if "quadrature_degree" not in i.metadata()]))
    degrees.update(degrees_of(split_at_the_cut(like)[0]) if like else {})
    return ufl.Form(
        [
            i.reconstruct(metadata={"quadrature_degree": degrees.get(i.integral_type()), **i.metadata()})
            for i in form.integrals()
        ]
    )


def on_facets_of(form: ufl.Form, tags: Collection[int], *, inside: bool = True) -> ufl.Form:
    """Restrict a form's boundary integrals to the facets that have one of the `tags`. Collective.

    With `inside=False` they are restricted to the facets that have none. Other integrals are dropped.
    """
    integrals = []
    for integral in form.integrals_by_type("exterior_facet"):
        mesh = integral.ufl_domain()
        chosen = np.concatenate([np.arange(0), *(facets_with(mesh, tag) for tag in tags)])
        for part in parts_of(integral.subdomain_id()):
            tag = whole_boundary(mesh) if part == "on_boundary" else int(part)
            facets = facets_with(mesh, tag)
            kept = facets[np.isin(facets, chosen) == inside]
            if not anywhere(mesh.comm, len(kept)):
                continue
            if anywhere(mesh.comm, len(kept) < len(facets)):
                tag = tag_facets(mesh, np.isin(np.arange(len(mesh.exterior_facets.facets)), kept))
            integrals.append(integral.reconstruct(subdomain_id=tag))
    return ufl.Form(integrals)


def parts_of(subdomain: object) -> list[int | str]:
    """List the tags of a measure's or a boundary condition's subdomain, with "on_boundary" for the whole boundary."""
    if isinstance(subdomain, str) or (isinstance(subdomain, Integral) and subdomain == WHOLE):
        return ["on_boundary"]
    if isinstance(subdomain, Iterable):
        return [part for item in subdomain for part in parts_of(item)]
    return [int(subdomain)]  # type: ignore[call-overload]
