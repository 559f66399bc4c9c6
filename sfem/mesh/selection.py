"""Places on a mesh: the cells, facets or nodes that `on` and `where` select."""

import unicodedata
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np

from sfem.basics.arrays import Bools, Floats, Ints
from sfem.basics.errors import InputError, unknown
from sfem.calculus.expressions import Expression
from sfem.mesh.entities import Block, Facets, Group, joined, union, unlisted
from sfem.mesh.geometry import normals
from sfem.mesh.plain import PlainMesh
from sfem.mesh.where import holds, inset, shares

On: TypeAlias = str | int | Sequence[str | int] | None
"""A group's name or tag, or several."""
Where: TypeAlias = str | Expression | None
"""A condition on the coordinates."""

_LOST = 0.015


def select_cells(mesh: PlainMesh, on: On, where: Where) -> Ints:
    """See `Mesh.select_cells`."""
    cells = np.arange(mesh.cell_count)
    if on is not None:
        cells = union(_cells_in(mesh, *found) for found in _groups(mesh, on, ["cells"]))
    if where is not None:
        cells = cells[holds(mesh, where, mesh.centroids[cells])]
        _require_some(mesh, len(cells), where, "no element's centroid", on)
    return cells


def select_facets(mesh: PlainMesh, on: On, where: Where) -> Facets:
    """See `Mesh.select_facets`."""
    facets = mesh.boundary
    if on is not None:
        groups = _groups(mesh, on, ["facets"])
        facets = Facets(
            union(_facets_in(mesh, *found, narrowed=where is not None).numbers for found in groups)
        )
    if where is None:
        return facets
    whole, (measures, met) = np.zeros(len(facets), dtype=bool), np.zeros((2, len(facets)))
    for part in mesh.facet_blocks(facets):
        nodes = mesh.points[part.block.nodes]
        whole[part.rows] = (holds(mesh, where, nodes) | holds(mesh, where, inset(nodes))).all(
            axis=1
        )
        measures[part.rows], met[part.rows] = (
            _facet_measures(mesh, part.block),
            shares(mesh, where, part.block),
        )
    _require_some(
        mesh,
        whole.sum(),
        where,
        "no whole facet of the boundary" if on is None else "no whole facet",
        on,
    )
    lost = measures[~whole] @ met[~whole]
    lost /= lost + measures[whole].sum()
    advice = (
        f"'{where}' covers only part of some facets, which are left out, and with them about {lost:.0%} of the place; "
        "put nodes where the place ends"
    )
    return Facets(facets.numbers[whole], (advice,) if lost > _LOST else ())


def selected_share(mesh: PlainMesh, on: On, where: str | Expression) -> float:
    """The measure of the selected cells, over that of the region which the condition describes."""
    cells = select_cells(mesh, on, None)
    measures = mesh.measures[cells]
    described = sum(
        measures[rows] @ shares(mesh, where, block) for block, rows in mesh.cell_blocks(cells)
    )
    return (
        float(measures[holds(mesh, where, mesh.centroids[cells])].sum() / described)
        if described
        else 1.0
    )


def select_nodes(mesh: PlainMesh, on: On, where: Where, boundary: bool) -> Ints:
    """See `Mesh.select_nodes`."""
    if on is not None:
        nodes = union(_nodes_in(mesh, group) for _, group in _groups(mesh, on, ["facets", "nodes"]))
    else:
        nodes = mesh.nodes_of(mesh.boundary) if boundary else np.arange(len(mesh.points))
    if where is not None:
        nodes = _on_the_side_meant(mesh, where, nodes[holds(mesh, where, mesh.points[nodes])])
        _require_some(
            mesh,
            len(nodes),
            where,
            "no node of the boundary" if boundary and on is None else "no node",
            on,
        )
    return nodes


def extent(mesh: PlainMesh) -> str:
    """The mesh's bounds as a message shows them."""
    spans = zip(mesh.axes, *mesh.bounds, strict=True)
    return "the mesh spans " + ", ".join(
        f"{axis} from {low:.10g} to {high:.10g}" for axis, low, high in spans
    )


def _groups(
    mesh: PlainMesh, on: str | int | Sequence[str | int], wanted: list[str]
) -> list[tuple[str, Group]]:
    if not (given := np.atleast_1d(np.array(on, dtype=object)).tolist()):
        raise InputError("the list of groups is empty", "on")
    names = [_group_name(mesh.groups, str(each), wanted) for each in given]
    for name in names:
        if fault := mesh.groups[name].fault:
            raise InputError(f"the group '{name}' cannot be used: {fault}", "on")
    return [(name, mesh.groups[name]) for name in names]


