"""Rigid footings: the nodes under each follow a few rigid motions, whose amplitudes border the equations."""

from collections.abc import Callable, Mapping

import numpy as np
from scipy import linalg

from sfem.basics.arrays import Bools, Floats, Ints
from sfem.basics.errors import InputError, at_key
from sfem.fem.space import Space
from sfem.models.continuum.boundary import Load

Substitute = Callable[[Floats], Floats]


class RigidFootings:
    """The footings of some loads.

    Attributes
    ----------
    tied
        Which of the (nodes, dofs) unknowns move with a footing.
    motions
        (m, unknowns) the motions that the supports leave to the footings.
    """

    def __init__(self, space: Space, loads: Mapping[str, Load], free: Bools) -> None:
        self.tied, motions = np.zeros_like(free), [np.empty((0, space.size))]
        for name, load in loads.items():
            if load.footing and load.facets:
                with at_key(f"loads.{name}.footing"):
                    if self.tied[nodes := space.mesh.nodes_of(load.facets)].any():
                        advice = "give 'footing' on one of them; any other load on its place then acts through it"
                        raise InputError(f"touches another footing; {advice}")
                    self.tied[nodes], own = _motions(
                        space, nodes, free[nodes], rough=load.footing == "rough"
                    )
                motions.append(np.zeros((own.shape[2], *free.shape)))
                motions[-1][:, nodes] = np.moveaxis(own, 2, 0)
        self.motions = np.vstack([each.reshape(len(each), space.size) for each in motions])

    def bordered(self, substitute: Substitute, forces: Substitute) -> Substitute:
        """From the solver with the tied unknowns held, and the product with K, the solver in which they move.

        With R the motions, ``ψ = R - K⁻¹ K R`` is the ground that follows them, and ``ψ'K R a = ψ'f`` their amplitudes.
        """
        pushed = [forces(motion[None]) for motion in self.motions]
        shapes = np.stack(
            [motion - substitute(each) for motion, each in zip(self.motions, pushed, strict=True)],
            axis=1,
        )
        stiffness = shapes @ np.stack(np.broadcast_arrays(*pushed), axis=2)

        def solve(loads: Floats) -> Floats:
            amplitudes = np.linalg.solve(stiffness, shapes @ loads[..., None])
            return substitute(loads) + (amplitudes.swapaxes(1, 2) @ shapes)[:, 0]

        return solve


def _motions(space: Space, nodes: Ints, free: Bools, *, rough: bool) -> tuple[Bools, Floats]:
    """The tied unknowns of one footing, and its (nodes, dofs, m) motions.

    A support along its rim is a plane of symmetry, or a wall: it holds the footing over its height, so against tilting.
    """
    points, kinematics = space.mesh.points[nodes], space.kinematics
    spans = np.ptp(points, axis=0)
    arms, normal = (
        (points - points.mean(axis=0)) / spans.max(),
        np.arange(space.dofs) == spans.argmin(),
    )
    if not rough and spans.min() > space.mesh.tolerance:
        raise InputError("a smooth footing must be flat, and level or upright")
    motions = kinematics.rigid_motions(arms)
    held = np.vstack(
        [motions[~free], kinematics.rigid_motions(arms + normal)[~free], np.zeros(motions.shape[2])]
    )
    tied = free & (rough | normal)
    allowed = (motions @ linalg.null_space(held, rcond=1e-9) * tied[..., None]).reshape(
        tied.size, -1
    )
    if not np.abs(allowed).max(initial=0) > 1e-9 or not free[:, normal].all():
        raise InputError("touches a support that keeps it from moving; end the support short of it")
    return tied, linalg.orth(allowed, rcond=1e-9).reshape(*tied.shape, -1)
