"""From the materials as they were given to the coefficients of their laws at every site."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from sfem.basics.arrays import Bools, Floats, Ints
from sfem.basics.errors import InputError, at_key, unknown
from sfem.calculus.expressions import Expression
from sfem.calculus.tape import Array, evaluate, filled, parsed, take, value_of
from sfem.fem.laws import law_for
from sfem.fem.laws.law import Bound, stresses
from sfem.fem.points import Points
from sfem.fem.space import Probe, Space
from sfem.mesh.geometry import spot
from sfem.models.description.keys import Form
from sfem.models.description.material import Material
from sfem.models.names import single
from sfem.models.on_mesh.places import cells_of
from sfem.models.on_mesh.quantities import Binding, Quantity
from sfem.models.on_mesh.state import State, remembered


def _declared_bounds(*, every_sample: bool) -> tuple[Bound, ...]:
    """Return the ranges of a material's keys that hold for every sample, or for the means alone."""
    return tuple(
        Bound(name, name, limits.rule, limits.low, limits.high)
        for name, declaration in Material.declared.items()
        for limits in declaration.key.ranges
        if limits.every_sample == every_sample
    )


_OF_EVERY_SAMPLE = _declared_bounds(every_sample=True)
_OF_THE_MEANS = _declared_bounds(every_sample=False)
_LISTED = tuple(name for name in Material.values if Material.declared[name].form is Form.SEVERAL)


class Region:
    """One material on its cells.

    Attributes
    ----------
    cells, place
        The cells, and their sites.
    given
        The material's values by key.
    law, formulas
        Its law, and the expressions that lead from those keys to the law's coefficients.
    """

    def __init__(
        self, space: Space, name: str, material: Material, keys: Sequence[str], cells: Ints
    ) -> None:
        with at_key(key := f"materials.{name}"):
            given = dict(each for k in keys for each in _flattened(space, k, getattr(material, k)))
            self.law = law_for(space.kinematics, given)
            for advice, pair in Material.keys_needed_together().items():
                if len(missing := [each for each in pair if each not in given]) == 1:
                    raise InputError(f"is missing; {advice}", missing[0])
            listed = (getattr(material, each) for each in _LISTED if each != "rotation")
            if material.rotation is not None and not any(isinstance(each, list) for each in listed):
                raise InputError(
                    "turns principal axes, but this material is the same in all directions",
                    "rotation",
                )
        self.cells = cells
        self.place: Points = space.sites[np.isin(space.sites.cells, self.cells)]
        self.given = {
            k: Quantity(space.mesh, value, self.place, f"{key}.{own}")
            for k, (own, value) in given.items()
        }
        self.formulas = {step: Expression(text) for step, text in self.law.formulas.items()}
        self.require_admissible(
            {k: q.constant for k, q in self.given.items() if q.constant is not None}
        )

    @remembered
    def evaluate(self, state: State) -> dict[str, Array]:
        """The values of its keys and of its formulas."""
        return self._completed({key: state[quantity] for key, quantity in self.given.items()})

    def admissible(self, state: State) -> Iterator[Bools]:
        """For each bound, which samples keep it everywhere."""
        for bound, values in self._bounded(self.evaluate(state), _OF_EVERY_SAMPLE):
            yield values.min(axis=1) > bound.low
            yield values.max(axis=1) < bound.high

    def require_admissible(self, given: Mapping[str, Floats]) -> None:
        """Raise `InputError` if these values of some keys, for one sample, break a bound."""
        for bound, values in self._bounded(
            self._completed(dict(given)), _OF_EVERY_SAMPLE + _OF_THE_MEANS
        ):
            if len(bad := np.flatnonzero(~((values > bound.low) & (values < bound.high)))):
                where = f" at {spot(self.place.points[bad[0]])}" if values.size > 1 else ""
                when = (
                    " for the mean inputs" if any(self.given[key].random for key in given) else ""
                )
                raise InputError(
                    f"{bound.rule}, but it is {values[0, bad[0]]:.6g}{where}{when}",
                    self.given[bound.key].key,
                )

    @property
    def random_constants(self) -> dict[str, Quantity]:
        """Those of its values that are random and enter its law."""
        used = frozenset().union(*(each.names for each in self.formulas.values()))
        return {key: each for key, each in self.given.items() if each.random and key in used}

    def obstacle_to_affine(self, binding: Binding) -> str | None:
        """Why its coefficients are not affine in the reduced variables, if they are not."""
        varying = set(random := self.random_constants)
        for step, formula in self.formulas.items():
            if not formula.is_affine(varying):
                return f"the law is not linear in {' and '.join(random)}"
            varying |= {step} if formula.names & varying else set()
        return next(filter(None, map(binding.obstacle_to_affine, random.values())), None)

    def _completed(self, known: dict[str, Array]) -> dict[str, Array]:
        for step, formula in self.formulas.items():
            if formula.names <= known.keys():
                known[step] = evaluate(formula, known)
        return known

    def _bounded(
        self, known: Mapping[str, Array], more: Sequence[Bound]
    ) -> Iterator[tuple[Bound, Floats]]:
        plain = {name: value_of(each) for name, each in known.items()}
        for bound in (*self.law.bounds, *more):
            if parsed(bound.formula).names <= plain.keys():
                yield bound, evaluate(bound.formula, plain)


