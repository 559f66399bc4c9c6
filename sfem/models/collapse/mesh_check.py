"""The mesh check: what a sampler's Pf becomes on a finer mesh, by each bound and by their best estimate.

Some samples near the limit are solved on both meshes, with their fields completed by conditional
simulation. `transfer.py` turns the changes of their margins into probabilities.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from sfem.basics.arrays import Floats, Ints
from sfem.models.collapse.bounds import Bounds
from sfem.models.collapse.diagnostics import LARGE_MOVE
from sfem.models.collapse.faces import score_corrections
from sfem.models.collapse.factors import Factor, Solution
from sfem.models.collapse.fixed_mesh import ROUGH, MeshLimitState, Solved, solve_all
from sfem.models.collapse.gaps import gap_shares
from sfem.models.collapse.mechanisms import extent_of
from sfem.models.collapse.refinement import refined_to
from sfem.models.collapse.transfer import (
    BEST,
    LOWER,
    UPPER,
    FirstOrder,
    LibrarySample,
    Margins,
    Transfer,
    governing,
)
from sfem.models.on_mesh.quantities import Values
from sfem.reliability.budget import runs_left
from sfem.reliability.limit_state import LimitState
from sfem.reliability.results import Result, SamplingResult, reliability_index, view_of
from sfem.reliability.systems import shares
from sfem.runtime.parallel import expect

_FIRST, _MOST = 24, 128  # samples
_POOR_GUIDE, _SCOUTS = 0.18, 16  # a gap between the bounds, and samples


class Checked(NamedTuple):
    """n samples at the limit, on the fine mesh.

    Attributes
    ----------
    margins
        Their margins on both meshes.
    widths
        (n,) the gap between the bounds of the factor that fails.
    directions
        (n, d) unit directions away from failure.
    shear, velocities
        (n, cells) and (n, cells, 2), the mechanisms.
    extents
        (n,) the `Extent` of each.
    fields
        By name, (n, cells); NaN where a field is not read.
    """

    margins: Margins
    widths: Floats
    directions: Floats
    shear: Floats
    velocities: Floats
    extents: NDArray[np.object_]
    fields: dict[str, Floats]

    @property
    def governing(self) -> Ints:
        """The (n,) limit state that fails."""
        return self.margins.governing


@dataclass(frozen=True, eq=False)
class MeshCheck:
    """The fine mesh, its samples, what they make of Pf, and how many more were tried that had no answer.

    A `column` is 0 for the system, and counts the limit states from 1.
    """

    bounds: Bounds
    samples: Checked
    transfer: Transfer
    unanswered: int

    def moved(self, pf: float, column: int = 0, way: int = BEST) -> float:
        """Convert a probability on the sampling mesh to the fine mesh, by one of the three estimates.

        Its index changes as that of the `transfer` does. Where that has none, the difference is added.
        """
        before = self.transfer.before[column]
        after = self.transfer.parts[way, :, column].sum()
        if 0 < before < 1 and 0 < after < 1:
            return float(
                special.ndtr(special.ndtri(pf) + special.ndtri(after) - special.ndtri(before))
            )
        return float(np.clip(pf + after - before, 0, 1))

    def cov(self, column: int = 0) -> float:
        """The check's own coefficient of variation of the best estimate."""
        after = self.transfer.parts[BEST, :, column].sum()
        return float(np.hypot(*self.transfer.errors[:, column]) / after) if after else 0.0

    def interval(
        self, pf: float, interval: tuple[float, float], column: int = 0
    ) -> tuple[float, float]:
        """The sampler's interval, moved, and widened by the check's own sampling error."""
        moved = [self.moved(end, column) for end in (interval[0], pf, interval[1])]
        low, middle, high = special.ndtri(moved)
        if not np.isfinite(middle):
            return moved[0], moved[2]
        # Add the two errors in quadrature, on the scale of the index.
        quantile = special.stdtrit(max(len(self.samples.governing) - 1, 1), 0.975)
        error = (
            self.cov(column) * moved[1] * math.sqrt(2 * math.pi) * math.exp(min(middle**2 / 2, 700))
        )
        below = math.hypot(middle - low, quantile * error)
        above = math.hypot(high - middle, quantile * error)
        return float(special.ndtr(middle - below)), float(special.ndtr(middle + above))

    def applied(self, model: MeshLimitState, result: SamplingResult) -> SamplingResult:
        """The result on the fine mesh. What it was on the sampling mesh stays in its details."""
        assert result.pf is not None and result.pf_interval is not None
        # The part of Pf that comes from samples with no answer cannot fall on a finer mesh.
        unsolved = result.details.get("unsolved_share", 0.0)
        pf = max(self.moved(result.pf), unsolved * result.pf)
        cov = math.hypot(result.cov or 0.0, self.cov()) if pf else None
        low, high = self.interval(result.pf, result.pf_interval)
        interval = low, max(high, unsolved * result.pf_interval[1])
        ends = result.pf_interval if result.pf in (0, 1) else (result.pf, result.pf)
        by_bounds = self.moved(ends[0], way=UPPER), self.moved(ends[1], way=LOWER)
        if (
            pf > LARGE_MOVE * result.pf > 0
        ):  # so large a rise is found only roughly, and may be far too large
            by_bounds = min(by_bounds[0], result.pf), by_bounds[1]
        named = {}
        for column, name in enumerate(model.margins, 1):
            if name in result.limit_states:
                own = result.limit_states[name]
                own_interval = self.interval(own.pf, own.pf_interval, column)
                named[name] = replace(own, pf=self.moved(own.pf, column), pf_interval=own_interval)
        coarse = {
            "cells": model.mesh.cell_count,
            "pf": result.pf,
            "pf_interval": list(result.pf_interval),
            "cov": result.cov,
        }
        fine = {
            "cells": self.bounds.mesh.cell_count,
            "samples": len(self.samples.governing),
            "gap": self.gap,
        }
        history = [(count, *map(self.moved, figures)) for count, *figures in result.history[:-1]]
        return replace(
            result,
            pf=pf,
            beta=reliability_index(pf),
            cov=cov,
            pf_interval=interval,
            pf_mesh_bounds=(min(*by_bounds, pf), max(*by_bounds, pf)),
            limit_states=named,
            history=(*history, (result.samples, pf, *interval)),  # type: ignore[arg-type]
            importance=shares(model, self.shares @ self.samples.directions**2)
            if pf
            else result.importance,
            details=result.details | {"sampling_mesh": coarse, "fine_mesh": fine},
        )

    @property
    def shares(self) -> Floats:
        """The (n,) part of Pf on the fine mesh that each sample stands for."""
        parts = self.transfer.parts[BEST, :, 0] + 1e-300
        return parts / parts.sum()

    @property
    def gap(self) -> float:
        """The mean gap between the bounds, as a share of the best estimate."""
        return float(np.nanmean(self.samples.widths))


