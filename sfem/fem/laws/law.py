"""A material law: ``σ = D ε`` with ``D = Σ c_k D_k``, where only the c_k depend on the material."""

from collections.abc import Mapping, Sequence
from functools import cache, partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from sfem.basics.arrays import Floats
from sfem.calculus import fused
from sfem.calculus.tape import Array, Pullback, derived, value_of


class Bound(NamedTuple):
    """The condition ``low < formula < high`` for a material to be admissible.

    Where it does not hold, the error names the `key` and states the `rule`.
    """

    key: str
    formula: str
    rule: str = "must be positive"
    low: float = 0.0
    high: float = np.inf


class Law(NamedTuple):
    """A law for one kinematics and one way of giving its constants.

    Attributes
    ----------
    basis
        Each coefficient's name, and its (S, S) matrix D_k.
    formulas
        The coefficients, and any steps on the way, as expressions in the material's keys and in
        earlier steps. The values of a key that is a list are ``key_1``, ``key_2`` and so on.
    bounds
        The conditions for a material to be admissible.
    """

    basis: Mapping[str, Floats]
    formulas: Mapping[str, str]
    bounds: Sequence[Bound]


def stresses(basis: Floats, coefficients: Sequence[Array], strains: Array) -> Array:
    """The (n, S, P) stresses ``Σ c_k D_k ε``.

    `basis` holds the (terms, S, S) D_k, and `coefficients` the (n, P) c_k. These and the (n, S, P)
    strains may be traced. The axes are n samples, S stress components and P points.
    """
    terms, size = basis.shape[:2]
    plain_coefficients = [value_of(coefficient) for coefficient in coefficients]
    plain_strains = value_of(strains)
    program = _stress_program(basis.astype(float).tobytes(), terms, size)
    values = fused.run(program, [*plain_strains.swapaxes(0, 1), *plain_coefficients], size)

    def by_coefficient(matrix: Floats, seed: Floats) -> Floats:
        return np.einsum("nsp,nsp->np", seed, matrix @ plain_strains)

    def by_strains(seed: Floats) -> Floats:
        # D is symmetric, so the pull-back to the strains is the same product.
        return value_of(stresses(basis, plain_coefficients, seed))

    links: list[tuple[Array, Pullback]] = [(strains, by_strains)]
    for matrix, coefficient in zip(basis, coefficients, strict=True):
        links.append((coefficient, partial(by_coefficient, matrix)))
    return derived(values, *links)


@cache
def _stress_program(basis: bytes, terms: int, size: int) -> fused.Program:
    """Write ``Σ_k c_k (Σ_t D_kst ε_t)`` for each s as a fused loop, leaving out the zeros of D_k.

    The operands are the strains and then the c_k. The basis is given as bytes, to be hashable. It
    holds `terms` matrices D_k, each `size` by `size`.
    """
    matrices = np.frombuffer(basis).reshape(terms, size, size)
    program: fused.Program = ()
    for component in range(size):
        products: list[fused.Program] = []
        for k, row in enumerate(matrices[:, component].tolist()):
            if any(row):
                strain = _sum([(t, repr(factor), "Mult") for t, factor in enumerate(row) if factor])
                products.append((size + k, *strain, "Mult"))
        program += _sum(products)
    return program


def _sum(parts: list[fused.Program]) -> fused.Program:
    """Write the postfix program that adds up the results of the programs `parts`."""
    if not parts:
        return ("0.0",)
    return (*chain(*parts), *["Add"] * (len(parts) - 1))
