"""Galerkin projection on a few FE solutions, each taken where the residual of the earlier ones is worst."""

import numpy as np

from sfem.arrays import Floats
from sfem.errors import AnalysisError
from sfem.fem.state import State
from sfem.models.continuum.limit_state import ContinuumLimitState
from sfem.models.surrogates.approximation import Approximation
from sfem.models.surrogates.pilot import SAFETY, Fit, Pilot
from sfem.models.surrogates.terms import Terms
from sfem.parallel import Batch, count_runs, map_batches
from sfem.reliability.design_points import find_design_points
from sfem.reliability.streams import generator

_PROBES = 12
"""The residual's norm is estimated from its products with this many random vectors."""

_SCOUTS, _SCOUTING_SPREAD = 8, 1.7  # the first solutions, which are taken far and wide
_CANDIDATES, _SHORT_LIST, _ROUND = 1000, 80, 4
_REMEMBERED = 6
"""The errors at this many of the latest solutions give the indicator its scale."""

_DEPENDENT = 1e-10


class ReducedBasis(Approximation):
    """The model's equations on the span of the (r, unknowns) orthonormal `vectors`, with the prescribed values added.

    Responses are recovered from the whole approximate solution with the exact material, so stresses are had too.
    """

    def __init__(
        self, model: ContinuumLimitState, terms: Terms, vectors: Floats, probes: Floats, products: Floats
    ) -> None:
        super().__init__(model)
        self.terms, self.vectors = terms, vectors
        self._tests, self._trials = np.vstack([probes, vectors]), np.vstack([terms.lifts, vectors])
        self._products = products  # (terms, tests, trials)

    @classmethod
    def empty(cls, model: ContinuumLimitState, terms: Terms) -> "ReducedBasis":
        """The basis of no solutions."""
        free, space = model.model.free.ravel(), model.model.space
        stiffness = space.matrix(tuple(terms.typical)).diagonal()
        probes = (
            generator(0).standard_normal((_PROBES, len(free))) * free / np.sqrt(_PROBES * np.where(free, stiffness, 1))
        )
        products = np.empty((len(terms), _PROBES, len(terms.lifts)))
        for column, lift in enumerate(terms.lifts):
            products[:, :, column] = space.forces(terms.coefficients, lift[None]) @ probes.T
        return cls(model, terms, np.empty((0, len(free))), probes, products)

    def enriched(self, solution: Floats) -> "ReducedBasis":
        """The basis with one more solution; itself, if it spans that one already."""
        vector = solution * self.model.model.free.ravel()
        for _ in range(2):
            vector = vector - (self.vectors @ vector) @ self.vectors
        if not (norm := np.linalg.norm(vector)) > _DEPENDENT * np.linalg.norm(solution):
            return self
        vector = vector / norm
        forces = self.model.model.space.forces(self.terms.coefficients, vector[None])
        products = np.pad(self._products, ((0, 0), (0, 1), (0, 1)))
        products[:, :-1, -1], products[:, -1, :-1] = forces @ self._tests.T, forces @ self._trials.T
        products[:, -1, -1] = forces @ vector
        return ReducedBasis(self.model, self.terms, np.vstack([self.vectors, vector]), self._tests[:_PROBES], products)

    def _approximate(self, u: Floats, y: Floats, state: State) -> tuple[dict[str, Floats], Floats]:
        factors, lifted, misfit = self.terms.factors(state)
        matrices, known = np.tensordot(factors, self._products, 1), lifted.shape[1]
        loads = state.loads @ self._tests.T - (matrices[:, :, :known] @ lifted[:, :, None])[..., 0]
        amplitudes = np.linalg.solve(matrices[:, _PROBES:, known:], loads[:, _PROBES:, None])
        residuals = loads[:, :_PROBES] - (matrices[:, :_PROBES, known:] @ amplitudes)[..., 0]
        energies = np.einsum("ij,ij->i", amplitudes[..., 0], loads[:, _PROBES:])
        solutions = amplitudes[..., 0] @ self.vectors
        if state.prescribed is not None:
            solutions += state.prescribed
        indicator = np.linalg.norm(residuals, axis=1) + misfit * np.sqrt(np.abs(energies))
        return self.model.responses(state, solutions), np.where(energies >= 0, indicator, np.inf)


