"""Ordinary problems on which a sampler may be confidently wrong, against exact values."""

import numpy as np
import pytest
from drawn_problems import drawn, head_tail
from hard_problems import assert_near, black_box, hard, tail, total
from known_problems import PUBLIC, standard
from scipy import special, stats

import sfem
from cases import ROOT
from sfem import LogNormal, Normal

pytestmark = pytest.mark.usefixtures("one_worker")


def bar(cells, conductivity, flux, **variables):
    supports, loads = [sfem.Prescribed("left", 0.0)], [sfem.Flux("right", flux)]
    mesh = sfem.box_mesh([1.0], [cells])
    return sfem.Diffusion(
        mesh, conductivity=conductivity, variables=variables, supports=supports, loads=loads
    )


def field(cov, length):
    return sfem.RandomField(LogNormal(mean=1.0, cov=cov), sfem.Exponential(length=length))


@pytest.mark.parametrize(
    "sampler", [sfem.auto, sfem.importance_sampling, sfem.subset, sfem.line_sampling]
)
@pytest.mark.parametrize("seed", range(3))
def test_a_small_skewed_load_on_a_mesh(sampler, seed):
    loads = {"G": Normal(mean=1.0, std=0.1), "A": LogNormal(mean=0.001, std=0.005)}
    result = sampler(
        bar(50, field(0.2, 0.3), "G + A", **loads).exceeds("value", 2.6), target_cov=0.1, seed=seed
    )
    assert_near(result, 4.52e-7)
    assert not result.warnings


def squares(u):
    return (u**2).sum(axis=1)


JOINED = {
    "a plane and a shell": (
        lambda u: np.minimum(1e-3 * (4.9 - u[:, 0]), 43 - squares(u[:, 1:9])),
        30,
        tail(4.9) + stats.chi2.sf(43, 8),
    ),
    "a shell and a corner": (
        lambda u: np.minimum(1e-3 * (40 - squares(u[:, :6])), 3.1 - u[:, 6:8].min(axis=1)),
        20,
        stats.chi2.sf(40, 6) + tail(3.1) ** 2,
    ),
}


@pytest.mark.parametrize("sampler", [sfem.auto, sfem.subset])
@pytest.mark.parametrize("name", JOINED)
def test_curved_modes_in_unlike_units_joined_into_one_number(sampler, name):
    function, size, pf = JOINED[name]
    result = sampler(black_box(function, size), target_cov=0.1)
    assert_near(result, pf)
    assert not result.warnings


def test_subset_simulation_says_when_it_hands_over():
    assert "importance sampling was used" in sfem.subset(hard("decoy")[0], target_cov=0.2).notes[0]
    assert sfem.subset(standard("4 - abs(x1)", 3), target_cov=0.2).details["thresholds"]


