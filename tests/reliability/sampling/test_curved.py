"""The test for a limit state that bends towards the origin."""

import numpy as np
import pytest
from known_problems import standard

from sfem.reliability.sampling.curved import bend_inwards

pytestmark = pytest.mark.usefixtures("one_worker")


def test_a_limit_that_bends_in_between_design_points_is_seen():
    axes, ring, square = (
        5.3 * np.eye(2),
        standard("28 - x1**2 - x2**2", 2),
        standard("5.3 - max(x1, x2)", 2),
    )
    assert bend_inwards(ring, axes, 7.0, np.random.default_rng(0)).all()
    assert not bend_inwards(square, axes, 7.0, np.random.default_rng(0)).any()
