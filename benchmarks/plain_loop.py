"""The dam as a competent user of scikit-fem would sample it: the peer of the Monte Carlo benchmark.

The basis, the loads and the fixed unknowns are made once, and the field's modes are given. Each
sample is then assembled, solved with scikit-fem's default solver, and checked for shear failure.
"""

from typing import Any

import numpy as np
import skfem
from scipy import sparse
from skfem.helpers import ddot, dot, sym_grad, trace

from sfem.basics.arrays import Floats
from sfem.mesh.mesh import Mesh


@skfem.BilinearForm
def stiffness(u: Any, v: Any, w: Any) -> Floats:
    strain, virtual = sym_grad(u), sym_grad(v)
    return w.lame * trace(strain) * trace(virtual) + 2 * w.shear * ddot(strain, virtual)


@skfem.LinearForm
def weight(v: Any, w: Any) -> Floats:
    return -17.658 * v[1]


@skfem.LinearForm
def pressure(v: Any, w: Any) -> Floats:
    x, y = w.x
    return -(
        30.0 * np.isclose(y, 20) + 9.81 * np.maximum(18 - y, 0) * np.isclose(x, 2.5 * y)
    ) * dot(w.n, v)


class PlainDam:
    """`modes` (m, cells) map standard normals to the normal field.

    scikit-fem's default rule has three points in a triangle. `one_point` is exact here too, and
    faster.
    """

    def __init__(self, mesh: Mesh, modes: Floats, *, one_point: bool = False) -> None:
        triangles = skfem.MeshTri(mesh.points.T.copy(), mesh.blocks[0].nodes.T.copy())
        rule = (np.full((2, 1), 1 / 3), np.array([0.5])) if one_point else None
        self.basis = skfem.Basis(
            triangles, skfem.ElementVector(skfem.ElementTriP1()), quadrature=rule
        )
        self.loads = weight.assemble(self.basis) + pressure.assemble(self.basis.boundary())
        self.fixed = self.basis.get_dofs(lambda x: np.isclose(x[1], 0)).all()
        self.modes, self.height = modes, mesh.centroids[:, 1]

    def coefficients(self, u: Floats) -> tuple[Floats, Floats]:
        """Lamé's two constants in each cell."""
        field = (np.exp(u @ self.modes) - np.exp(0.5)) / np.sqrt(np.e * (np.e - 1))
        young, shear = (
            30e3 - 500 * self.height + 12.5e3 * field,
            12e3 - 100 * self.height + 5e3 * field,
        )
        return shear * (young - 2 * shear) / (3 * shear - young), shear

    def matrix(self, lame: Floats, shear: Floats) -> sparse.csr_matrix:
        return stiffness.assemble(self.basis, lame=lame[:, None], shear=shear[:, None])

    def margin(self, u: Floats) -> float:
        lame, shear = self.coefficients(u)
        displacement = skfem.solve(
            *skfem.condense(self.matrix(lame, shear), self.loads, D=self.fixed)
        )
        strain = sym_grad(self.basis.interpolate(displacement))[..., 0]
        centre = (lame + shear) * trace(strain)
        radius = shear * np.hypot(strain[0, 0] - strain[1, 1], 2 * strain[0, 1])
        return -float(np.max(radius + centre * np.sin(np.pi / 6) - 125 * np.cos(np.pi / 6)))
