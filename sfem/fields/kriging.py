"""What readings say of the normal scores of a field, and of the fields correlated with it.

With the readings' scores y and their covariance K = LLᵀ, errors included, a point whose covariances with them are c has
w = L⁻¹c. Its score has the mean wᵀL⁻¹y, and the covariance of two points falls by wᵀw′. An unknown trend Xβ with a flat
prior is universal kriging: β is found by generalised least squares, and its error adds tᵀt′ to the covariance, where
t = R⁻ᵀ(x − (L⁻¹X)ᵀw) and L⁻¹X = QR.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg, special
from scipy.spatial import KDTree

from sfem.basics.arrays import Floats, Ints
from sfem.basics.errors import InputError, at_key
from sfem.fields.conditioned import Update, joined
from sfem.fields.correlation import NormalKernel, pieces
from sfem.fields.extrapolation import beyond_the_data
from sfem.fields.readings import Readings, score_unit
from sfem.fields.translation import TranslationField
from sfem.runtime.memory import require_memory

_NUGGET = 1e-9
_POINTS_IN_A_BIN = 4
_CONTRADICTION = (
    30.0  # standard deviations between an exact reading and what the others leave for it
)
_UNLIKELY = 1e-5  # the probability of readings so far from the field as given
_NO_INFLUENCE = 0.01  # of the variance
_FAR = 1e6  # correlation lengths


class _Data(NamedTuple):
    """One field's readings in the model: their points, those scaled by the kernel, and their scores and noise."""

    name: str
    readings: Readings
    points: Floats
    scaled: Floats
    scores: Floats
    noise: Floats
    unit: float


