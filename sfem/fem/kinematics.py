"""How strains follow from the unknowns: ``ε = Σ B_a u_a``, with ``B_a = operator @ features_a``.

The sum is over the nodes a. Shear strains are engineering strains, twice the tensor's. For a scalar
unknown the "strain" is its gradient.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from sfem.basics.arrays import Floats


@dataclass(frozen=True)
class Kinematics:
    """Small strains in Cartesian axes.

    Attributes
    ----------
    dimension
        The dimension of the mesh.
    dofs
        The number of unknowns at a node.
    components
        The names of the strains, such as ``xy``. Those across a plane model are zero; plane stress
        leaves them out.
    """

    dimension: int
    dofs: int
    components: tuple[str, ...]

    @property
    def operator(self) -> Floats:
        """The (components, dofs, features) table of B: 1 where a strain takes ∂u_i/∂x_j."""
        table = np.zeros((len(self.components), 3, 3))
        for row, name in enumerate(self.components):
            j = "xyz".index(name[-1])
            if self.dofs == 1:
                table[row, 0, j] = 1.0
            else:
                i = "xyz".index(name[0])
                table[row, i, j] = 1.0
                table[row, j, i] = 1.0
        return table[:, : self.dofs, : self.dimension]

    @property
    def normal(self) -> Floats:
        """The (S,) vector with 1 for each normal component, and 0 for each shear."""
        return np.array([name[0] == name[-1] for name in self.components], dtype=float)

    @property
    def shifts(self) -> tuple[int, ...]:
        """The axes of rigid translation: the unknowns that can shift without strain."""
        return tuple(range(self.dofs))

    def features(self, values: Floats, gradients: Floats, points: Floats) -> Floats:
        """The (..., a, F) terms of shape functions that B needs: here just their gradients.

        The functions have (..., a) `values` and (..., a, dimension) `gradients` at the `points`.
        """
        return gradients

    def breadth(self, points: Floats) -> Floats:
        """The (...) breadth across the plane, which turns a measure of the mesh into the body's.

        It is 1 in Cartesian axes; the thickness of a plate is applied elsewhere.
        """
        return np.ones(points.shape[:-1])

    def rigid_motions(self, arms: Floats) -> Floats:
        """The (points, dofs, modes) rigid translations and then rotations.

        `arms` are the positions of the points from the centre of rotation.
        """
        planes = list(combinations(range(self.dofs), 2))
        motions = np.tile(np.eye(self.dofs, self.dofs + len(planes)), (len(arms), 1, 1))
        for mode, (i, j) in enumerate(planes, self.dofs):
            motions[:, i, mode] = -arms[:, j]
            motions[:, j, mode] = arms[:, i]
        return motions


class Axisymmetric(Kinematics):
    """A body of revolution about y. x is the radius r, and ``zz`` is the hoop strain u_x / r."""

    @property
    def operator(self) -> Floats:
        """The table of B, with one more column for N / r, from which the hoop strain follows."""
        if self.dofs == 1:
            return super().operator
        table = np.pad(super().operator, ((0, 0), (0, 0), (0, 1)))
        table[self.components.index("zz"), 0, 2] = 1.0
        return table

    @property
    def shifts(self) -> tuple[int, ...]:
        """The last unknown alone can translate rigidly, since a radial shift strains the hoop."""
        return (self.dofs - 1,)

    def features(self, values: Floats, gradients: Floats, points: Floats) -> Floats:
        """The gradient and N / r. On the axis, where u_x is zero, ∂N/∂r stands in for N / r.

        N is a shape function and r the radius. A scalar unknown gets the gradient alone.
        """
        if self.dofs == 1:
            return gradients
        radii = points[..., :1]
        on_axis = radii < 1e-9 * points[..., 0].max(initial=0) + np.finfo(float).tiny
        hoop = np.where(on_axis, gradients[..., 0], values / np.where(on_axis, 1.0, radii))
        return np.concatenate([gradients, hoop[..., None]], axis=-1)

    def breadth(self, points: Floats) -> Floats:
        """The circumference 2πr at each point."""
        return 2 * np.pi * points[..., 0]

    def rigid_motions(self, arms: Floats) -> Floats:
        """The (points, dofs, 1) translation along the axis, which is the only rigid motion."""
        return super().rigid_motions(arms)[:, :, self.shifts]


AXISYMMETRIC = Axisymmetric(2, 2, ("xx", "yy", "zz", "xy"))
PLANE_STRESS = Kinematics(2, 2, ("xx", "yy", "xy"))
PLANE_STRAIN = Kinematics(2, 2, ("xx", "yy", "zz", "xy"))
SOLID = Kinematics(3, 3, ("xx", "yy", "zz", "xy", "yz", "xz"))


def scalar(dimension: int, *, axisymmetric: bool = False) -> Kinematics:
    """Return the kinematics of one unknown at each node, such as a head or a temperature."""
    kind = Axisymmetric if axisymmetric else Kinematics
    return kind(dimension, 1, ("x", "y", "z")[:dimension])
