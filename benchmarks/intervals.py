"""How often each sampler's 95% interval covers the true probability, over 200 seeds."""

import sys
from pathlib import Path

import numpy as np
from harness import Row, show
from scipy import stats

import sfem

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from hard_problems import Quadratic, expected, tail

SEEDS, TARGET_COV = 200, 0.1
SAMPLERS = (
    sfem.monte_carlo,
    sfem.importance_sampling,
    sfem.subset,
    sfem.line_sampling,
    sfem.directional,
    sfem.auto,
)
PROBLEMS = {
    "linear": (Quadratic(np.array([3.0]), np.array([[0.6, 0.8]])), tail(3)),
    "two design points": (Quadratic(np.array([3.0, 3.2]), np.eye(2)), 1 - tail(-3) * tail(-3.2)),
    "100 variables": (
        Quadratic(np.array([1.5]), np.eye(1, 100), np.append(0, np.full(99, 0.015))),
        expected(lambda squares: tail(1.5 + 0.0075 * squares), stats.chi2(99)),
    ),
}


def measure() -> list[Row]:
    rows = []
    with sfem.workers(1):
        for sampler in SAMPLERS:
            for name, (limit_state, pf) in PROBLEMS.items():
                results = [
                    sampler(limit_state, target_cov=TARGET_COV, seed=seed) for seed in range(SEEDS)
                ]
                covered = np.mean(
                    [each.pf_interval[0] <= pf <= each.pf_interval[1] for each in results]
                )
                ours = (
                    f"{covered:.1%} in {np.median([each.model_runs for each in results]):,.0f} runs"
                )
                rows.append(
                    Row(
                        f"{sampler.__name__}, {name}",
                        ours,
                        target="at least 90%",
                        met=bool(covered >= 0.9),
                    )
                )
    return rows


if __name__ == "__main__":
    show("intervals", measure())
