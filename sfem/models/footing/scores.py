"""The fields' normal scores, averaged along the slip lines of a mechanism that is still free to move.

Each line's average is transformed like a point's score. For a normal field that is exact.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from sfem.basics.arrays import Floats, Ints
from sfem.basics.errors import at_key
from sfem.calculus.quadrature import composite_gauss
from sfem.fields.conditioned import ConditionedMap, Update, joined
from sfem.fields.correlation import NormalKernel
from sfem.fields.coupling import Group
from sfem.fields.factors import symmetric_root
from sfem.fields.integrals import FieldOnLines, panel_count, score_covariance
from sfem.fields.kernels import Kernel
from sfem.fields.layout import FieldLayout
from sfem.fields.line_pairs import pair_rules
from sfem.fields.normal_map import MatrixMap, NormalMap, StackedMap
from sfem.fields.random_field import RandomField
from sfem.fields.translation import transformed_moments
from sfem.models.soil import conditionings
from sfem.probability.base import Marginal
from sfem.probability.variables import lower_factor

_STEP = 1e-6
_NUGGET = 1e-9
_MOST_PANELS = 2  # of a slip line, for the readings' effect while the mechanism moves


class SlipScores:
    """The scores of all the fields. Their variables come field by field: one for each line, then any parameters."""

    def __init__(
        self, fields: Mapping[str, RandomField], groups: Sequence[Group], breadth: float
    ) -> None:
        self.fields, self.groups = (
            {name: fields[name] for group in groups for name in group.names},
            groups,
        )
        self._conditionings, typical = conditionings(groups), {"x": 0.0, "depth": breadth / 2}
        self._kernels = {
            name: NormalKernel(field, field.marginal.at(typical))
            for name, field in self.fields.items()
        }
        self._panels = {
            name: min(panel_count(field.kernel, breadth * np.eye(2)), _MOST_PANELS)
            for name, field in self.fields.items()
        }

    def layout(self, lines: int) -> FieldLayout:
        """The fields' part of ``u``, for so many lines."""
        return FieldLayout(
            {name: lines + field.parameter_count for name, field in self.fields.items()},
            self.fields,
        )

    def dimension(self, lines: int) -> int:
        """The number of variables for so many lines."""
        return self.layout(lines).dimension

    def marginal(self, name: str, lines: Floats) -> Marginal:
        """What turns one field's scores on the lines with (m, 2, 2) ends into physical values."""
        field = self.fields[name]
        with at_key(f"fields.{name}"):
            return (
                FieldOnLines(field, lines).point_marginal
                if field.marginal.varies
                else field.marginal
            )

    def mean(self, name: str, lines: Floats) -> Floats:
        """One field's (..., m) means on lines with (..., m, 2, 2) ends; several mechanisms lie close to the first."""
        marginal = self.marginal(name, lines.reshape(-1, 2, 2))
        mean = marginal.mean
        if name in self._conditionings:
            update, variance = self._update_near(name, lines.reshape(-1, *lines.shape[-3:]))
            mean = transformed_moments(marginal, update.mean, variance)[0]
        return mean.reshape(lines.shape[:-2]) if mean.ndim else np.full(lines.shape[:-2], mean)

    def normal_map(self, lines: Floats) -> NormalMap:
        """To the scores on the lines with (m, 2, 2) ends, field by field. It changes smoothly as the lines move."""
        maps: list[NormalMap] = []
        for group in self.groups:
            parts = [
                FieldOnLines(self.fields[name], lines, None, self._conditionings.get(name))
                for name in group.names
            ]
            if updates := [part.update for part in parts if part.update]:
                prior, update = score_covariance(parts, group.cross), joined(updates)
                root = symmetric_root(prior - update.explained @ update.explained.T)
                maps.append(
                    ConditionedMap(MatrixMap(root, "symmetric root"), update, prior.diagonal())
                )
                continue
            roots = [symmetric_root(score_covariance([part], np.eye(1))) for part in parts]
            mixing = lower_factor(group.cross)
            matrix = np.hstack(
                [np.kron(row[:, None], root) for row, root in zip(mixing, roots, strict=True)]
            )
            maps.append(MatrixMap(matrix, "symmetric root"))
            maps[-1].offset, maps[-1].variance = np.zeros(len(matrix)), (matrix**2).sum(axis=0)
        return self.layout(len(lines)).on_u(StackedMap(maps))

    def moved(self, lines: Floats, u: Floats) -> Floats:
        """The (n, fields, m) scores at n points, the first k of which have their own mechanisms, (k, m, 2, 2).

        These lie close to the first, which the other points share, and are followed to first order. The averages are
        even ones: they leave out the weighting by a standard deviation that varies.
        """
        count = lines.shape[1]
        layout = self.layout(count)
        slices = layout.expanded_slices
        u = layout.expanded(u)
        priors: dict[object, Floats] = {}
        if not u.any() and not self._conditionings:
            return np.zeros((len(u), len(self.fields), count))

        def prior(name: str) -> Floats:
            field = self.fields[name]
            if (key := field.kernel if field.correlation_of == "gaussian" else field) not in priors:
                priors[key] = covariance_and_changes(field.kernel, self._kernels[name], lines)
            return priors[key]

        scores = []
        for group in self.groups:
            own = u[:, slices[group.names[0]].start : slices[group.names[-1]].stop]
            if group.kriging:
                joint = np.asarray(np.kron(group.cross, prior(group.names[0])), float)
                scores.append(self._conditioned(group, joint, lines, own))
            else:
                mixed = lower_factor(group.cross) @ own.reshape(len(u), -1, count)
                scores += [
                    _times_root(prior(name), mixed[:, i]) for i, name in enumerate(group.names)
                ]
        return np.hstack([u[:, :0], *scores]).reshape(len(u), len(self.fields), count)

    def _conditioned(self, group: Group, prior: Floats, lines: Floats, u: Floats) -> Floats:
        """As `moved`, for fields with readings; `prior` is their covariance, and its changes."""
        near = [self._update_near(name, lines)[0] for name in group.names]
        rows = np.arange(lines.shape[0] * lines.shape[1]).reshape(lines.shape[:2])
        updates = [
            joined([each.averaged(lambda a, own=own: a[..., own]) for each in near]) for own in rows
        ]  # type: ignore[misc]
        explained = np.array([each.explained @ each.explained.T for each in updates])
        explained[1:] -= explained[0]
        size = prior.shape[1]
        residual, parameters = _times_root(prior - explained, u[:, :size]), u[:, size:]
        scores = updates[0].scores(residual, parameters)
        for row, update in enumerate(updates[1:], 1):
            scores[row] = update.scores(residual[row, None], parameters[row, None])
        return scores

    def _update_near(self, name: str, lines: Floats) -> tuple[Update, Floats]:
        """The update of even averages on k mechanisms near the first, (k, m, 2, 2), and a point's mean variance."""
        panels = self._panels[name]
        _, s, weights = composite_gauss(
            np.zeros(panels, int), np.arange(panels) / panels, np.full(panels, 1 / panels)
        )
        points = lines[:, :, :1] + s[:, None] * (lines[:, :, 1:] - lines[:, :, :1])
        steps = _STEP * np.eye(3, 2, -1)[: 3 if len(lines) > 1 else 1]
        at_points = self._conditionings[name]((points[0] + steps[:, None, None]).reshape(-1, 2))
        moves = np.moveaxis(points - points[0], -1, 1)[:, : len(steps) - 1] / _STEP
        shares = np.concatenate([1 - moves.sum(axis=1, keepdims=True), moves], axis=1) * weights

        def average(values: Floats) -> Floats:
            values = values.reshape(*values.shape[:-1], *shares.shape[1:])
            means = np.einsum("...alq,kalq->...kl", values, shares, optimize=True)
            return means.reshape(*means.shape[:-2], means.shape[-2] * means.shape[-1])

        return at_points.averaged(average), average(at_points.variance())


