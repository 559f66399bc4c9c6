"""Galerkin projection on a few FE solutions, each taken where the residual of the earlier ones is worst."""

from typing import Any

import numpy as np

from sfem.basics.arrays import Floats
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

_SCOUTS, _SCOUTING_SPREAD = 8, 1.7  # the first solutions, which are taken far and wide
_CANDIDATES, _SHORT_LIST, _ROUND = 1000, 80, 4
_REMEMBERED = 6
"""The errors at this many of the latest solutions give the indicator its scale."""

_TOLERATED = 0.01
"""If the bands leave no more than this share of Pf in doubt, they widen the interval in place of taking FE runs."""

_DEPENDENT = 1e-10


class ReducedBasis(Approximation):
    """The model's equations on the span of the (r, unknowns) orthonormal `vectors`, with the prescribed values added.

    Responses are recovered from the whole approximate solution with the exact material, so stresses are had too.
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
        self.terms, self.vectors = terms, tests[_PROBES:]
        self._tests, self._trials = tests, np.vstack([terms.lifts, self.vectors])
        self._products = products  # (terms, tests, trials)

    @classmethod
    def empty(cls, model: LimitState) -> "ReducedBasis":
        """The basis of no solutions. Raises `InputError` if the model cannot have one."""
        terms = AffineDecomposition(steps := parametric(model), model.dimension)
        free = terms.equations.free
        probes = generator(0).standard_normal((_PROBES, len(free))) * free
        probes /= np.sqrt(_PROBES * np.where(free, terms.diagonal, 1))
        products = np.empty((len(terms), _PROBES, len(terms.lifts)))
        for column, lift in enumerate(terms.lifts):
            products[:, :, column] = terms.forces(lift) @ probes.T
        return cls(model, steps, terms, probes, products)

    def enriched(self, solution: Floats) -> "ReducedBasis":
        """The basis with one more solution; itself, if it spans that one already."""
        vector = solution * self.terms.equations.free
        for _ in range(2):
            vector = vector - (self.vectors @ vector) @ self.vectors
        if not (norm := np.linalg.norm(vector)) > _DEPENDENT * np.linalg.norm(solution):
            return self
        vector = vector / norm
        forces = self.terms.forces(vector)
        products = np.pad(self._products, ((0, 0), (0, 1), (0, 1)))
        products[:, :-1, -1], products[:, -1, :-1] = forces @ self._tests.T, forces @ self._trials.T
        products[:, -1, -1] = forces @ vector
        return ReducedBasis(
            self.model, self.steps, self.terms, np.vstack([self._tests, vector]), products
        )

    def _approximate(self, u: Floats, y: Floats, state: Any) -> tuple[Floats, Floats]:
        system = self.terms.equations.system(state)
        factors, lifted, misfit = self.terms.factors(y, system, self.steps.admissible(state))
        matrices, known = np.tensordot(factors, self._products, 1), lifted.shape[1]
        loads = system.loads @ self._tests.T - (matrices[:, :, :known] @ lifted[:, :, None])[..., 0]
        amplitudes = np.linalg.solve(matrices[:, _PROBES:, known:], loads[:, _PROBES:, None])
        residuals = loads[:, :_PROBES] - (matrices[:, :_PROBES, known:] @ amplitudes)[..., 0]
        energies = np.einsum("ij,ij->i", amplitudes[..., 0], loads[:, _PROBES:])
        solutions = amplitudes[..., 0] @ self.vectors
        if system.prescribed is not None:
            solutions += system.prescribed
        indicator = np.linalg.norm(residuals, axis=1) + misfit * np.sqrt(np.abs(energies))
        return self.steps.responses(state, solutions), np.where(energies >= 0, indicator, np.inf)


class Greedy:
    """Grows a reduced basis. The design points are sought on the basis itself, which takes no FE run.

    Each new solution is first compared with its prediction, and so tests the basis at its weakest.
    """

    def __init__(self, basis: ReducedBasis, *, focused: bool) -> None:
        self.basis, self._focused = basis, focused
        self.pilot = Pilot.around(basis.dimension, spread=_SCOUTING_SPREAD if focused else 1.0)
        self.runs, self._searched_at = 0, 0
        self._ratios: list[float] = []

    def fit(self, size: int, tolerance: float) -> Fit:
        """Add solutions until no more than this share of Pf is in doubt, or there have been `size` FE runs."""
        size = int(min(size, self.runs + max(runs_left() // 2, 1)))  # the correction needs some too
        while True:
            if self._focused and self.runs >= max(min(_SCOUTS, size), 3 * self._searched_at):
                self._search()
            candidates = self.pilot.first(_CANDIDATES)
            named, indicator = self.basis.indicated(candidates.u)
            margins = named[:, 0]
            if not (known := np.isfinite(margins + indicator)).any():
                raise AnalysisError(
                    "no sample is admissible, so there is nothing to build a reduced basis from"
                )
            factor = SAFETY * max(self._ratios[-_REMEMBERED:], default=1.0)
            near = indicator[candidates.near_the_limit(np.where(known, margins, np.nan))]
            floor = float(np.median(near) / 2)
            error = candidates.relative_error(margins, factor * (indicator + floor))
            if self.runs >= size or (self.runs > _SCOUTS and error <= tolerance):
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
        short = f"The reduced basis stopped at {count} solutions, short of its tolerance of {tolerance:g}."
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
        self.pilot = Pilot.around(
            self.basis.dimension, find_design_points(self.basis, tolerance=1e-3).points
        )
        self._searched_at = self.runs

    def _grow(
        self, u: Floats, margins: Floats, indicator: Floats, floor: float, count: int
    ) -> None:
        """Solve where the residual is largest, favouring the limit once it is known; then again within a short list."""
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
        require_runs(1)
        (exact,) = map_batches(_snapshot, self.basis.steps, [point[None]], [1])
        predicted = self.basis.predict(point[None])
        with np.errstate(all="ignore"):
            ratio = np.abs(exact["margins"] - predicted.margins).max() / (
                predicted.indicator[0] + floor
            )
        if np.isfinite(ratio):
            self._ratios.append(float(ratio))
        self.basis, self.runs = self.basis.enriched(exact["solution"][0]), self.runs + 1


def _snapshot(steps: Parametric, u: Floats) -> Batch:
    state, solution, responses = solved(steps, steps.reduced(u))
    return {"solution": solution, "margins": steps.margins(state, responses)}
