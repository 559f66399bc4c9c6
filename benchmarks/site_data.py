"""Fitting a field to soundings: whether its intervals cover, what a stated Pf is really worth, and
its speed.
"""

import sys
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from harness import Row, show

from sfem.site.fit import fit_soundings

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from synthetic_sites import Site

SITES = 150
FIRST_SEED = 1000
_NAMES = ("vertical_scale", "horizontal_scale", "std")


def measure() -> list[Row]:
    """The quick part: speed."""
    rows, times = [], {}
    for count, correlation, ragged in (
        (25, "separable_exponential", False),
        (25, "separable_exponential", True),
        (25, "exponential", False),
        (25, "exponential", True),
        (250, "separable_exponential", False),
        (250, "exponential", False),
    ):
        site = Site(count=count, width=6 * count**0.5)
        soundings = _cut(site.soundings(0)) if ragged else site.soundings(0)
        start = time.process_time()
        fit_soundings(soundings, site.between, correlation=correlation)
        seconds = times[count, correlation, ragged] = time.process_time() - start
        subject = f"Fit: {count} soundings of {'5 to ' if ragged else ''}10 m, {correlation}"
        if count == 25:
            rows.append(Row(subject, f"{seconds:.1f} s", target="under 10 s", met=seconds < 10))
        else:
            ratio = seconds / times[25, correlation, False]
            rows.append(
                Row(
                    subject,
                    f"{seconds:.1f} s",
                    "25 soundings",
                    f"{ratio:.1f}",
                    "at most 12",
                    ratio <= 12,
                )
            )
    return rows


def _cut(soundings: list) -> list:
    ends = np.random.default_rng(0).integers(250, 501, len(soundings))
    return [
        replace(each, depth=each.depth[:end], qc=each.qc[:end])
        for each, end in zip(soundings, ends, strict=True)
    ]


def calibration(site: Site, average: str, target: float | None = None) -> list[Row]:
    """Over many sites: the intervals' coverage, and the mean real Pf where 1e-3 is stated."""
    covered, real, warned = [], [], 0
    for seed in range(FIRST_SEED, FIRST_SEED + SITES):
        soundings = site.soundings(seed)
        fit = fit_soundings(soundings, site.between, average=average)
        intervals = [getattr(fit, name).interval for name in _NAMES]
        covered.append(
            [
                low <= getattr(site, name) <= high
                for name, (low, high) in zip(_NAMES, intervals, strict=True)
            ]
        )
        real.append([site.real_pf(soundings, fit), site.real_pf(soundings, fit, uncertainty=False)])
        warned += bool(fit.warnings)
    shares, (ours, plug_in) = np.mean(covered, axis=0), np.mean(real, axis=0)
    subject = (
        f"{SITES} sites, {site.count} soundings of {site.thickness:g} m, "
        f"θv {site.vertical_scale:g} m"
    )
    subject += f", regional std {site.regional_std:g}, bin {average}s"
    found = f"{ours:.2e} ± {np.std(real, axis=0)[0] / SITES**0.5:.0e}"
    return [
        Row(
            f"{subject}: θv, θh, σ covered",
            ", ".join(f"{each:.1%}" for each in shares),
            target="90%",
            met=shares.min() >= 0.9,
        ),
        Row(
            f"{subject}: real Pf",
            found,
            f"{plug_in:.1e}, best values",
            "",
            "2e-3" if target else "",
            target and ours <= target,
        ),
        Row(f"{subject}: with a warning", f"{warned / SITES:.0%}"),
    ]


if __name__ == "__main__":
    few = Site(count=3, thickness=4)
    for site in (
        few,
        replace(few, regional_std=0.3),
        replace(few, vertical_scale=2, offset=0.1),
        Site(),
    ):
        show("Calibration of the fit", calibration(site, "median", 2e-3))
