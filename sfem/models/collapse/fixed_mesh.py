"""The limit state of a collapse model on one mesh: u -> values -> properties -> bounds -> margins."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from sfem.basics.arrays import Floats, Ints
from sfem.models.collapse.bounds import Bounds
from sfem.models.collapse.factors import Factor, Solution, with_rows
from sfem.models.collapse.limits import Margin
from sfem.models.on_mesh.quantities import Values
from sfem.reliability.budget import require_runs
from sfem.reliability.limit_state import REFERENCE_RUNS, LimitState
from sfem.runtime.parallel import Batch, count_runs, map_batches

FINE, ROUGH = 1e-5, 1e-3
"""The solver's tolerance where margins must be smooth, and where they are only scored. Errors are some 5 times less."""

_BATCH = 8
_BATCH_CELLS = (
    20_000  # a batch of more samples keeps the lanes fuller, so long as it stays this small
)


class Solved(NamedTuple):
    """Some samples (n, d) with their physical values, their random properties, and the solution for each factor."""

    u: Floats
    values: Values
    x: Floats
    solutions: Mapping[Factor, Solution]

    def replaced(self, rows: Ints, other: "Solved") -> "Solved":
        """With some of the samples from another batch."""
        values = {
            name: with_rows(each, rows, other.values[name]) for name, each in self.values.items()
        }
        solutions = {
            factor: each.replaced(rows, other.solutions[factor])
            for factor, each in self.solutions.items()
        }
        return Solved(
            with_rows(self.u, rows, other.u), values, with_rows(self.x, rows, other.x), solutions
        )


