"""Whether the supports hold every body, from geometry alone: a nearly singular matrix would give an answer anyway."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from sfem.basics.arrays import Bools, Floats, Ints
from sfem.basics.errors import InputError
from sfem.fem.space import Space
from sfem.mesh.entities import numbered, union
from sfem.mesh.geometry import spot
from sfem.mesh.mesh import Mesh

_PLAY = 1e-6  # a unit motion that the supports resist by less than this is free
_STEPS = 6


def require_held(space: Space, free: Bools) -> None:
    """Raise `InputError` if, with these (nodes, dofs) unknowns free, a body can move without strain."""
    mesh, shifts = space.mesh, space.kinematics.shifts
    bodies, count = space.bodies(), len(mesh.points)
    pairs = union(
        block.nodes + count * bodies[start : start + len(block), None]
        for block, start in numbered(mesh.blocks)
    )
    owners, nodes = np.divmod(pairs[pairs >= 0], count)
    motions = space.kinematics.rigid_motions(_arms(mesh.points[nodes], owners))
    constraints = _constraints(motions, owners, nodes, free)
    modes = motions.shape[2]
    resisted = (constraints**2).sum(axis=0).reshape(-1, modes)
    if len(loose := np.argwhere(resisted[:, : len(shifts)] == 0)):
        raise _refusal(
            mesh, bodies, loose[0, 0], free.shape[1], f"move along {mesh.axes[shifts[loose[0, 1]]]}"
        )
    constraints = constraints @ sparse.diags_array(np.repeat(resisted.max(axis=1) ** -0.5, modes))
    motion = _softest(constraints)
    if np.linalg.norm(constraints @ motion) < _PLAY:
        body, mode = np.divmod(np.abs(motion).argmax(), modes)
        turns = (
            np.abs(motion.reshape(-1, modes)[body, len(shifts) :]).max(initial=0)
            > 1e-3 * np.abs(motion).max()
        )
        how = "turn" if turns else f"move along {mesh.axes[shifts[mode]]}"
        raise _refusal(mesh, bodies, body, free.shape[1], how)


def _arms(points: Floats, owners: Ints) -> Floats:
    """Each point from the centre of its body, in units of that body's size. Owners are sorted."""
    firsts = np.flatnonzero(np.diff(owners, prepend=-1))
    low, high = np.minimum.reduceat(points, firsts), np.maximum.reduceat(points, firsts)
    return (points - (low + high)[owners] / 2) / (high - low).max(axis=1, keepdims=True)[owners]


def _constraints(motions: Floats, owners: Ints, nodes: Ints, free: Bools) -> sparse.csr_array:
    """A row for each fixed unknown, and for each unknown that two bodies share at a hinge."""
    count, dofs, modes = motions.shape
    columns = np.broadcast_to(owners[:, None, None] * modes + np.arange(modes), motions.shape)
    moved = sparse.csr_array(
        (motions.ravel(), columns.ravel(), np.arange(count * dofs + 1) * modes)
    )
    rows = np.arange(count * dofs).reshape(count, dofs)
    order = np.argsort(nodes, kind="stable")
    hinges = np.flatnonzero(np.diff(nodes[order]) == 0)
    tied = moved[rows[order[hinges]].ravel()] - moved[rows[order[hinges + 1]].ravel()]
    return sparse.vstack([moved[rows[~free[nodes]]], tied], format="csr")


def _softest(constraints: sparse.csr_array) -> Floats:
    """The unit motion that the constraints resist least, by inverse iteration."""
    size = constraints.shape[1]
    factor = splu(
        sparse.csc_array(constraints.T @ constraints + 0.1 * _PLAY**2 * sparse.eye_array(size))
    )
    motion = np.random.default_rng(0).standard_normal(size)
    for _ in range(_STEPS):
        motion = factor.solve(motion)
        motion /= np.linalg.norm(motion)
    return motion


def _refusal(mesh: Mesh, bodies: Ints, body: int, dofs: int, motion: str) -> InputError:
    cells = np.flatnonzero(bodies == body)
    what, why = "the body", ""
    if bodies.max():
        what = (
            f"the part of {len(cells):,} elements around {spot(mesh.centroids[cells].mean(axis=0))}"
        )
        why = f"; the mesh has {bodies.max() + 1:,} parts that share no facet, so hold each, or merge their nodes"
    if dofs == 1:
        return InputError(
            f"no value is prescribed on {what}, so its level is free{why or '; add one'}",
            "supports",
        )
    return InputError(
        f"they leave {what} free to {motion}{why or '; fix more axes or more nodes'}", "supports"
    )