class Kriging:
    """The readings of some `fields` that share a kernel, in a model with these `axes`.

    `cross` is the matrix of correlations between the fields' normal scores at one point.
    """

    def __init__(
        self,
        fields: Mapping[str, TranslationField],
        axes: Sequence[str],
        cross: Floats | None = None,
    ) -> None:
        _check_together(fields)
        self.names, self.axes, self.cross = (
            list(fields),
            tuple(axes),
            np.eye(1) if cross is None else cross,
        )
        name, field = next((name, field) for name, field in fields.items() if field.data)
        assert field.data
        self._readings, self.kernel = field.data, field.kernel
        self._in_plan = len(axes) == 3 and len(self.kernel.length) == 2
        self._data = [
            self._placed(name, field, field.data) for name, field in fields.items() if field.data
        ]
        self._normal = NormalKernel(
            field, field.marginal.at(dict(zip(axes, self._data[0].points.T, strict=True)))
        )
        ends = np.cumsum([len(each.scores) for each in self._data])
        rows = [
            [self._between_readings(first, second) for second in self._data] for first in self._data
        ]
        matrix = np.block(rows) + linalg.block_diag(*(each.noise for each in self._data))
        with at_key(f"fields.{name}.data"):
            lower = _lower_factor(matrix)
        self._whitening = linalg.lapack.dtrtri(lower, lower=True)[0]
        residual = self._whitening @ np.concatenate([each.scores for each in self._data])
        self._terms = self._whitening @ np.vstack(
            [self._trend_terms(each.points) for each in self._data]
        )
        orthogonal, triangle = np.linalg.qr(self._terms)
        self._trend_factor = np.linalg.inv(triangle)
        self._trend = self._trend_factor @ orthogonal.T @ residual
        self._residual = residual - self._terms @ self._trend
        self._warnings = {
            each.name: (
                *each.readings.warnings,
                *self._misfit(each, slice(end - len(each.scores), end)),
            )
            for each, end in zip(self._data, ends, strict=True)
        }

    def __str__(self) -> str:
        if len(self.names) == 1:
            return str(self._readings)
        return " and ".join(f"{each.readings} of {each.name}" for each in self._data)

    def scaled(self, points: Floats, off: Floats | None = None) -> Floats:
        """(p, dimension) points over the correlation lengths. A distance `off` the plane follows in a last column."""
        if self._in_plan:
            points, off = points[:, ::2], points[:, 1]
        scaled = self.kernel.scaled(points)
        return scaled if off is None else np.column_stack([scaled, off / self.kernel.length[0]])

    def correlation(self, first: Floats, second: Floats) -> Floats:
        """The correlations, without data, between two sets of `scaled` points."""
        count = 2 if self._in_plan else len(self.axes)
        lags = [first[:, axis, None] - second[:, axis] for axis in range(count)]
        a, b = (
            each[:, count] if each.shape[1] > count else np.zeros(1) for each in (first, second)
        )
        if a.any() or b.any():
            lags[0] = np.sqrt(lags[0] ** 2 + (a[:, None] - b) ** 2)
        return self._normal(lags)

    def update(self, name: str, points: Floats) -> Update:
        """What the readings do to one field's scores at (p, dimension) points."""
        size, count = len(points), len(self._residual)
        require_memory(
            8 * size * count,
            f"Conditioning {size:,} points on {count:,} readings",
            "Use fewer of either",
        )
        scaled, explained = self.scaled(points), np.empty((size, count))
        for block in pieces(size, count, 1 << 21):
            covariances = np.hstack(
                [self._with_readings(name, scaled[block], each) for each in self._data]
            )
            np.matmul(covariances, self._whitening.T, out=explained[block])
        terms, readings = self._trend_terms(points), self._readings
        trend = (
            (terms - explained @ self._terms) @ self._trend_factor
            if readings.trend_uncertainty
            else terms[:, :0]
        )
        mean = terms @ self._trend + explained @ self._residual
        return Update(
            mean, explained, trend, readings.dof, readings.relation_error / self._data[0].unit
        )

    def warnings(self, name: str, points: Floats) -> Iterator[str]:
        """Doubts about one field's readings, where it is used at these points; each follows "Field NAME: "."""
        for data in (each for each in self._data if each.name == name):
            yield from (each.rstrip(".") for each in self._warnings[name])
            scaled = self.scaled(points)
            own = data.scaled[:, : scaled.shape[1]]
            nearest = scaled[np.unique(KDTree(scaled).query(own)[1])]
            near = self.correlation(nearest, data.scaled).max() ** 2 > _NO_INFLUENCE
            gap = np.linalg.norm(self._unscaled_gap(data, points), axis=1).min()
            if not near and (not data.readings.trend or gap > 10 * np.ptp(points, axis=0).max()):
                yield (
                    f"its readings lie {gap:.3g} or more from the model, too far to tell anything of one place in it; "
                    "check their coordinates, and 'line'"
                )
            else:
                yield from beyond_the_data(data.readings, points, self.axes)

    def _unscaled_gap(self, data: _Data, points: Floats) -> Floats:
        """From each reading to the box around the points."""
        in_plane = data.points - np.clip(data.points, points.min(axis=0), points.max(axis=0))
        return np.column_stack([in_plane, data.readings.placed(self.axes)[1]])

    def _placed(self, name: str, field: TranslationField, readings: Readings) -> _Data:
        with at_key(f"fields.{name}"):
            with at_key("data"):
                points, off = readings.placed(self.axes)
            scaled = self.scaled(points, off)
            marginal = field.marginal.at(dict(zip(self.axes, points.T, strict=True)))
            with at_key("data"):
                scores, errors = readings.scores(marginal)
        noise, unit = np.diag(errors**2), float(np.mean(score_unit(marginal)))
        if readings.offset:
            noise += (readings.offset / unit) ** 2 * np.equal.outer(
                readings.sounding, readings.sounding
            )  # type: ignore[arg-type]
        return _Data(name, readings, points, scaled, scores, noise, unit)

    def _bin(self, readings: Readings) -> Floats:
        """The heights of the points whose mean a reading is, above its centre."""
        count = _POINTS_IN_A_BIN if readings.height else 1
        return readings.height * ((np.arange(count) + 0.5) / count - 0.5)

    def _mean_correlation(
        self, scaled: Floats, data: _Data, heights: Floats, weights: Floats
    ) -> Floats:
        """With the readings, raised by each of the `heights` in turn."""
        up = self.scaled(np.eye(len(self.axes))[-1:], np.zeros(1))
        if (
            self._normal.is_product
            and len(self.axes) > 1
            and len(heights) > 1
            and np.count_nonzero(up) == 1
        ):
            return self._product(scaled, data.scaled, int(up.argmax()), heights * up.max(), weights)
        total = np.zeros((len(scaled), len(data.scaled)))
        for part in pieces(*total.shape):
            for height, weight in zip(heights, weights, strict=True):
                total[part] += weight * self.correlation(scaled[part], data.scaled + height * up)
        return total

    def _product(
        self, first: Floats, second: Floats, vertical: int, heights: Floats, weights: Floats
    ) -> Floats:
        """The same for a kernel a(d) + b(d) ρ(Δz), whose factors are needed once for each sounding and each level."""
        in_plan = np.arange(second.shape[1]) != vertical
        places, place = np.unique(second * in_plan, axis=0, return_inverse=True)
        levels, level = np.unique(second[:, vertical], return_inverse=True)

        def below(lags: Floats) -> Floats:
            """The correlation a(0) + b(0) ρ(Δz) of two points, one above the other."""
            return self._normal(
                [lags if axis == vertical else np.zeros(()) for axis in range(vertical + 1)]
            )

        # a is what remains at a great difference in height: the regional part of a fitted field, or else zero.
        remaining = below(np.array(_FAR))
        lags = first[:, vertical, None] - levels
        down = sum(
            weight * (below(lags - height) - remaining)
            for height, weight in zip(heights, weights, strict=True)
        )
        flat = first * in_plan[: first.shape[1]]
        regional = self.correlation(flat, places + _FAR * ~in_plan)
        local = (self.correlation(flat, places) - regional) / (1 - remaining)
        mean = np.take(local, place.ravel(), axis=1) * np.take(down, level, axis=1)
        if remaining:
            mean += np.take(weights.sum() * regional, place.ravel(), axis=1)
        return mean

    def _with_readings(self, name: str, scaled: Floats, data: _Data) -> Floats:
        heights, cross = (
            self._bin(data.readings),
            self.cross[self.names.index(name), self.names.index(data.name)],
        )
        return self._mean_correlation(
            scaled, data, heights, np.full(len(heights), cross / len(heights))
        )

    def _between_readings(self, first: _Data, second: _Data) -> Floats:
        lags = np.subtract.outer(self._bin(second.readings), self._bin(first.readings))
        heights, counts = np.unique(lags.round(12), return_counts=True)
        cross = self.cross[self.names.index(first.name), self.names.index(second.name)]
        return self._mean_correlation(first.scaled, second, heights, cross * counts / lags.size)

    def _trend_terms(self, points: Floats) -> Floats:
        count = {None: 0, "constant": 1, "linear": 2}[self._readings.trend]
        return np.vander(points[:, -1] - self._data[0].points[:, -1].mean(), count, increasing=True)

    def _misfit(self, data: _Data, rows: slice) -> Iterator[str]:
        """Whitened readings are independent standard normals if the field is as given: test their size and level."""
        residual, level = self._residual[rows], self._whitening[rows, rows].sum(axis=1)
        spread = (
            self._whitening.diagonal()[rows] ** -2
        )  # each reading's variance, given those before it
        if len(
            clashes := np.flatnonzero(
                (np.abs(residual) > _CONTRADICTION) & (spread < 1e3 * _NUGGET)
            )
        ):
            raise InputError(
                f"reading {clashes[0] + 1}, {data.readings.values[clashes[0]]:g}, contradicts others at or near its "
                "place, which cannot all be exact; give the readings an error",
                f"fields.{data.name}.data.error",
            )
        squares, shift = residual @ residual, level @ residual / np.linalg.norm(level)
        too_wide = (
            squares > 2 * len(residual) and special.chdtrc(len(residual), squares) < _UNLIKELY
        )
        if data.readings.dof is None and (too_wide or 2 * special.ndtr(-abs(shift)) < _UNLIKELY):
            yield (
                "its readings are very unlikely under its distribution and correlation, to which it returns away from "
                "them; check their unit and 'error', or fit the field to them"
            )


