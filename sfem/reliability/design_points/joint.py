"""FORM for a general system, from a joint design point of each cut set.

A cut set's design point is the nearest point at which all its members fail. Each is linearised
there (Hohenbichler et al., 1987), so the cut set becomes a polyhedron, and the system a union of
polyhedra.
"""

import heapq
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from sfem.basics.arrays import Floats, Ints
from sfem.basics.diagnostics import Diagnostic, Message
from sfem.reliability.design_points.finder import Survey, find_design_points
from sfem.reliability.design_points.search import FARTHEST, nearest_beyond, tangent_planes
from sfem.reliability.general_system import Member, System
from sfem.reliability.results import DesignPoint
from sfem.reliability.systems import Polyhedron
from sfem.runtime.parallel import stage

_ITERATIONS = 60
_MOST_COMBINATIONS = 24  # of the members' design points that are searched, for one cut set
_MOST_LISTED = 4096  # combinations from which those are chosen
_TOLERANCE = 1e-3

COMBINATIONS_LEFT_OUT = Message(
    "form.combinations_left_out", "Only the likeliest ways for '{cut_set}' to fail were searched."
)
NO_JOINT_POINT = Message(
    "form.no_joint_point",
    "No joint design point was found for '{cut_set}'; the probability leaves that out.",
    'Use method = "auto".',
)


@dataclass(frozen=True, eq=False)
class JointSurvey:
    """The design points and polyhedra of the cut sets; the other fields are those of `Survey`."""

    points: tuple[DesignPoint, ...] = ()
    polyhedra: tuple[Polyhedron, ...] = ()
    warnings: tuple[str, ...] = ()
    reason: str = ""
    out_of_runs: bool = False


def find_joint_points(system: System, seed: int) -> JointSurvey:
    """Find each limit state's design points, and a joint one from each likely combination."""
    names = dict.fromkeys(itertools.chain.from_iterable(system.cut_sets))
    surveys = {name: find_design_points(Member(system.model, name), seed=seed) for name in names}
    warnings: list[str] = []
    for name, survey in surveys.items():
        if survey.reason:
            reason = f"for '{name}', {survey.reason}"
            return JointSurvey(reason=reason, out_of_runs=survey.out_of_runs)
        warnings += [_naming_member(name, warning) for warning in survey.warnings]

    step = max(survey.differences.step for survey in surveys.values())
    tolerance = max(
        _TOLERANCE, *(survey.differences.tolerance(system.dimension) for survey in surveys.values())
    )
    points = []
    polyhedra = []
    with stage("joint design points"):
        for number, members in enumerate(system.cut_sets):
            cut_set = system.component_name(number)
            firsts = [system.limit_states[name].start for name in members]
            if math.prod(len(surveys[name].points) for name in members) > _MOST_COMBINATIONS:
                warnings.append(COMBINATIONS_LEFT_OUT(cut_set=cut_set))
            for combination in _combinations([surveys[name] for name in members]):
                components = np.add(firsts, [point.component or 0 for point in combination])
                found = _joint_point(system, components, _planes(combination), step, tolerance)
                if found is None:
                    warnings.append(NO_JOINT_POINT(cut_set=cut_set))
                    continue
                u, polyhedron = found
                points.append(_design_point(system, number, u, polyhedron))
                polyhedra.append(polyhedron)
    if not points:
        return JointSurvey(
            reason="no design point: the search found none at which a whole cut set fails"
        )
    return JointSurvey(tuple(points), tuple(polyhedra), tuple(dict.fromkeys(warnings)))


def _naming_member(name: str, warning: str) -> str:
    """Put the name of a limit state in front of its warning, and keep the warning's code."""
    prefix = f"For '{name}': "
    return warning.prefixed(prefix) if isinstance(warning, Diagnostic) else prefix + warning


def _planes(points: Sequence[DesignPoint]) -> Polyhedron:
    """The polyhedron beyond the tangent planes of some design points."""
    return Polyhedron(
        np.array([point.beta for point in points]), np.array([point.alpha for point in points])
    )


def _combinations(surveys: Sequence[Survey]) -> Iterator[tuple[DesignPoint, ...]]:
    """Yield the combinations, of one design point per member, whose planes meet nearest the origin.

    Planes that never meet are left out, unless all are so: the limit states themselves may bend
    towards each other.

    At most 24 are yielded. If no planes meet, just one combination is.
    """

    def distance(combination: tuple[DesignPoint, ...]) -> float:
        u = nearest_beyond(*_planes(combination))
        return np.inf if u is None else float(np.linalg.norm(u))

    every = itertools.islice(
        itertools.product(*(survey.points for survey in surveys)), _MOST_LISTED
    )
    best = heapq.nsmallest(_MOST_COMBINATIONS, every, key=distance)
    return iter(
        [combination for combination in best if distance(combination) < FARTHEST] or best[:1]
    )


def _joint_point(
    system: System, components: Ints, planes: Polyhedron, step: float, tolerance: float
) -> tuple[Floats, Polyhedron] | None:
    """Find the joint design point of `components`, starting from their tangent `planes`.

    Returns the point u and the tangent planes there, or None if the search fails.

    Each iteration goes to the nearest point beyond all the planes, and linearises there. The step
    is damped if the iteration oscillates.
    """
    u = nearest_beyond(*planes)
    if u is None or len(components) == 1:
        return None if u is None else (u, planes)
    if not u.any():  # the origin fails, and each plane is best taken at its own design point
        return u, planes
    damping = 1.0
    last_move = np.inf
    for _ in range(_ITERATIONS):
        points = np.tile(u, (len(components), 1))
        planes = Polyhedron(*tangent_planes(system.model, points, components, step))
        if not np.isfinite(planes.betas).all():
            return None
        target = nearest_beyond(*planes)
        if target is None:
            return None
        move = float(np.linalg.norm(target - u))
        if move < tolerance:
            return target, planes
        damping = damping / 2 if move > 0.9 * last_move else min(1.2 * damping, 1.0)
        last_move = move
        u = u + min(damping, 2 / move) * (target - u)
    return None


def _design_point(system: System, number: int, u: Floats, planes: Polyhedron) -> DesignPoint:
    """Build the design point of cut set `number`, at `u`, from its members' tangent `planes`.

    Its `beta` is the index of the polyhedron's probability, and ``details["distance"]`` is the
    point's distance from the origin.
    """
    distance = float(np.linalg.norm(u))
    nearest = int(planes.betas.argmax())
    alpha = u / distance if distance else planes.alphas[nearest]
    u = u if distance else planes.betas[nearest] * alpha
    return DesignPoint(
        beta=planes.reliability_index(),
        u=u,
        alpha=alpha,
        name=system.component_name(number),
        component=number,
        values=system.describe(u),
        details={
            "distance": distance,
            "betas": dict(zip(system.cut_sets[number], planes.betas.tolist(), strict=True)),
        },
    )
