"""Estimate how much too stiff linear cells are for a given deformation."""

from collections.abc import Sequence

import numpy as np

from sfem.basics.arrays import Floats, Ints
from sfem.fem.forms import values_at_gauss_points
from sfem.fem.space import Space


def parasitic_share(
    space: Space, shear: Floats, displacement: Floats, regions: Sequence[Ints]
) -> float:
    """The fraction of the strain energy that is an artefact of linear cells.

    After Zienkiewicz and Zhu (1987), it is the energy of the difference between the strain and its
    smoothed form. Each region of cells is smoothed on its own. Cells that lock in bending store
    most of their energy in that difference. `shear` holds the shear modulus at each material point.
    The energy is taken as Σ w G ε:ε, without the bulk term. The result is 0 if no cell is linear,
    or if the displacement is a rigid motion.
    """
    nodal = displacement.reshape(-1, space.dofs)
    error_energy = 0.0
    total_energy = 0.0
    for region in regions:
        # Integrate the strain over the cells round each node.
        strain_integrals = np.zeros((len(nodal), space.dofs**2))
        volumes = np.zeros((len(nodal), 1))
        linear_blocks = []
        for block, cells in zip(space.mesh.blocks, space.blocks, strict=True):
            inside = np.isin(space.sites.cells[cells.sites[:, 0]], region)
            nodes = cells.nodes[inside]
            weights = cells.weights[inside]
            gradients = cells.features[inside, ..., : space.dofs]
            slopes = nodal[nodes].swapaxes(1, 2)[:, None] @ gradients
            strains = (slopes + slopes.swapaxes(2, 3)).reshape(*weights.shape, space.dofs**2)
            stiffness = weights * shear[cells.sites[inside]]
            total_energy += _energy(stiffness, strains)
            np.add.at(strain_integrals, nodes, weights[:, None] @ strains)
            np.add.at(volumes, nodes, weights.sum(axis=1)[:, None, None])
            if block.cell_type.order == 1:
                linear_blocks.append((block.cell_type, nodes, stiffness, strains))

        # Compare the strain of the linear cells with the interpolation of those nodal means.
        for kind, nodes, stiffness, strains in linear_blocks:
            smoothed = values_at_gauss_points(kind) @ (strain_integrals[nodes] / volumes[nodes])
            error_energy += _energy(stiffness, strains - smoothed)

    # A rigid motion has only the energy of its round-off.
    strain_round_off = 1e-9 * np.abs(nodal).max() / space.mesh.diameters.min()
    if total_energy > strain_round_off**2 * (space.sites.weights @ shear):
        return float(error_energy / total_energy)
    return 0.0


def _energy(stiffness: Floats, strains: Floats) -> float:
    """``Σ w G ε:ε``, for (cells, points) products w G and (cells, points, dofs²) strains.

    w is a point's integration weight, and G its shear modulus.
    """
    return np.einsum("cq,cqk,cqk->", stiffness, strains, strains)
