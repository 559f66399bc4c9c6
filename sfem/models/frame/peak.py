"""The first load peak of a frame with rigid-softening hinges, and its exact gradient.

The hinge moments are ``load_factor * elastic - relief @ rotation``, where `relief` holds the moment
that a unit rotation of each hinge takes off every hinge. A hinge is locked, with the sign 0, until
its moment reaches its strength. Then it turns, and carries ``sign * strength * 2y / (1 + y**2)``
with ``y = 1 + |rotation| / softening_rotation``.

An *event* is a hinge starting or ceasing to turn, and the turning hinges are *active*. The load
path is followed from event to event, until the tangent stiffness of the active hinges is no longer
positive definite.
"""

from typing import NamedTuple

import numpy as np

from sfem.basics.arrays import Bools, Floats, Ints
from sfem.runtime.compiled import kernel

_REACH = 0.1
"""The longest step, as the relative change in y of any hinge."""
_STEEPEST = np.sqrt(3.0)
"""The y at which a hinge softens fastest."""
_AT_EVENT = 1e-10
"""The distance from an event that counts as zero, relative to the largest strength."""
_ROUND_OFF = 1e-12
_SHORTEST = 1e-7
"""The step, relative to the rotation, at which a smooth peak counts as found."""
_STEPS_PER_HINGE = 500
_NEWTON_STEPS = 8


class Hinges(NamedTuple):
    """The (h, h) relief matrix, and each hinge's softening rotation and elastic stiffness."""

    relief: Floats
    softening_rotation: Floats
    stiffness: Floats


class Peaks(NamedTuple):
    """The first peaks of n samples.

    Attributes
    ----------
    load_factor
        (n,); infinite where the loads bend nothing, NaN where the path was lost.
    rotation
        (n, h) hinge rotations at the peak.
    mode
        (n, h) hinge rotations of the motion in which the frame gives way, scaled to unit work of
        the loads. The load factor's gradient by the elastic moments is ``-load_factor * mode``.
    by_strength
        (n, h) gradient of the load factor by the strengths.
    """

    load_factor: Floats
    rotation: Floats
    mode: Floats
    by_strength: Floats

    @property
    def formed(self) -> Bools:
        """An (n, h) mask of the hinges that have reached their strength."""
        return (self.rotation != 0) | (self.mode != 0)


class _State(NamedTuple):
    """The state of one sample on its load path.

    `rate` is the derivative of the rotations by the load factor, and `factor` holds the Cholesky
    factor of the tangent stiffness.
    """

    elastic: Floats
    strength: Floats
    sign: Floats
    rotation: Floats
    rate: Floats
    factor: Floats


def first_peaks(hinges: Hinges, elastic: Floats, strength: Floats) -> Peaks:
    """Find the peaks, for (n, h) elastic moments under the loads and (n, h) positive strengths.

    The load factor is infinite where the loads bend nothing, and NaN where the path was lost.
    """
    return _run(hinges, elastic, strength, np.empty((0, 0)))


def load_path(hinges: Hinges, elastic: Floats, strength: Floats) -> tuple[Floats, Floats]:
    """Return one sample's (steps,) load factors and (steps, h) rotations, from rest to the peak."""
    path = np.full((20 * len(elastic) + 200, 1 + len(elastic)), np.nan)
    peak = _run(hinges, elastic[None], strength[None], path)
    at_rest = np.zeros(path.shape[1])
    at_peak = np.r_[peak.load_factor, peak.rotation[0]]
    path = np.vstack([at_rest, path[~np.isnan(path[:, 0])], at_peak])
    return path[:, 0], path[:, 1:]


def _run(hinges: Hinges, elastic: Floats, strength: Floats, path: Floats) -> Peaks:
    """Allocate the `Peaks` of a batch, and fill them by following each sample's load path.

    Each row of `path` receives one step's load factor and rotations; it may have no rows.
    """
    peaks = Peaks(np.empty(len(elastic)), *np.zeros((3, *elastic.shape)))
    _fill_peaks(
        hinges,
        np.array(elastic, float, order="C"),
        np.array(strength, float, order="C"),
        peaks,
        path,
    )
    return peaks


