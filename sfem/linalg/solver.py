"""The interface of every solver.

A batch has one row for each sample. A single row serves all samples.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from sfem.basics.arrays import Floats
from sfem.linalg.pattern import Form, Pattern


@dataclass(frozen=True)
class Factors:
    """The factorised matrices of `count` samples.

    `substitute` takes the loads and the number of solutions.
    """

    count: int
    unknowns: int
    substitute: Callable[[Floats, int], Floats]

    def solve(self, loads: Floats) -> Floats:
        """Return the (n, unknowns) solutions for (n, unknowns) loads, as `Solver.solve` does."""
        loads = as_rows(loads, self.unknowns)
        return self.substitute(loads, _batch_length(self.count, len(loads)))


class Solver(ABC):
    """Assembles and solves the systems of one `Pattern`. It is immutable, picklable and
    thread-safe.

    The values of a batch are an (n, sites) array for each term of the form if the pattern has
    cells, and then an (n, m) array if it has entries. Constrained unknowns are 0 in a solution,
    whatever their loads. A sample whose matrix is not positive definite gets a row of NaN, and
    spoils no other. No sample's solution depends on the rest of its batch, even in the last bit.

    Attributes
    ----------
    batch_size
        How many samples suit one call. It depends on the pattern alone.
    description
        The method, in words.
    """

    batch_size: int = 1
    description: str

    def __init__(self, pattern: Pattern) -> None:
        self.form = pattern.form or Form(
            np.zeros((1, pattern.free.shape[1], 1)), np.zeros((1, 1, 1))
        )
        self._widths = [pattern.sites] * self.form.terms + [pattern.entries.shape[1]]
        self._unknowns = pattern.free.size

    def solve(self, values: Sequence[Floats], loads: Floats) -> Floats:
        """Return the (n, unknowns) solutions. No factor is kept, so this suits many samples.

        A sample whose matrix is not positive definite gets a row of NaN. Constrained unknowns are
        0.
        """
        terms = self.checked(values)
        loads = as_rows(loads, self._unknowns)
        return self._solve(terms, loads, _batch_length(*map(len, terms), len(loads)))

    def factorise(self, values: Sequence[Floats]) -> Factors:
        """Factorise a few samples and keep the factors, for adjoints or for several loads."""
        terms = self.checked(values)
        count = _batch_length(*map(len, terms))
        return Factors(count, self._unknowns, self._factorise(terms, count))

    @abstractmethod
    def _solve(self, terms: tuple[Floats, ...], loads: Floats, count: int) -> Floats:
        """Solve `count` samples, whose values have been `checked`."""

    @abstractmethod
    def _factorise(self, terms: tuple[Floats, ...], count: int) -> Callable[[Floats, int], Floats]:
        """Factorise `count` samples, and return the `substitute` of their `Factors`."""

    def checked(self, values: Sequence[Floats]) -> tuple[Floats, ...]:
        """Return a batch's coefficients of D, and then the matrix entries that are given by value.

        An empty array stands for any that the pattern lacks. Their shapes are checked here, because
        the kernels check no bounds.
        """
        needed = np.count_nonzero(self._widths)
        if len(values) != needed:
            raise ValueError(f"this solver takes {needed} arrays of values, not {len(values)}")
        given = iter(values)
        return tuple(
            as_rows(next(given), width) if width else np.empty((1, 0)) for width in self._widths
        )


def as_rows(batch: Floats, columns: int) -> Floats:
    """Broadcast a batch to (n, columns), as the one type of array that the kernels take."""
    batch = np.atleast_2d(batch)
    if batch.shape[1:] != (columns,):
        batch = np.broadcast_to(batch, (len(batch), columns))
    return np.require(batch, float, ["C", "W", "A", "E"])


def _batch_length(*counts: int) -> int:
    """Return the common length of several batches. A batch of length 1 broadcasts to any length."""
    return np.broadcast_shapes(*counts)[0]