def _group_name(listed: Mapping[str, Group], given: str, wanted: list[str]) -> str:
    """The group meant. Of those that share a tag, the ones that hold what is `wanted` come first."""
    groups = {**unlisted(listed), **listed}
    if given in groups and not given.isdecimal():
        return given
    tagged = [
        (name, kind)
        for name, group in groups.items()
        for kind, tag in group.tags
        if str(tag) == given
    ]
    for candidates in (
        [given] if given in groups and any(groups[given].sizes()[kind] for kind in wanted) else [],
        [name for name, kind in tagged if kind in wanted],
        [name for name in groups if _folded(name) == _folded(given)],
        [name for name, _ in tagged],
    ):
        if len(set(candidates)) > 1:
            raise InputError(
                f"'{given}' could mean {' or '.join(map(repr, sorted(set(candidates))))}; name one",
                "on",
            )
        if candidates:
            return candidates[0]
    if not listed:
        raise InputError(
            f"unknown group '{given}': this mesh has no groups; select with 'where' instead", "on"
        )
    raise unknown("group", given, listed, "on")


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold().strip()


def _cells_in(mesh: PlainMesh, name: str, group: Group) -> Ints:
    if len(group.cells):
        return group.cells
    regions = (
        ", ".join([other for other, each in mesh.groups.items() if len(each.cells)][:20]) or "none"
    )
    held = "facets" if len(group.facets) else "nodes"
    raise InputError(
        f"the group '{name}' holds {held}, not elements; groups of elements: {regions}", "on"
    )


def _facets_in(mesh: PlainMesh, name: str, group: Group, narrowed: bool) -> Facets:
    if len(group.facets):
        return group.facets
    if len(group.nodes):
        facets = _between(mesh, mesh.boundary, group.nodes) or _interior_between(mesh, group.nodes)
        if not facets:
            raise InputError(
                f"the group '{name}' holds only separate nodes or edges, which span no surface",
                "on",
            )
        return facets
    if not narrowed:
        raise InputError(
            f"the group '{name}' holds elements, not a surface; add 'where' to pick from its boundary",
            "on",
        )
    return mesh.boundary[np.isin(mesh.boundary.cells, group.cells)]


def _interior_between(mesh: PlainMesh, nodes: Ints) -> Facets:
    """Interior facets, each seen from the cell that lies lower along the axis that crosses them best."""
    pairs = mesh.neighbours[_spanned(mesh, Facets(mesh.neighbours[:, 0]), nodes)]
    steps = mesh.centroids[Facets(pairs[:, 1]).cells] - mesh.centroids[Facets(pairs[:, 0]).cells]
    return Facets(np.sort(np.where(steps[:, np.abs(steps).sum(axis=0).argmax()] > 0, *pairs.T)))


def _between(mesh: PlainMesh, facets: Facets, nodes: Ints) -> Facets:
    return facets[_spanned(mesh, facets, nodes)]


def _spanned(mesh: PlainMesh, facets: Facets, nodes: Ints) -> Bools:
    spanned = np.zeros(len(facets), dtype=bool)
    spanned[
        joined(
            p.rows[np.isin(p.block.corners, nodes).all(axis=1)] for p in mesh.facet_blocks(facets)
        )
    ] = True
    return spanned


def _on_the_side_meant(mesh: PlainMesh, where: str | Expression, nodes: Ints) -> Ints:
    """Of nodes in one place, as at the top of a wall, those beside which the condition holds on the outer boundary.

    If it holds beside none of them, as along the wall, all stay.
    """
    _, place, counts = np.unique(
        mesh.points[nodes], axis=0, return_inverse=True, return_counts=True
    )
    if counts.max(initial=0) < 2:
        return nodes
    parts, middles = (
        list(mesh.facet_blocks(mesh.boundary)),
        np.empty((len(mesh.boundary), mesh.dimension)),
    )
    for part in parts:
        middles[part.rows] = np.sort(mesh.points[part.block.corners], axis=1).mean(axis=1)
    _, same, faces = np.unique(middles, axis=0, return_inverse=True, return_counts=True)
    outer = [part.block.nodes[faces[same[part.rows]] == 1] for part in parts]
    beside = np.isin(
        nodes, union(each[holds(mesh, where, inset(mesh.points[each]))] for each in outer)
    )
    return nodes[beside | (np.bincount(place, beside)[place] == 0)]


def _nodes_in(mesh: PlainMesh, group: Group) -> Ints:
    nodes = union([group.nodes, mesh.nodes_of(group.facets)])
    return nodes if len(nodes) else mesh.nodes_of(group.cells)


def _facet_measures(mesh: PlainMesh, block: Block) -> Floats:
    if mesh.dimension == 1:
        return np.ones(len(block))
    at, weights = block.cell_type.quadrature(2)
    return np.linalg.norm(normals(mesh.points, block, at), axis=2) @ weights


def _require_some(mesh: PlainMesh, count: int, where: Where, nothing: str, on: On) -> None:
    if not count:
        within = "" if on is None else f" in {on!r}"
        raise InputError(
            f"'{where}' selects nothing: {nothing}{within} meets it; {extent(mesh)}", "where"
        )
