"""A weak layer at a random level, which the elements may pass over."""

import numpy as np
import pytest
from collapse_problems import LOW, limit_state, slope

from sfem.models.collapse.thin_zones import unseen_zones


@pytest.mark.parametrize(
    ("cohesion", "unseen"),
    [
        ("where(abs(y - z) < 0.15, 10, 30)", True),
        ("where(y < z, 10, 30)", False),
        ("1 + 4 * (5 - y) + z**2", False),
    ],
)
def test_only_a_zone_thinner_than_the_elements_is_named(cohesion, unseen):
    case = slope(
        LOW, cohesion, 0, variables={"z": {"distribution": "normal", "mean": -2, "std": 1}}
    )
    assert bool(list(unseen_zones(limit_state(case, cells=1), np.random.default_rng(0)))) == unseen
