"""The model correction factor method for a series system: a start from each failure mode of the idealised model.

The method is that of Ditlevsen and Arnbjerg-Nielsen (1994), and for systems of Ditlevsen and Johannesen (1999).
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Literal, get_args

import numpy as np

from sfem.basics.errors import InputError, unknown
from sfem.reliability.design_points.finder import require_randomness
from sfem.reliability.design_points.form import form_fields
from sfem.reliability.design_points.search import as_design_point, margins, same_point
from sfem.reliability.limit_state import LimitState
from sfem.reliability.mcfm.cone import default_samples, index_error
from sfem.reliability.mcfm.mode import Mode
from sfem.reliability.mcfm.start import (
    Start,
    begin,
    by_cone,
    by_gradient,
    further_starts,
    reach,
    to_first_order,
    to_zeroth_order,
    unless_on_a_known_face,
)
from sfem.reliability.results import Cost, DesignPoint, FormResult, McfmResult
from sfem.reliability.streams import generator
from sfem.runtime.parallel import stage

AngleCorrection = Literal["none", "cone", "gradient"]

FAR_OFF = 0.25
"""An excess of a zeroth-order index over FORM's that is worth a warning: about a factor of two in Pf."""

_NOTABLE = 0.03  # an excess of a first-order index over FORM's
_SAME_INDEX = 0.005
_NOTABLE_ERROR, _USELESS_ERROR = (
    0.03,
    0.1,
)  # standard errors of an index that the cone has corrected
_PLANES = (
    "Like FORM, this takes the surface as flat at each point; a sampler shows what that leaves out."
)
_UPPER_BOUND = (
    "A zeroth-order point lies farther out than FORM's unless the two models are tangent there; order = 1 or a "
    "correction shows by how much."
)


def mcfm(
    elaborate: LimitState,
    modes: Mode | Sequence[Mode],
    *,
    order: int = 0,
    correction: AngleCorrection = "none",
    samples: int | None = None,
    seed: int = 0,
) -> McfmResult:
    """Find the design points of an elaborate model by correcting the resistances of an idealised one.

    Parameters
    ----------
    elaborate
        The model whose failure probability is wanted.
    modes
        The failure modes of the idealised model, on the same standard normal variables. Each is one start.
    order
        0 for a constant correction factor, which needs no gradient of the elaborate model; 1 for a factor that is
        linear in the variables and expanded anew until the point stands still.
    correction
        At zeroth order, how to measure the angle between the two surfaces, whose cosine then multiplies beta.
    samples
        The directions on the cone: by default 14, or a fifth of the number of variables if that is more.
    seed
        Of those directions.

    Returns
    -------
    McfmResult
        `beta` and `nu` belong to the nearest design point, and `system` joins them all. ``details["starts"]`` tells
        what became of each start. If none gave a point, `status` says why.
    """
    check_options(order, correction, samples)
    require_randomness(elaborate)
    modes = [modes] if isinstance(modes, Mode) else modes
    if not isinstance(modes, Sequence) or not all(isinstance(mode, Mode) for mode in modes):
        raise InputError(
            "must be failure modes, such as those that sfem.idealised returns", "modes"
        )
    cost, samples = Cost(), samples or default_samples(elaborate.dimension)
    with stage("model correction"):
        starts = _in_turn(
            partial(to_zeroth_order, elaborate),
            [begin(mode, elaborate.dimension) for mode in modes],
        )
        for start in further_starts(elaborate, starts):
            starts.append(to_zeroth_order(elaborate, start, _rivals(start, starts)))
        if order:
            starts = _nearer_of(starts, _in_turn(partial(to_first_order, elaborate), starts))
        elif correction == "gradient":
            tilted = [
                by_gradient(elaborate, start) if start.state == "found" else start
                for start in starts
            ]
            starts = _nearer_of(starts, tilted)
        else:  # without the elaborate model's normals, points on one face do not fall together
            starts = _in_turn(partial(unless_on_a_known_face, elaborate), starts)
            if correction == "cone":
                starts = _nearer_of(starts, _by_cones(elaborate, starts, samples, seed))
    groups = _merged(starts)
    details: dict[str, Any] = {
        "order": order,
        "correction": correction,
        "starts": [start.record() for start in starts],
    }
    if not groups:
        status = _why_none(starts)
        return McfmResult(
            method="mcfm",
            status=status,
            warnings=elaborate.warnings,
            details=details,
            _limit_state=elaborate,
            **cost.spent(),
        )
    failed = [start for start in starts if start.state == "failed"]
    lost = [start for start in failed if _may_matter(elaborate, start, starts)]
    alone = (
        each
        for each in failed
        if not _rivals(each, starts) and not any(each is other for other in lost)
    )
    notes = [
        f"{start.mode.name} has no design point here, but is too far away to add to Pf."
        for start in alone
    ]
    details["workings"] = list(_summary(starts, len(groups)))
    warnings = [*elaborate.warnings, *_losses(lost), *_doubts(groups, correction, samples)]
    if uncorrected := not order and correction == "none":
        warnings += _wide_angle(elaborate, groups[0][0])
    return McfmResult(
        method="mcfm",
        **form_fields(elaborate, [_design_point(elaborate, group) for group in groups]),
        nu=groups[0][0].estimate.nu,
        warnings=tuple(warnings),
        notes=(*notes, _UPPER_BOUND if uncorrected else _PLANES),
        details=details,
        **cost.spent(),
    )


