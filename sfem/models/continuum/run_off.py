"""Rain on open ground, of which the ground takes only what it can drain.

Where a flux enters through a surface that faces upwards, that surface is a seepage face: its
pressure cannot rise above zero, and the surplus runs off.
"""

from collections.abc import Mapping

import numpy as np

from sfem.calculus.expressions import Expression
from sfem.fem.points import at_nodes
from sfem.fem.space import Space
from sfem.mesh.entities import Facets, union
from sfem.models.on_mesh.loads import PlacedLoad
from sfem.models.on_mesh.quantities import Quantity
from sfem.models.on_mesh.supports import PlacedSupport

_LEAST_RISE = 0.05  # of a unit normal; a surface that is any steeper counts as a vertical side


def run_off_faces(
    space: Space, supports: Mapping[str, PlacedSupport], loads: Mapping[str, PlacedLoad]
) -> dict[str, PlacedSupport]:
    """Return, by the name of each inflow, the seepage face through which its surplus runs off.

    A face has the inflow's nodes on upward-facing boundary that no support holds.
    """
    mesh = space.mesh
    held = union(support.nodes for support in supports.values())

    # The faces' level lies far below the mesh, so that none of their nodes is under water.
    low, high = mesh.bounds[:, -1]
    level = Expression(float(low - (high - low)))

    faces = {}
    for name, load in loads.items():
        flux = load.components[0][0]
        never_enters = flux.constant is not None and flux.constant.max() <= 0
        if load.facets is None or never_enters:
            continue
        numbers = np.asarray(load.place.facets)
        faces_up = np.asarray(load.place.normals)[:, -1] > _LEAST_RISE
        is_open = np.isin(numbers, space.boundary.numbers) & faces_up
        nodes = np.setdiff1d(mesh.nodes_of(Facets(np.unique(numbers[is_open]))), held)
        if len(nodes):
            place = at_nodes(mesh, space.sites, nodes)
            faces[name] = PlacedSupport(nodes, {0: Quantity(mesh, level, place, flux.key)})
            held = union([held, nodes])
    return faces
