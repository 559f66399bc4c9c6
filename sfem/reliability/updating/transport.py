"""A change of variables after which the posterior under some measurements is nearly standard
normal.

Precise measurements confine u to a thin, curved sheet, which no sampler finds by chance. The
measurements inform only the r directions U that their gradients span, so write u = v⊥ + U t. For
each v⊥, a few secant steps find the most probable t, m(v⊥), and then

    t = m(v⊥) + S ξ,    ξ = Uᵀv,    w = L(u) φ(t) / φ(ξ),

with S the posterior's standard deviations at its mode. This is a shear with a constant Jacobian, so
the weight w is exact whatever m is: a poor m costs samples, not bias. The construction is our own.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from sfem.basics.arrays import Floats
from sfem.reliability.design_points.probes import input_directions
from sfem.reliability.limit_state import LimitState, Wrapper
from sfem.reliability.updating.events import Term

_WIDENING = 1.15
"""S is widened so much, since weights from too narrow a density have heavy tails."""

_MOST_STEPS = 6  # secant steps for m
_LONGEST_STEP = 3.0
_SETTLED = 0.25  # the change of m, in units of S, below which no further step is needed
_FAR = 6.0  # how far out the transport is checked
_SCANNED = 96  # points in all on the lines through the mode

_FITTING = 3.0
"""A point fits the measurements if each of its errors is below so many standard deviations."""

_MODE_ITERATIONS = 25
_DIFFERENCE = 0.01  # the step of central differences
_MOST_DIFFERENCES = 300  # variables, for a state that has no gradient


@dataclass(frozen=True, eq=False)
class Transport:
    """The map from v to u, for k measurements.

    Attributes
    ----------
    directions, mode, spreads
        U (r, d), and the (r,) mode and standard deviations of t.
    slopes
        (k, r): of the scaled errors by t, at the mode.
    steps
        Secant steps for each point; each is a run of every observed state. Linear measurements need
        none.
    """

    terms: tuple[Term, ...]
    directions: Floats
    mode: Floats
    spreads: Floats
    slopes: Floats
    steps: int = 0
    log_scale: float = 0.0

    @property
    def has_gradient(self) -> bool:
        """Whether `pullback` can be called."""
        return not self.steps or all(term.state.pilot_model.has_gradient for term in self.terms)

    def __call__(self, v: Floats) -> Floats:
        """Map standard normal points v (n, d) to points u that nearly follow the posterior."""
        along, across = self.split(v)
        return np.asarray(
            across + (self.centres_of(across)[-1] + self.spreads * along) @ self.directions
        )

    def standardised(self, u: Floats) -> Floats:
        """The (n, r) standardised coordinates ξ of points u along the measured directions."""
        along, across = self.split(u)
        return (along - self.centres_of(across)[-1]) / self.spreads

    def reaches(self, u: Floats, misfits: Floats) -> bool:
        """True if the map can produce all the points u (n, d) from likely standard normal points.

        Each point's standardised coordinates along the measured directions must have a norm of at
        most 3 R + 8. `misfits` holds R, the norm of its measurement errors in standard deviations.
        """
        return not (np.linalg.norm(self.standardised(u), axis=1) > 3 * misfits + 8).any()

    def has_far_branch(self) -> bool:
        """True if the measurements also fit at far points that the map would hardly ever produce.

        Such a rare branch may hold most of Pf.

        Those points are sought on lines through the posterior mode.
        """
        count = len(self.mode)
        along = np.linspace(-_FAR, _FAR, max(_SCANNED // count, 8))[:, None, None]
        t = np.where(np.eye(count, dtype=bool), along, self.mode).reshape(-1, count)
        u = t @ self.directions
        errors = _errors(self.terms, u)
        fits = (np.abs(errors) < _FITTING).all(axis=1)
        return bool(fits.any()) and not self.reaches(u[fits], np.linalg.norm(errors[fits], axis=1))

    def log_weights(self, v: Floats, u: Floats) -> Floats:
        """The (n,) log importance weights, likelihood included, of points v that map to u.

        `log_scale` is subtracted. They are -inf where an observed state has no answer.
        """
        squares = (_errors(self.terms, u, pilot=False) ** 2).sum(axis=1)
        squares += ((u @ self.directions.T) ** 2 - (v @ self.directions.T) ** 2).sum(axis=1)
        return np.where(np.isnan(squares), -np.inf, -squares / 2 - self.log_scale)

    def pullback(self, u: Floats, gradients: Floats) -> Floats:
        """Turn (n, d) gradients by the model's variables u into gradients by the map's input v.

        It takes m for the exact optimum, whose slope follows from the implicit function theorem.

        Here m is the most probable position along the measured directions.
        """
        along, across = self.split(gradients)
        if self.steps:
            jacobians = _jacobians(self.terms, u)[1]
            slopes = jacobians @ self.directions.T
            normal = slopes.transpose(0, 2, 1) @ slopes + np.eye(len(self.mode))
            through = slopes @ np.linalg.solve(np.nan_to_num(normal), along[..., None])
            across = across - self.split((through * jacobians).sum(axis=1))[1]
        return np.asarray(across + (along * self.spreads) @ self.directions)

    def split(self, points: Floats) -> tuple[Floats, Floats]:
        """Split points (n, d) into their (n, r) coordinates in U and their (n, d) part across U."""
        along = points @ self.directions.T
        return along, points - along @ self.directions

    def centres_of(self, across: Floats) -> list[Floats]:
        """The (n, r) iterates of m, the most probable coordinates along the measured directions.

        `across` (n, d) is each point's part normal to those directions. The steps are Gauss-Newton
        on the squared errors plus t², with Broyden's update.
        """
        centres = [np.tile(self.mode, (len(across), 1))]
        slopes = np.tile(self.slopes, (len(across), 1, 1))
        before = None
        for _ in range(self.steps):
            u = across + centres[-1] @ self.directions
            errors = np.nan_to_num(_errors(self.terms, u), posinf=0, neginf=0)
            if before is not None:
                # Broyden's update of the slopes, from the last step.
                step = centres[-1] - centres[-2]
                surprise = errors - before - np.einsum("nkr,nr->nk", slopes, step)
                damping = (step**2).sum(axis=1) + (1e-3 * self.spreads.min()) ** 2
                slopes = slopes + surprise[:, :, None] * (step / damping[:, None])[:, None]

            # The Gauss-Newton step.
            normal = slopes.transpose(0, 2, 1) @ slopes + np.eye(len(self.mode))
            downhill = -np.einsum("nkr,nk->nr", slopes, errors) - centres[-1]
            step = np.linalg.solve(normal, downhill[..., None])[..., 0]
            centres.append(centres[-1] + np.clip(step, -_LONGEST_STEP, _LONGEST_STEP))
            before = errors
        return centres


def fitted_transport(terms: Sequence[Term], trial: Floats) -> Transport | None:
    """Fit a map from standard normal points to the posterior under the measurements `terms`.

    It takes as many secant steps as most of the (n, d) trial points need, and as the tails of each
    input need wherever they fit the measurements: an instrument may be faulty with a small
    probability. None is returned if gradients are too costly, not finite, or all but zero.
    """
    dimension = trial.shape[1]
    if dimension > _MOST_DIFFERENCES and not all(
        term.state.pilot_model.has_gradient for term in terms
    ):
        return None
    mode, jacobian = _mode(terms, dimension)
    if not np.isfinite(jacobian).all():
        return None

    # U spans the directions that the measurements inform.
    _, values, directions = np.linalg.svd(jacobian, full_matrices=False)
    informed = values > 1e-3
    values = values[informed]
    directions = directions[informed]
    if not len(values):
        return None
    spreads = np.minimum(_WIDENING / np.sqrt(1 + values**2), 1.0)
    found = Transport(
        tuple(terms), directions, directions @ mode, spreads, jacobian @ directions.T, _MOST_STEPS
    )

    # Count the steps after which m has settled.
    tails = _FAR * input_directions(terms[0].state)
    across = found.split(np.vstack([trial, tails, -tails]))[1]
    centres = np.array(found.centres_of(across))
    count = len(trial)
    gaps = np.abs((centres - centres[-1]) / spreads).max(axis=2)
    in_tails = across[count:] + centres[-1, count:] @ directions
    fits = (np.abs(_errors(terms, in_tails)) < _FITTING).all(axis=1)
    trials_settled = np.quantile(gaps[:, :count], 0.9, axis=1) < _SETTLED
    tails_settled = (gaps[:, count:][:, fits] < _FITTING).all(axis=1)
    return replace(found, steps=int(np.argmax(trials_settled & tails_settled)))


def _mode(terms: Sequence[Term], dimension: int) -> tuple[Floats, Floats]:
    """Find the posterior mode u by damped Gauss-Newton steps, and the (k, d) Jacobian there."""
    u = np.zeros(dimension)
    for _ in range(_MODE_ITERATIONS):
        all_errors, jacobians = _jacobians(terms, u[None])
        errors = all_errors[0]
        jacobian = jacobians[0]
        if not np.isfinite(jacobian).all():
            break
        gram = jacobian @ jacobian.T + np.eye(len(terms))
        step = jacobian.T @ np.linalg.solve(gram, jacobian @ u - errors) - u

        # Take the fraction of the step that lowers |errors|² + |u|² most.
        trials = u + np.outer(0.4 ** np.arange(5), step)
        energies = np.nan_to_num(
            (_errors(terms, trials) ** 2).sum(axis=1) + (trials**2).sum(axis=1), nan=np.inf
        )
        gain = errors @ errors + u @ u - energies.min()
        u = trials[energies.argmin()] if gain > 0 else u
        if gain < 1e-3:
            break
    return u, jacobian


def _errors(terms: Sequence[Term], u: Floats, *, pilot: bool = True) -> Floats:
    """The (n, k) differences from the readings, over their standard deviations.

    With `pilot`, each observed quantity comes from its model's cheap approximation.
    """
    states = [term.state.pilot_model if pilot else term.state for term in terms]
    return np.column_stack(
        [
            (state(u) - (term.measured or 0)) / term.scale
            for state, term in zip(states, terms, strict=True)
        ]
    )


def _jacobians(terms: Sequence[Term], u: Floats) -> tuple[Floats, Floats]:
    """The (n, k) scaled errors and their (n, k, d) gradients, if need be by central differences."""
    errors = []
    gradients = []
    for term in terms:
        state = term.state.pilot_model
        if state.has_gradient:
            values, slopes = state.gradient(u)
        else:
            shifts = _DIFFERENCE * np.eye(u.shape[1])
            values = state(u)
            changes = np.array([state(point + shifts) - state(point - shifts) for point in u])
            slopes = changes / (2 * _DIFFERENCE)
        errors.append((values - (term.measured or 0)) / term.scale)
        gradients.append(slopes / term.scale)
    return np.column_stack(errors), np.stack(gradients, axis=1)


class Transported(Wrapper):
    """A limit state in the variables v of a transport; its failing points carry the weights w."""

    def __init__(self, model: LimitState, transport: Transport) -> None:
        super().__init__(model)
        self.transport = transport
        self.smallest_batch = model.smallest_batch
        self.thread_safe = model.thread_safe and all(
            term.state.thread_safe for term in transport.terms
        )

    @property
    def has_gradient(self) -> bool:
        return self.model.has_gradient and self.transport.has_gradient

    @property
    def pilot_model(self) -> LimitState:
        pilot = self.model.pilot_model
        return self if pilot is self.model else Transported(pilot, self.transport)

    def _components(self, u: Floats) -> Floats:
        return self.model.components(self.transport(u))

    def _margins(self, u: Floats) -> Floats:
        return self.model(self.transport(u))

    def _named_margins(self, u: Floats) -> Floats:
        return self.model.named_margins(self.transport(u))

    def _gradient(self, u: Floats, component: int | None) -> tuple[Floats, Floats]:
        """The margins at the mapped points, and their gradients by the transport's variables v."""
        moved = self.transport(u)
        margins, gradients = self.model.gradient(moved, component)
        return margins, self.transport.pullback(moved, gradients)

    def weight(self, u: Floats) -> Floats:
        """The (n,) importance weights of the transport, which include the likelihood."""
        return np.exp(self.transport.log_weights(u, self.transport(u)))

    def score(self, u: Floats, weights: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """The model's margins at the mapped points, and its scores times the transport weights."""
        moved = self.transport(u)
        margins, scores = self.model.score(moved, weights, rng)
        margins = margins.reshape(len(u), -1).copy()
        scores = scores.reshape(len(u), -1).copy()
        rows = np.flatnonzero((scores != 0).any(axis=1))
        scores[rows] *= np.exp(self.transport.log_weights(u[rows], moved[rows]))[:, None]
        return margins, scores
