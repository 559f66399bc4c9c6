"""The limit surface as a few tangent planes in standard normal space, each with a share of Pf.

A plane is ``g / |∇g| = β − α·u``. The design points give planes at no cost. The failing samples
that lie beyond none of those get planes of their own, from the gradients at a few of them. Each
failing sample then counts for the plane that it violates most, so that competing mechanisms are
weighted by their sampled probabilities, and not by the number of their planes.
"""

import math
from typing import NamedTuple

import numpy as np

from sfem.basics.arrays import Floats
from sfem.reliability.budget import OutOfRuns, runs_left
from sfem.reliability.limit_state import LimitState
from sfem.reliability.results import ProbabilityResult
from sfem.reliability.streams import Stream, generator
from sfem.reliability.systems import contributions

_ROUNDS = 3
_GRADIENTS_IN_A_ROUND = 8
MOST_GRADIENTS = _ROUNDS * _GRADIENTS_IN_A_ROUND
"""The most gradients that are found. Each is one model run, or two in a general system."""


class Planes(NamedTuple):
    """Tangent planes of the limit state.

    Attributes
    ----------
    alphas, weights
        The (k, d) unit normals, and the (k,) shares of Pf, which sum to one.
    effective_samples
        The number of equally weighted failing samples that would give the weights as precisely.
        It is infinite where the weights are those of the design points.
    """

    alphas: Floats
    weights: Floats
    effective_samples: float


def tangent_planes(limit_state: LimitState, result: ProbabilityResult, seed: int) -> Planes | None:
    """Approximate the limit surface by tangent planes, each weighted by its fraction of Pf.

    The planes are at the design points of `result`, and at up to 24 of its failing samples that no
    earlier plane covers. It is None if no plane is found.
    """
    design_points = result.design_points
    alphas = np.reshape([point.alpha for point in design_points], (-1, limit_state.dimension))
    betas = np.array([point.details.get("form_beta", point.beta) for point in design_points])
    points = getattr(result, "failure_points", None)
    weights = getattr(result, "failure_weights", None)
    if points is None or weights is None:
        if not design_points:
            return None
        shares = contributions(design_points)
        return _without_unused(alphas, shares, math.inf) if shares.any() else None

    # Each round linearises at some of the samples that are on the safe side of every plane so far.
    # Those far from all planes are preferred, since their mechanism is still missing.
    rng = generator(seed, Stream.KEEP, 0, 1)
    is_new = np.ones(len(points), dtype=bool)
    for _ in range(_ROUNDS):
        gaps = (betas - points @ alphas.T).min(axis=1) if len(betas) else np.ones(len(points))
        uncovered = np.flatnonzero(is_new & (gaps > 0) & (weights > 0))
        count = int(
            min(
                math.ceil(_GRADIENTS_IN_A_ROUND * weights[uncovered].sum()),
                _GRADIENTS_IN_A_ROUND,
                runs_left(),
            )
        )
        if not count:
            break
        keys = (
            np.log(weights[uncovered])
            + 2 * np.log(gaps[uncovered])
            + rng.gumbel(size=len(uncovered))
        )
        chosen = uncovered[np.argsort(-keys, kind="stable")[:count]]
        is_new[chosen] = False
        try:
            new_alphas, new_betas = _linearised(limit_state, points[chosen])
        except OutOfRuns:
            break
        alphas = np.vstack([alphas, new_alphas])
        betas = np.concatenate([betas, new_betas])
    if not len(betas):
        return None

    governing = (betas - points @ alphas.T).argmin(axis=1)
    shares = np.bincount(governing, weights, len(betas)).astype(float)
    return _without_unused(alphas, shares, weights.sum() ** 2 / (weights @ weights))


def _linearised(limit_state: LimitState, points: Floats) -> tuple[Floats, Floats]:
    """α and β of the tangent plane at each point that has a finite, nonzero gradient."""
    margins, gradients = limit_state.gradient(points)
    lengths = np.linalg.norm(gradients, axis=1)
    is_sound = np.isfinite(margins) & np.isfinite(lengths) & (lengths > 0)
    alphas = -gradients[is_sound] / lengths[is_sound, None]
    return alphas, margins[is_sound] / lengths[is_sound] + (alphas * points[is_sound]).sum(axis=1)


def _without_unused(alphas: Floats, shares: Floats, effective_samples: float) -> Planes:
    """Drop the planes that add nothing to Pf, and scale the others' `shares` to sum to one."""
    is_used = shares > 0
    return Planes(alphas[is_used], shares[is_used] / shares.sum(), float(effective_samples))
