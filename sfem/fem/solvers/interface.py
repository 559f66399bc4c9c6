"""What every solver offers. A batch has one row for each sample; a single row serves all samples."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from sfem.arrays import Bools, Floats
from sfem.fem.solvers.cells import Cells


@dataclass(frozen=True)
class Factors:
    """The factorised matrices of `count` samples. `substitute` takes the loads and the number of solutions."""

    count: int
    unknowns: int
    substitute: Callable[[Floats, int], Floats]

    def solve(self, loads: Floats) -> Floats:
        """The (n, unknowns) solutions for (n, unknowns) loads, as from `Solver.solve`."""
        loads = as_rows(loads, self.unknowns)
        return self.substitute(loads, _common(self.count, len(loads)))


class Solver(ABC):
    """Assembles and solves the systems of one mesh. It is immutable, picklable and thread-safe.

    The coefficients are ``(conductivity,)`` for one unknown per node, and ``(lame, shear)`` for several, each with one
    column for each site. Unknown ``node * axes + axis`` is that node's component. Fixed unknowns are 0 in a solution,
    whatever their loads. A sample whose matrix is not positive definite gets a row of NaN, and spoils no other. No
    sample's solution depends on the rest of its batch, even in the last bit.

    Attributes
    ----------
    batch_size
        How many samples suit one call. It depends on the mesh alone.
    description
        The method, in words.
    """

    batch_size: int = 1
    description: str

    def __init__(self, blocks: Sequence[Cells], free: Bools) -> None:
        self._sites = 1 + max(int(block.sites.max()) for block in blocks)
        self._terms = min(free.shape[1], 2)
        self._unknowns = free.size

    def solve(self, coefficients: Sequence[Floats], loads: Floats) -> Floats:
        """The (n, unknowns) solutions. No factor is kept, so this is the way for many samples."""
        terms, loads = self._checked(coefficients), as_rows(loads, self._unknowns)
        return self._solve(terms, loads, _common(*map(len, terms), len(loads)))

    def factorise(self, coefficients: Sequence[Floats]) -> Factors:
        """Keep the factors of a few samples, for adjoints or for several loads."""
        terms = self._checked(coefficients)
        count = _common(*map(len, terms))
        return Factors(count, self._unknowns, self._factorise(terms, count))

    @abstractmethod
    def _solve(self, terms: tuple[Floats, ...], loads: Floats, count: int) -> Floats: ...

    @abstractmethod
    def _factorise(self, terms: tuple[Floats, ...], count: int) -> Callable[[Floats, int], Floats]: ...

    def _checked(self, coefficients: Sequence[Floats]) -> tuple[Floats, ...]:
        """The kernels check no bounds, so every shape is checked here."""
        if len(coefficients) != self._terms:
            raise ValueError(f"this solver takes {self._terms} coefficients, not {len(coefficients)}")
        return tuple(as_rows(each, self._sites) for each in coefficients)


def as_rows(batch: Floats, columns: int) -> Floats:
    """A batch with so many columns, as the one type of array that the kernels are compiled for."""
    batch = np.atleast_2d(batch)
    if batch.shape[1:] != (columns,):
        batch = np.broadcast_to(batch, (len(batch), columns))
    return np.require(batch, float, ["C", "W", "A", "E"])


def _common(*counts: int) -> int:
    return np.broadcast_shapes(*counts)[0]
