"""The best parameters of a layer, and their posterior.

The posterior, exp(−D/2) × prior, is drawn by adaptive multiple importance sampling. The priors are
flat in β and ln σ; `priors` gives the others.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import optimize, special, stats

from sfem.basics.arrays import Floats
from sfem.basics.errors import InputError
from sfem.site import priors
from sfem.site.covariance import Parameters
from sfem.site.likelihood import Evaluation, Likelihood
from sfem.site.priors import LOWER, UPPER

_IS_RATIO = np.array([name in ("noise", "offset", "regional") for name in Parameters._fields])
_RATIO_FLOOR = 0.03
"""The search runs in ln(ratio² + floor²), which reaches a ratio of zero with a slope."""

# Further rounds are added until all the draws are worth one round of independent ones.
_ROUNDS = 6
_MOST_ROUNDS = 14

_PROPOSAL_DOF = 5
_DRAWS = (600, 1500)  # the least and the most
_WORK = 1.2e10  # between those, as many are drawn as this much arithmetic allows


def to_logarithms(parameters: Sequence[float] | Floats) -> Floats:
    """Convert (..., 6) parameters to the logarithmic coordinates in which they are searched.

    A scale of fluctuation θ becomes ln θ, and a ratio r to σ becomes ln(r² + 0.03²).
    """
    return np.log(np.where(_IS_RATIO, np.square(parameters) + _RATIO_FLOOR**2, parameters))


def from_logarithms(logarithms: Floats) -> Parameters:
    """Convert the coordinates of `to_logarithms` back to parameters."""
    values = np.exp(logarithms)
    ratios = np.sqrt(np.maximum(values - _RATIO_FLOOR**2, 0)).round(7)
    return Parameters(*np.where(_IS_RATIO, ratios, values).tolist())


def best_parameters(
    likelihood: Likelihood, fixed: Mapping[str, float], starts: Sequence[Parameters] = ()
) -> tuple[Parameters, Evaluation]:
    """Minimise the `penalised` deviance over the parameters that are not `fixed`.

    Returns the parameters and the likelihood's evaluation there. The deviance is flat at small θh,
    so the search has several starting points, which `starts` may give.
    """
    free = np.array([name not in fixed for name in Parameters._fields])

    def parameters(x: Floats) -> Parameters:
        """All the parameters, from the logarithmic coordinates `x` of the free ones."""
        whole = np.zeros(len(free))
        whole[free] = x
        return from_logarithms(whole)._replace(**fixed)

    def free_coordinates(given: Parameters) -> Floats:
        return to_logarithms(given)[free]

    def objective(x: Floats) -> float:
        return penalised(likelihood, parameters(x))

    if not starts:
        # Start from the best θv for each of three θh; from two of them if D is costly.
        def misfit(start: Parameters) -> float:
            return objective(free_coordinates(start))

        rows = [
            [Parameters(vertical, horizontal, 0.3, 0.1, 0.3) for vertical in (0.15, 0.6, 3)]
            for horizontal in (1.5, 8, 60)
        ]
        starts = sorted((min(row, key=misfit) for row in rows), key=misfit)
        starts = starts[: 3 if likelihood.work < 2e7 else 2]

    bounds = optimize.Bounds(free_coordinates(LOWER), free_coordinates(UPPER))
    options = {"eps": 1e-5, "ftol": 1e-8, "gtol": 1e-3, "maxfun": 500}
    ends = [
        optimize.minimize(
            objective, free_coordinates(start), method="L-BFGS-B", bounds=bounds, options=options
        )
        for start in starts
    ]
    best = parameters(min(ends, key=lambda end: end.fun).x)
    evaluation = likelihood(best)
    if not math.isfinite(evaluation.deviance):
        raise InputError("the values lie exactly on their trend, so there is no scatter to fit")
    return best, evaluation


def penalised(likelihood: Likelihood, parameters: Parameters) -> float:
    """Return the REML deviance plus −2 ln of the priors that tell soil variability from error.

    It is 1e12 where the deviance is not finite.
    """
    found = likelihood(parameters)
    if not math.isfinite(found.deviance):
        return 1e12
    return found.deviance + priors.penalty(
        parameters, math.sqrt(found.variance), likelihood.layer.height
    )


@dataclass(frozen=True, eq=False)
class Posterior:
    """K weighted draws of the parameters, with the posterior of σ and β given each.

    Given a draw, σ² is variance × dof/χ², and β is normal with the mean `trend` and the covariance
    σ² × trend_covariance.
    """

    parameters: Floats
    weights: Floats
    variance: Floats
    trend: Floats
    trend_covariance: Floats
    dof: int

    @property
    def effective_size(self) -> float:
        """The number of independent draws that would be as accurate."""
        return float(1 / (self.weights**2).sum())

    def resampled(self, count: int) -> tuple[np.ndarray, Floats]:
        """Pick at most `count` draws that stand for all, and return their indices and weights.

        They are at even quantiles of σ² (θv + 4 h²), which measures the variance of large averages.
        θv is the vertical scale of fluctuation, and h the regional standard deviation over σ.
        """
        order = np.argsort(self.variance * (self.parameters[:, 0] + 4 * self.parameters[:, 4] ** 2))
        chosen = np.searchsorted(np.cumsum(self.weights[order]), (np.arange(count) + 0.5) / count)
        chosen, times = np.unique(order[chosen], return_counts=True)
        return chosen, times / count

    def samples(self, count: int, rng: np.random.Generator) -> dict[str, Floats]:
        """Draw `count` equally likely values of every estimate of a fit, by its name."""
        chosen = rng.choice(len(self.weights), count, p=self.weights)
        std = np.sqrt(self.variance[chosen] * self.dof / rng.chisquare(self.dof, count))
        normals = rng.standard_normal((count, self.trend.shape[1], 1))
        spread = np.linalg.cholesky(self.trend_covariance)[chosen] @ normals
        trend = self.trend[chosen] + std[:, None] * spread[..., 0]
        return named(self.parameters[chosen].T, std, trend.T)


def named(
    parameters: Sequence[float] | Floats, std: float | Floats, trend: Floats
) -> dict[str, Floats]:
    """Return a fit's reported quantities by name, from its covariance parameters, σ and trend.

    `parameters` are the six of `Parameters`, whose ratios to σ (`std`) become standard deviations.
    `trend` holds the intercept and any slope of the logarithm; the intercept becomes the median.
    Each may have a last axis of posterior draws.
    """
    vertical, horizontal, noise, offset, regional, regional_scale = np.asarray(parameters)
    return {
        "vertical_scale": vertical,
        "horizontal_scale": horizontal,
        "std": np.asarray(std),
        "regional_std": regional * std,
        "regional_scale": regional_scale,
        "noise": noise * std,
        "offset": offset * std,
        "median": np.exp(trend[0]),
        "slope": trend[1] if len(trend) > 1 else 0 * trend[0],
    }


def sample_posterior(
    likelihood: Likelihood, best: Parameters, fixed: Mapping[str, float], rng: np.random.Generator
) -> Posterior:
    """Sample the covariance parameters' posterior by adaptive multiple importance sampling.

    Each Student proposal is fitted to the earlier draws, and the weights use the proposals'
    mixture. The search for the first begins at `best`.

    The parameters are mapped so that their prior is standard normal; the posterior's tails are then
    the lighter ones.
    """
    free = np.array([name not in fixed for name in Parameters._fields])
    std = math.sqrt(likelihood(best).variance)

    def parameters(x: Floats) -> Parameters:
        """All the parameters, from the standard normals `x` of the free ones' priors."""
        normals = np.zeros(len(free))
        normals[free] = x
        return priors.from_normals(normals, std)._replace(**fixed)

    def energy(x: Floats) -> float:
        """−ln of the posterior density, but for a constant."""
        return float(min(likelihood(parameters(x)).deviance, 1e12) + x @ x) / 2

    # The first proposal is Laplace's approximation.
    mean, covariance = _laplace(energy, priors.to_normals(best, std)[free])
    size = int(np.clip(_WORK / likelihood.work, *_DRAWS)) // _ROUNDS
    points = np.empty((0, len(mean)))
    found: list[Evaluation] = []
    proposals = []
    for done in range(1, _MOST_ROUNDS + 1):
        proposals.append(stats.multivariate_t(mean, covariance, df=_PROPOSAL_DOF))
        new = proposals[-1].rvs(size, random_state=rng).reshape(size, -1)
        points = np.vstack([points, new])
        found += [likelihood(parameters(x)) for x in new]

        # Weight all draws so far by the posterior over the mixture of the proposals.
        logs = (
            -(np.array([evaluation.deviance for evaluation in found]) + (points**2).sum(axis=1)) / 2
        )
        logs -= special.logsumexp([proposal.logpdf(points) for proposal in proposals], axis=0)
        if done >= _ROUNDS and 1 / (special.softmax(logs) ** 2).sum() >= size:
            break

        # Fit the next proposal to them, a little wider.
        weights = _tempered(logs, least=size / 8)
        mean = weights @ points
        covariance = 1.2 * ((points - mean).T * weights) @ (points - mean)
        covariance += 1e-9 * np.eye(len(mean))

    weights = special.softmax(logs)
    kept = np.flatnonzero(weights > 0)
    variance = np.array([found[draw].variance for draw in kept])
    trend = np.array([found[draw].trend for draw in kept])
    trend_covariance = np.array([found[draw].trend_covariance for draw in kept])
    drawn = np.array([parameters(x) for x in points[kept]])
    return Posterior(drawn, weights[kept], variance, trend, trend_covariance, likelihood.dof)


