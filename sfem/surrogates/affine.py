"""The affine decomposition ``K = Σ θₜ Kₜ``, by which K is projected once for all samples.

Where K is affine in the reduced variables y, the Kₜ are scikit-fem's K⁽⁰⁾ and K⁽ˢ⁾, and θ = (1, y).
With a lognormal field or a random Poisson's ratio it is not. The Kₜ then belong to the principal
components (POD) of sampled coefficients, and the part of a sample that those miss is measured and
counted as error. No FE run is needed.
"""

import numpy as np

from sfem.basics.arrays import Bools, Floats
from sfem.basics.errors import InputError
from sfem.reliability.streams import Stream, normals
from sfem.runtime.memory import require_memory
from sfem.surrogates.parametric import LinearSystem, Parametric

MAX_TERMS = 160
_FITTED = 2 * MAX_TERMS  # samples that give the principal components
_HELD_OUT = 32  # samples on which their misfit is measured
_SEED = 20_012
_SPREAD = 1.3  # the standard deviation of those samples
_EXACT = 1e-7  # no more terms are added below this relative misfit
_TOLERABLE = 5e-3  # the model is refused above this one


class TooManyTerms(InputError):
    """No short affine decomposition exists. `cause` is the message without its remedy."""

    cause: str = ""


class AffineDecomposition:
    """The terms Kₜ of a model that has `dimension` standard normal variables.

    Attributes
    ----------
    equations
        The model's equations.
    lifts
        (p, unknowns): orthonormal rows that span the prescribed values.
    diagonal
        The diagonal of K at the mean coefficients.
    """

    def __init__(self, steps: Parametric, dimension: int) -> None:
        self.equations = steps.projectable()
        count = _FITTED + _HELD_OUT
        free = self.equations.free
        require_memory(100.0 * count * free.size, "A reduced basis", "Use no surrogate")

        # Sample the coefficients, and keep the admissible samples.
        y = steps.reduced(_SPREAD * normals(_SEED, 0, count, dimension, Stream.PILOT))
        state = steps.state(y)
        kept = steps.admissible(state)
        if kept.sum() < 2 * _HELD_OUT:
            raise InputError(
                "most samples are inadmissible, which leaves too few to fit a reduced basis", "type"
            )
        system = self.equations.system(state)
        samples = _broadcast_rows(system.coefficients, count)[kept]
        self._typical_y = y[kept].mean(axis=0)
        self._typical = samples.mean(axis=0)
        self.diagonal = self.equations.matrix(self._typical).diagonal()
        # Use the exact terms if there are any, and otherwise principal components.
        self._matrices = self.equations.affine_matrices()
        if self._matrices is None:
            self._scale = np.maximum(np.abs(samples).mean(axis=0), np.finfo(float).tiny)
            self._shapes = _principal_components(samples / self._scale, "coefficients")
        self.lifts = np.empty((0, free.size))
        if system.prescribed is not None:
            self.lifts = (
                _principal_components(
                    _broadcast_rows(system.prescribed, count)[kept], "prescribed values"
                )
                * ~free
            )

    def __len__(self) -> int:
        return len(self._shapes if self._matrices is None else self._matrices)

    def forces(self, vector: Floats) -> Floats:
        """The (terms, unknowns) products of each fixed stiffness term Kₜ with `vector`."""
        if self._matrices is None:
            return self.equations.forces(self._shapes * self._scale, vector)
        return np.array([matrix @ vector for matrix in self._matrices])

    def factors(
        self, y: Floats, system: LinearSystem, admissible: Bools
    ) -> tuple[Floats, Floats, Floats]:
        """Express each sample's stiffness and prescribed values in the fixed terms.

        Returns the (n, terms) factors θ in K = Σ θₜ Kₜ, the (n, p) factors of the basis vectors of
        the prescribed values, and the (n,) relative misfit of both. `y` holds the reduced
        variables. An inadmissible sample gets typical factors θ, so that its projected matrix is
        regular.
        """
        count = len(y)
        kept = admissible[:, None]
        if self._matrices is None:
            coefficients = np.where(kept, system.coefficients, self._typical)
            factors, misfit = _projected(coefficients / self._scale, self._shapes)
        else:
            factors = np.column_stack([np.ones(count), np.where(kept, y, self._typical_y)])
            misfit = np.zeros(count)
        if system.prescribed is None:
            return factors, np.zeros((count, len(self.lifts))), misfit
        lifted, lift_misfit = _projected(system.prescribed, self.lifts)
        return factors, _broadcast_rows(lifted, count), misfit + lift_misfit


def _broadcast_rows(array: Floats, count: int) -> Floats:
    return np.broadcast_to(array, (count, array.shape[1]))


def _projected(samples: Floats, shapes: Floats) -> tuple[Floats, Floats]:
    """Project samples on orthonormal rows. Return the factors and the relative residual norms."""
    factors = samples @ shapes.T
    rest = samples - factors @ shapes
    squares = np.einsum("ij,ij->i", rest, rest) / np.maximum(
        np.einsum("ij,ij->i", samples, samples), 1e-300
    )
    return factors, np.sqrt(squares)


def _principal_components(samples: Floats, what: str) -> Floats:
    """The fewest orthonormal rows that span the samples, as judged on some that were held out.

    `what` names the samples in the error that is raised if too many rows are needed.

    Each sample is first scaled to unit length. At most `MAX_TERMS` rows are returned, if they miss
    no more than 0.5%.
    """
    samples = samples / np.maximum(np.linalg.norm(samples, axis=1, keepdims=True), 1e-300)
    held_out = samples[:_HELD_OUT]
    shapes = np.linalg.svd(samples[_HELD_OUT:], full_matrices=False)[2][:MAX_TERMS]
    for count, shape in enumerate(shapes, 1):
        held_out = held_out - np.outer(held_out @ shape, shape)
        misfit = np.linalg.norm(held_out) / np.sqrt(_HELD_OUT)
        if misfit < _EXACT:
            return shapes[:count]
    if misfit > _TOLERABLE:
        cause = (
            f"a reduced basis needs the {what} as a short sum of fixed terms, and here "
            f"{len(shapes)} terms still miss {misfit:.1%} of them: a field is not truncated, or "
            "has many modes and does not enter linearly"
        )
        error = TooManyTerms(f"{cause}. Use no surrogate", "type")
        error.cause = cause
        raise error
    return shapes
