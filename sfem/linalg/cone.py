"""Second-order cone programs whose Newton matrix is a sum of B'DB, solved in lanes by an interior-point method.

Each point has three unknowns ``x = (p, s1, s2)`` in a cone. With ``B u = (-(exx + eyy), exx - eyy, exy + eyx)`` and
``e = Σ u_a ⊗ g_a`` over the point's nodes, the two programs are::

    minimise rho,     with  Σ B'x = f          and  |s| <= k(rho) (c + t p)
    maximise lambda,  with  Σ B'x = f + lambda d  and  |s| <= k(1) (c + t p)

    k(rho) = rho / sqrt(G² + (rho t)²),   G = cosh(asinh(rho t) - asinh(rho t2))

for an intercept c, a slope t and a second slope t2 at each point. k rises with rho, so every cone widens, and a local
optimum is the global one. The multipliers u of the equations and ``y = (y0, y1, y2)`` of the cones obey
``B u = -(k t y0, y1, y2)``, and give the optimum's derivatives by all the data.

An iteration is one factorisation and three substitutions: the border for rho or lambda, the predictor and the
corrector. Treating rho as an unknown of one such iteration is this project's own method.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from sfem.basics.arrays import Bools, Floats, Ints
from sfem.linalg import cone_loop, cone_points
from sfem.linalg.cone_loop import Settings
from sfem.linalg.direct import Cholesky
from sfem.linalg.lanes import LANES, aligned_empty
from sfem.linalg.ordering import analyse
from sfem.linalg.pattern import Cells, Form, Pattern, symmetric_basis

_FORM = Form(np.array([[[1.0, 0], [0, 0]], [[0, 0], [0, 1]], [[0, 1], [1, 0]]]), symmetric_basis(3))
_FIRST_MULTIPLIERS = 10.0  # over the scale: the first sum of y0, when lambda is sought
_LATER_RHOS = (6.0, 30.0)
_DEFAULTS = Settings()


@dataclass(frozen=True, eq=False)
class Optimum:
    """The solutions of n programs.

    Attributes
    ----------
    value
        (n,) ``1 / rho`` or lambda, between the primal and the dual. It is NaN where the method did not converge,
        and infinite or, for ``1 / rho``, zero where it ran beyond all bounds.
    error, iterations
        (n,) a bound on the value's relative error, and the iterations made.
    p, z, y
        (n, points) and twice (n, 3, points): ``z = (z0, s1, s2)``, with the cone's radius z0, and its multiplier.
    u
        (n, unknowns). With y it is scaled so that the value's derivative by the loads is -u.
    cones
        The (n, 3, points) data.
    rho
        (n, 1).
    """

    value: Floats
    error: Floats
    iterations: Ints
    p: Floats
    z: Floats
    y: Floats
    u: Floats
    cones: Floats
    rho: Floats

    def by_cones(self) -> Floats:
        """The value's (n, 3, points) derivatives by the intercepts, the slopes and the second slopes."""
        c, t, t2 = self.cones.swapaxes(0, 1)
        first, second = self.rho * t, self.rho * t2
        ratio = np.sqrt((1 + second**2) / (1 + first**2))
        g = ratio * (1 + first**2) - first * second
        square = g**2 + first**2
        by_c = self.y[:, 0] * self.rho / np.sqrt(square)
        by_k = -by_c * (c + t * self.p) * self.rho / square
        by_t = by_c * self.p + by_k * (g * (first * ratio - second) + first)
        return np.stack([by_c, by_t, by_k * g * (second / ratio - first)], axis=1)


