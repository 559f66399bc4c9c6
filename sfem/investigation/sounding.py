"""The share of a linear margin's variance that one more sounding would remove.

The margin ``m = α·u`` has unit variance. If the sounding's readings y have the covariance K, errors
included, and the covariances c with the margin, then conditioning on them removes

    R² = cᵀ K⁻¹ c

of that variance, whatever values they take. K and c are those that are left by the readings that
a field has already, with the uncertainty of a fitted trend. A cone does not see the error of its
transformation, so that variable enters neither.

The readings lie between the points of the mesh, so c is not among the model's own covariances.
The margin is therefore regressed on each field's normal scores, ``m ≈ s·z``, and c = C(y, z) s
follows from the field's kernel. The sounding thus reads the whole field, also of a truncated one.
"""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import LinearOperator, lsqr

from sfem.basics.arrays import Bools, Floats
from sfem.fields.correlation import NormalKernel, pieces
from sfem.fields.coupling import correlated_groups, normal_cross
from sfem.fields.discrete import DiscreteField
from sfem.fields.factors import symmetric_root
from sfem.fields.kernels import Kernel
from sfem.fields.readings import score_unit
from sfem.investigation.ground import Ground
from sfem.mesh.entities import union

UNSEEN_PARAMETERS = ("scatter", "relation")
"""The parameters of a fit that shift no reading's mean. They are a field's last variables."""

_READINGS_PER_SCALE = 40  # of fluctuation, in a sounding that reads without gaps
_FEWEST_READINGS = 10
_MOST_READINGS = 300
_POINTS_IN_A_BIN = 4
_NUGGET = 1e-6
_REGRESSION_TOLERANCE = 1e-4
_REGRESSION_STEPS = 300


class Instrument(NamedTuple):
    """How a sounding reads one field. The errors are standard deviations of the normal score.

    Attributes
    ----------
    spacing, is_mean
        The vertical distance between readings, and whether each is the mean over that height.
    noise, offset
        The error of each reading, and the error that all those of one sounding share.
    """

    spacing: float
    is_mean: bool = False
    noise: float = 0.0
    offset: float = 0.0

    @classmethod
    def of(cls, field: DiscreteField) -> "Instrument":
        """An instrument like that of the field's own readings, or an exact one if it has none."""
        spacing = scale_along(field.field.kernel, 1) / _READINGS_PER_SCALE
        readings = field.field.data
        if not readings:
            return cls(spacing)
        points, off = readings.placed(("x", "y"))
        marginal = field.field.marginal.at({"x": points[:, 0], "y": points[:, 1]})
        noise = float(np.median(readings.scores(marginal)[1]))
        offset = readings.offset / float(np.mean(score_unit(marginal)))
        if readings.height:
            return cls(readings.height, True, noise, offset)

        # Readings at points keep the spacing that they have in their boreholes.
        rows = np.unique(np.column_stack([points[:, 0], off, points[:, 1]]), axis=0)
        steps = np.diff(rows, axis=0)
        gaps = steps[~steps[:, :2].any(axis=1), 2]
        return cls(float(np.median(gaps)) if len(gaps) else spacing, False, noise, offset)


def scale_along(kernel: Kernel, axis: int) -> float:
    """The scale of fluctuation along x (axis 0) or y (axis 1), which may be infinite."""
    per_length = float(np.linalg.norm(kernel.scaled(np.eye(2)[axis])))
    return kernel.fluctuation_per_length / per_length if per_length else math.inf


