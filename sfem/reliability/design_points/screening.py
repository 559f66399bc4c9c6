"""Which of many components deserve a search, judged from a few samples of them all. This is our own method."""

import numpy as np
from scipy import special

from sfem.basics.arrays import Floats, Ints
from sfem.reliability.limit_state import LimitState
from sfem.reliability.settings import SETTINGS
from sfem.reliability.streams import Stream, normals

_TRUSTED = 128  # so many wide probes overrule the first ones
_LEADING = (
    0.06  # a component that comes nearest to failing in this share of the probes is always searched
)
_NUMBERS = 2**22  # the most margins in hand


class Screening:
    """Estimates each component's index and its correlation with those already searched.

    The change of a component over the probes stands in for its gradient: its size gives a first index, which each
    search then calibrates for the components that resemble the one searched.

    Parameters
    ----------
    limit_state, seed
        For further probes.
    origin, probes
        The (k,) margins at the origin, and the (n, k) margins at standard normal points.
    """

    def __init__(self, limit_state: LimitState, seed: int, origin: Floats, probes: Floats) -> None:
        with np.errstate(all="ignore"):
            changes = np.nan_to_num(probes - origin, nan=0.0, posinf=0.0, neginf=0.0)
            spread = np.sqrt(np.mean(changes**2, axis=0))
            self._sketch = np.nan_to_num(changes / (spread * np.sqrt(len(probes))))
            self._first = np.where(spread > 0, origin / spread, np.inf)
        count = len(origin)
        self._limit_state, self._seed, self._origin, self._open = (
            limit_state,
            seed,
            origin,
            np.isfinite(origin),
        )
        self._ceiling, self._likeness, self._like = (
            np.full(count, np.inf),
            np.zeros(count),
            np.zeros(count, dtype=int),
        )
        self._searched: list[tuple[int, float, Floats]] = []
        self._total = 0.0
        self._burier: int | None = (
            None  # fails first at the latest point, so it has a nearer one in that region
        )
        self._wide, self._scale, self._votes = 0, 1.0, np.zeros(count)
        self._progress(probes)
        self._powers, self._furthest, self._worst_probe = (
            np.zeros(count),
            np.zeros(count),
            np.zeros(count, dtype=int),
        )

    @property
    def least(self) -> float:
        """The least index that a search has found."""
        return min((beta for _, beta, _ in self._searched), default=np.inf)

    @property
    def following(self) -> bool:
        """Whether the latest point lay within another component's failure, which is to be searched next."""
        return self._burier is not None and bool(self._open[self._burier])

    def best(self) -> int | None:
        """The component to search next; None if no other matters."""
        if self.following:
            return self._burier
        if (
            self._searched
            and (votes := self._votes * self._open).max() > _LEADING * self._votes.sum()
        ):
            return int(votes.argmax())
        index = self._indices()
        if index.min() == np.inf:
            return None
        if index.min() < self.least - 1e-3:
            return int(index.argmin())
        hoped = np.clip(index, -40, 40)
        hoped -= (
            SETTINGS.screening_doubt * np.abs(hoped) * np.sqrt(np.maximum(1 - self._likeness**2, 0))
        )
        gains = np.where(self._open, self.gain(hoped, slice(None)), 0.0)
        return int(gains.argmax()) if gains.max() > SETTINGS.screening_worth * self._total else None

    def ranking(self) -> Ints:
        """The components that may fail and were not searched, the likeliest first."""
        order = np.argsort(self._first, kind="stable")
        return order[(self._open & np.isfinite(self._first))[order]]

    def likeliest(self, part: slice) -> int | None:
        """The component among some that is likeliest to fail; None if none may, or all were searched."""
        index = self._indices()[part]
        return part.start + int(index.argmin()) if index.min() < np.inf else None

    def start(self, component: int) -> Floats:
        """The wide probe (d,) at which a component came nearest to failing."""
        return self._probes(int(self._worst_probe[component]), 1)[0]

    def close(self, component: int) -> None:
        """Never propose this component again."""
        self._open[component], self._burier = False, None

    def close_alike(self, likeness: float) -> None:
        """Never propose those that resemble a searched one so closely, unless they promise to be much nearer."""
        alike = (self._likeness > likeness) & (self._indices() > self.least - SETTINGS.unexplained)
        if self._burier is not None:
            alike[self._burier] = False
        self._open &= ~alike

    def learn(self, component: int, beta: float, there: Floats) -> None:
        """Take in a component's true index, and the (k,) margins at its design point."""
        self._total += float(self.gain(np.array([beta]), slice(component, component + 1))[0])
        correlation = np.clip(self._sketch[:, component] @ self._sketch, -1, 1)
        closer = correlation > self._likeness
        self._likeness[closer], self._like[closer] = correlation[closer], len(self._searched)
        self._searched.append((component, beta, correlation))
        self._burier = int(there.argmin())
        if beta > 0:
            with np.errstate(all="ignore"):
                progress = 1 - there / self._origin
                self._ceiling = np.fmin(
                    self._ceiling, np.where(progress > 0.9, beta / progress, np.inf)
                )

    def widen(self, count: int) -> None:
        """Judge the indices from `count` probes in all that are wide enough to fail.

        A margin far from linear, such as the stress in a cell that turns stiff, shows its true tail only there.
        """
        if not 1 < self.least < np.inf or count <= self._wide:
            return
        self._scale = self._scale if self._wide else max(self.least / 2, 1.0)
        rows = max(_NUMBERS // max(len(self._origin), self._limit_state.dimension), 1)
        for first in range(self._wide, count, rows):
            progress = self._progress(
                self._limit_state.components(self._probes(first, min(rows, count - first)))
            )
            self._powers += (np.minimum(progress, 1.1) ** 4).sum(axis=0)
            further = progress.max(axis=0) > self._furthest
            self._furthest[further] = progress.max(axis=0)[further]
            self._worst_probe[further] = first + progress.argmax(axis=0)[further]
        self._wide = count
        with np.errstate(all="ignore"):
            wide = (
                self._scale * (1.5 * count / self._powers) ** 0.25
            )  # exact for a plane, but for the cap
        self._first = wide if count >= _TRUSTED else np.minimum(wide, self._first)

    def _progress(self, margins: Floats) -> Floats:
        """How much of the way to failure each component has gone at each probe. The leader there gets a vote."""
        with np.errstate(all="ignore"):
            progress = np.maximum(np.nan_to_num(1 - margins / self._origin), 0) * (self._origin > 0)
        if self._origin.min() > 0:
            np.add.at(
                self._votes, progress.argmax(axis=1), np.sqrt(np.minimum(progress.max(axis=1), 1))
            )
        else:
            np.add.at(self._votes, margins.argmin(axis=1), 1.0)
        return progress

    def _probes(self, first: int, count: int) -> Floats:
        return self._scale * normals(
            self._seed, first, count, self._limit_state.dimension, Stream.WIDE
        )

    def _indices(self) -> Floats:
        """The first indices, each calibrated by the searched component that it resembles most, as far as it does."""
        with np.errstate(all="ignore"):
            ratios = np.array(
                [beta / self._first[component] for component, beta, _ in self._searched] or [1.0]
            )
        ratios = np.where((ratios > 0) & (ratios < np.inf), ratios, 1.0)
        calibrated = (
            self._first
            * ratios[self._like] ** self._likeness**2
            * ratios.min() ** (1 - self._likeness**2)
        )
        return np.where(self._open, np.minimum(calibrated, self._ceiling), np.inf)

    def gain(self, index: Floats, part: slice) -> Floats:
        """About the probability that each component fails while the most similar searched one does not."""
        log_tail = special.log_ndtr(-index)
        depth = np.exp(-(index**2) / 2 - log_tail) / np.sqrt(
            2 * np.pi
        )  # the mean and variance of a failure's depth
        scatter = np.maximum(1 + index * depth - depth**2, 1e-6)
        alone = np.ones(len(index))
        for _, beta, correlation in self._searched:
            rho = correlation[part]
            alone = np.minimum(
                alone, special.ndtr((beta - rho * depth) / np.sqrt(1 - rho**2 * (1 - scatter)))
            )
        return np.exp(log_tail) * alone * (1 - self._likeness[part] ** 2) ** 0.25
