"""Universal kriging, against its system of equations with Lagrange multipliers."""

import numpy as np
import pytest

from sfem.fields.universal_kriging import UniversalKriging


@pytest.mark.parametrize("term_count", [0, 1, 2])
def test_the_mean_and_the_variance_solve_the_kriging_equations(term_count):
    x = np.array([0.0, 0.7, 1.1, 2.5, 4.0])
    values = np.array([1.0, 0.4, 0.9, 2.0, 2.2])
    covariance = np.exp(-np.abs(x[:, None] - x))
    terms = np.vander(x, term_count, increasing=True)
    point_terms = np.vander([5.0], term_count, increasing=True)
    with_point = np.exp(-np.abs(x - 5.0))

    system = np.block([[covariance, terms], [terms.T, np.zeros((term_count, term_count))]])
    right = np.concatenate([with_point, point_terms[0]])
    weights = np.linalg.solve(system, right)

    whitening = np.linalg.inv(np.linalg.cholesky(covariance))
    kriging = UniversalKriging(whitening @ values, whitening @ terms)
    explained = (whitening @ with_point)[None]
    variance = 1 - np.sum(explained**2) + np.sum(kriging.trend_error(point_terms, explained) ** 2)
    assert kriging.mean(point_terms, explained)[0] == pytest.approx(weights[:5] @ values, abs=1e-12)
    assert variance == pytest.approx(1 - weights @ right, abs=1e-12)