@kernel
def _fill_peaks(
    hinges: Hinges, elastic: Floats, strength: Floats, peaks: Peaks, path: Floats
) -> None:
    """Follow each sample to its peak, and write its failure mode and gradient into `peaks`."""
    count = elastic.shape[1]
    factor = np.empty((count, count))
    for n in range(len(elastic)):
        state = _State(
            elastic[n], strength[n], np.zeros(count), peaks.rotation[n], peaks.mode[n], factor
        )
        peaks.load_factor[n] = _follow_path(hinges, state, path)
        # Scale the mode to unit work. By virtual work it then gives the gradient.
        work = 0.0
        for i in range(count):
            work += state.rate[i] * state.elastic[i]
        for i in range(count):
            if state.sign[i]:
                state.rate[i] /= work
                peaks.by_strength[n, i] = state.rate[i] * _moment_ratio(
                    hinges, state, i, state.rotation[i]
                )


@kernel
def _follow_path(hinges: Hinges, state: _State, path: Floats) -> float:
    """Load one sample to its first peak, and return the load factor there.

    The state's `rate` is left as the mode of failure. The result is infinite if the loads bend
    nothing, and NaN if the path is lost. Each row of `path` receives one step's load factor and
    rotations.
    """
    count = len(state.sign)
    moment = np.zeros(count)
    trial = np.zeros(count)
    load_factor = 0.0
    reach = _REACH
    steps = 0
    largest = 0.0
    for i in range(count):
        largest = max(largest, state.strength[i])
    for _ in range(_STEPS_PER_HINGE * count):
        # 1. Factorise the tangent. If it is not positive definite, this is the peak.
        active = _turning_hinges(state)
        if not _factorise(hinges, state, active, state.rotation, state.rotation):
            return load_factor
        # 2. Find the rates and the next event. If the event is here, switch its hinge.
        _solve(state.factor, active, state.elastic, state.rate)
        event, to_event = _next_event(hinges, state, active, moment, _AT_EVENT * largest)
        if to_event == 0:
            if _switch_hinge(hinges, state, active, event, moment[event]):
                return load_factor
            continue
        fastest, speed = _fastest_hinge(hinges, state, active)
        if event < 0 and fastest < 0:
            return np.inf
        # 3. Step towards the event, and halve the step until it is stable and passes no event.
        while True:
            step = min(to_event, reach / speed)
            controlled = event if step == to_event else fastest
            reached = _predict_and_correct(
                hinges, state, active, load_factor, step, controlled, largest, trial
            )
            if not np.isnan(reached) and _accept_step(
                hinges, state, active, reached, trial, moment, _AT_EVENT * largest
            ):
                break
            if fastest < 0:
                return np.nan
            # A step that is unstable however short it is has reached a smooth peak.
            turn = abs(state.rotation[fastest]) + 1e-3 * _small_rotation(hinges, fastest, largest)
            if step * abs(state.rate[fastest]) < _SHORTEST * turn:
                return load_factor if np.isnan(reached) else np.nan
            reach = step * speed / 2
        # 4. Lengthen the next step, and record this one.
        load_factor = reached
        reach = min(_REACH, 1.3 * reach)
        if steps < len(path):
            path[steps, 0] = load_factor
            for i in range(count):
                path[steps, 1 + i] = state.rotation[i]
            steps += 1
    return np.nan


@kernel
def _next_event(
    hinges: Hinges, state: _State, active: Ints, moment: Floats, tolerance: float
) -> tuple[int, float]:
    """Return the hinge of the next event along the tangent, and the rise in load factor to it.

    An event is a hinge starting or ceasing to turn, and `active` lists the turning hinges. Of
    several events at once the first is taken. The hinge is -1 if no event lies ahead. The rise is
    then infinite. It is 0 for an event that is nearer than the moment `tolerance`.
    """
    noise = _ROUND_OFF * 10 * _moment_scale(hinges, active, state.elastic, state.rate)
    event = -1
    nearest = np.inf
    for i in range(len(moment)):
        # A turning hinge locks when its rotation returns to 0; a locked one yields at its strength.
        if state.sign[i]:
            gap = state.sign[i] * state.rotation[i] * hinges.stiffness[i]
            closing = -state.sign[i] * state.rate[i] * hinges.stiffness[i]
        else:
            rate = state.elastic[i] - _dot(hinges.relief[i], state.rate, active)
            gap = state.strength[i] - np.sign(rate) * moment[i]
            closing = abs(rate)
        if closing > noise:
            if gap <= tolerance:
                return i, 0.0
            if gap / closing < nearest:
                event = i
                nearest = gap / closing
    return event, nearest


