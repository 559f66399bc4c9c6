"""Observations as an event Z in standard normal space, so that Pf is P(F ∩ Z) / P(Z).

A condition that held is an event already. Measurements with the likelihood L = exp(−R²/2), where R²
sums their squared errors over their variances, become one with a further normal: Φ(u₊) ≤ L (Straub
and Papaioannou, 2015). That is written here as R ≤ √(−2 ln Φ(u₊)), which has a slope everywhere.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np
from scipy import special

from sfem.basics.arguments import Checked
from sfem.basics.arrays import Floats
from sfem.basics.errors import InputError, at_key, unknown
from sfem.reliability.limit_state import LimitState, Wrapper

FURTHEST = 7.5
"""How far into its tails, in standard normal units, a variable can be fixed."""


@dataclass(frozen=True)
class Observation(Checked):
    """Something seen in the structure whose failure is in question.

    Parameters
    ----------
    of
        A limit state in the same variables, whose margin is the quantity that was seen. Without
        `measured`, the observation is that this margin was positive, as for a load that was
        survived.
    measured, error
        The reading, and the standard deviation of its normal error.
    given
        Variables that had known values in the observed state, such as the load. All others are
        shared with the future.
    """

    of: LimitState
    _: KW_ONLY
    measured: float | None = None
    error: float | None = None
    given: Mapping[str, float] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.of, LimitState):
            raise InputError(
                f"expected a limit state, such as an sfem.Formula, not {self.of!r:.60}", "of"
            )
        if self.measured is None and self.error is not None:
            raise InputError("is missing; an error belongs to a measurement", "measured")
        if self.measured is not None and not math.isfinite(self.measured):
            raise InputError("must be a finite number", "measured")
        if self.measured is not None and not 0 < (self.error or 0) < math.inf:
            raise InputError(
                "a measurement needs its error, a positive standard deviation", "error"
            )

    def state(self) -> LimitState:
        """The quantity in the observed state."""
        with at_key("given"):
            return Fixed(self.of, self.given) if self.given else self.of


class Fixed(Wrapper):
    """A limit state with some variables fixed.

    The other variables keep their values, even those that are correlated with the fixed ones.
    """

    def __init__(self, model: LimitState, given: Mapping[str, float]) -> None:
        super().__init__(model)
        variables = model.random_variables
        self._given = given
        self._columns = variables.columns(model.inputs)
        normals = np.zeros(variables.dimension)
        for name, value in given.items():
            if name not in variables.marginals:
                raise unknown("variable", name, variables.marginals)
            normals[variables.slices[name]] = variables.marginals[name].to_normal(value)
            if not abs(normals[variables.slices[name]][0]) <= FURTHEST:
                raise InputError(f"{value:g} lies outside the range of its distribution", name)
        if not variables.factor.diagonal().all():
            raise InputError("a variable cannot be fixed where some are fully correlated")

        # With z = L u, replacing the given entries of z is an affine map of u.
        inverse = np.linalg.inv(variables.factor)
        free = [name not in given for name in variables.marginals]
        self._matrix = (inverse * free) @ variables.factor
        self._shift = inverse @ normals

    @property
    def has_gradient(self) -> bool:
        return self.model.has_gradient

    @property
    def pilot_model(self) -> LimitState:
        pilot = self.model.pilot_model
        return self if pilot is self.model else Fixed(pilot, self._given)

    def _moved(self, u: Floats) -> Floats:
        """Map points (n, d) to those at which the given variables have their fixed values."""
        moved = u.copy()
        moved[:, self._columns] = u[:, self._columns] @ self._matrix.T + self._shift
        return moved

    def _components(self, u: Floats) -> Floats:
        return self.model.components(self._moved(u))

    def _margins(self, u: Floats) -> Floats:
        return self.model(self._moved(u))

    def _gradient(self, u: Floats, component: int | None) -> tuple[Floats, Floats]:
        """The margins, and their gradients by u, which allow for the fixed variables."""
        margins, gradients = self.model.gradient(self._moved(u), component)
        gradients = gradients.copy()
        gradients[:, self._columns] = gradients[:, self._columns] @ self._matrix
        return margins, gradients


@dataclass(frozen=True)
class Term:
    """One observation. `scale` is a measurement's error, or the spread of a condition's margin."""

    state: LimitState
    measured: float | None
    scale: float


class Evidence(Wrapper):
    """The event Z as ``h <= 0``, in the model's variables and, with measurements, u₊ after them.

    Every part of h is in standard deviations of the observed quantities, so that none drowns the
    others.
    """

    def __init__(self, model: LimitState, terms: Sequence[Term], errors: float) -> None:
        """`errors` is the spread of the measured quantities, in errors of measurement."""
        super().__init__(model)
        self.limit_states = {}
        self.terms = tuple(terms)
        self.errors = errors
        self.batch_size = min(term.state.batch_size for term in terms)
        self.run_cost = max(term.state.run_cost for term in terms)
        self.thread_safe = all(term.state.thread_safe for term in terms)
        self._measured = np.array([term.measured is not None for term in terms])
        self.dimension = model.dimension + int(self._measured.any())
        self._targets = np.array([term.measured or 0.0 for term in terms])
        self._scales = np.array([term.scale for term in terms])

    @property
    def has_gradient(self) -> bool:
        return all(term.state.has_gradient for term in self.terms)

    @property
    def pilot_model(self) -> "Evidence":
        terms = [Term(term.state.pilot_model, term.measured, term.scale) for term in self.terms]
        same = all(pilot.state is own.state for pilot, own in zip(terms, self.terms, strict=True))
        return self if same else Evidence(self.model, terms, self.errors)

    def input_direction(self, name: str) -> Floats:
        """The model's direction for an input, with a zero for the auxiliary variable u₊ if any."""
        return np.pad(self.model.input_direction(name), (0, self.dimension - self.model.dimension))

    def describe(self, u: Floats) -> dict[str, float]:
        return self.model.describe(u[: self.model.dimension])

    def component_name(self, component: int) -> str:
        return "the observations"

    def _parts(self, u: Floats, values: Floats) -> tuple[Floats, Floats]:
        """Standardise the (n, k) observed quantities, and compute the margins whose maximum is h.

        Returns the standardised values, and those (n, k + 1) margins: one for each observation
        (-inf for a measurement), and last that of the measurements' joint misfit R.
        """
        scaled = (values - self._targets) / self._scales
        radius = np.sqrt(-2 * special.log_ndtr(u[:, -1]))
        misfit = (np.linalg.norm(scaled[:, self._measured], axis=1) - radius) / self.errors
        conditions = np.where(self._measured, -np.inf, -scaled)
        return scaled, np.column_stack(
            [conditions, misfit if self._measured.any() else np.full(len(u), -np.inf)]
        )

    def likelihood(self, u: Floats) -> Floats:
        """The (n,) likelihoods at points of the model; NaN where a state has no answer.

        It is exp(-½ Σ (error / its standard deviation)²) over the measurements, with no normalising
        constant, and 0 where an observed condition does not hold.
        """
        values = np.column_stack([term.state(u) for term in self.terms])
        scaled = (values - self._targets) / self._scales
        chances = np.where(self._measured, np.exp(-(scaled**2) / 2), scaled >= 0).prod(axis=1)
        return np.where(np.isnan(scaled).any(axis=1), np.nan, chances)

    def _components(self, u: Floats) -> Floats:
        """The (n, 1) margin h, which is at most zero where all the observations hold."""
        values = np.column_stack([term.state(u[:, : self.model.dimension]) for term in self.terms])
        return _largest(self._parts(u, values)[1])[:, None]

    def _gradient(self, u: Floats, component: int | None) -> tuple[Floats, Floats]:
        """The margin h and its gradient, through whichever condition or misfit governs."""
        found = [term.state.gradient(u[:, : self.model.dimension]) for term in self.terms]
        scaled, parts = self._parts(u, np.column_stack([values for values, _ in found]))
        governing = parts.argmax(axis=1)[:, None] == np.arange(parts.shape[1])

        # The chain rule through the observed values, in whichever part governs.
        misfits = scaled * self._measured
        misfits /= np.maximum(np.linalg.norm(misfits, axis=1, keepdims=True), 1e-300) * self.errors
        slopes = (misfits * governing[:, -1:] - governing[:, :-1]) / self._scales
        gradients = np.einsum("nk,knd->nd", slopes, np.array([gradient for _, gradient in found]))

        # The derivative of -√(-2 ln Φ(u₊)).
        logs = np.minimum(special.log_ndtr(u[:, -1]), -1e-300)
        outward = np.exp(-(u[:, -1] ** 2) / 2 - logs) / np.sqrt(-4 * np.pi * logs)
        gradients = np.column_stack([gradients, governing[:, -1] * outward / self.errors])
        return _largest(parts), gradients[:, : self.dimension]


