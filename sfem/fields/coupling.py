"""Cross-correlation of fields, made by mixing the standard normals that drive them.

Each field's own normals stay independent of one another, so its marginal and its autocorrelation are untouched. Fields
with the same factor are mixed by one number for each pair. For others, the mixing of the white noise behind their
symmetric square roots is fitted, point by point, to the correlation that was asked for.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from sfem.basics.arrays import Floats, Ints
from sfem.basics.errors import InputError
from sfem.fields.correlation import DENSE_LIMIT, mean_shape, shape_coefficients
from sfem.fields.discrete import DiscreteField
from sfem.fields.kriging import Kriging
from sfem.fields.translation import TranslationField, consecutive
from sfem.probability.base import Marginal
from sfem.probability.nataf import invert_series, series_correlation
from sfem.probability.variables import Correlations, lower_factor
from sfem.runtime.memory import require_memory

_MISS_IGNORED, _MISS_REPORTED = 0.01, 0.03  # in a physical correlation; a larger miss is refused
_STRONGEST = 0.9999
_FITTING_STEPS = 300
_PROBES = 64

_Blocks = dict[tuple[str, str], Floats]


class Coupling:
    """Turns each field's part of ``u`` into the standard normals that drive it; `warnings` name any small misses.

    Fields that are conditioned together have their correlation in their map, and each is driven by all their parts.
    """

    def __init__(self, fields: Mapping[str, DiscreteField], correlations: Correlations) -> None:
        self._blocks: _Blocks = {}
        self._numbers: _Blocks = {}
        self._shared: dict[str, list[str]] = {}
        self.warnings: tuple[str, ...] = ()
        for names in correlated_groups(list(fields), correlations):
            group = {name: fields[name] for name in names}
            if kriging := group[names[0]].kriging:
                self._shared |= dict.fromkeys(names, names)
                self._numbers |= _lower_blocks(names, kriging.cross)
                continue
            pairs = [
                _Pair.of(group, *pair, value)
                for pair, value in correlations.items()
                if pair[0] in group and value
            ]
            blocks = _mixed_by_number(
                names, pairs
            )  # also refuses correlations that contradict each other
            self._numbers |= blocks
            reached = {pair: _reached_by_number(pair, group) for pair in pairs}
            miss = max(abs(worst - pair.value) for pair, worst in reached.items())
            is_large = max(len(field.quadrature) for field in group.values()) > DENSE_LIMIT
            if is_large and miss > _MISS_REPORTED:
                reason = f"on more than {DENSE_LIMIT:,} points, fields are correlated only if they are alike"
                raise _refusal(
                    tuple(names),
                    f"{reason}; give them the same correlation and modes, and each one cov",
                )
            if not is_large and miss > _MISS_IGNORED:
                blocks, reached = _mixed_by_point(group, pairs)
            self._blocks |= blocks
            self.warnings += tuple(_misses(reached))

    def apply(self, parts: Mapping[str, Floats]) -> dict[str, Floats]:
        """Each field's normals, from the (n, dimension) parts of ``u``."""
        shared = {
            name: np.hstack([parts[each] for each in group]) for name, group in self._shared.items()
        }
        return _multiplied(self._blocks, parts) | shared

    def mixed(self, parts: Mapping[str, Floats]) -> dict[str, Floats]:
        """Normals for each point of some fields, correlated by one number wherever two have equally many."""
        size = {name: each.shape[1] for name, each in parts.items()}
        unlike = {to for to, source in self._numbers if size.get(to, 0) != size.get(source, -1)}
        return _multiplied(
            {pair: each for pair, each in self._numbers.items() if pair[0] not in unlike}, parts
        )

    def transpose(
        self, gradients: Mapping[str, Floats], sizes: Mapping[str, int]
    ) -> dict[str, Floats]:
        """Gradients in the parts of ``u``, which have these `sizes`, from those in each field's normals."""
        parts = _multiplied(
            {(source, to): block.T for (to, source), block in self._blocks.items()}, gradients
        )
        for name, group in self._shared.items():
            start = sum(sizes[each] for each in group[: group.index(name)])
            parts[name] = np.sum(
                [gradients[each][:, start : start + sizes[name]] for each in group], axis=0
            )
        return parts


