"""Fitting all the layers of a site, each with its own boundaries and its own relation."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np

from sfem.basics.arrays import Floats
from sfem.basics.diagnostics import Message
from sfem.basics.errors import InputError, at_key, unknown
from sfem.fields.surface import surface_at
from sfem.site.doubts import Doubt, joined_warning, one_warning
from sfem.site.fit import fit_soundings
from sfem.site.layer import Layer, labels, require_places
from sfem.site.relations import Relation, form_of
from sfem.site.result import Fit
from sfem.site.sounding import Sounding

Boundary: TypeAlias = float | Mapping[str, float]
"""One elevation, or the elevation in some of the soundings by their names."""


_TRANSITION = 0.15
"""In metres: this near to a boundary the cone feels both soils, and the boundary is uncertain."""


# Within one soil, these ratios are seldom exceeded.
_LIKE_SCATTER = 2.0  # of the scatters of two parts
_NO_STEP = 1.6  # of the jump between them to the usual difference of two bins

SAME_SOIL = Message(
    "layers.same_soil",
    "the layer continues '{upper}' without a step",
    "If they are one soil, fit them as one: apart, their scatter averages out, which lowers Pf.",
)
TRANSITION_UNUSED = Message(
    "layers.transition_unused", "Readings within {distance:g} m of a boundary are not used."
)


@dataclass(frozen=True)
class Stratum:
    """A layer that is to be fitted. `options` are further arguments of `fit_soundings`."""

    bottom: Boundary
    relation: Relation | None = None
    unit_weight: float | None = None
    options: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class LayeredFit:
    """The fits of K layers from the top down, at S soundings.

    `boundaries` holds the (S, K + 1) elevations of the layers' boundaries at the soundings.
    """

    strata: Mapping[str, Stratum]
    fits: dict[str, Fit]
    plan: Floats
    ground: Floats
    boundaries: Floats


def fit_layers(
    soundings: Sequence[Sounding], strata: Mapping[str, Stratum], top: Boundary | None = None
) -> LayeredFit:
    """Fit each of the `strata`, given in order from the `top`, which is the ground by default."""
    require_places(soundings)
    names = labels(soundings)
    plan = np.array([(sounding.x, sounding.y) for sounding in soundings], float)
    ground = np.array([sounding.ground for sounding in soundings], float)

    # Find each boundary's elevation in every sounding.
    with at_key("top"):
        columns = [
            np.full(len(names), ground.max()) if top is None else _at_soundings(top, names, plan)
        ]
    for name, stratum in strata.items():
        with at_key(f"layers.{name}.bottom"):
            # A layer ends where its bottom rises above its top.
            columns.append(np.minimum(_at_soundings(stratum.bottom, names, plan), columns[-1]))
            if np.array_equal(columns[-1], columns[-2]):
                raise InputError(
                    "lies nowhere below the layer's top; list the layers from the top down, by "
                    "elevation"
                )
    boundaries = np.column_stack(columns)
    stresses = _total_stresses(
        soundings, boundaries, [stratum.unit_weight for stratum in strata.values()]
    )

    fits = {}
    for number, (name, stratum) in enumerate(strata.items()):
        relation = stratum.relation
        if relation and stresses:
            relation = _UnderLayers(**asdict(relation), stresses=stresses)
        limits = boundaries[:, [number + 1, number]]
        with at_key(f"layers.{name}"):
            fits[name] = _fit_layer(soundings, limits, relation, stratum.options)

    # Warn of neighbours that seem to be one soil, ahead of the fit's other doubts.
    for upper, lower in pairwise(strata):
        if _are_one_soil(fits[upper], fits[lower]):
            same_soil = one_warning([Doubt(SAME_SOIL, upper=upper)])
            warning = joined_warning([*same_soil, *fits[lower].warnings])
            fits[lower] = replace(fits[lower], warnings=(warning,))
    return LayeredFit(strata, fits, plan, ground, boundaries)


def _fit_layer(
    soundings: Sequence[Sounding],
    limits: Floats,
    relation: Relation | None,
    options: Mapping[str, Any],
) -> Fit:
    """Fit a layer between its (S, 2) bottom and top `limits`, without the readings next to them.

    The strip left out at each limit is 0.15 m, or a quarter of the thickness if that is less. The
    fit that is returned stands for the full thickness.
    """
    margin = np.minimum(_TRANSITION, np.diff(limits) / 4)
    between = dict(zip(labels(soundings), (limits + margin * [1, -1]).tolist(), strict=True))
    try:
        fit = fit_soundings(soundings, between, relation=relation, **options)
    except InputError as error:
        error.key = "bottom" if error.key == "between" else error.key
        raise

    # The fit stands for the whole layer, its margins included.
    present = limits[limits[:, 0] < limits[:, 1]]
    return replace(
        fit,
        layer=replace(fit.layer, between=(float(present.min()), float(present.max()))),
        boundaries=tuple(
            (x, y, low, high)
            for (x, y, _, _), (low, high) in zip(fit.boundaries, limits.tolist(), strict=True)
        ),
        notes=(*fit.notes, TRANSITION_UNUSED(distance=_TRANSITION)),
    )


def _at_soundings(boundary: Boundary, names: Sequence[str], plan: Floats) -> Floats:
    """Return a boundary's (S,) elevations, interpolated at the soundings that give none."""
    if not isinstance(boundary, Mapping):
        return np.full(len(names), float(boundary))
    if not boundary:
        raise InputError("needs the elevation in at least one sounding")
    for name in boundary:
        if name not in names:
            raise unknown("sounding", name, names)
    rows = [names.index(name) for name in boundary]
    given = np.array(list(boundary.values()), float)
    elevations = surface_at(plan[rows], given, plan).round(3)
    elevations[rows] = given
    return elevations


