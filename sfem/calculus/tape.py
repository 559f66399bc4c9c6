"""Reverse-mode differentiation of batches, so that a stage or a response is written once, forwards.

The first axis of every array runs over the samples, and each sample has its own derivatives. Along
any axis, a length of one broadcasts. Code that is given plain arrays returns plain arrays, and
records nothing.

A *seed* is the derivative of the output by an intermediate value (its adjoint). A *pullback* maps
the seed of a value to that of one of its parents (a vector-Jacobian product).
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache, partial
from heapq import heappop, heappush
from itertools import count
from typing import Any, TypeAlias, cast

import numpy as np

from sfem.basics.arrays import Bools, Floats, Ints
from sfem.calculus import fused
from sfem.calculus.expressions import Expression

Pullback: TypeAlias = Callable[[Floats], Floats]

_serial_numbers = count()

parsed = cache(Expression)
"""Return the `Expression` of a text, which is parsed only once."""


class Traced:
    """An array that records what it was computed from.

    Attributes
    ----------
    value, shape
        The numbers, and their shape.
    links
        Each traced parent, with the pullback to it. An input has none.
    serial
        A number that rises with the time of creation, so a parent's is always lower.
    """

    __array_ufunc__ = None  # makes a numpy array on the left of an operator defer to this class

    def __init__(self, value: Floats, links: Sequence[tuple["Traced", Pullback]] = ()) -> None:
        self.value = value
        self.shape = value.shape
        self.links = links
        self.serial = next(_serial_numbers)

    def __len__(self) -> int:
        return len(self.value)

    def __add__(self, other: "Operand") -> "Array":
        return derived(self.value + value_of(other), (self, np.asarray), (other, np.asarray))

    def __sub__(self, other: "Operand") -> "Array":
        return derived(self.value - value_of(other), (self, np.asarray), (other, np.negative))

    def __mul__(self, other: "Operand") -> "Array":
        left = self.value
        right = value_of(other)
        return derived(
            left * right,
            (self, lambda seed: _chain_rule(seed, right)),
            (other, lambda seed: _chain_rule(seed, left)),
        )

    def __neg__(self) -> "Array":
        return derived(-self.value, (self, np.negative))

    def __rsub__(self, other: "Operand") -> "Array":
        return -self + other

    __radd__ = __add__
    __rmul__ = __mul__

    def __getitem__(self, index: Any) -> "Array":
        """Index all samples with slices and single positions. For a list of columns, see `take`."""

        def pullback(seed: Floats) -> Floats:
            whole = np.zeros((len(seed), *self.shape[1:]))
            whole[index] = seed
            return whole

        return derived(self.value[index], (self, pullback))

    def reshape(self, *shape: int) -> "Array":
        """Give each sample's values another shape. The first axis must stay that of the samples."""
        return derived(
            self.value.reshape(shape), (self, lambda seed: seed.reshape(len(seed), *self.shape[1:]))
        )


Array: TypeAlias = Floats | Traced
"""A batch of values, which is traced only while a gradient is wanted."""
Operand: TypeAlias = Array | Bools | float
"""What may be combined with an `Array`. A number or a mask has no derivative."""


def value_of(array: Operand) -> Floats:
    """Return the numbers of an array, without the record of how they were computed."""
    return array.value if isinstance(array, Traced) else array  # type: ignore[return-value]


def values_of(arrays: Mapping[str, Array]) -> dict[str, Floats]:
    """Return the plain numbers of each named array, without the record for differentiation."""
    return {name: value_of(array) for name, array in arrays.items()}


def added(arrays: Iterable[Array]) -> Array:
    """Return the sum of one or more arrays."""
    return cast(Array, sum(arrays))


def derived(value: Floats, *links: tuple[Operand, Pullback]) -> Array:
    """Record that `value` depends on some parents, each given with the pullback to it.

    The result is traced if any parent is, and is otherwise `value` itself. A pullback is the
    vector-Jacobian product, from the adjoint of `value` to that of the parent.
    """
    traced = [(parent, pullback) for parent, pullback in links if isinstance(parent, Traced)]
    return Traced(value, traced) if traced else value


