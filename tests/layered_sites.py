"""Drawn sites in layers, whose soil varies on two scales, for the tests, the benchmark and the
shipped case.
"""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy import linalg, signal, special
from scipy.spatial.distance import cdist
from synthetic_sites import STEP, write_gef

from sfem.fields.kriging import ConditionalCovariance, Kriging
from sfem.fields.surface import surface_at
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
        return self.std**2 * np.exp(
            -2 * across - 2 * np.abs(first[:, 2:] - second[:, 2]) / self.vertical_scale
        )

    def drawn(self, plan, rows, rng):
        """(S, rows) values at steps down the soundings."""
        across = np.linalg.cholesky(
            np.exp(-2 * cdist(plan, plan) / self.horizontal_scale) + 1e-12 * np.eye(len(plan))
        )
        rho = np.exp(-2 * STEP / self.vertical_scale)
        steps = rng.standard_normal((len(plan), rows))
        steps[:, 1:] *= np.sqrt(1 - rho**2)
        return self.std * across @ signal.lfilter([1], [1, -rho], steps)


@dataclass(frozen=True)
class Stratum:
    """ln qc = ln `qc` + `slope` × depth + the `scatters`, above a bottom that dips and undulates
    along x.
    """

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
    """Layers below level ground at the elevation 0. The last layer's bottom is the soundings'
    depth.
    """

    strata: tuple[Stratum, ...]
    plan: np.ndarray
    noise: float = 0.05
    offset: float = 0.02

    @classmethod
    def drawn(cls, rng, soundings=None):
        """Two or three unlike soils along a section of 60 m, with 3 to 8 soundings within 5 m of
        it.
        """
        count = soundings or rng.integers(3, 9)
        plan = np.column_stack(
            [(np.arange(count) + rng.uniform(size=count)) * 60 / count, rng.uniform(-5, 5, count)]
        )
        bottoms = -np.cumsum(rng.uniform(3, 6, rng.integers(2, 4))).round(1)
        qc = rng.uniform(0.6, 2)
        strata = []
        for number, bottom in enumerate(bottoms):
            std = rng.uniform(0.1, 0.3)
            local = Scatter(std, _log_uniform(rng, 0.3, 2), _log_uniform(rng, 5, 40))
            regional = Scatter(
                std * rng.uniform(0.3, 1.5), _log_uniform(rng, 5, 200), _log_uniform(rng, 20, 200)
            )
            shape = (
                (rng.uniform(-0.03, 0.03), rng.uniform(0, 0.3), rng.uniform(0, 7))
                if bottom > bottoms[-1]
                else ()
            )
            friction_ratio = rng.uniform(0.03, 0.05) if number % 2 else rng.uniform(0.008, 0.02)
            strata.append(
                Stratum(qc, rng.uniform(0, 0.05), friction_ratio, (local, regional), bottom, *shape)
            )
            qc *= np.exp(rng.choice([-1, 1]) * rng.uniform(0.3, 1))
        return cls(tuple(strata), plan)

    def layer_at(self, points):
        """The number of the layer at (..., 3) points."""
        return sum(
            points[..., 2] < stratum.bottom_at(points[..., 0]) for stratum in self.strata[:-1]
        ) + np.zeros(points.shape[:-1], int)

    def soundings(self, rng):
        depth = (np.arange(round(-self.strata[-1].bottom / STEP)) + 0.5) * STEP
        layer = self.layer_at(
            np.array([[(*place, -step) for step in depth] for place in self.plan])
        )
        logs = self.noise * rng.standard_normal(layer.shape) + self.offset * rng.standard_normal(
            (len(layer), 1)
        )
        ratios = Scatter(0.2, 0.5, 10).drawn(self.plan, len(depth), rng)
        for number, stratum in enumerate(self.strata):
            scatter = sum(part.drawn(self.plan, len(depth), rng) for part in stratum.scatters)
            logs += (layer == number) * (np.log(stratum.qc) + stratum.slope * depth + scatter)
            ratios += (layer == number) * np.log(stratum.friction_ratio)
        return [
            Sounding(
                name=f"CPT{number}",
                depth=depth,
                qc=np.exp(qc),
                fs=np.exp(qc + ratio),
                x=x,
                y=y,
                ground=0.0,
            )
            for number, ((x, y), qc, ratio) in enumerate(
                zip(self.plan.tolist(), logs, ratios, strict=True), 1
            )
        ]


