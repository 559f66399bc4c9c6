"""Measured values of a field: their places in a model, and their normal scores."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from sfem.basics.arguments import Checked
from sfem.basics.arrays import Floats
from sfem.basics.errors import InputError, unknown
from sfem.probability.base import Marginal
from sfem.probability.marginals import LogNormal, Normal

Trend = Literal["constant", "linear"]

COORDINATE_NAMES = ("x", "y", "z", "depth")
MOST_READINGS = 5000

_FARTHEST_SCORE = 8.0
_LIKELIHOOD_NODES = 201


class Readings(Checked):
    """Measured values on which a `RandomField` is conditioned.

    Parameters
    ----------
    points
        (n, dimension) coordinates in the model's axes: (x, depth) for piles and footings. With
        `line`, the (n, 3) eastings, northings and elevations in the site. Or the (n,) coordinates
        by name: x, y, z and depth.
    values
        The (n,) physical values.
    error
        The standard deviation of a reading, or (n,) of them; of its logarithm, for a lognormal
        field.
    line
        Two points in plan. The model's x is zero at the first and runs towards the second. Readings
        off a section keep their true distance from it.
    datum
        With `line`: the elevation at which the model's vertical coordinate is zero. It is 0 by
        default, and piles and footings need it.
    height
        Each reading is the mean over this height, centred on its point.
    sounding, offset
        (n,) labels, and the standard deviation of an error that the readings with one label share.
    trend, trend_uncertainty
        Take the mean of the normal score, constant or linear in the height, from the readings and
        not from the marginal; and whether its uncertainty counts.
    dof
        The degrees of freedom with which the scatter is known. The normal score then has Student's
        t distribution.
    relation_error
        The standard deviation, as for `error`, of one more error that holds for the whole field.
    relation_group
        A name. The fields of a model that have the same name here share that error, each at its own
        size.
    between
        The least and greatest elevation for which the readings stand. With `line`, it may be rows
        of easting, northing and those two elevations, for a layer whose boundaries slope.
    warnings
        Warnings about the readings, which every result repeats.
    """

    def __init__(
        self,
        points: ArrayLike | Mapping[str, ArrayLike],
        values: ArrayLike,
        error: ArrayLike = 0.0,
        *,
        line: ArrayLike | None = None,
        datum: float | None = None,
        height: float = 0.0,
        sounding: ArrayLike | None = None,
        offset: float = 0.0,
        trend: Trend | None = None,
        trend_uncertainty: bool = True,
        dof: float | None = None,
        relation_error: float = 0.0,
        relation_group: str | None = None,
        between: ArrayLike | None = None,
        warnings: Sequence[str] = (),
    ) -> None:
        # The values, and their points.
        self._names: list[str] | None = None
        if isinstance(points, Mapping):
            self._names = _coordinate_names(points, in_site=line is not None)
            points = _finite([points[name] for name in self._names], "points").T
        self.values = np.atleast_1d(_finite(values, "values"))
        given = np.atleast_1d(_finite(points, "points"))
        count = len(self.values)
        if self.values.ndim != 1 or not 1 <= count <= MOST_READINGS:
            raise InputError(
                f"must be a list of 1 to {MOST_READINGS:,} numbers, not {self.values.size:,}",
                "values",
            )
        if given.ndim == 1:
            # These are the coordinates of a single reading, or one coordinate of each.
            given = given.reshape((1, -1) if count == 1 else (-1, 1))
        self.points: Floats = given
        most_axes = len(self._names) if self._names else 3
        if given.ndim != 2 or len(given) != count or not 1 <= given.shape[1] <= most_axes:
            raise InputError(
                f"needs one row of 1 to 3 coordinates for each of the {count} values", "points"
            )

        # Their errors.
        self.error: Floats = np.broadcast_to(_not_negative(error, "error", (count,)), count)
        self.height = float(_not_negative(height, "height"))
        self.offset = float(_not_negative(offset, "offset"))
        self.relation_error = float(_not_negative(relation_error, "relation_error"))
        lacks_labels = bool(offset) if sounding is None else np.shape(sounding) != (count,)
        if lacks_labels:
            raise InputError(f"needs one label for each of the {count} values", "sounding")
        self.sounding = None if sounding is None else np.unique(sounding, return_inverse=True)[1]

        # The uncertain parameters of a fitted field.
        if trend not in (None, *get_args(Trend)):
            raise unknown("value", trend, get_args(Trend), "trend")
        if trend == "linear" and not np.ptp(self.points[:, -1]):
            raise InputError("a linear trend needs readings at more than one level", "trend")
        self.dof = None if dof is None else float(_not_negative(dof, "dof"))
        if self.dof is not None and self.dof < 1:
            raise InputError(f"must be at least 1, not {dof!r}", "dof")
        self.trend = trend
        self.trend_uncertainty = bool(trend_uncertainty)
        self.warnings = tuple(warnings)
        self.relation_group = relation_group

        # The place of the model in the site.
        self.between = None if between is None else _checked_limits(between)
        self.line = None if line is None else _finite(line, "line", (2, 2))
        self.datum = None if datum is None else float(_finite(datum, "datum", ()))
        if self.line is None and datum is not None:
            raise InputError("places the model in a site, and so needs 'line' too", "datum")
        if self.line is not None and np.array_equal(*self.line):
            raise InputError("needs two different points", "line")
        if self.line is not None and self.points.shape[1] != 3:
            raise InputError(
                "with a line, each reading needs an easting, a northing and an elevation", "points"
            )

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        counted = f"{len(self):,} reading" if len(self) == 1 else f"{len(self):,} readings"
        soundings = 0 if self.sounding is None else self.sounding.max() + 1
        return f"{counted} in {soundings} soundings" if 1 < soundings < len(self) else counted

    @property
    def parameters(self) -> dict[str, int]:
        """The number of standard normals that each uncertain parameter adds, in their order.

        The keys are "trend", "scatter" (the variance) and "relation" (the transformation error). A
        parameter that is not uncertain is left out.
        """
        uncertain_trend = self.trend if self.trend_uncertainty else None
        terms = {None: 0, "constant": 1, "linear": 2}[uncertain_trend]
        counts = {
            "trend": terms,
            "scatter": int(self.dof is not None),
            "relation": int(self.relation_error > 0),
        }
        return {name: count for name, count in counts.items() if count}

    def placed(self, axes: Sequence[str]) -> tuple[Floats, Floats]:
        """Place the readings in a model with these axes.

        Returns their (n, dimension) points, and their (n,) signed distances from the model's plane.
        """
        if self.line is None:
            return self._in_model_axes(axes), np.zeros(len(self))
        if len(axes) == 1:
            raise InputError(
                "places a section or a solid; give a 1D model its readings in x", "line"
            )

        # Rotate the plan so that the line is its first axis.
        east, north = (self.line[1] - self.line[0]) / np.linalg.norm(self.line[1] - self.line[0])
        rotation = np.array([[east, north], [-north, east]])
        along, across = rotation @ (self.points[:, :2] - self.line[0]).T
        vertical = self.level(self.points[:, 2], axes)
        if len(axes) == 3:
            return np.column_stack([along, across, vertical]), np.zeros(len(self))
        return np.column_stack([along, vertical]), across

    def in_plan(self, points: Floats) -> Floats:
        """Return the (p, 2) eastings and northings of a model's (p, dimension) points."""
        along = points[:, :1]
        across = points[:, 1:2] if points.shape[1] == 3 else 0 * along
        if self.line is None:
            return np.hstack([along, across])
        east, north = (self.line[1] - self.line[0]) / np.linalg.norm(self.line[1] - self.line[0])
        return np.asarray(self.line[0] + along * [east, north] + across * [-north, east])

    def level(self, elevation: Floats, axes: Sequence[str]) -> Floats:
        """Convert elevations to the vertical coordinate of a model with these axes.

        It is elevation − datum, or datum − elevation for an axis of depth in a site.
        """
        if axes[-1] != "depth" or self.line is None:
            return elevation - (self.datum or 0.0)
        if self.datum is None:
            raise InputError(
                "is missing; give the elevation of the ground, where the depth is 0", "datum"
            )
        return self.datum - elevation

    def scores(self, marginal: Marginal) -> tuple[Floats, Floats]:
        """Return the readings' (n,) normal scores, and the standard deviations of their errors.

        `marginal` is the field's distribution at the readings. For a marginal that is neither
        normal nor lognormal, they are the equivalent normal readings of `_matched_scores`.
        """
        if not {np.size(marginal.mean), np.size(marginal.std)} <= {1, len(self)}:
            raise InputError(
                "needs the distribution at the readings: give its parameters as expressions, not "
                "arrays"
            )
        with np.errstate(all="ignore"):
            scores = marginal.to_normal(self.values)
        lower = np.broadcast_to(marginal.lower, len(self))
        upper = np.broadcast_to(marginal.upper, len(self))
        is_inside = np.isfinite(scores) & (lower < self.values) & (self.values < upper)
        if not is_inside.all():
            row = np.flatnonzero(~is_inside)[0]
            place = ", ".join(f"{coordinate:.10g}" for coordinate in self.points[row])
            raise InputError(
                f"reading {row + 1}, {self.values[row]:g} at ({place}), lies outside the range of "
                f"the {marginal.name} distribution, {lower[row]:g} to {upper[row]:g}, or too far "
                "into its tail; check it and its unit"
            )
        if isinstance(marginal, Normal | LogNormal):
            return scores, self.error / score_unit(marginal)
        return _matched_scores(marginal, self.values, self.error, scores)

    def _in_model_axes(self, axes: Sequence[str]) -> Floats:
        """Return the points in the order of the model's axes; refuse missing or surplus ones."""
        names = self._names or (
            list(axes) if self.points.shape[1] == len(axes) else ["x", "y", "z"]
        )
        columns = dict(zip(names, self.points.T, strict=False))
        surplus = [
            name
            for name, column in columns.items()
            if name not in (*axes, "depth") and column.any()
        ]
        if surplus or not columns.keys() >= set(axes):
            in_site = len(axes) == 2 and columns.keys() >= set("xyz")
            remedy = "; place the section in the site with 'line'" if in_site else ""
            raise InputError(
                f"the readings have {', '.join(columns)}, and the model has "
                f"{', '.join(axes)}{remedy}"
            )
        return np.column_stack([columns[name] for name in axes])