def backward(output: Array, seed: Floats, inputs: Mapping[str, Array]) -> dict[str, Floats]:
    """Return the derivatives of each row of ``seed · output`` by the `inputs` that it depends on.

    `seed` holds a weight for each entry of the output. If the output is that of one sample, the
    seed may have any number of rows. An input that is not traced is left out of the result.
    """
    seeds = {id(output): seed}
    # Visit the newest node first, so that its seed is complete before it is passed on.
    waiting = [(-output.serial, output)] if isinstance(output, Traced) else []
    with np.errstate(invalid="ignore", over="ignore"):
        while waiting:
            _, node = heappop(waiting)
            if not node.links:
                continue  # an input, whose seed is a result
            node_seed = seeds.pop(id(node))
            for parent, pullback in node.links:
                contribution = _summed_to_shape(pullback(node_seed), parent.shape)
                if id(parent) in seeds:
                    seeds[id(parent)] = seeds[id(parent)] + contribution
                else:
                    seeds[id(parent)] = contribution
                    heappush(waiting, (-parent.serial, parent))
    return {
        name: seeds[id(array)]
        for name, array in inputs.items()
        if isinstance(array, Traced) and id(array) in seeds
    }


def evaluate(formula: Expression | str, values: Mapping[str, Operand]) -> Array:
    """Evaluate an expression elementwise. The result is traced if any value that it uses is."""
    expression = parsed(formula) if isinstance(formula, str) else formula
    plain = {name: value_of(values[name]) for name in expression.names}
    traced: dict[str, Traced] = {}
    for name in expression.names:
        array = values[name]
        if isinstance(array, Traced):
            traced[name] = array
    if not traced:
        return np.atleast_2d(fused.evaluate(expression, plain))
    names = sorted(traced)
    value, slopes = expression.derivatives(plain, names)
    links = [(traced[name], partial(_chain_rule, slope=slopes[name])) for name in names]
    return Traced(value, links)


def take(array: Array, columns: Ints | None) -> Array:
    """Select some columns, which may repeat; None selects all. A single column is left as it is."""
    if columns is None or array.shape[1] == 1:
        return array
    width = array.shape[1]

    def pullback(seed: Floats) -> Floats:
        # Add up the seeds of a column that was taken more than once.
        positions = np.arange(len(seed))[:, None] * width + columns
        sums = np.bincount(positions.ravel(), seed.ravel(), len(seed) * width)
        return np.asarray(sums, float).reshape(-1, width)

    return derived(value_of(array).take(columns, axis=1), (array, pullback))


def filled(pieces: Sequence[tuple[Any, Array]], *shape: int, rest: float = 0.0) -> Array:
    """Build an (n, *shape) array from (index, piece) pairs, indexed along its second axis.

    The pieces must not overlap. What they leave empty holds `rest`.
    """
    samples = max((len(piece) for _, piece in pieces), default=1)
    whole = np.full((samples, *shape), rest)
    links = []
    for index, piece in pieces:
        whole[:, index] = value_of(piece)
        links.append((piece, partial(_columns_at, index)))
    return derived(whole, *links)


def side_by_side(arrays: Sequence[Array]) -> Array:
    """Concatenate (n or 1, columns) arrays along their second axis."""
    if len(arrays) == 1:
        return arrays[0]
    ends = np.cumsum([array.shape[1] for array in arrays])
    pieces = [
        (slice(end - array.shape[1], end), array) for array, end in zip(arrays, ends, strict=True)
    ]
    return filled(pieces, ends[-1])


def widened(array: Array, width: int) -> Array:
    """Broadcast an array that may have only one column to `width` columns."""
    return array if array.shape[1] == width else array + np.zeros((1, width))


def total(array: Array, weights: Floats) -> Array:
    """Return the (n, 1) weighted sums of the samples. `weights` has the shape of one sample."""
    products = value_of(array) * weights
    sums = products.reshape(len(products), -1).sum(axis=1, keepdims=True)
    return derived(sums, (array, lambda seed: np.multiply.outer(seed[:, 0], weights)))


def _columns_at(index: Any, seed: Floats) -> Floats:
    """Return the columns `index` of an adjoint: the pullback to one piece of `filled`."""
    return seed[:, index]


def _summed_to_shape(seed: Floats, shape: tuple[int, ...]) -> Floats:
    """Sum the adjoint `seed` over the axes along which a value of `shape` was broadcast.

    The first axis, that of the samples, is never summed.
    """
    axes = tuple(axis for axis in range(1, seed.ndim) if shape[axis] < seed.shape[axis])
    return seed.sum(axis=axes, keepdims=True) if axes else seed


def _chain_rule(seed: Floats, slope: Floats) -> Floats:
    """Return the adjoint `seed` times `slope`: zero where `seed` is, whatever the slope."""
    return seed * slope if np.isfinite(slope).all() else np.where(seed == 0, 0.0, seed * slope)
