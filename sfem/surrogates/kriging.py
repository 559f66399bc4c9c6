"""What the runs so far say of a limit state: a Gaussian process for each margin, and where runs have no answer."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.spatial.distance import cdist

from sfem.basics.arrays import Floats, Ints
from sfem.surrogates.gaussian_process import GaussianProcess, Kernel, fitted

_REFIT = 1.15
"""The kernels are fitted again once the runs have grown by this factor."""

_REMEMBERED, _WORST = 16, 6.0
"""Standard deviations are scaled up to fit the errors of so many latest forecasts, each counted as at most so many."""

_SIZED_BY = 8  # the first runs, which give a margin its typical size
_LARGEST = 1e6  # of a margin, in that size


class NoAnswer:
    """The region in which runs have no answer, by the nearest run of either kind, in the manner of a process.

    The mean is the distance to the plane midway between those two runs, each of which is four deviations from it.
    """

    def __init__(self, answered: Floats, lost: Floats) -> None:
        self.answered, self.lost = answered, lost

    def mean(self, u: Floats) -> Floats:
        """The (n,) distances, negative within the region."""
        return self.predict(u)[0]

    def predict(self, u: Floats) -> tuple[Floats, Floats]:
        """The (n,) means and standard deviations."""
        good, bad = (runs[cdist(u, runs).argmin(axis=1)] for runs in (self.answered, self.lost))
        gaps = np.maximum(np.linalg.norm(good - bad, axis=1), 1e-9)
        return ((u - (good + bad) / 2) * (good - bad)).sum(axis=1) / gaps, gaps / 8

    def correlations(self, u: Floats) -> Floats:
        """The (n, n) correlations of the errors at some points."""
        return np.exp(-cdist(u, u) / 2)


@dataclass(frozen=True, eq=False)
class Kriging:
    """The processes of k margins, and last, if any run had no answer, the region of those.

    Attributes
    ----------
    surprises
        For each margin, the errors of its latest forecasts in standard deviations, each made before the run.
    fitted_at
        The number of runs to which the kernels were fitted.
    """

    processes: tuple[GaussianProcess, ...]
    no_answer: NoAnswer | None
    surprises: tuple[Floats, ...]
    fitted_at: int

    @classmethod
    def of(
        cls, u: Floats, margins: Floats, before: Self | None = None, *, refit: bool = False
    ) -> Self:
        """From the (n, k) margins of all runs, of which `before` knew the first."""
        lost = np.isnan(margins).any(axis=1)
        no_answer = NoAnswer(u[~lost], u[lost]) if lost.any() else None
        u, margins = u[~lost], margins[~lost]
        refit = refit or before is None or len(u) >= _REFIT * before.fitted_at
        processes, surprises = [], []
        for column, g in enumerate(margins.T):
            sizes = np.abs(g[np.isfinite(g) & (g != 0)])
            size = float(np.median(sizes[:_SIZED_BY])) if len(sizes) else 1.0
            g = np.clip(g / size, -_LARGEST, _LARGEST)
            prior = Kernel.prior(u.shape[1])
            kernel, seen, new = prior, np.empty(0), np.empty(0)
            if before:
                kernel, new = (
                    before.processes[column].kernel,
                    before.processes[column].surprises(u, g),
                )
                seen = np.append(before.surprises[column], new)
            if (np.abs(new) > _WORST).any():  # the old kernel may be in the wrong valley
                kernel = fitted(u, g, [kernel, prior])
            elif refit:
                kernel = fitted(u, g, [kernel])
            processes.append(GaussianProcess(u, g, kernel))
            surprises.append(np.clip(seen[-_REMEMBERED:], -_WORST, _WORST))
        return cls(
            tuple(processes),
            no_answer,
            tuple(surprises),
            before.fitted_at if before and not refit else len(u),
        )

    def depths(self, u: Floats) -> Floats:
        """The (n, k + 1) margins in standard deviations of their errors, which is the U of AK-MCS with a sign."""
        depths = np.full((len(u), len(self.processes) + 1), np.inf)
        for column, process in enumerate(self._all):
            depths[:, column] = np.divide(*process.predict(u))
        for column, surprises in enumerate(self.surprises):
            depths[:, column] /= max(np.sqrt(surprises @ surprises / max(len(surprises), 1)), 1.0)
        return depths

    def normals(self, u: Floats, columns: Ints) -> Floats:
        """The (n, d) unit normals of each point's own margin."""
        steps = 1e-3 * np.eye(u.shape[1] + 1, u.shape[1], -1)
        slopes = np.empty(u.shape)
        for column in np.unique(columns):
            points = u[columns == column, None] + steps
            means = self._all[column].mean(points.reshape(-1, u.shape[1])).reshape(points.shape[:2])
            slopes[columns == column] = means[:, 1:] - means[:, :1]
        return slopes / np.maximum(np.linalg.norm(slopes, axis=1, keepdims=True), 1e-300)

    def correlations(self, u: Floats, columns: Ints) -> Floats:
        """The (n, n) correlations of the errors of each point's own margin."""
        correlations = np.zeros((len(u), len(u)))
        for column in np.unique(columns):
            own = np.flatnonzero(columns == column)
            correlations[np.ix_(own, own)] = self._all[column].correlations(u[own])
        return correlations

    @property
    def _all(self) -> tuple[GaussianProcess | NoAnswer, ...]:
        return (*self.processes, self.no_answer) if self.no_answer else self.processes
