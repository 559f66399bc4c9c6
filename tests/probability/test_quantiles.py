import numpy as np
import pytest
from scipy import special

from sfem.probability import marginals as m
from sfem.probability.derived import Maximum, Minimum, Truncated


@pytest.mark.parametrize("z", [7.0, 12.0, 20.0])
def test_far_tails_against_closed_forms(z):
    p = special.ndtr(-z)
    small, large = -np.log1p(-p), -np.log(p)  # -ln F in the upper and in the lower tail
    student = (1 - 2 * p) / np.sqrt(2 * p * (1 - p))
    for marginal, low, high in [
        (m.Frechet(shape=3, scale=2), 2 * large ** (-1 / 3), 2 * small ** (-1 / 3)),
        (m.GEV(location=0, scale=1, shape=0.25), 4 * (large**-0.25 - 1), 4 * (small**-0.25 - 1)),
        (m.GumbelMin(location=0, scale=1), np.log(small), np.log(large)),
        (m.Student(location=0, scale=1, dof=2), -student, student),
        (Maximum(m.Gumbel(location=0, scale=1), 50), np.log(50 / large), np.log(50 / small)),
        (Minimum(m.Weibull(shape=2, scale=1), 100), np.sqrt(small) / 10, np.sqrt(large) / 10),
    ]:
        assert marginal.from_normal([-z, z]) == pytest.approx([low, high], rel=1e-9, abs=0)
        assert marginal.to_normal(np.array([low, high])) == pytest.approx([-z, z], rel=1e-9)
    assert m.Triangular(lower=0, mode=1, upper=4).from_normal(-z) == pytest.approx(
        np.sqrt(4 * p), rel=1e-9, abs=0
    )
    assert m.Triangular(lower=-4, mode=-1, upper=0).from_normal(z) == pytest.approx(
        -np.sqrt(4 * p), rel=1e-9, abs=0
    )
    assert Truncated(m.ShiftedExponential(rate=1), lower=3).from_normal(z) == pytest.approx(
        3 + large, rel=1e-9
    )
