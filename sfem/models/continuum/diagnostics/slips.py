"""Signs that a sound model is not the one that was meant: a place, a sign or a unit that is probably a slip."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from sfem.basics.arrays import Floats
from sfem.basics.errors import InputError
from sfem.calculus.tape import widened
from sfem.fem.points import shape_values
from sfem.mesh.geometry import spot
from sfem.mesh.selection import selected_share
from sfem.models.continuum.chain import Chain
from sfem.models.continuum.checks import Check
from sfem.models.continuum.limits import Limits
from sfem.models.continuum.responses.flow import Flow
from sfem.models.continuum.responses.reduced import Derived
from sfem.models.continuum.stage import Stage
from sfem.models.continuum.static import Static
from sfem.models.continuum.unconfined import Unconfined
from sfem.models.description.limits import Limit
from sfem.models.on_mesh.state import State

_JAGGED = 0.05
_PATCHY = 0.5
_RADIANS = 1.0
_HEAVIEST = 10.0  # times the weight of water, of which steel has 8
_SLIGHT = 0.1
_CANCELLED = 0.25


def warnings(limits: Limits) -> Iterator[str]:
    """About the inputs, materials, supports, loads and limits."""
    model, stage, means = limits.model, limits.model.stage, limits.at_means
    yield from limits.names.warnings()
    system = stage.system(means)
    if not stage.external.terms and system.prescribed is None and not system.loads.any():
        yield "The model has no load, and every prescribed value is zero, so every response is zero."
    yield from _materials(model, means)
    yield from _water(model, means)
    yield from _thickness(limits)
    yield from _supports(model)
    yield from _loads(stage, means)
    for name, response in limits.named.items():
        yield from (f"Response {name}: {text}." for text in response.warnings)
    for name, check in limits.checks.items():
        if isinstance(check.response, Derived) or not isinstance(
            limit := limits.given[name], Limit
        ):
            continue
        found = (
            _patchy(stage, limit, check),
            _held(stage, check),
            _other_sign(check, means[check.limit], check.response.read(means)),
            _cancelled(stage, check, means),
        )
        yield from (f"Limit state {name}: {text}." for text in found if text)


def of_friction(name: str, angles: Floats) -> Iterator[str]:
    """A warning if a material's friction angles look like radians."""
    if 0 < angles.max() < _RADIANS:
        yield f"Material {name}: the friction angle {angles.max():.3g} is read in degrees, not in radians."


def of_buoyancy(name: str, weights: Floats, water: float) -> Iterator[str]:
    """A warning if the unit weights of a material's wet part do not go with that of the water."""
    if len(weights) and not water <= (weight := weights.mean()) <= _HEAVIEST * water:
        yield (
            f"Material {name} has a unit_weight of {weight:.4g}, under water whose own is {water:.4g}. Give the total "
            "weight, not the buoyant one, and water.unit_weight in the same units."
        )


def _water(model: Chain, means: State) -> Iterator[str]:
    for each in model.stages:
        if each.water:
            yield from each.water.warnings(means)
    if isinstance(stage := model.stage, Static) and stage.water:
        sites = stage.space.sites
        wet = (stage.pore_pressures(means, stage.space.probe(sites))[0] > 0) & stage.space.active[
            sites.cells
        ]
        weights = widened(stage.materials.values(means, "unit_weight"), len(sites))[0]
        for name, region in stage.materials.regions.items():
            own = region.place.sites[(wet & (weights > 0))[region.place.sites]]
            yield from of_buoyancy(name, weights[own], stage.water.unit_weight(means))


def _materials(model: Chain, means: State) -> Iterator[str]:
    for name, region in model.stage.materials.regions.items():
        part = model.parts["materials"][name]
        if (
            part.where is not None
            and abs((share := selected_share(model.mesh, part.on, part.where)) - 1) > _JAGGED
        ):
            yield (
                f"Material {name}: '{part.where}' cuts through elements, and those that it selects by their centroids "
                f"make up about {share:.0%} of that region; put the sides of elements on its border."
            )
        given = region.evaluate(means)
        if "friction" in given:
            yield from of_friction(name, given["friction"])
        if "unit_weight" in given and given["unit_weight"].min() < 0:
            yield f"Material {name}: a negative unit_weight acts upward; a positive one acts down."


def _thickness(limits: Limits) -> Iterator[str]:
    """Whatever is given per area grows with the thickness, as the stiffness does."""
    thickness, means = getattr(limits.model.stage, "thickness", None), limits.at_means
    for name in sorted(thickness.random - limits.names.fields.keys()) if thickness else ():
        other = limits.state({**means.values, name: 1.1 * means.values[name]})
        usual, thicker = (limits.margins(each, limits.responses(each)) for each in (means, other))
        if means.values[name].all() and np.abs(thicker - usual).max() <= 1e-8 * np.abs(usual).max():
            yield (
                f"The thickness '{name}' has no effect on the limits, since a traction or a pressure is per area. For "
                "a total load, give a force, or divide the traction by the thickness."
            )


