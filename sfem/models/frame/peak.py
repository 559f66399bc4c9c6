"""The first load peak of a frame with rigid-softening hinges, and its exact gradient.

The hinge moments are ``load_factor * elastic - relief @ rotation``. A hinge is locked (its sign is 0) until its moment
reaches its strength; then it turns, and carries ``sign * strength * 2y / (1 + y**2)`` with
``y = 1 + |rotation| / softening_rotation``. The path is followed from event to event until the tangent stiffness of
the turning hinges is no longer positive definite.
"""

from typing import NamedTuple

import numpy as np

from sfem.basics.arrays import Bools, Floats, Ints
from sfem.runtime.compiled import kernel

_REACH = 0.1  # of a step, in softening rotations
_STEEPEST = np.sqrt(3.0)  # the y at which the law falls fastest
_AT_EVENT = 1e-10  # the distance from an event that counts as none, in largest strengths
_ROUND_OFF = 1e-12
_SHORTEST = 1e-7  # the step, relative to the rotation, at which a smooth peak counts as found
_STEPS_PER_HINGE = 500
_NEWTON_STEPS = 8


class Hinges(NamedTuple):
    """What all samples share: the (h, h) relief, and each hinge's softening rotation and elastic stiffness."""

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
        (n, h) hinge rotations of the motion in which the frame gives way, scaled to unit work of the loads. The load
        factor's gradient by the elastic moments is ``-load_factor * mode``.
    by_strength
        (n, h) gradient of the load factor by the strengths.
    """

    load_factor: Floats
    rotation: Floats
    mode: Floats
    by_strength: Floats

    @property
    def formed(self) -> Bools:
        """(n, h) which hinges have reached their strength."""
        return (self.rotation != 0) | (self.mode != 0)


class _State(NamedTuple):
    """One sample on its path. `rate` is the rotations' derivative by the load factor; `factor` is workspace."""

    elastic: Floats
    strength: Floats
    sign: Floats
    rotation: Floats
    rate: Floats
    factor: Floats


def first_peaks(hinges: Hinges, elastic: Floats, strength: Floats) -> Peaks:
    """The peaks for (n, h) elastic moments under the loads, and (n, h) positive strengths."""
    return _run(hinges, elastic, strength, np.empty((0, 0)))


def load_path(hinges: Hinges, elastic: Floats, strength: Floats) -> tuple[Floats, Floats]:
    """The (steps,) load factors and (steps, h) rotations of one sample, from rest to its peak."""
    path = np.full((20 * len(elastic) + 200, 1 + len(elastic)), np.nan)
    peak = _run(hinges, elastic[None], strength[None], path)
    path = np.vstack(
        [
            np.zeros(path.shape[1]),
            path[~np.isnan(path[:, 0])],
            np.r_[peak.load_factor, peak.rotation[0]],
        ]
    )
    return path[:, 0], path[:, 1:]


def _run(hinges: Hinges, elastic: Floats, strength: Floats, path: Floats) -> Peaks:
    peaks = Peaks(np.empty(len(elastic)), *np.zeros((3, *elastic.shape)))
    _fill(
        hinges,
        np.array(elastic, float, order="C"),
        np.array(strength, float, order="C"),
        peaks,
        path,
    )
    return peaks


@kernel
def _fill(hinges: Hinges, elastic: Floats, strength: Floats, peaks: Peaks, path: Floats) -> None:
    count = elastic.shape[1]
    factor = np.empty((count, count))
    for n in range(len(elastic)):
        state = _State(
            elastic[n], strength[n], np.zeros(count), peaks.rotation[n], peaks.mode[n], factor
        )
        peaks.load_factor[n] = _follow(hinges, state, path)
        work = 0.0
        for i in range(count):
            work += state.rate[i] * state.elastic[i]
        for i in range(count):
            if state.sign[i]:
                state.rate[i] /= work
                peaks.by_strength[n, i] = state.rate[i] * _carried(
                    hinges, state, i, state.rotation[i]
                )


