"""How long a case's analyses will take, judged from the time of a few model runs."""

import math
import time

import numpy as np

from sfem.reliability.limit_state import LimitState
from sfem.runtime.parallel import width
from sfem.study.methods import METHODS, SAMPLERS, AnalysisTable
from sfem.study.run import Study

_TRIAL_SECONDS = 0.3
_SURROGATE_RUNS = (20, 500, 2_000)  # the fewest and the most of its search, and the most in batches


def estimate_times(study: Study) -> dict[str, str]:
    """Estimate the run time of each analysis, and return it in words.

    The result maps each analysis's name to a text such as "about 3 min". The model is run a few
    times to measure its speed, and batches are taken to be spread over all workers.
    """
    alone, batched = _seconds_per_run(study.problem.limit_state)
    inputs = len(study.problem.limit_state.inputs)
    times = {
        name: _estimate(table, inputs, alone, batched / width())
        for name, table in study.tables.items()
    }
    if not study.case.observations and any(
        table.method in SAMPLERS for table in study.tables.values()
    ):
        reusing = [name for name, table in study.tables.items() if table.method == "next_sounding"]
        times |= dict.fromkeys(reusing, "little, since it uses a sampler's failures")
    return times


def _seconds_per_run(limit_state: LimitState) -> tuple[float, float]:
    """Time the model on one core; return the seconds of a single run, and per run in a batch.

    The second is never above the first, and equals it for a model too slow to time in batches.
    """

    def timed(count: int) -> float:
        """Evaluate `count` random points in one batch, and return the seconds for each."""
        u = np.random.default_rng(0).standard_normal((count, limit_state.dimension))
        start = time.perf_counter()
        limit_state(u)
        return (time.perf_counter() - start) / count

    timed(1)  # compiles the kernels
    alone = timed(1)
    count = min(limit_state.batch_size, max(4, int(_TRIAL_SECONDS / alone)))
    return alone, min(timed(count), timed(count), alone) if alone < _TRIAL_SECONDS else alone


def _estimate(table: AnalysisTable, inputs: int, alone: float, batched: float) -> str:
    """The time of one analysis in words, from the seconds of a run `alone` and `batched`.

    `inputs` is the number of random variables and fields.
    """

    def seconds(in_turn: float, in_batches: float) -> float:
        """Return the time of `in_turn` sequential and `in_batches` batched runs, within the cap."""
        cap = table.max_runs or math.inf
        return min(in_turn, cap) * alone + min(in_batches, max(cap - in_turn, 0)) * batched

    if table.surrogate:
        fewest, most, in_batches = _SURROGATE_RUNS
        return _span(seconds(fewest, 0), seconds(most, in_batches))
    method = METHODS[table.method]
    per_sample = method.runs_per_sample + method.runs_per_input * inputs
    if table.target_cov and not any(method.search_runs):
        # Crude sampling takes 1 / (Pf cov²) samples.
        usual = seconds(0, 1e3 / table.target_cov**2 * per_sample)
        return f"{_span(usual, usual)} if Pf is 0.001; ten times that for a tenth of it"
    low, high = method.samples
    if table.samples:
        low = 0 if table.target_cov else table.samples
        high = table.samples
    fewest, most = method.search_runs
    return _span(seconds(fewest, low * per_sample), seconds(most, high * per_sample))


def _span(low: float, high: float) -> str:
    """Write a range of seconds in words."""
    if high < 1:
        return "under 1 s"
    if low < 1:
        return f"up to {_duration(high)}"
    return (
        f"about {_duration(high)}" if high < 1.5 * low else f"{_duration(low)} to {_duration(high)}"
    )


def _duration(seconds: float) -> str:
    """Write a time in seconds, minutes or hours, whichever suits it."""
    if seconds < 120:
        return f"{seconds:,.0f} s"
    if seconds < 7200:
        return f"{seconds / 60:,.0f} min"
    return f"{seconds / 3600:,.0f} h"