class MeshLimitState(LimitState):
    """A series system of limits, each a component, by the best estimate from the two bounds on one mesh.

    Attributes
    ----------
    bounds, margins, factors
        The body on its mesh, the limit states by name, and the factors that they need.
    named
        The responses that have a name.
    random
        The map from standard normal space.
    """

    no_answer = "could not be solved (the cone solver or a free surface did not converge, or an expression has no value)"
    tolerance = FINE

    def __init__(
        self, bounds: Bounds, margins: Mapping[str, Margin], named: Mapping[str, Factor]
    ) -> None:
        self.bounds, self.mesh, self.margins, self.named = (
            bounds,
            bounds.mesh,
            dict(margins),
            dict(named),
        )
        self.factors = tuple(
            dict.fromkeys(factor for each in margins.values() for factor in each.factors.values())
        )
        self.random = bounds.properties.random_inputs()
        self.dimension, self.inputs = self.random.dimension, self.random.sources
        self.random_variables, self.correlated_fields = (
            self.random.variables,
            self.random.correlated_fields,
        )
        self.limit_states = {name: slice(number, number + 1) for number, name in enumerate(margins)}
        self.batch_size = _BATCH * max(_BATCH_CELLS // (_BATCH * bounds.mesh.cell_count), 1)
        self.run_cost = REFERENCE_RUNS / self.batch_size

    @property
    def reported(self) -> tuple[Factor, ...]:
        """The `factors`, and those that only have a name."""
        return tuple(dict.fromkeys((*self.factors, *self.named.values())))

    def responses(self, factors: Mapping[Factor, Floats], values: Values) -> dict[str, Floats]:
        """By name, the (n,) factor of each limit or the margin of each formula, and then the named responses."""
        found = {
            name: each.evaluate(factors, values) if each.is_formula else factors[each.factor]
            for name, each in self.margins.items()
        }
        return found | {name: factors[factor] for name, factor in self.named.items()}

    def solve(self, u: Floats, *, counted: bool = True) -> Solved:
        """Solve some samples on the workers, with all that the solutions tell."""
        values = self.random.values(u)
        x = self.properties_of(values, len(u))
        return Solved(u, values, x, solve_all(self.bounds, x, self.factors, ROUGH, counted=counted))

    def properties_of(self, values: Values, count: int) -> Floats:
        """The (count, varying) random properties."""
        x = self.bounds.properties.evaluate(values)
        return np.broadcast_to(x, (count, x.shape[1]))

    def bracket(self, solutions: Mapping[Factor, Solution], values: Values) -> Floats:
        """The (3, n, k) margins by the lower bound, the best estimate and the upper bound, on any mesh."""
        ways = [
            {f: s.bounds[:, 0] for f, s in solutions.items()},
            {f: s.estimate for f, s in solutions.items()},
        ]
        ways.append({f: s.bounds[:, 1] for f, s in solutions.items()})
        found = np.array(
            [[each.evaluate(way, values) for each in self.margins.values()] for way in ways]
        )
        lower, best, upper = found.transpose(0, 2, 1)
        # Where no stress field was found, a mechanism is still proof of failure; but its absence is none of safety.
        lost = np.any(
            [(own.bounds[:, 0] == 0) & (not factor.gauge) for factor, own in solutions.items()],
            axis=0,
        )
        best = np.where(lost[:, None] & (upper > 0), np.nan, best)
        return np.array([lower, np.where(np.isnan(best) & (upper <= 0), upper, best), upper])

    def gradients(self, solved: Solved) -> Floats:
        """The (n, k, d) gradients of the margins."""
        estimates, found = {factor: each.estimate for factor, each in solved.solutions.items()}, []
        for margin in self.margins.values():
            _, by_factors, direct = margin.derivatives(estimates, solved.values)
            seed = sum(
                slope * solved.solutions[factor].gradient for factor, slope in by_factors.items()
            )
            found.append(self.pullback(solved.u, solved.values, np.asarray(seed), direct))
        return np.stack(found, axis=1)

    def pullback(
        self, u: Floats, values: Values, seed: Floats, direct: Mapping[str, Floats]
    ) -> Floats:
        """The (n, d) gradients, from derivatives by the random properties and `direct` ones by the variables."""
        total = self.bounds.properties.pullback(values, seed)
        return self.random.pullback(
            u, total | {name: total.get(name, 0.0) + each for name, each in direct.items()}
        )

    def input_direction(self, name: str) -> Floats:
        return self.random.direction(name)

    def component_name(self, component: int) -> str:
        return list(self.margins)[component]

    def _in_place(self, u: Floats, factors: Iterable[Factor]) -> Solved:
        values = self.random.values(u)
        x = self.properties_of(values, len(u))
        return Solved(
            u,
            values,
            x,
            {factor: self.bounds.solve(x, factor, self.tolerance) for factor in factors},
        )

    def _components(self, u: Floats) -> Floats:
        solved = self._in_place(u, self.factors)
        return self.bracket(solved.solutions, solved.values)[1]

    def _gradient(self, u: Floats, component: int | None) -> tuple[Floats, Floats]:
        margins, gradients = self._jacobian(u, np.tile(np.arange(len(self.margins)), (len(u), 1)))
        chosen = np.arange(len(u)), margins.argmin(axis=1) if component is None else component
        return margins[chosen], gradients[chosen]

    def _jacobian(self, u: Floats, components: Ints) -> tuple[Floats, Floats]:
        solved, chosen = self._in_place(u, self.factors), (np.arange(len(u))[:, None], components)
        margins, gradients = (
            self.bracket(solved.solutions, solved.values)[1],
            self.gradients(solved),
        )
        gradients[np.isnan(margins)] = np.nan
        return margins[chosen], gradients[chosen]

    def _responses(self, u: Floats) -> dict[str, tuple[Floats, Floats | None]]:
        solved = self._in_place(u, self.reported)
        estimates = {factor: each.estimate for factor, each in solved.solutions.items()}
        return {
            name: (each, None) for name, each in self.responses(estimates, solved.values).items()
        }


def solve_all(
    bounds: Bounds, x: Floats, factors: Iterable[Factor], tolerance: float, *, counted: bool = True
) -> dict[Factor, Solution]:
    """Solve for (n, varying) properties on the workers. Each sample is one model run, however many the factors."""
    require_runs(len(x) * counted)
    size = _BATCH if _BATCH * bounds.mesh.cell_count < _BATCH_CELLS else _BATCH // 2
    pieces, found = [np.array(x[start : start + size]) for start in range(0, len(x), size)], {}
    for number, factor in enumerate(factors):
        runs = counted and not number
        items = [(piece, factor, tolerance, runs) for piece in pieces]
        batches = list(
            map_batches(_collapse_solutions, bounds, items, (len(piece) * runs for piece in pieces))
        )
        found[factor] = Solution(
            **{key: np.concatenate([each[key] for each in batches]) for key in batches[0]}
        )
    return found


def _collapse_solutions(bounds: Bounds, item: tuple[Floats, Factor, float, bool]) -> Batch:
    x, factor, tolerance, counted = item
    count_runs(len(x) * counted)
    return vars(bounds.solve(x, factor, tolerance))