@kernel
def _follow(hinges: Hinges, state: _State, path: Floats) -> float:
    """Load until the first peak, and return its load factor. The state's `rate` is left as the mode of failure."""
    count = len(state.sign)
    moment, trial = np.zeros(count), np.zeros(count)
    load_factor, reach, steps, largest = 0.0, _REACH, 0, 0.0
    for i in range(count):
        largest = max(largest, state.strength[i])
    for _ in range(_STEPS_PER_HINGE * count):
        active = _active(state)
        if not _factorise(hinges, state, active, state.rotation, state.rotation):
            return load_factor
        _solve(state.factor, active, state.elastic, state.rate)
        event, to_event = _next_event(hinges, state, active, moment, _AT_EVENT * largest)
        if to_event == 0:
            if _switch(hinges, state, active, event, moment[event]):
                return load_factor
            continue
        fastest, speed = _fastest(hinges, state, active)
        if event < 0 and fastest < 0:
            return np.inf
        while True:
            step = min(to_event, reach / speed)
            held = event if step == to_event else fastest
            reached = _step(hinges, state, active, load_factor, step, held, largest, trial)
            if not np.isnan(reached) and _advance(
                hinges, state, active, reached, trial, moment, _AT_EVENT * largest
            ):
                break
            if fastest < 0:
                return np.nan
            turn = abs(state.rotation[fastest]) + 1e-3 * _small_rotation(hinges, fastest, largest)
            if step * abs(state.rate[fastest]) < _SHORTEST * turn:
                return load_factor if np.isnan(reached) else np.nan
            reach = step * speed / 2
        load_factor, reach = reached, min(_REACH, 1.3 * reach)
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
    """The hinge that would next start or stop turning, and the rise in load factor until then; the first of ties."""
    noise = _ROUND_OFF * 10 * _moment_scale(hinges, active, state.elastic, state.rate)
    event, nearest = -1, np.inf
    for i in range(len(moment)):
        if state.sign[i]:
            gap = state.sign[i] * state.rotation[i] * hinges.stiffness[i]
            closing = -state.sign[i] * state.rate[i] * hinges.stiffness[i]
        else:
            rate = state.elastic[i] - _dot(hinges.relief[i], state.rate, active)
            gap, closing = state.strength[i] - np.sign(rate) * moment[i], abs(rate)
        if closing > noise:
            if gap <= tolerance:
                return i, 0.0
            if gap / closing < nearest:
                event, nearest = i, gap / closing
    return event, nearest


@kernel
def _switch(hinges: Hinges, state: _State, active: Ints, hinge: int, moment: float) -> bool:
    """Lock a turning hinge or free a locked one. True where that is a corner peak, whose mode is left in `rate`."""
    if state.sign[hinge]:
        state.sign[hinge] = state.rotation[hinge] = state.rate[hinge] = 0.0
        return False
    state.sign[hinge] = np.sign(moment)
    _solve(state.factor, active, hinges.relief[hinge], state.rate)
    remaining = hinges.relief[hinge, hinge] - _dot(hinges.relief[hinge], state.rate, active)
    state.rate[hinge], scale = -1.0, hinges.stiffness[hinge]
    for i in active:
        scale += hinges.stiffness[i] * state.rate[i] ** 2
    return remaining <= _ROUND_OFF * scale


@kernel
def _fastest(hinges: Hinges, state: _State, active: Ints) -> tuple[int, float]:
    """The hinge whose y changes fastest relative to itself, and that rate; -1 and 0 where none turns."""
    fastest, speed = -1, 0.0
    for i in active:
        own = abs(state.rate[i]) / (hinges.softening_rotation[i] + abs(state.rotation[i]))
        if own > speed:
            fastest, speed = i, own
    return fastest, speed


