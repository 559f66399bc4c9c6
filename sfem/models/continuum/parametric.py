"""A continuum limit state in the steps that surrogates take."""

from functools import partial

import numpy as np
from scipy import sparse

from sfem.basics.arrays import Bools, Floats
from sfem.basics.errors import InputError
from sfem.calculus.tape import side_by_side, widened
from sfem.linalg.choose import make_solver
from sfem.models.continuum.limits import Limits
from sfem.models.on_mesh.state import State
from sfem.surrogates.parametric import LinearSystem, Parametric, Projectable

_BATCH_FLOATS = 2**17
_MOST_TERMS, _MOST_ENTRIES = 200, 3e7  # of all the matrices K(s)


class ContinuumSteps(Parametric, Projectable):
    """Where K is affine in y, scikit-fem assembles K⁽⁰⁾ and the K⁽ˢ⁾ once, and each solve is with their sum."""

    def __init__(self, limits: Limits, batch_size: int) -> None:
        self.limits, self.stage, self.equations = (
            limits,
            limits.model.stage,
            limits.model.stage.equations,
        )
        self.dimension, self.free = limits.random.reduced_dimension, self.stage.free.ravel()
        self.batch_size = max(batch_size, _BATCH_FLOATS // self.free.size)
        self.components = max(part.stop for part in limits.limit_states.values())
        self._matrices = None
        if self.dimension <= _MOST_TERMS and not (
            self.stage.obstacle_to_projection or limits.model.obstacle_to_affine(limits.binding)
        ):
            pattern = self.equations.pattern
            entries = np.array(
                sparse.kron(pattern.graph(), np.ones((pattern.free.shape[1],) * 2)).nonzero(),
                np.int64,
            )
            if self.dimension * entries.shape[1] <= _MOST_ENTRIES:
                self._matrices = limits.model.affine_matrices(limits.binding)
                self._values = np.array([matrix[tuple(entries)] for matrix in self._matrices])
                self._solver = make_solver(
                    pattern._replace(blocks=(), entries=entries), self.equations.rigid_motions
                )

    def reduced(self, u: Floats) -> Floats:
        return self.limits.random.reduced(u)

    def state(self, y: Floats) -> State:
        state = self.limits.state(self.limits.random.values_at(y))
        state.known["y"] = y
        return state

    def admissible(self, state: State) -> Bools:
        return np.logical_and.reduce(
            [stage.admissible(state) for stage in self.limits.model.stages]
        )

    def solve(self, state: State) -> Floats:
        with np.errstate(invalid="ignore", over="ignore"):
            if self._matrices is None:
                return self.stage.solution(state)
            substitute = partial(
                self._solver.solve, [self._values[0] + state.known["y"] @ self._values[1:]]
            )
            return self.stage.marked(
                state, self.equations.solve(self.stage.system(state), substitute)
            )

    def responses(self, state: State, solution: Floats) -> Floats:
        return np.hstack(
            list(self.limits.responses(state.assuming(self.stage.solution, solution)).values())
        )

    def margins(self, state: State, responses: Floats) -> Floats:
        return self.limits.margins(state, self._by_name(responses))

    def governing(self, state: State, responses: Floats) -> dict[str, tuple[Floats, Floats | None]]:
        return self.limits.governing(state, self._by_name(responses))

    def projectable(self) -> Projectable:
        if obstacle := self.stage.obstacle_to_projection:
            raise InputError(
                f"a reduced basis cannot serve a model with {obstacle}; use collocation", "type"
            )
        return self

    def system(self, state: State) -> LinearSystem:
        with np.errstate(invalid="ignore", over="ignore"):
            coefficients, loads, prescribed = self.stage.system(state)
        return LinearSystem(
            side_by_side(list(map(widened, coefficients, self.equations.widths))), loads, prescribed
        )

    def matrix(self, coefficients: Floats) -> sparse.csr_array:
        return self.equations.matrix(self._by_term(coefficients))

    def forces(self, coefficients: Floats, vector: Floats) -> Floats:
        return self.equations.forces(self._by_term(coefficients), vector[None])

    def affine_matrices(self) -> list[sparse.csr_array] | None:
        return self._matrices

    def _by_term(self, coefficients: Floats) -> list[Floats]:
        return np.split(coefficients, np.cumsum(self.equations.widths)[:-1], axis=-1)

    def _by_name(self, responses: Floats) -> dict[str, Floats]:
        return {name: responses[:, part] for name, part in self.limits.limit_states.items()}