class Sounding:
    """A sounding that reads some `fields` down to a `depth`, for margins with (k, d) `alphas`."""

    def __init__(
        self, ground: Ground, fields: Collection[str], depth: float, alphas: Floats
    ) -> None:
        random = ground.random
        self._ground = ground
        self._depth = depth
        self._count = len(alphas)

        # Fields that no correlation joins are independent, so their shares add up.
        normals = random.normals(alphas)
        self._groups: list[tuple[list[_ReadField], Floats]] = []
        for names in correlated_groups(list(random.fields), random.field_correlations, least=1):
            is_read = np.array([name in fields for name in names])
            if is_read.any():
                members = [
                    _ReadField(name, random.fields[name], normals[name])
                    for name in names
                    if name in fields
                ]
                marginals = {name: random.fields[name].marginal for name in names}
                cross = normal_cross(marginals, random.field_correlations)
                self._groups.append((members, cross[np.ix_(is_read, is_read)]))

    def variance_removed(self, x: float) -> Floats:
        """The fraction R² of each of the k margins' variance that a sounding at x removes.

        It is at most 1, and 0 where the vertical at x misses the mesh.
        """
        total = np.zeros(self._count)
        section = self._ground.intervals(x)
        if len(section):
            tip = section[-1, 1] - self._depth
            for members, cross in self._groups:
                total += self._of_group(members, cross, x, tip)
        return np.minimum(total, 1.0)

    def _of_group(self, members: list["_ReadField"], cross: Floats, x: float, tip: float) -> Floats:
        """The (k,) fractions of variance R² removed by reading a group of correlated fields.

        Their scores have the correlations `cross`. The sounding is at x, and ends at y = `tip`.
        """
        ground = self._ground

        # The fields are read at the same levels, each where a material uses it.
        cells = [ground.field_cells[member.name] for member in members]
        instruments = [member.instrument for member in members]
        instrument = min(instruments, key=lambda own: (not own.noise, own.spacing))
        levels, heights = _bins(
            np.maximum(ground.intervals(x, union(cells)), tip), instrument.spacing
        )
        if not len(levels):
            return np.zeros(self._count)
        is_read = np.concatenate([_within(levels, ground.intervals(x, own)) for own in cells])
        per_bin = _POINTS_IN_A_BIN if instrument.is_mean else 1
        y = levels[:, None] + heights[:, None] * ((np.arange(per_bin) + 0.5) / per_bin - 0.5)
        points = np.stack([np.full_like(y, x), y], axis=2)

        columns = [member.column(points) for member in members]
        matrix = _joint_covariance(columns, cross)
        matrix += linalg.block_diag(*(_error_covariance(own, heights) for own in instruments))
        with_margins = np.vstack([column.with_margins for column in columns])

        lower = linalg.cholesky(matrix[np.ix_(is_read, is_read)], lower=True)
        whitened = linalg.solve_triangular(lower, with_margins[is_read], lower=True)
        return np.asarray((whitened**2).sum(axis=0))


class _Column(NamedTuple):
    """The covariances of one field's m readings in a sounding, without their errors.

    Among themselves these are ``prior − explained explainedᵀ + trend trendᵀ``, as in `Update`.
    With the k margins they are the (m, k) `with_margins`.
    """

    prior: Floats
    explained: Floats
    trend: Floats
    with_margins: Floats


class _ReadField:
    """One field that the sounding reads.

    `normals` are the covariances of the field's variables with the margins.
    """

    def __init__(self, name: str, field: DiscreteField, normals: Floats) -> None:
        self.name = name
        self.instrument = Instrument.of(field)
        self._field = field
        self._kernel = NormalKernel(field.field, field.marginal)
        self._slopes = _regression(field, normals)
        if field.kriging:
            update = field.kriging.update(name, field.quadrature.points)
            self._explained = update.explained.T @ self._slopes
            self._trend = update.trend.T @ self._slopes

    def column(self, points: Floats) -> _Column:
        """The covariances of m readings, each the mean over its row of the (m, p, 2) points."""
        count, per_bin, _ = points.shape
        flat = points.reshape(-1, 2)

        def bin_means(rows: Floats) -> Floats:
            """Average the rows that belong to each reading."""
            return np.asarray(rows.reshape(count, per_bin, rows.shape[1]).mean(axis=1))

        prior = bin_means(bin_means(self._correlation(flat, flat)).T)
        sites = self._field.quadrature.points
        blocks = pieces(len(flat), len(sites))
        with_margins = bin_means(
            np.vstack([self._correlation(flat[rows], sites) @ self._slopes for rows in blocks])
        )
        if not self._field.kriging:
            return _Column(prior, prior[:, :0], prior[:, :0], with_margins)

        update = self._field.kriging.update(self.name, flat)
        explained = bin_means(update.explained)
        trend = bin_means(update.trend)
        with_margins += trend @ self._trend - explained @ self._explained
        return _Column(prior, explained, trend, with_margins)

    def _correlation(self, first: Floats, second: Floats) -> Floats:
        """The correlations of the normal scores at two sets of points, without any readings."""
        scaled = self._field.field.kernel.scaled
        first = scaled(first)
        second = scaled(second)
        return self._kernel([first[:, axis, None] - second[:, axis] for axis in range(2)])


