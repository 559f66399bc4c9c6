"""What a material law is: ``stress = D strain`` with ``D = Σ c_k D_k``, where only the c_k depend on the material."""

from collections.abc import Mapping, Sequence
from functools import cache
from itertools import chain
from typing import NamedTuple

import numpy as np

from sfem.basics.arrays import Floats
from sfem.calculus import fused
from sfem.calculus.tape import Array, derived, value_of


class Bound(NamedTuple):
    """A material is admissible where ``low < formula < high``. Where it is not, the `key` is blamed with the `rule`."""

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
        The coefficients, and any steps on the way, as expressions in the material's keys and in earlier steps. The
        values of a key that is a list are ``key_1``, ``key_2`` and so on.
    bounds
        What is admissible.
    """

    basis: Mapping[str, Floats]
    formulas: Mapping[str, str]
    bounds: Sequence[Bound]


def stresses(basis: Floats, coefficients: Sequence[Array], strains: Array) -> Array:
    """``D strain`` (n, S, P), for the (terms, S, S) basis, (n, P) coefficients and (n, S, P) strains."""
    plain, given = [value_of(each) for each in coefficients], value_of(strains)
    out = fused.run(
        _product(basis.astype(float).tobytes(), *basis.shape[:2]),
        [*given.swapaxes(0, 1), *plain],
        basis.shape[1],
    )
    by_coefficients = (
        (each, lambda seed, matrix=matrix: np.einsum("nsp,nsp->np", seed, matrix @ given))
        for matrix, each in zip(basis, coefficients, strict=True)
    )
    return derived(out, (strains, lambda seed: stresses(basis, plain, seed)), *by_coefficients)


@cache
def _product(basis: bytes, terms: int, size: int) -> fused.Program:
    """``Σ_k c_k (Σ_t D_kst strain_t)`` for each s, with the strains and then the c_k as operands."""

    def total(parts: list[fused.Program]) -> fused.Program:
        return (*chain(*parts), *["Add"] * (len(parts) - 1)) if parts else ("0.0",)

    program: fused.Program = ()
    for rows in np.frombuffer(basis).reshape(terms, size, size).swapaxes(0, 1).tolist():
        sums = [
            total([(t, repr(factor), "Mult") for t, factor in enumerate(row) if factor])
            for row in rows
        ]
        program += total([(size + k, *each, "Mult") for k, each in enumerate(sums) if any(rows[k])])
    return program