def most_precise(analyses: Mapping[str, Result]) -> tuple[str, SamplingResult] | None:
    """Of the samplers' results, with its name, the one of least cov among those that have a mesh check, if any has."""
    sampled = [
        (name, each)
        for name, each in analyses.items()
        if isinstance(each, SamplingResult) and each.pf is not None
    ]
    return min(
        sampled, key=lambda pair: (view_of(pair[1]) is None, pair[1].cov or np.inf), default=None
    )


def mesh_check(
    model: MeshLimitState,
    system: LimitState,
    source: FirstOrder | LibrarySample,
    pfs: Floats,
    cov: float,
    cells: int,
    rng: np.random.Generator,
) -> MeshCheck | None:
    """Check samples until that adds no more than `cov` to the error of Pf. None if no sample could be solved.

    Parameters
    ----------
    system
        The limit state that was sampled, which may join the model's margins in its own way.
    source
        Gives the samples, and turns their changes into probabilities.
    pfs
        The (1 + k,) probabilities on the sampling mesh, of the system and of each limit state.
    cells
        About how many the fine mesh should have.
    """
    check = fine = None
    tried = 0
    wanted = _FIRST
    while True:
        count = int(min(wanted - tried, runs_left() / 3))
        if count <= 0:
            return check
        expect(2 * count)
        coarse, sources = source.draw(count, rng)
        fine = fine or _fine_mesh(model, coarse, cells, rng)
        new = _on_fine_mesh(model, system, coarse, sources, fine, rng)
        new = new._replace(directions=source.directions(new.directions, new.margins.sources))
        tried += count
        samples = _joined(check.samples, new) if check else new
        if not len(samples.governing):
            return None
        transfer = source.transfer(samples.margins, pfs)
        check = MeshCheck(fine.bounds, samples, transfer, tried - len(samples.governing))
        moved = transfer.parts[BEST, :, 0].sum()
        if not (0 < pfs[0] < 1 and moved):
            return check
        # More samples lessen only one part of the error, which gets what the other part leaves.
        of_samples, of_rest = transfer.errors[:, 0] / moved
        allowed = max(cov**2 - of_rest**2, cov**2 / 4)
        wanted = min(8 * math.ceil(tried * of_samples**2 / allowed / 8), _MOST)