def checked_by_form(result: McfmResult, check: FormResult, cost: Cost, cause: str) -> McfmResult:
    """The result with all the `cost`, and a warning if FORM has found more. `cause` says what does not lead there."""
    ours, theirs = (each.system.beta if each.system else None for each in (result, check))
    warnings = result.warnings
    if (
        ours is not None
        and theirs is not None
        and ours > theirs + (_NOTABLE if result.details["order"] else FAR_OFF)
    ):
        warnings += (
            f"{cause} to its likeliest failures: FORM gives beta = {theirs:.2f} for the system, against {ours:.2f} "
            "here. Use form or a sampler.",
        )
    return replace(result, warnings=warnings, **cost.spent())


def check_options(order: int, correction: AngleCorrection, samples: int | None) -> None:
    """Refuse options of `mcfm` that are unknown, or do not go together."""
    if order not in (0, 1):
        raise InputError(f"must be 0 or 1, not {order!r}", "order")
    if correction not in get_args(AngleCorrection):
        raise unknown("value", correction, get_args(AngleCorrection), "correction")
    if order and correction != "none":
        raise InputError(
            "belongs to order 0; at order 1 there is no angle left to correct", "correction"
        )
    if samples is not None and correction != "cone":
        raise InputError(
            'is the number of directions on the cone, and needs correction = "cone"', "samples"
        )
    if samples is not None and (
        not isinstance(samples, int | np.integer) or not 2 <= samples <= 100_000
    ):
        raise InputError(f"must be a whole number from 2 to 100,000, not {samples!r}", "samples")


def _in_turn(
    advance: Callable[[Start, Sequence[Start]], Start], starts: list[Start]
) -> list[Start]:
    """Advance the likeliest starts first, so that the others can be abandoned early. The list keeps its order."""
    advanced: dict[int, Start] = {}
    begun = [number for number, start in enumerate(starts) if start.last]
    for number in sorted(begun, key=lambda each: _promise(starts[each])):
        advanced[number] = advance(starts[number], _rivals(starts[number], list(advanced.values())))
    return [advanced.get(number, start) for number, start in enumerate(starts)]


def _promise(start: Start) -> tuple[bool, float]:
    return start.state == "failed", abs(
        start.point.beta
    ) if "zeroth" in start.betas else start.point.beta


def _rivals(start: Start, others: Sequence[Start]) -> list[Start]:
    """Those that have found a design point of the same component of the elaborate model."""
    return [
        each
        for each in others
        if each.state == "found" and each.mode.component == start.mode.component
    ]


def _nearer_of(zeroth: list[Start], refined: list[Start]) -> list[Start]:
    """The refined starts, but a zeroth-order point that is nearer than all of theirs is kept.

    It lies on the elaborate surface, so it would be unsafe to report a greater distance.
    """

    def chosen(before: Start, after: Start) -> Start:
        distances = [abs(rival.point.beta) for rival in _rivals(after, refined)]
        if (
            before.state != "found"
            or abs(before.point.beta) > min(distances, default=np.inf) - _SAME_INDEX
        ):
            return after
        astray = "first" in after.betas
        reason = "the first-order iteration led to a farther one" if astray else after.reason
        return replace(before, betas=after.betas, reason=reason)

    return [chosen(*pair) for pair in zip(zeroth, refined, strict=True)]


