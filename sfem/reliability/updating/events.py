"""Observations as an event Z in standard normal space, so that Pf given them is P(F ∩ Z) / P(Z).

A condition that held is an event already. Measurements with the likelihood L = exp(−R²/2), where R² sums their squared
errors over their variances, become one with a further normal: Φ(u₊) ≤ L (Straub and Papaioannou, 2015). That is written
here as R ≤ √(−2 ln Φ(u₊)), which has a slope everywhere.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass

import numpy as np
from scipy import special

from sfem.basics.arrays import Floats
from sfem.basics.errors import InputError, at_key, unknown
from sfem.reliability.limit_state import LimitState, Wrapper

FURTHEST = 7.5
"""How far into its tails, in standard normal units, a variable can be fixed."""


@dataclass(frozen=True)
class Observation:
    """Something seen in the structure whose failure is in question.

    Parameters
    ----------
    of
        A limit state in the same variables, whose margin is the quantity that was seen. Without `measured`, the
        observation is that this margin was positive, as for a load that was survived.
    measured, error
        The reading, and the standard deviation of its normal error.
    given
        Variables that had known values in the observed state, such as the load. All others are shared with the future.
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
    """A limit state with some variables fixed. The others keep their values, even those correlated with these."""

    def __init__(self, model: LimitState, given: Mapping[str, float]) -> None:
        super().__init__(model)
        variables = model.random_variables
        self._given, self._columns = given, variables.columns(model.inputs)
        normals = np.zeros(variables.dimension)
        for name, value in given.items():
            if name not in variables.marginals:
                raise unknown("variable", name, variables.marginals)
            normals[variables.slices[name]] = variables.marginals[name].to_normal(value)
            if not abs(normals[variables.slices[name]][0]) <= FURTHEST:
                raise InputError(f"{value:g} lies outside the range of its distribution", name)
        if not variables.factor.diagonal().all():
            raise InputError("a variable cannot be fixed where some are fully correlated")
        inverse, free = (
            np.linalg.inv(variables.factor),
            [name not in given for name in variables.marginals],
        )
        self._matrix, self._shift = (inverse * free) @ variables.factor, inverse @ normals

    @property
    def has_gradient(self) -> bool:
        return self.model.has_gradient

    @property
    def pilot_model(self) -> LimitState:
        return (
            self if (pilot := self.model.pilot_model) is self.model else Fixed(pilot, self._given)
        )

    def _moved(self, u: Floats) -> Floats:
        moved = u.copy()
        moved[:, self._columns] = u[:, self._columns] @ self._matrix.T + self._shift
        return moved

    def _components(self, u: Floats) -> Floats:
        return self.model.components(self._moved(u))

    def _margins(self, u: Floats) -> Floats:
        return self.model(self._moved(u))

    def _gradient(self, u: Floats, component: int | None) -> tuple[Floats, Floats]:
        margins, gradients = self.model.gradient(self._moved(u), component)
        gradients = gradients.copy()
        gradients[:, self._columns] = gradients[:, self._columns] @ self._matrix
        return margins, gradients


@dataclass(frozen=True)
class Term:
    """One observation. `scale` is the error of a measurement, or the spread of the margin of a condition."""

    state: LimitState
    measured: float | None
    scale: float


