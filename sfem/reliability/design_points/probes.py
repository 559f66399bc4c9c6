"""Probes for failure that no design point explains, and the first steps from those that fail. This is our own method.

Probes cost one run each and need no gradient, so they are the same in any dimension and on any mesh.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sfem.basics.arrays import Bools, Floats, Ints
from sfem.reliability.limit_state import LimitState
from sfem.reliability.settings import SETTINGS

_NUMBERS = 2**22  # the most in one array
_HALVINGS = (5, 6, 8)
_IDLE = 1e-4  # an input with a smaller share in a normal has no part in that design point


class Probed(NamedTuple):
    """Points (n, d), and their (n, k) components."""

    u: Floats
    margins: Floats


class Crossings(NamedTuple):
    """Failing points (n, d) just past the limit, their components, and whether the margin jumps there."""

    u: Floats
    components: Ints
    jumps: Bools


def input_parts(limit_state: LimitState) -> list[slice]:
    """The part of ``u`` of each variable and field; where they have no names, each column."""
    return list(limit_state.inputs.values()) or [
        slice(index, index + 1) for index in range(limit_state.dimension)
    ]


def input_directions(limit_state: LimitState) -> Floats:
    """The unit directions (m, d) in which each variable, and each field as a whole, rises."""
    size = limit_state.dimension
    if not limit_state.inputs:
        return np.eye(size)
    directions = np.array([limit_state.input_direction(name) for name in limit_state.inputs])
    lengths = np.linalg.norm(directions, axis=1)
    useful = np.isfinite(lengths) & (lengths > 0)
    return directions[useful] / lengths[useful, None]


def wide_probes(directions: Floats, count: int, reach: float, rng: np.random.Generator) -> Floats:
    """Points so widely spread that any half-space within reach holds a few.

    Where there are fields, every other one moves each field only as a whole, so that roughness hides nothing.
    """
    inputs, size = directions.shape
    count = min(count, max(4 * _NUMBERS // size, 8))
    u = rng.standard_normal((count, size))
    if 1 < inputs < size:
        u[::2] = u[::2, :inputs] @ directions
    return u * reach * rng.uniform(*SETTINGS.probe_spreads, (count, 1))


def idle_columns(limit_state: LimitState, normals: list[Floats]) -> Floats:
    """One for the (d,) columns of the inputs that have no part in any of some unit normals, and else zero."""
    idle = np.ones(limit_state.dimension)
    shares = np.square([0 * idle, *normals]).max(axis=0)
    for part in input_parts(limit_state):
        idle[part] = shares[part].sum() < _IDLE
    return idle


def moves(
    limit_state: LimitState,
    directions: Floats,
    alpha: Floats,
    reach: float,
    rng: np.random.Generator,
) -> Floats:
    """Opposite pairs of steps (n, d) along the (m, d) directions that have no part in `alpha`: singly, and all at once.

    In the latter the signs are random, and a field is rough as well, since its mean may have no effect, as on a tilt.
    """
    idle, columns = (
        directions[(directions @ alpha) ** 2 < _IDLE],
        idle_columns(limit_state, [alpha]),
    )
    signed = (
        rng.choice([-1.0, 1.0], (SETTINGS.signed_probes * (len(idle) > 1), len(idle)))
        @ idle
        / 2**0.5
    )
    rough = np.zeros_like(signed)
    for part in input_parts(limit_state):
        if columns[part].sum() > 1:
            rough[:, part] = SETTINGS.probe_spreads[0] * rng.standard_normal(rough[:, part].shape)
    steps = reach * np.vstack([idle, signed + rough, (signed - rough)[rough.any(axis=1)]])
    return np.vstack([steps, -steps])


def weak_directions(directions: Floats, alpha: Floats) -> Floats:
    """Those of the (m, d) directions that have little part in a unit normal, less that part."""
    weak = directions[(directions @ alpha) ** 2 < SETTINGS.weak_share]
    return weak - np.outer(weak @ alpha, alpha)


def scans(directions: Floats, alpha: Floats, reach: float, most: int) -> Floats:
    """Up to `most` steps (n, d) through the range of each input that has little part in `alpha`.

    An input may do harm only within a band, as a frequency does near resonance, which a probe of its tail steps over.
    """
    weak = weak_directions(directions, alpha)
    count = min(most // max(2 * len(weak), 1), SETTINGS.scan_points)
    steps = np.linspace(1.0, reach, count + 2)[1:-1, None, None] * np.vstack([weak, -weak])
    return steps.reshape(-1, len(alpha))


def evaluated(limit_state: LimitState, u: Floats, components: int) -> Iterator[Probed]:
    """The probes with their margins, a bounded number at a time."""
    rows = max(_NUMBERS // components, 1)
    for first in range(0, len(u), rows):
        block = u[first : first + rows]
        yield Probed(
            block, np.broadcast_to(limit_state.components(block), (len(block), components))
        )


def crossings(limit_state: LimitState, failing: Floats, components: Ints) -> Crossings:
    """Bisect the rays from the safe origin to failing points (n, d), side by side.

    A continuous margin's drop across the bracket shrinks with it. Where it does not, bisection goes on to make sure.
    """
    count = len(failing)
    ends, margins = np.array([np.zeros(count), np.ones(count)]), np.full((2, count), np.nan)
    rows = np.arange(count)
    for halvings in _HALVINGS:
        drops = []
        for _ in range(halvings):
            middle = ends[:, rows].mean(axis=0)
            g = own_margins(limit_state, middle[:, None] * failing[rows], components[rows])
            ends[(g <= 0).astype(int), rows], margins[(g <= 0).astype(int), rows] = middle, g
            with np.errstate(invalid="ignore"):
                drops.append(margins[0, rows] - margins[1, rows])
        if not len(rows := rows[~(drops[-1] < drops[-3] / 2)]):
            break
    return Crossings(ends[1, :, None] * failing, components, np.isin(np.arange(count), rows))


def own_margins(limit_state: LimitState, u: Floats, components: Ints) -> Floats:
    """The (n,) margins of each point's own component."""
    margins = limit_state.components(u)
    return margins[np.arange(len(u)), np.minimum(components, margins.shape[1] - 1)]
