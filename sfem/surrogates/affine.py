"""The affine decomposition ``K = Σ θₜ Kₜ``, by which K is projected on a basis once and for all samples.

Where K is affine in the reduced variables, the Kₜ are scikit-fem's K⁽⁰⁾ and K⁽ˢ⁾, and θ = (1, y). Where it is not, as
with a lognormal field or a random Poisson's ratio, they belong to the principal components (POD) of sampled
coefficients, and what those miss of a sample is measured and counted as error. No FE run is needed.
"""

import numpy as np

from sfem.basics.arrays import Bools, Floats
from sfem.basics.errors import InputError
from sfem.reliability.streams import Stream, normals
from sfem.runtime.memory import require_memory
from sfem.surrogates.parametric import LinearSystem, Parametric

MAX_TERMS = 160
_FITTED, _HELD_OUT, _SEED = 2 * MAX_TERMS, 32, 20_012
_SPREAD = 1.3
_EXACT, _TOLERABLE = 1e-7, 5e-3  # relative misfits


class AffineDecomposition:
    """The terms of one model, which has `dimension` standard normal variables.

    Attributes
    ----------
    equations
        The model's equations.
    lifts
        (p, unknowns): orthonormal rows that span the prescribed values.
    diagonal
        That of K at the mean coefficients.
    """

    def __init__(self, steps: Parametric, dimension: int) -> None:
        self.equations = steps.projectable()
        count, free = _FITTED + _HELD_OUT, self.equations.free
        require_memory(100.0 * count * free.size, "A reduced basis", "Use no surrogate")
        y = steps.reduced(_SPREAD * normals(_SEED, 0, count, dimension, Stream.PILOT))
        if (kept := steps.admissible(state := steps.state(y))).sum() < 2 * _HELD_OUT:
            raise InputError(
                "most samples are inadmissible, which leaves too few to fit a reduced basis", "type"
            )
        system = self.equations.system(state)
        samples = _rows(system.coefficients, count)[kept]
        self._typical_y, self._typical = y[kept].mean(axis=0), samples.mean(axis=0)
        self.diagonal = self.equations.matrix(self._typical).diagonal()
        self._matrices = self.equations.affine_matrices()
        if self._matrices is None:
            self._scale = np.maximum(np.abs(samples).mean(axis=0), np.finfo(float).tiny)
            self._shapes = _principal(samples / self._scale, "coefficients")
        self.lifts = np.empty((0, free.size))
        if system.prescribed is not None:
            self.lifts = (
                _principal(_rows(system.prescribed, count)[kept], "prescribed values") * ~free
            )

    def __len__(self) -> int:
        return len(self._shapes if self._matrices is None else self._matrices)

    def forces(self, vector: Floats) -> Floats:
        """The (terms, unknowns) products ``Kₜ x``."""
        if self._matrices is None:
            return self.equations.forces(self._shapes * self._scale, vector)
        return np.array([matrix @ vector for matrix in self._matrices])

    def factors(
        self, y: Floats, system: LinearSystem, admissible: Bools
    ) -> tuple[Floats, Floats, Floats]:
        """The (n, terms) factors θ, the (n, p) factors of the lifts, and the (n,) relative size of what both miss.

        An inadmissible sample gets typical factors, so that its projected matrix is regular.
        """
        count, kept = len(y), admissible[:, None]
        if self._matrices is None:
            factors, misfit = _projected(
                np.where(kept, system.coefficients, self._typical) / self._scale, self._shapes
            )
        else:
            factors, misfit = (
                np.column_stack([np.ones(count), np.where(kept, y, self._typical_y)]),
                np.zeros(count),
            )
        if system.prescribed is None:
            return factors, np.zeros((count, len(self.lifts))), misfit
        lifted, rest = _projected(system.prescribed, self.lifts)
        return factors, _rows(lifted, count), misfit + rest


def _rows(array: Floats, count: int) -> Floats:
    return np.broadcast_to(array, (count, array.shape[1]))


def _projected(samples: Floats, shapes: Floats) -> tuple[Floats, Floats]:
    factors = samples @ shapes.T
    rest = samples - factors @ shapes
    squares = np.einsum("ij,ij->i", rest, rest) / np.maximum(
        np.einsum("ij,ij->i", samples, samples), 1e-300
    )
    return factors, np.sqrt(squares)


def _principal(samples: Floats, what: str) -> Floats:
    """The fewest orthonormal rows that span the samples, as judged on some that were held out."""
    samples = samples / np.maximum(np.linalg.norm(samples, axis=1, keepdims=True), 1e-300)
    held_out = samples[:_HELD_OUT]
    shapes = np.linalg.svd(samples[_HELD_OUT:], full_matrices=False)[2][:MAX_TERMS]
    for count, shape in enumerate(shapes, 1):
        held_out = held_out - np.outer(held_out @ shape, shape)
        if (misfit := np.linalg.norm(held_out) / np.sqrt(_HELD_OUT)) < _EXACT:
            return shapes[:count]
    if misfit > _TOLERABLE:
        raise InputError(
            f"a reduced basis needs the {what} as a short sum of fixed terms, and here {len(shapes)} terms still miss "
            f"{misfit:.1%} of them: a field is not truncated, or has many modes and does not enter linearly. "
            "Use no surrogate",
            "type",
        )
    return shapes
