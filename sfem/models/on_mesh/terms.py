"""Vectors of the unknowns, such as the loads, that are sums of quantities times fixed matrices."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from sfem.calculus.tape import Array, widened
from sfem.linalg.operator import Operator
from sfem.models.on_mesh.quantities import Quantity
from sfem.models.on_mesh.state import State


class Term(NamedTuple):
    """A quantity, and the (points, unknowns) matrix that spreads it over the unknowns."""

    quantity: Quantity
    matrix: sparse.csr_array


class Sum:
    """A sum of `terms` over `size` unknowns. Its constant terms are added up once."""

    def __init__(self, terms: Sequence[Term], size: int) -> None:
        self.terms = [term for term in terms if not term.quantity.is_zero]
        self._constant = np.zeros((1, size))
        self._random = []
        for quantity, matrix in self.terms:
            if quantity.constant is None:
                self._random.append((quantity, Operator(matrix.T)))
            else:
                self._constant += widened(quantity.constant, matrix.shape[0]) @ matrix

    def __call__(self, state: State) -> Array:
        """Return the (n, unknowns) sum for a batch."""
        total: Array = self._constant
        for quantity, operator in self._random:
            total = total + operator(state[quantity])
        return total
