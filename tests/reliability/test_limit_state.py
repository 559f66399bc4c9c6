"""What a limit state tells the methods apart from its margins: its run cost and its strategy."""

from dataclasses import replace

import pytest
from known_problems import standard

import sfem
from sfem.reliability.general_system import System
from sfem.reliability.limit_state import LimitState, Strategy, Wrapper
from sfem.reliability.results import MomentsResult, SamplingResult


def auto_on_a_plane(**attributes):
    model = standard("3 - x1", 2)
    vars(model).update(attributes)
    return sfem.auto(model, target_cov=0.05)


@pytest.mark.parametrize("batch_size", [1024, 50])
def test_the_batch_size_does_not_steer_the_statistics(batch_size):
    usual = auto_on_a_plane()
    tuned = auto_on_a_plane(batch_size=batch_size)
    assert (tuned.model_runs, tuned.samples) == (usual.model_runs, usual.samples)
    assert tuned.pf == pytest.approx(usual.pf, rel=1e-12)


def test_a_costly_model_gets_fewer_probes():
    assert auto_on_a_plane(run_cost=64).model_runs < auto_on_a_plane().model_runs - 900


def test_a_wrapper_has_the_run_cost_of_its_model():
    model = sfem.Function(lambda x: 3 - x, {"x": sfem.Normal(mean=0, std=1)})
    assert Wrapper(model).run_cost == model.run_cost > 1


class TwoPlanes(LimitState):
    dimension = 2
    limit_states = {"a": slice(0, 1), "b": slice(1, 2)}  # noqa: RUF012

    def _components(self, u):
        return 1 - u


class Canned(Strategy):
    cov_share = 0.5

    def system_auto(self, model, system, plan):
        return SamplingResult(method="own", pf=0.25)

    def moments(self, model, *, samples, seed):
        return MomentsResult(method="own")

    def conclude(self, model, result):
        return replace(result, notes=("concluded",))


class WithStrategy(TwoPlanes):
    strategy = Canned()


class WithOverrides(TwoPlanes):
    cov_share = 0.5

    def system_auto(self, system, plan):
        return SamplingResult(method="own", pf=0.25)

    def own_moments(self, *, samples, seed):
        return MomentsResult(method="own")

    def conclude(self, result):
        return replace(super().conclude(result), notes=("concluded",))


@pytest.mark.parametrize("kind", [WithStrategy, WithOverrides])
def test_a_strategy_and_overridden_members_act_alike(kind):
    model = kind()
    assert (kind.cov_share, kind.sampling_share) == (0.5, 1.0)
    assert System(model, "a and b").cov_share == 0.5
    assert sfem.moments(model).method == "own"
    for failure in (None, "a and b"):
        assert sfem.auto(model, failure=failure).pf == 0.25
        assert sfem.monte_carlo(model, samples=100, failure=failure).notes == ("concluded",)