def _laplace(
    energy: Callable[[Floats], float], start: Floats, step: float = 0.02
) -> tuple[Floats, Floats]:
    """Return the posterior's mode, and the inverse Hessian there, no wider than the prior.

    `energy` is −ln of the posterior density, `start` the initial guess, and `step` that of the
    finite differences. The prior is standard normal, so the Hessian's eigenvalues are clipped to
    [1, 1e6].
    """
    end = optimize.minimize(
        energy, start, method="L-BFGS-B", options={"eps": 1e-5, "gtol": 0.05, "maxfun": 100}
    )

    # Estimate the Hessian by finite differences.
    steps = step * np.eye(len(start))
    ahead = np.array([energy(end.x + shift) for shift in steps]) - end.fun
    behind = np.array([energy(end.x - shift) for shift in steps]) - end.fun
    curvature = np.diag(ahead + behind)
    for i, j in combinations(range(len(start)), 2):
        curvature[i, j] = curvature[j, i] = (
            energy(end.x + steps[i] + steps[j]) - end.fun - ahead[i] - ahead[j]
        )
    values, vectors = np.linalg.eigh(curvature / step**2)
    return end.x, (vectors / np.clip(values, 1, 1e6)) @ vectors.T


def _tempered(logs: Floats, least: float) -> Floats:
    """Turn log weights into normalised weights with an effective sample size of `least` or more.

    The logarithms are multiplied by 0.7 as often as that takes. This keeps a few heavy draws from
    collapsing the next proposal.
    """
    for power in 0.7 ** np.arange(40):
        weights = special.softmax(power * logs)
        if 1 / (weights**2).sum() >= least:
            break
    return np.asarray(weights)