def real_pf(site, soundings, fitted, points, stated=1e-3):
    """The true chance that the mean of ln qc at (p, 3) `points` in the plane y = 0 is beyond its
    `stated` quantile.

    The quantile is that of the fields that a case would sample, in the regions of the `fitted`
    boundaries. The truth has the site's own boundaries, trends and covariances. The two tails are
    averaged, since the sites are symmetric.
    """
    bottoms = surface_at(fitted.plan, fitted.boundaries[:, 1:], points[:, :2])
    region = (points[:, 2:] < bottoms[:, :-1]).sum(axis=1)
    rng = np.random.default_rng(0)
    centre = 0.0
    deviations = np.zeros(400_000)
    for number, fit in enumerate(fitted.fits.values()):
        own = points[region == number][:, ::2]
        if len(own):
            field = fit.field(line=[[0, 0], [1, 0]])
            covariance = ConditionalCovariance(Kriging({"qc": field}, "xy"), {"qc": own})
            update = covariance.update
            variance = (
                covariance.rows(np.arange(len(own))).sum() + (update.trend.sum(axis=0) ** 2).sum()
            )
            centre += np.log(field.marginal.from_normal(update.mean)).sum() / len(points)
            scale = field.marginal.log_std * np.sqrt(variance) / len(points)
            deviations += scale * rng.standard_t(update.dof, len(deviations))
    half_width = np.quantile(np.abs(deviations), 1 - 2 * stated)
    mean, std = _true_moments(site, soundings, points)
    return float(special.ndtr((np.array([centre - mean, mean - centre]) - half_width) / std).mean())


def _true_moments(site, soundings, points):
    """The mean and sd of the mean of ln qc at some points, given every fourth reading of the
    soundings.
    """
    places = np.array(
        [(cone.x, cone.y, -depth) for cone in soundings for depth in cone.depth[2::4]]
    )
    logs = np.concatenate([np.log(cone.qc[2::4]) for cone in soundings])
    matrix = site.offset**2 * (cdist(places[:, :2], places[:, :2]) == 0) + site.noise**2 * np.eye(
        len(places)
    )
    cross = np.zeros(len(places))
    mean = variance = 0.0
    for number, stratum in enumerate(site.strata):
        read = site.layer_at(places) == number
        own = points[site.layer_at(points) == number]
        logs[read] -= np.log(stratum.qc) - stratum.slope * places[read, 2]
        mean += (np.log(stratum.qc) - stratum.slope * own[:, 2]).sum()
        for part in stratum.scatters:
            matrix[np.ix_(read, read)] += part.covariance(places[read], places[read])
            cross[read] += part.covariance(own, places[read]).sum(axis=0)
            variance += part.covariance(own, own).sum()
    weights = linalg.solve(matrix, cross, assume_a="pos")
    return (mean + weights @ logs) / len(points), np.sqrt(variance - weights @ cross) / len(points)


def _log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def write_example(folder):
    """The soundings of cases/layers: sand on soft clay on stiff clay, with the water 4 m below the
    ground.
    """
    regional = Scatter(0.1, 100, 60)
    strata = (
        Stratum(
            3.0, 0.25, 0.006, (Scatter(0.25, 2.0, 15), regional), bottom=-3.0, dip=0.02, wave=0.2
        ),
        Stratum(
            0.45,
            0.05,
            0.035,
            (Scatter(0.15, 1.0, 25), regional),
            bottom=-10.0,
            dip=-0.04,
            wave=0.3,
            phase=2,
        ),
        Stratum(1.3, 0.02, 0.05, (Scatter(0.15, 0.8, 20), regional), bottom=-15.0),
    )
    plan = np.array(
        [(2, 2), (7, -3), (12, 1), (17, -2), (37, 3), (43, -1), (50, 2), (57, -2)], float
    )
    site = LayeredSite(strata, plan)
    for sounding in site.soundings(np.random.default_rng(0)):
        depth = sounding.depth[1::2] + STEP / 2
        qc = 1000 * sounding.qc[1::2]
        in_clay = -depth < strata[0].bottom_at(sounding.x)
        u2 = 9.81 * np.maximum(depth - 4, 0) + 0.35 * qc * in_clay
        placed = replace(sounding, x=1000 + sounding.x, y=2000 + sounding.y)
        write_gef(folder / "soundings", placed, depth, qc, 1000 * sounding.fs[1::2], u2)


if __name__ == "__main__":
    write_example(Path(__file__).parents[1] / "cases" / "layers")
