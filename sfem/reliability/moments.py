"""The mean and standard deviation of a model's responses."""

import numpy as np

from sfem.arrays import Floats
from sfem.errors import Interrupted
from sfem.parallel import Batch, count_runs, expect, stage
from sfem.reliability.correction import Surrogate
from sfem.reliability.design_points import require_randomness
from sfem.reliability.limit_state import LimitState
from sfem.reliability.results import CONVERGED, Cost, Moments, MomentsResult
from sfem.reliability.sampling import check_counts
from sfem.reliability.scoring import checked
from sfem.reliability.streams import normals

_SAMPLES = 10_000


def moments(limit_state: LimitState, *, samples: int | None = None, seed: int = 0) -> MomentsResult:
    """Sample each limit state's governing response, and its response at every place; for a formula, its margin.

    Parameters
    ----------
    limit_state
        The model, or a surrogate of it.
    samples
        How many to draw; 10,000 by default. Those with no answer are left out, and counted in a warning.
    seed
        Fixes the samples, which are those of `monte_carlo`.
    """
    check_counts(samples, seed)
    if isinstance(limit_state, Surrogate):
        return limit_state.moments(samples=samples, seed=seed)
    require_randomness(limit_state)
    cost, total, size = Cost(), samples or _SAMPLES, limit_state.batch_size
    starts, running = range(0, total, size), _Running()
    items = ((seed, start, min(size, total - start)) for start in starts)
    try:
        with stage("sampling"):
            expect(total)
            for batch in limit_state._map(_summed, items, (min(size, total - start) for start in starts)):
                running.add(batch)
    except KeyboardInterrupt:
        raise Interrupted(running.result(limit_state, "interrupted", cost)) from None
    return running.result(limit_state, CONVERGED, cost)


class _Running:
    """Means and sums of squared deviations, joined batch by batch without loss of digits (Chan, Golub and LeVeque).

    A limit state's first column is its governing response, and the others are its places.
    """

    def __init__(self) -> None:
        self.drawn = self.count = 0
        self.columns: dict[str, tuple[Floats, Floats]] = {}

    def add(self, batch: Batch) -> None:
        count = int(batch["count"])
        self.drawn, self.count = self.drawn + int(batch["drawn"]), self.count + count
        for number, name in enumerate(batch["names"] if count else ()):
            (mean, squares), (new_mean, new_squares) = self.columns.get(str(name), (0.0, 0.0)), batch[f"sums{number}"]
            change, share = new_mean - mean, count / self.count
            joined = squares + new_squares + change**2 * share * (self.count - count)
            self.columns[str(name)] = mean + change * share, joined

    def result(self, limit_state: LimitState, status: str, cost: Cost) -> MomentsResult:
        responses, places, warnings = {}, {}, list(limit_state.warnings)
        if lost := self.drawn - self.count:
            warnings.append(f"{lost:,} of {self.drawn:,} samples {limit_state.no_answer}. The moments leave them out.")
        if self.count < 2 and status == CONVERGED:
            status = "fewer than two samples have an answer"
        for name, (mean, squares) in self.columns.items() if self.count >= 2 else ():
            std = np.sqrt(squares / (self.count - 1))
            error = float(std[0] / np.sqrt(self.count))
            responses[name] = Moments(mean=float(mean[0]), std=float(std[0]), standard_error=error)
            if len(mean) > 1:
                places[name] = mean[1:], std[1:]
        return MomentsResult(
            method="moments",
            status=status,
            responses=responses,
            places=places,
            samples=self.drawn,
            warnings=tuple(warnings),
            **cost.spent(),
        )


def _summed(limit_state: LimitState, item: tuple[int, int, int]) -> Batch:
    seed, start, count = item
    count_runs(count * limit_state.is_model)
    responses = limit_state._responses(normals(seed, start, count, limit_state.dimension))
    valid = ~checked(limit_state, ~np.isfinite(sum(governing for governing, _ in responses.values())))
    batch: Batch = {"drawn": count, "count": int(valid.sum()), "names": np.array(list(responses))}
    for number, (governing, places) in enumerate(responses.values() if valid.any() else ()):
        table = (governing[:, None] if places is None else np.column_stack([governing, places]))[valid]
        batch[f"sums{number}"] = np.array([table.mean(axis=0), table.var(axis=0) * len(table)])
    return batch
