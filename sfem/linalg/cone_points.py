"""The work of the interior-point method at each cone, for several samples in lanes.

A point has the variable ``p``, the cone ``z = (z0, s1, s2)`` and its multiplier ``y``. Each function is one pass over
the points, which keeps what the next needs in the point's row. The scaling is that of Nesterov and Todd (1997),
and the corrector Mehrotra's (1992). The notation is that of `sfem.linalg.cone`.
"""

from typing import Any, NamedTuple

from sfem.basics.arrays import Floats, Ints
from sfem.linalg.cone_lanes import absolute, larger, sqrt
from sfem.linalg.lanes import after, entries, filled, inlined, step

# A point's row: its data, its state, the step in that state, the scaling, the residuals and the corrector's target.
INTERCEPT, SLOPE, SECOND_SLOPE = range(3)
P, Z0, S1, S2, Y0, Y1, Y2 = range(3, 10)
DP, DZ0, DS1, DS2, DY0, DY1, DY2 = range(10, 17)
W0, W1, W2, M, A, B, DELTA, J = range(17, 25)
E0, E1, E2, R, BY_RHO = range(25, 30)
V0, V1, V2 = range(30, 33)
ROW = 33

# What each sample keeps for all its points together.
RHO, CHANGE, LENGTH, NEAR, TARGET, SECOND_ORDER = range(6)
GAP, NORM, OFF_CONE, OFF_FLOW, MULTIPLIERS, BORDER_SUM, STEP_SUM, REACH = range(6, 14)
TOTALS = 14


class Operator(NamedTuple):
    """B, point by point: entries ``starts[q]:starts[q + 1]`` give a node's first unknown and its vector (gx, gy)."""

    starts: Ints
    unknowns: Ints
    vectors: Floats
    weights: Floats


@inlined
def _apply(operator: Operator, point: int, u: Any) -> tuple[Any, Any, Any]:
    """B u at one point."""
    starts, unknowns, vectors = (
        entries(operator.starts),
        entries(operator.unknowns),
        entries(operator.vectors),
    )
    xx = yy = xy = filled(u, 0.0)
    for entry in range(starts[point], starts[point + 1]):
        gx, gy, ux, uy = (
            vectors[2 * entry],
            vectors[2 * entry + 1],
            u[unknowns[entry]],
            u[unknowns[entry] + 1],
        )
        xx, yy, xy = xx + gx * ux, yy + gy * uy, xy + gy * ux + gx * uy
    return 0.0 - (xx + yy), xx - yy, xy


@inlined
def _subtract(operator: Operator, point: int, p: Any, s1: Any, s2: Any, vector: Any) -> None:
    """Take one point's B'(p, s1, s2) from a vector."""
    starts, unknowns, vectors = (
        entries(operator.starts),
        entries(operator.unknowns),
        entries(operator.vectors),
    )
    xx, yy = p - s1, p + s1
    for entry in range(starts[point], starts[point + 1]):
        gx, gy, at = vectors[2 * entry], vectors[2 * entry + 1], after(vector, unknowns[entry])
        at[0], at[1] = at[0] + gx * xx - gy * s2, at[1] + gy * yy - gx * s2


@inlined
def _newton(
    x: Any, e0: Any, e1: Any, e2: Any, r: Any, v0: Any, v1: Any, v2: Any
) -> tuple[Any, Any, Any, Any]:
    """The steps in p, s1, s2 and y0 that remove the residuals e (of the flow) and r (of z0), for the target v."""
    w0, w1, w2, m, a = x[W0], x[W1], x[W2], x[M], x[A]
    along = w1 * e1 + w2 * e2
    h = v0 - r + 2.0 * m * w0 * along
    dy0 = (x[DELTA] * h - a * e0) * x[J]
    dp = (a * h + m * (2.0 * w0 * w0 - 1.0) * e0) * x[J]
    across = 2.0 * (along - w0 * dy0)
    return dp, v1 + m * (e1 + across * w1), v2 + m * (e2 + across * w2), dy0


@inlined
def _opening(rho: Any, slope: Any, second_slope: Any) -> tuple[Any, Any]:
    """k, and d ln k / d ln rho."""
    t, d = rho * slope, rho * second_slope
    tt, dd = 1.0 + t * t, 1.0 + d * d
    root = sqrt(tt * dd)
    g = root - t * d
    rise = (t * t * dd + d * d * tt) / root - 2.0 * t * d
    inverse = 1.0 / (g * g + t * t)
    return rho * sqrt(inverse), g * (g - rise) * inverse


