"""scikit-fem's bases and weak form, on any block of cells.

Each cell is handed over on its own, with its first node at the origin. So every type of cell works, in any mixture,
and survey coordinates lose no digits.
"""

from typing import Any

import numpy as np
import skfem
from scipy import sparse

from sfem.basics.arrays import Floats
from sfem.fem.kinematics import Kinematics
from sfem.mesh.cell_types import CellType
from sfem.mesh.entities import Block


def full_rule(kind: CellType) -> tuple[Floats, Floats]:
    """The Gauss points (points, dimension), and their weights, that give a regular cell's matrix exactly."""
    if kind.corners > kind.dimension + 1:
        return kind.quadrature(2 * kind.order)
    at, weights = kind.quadrature(2)
    return (at, weights) if kind.order == 2 else (kind.centre[None], weights.sum(keepdims=True))


def features_and_weights(
    points: Floats, block: Block, kinematics: Kinematics
) -> tuple[Floats, Floats]:
    """At the points of `full_rule`: the features (cells, points, nodes, F) and the volumes (cells, points)."""
    basis, values = _basis(points, block, 1), block.cell_type.values(full_rule(block.cell_type)[0])
    gradients = np.array([basis.basis[i][0].grad for i in np.argsort(block.cell_type.permutation)])
    places = values @ points[block.nodes]
    features = kinematics.features(values, gradients.transpose(2, 3, 0, 1), places)
    return np.ascontiguousarray(features), np.ascontiguousarray(
        basis.dx * kinematics.breadth(places)
    )


def stiffness(
    points: Floats, block: Block, kinematics: Kinematics, tangents: Floats
) -> sparse.csr_array:
    """The block's part of ``∫ ε(v)' D ε(u)``, for (cells, points, S, S) tangents D at the points of `full_rule`."""
    dofs, operator = kinematics.dofs, kinematics.operator
    places = block.cell_type.values(full_rule(block.cell_type)[0]) @ points[block.nodes]

    def strain(u: Any) -> Floats:
        values = np.moveaxis(np.reshape(u, (dofs, *places.shape[:2])), 0, 2)
        gradients = np.reshape(u.grad, (dofs, -1, *places.shape[:2])).transpose(2, 3, 0, 1)
        return np.tensordot(
            kinematics.features(values, gradients, places), operator, ((2, 3), (1, 2))
        )

    @skfem.BilinearForm
    def form(u: Any, v: Any, _: Any) -> Floats:
        return np.einsum("cqs,cqst,cqt->cq", strain(v), tangents, strain(u)) * kinematics.breadth(
            places
        )

    cells = form.elemental(_basis(points, block, dofs))
    unknowns = (block.nodes[:, block.cell_type.permutation, None] * dofs + np.arange(dofs)).ravel()
    return sparse.csr_array(
        (cells.data, tuple(unknowns[cells.indices])), shape=(len(points) * dofs,) * 2
    )


def _basis(points: Floats, block: Block, dofs: int) -> skfem.CellBasis:
    """With `dofs` unknowns at each node, of which no two cells share any."""
    kind = block.cell_type

    class Detached(skfem.ElementDG):
        refdom = kind.element().refdom

        def __init__(self) -> None:
            super().__init__(kind.element())

    local = points[block.nodes[:, kind.permutation]] - points[block.nodes[:, :1]]
    coordinates = np.ascontiguousarray(local.reshape(-1, kind.dimension).T)
    mesh = skfem.Mesh(
        coordinates, np.ascontiguousarray(block.corners.T), elem=Detached, validate=False
    )
    element = Detached() if dofs == 1 else skfem.ElementVector(Detached())
    at, weights = full_rule(kind)
    return skfem.CellBasis(mesh, element, quadrature=(at.T, weights), disable_doflocs=True)
