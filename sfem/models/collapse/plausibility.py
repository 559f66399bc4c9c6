"""Signs that a collapse model is not the one that was meant: a unit, a sign or a level that is probably a slip."""

from collections.abc import Iterator

import numpy as np

from sfem.mesh.entities import joined
from sfem.mesh.geometry import spot
from sfem.models.collapse.bounds import Bounds
from sfem.models.on_mesh.diagnostics import common_warnings


def warnings(bounds: Bounds) -> Iterator[str]:
    """About the soils, the water, the loads and kh, at the means."""
    body, mesh, triangles, means = (
        bounds.body,
        bounds.mesh,
        bounds.triangles,
        bounds.properties.mean_values(),
    )
    weights = means["unit_weight"]
    weightless = [name for name, soil in body.soils.items() if "unit_weight" not in soil]
    if weightless and (len(weightless) < len(body.soils) or body.water):
        yield f"No unit_weight is given for {', '.join(weightless)}, which is therefore weightless."
    yield from common_warnings(bounds.properties.model_at_means())
    if body.water:
        yield from body.water.warnings
    if (np.abs(means["inertia"]) > weights).any():
        yield "kh is a share of gravity, such as 0.1, and at the means this one is above 1."
    for name in body.loads:
        facets, forces = mesh.groups[f"loads.{name}"].facets, bounds.load_vectors(name)
        normals = triangles.normals[facets.cells, facets.sides]
        pulls = np.sum(forces * normals, axis=1) / np.hypot(*normals.T)
        if pulls.sum() > 0.5 * np.hypot(*forces.T).sum():
            yield (
                f"The load {name} pulls on the ground, as at {spot(triangles.gauss_points(facets)[0])}. A pressure is "
                "positive into the body, and a force along its axis. If the pull is meant, soil carries it in tension, "
                "which may be unsafe."
            )


def free_water(bounds: Bounds) -> Iterator[str]:
    """A note on the free water at the means, which a table brings about wherever it runs above the ground."""
    body, mesh, triangles = bounds.body, bounds.mesh, bounds.triangles
    if not body.water:
        return
    facets = mesh.groups["water"].facets
    ends = triangles.vertices(
        facets[~np.isin(facets.numbers, joined(held.numbers for held, _ in body.held(mesh)))]
    )
    first, second = triangles.points[ends.T]
    points = (first + np.linspace(0, 1, 17)[:, None, None] * (second - first)).reshape(-1, 2)
    depths = bounds.properties.mean_pore_pressures(points) / body.water.unit_weight
    x = points[depths > 1e-3 * np.ptp(mesh.bounds[:, 1]), 0].round(2)
    if len(x):
        yield (
            f"At the means free water stands on the ground between x = {x.min():.7g} and {x.max():.7g}, up to "
            f"{depths.max():.3g} deep, and presses on it."
        )
