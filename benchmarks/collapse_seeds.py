"""Over many seeds: how often the interval of `auto` for collapse covers plain sampling, and finds a
hidden mode.

Both sides work on one small sampling mesh, without the mesh check. Plain sampling solves every
sample that it draws. The mesh check is then compared with sampling on its own fine mesh.
"""

import sys
from pathlib import Path

import numpy as np
from harness import Row, show

import sfem
from sfem.models.collapse.auto import library_setup
from sfem.models.collapse.fixed_mesh import MeshLimitState
from sfem.models.collapse.limit_state import CollapseLimitState
from sfem.reliability.sampling.monte_carlo import Weighted
from sfem.reliability.sampling.run import Setup, run_sampler

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from collapse_problems import LOW, RANDOM, WITH_CUT, limit_state, random_slope

TARGET_COV = 0.1 * CollapseLimitState.cov_share


def by_library(model: MeshLimitState, seed: int) -> sfem.SamplingResult:
    return run_sampler("auto", model, lambda *_: library_setup(model, seed), None, TARGET_COV, seed)


def by_plain_sampling(model: MeshLimitState, target_cov: float) -> sfem.SamplingResult:
    setup = Setup(scheme=Weighted(library_setup(model, 1000).scheme.density))
    return run_sampler("importance_sampling", model, lambda *_: setup, None, target_cov, 1000)


def coverage(seeds: int = 100) -> Row:
    case = random_slope(LOW, 40)
    case["model"]["mesh"]["size"] = 3.0
    model = limit_state(case, cells=150).rough
    plain, found = (
        by_plain_sampling(model, 0.025),
        [by_library(model, seed) for seed in range(seeds)],
    )
    covered = sum(low <= plain.pf <= high for low, high in (each.pf_interval for each in found))
    pfs, runs = np.array([[each.pf, each.model_runs] for each in found]).T
    ours = f"{covered} cover; mean {pfs.mean():.3g}, scatter {pfs.std() / pfs.mean():.1%}"
    ours += f"; {runs.mean():.0f} runs, at most {runs.max():.0f}"
    peer = f"{plain.pf:.3g}, cov {plain.cov:.1%}, {plain.model_runs:,} runs"
    return Row(
        f"intervals of {seeds} seeds, {model.mesh.cell_count} cells",
        ours,
        peer,
        "",
        "90%",
        covered >= 0.9 * seeds,
    )


def hidden_cut(seeds: int = 20) -> Row:
    model = limit_state(random_slope(WITH_CUT, 40), cells=300).rough
    plain, found = (
        by_plain_sampling(model, 0.05),
        [by_library(model, seed).pf for seed in range(seeds)],
    )
    ours, met = (
        f"{min(found):.3g} to {max(found):.3g}",
        all(2 / 3 < each / plain.pf < 1.5 for each in found),
    )
    return Row(
        f"a small cut beside a slope of 2e-6, {seeds} seeds",
        ours,
        f"{plain.pf:.3g}",
        "",
        "within 1.5 times",
        met,
    )


def mesh_check(name: str, seed: int) -> Row:
    state = limit_state(RANDOM[name].case, cells=300, max_cells=1200)
    moved = sfem.auto(state, target_cov=0.08, seed=seed)
    fine = MeshLimitState(moved._view.bounds, state.margins, {})
    fine.tolerance = state.rough.tolerance
    direct = run_sampler("auto", fine, lambda *_: library_setup(fine, seed), None, 0.05, seed)
    ratio = moved.pf / direct.pf
    met = abs(np.log(ratio)) < 3 * np.hypot(moved.cov, direct.cov)
    return Row(
        f"mesh check, {name}",
        f"{moved.pf:.3g}",
        f"{direct.pf:.3g}",
        f"{ratio:.2f}",
        "3 standard errors",
        met,
    )


def measure() -> list[Row]:
    checked = {
        "undrained, 5e-4": 1,
        "c and phi, 2e-6": 1,
        "undrained, 2e-6": 2,
        "c and phi, 8e-2": 3,
    }
    return [coverage(), hidden_cut(), *map(mesh_check, checked, checked.values())]


if __name__ == "__main__":
    show("collapse_seeds", measure())
