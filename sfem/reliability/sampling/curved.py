"""Concave regions: the limit state bends towards the origin, so Pf far exceeds Φ(-β).

A pilot sample hardly visits a region that seems unlikely, so each is examined on its own. The
method is this project's own.
"""

import numpy as np

from sfem.basics.arrays import Bools, Floats
from sfem.reliability.limit_state import LimitState
from sfem.reliability.sampling.fitting import Failures, refined
from sfem.reliability.sampling.mixture import Mixture
from sfem.reliability.sampling.pilot_subset import Level, chains, drawn
from sfem.reliability.sampling.scoring import answered
from sfem.reliability.settings import SETTINGS

_BEYOND = 0.1  # clear of the limit, where that is a circle
_STEP = 0.5  # of the chains, at first
_WORTH = 0.2  # of an independent sample, for a point of a chain


def bend_inwards(
    limit_state: LimitState, centres: Floats, reach: float, rng: np.random.Generator
) -> Bools:
    """Mask (m,) of the design points (m, d) near which points fail well short of every plane.

    Either two of the points scattered about a design point must fail, or the one that lies as far
    out, halfway round to its nearest neighbour.

    No point is tried much further from the origin than `reach`.
    """
    count, inset = SETTINGS.bend_probes
    betas = np.linalg.norm(centres, axis=1)
    normals = centres / betas[:, None]

    def fail_short(u: Floats) -> Bools:
        short = (u @ normals.T - betas).max(axis=1) < -SETTINGS.unexplained
        short[short] = answered(limit_state, u[short])[0] <= 0
        return np.asarray(short)

    # Scatter points in a plane parallel to each tangent plane, on its safe side.
    alphas = np.repeat(normals, count, axis=0)
    distances = np.repeat(np.minimum(betas - inset, reach), count)
    u = rng.standard_normal(alphas.shape)
    u += (distances - np.einsum("ij,ij->i", u, alphas))[:, None] * alphas

    # Bisect the angle between each normal and its nearest neighbour.
    neighbours = (normals @ normals.T - 3 * np.eye(len(betas))).argmax(axis=1)
    halfway = normals + normals[neighbours]
    lengths = np.maximum(np.linalg.norm(halfway, axis=1), 0.5)
    halfway *= ((np.minimum(betas, reach) + _BEYOND) / lengths)[:, None]

    scattered_failures = fail_short(u).reshape(-1, count).sum(axis=1)
    return np.asarray(scattered_failures >= 2) | fail_short(halfway)


def fitted_by_chains(limit_state: LimitState, centre: Floats, rng: np.random.Generator) -> Mixture:
    """Fit one region's density to Markov chains that start near its design point (d,).

    The chains never leave the failure domain.
    """
    count, length = SETTINGS.region_chains
    start = Mixture(centre[None], np.ones(1), np.ones(1))
    axis = centre / np.linalg.norm(centre)
    u = rng.standard_normal((count, len(centre)))
    seeds = drawn(limit_state, 1.05 * centre + u - np.outer(u @ axis, axis))
    failing = seeds.within(0.0)
    if not failing.any():
        return start
    level = Level(np.zeros(1), length, _STEP)
    points, _, _ = chains(limit_state, seeds.only(failing), level, rng, adapt=True)

    # Discard the first half of each chain as burn-in.
    u = points.u[np.arange(len(points.u)) % length >= length // 2]
    failures = Failures(u, np.full(len(u), 1 / len(u)), np.full(len(u), _WORTH), 1.0)
    return refined(failures, start, 1)