def score_unit(marginal: Marginal) -> Floats:
    """The change in a value for one unit of the normal score, in the units of `error`.

    For a lognormal distribution it is the change in the logarithm. For any other it is the slope at
    the median.
    """
    if isinstance(marginal, LogNormal):
        return marginal.log_std
    return marginal.slope(np.zeros(np.shape(marginal.mean)))


def _matched_scores(
    marginal: Marginal, values: Floats, error: Floats, scores: Floats
) -> tuple[Floats, Floats]:
    """Turn readings ``value = T(z) + error`` into equivalent normal readings of the score z.

    Returns their values and their standard deviations, which give z the same posterior mean and
    variance. Dividing the error by T′(z) instead would throw away a reading near a bound, where T
    is flat.
    """
    with np.errstate(all="ignore"):
        # Lay a grid over the scores that each reading allows.
        reach = values + np.array([[-_FARTHEST_SCORE], [_FARTHEST_SCORE]]) * error
        ends = marginal.to_normal(np.clip(reach, marginal.lower, marginal.upper))
        low = np.fmax(ends[0], scores - _FARTHEST_SCORE)
        high = np.fmin(ends[1], scores + _FARTHEST_SCORE)
        z = np.linspace(low, high, _LIKELIHOOD_NODES)

        # Integrate the posterior of z on that grid.
        exponent = z**2 + ((marginal.from_normal(z) - values) / error) ** 2
        weights = np.exp((exponent.min(axis=0) - exponent) / 2)
        mean = (weights * z).sum(axis=0) / weights.sum(axis=0)
        variance = np.minimum((weights * (z - mean) ** 2).sum(axis=0) / weights.sum(axis=0), 0.999)

    # Find the normal reading that turns a standard normal prior into this posterior.
    is_exact = ~(variance > 0)
    matched = np.where(is_exact, scores, mean / (1 - variance))
    errors = np.where(is_exact, 0.0, np.sqrt(variance / (1 - variance)))
    return matched, errors


