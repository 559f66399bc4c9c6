"""Dropping the surplus coordinates of a plane or straight mesh that is stored with more axes."""

import numpy as np

from sfem.basics.arrays import Floats
from sfem.basics.diagnostics import Diagnostic, Message
from sfem.basics.errors import InputError
from sfem.mesh.geometry import spot

# The thickness, over the mesh's size, that counts as flat. Eight-character numbers are no better.
_FLAT = 1e-4
_LARGEST = 1e50
_NOT_FLAT = {
    1: "its elements are lines that do not lie on one straight line. "
    "In Gmsh, put the surfaces in a physical group too",
    2: "its elements are surfaces that do not lie in one plane, and sfem has no shells. "
    "For a solid, mesh the volume; in Gmsh, put it in a physical group too",
}

RENAMED_AXES = Message("mesh.renamed_axes", "the mesh lies {lies}: {renamed} here")
OWN_AXES = Message(
    "mesh.own_axes", "the mesh lies askew, so it has axes of its own: from {origin}, {directions}"
)


def flattened(points: Floats, dimension: int) -> tuple[Floats, list[Diagnostic]]:
    """Return the points reduced to `dimension` coordinates, and a warning if the axes change.

    Axes along which the mesh is flat are dropped. An inclined plane or line gets axes of its own,
    with a new origin. A mesh that is not flat raises `InputError`.
    """
    if points.ndim != 2 or not dimension <= points.shape[1] <= 3:
        raise InputError(
            f"elements of dimension {dimension} need nodes with {dimension} to 3 coordinates"
        )
    finite = (np.abs(points) < _LARGEST).all(axis=1)
    if not finite.all():
        raise InputError(
            f"a node lies at {spot(points[~finite][0])}; coordinates must be finite numbers"
        )

    # Usually the mesh has no extent along the last axes.
    spans = np.ptp(points, axis=0)
    kept = np.arange(dimension)
    if spans[dimension:].max(initial=0) <= _FLAT * spans[kept].min():
        return np.ascontiguousarray(points[:, kept]), []

    # Otherwise keep the axes of the greatest extent, if the mesh is flat along the others.
    kept = np.sort(np.argsort(-spans, kind="stable")[:dimension])
    if np.delete(spans, kept).max() > _FLAT * spans[kept].min():
        return _in_own_axes(np.pad(points, ((0, 0), (0, 3 - len(spans)))), dimension)
    old = ["xyz"[axis] for axis in kept]
    renamed = " and ".join(
        f"its {was} is called {now}" for was, now in zip(old, "xy", strict=False) if was != now
    )
    lies = f"in the {''.join(old)} plane" if dimension == 2 else f"along {old[0]}"
    notes = [RENAMED_AXES(lies=lies, renamed=renamed)] if renamed else []
    return np.ascontiguousarray(points[:, kept]), notes


def _in_own_axes(points: Floats, dimension: int) -> tuple[Floats, list[Diagnostic]]:
    """Return coordinates within the inclined plane or line of (n, 3) points, and a note on them.

    x runs level from the end of the mesh, and y up the slope. In a vertical plane, y is the file's
    z. Apart from such a y, each coordinate is shifted so that its least value is 0. Points that lie
    in no one plane or line raise `InputError`.
    """
    # The principal directions, longest first. The mesh must be flat along the surplus ones.
    centre = points.mean(axis=0)
    offsets = points - centre
    directions = np.linalg.eigh(offsets.T @ offsets)[1].T[::-1]
    if np.abs(offsets @ directions[dimension:].T).max() > _FLAT * np.ptp(offsets @ directions[0]):
        raise InputError(_NOT_FLAT[dimension])

    # The new axes. Their signs are fixed, since those of eigenvectors are arbitrary.
    first = directions[0] if dimension == 1 else np.cross([0, 0, 1], directions[2])
    length = np.linalg.norm(first)
    first = first / length if length > _FLAT else np.array([1.0, 0, 0])
    axes = [first * np.sign(first[np.abs(first) > _FLAT][0])]
    if dimension == 2:
        second = np.cross(directions[2], axes[0])
        axes.append(second * np.sign(second[np.abs(second) > _FLAT][-1]))

    # The new coordinates start from zero.
    local = offsets @ np.transpose(axes)
    origin = centre + local.min(axis=0) @ axes
    local -= local.min(axis=0)
    runs = [
        f"{name} runs along {spot(axis.round(6) + 0)}"
        for name, axis in zip("xy", axes, strict=False)
    ]
    if dimension == 2 and np.abs(axes[1][:2]).max() < _FLAT:
        local[:, 1] = points[:, 2]
        runs[1] = "y is the file's z"
    return local, [OWN_AXES(origin=spot(origin.round(9) + 0), directions=" and ".join(runs))]
