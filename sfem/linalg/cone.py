"""The second-order cone programs of plane limit analysis, by an interior-point method in lanes.

Each point has a stress ``x = (p, s1, s2)``: the mean compression p and the deviator s. With
``B u = (-(exx + eyy), exx - eyy, exy + eyx)`` and ``e = Σ u_a ⊗ g_a`` over the point's nodes, the
two programs are strength reduction, with ρ = 1/F, and the limit load::

    minimise ρ,  with  Σ Bᵀx = f        and  |s| <= k(ρ) (c + p tan φ)
    maximise λ,  with  Σ Bᵀx = f + λ d  and  |s| <= k(1) (c + p tan φ)

    k(ρ) = ρ / sqrt(G² + (ρ tan φ)²),   G = cosh(asinh(ρ tan φ) - asinh(ρ tan ψ))

The cone is the Mohr-Coulomb criterion, for the cohesion c and the friction angle φ. G is Davis's
reduction of the strength for a dilation angle ψ below φ; it is 1 for associated flow. k rises
with ρ, so every cone widens, and a local optimum is the global one.

The multipliers of equilibrium are the velocities u, and those of the cones are the plastic strain
rates ``y = (y0, y1, y2)``. They obey the flow rule ``B u = -(k y0 tan φ, y1, y2)``, and give the
derivatives of the optimum with respect to all the data.

The Newton matrix is a sum of BᵀDB, like a stiffness matrix, bordered by one row and column for ρ
or λ. An iteration is one factorisation and three substitutions: for the border, the predictor and
the corrector. Treating ρ as an unknown of one such iteration is this project's own method.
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
_FIRST_MULTIPLIERS = 10.0
"""The initial Σ y0 times the stress scale, when λ is sought."""
_LATER_RHOS = (6.0, 30.0)
"""The initial values of ρ with which a sample that did not converge is tried again."""
_DEFAULTS = Settings()


@dataclass(frozen=True, eq=False)
class Optimum:
    """The solutions of n programs.

    Attributes
    ----------
    value
        (n,) F = 1/ρ, or λ, between the primal and the dual value. It is NaN where the method did
        not converge. Beyond the limits in `Settings` it is infinite or, for F, zero.
    error, iterations
        (n,) a bound on the value's relative error, and the number of iterations made.
    p
        (n, points) the mean stress.
    z, y
        (n, 3, points) ``z = (z0, s1, s2)``, with the radius z0 of the cone, and its multiplier.
    u
        (n, unknowns) the velocities. u and y are scaled so that ∂value/∂loads = -u.
    cones
        (n, 3, points) the data: c, tan φ and tan ψ.
    rho
        (n, 1) ρ at the optimum.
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
        """Return the derivatives of the value by c, tan φ and tan ψ, (n, 3, points).

        The value is F or λ. c is the cohesion, φ the friction angle and ψ the dilation angle.
        """
        cohesion, tan_phi, tan_psi = self.cones.swapaxes(0, 1)
        # The reduced tangents, Davis's G, and (ρ / k)².
        friction = self.rho * tan_phi
        dilation = self.rho * tan_psi
        ratio = np.sqrt((1 + dilation**2) / (1 + friction**2))
        davis = ratio * (1 + friction**2) - friction * dilation
        square = davis**2 + friction**2
        # Each derivative is y0 times that of the radius k (c + p tan φ). The angles also alter k.
        by_cohesion = self.y[:, 0] * self.rho / np.sqrt(square)
        through_k = -by_cohesion * (cohesion + tan_phi * self.p) * self.rho / square
        by_friction = by_cohesion * self.p + through_k * (
            davis * (friction * ratio - dilation) + friction
        )
        by_dilation = through_k * davis * (dilation / ratio - friction)
        return np.stack([by_cohesion, by_friction, by_dilation], axis=1)


