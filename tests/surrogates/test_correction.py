import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

from sfem.models.formula import Formula
from sfem.probability.marginals import Normal
from sfem.reliability.results import Cost
from sfem.reliability.sampling.monte_carlo import monte_carlo
from sfem.reliability.streams import normals
from sfem.surrogates.approximation import Approximation
from sfem.surrogates.correction import _inclusion_probabilities
from sfem.surrogates.limit_state import Surrogate
from sfem.surrogates.parametric import BlackBox
from sfem.surrogates.pilot import Fit, Pilot

VARIABLES = dict.fromkeys("ab", Normal(mean=0.0, std=1.0))


class Biased(Approximation):
    """A margin up to `bias` too high, depending on the second variable, with a constant band."""

    def __init__(self, model, bias, band):
        super().__init__(model, BlackBox(model))
        self.bias, self.band = bias, band

    def approximate_responses(self, u, y, state):
        return self.model._components(u) + self.bias * (1 + np.sin(u[:, 1:])) / 2, np.full(
            len(u), self.band
        )


def biased(beta, bias, band):
    model = Formula(f"{beta} - a", VARIABLES)
    fit = Fit(
        approximation=Biased(model, bias, band),
        description="biased",
        pilot=Pilot.around(2),
        factor=1.0,
    )
    return Surrogate(model, lambda focused: fit, correct=True)


def test_a_few_doubtful_samples_are_all_solved():
    stand_in, u = biased(1.0, 0.02, 0.03), normals(0, 0, 4096, 2)
    exact, cost = stand_in.model(u) <= 0, Cost()
    np.testing.assert_array_equal(
        stand_in.score(u, np.ones(len(u)), np.random.default_rng(0))[1][:, 0], exact
    )
    assert cost.runs == np.count_nonzero(np.abs(stand_in.pilot_model(u)) <= 0.03)


def test_a_band_that_proves_too_narrow_is_widened():
    stand_in, u = biased(1.0, 0.3, 0.02), normals(0, 0, 4096, 2)
    np.testing.assert_array_equal(stand_in(u) <= 0, stand_in.model(u) <= 0)


def test_a_subsample_is_unbiased_and_thrifty():
    stand_in, u = biased(1.0, 0.6, 1.0), normals(0, 0, 4096, 2)
    exact, cost = np.mean(stand_in.model(u) <= 0), Cost()
    means = [
        stand_in.score(u, np.ones(len(u)), np.random.default_rng(seed))[1].mean()
        for seed in range(200)
    ]
    assert np.mean(means) == pytest.approx(exact, abs=3.5 * np.std(means) / np.sqrt(200))
    assert np.mean(stand_in.pilot_model(u) <= 0) < 0.75 * exact
    assert cost.runs / 200 < 0.07 * len(u)


@pytest.mark.parametrize(
    ("beta", "bias", "band"), [(1.0, 0.6, 1.0), (2.0, 0.8, 1.5), (2.7, 3.0, np.inf)]
)
def test_the_interval_covers_the_true_pf(beta, bias, band):
    stand_in = biased(beta, bias, band)
    intervals = np.array(
        [monte_carlo(stand_in, samples=8192, seed=seed).pf_interval for seed in range(100)]
    )
    assert (
        np.mean((intervals[:, 0] <= special.ndtr(-beta)) & (special.ndtr(-beta) <= intervals[:, 1]))
        >= 0.9
    )


@given(st.lists(st.floats(1e-3, 1e3), min_size=1, max_size=40), st.floats(0.5, 50))
def test_chances_add_up_to_the_count(stakes, count):
    chances = _inclusion_probabilities(np.array(stakes), count)
    assert chances.sum() == pytest.approx(min(count, len(stakes)))
    assert ((chances > 0) & (chances <= 1)).all()
