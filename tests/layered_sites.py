"""Drawn sites in layers, whose soil varies on two scales, for the tests, the benchmark and the shipped case."""

from dataclasses import dataclass

import numpy as np
from scipy import signal
from scipy.spatial.distance import cdist
from synthetic_sites import STEP

from sfem.site.sounding import Sounding


@dataclass(frozen=True)
class Scatter:
    """A normal field with the correlation exp(−2d/θh − 2|Δz|/θv)."""

    std: float
    vertical_scale: float
    horizontal_scale: float

    def covariance(self, first, second):
        """Between (n, 3) and (m, 3) points."""
        across = cdist(first[:, :2], second[:, :2]) / self.horizontal_scale
        return self.std**2 * np.exp(-2 * across - 2 * np.abs(first[:, 2:] - second[:, 2]) / self.vertical_scale)

    def drawn(self, plan, rows, rng):
        """(S, rows) values at steps down the soundings."""
        across = np.linalg.cholesky(np.exp(-2 * cdist(plan, plan) / self.horizontal_scale) + 1e-12 * np.eye(len(plan)))
        rho = np.exp(-2 * STEP / self.vertical_scale)
        steps = rng.standard_normal((len(plan), rows))
        steps[:, 1:] *= np.sqrt(1 - rho**2)
        return self.std * across @ signal.lfilter([1], [1, -rho], steps)


@dataclass(frozen=True)
class Stratum:
    """ln qc = ln `qc` + `slope` × depth + the `scatters`, above a bottom that dips and undulates along x."""

    qc: float
    slope: float
    friction_ratio: float
    scatters: tuple[Scatter, ...]
    bottom: float
    dip: float = 0.0
    wave: float = 0.0
    phase: float = 0.0

    def bottom_at(self, x):
        return self.bottom + self.dip * (x - 30) + self.wave * np.sin(x / 10 + self.phase)


@dataclass(frozen=True)
class LayeredSite:
    """Layers below level ground at the elevation 0. The last layer's bottom is the soundings' depth."""

    strata: tuple[Stratum, ...]
    plan: np.ndarray
    noise: float = 0.05
    offset: float = 0.02

    @classmethod
    def drawn(cls, rng, soundings=None):
        """Two or three unlike soils along a section of 60 m, with 3 to 8 soundings within 5 m of it."""
        count = soundings or rng.integers(3, 9)
        plan = np.column_stack([(np.arange(count) + rng.uniform(size=count)) * 60 / count, rng.uniform(-5, 5, count)])
        bottoms = -np.cumsum(rng.uniform(3, 6, rng.integers(2, 4))).round(1)
        qc = rng.uniform(0.6, 2)
        strata = []
        for number, bottom in enumerate(bottoms):
            std = rng.uniform(0.1, 0.3)
            local = Scatter(std, _log_uniform(rng, 0.3, 2), _log_uniform(rng, 5, 40))
            regional = Scatter(std * rng.uniform(0.3, 1.5), _log_uniform(rng, 5, 200), _log_uniform(rng, 20, 200))
            shape = (rng.uniform(-0.03, 0.03), rng.uniform(0, 0.3), rng.uniform(0, 7)) if bottom > bottoms[-1] else ()
            friction_ratio = rng.uniform(0.03, 0.05) if number % 2 else rng.uniform(0.008, 0.02)
            strata.append(Stratum(qc, rng.uniform(0, 0.05), friction_ratio, (local, regional), bottom, *shape))
            qc *= np.exp(rng.choice([-1, 1]) * rng.uniform(0.3, 1))
        return cls(tuple(strata), plan)

    def layer_at(self, points):
        """The number of the layer at (..., 3) points."""
        return sum(points[..., 2] < stratum.bottom_at(points[..., 0]) for stratum in self.strata[:-1]) + np.zeros(
            points.shape[:-1], int
        )

    def soundings(self, rng):
        depth = (np.arange(round(-self.strata[-1].bottom / STEP)) + 0.5) * STEP
        layer = self.layer_at(np.array([[(*place, -step) for step in depth] for place in self.plan]))
        logs = self.noise * rng.standard_normal(layer.shape) + self.offset * rng.standard_normal((len(layer), 1))
        ratios = Scatter(0.2, 0.5, 10).drawn(self.plan, len(depth), rng)
        for number, stratum in enumerate(self.strata):
            scatter = sum(part.drawn(self.plan, len(depth), rng) for part in stratum.scatters)
            logs += (layer == number) * (np.log(stratum.qc) + stratum.slope * depth + scatter)
            ratios += (layer == number) * np.log(stratum.friction_ratio)
        return [
            Sounding(name=f"CPT{number}", depth=depth, qc=np.exp(qc), fs=np.exp(qc + ratio), x=x, y=y, ground=0.0)
            for number, ((x, y), qc, ratio) in enumerate(zip(self.plan.tolist(), logs, ratios, strict=True), 1)
        ]


def _log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))