class Group(NamedTuple):
    """Fields that correlations join, or one alone: their scores' correlations at a point, and any readings."""

    names: list[str]
    cross: Floats
    kriging: Kriging | None

    @classmethod
    def of(
        cls,
        fields: Mapping[str, TranslationField],
        marginals: Mapping[str, Marginal],
        correlations: Correlations,
        axes: Sequence[str],
    ) -> "Group":
        """The group of the fields that `marginals` names; these are typical of where the fields are used."""
        members, cross = (
            {name: fields[name] for name in marginals},
            normal_cross(marginals, correlations),
        )
        return cls(
            list(members),
            cross,
            Kriging(members, axes, cross) if any(f.data for f in members.values()) else None,
        )


def normal_cross(marginals: Mapping[str, Marginal], correlations: Correlations) -> Floats:
    """The matrix of correlations between some fields' normal scores at one point, for their mean shapes."""
    names, matrix = list(marginals), np.eye(len(marginals))
    for (first, second), value in correlations.items():
        if value and first in marginals and second in marginals:
            i, j = names.index(first), names.index(second)
            try:
                a, b = mean_shape(marginals[first]), mean_shape(marginals[second])
                matrix[i, j] = matrix[j, i] = invert_series(a, b, value)
            except InputError as error:
                raise _refusal((first, second), error.message) from None
    lower_factor(matrix)
    return matrix


def correlated_groups(
    names: list[str], correlations: Correlations, least: int = 2
) -> list[list[str]]:
    """The sets of at least `least` of the names that correlations join."""
    joined = np.zeros((len(names), len(names)))
    for (first, second), value in correlations.items():
        if first in names and second in names:
            joined[names.index(first), names.index(second)] = value != 0
    count, labels = connected_components(joined, directed=False)
    groups = ([names[index] for index in np.flatnonzero(labels == label)] for label in range(count))
    return [group for group in groups if len(group) >= least]


@dataclass(frozen=True, eq=False)
class _Pair:
    """Two fields: the points that they share, their shapes there, and the normal correlation that each point needs."""

    names: tuple[str, str]
    value: float
    shared: tuple[Ints, Ints]
    shapes: tuple[Floats, Floats]
    normal: Floats

    @classmethod
    def of(
        cls, fields: Mapping[str, DiscreteField], first: str, second: str, value: float
    ) -> "_Pair":
        shared = fields[first].quadrature.shared_with(fields[second].quadrature)
        if not len(shared[0]):
            mend = "to correlate two layers, use one field in both, times a factor or with a mean that varies"
            raise _refusal(
                (first, second),
                f"they are used on regions that share no element, so no point has both; {mend}",
            )
        whole = (shape_coefficients(fields[name].marginal) for name in (first, second))
        a, b = (
            each if each.ndim == 1 else each[:, points]
            for each, points in zip(whole, shared, strict=True)
        )
        try:
            return cls((first, second), value, shared, (a, b), invert_series(a, b, value))
        except InputError as error:
            raise _refusal((first, second), error.message) from None

    def worst(self, normal: Floats) -> float:
        """The physical correlation, at the point where this normal correlation misses the target most."""
        physical = np.ravel(series_correlation(*self.shapes, normal))
        return float(physical[np.abs(physical - self.value).argmax()])


def _reached_by_number(pair: _Pair, fields: Mapping[str, DiscreteField]) -> float:
    """The worst correlation if one number mixes the normals, as it can where they give nearly the same two fields."""
    first, second = (fields[name].normal_map for name in pair.names)
    if first.dimension != second.dimension:
        return np.inf
    probes = np.random.default_rng(0).standard_normal((_PROBES, first.dimension))
    a, b = first.apply(probes)[:, pair.shared[0]], second.apply(probes)[:, pair.shared[1]]
    cosines = (a * b).sum(axis=0) / np.sqrt((a * a).sum(axis=0) * (b * b).sum(axis=0))
    return pair.worst(_middle(pair.normal) * cosines)


def _misses(reached: Mapping[_Pair, float]) -> Iterator[str]:
    for pair, worst in reached.items():
        if abs(worst - pair.value) > _MISS_IGNORED:
            yield (
                f"Fields {' and '.join(pair.names)} are so unlike that their correlation is {worst:.2f} at some "
                f"points, not {pair.value:g}."
            )