def _supports(model: Chain) -> Iterator[str]:
    """A condition that describes a line or a plane inside the mesh holds only its ends."""
    for name, support in model.stage.supports.items():
        part = model.parts["supports"].get(name)
        if part is None or part.on is not None or part.where is None:
            continue
        with suppress(InputError):
            model.mesh.select_facets(where=part.where)
            continue
        if inside := len(model.mesh.select_nodes(where=part.where)) - len(support.nodes):
            yield (
                f"Support {name}: '{part.where}' selects from the boundary only, and leaves out {inside:,} nodes "
                "inside the mesh; to hold them too, name a group of facets or elements with 'on'."
            )


def _loads(stage: Stage, means: State) -> Iterator[str]:
    is_free = stage.takes_flux(means) if isinstance(stage, Unconfined) else stage.free.ravel()
    for name, load in stage.loads.items():
        yield from (
            f"Load {name}: {text}." for text in (load.facets.warnings if load.facets else ())
        )
        reach = [
            abs(term.matrix).sum(axis=0)
            for term in stage.external.terms
            if term.quantity.place is load.place
        ]
        if reach and sum(reach) @ is_free <= 1e-9 * np.sum(reach):
            yield f"Load {name} has no effect on the solution: it acts only on what the supports hold."
        if (
            load.kind == "pressure"
            and (
                inside := ~np.isin(np.asarray(load.place.facets), stage.space.boundary.numbers)
            ).any()
        ):
            point, way = (
                load.place.points[inside][0],
                np.round(load.components[0][1][inside][0], 2) + 0.0,
            )
            yield (
                f"Load {name} acts on facets inside the mesh, which have two sides. At {spot(point)} a positive "
                f"pressure pushes along {spot(way)}; give a traction to choose the direction."
            )


def _patchy(stage: Stage, limit: Limit, check: Check) -> str | None:
    if check.place.kind != "sites" or limit.where is None:
        return None
    if (share := selected_share(stage.mesh, limit.on, limit.where)) >= _PATCHY:
        return None
    return (
        f"'{limit.where}' is thinner than the elements, and those whose centroids meet it make up only about "
        f"{share:.0%} of that region; widen it, or name the surface itself, which is checked at nodes"
    )


def _held(stage: Stage, check: Check) -> str | None:
    vector, _, axis = check.response.name.partition("_")
    if vector not in ("displacement", "value"):
        return None
    nodes = shape_values(stage.mesh, check.place).indices
    if (stage.free[nodes, "xyz".index(axis)] if axis else stage.free[nodes]).any():
        return None
    return f"the supports prescribe {check.response.name} all over its place, so it does not depend on the solution"


def _other_sign(check: Check, threshold: Floats, response: Floats) -> str | None:
    """A settlement or a compression that was given as a positive number."""
    vector, _, axis = check.response.name.partition("_")
    side = np.sign(threshold.flat[0])
    if (
        not axis
        or vector not in ("displacement", "stress", "gradient")
        or (side * threshold <= 0).any()
    ):
        return None
    along, against = (side * response).max(), (-side * response).max()
    if along > _SLIGHT * against or against < _SLIGHT * np.abs(threshold).min():
        return None
    rule = "tension is positive" if vector == "stress" else f"it is positive along {axis}"
    return (
        f"at the means {check.response.name} reaches {-side * against:.4g}, but its limit has the other sign ({rule}); "
        f"to bound that response, give a {'negative min' if side > 0 else 'positive max'}"
    )


def _cancelled(stage: Stage, check: Check, means: State) -> str | None:
    if not isinstance(check.response, Flow) or isinstance(stage, Unconfined):
        return None
    nodes = check.response.nodes
    if not (np.isin(nodes, stage.mesh.nodes_of(stage.mesh.boundary)) | ~stage.free[nodes, 0]).all():
        return None  # a section has no reactions
    probe = stage.space.around(nodes)
    around = probe.forces(stage.stresses(means, probe))[0]
    entering, leaving = np.maximum(around[nodes], 0).sum(), np.maximum(-around[nodes], 0).sum()
    gross, net = entering + leaving, check.response.read(means).item()
    if (
        gross <= 1e-9 * np.abs(around).max()
        or max(net, abs(entering - leaving)) > _CANCELLED * gross
    ):
        return None
    return (
        f"at the means about {entering:.3g} flows in through its place and {leaving:.3g} flows out, and only the "
        "difference is checked; name the inlet or the outlet alone"
    )
