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
    """The (2, 2) end moments for unit end rotations from the chord, where L = 1 and EI = 1."""
    element = ElementLineHermite()  # made anew, since an element must not serve a second mesh
    basis = Basis(MeshLine(np.array([0.0, 1.0])), element)
    stiffness = BilinearForm(lambda w, v, _: ddot(dd(w), dd(v))).assemble(basis).toarray()
    rotations = basis.nodal_dofs[1]
    return stiffness[np.ix_(rotations, rotations)]


@dataclass(frozen=True, eq=False)
class Condensed:
    """A frame's linear response to forces P on its unknowns, and to kinks θ at its beam ends.

    A kink is an imposed rotation of a beam's end against its joint, as at a plastic hinge.

    Attributes
    ----------
    moment_by_force, relief
        The end moments are ``moment_by_force @ P - relief @ θ``. `relief` is positive
        semidefinite, and its null vectors are the mechanisms.
    displacement_by_force, displacement_by_kink
        The unknowns are ``displacement_by_force @ P + displacement_by_kink @ θ``.
    """

    moment_by_force: Floats
    relief: Floats
    displacement_by_force: Floats
    displacement_by_kink: Floats


class Beams:
    """Straight beams between nodes. Beam i has the ends 2i and 2i + 1.

    The unknowns are x and y of each node in turn, and then the rotations of the joints. Rotations
    and moments are anticlockwise.

    Parameters
    ----------
    points
        The (nodes, 2) coordinates.
    nodes, joints
        The (beams, 2) node and joint of each end. Ends that share a joint turn together.
    bending_stiffness
        EI of each beam.
    fixed
        The mask of the unknowns that the supports hold.

    Attributes
    ----------
    chords
        The (beams, 2) vectors from each beam's first end to its second.
    bending, stretching
        Sparse maps from the unknowns to the end rotations from the chords, and to the axial
        strains.
    units
        A natural size for each unknown: the mean beam length, or one radian.
    end_stiffness
        The moment that turns each end by one radian while all else is held.
    """

    def __init__(
        self, points: Floats, nodes: Ints, joints: Ints, bending_stiffness: Floats, fixed: Bools
    ) -> None:
        self.points = points
        self.nodes = nodes
        self.fixed = fixed
        self.chords = points[nodes[:, 1]] - points[nodes[:, 0]]
        lengths = np.hypot(*self.chords.T)

        # An end bends by the rotation of its joint, less that of the beam's chord.
        along = self.chords / lengths[:, None] ** 2
        chord_rotation = self._relative_displacement(_turned_left(along))
        ends = np.arange(nodes.size)
        joint_rotation = sparse.csr_array(
            (np.ones(nodes.size), (ends, points.size + joints.ravel())),
            shape=(nodes.size, len(fixed)),
        )
        self.bending = joint_rotation - chord_rotation[ends // 2]
        self.stretching = self._relative_displacement(along)
        self.units = np.where(np.arange(len(fixed)) < points.size, lengths.mean(), 1.0)

        # The Cholesky factor R of the end stiffnesses D = RᵀR, with a block for each beam.
        scales = sparse.diags_array(np.sqrt(bending_stiffness / lengths))
        self._root = sparse.csr_array(sparse.kron(scales, linalg.cholesky(unit_end_stiffness())))
        self.end_stiffness = (self._root**2).sum(axis=0)
        self._motions = self._inextensible_motions()

    def free_motion(self) -> Floats | None:
        """Return a motion of the unknowns that bends no beam, or None if the frame is stable."""
        if not self._motions.size:
            return None
        free = linalg.null_space(self.bending @ self._motions, rcond=_RANK_TOLERANCE)
        return self._motions @ free[:, 0] if free.size else None

    def condensed(self) -> Condensed:
        """Solve a stable frame for unit forces, and for unit hinge rotations (kinks) at beam ends.

        Its stiffness on the inextensible motions is K = BᵀDB. The relief is the energy (I − BX)ᵀD(I
        − BX) that unit kinks leave, with KX = BᵀD. In that form the error of X enters squared,
        which keeps the mechanisms free of round-off. B maps those motions to end rotations, D holds
        the end stiffnesses, and X the motions that unit kinks cause.
        """
        strains = self._root @ self.bending @ self._motions  # RB
        solve = _factorised(sparse.coo_array(strains.T @ strains))
        by_force = solve(self._motions)
        by_kink = solve(self._root.T @ strains)

        # Improve X by one step of iterative refinement.
        by_kink += solve((self._root.toarray() - strains @ by_kink.T).T @ strains)

        remaining = self._root - strains @ by_kink.T  # R (I − BX)
        displacement_by_kink = self._motions @ by_kink.T
        return Condensed(
            moment_by_force=displacement_by_kink.T,  # by reciprocity
            relief=remaining.T @ remaining,
            displacement_by_force=self._motions @ by_force.T,
            displacement_by_kink=displacement_by_kink,
        )

    def deflections(self, unknowns: Floats, kinks: Floats, along: Floats) -> Floats:
        """The (beams, len(along), 2) displacements at the fractions `along` of each beam.

        `unknowns` are the nodal displacements and joint rotations, and `kinks` the rotations of the
        beams' ends against their joints, as at hinges.
        """
        # The chord moves with the two nodes.
        of_ends = unknowns[: self.points.size].reshape(-1, 2)[self.nodes]
        of_chord = np.c_[1 - along, along] @ of_ends

        # The beam bows from its chord as the Hermite cubics of its two end rotations.
        first, last = (self.bending @ unknowns - kinks).reshape(-1, 2).T
        bow = np.outer(first, along * (1 - along) ** 2) - np.outer(last, along**2 * (1 - along))
        return of_chord + bow[..., None] * _turned_left(self.chords)[:, None]

    def _relative_displacement(self, directions: Floats) -> sparse.csr_array:
        """The map from the unknowns to ``(u₂ - u₁) · direction`` of each beam."""
        columns = 2 * self.nodes[:, :, None] + np.arange(2)
        values = np.stack([-directions, directions], axis=1)
        rows = np.repeat(np.arange(len(self.nodes)), 4)
        shape = (len(self.nodes), len(self.fixed))
        return sparse.csr_array((values.ravel(), (rows, columns.ravel())), shape=shape)

    def _inextensible_motions(self) -> Floats:
        """A basis, in columns, of the motions that the supports allow and that stretch no beam."""
        free = np.diag(self.units)[:, ~self.fixed]
        is_translation = np.flatnonzero(~self.fixed) < self.points.size
        translations = free[:, is_translation]
        if translations.size:
            unstretched = linalg.null_space(self.stretching @ translations, rcond=_RANK_TOLERANCE)
            translations = translations @ unstretched
        return np.hstack([translations, free[:, ~is_translation]])


def _turned_left(vectors: Floats) -> Floats:
    """Rotate (m, 2) vectors anticlockwise by 90°."""
    return vectors[:, ::-1] * [-1, 1]


def _factorised(stiffness: sparse.coo_array) -> Callable[[Floats], Floats]:
    """Factorise K, and return the function from rows of loads to rows of displacements."""
    size = stiffness.shape[0]
    if not size:
        return np.array
    pattern = Pattern(
        np.ones((size, 1), bool),
        np.arange(size)[:, None] / size,
        entries=np.array(stiffness.coords, np.int64),
    )
    return make_solver(pattern).factorise([stiffness.data]).solve
