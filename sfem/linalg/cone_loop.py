"""The compiled loop of the interior-point method. When a sample is done, the next takes its lane.

Whole vectors are handled in lanes, and each sample's decisions one lane at a time, so that no sample's arithmetic
depends on another's.
"""

from typing import Any, NamedTuple

import numpy as np

from sfem.basics.arrays import Floats, Ints
from sfem.linalg import cholesky
from sfem.linalg import cone_points as at
from sfem.linalg.cone_lanes import absolute
from sfem.linalg.cone_points import Operator
from sfem.linalg.lanes import LANES, entries, filled, step
from sfem.linalg.pattern import Form
from sfem.runtime.compiled import kernel

# The working vectors, and the sums over them that follow those over the points.
U, LOAD, DIRECTION, RESIDUAL, STEP, BORDER, NORMAL = range(7)
VECTORS = 7
FACTOR, IMBALANCE, FORCES, WORK, BORDER_DOT, TOTALS = range(at.TOTALS, at.TOTALS + 6)
_OPTIMUM_AT = 0.4  # the share of the gap, from the primal value towards the dual, at which the optimum usually lies
_RELAPSE = 3.0  # the iteration stops once an acceptable error has grown so many times


class Settings(NamedTuple):
    """The tuning of the method.

    Attributes
    ----------
    tolerance
        The relative error of the optimum at which to stop. Rounding sets in near 1e-6.
    acceptable
        The error that still counts as an answer where the iteration breaks down or runs out.
    iterations
        The most to make.
    softness
        Regularises the tangent, which is singular in p where a cone is a cylinder. It does not alter the answer.
    step_share
        Of the longest step that stays in all the cones.
    least_centring
        The least share of the gap that a step aims to leave.
    near
        The relative gap above which rho may fall but not rise; otherwise it can run away.
    fall, rise
        The bounds on the ratio of one rho to the last.
    first_rho
        Where the search for rho starts. It goes down more surely than up.
    patience
        The iterations after which a search is given up, if it has come nowhere near the optimum.
    widest, largest
        A rho above the first counts as infinite, and so does a factor or a ``1 / rho`` above the second.
    """

    tolerance: float = 1e-5
    acceptable: float = 2e-3
    iterations: int = 80
    softness: float = 1e-4
    step_share: float = 0.95
    least_centring: float = 0.02
    near: float = 0.5
    fall: float = 0.6
    rise: float = 1.5
    first_rho: float = 1.0
    patience: int = 40
    widest: float = 100.0
    largest: float = 1e4


class Samples(NamedTuple):
    """Data (n, 3, points), loads and directions (n, unknowns), and the (n, 2) first z0 and sum of y0."""

    cones: Floats
    loads: Floats
    directions: Floats
    starts: Floats


class Answers(NamedTuple):
    """(n, 3) optimum, relative error and scale of the multipliers; iterations; states (n, 7, points); and u."""

    values: Floats
    iterations: Ints
    states: Floats
    u: Floats


class Room(NamedTuple):
    """The working arrays of one thread, in lanes."""

    rows: Floats
    vectors: Floats
    totals: Floats
    factor: Floats


