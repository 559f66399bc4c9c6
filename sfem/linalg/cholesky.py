"""The compiled left-looking supernodal Cholesky: each panel is assembled, updated and factorised while it is in cache.

One source serves samples in lanes and one sample on BLAS (see `lanes`). Tuples such as `dofs` carry only their
length, which numba then knows as a constant.
"""

from typing import Any, NamedTuple

import numpy as np

from sfem.basics.arrays import Floats, Ints
from sfem.linalg import blas, tiles
from sfem.linalg.assembly import Assembly, assemble
from sfem.linalg.lanes import LANES, after, entries, inlined, registers, step
from sfem.linalg.pattern import Form
from sfem.linalg.symbolic import Panels
from sfem.runtime.compiled import kernel


class Plan(NamedTuple):
    """All that the samples of one mesh share.

    `unknowns` are the caller's numbers in the order of elimination. `tile` has one entry for each node of a tile.
    A pivot below the share `least_pivot` of its diagonal entry is lost, and its inverse is taken to be `lost`.
    """

    panels: Panels
    assembly: Assembly
    unknowns: Ints
    dofs: tuple[int, ...]
    tile: tuple[int, ...]
    least_pivot: float
    lost: float


class Scratch(NamedTuple):
    """The working arrays of one thread. `values` are a group's coefficients, site by site, and then its entries."""

    values: Floats
    vector: Floats
    least: Floats
    product: Floats
    places: Ints
    reached: Ints
    counting: Ints