class Materials:
    """The regions by name, which cover every cell once.

    Attributes
    ----------
    terms, basis
        The names of the coefficients of all their laws, and the (terms, S, S) matrices that those multiply.
    """

    def __init__(
        self, space: Space, materials: Mapping[str, Material], keys: Sequence[str]
    ) -> None:
        cells = cells_of(space.mesh, materials)
        self.regions = {
            name: Region(space, name, material, keys, cells[name])
            for name, material in materials.items()
        }
        every = {
            term: matrix
            for region in self.regions.values()
            for term, matrix in region.law.basis.items()
        }
        self.terms, self.basis, self._width = (
            tuple(every),
            np.array(list(every.values())),
            len(space.sites),
        )

    @property
    def quantities(self) -> list[Quantity]:
        """All that the materials were given."""
        return [quantity for region in self.regions.values() for quantity in region.given.values()]

    def having(self, key: str) -> Bools:
        """Which cells have a material that gives a key."""
        having = np.zeros(sum(len(region.cells) for region in self.regions.values()), dtype=bool)
        for region in self.regions.values():
            having[region.cells] = key in region.given
        return having

    @remembered
    def values(self, state: State, name: str, absent: float = 0.0) -> Array:
        """The (n, sites) values of a key or a coefficient, with `absent` for a material that lacks it."""
        found = (
            (region.place.sites, region.evaluate(state).get(name))
            for region in self.regions.values()
        )
        pieces = [(_as_slice(sites), values) for sites, values in found if values is not None]
        return (
            pieces[0][1]
            if len(pieces) == len(self.regions) == 1
            else filled(pieces, self._width, rest=absent)
        )

    def stiffness(self, state: State, component: int) -> Array:
        """The (n, sites) entry on the diagonal of D for one component."""
        pairs = zip(self.basis[:, component, component], self.terms, strict=True)
        return sum(factor * self.values(state, term) for factor, term in pairs)

    def stresses(self, state: State, probe: Probe, strains: Array) -> Array:
        """``D strain`` (n, S, P) at some points."""
        return stresses(
            self.basis,
            [take(self.values(state, term), probe.columns) for term in self.terms],
            strains,
        )

    @remembered
    def admissible(self, state: State) -> Bools:
        """(n,) whether each sample's material is physically possible everywhere."""
        admissible = np.ones(state.count, dtype=bool)
        for region in self.regions.values():
            for kept in region.admissible(state):
                admissible &= kept
        return admissible


def _flattened(space: Space, key: str, value: Any) -> Iterator[tuple[str, tuple[str, Expression]]]:
    """Each single value of a key by the name that a law knows it by, with the key itself."""
    if key == "initial_strain" and value is not None:
        if not isinstance(value, dict):
            raise InputError("must be a table of components, such as { xx = -3e-4 }", key)
        for name in value.keys() - set(components := space.kinematics.components):
            raise unknown("component", name, components, key)
        yield from ((f"{key}_{name}", (key, each)) for name, each in value.items())
    elif key in _LISTED and isinstance(value, list) and len(value) > 1:
        yield from ((f"{key}_{number}", (key, each)) for number, each in enumerate(value, 1))
    elif value is not None:
        yield key, (key, single(value, key))


def _as_slice(sites: Ints) -> Any:
    return slice(sites[0], sites[-1] + 1) if sites[-1] - sites[0] + 1 == len(sites) else sites
