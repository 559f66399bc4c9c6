"""Known biases: responses that no mesh gets right, and models that leave out or count in more than was meant."""

from collections.abc import Iterator

import numpy as np

from sfem.basics.arrays import Floats
from sfem.calculus.tape import Traced, backward, value_of, widened
from sfem.fem.points import on_facets
from sfem.fields.inputs import RandomInputs
from sfem.mesh.entities import joined
from sfem.mesh.geometry import spot
from sfem.models.continuum.checks import Check
from sfem.models.continuum.diagnostics.singular import singular_point
from sfem.models.continuum.equations import System
from sfem.models.continuum.limits import Limits
from sfem.models.continuum.pore_pressure import Seeping
from sfem.models.continuum.responses.functional import Functional
from sfem.models.continuum.responses.reduced import Reduced
from sfem.models.continuum.static import AtRest, Static
from sfem.models.on_mesh.state import State

_MISSED_VARIANCE = 0.03
"""Of a margin's variance, the share between neighbouring points at which Pf is about halved where β is 3.5.

That follows from Siegmund's (1985) correction for a process that is seen at discrete points.
"""
_FEWEST_POINTS, _TRIED_POINTS = 4, 8
_NOTABLE = 0.1
_ACROSS = 0.02  # of the size of the stresses
_UNBALANCED = 0.05


def warnings(limits: Limits) -> Iterator[str]:
    """About each limit, and about the initial state."""
    stage, means = limits.model.stage, limits.at_means
    for name, check in limits.checks.items():
        found = [_rough(limits, check), _own_weight(limits, check)]
        for response, sign in _extremes(check.response, check.sign):
            found += [singular_point(response, sign, means), _across_the_plane(response, means)]
        yield from (f"Limit state {name}: {text}." for text in found if text)
    if isinstance(stage, Static) and stage.before:
        yield from _initial_state(stage, stage.before, means)


def _extremes(response: Functional, sign: float) -> Iterator[tuple[Functional, float]]:
    """The responses that are read point by point, and whether their largest (1), least (-1) or either (0) counts."""
    if isinstance(response, Reduced):
        if response.reduce not in ("mean", "integral"):
            yield response.inner, {"max": 1.0, "min": -1.0}.get(response.reduce, 0.0)
    elif response.parts:
        yield from (each for part in response.parts for each in _extremes(part, 0.0))
    else:
        yield response, sign


def _rough(limits: Limits, check: Check) -> str | None:
    """The worst of a response between the points where it is checked is missed, if it follows a rough field there."""
    response, random = check.response, limits.random
    if isinstance(response, Reduced) and response.reduce in ("max", "min"):
        response = response.inner
    place = response.place
    if (
        not (response.local or check.limit.random)
        or len(np.unique(place.points, axis=0)) < _FEWEST_POINTS
    ):
        return None
    order = np.argsort(
        check.margins(limits.at_means, widened(response.read(limits.at_means), len(place)))[0]
    )
    tried = np.unique(order[(np.linspace(0, 1, _TRIED_POINTS) ** 2 * (len(order) - 1)).astype(int)])
    steps = limits.model.space.spans(place.sites[tried])[:, None] * np.diag(
        np.ptp(place.points, axis=0) > 0
    )
    # Of a field's variance midway between two points, the share that their mean does not tell.
    missed = {
        name: (
            1.5 + 0.5 * field.kernel.correlation(steps) - 2 * field.kernel.correlation(steps / 2)
        ).max(axis=1)
        for name, field in limits.binding.given_fields.items()
        if not field.modes
    }
    if max(map(np.max, missed.values()), default=0.0) <= _MISSED_VARIANCE:
        return None
    traced = {name: Traced(each) for name, each in random.means.items()}
    margins = check.margins(
        state := limits.state(traced), widened(response.read(state), len(place))
    )
    slopes = backward(margins, 1.0 * (tried[:, None] == np.arange(len(place))), traced)
    whole = _scatter(random, slopes, len(tried))
    if not whole.any():
        return None
    row = np.where(
        whole > 0, value_of(margins)[0, tried] / np.where(whole > 0, whole, 1), np.inf
    ).argmin()
    for name in (name for name in missed if name in slopes):
        own = slopes[name][[row]] * (limits.binding.cells[name] == place.cells[tried[row]])
        if (
            missed[name][row] * min(_scatter(random, {name: own}, 1)[0] / whole[row], 1.0) ** 2
            > _MISSED_VARIANCE
        ):
            return (
                f"it follows the field '{name}' from point to point, and that is too rough for these elements. Its "
                "worst value between them is missed, so Pf may be too low by a factor of two or far more, and rises "
                "only slowly as the mesh is refined. Check a mean over a stated length, or take a smoother correlation "
                "if the data allow it"
            )
    return None


