"""The value of a sounding by simulation: draw its readings, condition the field on them, and
analyse again.

It uses the public interface alone, and nothing of `next_sounding`. If a sounding removes the share
R² of a linear margin's variance, then β given its readings has the variance V = R² / (1 − R²) over
those readings.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import linalg

import sfem

DRAWS_FOR_MOMENTS = 20_000


@dataclass(frozen=True)
class Soil:
    """A lognormal field with its (n, 2) measured points, and the further arguments of its
    `Readings`.
    """

    marginal: sfem.LogNormal
    kernel: object
    points: np.ndarray
    values: np.ndarray
    error: float
    options: dict = field(default_factory=dict)

    def random_field(self, **changes):
        if not len(self.points):
            return sfem.RandomField(self.marginal, self.kernel)
        options = self.options | changes
        data = sfem.Readings(
            self.points, self.values, self.error, sounding=self.points[:, 0], **options
        )
        return sfem.RandomField(self.marginal, self.kernel, data=data)

    def bin_points(self, centres):
        """The (m, k, 2) points whose mean each of m readings is."""
        offsets = np.unique(self.options.get("height", 0.0) * (np.arange(4) - 1.5) / 4)
        return centres[:, None] + offsets[:, None] * [0, 1]

    def error_covariance(self, count):
        return self.error**2 * np.eye(count) + self.options.get("offset", 0.0) ** 2

    def with_readings(self, points, logarithms):
        values = np.concatenate([self.values, np.exp(logarithms)])
        return replace(self, points=np.vstack([self.points, points]), values=values)

    def sounded(self, points, normals, seed):
        """The soil with one more sounding at (m, 2) points, for each row of (n, m) standard
        normals.
        """
        if not len(points):
            return [self] * len(normals)

        # A cone does not see the error of its transformation.
        within = self.bin_points(points).reshape(-1, 2)
        drawn = np.log(
            self.random_field(relation_error=0.0).sample(within, DRAWS_FOR_MOMENTS, seed=seed)
        )
        drawn = drawn.reshape(DRAWS_FOR_MOMENTS, len(points), -1).mean(axis=2)
        factor = np.linalg.cholesky(np.cov(drawn.T) + self.error_covariance(len(points)))
        return [self.with_readings(points, row) for row in drawn.mean(axis=0) + normals @ factor.T]


def balanced_normals(count, dimension, rng):
    """Random rows whose mean is exactly zero and whose covariance is exactly the identity."""
    rows = rng.standard_normal((count, dimension))
    return linalg.polar(rows - rows.mean(axis=0))[0] * np.sqrt(count)


def simulated_share(build, soils, columns, analyse, seed):
    """R² for one sounding, which reads each of the `soils` at its points in `columns`; all are by
    name.

    `build` makes the limit state from the fields, and `analyse` gives its β.
    """
    sizes = [len(columns[name]) for name in soils]
    normals = balanced_normals(sum(sizes) + 2, sum(sizes), np.random.default_rng(seed))
    parts = np.split(normals, np.cumsum(sizes)[:-1], axis=1)
    outcomes = [
        soil.sounded(columns[name], part, seed)
        for (name, soil), part in zip(soils.items(), parts, strict=True)
    ]
    betas = [
        analyse(
            build({name: soil.random_field() for name, soil in zip(soils, outcome, strict=True)})
        )
        for outcome in zip(*outcomes, strict=True)
    ]
    return np.var(betas) / (1 + np.var(betas))
