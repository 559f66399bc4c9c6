"""A bounded sample of the failing points, in proportion to their weights, and the importance of each input."""

import math

import numpy as np

from sfem.basics.arrays import Floats
from sfem.reliability.limit_state import LimitState
from sfem.reliability.systems import shares
from sfem.runtime.parallel import Batch


class KeptFailures:
    """Each point gets the key ``log(exponential / weight)``, and those with the least keys stay."""

    def __init__(self, dimension: int) -> None:
        self.points, self._keys, self._weights = np.empty((0, dimension)), np.empty(0), np.empty(0)
        self._sums, self._most = np.zeros((2, dimension)), _most_kept(dimension)

    @property
    def bar(self) -> float:
        """No point with a larger key can enter."""
        return float(self._keys.max()) if len(self._keys) == self._most else np.inf

    def take(self, batch: Batch) -> None:
        """Add the `candidates` of a batch."""
        if "sums" not in batch:
            return
        self._sums += batch["sums"]
        keys = np.concatenate([self._keys, batch["keys"]])
        best = np.argsort(keys, kind="stable")[: self._most]
        if (best >= len(self._keys)).any():
            self._keys, self.points = keys[best], np.vstack([self.points, batch["points"]])[best]
            self._weights = np.concatenate([self._weights, batch["weights"]])[best]

    def shares(self) -> Floats:
        """Each point's weight over its chance of staying, ``1 - exp(-weight * exp(bar))``, scaled to sum to one."""
        weights = self._weights / -np.expm1(
            -np.exp(np.minimum(np.log(self._weights) + self.bar, 50.0))
        )
        return weights / weights.sum()

    def importance(
        self, limit_state: LimitState, total: float, effective: float
    ) -> dict[str, float]:
        """From how far each input of all the failing points is shifted or spread, beyond what chance explains."""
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
    """What `KeptFailures` needs of a batch's failing points (m, d) and their (m,) weights."""
    points, weights = points[weights > 0], weights[weights > 0]
    if not len(points):
        return {}
    keys = -np.log(weights) - rng.gumbel(size=len(weights))
    best = np.argsort(keys, kind="stable")[
        : min(_most_kept(points.shape[1]), int((keys < bar).sum()))
    ]
    sums = np.array([weights @ points, weights @ points**2])
    return {"sums": sums, "keys": keys[best], "points": points[best], "weights": weights[best]}


def _most_kept(dimension: int) -> int:
    return min(max(2**19 // dimension, 4), 200)