class Greedy:
    """Grows a reduced basis. The design points are sought on the basis itself, which takes no FE run.

    Each new solution is first compared with its prediction, and so tests the basis at its weakest.
    """

    def __init__(self, model: ContinuumLimitState, terms: Terms, *, focused: bool) -> None:
        self.model, self.basis, self._focused = model, ReducedBasis.empty(model, terms), focused
        self.pilot = Pilot.around(model.dimension, spread=_SCOUTING_SPREAD if focused else 1.0)
        self.runs, self._searched_at = 0, 0
        self._ratios: list[float] = []

    def fit(self, size: int, tolerance: float) -> Fit:
        """Add solutions until no more than this share of Pf is in doubt, or there have been `size` FE runs."""
        while True:
            if self._focused and self.runs >= max(min(_SCOUTS, size), 3 * self._searched_at):
                self._search()
            candidates = self.pilot.first(_CANDIDATES)
            margins, indicator = self.basis.indicated(candidates.u)
            if not (known := np.isfinite(margins + indicator)).any():
                raise AnalysisError("no sample is admissible, so there is nothing to build a reduced basis from")
            factor = SAFETY * max(self._ratios[-_REMEMBERED:], default=1.0)
            floor = float(np.median(indicator[candidates.near_the_limit(np.where(known, margins, np.nan))]) / 2)
            error = candidates.relative_error(margins, factor * (indicator + floor))
            if self.runs >= size or (self.runs > _SCOUTS and error <= tolerance):
                break
            self._grow(candidates.u[known], margins[known], indicator[known], floor, min(size - self.runs, _ROUND))
        if self._focused and self._searched_at < self.runs / 2:
            self._search()
        count = len(self.basis.vectors)
        short = f"The reduced basis stopped at {count} solutions, short of its tolerance of {tolerance:g}."
        return Fit(
            approximation=self.basis,
            description=f"a reduced basis of {count} solution{'s' * (count != 1)}",
            pilot=self.pilot,
            factor=factor,
            floor=floor,
            shortfalls=(short,) * (error > tolerance),
        )

    def _search(self) -> None:
        self.pilot = Pilot.around(self.model.dimension, find_design_points(self.basis, tolerance=1e-3).points)
        self._searched_at = self.runs

    def _grow(self, u: Floats, margins: Floats, indicator: Floats, floor: float, count: int) -> None:
        """Solve where the residual is largest, favouring the limit once it is known; then again within a short list."""
        distance = np.abs(margins) + 0.1 * margins.std()
        favour = 1 / distance if self.pilot.design_points and distance.all() else np.ones(len(u))
        rows = np.argsort(-indicator * favour, kind="stable")[:_SHORT_LIST]
        for number in range(min(count, len(rows))):
            if number:
                rows = rows[np.argsort(-self.basis.indicated(u[rows])[1] * favour[rows], kind="stable")]
            self._add(u[rows[0]], floor)
            rows = rows[1:]

    def _add(self, point: Floats, floor: float) -> None:
        (solved,) = map_batches(_solved, self.model, [point[None]], [1])
        predicted = self.basis.predict(point[None])
        with np.errstate(all="ignore"):
            ratio = np.abs(solved["margins"] - predicted.margins).max() / (predicted.indicator[0] + floor)
        self._ratios += [float(ratio)] * bool(np.isfinite(ratio))
        self.basis, self.runs = self.basis.enriched(solved["solution"][0]), self.runs + 1


def _solved(model: ContinuumLimitState, u: Floats) -> Batch:
    count_runs(len(u))
    values = model.random.values(u)
    state = model.state(values)
    solution = model.solve(state)
    return {"solution": solution, "margins": model.margins(values, model.responses(state, solution))}
