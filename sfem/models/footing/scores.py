"""The fields' normal scores, averaged along the slip lines of a mechanism that may still move.

A score is the standard normal value that underlies a field. Each line's average score is
transformed to a physical value as a point's score would be. For a normal field that is exact. An
*unweighted* average leaves out the weighting by a standard deviation that varies in space.
"""

from collections.abc import Mapping, Sequence
from operator import itemgetter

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
_MOST_PANELS = 2
"""The most quadrature panels on a slip line, for the readings' effect while the mechanism moves."""


class SlipScores:
    """The average scores of all the fields on the slip lines.

    Their standard normals come field by field: one for each line, and then one for each of the
    field's uncertain parameters.
    """

    def __init__(
        self, fields: Mapping[str, RandomField], groups: Sequence[Group], breadth: float
    ) -> None:
        self.fields = {name: fields[name] for group in groups for name in group.names}
        self.groups = groups
        self._conditionings = conditionings(groups)
        typical = {"x": 0.0, "depth": breadth / 2}
        self._kernels = {
            name: NormalKernel(field, field.marginal.at(typical))
            for name, field in self.fields.items()
        }
        self._panels = {
            name: min(panel_count(field.kernel, breadth * np.eye(2)), _MOST_PANELS)
            for name, field in self.fields.items()
        }

    def layout(self, lines: int) -> FieldLayout:
        """Return which entries of ``u`` belong to each field, for this number of slip lines."""
        return FieldLayout(
            {name: lines + field.parameter_count for name, field in self.fields.items()},
            self.fields,
        )

    def dimension(self, lines: int) -> int:
        """Return the number of the fields' standard normals, for a number of lines."""
        return self.layout(lines).dimension

    def marginal(self, name: str, lines: Floats) -> Marginal:
        """Return the marginal that maps a field's line-averaged normal scores to physical values.

        It is the field's own marginal if that is the same everywhere. If it varies in space, its
        parameters are averaged along each of the (m, 2, 2) `lines`.
        """
        field = self.fields[name]
        with at_key(f"fields.{name}"):
            return (
                FieldOnLines(field, lines).point_marginal
                if field.marginal.varies
                else field.marginal
            )

    def mean(self, name: str, lines: Floats) -> Floats:
        """Return a field's (..., m) physical means, on lines with (..., m, 2, 2) ends.

        If there are several mechanisms, they must lie close to the first. The means are conditional
        on the field's readings, if it has any.
        """
        marginal = self.marginal(name, lines.reshape(-1, 2, 2))
        mean = marginal.mean
        if name in self._conditionings:
            update, variance = self._update_near(name, lines.reshape(-1, *lines.shape[-3:]))
            mean = transformed_moments(marginal, update.mean, variance)[0]
        return mean.reshape(lines.shape[:-2]) if mean.ndim else np.full(lines.shape[:-2], mean)

    def normal_map(self, lines: Floats) -> NormalMap:
        """Return the map from ``u`` to the fields' normal scores, averaged on (m, 2, 2) lines.

        The averages come field by field, and are conditional on any readings. The map uses
        symmetric square roots, so that it changes smoothly as the lines move.
        """
        maps: list[NormalMap] = []
        for group in self.groups:
            parts = [
                FieldOnLines(self.fields[name], lines, None, self._conditionings.get(name))
                for name in group.names
            ]
            updates = [part.update for part in parts if part.update]
            if updates:
                # With readings, take the root of the posterior covariance of the whole group.
                prior = score_covariance(parts, group.cross)
                update = joined(updates)
                root = symmetric_root(prior - update.explained @ update.explained.T)
                maps.append(
                    ConditionedMap(MatrixMap(root, "symmetric root"), update, prior.diagonal())
                )
                continue
            # Without readings, take each field's root, and mix them for the cross-correlation.
            roots = [symmetric_root(score_covariance([part], np.eye(1))) for part in parts]
            mixing = lower_factor(group.cross)
            matrix = np.hstack(
                [np.kron(row[:, None], root) for row, root in zip(mixing, roots, strict=True)]
            )
            maps.append(MatrixMap(matrix, "symmetric root"))
            maps[-1].offset = np.zeros(len(matrix))
            maps[-1].variance = (matrix**2).sum(axis=0)
        return self.layout(len(lines)).on_u(StackedMap(maps))

    def moved(self, lines: Floats, u: Floats) -> Floats:
        """Return the fields' (n, fields, m) line-averaged normal scores at the n points `u`.

        The averages are not weighted by the standard deviation. Each of the first k points has a
        mechanism of its own, and `lines` (k, m, 2, 2) holds their slip lines. These lie close to
        the first, and are followed to first order. The other points share the first mechanism.
        """
        count = lines.shape[1]
        layout = self.layout(count)
        slices = layout.expanded_slices
        u = layout.expanded(u)
        priors: dict[object, Floats] = {}
        if not u.any() and not self._conditionings:
            return np.zeros((len(u), len(self.fields), count))

        def prior(name: str) -> Floats:
            """Return a field's covariance and its changes. Fields with one kernel share them."""
            field = self.fields[name]
            key = field.kernel if field.correlation_of == "gaussian" else field
            if key not in priors:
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
        """Return line-averaged normal scores as `moved` does, for a group of fields with readings.

        The shape is (n, fields × m). `prior` holds their prior covariance on the first mechanism,
        and its changes to the others.
        """
        near = [self._update_near(name, lines)[0] for name in group.names]
        rows = np.arange(lines.shape[0] * lines.shape[1]).reshape(lines.shape[:2])
        updates = []
        for own in rows:
            select = itemgetter((..., own))
            updates.append(joined([update.averaged(select) for update in near]))
        # The covariance that the readings explain, and its changes from the first mechanism.
        explained = np.array([update.explained @ update.explained.T for update in updates])
        explained[1:] -= explained[0]
        size = prior.shape[1]
        residual = _times_root(prior - explained, u[:, :size])
        parameters = u[:, size:]
        scores = updates[0].scores(residual, parameters)
        for row, update in enumerate(updates[1:], 1):
            scores[row] = update.scores(residual[row, None], parameters[row, None])
        return scores

    def _update_near(self, name: str, lines: Floats) -> tuple[Update, Floats]:
        """Return the kriging update of a field's line-averaged scores, and their point variance.

        Both are plain averages along each line. `lines` (k, m, 2, 2) are the slip lines of k
        mechanisms close to the first.
        """
        panels = self._panels[name]
        _, s, weights = composite_gauss(
            np.zeros(panels, int), np.arange(panels) / panels, np.full(panels, 1 / panels)
        )
        points = lines[:, :, :1] + s[:, None] * (lines[:, :, 1:] - lines[:, :, :1])
        # Krige at the first mechanism's quadrature points, and at a small step in x and in depth.
        steps = _STEP * np.eye(3, 2, -1)[: 3 if len(lines) > 1 else 1]
        at_points = self._conditionings[name]((points[0] + steps[:, None, None]).reshape(-1, 2))
        # Extrapolate linearly from those three to the points of each mechanism.
        moves = np.moveaxis(points - points[0], -1, 1)[:, : len(steps) - 1] / _STEP
        shares = np.concatenate([1 - moves.sum(axis=1, keepdims=True), moves], axis=1) * weights

        def average(values: Floats) -> Floats:
            """Reduce values at the kriged points to their averages on the k × m lines."""
            values = values.reshape(*values.shape[:-1], *shares.shape[1:])
            means = np.einsum("...alq,kalq->...kl", values, shares, optimize=True)
            return means.reshape(*means.shape[:-2], means.shape[-2] * means.shape[-1])

        return at_points.averaged(average), average(at_points.variance())


