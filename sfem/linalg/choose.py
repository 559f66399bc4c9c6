"""The solver for a pattern. The choice rests on the pattern alone, so that results do not depend on the machine."""

from sfem.basics.arrays import Floats
from sfem.linalg.direct import Cholesky
from sfem.linalg.lanes import LANES
from sfem.linalg.multigrid import Multigrid
from sfem.linalg.ordering import analyse
from sfem.linalg.pattern import Pattern
from sfem.linalg.solver import Solver

_LARGEST_IN_LANES = 256e6  # bytes of factors for each worker
_ITERATION = 120  # the operations of a factorisation that take as long as an iteration, for each entry of the matrix
_USUAL_ITERATIONS = 70  # what multigrid usually costs, counting the building of its levels


def make_solver(pattern: Pattern, near_null_space: Floats | None = None) -> Solver:
    """The fastest solver for a pattern that is frugal with memory.

    Parameters
    ----------
    near_null_space
        (nodes, dofs, m) the vectors to which the cells give (almost) no energy. Without it the solver is direct.
    """
    analysis = analyse(pattern)
    elimination, dofs = analysis.elimination, pattern.free.shape[1]
    if 8 * LANES * elimination.entries * dofs**2 <= _LARGEST_IN_LANES:
        return Cholesky(pattern, analysis, in_lanes=True)
    iterations = int(
        2 * elimination.work * dofs / analysis.graph.nnz / _ITERATION
    )  # that cost one factorisation
    if near_null_space is None or iterations < _USUAL_ITERATIONS:
        return Cholesky(pattern, analysis, in_lanes=False)
    return Multigrid(pattern, near_null_space, analysis, 2 * iterations)
