"""The coefficients and the prescribed values as sums of a few fixed terms, so that K can be projected in advance.

Where the coefficients are affine in the variables, the terms span K(0) and the K(s) exactly. Where they are not, as
with a lognormal field or a random Poisson's ratio, the terms are the principal components of sampled coefficients, and
what they miss of a sample is measured and counted as error. No FE run is needed.
"""

import numpy as np

from sfem.arrays import Floats
from sfem.errors import InputError
from sfem.fem.state import State
from sfem.memory import require_memory
from sfem.models.continuum.limit_state import ContinuumLimitState
from sfem.reliability.streams import Stream, normals

MAX_TERMS = 160
_FITTED, _HELD_OUT, _SEED = 2 * MAX_TERMS, 32, 20_012
_SPREAD = 1.3
_EXACT, _TOLERABLE = 1e-7, 5e-3  # relative misfits


class Terms:
    """The terms of one model.

    Attributes
    ----------
    coefficients
        Like a state's coefficients, with a row for each term.
    lifts
        (p, unknowns): orthonormal rows that span the prescribed values.
    typical
        (coefficients, sites): their mean.
    """

    def __init__(self, model: ContinuumLimitState) -> None:
        count = _FITTED + _HELD_OUT
        require_memory(100.0 * count * model.model.free.size, "A reduced basis", "Use no surrogate")
        state = model.state(model.random.values(_SPREAD * normals(_SEED, 0, count, model.dimension, Stream.PILOT)))
        if state.admissible.sum() < 2 * _HELD_OUT:
            raise InputError("most samples are inadmissible, which leaves too few to fit a reduced basis", "type")
        samples = _stacked(state)[state.admissible]
        self.typical = samples.mean(axis=0)
        self._scale = np.abs(samples).mean(axis=0).max(axis=0)
        self._shapes = _principal((samples / self._scale).reshape(len(samples), -1), "coefficients")
        self.coefficients = tuple((self._shapes.reshape(-1, *self.typical.shape) * self._scale).swapaxes(0, 1).copy())
        self.lifts = np.empty((0, model.model.free.size))
        if state.prescribed is not None:
            values = np.broadcast_to(state.prescribed, (count, self.lifts.shape[1]))[state.admissible]
            self.lifts = _principal(values, "prescribed values") * ~model.model.free.ravel()

    def __len__(self) -> int:
        return len(self._shapes)

    def factors(self, state: State) -> tuple[Floats, Floats, Floats]:
        """The (n, terms) and (n, p) factors of the terms and of the lifts, and the (n,) relative size of the rest."""
        count = len(state.admissible)
        samples = (_stacked(state) / self._scale).reshape(count, -1)
        samples[~state.admissible] = (self.typical / self._scale).ravel()
        factors, misfit = _projected(samples, self._shapes)
        if state.prescribed is None:
            return factors, np.zeros((count, len(self.lifts))), misfit
        lifted, rest = _projected(state.prescribed, self.lifts)
        return factors, np.broadcast_to(lifted, (count, len(self.lifts))), misfit + rest


def _stacked(state: State) -> Floats:
    """(n, coefficients, sites)."""
    shape = len(state.admissible), state.coefficients[0].shape[1]
    return np.stack([np.broadcast_to(each, shape) for each in state.coefficients], axis=1)


def _projected(samples: Floats, shapes: Floats) -> tuple[Floats, Floats]:
    factors = samples @ shapes.T
    rest = samples - factors @ shapes
    squares = np.einsum("ij,ij->i", rest, rest) / np.maximum(np.einsum("ij,ij->i", samples, samples), 1e-300)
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