class _Finer:
    """The body on a finer mesh, refined by the gaps of some solutions on the mesh of `coarser`."""

    def __init__(
        self,
        model: MeshLimitState,
        coarser: Bounds,
        solutions: Mapping[Factor, Solution],
        cells: int,
    ) -> None:
        self.bounds = coarser.on(
            refined_to(coarser.body, coarser.mesh, gap_shares(solutions.values()), cells)
        )
        own, self._factors = self.bounds.properties, model.factors
        self._random = model.random.refined(
            {name: own.quadratures[name] for name in own.field_cells}
        )
        self._corrections = score_corrections(self.bounds, model.factors)

    def solve(self, u: Floats, rng: np.random.Generator) -> tuple[Values, dict[Factor, Solution]]:
        """Complete and solve (n, d) samples of the sampling mesh."""
        fresh = rng.standard_normal((len(u), self._random.dimension - u.shape[1]))
        values = self._random.values(np.hstack([u, fresh]), self._corrections)
        x = self.bounds.properties.evaluate(values)
        return values, solve_all(
            self.bounds, np.broadcast_to(x, (len(u), x.shape[1])), self._factors, ROUGH
        )


def _fine_mesh(
    model: MeshLimitState, coarse: Solved, cells: int, rng: np.random.Generator
) -> _Finer:
    """Where the bounds are far apart, the sampling mesh is a poor guide, and a few samples scout a mesh halfway."""
    coarser, solutions = model.bounds, coarse.solutions
    gap = np.median(np.nan_to_num([each.widths for each in solutions.values()]))
    if (
        gap > _POOR_GUIDE
        and cells > 4 * model.mesh.cell_count
        and runs_left() > len(coarse.u) + _SCOUTS
    ):
        halfway = _Finer(model, coarser, solutions, round(math.sqrt(cells * model.mesh.cell_count)))
        scouts = coarse.u[np.unique(np.linspace(0, len(coarse.u) - 1, _SCOUTS).astype(int))]
        coarser, solutions = halfway.bounds, halfway.solve(scouts, rng)[1]
    return _Finer(model, coarser, solutions, cells)


def _on_fine_mesh(
    model: MeshLimitState,
    system: LimitState,
    coarse: Solved,
    sources: Ints,
    fine: _Finer,
    rng: np.random.Generator,
) -> Checked:
    """Solve samples again on the fine mesh, and keep those that have an answer on both meshes."""
    bounds = fine.bounds
    values, solutions = fine.solve(coarse.u, rng)
    if not bounds.properties.field_cells:
        solutions = {
            factor: _with_lower_bound(own, coarse.solutions[factor])
            for factor, own in solutions.items()
        }
    on_coarse = model.bracket(coarse.solutions, coarse.values)
    on_fine = model.bracket(solutions, values)
    gradients = model.gradients(coarse)
    slopes = np.linalg.norm(gradients, axis=2)
    kept = np.flatnonzero(
        np.isfinite(on_fine + on_coarse[:2].sum(axis=0) + slopes).all(axis=(0, 2))
    )
    failing = governing(system, on_coarse[BEST, kept])
    normals = gradients[kept, failing] / (slopes[kept, failing, None] + 1e-300)

    factors = [margin.factor for margin in model.margins.values()]
    own = [(solutions[factors[number]], row) for number, row in zip(failing, kept, strict=True)]
    shape = len(kept), bounds.mesh.cell_count
    fields = {name: np.full(shape, np.nan) for name in bounds.properties.field_cells}
    for name, cells in bounds.properties.field_cells.items():
        fields[name][:, cells] = values[name][kept]
    return Checked(
        margins=Margins(on_coarse[:, kept], on_fine[:, kept], slopes[kept], failing, sources[kept]),
        widths=np.array([solution.widths[row] for solution, row in own]),
        directions=normals,
        shear=np.array([solution.shear[row] for solution, row in own]).reshape(shape),
        velocities=np.array([solution.velocities[row] for solution, row in own]).reshape(*shape, 2),
        extents=np.fromiter(
            (extent_of(bounds, solution, int(row)) for solution, row in own), np.object_
        ),
        fields=fields,
    )


def _with_lower_bound(fine: Solution, coarse: Solution) -> Solution:
    """Use the sampling mesh's lower bound where the fine one has none. Without fields it is the same soil."""
    bounds = np.array(fine.bounds)
    lost = np.isnan(bounds[:, 0])
    bounds[lost, 0] = np.minimum(coarse.bounds[lost, 0], bounds[lost, 1])
    return replace(fine, bounds=bounds)


def _joined(first: Checked, second: Checked) -> Checked:
    pairs = list(zip(first.margins, second.margins, strict=True))
    margins = Margins._make(
        np.concatenate(pair, axis=1 if pair[0].ndim == 3 else 0) for pair in pairs
    )
    fields = {
        name: np.concatenate([values, second.fields[name]]) for name, values in first.fields.items()
    }
    rows = {
        key: np.concatenate([getattr(first, key), getattr(second, key)])
        for key in Checked._fields[1:-1]
    }
    return Checked(margins=margins, fields=fields, **rows)
