"""Reasons to doubt a collapse analysis, in plain sentences."""

from collections.abc import Iterator

import numpy as np

from sfem.basics.arrays import Floats
from sfem.calculus.expressions import Expression
from sfem.calculus.quadrature import Quadrature
from sfem.fields.discrete import coarse_cells
from sfem.mesh.geometry import spot
from sfem.models.collapse.body import Body
from sfem.models.collapse.bounds import Bounds
from sfem.models.collapse.factors import Factor
from sfem.models.collapse.gauge_places import gauge_points
from sfem.models.collapse.mechanisms import boundaries_reached, moving
from sfem.models.description.limits import Response
from sfem.reliability.streams import Stream, generator

WIDE_GAP = 0.08
"""Bounds further apart than this share of the best estimate are reported."""

_LOPSIDED, _OUTLIER = (
    0.15,
    6.0,
)  # one sample's share of the mesh check, and that over the mean share
LARGE_MOVE = 4.0
_SAFE_ALONE = 4.0
_LEAST_COVER = (
    0.03  # of the section's thickness; a thinner crust that lifts is left to the limit analysis
)
_MANY = 0.25  # of the mechanisms at failure


def of_gap(factor: Factor, gap: float, when: str, cells: int) -> Iterator[str]:
    """A warning if the bounds are far apart."""
    if gap > WIDE_GAP:
        yield (
            f"The bounds on the {factor.label} {when} are {gap:.0%} apart on {cells:,} elements, so the estimate "
            "between them is unsure; the lower bound is safe. Raise 'max_cells'."
        )


def of_boundaries(
    bounds: Bounds, factor: Factor, velocities: Floats, when: str
) -> tuple[list[str], list[str]]:
    """Warnings and notes on the boundaries that (n, cells, 2) mechanisms reach.

    A slope's base is usually a firm stratum, and a footing's is not unless the supports were given.
    """
    warnings: list[str] = []
    notes: list[str] = []
    for side, share in () if factor.gauge else boundaries_reached(bounds, velocities, factor.loads):
        if share < _MANY:
            continue
        which = (
            f"The mechanism {when} touches"
            if len(velocities) == 1
            else f"{share:.0%} of the mechanisms {when} touch"
        )
        if side != "base":
            warnings.append(
                f"{which} the {side} boundary. Unless that is a wall or a plane of symmetry, the {factor.label} "
                "depends on where the section ends; widen it."
            )
        elif factor.loads and bounds.body.assumed_supports:
            warnings.append(
                f"{which} the boundary at the base. Deepen the section; if it is firm, give supports."
            )
        else:
            notes.append(f"{which} the base, which is taken to be a firm stratum.")
    return warnings, notes


def of_fields(bounds: Bounds, shear: Floats) -> Iterator[str]:
    """Warnings on the fields for which the cells are coarse, where (n, cells) mechanisms shear."""
    weights = np.mean(shear / (shear.sum(axis=1, keepdims=True) + 1e-300), axis=0) + 1e-30
    for name, cells in bounds.properties.field_cells.items():
        own = bounds.properties.quadratures[name]
        if (sheared := weights[cells]).sum() > 0.05:
            for text in coarse_cells(
                bounds.properties.fields[name], Quadrature(own.points, sheared, own.spans)
            ):
                doubt = text.removesuffix("; refine it.")
                yield f"Field {name}, where the soil shears on the finest mesh: {doubt}; raise 'max_cells'."


def of_mesh_check(
    bounds: Bounds, velocities: Floats, shares: Floats, ratio: float
) -> Iterator[str]:
    """A warning if the fine mesh differs too much from the sampling mesh for a correction of first order."""
    advice = "Raise 'cells' until the mesh check changes little."
    if shares.max() > _LOPSIDED and shares.max() * len(shares) > _OUTLIER:
        moved = bounds.triangles.centroids[moving(bounds, velocities[[shares.argmax()]])[0]]
        yield (
            f"The finest mesh has a mechanism about {spot(moved.mean(axis=0).round(2))} that the sampling mesh "
            f"resolves poorly, so Pf may be far too low. {advice}"
        )
    elif not 1 / LARGE_MOVE < ratio < LARGE_MOVE:
        yield f"The mesh check changed Pf by a factor of {ratio:.2g}, which it can do only roughly. {advice}"