class ConeProgram:
    """The solver of both programs for one operator B. It is immutable, picklable and thread-safe.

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
        # Drop the nodes that have no equation.
        vectors = sparse.csr_array(vectors @ sparse.diags_array(free.any(axis=1).astype(float)))
        vectors.eliminate_zeros()
        vectors.sort_indices()
        components = np.column_stack([vectors.data.real, vectors.data.imag])
        counts = np.diff(vectors.indptr)
        # Each point is a cell of the pattern. Points with equally many nodes form a block.
        blocks = []
        for count in np.unique(counts[counts > 0]):
            points = np.flatnonzero(counts == count)[:, None]
            own = vectors.indptr[points] + np.arange(count)
            nodes = vectors.indices[own].astype(np.int64)
            blocks.append(Cells(nodes, components[own][:, None], np.ones(points.shape), points))
        pattern = Pattern(free, positions, blocks, _FORM)
        self._cholesky = Cholesky(pattern, analyse(pattern), in_lanes=True, pass_over=True)
        # Store B with its unknowns in the order of elimination.
        places = np.zeros(free.size, np.int64)
        places[self._cholesky.plan.unknowns] = np.arange(len(self._cholesky.plan.unknowns))
        starts = vectors.indptr.astype(np.int64)
        unknowns = places[2 * vectors.indices]
        self._operator = cone_points.PointOperator(
            starts, unknowns, components.ravel(), sizes / sizes.sum()
        )
        self._length = float(np.linalg.norm(sizes))
        self._unknowns = free.size

    def least_width(
        self, cones: Floats, loads: Floats, scale: Floats, settings: Settings = _DEFAULTS
    ) -> Optimum:
        """Run the strength reduction analysis: minimise ρ = 1/F, which widens the yield cones.

        `cones` (n, 3, points) holds c, tan φ and tan ψ. `loads` is (n, unknowns), and `scale` (n,)
        is a typical mean stress p. The result's value is the factor of safety F, or NaN for a
        sample that did not converge.
        """
        return self._with_retries(cones, loads, loads[:0], scale, settings)

    def greatest_factor(
        self,
        cones: Floats,
        loads: Floats,
        directions: Floats,
        scale: Floats,
        settings: Settings = _DEFAULTS,
    ) -> Optimum:
        """Find the limit load: maximise λ in the load ``loads + λ directions``.

        `directions` is (n, unknowns), and must not be zero. The other arguments are as for
        `least_width`. The result's value is λ, or NaN for a sample that did not converge.
        """
        return self._with_retries(cones, loads, directions, scale, settings)

    def _with_retries(
        self, cones: Floats, loads: Floats, directions: Floats, scale: Floats, settings: Settings
    ) -> Optimum:
        """Solve all the samples, and try again those that did not converge.

        A retry starts from a larger ρ or, lastly, from further inside the cones with shorter steps.
        ρ = 1/F is the unknown of strength reduction, where `directions` is empty. A sample that
        fails every retry keeps the value NaN.
        """
        found = self._solve(cones, loads, directions, scale, settings)
        cautious = settings._replace(step_share=0.8, patience=settings.iterations)
        tries = [(cautious, 100.0)]
        if not len(directions):
            tries = [(settings._replace(first_rho=rho), 1.0) for rho in _LATER_RHOS] + tries
        for retry_settings, scale_factor in tries:
            unconverged = np.flatnonzero(np.isnan(found.value) & (found.iterations > 0))
            if not len(unconverged):
                break
            own_directions = directions[unconverged] if len(directions) else directions
            again = self._solve(
                cones[unconverged],
                loads[unconverged],
                own_directions,
                scale_factor * scale[unconverged],
                retry_settings,
            )
            for key, array in vars(again).items():
                if key != "cones":
                    getattr(found, key)[unconverged] = array
        return found

    def _solve(
        self, cones: Floats, loads: Floats, directions: Floats, scale: Floats, settings: Settings
    ) -> Optimum:
        """Run the interior-point method once, for the load factor λ or, with no `directions`, F.

        The arguments are as for `greatest_factor`.
        """
        count = len(scale)
        points = len(self._operator.weights)
        reducing = not len(directions)
        shapes = (
            (count, 3, points),
            (count, self._unknowns),
            (0 if reducing else count, self._unknowns),
        )
        if (cones.shape, loads.shape, directions.shape) != shapes or not count:
            raise ValueError(f"the cones, loads and directions must have the shapes {shapes}")

        # Choose the unit of the optimum, and the initial Σ y0.
        with np.errstate(divide="ignore", invalid="ignore"):
            if reducing:
                radii = settings.first_rho * (cones[:, 0] + scale[:, None] * cones[:, 1])
                unit = np.ones(count)
                first_multipliers = 1 / np.sum(radii * self._operator.weights, axis=1)
            else:
                # λ is measured in units of the factor that the stress scale suggests.
                unit = scale * self._length / np.abs(directions).sum(axis=1)
                first_multipliers = _FIRST_MULTIPLIERS / scale
                directions = directions * unit[:, None]
        starts = np.column_stack([scale, first_multipliers])
        answers = self._iterate((cones, loads, directions, starts), settings)

        # Return to the caller's units, and scale the multipliers so that they give derivatives.
        value, error, multiplier_scale = answers.values.T
        with np.errstate(divide="ignore", invalid="ignore"):
            rho = np.ones(count)
            if reducing:
                rho = np.clip(1 / value, 1 / settings.largest, settings.widest)
            factor = (multiplier_scale * unit)[:, None]
            return Optimum(
                value=value * unit,
                error=error,
                iterations=answers.iterations,
                p=answers.states[:, 0],
                z=answers.states[:, 1:4],
                y=answers.states[:, 4:] * factor[:, None],
                u=answers.u * factor,
                cones=cones,
                rho=rho[:, None],
            )

    def _iterate(self, data: tuple[Floats, ...], settings: Settings) -> cone_loop.Answers:
        """Allocate the working arrays, and run the compiled loop on the fields of `Samples`.

        `data` holds those fields in order: the cones, loads, directions and initial values.
        """
        solver = self._cholesky
        samples = cone_loop.Samples(
            *(np.require(array, float, ["C", "W", "A", "E"]) for array in data)
        )
        count, _, points = samples.cones.shape
        answers = cone_loop.Answers(
            values=np.full((count, 3), np.nan),
            iterations=np.zeros(count, np.int64),
            states=np.zeros((count, 7, points)),
            u=np.zeros(samples.loads.shape),
        )
        arrays = cone_loop.WorkArrays(
            rows=aligned_empty(points * cone_points.ROW, LANES),
            vectors=aligned_empty(cone_loop.VECTORS, len(solver.plan.unknowns), LANES),
            totals=aligned_empty(cone_loop.TOTALS, LANES),
            factor=aligned_empty(solver.factor_size, LANES),
        )
        scratch = solver.scratch()._replace(values=aligned_empty(6 * points, LANES))
        cone_loop.run(
            solver.plan, solver.form, self._operator, settings, samples, answers, arrays, scratch
        )
        return answers