@kernel
def _switch_hinge(hinges: Hinges, state: _State, active: Ints, hinge: int, moment: float) -> bool:
    """Lock a turning hinge, or release a locked one.

    Return True if the release leaves a mechanism. That is a peak at a corner of the load path, and
    its mode is left in `rate`.
    """
    if state.sign[hinge]:
        state.sign[hinge] = state.rotation[hinge] = state.rate[hinge] = 0.0
        return False
    state.sign[hinge] = np.sign(moment)
    # Find the stiffness that remains against this hinge while the active ones turn.
    _solve(state.factor, active, hinges.relief[hinge], state.rate)
    remaining = hinges.relief[hinge, hinge] - _dot(hinges.relief[hinge], state.rate, active)
    state.rate[hinge] = -1.0
    scale = hinges.stiffness[hinge]
    for i in active:
        scale += hinges.stiffness[i] * state.rate[i] ** 2
    return remaining <= _ROUND_OFF * scale


@kernel
def _fastest_hinge(hinges: Hinges, state: _State, active: Ints) -> tuple[int, float]:
    """Return the hinge that turns fastest, relative to its rotation so far, and that rate.

    The rate is |d ln y / d load factor|, with ``y = 1 + |rotation| / softening_rotation``. The
    results are -1 and 0 if no hinge turns.
    """
    fastest = -1
    speed = 0.0
    for i in active:
        own = abs(state.rate[i]) / (hinges.softening_rotation[i] + abs(state.rotation[i]))
        if own > speed:
            fastest = i
            speed = own
    return fastest, speed


@kernel
def _predict_and_correct(
    hinges: Hinges,
    state: _State,
    active: Ints,
    start: float,
    step: float,
    controlled: int,
    largest: float,
    trial: Floats,
) -> float:
    """Raise the load factor from `start` by `step` along the tangent, and correct by Newton.

    The correction keeps the rotation of the hinge `controlled` if that turns, and its moment if it
    is locked. Returns the load factor, and leaves the rotations in `trial`. The load factor is NaN
    unless the whole step is certainly stable. `largest` is the greatest hinge strength.
    """
    residual = np.empty(len(trial))
    rate = np.empty(len(trial))
    load_factor = start + step
    for i in active:
        trial[i] = state.rotation[i] + step * state.rate[i]
    for _ in range(_NEWTON_STEPS):
        # The out-of-balance moment at each turning hinge.
        worst = 0.0
        scale = largest
        for i in active:
            carried = state.strength[i] * _moment_ratio(hinges, state, i, trial[i])
            residual[i] = (
                load_factor * state.elastic[i] - _dot(hinges.relief[i], trial, active) - carried
            )
            worst = max(worst, abs(residual[i]))
            scale = max(scale, hinges.stiffness[i] * abs(trial[i]))
        if worst <= _ROUND_OFF * scale:
            near = _near_prediction(hinges, state, active, step, largest, trial)
            return (
                load_factor
                if near and _factorise(hinges, state, active, state.rotation, trial)
                else np.nan
            )
        # Solve for the residual and for the loads, and combine the two to obey the control.
        if not _factorise(hinges, state, active, trial, trial):
            break
        _solve(state.factor, active, residual, residual)
        _solve(state.factor, active, state.elastic, rate)
        if state.sign[controlled]:
            rise = -residual[controlled] / rate[controlled]
        else:
            relief = hinges.relief[controlled]
            rise = _dot(relief, residual, active) / (
                state.elastic[controlled] - _dot(relief, rate, active)
            )
        load_factor += rise
        for i in active:
            trial[i] += residual[i] + rise * rate[i]
    return np.nan


@kernel
def _near_prediction(
    hinges: Hinges, state: _State, active: Ints, step: float, largest: float, trial: Floats
) -> bool:
    """True if Newton's correction is too small to have jumped to another equilibrium branch.

    `trial` holds the corrected rotations after a `step` in the load factor. `largest` is the
    greatest hinge strength.
    """
    length = 0.0
    for i in active:
        length = max(length, abs(step * state.rate[i]))
    for i in active:
        correction = abs(trial[i] - state.rotation[i] - step * state.rate[i])
        if not correction <= 0.3 * length + 1e-6 * _small_rotation(hinges, i, largest):
            return False
    return True


