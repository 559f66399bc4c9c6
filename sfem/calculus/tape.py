"""Reverse-mode differentiation of batches, so that a stage or a response is written once, forwards.

The first axis of every array runs over the samples, and each sample has its own derivatives. Along any axis a length of
one stands for all. Code that is given plain arrays returns plain arrays, and keeps nothing.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from heapq import heappop, heappush
from itertools import count
from typing import Any, TypeAlias

import numpy as np

from sfem.basics.arrays import Floats, Ints
from sfem.calculus import fused
from sfem.calculus.expressions import Expression

Pullback: TypeAlias = Callable[[Floats], Floats]
Array: TypeAlias = Any
"""`Floats` or `Traced`."""

_clock = count()
parsed = cache(Expression)


class Traced:
    """A value, and for each of its parents the map from derivatives by itself to those by the parent."""

    __array_ufunc__ = None  # an array on the left of an operator gives way

    def __init__(self, value: Floats, links: Sequence[tuple["Traced", Pullback]] = ()) -> None:
        self.value, self.shape, self.links, self.born = value, value.shape, links, next(_clock)

    def __len__(self) -> int:
        return len(self.value)

    def __add__(self, other: Array) -> Array:
        return derived(self.value + value_of(other), (self, np.asarray), (other, np.asarray))

    def __sub__(self, other: Array) -> Array:
        return derived(self.value - value_of(other), (self, np.asarray), (other, np.negative))

    def __mul__(self, other: Array) -> Array:
        a, b = self.value, value_of(other)
        return derived(
            a * b, (self, lambda seed: _chained(seed, b)), (other, lambda seed: _chained(seed, a))
        )

    def __neg__(self) -> Array:
        return derived(-self.value, (self, np.negative))

    def __rsub__(self, other: Array) -> Array:
        return -self + other

    __radd__, __rmul__ = __add__, __mul__

    def __getitem__(self, index: tuple) -> Array:
        """Slices and single places, of all samples. For a list of places see `take`."""

        def pullback(seed: Floats) -> Floats:
            whole = np.zeros((len(seed), *self.shape[1:]))
            whole[index] = seed
            return whole

        return derived(self.value[index], (self, pullback))

    def reshape(self, *shape: int) -> Array:
        """Each sample's values in another shape."""
        return derived(
            self.value.reshape(shape), (self, lambda seed: seed.reshape(len(seed), *self.shape[1:]))
        )


def value_of(array: Array) -> Floats:
    """The numbers alone."""
    return array.value if isinstance(array, Traced) else array


def derived(value: Floats, *links: tuple[Array, Pullback]) -> Array:
    """A value that depends on some parents, each with its pull-back. It is traced if any of them is."""
    traced = [link for link in links if isinstance(link[0], Traced)]
    return Traced(value, traced) if traced else value


def backward(output: Array, seed: Floats, inputs: Mapping[str, Array]) -> dict[str, Floats]:
    """The derivatives of each row of ``seed · output`` by those of the `inputs` on which it depends.

    If the output is of one sample, the seed may have any number of rows.
    """
    seeds, waiting = (
        {id(output): seed},
        [(-output.born, output)] if isinstance(output, Traced) else [],
    )
    with np.errstate(invalid="ignore", over="ignore"):
        while waiting:
            node = heappop(waiting)[1]
            own = seeds.pop(id(node)) if node.links else seed
            for parent, pullback in node.links:
                part = pullback(own)
                if spread := tuple(
                    axis for axis in range(1, part.ndim) if parent.shape[axis] < part.shape[axis]
                ):
                    part = part.sum(axis=spread, keepdims=True)
                if id(parent) not in seeds:
                    heappush(waiting, (-parent.born, parent))
                seeds[id(parent)] = seeds[id(parent)] + part if id(parent) in seeds else part
    return {
        name: seeds[id(each)]
        for name, each in inputs.items()
        if isinstance(each, Traced) and id(each) in seeds
    }


def evaluate(formula: Expression | str, values: Mapping[str, Array]) -> Array:
    """An expression's value, elementwise."""
    expression = parsed(formula) if isinstance(formula, str) else formula
    plain = {name: value_of(values[name]) for name in expression.names}
    if not (
        traced := sorted(name for name in expression.names if isinstance(values[name], Traced))
    ):
        return np.atleast_2d(fused.evaluate(expression, plain))
    value, slopes = expression.derivatives(plain, traced)
    return Traced(
        value, [(values[name], lambda seed, s=slopes[name]: _chained(seed, s)) for name in traced]
    )  # type: ignore[misc]


def take(array: Array, columns: Ints | None) -> Array:
    """Some columns, which may repeat; all of them for None. A single column stands for any."""
    if columns is None or (width := array.shape[1]) == 1:
        return array

    def pullback(seed: Floats) -> Floats:
        places = np.arange(len(seed))[:, None] * width + columns
        return np.asarray(
            np.bincount(places.ravel(), seed.ravel(), len(seed) * width), float
        ).reshape(-1, width)

    return derived(value_of(array).take(columns, axis=1), (array, pullback))


def filled(pieces: Sequence[tuple[Any, Array]], *shape: int, rest: float = 0.0) -> Array:
    """An (n, *shape) array with each piece at its index along the second axis. Pieces do not overlap."""
    whole = np.full((max((len(piece) for _, piece in pieces), default=1), *shape), rest)
    for index, piece in pieces:
        whole[:, index] = value_of(piece)
    return derived(
        whole, *((piece, lambda seed, index=index: seed[:, index]) for index, piece in pieces)
    )  # type: ignore[misc]


def side_by_side(arrays: Sequence[Array]) -> Array:
    """The columns of all the arrays."""
    if len(arrays) == 1:
        return arrays[0]
    ends = np.cumsum([each.shape[1] for each in arrays])
    return filled(
        [(slice(end - a.shape[1], end), a) for a, end in zip(arrays, ends, strict=True)], ends[-1]
    )


def widened(array: Array, width: int) -> Array:
    """With so many columns, if it had only one."""
    return array if array.shape[1] == width else array + np.zeros((1, width))


def total(array: Array, weights: Floats) -> Array:
    """The (n, 1) sum of each sample's values times the weights, which have the shape of one sample."""
    products = value_of(array) * weights
    return derived(
        products.reshape(len(products), -1).sum(axis=1, keepdims=True), (array, _outer(weights))
    )


def _outer(weights: Floats) -> Pullback:
    return lambda seed: np.multiply.outer(seed[:, 0], weights)


def _chained(seed: Floats, slope: Floats) -> Floats:
    """Their product, which is zero where the seed is, even if the slope there is not finite."""
    return seed * slope if np.isfinite(slope).all() else np.where(seed == 0, 0.0, seed * slope)
