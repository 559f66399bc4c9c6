"""What mechanisms look like: where they are, which are alike, and which boundaries they reach."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.cluster import hierarchy
from scipy.spatial import distance

from sfem.basics.arrays import Bools, Floats
from sfem.models.collapse.bounds import Bounds
from sfem.models.collapse.factors import Mode, Solution
from sfem.models.collapse.motion import moving_cells

_TOUCHING = 0.2  # of a mechanism's height: the length over which it must move along a boundary
_UNLIKE = 0.15  # one less the cosine between two velocity fields, above which they are different mechanisms


class Family(NamedTuple):
    """Mechanisms that are alike: their share of all, and the number of the most typical one."""

    share: float
    typical: int


class Extent(NamedTuple):
    """Where a mechanism moves: its range of x, its depth below the ground, its area, `Mode` and lowest level."""

    x: tuple[float, float]
    depth: float
    area: float
    kind: str
    lowest: float

    def stored(self) -> dict[str, Any]:
        """The entry of a result's `mechanisms`."""
        return {"x": list(self.x), "depth": self.depth, "area": self.area, "kind": self.kind}

    def row(self) -> dict[str, Any]:
        """The cells of a table's row. Only a failure that is no plain slide has its kind there."""
        row = {
            "x": list(self.x),
            "depth": self.depth,
            "lowest level": self.lowest,
            "moving area": self.area,
        }
        return row if self.kind == "slide" else row | {"kind": self.kind.replace("_", " ")}


def moving(bounds: Bounds, velocities: Floats) -> Bools:
    """Which cells (n, cells) move, given their (n, cells, 2) velocities."""
    return moving_cells(bounds.triangles, velocities)


def extent_of(bounds: Bounds, solution: Solution, sample: int = 0) -> Extent:
    """The extent of one sample's mechanism. One of vanishing size has neither a depth nor an area."""
    cells = moving(bounds, solution.velocities[[sample]])[0]
    mode = Mode(solution.modes[sample])
    kind = mode.name.lower()
    triangles = bounds.triangles
    if solution.depths[sample] and cells.any():
        x, y = triangles.centroids[cells].T
        depth = float(solution.depths[sample])
        return Extent(
            _rounded(bounds, x), depth, float(triangles.areas[cells].sum()), kind, float(y.min())
        )
    points = solution.places[sample, 1:]
    if mode != Mode.LOAD_EDGE:
        surface = bounds.surface
        points = np.vstack(
            [points, triangles.points[surface.vertices[cells[surface.facets.cells]].ravel()]]
        )
    return Extent(_rounded(bounds, points[:, 0]), 0.0, 0.0, kind, float(points[:, 1].min()))


def _rounded(bounds: Bounds, x: Floats) -> tuple[float, float]:
    """The least and the greatest of some x, to about a thousandth of the section's width."""
    digits = 3 - int(np.log10(np.ptp(bounds.mesh.bounds[:, 0])) // 1)
    return round(float(x.min()), digits), round(float(x.max()), digits)


def families(bounds: Bounds, velocities: Floats, shares: Floats) -> list[Family]:
    """The mechanisms in groups by average linkage of their velocity fields, the largest of their (n,) shares first."""
    if len(velocities) < 2:
        return [Family(1.0, 0)]
    weighted = (velocities * np.sqrt(bounds.triangles.areas)[:, None]).reshape(len(velocities), -1)
    weighted /= np.linalg.norm(weighted, axis=1, keepdims=True) + 1e-300
    apart = np.clip(1 - weighted @ weighted.T, 0, 2)
    tree = hierarchy.linkage(distance.squareform(apart, checks=False), "average")
    labels = hierarchy.fcluster(tree, _UNLIKE, "distance")
    found = []
    for own in (np.flatnonzero(labels == label) for label in np.unique(labels)):
        found.append(
            Family(
                float(shares[own].sum()), int(own[np.argmin(apart[np.ix_(own, own)] @ shares[own])])
            )
        )
    return sorted(found, key=lambda family: (-family.share, family.typical))


def boundaries_reached(
    bounds: Bounds, velocities: Floats, loads: tuple[str, ...]
) -> Iterator[tuple[str, float]]:
    """Each of ``left``, ``right`` and ``base`` that is held, with the share of the mechanisms that reach it.

    A side on which a footing or one of the factored `loads` ends is a plane of symmetry, and is left out.
    """
    body, mesh, triangles = bounds.body, bounds.mesh, bounds.triangles
    held = np.unique(np.concatenate([facets.numbers for facets, _ in body.held(mesh)]))
    facets = mesh.boundary[np.isin(mesh.boundary.numbers, held)]
    x = triangles.points[triangles.vertices(facets), 0]
    sides = {
        name: (np.abs(x - end) <= mesh.tolerance).all(axis=1)
        for name, end in zip(("left", "right"), mesh.bounds[:, 0], strict=True)
    }
    sides["base"] = ~(sides["left"] | sides["right"])
    driving = [
        mesh.groups[f"loads.{name}"].facets
        for name, load in body.loads.items()
        if load.footing or name in loads
    ]
    in_motion, levels = moving(bounds, velocities), triangles.centroids[:, 1]
    heights = np.array([np.ptp(levels[each]) if each.any() else np.inf for each in in_motion])
    lengths = np.hypot(*triangles.normals[facets.cells, facets.sides].T)
    for name, own in sides.items():
        nodes = triangles.vertices(facets[own])
        if own.any() and (
            name == "base"
            or not any(np.isin(triangles.vertices(each), nodes).any() for each in driving)
        ):
            yield (
                name,
                float(
                    np.mean(in_motion[:, facets.cells[own]] @ lengths[own] > _TOUCHING * heights)
                ),
            )
