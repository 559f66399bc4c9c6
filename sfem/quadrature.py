"""Gauss rules, shared by fields, marginals and line integrals."""

from functools import cache

import numpy as np
from scipy import special

from sfem.arrays import Floats


@cache
def gauss_legendre(count: int) -> tuple[Floats, Floats]:
    """Nodes and weights on [0, 1]; the weights sum to one."""
    nodes, weights = special.roots_legendre(count)
    return _read_only((nodes + 1) / 2), _read_only(weights / 2)


@cache
def gauss_hermite(count: int) -> tuple[Floats, Floats]:
    """Nodes and weights for the standard normal density; the weights sum to one."""
    nodes, weights = special.roots_hermitenorm(count)
    return _read_only(nodes), _read_only(weights / np.sqrt(2 * np.pi))


def _read_only(array: Floats) -> Floats:
    array.flags.writeable = False
    return array
