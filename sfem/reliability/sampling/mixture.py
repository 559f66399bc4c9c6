"""The density of importance sampling: a mixture of normals that is cheap in any dimension."""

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
        """One normal density at the origin, of standard deviation `spread`; by default φ itself."""
        return cls(np.zeros((1, dimension)), np.array([spread]), np.ones(1))

    @classmethod
    def joined(cls, parts: Sequence[tuple[float, "Mixture"]]) -> Self:
        """The mixture of mixtures, in the given proportions."""
        shares = np.concatenate([share * mixture.shares for share, mixture in parts])
        means = np.vstack([mixture.means for _, mixture in parts])
        spreads = np.hstack([mixture.spreads for _, mixture in parts])
        depths = np.hstack([mixture.depths for _, mixture in parts])
        return cls(means, spreads, shares / shares.sum(), depths)

    @property
    def plain_share(self) -> float:
        """The weight of the standard normal density in the mixture; 0 if it has none.

        No importance weight exceeds its reciprocal.
        """
        return float(self.shares[(self.spreads == 1) & ~self.means.any(axis=1)].sum())

    @property
    def is_plain(self) -> bool:
        """Whether sampling from it is Monte Carlo."""
        return len(self.shares) == 1 and self.plain_share == 1

    def draw(
        self, seed: int, start: int, count: int, stream: int = Stream.SAMPLE
    ) -> tuple[Floats, Floats]:
        """Draw `count` points (n, d) and weights (n,) of an endless sample, from row `start`.

        A weight is the standard normal density over the mixture's.
        """
        u = normals(seed, start, count, self.means.shape[1], stream)
        if self.is_plain:
            return u, np.ones(count)
        chosen = choices(self.shares, seed, start, count, stream)
        means = self.means[chosen]
        spreads = self.spreads[chosen]

        # Scale by the spread across each mean and by the depth along it, and add the mean.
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
        """The (n, m) values ln(pⱼ qⱼ(u) / φ(u)), for each density qⱼ and its probability pⱼ."""
        lengths = np.linalg.norm(self.means, axis=1)
        along = u @ self.means.T / np.where(lengths > 0, lengths, 1)
        scaling = (u.shape[1] - (lengths > 0)) * np.log(self.spreads) + np.log(self.depths)
        along_terms = (along**2 - ((along - lengths) / self.depths) ** 2) / 2
        across_squared = np.einsum("ij,ij->i", u, u)[:, None] - along**2
        across_terms = across_squared * ((1 - self.spreads**-2) / 2)
        return np.log(self.shares) - scaling + along_terms + across_terms


def choices(shares: Floats, seed: int, start: int, count: int, stream: int = Stream.SAMPLE) -> Ints:
    """Choose an alternative for each row of a sample, with the probabilities `shares`."""
    uniforms = special.ndtr(normals(seed, start, count, 1, _CHOICES + stream)[:, 0])
    return np.searchsorted(np.cumsum(shares)[:-1], uniforms)
