"""Monte Carlo on the dam (60 modes) beside a plain scikit-fem loop, its stages, and its solver
beside others.
"""

import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import skfem
from harness import Row, best_time
from plain_loop import PlainDam
from scipy import linalg, sparse
from scipy.sparse.linalg import splu
from workloads import DAM, dam_settings

from sfem.basics.arrays import Floats
from sfem.models.continuum.equations import System
from sfem.models.continuum.limit_state import ContinuumLimitState
from sfem.reliability.sampling.monte_carlo import monte_carlo
from sfem.runtime.parallel import cores, workers
from sfem.study.case import open_case

SIZES = {2_160: (8_000, 100), 21_760: (384, 45)}  # cells: samples in a timed run, and the target
TWO_CORES = 1.7
PLAIN_SAMPLES = 4
ROUNDS = 5

Peer = Callable[[], Callable[[Floats], Floats]]
"""Factorises, and returns the function that solves."""


def compared(subject: str, ours: float, peer: float, target: float | None = None) -> Row:
    goal = (f"{target}x", bool(peer >= target * ours)) if target else ("", None)
    return Row(
        subject, f"{1e3 * ours:.3g} ms", f"{1e3 * peer:.3g} ms", f"{peer / ours:.3g}x", *goal
    )


def per_sample(work: Callable[[], object], samples: int, count: int = 1) -> float:
    """Seconds per sample of one call on so many cores."""
    with workers(count):
        start = time.perf_counter()
        work()
        return (time.perf_counter() - start) / samples


def race(dam: ContinuumLimitState, samples: int, plains: list[PlainDam]) -> Floats:
    """The least time per sample on one core, on two, and of each plain loop.

    They take turns, as machines drift.
    """
    u = np.random.default_rng(0).standard_normal((PLAIN_SAMPLES, dam.dimension))
    timers = [
        partial(per_sample, partial(monte_carlo, dam, samples=samples), samples, count)
        for count in (1, 2)
    ]
    for plain in plains:
        loop = partial(np.apply_along_axis, plain.margin, 1, u)
        np.testing.assert_allclose(loop(), dam(u), atol=1e-3)
        timers.append(partial(per_sample, loop, len(u)))
    return np.min([[timer() for timer in timers] for _ in range(ROUNDS)], axis=0)


def stages(dam: ContinuumLimitState) -> Iterator[Row]:
    """The time per sample of each stage, on batches of the size that it sees in a run."""
    draw = partial(np.random.default_rng(0).standard_normal, (dam.batch_size, dam.dimension))
    u, chunk = draw(), dam.model.solver.batch_size
    values = dam.random.values(u[:chunk])
    stage = dam.model.stage
    system = stage.system(state := dam.state(values))
    solution = stage.equations.solve(system)

    def material() -> None:
        stage.system(fresh := dam.state(values))
        stage.admissible(fresh)

    for name, work, count in [
        ("random numbers", draw, len(u)),
        ("field", partial(dam.random.values, u), len(u)),
        ("material", material, chunk),
        ("assemble, factorise, solve", partial(stage.equations.solve, system), chunk),
        (
            "stresses, margins",
            lambda: dam.margins(state, dam.responses(state.assuming(stage.solution, solution))),
            chunk,
        ),
    ]:
        yield Row(f"  stage: {name}", f"{1e6 * best_time(work, 20) / count:,.0f} µs")


def peers(matrix: sparse.csc_matrix, points: Floats) -> Iterator[tuple[str, Peer]]:
    """Each is given the assembled matrix in its own format, with its ordering done where it can
    keep one.
    """
    yield (
        "SuperLU",
        lambda: splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True}).solve,
    )
    yield "banded LAPACK", banded(matrix, *points)
    with suppress(ImportError):
        from sksparse.cholmod import analyze

        analysed = [analyze(matrix, mode=mode) for mode in ("simplicial", "supernodal")]
        factor = min(analysed, key=lambda each: best_time(partial(each.cholesky_inplace, matrix)))
        yield "CHOLMOD", lambda: factor.cholesky_inplace(matrix) or factor


def banded(matrix: sparse.csc_matrix, x: Floats, y: Floats) -> Peer:
    """The dam's unknowns are numbered up each line of its grid, which gives half the band of
    Cuthill-McKee.
    """
    order = np.lexsort((y, np.round((x - 2.5 * y) / (110 - 5 * y), 9)))
    lower, back = sparse.tril(matrix[order][:, order]), np.argsort(order)
    bands = np.zeros((np.max(lower.row - lower.col) + 1, len(order)), order="F")
    bands[lower.row - lower.col, lower.col] = lower.data

    def factorise() -> Callable[[Floats], Floats]:
        root = linalg.cholesky_banded(bands, lower=True, check_finite=False)
        return lambda loads: linalg.cho_solve_banded(
            (root, True), loads[order], check_finite=False
        )[back]

    return factorise


def solvers(plain: PlainDam, dam: ContinuumLimitState) -> Iterator[Row]:
    """Ours assembles too. The peers only factorise and solve."""
    solver, terms = dam.model.solver, plain.coefficients(np.ones(dam.dimension))
    matrix, loads, _, free = skfem.condense(plain.matrix(*terms), plain.loads, D=plain.fixed)
    batch = [np.tile(each, (solver.batch_size, 1)) for each in terms]
    many = (
        best_time(
            partial(dam.model.stage.equations.solve, System(batch, plain.loads[None], None)), 20
        )
        / solver.batch_size
    )
    one = best_time(partial(with_adjoint, lambda: solver.factorise(terms).solve, plain.loads), 20)
    fastest = np.inf
    for name, peer in peers(matrix.tocsc(), plain.basis.doflocs[:, free]):
        np.testing.assert_allclose(
            peer()(loads), solver.solve(terms, plain.loads)[0, free], atol=1e-9
        )
        yield compared(
            f"  solve, against {name}", many, best_time(lambda peer=peer: peer()(loads), 10), 1
        )
        fastest = min(fastest, best_time(partial(with_adjoint, peer, loads), 10))
    yield compared("  a lone sample with its adjoint, against the fastest", one, fastest)


def with_adjoint(factorise: Peer, loads: Floats) -> None:
    solve = factorise()
    solve(solve(loads))


def dam_rows(folder: Path, cells: int) -> Iterator[Row]:
    (samples, target), case = (
        SIZES[cells],
        open_case(DAM, dam_settings(folder, cells, 60)).checked(),
    )
    dam = case.build().limit_state
    field = dam.random.fields["W"]
    plain = partial(PlainDam, dam.model.mesh, np.sqrt(field.eigenvalues)[:, None] * field.modes)
    ours, on_two, default, tuned = race(dam, samples, [plain(), plain(one_point=True)])
    yield compared(f"{cells:,} cells: a sample, against the plain loop", ours, default, target)
    yield compared("  against that loop with one quadrature point", ours, tuned)
    if cores() > 1:
        yield compared("  on two cores, against one", on_two, ours, TWO_CORES)
    with workers(1):
        yield Row("  set-up, once: mesh, modes, ordering", f"{best_time(case.build, 1):.2f} s")
        yield from stages(dam)
        yield from solvers(plain(), dam)


def measure() -> list[Row]:
    with tempfile.TemporaryDirectory() as folder:
        return [row for cells in SIZES for row in dam_rows(Path(folder), cells)]
