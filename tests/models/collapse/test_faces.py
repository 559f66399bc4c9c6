"""Sand with a field of friction, which fails where the friction along its face is least."""

import math

import numpy as np
import pytest
from collapse_problems import limit_state, slope
from scipy import stats

import sfem
from sfem.models.collapse.faces import faces_of, unresolved_faces
from sfem.report.summary import target_check

LEVEL = (
    math.log(39) - math.log(math.degrees(math.atan(0.6)))
) / 0.07  # of the normal field, where the face slides


def sand(kernel, length, cohesion=0, cells=70):
    field = {"distribution": "lognormal", "log_mean": math.log(39), "log_std": 0.07}
    fields = {"phi": field | {"correlation": kernel, "length": length}}
    case = slope(([[0, 3], [2, 3], [7, 0], [9, 0]], -1), cohesion, "phi", fields=fields)
    case["model"] |= {"cells": cells, "max_cells": cells}
    case["model"]["mesh"]["size"] = 3.0
    return case | {"analyses": {"auto": {"target_cov": 0.1}}, "target_beta": 1.0}


@pytest.mark.parametrize(("kernel", "length"), [("gaussian", 1.5), ("exponential", 4.0)])
def test_pf_is_that_of_the_least_friction_along_the_face(kernel, length):
    """The truths are Rice's rate of crossings, and Pickands's for an exponential kernel."""
    span = math.hypot(5, 3) / length
    crossings = {
        "gaussian": span * math.sqrt(2) / (2 * math.pi) * math.exp(-(LEVEL**2) / 2),
        "exponential": span * (LEVEL - 1 / LEVEL) * stats.norm.pdf(LEVEL),
    }
    result = sfem.auto(limit_state(sand(kernel, length)), target_cov=0.1)
    assert result.pf == pytest.approx(stats.norm.sf(LEVEL) + crossings[kernel], rel=0.3)
    assert result.pf_mesh_bounds[1] < 0.01


def test_a_face_that_the_mesh_cannot_resolve_has_no_upper_bound_and_decides_no_target():
    case = sand("exponential", 0.05, cells=20) | {
        "analyses": {"plain": {"method": "monte_carlo", "samples": 64}}
    }
    results = sfem.run(case)
    assert results["plain"].pf_mesh_bounds[1] == 1
    assert any(
        "no upper bound" in warning and "min_depth" in warning
        for warning in results["plain"].warnings
    )
    assert target_check(results, 0.0).word == "not decided"


def test_cohesion_and_min_depth_set_a_scale_below_which_the_face_needs_no_elements():
    def start(cohesion):
        state = limit_state(sand("exponential", 0.05, cohesion, cells=1))
        return state.start, state.factors

    bounds, (factor,) = start(0.05)
    assert list(unresolved_faces(bounds, [factor])) and not faces_of(
        bounds, [factor._replace(min_depth=1.0)]
    )
    assert not faces_of(*start(5.0))
    assert np.all(faces_of(bounds, [factor])[0].correlations < 0.01)
