"""The search for the slip surface: the weakest at the means, or the one with the least reliability index.

Admissibility depends on the random friction angles, so it constrains the failure point as well as the surface. Every
search here is therefore one constrained minimisation, over the angles, over ``u``, or over both.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize

from sfem.arrays import Floats
from sfem.errors import AnalysisError
from sfem.models.footing.bearing import Bearing, Soil, Surfaces
from sfem.models.footing.mechanism import Mechanism
from sfem.parallel import count_runs

_STEP = 1e-6
_CLEARANCE = 1e-4  # in radians, between a surface and the edge of admissibility
_ANGLE_UNIT = 0.15  # the searches are quickest where a step of one in any unknown matters about equally
_MARGIN_UNIT = 0.03
_NUGGET = 1e-9
_ITERATIONS = 400
_ROUNDS = 12

Outputs = Callable[[Floats], Floats]
"""From a point, followed by one small step along each axis, to rows of a margin and then the clearances."""


class FailurePoint(NamedTuple):
    """The most probable point of failure on one surface, its signed index, and the unit normal into failure."""

    u: Floats
    beta: float
    alpha: Floats


def weakest_surface(soil: Soil, start: Mechanism) -> Mechanism:
    """The admissible mechanism with the least capacity at the physical means."""
    unit = abs(start.capacity(soil.ground(start, soil.means(start)))) / 100

    def outputs(x: Floats) -> Floats:
        mechanisms = _at(start, x)
        ground = soil.ground(mechanisms, soil.means(mechanisms))
        level = np.arcsinh(np.minimum(mechanisms.capacity(ground) / unit, 1e20))
        return np.column_stack([level, mechanisms.clearances(ground.friction) - _CLEARANCE])

    return _at(start, _minimise(outputs, start.angles / _ANGLE_UNIT))


def critical_surface(bearing: Bearing, start: Mechanism) -> Mechanism:
    """The admissible mechanism with the least signed reliability index."""
    u = np.zeros(len(bearing.soil.fields) * start.angles.size + bearing.soil.variables.dimension)
    start = _weakest_at(bearing, start, u)
    x = np.concatenate([start.angles / _ANGLE_UNIT, u])
    if _outputs(bearing, start, x[None])[0, 0] > 0:
        return _at(start, _minimise(partial(_outputs, bearing, start), x, len(u)))
    # The origin fails, and the surface whose safe side is farthest is wanted: a saddle point, so take turns.
    point = failure_point(Surfaces(bearing, [start]), 0)
    for _ in range(_ROUNDS):
        trial = _weakest_at(bearing, start, point.u)
        moved = failure_point(Surfaces(bearing, [trial]), 0)
        if moved.beta > point.beta - 1e-4:
            break
        start, point = trial, moved
    return start


def failure_point(surfaces: Surfaces, component: int) -> FailurePoint:
    """The Hasofer-Lind point of one fixed surface, among those at which the mechanism is admissible."""
    mechanism = surfaces.mechanisms[component]

    def outputs(u: Floats) -> Floats:
        margins, ground = surfaces.bearing.margins(mechanism, surfaces.values(u, component))
        return np.column_stack([margins, mechanism.clearances(ground.friction) - _CLEARANCE / 10])

    origin = np.zeros(surfaces.dimension)
    values, slopes = _linearised(outputs, origin)
    if not slopes[0].any():
        raise AnalysisError("the random quantities have no effect on the footing")
    u = _minimise(outputs, origin, len(origin))
    beta = float(np.copysign(np.linalg.norm(u), values[0]))
    return FailurePoint(u, beta, u / beta if abs(beta) > 1e-3 else -slopes[0] / np.linalg.norm(slopes[0]))


def _weakest_at(bearing: Bearing, start: Mechanism, u: Floats) -> Mechanism:
    def outputs(x: Floats) -> Floats:
        return _outputs(bearing, start, np.hstack([x, np.tile(u, (len(x), 1))]))

    return _at(start, _minimise(outputs, start.angles / _ANGLE_UNIT))


def _at(start: Mechanism, x: Floats) -> Mechanism:
    return replace(start, angles=x[..., : start.angles.size] * _ANGLE_UNIT)


def _outputs(bearing: Bearing, start: Mechanism, x: Floats) -> Floats:
    """`Outputs` for points that hold the angles and then ``u``."""
    mechanisms, u, soil = _at(start, x), x[:, start.angles.size :], bearing.soil
    normals = _normals(soil, mechanisms, u) if u.any() else list(soil.mixed(u).swapaxes(0, 1))
    margins, ground = bearing.margins(mechanisms, soil.values(mechanisms, normals, u))
    return np.column_stack([margins, mechanisms.clearances(ground.friction) - _CLEARANCE])


def _normals(soil: Soil, mechanisms: Mechanism, u: Floats) -> list[Floats]:
    """Each field's normal averages. The root of their covariance follows the steps in the angles to first order."""
    mixed, lines = soil.mixed(u), mechanisms.lines
    moved = slice(1, lines.shape[1] + 1)
    roots, normals = {}, []
    for i, averages in enumerate(soil.fields.values()):
        shared = averages.field.kernel if averages.field.correlation_of == "gaussian" else averages
        if shared not in roots:
            covariance, changes = averages.covariance_and_changes(lines[0], lines[moved] - lines[0])
            values, vectors = np.linalg.eigh(covariance)
            sizes = np.sqrt(np.maximum(values, 0) + _NUGGET)
            roots[shared] = vectors, sizes, vectors.T @ changes @ vectors / np.add.outer(sizes, sizes)
        vectors, sizes, root_changes = roots[shared]
        turned = mixed[:, i] @ vectors
        z = turned * sizes
        z[moved] += root_changes @ turned[0]
        normals.append(z @ vectors.T)
    return normals


