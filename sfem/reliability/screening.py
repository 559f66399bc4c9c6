"""Which of many components deserve a search, judged from a few samples of them all."""

import numpy as np
from scipy import special

from sfem.arrays import Floats

_WORTH = 0.004  # the share of the probability that a component must promise to add
_DOUBT = 0.2  # by how much the estimated index of a component unlike all that were searched may be too high


class Screening:
    """Estimates each component's index and its correlation with those already searched.

    The change of a component over the probes stands in for its gradient: its size gives a first index, which each
    search then calibrates for the components that resemble the one searched.

    Parameters
    ----------
    origin, probes
        The (k,) margins at the origin, and the (n, k) margins at standard normal points.
    """

    def __init__(self, origin: Floats, probes: Floats) -> None:
        with np.errstate(all="ignore"):
            changes = np.nan_to_num(probes - origin, nan=0.0, posinf=0.0, neginf=0.0)
            spread = np.sqrt(np.mean(changes**2, axis=0))
            self._sketch = np.nan_to_num(changes / (spread * np.sqrt(len(probes))))
            self._first = np.where(spread > 0, origin / spread, np.inf)
        self._origin, self._open = origin, np.isfinite(self._first)
        self._index = self._first.copy()
        self._ceiling = np.full(len(origin), np.inf)
        self._likeness = np.zeros(len(origin))
        self._searched: list[tuple[float, Floats]] = []
        self._total = 0.0

    def best(self) -> int | None:
        """The component to search next; None if no other matters."""
        if not self._open.any():
            return None
        index = np.where(self._open, np.minimum(self._index, self._ceiling), np.inf)
        if not self._searched or index.min() < min(beta for beta, _ in self._searched) - 1e-3:
            return int(index.argmin())
        hoped = np.clip(index, -40, 40)
        hoped -= _DOUBT * np.abs(hoped) * np.sqrt(np.maximum(1 - self._likeness**2, 0))
        gains = np.where(self._open, self._gain(hoped, slice(None)), 0.0)
        return int(gains.argmax()) if gains.max() > _WORTH * self._total else None

    def close(self, component: int) -> None:
        """Never propose this component again."""
        self._open[component] = False

    def learn(self, component: int, beta: float, there: Floats) -> None:
        """Take in a component's true index, and the (k,) margins at its design point."""
        self._total += float(self._gain(np.array([beta]), slice(component, component + 1))[0])
        correlation = np.clip(self._sketch[:, component] @ self._sketch, -1, 1)
        self._searched.append((beta, correlation))
        closer = correlation > self._likeness
        self._likeness[closer] = correlation[closer]
        with np.errstate(all="ignore"):
            if 0 < (ratio := beta / self._first[component]) < np.inf:
                self._index[closer] = self._first[closer] * ratio
            progress = 1 - there / self._origin
            if beta > 0:
                self._ceiling = np.fmin(self._ceiling, np.where(progress > 0.9, beta / progress, np.inf))

    def _gain(self, index: Floats, part: slice) -> Floats:
        """About the probability that each component fails while the most similar searched one does not."""
        log_tail = special.log_ndtr(-index)
        depth = np.exp(-(index**2) / 2 - log_tail) / np.sqrt(2 * np.pi)  # the mean and variance of a failure's depth
        scatter = np.maximum(1 + index * depth - depth**2, 1e-6)
        alone = np.ones(len(index))
        for beta, correlation in self._searched:
            rho = correlation[part]
            alone = np.minimum(alone, special.ndtr((beta - rho * depth) / np.sqrt(1 - rho**2 * (1 - scatter))))
        return np.exp(log_tail) * alone * (1 - self._likeness[part] ** 2) ** 0.25
