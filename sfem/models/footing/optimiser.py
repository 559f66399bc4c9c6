"""Constrained minimisation over a mechanism's angles and the standard normals.

The method is SLSQP. Its derivatives are forward differences, evaluated as one batch.
"""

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
"""A function from a batch of points to rows of a margin followed by the constraints.

The batch is one point, and then a small step from it along each axis. A point is admissible where
no constraint is negative. `AnalysisError` or `InputError` means that the point has no outputs.
"""

_STEP = 1e-6
_MARGIN_UNIT = 0.03
"""The unit of the margin. SLSQP is quickest if a unit step in any unknown matters about equally."""
_SLACK = 2e-4
"""How far a constraint may be violated. SLSQP does no better where a block shrinks to nothing."""
_ITERATIONS = 400
_PATIENCE = 12
"""The search stops once so many admissible iterates have nearly the same objective."""
_OUT_OF_BOUNDS = 1e4
"""The margin that stands in at a point with no outputs."""


def least_margin(outputs: Outputs, start: Floats) -> tuple[Floats, float]:
    """Return the admissible point with the least margin, and that margin.

    `outputs` maps a batch of points to rows of the margin and then the constraints.
    """
    run = _Minimisation(outputs, start, 0)
    x = run.solve(run.rows(0), [], tolerance=1e-7)
    return x, float(run.at(x)[0][0] * _MARGIN_UNIT)


def nearest_failure(outputs: Outputs, start: Floats, normals: int) -> Floats:
    """Return the design point: the admissible point with a margin of zero and the least |u|.

    u is the last `normals` unknowns. `outputs` maps a batch of points to rows of the margin and
    then the constraints.
    """
    run = _Minimisation(outputs, start, normals)
    is_normal = np.arange(len(start)) >= len(start) - normals
    distance = {"fun": lambda x: x @ (x * is_normal) / 2, "jac": lambda x: x * is_normal}
    return run.solve(distance, [{"type": "eq", **run.rows(0)}], tolerance=1e-6)


class _Minimisation:
    """One run of SLSQP, which keeps the admissible iterates that it passes."""

    def __init__(self, outputs: Outputs, start: Floats, normals: int) -> None:
        self._outputs = outputs
        self._start = start
        self._normals = normals
        self._cached = lru_cache(maxsize=2)(self._linearised)
        self._output_count = 0
        self._admissible: list[tuple[float, Floats]] = []

    def at(self, x: Floats) -> tuple[Floats, Floats]:
        """Return margin / `_MARGIN_UNIT` and then the constraints at x, and their Jacobian."""
        return self._cached(x.tobytes())

    def rows(self, which: int | slice) -> dict[str, Any]:
        """Return the outputs `which` as SLSQP's ``fun`` and ``jac``. Output 0 is the margin."""
        return {"fun": lambda x: self.at(x)[0][which], "jac": lambda x: self.at(x)[1][which]}

    def solve(
        self, objective: dict[str, Any], equalities: list[dict[str, Any]], *, tolerance: float
    ) -> Floats:
        """Minimise the objective subject to the constraints, and return the best iterate.

        Raises `AnalysisError` if the search does not converge on an admissible point. Only
        admissible iterates count. With `equalities`, a run that SLSQP reports as successful gives
        the last of them instead.
        """

        def record(x: Floats) -> None:
            """Keep an iterate if it is admissible. Stop if the search has converged or diverged."""
            margin, *clearances = self.at(x)[0]
            if min(clearances) > -_SLACK and abs(margin) < (0.01 if equalities else _OUT_OF_BOUNDS):
                self._admissible.append((float(objective["fun"](x)), x.copy()))
            # Quadrature error and the edges of strata can keep SLSQP's own test from ever passing.
            if (
                self._has_converged(_PATIENCE)
                or np.linalg.norm(x[len(x) - self._normals :]) > 2 * FARTHEST
            ):
                raise StopIteration

        constraints = [{"type": "ineq", **self.rows(slice(1, None))}, *equalities]
        options = {"maxiter": _ITERATIONS, "ftol": tolerance}
        succeeded = False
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
        if not self._admissible or not (succeeded or self._has_converged(2, 1e-3)):
            raise AnalysisError("the search did not settle on an admissible mechanism")
        if succeeded and equalities:
            return self._admissible[-1][1]
        return min(self._admissible, key=lambda iterate: iterate[0])[1]

    def _has_converged(self, count: int, within: float = 2e-5) -> bool:
        """True if the objectives of the last `count` admissible iterates span less than `within`.

        In a search for a design point, that tolerance is multiplied by the last objective if this
        exceeds 1. The result is False while there are fewer iterates.
        """
        levels = [level for level, _ in self._admissible[-count:]]
        return len(levels) == count and bool(
            np.ptp(levels) < within * (max(levels[-1], 1) if self._normals else 1)
        )

    def _linearised(self, point: bytes) -> tuple[Floats, Floats]:
        """Return the margin and constraints, and their Jacobian by forward differences.

        The point is given as its bytes, so that it can be cached. The margin is divided by
        `_MARGIN_UNIT`. If any output is missing or not finite, the result is a huge margin,
        constraints of -1 and a zero Jacobian.
        """
        x = np.frombuffer(point)
        require_runs(len(x) + 1)
        count_runs(len(x) + 1)
        with np.errstate(all="ignore"):
            try:
                values = self._outputs(x + _STEP * np.eye(len(x) + 1, len(x), -1))
            except (AnalysisError, InputError):
                if not self._output_count:
                    raise
                # A trial step went too far. The poor outputs below make SLSQP shorten it.
                values = np.full((len(x) + 1, self._output_count), np.nan)
            self._output_count = values.shape[1]
            values[:, 0] /= _MARGIN_UNIT
            if not np.isfinite(values).all():
                values[:, 0] = _OUT_OF_BOUNDS
                values[:, 1:] = -1.0
        # The Jacobian must be contiguous, since SLSQP ignores strides.
        differences = np.ascontiguousarray((values[1:] - values[0]).T)
        return values[0], differences / _STEP
