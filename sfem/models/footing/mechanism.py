"""The one-sided multiblock mechanism under a strip footing (Soubra, 1999), and its capacity.

A fan of n rigid triangles shares a corner at one edge of the footing. Block i has the angle alpha
at that edge, and the angle beta at the other end of the line that it shares with the block before
it. A mechanism is given by 2n - 1 angles, in radians: every alpha but the last, then every beta.
Its 2n - 1 slip lines are the n bases, then the n - 1 radial lines. All arrays may have leading
axes, which broadcast.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sfem.basics.arrays import Floats


class Ground(NamedTuple):
    """The cohesion and friction angle (radians) on each slip line, the unit weight and surcharge.

    The last axis runs over the lines, and has length one for `unit_weight` and `surcharge`.
    """

    cohesion: Floats
    friction: Floats
    unit_weight: Floats
    surcharge: Floats


@dataclass(frozen=True, eq=False)
class Mechanism:
    """The rigid blocks under a footing that is centred on x = 0.

    The soil moves towards +x if `side` is 1, and towards -x if it is -1.
    """

    angles: Floats
    breadth: float
    side: int = 1

    @classmethod
    def like_prandtls(cls, blocks: int, friction: float, breadth: float) -> "Mechanism":
        """Return an approximation of Prandtl's mechanism, for a friction angle in radians.

        It has two wedges with a logarithmic spiral between them. With fewer than six blocks, all
        the blocks have equal angles instead.
        """
        if blocks < 6:
            alpha = np.full(blocks, np.pi / blocks)
        else:
            fan = np.full(blocks - 2, np.pi / 2 / (blocks - 2))
            alpha = np.array([np.pi / 4 + friction / 2, *fan, np.pi / 4 - friction / 2])
        beta = np.pi / 2 + friction - alpha / 2
        beta[0] -= friction / 2
        return cls(np.concatenate([alpha[:-1], beta]), breadth)

    def mirrored(self) -> "Mechanism":
        """Return the mirror image, which slips to the other side."""
        return replace(self, side=-self.side)

    @property
    def blocks(self) -> int:
        """The number of blocks."""
        return (self.angles.shape[-1] + 1) // 2

    @cached_property
    def alpha(self) -> Floats:
        """Each block's angle at the footing's edge; they sum to π."""
        free = self.angles[..., : self.blocks - 1]
        return np.concatenate([free, np.pi - free.sum(axis=-1, keepdims=True)], axis=-1)

    @property
    def beta(self) -> Floats:
        """Each block's angle between its base and its side next to the block before it."""
        return self.angles[..., self.blocks - 1 :]

    @cached_property
    def corners(self) -> Floats:
        """The (n + 1, 2) points (x, depth) of the slip surface, from the footing to the ground."""
        x = self.breadth / 2 - self._radii * np.cos(self._ray_angles)
        return np.stack([self.side * x, self._radii * np.sin(self._ray_angles)], axis=-1)

    @cached_property
    def lines(self) -> Floats:
        """The (2n - 1, 2, 2) ends of the slip lines."""
        inner = self.corners[..., 1:-1, :]
        edge = np.broadcast_to([self.side * self.breadth / 2, 0.0], inner.shape)
        starts = np.concatenate([self.corners[..., :-1, :], edge], axis=-2)
        ends = np.concatenate([self.corners[..., 1:, :], inner], axis=-2)
        return np.stack([starts, ends], axis=-2)

    def clearances(self, friction: Floats) -> Floats:
        """Return the constraints of admissibility, as angles that must all be positive.

        They say that each block is a proper triangle, that the first block sinks, and that every
        block slips outwards along its neighbour.
        """
        on_base, on_radius = self._split(friction)
        dip = self._dips(on_base)
        gaps = dip[..., :1], self.beta[..., 1:] - on_base[..., 1:] - on_radius, -np.diff(dip)
        triangles = (
            np.broadcast_to(angle, dip.shape)
            for angle in (self.alpha, np.pi - self.alpha - self.beta)
        )
        return np.concatenate([*triangles, *gaps], axis=-1)

    def capacity(self, ground: Ground) -> Floats:
        """Return the upper-bound load per unit length, at which work equals dissipation.

        It is infinite where dilatancy locks the blocks.

        Each velocity jump opens from its line at that line's friction angle. Where the friction on
        two bases differs so much that a block slides back along its neighbour, the jump opens that
        way, so the bound remains a true one.
        """
        base_friction, radial_friction = self._split(ground.friction)
        base_cohesion, radial_cohesion = self._split(ground.cohesion)
        # The directions of the blocks' velocities, and of the jumps between them.
        dip = self._dips(base_friction)
        before = dip[..., :-1]
        after = dip[..., 1:]
        jump_dip = (
            np.where(before >= after, radial_friction, np.pi - radial_friction)
            - self._ray_angles[..., 1:-1]
        )
        with np.errstate(all="ignore"):
            # The hodograph: each block's speed and each jump, for a first block of unit speed.
            closing = np.sin(after - jump_dip)
            speed = _running_products(np.sin(before - jump_dip) / closing)
            slip = speed[..., :-1] * np.sin(before - after) / closing
            sinking = speed * np.sin(dip)
            # The dissipation on the bases and the radial lines, less the work of weight and
            # surcharge.
            bases = self._radii[..., :-1] * np.sin(self.alpha) / np.sin(self.alpha + self.beta)
            areas = self._radii[..., :-1] * bases * np.sin(self.beta) / 2
            power = (
                base_cohesion * bases * speed * np.cos(base_friction)
                - ground.unit_weight * areas * sinking
            ).sum(-1)
            power += (
                radial_cohesion * self._radii[..., 1:-1] * slip * np.cos(radial_friction)
            ).sum(-1)
            power -= (ground.surcharge * self._radii[..., -1:] * sinking[..., -1:]).sum(-1)
            # The footing must sink, and no speed or jump may be negative.
            locked = (sinking[..., 0] <= 0) | (speed <= 0).any(-1) | (slip < -1e-12).any(-1)
            locked |= (ground.friction >= np.pi / 2).any(-1)
            return np.where(locked, np.inf, power / sinking[..., 0])

    @cached_property
    def _ray_angles(self) -> Floats:
        """The angle from the footing's base to each of the n + 1 lines through its edge."""
        return np.cumulative_sum(self.alpha, axis=-1, include_initial=True)

    @cached_property
    def _radii(self) -> Floats:
        """The lengths of the n + 1 lines through the footing's edge, by the sine rule."""
        return self.breadth * _running_products(np.sin(self.beta) / np.sin(self.alpha + self.beta))

    def _dips(self, base_friction: Floats) -> Floats:
        """Return the angle of each block's velocity below the horizontal."""
        return self.beta - self._ray_angles[..., :-1] - base_friction

    def _split(self, on_lines: Floats) -> tuple[Floats, Floats]:
        """Split values on the slip lines into those on the bases and those on the radial lines."""
        return on_lines[..., : self.blocks], on_lines[..., self.blocks :]


def _running_products(ratios: Floats) -> Floats:
    """Return 1, r0, r0 r1, … along the last axis."""
    return np.asarray(np.cumulative_prod(ratios, axis=-1, include_initial=True))
