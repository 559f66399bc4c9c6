"""Constrained minimisation over a mechanism's angles and the standard normals, by SLSQP with batched differences."""

from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.optimize import minimize

from sfem.basics.arrays import Floats
from sfem.basics.errors import AnalysisError, InputError
from sfem.reliability.budget import require_runs
from sfem.reliability.design_points.search import FARTHEST
from sfem.runtime.parallel import count_runs

Outputs = Callable[[Floats], Floats]
"""From a point, followed by one small step along each axis, to rows of a margin and then the clearances.

The point is admissible where no clearance is negative. `AnalysisError` or `InputError` says that it has no outputs.
"""

_STEP = 1e-6
_MARGIN_UNIT = (
    0.03  # the searches are quickest where a step of one in any unknown matters about equally
)
_SLACK = 2e-4  # below zero, of a clearance; SLSQP does no better where a block shrinks to nothing
_ITERATIONS, _PATIENCE = 400, 12
_OUT_OF_BOUNDS = 1e4


def least_margin(outputs: Outputs, start: Floats) -> tuple[Floats, float]:
    """The admissible point with the least margin, and that margin."""
    run = _Run(outputs, start, 0)
    x = run.solve(run.rows(0), [], tolerance=1e-7)
    return x, float(run.at(x)[0][0] * _MARGIN_UNIT)


def nearest_failure(outputs: Outputs, start: Floats, normals: int) -> Floats:
    """The admissible point with no margin at which the last `normals` unknowns are nearest to zero."""
    run, is_normal = _Run(outputs, start, normals), np.arange(len(start)) >= len(start) - normals
    distance = {"fun": lambda x: x @ (x * is_normal) / 2, "jac": lambda x: x * is_normal}
    return run.solve(distance, [{"type": "eq", **run.rows(0)}], tolerance=1e-6)


class _Run:
    """One minimisation, which keeps the best admissible point that it passes."""

    def __init__(self, outputs: Outputs, start: Floats, normals: int) -> None:
        self._outputs, self._start, self._normals = outputs, start, normals
        self._cached = lru_cache(maxsize=2)(self._linearised)
        self._width = 0
        self._passed: list[tuple[float, Floats]] = []

    def at(self, x: Floats) -> tuple[Floats, Floats]:
        """The outputs and their derivatives."""
        return self._cached(x.tobytes())

    def rows(self, which: int | slice) -> dict[str, Any]:
        return {"fun": lambda x: self.at(x)[0][which], "jac": lambda x: self.at(x)[1][which]}

    def solve(
        self, objective: dict[str, Any], equalities: list[dict[str, Any]], *, tolerance: float
    ) -> Floats:
        def record(x: Floats) -> None:
            margin, *clearances = self.at(x)[0]
            if min(clearances) > -_SLACK and abs(margin) < (0.01 if equalities else _OUT_OF_BOUNDS):
                self._passed.append((float(objective["fun"](x)), x.copy()))
            # Quadrature error and the edges of strata can keep SLSQP's own test from ever passing.
            if (
                self._has_settled(_PATIENCE)
                or np.linalg.norm(x[len(x) - self._normals :]) > 2 * FARTHEST
            ):
                raise StopIteration

        constraints = [{"type": "ineq", **self.rows(slice(1, None))}, *equalities]
        options, succeeded = {"maxiter": _ITERATIONS, "ftol": tolerance}, False
        with suppress(StopIteration):
            record(self._start)
            end = minimize(
                x0=self._start,
                **objective,
                constraints=constraints,
                method="SLSQP",
                callback=record,
                options=options,
            )
            succeeded = end.success
            record(end.x)
        if not self._passed or not (succeeded or self._has_settled(2, 1e-3)):
            raise AnalysisError("the search did not settle on an admissible mechanism")
        return (
            self._passed[-1][1]
            if succeeded and equalities
            else min(self._passed, key=lambda each: each[0])[1]
        )

    def _has_settled(self, count: int, within: float = 2e-5) -> bool:
        levels = [level for level, _ in self._passed[-count:]]
        return len(levels) == count and bool(
            np.ptp(levels) < within * (max(levels[-1], 1) if self._normals else 1)
        )

    def _linearised(self, point: bytes) -> tuple[Floats, Floats]:
        x = np.frombuffer(point)
        require_runs(len(x) + 1)
        count_runs(len(x) + 1)
        with np.errstate(all="ignore"):
            try:
                values = self._outputs(x + _STEP * np.eye(len(x) + 1, len(x), -1))
            except (AnalysisError, InputError):
                if not self._width:
                    raise
                values = np.full(
                    (len(x) + 1, self._width), np.nan
                )  # a wild trial step, which is to be shortened
            self._width = values.shape[1]
            values[:, 0] /= _MARGIN_UNIT
            if not np.isfinite(values).all():
                values[:, 0], values[:, 1:] = _OUT_OF_BOUNDS, -1.0
        return values[0], np.ascontiguousarray(
            (values[1:] - values[0]).T
        ) / _STEP  # SLSQP ignores strides