@kernel
def _accept_step(
    hinges: Hinges,
    state: _State,
    active: Ints,
    load_factor: float,
    trial: Floats,
    moment: Floats,
    tolerance: float,
) -> bool:
    """Set the state's rotations to `trial`, and `moment` to the hinge moments there; return True.

    Return False, and change nothing, if a locked hinge's strength would be exceeded or a turning
    hinge would rotate back through zero, by more than the moment `tolerance`.
    """
    after = np.empty(len(moment))
    for i in range(len(moment)):
        after[i] = load_factor * state.elastic[i] - _dot(hinges.relief[i], trial, active)
        if state.sign[i]:
            past = (
                min(0.0, state.sign[i] * state.rotation[i]) - state.sign[i] * trial[i]
            ) * hinges.stiffness[i]
        else:
            past = abs(after[i]) - max(state.strength[i], abs(moment[i]))
        if past > tolerance:
            return False
    for i in range(len(moment)):
        moment[i] = after[i]
    for i in active:
        state.rotation[i] = trial[i]
    return True


@kernel
def _factorise(hinges: Hinges, state: _State, active: Ints, start: Floats, end: Floats) -> bool:
    """Factorise the tangent stiffness by Cholesky. Return False if it is not positive definite.

    Each hinge takes its steepest softening between the rotations `start` and `end`, so that success
    proves the whole interval stable.
    """
    factor = state.factor
    for row, i in enumerate(active):
        for column in range(row + 1):
            value = hinges.relief[i, active[column]]
            for k in range(column):
                value -= factor[row, k] * factor[column, k]
            if column < row:
                factor[row, column] = value / factor[column, column]
        # Add the slope of the hinge's law to the diagonal.
        scale = state.sign[i] / hinges.softening_rotation[i]
        first = 1 + scale * start[i]
        last = 1 + scale * end[i]
        y = min(max(_STEEPEST, min(first, last)), max(first, last))
        value += state.strength[i] * abs(scale) * 2 * (1 - y * y) / (1 + y * y) ** 2
        if not value > 0:
            return False
        factor[row, row] = np.sqrt(value)
    return True


@kernel
def _solve(factor: Floats, active: Ints, right: Floats, solution: Floats) -> None:
    """Solve with the tangent's Cholesky `factor`, for the turning hinges `active`.

    `solution` may be the same array as the right-hand side `right`.
    """
    for row, i in enumerate(active):
        value = right[i]
        for k in range(row):
            value -= factor[row, k] * solution[active[k]]
        solution[i] = value / factor[row, row]
    for row in range(len(active) - 1, -1, -1):
        solution[active[row]] /= factor[row, row]
        for k in range(row):
            solution[active[k]] -= factor[row, k] * solution[active[row]]


@kernel
def _moment_ratio(hinges: Hinges, state: _State, hinge: int, rotation: float) -> float:
    """Return a turning hinge's signed moment over its strength.

    It is ±2y / (1 + y²), with ``y = 1 + |rotation| / softening_rotation``.
    """
    y = 1 + state.sign[hinge] * rotation / hinges.softening_rotation[hinge]
    return state.sign[hinge] * 2 * y / (1 + y * y)


@kernel
def _small_rotation(hinges: Hinges, hinge: int, moment: float) -> float:
    """Return the lesser of a hinge's softening rotation and its elastic one under `moment`."""
    return min(hinges.softening_rotation[hinge], moment / hinges.stiffness[hinge])


@kernel
def _moment_scale(hinges: Hinges, active: Ints, elastic: Floats, rotation: Floats) -> float:
    """Return the largest term of ``elastic - relief @ rotation``, which sets its rounding error."""
    scale = 0.0
    for value in elastic:
        scale = max(scale, abs(value))
    for i in active:
        scale = max(scale, hinges.stiffness[i] * abs(rotation[i]))
    return scale


@kernel
def _turning_hinges(state: _State) -> Ints:
    """Return the indices of the hinges that turn."""
    active = np.empty(len(state.sign), np.int64)
    count = 0
    for i in range(len(active)):
        if state.sign[i]:
            active[count] = i
            count += 1
    return active[:count]


@kernel
def _dot(first: Floats, second: Floats, active: Ints) -> float:
    """Return the inner product of two vectors over the indices `active`."""
    total = 0.0
    for i in active:
        total += first[i] * second[i]
    return total
