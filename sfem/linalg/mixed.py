"""Cholesky factors in single precision, with iterative refinement in double.

Two to four times the samples fit in a register. Each step of refinement gains three to five digits on a matrix
that is not ill-conditioned; the residual comes straight from the cells.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sfem.basics.arrays import Floats, Ints
from sfem.linalg import cholesky
from sfem.linalg.direct import Cholesky, require_room, workspace
from sfem.linalg.lanes import (
    WIDE,
    after,
    entries,
    filled,
    inlined,
    recast,
    registers,
    step,
    wide_entries,
)
from sfem.linalg.pattern import Form, Pattern, add_fluxes, feature_count
from sfem.linalg.solver import Solver, as_rows
from sfem.runtime.compiled import kernel

_LEAST_BATCH = 8
_TOLERANCE = 1e-10  # of the error that is left, against the solution, in their norms
_USUAL_STEPS, _MOST_STEPS = 2, 5
_LEAST_FACTOR = 40_000  # entries; with fewer, the steps around the factorisation outweigh it
_LEAST_PIVOT, _CONSTRAINED = 1e-6, 1e30


class _Cells(NamedTuple):
    """Each block's numbers of cells, nodes and points; the ranks of each cell's nodes; and each unknown's place."""

    shapes: Ints
    nodes: Ints
    places: Ints


class _Doubles(NamedTuple):
    """The (rows, WIDE) arrays of a group. Vectors are in the order of elimination, and end with a node of zeros."""

    values: Floats
    forces: Floats
    found: Floats
    residual: Floats
    numbers: Floats


