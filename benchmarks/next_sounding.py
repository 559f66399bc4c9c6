"""`next_sounding` beside a simulation that conditions on new soundings: ``next_sounding.py
[FIRST_SEED]``.

Each drawn site has two layers. Their fields are plain, have readings, or have readings with a trend
and errors as a fit gives them. At each of five places the simulation draws the readings of a new
sounding, conditions the fields, builds the model again, and finds β by FORM over all design points.
With one mechanism, the variance of that β gives the share itself. Where two compete, a place's
value is its information on failure: the mean rise of ln Pf from a sounding in ground that does
fail. The method was developed on seeds below 100.
"""

import math
import sys
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from harness import Row, show
from scipy import special, stats

import sfem
from sfem.calculus.quadrature import Quadrature

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from simulated_soundings import Soil, simulated_share

FIRST_SEED = 100
WIDTH = 36.0
BASE = -3.0
CREST = 4.0
BIN = 1.0
PLACES = 5
BETA = 2.5
MOST_STARTS = 4
HLRF_STEPS = 4
Fields = dict[str, sfem.RandomField]
Points = dict[str, np.ndarray]


class Comparison(NamedTuple):
    """Each place's share by the method and its value by simulation, and the method's runs over
    those of `auto`.
    """

    shares: np.ndarray
    simulated: np.ndarray
    runs: float


class Structure(NamedTuple):
    """A ground line, the mean of its fields, and what builds the limit state from the fields and
    the limits.
    """

    ground: np.ndarray
    mean: float
    build: Callable[[Fields, dict[str, float]], sfem.LimitState]


def footings(rng: np.random.Generator, count: int) -> Structure:
    """Strip loads on elastic ground, each with a limit on its settlement."""
    ground = np.array([[0, CREST], [WIDTH, CREST]])
    centres = (np.arange(count) + rng.uniform(0.3, 0.7, count)) * WIDTH / count
    stretches = {f"footing{number}": [x - 2, x + 2] for number, x in enumerate(centres)}
    mesh = sfem.section_mesh(
        ground, BASE, size=1.5, order=1, regions={"lower": {"below": 0}}, stretches=stretches
    )
    materials = [
        sfem.Material(on, young=name, poisson=0.3)
        for name, on in (("upper", "soil"), ("lower", "lower"))
    ]
    loads = [sfem.Pressure(name, 100.0) for name in stretches]

    def build(fields: Fields, limits: dict[str, float]) -> sfem.LimitState:
        model = sfem.PlaneStrain(
            mesh, materials=materials, supports=[sfem.Fixed("base")], loads=loads, fields=fields
        )
        places = zip(stretches, centres, strict=True)
        return model.limit_state(
            {
                name: sfem.Limit("displacement_y", min=limits.get(name, -1), at=[x, CREST])
                for name, x in places
            }
        )

    return Structure(ground, 1e4, build)


def slopes(rng: np.random.Generator, count: int) -> Structure:
    """A cut in clay with one slope, or an embankment with two."""
    run = rng.uniform(4, 7)
    left = [[0, CREST]] if count == 1 else [[0, 0], [5, 0], [5 + run, CREST]]
    edge = rng.uniform(12, 18) if count == 1 else WIDTH - 5 - run
    ground = np.array([*left, [edge, CREST], [edge + run, 0], [WIDTH, 0]])
    mesh = sfem.section_mesh(ground, BASE, size=3.0, regions={"lower": {"below": 0}})
    layers = ("upper", "soil"), ("lower", "lower")
    materials = [sfem.Material(on, cohesion=name, unit_weight=19.0) for name, on in layers]

    def build(fields: Fields, limits: dict[str, float]) -> sfem.LimitState:
        model = sfem.Collapse(
            mesh, materials=materials, fields=fields, cells=mesh.cell_count, max_cells=400
        )
        return model.falls_below("safety_factor", limits.get("safety_factor", 1.0))

    return Structure(ground, 25.0, build)


