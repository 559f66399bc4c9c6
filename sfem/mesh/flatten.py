"""Coordinates for a plane or straight mesh that is stored with more axes than it needs."""

import numpy as np

from sfem.basics.arrays import Floats
from sfem.basics.errors import InputError
from sfem.mesh.geometry import spot

_FLAT = 1e-4  # of the mesh's size: files with eight characters to a number are no more exact
_LARGEST = 1e50
_NOT_FLAT = {
    1: "its elements are lines that do not lie on one straight line. In Gmsh, put the surfaces in a physical group too",
    2: "its elements are surfaces that do not lie in one plane, and sfem has no shells. "
    "For a solid, mesh the volume; in Gmsh, put it in a physical group too",
}


def flattened(points: Floats, dimension: int) -> tuple[Floats, list[str]]:
    """Points with `dimension` coordinates, and a note if those are not simply the file's first."""
    if points.ndim != 2 or not dimension <= points.shape[1] <= 3:
        raise InputError(
            f"elements of dimension {dimension} need nodes with {dimension} to 3 coordinates"
        )
    if not (sound := (np.abs(points) < _LARGEST).all(axis=1)).all():
        raise InputError(
            f"a node lies at {spot(points[~sound][0])}; coordinates must be finite numbers"
        )
    spans = np.ptp(points, axis=0)
    kept = np.arange(dimension)
    if spans[dimension:].max(initial=0) <= _FLAT * spans[kept].min():
        return np.ascontiguousarray(points[:, kept]), []
    kept = np.sort(np.argsort(-spans, kind="stable")[:dimension])
    if np.delete(spans, kept).max() > _FLAT * spans[kept].min():
        return _turned(np.pad(points, ((0, 0), (0, 3 - len(spans)))), dimension)
    old = ["xyz"[axis] for axis in kept]
    renamed = " and ".join(
        f"its {was} is called {now}" for was, now in zip(old, "xy", strict=False) if was != now
    )
    lies = f"in the {''.join(old)} plane" if dimension == 2 else f"along {old[0]}"
    return np.ascontiguousarray(points[:, kept]), [
        f"the mesh lies {lies}: {renamed} here"
    ] if renamed else []


def _turned(points: Floats, dimension: int) -> tuple[Floats, list[str]]:
    """In a slanting plane, x runs level from the mesh's end and y up the slope; if it is upright, y is the file's z."""
    centre = points.mean(axis=0)
    offsets = points - centre
    directions = np.linalg.eigh(offsets.T @ offsets)[1].T[::-1]
    if np.abs(offsets @ directions[dimension:].T).max() > _FLAT * np.ptp(offsets @ directions[0]):
        raise InputError(_NOT_FLAT[dimension])
    first = directions[0] if dimension == 1 else np.cross([0, 0, 1], directions[2])
    first = (
        first / np.linalg.norm(first) if np.linalg.norm(first) > _FLAT else np.array([1.0, 0, 0])
    )
    axes = [first * np.sign(first[np.abs(first) > _FLAT][0])]
    if dimension == 2:
        second = np.cross(directions[2], axes[0])
        axes.append(second * np.sign(second[np.abs(second) > _FLAT][-1]))
    local = offsets @ np.transpose(axes)
    origin = centre + local.min(axis=0) @ axes
    local -= local.min(axis=0)
    runs = [
        f"{name} runs along {spot(axis.round(6) + 0)}"
        for name, axis in zip("xy", axes, strict=False)
    ]
    if dimension == 2 and np.abs(axes[1][:2]).max() < _FLAT:
        local[:, 1], runs[1] = points[:, 2], "y is the file's z"
    start = spot(origin.round(9) + 0)
    return local, [
        f"the mesh lies askew, so it has axes of its own: from {start}, {' and '.join(runs)}"
    ]
