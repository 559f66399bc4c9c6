"""Expressions at points of the mesh, and the random inputs behind them."""

from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from typing import Protocol, TypeAlias

import numpy as np

from sfem.basics.arrays import Floats, Ints
from sfem.basics.errors import InputError
from sfem.calculus.expressions import Expression
from sfem.calculus.quadrature import Quadrature
from sfem.calculus.tape import Array, evaluate, take
from sfem.fem.points import Points
from sfem.fields.coupling import correlated_groups
from sfem.fields.inputs import RandomInputs
from sfem.mesh.entities import union
from sfem.mesh.geometry import spot
from sfem.mesh.mesh import Mesh
from sfem.models.names import Names

Values: TypeAlias = Mapping[str, Floats]
"""Physical values by name: (n, p) for a field at its p points, and (n, 1) for a variable."""


class Quantity:
    """An expression at the P points of a `place`.

    Its values have the shape (n, P), with a length of 1 for an axis along which they do not vary.
    Unless `checked` is false, a constant that is not finite raises `InputError` at once.

    Attributes
    ----------
    key
        Where it stands in a case file.
    coordinates
        The (1, P) values of the coordinates that it uses.
    random
        The names of the fields and variables that it uses.
    constant
        Its values if it uses no field or variable, and otherwise None.
    """

    def __init__(
        self, mesh: Mesh, expression: Expression, place: Points, key: str, *, checked: bool = True
    ) -> None:
        self.expression = expression
        self.place = place
        self.key = key
        self.coordinates = {
            axis: np.array(values[None])
            for axis, values in zip(mesh.axes, place.points.T, strict=True)
            if axis in expression.names
        }
        self.random = expression.names - set(mesh.axes)
        self.constant: Floats | None = None
        if not self.random:
            self.constant = np.atleast_2d(expression.evaluate(self.coordinates))
            if checked:
                self.require_finite(self.constant)

    @property
    def is_zero(self) -> bool:
        """True if it is zero at every point and in every sample."""
        return self.constant is not None and not self.constant.any()

    def require_finite(self, values: Floats) -> None:
        """Raise `InputError` unless the values of one sample are all finite."""
        bad = np.flatnonzero(~np.isfinite(values))
        if len(bad):
            where = spot(self.place.points[bad[0]])
            when = " for the mean inputs" if self.random else ""
            raise InputError(f"'{self.expression}' has no finite value at {where}{when}", self.key)


class SiteLayout(Protocol):
    """The material points of a mesh, as a `sfem.fem.space.Space` has them."""

    sites: Points

    def spans(self, sites: Ints) -> Floats:
        """The (sites, dimension) extent of the volume of each of the material points `sites`."""