RARE_LOADS = {
    "too small to fail alone": (
        "5.5 - X - where(U < 2e-3, 1.3, 0)",
        0.998 * tail(5.5) + 2e-3 * tail(4.2),
    ),
    "needs a weak resistance": (
        "5 - X - where(U < 1e-3, 2.2, 0)",
        0.999 * tail(5) + 1e-3 * tail(2.8),
    ),
    "of random size": (
        "5.8 - X - where(U < 1e-3, A, 0)",
        0.999 * tail(5.8) + 1e-3 * tail(5.8 / 2**0.5),
    ),
    "on a mode that is far without it": (
        "min(5.7 - A, 14 - X - where(U < 1e-5, 11.3, 0))",
        tail(5.7) + 1e-5 * tail(2.7),
    ),
    "on a mode that is infinitely safe without it": (
        "min(5.2 - A, 1 / where(U < 1e-3, exp(X - 2.6), 0) - 1)",
        tail(5.2) + 1e-3 * tail(2.6),
    ),
    "beside 0 / 0 at the origin": (
        "5.5 * A / A - X - where(U < 1e-3, 3, 0)",
        tail(5.5) + 1e-3 * tail(2.5),
    ),
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", RARE_LOADS)
def test_a_rare_load_on_a_costly_model(name, seed):
    margin, pf = RARE_LOADS[name]
    variables = dict.fromkeys(["x1", "x2", "x3", "x4", "A"], Normal(mean=0.0, std=1.0))
    variables["U"] = sfem.Uniform(lower=0.0, upper=1.0)
    model = sfem.Formula(margin.replace("X", f"{total(1, 4)} / 2"), variables)
    model.run_cost = 64  # as for a large mesh, which gets the fewest wide probes
    assert_near(sfem.auto(model, target_cov=0.1, seed=seed), pf)


def costly(margin, **variables):
    model = sfem.Formula(margin, dict.fromkeys(["X", "Y"], Normal(mean=0.0, std=1.0)) | variables)
    model.run_cost = 64
    return model


@pytest.mark.parametrize(("limit", "size"), [(6, 2.5), (9, 4)])
def test_two_rare_loads_that_coincide(limit, size):
    chance = sfem.Uniform(lower=0.0, upper=1.0)
    model = costly(
        f"{limit} - X - where(U < 3e-3, {size}, 0) - where(V < 3e-3, {size}, 0)", U=chance, V=chance
    )
    pf = stats.binom.pmf(range(3), 2, 3e-3) @ tail(limit - size * np.arange(3))
    results = [sfem.auto(model, target_cov=0.1, seed=seed) for seed in range(6)]
    assert all(1 / 1.6 < result.pf / pf < 1.6 and not result.warnings for result in results)
    assert np.mean([result.pf for result in results]) == pytest.approx(pf, rel=3.5 * 0.1 / 6**0.5)


@pytest.mark.parametrize("seed", range(2))
def test_a_rare_load_field_whose_mean_has_no_effect(seed):
    load = Normal(mean=0.0, std=1.0), sfem.Exponential(length=0.1)
    slab = sfem.Diffusion(
        sfem.box_mesh([1.0], [100]),
        conductivity=1.0,
        source="usual + where(U < 1e-3, 1.5 * rare, 0)",
        fields={"usual": sfem.RandomField(*load), "rare": sfem.RandomField(*load)},
        variables={"U": sfem.Uniform(lower=0.0, upper=1.0)},
        supports=[sfem.Prescribed(["left", "right"], 0.0)],
    )
    heads = {"west": sfem.Response("value", at=(0.25,)), "east": sfem.Response("value", at=(0.75,))}
    x = (np.arange(100) + 0.5) / 100
    influence = (np.minimum(x, 0.25) - np.minimum(x, 0.75) + x / 2) / 100
    spread = np.sqrt(influence @ np.exp(-np.abs(x[:, None] - x) / 0.1) @ influence)
    tilt = slab.limit_state({"tilt": f"{5.5 * spread} - (west - east)"}, heads)
    tilt.run_cost = 64
    assert_near(
        sfem.auto(tilt, target_cov=0.1, seed=seed), tail(5.5) + 1e-3 * tail(5.5 / 3.25**0.5)
    )


@pytest.mark.parametrize("seed", range(4))
def test_resonance_within_a_band_of_a_weak_input(seed):
    model = costly(
        "5.5 - X - 0.15 / sqrt((1 - r**2)**2 + (0.04 * r)**2)",
        r=LogNormal(log_mean=-0.5, log_std=0.12),
    )
    z = np.linspace(-9, 9, 4001)
    r = np.exp(0.12 * z - 0.5)
    pf = tail(5.5 - 0.15 / np.hypot(1 - r**2, 0.04 * r)) @ special.softmax(-(z**2) / 2)
    assert_near(sfem.auto(model, target_cov=0.1, seed=seed), pf)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("on_error", "pf"), [("bracket", tail(5) + tail(2.5) ** 2), ("safe", tail(5))]
)
def test_a_region_with_no_answer_away_from_the_design_point(on_error, pf, seed):
    def margin(u):
        return np.where((u[:, 1] > 2.5) & (u[:, 2] < -2.5), np.nan, 5 - u[:, 0])

    result = sfem.auto(black_box(margin, 10, on_error=on_error), target_cov=0.1, seed=seed)
    assert_near(result, pf, answered=on_error == "safe")
    assert result.pf_interval[0] < tail(5) or on_error == "safe"


def test_units_do_not_matter_to_subset_simulation():
    variables = PUBLIC["SagAndYield"].limit_state.random_variables.marginals
    unlike, scaled = (
        sfem.subset(sfem.Formula({"sag": sag, "yield": strength}, variables), target_cov=0.12)
        for sag, strength in [("0.023 - d", "fy - s"), ("1 - d / 0.023", "(fy - s) / 355")]
    )
    assert_near(unlike, 9.277e-7)
    assert unlike.pf == pytest.approx(scaled.pf, rel=1e-9)


