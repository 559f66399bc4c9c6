"""Probes for failure that no design point explains, and bisection from those that fail.

A probe is a point at which g alone is evaluated. It costs one run and needs no gradient, so the
probes are the same in any dimension and on any mesh. The method is this project's own.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sfem.basics.arrays import Bools, Floats, Ints
from sfem.reliability.limit_state import LimitState
from sfem.reliability.settings import SETTINGS

_NUMBERS = 2**22  # the most in one array
_HALVINGS = (5, 6, 8)
_IDLE = 1e-4  # an input with a smaller Σαᵢ² is idle: it has no part in that design point


class Probed(NamedTuple):
    """Points (n, d), and the (n, k) margins of their components."""

    u: Floats
    margins: Floats


class Crossings(NamedTuple):
    """Failing points (n, d) just past g = 0, their components, and whether g jumps there."""

    u: Floats
    components: Ints
    jumps: Bools


def input_parts(limit_state: LimitState) -> list[slice]:
    """The slice of ``u`` of each variable and field; one for each column if they have no names."""
    if limit_state.inputs:
        return list(limit_state.inputs.values())
    return [slice(column, column + 1) for column in range(limit_state.dimension)]


def input_directions(limit_state: LimitState) -> Floats:
    """The unit directions (m, d) in which each variable, and each field as a whole, rises.

    Inputs with a zero or non-finite direction are left out. Without named inputs, the directions
    are the axes of u.
    """
    size = limit_state.dimension
    if not limit_state.inputs:
        return np.eye(size)
    directions = np.array([limit_state.input_direction(name) for name in limit_state.inputs])
    lengths = np.linalg.norm(directions, axis=1)
    useful = np.isfinite(lengths) & (lengths > 0)
    return directions[useful] / lengths[useful, None]


def wide_probes(directions: Floats, count: int, reach: float, rng: np.random.Generator) -> Floats:
    """Draw points (n, d) of inflated variance, so that any half-space with β < `reach` holds a few.

    Each point's standard deviation is a random fraction of `reach`. Where there are fields, every
    other point lies in the span of `directions`, from `input_directions`, and so raises or lowers
    each field throughout. Fewer than `count` are drawn if memory requires it.
    """
    inputs, size = directions.shape
    count = min(count, max(4 * _NUMBERS // size, 8))
    u = rng.standard_normal((count, size))
    if 1 < inputs < size:
        u[::2] = u[::2, :inputs] @ directions
    return u * reach * rng.uniform(*SETTINGS.probe_spreads, (count, 1))


def idle_columns(limit_state: LimitState, normals: list[Floats]) -> Floats:
    """Mask (d,), of ones and zeros, of the inputs with Σαᵢ² < 1e-4 over the given unit normals."""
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
    """Build opposite pairs of steps (n, d), of about `reach`, in inputs that have no influence.

    Those inputs are the (m, d) `directions` nearly orthogonal to the design point's normal `alpha`.

    The inputs move one at a time, and then all at once with random signs. In the latter steps a
    field also varies in space, since its mean may have no effect, as on a tilt.
    """
    idle = directions[(directions @ alpha) ** 2 < _IDLE]
    columns = idle_columns(limit_state, [alpha])
    count = SETTINGS.signed_probes if len(idle) > 1 else 0
    signed = rng.choice([-1.0, 1.0], (count, len(idle))) @ idle / 2**0.5

    # An input with more than one column is a field.
    rough = np.zeros_like(signed)
    for part in input_parts(limit_state):
        if columns[part].sum() > 1:
            rough[:, part] = SETTINGS.probe_spreads[0] * rng.standard_normal(rough[:, part].shape)
    steps = reach * np.vstack([idle, signed + rough, (signed - rough)[rough.any(axis=1)]])
    return np.vstack([steps, -steps])


def weak_directions(directions: Floats, alpha: Floats) -> Floats:
    """Select the (m, d) directions of small importance α², made orthogonal to `alpha`."""
    weak = directions[(directions @ alpha) ** 2 < SETTINGS.weak_share]
    return weak - np.outer(weak @ alpha, alpha)


def scans(directions: Floats, alpha: Floats, reach: float, most: int) -> Floats:
    """Build up to `most` steps (n, d), of lengths from 1 to `reach`, along unimportant inputs.

    The steps go both ways along each of the `directions` with a small α², made orthogonal to the
    normal `alpha`. They find an input that causes failure only in a middle range, as a frequency
    does near resonance.
    """
    weak = weak_directions(directions, alpha)
    count = min(most // max(2 * len(weak), 1), SETTINGS.scan_points)
    steps = np.linspace(1.0, reach, count + 2)[1:-1, None, None] * np.vstack([weak, -weak])
    return steps.reshape(-1, len(alpha))


def evaluated(limit_state: LimitState, u: Floats, components: int) -> Iterator[Probed]:
    """Yield the points `u` with their margins, in batches of bounded size.

    `components` is the number of margins at each point.
    """
    rows = max(_NUMBERS // components, 1)
    for first in range(0, len(u), rows):
        block = u[first : first + rows]
        yield Probed(
            block, np.broadcast_to(limit_state.components(block), (len(block), components))
        )


def crossings(limit_state: LimitState, failing: Floats, components: Ints) -> Crossings:
    """Bisect the rays from the safe origin to failing points (n, d), all in one batch.

    If g is continuous, its drop across the bracket shrinks with the bracket. Where the drop does
    not shrink, bisection goes on, and the crossing is finally marked as a jump.
    """
    count = len(failing)
    # Row 0 holds the safe end of each bracket, as a fraction of the ray, and row 1 the failing end.
    ends = np.array([np.zeros(count), np.ones(count)])
    margins = np.full((2, count), np.nan)
    rows = np.arange(count)
    for halvings in _HALVINGS:
        drops = []
        for _ in range(halvings):
            middle = ends[:, rows].mean(axis=0)
            g = own_margins(limit_state, middle[:, None] * failing[rows], components[rows])
            side = (g <= 0).astype(int)
            ends[side, rows] = middle
            margins[side, rows] = g
            with np.errstate(invalid="ignore"):
                drops.append(margins[0, rows] - margins[1, rows])
        continuous = drops[-1] < drops[-3] / 2
        rows = rows[~continuous]
        if not len(rows):
            break
    return Crossings(ends[1, :, None] * failing, components, np.isin(np.arange(count), rows))


def own_margins(limit_state: LimitState, u: Floats, components: Ints) -> Floats:
    """The (n,) margins of component ``components[i]`` at point ``u[i]``."""
    margins = limit_state.components(u)
    return margins[np.arange(len(u)), np.minimum(components, margins.shape[1] - 1)]
