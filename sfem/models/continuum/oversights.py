"""Signs that a sound model is not the one that was meant: a place, a sign or a unit that is probably a slip."""

from collections.abc import Iterator, Mapping
from contextlib import suppress

import numpy as np

from sfem.arrays import Floats
from sfem.errors import InputError
from sfem.fem.flow import FlowGauge
from sfem.fem.points import shape_values
from sfem.fem.state import State
from sfem.mesh.geometry import spot
from sfem.mesh.places import selected_share
from sfem.models.continuum.checks import Check
from sfem.models.continuum.equations import Equations
from sfem.models.continuum.parts import Limit
from sfem.models.continuum.quantities import Binding

_JAGGED = 0.05
_PATCHY = 0.5
_RADIANS = 1.0
_SLIGHT = 0.1
_CANCELLED = 0.25


def of_model(model: Equations, binding: Binding) -> Iterator[str]:
    """Warnings about the inputs, materials, supports and loads."""
    for name in (name for name in model.names.random if name not in binding.random.slices):
        yield f"Nothing uses '{name}', so it is left out of the analyses."
    if not model.load_sum.terms and not model.prescribed_sum.terms:
        yield "The model has no load, and every prescribed value is zero, so every response is zero."
    yield from _materials(model, binding)
    yield from _supports(model)
    yield from _loads(model)


def of_limits(
    model: Equations,
    binding: Binding,
    limits: Mapping[str, Limit],
    checks: Mapping[str, Check],
    state: State,
    solution: Floats,
) -> Iterator[str]:
    """Warnings about the limits, given the state and the solution at the means."""
    for name, check in checks.items():
        found = (
            _patchy(model, limits[name], check),
            _held(model, check),
            _other_sign(check, check.threshold(binding, binding.random.means), check.gauge.read(state, solution)),
            _cancelled(model, check, state, solution),
        )
        yield from (f"Limit state {name}: {text}." for text in found if text)


def _materials(model: Equations, binding: Binding) -> Iterator[str]:
    for name, region in model.materials.regions.items():
        part = model.parts["materials"][name]
        if part.where is not None and abs((share := selected_share(model.mesh, part.on, part.where)) - 1) > _JAGGED:
            yield (
                f"Material {name}: '{part.where}' cuts through cells, and those that it selects by their centroids "
                f"make up about {share:.0%} of that region; put the sides of cells on its border."
            )
        given = {key: binding.evaluate(each, binding.random.means) for key, each in region.given.items()}
        if "friction" in given and 0 < (angle := given["friction"].max()) < _RADIANS:
            yield f"Material {name}: the friction angle {angle:.3g} is read in degrees, not in radians."
        if "unit_weight" in given and given["unit_weight"].min() < 0:
            yield f"Material {name}: a negative unit_weight acts upward; a positive one acts down."


def _supports(model: Equations) -> Iterator[str]:
    """A condition that describes a line or a plane inside the mesh holds only its ends."""
    for name, support in model.supports.items():
        part = model.parts["supports"][name]
        if part.on is not None or part.where is None:
            continue
        with suppress(InputError):
            model.mesh.select_facets(where=part.where)
            continue
        if inside := len(model.mesh.select_nodes(where=part.where)) - len(support.nodes):
            yield (
                f"Support {name}: '{part.where}' selects from the boundary only, and leaves out {inside:,} nodes "
                "inside the mesh; to hold them too, name a group of facets or cells with 'on'."
            )


def _loads(model: Equations) -> Iterator[str]:
    for name, load in model.loads.items():
        yield from (f"Load {name}: {text}." for text in (load.facets.warnings if load.facets else ()))
        reach = [abs(term.matrix).sum(axis=0) for term in model.load_sum.terms if term.quantity.place is load.place]
        if reach and sum(reach) @ model.free.ravel() <= 1e-9 * np.sum(reach):
            yield f"Load {name} has no effect on the solution: it acts only on what the supports hold."
        if (
            load.kind == "pressure"
            and (inside := ~np.isin(np.asarray(load.place.facets), model.mesh.boundary.numbers)).any()
        ):
            point, way = load.place.points[inside][0], np.round(load.components[0][1][inside][0], 2) + 0.0
            yield (
                f"Load {name} acts on facets inside the mesh, which have two sides. At {spot(point)} a positive "
                f"pressure pushes along {spot(way)}; give a traction to choose the direction."
            )


def _patchy(model: Equations, limit: Limit, check: Check) -> str | None:
    if check.place.kind != "sites" or limit.where is None:
        return None
    if (share := selected_share(model.mesh, limit.on, limit.where)) >= _PATCHY:
        return None
    return (
        f"'{limit.where}' is thinner than the cells, and those whose centroids meet it make up only about {share:.0%} "
        "of that region; widen it, or name the surface itself, which is checked at nodes"
    )


def _held(model: Equations, check: Check) -> str | None:
    vector, _, axis = check.response.partition("_")
    if vector not in ("displacement", "value"):
        return None
    nodes = shape_values(model.mesh, check.place).indices
    if (model.free[nodes, "xyz".index(axis)] if axis else model.free[nodes]).any():
        return None
    return f"the supports prescribe {check.response} all over its place, so it does not depend on the solution"


def _other_sign(check: Check, threshold: Floats, response: Floats) -> str | None:
    """A settlement or a compression that was given as a positive number."""
    vector, _, axis = check.response.partition("_")
    side = np.sign(threshold.flat[0])
    if not axis or vector not in ("displacement", "stress", "gradient") or (side * threshold <= 0).any():
        return None
    along, against = (side * response).max(), (-side * response).max()
    if along > _SLIGHT * against or against < _SLIGHT * np.abs(threshold).min():
        return None
    rule = "tension is positive" if vector == "stress" else f"it is positive along {axis}"
    return (
        f"at the means {check.response} reaches {-side * against:.4g}, but its limit has the other sign ({rule}); "
        f"to bound that response, give a {'negative min' if side > 0 else 'positive max'}"
    )


def _cancelled(model: Equations, check: Check, state: State, solution: Floats) -> str | None:
    if not isinstance(check.gauge, FlowGauge):
        return None
    nodes = check.gauge.nodes
    if not (np.isin(nodes, model.mesh.nodes_of(model.mesh.boundary)) | ~model.free[nodes, 0]).all():
        return None  # a section has no reactions
    around = model.space.forces(state.coefficients, solution, model.space.blocks_around(nodes))[0]
    entering, leaving = np.maximum(around[nodes], 0).sum(), np.maximum(-around[nodes], 0).sum()
    gross, net = entering + leaving, check.gauge.read(state, solution).item()
    if gross <= 1e-9 * np.abs(around).max() or max(net, abs(entering - leaving)) > _CANCELLED * gross:
        return None
    return (
        f"at the means about {entering:.3g} flows in through its place and {leaving:.3g} flows out, and only the "
        "difference is checked; name the inlet or the outlet alone"
    )
