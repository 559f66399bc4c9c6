"""What a solution at the means has to tell the engineer: where the body fails, and how far to trust the factor."""

from dataclasses import dataclass, field

import numpy as np

from sfem.mesh.geometry import spot
from sfem.models.collapse import diagnostics
from sfem.models.collapse.at_means import AtMeans
from sfem.models.collapse.factors import Mode
from sfem.models.collapse.groundwater import Seepage
from sfem.models.collapse.mechanisms import Extent, extent_of
from sfem.reliability.results import CONVERGED

_LARGE_SKIN_SHARE = 0.2
_LEAST_EXIT_GRADIENT = 0.05


@dataclass
class Findings:
    """The sentences on one factor, and the status of its result.

    `verdict` is the warning on a body that cannot fail or cannot stand, which holds for every analysis.
    """

    status: str = CONVERGED
    verdict: str = ""
    mechanism: Extent | None = None
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def findings_of(found: AtMeans, deeper: AtMeans | None) -> Findings:
    """Judge one factor at the means. `deeper` is the slide that its failure hides, if that is a shallow one."""
    factor, solution = found.factor, found.solution
    lower, upper = solution.bounds[0]
    if factor.gauge:
        return _of_gauge(found)
    if factor.cannot_fail(upper):
        cause = "no factor on the loads" if factor.loads else "no loss of strength"
        return Findings(
            status=f"the body cannot fail, so it has no finite {factor.label}",
            verdict=f"The body cannot fail: at the means {cause} brings it down. Check its loads, weight and supports.",
        )
    if upper <= 0:
        return _of_collapse(found, deeper)
    if np.isnan(upper) or not (lower > 0 or (factor.loads and lower <= 0)):
        return _of_unsolved(found)

    cells = found.bounds.mesh.cell_count
    gap = solution.widths[0]
    findings = Findings(mechanism=extent_of(found.bounds, solution))
    findings.notes.append(
        f"The bounds on the {factor.title} are {gap:.1%} apart on {cells:,} elements."
    )
    _describe(findings, found, deeper)
    if factor.min_depth:
        _describe_skin(findings, found)
    if found.unconverged:
        (findings.warnings if gap > diagnostics.WIDE_GAP / 2 else findings.notes).append(
            f"The cone solver did not converge for the {factor.label} on {found.unconverged:,} elements, so one bound "
            "comes from a coarser mesh. More elements will not help, but another 'size' of the section may."
        )
    elif gap > diagnostics.WIDE_GAP and any(diagnostics.of_uplift(found.bounds)):
        findings.warnings.append(
            f"The bounds on the {factor.label} at the means are far apart because the soil lifts, near "
            f"{_place(found, 0)}. The upper bound shows such an opening only on very thin elements, so take the lower."
        )
    else:
        findings.warnings += diagnostics.of_gap(factor, gap, "at the means", cells)
    if solution.depths[0]:
        warnings, notes = diagnostics.of_boundaries(
            found.bounds, factor, solution.velocities, "at the means"
        )
        findings.warnings += warnings
        findings.notes += notes
    return findings


def shallow_failure(found: AtMeans, deeper: AtMeans | None) -> str:
    """Say what a shallow failure is, and give the slide that it hides."""
    solution = found.solution
    place = _place(found, 1)
    mode = solution.modes[0]
    if mode == Mode.LOAD_EDGE:
        what = f"at the very edge of a load, at {place}"
    elif mode == Mode.UPLIFT:
        what = f"the lifting of the surface by the water, at {place}"
    elif mode == Mode.SKIN:
        what = f"a skin of no thickness, which slides on the surface {_span(extent_of(found.bounds, solution))}"
    else:
        what = (
            f"a skin only {solution.depths[0]:.2g} deep, {_span(extent_of(found.bounds, solution))}"
        )
    return f"The weakest failure at the means is {what}.{_deeper(deeper)}"


def _describe(findings: Findings, found: AtMeans, deeper: AtMeans | None) -> None:
    """Add the sentence on the mechanism."""
    mode = found.solution.modes[0]
    extent = findings.mechanism
    assert extent is not None
    if not found.is_shallow:
        verb = "Water lifts the soil" if mode == Mode.UPLIFT else "The mechanism lies"
        findings.notes.append(f"{verb} {_span(extent)}, to a depth of {extent.depth:.3g}, and moves an area of "
                              f"{extent.area:.3g}.")  # fmt: skip
    elif _is_at_seepage_exit(found):
        findings.warnings.append(
            f"{shallow_failure(found, None)} Water seeps out there. Its gradient may be unbounded at a corner, so a "
            f"finer seepage mesh may give this small failure a lower factor.{_deeper(deeper)}"
        )
    else:
        (findings.warnings if mode == Mode.LOAD_EDGE else findings.notes).append(
            shallow_failure(found, deeper)
        )