class Mixed:
    """Solves batches as `solver` does, but sooner where the matrices are like that of a `typical` sample.

    A sample whose refinement does not converge is left to the solver. Results agree with its own to about 1e-10.
    """

    def __init__(self, pattern: Pattern, solver: Solver, typical: Sequence[Floats]) -> None:
        self._pattern, self._solver, self._typical = pattern, solver, typical

    def solve(self, values: Sequence[Floats], loads: Floats) -> Floats:
        """The (n, unknowns) solutions."""
        if max(map(len, values)) < _LEAST_BATCH or not self._pays:
            return self._solver.solve(values, loads)
        solutions, steps = self._refined(values, loads)
        if len(rest := np.flatnonzero(steps > _MOST_STEPS)):
            *own, forces = (each[rest] if len(each) > 1 else each for each in (*values, loads))
            solutions[rest] = self._solver.solve(own, forces)
        return solutions

    @cached_property
    def _pays(self) -> bool:
        solver = self._solver
        if not (
            isinstance(solver, Cholesky) and solver.in_lanes and solver.factor_size >= _LEAST_FACTOR
        ):
            return False
        uniform = np.ones((1, self._pattern.free.size))
        return (
            not self._pattern.entries.size
            and self._refined(self._typical, uniform)[1][0] <= _USUAL_STEPS
        )

    @cached_property
    def _plans(self) -> tuple[cholesky.Plan, _Cells]:
        assert isinstance(self._solver, Cholesky)
        plan, (count, dofs) = self._solver.plan, self._pattern.free.shape
        ranks = np.full(
            count, len(plan.unknowns) // dofs
        )  # a spare node stands for all that are constrained
        ranks[plan.unknowns[::dofs] // dofs] = np.arange(len(plan.unknowns) // dofs)
        shapes = np.array(
            [(*block.nodes.shape, block.weights.shape[1]) for block in self._pattern.blocks]
        )
        nodes = np.concatenate([ranks[block.nodes] for block in self._pattern.blocks], axis=None)
        places = np.where(
            self._pattern.free, ranks[:, None] * dofs + np.arange(dofs), len(plan.unknowns)
        ).ravel()
        single = plan._replace(
            assembly=plan.assembly._replace(diagonal=_CONSTRAINED), least_pivot=_LEAST_PIVOT
        )
        require_room(4 * WIDE * self._solver.factor_size, "Factorising the matrix")
        return single, _Cells(shapes, nodes, places)

    def _refined(self, values: Sequence[Floats], loads: Floats) -> tuple[Floats, Ints]:
        """The solutions, and each one's steps of refinement: more than the most, if it did not converge."""
        assert isinstance(self._solver, Cholesky)
        solver, (plan, cells) = self._solver, self._plans
        terms, loads = solver.checked(values)[:-1], as_rows(loads, len(cells.places))
        count, scratch = max(map(len, (*terms, loads))), solver.scratch()
        singles = solver.factor_size, len(scratch.values), len(scratch.vector), len(scratch.least)
        doubles = len(scratch.values), *[len(plan.unknowns) + len(plan.dofs)] * 3, 5
        room: list[Any] = workspace.arrays(
            *((n, WIDE // 2) for n in singles), *((n, WIDE) for n in doubles)
        )
        factor, coefficients, vector, least = (each.view(np.float32) for each in room[:4])
        scratch = scratch._replace(values=coefficients, vector=vector, least=least)
        solutions, steps = np.empty((count, loads.shape[1])), np.empty(count, np.int64)
        _run(
            plan,
            solver.form,
            cells,
            terms,
            loads,
            factor,
            scratch,
            _Doubles(*room[4:]),
            solutions,
            steps,
        )
        return solutions, steps


@kernel(_nrt=False)
def _run(
    plan: cholesky.Plan,
    form: Form,
    cells: _Cells,
    terms: tuple,
    loads: Floats,
    factor: Any,
    scratch: cholesky.Scratch,
    doubles: _Doubles,
    solutions: Floats,
    steps: Ints,
) -> None:
    values, forces, found, residual, numbers = doubles
    scales, gains, squares, sizes, latest = (
        numbers[0],
        numbers[1],
        numbers[2],
        numbers[3],
        numbers[4],
    )
    size, vector, both = len(plan.unknowns), entries(scratch.vector), wide_entries(numbers)
    for first in range(0, len(solutions), WIDE):
        for k in range(len(terms)):
            for site in range(terms[k].shape[1]):
                _gather(terms[k], first, site, values[site * len(terms) + k])
        for i in range(len(found)):
            wide_entries(found)[i] = wide_entries(forces)[i] = filled(both, 0.0)
        for i in range(size):
            if not plan.assembly.constrained[i]:
                _gather(loads, first, plan.unknowns[i], forces[i])
        _narrow(wide_entries(values), len(values), numbers[0:1], entries(scratch.values))
        latest[:] = 1.0
        steps[first : first + WIDE] = _MOST_STEPS + 1
        for number in range(_MOST_STEPS + 1):
            _narrow(wide_entries(residual if number else forces), size, numbers[1:2], vector)
            if number == 0:
                cholesky.factorise(plan, form, factor, scratch, (vector,))
            else:
                cholesky.substitute(plan, factor, vector)
            for lane in range(
                WIDE
            ):  # a sample that has converged stays as it is, whatever its neighbours need
                gains[lane] = scales[lane] / gains[lane] if latest[lane] > 0 else 0.0
            gain, total = both[1], filled(both, 0.0)
            for i in range(size):
                correction = recast(vector[i]) * gain
                wide_entries(found)[i] += correction
                total += correction * correction
            both[2], unsettled = total, False
            for lane in range(WIDE):
                sizes[lane] = squares[lane] if number == 0 else sizes[lane]
                change = np.sqrt(squares[lane] / sizes[lane]) if sizes[lane] != 0 else 0.0
                if latest[lane] > 0 and change * change <= _TOLERANCE * latest[lane]:
                    steps[min(first + lane, len(solutions) - 1)], change = number, 0.0
                latest[lane] = change if latest[lane] > 0 else 0.0
                unsettled |= latest[lane] > 0
            if not unsettled:
                break
            _residual(plan, form, cells, doubles)
        for unknown, place in enumerate(cells.places):
            for lane in range(min(WIDE, len(solutions) - first)):
                solutions[first + lane, unknown] = found[place, lane]


@inlined
def _gather(batch: Floats, first: int, column: int, lanes: Floats) -> None:
    """One column of a group of samples. Spare lanes repeat the last sample."""
    for lane in range(WIDE):
        entries(lanes)[lane] = entries(batch[0])[
            min(first + lane, len(batch) - 1) * batch.shape[1] + column
        ]


@step
def _narrow(doubles: Any, size: int, scales: Floats, singles: Any) -> None:
    """Each lane in single precision, times the scale that gives it a norm of one, so that units do not matter."""
    squares = filled(doubles, 0.0)
    for i in range(size):
        squares += doubles[i] * doubles[i]
    wide_entries(scales)[0] = squares
    for lane in range(WIDE):
        scales[0, lane] = 1 / np.sqrt(scales[0, lane]) if scales[0, lane] > 0 else 1.0
    scale = wide_entries(scales)[0]
    for i in range(size):
        singles[i] = recast(doubles[i] * scale)


@step
def _residual(plan: cholesky.Plan, form: Form, cells: _Cells, doubles: _Doubles) -> None:
    """``forces - K found``, cell by cell."""
    dofs, count, assembly = len(plan.dofs), feature_count(form), plan.assembly
    values, found, out = (
        wide_entries(doubles.values),
        wide_entries(doubles.found),
        wide_entries(doubles.residual),
    )
    for i in range(len(doubles.forces)):
        out[i] = wide_entries(doubles.forces)[i]
    nodes, features, point = entries(cells.nodes), entries(assembly.features), 0
    for block in range(len(cells.shapes)):
        corners, points = cells.shapes[block, 1], cells.shapes[block, 2]
        for _ in range(cells.shapes[block, 0]):
            for q in range(points):
                slopes, fluxes = registers(found), registers(found)
                for a in range(corners):
                    for i in range(dofs):
                        for f in range(count):
                            slopes[i * count + f] += (
                                found[nodes[a] * dofs + i] * features[(a * points + q) * count + f]
                            )
                add_fluxes(form, fluxes, values, entries(assembly.sites)[point], slopes)
                for a in range(corners):
                    for i in range(dofs):
                        for f in range(count):
                            share = (
                                entries(assembly.weights)[point]
                                * features[(a * points + q) * count + f]
                            )
                            out[nodes[a] * dofs + i] -= fluxes[i * count + f] * share
                point += 1
            nodes, features = after(nodes, corners), after(features, corners * points * count)
    for i in range(len(plan.unknowns)):
        if assembly.constrained[i]:
            out[i] = filled(out, 0.0)