def _linearised(outputs: Outputs, x: Floats) -> tuple[Floats, Floats]:
    count_runs(len(x) + 1)
    with np.errstate(all="ignore"):
        values = outputs(x + _STEP * np.eye(len(x) + 1, len(x), -1))
        values[:, 0] /= _MARGIN_UNIT
        return values[0], np.ascontiguousarray((values[1:] - values[0]).T) / _STEP  # SLSQP ignores strides


def _minimise(outputs: Outputs, x: Floats, normals: int = 0) -> Floats:
    """The admissible point with the least margin; or, with none, at which the last `normals` unknowns are smallest."""
    at = lru_cache(maxsize=2)(lambda point: _linearised(outputs, np.frombuffer(point)))

    def rows(which: int | slice) -> dict[str, Any]:
        return {"fun": lambda x: at(x.tobytes())[0][which], "jac": lambda x: at(x.tobytes())[1][which]}

    objective, constraints = rows(0), [{"type": "ineq", **rows(slice(1, None))}]
    if normals:
        is_normal = np.arange(len(x)) >= len(x) - normals
        constraints.append({"type": "eq", **objective})
        objective = {"fun": lambda x: x @ (x * is_normal) / 2, "jac": lambda x: x * is_normal}
    feasible: list[tuple[float, Floats]] = []

    def has_settled(count: int) -> bool:
        levels = [level for level, _ in feasible[-count:]]
        return len(levels) == count and np.ptp(levels) < (1e-4 * max(levels[-1], 1) if normals else 1e-6)

    def record(x: Floats) -> None:
        margin, *clearances = at(x.tobytes())[0]
        if min(clearances) > -_CLEARANCE / 10 and abs(margin) < (0.01 if normals else np.inf):
            feasible.append((objective["fun"](x), x.copy()))
        if has_settled(8):  # quadrature error keeps SLSQP's own test from passing where the correlation is short
            raise StopIteration

    options = {"maxiter": _ITERATIONS, "ftol": 1e-5 if normals else 1e-7}
    with suppress(StopIteration):
        end = minimize(x0=x, **objective, constraints=constraints, method="SLSQP", callback=record, options=options)
        record(end.x)
        if end.success and feasible:
            return feasible[-1][1]
    if not has_settled(2):
        found = "point of failure; the footing may be unable to fail" if normals else "mechanism"
        raise AnalysisError(f"the search did not settle on an admissible {found}")
    return feasible[-1][1]
