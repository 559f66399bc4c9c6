"""The emulator of a limit state: a Gaussian process for each margin, through the runs so far.

The *depth* of a point is its predicted margin in standard deviations of the prediction. It is the
learning function U of AK-MCS with a sign: negative where failure is predicted.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.spatial.distance import cdist

from sfem.basics.arrays import Floats, Ints
from sfem.surrogates.gaussian_process import GaussianProcess, Kernel, fit_kernel

_REFIT_GROWTH = 1.15
"""The kernels are fitted again once the number of runs has grown by this factor."""

_ERRORS_KEPT = 16
"""The standard deviations are scaled up to fit the errors of this many recent forecasts."""

_LARGEST_ERROR = 6.0  # a forecast error counts as at most this many standard deviations
_SCALING_RUNS = 8  # the first runs, which give a margin its typical size
_LARGEST_MARGIN = 1e6  # in units of that size


class UnsolvedRegion:
    """The region where the model has no answer, with the interface of a Gaussian process.

    The mean at a point is its distance to the plane midway between the nearest answered run and the
    nearest unsolved run. Each of those runs is four standard deviations from the plane.
    """

    def __init__(self, answered: Floats, unsolved: Floats) -> None:
        self.answered = answered
        self.unsolved = unsolved

    def mean(self, u: Floats) -> Floats:
        """The (n,) distances to the boundary of the region, negative inside it."""
        return self.predict(u)[0]

    def predict(self, u: Floats) -> tuple[Floats, Floats]:
        """The (n,) signed distances to the region's boundary, and their standard deviations.

        The boundary lies midway between the nearest run with an answer and the nearest without, and
        the deviation is an eighth of their distance apart.
        """
        answered = self.answered[cdist(u, self.answered).argmin(axis=1)]
        unsolved = self.unsolved[cdist(u, self.unsolved).argmin(axis=1)]
        gaps = np.maximum(np.linalg.norm(answered - unsolved, axis=1), 1e-9)
        midpoints = (answered + unsolved) / 2
        distances = ((u - midpoints) * (answered - unsolved)).sum(axis=1) / gaps
        return distances, gaps / 8

    def correlations(self, u: Floats) -> Floats:
        """The (n, n) assumed correlations of the errors, exp(-distance / 2), between points."""
        return np.exp(-cdist(u, u) / 2)


@dataclass(frozen=True, eq=False)
class Emulator:
    """The Gaussian processes of k margins, and the region where runs had no answer, if any.

    Attributes
    ----------
    forecast_errors
        For each margin, the errors of its latest forecasts in standard deviations. Each forecast
        was made before its run.
    fitted_at
        The number of runs to which the kernels were fitted.
    """

    processes: tuple[GaussianProcess, ...]
    unsolved_region: UnsolvedRegion | None
    forecast_errors: tuple[Floats, ...]
    fitted_at: int

    @classmethod
    def of(
        cls, u: Floats, margins: Floats, previous: Self | None = None, *, refit: bool = False
    ) -> Self:
        """Fit to the (n, k) margins of all runs, of which `previous` has seen the first ones."""
        unsolved = np.isnan(margins).any(axis=1)
        region = UnsolvedRegion(u[~unsolved], u[unsolved]) if unsolved.any() else None
        u = u[~unsolved]
        margins = margins[~unsolved]
        refit = refit or previous is None or len(u) >= _REFIT_GROWTH * previous.fitted_at

        processes = []
        kept_errors = []
        for column, margin in enumerate(margins.T):
            g = _scaled_to_unit_size(margin)
            prior = Kernel.prior(u.shape[1])

            # Measure how well the previous process forecast the new runs.
            kernel = prior
            errors = new_errors = np.empty(0)
            if previous:
                kernel = previous.processes[column].kernel
                new_errors = previous.processes[column].forecast_errors(u, g)
                errors = np.append(previous.forecast_errors[column], new_errors)

            # After a gross error the old kernel may be in a local optimum, so start afresh too.
            if (np.abs(new_errors) > _LARGEST_ERROR).any():
                kernel = fit_kernel(u, g, [kernel, prior])
            elif refit:
                kernel = fit_kernel(u, g, [kernel])
            processes.append(GaussianProcess(u, g, kernel))
            kept_errors.append(np.clip(errors[-_ERRORS_KEPT:], -_LARGEST_ERROR, _LARGEST_ERROR))

        fitted_at = previous.fitted_at if previous and not refit else len(u)
        return cls(tuple(processes), region, tuple(kept_errors), fitted_at)

    def depths(self, u: Floats) -> Floats:
        """The (n, k + 1) predicted means over their standard deviations: AK-MCS's U with a sign.

        There is a column for each margin, and a last for the region with no answer (inf if none).

        A column is further divided by the root mean square of its recent standardised forecast
        errors, if that exceeds 1.
        """
        depths = np.full((len(u), len(self.processes) + 1), np.inf)
        for column, process in enumerate(self._predictors):
            means, deviations = process.predict(u)
            depths[:, column] = means / deviations

        # Trust a process less if its recent errors were larger than it predicted.
        for column, errors in enumerate(self.forecast_errors):
            root_mean_square = np.sqrt(errors @ errors / max(len(errors), 1))
            depths[:, column] /= max(root_mean_square, 1.0)
        return depths

    def normals(self, u: Floats, columns: Ints) -> Floats:
        """The (n, d) unit gradients of margin ``columns[i]`` at point i, by forward differences."""
        steps = 1e-3 * np.eye(u.shape[1] + 1, u.shape[1], -1)
        slopes = np.empty(u.shape)
        for column in np.unique(columns):
            points = u[columns == column, None] + steps
            means = (
                self._predictors[column]
                .mean(points.reshape(-1, u.shape[1]))
                .reshape(points.shape[:2])
            )
            slopes[columns == column] = means[:, 1:] - means[:, :1]
        return slopes / np.maximum(np.linalg.norm(slopes, axis=1, keepdims=True), 1e-300)

    def correlations(self, u: Floats, columns: Ints) -> Floats:
        """The (n, n) correlations of the prediction errors of margin ``columns[i]`` at point i."""
        correlations = np.zeros((len(u), len(u)))
        for column in np.unique(columns):
            own = np.flatnonzero(columns == column)
            correlations[np.ix_(own, own)] = self._predictors[column].correlations(u[own])
        return correlations

    @property
    def _predictors(self) -> tuple[GaussianProcess | UnsolvedRegion, ...]:
        """The predictor of each column of `depths`."""
        return (*self.processes, self.unsolved_region) if self.unsolved_region else self.processes


def _scaled_to_unit_size(g: Floats) -> Floats:
    """Divide a margin by its median size in the first runs, and clip extreme values."""
    sizes = np.abs(g[np.isfinite(g) & (g != 0)])
    size = float(np.median(sizes[:_SCALING_RUNS])) if len(sizes) else 1.0
    return np.clip(g / size, -_LARGEST_MARGIN, _LARGEST_MARGIN)