@kernel(_nrt=False)
def run(
    plan: Plan,
    form: Form,
    coefficients: tuple,
    given: Floats,
    factors: Floats,
    loads: Floats,
    solutions: Floats,
    scratch: Scratch,
    routines: tuple,
    count: int,
) -> None:
    """Factorise `count` samples, a group of lanes at a time, and solve for each group at once.

    Coefficients with no rows leave the factors as they are, and loads with no rows are not solved for. One row, or one
    factor, serves all. Spare lanes repeat the last sample.
    """
    lanes = LANES if factors.ndim == 3 else 1
    packed, vector = scratch.values.reshape(-1), scratch.vector.reshape(-1)
    panels, factorising, solving = plan.panels, len(coefficients[0]) > 0, len(loads) > 0
    for first in range(0, count, lanes):
        factor = factors[min(first // lanes, len(factors) - 1)]
        for lane in range(lanes):
            for term in range(len(coefficients) * factorising):
                row = coefficients[term][min(first + lane, len(coefficients[term]) - 1)]
                for site in range(len(row)):
                    entries(packed)[(site * len(coefficients) + term) * lanes + lane] = row[site]
            if factorising:
                row = given[min(first + lane, len(given) - 1)]
                for entry in range(len(row)):
                    entries(packed)[
                        (coefficients[0].shape[1] * len(coefficients) + entry) * lanes + lane
                    ] = row[entry]
            if solving:
                gather(
                    plan,
                    entries(loads[min(first + lane, len(loads) - 1)]),
                    after(entries(vector), lane),
                    lanes,
                )
        for index in range(len(panels.columns) - 1):
            if factorising:
                _factorise_panel(plan, form, index, factor, scratch, routines)
            if solving:
                _forwards(panels, index, entries(factor), entries(scratch.vector), plan.dofs)
        if solving:
            _backwards(panels, entries(factor), (entries(scratch.vector),), plan.dofs)
            for lane in range(min(lanes, count - first)):
                scatter(plan, after(entries(vector), lane), lanes, solutions[first + lane])


@step
def factorise(plan: Plan, form: Form, factor: Floats, scratch: Scratch, vectors: tuple) -> None:
    """For other kernels: factorise the lanes of ``scratch.values``, and `substitute` some vectors on the way."""
    for index in range(len(plan.panels.columns) - 1):
        _factorise_panel(plan, form, index, factor, scratch, (0, 0, 0))
        for vector in vectors:
            _forwards(plan.panels, index, entries(factor), vector, plan.dofs)
    _backwards(plan.panels, entries(factor), vectors, plan.dofs)


@step
def substitute(plan: Plan, factor: Floats, vector: Any) -> None:
    """For other kernels: solve in place, for lanes in the order of ``plan.unknowns`` that are 0 where constrained."""
    for index in range(len(plan.panels.columns) - 1):
        _forwards(plan.panels, index, entries(factor), vector, plan.dofs)
    _backwards(plan.panels, entries(factor), (vector,), plan.dofs)


@step
def gather(plan: Plan, loads: Any, vector: Any, stride: int) -> None:
    """Put one sample's loads into every `stride`-th place of a vector, in the order of elimination."""
    for index, unknown in enumerate(plan.unknowns):
        vector[index * stride] = 0.0 if plan.assembly.constrained[index] else loads[unknown]


@step
def scatter(plan: Plan, vector: Any, stride: int, solution: Floats) -> None:
    """The inverse of `gather`. A solution that is not finite everywhere becomes NaN."""
    sound = True
    for index, unknown in enumerate(plan.unknowns):
        sound &= abs(vector[index * stride]) < np.inf
        entries(solution)[unknown] = (
            0.0 if plan.assembly.constrained[index] else vector[index * stride]
        )
    if not sound:
        solution.fill(np.nan)


@inlined
def _factorise_panel(
    plan: Plan, form: Form, index: int, factor: Floats, scratch: Scratch, routines: tuple
) -> None:
    panels, dofs, size = plan.panels, plan.dofs, len(plan.dofs)
    columns, row_starts, rows = (
        entries(panels.columns),
        entries(panels.row_starts),
        entries(panels.rows),
    )
    offsets, updates = entries(panels.offsets), entries(panels.updates)
    places, reached, least = (
        entries(scratch.places),
        entries(scratch.reached),
        entries(scratch.least),
    )
    panel = after(entries(factor), offsets[index] * size * size)
    width, height = (
        (columns[index + 1] - columns[index]) * size,
        row_starts[index + 1] - row_starts[index],
    )
    assemble(plan.assembly, form, panels, index, entries(scratch.values), panel, dofs)
    for column in range(width):
        least[column] = panel[column * width + column] * plan.least_pivot
    for place in range(height):
        places[rows[row_starts[index] + place]] = place
    for number in range(panels.update_starts[index], panels.update_starts[index + 1]):
        earlier, first, last = updates[3 * number], updates[3 * number + 1], updates[3 * number + 2]
        stride, down = (
            (columns[earlier + 1] - columns[earlier]) * size,
            row_starts[earlier + 1] - first,
        )
        source = after(
            entries(factor),
            (offsets[earlier] * size + (first - row_starts[earlier]) * stride) * size,
        )
        for row in range(down):
            reached[row] = places[rows[first + row]]
        if factor.ndim == 2:
            tiles.update(
                panel,
                width,
                source,
                stride,
                stride // size,
                reached,
                down,
                last - first,
                plan.tile,
                dofs,
            )
        else:
            blas.update(
                panel,
                width,
                source,
                stride,
                reached,
                down,
                last - first,
                entries(scratch.product),
                routines,
                dofs,
            )
    if factor.ndim == 2:
        tiles.finish(
            panel,
            width,
            height * size,
            least,
            plan.lost,
            entries(scratch.counting),
            plan.tile,
            dofs,
        )
    else:
        blas.finish(panel, width, height * size, least, routines)


@inlined
def _forwards(panels: Panels, index: int, factor: Any, vector: Any, dofs: tuple) -> None:
    """One panel's part of solving with the factor, in place."""
    size = len(dofs)
    columns, row_starts, rows = (
        entries(panels.columns),
        entries(panels.row_starts),
        entries(panels.rows),
    )
    nodes, own = columns[index + 1] - columns[index], after(vector, columns[index] * size)
    width, row = nodes * size, after(factor, entries(panels.offsets)[index] * size * size)
    for i in range(width):
        value = own[i]
        for k in range(i):
            value -= row[k] * own[k]
        own[i], row = value * row[i], after(row, width)
    for place in range(row_starts[index] + nodes, row_starts[index + 1]):
        sums = registers(vector)
        for k in range(width):
            for i in range(size):
                sums[i] += row[i * width + k] * own[k]
        for i in range(size):
            vector[rows[place] * size + i] -= sums[i]
        row = after(row, size * width)


@step
def _backwards(panels: Panels, factor: Any, vectors: tuple, dofs: tuple) -> None:
    """Solve with the factor's transpose, in place."""
    size, count = len(dofs), len(panels.columns) - 1
    columns, row_starts, rows = (
        entries(panels.columns),
        entries(panels.row_starts),
        entries(panels.rows),
    )
    for index in range(count - 1, -1, -1):
        for vector in vectors:
            nodes, own = columns[index + 1] - columns[index], after(vector, columns[index] * size)
            width, row = (
                nodes * size,
                after(factor, entries(panels.offsets)[index + 1] * size * size),
            )
            for place in range(row_starts[index + 1] - 1, row_starts[index] + nodes - 1, -1):
                known, row = registers(vector), after(row, -size * width)
                for i in range(size):
                    known[i] = vector[rows[place] * size + i]
                for k in range(width):
                    value = own[k]
                    for i in range(size):
                        value -= row[i * width + k] * known[i]
                    own[k] = value
            for i in range(width - 1, -1, -1):
                row = after(row, -width)
                own[i] = value = own[i] * row[i]
                for k in range(i):
                    own[k] -= row[k] * value