def bins(ground: np.ndarray, x: float) -> Points:
    """The centres of a sounding's bins in each layer."""
    found = {}
    for name, bottom, top in ("upper", 0.0, np.interp(x, *ground.T)), ("lower", BASE, 0.0):
        count = round((top - bottom) / BIN)
        levels = bottom + (top - bottom) * (np.arange(count) + 0.5) / max(count, 1)
        found[name] = np.column_stack([np.full(count, x), levels])
    return found


def soils_of(structure: Structure, data: int, rng: np.random.Generator) -> dict[str, Soil]:
    """Two layers: without data (0), with readings (1), or with readings as from a fit (2)."""
    crest = structure.ground[structure.ground[:, 1] == CREST, 0]
    sounded = rng.uniform(crest.min(), crest.max(), data)
    soils = {}
    for name in "upper", "lower":
        marginal = sfem.LogNormal(
            mean=structure.mean * rng.uniform(0.8, 1.25), cov=rng.uniform(0.2, 0.35)
        )
        kind = rng.choice([sfem.SeparableExponential, sfem.Exponential])
        kernel = kind(scale_of_fluctuation=[rng.uniform(10, 30), rng.uniform(3, 6)])
        points = np.vstack([np.empty((0, 2)), *(bins(structure.ground, x)[name] for x in sounded)])
        values = np.empty(0)
        if data:
            values = sfem.RandomField(marginal, kernel).sample(
                points, seed=int(rng.integers(2**31))
            )[0]
        options = (
            {"height": BIN, "offset": 0.04, "trend": "constant", "relation_error": 0.1}
            if data == 2
            else {}
        )
        soils[name] = Soil(marginal, kernel, points, values, 0.05 if data else 0.005, options)
    return soils


def system_beta(limit_state: sfem.LimitState) -> float:
    """β by FORM. Where the model proposes starts, a few HL-RF steps from each take the place of the
    long search.
    """
    u = limit_state.starts[:MOST_STARTS]
    if not len(u):
        result = sfem.form(limit_state)
        return result.system.beta if result.system else result.beta
    for _ in range(HLRF_STEPS):
        margins, gradients = limit_state.gradient(u)
        lengths = np.linalg.norm(gradients, axis=1)
        alphas = -gradients / lengths[:, None]
        betas = margins / lengths + (alphas * u).sum(axis=1)
        u = betas[:, None] * alphas
    points = [
        sfem.DesignPoint(beta=b, u=b * alpha, alpha=alpha)
        for b, alpha in zip(betas, alphas, strict=True)
    ]
    return sfem.series_system(points).beta


def sounded_at_failure(
    limit_state: sfem.LimitState,
    failures: np.ndarray,
    soils: dict[str, Soil],
    centres: Points,
    seed: int,
) -> list[Fields]:
    """The fields after a sounding in the ground of each of some (n, d) failing samples."""
    rng = np.random.default_rng(seed)
    within = {
        name: soils[name].bin_points(own).reshape(-1, 2)
        for name, own in centres.items()
        if len(own)
    }
    random = limit_state.random.refined(
        {name: Quadrature(own, np.ones(len(own))) for name, own in within.items()}
    )
    u = rng.standard_normal((len(failures), random.dimension))
    u[:, : limit_state.dimension] = failures
    for name, part in limit_state.inputs.items():
        if name.endswith(".relation"):  # a cone does not see this error
            u[:, part] = 0.0
    values = random.values(u)

    outcomes = [dict(soils) for _ in failures]
    for name in within:
        count = len(centres[name])
        logarithms = np.log(values[name]).reshape(len(u), count, -1).mean(axis=2)
        logarithms += rng.multivariate_normal(
            np.zeros(count), soils[name].error_covariance(count), len(u)
        )
        for outcome, row in zip(outcomes, logarithms, strict=True):
            outcome[name] = soils[name].with_readings(centres[name], row)
    return [{name: soil.random_field() for name, soil in outcome.items()} for outcome in outcomes]


