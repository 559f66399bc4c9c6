"""A limit on the mesh: its places, the gauge that reads its response there, and the threshold."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from sfem.arrays import Floats, Ints
from sfem.errors import InputError, at_key, unknown
from sfem.fem.flow import FlowGauge, within_one
from sfem.fem.gauges import STRESS_MEASURES, Gauge, LengthGauge, LinearGauge, StressGauge
from sfem.fem.points import Points, around_nodes, at_nodes, at_point, gradient_matrices, shape_values
from sfem.mesh.parts import Facets
from sfem.models.continuum.boundary import point_of
from sfem.models.continuum.equations import Equations
from sfem.models.continuum.names import single
from sfem.models.continuum.parts import Limit
from sfem.models.continuum.quantities import Binding, Quantity, Values

_SIZES = ("displacement", "gradient", "von_mises", "flow")


@dataclass(frozen=True, eq=False)
class Check:
    """The margin at each of P places is ``sign * (threshold - response) / scale``; `sign` is 1 for a maximum."""

    response: str
    place: Points
    gauge: Gauge
    limit: Quantity
    sign: float
    scale: float = 1.0
    warnings: tuple[str, ...] = ()

    def threshold(self, binding: Binding, values: Values) -> Floats:
        """The limit's (n or 1, P or 1) values."""
        return binding.evaluate(self.limit, values)

    def margins(self, threshold: Floats, response: Floats) -> Floats:
        """The margins of some responses."""
        margins = threshold - response if self.sign > 0 else response - threshold
        return margins if self.scale == 1 else margins / self.scale

    def worst(self, threshold: Floats, response: Floats) -> Floats:
        """The least of each sample's margins."""
        if threshold.shape[1] > 1:
            return self.margins(threshold, response).min(axis=1)
        return self.margins(threshold[:, 0], response.max(axis=1) if self.sign > 0 else response.min(axis=1))

    def governing(self, threshold: Floats, response: Floats) -> Floats:
        """Each sample's response at the place where its margin is least."""
        return response[np.arange(len(response)), self.margins(threshold, response).argmin(axis=1)]


def check_of(model: Equations, key: str, limit: Limit) -> Check:
    """The check for a limit whose values are expressions, and which stands at `key` in a case file."""
    with at_key(key):
        if limit.response not in model.response_names:
            raise unknown(f"response of a {model.kind} model:", limit.response, model.response_names, "response")
        if (limit.max is None) == (limit.min is None):
            raise InputError("give either 'max' or 'min'; for both, write two limit states")
        side, sign = ("min", -1.0) if limit.max is None else ("max", 1.0)
        expression = single(getattr(limit, side), side)
        if limit.response == "flow":
            place, gauge, warnings = _flow(model, limit)
        else:
            place, warnings = _place(model, limit), ()
            gauge = gauge_of(model, limit.response, place)
    quantity = Quantity(model.mesh, expression, place, f"{key}.{side}")
    if limit.response in _SIZES and quantity.constant is not None and quantity.constant.max() < 0:
        signed = f", or use {limit.response}_{model.mesh.axes[-1]}" * (limit.response in ("displacement", "gradient"))
        raise InputError(f"{limit.response} is a size, never negative; give a positive 'max'{signed}", quantity.key)
    return Check(limit.response, place, gauge, quantity, sign, warnings=warnings)


def gauge_of(model: Equations, response: str, place: Points) -> Gauge:
    """The gauge of any response but the flow."""
    if response == "mohr_coulomb":
        for name, region in model.materials.regions.items():
            if "sine" not in region.laws and np.isin(place.cells, region.cells).any():
                raise InputError(
                    f"mohr_coulomb needs cohesion and friction, which the material '{name}' lacks; add them, or "
                    "keep the limit state off that material with 'on' or 'where'",
                    "response",
                )
    if response in STRESS_MEASURES:
        return StressGauge(model.space, place, response, confined=model.kind != "plane_stress")
    vector, _, axis = response.partition("_")
    if vector == "gradient":
        matrices = gradient_matrices(model.mesh, place)
    else:
        values = shape_values(model.mesh, place)
        matrices = [model.space.along(values, each) for each in range(model.axes)]
    if axis or vector == "value":
        return LinearGauge(matrices["xyz".index(axis or "x")])
    return LengthGauge(matrices)


def _place(model: Equations, limit: Limit) -> Points:
    """Displacements and values are read at nodes. The others are read at sites, or at nodes if no cell is there."""
    mesh, sites = model.mesh, model.space.sites
    continuous = limit.response.startswith(("displacement", "value"))
    if (point := point_of(limit)) is not None:
        with at_key("at"):
            return at_point(mesh, sites, point)[: 1 if continuous else None]
    if continuous:
        return at_nodes(mesh, sites, mesh.select_nodes(limit.on, limit.where))
    with suppress(InputError):  # any fault but a lack of cells is raised again below
        return sites[np.isin(sites.cells, mesh.select_cells(limit.on, limit.where))]
    around = around_nodes(mesh, sites, mesh.select_nodes(limit.on, limit.where))
    with suppress(InputError):  # the rim of a region is read on its own side
        inside = np.isin(around.cells, mesh.select_cells(limit.on))
        return around[inside] if inside.any() else around
    return around


def _flow(model: Equations, limit: Limit) -> tuple[Points, Gauge, tuple[str, ...]]:
    mesh = model.mesh
    if limit.at is not None or (limit.on is None and limit.where is None):
        raise InputError("a flow needs the surface that it passes through: give 'on' or 'where'")
    nodes, facets = _surface(model, limit)
    if _is_sealed(model, nodes, facets):
        raise InputError("nothing flows through this place: it has neither a prescribed value nor a flux")
    held = [support.nodes for support in model.supports.values()]
    sources = [(term.quantity.place, term.matrix) for term in model.load_sum.terms]
    every = at_nodes(mesh, model.space.sites, nodes)
    middle = np.linalg.norm(every.points - every.points.mean(axis=0), axis=1).argmin()
    place = replace(every[[middle]], kind="points", nodes=None)
    return place, FlowGauge(model.space, nodes, facets, held, sources), facets.warnings


def _is_sealed(model: Equations, nodes: Ints, facets: Facets) -> bool:
    """Whether a surface is all insulated boundary; it may still touch a support at its rim."""
    return bool(
        len(facets)
        and np.isin(facets.numbers, model.mesh.boundary.numbers).all()
        and all(model.free[part.block.nodes, 0].any(axis=1).all() for part in model.mesh.facet_blocks(facets))
        and not any(np.isin(support.nodes, nodes).all() for support in model.supports.values())
        and not any(np.isin(facets.numbers, each.facets.numbers).any() for each in model.loads.values() if each.facets)
    )


def _surface(model: Equations, limit: Limit) -> tuple[Ints, Facets]:
    """Facets if the place has any, or else separate nodes, such as a well. A drain inside the mesh counts as a well."""
    mesh = model.mesh
    try:
        facets = mesh.select_facets(limit.on, limit.where)
    except InputError:
        nodes = mesh.select_nodes(limit.on, limit.where)
        held = mesh.boundary[within_one(mesh, mesh.boundary, [each.nodes for each in model.supports.values()])]
        if model.free[nodes].any() or np.isin(nodes, mesh.nodes_of(held)).all():
            raise
        return nodes, Facets()
    nodes = mesh.nodes_of(facets)
    if not model.free[nodes].any():
        facets = replace(facets, numbers=np.intersect1d(facets.numbers, mesh.boundary.numbers))
    return nodes, facets
