import math

import numpy as np
import pytest
from scipy import stats

import sfem

VARIABLES = {"R": sfem.LogNormal(mean=300, cov=0.1), "S": sfem.LogNormal(mean=150, cov=0.2)}
STANDARD = sfem.Normal(mean=0, std=1)


def lognormal_beta(correlation):
    r, s, both = np.log1p([0.1**2, 0.2**2, correlation * 0.1 * 0.2])
    return (math.log(2) - r / 2 + s / 2) / math.sqrt(r + s - 2 * both)


@pytest.mark.parametrize("correlation", [0.0, 0.6, -0.5])
def test_every_way_to_state_a_margin_meets_the_closed_form(correlation):
    named, numbered = ({"correlations": {pair: correlation}} for pair in (("R", "S"), ("x1", "x2")))
    frozen = [
        stats.lognorm(math.sqrt(math.log1p(c * c)), scale=m / math.hypot(1, c))
        for m, c in ((300, 0.1), (150, 0.2))
    ]
    for limit_state in (
        sfem.Formula("R - S", VARIABLES, **named),
        sfem.Function(lambda S, R: R - S, VARIABLES, **named),
        sfem.Function(lambda R, S: R / S - 1, VARIABLES, vectorized=True, **named),
        sfem.Function(lambda x: x[0] - x[1], frozen, **numbered),
        sfem.Function(lambda x: x[:, 0] - x[:, 1], frozen, vectorized=True, **numbered),
    ):
        assert sfem.form(limit_state).beta == pytest.approx(lognormal_beta(correlation), abs=1e-4)


def fragile(x):
    if np.any(x < -1.5):
        raise RuntimeError("no equilibrium")
    return 1.5 - x


@pytest.mark.parametrize("vectorized", [False, True])
def test_the_user_chooses_what_a_crash_counts_as(vectorized):
    def run(on_error):
        limit_state = sfem.Function(
            fragile, {"x": STANDARD}, vectorized=vectorized, on_error=on_error
        )
        return sfem.monte_carlo(limit_state, samples=4000, seed=0)

    fail, safe, bracket = map(run, ("fail", "safe", "bracket"))
    assert fail.invalid_samples == safe.invalid_samples == pytest.approx(4000 * (fail.pf - safe.pf))
    assert safe.pf == pytest.approx(stats.norm.cdf(-1.5), rel=min(3.5 * safe.cov, 0.25))
    assert bracket.pf_interval[0] < safe.pf < fail.pf < bracket.pf_interval[1]
    assert "no equilibrium" in " ".join(bracket.warnings)
    with pytest.raises(RuntimeError, match="no equilibrium"):
        run("raise")


def test_several_margins_keep_their_columns_where_a_whole_batch_crashes():
    limit_state = sfem.Function(lambda x: (math.sqrt(x), 2.0), {"x": STANDARD})
    margins = limit_state.components([[-1.0]] * 40 + [[9.0]] * 40)
    assert np.isnan(margins[:40]).all() and (margins[40:] == [3, 2]).all()


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda R: R, "keywords R, S"),
        (lambda R, S: None, "as a number"),
        (lambda R, S: R < S, "as a number"),
    ],
)
def test_a_function_that_cannot_be_a_margin_is_refused(function, cause):
    with pytest.raises(sfem.InputError, match=cause):
        sfem.Function(function, VARIABLES)([[0, 0]])
