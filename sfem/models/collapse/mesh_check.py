"""The mesh check: what a sampler's Pf becomes on a finer mesh, by each bound and by their best estimate.

Some failing samples are moved to the limit and solved again on the finer mesh, with their fields completed by
conditional simulation. A change d in a sample's margin moves the reliability index by ``d / |grad g|``, so::

    Pf_fine = mean Phi(-beta - d / |grad g|),    beta = -Phi^-1(Pf)

That is exact for a linear margin, and of first order otherwise. The method is this project's own.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from sfem.arrays import Floats, Ints
from sfem.models.collapse.adaptivity import gap_shares, refined_to
from sfem.models.collapse.bounds import Bounds
from sfem.models.collapse.factors import Factor, Solution
from sfem.models.collapse.on_mesh import ROUGH, OnMesh, Solved, solve_all
from sfem.models.continuum.quantities import Values
from sfem.parallel import expect
from sfem.reliability.budget import runs_left
from sfem.reliability.results import Result, SamplingResult, reliability_index
from sfem.reliability.systems import shares

_FIRST, _MOST = 24, 128  # samples
_AT_LIMIT = 0.4  # standard deviations, within which a sample is not moved
_LONGEST_MOVE = 4.0
_POOR_GUIDE, _SCOUTS = 0.18, 16  # a gap between the bounds, and samples


class Checked(NamedTuple):
    """n samples at the limit, on the fine mesh.

    Attributes
    ----------
    shifts
        (3, n, 1 + k) changes of the index by the lower bound, the best estimate and the upper bound: of the system,
        and of each limit state.
    governing, widths
        (n,) the limit state that fails, and the gap between the bounds of its factor.
    directions
        (n, d) unit gradients.
    shear, velocities
        (n, cells) and (n, cells, 2), the mechanisms.
    fields
        By name, (n, cells); NaN where a field is not read.
    """

    shifts: Floats
    governing: Ints
    widths: Floats
    directions: Floats
    shear: Floats
    velocities: Floats
    fields: dict[str, Floats]


@dataclass(frozen=True, eq=False)
class MeshCheck:
    """The fine mesh, its samples, and how many more were tried that had no answer."""

    bounds: Bounds
    samples: Checked
    unanswered: int

    def moved(self, pf: float, column: int = 0, way: int = 1) -> float:
        """A probability on the sampling mesh as it becomes on the fine one; `way` is 0, 1 or 2 as in `Checked`."""
        return float(self._each(pf, column, way).mean())

    def error(self, pf: float, column: int = 0) -> float:
        """The standard error of `moved`."""
        each = self._each(pf, column, 1)
        return float(each.std(ddof=1) / math.sqrt(len(each))) if len(each) > 1 else abs(float(each[0]) - pf)

    def interval(self, pf: float, interval: tuple[float, float], column: int = 0) -> tuple[float, float]:
        """The sampler's interval, moved, and widened by the check's own sampling error."""
        low, middle, high = special.ndtri([self.moved(each, column) for each in (interval[0], pf, interval[1])])
        if not np.isfinite(middle):
            return self.moved(interval[0], column), self.moved(interval[1], column)
        quantile = special.stdtrit(max(len(self.samples.governing) - 1, 1), 0.975)
        own = quantile * self.error(pf, column) * math.sqrt(2 * math.pi) * math.exp(middle**2 / 2)
        ends = special.ndtr([middle - math.hypot(middle - low, own), middle + math.hypot(high - middle, own)])
        return float(ends[0]), float(ends[1])

    def applied(self, model: OnMesh, result: SamplingResult) -> SamplingResult:
        """The result on the fine mesh. What it was on the sampling mesh stays in its details."""
        assert result.pf is not None and result.pf_interval is not None
        pf, ends = self.moved(result.pf), result.pf_interval if result.pf in (0, 1) else (result.pf,) * 2
        cov = math.hypot(result.cov, self.error(result.pf) / pf) if result.cov is not None and pf else result.cov
        named = {}
        for column, name in enumerate(model.margins, 1):
            if each := result.limit_states.get(name):
                interval = self.interval(each.pf, each.pf_interval, column)
                named[name] = replace(each, pf=self.moved(each.pf, column), pf_interval=interval)
        coarse = {
            "cells": model.mesh.cell_count,
            "pf": result.pf,
            "pf_interval": list(result.pf_interval),
            "cov": result.cov,
        }
        fine = {"cells": self.bounds.mesh.cell_count, "samples": len(self.samples.governing)}
        interval = self.interval(result.pf, result.pf_interval)
        history = [(count, *map(self.moved, each)) for count, *each in result.history[:-1]]
        return replace(
            result,
            pf=pf,
            beta=reliability_index(pf),
            cov=cov,
            pf_interval=interval,
            pf_mesh_bounds=_ordered(self.moved(ends[0], way=2), self.moved(ends[1], way=0)),
            limit_states=named,
            history=(*history, (result.samples, pf, *interval)),  # type: ignore[arg-type]
            importance=shares(model, np.mean(self.samples.directions**2, axis=0)) if result.pf else result.importance,
            details=result.details | {"sampling_mesh": coarse, "fine_mesh": fine | {"gap": self.gap}},
        )

    def shares(self, pf: float) -> Floats:
        """The part of the moved probability that each sample stands for."""
        each = self._each(pf, 0, 1) + 1e-300
        return each / each.sum()

    @property
    def gap(self) -> float:
        """The mean gap between the bounds, as a share of the best estimate."""
        return float(np.nanmean(self.samples.widths))

    def _each(self, pf: float, column: int, way: int) -> Floats:
        return np.asarray(special.ndtr(special.ndtri(pf) - self.samples.shifts[way, :, column]))


def _ordered(first: float, second: float) -> tuple[float, float]:
    return min(first, second), max(first, second)


def most_precise(analyses: Mapping[str, Result]) -> tuple[str, SamplingResult] | None:
    """Of the samplers' results, with its name, the one of least cov among those that have a mesh check, if any has."""
    sampled = [
        (name, each) for name, each in analyses.items() if isinstance(each, SamplingResult) and each.pf is not None
    ]
    return min(sampled, key=lambda pair: (pair[1]._view is None, pair[1].cov or np.inf), default=None)