def _mixed_by_number(names: list[str], pairs: list[_Pair]) -> _Blocks:
    matrix = np.eye(len(names))
    for pair in pairs:
        i, j = map(names.index, pair.names)
        matrix[i, j] = matrix[j, i] = _middle(pair.normal)
    return _lower_blocks(names, matrix)


def _lower_blocks(names: list[str], correlation: Floats) -> _Blocks:
    factor = lower_factor(correlation)
    return {
        (to, source): factor[i, j]
        for i, to in enumerate(names)
        for j, source in enumerate(names[: i + 1])
    }


def _mixed_by_point(
    fields: Mapping[str, DiscreteField], pairs: list[_Pair]
) -> tuple[_Blocks, dict[_Pair, float]]:
    """The blocks, and the worst correlation that they give each pair."""
    size = max(len(field.quadrature) for field in fields.values())
    require_memory(40 * (size * len(fields)) ** 2, "Correlating fields that are not alike")
    parts = consecutive({name: field.dimension for name, field in fields.items()})
    polar = {name: _polar(field) for name, field in fields.items()}
    joint, reached = np.eye(sum(field.dimension for field in fields.values())), {}
    for pair in pairs:
        first, second = pair.names
        cross, reached[pair] = _fitted(pair, polar[first], polar[second])
        joint[parts[first], parts[second]], joint[parts[second], parts[first]] = cross, cross.T
    try:
        factor: np.ndarray = np.linalg.cholesky(joint)
    except np.linalg.LinAlgError:
        raise _refusal(
            tuple(fields), "fields so unlike cannot have all these correlations; weaken some"
        ) from None
    names = list(fields)
    blocks: _Blocks = {
        (to, of): factor[parts[to], parts[of]].T.copy()
        for i, to in enumerate(names)
        for of in names[: i + 1]
    }
    return blocks | {(names[0], names[0]): np.ones(())}, reached


def _polar(field: DiscreteField) -> tuple[Floats, Floats]:
    """A field's factor as its (p, p) symmetric root, with rows of unit length, times a (p, dimension) frame."""
    matrix = field.normal_map.apply(np.eye(field.dimension)).T
    values, vectors = np.linalg.eigh(matrix.T @ matrix)
    kept = values > 1e-10 * values[-1]
    frame = matrix @ (vectors[:, kept] / np.sqrt(values[kept]) @ vectors[:, kept].T)
    return matrix @ frame.T / np.linalg.norm(matrix, axis=1, keepdims=True), frame


def _fitted(
    pair: _Pair, first: tuple[Floats, Floats], second: tuple[Floats, Floats]
) -> tuple[Floats, float]:
    """The correlation of two fields' standard normals that best meets the target, and the worst result."""
    here, there = pair.shared
    influence = first[0][np.ix_(here, here)] * second[0][np.ix_(there, there)]
    step = 1 / np.maximum(np.abs(influence).sum(axis=1), 1e-12)
    mixing = ahead = np.zeros(len(here))
    for count in range(
        _FITTING_STEPS
    ):  # Richardson's iteration within the bounds, with Nesterov's momentum
        shortfall = pair.normal - influence @ ahead
        last, mixing = mixing, np.clip(ahead + step * shortfall, -_STRONGEST, _STRONGEST)
        if np.abs(shortfall).max() < 1e-5:
            break
        ahead = mixing + count / (count + 3) * (mixing - last)
    if abs((worst := pair.worst(influence @ mixing)) - pair.value) > _MISS_REPORTED:
        raise _refusal(
            pair.names,
            f"they differ so much in correlation length, truncation or region that their correlation reaches only "
            f"{worst:.2f} at some points, not {pair.value:g}; weaken it, or make the fields more alike",
        )
    return (first[1][here].T * mixing) @ second[1][there], worst


def _multiplied(blocks: _Blocks, parts: Mapping[str, Floats]) -> dict[str, Floats]:
    mixed: dict[str, Floats] = {}
    for (to, source), block in blocks.items():
        term = parts[source] @ block if block.ndim else parts[source] * block
        mixed[to] = mixed[to] + term if to in mixed else term
    return {**parts, **mixed}


def _middle(values: Floats) -> float:
    return float(values.min() + values.max()) / 2


def _refusal(names: tuple[str, ...], reason: str) -> InputError:
    return InputError(f"{' and '.join(names)}: {reason}", "correlations")
