"""From soundings in drawn layers to a stated Pf of 1e-3: what it is really worth, and how well the
layers are found.

Usage: python benchmarks/layers.py [SITES [FIRST_SEED]]
"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
from harness import Row, show

from sfem.basics.arrays import Floats
from sfem.site.layered import Stratum, fit_layers
from sfem.site.sounding import Sounding
from sfem.site.stratigraphy import propose_layers

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from layered_sites import LayeredSite, real_pf

TARGET = 2e-3


def paths(depth: float) -> dict[str, Floats]:
    """The (p, 3) points over which the soil is averaged, in the middle of a section of 60 m."""
    angles = np.linspace(0, np.pi, 122)[1:-1]
    levels = (np.arange(100) + 0.5) / 100 * 0.9 * depth
    return {
        "a slip surface": np.column_stack(
            [30 - 15 * np.cos(angles), 0 * angles, -0.8 * depth * np.sin(angles)]
        ),
        "a pile's shaft": np.column_stack([30 + 0 * levels, 0 * levels, -levels]),
    }


def proposed_bottoms(soundings: list[Sounding]) -> list[dict[str, float]]:
    """The bottom of each proposed layer but the last, as the file of layers has it."""
    proposal = propose_layers(soundings)
    names = [sounding.name for sounding in soundings]
    return [
        {name: z for name, z in zip(names, picks, strict=True) if np.isfinite(z)}
        for picks in proposal.boundaries.T
    ]


def measured(seed: int, *, is_one_soil: bool) -> dict[str, float]:
    """The figures of one drawn site.

    If it `is_one_soil`, it is fitted as two layers all the same.
    """
    rng = np.random.default_rng(seed)
    site = LayeredSite.drawn(rng)
    base = site.strata[-1].bottom
    if is_one_soil:
        site = replace(site, strata=site.strata[-1:])
    soundings = site.soundings(rng)
    proposed = proposed_bottoms(soundings)
    bottoms = [base / 2, base] if is_one_soil else [*proposed, base]
    fitted = fit_layers(
        soundings, {str(number): Stratum(bottom) for number, bottom in enumerate(bottoms)}
    )
    warnings = [" ".join(fit.warnings) for fit in fitted.fits.values()]
    return {
        name: real_pf(site, soundings, fitted, points) for name, points in paths(-base).items()
    } | {
        "sites whose number of layers is proposed": len(proposed) + 1 == len(site.strata),
        "layers with a warning": np.mean([bool(warning) for warning in warnings]),
        "layers said to move with the bin": np.mean(
            ["moves with the bin" in warning for warning in warnings]
        ),
        "sites said to be one soil": any("without a step" in warning for warning in warnings),
    }


def summary(sites: list[dict[str, float]], subject: str) -> list[Row]:
    """The means over the sites."""
    rows = []
    for name in sites[0]:
        values = np.array([site[name] for site in sites])
        mean = values.mean()
        if name in paths(1.0):
            found = f"{mean:.1e} ± {values.std() / len(values) ** 0.5:.0e}"
            rows.append(
                Row(
                    f"{subject}: real Pf on {name}", found, target=f"{TARGET:g}", met=mean <= TARGET
                )
            )
        else:
            rows.append(Row(f"{subject}: {name}", f"{mean:.0%}"))
    return rows


if __name__ == "__main__":
    count = int(sys.argv[1]) if len(sys.argv) > 1 else 90
    first = int(sys.argv[2]) if len(sys.argv) > 2 else 1000
    for is_one_soil, size, subject in (
        (False, count, "sites in layers"),
        (True, count // 3, "of one soil, split"),
    ):
        sites = [measured(seed, is_one_soil=is_one_soil) for seed in range(first, first + size)]
        show("A stated Pf of 1e-3", summary(sites, f"{size} {subject}"))
