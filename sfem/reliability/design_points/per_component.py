"""Rough design points by the hundred, side by side, for a sampling density over them all. Our own."""

import numpy as np
from scipy import special

from sfem.basics.arrays import Floats, Ints
from sfem.reliability.budget import runs_left
from sfem.reliability.design_points.screening import Screening
from sfem.reliability.design_points.search import tangent_planes
from sfem.reliability.limit_state import LimitState
from sfem.reliability.settings import SETTINGS
from sfem.runtime.parallel import stage

_STEPS, _ROUND = 3, 64
_NUMBERS = 2**24


def points_per_component(limit_state: LimitState, screening: Screening, known: float) -> Floats:
    """The (m, d) points of the likeliest components not yet searched, for as long as they add to `known`.

    `known` is the sum of the first-order probabilities of the design points that have been found.
    """
    found, allowed = [np.empty((0, limit_state.dimension))], SETTINGS.stage_share * runs_left()
    with stage("many places"):
        screening.widen(int(min(SETTINGS.screening_probes[2], allowed / 3)))
        most = min(
            SETTINGS.most_centres, _NUMBERS // limit_state.dimension, allowed / (1.5 * _STEPS)
        )
        ranking = screening.ranking()[: int(most)]
        for first in range(0, len(ranking), _ROUND):
            components = ranking[first : first + _ROUND]
            starts = np.array([screening.start(each) for each in components])
            found.append(rough_points(limit_state, starts, components, screening.least))
            added = float(special.ndtr(-np.linalg.norm(found[-1], axis=1)).sum())
            known += added
            if added < SETTINGS.least_added * known:
                break
    return np.vstack(found)


def points_from_random_starts(
    limit_state: LimitState, known: Floats, rng: np.random.Generator
) -> Floats:
    """Further distinct points (m, d) of a margin that has one at every weak spot of a field, beside the `known` ones.

    There are none if the starts hardly ever lead to the same point, since failure then lies all round.
    """
    least, found = float(np.linalg.norm(known, axis=1).min()), list(known)
    most = min(
        SETTINGS.most_centres,
        _NUMBERS // limit_state.dimension,
        SETTINGS.stage_share * runs_left() / 5,
    )
    with stage("many places"):
        for number in range(1, int(most) // _ROUND + 1):
            starts = least / 2 * rng.standard_normal((_ROUND, limit_state.dimension))
            components, before = limit_state.components(starts).argmin(axis=1), len(found)
            for u in rough_points(limit_state, starts, components, least):
                others = np.array(found)
                if (
                    others @ u < SETTINGS.alike * np.linalg.norm(others, axis=1) * np.linalg.norm(u)
                ).all():
                    found.append(u)
            if len(found) - before < SETTINGS.least_added * _ROUND / 2:
                break
            if number == 2 and len(found) - len(known) > 1.9 * _ROUND:
                return known[:0]
    return np.array(found)[len(known) :]


def rough_points(limit_state: LimitState, u: Floats, components: Ints, least: float) -> Floats:
    """Hasofer and Lind's steps from (n, d) points, held near the least known index, where they cannot go astray."""
    for step in range(_STEPS):
        if not len(u):
            break
        betas, alphas = tangent_planes(limit_state, u, components)
        sound = np.isfinite(betas) & np.isfinite(alphas).all(axis=1)
        u = np.clip(betas[sound], least, least + (3 if step else 0.5))[:, None] * alphas[sound]
        components = components[sound]
    return u
