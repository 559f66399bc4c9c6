"""A bounded sample of the failing points, drawn by weight, and the importance of each input."""

import math

import numpy as np

from sfem.basics.arrays import Floats
from sfem.reliability.limit_state import LimitState
from sfem.reliability.systems import shares
from sfem.runtime.parallel import Batch


class KeptFailures:
    """A weighted reservoir sample of the failing points.

    Each point gets the key ``log(exponential / weight)``, and those with the least keys stay.
    """

    def __init__(self, dimension: int) -> None:
        self.points = np.empty((0, dimension))
        self._keys = np.empty(0)
        self._weights = np.empty(0)
        self._sums = np.zeros((2, dimension))
        self._most = _most_kept(dimension)

    @property
    def bar(self) -> float:
        """The threshold of the reservoir: no point with a larger key can enter."""
        return float(self._keys.max()) if len(self._keys) == self._most else np.inf

    def take(self, batch: Batch) -> None:
        """Merge into the reservoir the failing points of a batch, as summarised by `candidates`."""
        if "sums" not in batch:
            return
        self._sums += batch["sums"]
        keys = np.concatenate([self._keys, batch["keys"]])
        best = np.argsort(keys, kind="stable")[: self._most]
        if (best >= len(self._keys)).any():
            self._keys = keys[best]
            self.points = np.vstack([self.points, batch["points"]])[best]
            self._weights = np.concatenate([self._weights, batch["weights"]])[best]

    def shares(self) -> Floats:
        """The (m,) shares of Pf that the kept points stand for, which sum to one.

        Each is the weight over the chance of being kept, ``1 - exp(-weight * exp(bar))``.
        """
        chances = -np.expm1(-np.exp(np.minimum(np.log(self._weights) + self.bar, 50.0)))
        weights = self._weights / chances
        return weights / weights.sum()

    def importance(
        self, limit_state: LimitState, total: float, effective: float
    ) -> dict[str, float]:
        """Each input's share in the failure, from the mean and spread of all failing points.

        Only the shift or the change of spread beyond what chance explains is counted.

        `total` is the sum of those points' weights, and `effective` their effective number.

        The values sum to one. The result is empty with fewer than 10 effective points.
        """
        if effective < 10:
            return {}
        means, squares = self._sums / total
        effects = np.zeros(limit_state.dimension)
        for part in limit_state.inputs.values():
            size = len(means[part])
            spread = abs(squares[part].sum() - size) - 3 * math.sqrt(2 * size / effective)
            effects[part] = max(means[part] @ means[part] - size / effective, spread) / max(size, 1)
        return shares(limit_state, effects)


def candidates(points: Floats, weights: Floats, bar: float, rng: np.random.Generator) -> Batch:
    """Summarise a batch's failing points (m, d) and (m,) weights for `KeptFailures.take`.

    Only points whose random key is below the reservoir's threshold `bar` are passed on.
    """
    points = points[weights > 0]
    weights = weights[weights > 0]
    if not len(points):
        return {}
    keys = -np.log(weights) - rng.gumbel(size=len(weights))
    count = min(_most_kept(points.shape[1]), int((keys < bar).sum()))
    best = np.argsort(keys, kind="stable")[:count]
    sums = np.array([weights @ points, weights @ points**2])
    return {"sums": sums, "keys": keys[best], "points": points[best], "weights": weights[best]}


def _most_kept(dimension: int) -> int:
    """The size of the reservoir, which is smaller in many dimensions."""
    return min(max(2**19 // dimension, 4), 200)
