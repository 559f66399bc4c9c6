"""A second, slow way to a frame's first peak, and irregular frames to try it on.

It shares no mechanics with the package: textbook element matrices with a rotation of its own on
either side of each hinge, Lagrange multipliers for the axes, and small steps of load.
"""

import numpy as np
from scipy import linalg, optimize

from sfem.models.frame.layout import FEET, Layout, LoadComponent, Member


def irregular_layout(rng, softening_rotation):
    """One to three storeys and bays with leaning columns, pitched beams, mixed feet and loads in
    all directions.
    """
    storeys, bays = rng.integers(1, 4), rng.integers(1, 3)
    nodes = {
        f"{i}/{j}": (5.0 * i + rng.uniform(-1, 1), 3.0 * j + rng.uniform(-0.5, 0.5))
        for i in range(bays + 1)
        for j in range(storeys + 1)
    }
    members, loads = {}, []

    def add(*through):
        members[" ".join(through)] = Member(
            nodes=through,
            strength=rng.uniform(0.05, 0.25),
            bending_stiffness=10 ** rng.uniform(0.3, 1.5),
            softening_rotation=softening_rotation * rng.uniform(0.5, 2),
        )

    def load(node, direction, size):
        loads.append(LoadComponent(f"{node} {direction}", "loads", node, direction, size))

    for j in range(1, storeys + 1):
        load(f"0/{j}", "x", rng.uniform(-0.02, 0.05))
        load(f"{bays}/{j}", "rotation", rng.uniform(-0.03, 0.03))
        for i in range(bays + 1):
            add(f"{i}/{j - 1}", f"{i}/{j}")
        for i in range(bays):
            left, right, middle = f"{i}/{j}", f"{i + 1}/{j}", f"{i}+/{j}"
            share, rise = rng.uniform(0.3, 0.7), rng.choice([0.0, 0.8])
            nodes[middle] = tuple(
                share * np.array(nodes[left]) + (1 - share) * np.array(nodes[right]) + [0, rise]
            )
            add(left, middle, right)
            load(middle, "y", -rng.uniform(0.02, 0.2))
    supports = {f"{i}/0": FEET[rng.choice(list(FEET))] for i in range(bays + 1)}
    return Layout(nodes, members, supports, tuple(loads))


def textbook_matrices(structure, loads):
    """The hinge moments under the loads, and under a unit rotation of each hinge."""
    layout, names = structure.layout, list(structure.layout.nodes)
    size, pieces = 3 * len(names), len(structure.ends) // 2
    stiffness, constraints = np.zeros((size + 2 * pieces,) * 2), []
    for piece, end in enumerate(structure.ends[::2]):
        chord = np.subtract(layout.nodes[end.towards], layout.nodes[end.node])
        length = np.hypot(*chord)
        (c, s), first, last = (
            chord / length,
            3 * names.index(end.node),
            3 * names.index(end.towards),
        )
        local, axis = np.zeros((4, len(stiffness))), np.zeros(size)
        for row, at in ((0, first), (2, last)):
            local[row, at : at + 2] = -s / length, c / length
            local[row + 1, [at + 2, size + 2 * piece + row // 2]] = 1, -1
        matrix = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]])
        stiffness += (
            layout.members[end.member].bending_stiffness / length * local.T @ matrix @ local
        )
        axis[[first, first + 1, last, last + 1]] = -c, -s, c, s
        constraints.append(axis)

    def unknown(node, direction):
        return 3 * names.index(node) + ("x", "y", "rotation").index(direction)

    constraints += [
        np.eye(size)[unknown(node, axis)] for node, held in layout.supports.items() for axis in held
    ]
    forces = np.zeros(size)
    for load, value in zip(layout.loads, loads, strict=True):
        forces[unknown(load.node, load.direction)] += load.scale * value
    rows, hinges = np.array(constraints), size + structure.hinged
    flexibility = np.linalg.pinv(
        np.block([[stiffness[:size, :size], rows.T], [rows, np.zeros((len(rows),) * 2)]])
    )
    coupling = stiffness[hinges, :size] @ flexibility[:size, :size]
    return -coupling @ forces, stiffness[np.ix_(hinges, hinges)] - coupling @ stiffness[
        :size, hinges
    ]


def slow_peak(structure, strengths, loads, steps=150):
    """Raise the load in small steps for as long as a stable state lies close to the last one."""
    elastic, relief = textbook_matrices(structure, loads)
    softening = structure.hinges.softening_rotation
    first_hinge = 1 / np.abs(elastic / strengths).max()
    factor, step, rotation, sign = (
        0.999 * first_hinge,
        first_hinge / steps,
        0 * elastic,
        0 * elastic,
    )
    while step > 1e-7 * factor:
        found = _equilibrium(
            (factor + step) * elastic, relief, strengths, softening, rotation.copy(), sign.copy()
        )
        if (
            found is None
            or (np.abs(found[0] - rotation) > 3 / steps * (softening + np.abs(rotation))).any()
        ):
            step /= 2
        else:
            factor, step, (rotation, sign) = (
                factor + step,
                min(1.2 * step, first_hinge / steps),
                found,
            )
    return factor


def _equilibrium(elastic, relief, strengths, softening, rotation, sign):
    for _ in range(60):
        on, y = sign != 0, 1 + sign * rotation / softening
        moment = elastic - relief @ rotation
        tangent = (relief + np.diag(strengths / softening * 2 * (1 - y**2) / (1 + y**2) ** 2))[
            np.ix_(on, on)
        ]
        if on.any() and np.linalg.eigvalsh(tangent)[0] < 1e-9:
            return None
        residual = (moment - sign * strengths * 2 * y / (1 + y**2))[on]
        excess = np.where(on, 0, np.abs(moment) / strengths - 1)
        if np.abs(residual).max(initial=0) > 1e-12:
            rotation[on] += np.linalg.solve(tangent, residual)
        elif (sign * rotation).min() < -1e-12:
            back = (sign * rotation).argmin()
            sign[back] = rotation[back] = 0
        elif excess.max() > 1e-10:
            sign[excess.argmax()] = np.sign(moment[excess.argmax()])
        else:
            return rotation, sign
    return None


def static_collapse(structure, strengths, loads):
    """The lower-bound programme: the greatest load that some self-stress keeps within the
    strengths.
    """
    elastic, relief = textbook_matrices(structure, loads)
    moments = np.column_stack([elastic, linalg.orth(relief, rcond=1e-8)])
    found = optimize.linprog(
        -np.eye(moments.shape[1])[0],
        np.vstack([moments, -moments]),
        np.tile(strengths, 2),
        bounds=(None, None),
    )
    return found.x[0]
