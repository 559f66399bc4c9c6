"""Plane frames of axially rigid Euler-Bernoulli beams, condensed to the rotations of their ends."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse
from skfem import Basis, BilinearForm, ElementLineHermite, MeshLine
from skfem.helpers import dd, ddot

from sfem.basics.arrays import Bools, Floats, Ints
from sfem.linalg.choose import make_solver
from sfem.linalg.pattern import Pattern

_RANK_TOLERANCE = 1e-9


def unit_end_stiffness() -> Floats:
    """The (2, 2) end moments for unit end rotations from the chord, of a beam with unit length and stiffness."""
    basis = Basis(
        MeshLine(np.array([0.0, 1.0])), ElementLineHermite()
    )  # an element must not serve a second mesh
    stiffness = BilinearForm(lambda w, v, _: ddot(dd(w), dd(v))).assemble(basis).toarray()
    rotations = basis.nodal_dofs[1]
    return stiffness[np.ix_(rotations, rotations)]


@dataclass(frozen=True, eq=False)
class Condensed:
    """A frame's linear response to forces ``P`` on its unknowns and to kinks ``theta`` at its beam ends.

    Attributes
    ----------
    moment_by_force, relief
        The end moments are ``moment_by_force @ P - relief @ theta``. `relief` is positive semidefinite, and its null
        vectors are the mechanisms.
    displacement_by_force, displacement_by_kink
        The unknowns are ``displacement_by_force @ P + displacement_by_kink @ theta``.
    """

    moment_by_force: Floats
    relief: Floats
    displacement_by_force: Floats
    displacement_by_kink: Floats


class Beams:
    """Straight beams between nodes. Rotations and moments are anticlockwise; beam i has the ends 2i and 2i + 1.

    The unknowns are x and y of each node in turn, and then the rotations of the joints.

    Parameters
    ----------
    points
        The (nodes, 2) coordinates.
    nodes, joints
        The (beams, 2) node and joint of each end. Ends that share a joint turn together.
    bending_stiffness
        EI of each beam.
    fixed
        Which unknowns the supports hold.

    Attributes
    ----------
    bending, stretching
        Sparse maps from the unknowns to the end rotations from the chords, and to the beams' strains.
    units
        A natural size for each unknown: the mean beam length, or one radian.
    end_stiffness
        The moment that turns each end by one radian while all else is held.
    """

    def __init__(
        self, points: Floats, nodes: Ints, joints: Ints, bending_stiffness: Floats, fixed: Bools
    ) -> None:
        self.points, self.nodes, self.fixed = points, nodes, fixed
        self.chords = points[nodes[:, 1]] - points[nodes[:, 0]]
        lengths = np.hypot(*self.chords.T)
        along = self.chords / lengths[:, None] ** 2
        chord_rotation = self._difference(along[:, ::-1] * [-1, 1])
        ends = np.arange(nodes.size)
        joint_rotation = sparse.csr_array(
            (np.ones(nodes.size), (ends, points.size + joints.ravel())),
            shape=(nodes.size, len(fixed)),
        )
        self.bending = joint_rotation - chord_rotation[ends // 2]
        self.stretching = self._difference(along)
        self.units = np.where(np.arange(len(fixed)) < points.size, lengths.mean(), 1.0)
        self._root = sparse.csr_array(
            sparse.kron(
                sparse.diags_array(np.sqrt(bending_stiffness / lengths)),
                linalg.cholesky(unit_end_stiffness()),
            )
        )
        self.end_stiffness = (self._root**2).sum(axis=0)
        self._motions = self._inextensible_motions()

    def free_motion(self) -> Floats | None:
        """A motion of the unknowns that bends no beam; None for a stable frame."""
        if not self._motions.size:
            return None
        free = linalg.null_space(self.bending @ self._motions, rcond=_RANK_TOLERANCE)
        return self._motions @ free[:, 0] if free.size else None

    def condensed(self) -> Condensed:
        """The response of a stable frame, whose stiffness on the inextensible motions is K = BᵀDB.

        The relief is the energy (I − BX)ᵀD(I − BX) that unit kinks leave, with KX = BᵀD. In that form the error of X
        enters squared, which keeps the mechanisms free of round-off.
        """
        strains = self._root @ self.bending @ self._motions
        solve = _solver(sparse.coo_array(strains.T @ strains))
        by_force, by_kink = solve(self._motions), solve(self._root.T @ strains)
        by_kink += solve(
            (self._root.toarray() - strains @ by_kink.T).T @ strains
        )  # one step of refinement
        left = self._root - strains @ by_kink.T
        displacements = self._motions @ by_kink.T
        return Condensed(displacements.T, left.T @ left, self._motions @ by_force.T, displacements)

    def deflections(self, unknowns: Floats, kinks: Floats, along: Floats) -> Floats:
        """The (beams, len(along), 2) displacements at fractions `along` of each beam."""
        first, last = (self.bending @ unknowns - kinks).reshape(-1, 2).T
        moved = unknowns[: self.points.size].reshape(-1, 2)[self.nodes]
        bow = np.outer(first, along * (1 - along) ** 2) - np.outer(last, along**2 * (1 - along))
        straight = np.c_[1 - along, along] @ moved
        return straight + bow[..., None] * (self.chords[:, ::-1] * [-1, 1])[:, None]

    def _difference(self, directions: Floats) -> sparse.csr_array:
        """The map to each beam's relative end displacement, dotted with its row of `directions`."""
        columns = 2 * self.nodes[:, :, None] + np.arange(2)
        values = np.stack([-directions, directions], axis=1)
        rows = np.repeat(np.arange(len(self.nodes)), 4)
        return sparse.csr_array(
            (values.ravel(), (rows, columns.ravel())), shape=(len(self.nodes), len(self.fixed))
        )

    def _inextensible_motions(self) -> Floats:
        """A basis, in columns, of the motions that the supports and the rigid axes allow."""
        free, is_shift = (
            np.diag(self.units)[:, ~self.fixed],
            np.flatnonzero(~self.fixed) < self.points.size,
        )
        shifts = free[:, is_shift]
        if shifts.size:
            shifts = shifts @ linalg.null_space(self.stretching @ shifts, rcond=_RANK_TOLERANCE)
        return np.hstack([shifts, free[:, ~is_shift]])


def _solver(stiffness: sparse.coo_array) -> Callable[[Floats], Floats]:
    """From rows of loads to rows of displacements."""
    size = stiffness.shape[0]
    if not size:
        return np.array
    pattern = Pattern(
        np.ones((size, 1), bool),
        np.arange(size)[:, None] / size,
        entries=np.array(stiffness.coords, np.int64),
    )
    return make_solver(pattern).factorise([stiffness.data]).solve