@kernel
def _step(
    hinges: Hinges,
    state: _State,
    active: Ints,
    start: float,
    step: float,
    held: int,
    largest: float,
    trial: Floats,
) -> float:
    """Predict along the tangent and correct by Newton's method, keeping the rotation or moment of hinge `held`.

    Returns the load factor, with the rotations in `trial`; NaN unless the whole step is certainly stable.
    """
    residual, rate = np.empty(len(trial)), np.empty(len(trial))
    load_factor = start + step
    for i in active:
        trial[i] = state.rotation[i] + step * state.rate[i]
    for _ in range(_NEWTON_STEPS):
        worst, scale = 0.0, largest
        for i in active:
            carried = state.strength[i] * _carried(hinges, state, i, trial[i])
            residual[i] = (
                load_factor * state.elastic[i] - _dot(hinges.relief[i], trial, active) - carried
            )
            worst, scale = (
                max(worst, abs(residual[i])),
                max(scale, hinges.stiffness[i] * abs(trial[i])),
            )
        if worst <= _ROUND_OFF * scale:
            near = _near_prediction(hinges, state, active, step, largest, trial)
            return (
                load_factor
                if near and _factorise(hinges, state, active, state.rotation, trial)
                else np.nan
            )
        if not _factorise(hinges, state, active, trial, trial):
            break
        _solve(state.factor, active, residual, residual)
        _solve(state.factor, active, state.elastic, rate)
        if state.sign[held]:
            rise = -residual[held] / rate[held]
        else:
            relief = hinges.relief[held]
            rise = _dot(relief, residual, active) / (
                state.elastic[held] - _dot(relief, rate, active)
            )
        load_factor += rise
        for i in active:
            trial[i] += residual[i] + rise * rate[i]
    return np.nan


@kernel
def _near_prediction(
    hinges: Hinges, state: _State, active: Ints, step: float, largest: float, trial: Floats
) -> bool:
    """Whether the path is so straight over the step that the correction cannot have jumped to another branch."""
    length = 0.0
    for i in active:
        length = max(length, abs(step * state.rate[i]))
    for i in active:
        correction = abs(trial[i] - state.rotation[i] - step * state.rate[i])
        if not correction <= 0.3 * length + 1e-6 * _small_rotation(hinges, i, largest):
            return False
    return True


@kernel
def _advance(
    hinges: Hinges,
    state: _State,
    active: Ints,
    load_factor: float,
    trial: Floats,
    moment: Floats,
    tolerance: float,
) -> bool:
    """Move the rotations and moments to the trial point, unless that passes an event."""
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
    """Cholesky's factor of the tangent, each hinge at its steepest between two rotations; False if there is none."""
    factor = state.factor
    for row, i in enumerate(active):
        for column in range(row + 1):
            value = hinges.relief[i, active[column]]
            for k in range(column):
                value -= factor[row, k] * factor[column, k]
            if column < row:
                factor[row, column] = value / factor[column, column]
        scale = state.sign[i] / hinges.softening_rotation[i]
        first, last = 1 + scale * start[i], 1 + scale * end[i]
        y = min(max(_STEEPEST, min(first, last)), max(first, last))
        value += state.strength[i] * abs(scale) * 2 * (1 - y * y) / (1 + y * y) ** 2
        if not value > 0:
            return False
        factor[row, row] = np.sqrt(value)
    return True


@kernel
def _solve(factor: Floats, active: Ints, right: Floats, solution: Floats) -> None:
    """Solve with the factorised tangent, on the active entries alone. `solution` may be `right`."""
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
def _carried(hinges: Hinges, state: _State, hinge: int, rotation: float) -> float:
    """A turning hinge's signed moment over its strength."""
    y = 1 + state.sign[hinge] * rotation / hinges.softening_rotation[hinge]
    return state.sign[hinge] * 2 * y / (1 + y * y)


@kernel
def _small_rotation(hinges: Hinges, hinge: int, moment: float) -> float:
    """The lesser of the rotations on which the hinge's law and the elastic frame change."""
    return min(hinges.softening_rotation[hinge], moment / hinges.stiffness[hinge])


@kernel
def _moment_scale(hinges: Hinges, active: Ints, elastic: Floats, rotation: Floats) -> float:
    """The largest term of ``elastic - relief @ rotation``, which sets its round-off."""
    scale = 0.0
    for value in elastic:
        scale = max(scale, abs(value))
    for i in active:
        scale = max(scale, hinges.stiffness[i] * abs(rotation[i]))
    return scale


@kernel
def _active(state: _State) -> Ints:
    active, count = np.empty(len(state.sign), np.int64), 0
    for i in range(len(active)):
        if state.sign[i]:
            active[count] = i
            count += 1
    return active[:count]


@kernel
def _dot(first: Floats, second: Floats, active: Ints) -> float:
    total = 0.0
    for i in active:
        total += first[i] * second[i]
    return total