class ConditionalCovariance:
    """The covariance that the readings leave to the scores at some `points` of each field, block by block."""

    def __init__(self, kriging: Kriging, points: Mapping[str, Floats]) -> None:
        self.update = joined([kriging.update(name, each) for name, each in points.items()])
        self._kriging, self._scaled = kriging, kriging.scaled(np.vstack(list(points.values())))
        self._field = np.repeat(
            [kriging.names.index(name) for name in points], [len(p) for p in points.values()]
        )
        self.points, self.is_separable = self._scaled, kriging.kernel.has_creases
        # A sparse factor orders its points by place, so those of two fields must not coincide.
        if len(points) > 1 and min(map(len, points.values())) > 1:
            spacing = KDTree(first := self._scaled[self._field == self._field[0]]).query(first, 2)[
                0
            ][:, 1]
            self.points = self._scaled + self._field[:, None] * np.median(spacing) / (
                len(points) + 1
            )

    def __len__(self) -> int:
        return len(self._scaled)

    def between(self, first: Ints, second: Ints) -> Floats:
        """The block of the rows `first` (k, 1) and the columns `second` (1, m)."""
        return self._block(first.ravel(), second.ravel())

    def rows(self, chosen: Ints) -> Floats:
        """Some whole rows of the matrix."""
        require_memory(
            8 * len(chosen) * len(self), f"The covariance matrix of {len(self):,} points"
        )
        parts = pieces(len(chosen), len(self), 1 << 22)
        return np.vstack([self._block(chosen[part], slice(None)) for part in parts])

    def _block(self, rows: Ints, columns: Ints | slice) -> Floats:
        block = self._kriging.correlation(self._scaled[rows], self._scaled[columns])
        if len(self._kriging.names) > 1:
            block *= self._kriging.cross[np.ix_(self._field[rows], self._field[columns])]
        return block - self.update.explained[rows] @ self.update.explained[columns].T


def _lower_factor(matrix: Floats) -> Floats:
    try:
        return linalg.cholesky(matrix + _NUGGET * np.eye(len(matrix)), lower=True)
    except np.linalg.LinAlgError:
        raise InputError(
            "no field with this correlation can meet so many exact readings; give one", "error"
        ) from None


def _check_together(fields: Mapping[str, TranslationField]) -> None:
    if len(fields) == 1:
        return
    names, every = " and ".join(fields), fields.values()
    if len({each.kernel for each in every}) > 1 or any(
        e.modes or e.correlation_of == "field" for e in every
    ):
        raise InputError(
            f"{names}: readings of one tell of the other, so give them the same correlation and lengths, with "
            "correlation_of = 'gaussian' and no modes",
            "correlations",
        )
    if any(each.data and (each.data.trend or each.data.parameters) for each in every):
        raise InputError(
            f"{names}: a fitted field cannot be correlated with another; write the other property as an expression "
            "in it, times a variable or a field for its own scatter",
            "correlations",
        )