def _describe_skin(findings: Findings, found: AtMeans) -> None:
    """Add what `min_depth` did to the soil."""
    factor, solution = found.factor, found.solution
    share = solution.skin_share[0]
    note = (
        f"To keep out shallower slides, the top {factor.min_depth:g} was given a cohesion of up to "
        f"{solution.skin_cohesion[0]:.2g}. That added {share:.1%} to the {factor.label}, which has been taken off."
    )
    depth, value = solution.set_aside[0]
    if value < solution.bounds[0, 0]:
        note += f" A slide {depth:.2g} deep, which was set aside, has about {value:.3g}."
    findings.notes.append(note)
    if solution.depths[0] < factor.min_depth:
        findings.warnings.append(
            f"No slide as deep as the min_depth of {factor.min_depth:g} was found. The {factor.label} is that of one "
            f"{solution.depths[0]:.3g} deep, which is on the safe side."
        )
    elif share > _LARGE_SKIN_SHARE:
        findings.warnings.append(
            f"The min_depth of {factor.min_depth:g} forces a slide far from any that this soil would choose, so the "
            f"{factor.label} may be some percent too high. Use a smaller min_depth, or 'within'."
        )


def _of_gauge(found: AtMeans) -> Findings:
    value = found.solution.bounds[0, 1]
    if found.factor.cannot_fail(value) or value == 0:
        return Findings(
            notes=[
                f"At the means there is no pore pressure in the place of the {found.factor.label}."
            ]
        )
    depth = found.solution.depths[0]
    return Findings(
        notes=[
            f"The {found.factor.label} is taken at {_place(found, 1)}, at a depth of {depth:.3g}."
        ]
    )


def _of_collapse(found: AtMeans, deeper: AtMeans | None) -> Findings:
    """A body that an upper bound shows not to stand."""
    solution = found.solution
    mode = solution.modes[0]
    place = _place(found, 1)
    findings = Findings(mechanism=extent_of(found.bounds, solution))
    if mode == Mode.UPLIFT and not found.factor.loads:
        findings.verdict = (
            f"At the means the soil lifts near {place}: the water pushes up on it with more than its weight, and no "
            f"factor of safety can hold it. That counts as a failure, with F = 0.{_deeper(deeper)}"
        )
    elif found.factor.loads and mode != Mode.LOAD_EDGE:
        findings.verdict = (
            f"At the means the body collapses without the factored loads, near {place}, so it has no load factor "
            f"above zero.{_deeper(deeper)}"
        )
    elif mode == Mode.LOAD_EDGE:
        findings.status = (
            f"soil without cohesion cannot carry the edge of the load at {place}; give a min_depth"
        )
        findings.verdict = (
            f"No {found.factor.label} can hold the body: soil without cohesion cannot carry the very edge of a "
            f"pressure, as at {place}. That failure has no size, and 'min_depth' sets it aside.{_deeper(deeper)}"
        )
    else:
        findings.status = f"no factor of safety can hold the soil near {place}"
        findings.verdict = (
            f"No factor of safety can hold the body: at the means it falls near {place}, however much its strength "
            "is raised. Soil without cohesion cannot stand in a vertical face, and no soil bears a pull of more than "
            f"c / tan φ.{_deeper(deeper)}"
        )
    return findings


def _of_unsolved(found: AtMeans) -> Findings:
    """A body for which a bound is missing."""
    lower, upper = found.solution.bounds[0]
    label = found.factor.label
    if lower == 0 and upper > 0:
        status = (
            f"no stress field was found that holds the soil near {_place(found, 0)}, so all that is known is that "
            f"the {label} is at most {upper:.4g}; raise 'max_cells', or give a min_depth"
        )
    else:
        place = _place(found, int(np.isnan(upper)))
        status = f"the cone solver did not converge for the {label} on {found.unconverged:,} elements, near {place}"
    return Findings(status=status)


def _is_at_seepage_exit(found: AtMeans) -> bool:
    """Whether the failure is at a place of the surface where a seepage has a gradient out of the ground."""
    bounds = found.bounds
    if not isinstance(bounds.body.water, Seepage):
        return False
    cell = np.linalg.norm(bounds.triangles.centroids - found.solution.places[0, 1], axis=1).argmin()
    gradient = (
        bounds.properties.mean_values()["water"] @ bounds.triangles.pressure_gradient
    ).reshape(-1, 2)[cell]
    sideways, upward = -gradient / bounds.body.water.unit_weight - [0, 1]
    return bool(max(abs(sideways), upward) > _LEAST_EXIT_GRADIENT)


def _deeper(deeper: AtMeans | None) -> str:
    if deeper is None or not deeper.solution.bounds[0, 0] > 0:
        return ""
    solution = deeper.solution
    if deeper.factor.cannot_fail(solution.bounds[0, 1]):
        return ""
    extent = extent_of(deeper.bounds, solution)
    return (
        f" With min_depth = {deeper.factor.min_depth:g} the {deeper.factor.label} is about "
        f"{solution.estimate[0]:.3g}, for a slide {extent.depth:.2g} deep {_span(extent)}."
    )


def _place(found: AtMeans, bound: int) -> str:
    """The heart of the failure by the lower (0) or the upper (1) bound, to a thousandth of the section's size."""
    digits = 3 - int(np.ceil(np.log10(np.ptp(found.bounds.mesh.bounds, axis=0).min())))
    return spot(found.solution.places[0, bound].round(digits))


def _span(extent: Extent) -> str:
    return "between x = {:.7g} and {:.7g}".format(*extent.x)
