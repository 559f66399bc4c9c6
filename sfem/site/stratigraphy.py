"""Proposing layers from soundings, with their boundaries in each.

Each sounding passes through the same layers in the same order, and may miss some. Within a layer,
ln qc and the logarithm of the friction ratio are each a line in elevation plus a first-order
autoregression:

    r = y − (a + b z),    rᵢ = ρ rᵢ₋₁ + ε

The autoregression lets one soil wander without being cut into layers. The boundaries of least
deviance follow from Viterbi's algorithm, and alternate with the estimates of the layers (segmental
k-means). Layers are added one at a time while each sounding gains enough.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sfem.basics.arrays import Floats, Ints
from sfem.fields.surface import surface_at
from sfem.site.layer import binned_logs
from sfem.site.profiles import elevations
from sfem.site.sounding import MAX_QC, Sounding

_BIN = 0.2
_MOST_BINS = 250
_MOST_LAYERS = 6
_MOST_LEARNT = 30
"""The layers are estimated from at most so many soundings, and then found in all."""

_LEAST_BINS = 4
"""A layer is at least this thick in half of the soundings that meet it."""

# The fall in deviance that a new layer must bring. Each sounding gains a little merely by choosing
# its own boundary.
_GAIN_PER_SOUNDING = 7.0
_GAIN_PER_LAYER = 20.0

_MISSING = 6.0
"""The deviance that it costs a sounding to miss a layer."""

# A boundary ordinarily departs from its typical elevation by so many metres, plus this slope over
# the site.
_ROUGHNESS = 0.3
_DIP = 0.1

_LEAST_INNOVATION = 0.03
_MOST_CORRELATION = 0.95
_LEAST_FRICTION_RATIO = 1e-3
_STEPS = 4  # of segmental k-means
_SPLITS = (0.2, 0.5, 0.8)  # the shares of its thickness at which a layer is tried in two


class Stratigraphy(NamedTuple):
    """K layers, from the top down, in S soundings.

    Attributes
    ----------
    tops, bottoms
        (S, K) elevations of the part of each layer that each sounding passes; NaN where it misses
        the layer.
    boundaries
        (S, K − 1) elevations; NaN where a sounding is too short to add to the others.
    """

    tops: Floats
    bottoms: Floats
    boundaries: Floats

    @property
    def names(self) -> list[str]:
        """The layers' names."""
        return [f"layer_{number + 1}" for number in range(self.tops.shape[1])]

    def passed_by(self, sounding: int) -> list[dict[str, str | float]]:
        """List the name, top and bottom of each layer that one sounding meets."""
        rows = zip(
            self.names,
            self.tops[sounding].round(3).tolist(),
            self.bottoms[sounding].round(3).tolist(),
            strict=True,
        )
        return [
            {"name": name, "top": top, "bottom": bottom}
            for name, top, bottom in rows
            if np.isfinite(top)
        ]


def layer_medians(
    proposal: Stratigraphy, soundings: Sequence[Sounding], values: Sequence[Floats]
) -> list[float]:
    """Return the median of the soundings' `values` in each layer; NaN if it has none."""
    levels = elevations(soundings)
    medians = []
    for tops, bottoms in zip(proposal.tops.T, proposal.bottoms.T, strict=True):
        parts = zip(levels, values, tops, bottoms, strict=True)
        inside = np.concatenate([own[(bottom < z) & (z <= top)] for z, own, top, bottom in parts])
        inside = inside[np.isfinite(inside)]
        medians.append(float(np.median(inside)) if len(inside) else np.nan)
    return medians


@dataclass(frozen=True)
class _BinnedSoundings:
    """The bins of S soundings from the top down, padded with NaN.

    `z` holds their (S, n) elevations, and `values` the (S, n, 2) logarithms of qc and of the
    friction ratio. `leeway` (S,) is how far a boundary ordinarily lies from its typical elevation
    in each sounding.
    """

    z: Floats
    values: Floats
    leeway: Floats

    def only(self, soundings: Ints) -> "_BinnedSoundings":
        """Keep the soundings with these numbers."""
        return _BinnedSoundings(self.z[soundings], self.values[soundings], self.leeway[soundings])


