import numpy as np
import pytest
from surrogates.small_models import bar

from sfem.reliability.moments import moments
from sfem.surrogates.surrogate import surrogate

TYPES = ["global", "local", "adaptive", "reduced_basis"]


LOG_STD = np.sqrt(np.log(1.09) + np.log(1.04))


@pytest.mark.parametrize("kind", TYPES)
def test_moments_meet_the_closed_form(kind):
    result = moments(surrogate(bar(), kind), samples=40_000)
    (found,) = result.responses.values()
    assert found.mean == pytest.approx(1.09, abs=min(4 * found.standard_error, 0.01))
    assert found.std == pytest.approx(1.09 * np.sqrt(np.expm1(LOG_STD**2)), rel=0.02)
    assert 0 < result.model_runs < 300 and not result.warnings
