"""The sampling density of importance sampling: a mixture of normal densities that is cheap in any dimension."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from scipy import special

from sfem.basics.arrays import Floats, Ints
from sfem.reliability.streams import Stream, normals

_CHOICES = 9  # the streams from here on choose among alternatives


@dataclass(frozen=True, eq=False)
class Mixture:
    """Normal densities, each with one spread along its mean and another across it.

    Attributes
    ----------
    means
        (m, d). A density whose mean is zero has its spread in all directions.
    spreads
        The (m,) standard deviations across the means.
    shares
        The (m,) probabilities of the densities.
    depths
        The (m,) standard deviations along the means; by default one.
    """

    means: Floats
    spreads: Floats
    shares: Floats
    depths: Floats = field(default_factory=lambda: np.ones(1))

    def __post_init__(self) -> None:
        object.__setattr__(self, "depths", np.broadcast_to(self.depths, self.shares.shape).copy())

    @classmethod
    def centred(cls, dimension: int, spread: float = 1.0) -> Self:
        """One density at the origin; by default the variables' own."""
        return cls(np.zeros((1, dimension)), np.array([spread]), np.ones(1))

    @classmethod
    def joined(cls, parts: Sequence[tuple[float, "Mixture"]]) -> Self:
        """The mixture of mixtures, in the given proportions."""
        shares = np.concatenate([share * each.shares for share, each in parts])
        means, spreads = (
            np.vstack([each.means for _, each in parts]),
            np.hstack([each.spreads for _, each in parts]),
        )
        return cls(
            means, spreads, shares / shares.sum(), np.hstack([each.depths for _, each in parts])
        )

    @property
    def plain_share(self) -> float:
        """The share of the variables' own distribution. No weight exceeds its reciprocal."""
        return float(self.shares[(self.spreads == 1) & ~self.means.any(axis=1)].sum())

    @property
    def is_plain(self) -> bool:
        """Whether sampling from it is Monte Carlo."""
        return len(self.shares) == 1 and self.plain_share == 1

    def draw(
        self, seed: int, start: int, count: int, stream: int = Stream.SAMPLE
    ) -> tuple[Floats, Floats]:
        """Rows `start` to ``start + count`` of an endless sample: the points (n, d) and their weights (n,)."""
        u = normals(seed, start, count, self.means.shape[1], stream)
        if self.is_plain:
            return u, np.ones(count)
        chosen = choices(self.shares, seed, start, count, stream)
        means, spreads = self.means[chosen], self.spreads[chosen]
        squares = np.einsum("ij,ij->i", means, means)
        along = np.einsum("ij,ij->i", u, means) / np.where(squares > 0, squares, 1)
        u *= spreads[:, None]
        u += (1 + (self.depths[chosen] - spreads) * along)[:, None] * means
        return u, np.exp(-self.log_ratio(u))

    def log_ratio(self, u: Floats) -> Floats:
        """The logarithm of this density over the standard normal one at (n, d) points."""
        terms = self.log_ratios(u)
        top = terms.max(axis=1)
        return top + np.log(np.exp(terms - top[:, None]).sum(axis=1))

    def log_ratios(self, u: Floats) -> Floats:
        """The (n, m) terms of `log_ratio`, each with its share."""
        lengths = np.linalg.norm(self.means, axis=1)
        along = u @ self.means.T / np.where(lengths > 0, lengths, 1)
        scaling = (u.shape[1] - (lengths > 0)) * np.log(self.spreads) + np.log(self.depths)
        terms = (
            np.log(self.shares) - scaling + (along**2 - ((along - lengths) / self.depths) ** 2) / 2
        )
        return terms + (np.einsum("ij,ij->i", u, u)[:, None] - along**2) * (
            (1 - self.spreads**-2) / 2
        )


def choices(shares: Floats, seed: int, start: int, count: int, stream: int = Stream.SAMPLE) -> Ints:
    """For each of the rows of a sample, one of several alternatives with the given probabilities."""
    uniforms = special.ndtr(normals(seed, start, count, 1, _CHOICES + stream)[:, 0])
    return np.searchsorted(np.cumsum(shares)[:-1], uniforms)
