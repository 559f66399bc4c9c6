"""How much too stiff linear cells are for a given deformation."""

from collections.abc import Sequence

import numpy as np

from sfem.basics.arrays import Floats, Ints
from sfem.fem.forms import full_rule
from sfem.fem.space import Space


def parasitic_share(
    space: Space, shear: Floats, displacement: Floats, regions: Sequence[Ints]
) -> float:
    """The share of the strain energy that is an artefact of linear cells, after Zienkiewicz and Zhu (1987).

    It is the energy of the difference between the strain and its smoothed form, each region of cells being smoothed
    on its own. Cells that lock in bending store most of their energy there. `shear` holds the (sites,) shear moduli.
    """
    nodal, error, whole = displacement.reshape(-1, space.dofs), 0.0, 0.0
    for region in regions:
        sums, volumes = np.zeros((len(nodal), space.dofs**2)), np.zeros((len(nodal), 1))
        linear = []
        for block, cells in zip(space.mesh.blocks, space.blocks, strict=True):
            own = np.isin(space.sites.cells[cells.sites[:, 0]], region)
            nodes, weights = cells.nodes[own], cells.weights[own]
            slopes = nodal[nodes].swapaxes(1, 2)[:, None] @ cells.features[own, ..., : space.dofs]
            strains = (slopes + slopes.swapaxes(2, 3)).reshape(*weights.shape, space.dofs**2)
            stiffness = weights * shear[cells.sites[own]]
            whole += np.einsum("cq,cqk,cqk->", stiffness, strains, strains)
            np.add.at(sums, nodes, weights[:, None] @ strains)
            np.add.at(volumes, nodes, weights.sum(axis=1)[:, None, None])
            if block.cell_type.order == 1:
                linear.append(
                    (
                        block.cell_type.values(full_rule(block.cell_type)[0]),
                        nodes,
                        stiffness,
                        strains,
                    )
                )
        for values, nodes, stiffness, strains in linear:
            rough = strains - values @ (sums[nodes] / volumes[nodes])
            error += np.einsum("cq,cqk,cqk->", stiffness, rough, rough)
    rounding = (1e-9 * np.abs(nodal).max() / space.mesh.diameters.min()) ** 2 * (
        space.sites.weights @ shear
    )
    return float(error / whole) if whole > rounding else 0.0
