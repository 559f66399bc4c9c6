"""A reduced basis: Galerkin projection on a few FE solutions.

Each solution is taken where the residual of the basis so far is largest.
"""

from typing import Any

import numpy as np

from sfem.basics.arrays import Floats
from sfem.basics.diagnostics import Message
from sfem.basics.errors import AnalysisError, counted
from sfem.reliability.budget import require_runs, runs_left
from sfem.reliability.design_points.finder import find_design_points
from sfem.reliability.limit_state import LimitState
from sfem.reliability.streams import generator
from sfem.runtime.parallel import Batch, map_batches
from sfem.surrogates.affine import AffineDecomposition
from sfem.surrogates.approximation import Approximation, solved
from sfem.surrogates.parametric import Parametric, parametric
from sfem.surrogates.pilot import SAFETY, Fit, Pilot

_PROBES = 12
"""The residual's norm is estimated from its products with this many random vectors."""

_EXPLORING_RUNS = 8  # the first solutions, which are taken before any design point is known
_EXPLORING_SPREAD = 1.7  # the standard deviation of the candidates for those
_CANDIDATES = 1000  # pilot samples that are ranked in each round
_SHORT_LIST = 80  # the best of them, which are ranked again after each solution
_ROUND = 4  # solutions in one round
_REMEMBERED = 6
"""The errors at this many of the latest solutions give the indicator its scale."""

_TOLERATED = 0.01
"""Bands that leave at most this share of Pf in doubt widen the interval, and take no FE runs."""

_DEPENDENT = 1e-10  # a solution is in the span if this share of its norm is left outside

BASIS_FULL = Message(
    "surrogate.basis_full",
    "The reduced basis stopped at {solutions} solutions, short of its tolerance of {tolerance:g}.",
)


class ReducedBasis(Approximation):
    """The model's equations, projected on the (r, unknowns) orthonormal `vectors`.

    The prescribed values are added to the projected solution. Responses, stresses included, are
    recovered from the whole approximate solution with the exact material.
    """

    def __init__(
        self,
        model: LimitState,
        steps: Parametric,
        terms: AffineDecomposition,
        tests: Floats,
        products: Floats,
    ) -> None:
        super().__init__(model, steps)
        self.terms = terms
        self.vectors = tests[_PROBES:]
        self._tests = tests  # the random vectors, then the basis
        self._trials = np.vstack([terms.lifts, self.vectors])
        self._products = products  # (terms, tests, trials)

    @classmethod
    def empty(cls, model: LimitState) -> "ReducedBasis":
        """The basis of no solutions. Raises `InputError` if the model cannot have one."""
        steps = parametric(model)
        terms = AffineDecomposition(steps, model.dimension)
        free = terms.equations.free
        probes = generator(0).standard_normal((_PROBES, len(free))) * free
        probes /= np.sqrt(_PROBES * np.where(free, terms.diagonal, 1))
        products = np.empty((len(terms), _PROBES, len(terms.lifts)))
        for column, lift in enumerate(terms.lifts):
            products[:, :, column] = terms.forces(lift) @ probes.T
        return cls(model, steps, terms, probes, products)

    def enriched(self, solution: Floats) -> "ReducedBasis":
        """Return the basis with one more solution, or this basis if it already spans it."""
        vector = solution * self.terms.equations.free
        for _ in range(2):  # Gram-Schmidt, repeated to remove round-off
            vector = vector - (self.vectors @ vector) @ self.vectors
        norm = np.linalg.norm(vector)
        if not norm > _DEPENDENT * np.linalg.norm(solution):
            return self
        vector = vector / norm
        forces = self.terms.forces(vector)
        products = np.pad(self._products, ((0, 0), (0, 1), (0, 1)))
        products[:, :-1, -1] = forces @ self._tests.T
        products[:, -1, :-1] = forces @ self._trials.T
        products[:, -1, -1] = forces @ vector
        return ReducedBasis(
            self.model, self.steps, self.terms, np.vstack([self._tests, vector]), products
        )

    def approximate_responses(self, u: Floats, y: Floats, state: Any) -> tuple[Floats, Floats]:
        """Solve the projected equations for the responses and a residual-based error indicator."""
        system = self.terms.equations.system(state)
        factors, lifted, misfit = self.terms.factors(y, system, self.steps.admissible(state))
        # Assemble the projected equations, move the prescribed values to the right, and solve.
        matrices = np.tensordot(factors, self._products, 1)
        known = lifted.shape[1]
        loads = system.loads @ self._tests.T - (matrices[:, :, :known] @ lifted[:, :, None])[..., 0]
        amplitudes = np.linalg.solve(matrices[:, _PROBES:, known:], loads[:, _PROBES:, None])
        # The rows of the random vectors sample the residual, which indicates the error.
        residuals = loads[:, :_PROBES] - (matrices[:, :_PROBES, known:] @ amplitudes)[..., 0]
        energies = np.einsum("ij,ij->i", amplitudes[..., 0], loads[:, _PROBES:])
        solutions = amplitudes[..., 0] @ self.vectors
        if system.prescribed is not None:
            solutions += system.prescribed
        indicator = np.linalg.norm(residuals, axis=1) + misfit * np.sqrt(np.abs(energies))
        return self.steps.responses(state, solutions), np.where(energies >= 0, indicator, np.inf)