@pytest.mark.parametrize("joined", [False, True])
def test_unlike_units_in_a_black_box_with_a_large_field(joined):
    def margins(E, fy, s):
        both = np.column_stack([0.021 - 0.01 * (1 / E).mean(axis=1), fy - s])
        return both.min(axis=1) if joined else both

    variables = {"fy": LogNormal(mean=355.0, cov=0.07), "s": LogNormal(mean=170.0, cov=0.14)}
    points = (np.arange(600) + 0.5) / 600
    model = sfem.ExternalModel(
        margins, points, fields={"E": field(0.2, 0.2)}, variables=variables, vectorized=True
    )
    assert_near(sfem.auto(model, target_cov=0.15), 9.2e-7)  # the sag adds less than 1e-9


@pytest.mark.parametrize("seed", range(3))
def test_a_rare_load_that_no_gradient_sees(seed):
    problem = PUBLIC["RareImpact17"]
    assert_near(sfem.auto(problem.limit_state, target_cov=0.1, seed=seed), problem.pf)
    first = sfem.form(problem.limit_state, seed=seed)
    assert first.beta == pytest.approx(-special.ndtri(1e-4), abs=0.01)
    assert "jump" in first.warnings[0]


@pytest.mark.parametrize("size", [2, 11, 60])
def test_idle_variables_hide_no_island(size):
    island = black_box(
        lambda u: np.where(np.hypot(u[:, 0] + 2.4, u[:, 1] - 1.8) < 0.3, -1.0, 3.2 - u[:, 0]), size
    )
    assert_near(sfem.auto(island, target_cov=0.08), tail(3.2) + stats.ncx2.cdf(0.09, 2, 9))


def test_intervals_cover_on_a_rough_field():
    head = bar(50, field(1.0, 0.02), 1.0).exceeds("value", 5.588, at=(1.0,))
    results = [sfem.auto(head, target_cov=0.12, seed=seed) for seed in range(4)]
    assert sum(result.pf_interval[0] <= 9.96e-7 <= result.pf_interval[1] for result in results) >= 3
    assert np.mean([result.pf for result in results]) == pytest.approx(9.96e-7, rel=0.2)


def test_drawn_problems():
    covered = 0
    for seed in range(2000, 2015):
        problem = drawn(seed)
        result = (sfem.auto if seed % 2 else sfem.importance_sampling)(
            problem.limit_state, target_cov=0.1, seed=seed
        )
        assert 1 / 1.6 < result.pf / problem.pf < 1.6, seed
        covered += result.pf_interval[0] <= problem.pf <= result.pf_interval[1]
    assert covered >= 12


def test_the_transfer_operator_of_the_drawn_problems():
    z = np.random.default_rng(0).standard_normal((12, 200_000))
    for cell in range(1, 12):
        z[cell] = 0.6 * z[cell - 1] + 0.8 * z[cell]
    sampled = special.ndtr(np.log(np.exp(z).mean(axis=0) / 6) / 0.15).mean()
    assert head_tail(12, 1.0, 0.6, 0.15, 6.0) == pytest.approx(sampled, rel=0.05)


@pytest.mark.parametrize(
    "seed", [10271, 10288], ids=["weak spots along a ridge", "inputs that fail only together"]
)
def test_drawn_problems_that_look_smooth_and_are_not(seed):
    problem = drawn(seed)
    assert_near(sfem.auto(problem.limit_state, target_cov=0.1, seed=seed), problem.pf)


def test_the_hybrids_interval_narrows_with_the_cov_that_is_asked_for():
    sampling = {"analyses.sampling.target_cov": 0.02}
    result = sfem.run(ROOT / "cases" / "pile_group.toml", only="sampling", overrides=sampling)[
        "sampling"
    ]
    low, high = result.pf_interval
    assert "Subset simulation" in str(result.details["workings"]) and high / low < np.exp(
        2 * 1.96 * 0.02
    )


@pytest.mark.parametrize("method", [sfem.monte_carlo, sfem.active_learning])
def test_a_function_that_calls_another_model_counts_its_own_runs_alone(method):
    variables, calls = {"a": sfem.Normal(mean=0, std=1), "b": sfem.Normal(mean=0, std=1)}, []
    inner = sfem.Formula("2 - a - b", variables)

    def outer(a, b):
        calls.append(a)
        return inner(np.array([[a, b]] * 5))[0]

    result = method(sfem.Function(outer, variables), max_runs=60)
    assert 0 < result.model_runs == len(calls) <= 60 and not result.invalid_samples