class Joint(Wrapper):
    """The event F ∩ Z. Each component is intersected with Z, so the model stays a series system."""

    def __init__(self, model: LimitState, evidence: Evidence, scale: float) -> None:
        """`scale` is a standard deviation of the model's margin."""
        super().__init__(model)
        self.dimension = evidence.dimension
        self.evidence = evidence
        self._scale = scale
        self.smallest_batch = model.smallest_batch
        self.thread_safe = model.thread_safe and evidence.thread_safe

    @property
    def has_gradient(self) -> bool:
        return self.model.has_gradient and self.evidence.has_gradient

    @property
    def pilot_model(self) -> LimitState:
        model = self.model.pilot_model
        evidence = self.evidence.pilot_model
        if model is self.model and evidence is self.evidence:
            return self
        return Joint(model, evidence, self._scale)

    def input_direction(self, name: str) -> Floats:
        return self.evidence.input_direction(name)

    def describe(self, u: Floats) -> dict[str, float]:
        return self.evidence.describe(u)

    def _intersected(self, margins: Floats, u: Floats) -> Floats:
        """The (n, k) margins of F ∩ Z: the larger of each margin and that of the observations.

        The observations' margin is first multiplied by the standard deviation of the model's
        margin.
        """
        return _largest(
            np.stack(np.broadcast_arrays(margins, self._scale * self.evidence(u)[:, None]), axis=-1)
        )

    def _components(self, u: Floats) -> Floats:
        return self._intersected(self.model.components(u[:, : self.model.dimension]), u)

    def _margins(self, u: Floats) -> Floats:
        return self._intersected(self.model(u[:, : self.model.dimension])[:, None], u)[:, 0]

    def _named_margins(self, u: Floats) -> Floats:
        return self._intersected(self.model.named_margins(u[:, : self.model.dimension]), u)

    def _gradient(self, u: Floats, component: int | None) -> tuple[Floats, Floats]:
        """The margin and gradient of failure or of the observations, whichever margin is larger."""
        margins, gradients = self.model.gradient(u[:, : self.model.dimension], component)
        h, h_gradients = self.evidence.gradient(u)
        seen = self._scale * h
        padded = np.pad(gradients, ((0, 0), (0, self.dimension - self.model.dimension)))
        gradients = np.where((seen > margins)[:, None], self._scale * h_gradients, padded)
        return _largest(np.column_stack([margins, seen])), gradients

    def score(self, u: Floats, weights: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """The model's own scores where Z holds, and zero elsewhere.

        The observed state is solved only at the points where a score depends on it.
        """
        margins, scores = self.model.score(u[:, : self.model.dimension], weights, rng)
        margins = margins.reshape(len(u), -1).copy()
        scores = scores.reshape(len(u), -1).copy()
        rows = np.flatnonzero(((scores != 0) | ~(margins > 0)).any(axis=1))
        seen = self._scale * self.evidence(u[rows])[:, None]
        margins[rows] = _largest(np.stack(np.broadcast_arrays(margins[rows], seen), axis=-1))
        scores[rows] *= seen <= 0
        return margins, scores


def _largest(margins: Floats) -> Floats:
    """The margin of an intersection: the maximum over the last axis.

    One safe part makes the intersection safe, even beside a NaN.
    """
    known = np.fmax.reduce(margins, axis=-1)
    return np.where(known > 0, known, margins.max(axis=-1))
