from itertools import product
from math import factorial

import numpy as np
import pytest

from sfem.mesh.cell_types import CELL_TYPES

EVERY_TYPE = [name for name in CELL_TYPES if name != "vertex"]


@pytest.mark.parametrize("name", EVERY_TYPE)
def test_quadrature_is_exact(name):
    kind = CELL_TYPES[name]
    at, weights = kind.quadrature(3)
    simplex = {"triangle": 2, "wedge": 2, "tetra": 3}.get(kind.linear, 1)
    for powers in (row for row in product(range(4), repeat=kind.dimension) if sum(row) <= 3):
        exact = np.prod([factorial(p) for p in powers[:simplex]]) / factorial(
            sum(powers[:simplex]) + simplex
        )
        assert weights @ np.prod(at**powers, axis=1) == pytest.approx(
            exact / np.prod(np.add(powers[simplex:], 1))
        )
