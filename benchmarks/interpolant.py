"""The sparse-grid interpolant (6 variables, level 4, one output) against Tasmanian and the
combination formula.
"""

import itertools
import math
from collections.abc import Callable
from functools import partial

import numpy as np
from harness import Row, best_time
from threadpoolctl import threadpool_limits

from sfem.basics.arrays import Floats
from sfem.collocation.box import Box
from sfem.collocation.rules import RULES, node_count
from sfem.collocation.smolyak import SparseGrid

DIMENSION, LEVEL, TARGET = 6, 4, 20


def function(points: Floats) -> Floats:
    return np.exp(points @ np.linspace(0.1, 0.6, DIMENSION))[:, None]


def tasmanian() -> Callable[[Floats], Floats] | None:
    try:
        import Tasmanian
    except (ImportError, OSError):
        return None
    grid = Tasmanian.makeGlobalGrid(DIMENSION, 1, LEVEL, "level", "clenshaw-curtis")
    grid.loadNeededValues(function(grid.getNeededPoints()))
    return grid.evaluateBatch


def combination_formula() -> Callable[[Floats], Floats]:
    """Smolyak's sum of tensor-product interpolants, vectorised over the points."""
    nodes = [
        np.cos(np.linspace(0, np.pi, node_count(each))) if each else np.zeros(1)
        for each in range(LEVEL + 1)
    ]
    inverses = [
        np.linalg.inv(np.polynomial.chebyshev.chebvander(each, len(each) - 1)) for each in nodes
    ]
    terms = [
        (levels, (-1) ** gap * math.comb(DIMENSION - 1, gap) * function(np.array(list(tensor))))
        for levels in itertools.product(range(LEVEL + 1), repeat=DIMENSION)
        if 0 <= (gap := LEVEL - sum(levels)) < DIMENSION
        for tensor in [itertools.product(*(nodes[each] for each in levels))]
    ]

    def evaluate(points: Floats) -> Floats:
        lagrange = [
            np.polynomial.chebyshev.chebvander(points.T, len(each) - 1) @ each for each in inverses
        ]
        total = np.zeros((len(points), 1))
        for levels, values in terms:
            first, *others = [lagrange[each][axis] for axis, each in enumerate(levels) if each] or [
                lagrange[0][0]
            ]
            term = first @ values.reshape(first.shape[1], -1)
            for factor in others:
                term = np.einsum("ni,nij->nj", factor, term.reshape(*factor.shape, -1))
            total += term
        return total

    return evaluate


def measure() -> list[Row]:
    box = Box(-np.ones(DIMENSION), np.ones(DIMENSION))
    ours = SparseGrid(function, box, RULES["polynomial"]).raise_to(LEVEL).interpolant()
    points = np.random.default_rng(0).uniform(-1, 1, (20_000, DIMENSION))
    peers = {"Tasmanian": tasmanian(), "the combination formula in numpy": combination_formula()}
    judge = next(name for name, peer in peers.items() if peer)
    rows = []
    for name, peer in peers.items():
        if peer:
            with threadpool_limits(1):
                np.testing.assert_allclose(ours(points), peer(points), atol=1e-10)
                mine, theirs = (
                    1e6 * best_time(partial(each, points), 5) / len(points) for each in (ours, peer)
                )
            goal = (f"{TARGET}x", theirs >= TARGET * mine) if name == judge else ("", None)
            figures = f"{mine:.2f} µs", f"{theirs:.1f} µs", f"{theirs / mine:.0f}x"
            rows.append(Row(f"interpolant, per point, against {name}", *figures, *goal))
    return rows
