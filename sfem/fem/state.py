"""What the equations of a batch are made of. An array with one row serves every sample."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from sfem.arrays import Bools, Floats


@dataclass(frozen=True, eq=False)
class State:
    """The physical inputs of n samples, as the finite elements see them.

    Attributes
    ----------
    properties
        (n, sites) values by name: ``conductivity``, or ``lame`` and ``shear``, and where there is a strength,
        ``sine`` (sin φ) and ``resistance`` (c cos φ).
    coefficients
        Those of the properties that the matrix is made of.
    admissible
        (n,) whether the material is physically possible everywhere.
    applied
        The (n, points) intensity of each term of the loads.
    loads
        (n, unknowns) external forces.
    prescribed
        (n, unknowns) values of the fixed unknowns, and zero at the others; None where all are zero.
    """

    properties: Mapping[str, Floats]
    coefficients: tuple[Floats, ...]
    admissible: Bools
    applied: tuple[Floats, ...]
    loads: Floats
    prescribed: Floats | None


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """The derivatives of one number for each sample, by the solution and by the parts of the `State` that it reads."""

    solution: Floats
    properties: Mapping[str, Floats] = field(default_factory=dict)
    applied: Mapping[int, Floats] = field(default_factory=dict)


def picked(array: Floats, columns: np.ndarray) -> Floats:
    """One entry for each sample, from an array that may have a single row or a single column."""
    return array[np.arange(len(columns)) % array.shape[0], columns % array.shape[1]]


def placed(values: Floats, columns: np.ndarray, width: int) -> Floats:
    """An (n, width) array that is zero but for one entry in each row."""
    array = np.zeros((len(columns), width))
    array[np.arange(len(columns)), columns] = values
    return array
