import csv

import numpy as np
import pytest
from scipy import stats

import sfem
from sfem.reliability.moments import write_samples
from sfem.reliability.order_statistics import histogram, quantile

VARIABLES = {"R": sfem.LogNormal(mean=5, cov=0.2), "S": sfem.Normal(mean=2, std=0.5)}


def test_quantiles_and_histogram_of_a_normal_response():
    result = sfem.moments(
        sfem.Formula("2 * S", VARIABLES), samples=50_000, quantiles=[0.001, 0.5, 0.9]
    )
    found, exact = result.responses["g"], stats.norm(4, 1)
    for estimate in found.quantiles:
        error = np.sqrt(estimate.probability * (1 - estimate.probability) / 50_000) / exact.pdf(
            exact.ppf(estimate.probability)
        )
        assert estimate.value == pytest.approx(exact.ppf(estimate.probability), abs=4 * error)
        assert np.ptp(estimate.interval) == pytest.approx(3.92 * error, rel=0.4)
    expected = 50_000 * np.diff(exact.cdf(found.histogram.edges))
    assert np.all(np.abs(found.histogram.counts - expected) < 4 * np.sqrt(expected) + 2)
    assert not result.warnings


@pytest.mark.parametrize("probability", [0.02, 0.5, 0.95])
def test_a_quantiles_interval_has_its_exact_coverage(probability):
    """With the ranks in place of samples, the interval names its order statistics."""
    low, high = quantile(np.arange(1.0, 1001), probability).interval
    below = stats.binom(1000, probability)
    assert 0.95 <= below.cdf(high - 1) - below.cdf(low - 1) < 0.97


def test_a_quantile_beyond_the_samples_is_said_to_be_open():
    result = sfem.moments(sfem.Formula("S", VARIABLES), samples=500, quantiles=[0.999])
    assert np.isnan(result.responses["g"].quantiles[0].interval[1])
    assert "draw at least 4,000" in result.warnings[0]
    with pytest.raises(sfem.InputError, match="quantiles: must be probabilities"):
        sfem.moments(sfem.Formula("S", VARIABLES), quantiles=[5, 95])


def test_a_histogram_survives_outliers_and_constants():
    assert histogram(np.r_[np.linspace(0, 1, 999), 1e12]).edges[-1] < 2
    assert histogram(np.full(10, 3.0)).counts == (10,)


def test_the_samples_are_the_variables_with_their_responses(tmp_path):
    formula = sfem.Formula(
        {"=m": "R - S", "S": "sqrt(S - 1)"}, VARIABLES, correlations={("R", "S"): 0.4}
    )
    result = sfem.moments(formula, samples=9000, max_runs=5000)
    variables, margins = result.variable_samples, result.response_samples["=m"]
    assert result.model_runs == 5000 and 4800 < len(margins) < 5000
    np.testing.assert_allclose(margins, variables["R"] - variables["S"])
    assert margins.mean() == pytest.approx(result.responses["=m"].mean)
    write_samples(result, tmp_path / "samples.csv")
    header, *rows = csv.reader((tmp_path / "samples.csv").read_text().splitlines())
    assert header == ["R", "S", "'=m", "S (response)"]
    np.testing.assert_equal(np.array(rows, float)[:, 2], margins)
