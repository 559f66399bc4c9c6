"""Steps towards the origin that never leave the failure domain, and so pass jumps and corners.

They also tolerate noise. The methods are this project's own.
"""

from collections.abc import Callable, Sequence

import numpy as np

from sfem.basics.arrays import Floats, Ints
from sfem.reliability.streams import generator

MOST_FOR_RANDOM_SEARCH = 12
"""A random search makes headway in up to so many variables."""

_ROUNDS = 150
_TRIALS = 16  # in one round
_PRUNINGS = 12
_DESCENTS = 12


def random_search(values: Callable[[Floats], Floats], failing: Floats, tolerance: float) -> Floats:
    """Move a failing point (d,) towards the safe origin by trying nearer points at random angles.

    The angle narrows whenever no trial fails, and the search ends when it is within `tolerance`.

    `values` maps points (n, d) to margins (n,).
    """
    rng = generator(0)
    turn = 0.3
    drift = np.zeros(len(failing))
    for _ in range(_ROUNDS):
        radius = np.linalg.norm(failing)
        if turn < max(tolerance / 5, 1e-4):
            break

        # Scatter the trials sideways and along the recent moves, and then shorten their radii.
        turns = turn * rng.standard_normal((_TRIALS, len(failing))) / np.sqrt(len(failing))
        trials = failing + radius * turns * rng.random((_TRIALS, 1))
        trials += drift * rng.uniform(0, 2, (_TRIALS, 1))
        radii = radius * (1 - turn * 10 ** rng.uniform(-2, 0, _TRIALS))
        trials *= (radii / np.linalg.norm(trials, axis=1))[:, None]

        fails = values(trials) <= 0
        if fails.any():
            best = trials[np.where(fails, radii, np.inf).argmin()]
            drift = 0.6 * drift + 0.5 * (best - failing)
            failing = best
            turn = min(1.2 * turn, 0.5)
        else:
            drift = drift / 2
            turn = 0.75 * turn
    return failing


def pruned(values: Callable[[Floats], Floats], failing: Floats, inputs: Sequence[slice]) -> Floats:
    """Move a failing point (d,) towards the origin by moving groups of inputs to their medians.

    It is group testing: where few inputs cause the failure, it finds them in a number of runs that
    grows as log d.

    `values` maps points to margins, and `inputs` holds the slice of u of each variable and field.
    """
    rng = generator(0)
    for _ in range(_PRUNINGS):
        # Deal the inputs that are off their medians into groups at random.
        active = [part for part in inputs if failing[part].any()]
        groups = np.zeros((min(len(active), _TRIALS), len(failing)))
        for number, index in enumerate(rng.permutation(len(active))):
            groups[number % len(groups), active[index]] = 1.0

        # Find the largest fraction of each group that can go while the point still fails.
        best = np.zeros(len(groups))
        for part in (1.0, 0.5, 0.2, 0.07):
            rows = np.flatnonzero(best == 0)
            if len(rows):
                best[rows[values(failing * (1 - part * groups[rows])) <= 0]] = part
        cuts = (best[:, None] * groups)[best > 0]
        if not len(cuts):
            break

        # Apply as many of those cuts together as still fail, the most effective first.
        cuts = cuts[np.argsort(-(cuts * (2 - cuts)) @ failing**2, kind="stable")]
        trials = failing * (1 - np.cumsum(cuts, axis=0))
        fails = np.flatnonzero(values(trials) <= 0)
        failing = trials[fails[-1] if len(fails) else 0]
    return failing


def random_search_in(
    values: Callable[[Floats], Floats], failing: Floats, variables: Ints, tolerance: float
) -> Floats | None:
    """Run `random_search` in the given variables alone; None if they are too many."""
    if len(variables) > MOST_FOR_RANDOM_SEARCH:
        return None
    axes = _axes(variables, len(failing))
    rest = failing - failing[variables] @ axes
    return (
        rest
        + random_search(lambda v: values(rest + v @ axes), failing[variables], tolerance) @ axes
    )


def jump_variables(
    values: Callable[[Floats], Floats],
    linearise: Callable[[Floats], tuple[Floats, Floats]],
    failing: Floats,
    inputs: Sequence[slice],
) -> Ints:
    """Find the columns of u in which the margin jumps, at a failing point (d,) from `pruned`.

    Setting such a variable to its median makes the point safe, by far more than the gradient
    predicts. The largest variables are tried, and a field's many columns crowd out no scalar
    variable.
    """
    sizes = np.abs(failing)
    for part in inputs:
        sizes[part] /= len(sizes[part])
    variables = np.argsort(-sizes, kind="stable")[
        : min(np.count_nonzero(failing), 4 * MOST_FOR_RANDOM_SEARCH)
    ]
    steps = -_axes(variables, len(failing)) * failing
    g, gradient = linearise(failing[None])
    stepped = values(failing + steps)
    with np.errstate(invalid="ignore"):
        return variables[(stepped > 0) & ~(stepped - g < 3 * np.abs(steps @ gradient[0]))]


def damped_descent(
    values: Callable[[Floats], Floats],
    linearise: Callable[[Floats], tuple[Floats, Floats]],
    failing: Floats,
    fixed: Ints,
    of_interest: Callable[[Floats], bool],
) -> Floats:
    """Take damped HL-RF steps that keep g ≤ 0, with the `fixed` variables unchanged.

    The descent ends when it gains little, or at the first point that is not `of_interest`.
    """
    free = np.ones(len(failing))
    free[fixed] = 0.0

    # Each trial takes a fraction of the step, and is pushed a little into the failure domain.
    fractions, pushes = np.meshgrid([1.0, 0.5, 0.25, 0.1], [0.01, 0.05, 0.2])
    fractions = fractions.reshape(-1, 1)
    pushes = pushes.reshape(-1, 1)
    for _ in range(_DESCENTS):
        g, gradients = linearise(failing[None])
        with np.errstate(all="ignore"):
            slope = np.linalg.norm(gradients[0] * free)
            alpha = -gradients[0] * free / slope
            step = max(alpha @ failing + g[0] / slope, 0.0) * alpha - failing * free
        if not np.isfinite(step).all():
            break
        trials = failing + fractions * step + pushes * alpha
        radii = np.where(values(trials) <= 0, np.linalg.norm(trials, axis=1), np.inf)
        if radii.min() > np.linalg.norm(failing) - 0.002:
            break
        failing = trials[radii.argmin()]
        if not of_interest(failing):
            break
    return failing


def _axes(variables: Ints, size: int) -> Floats:
    """The unit vectors (m, size) of the given variables."""
    axes = np.zeros((len(variables), size))
    axes[np.arange(len(variables)), variables] = 1.0
    return axes
