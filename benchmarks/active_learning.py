"""Active learning on the public problems with up to ten variables, each as a black box that prints
six digits.

A black box gives one margin, so the branches of a system are hidden from the method.
"""

import sys
from pathlib import Path

import numpy as np
from harness import Row, show

import sfem

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from known_problems import PUBLIC, Known

SEEDS = 10
PUBLISHED = {"GaytonHat": "AK-IS 26 runs"} | dict.fromkeys(
    ("FourBranch", "UndampedOscillator"), "AK-MCS 60 to 130 runs"
)
"""By Echard, Gayton, Lemaire and Relun (2013), and Echard, Gayton and Lemaire (2011)."""


def outcomes(problem: Known) -> np.ndarray:
    """For each seed: Pf over the true one, the runs, whether it converged, and whether its interval
    covers.
    """
    formula, unit = problem.limit_state, sfem.Normal(mean=0.0, std=1.0)
    model = sfem.Function(
        lambda u: float(f"{formula._margins(u[None])[0]:.6g}"), [unit] * formula.dimension
    )
    results = [sfem.active_learning(model, seed=seed) for seed in range(SEEDS)]
    return np.array(
        [
            (
                each.pf / problem.pf,
                each.model_runs,
                each.answered,
                each.pf_interval[0] <= problem.pf <= each.pf_interval[1],
            )
            for each in results
        ]
    )


def measure() -> list[Row]:
    """A row for each problem, and the totals."""
    rows, found = [], []
    for name, problem in PUBLIC.items():
        if len(problem.tables) <= 10:
            with sfem.workers(1):
                found.append(outcomes(problem))
            ratios, runs, converged, _ = found[-1].T
            spread = f"{ratios.min():.2f} to {ratios.max():.2f} of Pf"
            ours = f"{np.median(runs):.0f} runs; {spread}; {converged.sum():.0f} converged"
            rows.append(Row(name, ours, PUBLISHED.get(name, "")))
    ratios, runs, converged, covered = np.vstack(found).T
    within, median = np.mean(np.abs(ratios - 1) <= 0.2), np.median(runs)
    wrong = int(converged @ ((ratios < 0.5) | (ratios > 2)))
    return [
        *rows,
        Row(
            "within 20%",
            f"{within:.1%} of {len(runs)}",
            target="at least 85%",
            met=bool(within >= 0.85),
        ),
        Row("median runs", f"{median:.0f}", target="at most 120", met=bool(median <= 120)),
        Row(
            "converged, and off by a factor of 2",
            f"{wrong} of {converged.sum():.0f}",
            target="none",
            met=not wrong,
        ),
        Row(
            "intervals that cover",
            f"{covered.mean():.0%}; of the converged, {covered @ converged / converged.sum():.0%}",
        ),
    ]


if __name__ == "__main__":
    show("active_learning", measure())
