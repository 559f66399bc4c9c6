"""`auto` and `importance_sampling` on 300 drawn problems with exact answers: ``drawn.py
[FIRST_SEED]``.

The methods were tuned on seeds below 30,000, so the figures come from those from there on.
"""

import sys
from pathlib import Path

import numpy as np
from harness import Row, show

import sfem

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from drawn_problems import drawn

COUNT, FIRST_SEED, TARGET_COV = 300, 30_000, 0.1
SAMPLERS = sfem.auto, sfem.importance_sampling


def rows_of(name: str, results: list[sfem.SamplingResult], exact: np.ndarray) -> list[Row]:
    pf, cov = np.array([(each.pf or 0.0, each.cov or 0.0) for each in results]).T
    low, high = np.array([each.pf_interval for each in results]).T
    warned = np.array([bool(each.warnings) or not each.answered for each in results])
    far_off = ((pf > 2 * exact) | (pf < exact / 2)) & (np.abs(pf - exact) > 4 * cov * pf)
    silent, covered, ratios = (
        int((far_off & ~warned).sum()),
        np.mean((low <= exact) & (exact <= high)),
        pf / exact,
    )
    return [
        Row(
            f"{name}, far off with no warning",
            f"{silent} of {len(pf)}",
            target="none",
            met=not silent,
        ),
        Row(
            f"{name}, intervals that cover",
            f"{covered:.1%}",
            target="at least 92%",
            met=bool(covered >= 0.92),
        ),
        Row(
            f"{name}, results that warn",
            f"{warned.mean():.1%}",
            target="at most 10%",
            met=bool(warned.mean() <= 0.1),
        ),
        Row(
            f"{name}, Pf over the exact one",
            f"mean {ratios.mean():.3f}, {ratios.min():.2f} to {ratios.max():.2f}",
        ),
        Row(f"{name}, median runs", f"{np.median([each.model_runs for each in results]):,.0f}"),
    ]


def measure(first_seed: int = FIRST_SEED) -> list[Row]:
    results, exact = {sampler.__name__: [] for sampler in SAMPLERS}, []
    with sfem.workers(1):
        for seed in range(first_seed, first_seed + COUNT):
            problem = drawn(seed)
            exact.append(problem.pf)
            for offset, sampler in enumerate(
                SAMPLERS
            ):  # with one seed the two would mostly draw the same samples
                result = sampler(
                    problem.limit_state, target_cov=TARGET_COV, seed=seed + offset * COUNT
                )
                results[sampler.__name__].append(result)
    return [row for name, found in results.items() for row in rows_of(name, found, np.array(exact))]


if __name__ == "__main__":
    show("drawn", measure(*map(int, sys.argv[1:])))
