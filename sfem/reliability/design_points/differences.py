"""Gradients by finite differences, with a step that suits the noise in the margin."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from numbers import Real
from typing import TypeAlias

import numpy as np

from sfem.basics.arrays import Floats
from sfem.basics.errors import InputError
from sfem.reliability.limit_state import LimitState

Values: TypeAlias = Callable[[Floats], Floats]

FINE_STEP = 1e-5
WIDE_STEP = 0.25
_LONGEST_FORWARD_STEP = 1e-3  # a longer forward difference would be too inaccurate
_LEAST_NOISE = 1e-9  # less is round-off
_MOST_NOISE = 0.01  # with more, no gradient is of use
_ORDER = 6  # of the differences that measure the noise
_POINTS = 9  # on the line along which it is measured

_users_step: ContextVar[float | None] = ContextVar("difference_step", default=None)


@dataclass(frozen=True)
class Differences:
    """A finite-difference step, and the noise in g divided by |∇g|; both in standard deviations."""

    step: float = FINE_STEP
    noise: float = 0.0

    @property
    def central(self) -> bool:
        """True for central differences, and False for forward ones."""
        return self.step > _LONGEST_FORWARD_STEP

    def tolerance(self, dimension: int) -> float:
        """The accuracy to which a search with these differences can locate a design point."""
        truncation = self.step**2 if self.central else self.step
        from_noise = 15 * self.noise * math.sqrt(dimension) / self.step
        return min(max(truncation, from_noise, 30 * self.noise), 0.3)

    def linearised(self, values: Values, u: Floats) -> tuple[Floats, Floats]:
        """The (n,) margins at (n, d) points, and their (n, d) gradients by differences."""
        g = values(u)
        ahead = _stepped(values, u, self.step)
        with np.errstate(all="ignore"):
            if self.central:
                return g, (ahead - _stepped(values, u, -self.step)) / (2 * self.step)
            return g, (ahead - g[:, None]) / self.step


@contextmanager
def differences(step: float | None) -> Iterator[None]:
    """Set the difference step, in standard deviations, of the searches inside the block.

    None leaves the choice as it is.
    """
    if step is not None and (
        isinstance(step, bool) or not isinstance(step, Real) or not 0 < step <= 1
    ):
        raise InputError(
            f"must be above 0 and at most 1, in standard deviations, not {step!r}",
            "difference_step",
        )
    token = _users_step.set(step or _users_step.get())
    try:
        yield
    finally:
        _users_step.reset(token)


def chosen_differences(limit_state: LimitState, probes: Floats, margins: Floats) -> Differences:
    """Return the user's step, or the one that balances noise against truncation error.

    That is ``2 * sqrt(noise)`` for a forward difference, and ``(3 * noise) ** (1/3)`` for a central
    one. `probes` are standard normal points (n, d) and `margins` their (n, k) components, whose
    spread stands for the length of the gradient.

    A model with exact gradients gets the default. If the noise is mere round-off, or too large for
    any gradient, it is recorded as 0 and the step is the user's or `FINE_STEP`.
    """
    if limit_state.has_gradient:
        return Differences()
    known = margins[np.isfinite(margins).all(axis=1)]
    spread = known.std(axis=0) if len(known) > 1 else np.zeros(1)
    noise = 0.0
    if spread.any():
        # Measure along two lines and take the lesser noise, since a kink spoils only one.
        lines = (_noise(limit_state, probes[row] / 2, probes[row + 1]) for row in (0, 2))
        with np.errstate(all="ignore"):
            noise = float(np.nan_to_num(np.fmin(*lines) / spread, posinf=0.0).max())
    if not _LEAST_NOISE < noise < _MOST_NOISE:
        return Differences(_users_step.get() or FINE_STEP)
    step = 2 * math.sqrt(noise)
    if step > _LONGEST_FORWARD_STEP:
        step = min((3 * noise) ** (1 / 3), WIDE_STEP)
    return Differences(_users_step.get() or step, noise)


def _noise(limit_state: LimitState, start: Floats, direction: Floats) -> Floats:
    """Estimate the (k,) standard deviations of the components' noise, in their own units.

    It uses sixth differences along a line, in which a smooth trend cancels (Moré and Wild, 2011).
    The line is lengthened if rounding leaves many successive values equal.
    """
    for spacing in (0.01, 0.08):
        g = limit_state.components(start + spacing * np.arange(_POINTS)[:, None] * direction)
        with np.errstate(all="ignore"):
            mean_square = np.mean(np.diff(g, _ORDER, axis=0) ** 2, axis=0)
            noise = np.sqrt(mean_square / math.comb(2 * _ORDER, _ORDER))
            if np.mean(np.diff(g, axis=0) != 0, axis=0).max() > 0.7:
                break
    return noise


def _stepped(values: Values, u: Floats, step: float) -> Floats:
    """The (n, d) margins one step along each axis, evaluated in blocks of bounded size."""
    size = u.shape[1]
    rows = max(2**21 // u.size, 1)
    blocks = []
    for first in range(0, size, rows):
        steps = step * np.eye(min(rows, size - first), size, first)
        points = (u[:, None] + steps).reshape(-1, size)
        blocks.append(values(points).reshape(len(u), -1))
    return np.hstack(blocks)
