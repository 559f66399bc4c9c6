"""The posterior of a layer's parameters, against quadrature."""

import numpy as np
import pytest
from scipy import special
from small_site import binned
from synthetic_sites import Site

from sfem.site.covariance import Model, Parameters
from sfem.site.likelihood import Likelihood
from sfem.site.posterior import best_parameters, sample_posterior


def test_the_posterior_is_that_of_quadrature():
    found = Likelihood(binned(Site(count=3, thickness=3).soundings(2), (-3, 0)), Model())
    fixed = {"noise": 0.1, "offset": 0.0, "regional": 0.0}
    posterior = sample_posterior(
        found, best_parameters(found, fixed)[0], fixed, np.random.default_rng(0)
    )
    middles = (np.arange(40) + 0.5) / 40
    grid = np.stack(np.meshgrid(0.02 * 1000**middles, 0.3 * (500 / 0.3) ** middles), -1).reshape(
        -1, 2
    )
    weights = special.softmax([-found(Parameters(*scales, 0.1, 0)).deviance / 2 for scales in grid])
    for power in (1, 2):
        drawn = posterior.weights @ np.log(posterior.parameters[:, :2]) ** power
        assert drawn == pytest.approx(weights @ np.log(grid) ** power, rel=0.08, abs=0.05)