def of_uplift(bounds: Bounds) -> Iterator[str]:
    """A warning if, at the means, the pore pressure anywhere exceeds the weight of what lies above."""
    if not bounds.body.water:
        return
    where = gauge_points(bounds.body, Response("uplift"))
    pressures, at_ground = (
        bounds.properties.mean_pore_pressures(points) for points in (where.points, where.tops)
    )
    soil = where.lengths_in_cells(bounds.triangles) @ bounds.properties.mean_values()["unit_weight"]
    stresses = soil + at_ground * where.ponded
    worst = np.argmax(pressures - stresses)
    x, depth = where.points[worst, 0], where.tops[worst, 1] - where.points[worst, 1]
    if pressures[worst] > stresses[worst] > 0 and depth > _LEAST_COVER * bounds.depths.max():
        yield (
            f"At the means the soil lifts near x = {round(x, 2):.7g}: at a depth of {depth:.3g} the pore pressure is "
            f"{pressures[worst]:.3g}, and all above it weighs only {stresses[worst]:.3g}. Whatever then holds it down "
            "is its cohesion in tension. Add a limit state on the response 'uplift'."
        )


def of_cracks(body: Body) -> Iterator[str]:
    """A sentence for each of a section's walls, whose two faces are free in a collapse model."""
    for name in body.cracks:
        yield (
            f"The wall '{name}' is an open crack in a collapse model. It holds nothing, and so lowers the factor of "
            "safety; it is no sheet pile."
        )


def of_symmetry(bounds: Bounds) -> Iterator[str]:
    """A warning if half a footing stands on a random field."""
    halves = [
        name for name, load in bounds.body.loads.items() if load.footing and load.footing.halved
    ]
    if halves and bounds.properties.field_cells:
        yield (
            f"The footing '{halves[0]}' ends on a plane of symmetry, so the random soil is mirrored there and the "
            "footing cannot tilt towards its weaker side. Model the whole footing."
        )


def of_standing(bounds: Bounds, factor: Factor, x: Floats) -> Iterator[str]:
    """A warning if the body is none too safe without the loads of a load factor, for the (1, varying) means."""
    alone = bounds.solve(x, factor._replace(loads=(), absent=factor.loads), 1e-3).estimate[0]
    if 1 <= alone < _SAFE_ALONE:
        yield (
            f"Without the factored loads the factor of safety at the means is about {alone:.3g}. The load factor gives "
            "no sign of a failure that those loads do not drive, so its Pf may miss one; add a limit on safety_factor."
        )


def of_earthquake(bounds: Bounds, factor: Factor) -> Iterator[str]:
    """A warning if the body is weaker under kh of the other sign."""
    if not bounds.body.is_seismic or factor.gauge or _takes_both_signs(bounds):
        return
    mirrored = bounds.body.changed(None, {})
    mirrored.kh = Expression(f"-({bounds.body.kh})")
    own, other = (
        each.solve(each.properties.at_means(), factor, 1e-3).estimate[0]
        for each in (bounds, Bounds(mirrored, bounds.mesh, bounds.also))
    )
    if other < 0.98 * own:
        yield (
            f"With kh of the other sign the {factor.label} at the means is lower, about {other:.3g} against {own:.3g}. "
            "A positive kh acts towards +x; an earthquake acts both ways."
        )


def _takes_both_signs(bounds: Bounds) -> bool:
    """Whether kh is random, and has the other sign in a tenth of the samples or more."""
    names = bounds.body.names
    if not bounds.body.kh.names or not bounds.body.kh.names <= names.variables.keys():
        return False
    scores = generator(0, Stream.PROBE).standard_normal((len(bounds.body.kh.names), 400))
    used = sorted(bounds.body.kh.names)
    values = {
        name: names.variables[name].from_normal(own) for name, own in zip(used, scores, strict=True)
    }
    return bool(0.1 < np.mean(bounds.body.kh.evaluate(values) > 0) < 0.9)


def of_first_order(bounds: Bounds) -> str:
    """What FORM and SORM leave out."""
    text = (
        f"This is on the sampling mesh of {bounds.mesh.cell_count:,} elements, with no mesh check."
    )
    if bounds.properties.fields:
        text += (
            " In random soil many mechanisms compete, so a first-order Pf can be 20 times too low."
        )
    return f"{text} Use auto for the probability."
