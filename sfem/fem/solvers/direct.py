"""The sparse Cholesky solver: its plan, its working memory, and the calls of its kernel."""

import threading
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from sfem.arrays import Bools, Floats
from sfem.fem.solvers import blas, cholesky
from sfem.fem.solvers.cells import Cells, plan_assembly
from sfem.fem.solvers.interface import Solver
from sfem.fem.solvers.lanes import LANES, aligned_empty
from sfem.fem.solvers.ordering import Analysis
from sfem.fem.solvers.symbolic import lay_out
from sfem.memory import require_memory
from sfem.parallel import cores, width

_TILE = {1: 6, 2: 2, 3: 1}  # the nodes whose sums fill the vector registers, by the unknowns per node
_WIDEST = 64  # nodes in a panel
_BATCH_VALUES = 1 << 18  # numbers in an array of a batch, so that the steps around the solver work in the cache
_BATCH_FACTORS = 1 << 24  # numbers in the factors of a batch, for when they are kept
_NO_ROWS = np.empty((0, 0))


class _Workspace(threading.local):
    """Each thread's room for one group of factors in lanes, which all solvers share."""

    _entries = aligned_empty(1, 0, LANES)

    def room(self, size: int) -> Floats:
        if self._entries.shape[1] < size:
            self._entries = aligned_empty(1, size, LANES)
        return self._entries[:, :size]


_workspace = _Workspace()


class Cholesky(Solver):
    """Factorises several samples at once in vector lanes or, in less memory, one at a time on BLAS."""

    def __init__(self, blocks: Sequence[Cells], free: Bools, analysis: Analysis, *, in_lanes: bool) -> None:
        super().__init__(blocks, free)
        axes, order = free.shape[1], analysis.nodes[analysis.elimination.order]
        self._entry = (LANES,) if in_lanes else ()
        self._lanes = LANES if in_lanes else 1
        require_room(8 * self._lanes * analysis.elimination.entries * axes**2, "Factorising the stiffness matrix")
        panels = lay_out(analysis.graph, analysis.elimination, widest=_WIDEST, padding=0.12 if in_lanes else 0.25)
        unknowns = (order[:, None] * axes + np.arange(axes)).ravel()
        assembly = plan_assembly(blocks, order, free, panels)
        self._plan = cholesky.Plan(panels, assembly, unknowns, (0,) * axes, (0,) * _TILE[axes])
        self._factor_size = int(panels.offsets[-1]) * axes**2
        samples = min(_BATCH_VALUES // max(self._sites, free.size, 256), _BATCH_FACTORS // (self._factor_size or 1))
        self.batch_size = self._lanes * max(samples // self._lanes, 1)
        self.description = "sparse Cholesky, " + (f"{LANES} samples at a time" if in_lanes else "supernodal")

    def _solve(self, terms: tuple[Floats, ...], loads: Floats, count: int) -> Floats:
        # Fresh pages cost about as much as a small factorisation, and little beside a large one.
        room = _workspace.room(self._factor_size) if self._entry else aligned_empty(1, self._factor_size)
        return self._run(terms, room, loads, count)

    def _factorise(self, terms: tuple[Floats, ...], count: int) -> Callable[[Floats, int], Floats]:
        groups = -(-count // self._lanes)
        require_memory(8 * groups * self._lanes * self._factor_size, "Keeping the factors of the stiffness matrix")
        factors = aligned_empty(groups, self._factor_size, *self._entry)
        self._run(terms, factors, _NO_ROWS, count)
        return partial(self._run, (_NO_ROWS,) * self._terms, factors)

    def _run(self, terms: tuple[Floats, ...], factors: Floats, loads: Floats, count: int) -> Floats:
        solutions = np.zeros((count if len(loads) else 0, self._unknowns))
        cholesky.run(self._plan, terms, factors, loads, solutions, self._scratch(), blas.routines(), count)
        return solutions

    def _scratch(self) -> cholesky.Scratch:
        axes, unknowns = len(self._plan.axes), len(self._plan.unknowns)
        return cholesky.Scratch(
            coefficients=aligned_empty(self._sites * self._terms, *self._entry),
            vector=aligned_empty(unknowns, *self._entry),
            least=aligned_empty(_WIDEST * axes, *self._entry),
            product=np.empty(0 if self._entry else blas.STRIP * _WIDEST * axes**2),
            places=np.empty(unknowns // axes, np.int64),
            reached=np.empty(unknowns // axes, np.int64),
            counting=np.arange(unknowns // axes, dtype=np.int64),
        )


def require_room(size: float, what: str) -> None:
    """Raise `InputError` unless every worker can have `size` bytes. Of a cluster, one machine's share is counted."""
    if (workers := min(width(), cores())) > 1:
        require_memory(size * workers, f"{what} on {workers} workers", "Use fewer workers or a coarser mesh")
    else:
        require_memory(size, what)
