"""A condition on the coordinates: where it holds, and over how much of a cell or a facet."""

import math
import re

import numpy as np

from sfem.basics.arrays import Bools, Floats
from sfem.basics.errors import InputError, at_key
from sfem.calculus.expressions import Expression
from sfem.mesh.entities import Block
from sfem.mesh.plain import PlainMesh

_INSET = 0.01
_NUMBER = re.compile(r"(?<![\w.])(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?")
_LATTICE = {1: 200, 2: 24, 3: 8}  # trial points along each axis of a cut cell
_TRIAL_POINTS = 2**20


def holds(mesh: PlainMesh, where: str | Expression, points: Floats) -> Bools:
    """Which of the (..., dimension) points meet the condition."""
    with at_key("where"):
        coordinates = dict(zip(mesh.axes, np.moveaxis(points, -1, 0), strict=True))
        condition = Expression(where)
        value = condition.evaluate(coordinates, tolerance=_tolerance(mesh, condition.text))
        if not ((value == 0) | (value == 1)).all():
            raise InputError(f"'{where}' is not a condition; write a comparison, such as x == 0")
    return np.broadcast_to(value == 1, points.shape[:-1])


def inset(nodes: Floats) -> Floats:
    """The (cells, nodes, dimension) points moved a little inward, so that x < 1 holds on a cell that ends at 1."""
    return nodes + _INSET * (nodes.mean(axis=1, keepdims=True) - nodes)


def shares(mesh: PlainMesh, where: str | Expression, block: Block) -> Floats:
    """Roughly how much of each cell or facet meets the condition, from 0 to 1."""
    kind, nodes = block.cell_type, mesh.points[block.nodes]
    met = holds(
        mesh, where, np.concatenate([inset(nodes), nodes.mean(axis=1, keepdims=True)], axis=1)
    )
    found = met.mean(axis=1)
    if len(cut := np.flatnonzero((found > 0) & (found < 1))):
        steps = min(
            _LATTICE[kind.dimension], math.ceil((_TRIAL_POINTS / len(cut)) ** (1 / kind.dimension))
        )
        at = (np.indices([steps] * kind.dimension).reshape(kind.dimension, -1).T + 0.5) / steps
        at = np.vstack([kind.centre, at[kind.overshoot(at) <= 0]])
        found[cut] = holds(mesh, where, kind.values(at) @ nodes[cut]).mean(axis=1)
    return found


def _tolerance(mesh: PlainMesh, text: str) -> float:
    """The mesh's, unless an inequality brings a finer margin of its own, as ``x < 1e-9`` and ``x > 0.999999`` do."""
    tolerance = mesh.tolerance
    if "<" not in text and ">" not in text:
        return tolerance
    written = [
        value for value in map(float, _NUMBER.findall(text)) if value == float(f"{value:.14g}")
    ]
    margins = (
        abs(value - round(value, -math.floor(math.log10(1e3 * tolerance)))) for value in written
    )
    return min(
        (margin / 100 for margin in margins if 0 < margin <= 2 * tolerance), default=tolerance
    )
