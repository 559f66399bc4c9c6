"""The model as a function on a box: its variables, admissible boxes, and solves at nodes."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from sfem.basics.arrays import Bools, Floats
from sfem.basics.errors import AnalysisError
from sfem.collocation.box import Box
from sfem.collocation.rules import Rule
from sfem.collocation.smolyak import SparseGrid, blocks_up_to, unit_points
from sfem.reliability.budget import require_runs
from sfem.reliability.limit_state import LimitState, stacked
from sfem.runtime.parallel import Batch, expect, map_batches
from sfem.surrogates.approximation import batches, solved
from sfem.surrogates.parametric import Parametric

_TAIL = 0.005
"""The share of the samples that a box may leave out on each side."""

_CLEARANCE = 1.3
"""A box this much larger must be admissible too: polynomials do badly next to a singularity."""

_SHRINK = 0.9  # the factor by which a side of an inadmissible box is moved in
_ATTEMPTS = 60


@dataclass(frozen=True, eq=False)
class CollocationModel:
    """A model in a grid's variables: the standard normals if `gaussian`, else the reduced ones."""

    model: LimitState
    steps: Parametric
    rule: Rule
    gaussian: bool

    @property
    def dimension(self) -> int:
        """The number of variables."""
        return self.model.dimension if self.gaussian else self.steps.dimension

    def variables(self, u: Floats) -> Floats:
        """The grid's variables at standard normal points."""
        return (
            u
            if self.gaussian
            else np.vstack(list(map(self.steps.reduced, batches(u, self.steps.batch_size))))
        )

    def admissible(self, points: Floats) -> Bools:
        """Mask (n,) of the points at which the model can be solved. This takes no model run."""
        return np.concatenate(
            [np.empty(0, bool), *map(self.steps.admissible, self._states(points))]
        )

    def responses(self, points: Floats) -> Floats:
        """The (n, k) responses, each row from one model run."""
        parts = list(batches(points, self.model.batch_size))
        require_runs(len(points))
        expect(len(points))
        solutions = map_batches(
            _node_responses, self, parts, map(len, parts), serial=not self.model.thread_safe
        )
        found = stacked([batch["responses"] for batch in solutions])
        if not np.isfinite(found).all():
            raise AnalysisError(
                "the model has no answer at a node of the grid; use another surrogate, or none"
            )
        return found

    def margins(self, points: Floats, responses: Floats) -> Floats:
        """The (n, k) margins that belong to some responses."""
        parts = batches(responses, self.steps.batch_size)
        return np.vstack(list(map(self.steps.margins, self._states(points), parts)))

    def grid(self, samples: Floats, level: int) -> SparseGrid:
        """Make an empty grid on a box around some admissible samples.

        The box shrinks until all nodes up to `level` are admissible.

        It starts between the samples' 0.5% and 99.5% quantiles, and the nodes of a box 1.3 times as
        large must be admissible too.
        """
        box = Box(*np.quantile(samples, [_TAIL, 1 - _TAIL], axis=0))
        anchor = np.median(samples, axis=0)
        unit = unit_points(self.rule, self.dimension, blocks_up_to(self.dimension, level))
        unit = np.vstack([unit, _CLEARANCE * unit])
        for attempt in range(_ATTEMPTS):
            bad = unit[~self.admissible(box.from_unit(unit))]
            if not len(bad):
                return SparseGrid(self.responses, box, self.rule)

            # The nodes that are off centre on the fewest axes show which sides are at fault.
            orders = np.count_nonzero(bad, axis=1)
            bad = bad[orders == orders.min()]
            all_sides = not orders.min() or attempt > _ATTEMPTS / 2
            smaller = box.shrunk(_SHRINK, anchor)
            box = Box(
                np.where((bad < 0).any(axis=0) | all_sides, smaller.lower, box.lower),
                np.where((bad > 0).any(axis=0) | all_sides, smaller.upper, box.upper),
            )
        raise AnalysisError(
            "no box was found in which the material is admissible; "
            "use reduced_basis, or no surrogate"
        )

    def _reduced(self, points: Floats) -> Floats:
        """The reduced variables y at points of the grid."""
        return self.steps.reduced(points) if self.gaussian else points

    def _states(self, points: Floats) -> Iterator[Any]:
        """Yield the model's state for each batch of the points."""
        return (
            self.steps.state(self._reduced(part)) for part in batches(points, self.steps.batch_size)
        )


def _node_responses(nodes: CollocationModel, points: Floats) -> Batch:
    """The task that solves the model at a batch of nodes."""
    return {"responses": solved(nodes.steps, nodes._reduced(points))[2]}
