"""The solvers of the restricted likelihood, against its definition."""

from dataclasses import replace

import pytest
from small_site import SITE, SOME, binned, deviance_by_definition, ragged
from synthetic_sites import Site

from sfem.site import likelihood
from sfem.site.covariance import PRODUCT, Model
from sfem.site.likelihood import Likelihood
from sfem.site.posterior import best_parameters


@pytest.mark.parametrize(
    ("correlation", "solver"),
    [(PRODUCT, "_Grid"), ("exponential", "_Slabs"), ("gaussian", "_Slabs")],
)
def test_the_exact_solvers_give_the_deviance_of_its_definition(correlation, solver):
    layer, model = binned(ragged(replace(SITE, thickness=12)), (-12, 0)), Model(correlation)
    found = Likelihood(layer, model)
    assert [type(used).__name__ for used in found._solvers] == [solver]
    deviance, trend = deviance_by_definition(layer, model, SOME)
    assert found(SOME).deviance == pytest.approx(
        deviance, abs=1e-4
    )  # lags are rounded to a micrometre
    assert found(SOME).trend == pytest.approx(trend)


def test_slabs_find_the_parameters_of_the_exact_fit(monkeypatch):
    site = Site(count=12, thickness=12, offset=0.15)
    layer = binned(ragged(site), site.between)
    exact = best_parameters(Likelihood(layer, Model()), {})[0]
    monkeypatch.setattr(likelihood, "_EXACT_WORK", 0)
    slabs = Likelihood(layer, Model())
    assert len(slabs._solvers[0]._slabs) > 2
    assert best_parameters(slabs, {}, [exact])[0] == pytest.approx(exact, rel=0.01, abs=0.003)
