"""What a solver knows of the finite elements."""

from typing import NamedTuple

from sfem.arrays import Floats, Ints


class Cells(NamedTuple):
    """Cells of one type, with `a` nodes and `q` quadrature points each."""

    nodes: Ints
    gradients: Floats
    weights: Floats
    sites: Ints
