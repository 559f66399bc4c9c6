"""The solver for a mesh. The choice rests on the mesh alone, so that results do not depend on the machine."""

from collections.abc import Sequence

from sfem.arrays import Bools, Floats
from sfem.fem.solvers.cells import Cells
from sfem.fem.solvers.direct import Cholesky
from sfem.fem.solvers.interface import Factors, Solver
from sfem.fem.solvers.lanes import LANES
from sfem.fem.solvers.multigrid import Multigrid
from sfem.fem.solvers.ordering import analyse

__all__ = ["Factors", "Solver", "make_solver"]

_LARGEST_IN_LANES = 256e6  # bytes of factors for each worker
_ITERATION = 120  # the operations of a factorisation that take as long as an iteration, for each entry of the matrix
_USUAL_ITERATIONS = 70  # what multigrid usually costs, counting the building of its levels


def make_solver(blocks: Sequence[Cells], free: Bools, points: Floats) -> Solver:
    """The fastest solver for these cells that is frugal with memory.

    Parameters
    ----------
    blocks
        The cells, type by type.
    free
        (nodes, axes) which unknowns are not fixed. There is one for each node, or one for each axis.
    points
        (nodes, dimension) coordinates.
    """
    analysis = analyse(blocks, free, points)
    elimination, axes = analysis.elimination, free.shape[1]
    if 8 * LANES * elimination.entries * axes**2 <= _LARGEST_IN_LANES:
        return Cholesky(blocks, free, analysis, in_lanes=True)
    iterations = int(2 * elimination.work * axes / analysis.graph.nnz / _ITERATION)  # that cost one factorisation
    if iterations < _USUAL_ITERATIONS:
        return Cholesky(blocks, free, analysis, in_lanes=False)
    return Multigrid(blocks, free, points, analysis, 2 * iterations)
