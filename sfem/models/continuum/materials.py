"""From the materials as they were given to the properties at every site, exactly, and back for gradients."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from sfem.arrays import Bools, Floats, Ints
from sfem.errors import InputError, at_key
from sfem.expressions import Expression
from sfem.fem.points import Points
from sfem.fem.space import Space
from sfem.mesh.geometry import spot
from sfem.models.continuum.names import single
from sfem.models.continuum.parts import Material
from sfem.models.continuum.quantities import Binding, Quantity, Values, chained, widened

_MODULI = ("young", "poisson", "shear")
_OF_DIFFUSION = ("conductivity", "source")
# For each pair of moduli: the shear modulus, Lamé's λ, and what λ becomes in plane stress.
_LAWS = {
    ("young", "poisson"): (
        "young * (0.5 / (1 + poisson))",
        "young * (poisson / ((1 + poisson) * (1 - 2*poisson)))",
        "young * (poisson / (1 - poisson*poisson))",
    ),
    ("young", "shear"): (
        "shear",
        "shear * (shear / (3*shear - young) - 1)",
        "shear * (4*shear / (4*shear - young) - 2)",
    ),
    ("poisson", "shear"): ("shear", "shear * (2*poisson / (1 - 2*poisson))", "shear * (2*poisson / (1 - poisson))"),
}
_STRENGTH = {"sine": "sin(friction * (pi/180))", "resistance": "cohesion * cos(friction * (pi/180))"}


@dataclass(frozen=True)
class _Bound:
    """A material is admissible where `low < expression < high`. The `key` is blamed where it is not."""

    key: str
    expression: Expression
    low: float
    high: float
    rule: str

    def holds(self, given: Values) -> Bools:
        values = self.expression.evaluate(given)
        return (values.min(axis=1) > self.low) & (values.max(axis=1) < self.high)


def _bounds(kind: str) -> Iterator[_Bound]:
    for key in ("young", "shear", "conductivity"):
        yield _Bound(key, Expression(key), 0.0, np.inf, "must be positive")
    half = 0.5 + 1e-12 * (kind == "plane_stress")
    yield _Bound("poisson", Expression("poisson"), -1.0, half, "must lie above -1 and below 0.5")
    yield _Bound(
        "shear", Expression("young / shear"), 0.0, 2 + 2 * half, "must keep young / shear below 3 (poisson 0.5)"
    )
    yield _Bound("friction", Expression("friction"), -90.0, 90.0, "must be an angle in degrees, below 90")


class Region:
    """One material on its cells.

    Attributes
    ----------
    cells, place
        The cells, and their sites.
    given
        The material's values by key.
    laws
        The properties, as expressions in those keys.
    """

    def __init__(self, space: Space, kind: str, name: str, material: Material) -> None:
        with at_key(key := f"materials.{name}"):
            given = {k: single(value, k) for k in material.values if (value := getattr(material, k)) is not None}
            self.laws = {prop: Expression(law) for prop, law in _laws(kind, given).items()}
            self.cells = space.mesh.select_cells(material.on, material.where)
        self.place: Points = space.sites[np.isin(space.sites.cells, self.cells)]
        self.given = {k: Quantity(space.mesh, value, self.place, f"{key}.{k}") for k, value in given.items()}
        self.bounds = [bound for bound in _bounds(kind) if bound.expression.names <= set(given)]
        self.require_admissible({k: q.constant for k, q in self.given.items() if q.constant is not None})

    def evaluate(self, binding: Binding, values: Values) -> dict[str, Floats]:
        """The values that the laws need."""
        needed = frozenset().union(*(law.names for law in self.laws.values()))
        return {key: binding.evaluate(each, values) for key, each in self.given.items() if key in needed}

    def require_admissible(self, given: Values) -> None:
        """Raise `InputError` if these values of one sample break a bound."""
        strength = (_Bound(k, Expression(k), -1e-300, np.inf, "cannot be negative") for k in ("cohesion", "friction"))
        for bound in (*self.bounds, *strength):
            if bound.expression.names <= set(given) and not bound.holds(given).all():
                values = bound.expression.evaluate(given).ravel()
                site = np.flatnonzero(~((values > bound.low) & (values < bound.high)))[0]
                where = f" at {spot(self.place.points[site])}" * (len(values) > 1)
                when = " for the mean inputs" * any(self.given[key].random for key in bound.expression.names)
                raise InputError(f"{bound.rule}, but it is {values[site]:.6g}{where}{when}", self.given[bound.key].key)


class Materials:
    """The regions by name, which cover every cell once."""

    def __init__(self, space: Space, kind: str, materials: Mapping[str, Material]) -> None:
        if not materials:
            raise InputError("the model needs at least one material", "materials")
        self.regions = {name: Region(space, kind, name, material) for name, material in materials.items()}
        self._site_count = len(space.sites)
        _require_covered_once(space, {name: region.cells for name, region in self.regions.items()})

    @property
    def quantities(self) -> list[Quantity]:
        """All that the materials were given."""
        return [quantity for region in self.regions.values() for quantity in region.given.values()]

    def evaluate(self, binding: Binding, values: Values, count: int) -> tuple[dict[str, Floats], Bools]:
        """The (n or 1, sites) properties, NaN where a material lacks one, and which of n samples are admissible."""
        admissible = np.ones(count, dtype=bool)
        pieces: dict[str, list[tuple[Ints, Floats]]] = {}
        for region in self.regions.values():
            given = region.evaluate(binding, values)
            for bound in region.bounds:
                admissible &= bound.holds(given)
            for name, law in region.laws.items():
                pieces.setdefault(name, []).append((region.place.sites, law.evaluate(given)))
        return {name: self._joined(each) for name, each in pieces.items()}, admissible

    def pullback(self, binding: Binding, values: Values, seeds: Values, into: dict[str, Floats]) -> None:
        """Add derivatives by the physical values, given the (n, sites) derivatives by some properties."""
        for region in self.regions.values():
            given = region.evaluate(binding, values)
            random = [key for key, quantity in region.given.items() if quantity.random]
            by_key: dict[str, Floats] = {}
            for name in (name for name in seeds if name in region.laws):
                for key, slope in region.laws[name].derivatives(given, random)[1].items():
                    by_key[key] = by_key.get(key, 0.0) + chained(seeds[name][:, region.place.sites], slope)
            for key, seed in by_key.items():
                binding.pullback(region.given[key], values, seed, into)

    def obstacle_to_affine(self, binding: Binding, coefficients: Collection[str]) -> str | None:
        """Why the coefficients are not affine in the reduced variables, if they are not."""
        for name, region in self.regions.items():
            laws = [region.laws[each] for each in coefficients]
            random = {k: q for k, q in region.given.items() if q.random and any(k in law.names for law in laws)}
            if not all(law.is_affine(random) for law in laws):
                return f"Lamé's coefficients of the material '{name}' are not linear in {' and '.join(random)}"
            for quantity in random.values():
                if not quantity.expression.is_affine(quantity.random):
                    return f"'{quantity.expression}' is not linear in the fields and variables"
                for field in sorted(quantity.random & set(binding.random.fields)):
                    if binding.random.fields[field].basis is None:
                        return f"the field '{field}' is neither a non_gaussian expansion nor a normal field with modes"
        return None

    def _joined(self, pieces: list[tuple[Ints, Floats]]) -> Floats:
        if len(pieces[0][0]) == self._site_count:
            return widened(pieces[0][1], self._site_count)
        whole = np.full((max(len(values) for _, values in pieces), self._site_count), np.nan)
        for sites, values in pieces:
            whole[:, _as_slice(sites)] = values
        return whole


def _as_slice(sites: Ints) -> Ints | slice:
    return slice(sites[0], sites[-1] + 1) if sites[-1] - sites[0] + 1 == len(sites) else sites


def _laws(kind: str, given: Collection[str]) -> dict[str, str]:
    for key in given:
        if (key in _OF_DIFFUSION) != (kind == "diffusion"):
            fitting = (each for each in Material.values if (each in _OF_DIFFUSION) == (kind == "diffusion"))
            raise InputError(f"does not belong to a {kind} model, whose materials take {', '.join(fitting)}", key)
    if kind == "diffusion":
        if "conductivity" not in given:
            raise InputError("is missing; add it", "conductivity")
        return {"conductivity": "conductivity"}
    if len(moduli := tuple(key for key in _MODULI if key in given)) != 2:
        raise InputError(f"give two of young, poisson and shear; it has {', '.join(moduli) or 'none'}")
    if ("cohesion" in given) != ("friction" in given):
        missing = "friction" if "cohesion" in given else "cohesion"
        raise InputError("is missing; a strength needs both cohesion and friction, either of which may be 0", missing)
    shear, lame, reduced = _LAWS[moduli[0], moduli[1]]
    return {"lame": reduced if kind == "plane_stress" else lame, "shear": shear} | (
        _STRENGTH if "friction" in given else {}
    )


def _require_covered_once(space: Space, regions: Mapping[str, Ints]) -> None:
    mesh, names = space.mesh, list(regions)
    owners = np.full(mesh.cell_count, -1)
    for number, (name, cells) in enumerate(regions.items()):
        if len(both := cells[owners[cells] >= 0]):
            raise InputError(
                f"{len(both):,} cells, such as the one at {spot(mesh.centroids[both[0]])}, have the material "
                f"'{names[owners[both[0]]]}' too; give each cell one material",
                f"materials.{name}",
            )
        owners[cells] = number
    if len(bare := np.flatnonzero(owners < 0)):
        groups = [name for name, group in mesh.groups.items() if (owners[group.cells] < 0).any()]
        within = f"; they lie in the groups {', '.join(groups[:10])}" * bool(groups)
        raise InputError(
            f"{len(bare):,} of {mesh.cell_count:,} cells have no material, such as the one at "
            f"{spot(mesh.centroids[bare[0]])}{within}",
            "materials",
        )
