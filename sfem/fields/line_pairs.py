"""Gauss rules for the mean of a correlation over pairs of straight segments.

A kernel has a kink where the lag vanishes, and may die out within a small part of a segment, so one
Gauss rule over a pair converges slowly. Here both integrals are cut at the crests, the positions
where the correlation peaks, into panels that widen away from them.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sfem.basics.arrays import Floats, Ints
from sfem.calculus.quadrature import composite_gauss
from sfem.fields.kernels import Kernel

# The distances of the panels' ends from a crest, in correlation lengths.
_PANEL_ENDS = np.array([1.0, 2.2, 4.5, 10.0, 25.0, 80.0, 300.0, 1500.0])
_PAIRS_AT_ONCE = 1024
_NEGLIGIBLE = 1e-10


class PairRule(NamedTuple):
    """Nodes for the mean of a function over pairs of segments, with an entry for each node.

    Attributes
    ----------
    first, second
        The numbers of the two segments.
    s, t
        The position along each, from 0 to 1.
    lag
        The point on the first less the point on the second, scaled by the kernel.
    weight
        Sums to one over a pair, but for the parts where the kernel is negligible.
    """

    first: Ints
    second: Ints
    s: Floats
    t: Floats
    lag: Floats
    weight: Floats


def pair_rules(kernel: Kernel, lines: Floats) -> Iterator[PairRule]:
    """Yield rules for all pairs ``first <= second`` of segments, a few pairs at a time.

    `lines` holds the (m, 2, dimension) ends of the segments.
    """
    firsts, seconds = np.triu_indices(len(lines))
    for start in range(0, len(firsts), _PAIRS_AT_ONCE):
        pairs = slice(start, start + _PAIRS_AT_ONCE)
        yield _rule(kernel, lines, firsts[pairs], seconds[pairs])


def _rule(kernel: Kernel, lines: Floats, first: Ints, second: Ints) -> PairRule:
    """Build the Gauss rule for the pairs of segments numbered `first` and `second`.

    At the positions s and t along them, the scaled lag is ``o + s a - t b``.
    """
    starts = kernel.scaled(lines[:, 0])
    spans = kernel.scaled(lines[:, 1] - lines[:, 0])
    o = starts[first] - starts[second]
    a = spans[first]
    b = spans[second]

    # The outer integral, over s, is cut opposite the second segment's ends and at the crossing.
    crossing = _nearest(a - _nearest(b, a)[:, None] * b, -o)
    crests = np.column_stack([_crests(kernel, a, -o), _crests(kernel, a, b - o), crossing])
    pair, s, outer_weight = _graded(crests, a)

    # The inner integral, over t, is left out where the correlation is negligible throughout.
    start = o[pair] + s[:, None] * a[pair]
    crests = _crests(kernel, b[pair], start)
    peaks = kernel.of_scaled(start[:, None] - crests[..., None] * b[pair, None])
    kept = np.flatnonzero(peaks.max(axis=1) > _NEGLIGIBLE)
    node, t, inner_weight = _graded(crests[kept], b[pair[kept]])

    node = kept[node]
    pair = pair[node]
    lag = start.take(node, axis=0) - t[:, None] * b.take(pair, axis=0)
    return PairRule(first[pair], second[pair], s[node], t, lag, outer_weight[node] * inner_weight)


def _crests(kernel: Kernel, span: Floats, point: Floats) -> Floats:
    """The (n, crests) positions along `span` at which the correlation with `point` may peak.

    It is the position nearest to the point, from 0 to 1. A kernel with kinks along its axes has one
    for each axis.
    """
    if kernel.has_creases:
        return _nearest(span[..., None], point[..., None])
    return _nearest(span, point)[:, None]


def _nearest(span: Floats, point: Floats) -> Floats:
    """The position, from 0 to 1 along the vector `span`, that is nearest to `point`."""
    squared = np.einsum("...i,...i", span, span)
    return np.clip(np.einsum("...i,...i", span, point) / np.maximum(squared, 1e-200), 0, 1)


def _graded(crests: Floats, span: Floats) -> tuple[Ints, Floats, Floats]:
    """Build a composite Gauss rule on [0, 1] for each segment, graded towards correlation peaks.

    Each row of `crests` holds the peaks' positions, and of `span` the segment's scaled vector.
    Returns the row, the position and the weight of every node.
    """
    length = np.maximum(np.linalg.norm(span, axis=-1), 1e-200)
    ends = _PANEL_ENDS[: np.searchsorted(_PANEL_ENDS, length.max(initial=0))]
    offsets = np.concatenate([[-np.inf, 0, np.inf], ends, -ends])
    breaks = crests[..., None] + offsets / length[:, None, None]
    breaks = np.sort(np.clip(breaks, 0, 1).reshape(len(span), crests.shape[1] * breaks.shape[2]))
    widths = np.diff(breaks)
    row, panel = np.nonzero(widths > 1e-12)
    return composite_gauss(row, breaks[row, panel], widths[row, panel])