def _total_stresses(
    soundings: Sequence[Sounding], boundaries: Floats, unit_weights: Sequence[float | None]
) -> dict[Sounding, Floats]:
    """Compute σv = Σ γ h at each row of each sounding; an empty dict unless every layer has its γ.

    The first layer's weight holds up to the ground, and the last layer's down to the sounding's
    end.
    """
    if None in unit_weights:
        return {}
    stresses = {}
    for sounding, elevations in zip(soundings, boundaries, strict=True):
        depths = np.concatenate(
            [[0], np.maximum((sounding.ground or 0.0) - elevations[1:-1], 0), [np.inf]]
        )
        thicknesses = np.diff(np.minimum(sounding.vertical_depth[:, None], depths), axis=1)
        stresses[sounding] = thicknesses @ np.array(unit_weights, float)
    return stresses


@dataclass(frozen=True)
class _UnderLayers(Relation):
    """A relation whose total stress is that of the layers above each reading."""

    stresses: Mapping[Sounding, Floats] = field(default_factory=dict)

    def total_stress(self, sounding: Sounding) -> Floats:
        """Return σv0 at each row, as summed beforehand from the layers' unit weights."""
        return self.stresses[sounding]


def _are_one_soil(upper: Fit, lower: Fit) -> bool:
    """True if two adjacent layers seem to be one soil.

    They then have the same property and a similar scatter, and the values jump no more across their
    boundary than within them.
    """
    if form_of(upper.relation or upper.quantity) != form_of(lower.relation or lower.quantity):
        return False

    # The bins on either side of the boundary, in each sounding that crosses it.
    jumps = []
    gaps = []
    for name in sorted(set(upper.layer.names) & set(lower.layer.names)):
        above = np.flatnonzero(upper.layer.sounding == upper.layer.names.index(name))[0]
        below = np.flatnonzero(lower.layer.sounding == lower.layer.names.index(name))[-1]
        jumps.append(upper.layer.values[above] - lower.layer.values[below])
        gaps.append(upper.layer.z[above] - lower.layer.z[below])
    if not jumps:
        return False

    least, most = sorted(_variogram(fit.layer, float(np.median(gaps))) for fit in (upper, lower))
    return bool(
        most < _LIKE_SCATTER**2 * least
        and np.mean(np.square(jumps)) < _NO_STEP**2 * (least + most) / 2
    )


def _variogram(layer: Layer, lag: float) -> float:
    """The mean square difference of two values of one sounding that are about `lag` apart.

    The values are the property's logarithms, and the result is not halved. It is 0 if there is no
    such pair.
    """
    step = max(round(lag / layer.height), 1)
    same_sounding = layer.sounding[step:] == layer.sounding[:-step]
    differences = (layer.values[step:] - layer.values[:-step])[same_sounding]
    return float(np.mean(differences**2)) if len(differences) else 0.0
