"""The one seam between models and reliability methods."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from types import MappingProxyType
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from sfem.basics.arrays import Floats, Ints
from sfem.basics.errors import InputError, unknown
from sfem.probability.variables import Variables
from sfem.reliability.budget import map_within_cap, require_runs
from sfem.reliability.plan import Plan
from sfem.reliability.results import DesignPoint, MomentsResult, SamplingResult
from sfem.runtime.parallel import Batch, Task, count_runs

OnError = Literal["bracket", "fail", "safe", "raise"]
NOTHING_RANDOM = "nothing is random; add a field or a variable, or use the method mean_value"


def checked_on_error(choice: OnError) -> OnError:
    """`choice`, if it is a way to score a point that has no answer."""
    if choice not in get_args(OnError):
        raise unknown("value", choice, get_args(OnError), "on_error")
    return choice


class LimitState(ABC):
    """Maps points ``u`` of independent standard normal space to margins ``g``; failure is ``g <= 0``.

    A model sets `dimension` and implements ``_components``. It may add ``_margins``, where the minimum can be had
    faster, and ``_gradient``. These see one batch at a time. Methods call the public counterparts, which cut the
    points into batches, run them on all workers and count the model runs. A limit state never changes once made.

    Attributes
    ----------
    dimension
        The number of standard normal variables.
    inputs
        The part of ``u`` that belongs to each named variable and field.
    random_variables, correlated_fields
        The scalar variables, each of which has its column of ``u`` in `inputs`, and the pairs of correlated fields.
    limit_states
        The columns of the components that belong to each named limit state, in order and without gaps.
    batch_size
        How many points one batch should hold. It must not depend on the machine.
    smallest_batch
        The fewest samples that `score` should be given at a time.
    is_series
        Whether ``g`` is the least margin of the named limit states. If not, `limit_states` gives only their names.
    cov_share, sampling_share
        The parts of a target cov, and of a cap on the runs, that a sampler may use; the rest is left to `conclude`.
    is_model
        Whether a point counts as a run of the full model. False for surrogates, idealised models, and wrappers
        whose inner limit state does the counting.
    thread_safe
        Whether several batches may run at once.
    on_error
        How a point with no answer (a NaN margin) is scored: as a failure with an interval that covers both scores
        (``"bracket"``), as a failure, as safe, or by stopping the analysis.
    no_answer
        Why a point may have no answer, to complete "12 samples ...".
    warnings
        Doubts about the model itself, in plain sentences. Every method repeats them in its result.
    first_order_warnings, first_order_notes
        Those that hold for FORM and SORM alone.
    """

    dimension: int
    inputs: Mapping[str, slice] = MappingProxyType({})
    random_variables: Variables = Variables({})
    correlated_fields: tuple[tuple[str, str], ...] = ()
    limit_states: Mapping[str, slice] = MappingProxyType({})
    batch_size: int = 4096
    smallest_batch: int = 1
    is_series: bool = True
    cov_share: float = 1.0
    sampling_share: float = 1.0
    is_model: bool = True
    thread_safe: bool = True
    on_error: OnError = "bracket"
    no_answer: str = "have no margin (it is NaN)"
    warnings: tuple[str, ...] = ()
    first_order_warnings: tuple[str, ...] = ()
    first_order_notes: tuple[str, ...] = ()

    @abstractmethod
    def _components(self, u: Floats) -> Floats:
        """The (n, k) margins of the nodes, cells or modes of which ``g`` is the minimum; k may be 1."""

    def _margins(self, u: Floats) -> Floats:
        return self._components(u).min(axis=1)

    def _named_margins(self, u: Floats) -> Floats:
        """The (n, 1 + m) margins: ``g``, and then that of each of `limit_states`."""
        components = self._components(u)
        if components.shape[1] == 1:
            return np.repeat(components, 1 + len(self.limit_states), axis=1)
        named = np.column_stack(
            [components[:, part].min(axis=1) for part in self.limit_states.values()]
        )
        return np.column_stack([named.min(axis=1), named])

    def _gradient(self, u: Floats, component: int | None) -> tuple[Floats, Floats]:
        """The (n,) margins and (n, d) exact gradients of one component, or of the governing one for None."""
        raise NotImplementedError

    def _jacobian(self, u: Floats, components: Ints) -> tuple[Floats, Floats]:
        """The (n, k) margins and (n, k, d) exact gradients of each point's own (n, k) components."""
        margins, gradients = (
            np.empty(components.shape),
            np.empty((*components.shape, self.dimension)),
        )
        for component in np.unique(components):
            rows, columns = np.nonzero(components == component)
            margins[rows, columns], gradients[rows, columns] = self._gradient(
                u[rows], int(component)
            )
        return margins, gradients

    def _responses(self, u: Floats) -> dict[str, tuple[Floats, Floats | None]]:
        """For each named limit state, its (n,) governing response and, if it has places, the (n, k) one at each."""
        return {"g": (self._margins(u), None)}

    @property
    def starts(self) -> Floats:
        """Points (m, d) near which the model expects design points, the most probable first; searches try them."""
        return np.empty((0, self.dimension))

    @property
    def has_gradient(self) -> bool:
        """Whether `gradient` can be called."""
        return type(self)._gradient is not LimitState._gradient

    def input_direction(self, name: str) -> Floats:
        """The direction (d,), of any length, in which a variable or the sum of a field's values rises fastest."""
        direction = np.zeros(self.dimension)
        direction[self.inputs[name]] = 1.0
        return direction

    @property
    def pilot_model(self) -> "LimitState":
        """What searches and pilot samples run on: a cheap approximation in the same variables, or the model itself."""
        return self

    @property
    def known_design_points(self) -> tuple[DesignPoint, ...]:
        """All the design points of `pilot_model`, if they are known already; samplers then search for none."""
        return ()

    def score(self, u: Floats, weights: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """The margins of a batch of independent samples, and scores whose mean, with the (n,) weights, estimates Pf.

        Both are (n,), or (n, 1 + m) as in `named_margins`. A score is 1 for a failure, and 0 for a safe sample or one
        with no answer. A model may return any other score that has the same expectation over `rng`.
        """
        margins = self.named_margins(u)
        return margins, (margins <= 0).astype(float)

    def weight(self, u: Floats) -> Floats:
        """The (n,) factors by which failing points count, where a scheme does not call `score`, which includes them."""
        return np.ones(len(u))

    def conclude(self, result: SamplingResult) -> SamplingResult:
        """The last word on any sampler's result, an interrupted one too. Runs that it makes are added to the cost."""
        return result

    def own_auto(self, plan: Plan) -> SamplingResult | None:
        """The model's own way to do `auto`, or None to leave it to the general one."""
        return self.system_auto(self, plan)

    def system_auto(self, system: "LimitState", plan: Plan) -> SamplingResult | None:
        """Such a way that serves the model itself and any `System` of its named limit states alike."""
        return None

    def own_moments(self, *, samples: int | None, seed: int) -> MomentsResult | None:
        """The model's own way to find the moments of its responses, or None to have them sampled."""
        return None

    def __call__(self, u: ArrayLike) -> Floats:
        """The (n,) margins at (n, d) points; NaN where the model has no answer."""
        return self._gather(_margins_task, u)["g"]

    def components(self, u: ArrayLike) -> Floats:
        """The (n, k) margins of which ``g`` is the minimum."""
        return self._gather(_components_task, u)["g"]

    def named_margins(self, u: ArrayLike) -> Floats:
        """The (n, 1 + m) margins: ``g``, and then that of each named limit state if there are several."""
        if len(self.limit_states) < 2:
            return self(u)[:, None]
        found = self._gather(_named_margins_task, u)["g"]
        return found.reshape(len(found), 1 + len(self.limit_states))

    def gradient(self, u: ArrayLike, component: int | None = None) -> tuple[Floats, Floats]:
        """The (n,) margins and their (n, d) gradients, of one component or of the governing one."""
        found = self._gather(_gradient_task, u, component)
        return found["g"], found["gradient"]

    def jacobian(self, u: ArrayLike, components: Ints) -> tuple[Floats, Floats]:
        """The (n, k) margins and (n, k, d) gradients of each point's own (n, k) components; a point is one run."""
        found = self._gather(_jacobian_task, u, components)
        return found["g"], found["gradient"]

    def describe(self, u: Floats) -> dict[str, float]:
        """The physical values of the named scalar variables at one point (d,)."""
        return self.random_variables.describe(u[self.random_variables.columns(self.inputs)])

    def component_name(self, component: int) -> str:
        """What a component is called in a report."""
        return f"component {component + 1}"

    def quantity(self, text: str) -> "LimitState":
        """The limit state, in the same variables, whose margin is the value of an expression; for an `Observation`."""
        if (problem := self._problem()) is None:
            raise InputError(
                "a Python function has no expressions; observe another Function of the same variables"
            )
        found: LimitState = problem.quantity(text)
        return found

    def _problem(self) -> Any:
        """The `Problem` that describes this model in a report, if it has one."""
        return None

    def _map(
        self, task: Task, items: Iterable[Any], sizes: Iterable[int] | None = None
    ) -> Iterator[Batch]:
        """Run ``task(self, item)`` on the workers. A task calls the public methods, and its runs are counted."""
        return map_within_cap(task, self, items, sizes, serial=not self.thread_safe)

    def _gather(
        self, task: Task, u: ArrayLike, component: int | Ints | None = None
    ) -> dict[str, Floats]:
        points = np.ascontiguousarray(np.atleast_2d(u), dtype=float)
        if points.ndim != 2 or points.shape[1] != self.dimension:
            raise InputError(
                f"points must have the shape (n, {self.dimension}), not {points.shape}"
            )
        if not len(points):
            return {"g": np.empty((0, 1) if task is _components_task else 0), "gradient": points}
        require_runs(len(points) * self.is_model)
        pieces = [
            slice(start, start + self.batch_size)
            for start in range(0, len(points), self.batch_size)
        ]
        items = [
            (points[rows], component[rows] if isinstance(component, np.ndarray) else component)
            for rows in pieces
        ]
        batches = list(self._map(task, items, (len(item[0]) for item in items)))
        if len(batches) == 1:
            return batches[0]
        return {name: stacked([batch[name] for batch in batches]) for name in batches[0]}


def problem_of(limit_state: LimitState) -> Any:
    """Return the `Problem` that describes a limit state, or None for a user's function.

    A model supplies it by implementing ``_problem``. Its type belongs to a higher layer.
    """
    return limit_state._problem()


class _Forwarded:
    """An attribute of the wrapped model, read when it is asked for, unless the wrapper sets its own."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, wrapper: Any, owner: type) -> Any:
        return self if wrapper is None else getattr(wrapper.model, self._name)


class Wrapper(LimitState):
    """A limit state in the variables and components of another, `model`, which counts the runs."""

    is_model = False
    no_answer: Any = _Forwarded()  # an outside program adds to these as it runs
    warnings: Any = _Forwarded()

    def __init__(self, model: LimitState) -> None:
        self.model = model
        self.dimension, self.inputs, self.limit_states = (
            model.dimension,
            dict(model.inputs),
            dict(model.limit_states),
        )
        self.random_variables, self.correlated_fields = (
            model.random_variables,
            model.correlated_fields,
        )
        self.batch_size, self.thread_safe = model.batch_size, model.thread_safe
        self.on_error = model.on_error
        self.is_series, self.first_order_warnings = model.is_series, model.first_order_warnings
        self.first_order_notes = model.first_order_notes

    def _components(self, u: Floats) -> Floats:
        return self.model.components(u)

    def _problem(self) -> Any:
        return problem_of(self.model)

    def input_direction(self, name: str) -> Floats:
        return self.model.input_direction(name)

    def describe(self, u: Floats) -> dict[str, float]:
        return self.model.describe(u)

    def component_name(self, component: int) -> str:
        return self.model.component_name(component)


def stacked(blocks: list[Floats]) -> Floats:
    """Blocks of rows as one array. A block with no answer at all may have a single column, of NaN."""
    shape = max(block.shape[1:] for block in blocks)
    if any(block.shape[1:] != shape and not np.isnan(block).all() for block in blocks):
        raise InputError("a limit state must give the same number of margins at every point")
    return np.concatenate([np.broadcast_to(block, (len(block), *shape)) for block in blocks])


def _counted(limit_state: LimitState, u: Floats) -> Floats:
    count_runs(len(u) * limit_state.is_model)
    return u


def _margins_task(limit_state: LimitState, item: tuple[Floats, None]) -> Batch:
    return {"g": limit_state._margins(_counted(limit_state, item[0]))}


def _components_task(limit_state: LimitState, item: tuple[Floats, None]) -> Batch:
    return {"g": limit_state._components(_counted(limit_state, item[0]))}


def _gradient_task(limit_state: LimitState, item: tuple[Floats, int | None]) -> Batch:
    margins, gradients = limit_state._gradient(_counted(limit_state, item[0]), item[1])
    return {"g": margins, "gradient": gradients}


def _named_margins_task(limit_state: LimitState, item: tuple[Floats, None]) -> Batch:
    return {"g": limit_state._named_margins(_counted(limit_state, item[0]))}


def _jacobian_task(limit_state: LimitState, item: tuple[Floats, Ints]) -> Batch:
    margins, gradients = limit_state._jacobian(_counted(limit_state, item[0]), item[1])
    return {"g": margins, "gradient": gradients}
