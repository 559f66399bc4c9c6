"""A condition on the coordinates: where it holds, and over how much of a cell or a facet."""

import math
import re

import numpy as np

from sfem.basics.arrays import Bools, Floats
from sfem.basics.errors import InputError, at_key
from sfem.calculus.expressions import Expression
from sfem.mesh.entities import Block
from sfem.mesh.plain import PlainMesh

_INSET = 0.01  # the share of the way to its cell's centre that `inset` moves a node
_NUMBER = re.compile(r"(?<![\w.])(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?")
_LATTICE = {1: 200, 2: 24, 3: 8}  # trial points along each axis of a cut cell
_TRIAL_POINTS = 2**20


def holds(mesh: PlainMesh, where: str | Expression, points: Floats) -> Bools:
    """Return the mask of the (..., dimension) points that meet the condition.

    Comparisons allow for the mesh's tolerance. An expression with values other than 0 and 1 raises
    `InputError`.
    """
    with at_key("where"):
        coordinates = dict(zip(mesh.axes, np.moveaxis(points, -1, 0), strict=True))
        condition = Expression(where)
        value = condition.evaluate(coordinates, tolerance=_tolerance(mesh, condition.text))
        if not ((value == 0) | (value == 1)).all():
            raise InputError(f"'{where}' is not a condition; write a comparison, such as x == 0")
    return np.broadcast_to(value == 1, points.shape[:-1])


def inset(nodes: Floats) -> Floats:
    """Move (cells, nodes, dimension) points a little towards the centres of their cells.

    Then x < 1 holds throughout a cell that ends at x = 1. They move 1% of the way.
    """
    return nodes + _INSET * (nodes.mean(axis=1, keepdims=True) - nodes)


def shares(mesh: PlainMesh, where: str | Expression, block: Block) -> Floats:
    """Estimate the fraction of each cell or facet in `block` that meets the condition `where`.

    It is exactly 0 or 1 if the centre and all the nodes agree. Otherwise it is counted on a lattice
    of points in the reference cell.
    """
    kind = block.cell_type
    nodes = mesh.points[block.nodes]
    # Test the nodes and the centre. Where they disagree, the condition cuts the cell.
    trials = np.concatenate([inset(nodes), nodes.mean(axis=1, keepdims=True)], axis=1)
    found = holds(mesh, where, trials).mean(axis=1)
    cut = np.flatnonzero((found > 0) & (found < 1))
    if len(cut):
        # Count the points of a lattice in those cells: a coarser one if they are many.
        affordable = math.ceil((_TRIAL_POINTS / len(cut)) ** (1 / kind.dimension))
        steps = min(_LATTICE[kind.dimension], affordable)
        at = (np.indices([steps] * kind.dimension).reshape(kind.dimension, -1).T + 0.5) / steps
        at = np.vstack([kind.centre, at[kind.overshoot(at) <= 0]])
        found[cut] = holds(mesh, where, kind.values(at) @ nodes[cut]).mean(axis=1)
    return found


def _tolerance(mesh: PlainMesh, text: str) -> float:
    """Return the tolerance for the comparisons in the condition `text`.

    It is the mesh's tolerance. It is reduced if an inequality is typed with a finer margin from a
    round number, as ``x < 1e-9`` and ``x > 0.999999`` are. It is then a hundredth of the least such
    margin.
    """
    tolerance = mesh.tolerance
    if "<" not in text and ">" not in text:
        return tolerance
    # A number's margin is its distance from a round number. One in full precision was not typed.
    typed = [
        value for value in map(float, _NUMBER.findall(text)) if value == float(f"{value:.14g}")
    ]
    margins = (
        abs(value - round(value, -math.floor(math.log10(1e3 * tolerance)))) for value in typed
    )
    return min(
        (margin / 100 for margin in margins if 0 < margin <= 2 * tolerance), default=tolerance
    )