class ConeProgram:
    """The programs of one operator B. It is immutable, picklable and thread-safe.

    No sample's solution depends on the rest of its batch, even in the last bit.

    Parameters
    ----------
    vectors
        (points, nodes), the vectors g as complex numbers ``gx + i gy``.
    free
        (nodes, 2), the unknowns ``2 * node + axis`` that have an equation. The others have u = 0.
    positions
        (nodes, 2), which guide the ordering.
    sizes
        (points,), the length that each point stands for. The central path weights the points by it.
    """

    def __init__(
        self, vectors: sparse.csr_array, free: Bools, positions: Floats, sizes: Floats
    ) -> None:
        vectors = sparse.csr_array(vectors @ sparse.diags_array(free.any(axis=1).astype(float)))
        vectors.eliminate_zeros()
        vectors.sort_indices()
        components, counts = (
            np.column_stack([vectors.data.real, vectors.data.imag]),
            np.diff(vectors.indptr),
        )
        blocks = []
        for count in np.unique(counts[counts > 0]):
            points = np.flatnonzero(counts == count)[:, None]
            own = vectors.indptr[points] + np.arange(count)
            nodes = vectors.indices[own].astype(np.int64)
            blocks.append(Cells(nodes, components[own][:, None], np.ones(points.shape), points))
        pattern = Pattern(free, positions, blocks, _FORM)
        self._cholesky = Cholesky(pattern, analyse(pattern), in_lanes=True, pass_over=True)
        places = np.zeros(free.size, np.int64)
        places[self._cholesky.plan.unknowns] = np.arange(len(self._cholesky.plan.unknowns))
        starts, unknowns = vectors.indptr.astype(np.int64), places[2 * vectors.indices]
        self._operator = cone_points.Operator(
            starts, unknowns, components.ravel(), sizes / sizes.sum()
        )
        self._length, self._unknowns = float(np.linalg.norm(sizes)), free.size

    def least_width(
        self, cones: Floats, loads: Floats, scale: Floats, settings: Settings = _DEFAULTS
    ) -> Optimum:
        """Minimise rho, for (n, 3, points) cones and (n, unknowns) loads. `scale` (n,) is a typical p."""
        return self._with_retries(cones, loads, loads[:0], scale, settings)

    def greatest_factor(
        self,
        cones: Floats,
        loads: Floats,
        directions: Floats,
        scale: Floats,
        settings: Settings = _DEFAULTS,
    ) -> Optimum:
        """Maximise the factor on the (n, unknowns) `directions`, which must not be zero."""
        return self._with_retries(cones, loads, directions, scale, settings)

    def _with_retries(
        self, cones: Floats, loads: Floats, directions: Floats, scale: Floats, settings: Settings
    ) -> Optimum:
        """What does not converge is tried again: from a larger rho, or from further inside the cones."""
        found = self._solve(cones, loads, directions, scale, settings)
        cautious = settings._replace(step_share=0.8, patience=settings.iterations)
        tries = [(cautious, 100.0)]
        if not len(directions):
            tries = [(settings._replace(first_rho=rho), 1.0) for rho in _LATER_RHOS] + tries
        for other, widening in tries:
            lost = np.flatnonzero(np.isnan(found.value) & (found.iterations > 0))
            if not len(lost):
                break
            own_directions = directions[lost] if len(directions) else directions
            again = self._solve(
                cones[lost], loads[lost], own_directions, widening * scale[lost], other
            )
            for key, array in vars(again).items():
                if key != "cones":
                    getattr(found, key)[lost] = array
        return found

    def _solve(
        self, cones: Floats, loads: Floats, directions: Floats, scale: Floats, settings: Settings
    ) -> Optimum:
        count, points, solver = len(scale), len(self._operator.weights), self._cholesky
        shapes = (
            (count, 3, points),
            (count, self._unknowns),
            (count if len(directions) else 0, self._unknowns),
        )
        if (cones.shape, loads.shape, directions.shape) != shapes or not count:
            raise ValueError(f"the cones, loads and directions must have the shapes {shapes}")
        with np.errstate(divide="ignore", invalid="ignore"):
            if len(directions):  # in units of the factor that the scale suggests
                unit, first = (
                    scale * self._length / np.abs(directions).sum(axis=1),
                    _FIRST_MULTIPLIERS / scale,
                )
                directions = directions * unit[:, None]
            else:
                radii = settings.first_rho * (cones[:, 0] + scale[:, None] * cones[:, 1])
                unit, first = np.ones(count), 1 / np.sum(radii * self._operator.weights, axis=1)
        starts = np.column_stack([scale, first])
        samples = cone_loop.Samples(
            *(
                np.require(each, float, ["C", "W", "A", "E"])
                for each in (cones, loads, directions, starts)
            )
        )
        answers = cone_loop.Answers(
            np.full((count, 3), np.nan),
            np.zeros(count, np.int64),
            np.zeros((count, 7, points)),
            np.zeros(loads.shape),
        )
        room = cone_loop.Room(
            rows=aligned_empty(points * cone_points.ROW, LANES),
            vectors=aligned_empty(cone_loop.VECTORS, len(solver.plan.unknowns), LANES),
            totals=aligned_empty(cone_loop.TOTALS, LANES),
            factor=aligned_empty(solver.factor_size, LANES),
        )
        scratch = solver.scratch()._replace(values=aligned_empty(6 * points, LANES))
        cone_loop.run(
            solver.plan, solver.form, self._operator, settings, samples, answers, room, scratch
        )
        value, error, multipliers = answers.values.T
        with np.errstate(divide="ignore", invalid="ignore"):
            rho = (
                np.ones(count)
                if len(directions)
                else np.clip(1 / value, 1 / settings.largest, settings.widest)
            )
            value, factor, states = value * unit, (multipliers * unit)[:, None], answers.states
            y, u = states[:, 4:] * factor[:, None], answers.u * factor
        return Optimum(
            value,
            error,
            answers.iterations,
            states[:, 0],
            states[:, 1:4],
            y,
            u,
            cones,
            rho[:, None],
        )
