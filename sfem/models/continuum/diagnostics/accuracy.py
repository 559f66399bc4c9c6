"""Signs that the model which was meant is not solved well: by its mesh, in its tails, or for round-off."""

from collections.abc import Collection, Iterator
from itertools import combinations

import numpy as np
from scipy import special

from sfem.calculus.tape import widened
from sfem.fem.kinematics import Axisymmetric
from sfem.fem.locking import parasitic_share
from sfem.fem.points import around_nodes, within_one
from sfem.mesh.entities import AXISYMMETRIC_ELEMENTS
from sfem.mesh.geometry import spot
from sfem.models.continuum.checks import Check
from sfem.models.continuum.equations import System
from sfem.models.continuum.limits import Limits
from sfem.models.continuum.stage import Stage
from sfem.models.continuum.static import Static
from sfem.models.continuum.unconfined import Unconfined
from sfem.models.on_mesh.quantities import Binding
from sfem.models.on_mesh.state import State

_INCOMPRESSIBLE = 0.45
_PARASITIC = 0.1
_MISSED = 0.1
_RADII = {1: 1.5, 2: 2.5}
"""By their order, the radius of elements' centroids over that of a well at which its flow is 1 or 2% too high."""
_TRIAL_VALUES = 2**20
_TAIL = 4.0
_CONTRAST = 1e6
_ROUND_OFF = 1e-3


def warnings(limits: Limits) -> Iterator[str]:
    """About the mesh, the fields, the materials and the responses."""
    stage, means = limits.model.stage, limits.at_means
    round_an_axis = isinstance(stage.space.kinematics, Axisymmetric)
    yield from (
        _sentence(text)
        for text in stage.mesh.warnings
        if not (round_an_axis and AXISYMMETRIC_ELEMENTS.matches(text))
    )
    yield from limits.random.warnings
    for each in limits.model.stages:
        yield from _clashes(each, means)
        yield from _near_the_axis(each) if round_an_axis else ()
        yield from _negative_values(each, limits.binding)
        yield from _inadmissible_tails(each, limits.binding)
    if isinstance(stage, Static):
        yield from _locking(stage, means)
    yield from _round_off(stage, limits.checks.values(), means)
    for check in limits.checks.values():
        yield from (
            *map(_sentence, () if check.response.parts else check.response.warnings),
            *_singular(stage, check),
        )
        yield from _missed_peak(stage, check, means)


def _sentence(text: str) -> str:
    return text[0].upper() + text[1:].removesuffix(".") + "."


def _clashes(stage: Stage, means: State) -> Iterator[str]:
    for (first, one), (last, other) in combinations(stage.supports.items(), 2):
        nodes, *columns = np.intersect1d(one.nodes, other.nodes, return_indices=True)
        for axis in set(one.axes) & set(other.axes):
            given = (means[each.values[axis]] for each in (one, other))
            if isinstance(stage, Unconfined):  # above its level, the head is the elevation
                given = (
                    np.maximum(means[each.values[0]], stage.mesh.points[each.nodes, -1])
                    for each in (one, other)
                )
            a, b = (
                widened(v, len(each.nodes))[0] for v, each in zip(given, (one, other), strict=True)
            )
            differ = np.abs(a[columns[0]] - b[columns[1]]) > 1e-6 * max(
                np.abs(a).max(), np.abs(b).max()
            )
            if differ.any():
                yield (
                    f"The supports {first} and {last} give different values at "
                    f"{spot(stage.mesh.points[nodes[differ][0]])}; {last} counts there. Gradients, stresses and flows "
                    "at such a jump grow without bound as the mesh is refined."
                )


def _near_the_axis(stage: Stage) -> Iterator[str]:
    """Round a well the head varies as log r, and round a cavity the stress as 1 / r². Wide cells cannot follow."""
    mesh, boundary = stage.mesh, stage.space.boundary
    places = {name: load.facets for name, load in stage.loads.items() if load.facets}
    if stage.space.dofs == 1:
        places |= {
            name: boundary[within_one(mesh, boundary, [each.nodes])]
            for name, each in stage.supports.items()
        }
    for name, facets in places.items():
        for part in mesh.facet_blocks(facets):
            own = mesh.points[part.block.corners, 0].max(axis=1)
            if (
                np.mean(
                    mesh.centroids[facets.cells[part.rows], 0]
                    > _RADII[part.block.cell_type.order] * own
                )
                > 0.5
            ):
                yield (
                    f"The elements along the boundary {name} are too wide for its radius of {own.max():.3g}, so flows "
                    "and stresses may be far off. Keep their width under half their distance from the axis, as "
                    "section_mesh(axisymmetric=True) does; a well needs a radius above zero."
                )


