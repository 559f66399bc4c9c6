"""The restricted likelihood (REML) of a layer.

For N values and q terms of the trend, the deviance is D = ln|C| + ln|XᵀC⁻¹X| + (N − q) ln s², with
s² = rᵀC⁻¹r / (N − q).

All that it needs of C is ln|C| and the Gram matrix [X y]ᵀ C⁻¹ [X y]. Each solver below gives these
two.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.linalg import lapack
from scipy.spatial.distance import cdist

from sfem.basics.arrays import Floats
from sfem.site.covariance import PRODUCT, Lags, Model, Parameters
from sfem.site.layer import Layer

_DENSE = 400
"""Up to this many values, C is factorised whole."""

# A slab has at least so many values, and so many levels.
_SLAB = 100
_SLAB_LEVELS = 3

_CLUSTER = 32
"""The most soundings in each independent group of a site that is too large for an exact solver."""

_EXACT_WORK = 2e8
"""The most arithmetic that one exact evaluation may take."""


class Evaluation(NamedTuple):
    """The deviance D, the variance s², and the trend β̂ with its covariance over σ²."""

    deviance: float
    variance: float
    trend: Floats
    trend_covariance: Floats


class Likelihood:
    """The deviance D as a function of the parameters; σ and β are profiled out.

    Attributes
    ----------
    centre
        The elevation about which the trend is written: the data's mean.
    dof
        N − q.
    work
        Roughly the arithmetic of one evaluation.
    """

    def __init__(self, layer: Layer, model: Model) -> None:
        self.layer = layer
        self.model = model
        self.centre = float(layer.z.mean())
        self.dof = len(layer) - model.terms
        self._level = float(layer.values.mean())
        is_affordable = _Grid.cost(layer, model) <= _EXACT_WORK or len(layer) <= _DENSE
        parts = [layer] if is_affordable else layer.clusters(_CLUSTER)

        # Give each part the grid solver, unless a dense factor or slabs are cheaper.
        self._solvers: list[_Grid | _Slabs] = []
        for part in parts:
            columns = np.column_stack(
                [model.design(part.z, self.centre), part.values - self._level]
            )
            budget = len(part) ** 3 / 3 if len(part) <= _DENSE else _EXACT_WORK
            solver = _Grid if _Grid.cost(part, model) <= budget else _Slabs
            self._solvers.append(solver(part, model, columns))
        self.work = sum(solver.work for solver in self._solvers)

    def __call__(self, parameters: Parameters) -> Evaluation:
        """Evaluate the REML deviance, with the estimates of σ² and of the trend.

        Where the data's covariance matrix is singular, the deviance is infinite and the estimates
        are NaN.
        """
        terms = self.model.terms
        try:
            parts = [solver(parameters) for solver in self._solvers]
            root = np.linalg.cholesky(np.sum([gram for _, gram in parts], axis=0))
        except np.linalg.LinAlgError:  # a smooth kernel with no noise
            return Evaluation(math.inf, math.nan, np.full(terms, np.nan), np.eye(terms))

        # The factor of the Gram matrix holds the generalised least-squares solution.
        variance = root[-1, -1] ** 2 / self.dof
        inverse = np.linalg.inv(root[:terms, :terms])
        trend = inverse.T @ root[-1, :terms]
        trend[0] += self._level
        determinants = (
            sum(determinant for determinant, _ in parts) + 2 * np.log(root.diagonal()[:terms]).sum()
        )
        return Evaluation(
            determinants + self.dof * math.log(variance), variance, trend, inverse.T @ inverse
        )


class _Grid:
    """The exact solver for the product kernel on shared levels: C = P ⊗ V + M ⊗ 11ᵀ + noise² I.

    P and V are the correlations in plan and with depth, and M is the covariance of the soundings'
    levels. In the eigenvectors of P and V, C is diagonal but for that term of rank S. A missing bin
    is one more unknown with a flat prior, which removes it from the likelihood exactly.
    """

    def __init__(self, layer: Layer, model: Model, columns: Floats) -> None:
        self._model = model
        self._height = layer.height
        self.work = self.cost(layer, model)
        self._distances = cdist(layer.plan, layer.plan)
        level = np.rint((layer.z - layer.z.min()) / layer.height).astype(int)
        levels = np.arange(level.max() + 1)
        self._lags = np.abs(levels[:, None] - levels) * layer.height
        self._columns = np.zeros((columns.shape[1], len(layer.plan), len(levels)))
        self._columns[:, layer.sounding, level] = columns.T
        self._missing = np.nonzero(self._columns[0] == 0)
        self._gappy = [np.unique(indices, return_inverse=True) for indices in self._missing]

    @staticmethod
    def cost(layer: Layer, model: Model) -> float:
        """Roughly the arithmetic of one evaluation; infinite where this solver does not apply."""
        if model.correlation != PRODUCT or not layer.height:
            return math.inf
        soundings = len(layer.plan)
        levels = round(np.ptp(layer.z) / layer.height) + 1
        missing = soundings * levels - len(layer)
        gappy_soundings = (np.bincount(layer.sounding) < levels).sum()
        gappy_levels = levels - (np.unique(layer.z, return_counts=True)[1] == soundings).sum()
        per_gappy_level = levels * gappy_levels + 2 * missing * gappy_soundings
        gaps = soundings * gappy_levels * per_gappy_level + missing**2 * (missing / 3 + 200)
        return float(10 * (soundings**3 + levels**3) + 60 * soundings * levels + gaps)

    def __call__(self, parameters: Parameters) -> tuple[float, Floats]:
        """Return ln|C| and the Gram matrix [X y]ᵀ C⁻¹ [X y], by the Kronecker structure of C.

        C is the data's covariance over σ², X the trend's design matrix, and y the centred log
        values.
        """
        # Whiten the columns for the local field and the noise.
        across, by_sounding = np.linalg.eigh(np.exp(-2 * self._distances / parameters.horizontal))
        vertical = self._model.between_bins(
            parameters.local, np.zeros(()), self._lags, self._height
        )
        down, by_level = np.linalg.eigh(vertical)
        deviations = np.sqrt(np.maximum(np.outer(across, down), 0) + parameters.nugget)
        white = by_sounding.T @ self._columns @ by_level / deviations

        # A shift of whole soundings acts along one unit vector for each eigenvector of P.
        shifts = by_level.sum(axis=0) / deviations
        lengths = np.linalg.norm(shifts, axis=1)
        shifts /= lengths[:, None]

        # Along these vectors the whitened covariance is B, so Woodbury's identity takes off I − B⁻¹
        # there.
        basis = by_sounding * lengths
        identity = np.eye(len(lengths))
        root = _cholesky(identity + basis.T @ parameters.level_covariance(self._distances) @ basis)
        removed = identity - lapack.dpotrs(root, identity, lower=True)[0]
        solved = white - ((white * shifts).sum(axis=2) @ removed)[:, :, None] * shifts
        gram = white.reshape(len(white), -1) @ solved.reshape(len(white), -1).T
        determinant = 2 * np.log(deviations).sum() + 2 * np.log(root.diagonal()).sum()
        if not len(self._missing[0]):
            return determinant, gram

        # Eliminate the missing bins.
        soundings, levels = self._missing
        cross = (by_sounding @ (solved / deviations) @ by_level.T)[:, soundings, levels]
        along = by_sounding[soundings] * ((shifts / deviations) @ by_level.T).T[levels]
        among = (
            self._precision_at_gaps(by_sounding, by_level, deviations) - along @ removed @ along.T
        )
        of_gaps, gram = _eliminated(among, cross.T, gram)
        return determinant + of_gaps, gram

    def _precision_at_gaps(
        self, by_sounding: Floats, by_level: Floats, deviations: Floats
    ) -> Floats:
        """Compute (P ⊗ V + noise² I)⁻¹ among the missing entries of the sounding-by-level grid.

        `by_sounding` and `by_level` are the eigenvectors of the correlations P in plan and V with
        depth, and `deviations` the roots of the eigenvalues of P ⊗ V + noise² I. The result is
        summed from each eigenvector's block on the levels that have a gap.
        """
        (soundings, sounding), (levels, level) = self._gappy
        scaled = by_level[levels] / deviations[:, None]
        blocks = scaled @ scaled.transpose(0, 2, 1)
        precision = np.empty((len(level), len(level)))
        vectors = by_sounding[soundings]
        gaps_by_sounding = np.split(np.arange(len(level)), np.flatnonzero(np.diff(sounding)) + 1)
        for number, rows in enumerate(gaps_by_sounding):
            own_blocks = blocks[:, level[rows]].reshape(len(blocks), -1)
            summed = (vectors * vectors[number]) @ own_blocks
            precision[rows] = summed.reshape(len(vectors), len(rows), -1)[sounding, :, level].T
        return precision


class _Slabs:
    """The solver for any kernel and ragged data, after Vecchia.

    Each slab of levels is conditioned on the one below it, so a single slab is exact. Slabs of the
    same geometry share a factor. The soundings' levels, which reach through all slabs, are
    eliminated at the end by Woodbury's identity.
    """

    def __init__(self, layer: Layer, model: Model, columns: Floats) -> None:
        self._model = model
        self._height = layer.height
        self._offsets = len(layer.plan) if layer.height else 0
        self._distances = cdist(layer.plan[: self._offsets], layer.plan[: self._offsets])

        # Sort the values by elevation, and add an indicator column for each sounding.
        order = np.lexsort((layer.sounding, layer.z))
        points = layer.points[order]
        columns = np.column_stack(
            [np.eye(len(layer.plan))[layer.sounding, : self._offsets], columns]
        )[order]

        # Group the slabs, each with the one below it, by their geometry.
        edges = _slab_edges(points[:, 2])
        alike: dict[tuple[int, bytes], tuple[Floats, list[Floats]]] = {}
        for start, middle, end in zip([0, *edges], edges, edges[1:], strict=False):
            pair = points[start:end] - [0, 0, points[start, 2]]
            geometry = (middle - start, pair.round(6).tobytes())
            alike.setdefault(geometry, (pair, []))[1].append(columns[start:end])
        self._slabs = [
            (given, Lags(pair, pair), np.hstack(blocks))
            for (given, _), (pair, blocks) in alike.items()
        ]
        self._width = columns.shape[1]
        self.work = sum(
            len(block) ** 2 * (len(block) / 3 + block.shape[1] + 200) for _, _, block in self._slabs
        )

    def __call__(self, parameters: Parameters) -> tuple[float, Floats]:
        """Return ln|C| and the Gram matrix [X y]ᵀ C⁻¹ [X y], by Vecchia's method in depth.

        C is the data's covariance over σ², X the trend's design matrix, and y the centred log
        values.
        """
        # Whiten each slab, given the one below it.
        determinant = 0.0
        gram = np.zeros((self._width, self._width))
        for given, lags, blocks in self._slabs:
            matrix = lags.covariance(self._model, parameters.local, self._height)
            matrix.flat[:: len(matrix) + 1] += parameters.nugget
            root = _cholesky(matrix)
            white = linalg.solve_triangular(root, blocks, lower=True, check_finite=False)[given:]
            white = white.reshape(-1, self._width)
            determinant += (
                2 * np.log(root.diagonal()[given:]).sum() * (blocks.shape[1] // self._width)
            )
            gram += white.T @ white

        # Eliminate the soundings' levels.
        count = self._offsets
        levels = np.linalg.cholesky(
            parameters.level_covariance(self._distances) + 1e-12 * np.eye(count)
        )
        among = levels.T @ gram[:count, :count] @ levels + np.eye(count)
        of_offsets, gram = _eliminated(among, levels.T @ gram[:count, count:], gram[count:, count:])
        return determinant + of_offsets, gram


def _slab_edges(z: Floats) -> list[int]:
    """Cut sorted elevations into horizontal slabs; return each one's first index, and len(z).

    Up to 400 values form one slab. Otherwise each but the last has at least 100 values and three
    distinct elevations.
    """
    if len(z) <= _DENSE:
        return [0, len(z)]
    edges = [0]
    levels = 0
    for start in (np.flatnonzero(np.diff(z)) + 1).tolist():
        levels += 1
        if start - edges[-1] >= _SLAB and levels >= _SLAB_LEVELS:
            edges.append(start)
            levels = 0
    return [*edges, len(z)]


def _eliminated(among: Floats, cross: Floats, rest: Floats) -> tuple[float, Floats]:
    """Return ln|among| and its Schur complement, in the matrix [[among, cross], [crossᵀ, rest]]."""
    if not len(among):
        return 0.0, rest
    root = _cholesky(among)
    coupling = linalg.solve_triangular(root, cross, lower=True, check_finite=False)
    return 2 * np.log(root.diagonal()).sum(), rest - coupling.T @ coupling


def _cholesky(symmetric: Floats) -> Floats:
    """Overwrite a matrix with its lower Cholesky factor; the upper triangle is left as it was."""
    root, failed = lapack.dpotrf(symmetric.T, lower=True, overwrite_a=True, clean=False)
    if failed:
        raise np.linalg.LinAlgError
    return np.asarray(root)
