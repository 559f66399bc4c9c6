"""A frame's strengths and loads as functions of the standard normal variables."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from sfem.basics.arrays import Floats
from sfem.basics.errors import at_key
from sfem.calculus.expressions import Expression
from sfem.models.frame.layout import Quantity
from sfem.probability.base import Marginal
from sfem.probability.nataf import normal_correlation
from sfem.probability.variables import Variables, lower_factor


class Entry(NamedTuple):
    """One strength or load, whose value is `scale` times `quantity`.

    `key` is where the case gives it. Draws may be correlated within one `group`.
    """

    name: str
    key: str
    group: str
    quantity: Quantity
    scale: float = 1.0


class Quantities:
    """The strengths and loads of a frame, as functions of ``u``.

    Each is a number, an expression in the named variables, or a *draw*: a random variable of its
    own from a given distribution.

    The draws take the first columns of ``u``, in their order, and the named variables the rest.
    Entries that share a distribution or an expression are evaluated together, so that the cost
    hardly grows with the frame.

    Attributes
    ----------
    means
        The values with every draw and variable at its physical mean.
    slices
        The part of ``u`` that belongs to each group and variable.
    """

    def __init__(
        self, entries: Sequence[Entry], variables: Variables, group_correlation: float
    ) -> None:
        self.entries = entries
        self.variables = variables
        self._scales = np.array([entry.scale for entry in entries])
        self._drawn = np.flatnonzero([isinstance(entry.quantity, Marginal) for entry in entries])
        self._count = len(self._drawn)
        self.dimension = self._count + variables.dimension
        # Collect the columns of each distribution and group, and the entries of each expression.
        self._marginals: dict[Marginal, list[int]] = {}
        groups: dict[tuple[str, Marginal], list[int]] = {}
        texts: dict[float | str, list[int]] = {}
        column = 0
        for index, (_, key, group, quantity, _) in enumerate(entries):
            if isinstance(quantity, Marginal):
                self._marginals.setdefault(quantity, []).append(column)
                groups.setdefault((group, quantity), []).append(column)
                column += 1
            else:
                with at_key(key):
                    Expression(quantity).require(variables.marginals)
                texts.setdefault(quantity, []).append(index)
        self._expressions = [(Expression(text), places) for text, places in texts.items()]
        self._factor = _group_factor(groups, group_correlation)
        self.slices = {
            group: slice(columns[0], columns[-1] + 1) for (group, _), columns in groups.items()
        }
        for name, part in variables.slices.items():
            self.slices[name] = slice(self._count + part.start, self._count + part.stop)
        self.means = np.empty(len(entries))
        for marginal, columns in self._marginals.items():
            self.means[self._drawn[columns]] = marginal.mean
        for expression, places in self._expressions:
            self.means[places] = expression.evaluate(variables.means)
        self.means *= self._scales

    def values(self, u: Floats) -> Floats:
        """Return the (n, entries) values at (n, d) points."""
        values = np.empty((len(u), len(self.entries)))
        normals = self._normals(u)
        for marginal, columns in self._marginals.items():
            values[:, self._drawn[columns]] = marginal.from_normal(normals[:, columns])
        named = self.variables.values(u[:, self._count :])
        for expression, places in self._expressions:
            values[:, places] = np.asarray(expression.evaluate(named))[..., None]
        return values * self._scales

    def pullback(self, u: Floats, by_value: Floats) -> Floats:
        """Convert an (n, entries) gradient by the values to the (n, d) gradient by ``u``."""
        by_value = by_value * self._scales
        # The chain rule through the draws' marginals.
        by_normal = by_value[:, self._drawn]
        normals = self._normals(u)
        for marginal, columns in self._marginals.items():
            by_normal[:, columns] *= marginal.slope(normals[:, columns])
        # The chain rule through the expressions, to the named variables.
        rest = u[:, self._count :]
        named = self.variables.values(rest)
        by_name = dict[str, Floats]()
        for expression, places in self._expressions:
            if expression.names:
                for name, slope in expression.derivatives(named, expression.names)[1].items():
                    by_name[name] = by_name.get(name, 0.0) + slope * by_value[:, places].sum(axis=1)
        by_draw = by_normal if self._factor is None else by_normal @ self._factor
        return np.hstack([by_draw, self.variables.pullback(rest, by_name)])

    def describe(self, u: Floats) -> dict[str, float]:
        """Return the strengths and loads that have a distribution, and the variables, at (d,)."""
        values = self.values(u[None])[0]
        drawn = {self.entries[index].name: float(values[index]) for index in self._drawn.tolist()}
        return drawn | self.variables.describe(u[self._count :])

    def _normals(self, u: Floats) -> Floats:
        """Return the correlated normal scores of the strengths and loads given as distributions."""
        return u[:, : self._count] if self._factor is None else u[:, : self._count] @ self._factor.T


def _group_factor(
    groups: Mapping[tuple[str, Marginal], list[int]], correlation: float
) -> Floats | None:
    """Return the Cholesky factor that gives the variables of each group one physical correlation.

    `groups` holds the columns of ``u`` for each member and distribution. Return None if all the
    variables are independent. The factor is of the underlying normals, whose correlation is
    converted by the Nataf model.
    """
    shared = {marginal for (_, marginal), columns in groups.items() if len(columns) > 1}
    if not correlation or not shared:
        return None
    with at_key("model.member_correlation"):
        normal = {
            marginal: float(normal_correlation(marginal, marginal, correlation))
            for marginal in shared
        }
    blocks = [
        np.where(np.eye(len(columns)), 1.0, normal.get(marginal, 0.0))
        for (_, marginal), columns in groups.items()
    ]
    return linalg.block_diag(*map(lower_factor, blocks))
