"""Reasons to doubt a continuum model, found before any analysis."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy import special

from sfem.arrays import Floats
from sfem.fem.gauges import STRESS_MEASURES
from sfem.fem.locking import parasitic_share
from sfem.fem.points import around_nodes
from sfem.fem.state import State
from sfem.mesh.geometry import spot
from sfem.models.continuum.checks import Check, gauge_of
from sfem.models.continuum.equations import Equations
from sfem.models.continuum.quantities import Binding, widened

_INCOMPRESSIBLE = 0.45
_PARASITIC = 0.1
_MISSED = 0.1
_TRIAL_VALUES = 2**20
_TAIL = 4.0
_CONTRAST = 1e6
_ROUND_OFF = 1e-3


def doubts(model: Equations, binding: Binding, checks: Collection[Check], state: State, solution: Floats) -> list[str]:
    """Warnings in plain sentences, given the state and the solution at the means."""
    found = [*map(_sentence, model.mesh.warnings), *binding.random.warnings]
    found += _clashes(model, binding)
    found += _negative_values(model, binding)
    found += _inadmissible_tails(model, binding)
    if model.axes > 1:
        found += _locking(model, state, solution)
    found += _round_off(model, binding, checks, state, solution)
    for check in checks:
        found += [*map(_sentence, check.warnings), *_singular(model, check)]
        found += _missed_peak(model, binding, check, state, solution)
    return list(dict.fromkeys(found))


def _sentence(text: str) -> str:
    return text[0].upper() + text[1:].removesuffix(".") + "."


def _clashes(model: Equations, binding: Binding) -> Iterator[str]:
    for (first, one), (last, other) in combinations(model.supports.items(), 2):
        nodes, *columns = np.intersect1d(one.nodes, other.nodes, return_indices=True)
        for axis in set(one.axes) & set(other.axes):
            given = (binding.evaluate(each.values[axis], binding.random.means) for each in (one, other))
            a, b = (widened(v, len(each.nodes))[0] for v, each in zip(given, (one, other), strict=True))
            differ = np.abs(a[columns[0]] - b[columns[1]]) > 1e-6 * max(np.abs(a).max(), np.abs(b).max())
            if differ.any():
                yield (
                    f"The supports {first} and {last} give different values at "
                    f"{spot(model.mesh.points[nodes[differ][0]])}; {last} counts there. Gradients, stresses and flows "
                    "at such a jump grow without bound as the mesh is refined."
                )


def _negative_values(model: Equations, binding: Binding) -> Iterator[str]:
    """A strength or a weight below zero leaves the equations solvable, so it would pass unseen."""
    given = (region.given for region in model.materials.regions.values())
    random = [
        q for each in given for key, q in each.items() if key in ("cohesion", "friction", "unit_weight") and q.random
    ]
    if not random:
        return
    count = int(np.clip(_TRIAL_VALUES // max(len(model.space.sites), binding.random.dimension), 8, 1000))
    values = binding.random.values(np.random.default_rng(0).standard_normal((count, binding.random.dimension)))
    for quantity in (each for each in random if binding.evaluate(each, binding.random.means).min() >= 0):
        if negative := np.count_nonzero(binding.evaluate(quantity, values).min(axis=1) < 0):
            yield (
                f"{quantity.key} is negative somewhere in {negative} of {count} trial samples. Such values are used as "
                "they are; a lognormal distribution has none."
            )


def _inadmissible_tails(model: Equations, binding: Binding) -> Iterator[str]:
    """Samplers count such samples, but a search for design points may never meet one."""
    random = binding.random
    marginals = {name: field.marginal for name, field in random.fields.items()} | random.variables.marginals
    for name in sorted(frozenset().union(*(each.random for each in model.materials.quantities))):
        tails = marginals[name].from_normal(np.full((2, random.means[name].shape[1]), [[-_TAIL], [_TAIL]]))
        with np.errstate(invalid="ignore", over="ignore"):
            admissible = model.materials.evaluate(binding, random.means | {name: tails}, 2)[1]
        if not admissible.all():
            yield (
                f"'{name}' makes the material inadmissible with a probability above {special.ndtr(-_TAIL):.0e} at a "
                "point. FORM and SORM leave such samples out of Pf; use a lognormal or a bounded distribution."
            )


def _locking(model: Equations, state: State, solution: Floats) -> Iterator[str]:
    mesh, (lame, shear) = model.mesh, (each[0] for each in state.coefficients)
    linear = np.repeat([block.cell_type.order == 1 for block in mesh.blocks], [len(block) for block in mesh.blocks])
    if not linear.any():
        return
    poisson = (lame / (2 * (lame + shear)))[linear[model.space.sites.cells]].max()
    if poisson > _INCOMPRESSIBLE + 1e-9:
        yield (
            f"Linear cells lock where Poisson's ratio is above {_INCOMPRESSIBLE} (here it reaches {poisson:.4g}): "
            "displacements come out too small, and stresses scatter. Use second-order cells."
        )
    if (share := parasitic_share(model.space, shear, solution[0], list(model.regions.values()))) > _PARASITIC:
        yield (
            f"The linear cells lock in bending, or are too coarse for the loads: about {min(share, 1):.0%} of the "
            "strain energy is an artefact of the mesh, so displacements and stresses come out too small. Use "
            "second-order cells, or more cells through the thickness."
        )


def _round_off(
    model: Equations, binding: Binding, checks: Collection[Check], state: State, solution: Floats
) -> Iterator[str]:
    """The same equations times a factor have the same solution, but other rounding errors."""
    if (contrast := state.coefficients[-1].max() / state.coefficients[-1].min()) < _CONTRAST:
        return
    scaled = (
        replace(state, coefficients=tuple(factor * each for each in state.coefficients), loads=factor * state.loads)
        for factor in (0.7, 1.3)
    )
    solutions = np.vstack([solution, *map(model.solve, scaled)])
    for check in checks:
        responses = np.vstack([check.gauge.read(state, each[None]) for each in solutions])
        size = max(np.abs(responses[0]).max(), np.abs(check.threshold(binding, binding.random.means)).min())
        if not np.ptp(responses, axis=0).max() <= _ROUND_OFF * size:
            yield (
                f"Round-off spoils {check.response}: one material is {contrast:.0e} times as stiff or as permeable as "
                "another. Bring them within a factor of about 1e6, which changes little else."
            )


def _singular(model: Equations, check: Check) -> Iterator[str]:
    if check.response not in STRESS_MEASURES:
        return
    for name, load in model.loads.items():
        if load.kind == "force" and np.isin(load.place.cells, check.place.cells).any():
            yield (
                f"The stress under the point force {name} grows without bound as the mesh is refined, and "
                f"{check.response} is checked there. Spread the force as a traction, or check a place away from it."
            )


def _missed_peak(model: Equations, binding: Binding, check: Check, state: State, solution: Floats) -> Iterator[str]:
    """Second-order cells invite coarse meshes, in which the quadrature points lie well inside the surface."""
    mesh = model.mesh
    if check.place.kind != "sites" or len(model.space.sites) == mesh.cell_count:
        return
    inside, threshold = check.gauge.read(state, solution)[0], check.threshold(binding, binding.random.means)
    worst = check.margins(threshold, inside[None]).argmin()
    cell = check.place.cells[[worst]]
    around = around_nodes(mesh, model.space.sites, mesh.nodes_of(cell))
    rim = gauge_of(model, check.response, around[around.cells == cell]).read(state, solution)[0]
    peak = rim.max() if check.sign > 0 else rim.min()
    if abs(peak - inside[worst]) > _MISSED * max(np.abs(inside).max(), np.abs(threshold).min()):
        yield (
            f"{check.response} is checked at quadrature points. At the means it reaches {inside[worst]:.4g} at "
            f"{spot(check.place.points[worst])}, but {peak:.4g} at a node of that cell. Refine the mesh there, or add "
            "a limit on the surface, which is checked at nodes."
        )