class Evidence(Wrapper):
    """The event Z, as ``h <= 0``, in the model's variables and, if there are measurements, u₊ after them.

    Every part of h is in standard deviations of the observed quantities, so that none drowns the others.
    """

    def __init__(self, model: LimitState, terms: Sequence[Term], errors: float) -> None:
        """`errors` is how many errors of measurement make a standard deviation of what is measured."""
        super().__init__(model)
        self.limit_states, self.terms, self.errors = {}, tuple(terms), errors
        self.batch_size = min(each.state.batch_size for each in terms)
        self.run_cost = max(term.state.run_cost for term in terms)
        self.thread_safe = all(each.state.thread_safe for each in terms)
        self._measured = np.array([each.measured is not None for each in terms])
        self.dimension = model.dimension + int(self._measured.any())
        self._targets = np.array([each.measured or 0.0 for each in terms])
        self._scales = np.array([each.scale for each in terms])

    @property
    def has_gradient(self) -> bool:
        return all(each.state.has_gradient for each in self.terms)

    @property
    def pilot_model(self) -> "Evidence":
        terms = [Term(each.state.pilot_model, each.measured, each.scale) for each in self.terms]
        same = all(pilot.state is own.state for pilot, own in zip(terms, self.terms, strict=True))
        return self if same else Evidence(self.model, terms, self.errors)

    def input_direction(self, name: str) -> Floats:
        return np.pad(self.model.input_direction(name), (0, self.dimension - self.model.dimension))

    def describe(self, u: Floats) -> dict[str, float]:
        return self.model.describe(u[: self.model.dimension])

    def component_name(self, component: int) -> str:
        return "the observations"

    def _parts(self, u: Floats, values: Floats) -> tuple[Floats, Floats]:
        """From the terms' (n, k) values: their scaled ones, and the parts of which h is the largest, R's being last."""
        scaled = (values - self._targets) / self._scales
        radius = np.sqrt(-2 * special.log_ndtr(u[:, -1]))
        misfit = (np.linalg.norm(scaled[:, self._measured], axis=1) - radius) / self.errors
        conditions = np.where(self._measured, -np.inf, -scaled)
        return scaled, np.column_stack(
            [conditions, misfit if self._measured.any() else np.full(len(u), -np.inf)]
        )

    def likelihood(self, u: Floats) -> Floats:
        """The (n,) chances of Z at points in the model's own variables; NaN where the observed state has no answer."""
        scaled = (
            np.column_stack([each.state(u) for each in self.terms]) - self._targets
        ) / self._scales
        chances = np.where(self._measured, np.exp(-(scaled**2) / 2), scaled >= 0).prod(axis=1)
        return np.where(np.isnan(scaled).any(axis=1), np.nan, chances)

    def _components(self, u: Floats) -> Floats:
        values = np.column_stack([each.state(u[:, : self.model.dimension]) for each in self.terms])
        return _largest(self._parts(u, values)[1])[:, None]

    def _gradient(self, u: Floats, component: int | None) -> tuple[Floats, Floats]:
        found = [each.state.gradient(u[:, : self.model.dimension]) for each in self.terms]
        scaled, parts = self._parts(u, np.column_stack([values for values, _ in found]))
        governing = parts.argmax(axis=1)[:, None] == np.arange(parts.shape[1])
        misfits = scaled * self._measured
        misfits /= np.maximum(np.linalg.norm(misfits, axis=1, keepdims=True), 1e-300) * self.errors
        slopes = (misfits * governing[:, -1:] - governing[:, :-1]) / self._scales
        gradients = np.einsum("nk,knd->nd", slopes, np.array([each for _, each in found]))
        logs = np.minimum(special.log_ndtr(u[:, -1]), -1e-300)
        outward = np.exp(-(u[:, -1] ** 2) / 2 - logs) / np.sqrt(-4 * np.pi * logs)
        gradients = np.column_stack([gradients, governing[:, -1] * outward / self.errors])
        return _largest(parts), gradients[:, : self.dimension]


class Joint(Wrapper):
    """The event F ∩ Z. Each of the model's components meets Z on its own, so the model stays a series system."""

    def __init__(self, model: LimitState, evidence: Evidence, scale: float) -> None:
        """`scale` is a standard deviation of the model's margin."""
        super().__init__(model)
        self.dimension, self.evidence, self._scale = evidence.dimension, evidence, scale
        self.smallest_batch = model.smallest_batch
        self.thread_safe = model.thread_safe and evidence.thread_safe

    @property
    def has_gradient(self) -> bool:
        return self.model.has_gradient and self.evidence.has_gradient

    @property
    def pilot_model(self) -> LimitState:
        model, evidence = self.model.pilot_model, self.evidence.pilot_model
        return (
            self
            if model is self.model and evidence is self.evidence
            else Joint(model, evidence, self._scale)
        )

    def input_direction(self, name: str) -> Floats:
        return self.evidence.input_direction(name)

    def describe(self, u: Floats) -> dict[str, float]:
        return self.evidence.describe(u)

    def _met(self, margins: Floats, u: Floats) -> Floats:
        """The larger of each of the (n, k) margins and h."""
        return _largest(
            np.stack(np.broadcast_arrays(margins, self._scale * self.evidence(u)[:, None]), axis=-1)
        )

    def _components(self, u: Floats) -> Floats:
        return self._met(self.model.components(u[:, : self.model.dimension]), u)

    def _margins(self, u: Floats) -> Floats:
        return self._met(self.model(u[:, : self.model.dimension])[:, None], u)[:, 0]

    def _named_margins(self, u: Floats) -> Floats:
        return self._met(self.model.named_margins(u[:, : self.model.dimension]), u)

    def _gradient(self, u: Floats, component: int | None) -> tuple[Floats, Floats]:
        margins, gradients = self.model.gradient(u[:, : self.model.dimension], component)
        seen, of_seen = (self._scale * each for each in self.evidence.gradient(u))
        gradients = np.where(
            (seen > margins)[:, None],
            of_seen,
            np.pad(gradients, ((0, 0), (0, self.dimension - self.model.dimension))),
        )
        return _largest(np.column_stack([margins, seen])), gradients

    def score(self, u: Floats, weights: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """The model's own scores, where Z holds. The observed state is solved only where a score is at stake."""
        margins, scores = (
            each.reshape(len(u), -1).copy()
            for each in self.model.score(u[:, : self.model.dimension], weights, rng)
        )
        rows = np.flatnonzero(((scores != 0) | ~(margins > 0)).any(axis=1))
        seen = self._scale * self.evidence(u[rows])[:, None]
        margins[rows] = _largest(np.stack(np.broadcast_arrays(margins[rows], seen), axis=-1))
        scores[rows] *= seen <= 0
        return margins, scores


def _largest(margins: Floats) -> Floats:
    """The margin of an intersection, over the last axis. One part that is safe settles it, even beside a NaN."""
    known = np.fmax.reduce(margins, axis=-1)
    return np.where(known > 0, known, margins.max(axis=-1))
