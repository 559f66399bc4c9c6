"""A model as surrogates see it: ``u -> y -> state -> solution -> responses -> margins``.

A limit state that can be split into these steps has a method ``parametric()``, which returns a
`Parametric`. Any other is a `BlackBox`. Every step works on one batch, and none counts a model run.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from sfem.basics.arrays import Bools, Floats
from sfem.basics.errors import InputError
from sfem.reliability.limit_state import LimitState, components_of


class LinearSystem(NamedTuple):
    """``K(coefficients) x = loads`` for n samples, with K linear in the coefficients.

    `coefficients` is (n, c) and `loads` is (n, unknowns). `prescribed` holds the (n, unknowns)
    values of the constrained unknowns and zero at the others, or is None if all are zero. An array
    may have one row that serves all samples.
    """

    coefficients: Floats
    loads: Floats
    prescribed: Floats | None


class Parametric(ABC):
    """A model as a function of its reduced variables ``y``.

    These are the Karhunen-Loève variables of the fields and the physical values of the scalars.
    There is one response for each of the limit state's k components, and margin j depends on
    response j alone. States and solutions are opaque to the surrogate.

    Attributes
    ----------
    dimension
        The size of ``y``.
    batch_size
        How many states and solutions to hold at once.
    components
        k, if it is known without a model run. It serves to refuse a grid too large for the memory.
    is_model
        Whether a solve is to be counted as a model run; False if it does its own counting.
    """

    dimension: int
    batch_size: int
    components: int = 1
    is_model: bool = True

    @abstractmethod
    def reduced(self, u: Floats) -> Floats:
        """Map standard normal points to the (n, dimension) reduced variables ``y``.

        These are the Karhunen-Loève variables of the fields and the physical values of the scalars.
        """

    @abstractmethod
    def state(self, y: Floats) -> Any:
        """Compute what needs no solve, such as the material properties and the loads."""

    @abstractmethod
    def admissible(self, state: Any) -> Bools:
        """Mask (n,) of the samples for which the model can be solved."""

    @abstractmethod
    def solve(self, state: Any) -> Any:
        """Solve the model for each sample of a batch, and return what `responses` needs.

        If the stiffness matrix is affine in the reduced variables y (see `affine_matrices`), it is
        formed as a constant matrix plus one fixed matrix times each variable.
        """

    @abstractmethod
    def responses(self, state: Any, solution: Any) -> Floats:
        """The (n, k) responses."""

    @abstractmethod
    def margins(self, state: Any, responses: Floats) -> Floats:
        """The (n, k) margins of any responses."""

    @abstractmethod
    def governing(self, state: Any, responses: Floats) -> dict[str, tuple[Floats, Floats | None]]:
        """Each named response at its governing node or cell, as in ``LimitState._responses``."""

    def projectable(self) -> "Projectable":
        """The equations for a reduced basis. Raises `InputError` for a nonlinear model."""
        raise InputError(
            "a reduced basis needs a linear finite element model; use collocation", "type"
        )


class Projectable(ABC):
    """The symmetric positive definite system of a `Parametric`, with (n, unknowns) solutions.

    Attributes
    ----------
    free
        Mask (unknowns,) of those that are not constrained.
    """

    free: Bools

    @abstractmethod
    def system(self, state: Any) -> LinearSystem:
        """The equations of a batch."""

    @abstractmethod
    def matrix(self, coefficients: Floats) -> sparse.csr_array:
        """K of all unknowns, for (c,) coefficients."""

    @abstractmethod
    def forces(self, coefficients: Floats, vector: Floats) -> Floats:
        """The (t, unknowns) products ``K x``, for (t, c) coefficients and one vector x."""

    @abstractmethod
    def affine_matrices(self) -> list[sparse.csr_array] | None:
        """The fixed matrices [K₀, K₁, …] for which the stiffness matrix is K₀ + Σ Kₛ yₛ.

        The yₛ are the reduced variables, and the matrices include the constrained unknowns. None is
        returned if K has no such form, or the terms are too many.
        """


class BlackBox(Parametric):
    """Any limit state: ``y`` is ``u``, and the responses are the margins."""

    def __init__(self, model: LimitState) -> None:
        self.model = model
        self.dimension = model.dimension
        self.batch_size = LimitState.batch_size
        self.is_model = model.is_model

    def reduced(self, u: Floats) -> Floats:
        return u

    def state(self, y: Floats) -> Floats:
        return y

    def admissible(self, state: Floats) -> Bools:
        return np.ones(len(state), dtype=bool)

    def solve(self, state: Floats) -> Floats:
        """Evaluate the model's (n, k) component margins, without counting the runs."""
        return components_of(self.model, state)

    def responses(self, state: Floats, solution: Floats) -> Floats:
        return solution

    def margins(self, state: Floats, responses: Floats) -> Floats:
        return responses

    def governing(
        self, state: Floats, responses: Floats
    ) -> dict[str, tuple[Floats, Floats | None]]:
        """The least margin of each named limit state, which stands for its response."""
        parts = self.model.limit_states or {"g": slice(None)}
        return {name: (responses[:, part].min(axis=1), None) for name, part in parts.items()}


def parametric(model: LimitState) -> Parametric:
    """The model as separate steps from u to margins; a `BlackBox` if it cannot be split."""
    return model.parametric() if hasattr(model, "parametric") else BlackBox(model)
