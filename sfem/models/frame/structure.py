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
    """The mechanics of a frame.

    A hinge sits at every end that can carry a moment. Where a member merely passes through a node, one hinge serves
    both sides.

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
        self.ends = [
            End(name, *pair)
            for name, member in layout.members.items()
            for first, last in pairwise(member.nodes)
            for pair in ((first, last), (last, first))
        ]
        self._nodes = {name: index for index, name in enumerate(layout.nodes)}
        joint_keys = [
            end if end.node in layout.members[end.member].pinned else end.node for end in self.ends
        ]
        self._joints = {key: index for index, key in enumerate(dict.fromkeys(joint_keys))}
        joints = np.array([self._joints[key] for key in joint_keys])
        self.beams = self._stable_beams(joints)
        self.forces = self._forces()
        passive = ~(self.beams.fixed | self.forces.any(axis=1))[2 * len(self._nodes) :]
        self.hinged, self._twins = self._place_hinges(joints, passive)
        self.members = [self.ends[end].member for end in self.hinged]
        self.names = self._hinge_names()
        self._condense()

    def peaks(self, strengths: Floats, loads: Floats) -> Peaks:
        """The first peaks for (n, hinges) positive strengths and (n, loads) loads."""
        return first_peaks(self.hinges, loads @ self.elastic, self._without_ties(strengths))

    def path(self, strengths: Floats, loads: Floats) -> tuple[Floats, Floats, Floats]:
        """One sample's load factors, hinge rotations and unknowns, a row for each step from rest to the peak."""
        factors, rotations = load_path(
            self.hinges, loads @ self.elastic, self._without_ties(strengths[None])[0]
        )
        return (
            factors,
            rotations,
            np.outer(factors, self._by_load @ loads) + rotations @ self.by_rotation.T,
        )

    def _without_ties(self, strengths: Floats) -> Floats:
        """Of two hinges that carry one moment only the weaker ever turns; this puts the other out of reach."""
        first, second = self._twins.T
        apart = strengths.copy()
        apart[:, first] *= 1 + (strengths[:, first] > strengths[:, second])
        apart[:, second] *= 1 + (strengths[:, first] <= strengths[:, second])
        return apart

    def _unknown(self, node: str, direction: Direction) -> int | None:
        """None for the rotation of a node at which every member is pinned."""
        if direction != "rotation":
            return 2 * self._nodes[node] + "xy".index(direction)
        return 2 * len(self._nodes) + self._joints[node] if node in self._joints else None

    def _stable_beams(self, joints: Ints) -> Beams:
        points = np.array(list(self.layout.nodes.values()), float)
        held = [
            self._unknown(node, each)
            for node, fixed in self.layout.supports.items()
            for each in fixed
        ]
        fixed = np.isin(
            np.arange(points.size + len(self._joints)), [each for each in held if each is not None]
        )
        nodes = np.array([self._nodes[end.node] for end in self.ends]).reshape(-1, 2)
        stiffness = np.array(
            [self.layout.members[end.member].bending_stiffness for end in self.ends[::2]]
        )
        beams = Beams(points, nodes, joints.reshape(-1, 2), stiffness, fixed)
        if (motion := beams.free_motion()) is not None:
            node, axis = divmod(int(np.abs(motion[: points.size]).argmax()), 2)
            raise InputError(
                f"the frame is unstable: node '{list(self._nodes)[node]}' can move along {'xy'[axis]} without "
                "bending any member. Add a support or a member, or take out a pin",
                "supports",
            )
        return beams

    def _forces(self) -> Floats:
        forces = np.zeros((len(self.beams.fixed), len(self.layout.loads)))
        for column, load in enumerate(self.layout.loads):
            if (row := self._unknown(load.node, load.direction)) is None:
                raise InputError(
                    f"every member is pinned at '{load.node}', so none can take a moment there",
                    load.key,
                )
            forces[row, column] = load.scale
        return forces

    def _place_hinges(self, joints: Ints, passive: Bools) -> tuple[Ints, Ints]:
        """The hinged ends, and the pairs of hinges that carry one moment. No outer moment acts on a passive joint."""
        hinged, twins = np.ones(len(joints), bool), []
        for joint in np.flatnonzero(passive):
            ends = np.flatnonzero(joints == joint)
            if len(ends) <= 2 and self.ends[ends[0]].member == self.ends[ends[-1]].member:
                hinged[ends[-1]] = False
            elif len(ends) == 2:
                twins.append(ends)
        return np.flatnonzero(hinged), (np.cumsum(hinged) - 1)[np.array(twins, int).reshape(-1, 2)]

    def _hinge_names(self) -> list[str]:
        ends = [self.ends[end] for end in self.hinged]
        sides = Counter(end[:2] for end in ends)
        return [
            f"{end.member} at {end.node}"
            + (f" towards {end.towards}" if sides[end[:2]] > 1 else "")
            for end in ends
        ]

    def _condense(self) -> None:
        condensed = self.beams.condensed()
        elastic = (condensed.moment_by_force[self.hinged] @ self.forces).T
        # What the members carry axially must give no moment at all, not one at round-off level.
        self.elastic = elastic * (
            np.abs(elastic) > _NEGLIGIBLE * (self.beams.units @ np.abs(self.forces))[:, None]
        )
        self.hinges = Hinges(
            np.ascontiguousarray(condensed.relief[np.ix_(self.hinged, self.hinged)]),
            np.array(
                [self.layout.members[name].softening_rotation for name in self.members], float
            ),
            self.beams.end_stiffness[self.hinged],
        )
        self._by_load = condensed.displacement_by_force @ self.forces
        self.by_rotation = condensed.displacement_by_kink[:, self.hinged]