class Greedy:
    """The greedy algorithm that grows a reduced basis.

    The design points are sought on the basis itself, which takes no FE run. Each new solution is
    first compared with its prediction, and so tests the basis where it is weakest.
    """

    def __init__(self, basis: ReducedBasis, *, focused: bool) -> None:
        self.basis = basis
        self._focused = focused
        self.pilot = Pilot.around(basis.dimension, spread=_EXPLORING_SPREAD if focused else 1.0)
        self.runs = 0
        self._searched_at = 0
        self._ratios: list[float] = []

    def fit(self, size: int, tolerance: float) -> Fit:
        """Add FE solutions until the error could misclassify at most `tolerance` of Pf.

        It stops sooner at `size` FE runs, or after half of the runs that the cap still allows.
        """
        size = int(min(size, self.runs + max(runs_left() // 2, 1)))  # the correction needs some too
        while True:
            if self._focused and self.runs >= max(
                min(_EXPLORING_RUNS, size), 3 * self._searched_at
            ):
                self._search()
            candidates = self.pilot.first(_CANDIDATES)
            named, indicator = self.basis.indicated(candidates.u)
            margins = named[:, 0]
            known = np.isfinite(margins + indicator)
            if not known.any():
                raise AnalysisError(
                    "no sample is admissible, so there is nothing to build a reduced basis from"
                )
            # Scale the indicator by the latest errors, and judge its effect on Pf.
            factor = SAFETY * max(self._ratios[-_REMEMBERED:], default=1.0)
            near = indicator[candidates.near_the_limit(np.where(known, margins, np.nan))]
            floor = float(np.median(near) / 2)
            error = candidates.relative_error(margins, factor * (indicator + floor))
            if self.runs >= size or (self.runs > _EXPLORING_RUNS and error <= tolerance):
                break
            self._grow(
                candidates.u[known],
                margins[known],
                indicator[known],
                floor,
                min(size - self.runs, _ROUND),
            )
        if self._focused and self._searched_at < self.runs / 2:
            self._search()
        count = len(self.basis.vectors)
        short = BASIS_FULL(solutions=count, tolerance=tolerance)
        return Fit(
            approximation=self.basis,
            description=f"a reduced basis of {counted(count, 'solution')}",
            pilot=self.pilot,
            factor=factor,
            floor=floor,
            tolerated=min(tolerance, _TOLERATED),
            shortfalls=(short,) if error > tolerance else (),
        )

    def _search(self) -> None:
        """Find the design points of the basis, and centre the pilot on them."""
        self.pilot = Pilot.around(
            self.basis.dimension, find_design_points(self.basis, tolerance=1e-3).points
        )
        self._searched_at = self.runs

    def _grow(
        self, u: Floats, margins: Floats, indicator: Floats, floor: float, count: int
    ) -> None:
        """Add `count` solutions where the residual is largest, favouring a known limit surface.

        After the first, only a short list of the candidates is ranked again.

        `u` are the candidates, with their predicted `margins` and error `indicator`. `floor` is
        added to an indicator before an error is divided by it.
        """
        distance = np.abs(margins) + 0.1 * margins.std()
        favour = 1 / distance if self.pilot.design_points and distance.all() else np.ones(len(u))
        rows = np.argsort(-indicator * favour, kind="stable")[:_SHORT_LIST]
        for number in range(min(count, len(rows))):
            if number:
                rows = rows[
                    np.argsort(-self.basis.indicated(u[rows])[1] * favour[rows], kind="stable")
                ]
            self._add(u[rows[0]], floor)
            rows = rows[1:]

    def _add(self, point: Floats, floor: float) -> None:
        """Solve at one point, record the ratio of error to indicator, and enrich the basis."""
        require_runs(1)
        (exact,) = map_batches(_snapshot, self.basis.steps, [point[None]], [1])
        predicted = self.basis.predict(point[None])
        with np.errstate(all="ignore"):
            ratio = np.abs(exact["margins"] - predicted.margins).max() / (
                predicted.indicator[0] + floor
            )
        if np.isfinite(ratio):
            self._ratios.append(float(ratio))
        self.basis = self.basis.enriched(exact["solution"][0])
        self.runs += 1


def _snapshot(steps: Parametric, u: Floats) -> Batch:
    """The task that solves the full model, and returns the solution with its margins."""
    state, solution, responses = solved(steps, steps.reduced(u))
    return {"solution": solution, "margins": steps.margins(state, responses)}