@kernel
def run(
    plan: cholesky.Plan,
    form: Form,
    operator: Operator,
    settings: Settings,
    samples: Samples,
    answers: Answers,
    room: Room,
    scratch: cholesky.Scratch,
) -> None:
    """Solve every sample. Without directions rho is minimised, and with them their factor is maximised."""
    widening, count, size = (
        0.0 if len(samples.directions) else 1.0,
        len(samples.loads),
        len(plan.unknowns),
    )
    rows, totals, vectors = entries(room.rows), entries(room.totals), room.vectors
    u, residual, du = entries(vectors[U]), entries(vectors[RESIDUAL]), entries(vectors[STEP])
    border, normal = entries(vectors[BORDER]), entries(vectors[NORMAL])
    held, tangents = plan.assembly.constrained, entries(scratch.values)
    owners, waiting = np.empty(LANES, np.int64), 0
    while True:
        for lane in range(LANES):
            if waiting < LANES or (
                owners[lane] < 0 and waiting < count
            ):  # spare lanes repeat the last sample
                _start(plan, operator, samples, min(waiting, count - 1), room, lane)
                room.totals[at.RHO, lane] = settings.first_rho if widening else 1.0
                owners[lane], waiting = waiting if waiting < count else -1, waiting + 1
        _open(size, vectors, totals)
        at.linearise(
            operator,
            rows,
            totals,
            (u, residual, du, border, normal),
            tangents,
            widening,
            settings.softness,
        )
        _close(held, vectors, totals, widening)
        busy = False
        for lane in range(LANES):
            if owners[lane] >= 0 and _judge(
                settings, room.totals, lane, widening, answers, owners[lane]
            ):
                _finish(plan, settings, room, lane, answers, owners[lane])
                owners[lane] = -1
            busy |= owners[lane] >= 0
        if not busy:
            if waiting >= count:
                return
            continue

        cholesky.factorise(plan, form, room.factor, scratch, (border, du))
        totals[BORDER_DOT] = totals[at.BORDER_SUM] + _dot(size, normal, border)
        for corrected in range(2):
            if corrected:
                for index in range(size):
                    du[index] = residual[index]
                at.correct(operator, rows, totals, du)
                _hold(held, du)
                cholesky.substitute(plan, room.factor, du)
            _add_border(size, vectors, totals, widening)
            _hold(held, du)
            at.complete(operator, rows, totals, du, widening, corrected == 1)
            for lane in range(LANES):
                _choose(settings, room.totals, lane, widening, corrected)
        for lane in range(LANES):
            if owners[lane] >= 0 and not room.totals[at.LENGTH, lane] > 1e-8:
                _finish(plan, settings, room, lane, answers, owners[lane])
                owners[lane] = -1
        at.advance(len(operator.weights), rows, totals[at.LENGTH])
        for index in range(size):
            u[index] += totals[at.LENGTH] * du[index]


@step
def _start(
    plan: cholesky.Plan, operator: Operator, samples: Samples, sample: int, room: Room, lane: int
) -> None:
    radius, multipliers = samples.starts[sample, 0], samples.starts[sample, 1]
    for point in range(len(operator.weights)):
        first = point * at.ROW
        for index in range(at.P):
            room.rows[first + index, lane] = samples.cones[sample, index, point]
        for index in range(at.P, at.DP):
            room.rows[first + index, lane] = 0.0
        room.rows[first + at.P, lane] = room.rows[first + at.Z0, lane] = radius
        room.rows[first + at.Y0, lane] = multipliers * operator.weights[point]
    for index, unknown in enumerate(plan.unknowns):
        free = not plan.assembly.constrained[index]
        room.vectors[U, index, lane] = 0.0
        room.vectors[LOAD, index, lane] = samples.loads[sample, unknown] if free else 0.0
        directed = free and len(samples.directions) > 0
        room.vectors[DIRECTION, index, lane] = (
            samples.directions[sample, unknown] if directed else 0.0
        )
    room.totals[FACTOR, lane] = room.totals[at.NEAR, lane] = 0.0


@step
def _open(size: int, vectors: Floats, totals: Any) -> None:
    """Set the vectors to which the points add."""
    load, direction, residual = (
        entries(vectors[LOAD]),
        entries(vectors[DIRECTION]),
        entries(vectors[RESIDUAL]),
    )
    du, border, normal = entries(vectors[STEP]), entries(vectors[BORDER]), entries(vectors[NORMAL])
    for index in range(size):
        residual[index] = load[index] + totals[FACTOR] * direction[index]
        border[index] = normal[index] = direction[index]
        du[index] = filled(du, 0.0)


@step
def _close(held: Any, vectors: Floats, totals: Any, widening: float) -> None:
    """Finish the right-hand sides, and measure the residual."""
    u, load, residual = entries(vectors[U]), entries(vectors[LOAD]), entries(vectors[RESIDUAL])
    du, border, direction = (
        entries(vectors[STEP]),
        entries(vectors[BORDER]),
        entries(vectors[DIRECTION]),
    )
    imbalance = forces = work = zero = filled(u, 0.0)
    for index in range(len(held)):
        if held[index]:
            residual[index] = border[index] = du[index] = zero
        du[index] += residual[index]
        imbalance, work = imbalance + absolute(residual[index]), work + u[index] * residual[index]
        forces += absolute(load[index]) + absolute(totals[FACTOR] * direction[index])
    totals[IMBALANCE], totals[FORCES], totals[WORK] = imbalance, forces, work


@step
def _dot(size: int, first: Any, second: Any) -> Any:
    total = filled(first, 0.0)
    for index in range(size):
        total += first[index] * second[index]
    return total


@step
def _hold(held: Any, vector: Any) -> None:
    for index in range(len(held)):
        if held[index]:
            vector[index] = filled(vector, 0.0)


