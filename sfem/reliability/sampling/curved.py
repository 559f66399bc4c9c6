"""Regions whose limit bends towards the origin, and so hold far more probability than their design points suggest.

A pilot sample hardly visits a region that seems unlikely, so each is examined on its own. This is our own method.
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
    """For each of (m, d) design points, whether points fail well short of its tangent plane and of all the others.

    Two must, of those scattered about it; or the one that lies as far out, halfway round to its nearest neighbour.
    """
    count, inset = SETTINGS.bend_probes
    betas = np.linalg.norm(centres, axis=1)
    normals = centres / betas[:, None]

    def fail_short(u: Floats) -> Bools:
        short = (u @ normals.T - betas).max(axis=1) < -SETTINGS.unexplained
        short[short] = answered(limit_state, u[short])[0] <= 0
        return np.asarray(short)

    alphas = np.repeat(normals, count, axis=0)
    u = rng.standard_normal(alphas.shape)
    u += (np.repeat(np.minimum(betas - inset, reach), count) - np.einsum("ij,ij->i", u, alphas))[
        :, None
    ] * alphas
    halfway = normals + normals[(normals @ normals.T - 3 * np.eye(len(betas))).argmax(axis=1)]
    halfway *= (
        (np.minimum(betas, reach) + _BEYOND) / np.maximum(np.linalg.norm(halfway, axis=1), 0.5)
    )[:, None]
    return np.asarray(fail_short(u).reshape(-1, count).sum(axis=1) >= 2) | fail_short(halfway)


def fitted_by_chains(limit_state: LimitState, centre: Floats, rng: np.random.Generator) -> Mixture:
    """The density of one region, from Markov chains that start at its design point (d,) and never leave failure."""
    count, length = SETTINGS.region_chains
    start, axis = Mixture(centre[None], np.ones(1), np.ones(1)), centre / np.linalg.norm(centre)
    u = rng.standard_normal((count, len(centre)))
    seeds = drawn(limit_state, 1.05 * centre + u - np.outer(u @ axis, axis))
    if not (failing := seeds.within(0.0)).any():
        return start
    points = chains(
        limit_state, seeds.only(failing), Level(np.zeros(1), length, _STEP), rng, adapt=True
    )[0]
    u = points.u[np.arange(len(points.u)) % length >= length // 2]
    return refined(Failures(u, np.full(len(u), 1 / len(u)), np.full(len(u), _WORTH), 1.0), start, 1)
