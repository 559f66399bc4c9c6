"""Cross-validation, against kriging from the other soundings."""

import numpy as np
import pytest
from small_site import SITE, SOME, binned

from sfem.site.covariance import LayerCovariance, Model
from sfem.site.likelihood import Likelihood
from sfem.site.validation import validate


def test_leaving_a_sounding_out_is_kriging_from_the_others():
    layer = binned(SITE.soundings(0), SITE.between)
    found, model = Likelihood(layer, Model()), Model()
    own = layer.sounding == 0
    mean, covariance = LayerCovariance(layer.only(np.arange(1, 6)), model, found.centre).predictor(
        layer.points[own]
    )(SOME)
    spread = np.sqrt(
        found(SOME).variance * (covariance.diagonal() + SOME.noise**2 + SOME.offset**2)
    )
    residuals = np.array(validate(found, SOME, found(SOME)).residuals)
    assert residuals[own] == pytest.approx((layer.values[own] - mean) / spread, abs=1e-3)
