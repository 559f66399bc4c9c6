"""Nested Clenshaw-Curtis rules on [-1, 1], each with a hierarchical basis.

Level 0 is the midpoint, and level l has 2**l + 1 nodes. The nodes form one sequence, in which each
level adds to the last. Function j is 1 at node j and 0 at all earlier nodes, so more nodes never
change the earlier coefficients.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.linalg import solve_triangular

from sfem.basics.arrays import Floats

MAX_LEVEL = 8


def node_count(level: int) -> int:
    """The number of nodes up to a level; 0 for level -1."""
    return 2**level + 1 if level > 0 else level + 1


@dataclass(frozen=True, eq=False)
class Rule:
    """A sequence of nodes with its basis.

    ``basis(x, count)`` gives the first `count` functions at ``x``, along a new first axis.
    """

    nodes: Floats
    basis: Callable[[Floats, int], Floats]

    def differences(self, level: int) -> Floats:
        """The matrix from the values at a level's nodes to the surpluses of the nodes it adds."""
        return _inverse(self, node_count(level))[node_count(level - 1) :]


@cache
def _inverse(rule: Rule, count: int) -> Floats:
    """The inverse of the interpolation matrix of the first `count` nodes."""
    return solve_triangular(rule.basis(rule.nodes[:count], count).T, np.eye(count), lower=True)


def _halvings() -> Floats:
    """Equidistant nodes, each far from those just before it, which keeps Newton's form stable."""
    fractions = np.array([0.5])
    sequence = [np.array([0.5, 0.0, 1.0])]
    for _ in range(2, MAX_LEVEL + 1):
        fractions = np.column_stack([fractions / 2, 1 - fractions / 2]).ravel()
        sequence.append(fractions)
    return 2 * np.concatenate(sequence) - 1


_EQUIDISTANT = _halvings()
_HALF_WIDTHS = np.repeat(
    2.0 ** (1 - np.arange(MAX_LEVEL + 1)), np.diff([*map(node_count, range(-1, MAX_LEVEL + 1))])
)
_EXTREMA = np.sin(np.pi / 2 * _EQUIDISTANT)
_NORMS = np.array([np.prod(node - _EXTREMA[:index]) for index, node in enumerate(_EXTREMA)])


def _newton(x: Floats, count: int) -> Floats:
    """The first `count` Newton polynomials on Chebyshev's extrema, each 1 at its own node."""
    table = np.empty((count, *x.shape))
    table[0] = 1.0
    for index in range(1, count):
        table[index] = table[index - 1] * (
            (x - _EXTREMA[index - 1]) * (_NORMS[index - 1] / _NORMS[index])
        )
    return table


def _hats(x: Floats, count: int) -> Floats:
    """The first `count` hierarchical hat functions on equidistant nodes."""
    nodes, widths = (
        values[:count].reshape(-1, *[1] * x.ndim) for values in (_EQUIDISTANT, _HALF_WIDTHS)
    )
    offset = (x - nodes) / widths
    # A hat that reaches an end of the interval continues straight, so that nothing is clipped.
    rising = np.where(nodes == -1, np.inf, 1 + offset)
    falling = np.where(nodes == 1, np.inf, 1 - offset)
    beyond = ((x < -1) & (nodes - widths == -1)) | ((x > 1) & (nodes + widths == 1))
    table = np.maximum(np.minimum(rising, falling), np.where(beyond, -np.inf, 0.0))
    table[0] = 1.0
    return table


RULES = {"polynomial": Rule(_EXTREMA, _newton), "hat": Rule(_EQUIDISTANT, _hats)}
"""Polynomials on Chebyshev's extrema, and piecewise linear hats on equidistant nodes."""