@step
def linearise(
    operator: Operator,
    rows: Any,
    totals: Any,
    vectors: tuple,
    tangents: Any,
    widening: float,
    softness: float,
) -> None:
    """Scale the cones, write their tangents, and add their parts to the right-hand sides.

    `vectors` are u, the residual of equilibrium, the predictor's and the border's right-hand sides, and the
    derivative of ``sum b dy0`` by u. `widening` is 1 where rho is an unknown, and otherwise 0.
    """
    u, residual, predictor, border, normal = vectors
    rho, zero = totals[RHO], filled(u, 0.0)
    per_rho = widening / rho
    gap = norm = off_cone = off_flow = multipliers = border_sum = step_sum = zero
    for point in range(len(operator.weights)):
        x = after(rows, point * ROW)
        p, z0, s1, s2, y0, y1, y2 = x[P], x[Z0], x[S1], x[S2], x[Y0], x[Y1], x[Y2]
        k, growth = _opening(rho, x[SLOPE], x[SECOND_SLOPE])
        a, b = (
            k * x[SLOPE],
            growth * per_rho * z0,
        )  # b is dr/drho, with z0 for r so that it stays positive
        size_z, size_y = sqrt(z0 * z0 - s1 * s1 - s2 * s2), sqrt(y0 * y0 - y1 * y1 - y2 * y2)
        product, sizes = z0 * y0 + s1 * y1 + s2 * y2, size_z * size_y
        per_sizes = 1.0 / sizes
        half = 1.0 / sqrt(2.0 * sizes * (sizes + product))
        on_z, on_y = size_y * half, size_z * half
        w0, w1, w2 = z0 * on_z + y0 * on_y, s1 * on_z - y1 * on_y, s2 * on_z - y2 * on_y
        m, delta = size_z * size_z * per_sizes, softness * size_y * size_y * per_sizes
        m00 = m * (2.0 * w0 * w0 - 1.0)
        j = 1.0 / (m00 * delta + a * a)
        x[W0], x[W1], x[W2], x[M], x[A], x[B], x[DELTA], x[J] = w0, w1, w2, m, a, b, delta, j
        mixed, across = 2.0 * a * m * w0 * j, 2.0 * m * (a * a - softness) * j
        _write_tangent(
            after(tangents, 6 * point), m00 * j, mixed * w1, mixed * w2, m + across * w1 * w1, across * w1 * w2,
            m + across * w2 * w2,
        )  # fmt: skip

        e0, e1, e2 = _apply(operator, point, u)
        e0, e1, e2, r = e0 + a * y0, e1 + y1, e2 + y2, k * x[INTERCEPT] + a * p - z0
        x[E0], x[E1], x[E2], x[R] = e0, e1, e2, r
        _subtract(operator, point, p, s1, s2, residual)
        dp, ds1, ds2, dy0 = _newton(x, e0, e1, e2, r, zero - z0, zero - s1, zero - s2)
        _subtract(operator, point, dp, ds1, ds2, predictor)
        if widening:
            step_sum += b * dy0
            x[BY_RHO] = by_rho = totals[NEAR] * growth * per_rho * a * y0
            dp, ds1, ds2, dy0 = _newton(x, by_rho, zero, zero, b, zero, zero, zero)
            _subtract(operator, point, dp, ds1, ds2, border)
            border_sum += b * dy0
            turn = -2.0 * softness * w0 * b * j
            _subtract(operator, point, a * b * j, turn * w1, turn * w2, normal)
        gap, off_cone, multipliers = gap + product, off_cone + absolute(r) * y0, multipliers + y0
        norm += y0 * (b if widening else z0)
        off_flow += absolute(e0) + absolute(e1) + absolute(e2)
    totals[GAP], totals[NORM], totals[OFF_CONE], totals[OFF_FLOW] = gap, norm, off_cone, off_flow
    totals[MULTIPLIERS], totals[BORDER_SUM], totals[STEP_SUM] = multipliers, border_sum, step_sum


@inlined
def _write_tangent(into: Any, pp: Any, p1: Any, p2: Any, d11: Any, d12: Any, d22: Any) -> None:
    """From the variables (p, s1, s2) to the upper triangle, row by row, in (xx, yy, xy)."""
    into[0], into[1], into[2] = pp - 2.0 * p1 + d11, pp - d11, d12 - p2
    into[3], into[4], into[5] = pp + 2.0 * p1 + d11, 0.0 - (d12 + p2), d22


