"""Reasons to doubt a fit, the gravest first."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import special

from sfem.site.covariance import PRODUCT
from sfem.site.doubts import Doubt
from sfem.site.priors import LOWER, UPPER
from sfem.site.result import Estimate, Fit

_COVERAGE = 0.85
_FALSE_ALARMS = 0.002
"""The chance that a sound site has one sounding, or one level, that stands out so far."""

_WIDER = 1.5
_SITE = 10_000.0
_FEWEST_DRAWS = 40


def at_upper_bound(value: float, name: str) -> bool:
    """Whether a scale has run to the end of the range that is searched."""
    return bool(value > 0.99 * getattr(UPPER, name))


def doubts(fit: Fit, effective_draws: float) -> list[Doubt]:
    """What speaks against a fit. Those that can make Pf too low come before those that make it cautious."""
    return [
        *_too_far_apart(fit),
        *_failed_checks(fit),
        *_mostly_noise(fit),
        *_degenerate(fit),
        *_moves_with_the_bin(fit),
        *_vague(fit, effective_draws),
    ]


def _too_far_apart(fit: Fit) -> Iterator[Doubt]:
    if fit.layer.extent > _SITE:
        yield Doubt(
            f"the data span {fit.layer.extent / 1000:,.0f} km",
            "Check that they are on one grid, and fit only those of one site.",
        )


def _failed_checks(fit: Fit) -> Iterator[Doubt]:
    check = fit.validation
    if abs(check.step_z_score) > -special.ndtri(_FALSE_ALARMS / 2 / len(np.unique(fit.layer.z))):
        yield Doubt(
            f"the values step at about the elevation {check.step:.1f} (z = {check.step_z_score:+.1f})",
            "If that is a boundary, fit each side as a layer; 'sfem soundings' proposes layers.",
        )
    limit = -special.stdtrit(len(fit.layer) - 2, _FALSE_ALARMS / 2 / max(len(check.soundings), 1))
    odd = [
        f"{left.name} (z = {left.z_score:+.1f})"
        for left in check.soundings
        if abs(left.z_score) > limit
    ]
    if odd:
        yield Doubt(
            f"the other soundings do not predict {', '.join(odd[:5])}",
            "Check the level, the cone and the soil there.",
        )
    if check.coverage is not None and check.coverage < _COVERAGE - 1 / math.sqrt(len(fit.layer)):
        yield Doubt(
            f"only {check.coverage:.0%} of the values that are left out lie within their 95% limits",
            "The fit is too sure; check the layer's boundaries, or try another correlation.",
        )


def _mostly_noise(fit: Fit) -> Iterator[Doubt]:
    soil = math.hypot(fit.std.value, fit.regional_std.value)
    if fit.noise.interval[0] > soil or fit.noise.value > 2 * soil:
        yield Doubt(
            f"most of the scatter is fitted as noise ({fit.noise.value:.2g} beside a std of {soil:.2g}), "
            "which the field leaves out",
            "If it is soil, a local failure is likelier than stated; give a short --vertical-scale to keep it.",
        )


def _degenerate(fit: Fit) -> Iterator[Doubt]:
    signs = []
    if at_upper_bound(fit.vertical_scale.value, "vertical"):
        signs.append(f"the vertical scale is at its bound of {UPPER.vertical:g} m")
    if fit.std.value > 2 * fit.validation.trend_error:
        signs.append(
            f"the std is {fit.std.value / fit.validation.trend_error:.1f} times the scatter about the trend"
        )
    across = fit.horizontal_scale
    if (
        fit.correlation == PRODUCT
        and across.interval[1] > across.interval[0] > 10 * fit.layer.extent > 0
    ):
        signs.append(
            f"the horizontal scale is {across.value / fit.layer.extent:.0f} times the site"
        )
    if signs:
        if fit.correlation == PRODUCT:
            remedy = "Fit it with the correlation 'exponential', which suits such soil better."
        else:
            remedy = "Split the layer if its residuals step, and otherwise trust it near the soundings only."
        finding = f"the fit is degenerate ({', '.join(signs)})"
        yield Doubt(
            finding, f"The field stands in for a profile that all soundings share. {remedy}"
        )


def _moves_with_the_bin(fit: Fit) -> Iterator[Doubt]:
    """The estimates that leave their interval at half or twice the bin."""
    labels = {
        "std": "the std",
        "vertical_scale": "the vertical scale",
        "horizontal_scale": "the horizontal scale",
    }
    moves = []
    for name, label in labels.items():
        estimate: Estimate = getattr(fit, name)
        low, high = estimate.interval
        if not estimate.identified or not fit.bins:
            continue
        furthest = max(
            fit.bins, key=lambda row: max(low / getattr(row, name), getattr(row, name) / high)
        )
        value = getattr(furthest, name)
        if abs(math.log(value / estimate.value)) > math.log(high / low) + 1e-6:
            moves.append(
                f"{label} goes from {estimate} to {value:.3g} in bins of {furthest.bin:.2g} m"
            )
    if moves:
        yield Doubt(
            f"an estimate moves with the bin by more than its interval ({', '.join(moves)})",
            "The soil has more scales than the model. Fit it with that --bin too, and keep the larger Pf.",
        )


def _vague(fit: Fit, effective_draws: float) -> Iterator[Doubt]:
    for name, scale in ("vertical", fit.vertical_scale), ("horizontal", fit.horizontal_scale):
        if not scale.identified:
            yield Doubt(
                f"the {name} scale is not identified: {_what_is_known(name, scale)}",
                f"Its range enters the field's uncertainty; if you know it, give --{name}-scale.",
            )
    if fit.equivalent.widest > _WIDER:
        yield Doubt(
            f"some averages of the field spread up to {fit.equivalent.widest:.1f} times as far as the data imply, "
            "because one field cannot stand closely for such uncertain scales",
            "Pf errs on the cautious side; more soundings or a known scale would narrow it.",
        )
    if effective_draws < _FEWEST_DRAWS:
        yield Doubt(
            f"the intervals rest on only {effective_draws:.0f} effective draws",
            "Fit again with another --seed, and compare them.",
        )


def _what_is_known(name: str, scale: Estimate) -> str:
    low, high = scale.interval
    least = getattr(LOWER, name)
    most = getattr(UPPER, name)
    if high > most / 2 and low > 5 * least:
        return f"the data say only that it is over {low:.3g} m"
    if high < most / 2:
        return f"the data say only that it is under {high:.3g} m"
    return "the data hardly bound it"