def _checked_limits(between: ArrayLike) -> Floats:
    """Check two elevations, or rows that end with two, and put each pair in order."""
    limits = _finite(between, "between")
    if limits.shape != (2,) and (limits.shape[1:] != (4,) or not len(limits)):
        raise InputError(
            "must be two elevations, or rows of easting, northing and two elevations", "between"
        )
    limits[..., -2:].sort()
    return limits


def _coordinate_names(points: Mapping[str, Any], *, in_site: bool) -> list[str]:
    """Check the names of the coordinates, and return those to use, in their order.

    With `in_site`, x, y and z are the easting, northing and elevation, and all are required.
    """
    for name in points:
        if name not in COORDINATE_NAMES:
            raise unknown("coordinate", name, COORDINATE_NAMES, "points")
    needed = ["x", "y", "z"] if in_site else ["x"]
    missing = [name for name in needed if name not in points]
    if missing:
        meaning = (
            "; with a line, x, y and z are the easting, the northing and the elevation"
            if in_site
            else ""
        )
        raise InputError(f"the coordinate {missing[0]} is missing{meaning}", "points")
    return needed if in_site else [name for name in COORDINATE_NAMES if name in points]


def _finite(given: Any, key: str, shape: tuple[int, ...] | None = None) -> Floats:
    """Convert to an array of finite numbers, of `shape` if given, or refuse it under `key`."""
    try:
        array = np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"must be numbers, not {given!r:.60}", key) from None
    if not np.isfinite(array).all():
        raise InputError("must be finite numbers, with none missing", key)
    if shape is not None and array.shape != shape:
        raise InputError(
            f"must have the shape {shape}, not {array.shape}" if shape else "must be one number",
            key,
        )
    return array


def _not_negative(given: Any, key: str, or_shape: tuple[int, ...] = ()) -> Floats:
    """Convert to one number or an array of `or_shape`, none negative, or refuse it."""
    array = _finite(given, key)
    if array.shape not in ((), or_shape):
        raise InputError(
            "must be one number, or one for each value" if or_shape else "must be one number", key
        )
    if (array < 0).any():
        raise InputError("cannot be negative", key)
    return array
