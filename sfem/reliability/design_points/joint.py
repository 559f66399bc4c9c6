"""FORM for a general system: a joint design point for each cut set, and the probability of the planes there.

A cut set's design point is the nearest point at which all its members fail. Each is linearised there (Hohenbichler et
al., 1987), so the cut set becomes a polyhedron, and the system a union of polyhedra.
"""

import heapq
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from sfem.basics.arrays import Floats, Ints
from sfem.reliability.design_points.finder import Survey, find_design_points
from sfem.reliability.design_points.search import FARTHEST, nearest_beyond, tangent_planes
from sfem.reliability.general_system import Member, System
from sfem.reliability.results import DesignPoint
from sfem.reliability.systems import Polyhedron
from sfem.runtime.parallel import stage

_ITERATIONS = 60
_MOST_COMBINATIONS, _MOST_LISTED = 24, 4096  # of the members' own design points, for one cut set
_TOLERANCE = 1e-3


@dataclass(frozen=True, eq=False)
class JointSurvey:
    """The cut sets' design points and polyhedra, and doubts; `reason` says why there is no probability."""

    points: tuple[DesignPoint, ...] = ()
    polyhedra: tuple[Polyhedron, ...] = ()
    warnings: tuple[str, ...] = ()
    reason: str = ""


def find_joint_points(system: System, seed: int) -> JointSurvey:
    """Find each limit state's own design points, and go from every likely combination of them to a joint one."""
    names = dict.fromkeys(name for each in system.cut_sets for name in each)
    surveys = {name: find_design_points(Member(system.model, name), seed=seed) for name in names}
    if failed := [name for name, survey in surveys.items() if survey.reason]:
        return JointSurvey(reason=f"for '{failed[0]}', {surveys[failed[0]].reason}")
    warnings = [
        f"For '{name}': {warning}"
        for name, survey in surveys.items()
        for warning in survey.warnings
    ]
    step = max(survey.differences.step for survey in surveys.values())
    tolerance = max(
        _TOLERANCE, *(survey.differences.tolerance(system.dimension) for survey in surveys.values())
    )
    points, polyhedra = [], []
    with stage("joint design points"):
        for number, members in enumerate(system.cut_sets):
            if math.prod(len(surveys[name].points) for name in members) > _MOST_COMBINATIONS:
                warnings.append(
                    f"Only the likeliest ways for '{system.component_name(number)}' to fail were searched."
                )
            for own in _combinations([surveys[name] for name in members]):
                firsts = [system.limit_states[name].start for name in members]
                components = np.add(firsts, [point.component or 0 for point in own])
                if found := _joint_point(system, components, _planes(own), step, tolerance):
                    points.append(_design_point(system, number, *found))
                    polyhedra.append(found[1])
                else:
                    warnings.append(
                        f"No joint design point was found for '{system.component_name(number)}'; the probability "
                        'leaves that out. Use method = "auto".'
                    )
    if not points:
        return JointSurvey(
            reason="no design point: the search found none at which a whole cut set fails"
        )
    return JointSurvey(tuple(points), tuple(polyhedra), tuple(dict.fromkeys(warnings)))


def _planes(points: Sequence[DesignPoint]) -> Polyhedron:
    return Polyhedron(
        np.array([point.beta for point in points]), np.array([point.alpha for point in points])
    )


def _combinations(surveys: Sequence[Survey]) -> Iterator[tuple[DesignPoint, ...]]:
    """A design point of each member, for the combinations whose planes meet nearest to the origin.

    Planes that never meet are left out, unless all are so: the limit states themselves may bend towards each other.
    """

    def distance(own: tuple[DesignPoint, ...]) -> float:
        u = nearest_beyond(*_planes(own))
        return np.inf if u is None else float(np.linalg.norm(u))

    every = itertools.islice(
        itertools.product(*(survey.points for survey in surveys)), _MOST_LISTED
    )
    best = heapq.nsmallest(_MOST_COMBINATIONS, every, key=distance)
    return iter([own for own in best if distance(own) < FARTHEST] or best[:1])


def _joint_point(
    system: System, components: Ints, planes: Polyhedron, step: float, tolerance: float
) -> tuple[Floats, Polyhedron] | None:
    """Go to the nearest point beyond all the planes, and linearise there, until it rests; damped if it swings."""
    u = nearest_beyond(*planes)
    if u is None or len(components) == 1:
        return None if u is None else (u, planes)
    if not u.any():  # the origin fails, and each plane is best taken at its own design point
        return u, planes
    part, last = 1.0, np.inf
    for _ in range(_ITERATIONS):
        points = np.tile(u, (len(components), 1))
        planes = Polyhedron(*tangent_planes(system.model, points, components, step))
        if not np.isfinite(planes.betas).all() or (target := nearest_beyond(*planes)) is None:
            return None
        if (moved := float(np.linalg.norm(target - u))) < tolerance:
            return target, planes
        part, last = part / 2 if moved > 0.9 * last else min(1.2 * part, 1.0), moved
        u = u + min(part, 2 / moved) * (target - u)
    return None


def _design_point(system: System, number: int, u: Floats, planes: Polyhedron) -> DesignPoint:
    """Its `beta` is the index of the polyhedron's probability, and ``details["distance"]`` is that of the point."""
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