def _negative_values(stage: Stage, binding: Binding) -> Iterator[str]:
    """A strength or a weight below zero leaves the equations solvable, so it would pass unseen."""
    given = (region.given for region in stage.materials.regions.values())
    random = [
        q
        for each in given
        for key, q in each.items()
        if key in ("cohesion", "friction", "unit_weight") and q.random
    ]
    if not random:
        return
    count = int(
        np.clip(_TRIAL_VALUES // max(len(stage.space.sites), binding.random.dimension), 8, 1000)
    )
    values = binding.random.values(
        np.random.default_rng(0).standard_normal((count, binding.random.dimension))
    )
    for quantity in (
        each for each in random if binding.evaluate(each, binding.random.means).min() >= 0
    ):
        if negative := np.count_nonzero(binding.evaluate(quantity, values).min(axis=1) < 0):
            yield (
                f"{quantity.key} is negative somewhere in {negative} of {count} trial samples. Such values are used as "
                "they are; a lognormal distribution has none."
            )


def _inadmissible_tails(stage: Stage, binding: Binding) -> Iterator[str]:
    """Samplers count such samples, but a search for design points may never meet one."""
    random = binding.random
    marginals = {
        name: field.marginal for name, field in random.fields.items()
    } | random.variables.marginals
    for name in sorted(frozenset().union(*(each.random for each in stage.materials.quantities))):
        tails = marginals[name].from_normal(
            np.full((2, random.means[name].shape[1]), [[-_TAIL], [_TAIL]])
        )
        with np.errstate(invalid="ignore", over="ignore"):
            admissible = stage.admissible(State(binding, random.means | {name: tails}))
        if not admissible.all():
            yield (
                f"'{name}' makes the material inadmissible with a probability above {special.ndtr(-_TAIL):.0e} at a "
                "point. FORM and SORM leave such samples out of Pf; use a lognormal or a bounded distribution."
            )


def _locking(stage: Stage, means: State) -> Iterator[str]:
    mesh, width = stage.mesh, len(stage.space.sites)
    lame, mu = (widened(stage.materials.values(means, term), width)[0] for term in ("lame", "mu"))
    shear = widened(
        stage.materials.stiffness(means, stage.space.kinematics.components.index("xy")), width
    )[0]
    linear = np.repeat(
        [block.cell_type.order == 1 for block in mesh.blocks], [len(block) for block in mesh.blocks]
    )
    if not linear.any():
        return
    poisson = (lame / (2 * (lame + np.where(mu > 0, mu, 1.0))))[
        linear[stage.space.sites.cells]
    ].max()
    if poisson > _INCOMPRESSIBLE + 1e-9:
        yield (
            f"Linear elements lock where Poisson's ratio is above {_INCOMPRESSIBLE} (here it reaches {poisson:.4g}): "
            "displacements come out too small, and stresses scatter. Use second-order elements."
        )
    regions = [region.cells for region in stage.materials.regions.values()]
    if (
        share := parasitic_share(stage.space, shear, stage.solution(means)[0], regions)
    ) > _PARASITIC:
        yield (
            f"The linear elements lock in bending, or are too coarse for the loads: about {min(share, 1):.0%} of the "
            "strain energy is an artefact of the mesh, so displacements and stresses come out too small. Use "
            "second-order elements, or more elements through the thickness."
        )


def _round_off(stage: Stage, checks: Collection[Check], means: State) -> Iterator[str]:
    """The same equations times a factor have the same solution, but other rounding errors."""
    coefficients, loads, prescribed = stage.system(means)
    stiffness = stage.materials.stiffness(means, -1)
    if (contrast := np.max(stiffness) / np.min(stiffness)) < _CONTRAST:
        return
    scaled = (
        System([factor * each for each in coefficients], factor * loads, prescribed)
        for factor in (0.7, 1.3)
    )
    states = [
        means,
        *(State(means.binding, means.values).assuming(stage.system, each) for each in scaled),
    ]
    for check in checks:
        responses = np.vstack([check.response.read(each) for each in states])
        size = max(np.abs(responses[0]).max(), np.abs(means[check.limit]).min())
        if not np.ptp(responses, axis=0).max() <= _ROUND_OFF * size:
            yield (
                f"Round-off spoils {check.response.name}: one material is {contrast:.0e} times as stiff or as "
                "permeable as another. Bring them within a factor of about 1e6, which changes little else."
            )


def _singular(stage: Stage, check: Check) -> Iterator[str]:
    if not check.response.local:
        return
    for name, load in stage.loads.items():
        if load.facets is None and np.isin(load.place.cells, check.place.cells).any():
            yield (
                f"The stress under the point force {name} grows without bound as the mesh is refined, and "
                f"{check.response.name} is checked there. Spread the force as a traction, or check away from it."
            )


def _missed_peak(stage: Stage, check: Check, means: State) -> Iterator[str]:
    """Second-order cells invite coarse meshes, in which the integration points lie well inside the surface."""
    mesh = stage.mesh
    if (
        check.place.kind != "sites"
        or not check.response.local
        or len(stage.space.sites) == mesh.cell_count
    ):
        return
    inside, threshold = check.response.read(means)[0], means[check.limit]
    worst = check.margins(means, inside[None]).argmin()
    cell = check.place.cells[[worst]]
    around = around_nodes(mesh, stage.space.sites, mesh.nodes_of(cell))
    rim = type(check.response)(stage, check.response.name, around[around.cells == cell]).read(
        means
    )[0]
    peak = rim.max() if check.sign > 0 else rim.min()
    if abs(peak - inside[worst]) > _MISSED * max(np.abs(inside).max(), np.abs(threshold).min()):
        yield (
            f"{check.response.name} is checked at integration points. At the means it reaches {inside[worst]:.4g} at "
            f"{spot(check.place.points[worst])}, but {peak:.4g} at a node of that element. Refine the mesh there, or "
            "add a limit on the surface, which is checked at nodes."
        )