class Binding:
    """The random inputs that some quantities use, with each field discretised where it is needed.

    A field of a material lives on the sites, and a load or a limit that shares it reads the nearest
    site. So do correlated fields, which need points in common. Any other field lives on the points
    of its loads and limits.

    Parameters
    ----------
    also
        The names of further inputs to include. A field among them gets no points here.

    Attributes
    ----------
    given_fields, variables, correlations
        The inputs that are used, as they were described.
    quadrature, cells
        The points of each field, and the cell of each of those.
    """

    def __init__(
        self,
        layout: SiteLayout,
        names: Names,
        quantities: Sequence[Quantity],
        also: Collection[str] = (),
    ) -> None:
        used = frozenset(also).union(*(quantity.random for quantity in quantities))
        self.given_fields = {name: field for name, field in names.fields.items() if name in used}
        self.variables = {name: given for name, given in names.variables.items() if name in used}
        self.correlations = {
            pair: value for pair, value in names.correlations.items() if used.issuperset(pair)
        }
        self.quadrature: dict[str, Quadrature] = {}
        self.cells: dict[str, Ints] = {}
        self._columns: dict[tuple[str, Points], Ints] = {}

        # Find the places at which each field is read, and the groups of correlated fields.
        places: dict[str, list[Points]] = {}
        for name in self.given_fields:
            readers = [quantity.place for quantity in quantities if name in quantity.random]
            if readers:
                places[name] = list(dict.fromkeys(readers))
        pairs = {
            pair: value for pair, value in self.correlations.items() if places.keys() >= set(pair)
        }
        sites = self._sites_of_fields(places, correlated_groups(list(places), pairs))
        for name in places:
            self._discretise(layout, name, places[name], sites.get(name))

    @cached_property
    def random(self) -> RandomInputs:
        """The map from standard normal space to the physical values."""
        return RandomInputs(self.variables, self.given_fields, self.correlations, self.quadrature)

    def evaluate(self, quantity: Quantity, values: Mapping[str, Array]) -> Array:
        """Evaluate a quantity for a batch of physical values, which may be traced.

        The result is (n, P), with a length of 1 for an axis along which it does not vary.
        """
        if quantity.constant is not None:
            return quantity.constant
        arguments = {
            name: take(values[name], self._columns.get((name, quantity.place)))
            for name in quantity.random
        }
        return evaluate(quantity.expression, quantity.coordinates | arguments)

    def obstacle_to_affine(self, quantity: Quantity) -> str | None:
        """Say why a quantity is not affine in the reduced variables, or return None if it is."""
        if not quantity.expression.is_affine(quantity.random):
            return f"'{quantity.expression}' is not linear in the fields and variables"
        for field in sorted(quantity.random & set(self.random.fields)):
            if self.random.fields[field].basis is None:
                return (
                    f"the field '{field}' is neither a non_gaussian expansion nor a normal field "
                    "with modes"
                )
        return None

    def _sites_of_fields(
        self, places: Mapping[str, list[Points]], groups: Sequence[Sequence[str]]
    ) -> dict[str, Ints]:
        """Return the indices of the material points (sites) of each field discretised on them.

        `places` holds the sets of points at which each field is read, and `groups` the names of
        correlated fields. A field is included if it is read at material points, or if its group is
        not all read at the same points.
        """
        on_sites = {name for name in places if any(place.kind == "sites" for place in places[name])}
        for group in groups:
            if any(places[name] != places[group[0]] for name in group):
                on_sites.update(group)
        return {name: union(place.sites for place in places[name]) for name in on_sites}

    def _discretise(
        self, layout: SiteLayout, name: str, places: list[Points], sites: Ints | None
    ) -> None:
        """Choose the points of the field `name`, and record which of them each reader takes.

        `places` are the sets of points at which the field is read. The field takes the material
        points numbered `sites`, or if that is None the distinct points of `places`.
        """
        if sites is not None:
            points = layout.sites.points[sites]
            weights = layout.sites.weights[sites]
            columns = [np.searchsorted(sites, place.sites) for place in places]
        else:
            all_points = np.concatenate([place.points for place in places])
            points, first, inverse = np.unique(
                all_points, axis=0, return_index=True, return_inverse=True
            )
            sites = np.concatenate([place.sites for place in places])[first]
            weights = np.concatenate([place.weights for place in places])[first]
            columns = np.split(inverse.ravel(), np.cumsum([len(place) for place in places])[:-1])
        self.quadrature[name] = Quadrature(points, weights, layout.spans(sites))
        self.cells[name] = layout.sites.cells[sites]

        # A place that reads all the field's points in order needs no copy of its values.
        for place, read in zip(places, columns, strict=True):
            if not np.array_equal(read, np.arange(len(sites))):
                self._columns[name, place] = read


class SiteBinding(Binding):
    """A binding in which every field lives on sites, even one that only a load uses.

    Correlated fields all live on the sites that any of them needs. That suits a model whose mesh
    changes, since values on cells can be carried from one mesh to the next.
    """

    def _sites_of_fields(
        self, places: Mapping[str, list[Points]], groups: Sequence[Sequence[str]]
    ) -> dict[str, Ints]:
        """Return material points for every field. Correlated fields share the union of theirs."""
        sites = {name: union(place.sites for place in places[name]) for name in places}
        for group in groups:
            sites |= dict.fromkeys(group, union(sites[name] for name in group))
        return sites