def covariance_and_changes(kernel: Kernel, correlation: NormalKernel, lines: Floats) -> Floats:
    """The covariance of even averages on the first of (k, m, 2, 2) lines, and its changes to each of the others."""
    count = lines.shape[1]
    covariance, slopes = (
        np.zeros((count, count)),
        np.zeros((count, count, 2, 2)),
    )  # by the row's end, and by axis
    for rule in pair_rules(kernel, lines[0]):
        pair, value = rule.first * count + rule.second, correlation(list(rule.lag.T))

        def summed(values: Floats, pair: Ints = pair, weight: Floats = rule.weight) -> Floats:
            return np.asarray(np.bincount(pair, weight * values, count * count), float).reshape(
                count, count
            )

        covariance += summed(value)
        for axis, step in enumerate(_STEP * np.eye(2)):
            slope = (correlation(list((rule.lag + step).T)) - value) / _STEP
            whole, at_s, at_t = summed(slope), summed(slope * rule.s), summed(slope * rule.t)
            slopes[..., 0, axis] += whole - at_s - (whole - at_t).T
            slopes[..., 1, axis] += at_s - at_t.T
    slopes[np.diag_indices(count)] /= 2
    changes = np.einsum("ijea,kiea->kij", slopes, kernel.scaled(lines[1:] - lines[0]))
    return np.concatenate(
        [[covariance + np.triu(covariance, 1).T], changes + changes.transpose(0, 2, 1)]
    )


def _times_root(covariance: Floats, u: Floats) -> Floats:
    """Rows of `u` times the symmetric root of ``covariance[0]``, which row i sees changed by ``covariance[i]``."""
    values, vectors = np.linalg.eigh(covariance[0])
    sizes, turned = np.sqrt(np.maximum(values, 0) + _NUGGET), u @ vectors
    z = turned * sizes
    z[1 : len(covariance)] += (
        vectors.T @ covariance[1:] @ vectors / np.add.outer(sizes, sizes) @ turned[0]
    )
    return z @ vectors.T
