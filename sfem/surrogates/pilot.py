"""A sample like those that a surrogate will meet, on which it is laid out and judged without model runs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from sfem.basics.arrays import Floats, Ints
from sfem.reliability.results import DesignPoint
from sfem.reliability.sampling.mixture import Mixture
from sfem.reliability.streams import Stream
from sfem.surrogates.approximation import Approximation

SAFETY = 2.0
"""A band is this many times as wide as the worst error that was seen calls for."""

ROUNDING = 1e-11

_SIZE, _SEED = (
    4000,
    20_011,
)  # the seed is apart from any analysis's, so that one surrogate serves them all
_NOMINAL_SHARE = 0.4
_NEAR = 0.1
_CHECKS = 48


@dataclass(frozen=True, eq=False)
class Pilot:
    """Points `u` around the origin and the design points, and the (n,) weights that make them standard normal."""

    u: Floats
    weights: Floats
    design_points: tuple[DesignPoint, ...]

    @classmethod
    def around(
        cls, dimension: int, points: Sequence[DesignPoint] = (), spread: float = 1.0
    ) -> Self:
        """The pilot for some design points, of which there may be none. `spread` is that around the origin."""
        parts = [(_NOMINAL_SHARE, Mixture.centred(dimension, spread))]
        parts += [
            ((1 - _NOMINAL_SHARE) / len(points), Mixture(point.u[None], np.ones(1), np.ones(1)))
            for point in points
        ]
        return cls(*Mixture.joined(parts).draw(_SEED, 0, _SIZE, Stream.PILOT), tuple(points))

    def first(self, count: int) -> "Pilot":
        """A smaller pilot."""
        return Pilot(self.u[:count], self.weights[:count], self.design_points)

    def near_the_limit(self, margins: Floats) -> Ints:
        """The samples whose margins are smallest in size; all with an answer, where there is no design point."""
        return _nearest(margins) if self.design_points else np.flatnonzero(np.isfinite(margins))

    def relative_error(self, margins: Floats, errors: Floats) -> float:
        """The share of Pf that errors of this size put in doubt.

        Without a design point, it is the errors' size over the margins' standard deviation.
        """
        if self.design_points and (margins <= 0).any():
            return share_in_doubt(margins, errors, self.weights)
        rows = self.near_the_limit(margins)
        if not len(rows := rows[np.isfinite(errors[rows])]) or not np.ptp(margins[rows]):
            return np.inf
        return float(np.sqrt(np.mean(errors[rows] ** 2)) / margins[rows].std())


def share_in_doubt(margins: Floats, errors: Floats, weights: Floats) -> float:
    """``2 E[error δ(g)] / Pf`` of a weighted sample, with the density from the samples nearest the limit."""
    rows = _nearest(margins)
    if (
        not len(rows := rows[np.isfinite(errors[rows])])
        or not np.ptp(margins[rows])
        or not (margins <= 0).any()
    ):
        return np.inf
    return float(
        weights[rows] @ errors[rows] / (np.abs(margins[rows]).max() * weights[margins <= 0].sum())
    )


def _nearest(margins: Floats) -> Ints:
    known = np.flatnonzero(np.isfinite(margins))
    return known[np.argsort(np.abs(margins[known]))[: int(_NEAR * len(margins))]]


@dataclass(frozen=True, kw_only=True, eq=False)
class Fit:
    """A built approximation. Its error is taken to be within ``factor * (indicator + floor)``.

    Attributes
    ----------
    description
        What it is, to follow "The surrogate is".
    factor
        One, or one for each named margin; None until model runs have shown the scale of the error.
    tolerated
        The share of Pf that the bands may leave in doubt without a model run.
    shortfalls
        How it falls short of what was asked for. That casts doubt on a raw estimate, but not on a corrected one.
    runs
        The model runs that all this took.
    """

    approximation: Approximation
    description: str
    pilot: Pilot
    factor: float | Floats | None = None
    floor: float = 0.0
    tolerated: float = 0.0
    shortfalls: tuple[str, ...] = ()
    runs: int = 0

    def banded(self, u: Floats) -> tuple[Floats, Floats]:
        """The (n, 1 + m) named margins, and the bounds on their errors."""
        margins, indicator = self.approximation.indicated(u)
        bands = (
            np.ones(margins.shape)
            * (indicator + self.floor)[:, None]
            * (1 if self.factor is None else self.factor)
        )
        return margins, np.where(np.isfinite(bands), bands, np.inf)

    def calibrated(self) -> "Fit":
        """With the scale of the error known, if need be from new model runs: near the limit, and on either side."""
        if self.factor is not None:
            return self
        named, indicator = self.approximation.indicated(self.pilot.u)
        margins = named[:, 0]
        if not len(rows := np.flatnonzero(np.isfinite(margins + indicator))):
            return replace(self, factor=1.0, floor=np.inf)
        rounding = ROUNDING * (np.abs(margins[rows]).max() or 1.0)
        floor = float(np.median(indicator[rows]) / 2 + rounding)
        scales = indicator + floor
        nearest = rows[
            np.argsort(np.abs(margins[rows]) / scales[rows], kind="stable")[: int(_NEAR * _SIZE)]
        ]
        either_side = (
            rows[side][: _CHECKS // 2] for side in (margins[rows] <= 0, margins[rows] > 0)
        )
        rows = np.unique(np.concatenate([nearest[:: -(-len(nearest) // _CHECKS)], *either_side]))
        errors = np.nan_to_num(
            np.abs(self.approximation.model.named_margins(self.pilot.u[rows]) - named[rows])
        )
        return replace(
            self,
            factor=SAFETY * np.max((errors + rounding) / scales[rows, None], axis=0),
            floor=floor,
        )
