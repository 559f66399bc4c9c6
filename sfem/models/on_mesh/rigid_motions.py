"""Check that the supports leave no rigid-body motion.

The check uses geometry alone, since a nearly singular matrix would give an answer anyway.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from sfem.basics.arrays import Bools, Floats, Ints
from sfem.basics.errors import InputError
from sfem.fem.kinematics import Kinematics
from sfem.mesh.entities import numbered, union
from sfem.mesh.geometry import spot
from sfem.mesh.mesh import Mesh

_LEAST_RESISTANCE = 1e-6  # a unit motion that the supports resist by less than this is free
_INVERSE_ITERATIONS = 6


def require_held(
    mesh: Mesh, kinematics: Kinematics, bodies: Ints, free: Bools, *, hinged: bool = True
) -> None:
    """Raise `InputError` if a body can move without strain.

    Parameters
    ----------
    bodies
        For each cell, the number of its connected body, or -1 if the cell is not present.
    free
        The (nodes, dofs) mask of the unknowns that no support holds.
    hinged
        Whether a node that two bodies share passes force between them, as in elasticity.
    """
    translations = kinematics.shifts
    dofs = kinematics.dofs

    # List each node once for every body that it belongs to, sorted by body.
    count = len(mesh.points)
    pairs = union(
        block.nodes + count * bodies[start : start + len(block), None]
        for block, start in numbered(mesh.blocks)
    )
    owners, nodes = np.divmod(pairs[pairs >= 0], count)

    # The constraints act on the amplitudes of all the bodies' rigid motions.
    motions = kinematics.rigid_motions(_scaled_arms(mesh.points[nodes], owners))
    modes = motions.shape[2]
    constraints = _constraints(motions, owners, nodes, free, hinged=hinged)

    # The simplest fault is a translation that no constraint touches.
    resistance = (constraints**2).sum(axis=0).reshape(-1, modes)
    unresisted = np.argwhere(resistance[:, : len(translations)] == 0)
    if len(unresisted):
        body, mode = unresisted[0]
        raise _refusal(mesh, bodies, body, dofs, f"move along {mesh.axes[translations[mode]]}")

    # Otherwise scale the bodies alike, and find the combined motion that is resisted least.
    constraints = constraints @ sparse.diags_array(np.repeat(resistance.max(axis=1) ** -0.5, modes))
    motion = _least_resisted_motion(constraints)
    if np.linalg.norm(constraints @ motion) < _LEAST_RESISTANCE:
        sizes = np.abs(motion).reshape(-1, modes)
        body, mode = np.divmod(sizes.argmax(), modes)
        turns = sizes[body, len(translations) :].max(initial=0) > 1e-3 * sizes.max()
        how = "turn" if turns else f"move along {mesh.axes[translations[mode]]}"
        raise _refusal(mesh, bodies, body, dofs, how)


def _scaled_arms(points: Floats, owners: Ints) -> Floats:
    """The position of each point from its body's centre, over that body's size. Owners are sorted."""
    firsts = np.flatnonzero(np.diff(owners, prepend=-1))
    low = np.minimum.reduceat(points, firsts)
    high = np.maximum.reduceat(points, firsts)
    return (points - (low + high)[owners] / 2) / (high - low).max(axis=1, keepdims=True)[owners]


def _constraints(
    motions: Floats, owners: Ints, nodes: Ints, free: Bools, *, hinged: bool
) -> sparse.csr_array:
    """Build a row for each fixed unknown, and for each one that two bodies share at a hinge."""
    count, dofs, modes = motions.shape
    columns = np.broadcast_to(owners[:, None, None] * modes + np.arange(modes), motions.shape)
    starts = np.arange(count * dofs + 1) * modes
    displacements = sparse.csr_array((motions.ravel(), columns.ravel(), starts))
    rows = np.arange(count * dofs).reshape(count, dofs)
    fixed = displacements[rows[~free[nodes]]]
    if not hinged:
        return fixed

    order = np.argsort(nodes, kind="stable")
    hinges = np.flatnonzero(np.diff(nodes[order]) == 0)
    one_side = displacements[rows[order[hinges]].ravel()]
    other_side = displacements[rows[order[hinges + 1]].ravel()]
    return sparse.vstack([fixed, one_side - other_side], format="csr")


def _least_resisted_motion(constraints: sparse.csr_array) -> Floats:
    """Find the unit vector x with the least |C x|, by inverse iteration on CᵀC."""
    size = constraints.shape[1]
    shift = 0.1 * _LEAST_RESISTANCE**2 * sparse.eye_array(size)
    factor = splu(sparse.csc_array(constraints.T @ constraints + shift))
    motion = np.random.default_rng(0).standard_normal(size)
    for _ in range(_INVERSE_ITERATIONS):
        motion = factor.solve(motion)
        motion /= np.linalg.norm(motion)
    return motion


def _refusal(mesh: Mesh, bodies: Ints, body: int, dofs: int, motion: str) -> InputError:
    """Word the error for a body that is free to make some motion."""
    what = "the body"
    remedy = "add one" if dofs == 1 else "fix more axes or more nodes"
    if bodies.max():
        cells = np.flatnonzero(bodies == body)
        centre = mesh.centroids[cells].mean(axis=0)
        what = f"the part of {len(cells):,} elements around {spot(centre)}"
        remedy = (
            f"the mesh has {bodies.max() + 1:,} parts that share no facet, so hold each, or merge "
            "their nodes"
        )
    if dofs == 1:
        cause = f"no value is prescribed on {what}, so its level is free"
    else:
        cause = f"they leave {what} free to {motion}"
    return InputError(f"{cause}; {remedy}", "supports")