def _scatter(random: RandomInputs, slopes: dict[str, Floats], count: int) -> Floats:
    """The standard deviations, to first order, of what has these derivatives by the physical values."""
    return np.linalg.norm(random.pullback(np.zeros((count, random.dimension)), slopes), axis=1)


def _across_the_plane(response: Functional, means: State) -> str | None:
    if response.name != "mohr_coulomb" or response.stage.mesh.dimension == 3:
        return None
    full = type(response)(response.stage, "mohr_coulomb_3d", response.place)
    full.probe = response.probe
    in_plane, whole = response.read(means).max(), full.read(means)[0]
    stresses = response.stage.effective_stresses(means, response.probe)[0, :, whole.argmax()]
    if whole.max() - in_plane <= _ACROSS * np.abs(stresses).max():
        return None
    return (
        f"mohr_coulomb takes the stresses in the plane alone, and reaches {in_plane:.4g} at the means. With the stress "
        f"across the plane it reaches {whole.max():.4g}, at {spot(response.place.points[whole.argmax()])}, so this "
        "Pf is too low; mohr_coulomb_3d is the full criterion"
    )


def _own_weight(limits: Limits, check: Check) -> str | None:
    stage, means = limits.model.stage, limits.at_means
    if not isinstance(stage, Static) or stage.before or limits.model.kind == "plane_stress":
        return None
    if "initial_stress" in limits.model.parts:
        return None
    weights = [
        (means[q], matrix) for q, matrix in stage.external.terms if q.key.endswith(".unit_weight")
    ]
    leaves = [each for each in check.response.leaves() if each.name.startswith("displacement")]
    coefficients, _, prescribed = stage.system(means)
    if not weights or not leaves or not (stage.loads or prescribed is not None):
        return None
    loads = sum(widened(values, matrix.shape[0]) @ matrix for values, matrix in weights)
    alone = State(means.binding, means.values).assuming(
        stage.system, System(coefficients, loads, None)
    )
    for leaf in leaves:
        whole, part = leaf.read(means)[0], leaf.read(alone)[0]
        worst = (
            check.margins(means, whole[None]).argmin()
            if leaf is check.response
            else np.abs(whole).argmax()
        )
        if abs(part[worst]) > _NOTABLE * abs(whole[worst]):
            return (
                f"of {leaf.name} = {whole[worst]:.4g} at the means, {part[worst]:.4g} is the ground's settlement under "
                'its own weight. To count from the ground as it was found, set model.initial_stress = "gravity"; if '
                'it is meant, "none"'
            )
    return None


def _initial_state(stage: Static, before: Static, means: State) -> Iterator[str]:
    if isinstance(before, AtRest):
        left = np.where(before.free, before.unbalanced(means).reshape(before.free.shape), 0.0)
        if (
            share := np.abs(left).sum() / (np.abs(before.applied(means)).sum() or 1.0)
        ) > _UNBALANCED:
            yield (
                f"The K0 stresses are out of equilibrium by {share:.0%} of the weight, and are taken as they are. They "
                'suit level ground in level layers; otherwise use initial_stress = "gravity".'
            )
    if isinstance(stage.water, Seeping):
        faces = stage.space.boundary[
            ~np.isin(stage.space.boundary.numbers, stage.mesh.boundary.numbers)
        ]
        inflows = [load.facets.numbers for load in stage.water.stage.loads.values() if load.facets]
        if (
            len(faces)
            and not stage.water.ponded(faces).any()
            and not np.isin(faces.numbers, joined(inflows)).any()
        ):
            place = on_facets(stage.mesh, stage.space.sites, faces)
            if (pressures := stage.pore_pressures(means, stage.space.probe(place))[0]).max() > 0:
                yield (
                    f"No boundary of the seepage lies on the excavated surface, so it is sealed, with a pore pressure "
                    f"of {pressures.max():.3g} at {spot(place.points[pressures.argmax()])}. To drain it, give a level "
                    "on the excavated region."
                )
    elif stage.wetted and stage.wetted.place:
        place = stage.wetted.place
        dug = ~np.isin(np.asarray(place.facets), stage.mesh.boundary.numbers)
        if (wet := dug & (stage.pore_pressures(means, stage.wetted)[0] > 0)).any():
            yield (
                f"The excavation reaches below the water table, as at {spot(place.points[wet][0])}, and is taken to "
                "fill with water. For a dry one, give the old table as water.initial, and a seepage or a lower table."
            )
