"""The work of `auto` on 28 known problems, beside OpenTURNS's subset simulation on the first 16;
and on the dam.

Work is the number of calls times the squared relative error, which does not depend on how long a
sampler is run.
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

SEEDS, WITH_PEER = 20, 16
PEER_LEVEL = 10_000  # samples
DAM_PF, DAM_ERROR, DAM_RUNS = 1.27e-3, 3e-5, 79_000  # by Monte Carlo, and its runs for a cov of 10%


def subset_of_openturns(problem: Known, seed: int) -> tuple[float, int]:
    """Its estimate and its calls."""
    ot.RandomGenerator.SetSeed(seed)
    algorithm = ot.SubsetSampling(openturns_peer.event(problem)[0])
    algorithm.setBlockSize(
        PEER_LEVEL // 10
    )  # one step of every chain; a larger block would shorten the chains
    algorithm.setMaximumOuterSampling(10)
    algorithm.run()
    return algorithm.getResult().getProbabilityEstimate(), PEER_LEVEL * algorithm.getStepsNumber()


def work(runs: list[tuple[float, int]], pf: float) -> float:
    estimates, calls = np.array(runs).T
    return float(calls.mean() * np.mean((estimates / pf - 1) ** 2))


def public(with_peer: int = WITH_PEER) -> list[Row]:
    rows, works, peers, errors = [], [], [], []
    for name, problem in PUBLIC.items():
        results = [
            sfem.auto(problem.limit_state, target_cov=0.05, seed=seed) for seed in range(SEEDS)
        ]
        works.append(work([(each.pf, each.model_runs) for each in results], problem.pf))
        errors += [
            abs(each.pf - problem.pf) / np.hypot(each.cov * each.pf, problem.error)
            for each in results
        ]
        row = Row(
            f"work, {name}",
            f"{works[-1]:.3g} ({np.median([each.model_runs for each in results]):,.0f} calls)",
        )
        if len(peers) < with_peer:
            peers.append(
                work([subset_of_openturns(problem, seed) for seed in range(SEEDS)], problem.pf)
            )
            row = row._replace(peer=f"{peers[-1]:.3g}", ratio=f"{works[-1] / peers[-1]:.3f}")
        rows.append(row)
    ours, every = float(np.median(works[:WITH_PEER])), float(np.median(works))
    first, beyond = max(errors[::SEEDS]), sum(error > 3.5 for error in errors)
    peer = (f"{np.median(peers):.3g}", f"{ours / np.median(peers):.3f}") if peers else ("", "")
    return [
        *rows,
        Row(f"median work, the first {WITH_PEER}", f"{ours:.3g}", *peer, "at most 10", ours <= 10),
        Row("median work, all", f"{every:.3g}", target="at most 10", met=every <= 10),
        Row(
            "largest error at seed 0",
            f"{first:.2f} standard errors",
            target="at most 3.5",
            met=bool(first <= 3.5),
        ),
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
            f"{DAM_PF:.2e}",
            "",
            "agrees",
            result.answered and agrees,
        ),
        Row(
            "dam, FE runs",
            f"{runs:,}",
            f"{DAM_RUNS:,}",
            f"{share:.2f}",
            "at most 1/3",
            share <= 1 / 3,
        ),
    ]


def measure() -> list[Row]:
    return public() + dam()


if __name__ == "__main__":
    show("reliability", measure())
