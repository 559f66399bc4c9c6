"""The random finite element method as a peer: does an undrained slope stand, by viscoplastic
iteration?

Eight-node quadrilaterals with 2 x 2 points, as in Griffiths and Lane (1999). It is given every
advantage: one factorisation serves all samples, they share sfem's SIMD substitution, the points'
work is compiled, and each sample is only asked whether it stands at F = 1.
"""

import numpy as np
import skfem
from numba import njit
from scipy import sparse
from skfem.models.elasticity import linear_elasticity

from sfem.linalg.choose import make_solver
from sfem.linalg.pattern import Pattern

YOUNG, POISSON, UNIT_WEIGHT, CEILING, TOLERANCE = 1e5, 0.3, 20.0, 500, 1e-4
LAME, SHEAR = YOUNG * POISSON / ((1 + POISSON) * (1 - 2 * POISSON)), YOUNG / (2 + 2 * POISSON)


class Slope:
    """A 2:1 slope 5 high, on a foundation 5 deep, in 1,000 cells."""

    def __init__(self) -> None:
        grid = skfem.MeshQuad.init_tensor(np.linspace(0, 30, 61), np.linspace(-5, 5, 21))
        x, y = grid.p[:, grid.t].mean(axis=1)
        grid = grid.remove_elements(np.flatnonzero((x > 20) & (y > 0)))
        x, y = grid.p
        mesh = skfem.MeshQuad(np.array([x * (1 - np.maximum(y, 0) / 10), y]), grid.t)
        basis = skfem.Basis(mesh, skfem.ElementQuadS2(), intorder=3)
        self.centroids, self.areas = mesh.p[:, mesh.t].mean(axis=1).T, basis.dx.sum(axis=1)
        self.nodes, self.weights = (
            np.ascontiguousarray(basis.element_dofs.T),
            np.ascontiguousarray(basis.dx),
        )
        self.gradients = np.ascontiguousarray(
            np.array([each[0].grad for each in basis.basis]).transpose(2, 3, 0, 1)
        )
        x, y = basis.doflocs
        free = np.column_stack([(x > 1e-9) & (x < 30 - 1e-9) & (y > -5 + 1e-9), y > -5 + 1e-9])
        self.gravity = np.kron(skfem.LinearForm(lambda v, _: v).assemble(basis), [0, -UNIT_WEIGHT])
        vector = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementQuadS2()), intorder=3)
        matrix = sparse.coo_array(linear_elasticity(LAME, SHEAR).assemble(vector))
        pattern = Pattern(free, basis.doflocs.T, entries=np.array(matrix.coords, dtype=np.int64))
        self.factors = make_solver(pattern).factorise([matrix.data[None]])

    def stands(self, strengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Whether each row of (n, cells) undrained strengths converges, and the iterations made."""
        count = len(strengths)
        loads, before = np.tile(self.gravity, (count, 1)), np.zeros((count, len(self.gravity)))
        plastic, active, iterations = (
            np.zeros((count, *self.weights.shape, 2)),
            np.arange(count),
            np.zeros(count),
        )
        for _ in range(CEILING):
            u = self.factors.solve(loads[active])
            moving = np.abs(u - before[active]).max(axis=1) > TOLERANCE * np.abs(u).max(axis=1)
            iterations[active] += 1
            before[active], active = u, active[moving]
            if not len(active):
                break
            _flow(
                self.nodes, self.gradients, self.weights, strengths, active, before, plastic, loads
            )
        return ~np.isin(np.arange(count), active), iterations


@njit(fastmath=True)
def _flow(nodes, g, weights, strengths, active, u, plastic, loads):  # noqa: ANN001, ANN202
    """One step of viscoplastic flow wherever Tresca's criterion is passed, added to the loads."""
    step = 4 * (1 + POISSON) / (3 * YOUNG)
    for n in active:
        for cell in range(len(nodes)):
            for q in range(4):
                split = shear = 0.0
                for a in range(8):
                    ux, uy = u[n, 2 * nodes[cell, a]], u[n, 2 * nodes[cell, a] + 1]
                    split += g[cell, q, a, 0] * ux - g[cell, q, a, 1] * uy
                    shear += g[cell, q, a, 1] * ux + g[cell, q, a, 0] * uy
                s1, s2 = (
                    SHEAR * (split - plastic[n, cell, q, 0]),
                    SHEAR * (shear - plastic[n, cell, q, 1]),
                )
                radius = np.sqrt(s1 * s1 + s2 * s2)
                if radius > strengths[n, cell]:
                    rate = step * (1 - strengths[n, cell] / radius)
                    plastic[n, cell, q, 0] += rate * s1
                    plastic[n, cell, q, 1] += rate * s2
                    s1, s2 = (
                        SHEAR * rate * s1 * weights[cell, q],
                        SHEAR * rate * s2 * weights[cell, q],
                    )
                    for a in range(8):
                        loads[n, 2 * nodes[cell, a]] += (
                            g[cell, q, a, 0] * s1 + g[cell, q, a, 1] * s2
                        )
                        loads[n, 2 * nodes[cell, a] + 1] += (
                            g[cell, q, a, 0] * s2 - g[cell, q, a, 1] * s1
                        )
