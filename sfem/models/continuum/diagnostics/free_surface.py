"""How well a mesh serves seepage with a free surface, and the levels that a better one would follow.

There are two errors, both of which arise in the cells that the surface cuts.

The kink: the pressure head p is linear in a cell of height Δ, so it is too high there by Δ/12 on
average. The horizontal flow is the gradient of ∫p dy (Charny's identity), so it errs by about the
share ``Σ V Δ / 12`` of ∫p dV. For a level zone of thickness h that share is Δ² / (6 h²).

The drift: see `Unconfined.without_drift`. It vanishes where the edges are level and upright.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sfem.basics.arrays import Floats, Ints
from sfem.mesh.geometry import spot
from sfem.models.continuum.limits import Limits
from sfem.models.continuum.unconfined import Unconfined
from sfem.models.on_mesh.state import State

TOLERATED_ERROR = 0.02
"""A flow that is this much too high raises a Pf of 1e-3 by a quarter, if its cov is 0.3."""

_NO_PRESSURE = 0.01  # of a cell's height
_KINK_SOUGHT = 0.003
_LAYER_HEIGHT = (
    0.28  # of the cells' size; a section has rectangles between lines that are this close
)
_MOST_LEVELS = 60
_TAIL = 3.0  # standard deviations


class _Surface(NamedTuple):
    """The cells that the free surface cuts, their lowest and highest levels, and the kink's relative error."""

    cells: Ints
    bottoms: Floats
    tops: Floats
    kink: float


def mesh_error(limits: Limits) -> float:
    """Estimate the relative error, at the means, of the free surfaces and of the flows that are checked."""
    means = limits.at_means
    stages = [stage for stage in limits.model.stages if isinstance(stage, Unconfined)]
    errors = [_surface(stage, means).kink for stage in stages]
    leaves = [leaf for check in limits.checks.values() for leaf in check.response.leaves()]
    flows = [leaf for leaf in leaves if leaf.name == "flow"]
    if flows and isinstance(limits.model.stage, Unconfined):
        corrected = limits.model.stage.without_drift(means)
        for flow in flows:
            values = np.array([flow.read(state).item() for state in (means, corrected)])
            if values.max() > 0:
                errors.append(float(np.ptp(values) / values.max()))
    return max(errors, default=0.0)


def warnings(limits: Limits) -> Iterator[str]:
    """About run-off, and about a mesh that is too coarse at a free surface."""
    stages = [stage for stage in limits.model.stages if isinstance(stage, Unconfined)]
    for stage in stages:
        yield from stage.run_off_warnings(limits.at_means)
    error = mesh_error(limits)
    if error > TOLERATED_ERROR:
        mesh = limits.model.mesh
        cells = np.concatenate([_surface(stage, limits.at_means).cells for stage in stages])
        place = (
            f", as near {spot(mesh.centroids[cells[mesh.measures[cells].argmax()]])}"
            if len(cells)
            else ""
        )
        yield (
            f"The elements are too coarse at the free surface{place}. At the means the flow may be off by about "
            f"{min(error, 1):.0%}, which can change Pf several times over. Use smaller elements there, best of all "
            "with level and upright edges, and at least five through the saturated zone."
        )


def better_levels(limits: Limits, size: float) -> Floats:
    """Close levels for the edges of a section with cells of this `size`, wherever its free surface may lie."""
    stage = limits.model.stage
    means = limits.at_means
    assert isinstance(stage, Unconfined)
    at_means = _surface(stage, means)
    if not len(at_means.cells):
        return np.empty(0)

    # The surface moves with the variables, so each is taken far into both of its tails.
    surfaces = [at_means]
    for name, marginal in limits.random.variables.marginals.items():
        for value in marginal.from_normal(np.array([-_TAIL, _TAIL])):
            with np.errstate(invalid="ignore"):
                surfaces.append(
                    _surface(stage, limits.state({**means.values, name: np.full((1, 1), value)}))
                )
    bottom = min(surface.bottoms.min(initial=np.inf) for surface in surfaces)
    top = max(surface.tops.max(initial=-np.inf) for surface in surfaces)

    # The kink's error goes as the square of the cells' height.
    height = np.median(at_means.tops - at_means.bottoms) * math.sqrt(_KINK_SOUGHT / at_means.kink)
    count = min(math.ceil((top - bottom) / min(height, _LAYER_HEIGHT * size)), _MOST_LEVELS)
    levels = np.linspace(bottom, top, count + 1)
    low, high = stage.mesh.bounds[:, -1]
    margin = (levels[1] - levels[0]) / 4
    return levels[(levels > low + margin) & (levels < high - margin)]


def _surface(stage: Unconfined, state: State) -> _Surface:
    """The free surface in a state of one sample."""
    mesh = stage.mesh
    elevations = mesh.points[:, -1]
    pressures = np.asarray(stage.solution(state))[0] - elevations

    def over_corners(values: Floats, reduce: str) -> Floats:
        return np.concatenate(
            [getattr(values[block.corners], reduce)(axis=1) for block in mesh.blocks]
        )

    bottoms = over_corners(elevations, "min")
    tops = over_corners(elevations, "max")
    heights = tops - bottoms
    is_wet = stage.space.active & (over_corners(pressures, "max") > _NO_PRESSURE * heights)
    is_cut = is_wet & (over_corners(pressures, "min") < -_NO_PRESSURE * heights)
    kink = 0.0
    if is_cut.any():
        volumes = mesh.measures * stage.space.kinematics.breadth(mesh.centroids)
        integral = volumes[is_wet] @ over_corners(np.maximum(pressures, 0), "mean")[is_wet]
        kink = float(volumes[is_cut] @ heights[is_cut] / 12 / integral)
    return _Surface(np.flatnonzero(is_cut), bottoms[is_cut], tops[is_cut], kink)