@step
def _add_border(size: int, vectors: Floats, totals: Any, widening: float) -> None:
    """Add so much of the border to the step that ``sum b y0`` stays as it is, or ``direction . u`` becomes 1."""
    du, border, normal = entries(vectors[STEP]), entries(vectors[BORDER]), entries(vectors[NORMAL])
    missing = totals[at.STEP_SUM] if widening else _dot(size, normal, entries(vectors[U])) - 1.0
    totals[at.CHANGE] = change = (0.0 - missing - _dot(size, normal, du)) / totals[BORDER_DOT]
    for index in range(size):
        du[index] += change * border[index]


@step
def _choose(settings: Settings, totals: Floats, lane: int, widening: float, corrected: int) -> None:
    """After the predictor, choose the centring; after the corrector, the length of the step."""
    reach = totals[at.REACH, lane]
    if not corrected:
        length = 1.0 / max(reach, 1.0)
        totals[at.TARGET, lane] = (
            max((1.0 - length) ** 2, settings.least_centring) * totals[at.GAP, lane]
        )
        totals[at.SECOND_ORDER, lane] = min(1.0, 2.0 * length)
        return
    totals[at.LENGTH, lane] = length = (
        1.0 if reach < settings.step_share else settings.step_share / reach
    )
    if not length > 0:
        return
    change, rho = length * totals[at.CHANGE, lane], totals[at.RHO, lane]
    if widening:
        highest = settings.rise if totals[at.NEAR, lane] else 1.0
        totals[at.RHO, lane] = min(max(rho + change, settings.fall * rho), highest * rho)
    else:
        totals[FACTOR, lane] += change


@step
def _judge(
    settings: Settings, totals: Floats, lane: int, widening: float, answers: Answers, sample: int
) -> bool:
    """Note a sample's optimum and its error, and say whether to stop."""
    rho, factor, gap, norm = (
        totals[at.RHO, lane],
        totals[FACTOR, lane],
        totals[at.GAP, lane],
        totals[at.NORM, lane],
    )
    scale = rho * norm if widening else abs(factor) + 0.01 * norm
    off_flow = totals[at.OFF_FLOW, lane] / totals[at.MULTIPLIERS, lane]
    imbalance = totals[IMBALANCE, lane] / (2.0 * totals[FORCES, lane] + 1e-300)
    error = (gap + totals[at.OFF_CONE, lane] + abs(totals[WORK, lane])) / scale
    if not error < np.inf:
        return True
    totals[at.NEAR, lane] = 1.0 if gap < settings.near * scale else 0.0
    found = answers.values[sample]
    error = max(error, 0.1 * imbalance, 0.1 * off_flow)
    found[2] = 1.0 / (rho * scale) if widening else 1.0
    if (
        found[1] < settings.acceptable and error > found[1]
    ):  # rounding may have set in, so the best value is kept
        answers.iterations[sample] += 1
        return error > _RELAPSE * found[1] or answers.iterations[sample] >= settings.iterations
    found[0] = (1.0 + _OPTIMUM_AT * gap / scale) / rho if widening else factor + _OPTIMUM_AT * gap
    found[1] = error
    if rho > settings.widest or (rho < 1.0 / settings.largest and imbalance < settings.acceptable):
        found[0], found[1] = 0.0 if rho > 1.0 else np.inf, 0.0
        found[2] = (
            found[2] if rho > 1.0 else 0.0
        )  # the multipliers still show where no rho is enough
    elif abs(factor) > settings.largest:
        found[0], found[1], found[2] = factor * np.inf, 0.0, 0.0
    answers.iterations[sample] += 1
    if widening and not totals[at.NEAR, lane] and answers.iterations[sample] >= settings.patience:
        return True
    return found[1] < settings.tolerance or answers.iterations[sample] >= settings.iterations


@step
def _finish(
    plan: cholesky.Plan, settings: Settings, room: Room, lane: int, answers: Answers, sample: int
) -> None:
    if not answers.values[sample, 1] < max(settings.acceptable, settings.tolerance):
        answers.values[sample, 0] = np.nan
    for point in range(answers.states.shape[2]):
        for index in range(at.DP - at.P):
            answers.states[sample, index, point] = room.rows[point * at.ROW + at.P + index, lane]
    for index, unknown in enumerate(plan.unknowns):
        answers.u[sample, unknown] = room.vectors[U, index, lane]
