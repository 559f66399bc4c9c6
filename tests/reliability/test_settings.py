"""Each heuristic of the settings saves model runs."""

import numpy as np
import pytest
from hard_problems import Quadratic, hard
from known_problems import PUBLIC

import sfem
from sfem.reliability.settings import SETTINGS

pytestmark = pytest.mark.usefixtures("one_worker")


def runs(limit_state, target_cov=0.1):
    return np.mean(
        [sfem.auto(limit_state, target_cov=target_cov, seed=seed).model_runs for seed in range(3)]
    )


def arc(count):
    angles = np.linspace(-0.6, 0.6, count)
    planes = Quadratic(4 - 0.4 * np.abs(angles), np.column_stack([np.cos(angles), np.sin(angles)]))
    planes.run_cost = 64
    return planes


@pytest.mark.parametrize(
    ("make", "target_cov", "without", "saving"),
    [
        (
            lambda: PUBLIC["RP107"].limit_state,
            0.02,
            {"mixture_shares": (1e-9, 0.78, 0.12, 0.05, 0.05)},
            1.5,
        ),
        (lambda: PUBLIC["RP8"].limit_state, 0.1, {"roughest": -1.0}, 3.0),
        (lambda: arc(200), 0.1, {"alike": 2.0}, 1.02),
        (
            lambda: Quadratic(np.full(80, 4.5), np.eye(80)[::-1] + np.eye(80, k=1)[::-1] / 2),
            0.1,
            {"most_centres": 0},
            1.5,
        ),
        (lambda: PUBLIC["RP8"].limit_state, 0.1, {"merging": 2.0}, 3.0),
        (lambda: hard("decoy in 100")[0], 0.1, {"fruitless": 40}, 1.5),
        (lambda: PUBLIC["RP55"].limit_state, 0.1, {"common": 1.0}, 1.5),
        (lambda: hard("hidden island")[0], 0.1, {"centre_shares": (0.0, 0.0, 1.0)}, 1.1),
    ],
    ids=[
        "narrowed densities",
        "no pilot subset where smooth",
        "one search for alike components",
        "rough points",
        "no search from a probe that turns to a known point",
        "giving up after fruitless searches",
        "plain samples where failure is common",
        "shares by probability",
    ],
)
def test_each_heuristic_saves_runs(monkeypatch, make, target_cov, without, saving):
    usual = runs(make(), target_cov)
    for name, value in without.items():
        monkeypatch.setitem(vars(SETTINGS), name, value)
    assert runs(make(), target_cov) > saving * usual
