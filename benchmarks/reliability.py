"""The work of `auto` against OpenTURNS's subset simulation on 16 public problems, and its runs on the dam.

Work is the number of calls times the squared relative error, which does not depend on how long a sampler is run.
"""

import sys
from pathlib import Path

import numpy as np
import openturns as ot
from harness import Row, show

import sfem

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT / "tests"))
import openturns_peer  # noqa: E402
from known_problems import PUBLIC, Known  # noqa: E402

SEEDS = 20
PEER_LEVEL = 10_000  # samples
DAM_PF, DAM_ERROR, DAM_RUNS = 1.5e-3, 1e-4, 67_000  # by Monte Carlo, and its runs for a cov of 10%


def subset_of_openturns(problem: Known, seed: int) -> tuple[float, int]:
    """Its estimate and its calls."""
    ot.RandomGenerator.SetSeed(seed)
    algorithm = ot.SubsetSampling(openturns_peer.event(problem)[0])
    algorithm.setBlockSize(PEER_LEVEL // 10)  # one step of every chain; a larger block would shorten the chains
    algorithm.setMaximumOuterSampling(10)
    algorithm.run()
    return algorithm.getResult().getProbabilityEstimate(), PEER_LEVEL * algorithm.getStepsNumber()


def work(runs: list[tuple[float, int]], pf: float) -> float:
    estimates, calls = np.array(runs).T
    return float(calls.mean() * np.mean((estimates / pf - 1) ** 2))


def public() -> list[Row]:
    rows, works, errors = [], [], []
    for name, problem in PUBLIC.items():
        results = [sfem.auto(problem.limit_state, target_cov=0.05, seed=seed) for seed in range(SEEDS)]
        ours = work([(each.pf, each.model_runs) for each in results], problem.pf)
        theirs = work([subset_of_openturns(problem, seed) for seed in range(SEEDS)], problem.pf)
        errors += [abs(each.pf - problem.pf) / np.hypot(each.cov * each.pf, problem.error) for each in results]
        works.append((ours, theirs))
        calls = np.median([each.model_runs for each in results])
        rows.append(Row(f"work, {name}", f"{ours:.3g} ({calls:,.0f} calls)", f"{theirs:.3g}", f"{ours / theirs:.3f}"))
    ours, theirs = np.median(works, axis=0)
    first, beyond = max(errors[::SEEDS]), sum(error > 3.5 for error in errors)
    return [
        *rows,
        Row(
            "median work",
            f"{ours:.3g}",
            f"{theirs:.3g}",
            f"{ours / theirs:.3f}",
            "at most 0.25",
            bool(ours <= theirs / 4),
        ),
        Row("largest error at seed 0", f"{first:.2f} standard errors", target="at most 3.5", met=first <= 3.5),
        Row("errors beyond 3.5, all seeds", f"{beyond} of {len(errors)}"),
    ]


def dam() -> list[Row]:
    analyses = {"auto": {"method": "auto", "target_cov": 0.1}}
    result = sfem.run(ROOT / "cases" / "dam.toml", overrides={"analyses": analyses})["auto"]
    agrees = abs(result.pf - DAM_PF) < 3.5 * np.hypot(result.cov * result.pf, DAM_ERROR)
    runs, share = result.model_runs, result.model_runs / DAM_RUNS
    return [
        Row(
            "dam, Pf",
            f"{result.pf:.2e}, cov {result.cov:.1%}",
            f"{DAM_PF:.1e}",
            "",
            "agrees",
            result.answered and agrees,
        ),
        Row("dam, FE runs", f"{runs:,}", f"{DAM_RUNS:,}", f"{share:.2f}", "at most 1/3", share <= 1 / 3),
    ]


def measure() -> list[Row]:
    return public() + dam()


if __name__ == "__main__":
    show("reliability", measure())