@inlined
def _reach(x0: Any, x1: Any, x2: Any, d0: Any, d1: Any, d2: Any) -> Any:
    """One over the longest step from x along d that stays in the cone."""
    size, along = x0 * x0 - x1 * x1 - x2 * x2, x0 * d0 - x1 * d1 - x2 * d2
    return (sqrt(absolute(along * along - (d0 * d0 - d1 * d1 - d2 * d2) * size)) - along) / size


@step
def complete(
    operator: Operator, rows: Any, totals: Any, du: Any, widening: float, corrected: bool
) -> None:
    """Each point's step, given those in u and rho; and how far it may be taken."""
    reach = spoilt = zero = filled(du, 0.0)
    for point in range(len(operator.weights)):
        x = after(rows, point * ROW)
        e0, e1, e2 = _apply(operator, point, du)
        e0, e1, e2, r = e0 + x[E0], e1 + x[E1], e2 + x[E2], x[R]
        if widening:
            e0, r = e0 + totals[CHANGE] * x[BY_RHO], r + totals[CHANGE] * x[B]
        v0, v1, v2 = (
            (x[V0], x[V1], x[V2]) if corrected else (zero - x[Z0], zero - x[S1], zero - x[S2])
        )
        dp, ds1, ds2, dy0 = _newton(x, e0, e1, e2, r, v0, v1, v2)
        dz0, dy1, dy2 = x[A] * dp + r, zero - e1, zero - e2
        x[DP], x[DZ0], x[DS1], x[DS2], x[DY0], x[DY1], x[DY2] = dp, dz0, ds1, ds2, dy0, dy1, dy2
        of_z, of_y = (
            _reach(x[Z0], x[S1], x[S2], dz0, ds1, ds2),
            _reach(x[Y0], x[Y1], x[Y2], dy0, dy1, dy2),
        )
        reach, spoilt = larger(reach, larger(of_z, of_y)), spoilt + of_z + of_y
    totals[REACH] = reach + (spoilt - spoilt)  # NaN if any step is


@inlined
def _scaled(w0: Any, w1: Any, w2: Any, h: Any, x0: Any, x1: Any, x2: Any) -> tuple[Any, Any, Any]:
    """W x, with ``h = 1 / (1 + w0)``. The inverse has the other signs of w1 and w2."""
    along = w1 * x1 + w2 * x2
    across = x0 + along * h
    return w0 * x0 + along, x1 + across * w1, x2 + across * w2


@step
def correct(operator: Operator, rows: Any, totals: Any, corrector: Any) -> None:
    """Aim at the central path, allowing for the predictor's second-order term; add to the right-hand side."""
    weights, second = entries(operator.weights), totals[SECOND_ORDER]
    step_sum = zero = filled(corrector, 0.0)
    for point in range(len(operator.weights)):
        x = after(rows, point * ROW)
        w0, w1, w2 = x[W0], x[W1], x[W2]
        h = 1.0 / (1.0 + w0)
        l0, l1, l2 = _scaled(w0, w1, w2, h, x[Y0], x[Y1], x[Y2])
        a0, a1, a2 = _scaled(w0, w1, w2, h, x[DY0], x[DY1], x[DY2])
        b0, b1, b2 = _scaled(w0, zero - w1, zero - w2, h, x[DZ0], x[DS1], x[DS2])
        r0 = totals[TARGET] * weights[point] - second * (a0 * b0 + a1 * b1 + a2 * b2)
        r1, r2 = zero - second * (a0 * b1 + b0 * a1), zero - second * (a0 * b2 + b0 * a2)
        size = l0 * l0 - l1 * l1 - l2 * l2
        inverse = 1.0 / (size * l0)
        q0 = (l0 * r0 - l1 * r1 - l2 * r2) * l0 * inverse
        v0, v1, v2 = _scaled(
            w0, w1, w2, h, q0, (r1 - q0 * l1) * size * inverse, (r2 - q0 * l2) * size * inverse
        )
        x[V0], x[V1], x[V2] = v0, v1, v2 = v0 - x[Z0], v1 - x[S1], v2 - x[S2]
        dp, ds1, ds2, dy0 = _newton(x, x[E0], x[E1], x[E2], x[R], v0, v1, v2)
        _subtract(operator, point, dp, ds1, ds2, corrector)
        step_sum += x[B] * dy0
    totals[STEP_SUM] = step_sum


@step
def advance(points: int, rows: Any, length: Any) -> None:
    """Take a part of the step."""
    for point in range(points):
        x = after(rows, point * ROW)
        for index in range(DP - P):
            x[P + index] += length * x[DP + index]