def mesh_check(
    model: OnMesh,
    system: Any,
    points: Floats,
    weights: Floats,
    pf: float,
    cov: float,
    cells: int,
    rng: np.random.Generator,
) -> MeshCheck | None:
    """Check samples until that adds no more than `cov` to the error of `pf`. None if no sample could be solved.

    Parameters
    ----------
    system
        The limit state that was sampled, which may join the model's margins in its own way.
    points, weights
        Failing points (m, d), and their (m,) shares of Pf.
    cells
        About how many the fine mesh should have.
    """
    check, tried, wanted, fine = None, 0, _FIRST, None
    while (count := int(min(wanted - tried, runs_left() // 3 if runs_left() < math.inf else _MOST))) > 0:
        expect(2 * count)
        chosen = np.searchsorted(np.cumsum(weights), (np.arange(count) + rng.random()) / count * weights.sum())
        coarse = _at_limit(model, system, points[np.minimum(chosen, len(points) - 1)])
        fine = fine or _fine_mesh(model, coarse, cells, rng)
        new, tried = _on_fine_mesh(model, system, coarse, fine, rng), tried + count
        samples = _joined(check.samples, new) if check else new
        if not len(samples.governing):
            return None
        check = MeshCheck(fine.bounds, samples, tried - len(samples.governing))
        ratio = check.error(pf) / (cov * check.moved(pf)) if 0 < pf < 1 and check.moved(pf) else 0.0
        wanted = min(8 * math.ceil(tried * ratio**2 / 8), _MOST)
    return check


class _Finer:
    """The body on a finer mesh, refined by the gaps of some solutions on the mesh of `coarser`."""

    def __init__(self, model: OnMesh, coarser: Bounds, solutions: Mapping[Factor, Solution], cells: int) -> None:
        self.bounds = coarser.on(refined_to(coarser.body, coarser.mesh, gap_shares(solutions.values()), cells))
        own, self._factors = self.bounds.properties, model.factors
        self._random = model.random.refined({name: own.quadratures[name] for name in own.field_cells})

    def solve(self, u: Floats, rng: np.random.Generator) -> tuple[Values, dict[Factor, Solution]]:
        """Complete and solve (n, d) samples of the sampling mesh."""
        values = self._random.values(np.hstack([u, rng.standard_normal((len(u), self._random.dimension - u.shape[1]))]))
        x = self.bounds.properties.evaluate(values)
        return values, solve_all(self.bounds, np.broadcast_to(x, (len(u), x.shape[1])), self._factors, ROUGH)


def _fine_mesh(model: OnMesh, coarse: Solved, cells: int, rng: np.random.Generator) -> _Finer:
    """Where the bounds are far apart, the sampling mesh is a poor guide, and a few samples scout a mesh halfway."""
    coarser, solutions = model.bounds, coarse.solutions
    gap = np.median(np.nan_to_num([each.widths for each in solutions.values()]))
    if gap > _POOR_GUIDE and cells > 4 * model.mesh.cell_count and runs_left() > len(coarse.u) + _SCOUTS:
        halfway = _Finer(model, coarser, solutions, round(math.sqrt(cells * model.mesh.cell_count)))
        coarser, solutions = halfway.bounds, halfway.solve(coarse.u[:_SCOUTS], rng)[1]
    return _Finer(model, coarser, solutions, cells)


def _governing(system: Any, margins: Floats) -> Ints:
    """For each row of (n, k) margins, the limit state whose margin is the system's."""
    margins = np.nan_to_num(margins, nan=-np.inf)
    if system.is_series:
        return margins.argmin(axis=1)
    return np.abs(margins / system.scales - system.join(margins).min(axis=1, keepdims=True)).argmin(axis=1)


def _at_limit(model: OnMesh, system: Any, u: Floats) -> Solved:
    """The samples, with those that are far from the limit moved there by a step of Newton's method."""
    solved = model.solve(u)
    margins, rows = model.bracket(solved.solutions, solved.values)[1], np.arange(len(u))
    own = rows, _governing(system, margins)
    gradients = model.gradients(solved)[own]
    with np.errstate(divide="ignore", invalid="ignore"):
        sizes = np.linalg.norm(gradients, axis=1)
        distances = margins[own] / sizes
    if not len(far := np.flatnonzero((np.abs(distances) > _AT_LIMIT) & np.isfinite(distances))):
        return solved
    steps = np.clip(distances[far], -_LONGEST_MOVE, _LONGEST_MOVE) / sizes[far]
    return solved.replaced(far, model.solve(u[far] - steps[:, None] * gradients[far]))


def _on_fine_mesh(model: OnMesh, system: Any, coarse: Solved, fine: _Finer, rng: np.random.Generator) -> Checked:
    bounds, rows, (values, solutions) = fine.bounds, np.arange(len(coarse.u)), fine.solve(coarse.u, rng)
    margins, gradients = model.bracket(coarse.solutions, coarse.values)[1], model.gradients(coarse)
    governing, sizes = _governing(system, margins), np.linalg.norm(gradients, axis=2)
    changes = model.bracket(solutions, values) - margins
    with np.errstate(divide="ignore", invalid="ignore"):
        shifts = np.where(sizes > 0, changes / sizes, 0 * changes)
        directions = np.nan_to_num(gradients[rows, governing] / sizes[rows, governing, None])
    shifts = np.concatenate([shifts[:, rows, governing, None], shifts], axis=2)
    kept = np.flatnonzero(np.isfinite(shifts).all(axis=(0, 2)))
    factors: list[Factor] = [margin.factor for margin in model.margins.values()]
    own = [(solutions[factors[governing[row]]], row) for row in kept]
    fields = {name: np.full((len(kept), bounds.mesh.cell_count), np.nan) for name in bounds.properties.field_cells}
    for name, cells in bounds.properties.field_cells.items():
        fields[name][:, cells] = values[name][kept]
    return Checked(
        shifts=shifts[:, kept],
        governing=governing[kept],
        widths=np.array([each.widths[row] for each, row in own]),
        directions=directions[kept],
        shear=np.array([each.shear[row] for each, row in own]).reshape(len(kept), bounds.mesh.cell_count),
        velocities=np.array([each.velocities[row] for each, row in own]).reshape(len(kept), bounds.mesh.cell_count, 2),
        fields=fields,
    )


def _joined(first: Checked, second: Checked) -> Checked:
    shifts = np.concatenate([first.shifts, second.shifts], axis=1)
    fields = {name: np.concatenate([each, second.fields[name]]) for name, each in first.fields.items()}
    rows = {key: np.concatenate([getattr(first, key), getattr(second, key)]) for key in Checked._fields[1:-1]}
    return Checked(shifts=shifts, fields=fields, **rows)
