"""scikit-fem's bases and weak forms, on any block of cells.

Each cell is handed over on its own, with its first node at the origin. So every type of cell works, in any mixture,
and survey coordinates lose no digits.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import skfem
from scipy import sparse
from skfem.helpers import ddot, div, dot, grad, sym_grad

from sfem.arrays import Floats
from sfem.mesh.cell_types import CellType
from sfem.mesh.parts import Block


@skfem.BilinearForm
def _conduction(u: Any, v: Any, w: Any) -> Any:
    return w.conductivity * dot(grad(u), grad(v))


@skfem.BilinearForm
def _elasticity(u: Any, v: Any, w: Any) -> Any:
    return w.lame * div(u) * div(v) + 2 * w.shear * ddot(sym_grad(u), sym_grad(v))


def coefficient_names(axes: int) -> tuple[str, ...]:
    """The coefficients of the form that has `axes` unknowns at a node."""
    return ("conductivity",) if axes == 1 else ("lame", "shear")


def full_rule(kind: CellType) -> tuple[Floats, Floats]:
    """The Gauss points (points, dimension), and their weights, that give a regular cell's matrix exactly."""
    if kind.corners > kind.dimension + 1:
        return kind.quadrature(2 * kind.order)
    at, weights = kind.quadrature(2)
    return (at, weights) if kind.order == 2 else (kind.centre[None], weights.sum(keepdims=True))


def gradients_and_weights(points: Floats, block: Block) -> tuple[Floats, Floats]:
    """At the points of `full_rule`: shape gradients (cells, points, nodes, dimension) and volumes (cells, points)."""
    basis = _basis(points, block, 1)
    gradients = np.array([basis.basis[i][0].grad for i in np.argsort(block.cell_type.permutation)])
    return np.ascontiguousarray(gradients.transpose(2, 3, 0, 1)), basis.dx


def block_matrix(points: Floats, block: Block, axes: int, coefficients: Sequence[Floats]) -> sparse.csr_array:
    """The block's part of the whole matrix, from coefficients (cells, points) at the points of `full_rule`."""
    form = _conduction if axes == 1 else _elasticity
    cells = form.elemental(_basis(points, block, axes), **dict(zip(coefficient_names(axes), coefficients, strict=True)))
    unknowns = (block.nodes[:, block.cell_type.permutation, None] * axes + np.arange(axes)).ravel()
    return sparse.csr_array((cells.data, tuple(unknowns[cells.indices])), shape=(len(points) * axes,) * 2)


def _basis(points: Floats, block: Block, axes: int) -> skfem.CellBasis:
    """With `axes` unknowns at each node, of which no two cells share any."""
    kind = block.cell_type

    class Detached(skfem.ElementDG):
        refdom = kind.element().refdom

        def __init__(self) -> None:
            super().__init__(kind.element())

    local = points[block.nodes[:, kind.permutation]] - points[block.nodes[:, :1]]
    coordinates = np.ascontiguousarray(local.reshape(-1, kind.dimension).T)
    mesh = skfem.Mesh(coordinates, np.ascontiguousarray(block.corners.T), elem=Detached, validate=False)
    element = Detached() if axes == 1 else skfem.ElementVector(Detached())
    at, weights = full_rule(kind)
    return skfem.CellBasis(mesh, element, quadrature=(at.T, weights), disable_doflocs=True)
