"""Nearer failing points by steps that never leave the failure domain, past jumps, corners and noise. Our own."""

from collections.abc import Callable, Sequence

import numpy as np

from sfem.basics.arrays import Floats, Ints
from sfem.reliability.streams import generator

MOST_TURNED = 12
"""Random turns make headway in up to so many variables."""

_ROUNDS, _TRIALS = 150, 16
_PRUNINGS, _DESCENTS = 12, 12


def turned(values: Callable[[Floats], Floats], failing: Floats, tolerance: float) -> Floats:
    """Move a failing point (d,) towards the safe origin by random turns, which narrow when none of them fails."""
    rng, turn, drift = generator(0), 0.3, np.zeros(len(failing))
    for _ in range(_ROUNDS):
        radius = np.linalg.norm(failing)
        if turn < max(tolerance / 5, 1e-4):
            break
        turns = turn * rng.standard_normal((_TRIALS, len(failing))) / np.sqrt(len(failing))
        trials = (
            failing
            + radius * turns * rng.random((_TRIALS, 1))
            + drift * rng.uniform(0, 2, (_TRIALS, 1))
        )
        radii = radius * (1 - turn * 10 ** rng.uniform(-2, 0, _TRIALS))
        trials *= (radii / np.linalg.norm(trials, axis=1))[:, None]
        if (fails := values(trials) <= 0).any():
            best = trials[np.where(fails, radii, np.inf).argmin()]
            failing, drift, turn = best, 0.6 * drift + 0.5 * (best - failing), min(1.2 * turn, 0.5)
        else:
            drift, turn = drift / 2, 0.75 * turn
    return failing


def pruned(values: Callable[[Floats], Floats], failing: Floats, inputs: Sequence[slice]) -> Floats:
    """Move a failing point (d,) towards the origin by setting groups of inputs to their medians, or part of the way.

    It is group testing: where few inputs cause the failure, it finds them in a number of runs that grows as log d.
    """
    rng = generator(0)
    for _ in range(_PRUNINGS):
        active = [part for part in inputs if failing[part].any()]
        groups = np.zeros((min(len(active), _TRIALS), len(failing)))
        for number, index in enumerate(rng.permutation(len(active))):
            groups[number % len(groups), active[index]] = 1.0
        best = np.zeros(len(groups))  # the largest part of each group that can go
        for part in (1.0, 0.5, 0.2, 0.07):
            if len(rows := np.flatnonzero(best == 0)):
                best[rows[values(failing * (1 - part * groups[rows])) <= 0]] = part
        cuts = (best[:, None] * groups)[best > 0]
        if not len(cuts):
            break
        cuts = cuts[np.argsort(-(cuts * (2 - cuts)) @ failing**2, kind="stable")]
        trials = failing * (1 - np.cumsum(cuts, axis=0))
        fails = np.flatnonzero(values(trials) <= 0)
        failing = trials[fails[-1] if len(fails) else 0]
    return failing


def turned_in(
    values: Callable[[Floats], Floats], failing: Floats, variables: Ints, tolerance: float
) -> Floats | None:
    """`turned`, in some variables alone; None if they are too many."""
    if len(variables) > MOST_TURNED:
        return None
    axes = _axes(variables, len(failing))
    rest = failing - failing[variables] @ axes
    return rest + turned(lambda v: values(rest + v @ axes), failing[variables], tolerance) @ axes


def jumping(
    values: Callable[[Floats], Floats],
    linearise: Callable[[Floats], tuple[Floats, Floats]],
    failing: Floats,
    inputs: Sequence[slice],
) -> Ints:
    """The variables of a pruned point (d,) that make it safe at their medians, by far more than the slope says.

    The largest are tried, and a field's many columns crowd out no scalar variable.
    """
    sizes = np.abs(failing)
    for part in inputs:
        sizes[part] /= len(sizes[part])
    variables = np.argsort(-sizes, kind="stable")[: min(np.count_nonzero(failing), 4 * MOST_TURNED)]
    steps = -_axes(variables, len(failing)) * failing
    (g, gradient), stepped = linearise(failing[None]), values(failing + steps)
    with np.errstate(invalid="ignore"):
        return variables[(stepped > 0) & ~(stepped - g < 3 * np.abs(steps @ gradient[0]))]


def descended(
    values: Callable[[Floats], Floats],
    linearise: Callable[[Floats], tuple[Floats, Floats]],
    failing: Floats,
    held: Ints,
    of_interest: Callable[[Floats], bool],
) -> Floats:
    """Parts of Hasofer and Lind's step that end in failure, in all but the `held` variables, while `of_interest`."""
    free = np.ones(len(failing))
    free[held] = 0.0
    parts, pushes = (
        each.reshape(-1, 1) for each in np.meshgrid([1.0, 0.5, 0.25, 0.1], [0.01, 0.05, 0.2])
    )
    for _ in range(_DESCENTS):
        g, gradient = (each[0] for each in linearise(failing[None]))
        with np.errstate(all="ignore"):
            slope = np.linalg.norm(gradient * free)
            alpha = -gradient * free / slope
            step = max(alpha @ failing + g / slope, 0.0) * alpha - failing * free
        if not np.isfinite(step).all():
            break
        trials = failing + parts * step + pushes * alpha
        radii = np.where(values(trials) <= 0, np.linalg.norm(trials, axis=1), np.inf)
        if radii.min() > np.linalg.norm(failing) - 0.002 or not of_interest(
            failing := trials[radii.argmin()]
        ):
            break
    return failing


def _axes(variables: Ints, size: int) -> Floats:
    axes = np.zeros((len(variables), size))
    axes[np.arange(len(variables)), variables] = 1.0
    return axes