def _by_cones(elaborate: LimitState, starts: list[Start], samples: int, seed: int) -> list[Start]:
    starts = [
        by_cone(elaborate, start, samples, generator(seed, number))
        if start.state == "found"
        else start
        for number, start in enumerate(starts)
    ]

    def is_useless(start: Start) -> bool:
        """The least of many noisy indices would be far too low."""
        least = min(_cone_error(rival, samples) for rival in _rivals(start, starts))
        return _cone_error(start, samples) > max(_USELESS_ERROR, least)

    reason = "its angle is too wide for so few directions on the cone"
    return [
        start.abandoned(reason) if start.state == "found" and is_useless(start) else start
        for start in starts
    ]


def _cone_error(start: Start, samples: int) -> float:
    return index_error(start.betas["zeroth"], start.angle or 0.0, samples)


def _merged(starts: Sequence[Start]) -> list[list[Start]]:
    """The starts that share each design point, the nearest first."""
    groups: list[list[Start]] = []
    found = [start for start in starts if start.state == "found"]
    for start in sorted(found, key=lambda each: each.point.beta):
        if start.point.beta < 0 and -start.point.beta > reach(_rivals(start, found)):
            continue
        if twins := next(
            (group for group in groups if same_point(group[0].point, start.point)), None
        ):
            twins.append(start)
        else:
            groups.append([start])
    return groups


def _design_point(elaborate: LimitState, group: Sequence[Start]) -> DesignPoint:
    start = group[0]
    point, record = as_design_point(elaborate, start.point, start.mode.component), start.record()
    return replace(
        point,
        name=start.mode.name,
        details=point.details | {key: record[key] for key in ("nu", "angle")},
    )


def _why_none(starts: Sequence[Start]) -> str:
    if not starts:
        return "the idealised model has no failure mode to start from"
    others = f" The other {len(starts) - 1} starts failed too." if len(starts) > 1 else ""
    return f"{starts[0].mode.name}: {starts[0].reason}.{others} Use form or auto"


def _losses(lost: Sequence[Start]) -> Iterator[str]:
    """The failed starts that may have had something to add."""
    for start in lost[:3]:
        yield f"{start.mode.name} is left out, so Pf may be too low: {start.reason}."
    if len(lost) > 3:
        yield f"{len(lost) - 3} more starts that may matter are left out; the details of the result say why."


def _may_matter(elaborate: LimitState, start: Start, starts: Sequence[Start]) -> bool:
    """Of a failed start. One whose component has no design point needs a run to show that it is far away."""
    if rivals := _rivals(start, starts):
        return start.last is not None and 0 <= start.point.beta < reach(rivals)
    if not start.last or start.point.beta < reach(
        [each for each in starts if each.state == "found"]
    ):
        return True
    return not margins(elaborate, start.mode.component, start.point.u[None])[0] > 0


def _doubts(
    groups: Sequence[Sequence[Start]], correction: AngleCorrection, samples: int
) -> Iterator[str]:
    if correction == "cone" and (error := _cone_error(groups[0][0], samples)) > _NOTABLE_ERROR:
        yield (
            f"With {samples} directions on the cone, beta has a standard error of about {error:.2f}. More samples "
            "lessen it, and order = 1 has none."
        )
    if kept := [group[0] for group in groups if group[0].reason]:
        yield f"{kept[0].mode.name} keeps its zeroth-order point, so Pf may be too low: {kept[0].reason}."
    elif any(group[0].point.rough for group in groups):
        yield "The margin has a kink at a design point, so a tangent plane is a crude stand-in for it."


def _wide_angle(elaborate: LimitState, nearest: Start) -> Iterator[str]:
    """Where it costs one run, see how far a zeroth-order point is from being the design point."""
    tilted = by_gradient(elaborate, nearest) if elaborate.has_gradient else nearest
    if tilted.angle and abs(tilted.point.beta - nearest.point.beta) > FAR_OFF:
        yield (
            f"The two models meet at {np.degrees(tilted.angle):.0f} degrees, so zeroth order is far off: the "
            f"elaborate model's tangent plane gives beta = {tilted.point.beta:.2f}. Use order = 1."
        )


def _summary(starts: Sequence[Start], points: int) -> tuple[str, ...]:
    if len(starts) == 1:
        return ()
    abandoned, failed = (
        sum(start.state == state for start in starts) for state in ("abandoned", "failed")
    )
    return (
        f"Starts: {len(starts)}; abandoned early: {abandoned}; failed: {failed}; design points: {points}.",
    )
