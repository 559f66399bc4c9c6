"""The model as a function on a box: its variables, the boxes in which it is admissible, and its solves at nodes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sfem.arrays import Bools, Floats
from sfem.collocation.box import Box
from sfem.collocation.rules import Rule
from sfem.collocation.smolyak import SparseGrid, blocks_up_to, unit_points
from sfem.errors import AnalysisError
from sfem.models.continuum.limit_state import ContinuumLimitState
from sfem.models.surrogates.approximation import batches
from sfem.parallel import Batch, count_runs, expect, map_batches

_TAIL = 0.005
"""The share of the samples that a box may leave out on each side."""

_CLEARANCE = 1.3
"""A box this much larger must be admissible too: polynomials do badly next to a singularity."""

_SHRINK, _ATTEMPTS = 0.9, 60


@dataclass(frozen=True, eq=False)
class Nodes:
    """A model in the variables of a grid: the standard normals if `gaussian`, or else the reduced variables."""

    model: ContinuumLimitState
    rule: Rule
    gaussian: bool

    @property
    def dimension(self) -> int:
        """The number of variables."""
        return self.model.dimension if self.gaussian else self.model.random.reduced_dimension

    @cached_property
    def scales(self) -> Floats:
        """For each place, the response that makes one unit of margin."""
        widths = {name: part.stop - part.start for name, part in self.model.parts.items()}
        return np.concatenate([np.full(width, self.model.checks[name].scale) for name, width in widths.items()])

    def variables(self, u: Floats) -> Floats:
        """The grid's variables at standard normal points."""
        return u if self.gaussian else np.vstack([self.model.random.reduced(part) for part in batches(self.model, u)])

    def admissible(self, points: Floats) -> Bools:
        """Where the model can be solved. This takes no FE run."""
        parts = batches(self.model, points)
        return np.concatenate(
            [self.model.state(self._values(part)).admissible for part in parts] or [np.empty(0, bool)]
        )

    def responses(self, points: Floats) -> Floats:
        """The (n, k) responses of all limit states side by side, each row from one FE run."""
        size = self.model.batch_size
        parts = [points[start : start + size] for start in range(0, len(points), size)]
        expect(len(points))
        found = np.vstack([batch["responses"] for batch in map_batches(_solved, self, parts, map(len, parts))])
        if not np.isfinite(found).all():
            raise AnalysisError("the model has no answer at a node of the grid; use reduced_basis, or no surrogate")
        return found

    def by_name(self, responses: Floats) -> dict[str, Floats]:
        """Each limit state's columns."""
        return {name: responses[:, part] for name, part in self.model.parts.items()}

    def margins(self, points: Floats, responses: Floats) -> Floats:
        """The (n, k) margins that belong to some responses."""
        pairs = zip(batches(self.model, points), batches(self.model, responses), strict=True)
        return np.vstack([self.model.margins(self._values(part), self.by_name(each)) for part, each in pairs])

    def grid(self, samples: Floats, level: int) -> SparseGrid:
        """An empty grid on a box around some admissible samples, drawn in until the nodes of a level are admissible."""
        box = Box(*np.quantile(samples, [_TAIL, 1 - _TAIL], axis=0))
        anchor = np.median(samples, axis=0)
        unit = unit_points(self.rule, self.dimension, blocks_up_to(self.dimension, level))
        unit = np.vstack([unit, _CLEARANCE * unit])
        for attempt in range(_ATTEMPTS):
            if not len(bad := unit[~self.admissible(box.from_unit(unit))]):
                return SparseGrid(self.responses, box, self.rule)
            orders = np.count_nonzero(bad, axis=1)
            bad = bad[orders == orders.min()]  # those that are off centre on the fewest axes show the sides at fault
            smaller, all_sides = box.shrunk(_SHRINK, anchor), not orders.min() or attempt > _ATTEMPTS / 2
            box = Box(
                np.where((bad < 0).any(axis=0) | all_sides, smaller.lower, box.lower),
                np.where((bad > 0).any(axis=0) | all_sides, smaller.upper, box.upper),
            )
        raise AnalysisError("no box was found in which the material is admissible; use reduced_basis, or no surrogate")

    def _values(self, points: Floats) -> dict[str, Floats]:
        return self.model.random.values(points) if self.gaussian else self.model.random.values_at(points)


def _solved(nodes: Nodes, points: Floats) -> Batch:
    count_runs(len(points))
    state = nodes.model.state(nodes._values(points))
    return {"responses": np.hstack(list(nodes.model.responses(state, nodes.model.solve(state)).values()))}