def covariance_and_changes(kernel: Kernel, correlation: NormalKernel, lines: Floats) -> Floats:
    """Return the covariance of unweighted averages on lines, and its first-order changes.

    `lines` is (k, m, 2, 2), and the result (k, m, m). Its first matrix is the covariance on the
    first mechanism. The others are the changes from that to each other mechanism.
    """
    count = lines.shape[1]
    covariance = np.zeros((count, count))
    # The derivatives of each entry, by the end of its row's line and by the axis.
    slopes = np.zeros((count, count, 2, 2))
    for rule in pair_rules(kernel, lines[0]):
        pair = rule.first * count + rule.second
        value = correlation(list(rule.lag.T))

        def summed(values: Floats, pair: Ints = pair, weight: Floats = rule.weight) -> Floats:
            """Integrate values at the rule's points over each pair of lines."""
            return np.asarray(np.bincount(pair, weight * values, count * count), float).reshape(
                count, count
            )

        covariance += summed(value)
        # Moving an end of a line moves the point at s along it by 1 - s or by s.
        for axis, step in enumerate(_STEP * np.eye(2)):
            slope = (correlation(list((rule.lag + step).T)) - value) / _STEP
            whole = summed(slope)
            at_s = summed(slope * rule.s)
            at_t = summed(slope * rule.t)
            slopes[..., 0, axis] += whole - at_s - (whole - at_t).T
            slopes[..., 1, axis] += at_s - at_t.T
    slopes[np.diag_indices(count)] /= 2
    changes = np.einsum("ijea,kiea->kij", slopes, kernel.scaled(lines[1:] - lines[0]))
    return np.concatenate(
        [[covariance + np.triu(covariance, 1).T], changes + changes.transpose(0, 2, 1)]
    )


def _times_root(covariance: Floats, u: Floats) -> Floats:
    """Multiply the rows of `u` by the symmetric square root of ``covariance[0]``.

    For each row i from 1 on, ``covariance[i]`` is a small change of that matrix. Its effect is
    added to first order. A nugget of 1e-9 is added to the eigenvalues, after any negative ones are
    set to zero.
    """
    values, vectors = np.linalg.eigh(covariance[0])
    roots = np.sqrt(np.maximum(values, 0) + _NUGGET)
    rotated = u @ vectors
    z = rotated * roots
    # In the eigenbasis, a change dC alters the root by dC_ij / (√λ_i + √λ_j).
    z[1 : len(covariance)] += (
        vectors.T @ covariance[1:] @ vectors / np.add.outer(roots, roots) @ rotated[0]
    )
    return z @ vectors.T
