"""A checked frame with its hinges placed, condensed once for all samples."""

from collections import Counter
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from sfem.basics.arrays import Bools, Floats, Ints
from sfem.basics.errors import InputError
from sfem.fem.beam import Beams
from sfem.models.frame.checks import check_layout
from sfem.models.frame.layout import Direction, Layout
from sfem.models.frame.peak import Hinges, Peaks, first_peaks, load_path

_NEGLIGIBLE = 1e-10


class End(NamedTuple):
    """One end of the piece of `member` between `node` and the next node, `towards`."""

    member: str
    node: str
    towards: str


class Structure:
    """The mechanics of a frame: its beam elements, its hinges and its condensed stiffness.

    A hinge sits at every end that can carry a moment. Where a member merely passes through a node,
    one hinge serves both sides.

    Attributes
    ----------
    ends, hinged
        All the ends of the `beams`, and which of them have hinges.
    members, names
        Each hinge's member, and what a report calls the hinge.
    forces
        (unknowns, loads): what a unit of each load puts on the unknowns.
    elastic
        (loads, hinges): the hinge moments for a unit of each load while all hinges are locked.
    """

    def __init__(self, layout: Layout) -> None:
        check_layout(layout)
        self.layout = layout
        self.ends: list[End] = []
        for name, member in layout.members.items():
            for first, last in pairwise(member.nodes):
                self.ends += [End(name, first, last), End(name, last, first)]
        self._nodes = {name: index for index, name in enumerate(layout.nodes)}
        # A joint is one unknown rotation. The ends at a node share one, but a pinned end has its
        # own.
        joint_keys = [
            end if end.node in layout.members[end.member].pinned else end.node for end in self.ends
        ]
        self._joints = {key: index for index, key in enumerate(dict.fromkeys(joint_keys))}
        joints = np.array([self._joints[key] for key in joint_keys])
        self.beams = self._stable_beams(joints)
        self.forces = self._forces()
        passive = ~(self.beams.fixed | self.forces.any(axis=1))[2 * len(self._nodes) :]
        self.hinged, self._pairs = self._place_hinges(joints, passive)
        self.members = [self.ends[end].member for end in self.hinged]
        self.names = self._hinge_names()
        self._condense()

    def peaks(self, strengths: Floats, loads: Floats) -> Peaks:
        """Find the first peaks, for (n, hinges) positive strengths and (n, loads) loads."""
        return first_peaks(self.hinges, loads @ self.elastic, self._without_ties(strengths))

    def path(self, strengths: Floats, loads: Floats) -> tuple[Floats, Floats, Floats]:
        """Return one sample's load factors, hinge rotations and displacements along its load path.

        Each has a row for every step from rest to the peak.
        """
        factors, rotations = load_path(
            self.hinges, loads @ self.elastic, self._without_ties(strengths[None])[0]
        )
        displacements = np.outer(factors, self._by_load @ loads) + rotations @ self.by_rotation.T
        return factors, rotations, displacements

    def _without_ties(self, strengths: Floats) -> Floats:
        """Double the strength of the stronger of each two hinges that carry the same moment.

        Only the weaker ever turns, so the only effect is to keep both from forming at once.
        """
        first, second = self._pairs.T
        apart = strengths.copy()
        apart[:, first] *= 1 + (strengths[:, first] > strengths[:, second])
        apart[:, second] *= 1 + (strengths[:, first] <= strengths[:, second])
        return apart

    def _unknown(self, node: str, direction: Direction) -> int | None:
        """Return the index of a node's unknown in one direction.

        Return None for the rotation of a node at which every member is pinned.
        """
        if direction != "rotation":
            return 2 * self._nodes[node] + "xy".index(direction)
        return 2 * len(self._nodes) + self._joints[node] if node in self._joints else None

    def _stable_beams(self, joints: Ints) -> Beams:
        """Build the beam elements, and refuse a frame that can move without bending.

        `joints` holds the number of the rotational unknown at each beam end.
        """
        points = np.array(list(self.layout.nodes.values()), float)
        fixed = np.zeros(points.size + len(self._joints), bool)
        for supported, directions in self.layout.supports.items():
            for direction in directions:
                index = self._unknown(supported, direction)
                if index is not None:
                    fixed[index] = True
        nodes = np.array([self._nodes[end.node] for end in self.ends]).reshape(-1, 2)
        stiffness = np.array(
            [self.layout.members[end.member].bending_stiffness for end in self.ends[::2]]
        )
        beams = Beams(points, nodes, joints.reshape(-1, 2), stiffness, fixed)
        motion = beams.free_motion()
        if motion is not None:
            node, axis = divmod(int(np.abs(motion[: points.size]).argmax()), 2)
            raise InputError(
                f"the frame is unstable: node '{list(self._nodes)[node]}' can move along "
                f"{'xy'[axis]} without bending any member. Add a support or a member, "
                "or take out a pin",
                "supports",
            )
        return beams

    def _forces(self) -> Floats:
        """Return the (unknowns, loads) nodal forces of a unit of each load."""
        forces = np.zeros((len(self.beams.fixed), len(self.layout.loads)))
        for column, load in enumerate(self.layout.loads):
            row = self._unknown(load.node, load.direction)
            if row is None:
                raise InputError(
                    f"every member is pinned at '{load.node}', so none can take a moment there",
                    load.key,
                )
            forces[row, column] = load.scale
        return forces

    def _place_hinges(self, joints: Ints, passive: Bools) -> tuple[Ints, Ints]:
        """Return the ends that have hinges, and the pairs of hinges that carry the same moment.

        A joint is `passive` if neither a support nor a load applies a moment to it. `joints` holds
        the joint of each beam end. Every end has a hinge, except at a passive joint: a lone end
        there has none, and a member that runs through has one for both sides.
        """
        hinged = np.ones(len(joints), bool)
        pairs = []
        for joint in np.flatnonzero(passive):
            ends = np.flatnonzero(joints == joint)
            if len(ends) <= 2 and self.ends[ends[0]].member == self.ends[ends[-1]].member:
                hinged[ends[-1]] = False
            elif len(ends) == 2:
                pairs.append(ends)
        hinge_of_end = np.cumsum(hinged) - 1
        return np.flatnonzero(hinged), hinge_of_end[np.array(pairs, int).reshape(-1, 2)]

    def _hinge_names(self) -> list[str]:
        """Name each hinge by its member and node, and by its side if that is ambiguous."""
        ends = [self.ends[end] for end in self.hinged]
        sides = Counter(end[:2] for end in ends)
        return [
            f"{end.member} at {end.node}"
            + (f" towards {end.towards}" if sides[end[:2]] > 1 else "")
            for end in ends
        ]

    def _condense(self) -> None:
        """Express the hinge moments and the displacements in the loads and the hinge rotations."""
        condensed = self.beams.condensed()
        elastic = (condensed.moment_by_force[self.hinged] @ self.forces).T
        # A load that is carried axially must give no moment at all, not even a rounding error.
        rounding = _NEGLIGIBLE * (self.beams.units @ np.abs(self.forces))[:, None]
        self.elastic = elastic * (np.abs(elastic) > rounding)
        self.hinges = Hinges(
            np.ascontiguousarray(condensed.relief[np.ix_(self.hinged, self.hinged)]),
            np.array(
                [self.layout.members[name].softening_rotation for name in self.members], float
            ),
            self.beams.end_stiffness[self.hinged],
        )
        self._by_load = condensed.displacement_by_force @ self.forces
        self.by_rotation = condensed.displacement_by_kink[:, self.hinged]
