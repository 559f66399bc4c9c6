"""Expressions at points of the mesh, and the random inputs behind them."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TypeAlias

import numpy as np

from sfem.basics.arrays import Floats, Ints
from sfem.basics.errors import InputError
from sfem.calculus.expressions import Expression
from sfem.calculus.quadrature import Quadrature
from sfem.calculus.tape import Array, evaluate, take
from sfem.fem.points import Points
from sfem.fem.space import Space
from sfem.fields.coupling import correlated_groups
from sfem.fields.inputs import RandomInputs
from sfem.mesh.entities import union
from sfem.mesh.geometry import spot
from sfem.mesh.mesh import Mesh
from sfem.models.names import Names

Values: TypeAlias = Mapping[str, Floats]
"""Physical values by name: (n, p) for a field at its sites, and (n, 1) for a variable."""


class Quantity:
    """An expression at P points. Its values have the shape (n, P), with 1 for an axis along which they do not vary.

    Attributes
    ----------
    key
        Where it stands in a case file.
    random
        The fields and variables that it uses.
    constant
        Its values, if it uses none.
    """

    def __init__(self, mesh: Mesh, expression: Expression, place: Points, key: str) -> None:
        self.expression, self.place, self.key = expression, place, key
        every = zip(mesh.axes, place.points.T, strict=True)
        self.coordinates = {
            axis: np.array(values[None]) for axis, values in every if axis in expression.names
        }
        self.random = expression.names - set(mesh.axes)
        self.constant = (
            None if self.random else np.atleast_2d(expression.evaluate(self.coordinates))
        )
        if self.constant is not None:
            self.require_finite(self.constant)

    @property
    def is_zero(self) -> bool:
        """Whether it is zero everywhere and always."""
        return self.constant is not None and not self.constant.any()

    def require_finite(self, values: Floats) -> None:
        """Raise `InputError` unless one sample's values are all finite."""
        if len(bad := np.flatnonzero(~np.isfinite(values))):
            where = spot(self.place.points[bad[0]]) + " for the mean inputs" * bool(self.random)
            raise InputError(f"'{self.expression}' has no finite value at {where}", self.key)


class Binding:
    """The random inputs that some quantities use, each field discretised just where it is needed.

    A field of the material lives on the sites, and a load or a limit that shares it reads the nearest. So do
    correlated fields, which need points in common. Any other field lives on the points of its loads and limits.

    Attributes
    ----------
    given_fields, quadrature, cells
        Each field as it was described, its points, and the cell of each of those.
    """

    def __init__(self, space: Space, names: Names, quantities: Sequence[Quantity]) -> None:
        used = frozenset().union(*(each.random for each in quantities))
        self.given_fields = {name: field for name, field in names.fields.items() if name in used}
        self.cells: dict[str, Ints] = {}
        self._columns: dict[tuple[str, Points], Ints] = {}
        variables = {name: each for name, each in names.variables.items() if name in used}
        correlations = {
            pair: value for pair, value in names.correlations.items() if used.issuperset(pair)
        }
        places = {
            n: list(dict.fromkeys(q.place for q in quantities if n in q.random))
            for n in self.given_fields
        }
        joined = {pair: value for pair, value in correlations.items() if places.keys() >= set(pair)}
        on_sites = {
            name for name, each in places.items() if any(place.kind == "sites" for place in each)
        }
        for group in correlated_groups(list(places), joined):
            if any(places[name] != places[group[0]] for name in group):
                on_sites.update(group)
        self.quadrature = {
            name: self._sites_for(name, space, each, name in on_sites)
            for name, each in places.items()
        }
        self._variables, self._correlations = variables, correlations

    @cached_property
    def random(self) -> RandomInputs:
        """The map from standard normal space."""
        return RandomInputs(self._variables, self.given_fields, self._correlations, self.quadrature)

    def evaluate(self, quantity: Quantity, values: Mapping[str, Array]) -> Array:
        """The quantity's values for a batch."""
        if quantity.constant is not None:
            return quantity.constant
        arguments = {
            name: take(values[name], self._columns.get((name, quantity.place)))
            for name in quantity.random
        }
        return evaluate(quantity.expression, quantity.coordinates | arguments)

    def obstacle_to_affine(self, quantity: Quantity) -> str | None:
        """Why a quantity is not affine in the reduced variables, if it is not."""
        if not quantity.expression.is_affine(quantity.random):
            return f"'{quantity.expression}' is not linear in the fields and variables"
        for field in sorted(quantity.random & set(self.random.fields)):
            if self.random.fields[field].basis is None:
                return f"the field '{field}' is neither a non_gaussian expansion nor a normal field with modes"
        return None

    def _sites_for(
        self, name: str, space: Space, places: list[Points], on_sites: bool
    ) -> Quadrature:
        if on_sites:
            sites = union(place.sites for place in places)
            points, weights = space.sites.points[sites], space.sites.weights[sites]
            columns = [np.searchsorted(sites, place.sites) for place in places]
        else:
            every = np.concatenate([place.points for place in places])
            points, first, inverse = np.unique(
                every, axis=0, return_index=True, return_inverse=True
            )
            sites = np.concatenate([place.sites for place in places])[first]
            weights = np.concatenate([place.weights for place in places])[first]
            columns = np.split(inverse.ravel(), np.cumsum([len(place) for place in places])[:-1])
        self.cells[name] = space.sites.cells[sites]
        for place, each in zip(places, columns, strict=True):
            if not np.array_equal(each, np.arange(len(sites))):
                self._columns[name, place] = each
        return Quadrature(points, weights, space.spans(sites))