class _Soil(NamedTuple):
    """The model of one layer.

    Each of the two logarithms has its line, its ρ, and the variance of ε as `innovation`.
    `elevation` and `top` are the medians of the elevations of the layer's bins, and of its first
    bins.
    """

    intercept: Floats
    slope: Floats
    correlation: Floats
    innovation: Floats
    elevation: float
    top: float


class _Division(NamedTuple):
    """The (S, n) number of each bin's layer, −1 beyond a sounding's end, and the deviance."""

    layers: Ints
    deviance: float


def propose_layers(soundings: Sequence[Sounding]) -> Stratigraphy | None:
    """Propose the layers that the soundings share; None if they have too few usable readings.

    Elevations are minus the depths, unless every sounding has a ground level.
    """
    longest = max(np.ptp(sounding.depth) for sounding in soundings)
    height = _BIN * max(1.0, np.ceil(longest / _BIN / _MOST_BINS))
    logs = _binned(soundings, height)
    usable = np.flatnonzero(np.isfinite(logs.z).sum(axis=1) >= _LEAST_BINS)
    if not len(usable):
        return None

    # Learn the layers from some of the soundings, and then find them in all.
    learnt = logs.only(usable[:: 1 + (len(usable) - 1) // _MOST_LEARNT])
    division = _best_division(learnt)
    layers = _divide(logs, _estimate_soils(learnt, division.layers)).layers

    # Turn each layer's bins into a top and a bottom, within the sounding's own ends.
    inside = layers[:, :, None] == np.arange(division.layers.max() + 1)
    z = np.where(inside, logs.z[:, :, None], np.nan)
    tops = np.fmax.reduce(z, axis=1) + height / 2
    bottoms = np.fmin.reduce(z, axis=1) - height / 2
    ends = np.array([(rows.min(), rows.max()) for rows in elevations(soundings)])
    tops = np.minimum(tops, ends[:, 1:])
    bottoms = np.maximum(bottoms, ends[:, :1])
    return Stratigraphy(tops, bottoms, _boundaries(soundings, tops, bottoms))


def _binned(soundings: Sequence[Sounding], height: float) -> _BinnedSoundings:
    """Reduce each sounding's ln qc and ln(fs/qc) to medians over depth intervals of `height`.

    Readings that are pre-drilled or have an impossible qc are left out, and fs/qc is at least
    0.001.
    """
    z = np.full((len(soundings), _MOST_BINS + 2), np.nan)
    values = np.full((*z.shape, 2), np.nan)
    for row, (sounding, elevation) in enumerate(zip(soundings, elevations(soundings), strict=True)):
        usable = (
            (sounding.qc > 0)
            & (sounding.qc <= MAX_QC)
            & (sounding.depth >= (sounding.predrilled or 0))
        )
        if not usable.any():
            continue
        level = np.floor(-elevation / height)
        levels, resistance, _ = binned_logs(level[usable], np.log(sounding.qc[usable]), "median")
        levels = levels[: z.shape[1]]
        z[row, : len(levels)] = -(levels + 0.5) * height
        values[row, : len(levels), 0] = resistance[: len(levels)]
        if sounding.fs is not None:
            usable &= np.isfinite(sounding.fs) & np.isin(level, levels)
            ratio = np.maximum(sounding.fs[usable] / sounding.qc[usable], _LEAST_FRICTION_RATIO)
            with_friction, friction, _ = binned_logs(level[usable], np.log(ratio), "median")
            values[row, np.searchsorted(levels, with_friction), 1] = friction

    # Boundaries stray further from their typical elevation away from the middle of the site.
    used = max(np.isfinite(z).sum(axis=1).max(), 1)
    plan = positions(soundings)
    distances = (
        np.linalg.norm(plan - plan.mean(axis=0), axis=1) if plan.any() else np.full(len(plan), 50.0)
    )
    return _BinnedSoundings(z[:, :used], values[:, :used], _ROUGHNESS + _DIP * distances)


def positions(soundings: Sequence[Sounding]) -> Floats:
    """Return the soundings' (S, 2) positions in metres, or zeros unless all are known."""
    if any(
        sounding.x is None or sounding.y is None or sounding.geographic for sounding in soundings
    ):
        return np.zeros((len(soundings), 2))
    return np.array([(sounding.x, sounding.y) for sounding in soundings], float)


def _best_division(logs: _BinnedSoundings) -> _Division:
    """Find the number of layers, and assign each depth interval of the soundings to one.

    Layers are split while the deviance falls enough, and then neighbours that have become alike are
    joined.
    """
    needed = _GAIN_PER_SOUNDING * len(logs.z) + _GAIN_PER_LAYER
    best = _divide(logs, _estimate_soils(logs, np.where(np.isfinite(logs.z), 0, -1)))
    while best.layers.max() + 1 < _MOST_LAYERS:
        starts = [
            start
            for layer in range(best.layers.max() + 1)
            for start in _splits(logs, best.layers, layer)
        ]
        trial = _best_from(logs, starts)
        if trial is None or trial.deviance > best.deviance - needed:
            break
        best = trial
    while best.layers.max() > 1:
        trial = _best_from(
            logs, [best.layers - (best.layers > layer) for layer in range(best.layers.max())]
        )
        if trial is None or trial.deviance > best.deviance + needed:
            break
        best = trial
    return best


def _splits(logs: _BinnedSoundings, layers: Ints, layer: int) -> Iterator[Ints]:
    """Yield copies of `layers`, each depth interval's layer number, with one `layer` cut in two.

    It is cut at each sounding's largest jump, and at several fractions of its thickness.
    """
    own = layers == layer
    position = own.cumsum(axis=1)
    thickness = position[:, -1:]
    jumps = np.nansum(np.diff(logs.values, axis=1, prepend=np.nan) ** 2, axis=2)
    jumps *= own & (position > 2) & (position < thickness)
    at_jump = np.take_along_axis(position, jumps.argmax(axis=1, keepdims=True), axis=1) - 1
    for above in at_jump, *(share * thickness for share in _SPLITS):
        yield layers + (layers > layer) + (own & (position > above))


def _best_from(logs: _BinnedSoundings, starts: Sequence[Ints]) -> _Division | None:
    """Run segmental k-means from each initial layering in `starts`, and return the best result.

    Only results whose layers are all thick enough count. Without any, it returns None.
    """
    ends = []
    for layers in starts:
        count = layers.max() + 1
        if len(np.unique(layers[layers >= 0])) < count:
            continue
        for _ in range(_STEPS):
            division = _divide(logs, _estimate_soils(logs, layers))
            is_settled = np.array_equal(division.layers, layers)
            layers = division.layers
            if is_settled or len(np.unique(layers[layers >= 0])) < count:
                break
        thicknesses = [(layers == layer).sum(axis=1) for layer in range(count)]
        if all(bins.any() and np.median(bins[bins > 0]) >= _LEAST_BINS for bins in thicknesses):
            ends.append(division)
    return min(ends, key=lambda end: end.deviance, default=None)


def _estimate_soils(logs: _BinnedSoundings, layers: Ints) -> list[_Soil]:
    """Estimate each layer's linear trend and AR(1) model; `layers` labels each depth interval.

    Both are fitted to ln qc and to ln(fs/qc) separately.
    """
    soils = []
    for layer in range(layers.max() + 1):
        own = layers == layer
        known = own[:, :, None] & np.isfinite(logs.values)
        count = np.maximum(known.sum(axis=(0, 1)), 1)

        # The line, by least squares.
        z = np.where(known, logs.z[:, :, None], 0)
        y = np.where(known, logs.values, 0)
        centre = z.sum(axis=(0, 1)) / count
        z = (z - centre) * known
        slope = (z * y).sum(axis=(0, 1)) / ((z * z).sum(axis=(0, 1)) + 1e-9)
        mean = y.sum(axis=(0, 1)) / count
        residual = (y - mean - slope * z) * known

        # The autoregression, from the pairs of neighbouring bins.
        paired = known[:, 1:] & known[:, :-1]
        above = residual[:, :-1] * paired
        below = residual[:, 1:] * paired
        correlation = (above * below).sum(axis=(0, 1)) / ((above * above).sum(axis=(0, 1)) + 1e-9)
        correlation = correlation.clip(0, _MOST_CORRELATION)
        pair_count = np.maximum(paired.sum(axis=(0, 1)), 1)
        innovation = ((below - correlation * above) ** 2).sum(axis=(0, 1)) / pair_count
        innovation += _LEAST_INNOVATION**2
        elevation = float(np.median(logs.z[own]))
        top = float(np.median(logs.z[own & (own.cumsum(axis=1) == 1)]))
        soils.append(_Soil(mean - slope * centre, slope, correlation, innovation, elevation, top))
    return soils


def _divide(logs: _BinnedSoundings, soils: Sequence[_Soil]) -> _Division:
    """Assign each depth interval to a layer, at the least deviance, by Viterbi's algorithm."""
    intercept, slope, correlation, innovation, elevation, top = (
        np.array(part) for part in zip(*soils, strict=True)
    )
    soundings, bins = logs.z.shape
    order = np.arange(len(soils))

    # The (S, n, K) deviances of a bin that begins a layer, and of one that continues it.
    residual = logs.values[:, :, None] - intercept - slope * logs.z[:, :, None, None]
    variance = innovation / (1 - correlation**2)
    as_first = residual**2 / variance + np.log(variance)
    as_next = np.full_like(as_first, np.nan)
    change = residual[:, 1:] - correlation * residual[:, :-1]
    as_next[:, 1:] = change**2 / innovation + np.log(innovation)
    continuing = np.nansum(np.where(np.isnan(as_next), as_first, as_next), axis=3)
    beginning = np.nansum(as_first, axis=3)

    # Missing a layer has a cost, unless the layer typically lies above a sounding's start or below
    # its end.
    is_reached = (elevation <= logs.z[:, :1]) & (
        elevation >= np.fmin.reduce(logs.z, axis=1)[:, None]
    )
    missed_above = _MISSING * (is_reached.cumsum(axis=1) - is_reached)
    missed_below = _MISSING * (is_reached.sum(axis=1, keepdims=True) - is_reached.cumsum(axis=1))
    steps = order[:, None] - order
    missed_between = np.where(steps > 0, _MISSING * (steps - 1.0), np.inf)

    # A boundary's departure from its typical elevation has Student's distribution, with three
    # degrees of freedom.
    departure = (logs.z[:, 1:, None] - top) / logs.leeway[:, None, None]
    beginning[:, 1:] += np.nan_to_num(4 * np.log1p(departure**2 / 3), nan=np.inf)

    # Down each sounding: the least deviance of being in each layer, and the layer of the bin above.
    deviance = beginning[:, 0] + missed_above
    previous = np.zeros((bins, soundings, len(soils)), int)
    for row in range(1, bins):
        arrivals = deviance[:, None] + missed_between
        changed = arrivals.min(axis=2) + beginning[:, row]
        stayed = deviance + continuing[:, row]
        previous[row] = np.where(changed < stayed, arrivals.argmin(axis=2), order)
        deviance = np.minimum(changed, stayed)
    deviance = deviance + missed_below

    # Trace the best path back from the last bin.
    layers = np.empty((soundings, bins), int)
    layers[:, -1] = deviance.argmin(axis=1)
    every = np.arange(soundings)
    for row in range(bins - 1, 0, -1):
        layers[:, row - 1] = previous[row, every, layers[:, row]]
    return _Division(np.where(np.isnan(logs.z), -1, layers), float(deviance.min(axis=1).sum()))


def _boundaries(soundings: Sequence[Sounding], tops: Floats, bottoms: Floats) -> Floats:
    """Find the (S, K − 1) elevations of the boundaries of K layers in S soundings, or NaN.

    A sounding gives a boundary where it crosses it. One that does not cross it gives its upper or
    lower end instead, if the other soundings would put the boundary within its length.
    """
    plan = positions(soundings)
    boundaries = np.full((len(tops), tops.shape[1] - 1), np.nan)
    for layer in range(boundaries.shape[1]):
        above = np.fmin.reduce(bottoms[:, : layer + 1], axis=1)
        below = np.fmax.reduce(tops[:, layer + 1 :], axis=1)
        crossed = np.isfinite(above + below)
        if not crossed.any():
            boundaries[:, layer] = np.fmax(above, below)
            continue
        found = (above + below) / 2
        expected = surface_at(plan[crossed], found[crossed], plan)
        found = np.where(~crossed & (expected > above), above, found)
        boundaries[:, layer] = np.where(~crossed & (expected < below), below, found)
    return boundaries