def _regression(field: DiscreteField, normals: Floats) -> Floats:
    """The (p, k) coefficients s for which ``s·z`` is nearest to each margin in the mean square.

    z are the field's normal scores, and `normals` the covariances of its variables with the k
    margins.

    With ``z = u A``, s minimises ``|A s − normals|``. The residual's length bounds the error in R,
    so an iteration that stops early serves even where A is nearly singular. The unknowns are scaled
    by the roots of the cells' areas, in which Karhunen-Loève modes are orthogonal.
    """
    normal_map = field.normal_map
    roots = np.sqrt(field.quadrature.weights)
    count = len(normals)
    parameters = field.field.data.parameters if field.field.data else {}
    unseen = sum(parameters.get(name, 0) for name in UNSEEN_PARAMETERS)
    is_seen = np.arange(normal_map.dimension) < normal_map.dimension - unseen

    def forward(unknowns: Floats) -> Floats:
        """Multiply by the scaled factor A, without the parameters that no reading sees."""
        return (normal_map.transpose(unknowns.reshape(count, -1) * roots) * is_seen).ravel()

    def adjoint(residuals: Floats) -> Floats:
        """Multiply by the transpose of the operator `forward`."""
        return (normal_map.apply(residuals.reshape(count, -1) * is_seen) * roots).ravel()

    # All the margins share one operator, so they are solved as one system.
    operator = LinearOperator((normals.size, count * len(roots)), forward, adjoint, dtype=float)
    target = (normals * is_seen).ravel()
    tolerance = _REGRESSION_TOLERANCE
    solution = lsqr(
        operator, target, atol=tolerance**2, btol=tolerance, iter_lim=_REGRESSION_STEPS
    )[0]
    return np.asarray((solution.reshape(count, -1) * roots).T)


def _bins(intervals: Floats, spacing: float) -> tuple[Floats, Floats]:
    """Cut (n, 2) ranges of y into intervals about `spacing` high; return centres and heights.

    The spacing is widened so that there are at most about 300. An infinite one gives about 10.
    """
    intervals = intervals[intervals[:, 1] > intervals[:, 0]]
    thickness = np.diff(intervals).sum()
    spacing = max(
        spacing if spacing < math.inf else thickness / _FEWEST_READINGS, thickness / _MOST_READINGS
    )
    levels: list[float] = []
    heights: list[float] = []
    for bottom, top in intervals:
        count = max(round((top - bottom) / spacing), 1)
        height = (top - bottom) / count
        levels.extend(bottom + height * (np.arange(count) + 0.5))
        heights.extend([height] * count)
    return np.array(levels), np.array(heights)


def _within(levels: Floats, intervals: Floats) -> Bools:
    """Whether each level lies in one of (n, 2) ranges."""
    return np.asarray(((intervals[:, :1] <= levels) & (levels <= intervals[:, 1:])).any(axis=0))


def _joint_covariance(columns: list[_Column], cross: Floats) -> Floats:
    """The covariance of all the readings of correlated fields, without their errors.

    Two fields' priors P and Q have the cross-covariance ρ √P √Q. That is exact where they have one
    kernel, and otherwise follows the way in which `Coupling` correlates unlike fields.
    """
    if len(columns) == 1:
        matrix = columns[0].prior
    else:
        roots = np.vstack([symmetric_root(column.prior) for column in columns])
        matrix = np.kron(cross, np.ones_like(columns[0].prior)) * (roots @ roots.T)
    explained = np.vstack([column.explained for column in columns])
    trend = np.vstack([column.trend for column in columns])
    return matrix - explained @ explained.T + trend @ trend.T


def _error_covariance(instrument: Instrument, heights: Floats) -> Floats:
    """The error covariance of readings that are means over intervals of these `heights`.

    Each has the variance of the noise over its height in reading spacings, plus a small nugget. The
    variance of the sounding's offset is added to every entry.
    """
    readings_in_bin = heights / min(instrument.spacing, heights.sum())
    return np.diag(instrument.noise**2 / readings_in_bin + _NUGGET) + instrument.offset**2