def compared(kind: Callable[..., Structure], count: int, draws: int, seed: int) -> Comparison:
    """Compare the places at one drawn site: by the variance of β, or by information over so many
    `draws`.
    """
    rng = np.random.default_rng(seed)
    structure = kind(rng, count)
    soils = soils_of(structure, seed % 3, rng)
    fields = {name: soil.random_field() for name, soil in soils.items()}

    # Put each limit about BETA standard deviations of the logarithm from its response.
    limits = {}
    for name, moments in sfem.moments(
        structure.build(fields, {}), samples=100, seed=seed
    ).responses.items():
        limits[name] = moments.mean * math.exp(-BETA * moments.std / moments.mean)

    def build(fields: Fields) -> sfem.LimitState:
        return structure.build(fields, limits)

    limit_state = build(fields)
    sampled = sfem.auto(limit_state, target_cov=0.1, seed=seed)
    places = (np.arange(PLACES) + rng.uniform(0.2, 0.8)) * WIDTH / PLACES
    result = sfem.next_sounding(limit_state, sampled, candidates=places, seed=seed)
    shares = np.array([row["variance_removed"] for row in result.candidates])

    soundings = [bins(structure.ground, x) for x in places]
    if not draws:
        simulated = [
            simulated_share(build, soils, centres, system_beta, seed) for centres in soundings
        ]
    else:
        failures = rng.choice(
            sampled.failure_points, draws, p=sampled.failure_weights, replace=False
        )
        before = special.log_ndtr(-system_beta(limit_state))
        simulated = []
        for centres in soundings:
            outcomes = sounded_at_failure(limit_state, failures, soils, centres, seed)
            betas = np.array([system_beta(build(outcome)) for outcome in outcomes])
            simulated.append(special.log_ndtr(-betas).mean() - before)
    return Comparison(shares, np.array(simulated), result.model_runs / sampled.model_runs)


FAMILIES = {
    "one footing": (footings, 1, 0, 9),
    "two footings": (footings, 2, 50, 9),
    "one slope": (slopes, 1, 0, 3),
    "two slopes": (slopes, 2, 24, 3),
}
"""The kind of structure, how many it has, the draws of failing ground if any, and the number of
sites.
"""


def rows_of(name: str, sites: list[Comparison], *, as_shares: bool) -> list[Row]:
    shares, simulated, runs = (np.array(column) for column in zip(*sites, strict=True))
    chosen = simulated[np.arange(len(sites)), shares.argmax(axis=1)] / simulated.max(axis=1)
    ranks = [stats.spearmanr(site.shares, site.simulated).statistic for site in sites]
    rows = [
        Row(f"{name}: sites with the same best place", f"{(chosen == 1).sum()} of {len(sites)}"),
        Row(
            f"{name}: simulated value of the chosen place over the best, least",
            f"{chosen.min():.2f}",
        ),
        Row(f"{name}: rank correlation, mean", f"{np.mean(ranks):.2f}"),
        Row(f"{name}: runs over those of auto, most", f"{runs.max():.1%}"),
    ]
    if as_shares:
        errors = np.abs(shares - simulated)
        rows.append(
            Row(
                f"{name}: difference in share, mean and most",
                f"{errors.mean():.3f}, {errors.max():.3f}",
            )
        )
    return rows


def measure(first_seed: int = FIRST_SEED) -> list[Row]:
    rows = []
    for number, (name, (kind, count, draws, site_count)) in enumerate(FAMILIES.items()):
        start = first_seed + 10 * number
        sites = [compared(kind, count, draws, seed) for seed in range(start, start + site_count)]
        rows += rows_of(name, sites, as_shares=not draws)
    return rows


if __name__ == "__main__":
    show("next_sounding", measure(*map(int, sys.argv[1:])))
